import dataclasses

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest

import admm
from experiments import lenet5, lenet300, resnet20
from experiments.models.chain import Convolution
from experiments.training import narrowing
from tests.experiments.tasks import image_setup, trained
from tests.frameworks import randomized
from tests.helpers import assert_trees_close


class Residual(nn.Module):
    @nn.compact
    def __call__(self, x, train=False):
        x = nn.relu(nn.BatchNorm(not train)(Convolution(4, 3, 2)(x)))
        hidden = nn.Dropout(0.3, deterministic=not train)(nn.Dense(8)(x))
        return nn.Dense(3, name="fc")((x + nn.Dense(4)(hidden)).reshape(len(x), -1))


def cut(model, shape, keep, exclude=""):
    changes = {"keep": keep, "exclude": exclude, "batch_size": 8, "l2": 0.0}
    setup = image_setup(model, dataclasses.replace(resnet20.CHANNELS, **changes), shape)
    weights = jax.tree.map(jax.numpy.asarray, randomized(setup.task.shapes))
    masks = admm.masks(weights["params"], setup.keep, *setup.scope)
    return weights | {"params": admm.apply_masks(weights["params"], masks)}, masks, setup


def widths(units):
    return [int(axes[-1].sum()) for path, axes in sorted(units.items()) if "kernel" in path]


@pytest.mark.parametrize("seed", range(3))
def test_a_unit_lives_if_a_path_leads_from_it_to_the_output(seed):
    rng, model = np.random.default_rng(seed), lenet5.lenet.lenet5(3)
    task = image_setup(model, lenet300.RECORD, (20, 20, 1)).task

    def find(masks, units):
        return narrowing.find(task, task.shapes, masks, units)

    shapes = {"conv1": (5, 5, 1, 20), "conv2": (5, 5, 20, 50), "fc1": (200, 500), "fc2": (500, 3)}
    shares = {"conv1": 0.02, "conv2": 0.002, "fc1": 0.003, "fc2": 0.02}
    masks = {name: rng.random(shape) < shares[name] for name, shape in shapes.items()}
    fc1 = masks["fc2"].any(1)
    conv2 = masks["fc1"][:, fc1].reshape(4, 50, -1).any((0, 2))
    conv1 = masks["conv2"][..., conv2].any((0, 1, 3))
    named = {f"{name}/kernel": mask for name, mask in masks.items()}
    units = find(named, narrowing.whole(task.shapes))
    for name, alive in {"conv1": conv1, "conv2": conv2, "fc1": fc1, "fc2": np.ones(3)}.items():
        assert (units[f"{name}/kernel"][-1] == alive).all()
        assert (units[f"{name}/bias"][0] == alive).all()
    assert (units["fc1/kernel"][0] == np.tile(conv2, 4)).all()
    revived = find({path: mask | True for path, mask in named.items()}, units)
    assert widths(revived) == widths(units)


@pytest.mark.parametrize(
    "model, keep, exclude",
    [(Residual(), "channels:50%", "fc"), (lenet300.EXPERIMENT.model(3), "*:4%", "")],
)
@pytest.mark.slow
def test_training_the_narrow_model_equals_training_the_masked_one(model, keep, exclude):
    weights, masks, setup = cut(model, (8, 8, 1), keep, exclude)
    whole = narrowing.whole(weights)
    params, units = narrowing.narrowed(setup.task, weights, masks, whole, False)
    assert sum(widths(units)) < 0.7 * sum(widths(whole))
    assert admm.summary(params).total == admm.summary(weights["params"]).total

    start = weights | {"params": params}
    full, narrow = (trained(setup, start, [1e-2] * 2, units=u, masks=masks) for u in (None, units))
    assert_trees_close(narrow.variables["params"], full.variables["params"], 1e-4)
    moves = jax.tree.map(lambda a, b: abs(a - b).max(), narrow.variables["params"], params)
    assert max(jax.tree.leaves(moves)) > 1e-3


def test_the_statistics_of_a_norm_without_a_scale_are_narrowed_too():
    class Unscaled(nn.Module):
        @nn.compact
        def __call__(self, x, train=False):
            self.param("unused", nn.initializers.ones, (5,))
            x = nn.Dense(8, name="fc")(x.reshape(len(x), -1))
            x = nn.BatchNorm(not train, use_scale=False, name="norm")(x)
            return nn.Dense(3, name="head")(nn.relu(x))

    weights, masks, setup = cut(Unscaled(), (4, 4, 1), "fc:channels:3")
    _, units = narrowing.narrowed(setup.task, weights, masks, narrowing.whole(weights), True)
    read = np.any(masks["head/kernel"], axis=1)
    assert read.sum() == 3
    np.testing.assert_array_equal(units["batch_stats/norm/var"], [read])
    assert units["unused"][0].all()  # Training may have a use for it.


@pytest.mark.slow
def test_a_model_with_a_fixed_width_is_narrowed_too():
    class Fixed(nn.Module):
        @nn.compact
        def __call__(self, x, train=False):
            x = nn.relu(nn.Dense(16)(x.reshape(len(x), -1))).reshape(len(x), 16)
            return nn.Dense(3)(x)

    weights, masks, setup = cut(Fixed(), (4, 4, 1), "*:10%")
    whole, images = narrowing.whole(weights), setup.task.train[0]
    params, units = narrowing.narrowed(setup.task, weights, masks, whole, True)
    assert widths(units) == [np.any(masks["Dense_1/kernel"], 1).sum(), 3]
    narrow = narrowing.applied(setup.task.functions, units).apply(
        narrowing.gather({"params": params}, units), images
    )
    assert_trees_close(narrow, Fixed().apply(weights, images), 1e-3)


@pytest.mark.parametrize("faded, left", [(150, 150), (30, 300)])
def test_faded_units_are_shed_once_there_are_enough(faded, left):
    model = lenet300.EXPERIMENT.model(3)
    weights, _, setup = cut(model, (8, 8, 1), "100%")
    reader = weights["params"]["fc2"]
    reader["kernel"] = reader["kernel"].at[:faded].multiply(1e-5)
    whole = narrowing.whole(weights)
    params, units = narrowing.shed(setup.task, weights, whole)
    alive = np.arange(300) >= 300 - left
    assert (units["fc1/bias"][0] == alive).all()
    assert (np.any(params["fc1"]["kernel"], 0) == alive).all()


def test_small_weights_that_matter_are_not_shed():
    model = lenet300.EXPERIMENT.model(3)
    weights, _, setup = cut(model, (8, 8, 1), "100%")
    writer, reader = weights["params"]["fc1"], weights["params"]["fc2"]
    writer["kernel"] = writer["kernel"].at[:, :150].multiply(1e5)
    reader["kernel"] = reader["kernel"].at[:150].multiply(1e-5)
    whole = narrowing.whole(weights)
    params, units = narrowing.shed(setup.task, weights, whole)
    assert widths(units) == [300, 100, 3]
    assert_trees_close(params, weights["params"])


@pytest.mark.parametrize(
    "optimizer, suits", [(optax.adamw, True), (optax.lion, True), (optax.adafactor, False)]
)
def test_only_a_state_in_the_shapes_of_the_weights_can_be_narrowed(optimizer, suits):
    params = {"fc": {"kernel": jax.ShapeDtypeStruct((256, 128), np.float32)}}
    assert narrowing.suits(jax.eval_shape(optimizer(1e-3).init, params), params) == suits
