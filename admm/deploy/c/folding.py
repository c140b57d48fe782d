"""Saves passes over the data, with two rewrites that keep the network's function.

- A scale and a shift, such as BatchNorm's, go into the layer or the affine map before them.
- A ReLU before a max-pool moves behind it. After a 2×2 pool it meets a quarter of the numbers.
"""

import collections

import numpy as np

from admm.deploy.c.network import Conv, Map, Network, Node, Pool, needed_for, rewired
from admm.graph.labels import compact


def folded(network: Network) -> Network:
    """Copies the nodes in order, and rewrites each one that is the only reader of its input."""
    readers: collections.Counter[int] = collections.Counter()
    for node in network.nodes:
        readers.update(node.inputs)

    nodes: list[Node] = []
    new_numbers: list[int] = []  # For each old node, the new one that holds its result.
    for old_node in network.nodes:
        node = rewired(old_node, new_numbers.__getitem__)
        is_only_reader = len(old_node.inputs) == 1 and readers[old_node.inputs[0]] == 1
        if is_only_reader:
            new_numbers.append(_fold_or_append(nodes, node))
        else:
            nodes.append(node)
            new_numbers.append(len(nodes) - 1)
    return network._replace(nodes=needed_for(nodes, new_numbers[-1]))


def _fold_or_append(nodes: list[Node], node: Node) -> int:
    """Adds a node that alone reads its one input. Returns the number that then holds its result."""
    source_number, *_ = node.inputs
    source = nodes[source_number]
    if isinstance(node, Map):
        merged = _merged(source, node)
        if merged is not None:
            nodes[source_number] = merged
            return source_number

    if isinstance(node, Pool) and node.kind == "max":
        if isinstance(source, Map) and _is_bound(source, nodes):
            [unbounded] = source.inputs
            nodes.append(node._replace(inputs=(unbounded,)))
            pool_number = len(nodes) - 1
            node = rewired(source._replace(shape=node.shape), lambda _: pool_number)
    nodes.append(node)
    return len(nodes) - 1


def _is_bound(node: Map, nodes: list[Node]) -> bool:
    """Tells whether a map is ReLU, or any other maximum or minimum with a single number."""
    if node.function not in ("max", "min"):
        return False
    constant_sizes = [operand.size for operand in node.operands if not isinstance(operand, int)]
    broadcasts_input = any(nodes[number].shape != node.shape for number in node.inputs)
    return constant_sizes == [1] and not broadcasts_input


def _merged(source: Node, node: Map) -> Node | None:
    """Returns one node that computes `node` of `source`, or None if there is none."""
    if node.function != "affine" or source.shape != node.shape:
        return None
    scale = np.asarray(node.operands[1], np.float64)  # Both broadcast to [channel, row, column].
    shift = np.asarray(node.operands[2], np.float64)

    if isinstance(source, Map) and source.function == "affine":
        x, first_scale, first_shift = source.operands
        joint_scale = compact(first_scale * scale)
        joint_shift = compact(first_shift * scale + shift)
        return source._replace(operands=(x, joint_scale, joint_shift))

    is_per_channel = scale.shape[1:] == (1, 1) and shift.shape[1:] == (1, 1)
    if isinstance(source, Conv) and is_per_channel:
        return source._replace(
            kernel=(source.kernel * scale[..., None]).astype(np.float32),
            bias=source.bias * scale.ravel() + shift.ravel(),
            steps=None if source.steps is None else source.steps * scale.ravel(),
        )
    return None
