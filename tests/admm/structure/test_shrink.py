"""`shrink`. The oracle is always the sparse model itself, at its full width."""

import gc
import subprocess
import sys
import weakref

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admm
from admm.common import paths
from tests.admm.budgets.test_channels import Wired
from tests.admm.budgets.test_structured import macs
from tests.admm.deploy.test_export import RandomLinen, random_equinox, thinned
from tests.frameworks import IMAGES, NETWORKS, of_linen
from tests.marks import slow_but
from tests.transformers_in_jax import FORMS, HIDDEN, LONGEST, tokens, transformer


def size(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree) if paths.is_array(leaf))


def assert_close(found, expected):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-5 * max(1, abs(np.asarray(b)).max()))


def shrunk(apply, sparse, *inputs):
    """Checks outputs, and gradients at an input of floats."""
    tables = []
    small_apply, small = admm.shrink(apply, sparse, *inputs, report=tables.append)
    assert jax.tree.structure(small) == jax.tree.structure(sparse)
    before, after = paths.named(sparse), paths.named(small)
    smaller = {path for path in before if np.shape(before[path]) != np.shape(after[path])}
    assert set(small_apply.kept) == smaller
    for path, index in small_apply.kept.items():
        assert before[path][index].shape == after[path].shape
        if np.squeeze(after[path]).ndim > 1 and "bias" not in path:  # A bias may take constants.
            np.testing.assert_array_equal(before[path][index], after[path])

    def both(f, p):
        def with_gradient(x):
            y, pull_back = jax.vjp(lambda x: f(p, x, *inputs[1:]), x)
            return y, pull_back(jnp.cos(y)) if paths.is_floating(x) else ()

        return jax.jit(with_gradient)(inputs[0])

    assert_close(both(small_apply, small), both(apply, sparse))
    return small_apply, small, tables[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_every_framework(name):
    apply, params, x = NETWORKS[name]()
    sparse = admm.project(params, admm.Structured(0.4, 2), admm.trace(apply, params, x))
    small_apply, small, _ = shrunk(apply, sparse, x)
    assert size(small) < 0.7 * size(params)
    assert_close(small_apply(small, x[:2]), apply(sparse, x[:2]))


@pytest.mark.parametrize("seed", slow_but([5], [0, 1, 2, 3, 5, 7]))
def test_random_architectures_with_empty_rows_and_columns(seed):
    """With these seeds, some of the empty rows and columns are in channels that can go."""
    rng, rank = np.random.default_rng(seed), 1 + seed % 2
    example = np.ones((1, *(13, 21)[-rank:], 3), "f")
    apply, params, x = (
        of_linen(RandomLinen(20 + seed), example) if seed < 6 else random_equinox(rng, rank)
    )
    sparse = thinned(apply, params, x, rng)
    _, small, _ = shrunk(apply, sparse, rng.normal(size=(2, *x.shape[1:])).astype("f"))
    assert size(small) < size(sparse)


@pytest.mark.parametrize(
    "wiring", slow_but(["grouped"], ["residual", "depthwise", "grouped", "concatenated", "gated"])
)
def test_convolutions(wiring):
    apply, params, x = of_linen(Wired(wiring), IMAGES)
    sparse = admm.project(params, admm.Structured(0.55, 1), admm.trace(apply, params, x))
    small_apply, small, _ = shrunk(apply, sparse, x)
    assert macs(small_apply, small, x) <= 0.55 * macs(apply, params, x)


@pytest.mark.parametrize("form", slow_but(["joined_batch"], FORMS))
def test_attention_at_other_sizes_and_under_transformations(form):
    apply, params = transformer(form)
    keep = {"*/out": admm.Heads(2), "*/up": admm.Channels(0.25)}
    keep = admm.Structured(0.3) if form == "fused" else keep
    sparse = admm.project(params, keep, admm.trace(apply, params, *tokens()))
    small_apply, small, _ = shrunk(apply, sparse, *tokens(1, 1))
    assert size(small["blocks"]) < 0.4 * size(params["blocks"])
    inputs = jax.tree.map(lambda *x: np.stack(x), tokens(2, LONGEST), tokens(2, LONGEST, 1))

    def loss_and_gradient(f, p):
        def loss(p):
            return jnp.sin(jax.vmap(f, (None, 0, 0))(p, *inputs)).sum()

        value, gradient = jax.jit(jax.value_and_grad(loss))(p)
        # Multiplied by the weights, the gradient is zero wherever they are.
        return value, jax.tree.map(lambda g, w: (g * w).sum(), gradient, p), gradient["words"]

    assert_close(loss_and_gradient(small_apply, small), loss_and_gradient(apply, sparse))


def test_the_layers_of_a_stack_keep_their_own_channels_at_one_width():
    apply, params = transformer("scanned", depth=3)
    for number, kept in enumerate([slice(0, 4), slice(10, 19), slice(25, 30)]):
        params["blocks"]["down"][number, np.delete(np.arange(HIDDEN), kept)] = 0
    _, small, table = shrunk(apply, params, *tokens())
    assert small["blocks"]["down"].shape[:2] == (3, 9)
    assert "the layers of a stack keep one width" in table


def test_what_cannot_be_narrowed_stays_whole_and_is_named():
    layers = [nn.Dense(8), jnp.sort, nn.Dense(6), nn.relu, nn.Dense(2)]
    apply, params, x = of_linen(nn.Sequential(layers), IMAGES)
    params["params"]["layers_2"]["kernel"][:4] = 0
    params["params"]["layers_4"]["kernel"][:4] = 0
    table = shrunk(apply, params, x)[2]
    rows = [line.split() for line in table.splitlines()]
    assert ["layers_0", "4×8", "4×8"] in rows and ["layers_2", "8×6", "8×2"] in rows
    assert "Zeros stay in layers_2: sort needs all" in table


def test_a_loop_over_time_stays_a_loop():
    params = {
        "cell": np.eye(4, dtype="f") / 2,
        "a": np.ones((4, 6), "f"),
        "b": np.eye(6, 2, dtype="f"),
    }

    def apply(p, x):
        last = jax.lax.scan(lambda h, x: (jnp.tanh(h @ p["cell"] + x), None), x[0], x)[0]
        return jnp.tanh(last @ p["a"]) @ p["b"]

    small_apply, small, _ = shrunk(apply, params, IMAGES[0])
    assert small["a"].shape == (4, 2)
    assert len(jax.make_jaxpr(small_apply)(small, jnp.ones((500, 1, 4))).eqns) < 20


@pytest.mark.parametrize(
    "between, width",
    [
        (nn.sigmoid, 2),
        (lambda h: nn.sigmoid(h).sum(1, keepdims=True), 4),  # These two depend on the length.
        (lambda h: nn.sigmoid(h) / h.shape[1], 4),
    ],
)
def test_a_constant_channel_goes_into_the_next_bias_only_if_it_is_one_at_every_length(
    between, width
):
    apply, params, x = of_linen(nn.Sequential([nn.Dense(4), between, nn.Dense(3)]), IMAGES[0])
    params["params"]["layers_0"]["kernel"][:, :2] = 0
    small_apply, small, _ = shrunk(apply, params, x)
    assert len(small["params"]["layers_2"]["kernel"]) == width
    assert_close(small_apply(small, x[:, :2]), apply(params, x[:, :2]))


def test_positions_beyond_the_example_stay():
    params = {"positions": np.ones((9, 4), "f"), "w": np.ones((4, 1), "f")}
    params["positions"][:3, 0] = 0

    def apply(p, x):
        return (x[..., None] * p["positions"][: x.shape[1]]) @ p["w"]

    small_apply, small, _ = shrunk(apply, params, np.ones((2, 3), "f"))
    assert_close(small_apply(small, np.ones((1, 9), "f")), apply(params, np.ones((1, 9), "f")))


def test_derivatives_of_ones_own_are_kept():
    @jax.custom_vjp
    def reversing(x):
        return x

    reversing.defvjp(lambda x: (x, None), lambda _, g: (-2 * g,))

    def rounded(x):
        return x + jax.lax.stop_gradient(jnp.round(x) - x)

    layers = [nn.Dense(6), reversing, rounded, nn.relu, nn.Dense(2)]
    apply, params, x = of_linen(nn.Sequential(layers), IMAGES)
    params["params"]["layers_4"]["kernel"][1::3] = 0
    assert shrunk(apply, params, x)[1]["params"]["layers_0"]["bias"].shape == (4,)


@pytest.mark.slow
def test_it_holds_no_dense_weights_and_refuses_them():
    apply, params = transformer("separate")
    sparse = admm.project(params, admm.Structured(0.5), admm.trace(apply, params, *tokens()))
    sparse = jax.tree.map(np.array, sparse)
    small_apply, small, _ = shrunk(apply, sparse, *tokens())
    with pytest.raises(ValueError, match="the tree that `shrink` returned"):
        small_apply(sparse, *tokens())
    with pytest.raises(ValueError, match="outside `jit`"):
        jax.jit(lambda p: admm.shrink(apply, p, *tokens()))(sparse)
    pairs = zip(*map(jax.tree.leaves, (sparse, small)), strict=True)
    dense = [weakref.ref(old) for old, new in pairs if old.shape != new.shape]
    del sparse, pairs
    jax.clear_caches()
    gc.collect()
    assert dense and not any(leaf() is not None for leaf in dense)
    assert small_apply(small, *tokens(2, 5)).shape == (2, 3)


def test_another_path_through_the_model_is_refused():
    params = {"a": np.ones((4, 4), "f"), "b": np.eye(4, 2, dtype="f")}

    def apply(p, x):
        return (nn.softmax(x @ p["a"]) if len(x) > 2 else x @ p["a"]) @ p["b"]

    small_apply, small, _ = shrunk(apply, params, np.ones((1, 4), "f"))
    with pytest.raises(ValueError, match="needs channels that `shrink` removed"):
        small_apply(small, np.ones((3, 4), "f"))


@pytest.mark.slow
def test_another_process_runs_it_without_the_models_code(tmp_path):
    apply, params = transformer("joined_batch", depth=1)
    sparse = admm.project(params, admm.Structured(0.5), admm.trace(apply, params, *tokens()))
    small_apply, small = admm.shrink(apply, sparse, *tokens(), report=None)
    inputs = jax.export.symbolic_args_specs(tokens(), "batch, tokens")
    (tmp_path / "net.jax").write_bytes(
        jax.export.export(jax.jit(small_apply))(small, *inputs).serialize()
    )
    admm.save(tmp_path / "net.npz", small)
    np.savez(tmp_path / "data.npz", *tokens(2, 9), apply(sparse, *tokens(2, 9)))
    program = """if True:
        import admm, jax, numpy as np
        model = jax.export.deserialize(bytearray(open("net.jax", "rb").read()))
        (like, *_), _ = model.in_tree.unflatten(model.in_avals)
        ids, mask, expected = np.load("data.npz").values()
        assert abs(model.call(admm.load("net.npz", like), ids, mask) - expected).max() < 1e-5
    """
    root = {"PYTHONPATH": admm.__path__[0] + "/.."}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=root, check=True)


def test_zeros_that_were_padded_in_need_no_reader():
    params = {"a": np.ones((3, 2), "f"), "b": np.ones((5, 2), "f")}

    def apply(p, x):
        return jnp.pad(x @ p["a"], [(0, 0), (0, 3)]) @ p["b"]

    assert shrunk(apply, params, np.ones((2, 3), "f"))[1]["b"].shape == (2, 2)


def test_the_function_follows_the_precision_of_each_call():
    params, x = {"a": np.ones((4, 4), "f"), "b": np.eye(4, 2, dtype="f")}, np.ones((1, 4), "f")
    small_apply, small = admm.shrink(lambda p, x: x @ p["a"] @ p["b"], params, x, report=None)

    def exact_products():
        program = jax.jit(lambda: small_apply(small, x)).lower().as_text()
        return program.count("[HIGHEST, HIGHEST]")

    with jax.default_matmul_precision("bfloat16"):
        assert exact_products() == 0
        with jax.default_matmul_precision("highest"):
            assert exact_products() == 2
        assert exact_products() == 0
