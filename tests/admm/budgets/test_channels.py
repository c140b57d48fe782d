"""Whole channels. One has gone if the output ignores all that was pruned, save its readers."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from admm.common import paths
from experiments.models.resnet import ResNet20
from tests.frameworks import IMAGES, KEY, NETWORKS, of_linen

pytestmark = pytest.mark.filterwarnings("error:The channels")


def alive(params, layers):
    """Returns each layer's outputs that have a weight."""
    leaves = paths.named(params)
    return {
        paths.layer_of(path): np.asarray(leaf.axes.as_matrices(leaves[path])).any((1, 2)).ravel()
        for path, leaf in layers.of(leaves).items()
        if leaf.role == "matrix"
    }


def assert_nothing_reads_the_pruned(apply, params, x, pruned, layers, readers=()):
    """Restores the pruned filters, biases and scales, and leaves the readers' zeros alone."""
    dense, found = paths.named(params), layers.of(paths.named(params))

    def restore(path, w):
        if paths.layer_of(path) in readers:
            return w
        if not (axes := found[path].axes):
            return dense[path]
        inner = tuple(i for i, kind in enumerate(axes.kinds) if kind in ("input", "window"))
        w = np.reshape(w, axes.shape)
        return np.where(w.any(inner, keepdims=True), w, 1).reshape(dense[path].shape)

    restored = apply(paths.map_at(found, restore, pruned), x)
    np.testing.assert_allclose(restored, apply(pruned, x), atol=1e-5)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.slow
def test_a_channel_goes_whole_in_every_framework(name):
    apply, params, x = NETWORKS[name]()
    layers = admm.trace(apply, params, x)
    widths = {leaf.axes.size("output"): i for i, leaf in layers.reading.leaves.items() if leaf.axes}
    pruned = admm.project(
        params, {widths[8]: admm.Channels(3), widths[12]: admm.Channels(0.5)}, layers
    )
    assert sorted(row.kept for row in admm.summary(pruned, layers=layers).layers.values()) == [
        6 * 3,
        36 * 3,
        48 * 6,
    ]
    for path, leaf in layers.of(paths.named(pruned)).items():
        if leaf.axes is None and not path.endswith(("mean", "var")):
            assert np.count_nonzero(paths.named(pruned)[path]) == {8: 3, 12: 6, 3: 3}[leaf.shape[0]]
    assert_nothing_reads_the_pruned(apply, params, x, pruned, layers)


class Wired(nn.Module):
    wiring: str

    @nn.compact
    def __call__(self, x):
        def conv(name, x, features=8, **options):
            return nn.Conv(features, (3, 3), name=name, **options)(x)

        a = nn.sigmoid(conv("a", x))
        match self.wiring:
            case "residual":
                y = a + conv("b", nn.relu(conv("inner", a)))
            case "depthwise":
                y = conv("b", nn.max_pool(a, (2, 2)), feature_group_count=8)
            case "grouped":
                y = conv("b", a, feature_group_count=2)
            case "concatenated":
                y = jnp.concatenate([x, conv("b", a), a], -1)
            case "gated":
                y = a * nn.Dense(8, name="b")(a.mean((1, 2)))[:, None, None]
            case "resized":
                y = conv("b", jax.image.resize(a, (len(x), 12, 12, 8), "nearest"))
            case "halves":
                y = nn.glu(conv("b", a))
            case "attention":
                q, k, v = (conv(name, a).reshape(len(x), -1, 8) for name in ("b", "c", "d"))
                y = nn.softmax(q @ k.mT) @ v
            case "normed":
                y = conv("b", nn.LayerNorm()(a))
        return nn.Dense(3, name="head")(y.reshape(len(y), -1))


@pytest.mark.parametrize(
    ("wiring", "tied"),
    [
        ("residual", "ab"),
        ("depthwise", "ab"),
        ("gated", "ab"),
        ("attention", "bc"),
        *((wiring, "") for wiring in ("grouped", "concatenated", "resized", "halves")),
    ],
)
def test_ties_and_readers(wiring, tied):
    apply, params, x = of_linen(Wired(wiring), IMAGES)
    layers = admm.trace(apply, params, x)
    keep = {name: admm.Channels(0.5) for name in params["params"] if name != "head"}
    if wiring == "grouped":  # A group that loses all of its inputs would lose its outputs too.
        del keep["b"]
    pruned = admm.project(params, keep, layers)
    outputs = alive(pruned, layers)
    assert {name: outputs[name].sum() for name in keep} == dict.fromkeys(keep, 4)
    assert all((outputs[name] == outputs[tied[0]]).all() for name in tied)
    readers = {"attention": ("b", "b/bias"), "grouped": ("b",)}.get(wiring, ())
    assert_nothing_reads_the_pruned(apply, params, x, pruned, layers, readers)
    again = paths.named(admm.project(pruned, keep, layers))
    assert all((again[path] == w).all() for path, w in paths.named(pruned).items())


@pytest.mark.slow
def test_resnet_halves_every_layer_across_its_padded_shortcuts():
    apply, params, x = of_linen(ResNet20(3), IMAGES)
    layers = admm.trace(apply, params, x)
    outputs = alive(admm.project(params, admm.Channels(0.5), layers, ["fc"]), layers)
    assert {mask.mean() for name, mask in outputs.items() if name != "fc"} == {0.5}
    assert (outputs["conv0"] == outputs["conv3_3b"][:16]).all() and outputs["fc"].all()
    with pytest.raises(ValueError, match="share channels"):
        admm.project(params, {"conv0": admm.Channels(12), "conv2_1b": admm.Channels(8)}, layers)


def test_the_channel_with_the_least_in_it_goes_and_other_budgets_skip_it():
    params = {
        "a": np.float32([[3, 2, 1]]),
        "bias": np.float32([0, 0, 2]),
        "b": np.float32([[1], [1.5], [2]]),
    }
    layers = admm.trace(
        lambda p, x: (x @ p["a"] + p["bias"]) @ p["b"], params, np.ones((1, 1), "f")
    )
    pruned = admm.project(params, {"a": admm.Channels(2), "b": 2}, layers)  # 10, 6.25 and 9.
    assert pruned["a"].tolist() == [[3, 0, 1]] and pruned["b"].tolist() == [[1], [0], [2]]


@pytest.mark.parametrize(
    ("wiring", "keep", "exclude", "message"),
    [
        ("normed", "a", (), "a cannot be removed exactly: reduce_sum"),
        ("residual", "head", (), "outputs of the model"),
        ("residual", "b", "a", "a is excluded, but shares its channels with b"),
    ],
)
def test_what_cannot_go_exactly_is_said(wiring, keep, exclude, message):
    apply, params, x = of_linen(Wired(wiring), IMAGES)
    with pytest.warns(UserWarning, match=message):
        admm.project(params, {keep: admm.Channels(2)}, admm.trace(apply, params, x), exclude)


def test_the_cut_before_batchnorm_is_free_in_evaluation_mode(rng):
    class Net(nn.Module):
        @nn.compact
        def __call__(self, x, train=False):
            x = nn.BatchNorm(not train, momentum=0.9)(nn.Dense(32, name="fc")(x))
            return nn.Dense(2)(nn.relu(x))

    x = rng.normal(size=(256, 8)).astype("f")
    y, net, variables = x[:, :2] * x[:, 2:4] + 1, Net(), Net().init(KEY, x)
    layers = admm.trace(net.apply, variables, x)
    tx = admm.prune(optax.adam(1e-2), {"fc": admm.Channels(16)}, start_step=500, layers=layers)

    def step(carry, _):
        def loss(params):
            outputs, new = net.apply(
                {**variables, "params": params}, x, True, mutable="batch_stats"
            )
            return ((outputs - y) ** 2).mean(), new

        variables, state = carry
        (training, new), grads = jax.value_and_grad(loss, has_aux=True)(variables["params"])
        updates, state = tx.update(grads, state, variables["params"])
        new = {**new, "params": optax.apply_updates(variables["params"], updates)}
        return (new, state), (training, ((net.apply(new, x) - y) ** 2).mean())

    _, (training, evaluation) = jax.lax.scan(
        step, (variables, tx.init(variables["params"])), length=4000
    )
    assert training[3500] < 1.5 * training[3499] < 0.1
    assert np.median(evaluation[-200:]) < 1.5 * np.median(training[-200:])


@pytest.mark.parametrize("optimizer", [optax.adam(2e-3), optax.sgd(0.05, 0.9)], ids=["adam", "sgd"])
@pytest.mark.slow
def test_steered_rho_converges_and_an_explicit_one_rises_as_it_says(optimizer):
    rng = np.random.default_rng(0)
    y = jnp.array(rng.integers(0, 10, 4096))
    x = jnp.float32(rng.normal(size=(10, 24))[y] + rng.normal(0, 1.2, (4096, 24)))
    block = [nn.Dense(24), nn.BatchNorm(False), nn.relu]
    net = nn.Sequential([*block, nn.Dense(24), nn.BatchNorm(False), nn.relu, nn.Dense(10)])
    variables = net.init(jax.random.key(0), x)

    def apply(params, x):
        return net.apply({**variables, "params": params}, x, mutable="batch_stats")[0]

    def run(**options):
        params = variables["params"]
        options |= {"layers": admm.trace(apply, params, x), "exclude": "layers_6"}
        tx = admm.prune(optimizer, admm.Channels(0.5), 1e-3, 40, 20, 200, **options)

        def loss(params, batch):
            return optax.softmax_cross_entropy_with_integer_labels(
                apply(params, x[batch]), y[batch]
            ).mean()

        def step(carry, batch):
            updates, state = tx.update(jax.grad(loss)(carry[0], batch), carry[1], carry[0])
            params = optax.apply_updates(carry[0], updates)
            accuracy = jnp.mean(apply(params, x[:1000]).argmax(1) == y[:1000])
            return (params, state), (accuracy, state.dual.rho["layers_0/kernel"])

        batches = rng.integers(0, 4096, (1000, 32))
        (_, state), (accuracies, rhos) = jax.lax.scan(step, (params, tx.init(params)), batches)
        return admm.status(state).primal_residual, accuracies[-2:], rhos[200::40]

    residual, (before, after), _ = run()
    assert residual < 1e-2 and after > before - 0.01 and after > 0.85
    np.testing.assert_allclose(run(rho_final=0.3)[2], np.geomspace(1e-3, 0.3, 20), rtol=1e-4)
