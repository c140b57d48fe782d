"""What commit a4fe244 stored still opens, its stopped runs go on, and its flags are still there."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import safetensors
import safetensors.numpy

import admm
from tests.helpers import assert_trees_close
from tests.promises import programs_a4fe244 as released

STORED = Path(__file__).with_name("stored_a4fe244")
FLAGS = json.loads((STORED / "flags.json").read_text())
# The folders that the release chose for its runs. The same commands must find them.
STOPPED = {
    "classifier": Path("runs/hub-admm-seed0-1bdefa25"),
    "embedder": Path("runs/hub-admm-seed0-1d23008a"),
    "narrow": Path("runs/llama-admm-seed0-1b0eb733"),
}
TOKENS = {
    "input_ids": np.array([[2, 9, 17, 30, 3], [2, 44, 3, 0, 0]]),
    "token_type_ids": np.zeros((2, 5), np.int64),
    "attention_mask": np.array([[1, 1, 1, 1, 1], [1, 1, 1, 0, 0]]),
}


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch, own_cache):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    monkeypatch.setattr("sys.argv", ["command"])
    released.copy_llama()


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


def key_paths(record):
    """{"a": {"b": 1}} has the paths ("a",) and ("a", "b")."""
    paths = set()
    for key, value in record.items():
        paths.add((key,))
        if isinstance(value, dict):
            paths |= {(key, *rest) for rest in key_paths(value)}
    return paths


def files_in(folder):
    return {path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file()}


def resume(name):
    """Finishes a stopped run. Returns its results, and those with which the release finished it."""
    folder, finished = STOPPED[name], Path("finished", name)
    # No pruning of a tiny model takes this long, so these seconds can only come from the file.
    checkpoint = folder / "checkpoints/pruning"
    with safetensors.safe_open(checkpoint, "numpy") as file:
        notes = file.metadata() | {"seconds": "86400.0"}
    safetensors.numpy.save_file(safetensors.numpy.load(checkpoint.read_bytes()), checkpoint, notes)

    assert released.run(name) == 0
    assert set(Path("runs").iterdir()) == set(STOPPED.values())
    new, old = results(folder), results(finished)
    assert new["seconds"]["pruning"] == 86400, "It pruned again."
    assert key_paths(old) - key_paths(new) == set()
    assert files_in(finished) - files_in(folder) == set()
    return new, old


def run_onnx(path):
    """Returns the name and the value of the first output."""
    session = onnxruntime.InferenceSession(path)
    return session.get_outputs()[0].name, session.run(None, TOKENS)[0]


def assert_same_scores(new, old, model):
    for text, scores in old["scores"].items():
        assert new["scores"][text]["examples"] == scores["examples"]
        for measure in scores["models"][model].keys() - {"ms"}:
            found = new["scores"][text]["models"][model][measure]
            assert found == pytest.approx(scores["models"][model][measure], abs=1e-4), measure


@pytest.mark.parametrize("command", FLAGS)
def test_each_command_keeps_its_flags_and_their_choices(command):
    found = released.flags_of(command)
    assert FLAGS[command].keys() - found.keys() == set()
    for flag, choices in FLAGS[command].items():
        assert set(choices) <= set(found[flag]), flag


def test_the_documented_solver_of_ones_own_works():
    assert released.own_solver().ravel().tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("name", released.RUNS)
def test_a_finished_run_prints_its_results_and_stays_as_it_is(name, capsys):
    folder = Path("finished", name)
    before = {path: (folder / path).read_bytes() for path in files_in(folder)}
    assert released.run(name, f"--workdir={folder}") == 0
    printed = capsys.readouterr().out
    assert "finished already" in printed
    if name == "narrow":
        assert f"{results(folder)['pruned']['perplexity']:.2f}" in printed
    else:
        assert "text.csv" in printed
    assert {path: (folder / path).read_bytes() for path in before} == before


def test_the_weights_of_hub_rebuild_the_model_of_its_onnx_file():
    import torch
    import transformers

    dense = transformers.AutoModelForSequenceClassification.from_pretrained("hub/classifier")
    inputs = {name: torch.from_numpy(x) for name, x in TOKENS.items()}
    rebuilt = admm.to_torch(dense, admm.load("finished/classifier/pruned.npz"), **inputs)
    _, expected = run_onnx("finished/classifier/pruned.onnx")
    assert rebuilt.num_parameters() < dense.num_parameters()
    np.testing.assert_allclose(rebuilt(**inputs).logits.detach(), expected, atol=1e-4)


def test_a_classifier_stopped_after_pruning_is_distilled_and_quantized():
    new, old = resume("classifier")
    assert_same_scores(new, old, "dense")
    assert_same_scores(new, old, "undistilled")  # Distillation itself is free to improve.
    assert new["models"]["pruned"]["parameters"] == old["models"]["pruned"]["parameters"]
    assert set(old["outputs"]) <= set(new["outputs"])
    for file in ("pruned.onnx", "pruned.int8.onnx"):
        name, logits = run_onnx(STOPPED["classifier"] / file)
        assert (name, logits.shape) == ("logits", (2, 2))


def test_an_embedder_stopped_after_pruning_ends_as_it_would_have():
    new, old = resume("embedder")
    assert_same_scores(new, old, "pruned")
    folder, finished = STOPPED["embedder"], Path("finished/embedder")
    assert_trees_close(admm.load(folder / "pruned.npz"), admm.load(finished / "pruned.npz"))
    name, embeddings = run_onnx(folder / "pruned.onnx")
    old_name, old_embeddings = run_onnx(finished / "pruned.onnx")
    assert name == old_name
    np.testing.assert_allclose(embeddings, old_embeddings, atol=1e-5)


def test_a_llama_stopped_with_narrow_mlps_ends_as_it_would_have():
    new, old = resume("narrow")
    written, expected = STOPPED["narrow"] / "pruned", Path("finished/narrow/pruned")
    assert_trees_close(
        safetensors.numpy.load_file(written / "model.safetensors"),
        safetensors.numpy.load_file(expected / "model.safetensors"),
    )
    assert json.loads((written / "config.json").read_text())["intermediate_size"] == 32
    assert new["layers"] == old["layers"]
    assert new["pruned"]["perplexity"] == pytest.approx(old["pruned"]["perplexity"], rel=1e-3)
