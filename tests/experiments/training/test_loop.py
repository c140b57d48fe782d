"""The commands take the transitions on the host, and the library's wrappers inside the step."""

import dataclasses
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from admm import extend
from admm.jobs.errors import Interrupted, UserError
from experiments.data import batches
from tests.experiments.tasks import REGRESSION, regression, run
from tests.helpers import assert_trees_close, metrics

FIRST = "layers_0/kernel"


def with_parts(**parts):
    return dataclasses.replace(REGRESSION, pruning=lambda config: parts)


def phased_adam(gathering=0, restarts_at=(10, 40)):
    """Adam at the rates of the three phases of `SHORT`, with restarts as a command has them."""
    dense, retrain = optax.cosine_decay_schedule(0.03, 10), optax.cosine_decay_schedule(0.01, 10)
    phases = [dense, lambda _: 0.0, lambda _: 0.02, retrain]
    rate = optax.join_schedules(phases, [10, 10 + gathering, 40 + gathering])
    adam = optax.scale_by_adam()

    def update(gradients, state, params):
        step, moments = state
        restarts = jnp.isin(step, jnp.array(restarts_at))
        moments = jax.tree.map(lambda x: jnp.where(restarts, 0, x), moments)
        direction, moments = adam.update(gradients, moments)
        return optax.tree_utils.tree_scale(-rate(step), direction), (step + 1, moments)

    return optax.GradientTransformation(lambda params: (0, adam.init(params)), update)


def trained(task, tx, steps=50):
    """Returns the weights after training in a loop of the user's own, and the state of each."""

    def loss(params, x, y):
        return jnp.mean((task.model.apply({"params": params}, x) - y) ** 2)

    @jax.jit
    def step(params, state, x, y):
        updates, state = tx.update(jax.grad(loss)(params, x, y), state, params)
        return optax.apply_updates(params, updates), state

    x, y = task.train
    params = task.model.init(jax.random.key(0), x[:1])["params"]
    states = [tx.init(params)]
    for batch in batches.indices(0, len(x), 16, range(steps)):
        params, state = step(params, states[-1], x[batch], y[batch])
        states.append(state)
    return params, states


def rank_two(w):
    u, s, vt = jnp.linalg.svd(w, full_matrices=False)
    return (u[:, :2] * s[:2]) @ vt[:2]


TIGHTENING = optax.linear_schedule(0.9, 0.25, 25, transition_begin=10)
SCHEDULES = {"keep": TIGHTENING, "rho": optax.linear_schedule(0.01, 2.0, 50)}
MIXED = {"keep": {"layers_0": admm.Onto(rank_two), "layers_2": 0.5}}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "flags, parts, arguments",
    [
        pytest.param({"rho": "1e-3"}, {}, {"keep": 0.25, "rho": 1e-3}, id="paper"),
        pytest.param(
            {"keep": "layers_0:channels:3", "rho": "1e-3"},
            {},
            {"keep": {"layers_0": admm.Channels(3)}, "rho": 1e-3},
            id="steered",
            marks=slow,
        ),
        pytest.param({"rho_final": "1"}, SCHEDULES, SCHEDULES, id="schedules", marks=slow),
        pytest.param({}, MIXED, MIXED, id="set", marks=slow),
    ],
)
def test_a_run_gives_the_weights_of_admm_prune(tmp_path, flags, parts, arguments):
    run(tmp_path, with_parts(**parts), **flags)
    task = regression()
    counts = {"steps_per_iteration": 5, "iterations": 6, "start_step": 10}
    params, states = trained(
        task, admm.prune(phased_adam(), **arguments, **counts, layers=task.layers)
    )
    assert admm.summary(params).compression > 1.2
    assert_trees_close(admm.load(tmp_path / "pruned.npz"), params, 1e-4)
    logged = [line["rho"] for line in metrics(tmp_path) if "rho" in line]
    expected = [state.dual.rho[FIRST] for state in states[11:40:5]]
    np.testing.assert_allclose(logged, expected, rtol=1e-3)


def test_a_run_without_a_rho_gives_the_weights_of_the_default_form(tmp_path):
    run(tmp_path, REGRESSION)
    task = regression()
    counts = {"steps_per_iteration": 5, "iterations": 6, "start_step": 14}
    tx = admm.prune(phased_adam(gathering=4, restarts_at=[10]), 0.25, **counts, layers=task.layers)
    params, _ = trained(task, tx, steps=54)
    assert_trees_close(admm.load(tmp_path / "pruned.npz"), params, 1e-4)


@pytest.mark.parametrize(
    "parts", [{"keep": 0.25}, *(pytest.param(p, marks=slow) for p in ({"keep": TIGHTENING}, MIXED))]
)
def test_a_gradual_run_gives_the_weights_of_admm_gradual(tmp_path, parts):
    run(tmp_path, with_parts(**parts), method="gradual", rho="1e-3")
    task = regression()
    tx = admm.gradual(phased_adam(), parts["keep"], 50, start_step=10, layers=task.layers)
    params, _ = trained(task, tx)
    assert admm.summary(params).compression > 1.2
    assert_trees_close(admm.load(tmp_path / "pruned.npz"), params, 1e-4)


OTHERS = [pytest.param(method, marks=slow) for method in ("oneshot", "iterative", "gradual")]


@pytest.mark.parametrize("method", ["admm", *OTHERS])
def test_every_ranking_is_the_scores_and_none_sees_a_fresh_optimizer(tmp_path, method):
    moments = []

    def last_entries(v, optimizer_state):
        nu = extend.named(optax.tree_utils.tree_get(optimizer_state, "nu"))[FIRST]
        if not isinstance(nu, jax.core.Tracer):
            moments.append(float(nu.max()))
        return {path: jnp.arange(w.size).reshape(w.shape) for path, w in v.items()}

    experiment = with_parts(score=last_entries)
    flags = {"method": method, "keep": "layers_0:8", "iterative_rounds": 40}
    results = run(tmp_path / "full", experiment, **flags)
    run(tmp_path / "borrowed", experiment, init_from=str(tmp_path / "full/dense.npz"), **flags)

    full, borrowed = (admm.load(tmp_path / name / "pruned.npz") for name in ("full", "borrowed"))
    assert_trees_close(borrowed, full)
    assert np.flatnonzero(full["layers_0"]["kernel"]).tolist() == list(range(40, 48))
    assert min(moments) > 0
    if method == "admm":  # The log and the results score the same cut.
        last_iteration = [line for line in metrics(tmp_path / "full") if "rho" in line][-1]
        assert results["cut"]["validation_loss"] == last_iteration["cut_validation_loss"]


@pytest.mark.parametrize("method", ["admm", *OTHERS])
def test_a_run_ends_in_its_set_and_can_be_scored_from_its_checkpoint(tmp_path, method):
    experiment = with_parts(keep={"layers_0": admm.Onto(rank_two)})
    results = run(tmp_path, experiment, method=method, keep="", rounds=2, admm_iterations=2)
    singular_values = np.linalg.svdvals(admm.load(tmp_path / "pruned.npz")["layers_0"]["kernel"])
    assert singular_values[2] < 1e-5 * singular_values[1] and not results["warnings"]
    (tmp_path / "results.json").unlink()
    again = run(tmp_path, experiment, method=method, keep="", rounds=2, admm_iterations=2)
    assert again["pruned"] == results["pruned"]


@pytest.mark.parametrize(
    "parts, flags, message",
    [
        ({"scores": abs}, {}, "but not scores"),
        ({"score": lambda v, state: v[FIRST]}, {}, "must return a dict"),
        ({"keep": admm.Onto(lambda w: w[0])}, {}, "turned shape"),
        (MIXED, {"bits": 4}, "out of the set"),
        ({"keep": TIGHTENING}, {"rounds": 2}, "takes the place of rounds"),
        ({"keep": TIGHTENING}, {"admm_iterations": 4}, "must end by the last cut"),
        ({}, {"keep": ""}, "exactly one of --keep"),
    ],
)
def test_bad_parts_are_refused_before_any_training(tmp_path, parts, flags, message):
    with pytest.raises(UserError, match=message):
        run(tmp_path / "run", with_parts(**parts), **flags)
    assert not (tmp_path / "run").exists()


def test_a_signal_after_the_last_step_stops_the_command_and_loses_nothing(tmp_path):
    task = dataclasses.replace(regression(), write=lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(Interrupted):
        run(tmp_path, dataclasses.replace(REGRESSION, task=lambda *_: task), method="oneshot")
    assert (tmp_path / "results.json").exists()
