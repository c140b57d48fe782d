import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admm
from tests.helpers import finish, start


def by_sorting(flat, k):
    order = np.argsort(-np.abs(flat.astype(np.float64)), kind="stable")
    return np.where(np.isin(np.arange(flat.size), order[:k]), flat, np.zeros_like(flat))


def least_distance(w, supports):
    return min(np.sum(w[~support].astype(np.float64) ** 2) for support in supports)


def unions(units, k):
    """Every way to keep k of the Boolean masks `units`."""
    return [
        np.any([units[0] & False, *chosen], axis=0) for chosen in itertools.combinations(units, k)
    ]


def check_nearest(w, budget, supports):
    z = np.asarray(admm.project({"w": w}, {"w": budget})["w"])
    assert any(np.array_equal(z, np.where(support, w, 0)) for support in supports)
    assert np.sum((z - w).astype(np.float64) ** 2) == pytest.approx(least_distance(w, supports))


@pytest.mark.parametrize("k", range(9))
def test_is_the_nearest_point_by_brute_force(rng, k):
    w = rng.normal(size=(2, 4)).astype(np.float32)
    check_nearest(w, k, unions(np.eye(8, dtype=bool).reshape(8, 2, 4), k))


@pytest.mark.parametrize("k", range(5))
def test_channels_blocks_and_n_of_m_by_brute_force(rng, k):
    w = rng.normal(size=(2, 4, 4)).astype(np.float32)
    position, row, column = np.indices(w.shape)
    check_nearest(w, admm.Channels(k), unions([column == c for c in range(4)], k))
    block = 4 * position + 2 * (row // 2) + column // 2
    check_nearest(w, admm.Blocks((2, 2), k), unions([block == b for b in range(8)], k))

    w = rng.integers(-3, 4, (8, 2)).astype(np.float32)[:, :1] + np.float32(0.5)
    halves = unions(np.eye(4, dtype=bool)[..., None], k)
    check_nearest(
        w, admm.NM(k, 4), [np.concatenate(pair) for pair in itertools.product(halves, halves)]
    )


def test_n_of_m_follows_the_input_axis_of_each_kind_of_kernel(rng):
    shapes = {"conv": (3, 3, 8, 5), "query": (8, 3, 5), "out": (3, 8, 5), "dense": (8, 5)}
    params = {
        name: {"kernel": rng.normal(size=shape).astype("f")} for name, shape in shapes.items()
    }
    for name, layer in admm.project(params, admm.NM(2, 4)).items():
        inputs_last = np.moveaxis(layer["kernel"], shapes[name].index(8), -1)
        assert (np.count_nonzero(inputs_last.reshape(-1, 4), axis=1) == 2).all()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_channel_norms_neither_overflow_nor_vanish(scale):
    w = np.array([[1, 3, 2], [1, 3, 2]], np.float32) * np.float32(scale)
    np.testing.assert_array_equal(
        admm.masks({"w": w}, admm.Channels(1))["w"][0], [False, True, False]
    )


@pytest.mark.parametrize("dtype", [np.float16, jnp.bfloat16, np.float32, np.float64])
@pytest.mark.filterwarnings("ignore:The budget leaves no weight")
def test_shared_budget_equals_a_stable_sort(rng, dtype):
    awkward = [0, -0.0, 1, -1, np.inf, -np.inf, 1 + 1e-12, 1e-4]
    draws = (lambda: rng.normal(size=47), lambda: rng.choice(awkward, 47), lambda: np.zeros(47))
    for draw, k in itertools.product(draws, [0, 1, 5, 20, 21, 33, 46, 47]):
        flat = draw().astype(dtype)
        params = [flat[:20].reshape(4, 5), flat[20:].reshape(3, 3, 3)]
        result = np.concatenate([np.ravel(leaf) for leaf in admm.project(params, k)])
        assert result.tobytes() == by_sorting(flat, k).tobytes()
        assert sum(int(mask.sum()) for mask in admm.masks(params, k).values()) == k


def test_float64_under_jit_and_mixed_dtypes():
    with jax.enable_x64():
        params = [jnp.array([[1, 1 + 1e-12]]), jnp.ones((1, 2), jnp.bfloat16)]
        first, second = jax.jit(lambda p: admm.project(p, 1))(params)
    assert np.asarray(first).tolist() == [[0, 1 + 1e-12]]
    assert second.dtype == jnp.bfloat16 and not second.any()


@pytest.mark.filterwarnings("ignore:The budget leaves no weight")
def test_many_leaves_with_ties(rng):
    params = [rng.integers(-4, 5, (2, 3 + i % 2)).astype(np.float32) for i in range(40)]
    flat = np.concatenate([w.ravel() for w in params])
    shared = np.concatenate([np.ravel(z) for z in admm.project(params, 101)])
    np.testing.assert_array_equal(shared, by_sorting(flat, 101))
    for i, z in enumerate(admm.project(params, {str(i): i % 7 for i in range(40)})):
        np.testing.assert_array_equal(z.ravel(), by_sorting(params[i].ravel(), i % 7))


@pytest.mark.parametrize("budget", [0, 1, admm.NM(1, 2), admm.Channels(1), admm.Blocks((1, 2), 0)])
def test_nan_is_never_pruned(budget):
    w = jnp.array([[np.nan, np.inf], [np.nan, 1]])
    projected = admm.project({"w": w}, {"w": budget})
    np.testing.assert_array_equal(np.isnan(projected["w"]), np.isnan(w))
    assert "NaN" in str(admm.summary(projected))


def test_an_emptied_layer_is_reported():
    with pytest.warns(UserWarning, match="no weight in small"):
        params = admm.project({"big": jnp.full((2, 2), 9.0), "small": jnp.ones((2, 2))}, 3)
    assert "small is empty" in str(admm.summary(params))


SHARDED = """
import re, sys
import jax, numpy as np, optax, admm
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

assert not {"tensorflow_datasets", "matplotlib", "experiments"} & set(sys.modules)
mesh = jax.make_mesh((2, 4), ("x", "y"), (AxisType[sys.argv[1]],) * 2)
specs = {"a": P("x", "y"), "b": P(None, ("x", "y")), "c": P("y")}
rng = np.random.default_rng(0)
host = {name: rng.integers(-9, 9, (64, 96)).astype("f") for name in specs}
params = {name: jax.device_put(w, NamedSharding(mesh, specs[name])) for name, w in host.items()}

for keep in (0.3, {"a": admm.NM(2, 4), "b": admm.Channels(9), "c": admm.Blocks((4, 4), 0.2)}):
    tx = admm.prune(optax.sgd(0.1), keep, steps_per_iteration=1, iterations=2)
    state = jax.jit(tx.init)(params)
    update = jax.jit(tx.update).lower(params, state, params).compile()
    for shape in re.findall(r"\\[([\\d,]+)\\]\\S* all-gather", update.as_text()):
        assert np.prod([int(n) for n in shape.split(",")]) <= 96, shape
    _, after = update(params, state, params)
    projected, expected = admm.project(params, keep), admm.project(host, keep)
    for name, w in params.items():
        np.testing.assert_array_equal(projected[name], expected[name])
        for tree in (projected, *state.dual[:2], state.masks, *after.dual[:2], after.masks):
            assert tree[name].sharding.is_equivalent_to(w.sharding, 2), (name, tree[name].sharding)
print("sharded alike")
"""


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.slow
def test_sharded_leaves_stay_sharded(axis_type):
    assert "sharded alike" in finish(start("-c", SHARDED, axis_type, devices=8))
