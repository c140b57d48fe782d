import re

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from jax import lax

import admm
from admm import deploy
from admm.common import paths
from admm.deploy import c
from admm.deploy.c.network import ConvNode
from experiments.benchmarks import runtimes
from experiments.models.resnet import ResNet20
from tests.admm.budgets.test_channels import Wired
from tests.admm.deploy.marks import slow_but
from tests.frameworks import IMAGES, KEY, NETWORKS, of_linen, randomized
from tests.helpers import optional

ACTIVATIONS = [
    nn.relu,
    nn.relu6,
    nn.tanh,
    nn.sigmoid,
    nn.gelu,
    nn.leaky_relu,
    lambda x: nn.gelu(x, False),
]
BUILDS = [["-O2", "-march=native"], ["-O1", "-U__SSE2__", "-U__ARM_NEON"], ["-O3"]]


def assert_exports_agree(folder, apply, params, x, build=BUILDS[0], compiler="cc"):
    x = np.random.default_rng(1).normal(size=(19, *x.shape[1:])).astype("f")
    expected = np.asarray(jax.jit(lambda x: apply(params, x))(x))
    network, _ = deploy.as_network(apply, params, x)
    for path, content in c.contents(network, folder / "net.c").items():
        path.write_bytes(content)
    in_c = runtimes.c_predictor(folder / "net.c", "net", expected[0].size, build, compiler)
    tolerance = {"atol": 1e-5 * max(abs(expected).max(), 1), "rtol": 0}
    np.testing.assert_allclose(in_c(x).reshape(expected.shape), expected, **tolerance)
    in_onnx = runtimes.onnx_predictor(deploy.as_onnx(apply, params, x)[0])
    np.testing.assert_allclose(in_onnx(x), expected, **tolerance, strict=True)
    return network


def thinned(apply, params, x, rng):
    """Empties some filters and some inputs of each layer, and half of the other weights."""

    def thin(path, w):
        axes = layers[path].axes
        kept = rng.random(axes.shape) < 0.6
        for kind in ("input", "output"):
            kept &= (
                rng.random([n if own == kind else 1 for n, own in zip(*axes, strict=True)]) < 0.85
            )
        return np.where(
            kept.reshape(w.shape), w / np.float32(max(w.size // axes.size("output"), 1) ** 0.25), 0
        )

    layers = admm.trace(apply, params, x).of(paths.named(params))
    return paths.map_at([path for path, leaf in layers.items() if leaf.axes], thin, params)


class RandomLinen(nn.Module):
    seed: int

    @nn.compact
    def __call__(self, x):
        rng, rank = np.random.default_rng(self.seed), x.ndim - 2

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        def conv(x, features, **options):
            return nn.Conv(features, tuple(pick(1, 2, 3) for _ in range(rank)), **options)(x)

        x = conv((x - jnp.arange(x.shape[-1])) / 2, 6, padding=pick("SAME", "VALID"))
        for kind in rng.permutation(11)[:6]:
            width, window = x.shape[-1], (pick(2, 3),) * rank
            x = pick(*ACTIVATIONS)(x)
            if kind == 0:
                x = conv(x, 8, strides=pick(2, 3), feature_group_count=pick(1, 2))
            elif kind == 1:
                x = conv(
                    x, width * pick(1, 2), feature_group_count=width, kernel_dilation=pick(1, 2)
                )
            elif kind == 2:
                x = x + nn.BatchNorm(True)(conv(x, width))
            elif kind == 3:
                x = jnp.concatenate([conv(x, 4), nn.BatchNorm(True)(x)], -1)
            elif kind == 4:
                x = nn.max_pool(x, window, (pick(1, 2),) * rank, "SAME")
            elif kind == 5:
                x = nn.avg_pool(x, window, (pick(1, 2),) * rank, "SAME", pick(True, False))
            elif kind == 6:
                x = nn.LayerNorm(1e-2, use_fast_variance=pick(True, False))(nn.Dense(10)(x))
            elif kind == 7:  # Padding as long as the window, as from rounding the size up.
                x = nn.avg_pool(x, (2,) * rank, (2,) * rank, [(0, 2)] * rank)
            elif kind == 8:
                x = conv(
                    jnp.pad(x, [(0, 0), *[(1, 1)] * rank, (0, 0)], pick("edge", "wrap")), width
                )
            elif kind == 9:
                x = jnp.log(nn.sigmoid(9 * x)) / 9 + jnp.where(conv(x, width) > 0, 0.5, 0.0)
            else:
                x = x * nn.sigmoid(nn.Dense(width)(x.mean(range(1, rank + 1), keepdims=True)))
        x = pick(x.reshape(len(x), -1), x.mean(range(1, rank + 1)), x.max(range(1, rank + 1)))
        return pick(nn.softmax, nn.log_softmax, lambda x: x)(nn.Dense(5)(x))


def random_equinox(rng, rank):
    """Channels come first."""
    layers, width = [], 3
    for _ in range(3):
        features, groups = int(rng.choice([4, 6])), int(rng.choice([1, 2 - width % 2]))
        size, stride, padding = (int(rng.integers(low, 3)) for low in (1, 1, 0))
        layers.append(
            eqx.nn.Conv(
                rank, width, features, size + 1, stride, padding + 1, groups=groups, key=KEY
            )
        )
        layers.append(eqx.nn.Lambda(ACTIVATIONS[rng.integers(len(ACTIVATIONS))]))
        width = features
    pools = {1: (eqx.nn.MaxPool1d, eqx.nn.AvgPool1d), 2: (eqx.nn.MaxPool2d, eqx.nn.AvgPool2d)}
    layers.insert(2, pools[rank][rng.integers(2)](2, 2))
    layers += [
        eqx.nn.Lambda(lambda x: x.reshape(len(x), -1).mean(1)),
        eqx.nn.LayerNorm(width, 1e-2),
    ]
    model = eqx.nn.Sequential([*layers, eqx.nn.Linear(width, 3, key=KEY)])
    return lambda m, x: jax.vmap(m)(x), randomized(model), np.ones((1, 3, 17, 12)[: rank + 2], "f")


@pytest.mark.parametrize("seed", slow_but(range(14), 1))
def test_random_architectures(tmp_path, seed):
    rng, rank = np.random.default_rng(seed), 1 + seed % 2
    example = np.ones((1, *(13, 21)[-rank:], 3), "f")
    apply, params, x = (
        of_linen(RandomLinen(seed), example) if seed < 10 else random_equinox(rng, rank)
    )
    assert_exports_agree(tmp_path, apply, thinned(apply, params, x, rng), x, BUILDS[seed % 3])


@pytest.mark.parametrize("name", slow_but(NETWORKS, 1))
def test_every_framework(tmp_path, rng, name):
    apply, params, x = NETWORKS[name]()
    assert_exports_agree(tmp_path, apply, thinned(apply, params, x, rng), x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x,
        lambda x: 0 * x + 1,
        lambda x: x.transpose(0, 3, 1, 2)[:, ::-1, 1:, ::2],
        lambda x: jnp.pad(x, [(0, 0), (1, 2), (0, 1), (1, 0)], constant_values=2),
        lambda x: nn.softmax(30 * x) + nn.log_softmax(x, 1) + jnp.sqrt(abs(x)),
        lambda x: x.reshape(-1, 3, 2, 2, 3, 4).max((2, 4)).sum(2),
        lambda x: jnp.stack([x, -x], 2).reshape(-1, 9, 32).mean(1),
    ],
)
def test_models_without_weights(tmp_path, function):
    assert_exports_agree(tmp_path, lambda _, x: function(x), {}, IMAGES)


def widths(network):
    return [node.shape[0] for node in network.nodes if isinstance(node, ConvNode) and node.name]


@pytest.mark.parametrize("wiring", slow_but(["residual", "depthwise", "concatenated", "gated"], 1))
def test_dead_channels_are_removed(tmp_path, wiring):
    apply, params, x = of_linen(Wired(wiring), IMAGES)
    params = admm.project(params, admm.Channels(3), admm.trace(apply, params, x), "head")
    params["params"]["head"]["kernel"] = params["params"]["head"]["kernel"] / 10
    assert set(widths(assert_exports_agree(tmp_path, apply, params, x))) == {3}


def test_constant_channels_stay_under_layer_norm(tmp_path):
    apply, params, x = of_linen(
        nn.Sequential([nn.Dense(8), nn.LayerNorm(), nn.Dense(3)]), np.ones((1, 5), "f")
    )
    params["params"]["layers_0"]["kernel"][:, 2:] = 0
    assert widths(assert_exports_agree(tmp_path, apply, params, x)) == [8, 3]


def test_removal_cascades_in_both_directions():
    # Unit 0 carries the signal. Unit 1 ends nowhere, and unit 2 starts from a bias.
    kernels = [np.float32(k) for k in ([[1, 1, 0]], np.eye(3), [[1], [0], [1]])]

    params = [(k, np.ones(k.shape[1], "f")) for k in kernels]

    def apply(p, x):
        return nn.relu(nn.relu(x @ p[0][0] + p[0][1]) @ p[1][0] + p[1][1]) @ p[2][0] + p[2][1]

    network, _ = deploy.as_network(apply, params, np.ones((1, 1), "f"))
    assert [node.bias.tolist() for node in network.nodes if isinstance(node, ConvNode)] == [
        [1],
        [1],
        [3],
    ]


@pytest.mark.slow
def test_batchnorm_is_folded_and_ram_does_not_grow_with_depth(tmp_path):
    apply, params, x = of_linen(ResNet20(3, width=2), np.ones((1, 16, 16, 1), "f"))
    network = assert_exports_agree(tmp_path, apply, params, x)
    assert sum(getattr(node, "function", "") == "affine" for node in network.nodes) <= 1
    stack = int(re.search(r"take (\d+) bytes", (tmp_path / "net.h").read_text())[1])
    assert stack < 4.5 * (2 * 18 * 18 * 4)  # The input of a block, and two padded copies.


def test_refusals_name_the_operation_and_the_line_and_leave_nothing(tmp_path):
    for function, message in [
        (lambda w, x: jnp.sort(x @ w), r"sort, at .*test_export.py:\d+"),
        (lambda w, x: x @ w - x.mean(0), "reduce_sum, at .* mixes the examples"),
        (lambda w, x: (x @ w)[::-1], "place in the batch"),
        (lambda w, x: x.astype(jnp.bfloat16) @ w, "bfloat16"),
    ]:
        for name in ("net.c", "net.onnx"):
            with pytest.raises(ValueError, match=message):
                admm.export(function, np.eye(3, dtype="f"), np.ones((1, 3), "f"), tmp_path / name)
    for function, message in [
        (lambda w, x: jnp.sin(x @ w), "sin, at .* ONNX takes more"),
        (lambda w, x: jnp.einsum("bi,bi->b", x, x), "attention.* ONNX"),
        (lambda w, x: jnp.take(w, x.astype(int), 0), "embedding look-up.* ONNX"),
        (lambda w, x: (x, x @ w), "one array"),
    ]:
        with pytest.raises(ValueError, match=message):
            admm.export(function, np.eye(3, dtype="f"), np.ones((1, 3), "f"), tmp_path / "net.c")
    assert not list(tmp_path.iterdir())


def in_onnx(folder, apply, params, x):
    admm.export(apply, params, x, folder / "net.onnx")
    return runtimes.onnx_predictor((folder / "net.onnx").read_bytes())(x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.concatenate([x, jnp.full((*x.shape[:3], 1), 2.0)], 3),
        lambda x: jnp.pad(x, [(0, 0), (2, 1), (0, 0), (1, 1)], "reflect"),
        lambda x: jnp.log(nn.sigmoid(-20 * abs(x))),
        lambda x: jax.vmap(eqx.nn.MaxPool2d(2, 2, use_ceil=True))(x[:, :, :5, :3]),
    ],
)
def test_constants_edges_tails_and_ceilings(tmp_path, function):
    assert_exports_agree(tmp_path, lambda _, x: function(x), {}, IMAGES)


@pytest.mark.parametrize("dtype", ["uint8", "int32", "int64", "bool"])
def test_an_integer_example_gives_an_integer_input_or_a_refusal(tmp_path, rng, dtype):
    x, w = (
        rng.integers(0, 2 if dtype == "bool" else 256, (5, 4)).astype(dtype),
        np.eye(4, dtype="f"),
    )

    def apply(w, x):
        return (x.astype("float32") / 255) @ w

    np.testing.assert_allclose(in_onnx(tmp_path, apply, w, x), x / 255, rtol=1e-6)
    with pytest.raises(ValueError, match=f"holds {dtype} values"):
        admm.export(apply, w, x, tmp_path / "net.c")


@pytest.mark.slow
@pytest.mark.parametrize("groups", [4, 8, 32])
@pytest.mark.parametrize("keep", [admm.Channels(0.5), admm.Channels(0.25), {"*": 0.1}])
def test_a_pruned_grouped_convolution_is_no_larger_and_copies_nothing(tmp_path, groups, keep):
    layers = [nn.Conv(32, (1, 1)), nn.relu, nn.Conv(32, (3, 3), feature_group_count=groups)]
    apply, dense, x = of_linen(nn.Sequential([*layers, nn.relu, nn.Conv(4, (1, 1))]), IMAGES)
    found = []
    for params in (dense, admm.project(dense, keep, admm.trace(apply, dense, x), "layers_4")):
        np.testing.assert_allclose(in_onnx(tmp_path, apply, params, x), apply(params, x), atol=1e-3)
        graph = onnx.load(tmp_path / "net.onnx").graph
        found.append((graph.ByteSize(), [node.op_type for node in graph.node]))
    assert found[1][0] <= found[0][0] and found[1][1] == found[0][1]


@pytest.mark.parametrize("precision", [None, "default"])
def test_folded_products_are_exact_where_the_default_is_not(tmp_path, rng, monkeypatch, precision):
    exact_product = lax.dot_general_p.impl

    def as_on_a_tpu(a, b, *, precision, **options):
        if precision != (lax.Precision.HIGHEST, lax.Precision.HIGHEST):
            a, b = (lax.reduce_precision(x, 8, 7) for x in (a, b))
        return exact_product(a, b, precision=precision, **options)

    def apply(params, x):
        return x @ jnp.matmul(params["a"], params["b"], precision=precision)

    monkeypatch.setattr(lax.dot_general_p, "impl", as_on_a_tpu)
    a, b, x = rng.normal(size=(3, 8, 8)).astype("f")
    rounded = lax.dot_general_p.bind(a, b, **jax.make_jaxpr(jnp.matmul)(a, b).eqns[0].params)
    assert abs(rounded - a @ b).max() > 1e-3

    params = {"a": a, "b": b}
    np.testing.assert_allclose(in_onnx(tmp_path, apply, params, x), x @ a @ b, atol=1e-4)
    network, _ = deploy.as_network(apply, params, x)
    np.testing.assert_allclose(network.nodes[1].kernel.reshape(8, 8), (a @ b).T, atol=1e-5)


@pytest.mark.slow
def test_tensors_give_the_same_files_as_arrays(tmp_path, rng):
    torch = optional("torch")
    w, x = rng.normal(size=(2, 4, 4)).astype("f")
    weight = torch.tensor(w, requires_grad=True)
    for name in ("net.c", "net.onnx"):
        admm.export(lambda p, x: x @ p["w"], {"w": w}, x, tmp_path / name)
        expected = (tmp_path / name).read_bytes()
        admm.export(lambda p, x: x @ p["w"], {"w": weight}, torch.tensor(x), tmp_path / name)
        assert (tmp_path / name).read_bytes() == expected
    for name in ("net.npz", "net.packed"):
        admm.save(tmp_path / name, {"w": weight, "half": weight.bfloat16()})
        loaded = admm.load(tmp_path / name, like={"w": weight, "half": weight.bfloat16()})
        np.testing.assert_array_equal(loaded["w"], w, strict=True)
        np.testing.assert_array_equal(loaded["half"], w.astype(jnp.bfloat16), strict=True)
