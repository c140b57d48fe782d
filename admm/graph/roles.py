"""What each leaf does, read from the places where it meets the model's data.

One pass follows every leaf, as a view, through the operations that involve no data. The operation
in which it then meets the data gives its role. In `x @ w.T * s + b`, `w` is a matrix whose inputs
are on axis 1, `s` is a scale and `b` a bias.
"""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from admm.graph import operands, views
from admm.graph.axes import Axes, Shape, runs
from admm.graph.moves import MOVES
from admm.graph.operands import Product
from admm.graph.program import ELEMENTWISE, Op, Program
from admm.graph.views import View

RESCALING = "a scalar factor"
SCALING = frozenset({"mul", "div", RESCALING})  # After these, a zero entry is still zero.
SHIFTING = frozenset({"add", "add_any"})  # After these, it adds nothing.
_STILL_A_MATRIX = SCALING | {"dynamic_slice"}
_ADDED_TO_DATA = (*SHIFTING, "sub", "concatenate", "dynamic_update_slice", "either")
_ROLES = ("unread", "table", "matrix", "scale", "bias")  # A leaf with several has the first.
# The operations of which a norm is made. Each turns zeros into zeros.
_KEEPING_ZEROS = frozenset(
    "abs broadcast convert_element_type integer_pow mul neg pow reduce_max reduce_sum reshape "
    "slice sqrt square transpose".split()
)

Operands = Sequence[Sequence[View]]  # The views in each operand of an operation.


class Leaf(NamedTuple):
    """What a model does with one leaf.

    Attributes:
      shape: the leaf's.
      role: one of _ROLES, or "unused".
      axes: its inputs and outputs, if it is multiplied as a matrix, in one way.
      uses: how often one example meets each weight in a product.
      obstacle: why it is unread, or has no axes.
      uncounted: whether it meets the data in an operation whose cost is not known.
    """

    shape: Shape
    role: str
    axes: Axes | None = None
    uses: float = 0
    obstacle: str = ""
    uncounted: bool = False

    @property
    def shape_by_kind(self) -> Shape:
        """The shape, with each axis split wherever its kind changes."""
        return self.axes.shape if self.axes else self.shape

    def axes_with(self, *kinds: str) -> list[int]:
        """Returns the axes of the leaf, as it is stored, that hold something of these kinds."""
        if self.axes is None:
            return []
        found = []
        for [axis], pieces in runs(self.shape, self.axes.shape):
            if any(self.axes.kinds[piece] in kinds for piece in pieces):
                found.append(axis)
        return found

    def required_axes(self, name: str) -> Axes:
        if self.axes is None:
            reason = f"it goes through {self.obstacle}" if self.obstacle else f"it is a {self.role}"
            raise ValueError(
                f"This budget needs the axes of {name}, which cannot be read: {reason}. "
                "Leave it dense with `exclude`."
            )
        return self.axes


class Reading(NamedTuple):
    program: Program
    leaves: dict[str, Leaf]
    products: list[Product]
    views: dict[int, list[View]]  # In each value that is made from leaves alone.


class _Finding(NamedTuple):
    """One meeting of a leaf with the data."""

    path: str
    role: str
    obstacle: str = ""  # If the role is "unread".
    macs: float = 0  # Of a product that multiplies by something unreadable made from this leaf.
    uncounted: bool = False


def read(program: Program) -> Reading:
    """Finds the role of every leaf, and the axes of those that are multiplied as matrices."""
    views_in = {}
    for path, value in program.leaves.items():
        views_in[value] = [views.whole(path, program.shapes[value])]
    one_hot = _one_hot_values(program)
    findings: list[_Finding] = []
    found: list[Product] = []
    for index, op in enumerate(program.ops):
        if views_in.keys().isdisjoint(op.inputs):
            continue
        inputs = [views_in.get(value, []) for value in op.inputs]
        side = _side_of_weights(op, inputs)
        if side is not None:
            matrices = _matrices(inputs[side], program.shapes[op.inputs[side]])
            role = "table" if op.inputs[1 - side] in one_hot else "matrix"
            for view in matrices:
                found.append(Product(index, side, view, operands.kinds(op, side)))
                findings.append(_Finding(view.path, role))
            if not matrices:
                findings += _in_unread_product(program, op, side, inputs[side])
            findings += [_Finding(view.path, "scale") for view in _all_views(inputs)]
        elif op.name == "gather" and inputs[0]:
            findings += [_Finding(view.path, "table") for view in _all_views(inputs)]
        elif _makes_weights(program, op, views_in):
            views_in |= dict.fromkeys(op.outputs, _follow(program, op, inputs))
        else:
            findings += [_beside_data(op, view) for view in _all_views(inputs)]

    found = operands.with_ensembles(program, found)
    return Reading(program, _leaves(program, findings, found), found, views_in)


def statistics(reading: Reading) -> set[str]:
    """Finds the leaves that must not become zero, such as a running variance under its root."""
    found = set()
    for view in _all_views(list(reading.views.values())):
        leaf = reading.leaves[view.path]
        if not leaf.axes and leaf.role != "table" and not _is_scaled_or_shifted(view):
            found.add(view.path)
    return found


def biases_and_scales(reading: Reading, op: Op) -> set[str]:
    """Finds the leaves that `op` adds to the data or multiplies it by, and that may become zero."""
    if op.name not in (*SHIFTING, "mul"):
        return set()
    found = _all_views([reading.views.get(value, []) for value in op.inputs])
    return {view.path for view in found if not view.lost and _is_scaled_or_shifted(view)}


def normalised(reading: Reading) -> set[str]:
    """Finds the matrices that are divided by the norms of their own rows, with nothing added.

    In weight normalisation, `g * v / norm(v)`, a row of zeros in `v` would give 0 / 0.
    """
    program = reading.program
    # For each value, the matrices whose zeros make it zero.
    zeroed_by = {program.leaves[path]: {path} for path, leaf in reading.leaves.items() if leaf.axes}
    found: set[str] = set()
    for op in program.ops:
        if op.outputs[0] not in program.from_weights or zeroed_by.keys().isdisjoint(op.inputs):
            continue
        is_reciprocal = op.name == "integer_pow" and op.params["y"] < 0
        if op.name in ("div", "rsqrt") or is_reciprocal:
            divisor = op.inputs[-1]
            if math.prod(program.shapes[divisor]) > 1:  # The norm of a whole leaf stays above 0.
                found |= zeroed_by.get(divisor, set())
            if op.name == "div" and op.inputs[0] in zeroed_by:
                zeroed_by[op.outputs[0]] = zeroed_by[op.inputs[0]]
        elif op.name in _KEEPING_ZEROS:
            paths = [zeroed_by.get(value, set()) for value in op.inputs]
            zeroed_by[op.outputs[0]] = set().union(*paths)
    return found


def _all_views(inputs: Operands) -> Iterator[View]:
    for operand in inputs:
        yield from operand


def _is_scaled_or_shifted(view: View) -> bool:
    return set(view.through) <= SCALING | SHIFTING


def _one_hot_values(program: Program) -> set[int]:
    """Finds `index == iota`, since a product with that is a look-up by another name."""
    counters: set[int] = set()
    one_hot: set[int] = set()
    for op in program.ops:
        if op.name == "iota":
            counters.update(op.outputs)
        elif op.name == "eq" and not counters.isdisjoint(op.inputs):
            one_hot.update(op.outputs)
        elif op.name in ("convert_element_type", "reshape", "broadcast", "transpose"):
            for values in (counters, one_hot):
                if op.inputs[0] in values:
                    values.update(op.outputs)
    return one_hot


def _contracts(op: Op) -> bool:
    (contracted, _), _ = op.params["dimension_numbers"]
    return bool(contracted)


def _side_of_weights(op: Op, inputs: Operands) -> int | None:
    """If `op` multiplies or convolves data with weights, returns the weights' operand."""
    if op.name == "conv_general_dilated":
        return 1 if inputs[1] and op.params["batch_group_count"] == 1 else None
    if op.name != "dot_general" or not _contracts(op):
        return None
    sides = [side for side in (0, 1) if inputs[side]]
    if len(sides) == 2:  # A learned vector, such as a first state, stands in for data.
        sides = [side for side in sides if any(map(_has_two_axes, inputs[side]))]
    return sides[0] if len(sides) == 1 else None


def _has_two_axes(view: View) -> bool:
    return view.lost or sum(map(view.varies_along, range(len(view.axes)))) > 1


def _matrices(found: Sequence[View], shape: Shape) -> list[View]:
    """Picks the views whose zeros are the operand's zeros. The others only scale them."""
    plain = [view for view in found if not view.lost and set(view.through) <= _STILL_A_MATRIX]
    concatenated = [view for view in plain if view.corner]
    if concatenated:
        return concatenated
    most = max((view.entries for view in found if not view.lost), default=0)
    largest = [view for view in plain if view.entries == most]
    # Of two whole leaves that are multiplied, such as weights and a mask, either could be meant.
    if len(largest) > 1 and largest[0].through:
        return []
    return [view for view in largest if not view.through or view.entries == math.prod(shape)]


def _in_unread_product(
    program: Program, op: Op, side: int, weights: Sequence[View]
) -> Iterator[_Finding]:
    """No leaf is the matrix of this product, but its cost is known. The largest leaf bears it."""
    macs = 0.0
    if op.outputs[0] in program.from_data:
        entries = math.prod(program.shapes[op.inputs[side]])
        macs = entries * operands.uses_of_weight(program, op, side)
    largest = max(weights, key=lambda view: math.prod(program.shapes[program.leaves[view.path]]))
    for view in weights:
        hindrances = [name for name in view.through if name not in _STILL_A_MATRIX]
        obstacle = (hindrances or view.through or [op.name])[-1]
        yield _Finding(view.path, "unread", obstacle, macs if view is largest else 0)


def _beside_data(op: Op, view: View) -> _Finding:
    """Gives the role of a leaf that meets the data in anything but a product or a look-up."""
    if op.name in _ADDED_TO_DATA:
        return _Finding(view.path, "scale" if set(view.through) - SHIFTING else "bias")
    if op.name in ELEMENTWISE or (op.name == "dot_general" and not _contracts(op)):
        return _Finding(view.path, "scale")
    return _Finding(view.path, "unread", op.name, uncounted=True)


def _makes_weights(program: Program, op: Op, views_in: dict[int, list[View]]) -> bool:
    """Tells whether the result is still made of weights: no data enters it, but as an index."""
    if op.name == "dynamic_slice" and views_in.get(op.inputs[0]):
        return True
    return all(value in views_in or value not in program.from_data for value in op.inputs)


def _follow(program: Program, op: Op, inputs: Operands) -> list[View]:
    """Returns the views in the result of `op`, given those in each operand."""
    found = []
    for operand, operand_views in enumerate(inputs):
        for view in operand_views:
            if view.lost:
                found.append(view)
            elif not _is_sliced_away(op, view):
                after = _view_after(program, op, operand, view)
                found.append(after or view.changed_by(op.name)._replace(lost=True))
    return list(dict.fromkeys(found))


def _is_sliced_away(op: Op, view: View) -> bool:
    if op.name != "slice" or not view.corner:
        return False
    return not views.overlaps(view, op.params["start"], op.params["stop"])


def _view_after(program: Program, op: Op, operand: int, view: View) -> View | None:
    """Follows one view, which is in this operand of `op`. Returns None if it is lost."""
    site = program.site(op)
    if op.name in MOVES:
        return MOVES[op.name].view(site, view, operand)
    if op.name == "dynamic_slice" and operand == 0:
        return views.indexed(view, site.before[0], site.after)
    if op.name not in ELEMENTWISE:
        return None
    if op.name == "convert_element_type" and np.dtype(op.params["new_dtype"]).kind not in "biu":
        return view
    view = views.broadcast(view, site.before[operand], site.after)
    change = "reciprocal" if (op.name, operand) == ("div", 1) else op.name
    if change in ("mul", "div") and _is_fixed_scalar(program, op.inputs[1 - operand]):
        return view.changed_by(RESCALING)
    if change == "either" or change in view.through:
        return view
    return view.changed_by(change)


def _is_fixed_scalar(program: Program, value: int) -> bool:
    return value not in program.from_weights and math.prod(program.shapes[value]) == 1


def _leaves(program: Program, findings: list[_Finding], found: list[Product]) -> dict[str, Leaf]:
    findings_of = collections.defaultdict(list)
    for finding in findings:
        findings_of[finding.path].append(finding)
    products_of = collections.defaultdict(list)
    for product in found:
        products_of[product.view.path].append(product)
    leaves = {}
    for path, value in program.leaves.items():
        leaves[path] = _leaf(program, program.shapes[value], findings_of[path], products_of[path])
    return leaves


def _leaf(program: Program, shape: Shape, findings: list[_Finding], found: list[Product]) -> Leaf:
    """Sums up all meetings of one leaf with the data. `found` has those as a matrix."""
    if not findings:
        return Leaf(shape, "unused")
    first = min(findings, key=lambda finding: _ROLES.index(finding.role))
    macs = sum(finding.macs for finding in findings)
    macs += sum(operands.macs(program, product) for product in found)
    uses = macs / max(math.prod(shape), 1) / _examples(program) if macs else 0

    if first.role == "unread" or not found:
        uncounted = any(finding.uncounted for finding in findings)
        return Leaf(shape, first.role, None, uses, first.obstacle, uncounted)
    if len(shape) == 1 and any(product.view.entries < shape[0] for product in found):
        return Leaf(shape, "unread", None, uses, "slice")  # A whole model in one vector.
    axes = operands.axes_of(program, shape, found)
    obstacle = "" if axes else f"{program.ops[found[0].op].name} along different axes"
    return Leaf(shape, first.role, axes, uses, obstacle)


def _examples(program: Program) -> int:
    """Returns the size of the batch, which is the first axis of the first input that has one."""
    for value in program.inputs:
        if program.shapes[value]:
            return max(program.shapes[value][0], 1)
    return 1
