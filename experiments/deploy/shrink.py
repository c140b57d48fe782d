"""Removes the filters and neurons that cannot affect the output."""

import itertools

import numpy as np

from experiments.deploy.network import Network
from experiments.models.chain import Conv, Dense, Relu


def shrink(network: Network) -> Network:
    """Returns the narrowest equivalent network. An emptied layer keeps one idle unit."""
    layers = network.layers
    weighted = [(i, layer) for i, layer in enumerate(layers) if isinstance(layer, Conv | Dense)]
    params = {
        name: {key: np.array(array) for key, array in arrays.items()}
        for name, arrays in network.params.items()
    }
    # Each removal can orphan units on either side, so repeat until nothing changes.
    before = None
    while before != _census(params):
        before = _census(params)
        for (i, layer), (j, reader) in itertools.pairwise(weighted):
            rectified = any(isinstance(between, Relu) for between in layers[i:j])
            padded = isinstance(reader, Conv) and reader.padding == "SAME" and reader.size > 1
            _remove_units(params[layer.name], params[reader.name], rectified, padded)

    narrowed = list(layers)
    for i, layer in weighted:
        narrowed[i] = layer._replace(features=params[layer.name]["bias"].size)
    return Network(network.image_shape, tuple(narrowed), params)


def _census(params: dict[str, dict[str, np.ndarray]]) -> list[tuple[int, int]]:
    return [(p["bias"].size, int(np.count_nonzero(p["kernel"]))) for p in params.values()]


def _remove_units(
    layer: dict[str, np.ndarray], reader: dict[str, np.ndarray], rectified: bool, padded: bool
) -> None:
    """Narrows `layer`, and the inputs of the next layer, `reader`, in place."""
    units = layer["bias"].size
    *window, _, outputs = reader["kernel"].shape
    outgoing = reader["kernel"].reshape(-1, units, outputs)  # [position, unit, output]

    # A unit with no inputs emits a constant, and pooling leaves a constant as it is.
    constant = np.count_nonzero(layer["kernel"].reshape(-1, units), axis=0) == 0
    value = np.maximum(layer["bias"], 0) if rectified else layer["bias"]
    if padded:  # Next to the padding's zeros, only zero is constant.
        constant &= value == 0
    folded = np.einsum("u,puo->o", value[constant], outgoing[:, constant], dtype=np.float64)
    reader["bias"] = (reader["bias"] + folded).astype(np.float32)
    outgoing = np.where(constant[:, None], np.float32(0), outgoing)

    live = np.count_nonzero(outgoing, axis=(0, 2)) > 0
    if not live.any():
        live[0], layer["kernel"] = True, np.zeros_like(layer["kernel"])
    layer["kernel"], layer["bias"] = layer["kernel"][..., live], layer["bias"][live]
    reader["kernel"] = outgoing[:, live].reshape(*window, -1, outputs)
