"""The layers that read channels which may go.

A pool is a set of channels that compete, and its readers are the layers that take them as inputs.
In `relu(x @ up) @ down`, the columns of `up` write the channels of one pool, and `down` reads them.
A residual stream is a pool with many readers.

Channels are numbered pool after pool, and the number after the last stands for "of no pool". These
are the plan's numbers, and not those of `admm.graph`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from admm.budgets.groups import Layer
from admm.budgets.plan import Plan
from admm.budgets.pools import Members
from admm.calibration import rows, sensitivity, tasks
from admm.calibration.calibration import Calibration
from admm.calibration.problem import grouped
from admm.calibration.tasks import Task, Use
from admm.graph import affine, labels, operands
from admm.graph.axes import Axes
from admm.graph.layers import Layers, slice_names
from admm.pretrained.memo import Memo, recall
from admm.pretrained.settings import Settings


class Reader(NamedTuple):
    task: Task
    pools: list[int]  # Those that it reads.
    inputs: np.ndarray  # The channel of each input, as [feature group, input].
    outputs: np.ndarray  # The channel of each output, as [feature group, output].
    metric_roots: np.ndarray  # How its outputs affect the model's: see `tasks.metric_roots`.
    bias: affine.Bias | None
    bias_shape: tuple[int, ...]  # Of its outputs, as they broadcast against its result.

    @property
    def layer(self) -> Layer:
        [layer] = self.task.layers
        return layer


def pool_of_each_channel(plan: Plan) -> np.ndarray:
    """For pools of sizes (2, 3), it is [0, 0, 1, 1, 1, 2]: the last entry is for "no pool"."""
    sizes = plan.pools.sizes
    return np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])


def find(calibration: Calibration, plan: Plan, settings: Settings) -> list[Reader]:
    """Returns the readers of all pools that may lose channels, in the order of use."""
    pools = plan.pools
    pool_of = pool_of_each_channel(plan)
    may_shrink = np.zeros(len(pools.sizes) + 1, bool)
    may_shrink[:-1] = bool(plan.sharing) | np.less(pools.kept, pools.sizes)

    channels = {}
    for layer, inputs, outputs in _with_channels(calibration.layers, pools.members, plan):
        if may_shrink[pool_of[inputs]].any():
            channels[layer] = (inputs, outputs)

    uses = tasks.find_uses(calibration, channels)
    if settings.weighted:
        measured = _sensitivity(calibration, sorted({layer.path for layer in uses}), settings.memo)
        all_tasks = tasks.weighted(calibration, uses, measured)
    else:
        measured = sensitivity.Sensitivity({}, {}, {})
        all_tasks = tasks.unweighted(calibration, uses, share=False)

    readers = []
    for task in all_tasks:
        [layer] = task.layers
        shape = layer.shape(plan.leaves)
        feature_groups = len(task.uses[0].inputs.matrices)
        inputs, outputs = channels[layer]
        inputs = grouped(np.broadcast_to(inputs, shape), feature_groups)[:, :, 0]
        outputs = grouped(np.broadcast_to(outputs, shape), feature_groups)[:, 0, :]
        pools_read = np.setdiff1d(pool_of[inputs], pool_of[-1]).tolist()
        roots = tasks.metric_roots(calibration, measured, uses[layer], outputs.shape[1])
        bias = _bias(calibration, uses[layer], plan)
        bias_shape = _bias_shape(calibration, task.uses[0])
        readers.append(Reader(task, pools_read, inputs, outputs, roots, bias, bias_shape))
    return readers


def _sensitivity(
    calibration: Calibration, wanted: list[str], memo: Memo | None
) -> sensitivity.Sensitivity:
    def measure() -> dict[str, np.ndarray]:
        return sensitivity.as_arrays(sensitivity.measure(calibration, wanted, with_metrics=True))

    return sensitivity.from_arrays(recall(memo, "sensitivity", wanted, measure))


def pools_with_excluded_readers(calibration: Calibration, plan: Plan) -> set[int]:
    pool_of = pool_of_each_channel(plan)
    pools = set()
    for _, inputs, _ in _with_channels(calibration.layers, plan.pools.excluded, plan):
        pools.update(np.unique(pool_of[inputs]).tolist())
    return pools


def _with_channels(
    layers: Layers, members: Members, plan: Plan
) -> Iterator[tuple[Layer, np.ndarray, np.ndarray]]:
    """Yields each layer among the `members`, the channels that it reads, and those that it writes.

    A leaf's members are arrays of channels that broadcast against it. Take a kernel (3, 2) between
    the pools {0, 1, 2} and {3, 4}:

      [[0], [1], [2]]   varies along the inputs, so these are the channels that it reads;
      [[3, 4]]          does not, so these are the channels that it writes.

    They are yielded in the axes [window, input, output]: here as (1, 3, 1) and (1, 1, 2).
    """
    no_pool = sum(plan.pools.sizes)
    for path, channel_arrays in members.items():
        axes = layers.reading.leaves[layers.traced_path(path)].axes
        if not axes:  # A bias or a norm, and not a layer.
            continue
        input_axes = [axis for axis, kind in enumerate(axes.kinds) if kind in ("window", "input")]
        read = written = np.full((1,) * len(axes.shape), no_pool)
        for channels in channel_arrays:
            # "No pool" is the largest number, so the minimum prefers any real channel.
            if any(channels.shape[axis] > 1 for axis in input_axes):
                read = np.minimum(read, channels)
            else:
                written = np.minimum(written, channels)

        names = slice_names(path, axes)
        read_by_slice = _by_slice(axes, read, len(names))
        written_by_slice = _by_slice(axes, written, len(names))
        for number, name in enumerate(names):
            yield Layer(name, path, axes, number), read_by_slice[number], written_by_slice[number]


def _by_slice(axes: Axes, channels: np.ndarray, slices: int) -> np.ndarray:
    """Arranges channels as [slice, window, input, output], with length 1 where nothing varies."""
    varying_kinds = {axes.kinds[axis] for axis in labels.varying_axes(channels)}
    shape = []
    for size, kind in zip(axes.shape, axes.kinds, strict=True):
        shape.append(size if kind in varying_kinds else 1)
    matrices = axes._replace(shape=tuple(shape)).as_matrices(np.broadcast_to(channels, shape))
    return np.broadcast_to(matrices, (slices, *matrices.shape[1:]))


def _bias(calibration: Calibration, uses: list[Use], plan: Plan) -> affine.Bias | None:
    """Finds the leaf that shifts a layer's outputs. Only a layer that is used once has one."""
    trace = calibration.traces[uses[0].trace]
    product = uses[0].product
    is_used_once = len(uses) <= len(calibration.traces)
    if not is_used_once or not rows.is_whole_layer(trace.pieces.reading, product):
        return None
    with np.errstate(divide="ignore"):
        bias = trace.chains.bias(product)
    if not bias or bias.path in plan.excluded:
        return None
    return bias._replace(gains=np.nan_to_num(bias.gains, posinf=0, neginf=0))


def _bias_shape(calibration: Calibration, use: Use) -> tuple[int, ...]:
    op = calibration.traces[use.trace].pieces.program.ops[use.product.op]
    weight_axes = operands.in_result(op, use.product.side)
    return tuple(1 if axis is None else use.product.view.shape[axis] for axis in weight_axes)
