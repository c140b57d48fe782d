import dataclasses
import functools
import json

import flax.linen as nn
import jax
import numpy as np
import pytest
import scipy.special

import admm
from admm.jobs.errors import UserError
from experiments import classification, lenet5, lenet300, resnet20
from experiments.flags import parsing
from experiments.task import load_variables, save_variables
from experiments.training import feeding, pipeline, steps
from tests.experiments.tasks import image_setup, trained
from tests.helpers import TINY, assert_trees_close, blobs, finish, metrics, start


@pytest.fixture(scope="module")
def run(tiny_data):
    def run(workdir, *flags, experiment=lenet300.EXPERIMENT):
        arguments = [*TINY, f"--dataset={tiny_data}", f"--workdir={workdir}", *flags]
        return pipeline.run(experiment, *parsing.read_settings(experiment, arguments))

    return run


@pytest.fixture(scope="module")
def first(run, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("first")
    run(workdir, "--tensorboard")
    return workdir


def same_weights(a, b):
    return (a / "pruned.npz").read_bytes() == (b / "pruned.npz").read_bytes()


@pytest.mark.slow
def test_quick_lenet5_on_real_mnist(real_mnist, tmp_path):
    output = finish(start("-m", "experiments.lenet5", "--preset=quick", f"--workdir={tmp_path}"))
    results = json.loads((tmp_path / "results.json").read_text())
    assert "40.2×" in output and "209,950" in output and "\r" not in output
    assert "Convolutions: 10.9× fewer weights" in output
    assert results["pruned"]["test_accuracy"] > 0.96
    with np.load(tmp_path / "pruned.npz") as archive:
        kernels = [archive[f"{name}/kernel"] for name in ("conv1", "conv2", "fc1", "fc2")]
    assert [np.count_nonzero(w) for w in kernels] == [100, 2250, 8000, 350]
    assert not any(np.signbit(w[w == 0]).any() for w in kernels)


def test_files_of_a_run(first):
    results = json.loads((first / "results.json").read_text())
    assert results["steps"] == {"dense": 40, "admm": 40, "retrain": 20}
    assert sum(layer["kept"] for layer in results["layers"].values()) == (76800 + 30000 + 300) // 10
    assert [line.get("iteration") for line in metrics(first)] == [None, 1, 2, 3, 4, None]
    assert {path.stem for path in first.glob("*.png")} == {"accuracy", "residuals", "weights"}
    assert b"primal_residual/fc1" in next(first.glob("tensorboard/*tfevents*")).read_bytes()


def test_a_finished_run_prints_again_and_other_settings_are_refused(run, first, capsys):
    before = (first / "results.json").read_bytes()
    run(first)
    output = capsys.readouterr().out
    assert "finished already" in output and "10.0×" in output and "Convolutions" not in output
    with pytest.raises(UserError, match="seed was 0 and is now 1"):
        run(first, "--seed=1")
    assert (first / "results.json").read_bytes() == before


def test_init_from_and_streaming_change_nothing(run, first, tmp_path):
    results = run(tmp_path, f"--init_from={first / 'dense.npz'}", "--device_data_mb=0")
    assert results["steps"]["dense"] == 0 and same_weights(first, tmp_path)


@pytest.mark.slow
def test_the_stopping_rule_ends_each_round(run, tmp_path):
    results = run(tmp_path, "--epsilon=100", "--rounds=2", "--dtype=bfloat16")
    assert (results["admm"]["iterations"], results["admm"]["converged"]) == (2, True)
    assert results["compression"] == 10 and results["pruned"]["test_accuracy"] > 0.9


@pytest.mark.parametrize("method", ["iterative", "gradual"])
@pytest.mark.slow
def test_baselines_share_the_dense_model_and_the_budget(run, first, tmp_path, method):
    assert run(tmp_path, f"--method={method}")["compression"] == 10
    assert (tmp_path / "dense.npz").read_bytes() == (first / "dense.npz").read_bytes()


@pytest.mark.slow
def test_bits_add_a_phase_that_keeps_the_zeros(run, first, tmp_path):
    results = run(tmp_path, "--bits=3", "--quantize_steps=100", "--half_biases")
    before, after = admm.load(first / "pruned.npz"), admm.load(tmp_path / "pruned.npz")
    assert_trees_close(admm.load(tmp_path / "pruned.packed", like=after), after)
    for name, layer in after.items():
        assert ((layer["kernel"] != 0) == (before[name]["kernel"] != 0)).all()
        assert len(np.unique(layer["kernel"])) <= 1 + 2**3
        assert layer["bias"].any() and not (layer["bias"].view(np.uint32) & 0xFFFF).any()
    assert results["steps"]["quantize"] == 100 and results["pruned"]["test_accuracy"] > 0.9


@pytest.mark.parametrize("free_bytes, streamed", [(None, False), (10**6, False), (10**5, True)])
def test_images_that_would_fill_the_device_are_streamed(monkeypatch, free_bytes, streamed):
    monkeypatch.setattr(feeding.memory, "available_on_device", lambda: free_bytes)
    config = dataclasses.replace(lenet300.RECORD, batch_size=2)
    setup = image_setup(lenet300.EXPERIMENT.model(3), config, split=blobs(300))  # 76,800 bytes.
    chunk = next(feeding.make_feed(setup.task, config, 1024, None, {}).chunks(0, np.ones(1)))
    assert len(chunk.examples[0]) == (2 if streamed else 300)


def test_distillation_is_its_formula():
    model, (images, labels) = lenet300.EXPERIMENT.model(3), blobs(16)
    config = dataclasses.replace(
        lenet300.RECORD, shift=0, batch_size=16, distill=0.7, temperature=3.0
    )
    setup = image_setup(model, config, split=(images, labels))
    weights = setup.task.initialize(0)
    teacher = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)
    logits = np.asarray(model.apply(weights, images / 255))
    hard = -scipy.special.log_softmax(logits, 1)[np.arange(16), labels].mean()
    p, q = (scipy.special.softmax(x / 3, 1) for x in (teacher, logits))
    expected = 0.3 * hard + 0.7 * 9 * scipy.special.rel_entr(p, q).sum(1).mean()
    loss = trained(setup, weights, np.ones(1), teacher).loss_sum
    assert float(loss) == pytest.approx(expected, rel=1e-4)
    assert classification.scores({"logits": logits, "labels": labels})["loss"] == pytest.approx(
        hard, rel=1e-4
    )


def test_weight_noise_gives_the_expected_loss_and_leaves_the_weights():
    class Linear(nn.Module):
        @nn.compact
        def __call__(self, x, train=False):
            return nn.Dense(2, name="fc")(x.reshape(len(x), -1))

    # The first logit is 20 (factor - 1), and the label is the second.
    weights = {"params": {"fc": {"kernel": np.float32([[20, 0]]), "bias": np.float32([-20, 0])}}}
    split = (np.full((4, 1, 1, 1), 255, np.uint8), np.ones(4, np.int32))
    config = dataclasses.replace(lenet300.PAPER, keep="1", batch_size=4, weight_noise=0.3)
    setup = image_setup(Linear(), config, split=split)
    state = trained(setup, weights, np.zeros(5000))
    even = np.linspace(-1, 1, 10_001)
    expected = np.logaddexp(0, 20 * 0.3 * even / even.std()).mean()
    assert float(state.loss_sum) / 5000 == pytest.approx(expected, rel=0.05)
    assert_trees_close(state.variables, weights)


def test_a_non_finite_loss_stops_the_run(run, tmp_path):
    with pytest.raises(UserError, match="non-finite"):
        run(tmp_path, "--learning_rate=1e30")
    assert not (tmp_path / "results.json").exists()


def test_bad_workdirs_and_inputs(run, first, tmp_path):
    (tmp_path / "pruned.npz").write_text("precious")
    with pytest.raises(UserError, match="already holds pruned.npz"):
        run(tmp_path)
    with pytest.raises(UserError, match="Cannot write to the workdir"):
        run(tmp_path / "pruned.npz/below")
    with pytest.raises(UserError, match="does not fit the model"):
        run(tmp_path / "new", f"--init_from={first / 'dense.npz'}", experiment=lenet5.EXPERIMENT)
    assert not (tmp_path / "new").exists()


def test_evaluation_counts_every_example():
    model, (images, labels) = lenet300.EXPERIMENT.model(3), blobs(131)
    task = image_setup(model, lenet300.RECORD).task
    weights = task.initialize(0)
    labels = np.array(model.apply(weights, images / 255).argmax(axis=1))
    labels[[0, 130]] = (labels[[0, 130]] + 1) % 3
    assert steps.make_evaluate(task)(weights, (images, labels))["accuracy"] == 129 / 131


def test_resnet_statistics_are_saved_with_its_weights(tmp_path):
    weights = jax.eval_shape(
        resnet20.EXPERIMENT.model(10).init, jax.random.key(0), np.zeros((1, 32, 32, 3))
    )
    weights = jax.tree.map(lambda leaf: np.full(leaf.shape, 2, np.float32), weights)
    assert admm.summary(weights["params"]).total.weights == 268_336
    save_variables(tmp_path / "w.npz", weights)
    assert {"conv0/kernel", "batch_stats/norm0/mean"} <= set(np.load(tmp_path / "w.npz"))
    assert_trees_close(load_variables(tmp_path / "w.npz", weights), weights)


@pytest.mark.parametrize(
    "experiment", [lenet5.EXPERIMENT, lenet300.EXPERIMENT, resnet20.EXPERIMENT]
)
@pytest.mark.slow
def test_every_jitted_step_lowers_for_tpu_and_cuda(experiment):
    dtype = "bfloat16" if experiment is resnet20.EXPERIMENT else "float32"
    config = dataclasses.replace(experiment.presets["paper"], dtype=dtype)
    config = dataclasses.replace(config, rotation=5.0, distill=0.5)
    model, (images, labels) = experiment.model(10), blobs(128, (28, 28, 1))
    setup = image_setup(model, config, split=(images, labels))
    weights, keep = setup.task.shapes, setup.keep
    state = jax.eval_shape(lambda v: steps.initial_state(setup, v), weights)
    feed = feeding.make_feed(setup.task, config, 1, np.zeros((128, 10), "f4"), {})
    chunk = next(feed.chunks(0, np.ones(2)))
    params = weights["params"]

    def between_steps(dual, params):
        dual, residuals = admm.update_dual(admm.set_rho(dual, 0.1), params, keep)
        return dual, admm.converged(residuals, 0.1), admm.project(params, keep)

    for function, arguments in [
        (steps.make_train(setup, steps.StepKind()), (state, chunk)),
        (functools.partial(steps._measure, setup.task), (weights, (images, labels))),
        (between_steps, (state.dual, params)),
    ]:
        flat, structure = jax.tree.flatten(arguments)
        function = getattr(function, "__wrapped__", function)  # Without the CPU's compiler options.
        call = jax.jit(
            lambda *flat, f=function, s=structure: jax.tree.leaves(f(*s.unflatten(flat)))
        )
        module = jax.export.export(call, platforms=("tpu", "cuda"))(*flat).mlir_module()
        convolves = experiment is not lenet300.EXPERIMENT and function is not between_steps
        assert ("stablehlo.convolution" in module) == convolves
