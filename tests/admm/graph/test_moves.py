"""The three rules of each move agree with NumPy, and so with each other."""

import jax.numpy as jnp
import numpy as np
import pytest

from admm.graph import moves, views
from admm.graph.flatten import flatten
from admm.graph.moves import MOVES

USES = {
    "reshape": lambda xp, x: x.reshape(2, 3, 4),
    "transpose": lambda xp, x: x.transpose(2, 0, 1),
    "broadcast": lambda xp, x: xp.broadcast_to(x, (6, 5, 4)),
    "slice": lambda xp, x: x[2:5, :, 1:3],
    "concatenate": lambda xp, x: xp.concatenate([x, x], 2),
    "rev": lambda xp, x: xp.flip(x, 2),
    "pad": lambda xp, x: xp.pad(x, [(0, 0), (0, 0), (1, 2)], constant_values=-1),
}


def by_links(x, links, shape):
    """Moves the entries of `x` into an array of this shape as the links say, with -1 elsewhere."""
    old_order, new_order = [], []
    for link in links:
        match link:
            case moves.Same(before, after):
                old_order.append(before)
                new_order.append(after)
            case moves.Regrouped(before, after):
                old_order += before
                new_order += after
            case moves.Taken(axis, places):
                x = x.take(places, axis)
            case moves.Inserted(axis, places):
                wider = np.full((*x.shape[:axis], shape[axis], *x.shape[axis + 1 :]), -1)
                np.moveaxis(wider, axis, 0)[places] = np.moveaxis(x, axis, 0)
                x = wider
    if len(old_order) != len(new_order):
        assert [x.shape[axis] for axis in old_order] == [6, 4] and new_order == [0, 1, 2]
        return x.reshape(shape)
    return np.broadcast_to(np.moveaxis(x, old_order, new_order), shape)


@pytest.mark.parametrize("name", MOVES)
def test_arrays_links_and_views_go_to_the_same_places(name):
    x = np.arange(24).reshape(6, 1, 4)
    expected, program = USES[name](np, x), flatten(lambda x: USES[name](jnp, x), x, ())
    [op] = (op for op in program.ops if op.name == name)
    site, move = program.site(op), MOVES[name]
    others = {"concatenate": [x], "pad": [np.array(-1)]}.get(name, [])
    np.testing.assert_array_equal(move.arrays(x, *others, **op.params), expected)

    operands = range(2 if name == "concatenate" else 1)
    moved = [by_links(x, move.links(site, operand), site.after) for operand in operands]
    np.testing.assert_array_equal(np.max(moved, axis=0), expected)

    view = move.view(site, views.whole("x", x.shape), len(op.inputs) - 1)
    if name != "pad":
        part = expected[tuple(slice(start, None) for start in view.corner)]
        np.testing.assert_array_equal(view.positions(range(3)), part)


@pytest.mark.parametrize("length", [0, 1, 3])
def test_numpy_arrays_are_padded_as_jax_pads(length):
    x, config = np.arange(length, dtype="f"), [(1, 2, 1)]
    np.testing.assert_array_equal(moves.pad(x, 9.0, config), moves.pad(jnp.array(x), 9.0, config))
