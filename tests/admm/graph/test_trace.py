"""Roles and axes. The oracle for an axis is which input and output a weight joins."""

import equinox as eqx
import flax.linen as nn
import haiku as hk
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import admm
from admm.common import paths
from admm.graph.flatten import flatten
from tests.frameworks import KEY, NETWORKS, of_linen, randomized
from tests.marks import slow_but


def sizes(layers):
    """Lists (stack, inputs, outputs) of each matrix."""
    matrices = [leaf.axes for leaf in layers.reading.leaves.values() if leaf.role == "matrix"]
    return [tuple(map(axes.size, ("stack", "input", "output"))) for axes in matrices]


def roles(layers):
    return {path.removeprefix("params/"): leaf.role for path, leaf in layers.reading.leaves.items()}


@pytest.mark.parametrize("name", slow_but(["linen", "haiku"], NETWORKS))
def test_every_framework_gives_the_same_layers(name):
    apply, params, x = NETWORKS[name]()
    layers = admm.trace(apply, params, x)
    assert sorted(sizes(layers)) == [(1, 4, 8), (1, 12, 3), (1, 128, 12)]
    assert set(roles(layers).values()) <= {"matrix", "bias", "scale"}
    total = admm.summary(admm.project(params, admm.NM(2, 4), layers), layers=layers).total
    assert total == (1860, 930, 288 * 16 + 1572, 144 * 16 + 786)


@jax.custom_vjp
def custom(x, w):
    return x @ w


custom.defvjp(lambda x, w: (x @ w, (x, w)), lambda s, g: (g @ s[1].T, s[0].T @ g))


def convolved(x, w, layout="HIO", **options):
    numbers = ("NHC", layout, "NHC")
    return lax.conv_general_dilated(x[:, None], w, (1,), "SAME", None, None, numbers, **options)[
        :, 0
    ]


# Each is linear in x, with 8 inputs and 12 outputs.
LINEAR = {
    "transposed": ((12, 8), lambda w, x: x @ w.T),
    "on the left": ((12, 8), lambda w, x: (w @ x.T).T),
    "vmap": ((12, 8), lambda w, x: jax.vmap(lambda row: w @ row)(x)),
    "flat": ((96,), lambda w, x: x @ w.reshape(12, 8).T),
    "heads out": ((3, 8, 4), lambda w, x: jnp.einsum("bi,hik->bhk", x, w).reshape(-1, 12)),
    "heads in": ((2, 12, 4), lambda w, x: jnp.einsum("bhk,hok->bo", x.reshape(-1, 2, 4), w)),
    "joined": ((2, 12, 4), lambda w, x: x @ w.transpose(0, 2, 1).reshape(8, 12)),
    "cast and scaled": ((12, 8), lambda w, x: x @ (0.5 * w.astype(jnp.bfloat16)).T),
    "normalised": ((8, 12), lambda w, x: x @ (w / jnp.sqrt(1 + (w**2).sum(0)))),
    "split": ((8, 12), lambda w, x: jnp.hstack([x @ part for part in jnp.split(w, 3, 1)])),
    "jit and checkpoint": ((12, 8), jax.jit(jax.checkpoint(lambda w, x: x @ w.T))),
    "printed": ((12, 8), lambda w, x: jax.debug.callback(lambda *_: None, w, y := x @ w.T) or y),
    "custom_vjp": ((12, 8), lambda w, x: custom(x, w.T)),
    "cond": ((12, 8), lambda w, x: lax.cond(x.sum() > 9, lambda: x @ w.T, lambda: 2 * x @ w.T)),
    "convolution": ((12, 8, 1), lambda w, x: convolved(x, w, "OIH")),
    "transposed convolution": (
        (1, 12, 8),
        lambda w, x: lax.conv_transpose(x[:, None], w, (1,), "SAME", transpose_kernel=True)[:, 0],
    ),
}


@pytest.mark.filterwarnings("ignore:The channels of")
@pytest.mark.parametrize(
    "name", slow_but(["transposed", "vmap", "heads in", "cond", "convolution"], LINEAR)
)
def test_structure_follows_the_true_axes(rng, name):
    shape, apply = LINEAR[name]
    w, x = rng.normal(size=shape).astype("f"), np.eye(8, dtype="f")
    layers = admm.trace(apply, w, x)

    def joined(keep):
        return np.asarray(apply(admm.project(w, keep, layers), x)) != 0

    assert (joined(admm.NM(2, 4)).reshape(2, 4, 12).sum(1) == 2).all()
    assert sorted(joined(admm.Channels(5)).sum(0)) == [0] * 7 + [8] * 5
    blocks = joined(admm.Blocks((4, 2), 5)).reshape(2, 4, 6, 2).sum((1, 3))
    assert sorted(blocks.ravel()) == [0] * 7 + [8] * 5


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _=None):
        return jnp.tanh(nn.Dense(8, name="query")(x)), None


def scanned(length=3, axis=0):
    stack = nn.scan(
        Block, variable_axes={"params": axis}, split_rngs={"params": True}, length=length
    )
    return stack()


@pytest.mark.parametrize(
    ("model", "shape", "expected"),
    [
        (
            nn.MultiHeadDotProductAttention(2, qkv_features=6),
            (1, 3, 8),
            [(1, 6, 8)] + [(1, 8, 6)] * 3,
        ),
        (nn.Conv(6, (3,), feature_group_count=2), (1, 5, 8), [(1, 4, 6)]),
        (nn.Conv(8, (3, 3), feature_group_count=8), (1, 5, 5, 8), [(1, 1, 8)]),
        (nn.ConvTranspose(6, (3, 3), (2, 2), transpose_kernel=True), (1, 5, 5, 8), [(1, 8, 6)]),
        (nn.RNN(nn.OptimizedLSTMCell(4)), (1, 9, 8), [(1, 4, 4)] * 4 + [(1, 8, 4)] * 4),
        (scanned(), (1, 8), [(3, 8, 8)]),
        (scanned(axis=1), (1, 8), [(3, 8, 8)]),
    ],
)
def test_linen_layers(model, shape, expected):
    assert sorted(sizes(admm.trace(*of_linen(model, np.ones(shape, "f"))))) == expected


@pytest.mark.parametrize(
    "apply",
    [
        lambda w, x: jax.vmap(lambda w: x @ w)(w),
        lambda w, x: jnp.einsum("ebi,eio->ebo", jnp.stack([x] * 3), w),
        lambda w, x: [x @ w[i] for i in range(3)],
        lambda w, x: lax.fori_loop(0, 3, lambda i, y: y + x @ w[i], jnp.zeros((2, 4))),
        lambda w, x: jax.vmap(lambda w, x: convolved(x, w[None]))(w, jnp.stack([x] * 3)),
    ],
)
def test_stacks(apply):
    assert sizes(admm.trace(apply, np.ones((3, 8, 4), "f"), np.ones((2, 8), "f"))) == [(3, 8, 4)]


def test_each_slice_of_a_stack_is_a_layer():
    apply, params, x = of_linen(scanned(), np.ones((2, 8), "f"))
    layers = admm.trace(apply, params, x)

    def kept(keep, **options):
        kernel = admm.project(params, keep, layers, **options)["params"]["query"]["kernel"]
        return np.count_nonzero(kernel, (1, 2)).tolist()

    assert kept({"query": 20}) == [20, 20, 20]
    assert kept({"query[1]": 5, "query/kernel[2]": 0.25}) == [64, 5, 16]
    assert kept(admm.NM(1, 4), exclude="query[0]") == [64, 16, 16]
    params["params"]["query"]["kernel"][1] *= 1e-4
    with pytest.warns(UserWarning, match=r"no weight in query\[1\]"):
        table = admm.summary(admm.project(params, 0.3, layers), layers=layers)
    assert list(table.layers) == ["query[0]", "query[1]", "query[2]"] and "[1]" in table.notes[0]


def test_tables_and_biases_stay_dense_whatever_their_names():
    shapes = {"w": (9, 4), "kernel": (5, 4), "embed_bias": (4, 4), "weight": (9, 4), "idle": (2, 2)}
    params = randomized({name: np.ones(shape, "f") for name, shape in shapes.items()})

    def apply(p, tokens):
        x = jnp.take(p["w"], tokens, 0) + p["kernel"] + jax.nn.one_hot(tokens, 9) @ p["weight"]
        return x @ p["embed_bias"] @ p["w"].T

    layers = admm.trace(apply, params, np.zeros((2, 5), int))
    assert list(admm.masks(params, 0.5, layers)) == ["embed_bias"]
    assert roles(layers) == dict(
        w="table", kernel="bias", embed_bias="matrix", weight="table", idle="unused"
    )
    pruned = admm.project(params, {"w": admm.NM(1, 4)}, layers)
    assert admm.summary(pruned, layers=layers).layers["w"][:2] == (36, 9)


def test_the_embeddings_of_other_frameworks():
    model = eqx.nn.Embedding(9, 4, key=KEY), eqx.nn.Linear(4, 4, key=KEY)
    layers = admm.trace(lambda m, t: jax.vmap(lambda t: m[1](m[0](t)))(t), model, jnp.arange(3))
    assert roles(layers) == {"0/weight": "table", "1/weight": "matrix", "1/bias": "bias"}
    embed = hk.transform(lambda t: hk.Embed(9, 4, lookup_style="ONE_HOT")(t))
    layers = admm.trace(
        lambda p, t: embed.apply(p, None, t), embed.init(KEY, jnp.arange(3)), jnp.arange(3)
    )
    assert set(roles(layers).values()) == {"table"}


@pytest.mark.parametrize(
    ("use", "operation"),
    [
        (lambda w, x: x @ jnp.tanh(w), "tanh"),
        (lambda w, x: x @ jnp.sort(w), "sort"),
        (lambda w, x: x @ (w - w.mean()), "sub"),
        (lambda w, x: jnp.linalg.solve(w, x.T).T, "custom_linear_solve"),
    ],
)
def test_an_unread_leaf_is_listed_stays_dense_and_refuses_structure(use, operation):
    params = randomized({"odd": np.ones((4, 4), "f"), "plain": np.ones((4, 4), "f")})
    layers = admm.trace(lambda p, x: use(p["odd"], x) @ p["plain"], params, np.ones((2, 4), "f"))
    assert "unread (" in str(layers).splitlines()[1]
    with pytest.warns(UserWarning, match="does not count the weights of odd"):
        assert list(admm.masks(params, 0.5, layers)) == ["plain"]
    for keep in (admm.NM(2, 4), {"odd": admm.Channels(2)}):
        with pytest.raises(ValueError, match=f"axes of odd.*({operation}|reduce_sum|div)"):
            admm.masks(params, keep, layers)


def test_a_matrix_used_both_ways_has_no_axes():
    w = np.ones((4, 8), "f")
    layers = admm.trace(lambda w, x: x @ w @ w.T, w, np.ones((1, 4), "f"))
    assert np.count_nonzero(admm.project(w, 5, layers)) == 5
    with pytest.raises(ValueError, match="different axes"):
        admm.project(w, admm.NM(2, 4), layers)


def test_shapes_suffice_and_layers_pass_through_jit():
    apply, params, x = NETWORKS["linen"]()
    layers = admm.trace(apply, *jax.eval_shape(lambda: (params, x)))
    expected = admm.project(params["params"], admm.NM(2, 4), layers)
    inside = jax.jit(lambda v: admm.project(v, admm.NM(2, 4), admm.trace(apply, v, x)))(params)
    passed = jax.jit(lambda p, layers: admm.project(p, admm.NM(2, 4), layers))(
        params["params"], layers
    )
    for found in (inside["params"], passed):
        np.testing.assert_equal(
            jax.device_get(paths.named(found)), jax.device_get(paths.named(expected))
        )


def test_mistakes_are_errors():
    apply, params, x = NETWORKS["linen"]()
    with pytest.raises(ValueError, match="uses no leaf"):
        admm.trace(lambda _, x: apply(params, x), params, x)
    with pytest.raises(ValueError, match="absent in `layers`"):
        admm.project({"other": np.ones((2, 2), "f")}, 0.5, admm.trace(apply, params, x))


@pytest.mark.parametrize(
    ("path", "shape", "doubtful"),
    [
        ("fc/kernel", (8, 8), False),
        ("conv/kernel", (3, 3, 8, 8), False),
        ("fc/weight", (8, 8), True),
        ("q_proj/kernel", (8, 4, 8), True),
        ("up/kernel", (3, 3, 8, 8), True),
    ],
)
@pytest.mark.slow
def test_a_doubtful_guess_points_to_trace(recwarn, path, shape, doubtful):
    admm.project({path: np.ones(shape, "f")}, 0.5)
    assert not recwarn
    admm.project({path: np.ones(shape, "f")}, admm.NM(2, 4))
    assert ["admm.trace" in str(w.message) for w in recwarn] == [True] * doubtful


def test_exclude_leaves_layers_out_of_a_shared_budget(rng):
    params = {name: {"kernel": rng.normal(size=(6, 8))} for name in ("stem", "a", "b", "head")}
    pruned = admm.project(params, 10, exclude=["st*", "head"])
    threshold = np.sort(abs(np.stack([params[name]["kernel"] for name in "ab"])), None)[-10]
    for name, layer in params.items():
        expected = (abs(layer["kernel"]) >= threshold) | (len(name) > 1)
        np.testing.assert_array_equal(pruned[name]["kernel"] != 0, expected)
    with pytest.raises(ValueError, match=r"exclude=\['a'\]"):
        admm.project(params, admm.NM(2, 4))
    with pytest.raises(ValueError, match="'tail' matches no layer"):
        admm.project(params, 10, exclude=["tail"])


@pytest.mark.parametrize("model", [scanned(4), nn.RNN(nn.GRUCell(4), reverse=True)])
def test_the_flat_program_computes_what_the_model_does(rng, model):
    apply, params, x = of_linen(model, rng.normal(size=(2, 5, 8)).astype("f"))
    flat = flatten(apply, params, [x], runnable=True)
    values = flat.constants | {flat.leaves[i]: w for i, w in paths.named(params).items()}
    values[flat.inputs[0]] = x
    for op in flat.ops:
        values |= zip(op.outputs, op.run(*(values[i] for i in op.inputs)), strict=True)
    np.testing.assert_allclose(
        values[flat.outputs[0]], jax.tree.leaves(apply(params, x))[0], atol=1e-5
    )
