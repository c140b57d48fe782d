"""What only ONNX takes, run in ONNX Runtime against JAX at sizes other than the example's."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from jax import lax

import admm
from experiments.benchmarks.step import Decoder
from experiments.models.chain import Chain, Conv, Dense, Pool, Relu
from tests.admm.deploy.marks import slow_but
from tests.frameworks import of_linen
from tests.transformers_in_jax import FORMS, LONGEST, tokens, transformer


def exported(folder, apply, params, example, **options):
    admm.export(apply, params, example, folder / "net.onnx", **options)
    return onnxruntime.InferenceSession(folder / "net.onnx")


def operators(folder):
    return [node.op_type for node in onnx.load(folder / "net.onnx").graph.node]


def assert_agrees(session, expected, *inputs):
    found = session.run(
        None, {port.name: x for port, x in zip(session.get_inputs(), inputs, strict=True)}
    )
    for own, wanted in zip(found, jax.tree.leaves(expected), strict=True):
        assert own.dtype == wanted.dtype and own.shape == wanted.shape
        np.testing.assert_allclose(own, wanted, atol=2e-5, rtol=2e-5)


@pytest.mark.parametrize("form", slow_but(FORMS, 0))
def test_pruned_transformers_with_free_batch_and_length(tmp_path, form):
    apply, params = transformer(form)
    sparse = admm.project(params, admm.Structured(0.5), admm.trace(apply, params, *tokens()))
    session = exported(tmp_path, apply, sparse, tokens(), shapes="batch, tokens")
    assert [(port.name, port.shape) for port in session.get_inputs()] == [
        (f"inputs_{i}", ["batch", "tokens"]) for i in (0, 1)
    ]
    for inputs in (tokens(1, 1), tokens(5, LONGEST)):
        assert_agrees(session, jax.jit(apply)(sparse, *inputs), *inputs)
    stored = sum(np.prod(x.dims) for x in onnx.load(tmp_path / "net.onnx").graph.initializer)
    assert stored < 0.65 * sum(x.size for x in jax.tree.leaves(params))
    assert operators(tmp_path).count("Softmax") == 2
    assert operators(tmp_path).count("LayerNormalization") >= 5


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [None, "batch, tokens"])
def test_a_shrunk_flax_decoder_with_named_int64_inputs_and_outputs(tmp_path, shapes):
    model, ids = Decoder(blocks=1, width=128, vocabulary=9), np.arange(10).reshape(2, 5) % 9
    params = jax.jit(model.init)(jax.random.key(0), ids)
    sparse = admm.project(params, admm.Structured(0.5), admm.trace(model.apply, params, ids))
    small_apply, small = admm.shrink(model.apply, sparse, ids, report=None)

    def apply(p, input_ids):
        logits = small_apply(p, input_ids)
        return {"logits": logits, "next": (logits[:, -1].argmax(-1), input_ids > 3)}

    session = exported(tmp_path, apply, small, {"input_ids": ids}, shapes=shapes)
    assert [(port.name, port.type) for port in session.get_inputs()] == [
        ("input_ids", "tensor(int64)")
    ]
    assert [port.name for port in session.get_outputs()] == ["logits", "next/0", "next/1"]
    other = np.tile(ids, (2, 2 if shapes else 1))
    assert_agrees(session, jax.jit(apply)(small, other), other)
    assert [operators(tmp_path).count(name) for name in ("LayerNormalization", "Softmax")] == [3, 1]


TABLE = np.random.default_rng(0).normal(size=(9, 4)).astype("f")
# Each takes floats [batch, length, 4] and integers [batch, length] from −2 to 10.
FUNCTIONS = {
    "look-ups": lambda x, i: (
        jnp.asarray(TABLE)[i],
        jnp.take(TABLE, i, 0),
        jnp.take(TABLE.T, i, 1, mode="fill", fill_value=2.0).swapaxes(0, 1),
        jnp.asarray(TABLE)[i, i % 4],
        jnp.take(TABLE > 0, i, 0),
    ),
    "picks": lambda x, i: (
        jnp.take_along_axis(x, i[..., None] % 4, 2),
        x[jnp.arange(x.shape[0]), i[:, 0] % x.shape[1]],
        x[:, -1],
        x[..., np.array([3, 0])],
        x[:, :, 1:3][:, ::-1],
    ),
    "positions": lambda x, i: (
        x + jnp.asarray(TABLE)[: x.shape[1]],
        jnp.cumsum(i > 0, 1),
        x.mean(1),
        jnp.tril(x @ x.mT),
        jnp.roll(x, 1, 1),
        jnp.sin(jnp.arange(x.shape[1])) * i,
    ),
    "powers": lambda x, i: (
        x**3,
        (1 + abs(x)) ** -2,
        abs(x) ** 1.5,
        2.0**x,
        i**2,
        jnp.exp2(x),
        (1 + x * x) ** i[..., None],
    ),
    "integers": lambda x, i: (
        i // 3,
        i % 3,
        -i,
        i.astype("uint8") * 40,
        jnp.where(i > 2, i < 5, i == 0),
        (i != 3) & ~(i > 7),
        (i > 0).any(1),
        i.max(1),
        x.argmin(1),
        jax.nn.one_hot(i, 5),
        jnp.clip(i, 0, 3),
    ),
    "products": lambda x, i: (
        jnp.einsum("bti,bsj->bitsj", x, x),
        jnp.einsum("bti,btj->bji", x, x),
        jnp.einsum("bti,bti->b", x, x),
        TABLE @ x.mT,
        jnp.einsum("eo,bte->beto", TABLE.T, x),
        x @ TABLE[0],
    ),
    "reshapes": lambda x, i: (
        x.reshape(x.shape[0], -1),
        jnp.repeat(x, 2, 2),
        jnp.tile(x, (1, 2, 1)),
        x.mT.reshape(x.shape[0], 2, -1),
        jnp.concatenate([x, jnp.ones_like(x[:, :1])], 1),
        lax.pad(x, 1.0, [(0, 0, 0), (1, 2, 1), (-1, 0, 0)]),
    ),
    "norms": lambda x, i: (
        jax.nn.softmax(x, 1),
        jax.nn.softmax(x, where=i[..., None] > 0),
        jax.nn.standardize(x, (1, 2)),
        (x - x.mean(2, keepdims=True)) / jnp.sqrt((2 * x).var(2, keepdims=True) + 0.1),
        x.prod(2),
        1 - (x - 2) / 3,
    ),
    "windows": lambda x, i: (
        lax.conv_transpose(x, TABLE.reshape(3, 3, 4).mT, (2,), "SAME"),
        nn.max_pool(x, (2,), (1,), "SAME"),
        nn.avg_pool(x, (3,), (1,), "SAME"),
    ),
}


@pytest.mark.parametrize("shapes", slow_but([None, ("batch, length, _", "batch, length")], 1))
@pytest.mark.parametrize("name", FUNCTIONS)
def test_operations(tmp_path, rng, name, shapes):
    def draw(*shape):
        return rng.normal(size=(*shape, 4)).astype("f"), rng.integers(-2, 11, shape, np.int32)

    options = {"shapes": shapes, "constraints": ["length <= 9", "length >= 2"]} if shapes else {}
    session = exported(tmp_path, lambda _, *xs: FUNCTIONS[name](*xs), {}, draw(2, 5), **options)
    in_jax = jax.jit(FUNCTIONS[name])
    x, indices = draw(3, 7 if shapes else 5)
    assert_agrees(session, in_jax(x, indices), x, indices)

    # Pools treat NaN otherwise than JAX, as docs/deployment.md says.
    edges = [0, 1e-20, -1e-20] if name == "windows" else [0, 1e-20, np.nan, np.inf, -np.inf]
    x.flat[rng.choice(x.size, len(edges), replace=False)] = edges
    indices.flat[rng.choice(indices.size, 2, replace=False)] = -(2**31), 2**31 - 1
    assert_agrees(session, in_jax(x, indices), x, indices)


def test_a_convolutional_network_is_layers_alone_with_no_copies_between(tmp_path):
    model = nn.Sequential(
        [
            nn.Conv(4, (3, 3), use_bias=False),
            nn.BatchNorm(True),
            nn.relu,
            Chain((Conv("c", 4, 3), Relu(), Pool(2, "average"), Dense("d", 3))),
        ]
    )
    exported(tmp_path, *of_linen(model, np.ones((1, 8, 8, 3), "f")))
    assert (
        operators(tmp_path)
        == "Transpose Conv Relu Conv Relu AveragePool Transpose Reshape Gemm Identity".split()
    )
    assert onnx.load(tmp_path / "net.onnx").opset_import[0].version == 13


def test_mistakes_are_named(tmp_path):
    x = np.ones((2, 5, 4), "f")
    for apply, example, options, message in [
        (lambda _, x: x + TABLE[:5] * len(x), x, {"shapes": "batch, ..."}, r"x.shape\[0\] for len"),
        (
            lambda _, x: x + jnp.asarray(TABLE)[: x.shape[1]],
            x,
            {"shapes": "b, t, _"},
            "constraints=",
        ),
        (
            lambda _, x: x,
            x,
            {"shapes": "batch, tokens"},
            r"does not fit inputs of shapes \[\(2, 5, 4\)",
        ),
        (lambda _, x: x.mean(2), x, {"shapes": "b, _, 2*half"}, "give half alone"),
        (lambda _, x, y: x + y, (x, x[0]), {}, "no leading batch"),
        (lambda _, x: x, x, {"constraints": ["n <= 2"]}, "needs `shapes`"),
    ]:
        with pytest.raises(ValueError, match=message):
            exported(tmp_path, apply, {}, example, **options)
    assert not list(tmp_path.iterdir())
