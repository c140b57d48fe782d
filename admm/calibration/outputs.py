"""The last check of a compressed model: its outputs are finite wherever the dense model's are."""

import numpy as np

from admm.calibration.calibration import Calibration, Trace
from admm.calibration.pieces import Pieces, Runner
from admm.common import paths
from admm.common.paths import Named


def check_finite(calibration: Calibration, leaves: Named) -> None:
    """Runs the model with these `leaves` on the first batch."""
    trace = calibration.traces[0]
    found = _finite_entries(trace, leaves)
    if all(entries.all() for entries in found):
        return
    expected = _finite_entries(trace, calibration.leaves)  # A mask may put −∞ there on purpose.
    if all((now >= before).all() for now, before in zip(found, expected, strict=True)):
        return

    message = (
        "The compressed model's outputs hold NaN or infinite values, unlike the dense model's."
    )
    suspects = _leaves_behind_bad_weights(trace.pieces, leaves)
    if suspects:
        raise ValueError(
            f"{message} They come from {paths.listed(suspects)}. A normalised weight divides by "
            "zero once a whole row is gone; remove the normalisation, or use `exclude`."
        )
    raise ValueError(
        f"{message} The model may divide by a value that is now zero; keep more of the layers "
        "before that division, or use `exclude`."
    )


def _finite_entries(trace: Trace, leaves: Named) -> list[np.ndarray]:
    program = trace.pieces.program
    runner = Runner(trace.pieces, leaves, trace.batches[:1])
    runner.advance(len(program.ops))
    outputs = [runner.arrays(value)[0] for value in program.outputs]
    return [np.isfinite(np.asarray(output)) for output in outputs if paths.is_floating(output)]


def _leaves_behind_bad_weights(pieces: Pieces, leaves: Named) -> list[str]:
    """Finds the first array that is computed from leaves alone and is not finite."""
    for piece in pieces.by_start.values():
        for value in piece.inputs:
            if value not in pieces.program.from_weights:
                continue
            array = pieces.fixed(leaves, value)
            if paths.is_floating(array) and not np.isfinite(np.asarray(array)).all():
                return _leaves_behind(pieces, value)
    return []


def _leaves_behind(pieces: Pieces, value: int) -> list[str]:
    reached = {value}
    for op in reversed(pieces.program.ops):
        if not reached.isdisjoint(op.outputs):
            reached.update(op.inputs)
    return [path for path, leaf_value in pieces.program.leaves.items() if leaf_value in reached]
