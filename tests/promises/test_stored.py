"""What any release stored still opens, and its stopped runs finish by their own settings."""

import json
import shutil
from pathlib import Path

import gguf
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import safetensors
import safetensors.numpy

import admm
from admm.pretrained import layer_solver
from tests.helpers import assert_trees_close, metrics
from tests.promises import programs
from tests.promises.programs import HERE, RUNS, run_onnx

TOKENS = {
    "input_ids": np.array([[2, 9, 17, 30, 3], [2, 44, 3, 0, 0]]),
    "token_type_ids": np.zeros((2, 5), np.int64),
    "attention_mask": np.array([[1, 1, 1, 1, 1], [1, 1, 1, 0, 0]]),
}
A_DAY = 86400  # No stage of a tiny model takes this long, so these seconds come from a checkpoint.
slow = pytest.mark.slow


def test_weights_open():
    loaded = admm.load(HERE / "stored/weights.npz")
    assert jax.tree.all(
        jax.tree.map(lambda a, b: a.dtype == b.dtype and (a == b).all(), loaded, programs.WEIGHTS)
    )


def test_the_packed_file_of_a_run_opens():
    folder = HERE / "stored_f336371/finished/narrowed"
    weights = admm.load(folder / "pruned.npz")
    assert_trees_close(admm.load(folder / "pruned.packed", like=weights), weights)


def test_a_quantized_archive_opens_and_exports_the_same_model(tmp_path):
    quantized = admm.load(HERE / "stored_f2fb8b4/quantized.npz")
    assert isinstance(quantized, admm.Quantized)
    assert {name: layer.grid for name, layer in quantized.layers.items()} == programs.GRIDS
    assert_trees_close(quantized.params, programs.dense_params(), atol=0.15)

    admm.export(programs.network, quantized, programs.INPUTS, tmp_path / "network.onnx")
    expected = np.load(HERE / "stored_f2fb8b4/quantized_outputs.npy")
    outputs = run_onnx(tmp_path / "network.onnx", programs.INPUTS)
    np.testing.assert_allclose(outputs, expected, atol=1e-5)


def restore(folder, like):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(HERE / folder, like)


def test_a_state_of_prune_restores_and_goes_on():
    carry = restore("stored/prune_state", programs.pruning(0))
    phase, step, iteration, primal, change, emptied = admm.status(carry[1])
    assert (phase, step, iteration, emptied) == ("admm", 5, 1, []) and 0 < change < primal
    params, _ = programs.pruning(5, carry)
    assert_trees_close(params, admm.load(HERE / "stored/prune_final.npz"), 1e-6)
    # It was stored with no `rho`, which now means another form of the method.
    params, state = programs.pruning(5, carry, rho=None)
    assert state.step == 10 and np.count_nonzero(params["fc"]["kernel"]) == 7


def test_a_state_of_quantize_restores_and_goes_on():
    carry = restore("stored_f336371/quantize_state", programs.quantizing(0))
    assert carry[1].step == 15
    params, _ = programs.quantizing(25, carry)
    assert_trees_close(params, admm.load(HERE / "stored_f336371/quantize_final.npz"), 1e-6)


@pytest.fixture
def inputs(tmp_path, monkeypatch, own_cache):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["command"])
    programs.copy_inputs()


def finished(name):
    """Returns the workdir in which the release itself finished the run."""
    return HERE / RUNS[name].release / "finished" / name


def stopped(name):
    """Returns a copy of the workdir that the release left unfinished."""
    return shutil.copytree(HERE / RUNS[name].release / "runs" / RUNS[name].stopped, Path("run"))


def results(folder):
    return json.loads((folder / "results.json").read_text())


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def mark(checkpoint):
    """Makes a stage last a day, by which the results show that it was not repeated."""
    with safetensors.safe_open(checkpoint, "numpy") as file:
        notes = file.metadata() | {"seconds": str(A_DAY)}
    safetensors.numpy.save_file(safetensors.numpy.load(checkpoint.read_bytes()), checkpoint, notes)


@pytest.mark.parametrize(
    ("name", "figure"),
    [
        ("shared", "dense 50.00%"),
        ("channels", "dense 50.00%"),
        ("narrowed", "takes 143 bytes"),
        ("llama", "dense 1034.83, pruned 820.62"),
        ("narrow", "879.63"),
        ("quantize", "0.0537"),
        ("megabytes", "0.0126"),
        pytest.param("classifier", "3,570", marks=slow),
        pytest.param("embedder", "2,744", marks=slow),
        pytest.param("int8", "2,242", marks=slow),
        pytest.param("search", "26% in our int8", marks=slow),
    ],
)
def test_a_finished_run_prints_its_results_and_stays_as_it_is(inputs, capsys, name, figure):
    folder = shutil.copytree(finished(name), Path("run"))
    assert RUNS[name].reopen(folder) == 0
    printed = capsys.readouterr().out
    assert "finished already" in printed and figure in printed
    assert contents(folder) == contents(finished(name))


@pytest.mark.parametrize(
    ("name", "last_saved", "steps"),
    [
        ("shared", 25, [10, 15, 20, 25, 30, 35]),
        pytest.param("channels", 25, [10, 15, 20, 25, 30, 35], marks=slow),
        pytest.param("narrowed", 40, [*range(10, 60, 5), 155], marks=slow),
    ],
)
def test_a_stopped_training_ends_as_it_would_have(inputs, capsys, name, last_saved, steps):
    folder = stopped(name)
    assert RUNS[name].reopen(folder) == 0
    assert f"Resuming from step {last_saved}" in capsys.readouterr().out
    expected = admm.load(finished(name) / "pruned.npz")
    assert_trees_close(admm.load(folder / "pruned.npz"), expected, 1e-5)
    assert [line["step"] for line in metrics(folder)] == steps
    old, new = results(finished(name)), results(folder)
    assert set(old) <= set(new) and old["layers"] == new["layers"]


def safetensors_in(folder):
    return safetensors.numpy.load_file(folder / "pruned/model.safetensors")


def assert_same_perplexity(folder, name):
    perplexity = results(folder)["scores"]["text.txt"]["models"]["pruned"]["perplexity"]
    assert perplexity == pytest.approx(results(finished(name))["pruned"]["perplexity"], rel=1e-3)


@slow
def test_a_llama_stopped_between_blocks_ends_as_it_would_have(inputs, capsys):
    folder = stopped("llama")
    assert RUNS["llama"].reopen(folder) == 0
    assert "Resuming after" in capsys.readouterr().out
    new = safetensors_in(folder)
    for name, old in safetensors_in(finished("llama")).items():
        np.testing.assert_allclose(new[name], old, atol=2e-3 * (".layers.1." in name))
    assert_same_perplexity(folder, "llama")


def test_a_llama_stopped_with_narrow_mlps_ends_as_it_would_have(inputs):
    folder = stopped("narrow")
    mark(folder / "checkpoints/pruning")
    assert RUNS["narrow"].reopen(folder) == 0
    assert results(folder)["seconds"]["pruning"] == A_DAY
    assert_trees_close(safetensors_in(folder), safetensors_in(finished("narrow")))
    assert json.loads((folder / "pruned/config.json").read_text())["intermediate_size"] == 32
    assert results(folder)["layers"] == results(finished("narrow"))["layers"]
    assert_same_perplexity(folder, "narrow")


def gguf_tensors(folder):
    [file] = folder.glob("*.gguf")
    return {tensor.name: tensor for tensor in gguf.GGUFReader(file).tensors}


def assert_same_gguf(folder, name, stored=()):
    """The `stored` tensors keep their bytes. In others, a processor may round another way."""
    new, old = gguf_tensors(folder), gguf_tensors(finished(name))
    assert new.keys() == old.keys()
    for key in old:
        assert new[key].tensor_type == old[key].tensor_type, key
        assert not key.startswith(stored) or np.array_equal(new[key].data, old[key].data), key
        weights, expected = (gguf.dequantize(t.data, t.tensor_type) for t in (new[key], old[key]))
        assert np.linalg.norm(weights - expected) <= 0.15 * np.linalg.norm(expected), key
    assert_same_scores(folder, name, "dense")
    for text, scores in results(finished(name))["scores"].items():
        divergence = results(folder)["scores"][text]["models"]["pruned"]["KL"]
        assert divergence <= 1.5 * scores["models"]["pruned"]["KL"]


def assert_same_scores(folder, name, model, now_named=None):
    new = results(folder)["scores"]
    for text, old in results(finished(name))["scores"].items():
        assert new[text]["examples"] == old["examples"]
        # An embedder's "neighbours" was a second name of its "agreement".
        for measure in old["models"][model].keys() - {"ms", "neighbours"}:
            expected = pytest.approx(old["models"][model][measure], rel=1e-4, abs=1e-4)
            assert new[text]["models"][now_named or model][measure] == expected, measure


@pytest.fixture
def same_schedule(monkeypatch):
    """With other iterations than that release's, the solver would end at other codes."""
    monkeypatch.setattr(layer_solver, "_GRID_SCHEDULE", layer_solver._rising(0.3, 1, 6, 5))
    layer_solver.solve_on_grid.clear_cache()
    yield
    layer_solver.solve_on_grid.clear_cache()


@slow
def test_a_gguf_stopped_between_blocks_ends_as_it_would_have(inputs, capsys, same_schedule):
    folder = stopped("quantize")
    assert RUNS["quantize"].reopen(folder) == 0
    assert "Resuming after 1 of 2 blocks" in capsys.readouterr().out
    assert_same_gguf(folder, "quantize", stored=("token_embd.", "blk.0."))


@slow
def test_a_gguf_stopped_after_its_choice_of_types_keeps_them_and_its_limit(inputs, same_schedule):
    folder = stopped("megabytes")
    assert RUNS["megabytes"].reopen(folder) == 0
    assert_same_gguf(folder, "megabytes")
    assert (folder / "quantized.gguf").stat().st_size <= 28_000


@slow
@pytest.mark.filterwarnings("ignore:The configuration of")
@pytest.mark.parametrize("name", ["classifier", "int8"])
def test_the_weights_of_hub_rebuild_the_model_of_its_onnx_file(inputs, name):
    import torch
    import transformers

    dense = transformers.AutoModelForSequenceClassification.from_pretrained("hub/classifier")
    tokens = {key: torch.from_numpy(x) for key, x in TOKENS.items()}
    rebuilt = admm.to_torch(dense, admm.load(finished(name) / "pruned.npz"), **tokens)
    assert rebuilt.num_parameters() < dense.num_parameters()
    expected = run_onnx(finished(name) / "pruned.onnx", *TOKENS.values())
    np.testing.assert_allclose(rebuilt(**tokens).logits.detach(), expected, atol=1e-4)


def finish_hub(name):
    """Finishes a run that was stopped after pruning. Returns its folder."""
    folder = stopped(name)
    mark(folder / "checkpoints/pruning")
    assert RUNS[name].reopen(folder) == 0
    assert results(folder)["seconds"]["pruning"] == A_DAY
    return folder


@slow
def test_a_classifier_stopped_after_pruning_is_distilled_and_quantized(inputs):
    folder = finish_hub("classifier")
    assert_same_scores(folder, "classifier", "dense")
    new, old = results(folder), results(finished("classifier"))
    # Distillation is free to improve, so the model before it is compared.
    before = "undistilled" if new["distilled"] else "pruned"
    assert_same_scores(folder, "classifier", "undistilled", now_named=before)
    assert new["models"]["pruned"]["parameters"] == old["models"]["pruned"]["parameters"]
    for file in ("pruned.onnx", "model/onnx/model.onnx"):
        assert run_onnx(folder / file, *TOKENS.values()).shape == (2, 2)


@slow
def test_an_embedder_stopped_after_pruning_ends_as_it_would_have(inputs):
    import onnxruntime

    new, old = finish_hub("embedder"), finished("embedder")
    assert_same_scores(new, "embedder", "pruned")
    assert_trees_close(admm.load(new / "pruned.npz"), admm.load(old / "pruned.npz"))
    served = onnxruntime.InferenceSession(new / "model/onnx/model.onnx")
    [embeddings] = served.run(["sentence_embedding"], TOKENS)
    expected = run_onnx(old / "pruned.onnx", *TOKENS.values())
    np.testing.assert_allclose(embeddings, expected, atol=1e-5)


@slow
def test_a_search_stopped_between_candidates_tries_only_the_rest(inputs):
    folder = stopped("search")
    mark(folder / "checkpoints/pruning to 50%")
    mark(folder / "checkpoints/trial of 50%")
    assert RUNS["search"].reopen(folder) == 0
    new, old = results(folder)["search"], results(finished("search"))["search"]
    assert new["steps"]["pruning to 50%"] == new["steps"]["trial of 50%"] == A_DAY
    assert new["candidates"].keys() == old["candidates"].keys()
    for name, candidate in old["candidates"].items():
        assert new["candidates"][name]["bound"] == pytest.approx(candidate["bound"])
    assert_same_scores(folder, "search", "dense")
    # The choice goes by times, which differ from run to run.
    assert run_onnx(folder / "model/onnx/model.onnx", *TOKENS.values()).shape == (2, 2)
