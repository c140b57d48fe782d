"""compare_gguf, which runs llama.cpp's programs. .ci/run installs those."""

import json
import os

import gguf
import numpy as np
import pytest
from gguf import GGMLQuantizationType as Kind

from admm.jobs.errors import UserError
from admm.recipes import run
from admm.recipes.llama import gguf_file, gguf_output, hub_folder, text, types
from experiments import compare_gguf
from experiments.benchmarks import llama_cpp
from experiments.reporting import gguf_results
from tests.admm.recipes.llama import tiny
from tests.admm.recipes.llama.test_llama import logits


@pytest.fixture
def model(tmp_path, monkeypatch):
    if not os.environ.get("LLAMA_CPP"):
        pytest.skip("Set LLAMA_CPP to the folder that holds llama.cpp's bin.")
    monkeypatch.setenv("PATH", f"{os.environ['LLAMA_CPP']}/bin", prepend=os.pathsep)
    monkeypatch.setenv("LLAMA_ARG_THREADS", "1")
    monkeypatch.chdir(tmp_path)
    return hub_folder.open_model(tiny.write_folder(tmp_path / "hub", "llama3", dtype=np.float16))


def write_run(folder, model, calibration):
    """Leaves what `llama --quantize=Q4_0` would, with plain rounding in place of the solver."""
    folder.mkdir()
    layout = gguf_output.layout(model)
    kinds = gguf_output.all_matrices_in(layout, Kind.Q4_0)
    kinds |= {"embed/embedding": Kind.Q8_0, "head/weight": Kind.Q5_0, "block1/up/weight": Kind.Q8_0}
    gguf_output.write(layout, folder / "pruned.gguf", kinds, lambda leaf: None)
    np.save(folder / "calibration.npy", calibration)
    settings = {"weights": run.digest_of_files(model.files), "method": "admm", "quantize": "Q4_0"}
    (folder / "settings.json").write_text(json.dumps(settings))


def test_the_importance_matrix_has_seen_our_very_tokens(model, tmp_path, rng):
    windows = rng.integers(len(tiny.TOKENS), size=(4, 64))  # No text has these tokens.
    windows[0, :3] = 0, 1, 2  # llama.cpp takes these for special tokens, unless it is told others.
    path = llama_cpp.importance_matrix(llama_cpp.write_dense(model, tmp_path), windows)
    found = {tensor.name: tensor.data for tensor in gguf.GGUFReader(path).tensors}

    x = model.read("embed/embedding")[windows.ravel()].astype(float)
    x *= model.read("block0/attention_norm/scale") / np.sqrt((x**2).mean(1, keepdims=True) + 1e-5)
    np.testing.assert_allclose(found["blk.0.attn_q.weight.in_sum2"].ravel(), (x**2).sum(0), 1e-4)


@pytest.mark.slow
def test_a_run_is_scored_beside_llama_cpps_files(model, tmp_path, rng, monkeypatch):
    write_run(tmp_path / "ours", model, rng.integers(256, size=(4, 64)))
    (tmp_path / "text").write_text(tiny.TEXT, "utf-8")
    flags = ["--weights=hub", "--runs=ours", "--eval_text=text", "--window=64", "--windows=6"]
    flags += ["--presets=", "--workdir=work"]
    ours, with_importance, plain = rows = compare_gguf.main(flags)
    assert [row["Method"][:9] for row in rows] == ["ADMM", "llama.cpp", "llama.cpp"]
    assert ours["KL"] == plain["KL"] != with_importance["KL"]  # Both round in the same way.
    assert ours[gguf_results.RATIO] == ours["KL"] / with_importance["KL"]
    assert ours["MB"] == plain["MB"]

    windows = text.windows(tiny.TEXT.strip(), model.tokenizer, 64, 0, 8192, 0)["test"][:6]
    log_probabilities = []
    for checkpoint in (model, gguf_file.open_model(tmp_path / "ours/pruned.gguf")):
        scored = np.array([logits(checkpoint, window)[32:-1] for window in windows])
        log_probabilities.append(scored - np.log(np.exp(scored).sum(-1, keepdims=True)))
    log_p, log_q = log_probabilities
    assert ours["KL"] == pytest.approx((np.exp(log_p) * (log_p - log_q)).sum(-1).mean(), 0.05)
    losses = -np.take_along_axis(log_p, windows[:, 33:, None], axis=-1)
    assert ours["Dense perplexity"] == pytest.approx(np.exp(losses.mean()), 0.01)

    call = llama_cpp._call
    monkeypatch.setattr(llama_cpp, "_call", lambda *_: call("llama-perplexity", "--version"))
    assert compare_gguf.main(flags) == rows == gguf_results.read(tmp_path / "work/results.json")


def test_mistakes_are_named_before_any_work(model, tmp_path):
    write_run(tmp_path / "ours", model, np.zeros((2, 64), int))
    tiny.write_folder(tmp_path / "other", "tied")
    (tmp_path / "text").write_text(tiny.TEXT[:600], "utf-8")
    for flag, message in {
        "--runs=hub": "no finished run",
        "--runs=": "Give --runs",
        "--weights=other": "another model",
        "--calibration=text": "no .npy file",
        "--others=absent": "no file",
        "--windows=1": "too few tokens",
    }.items():
        with pytest.raises(UserError, match=message):
            compare_gguf.main(["--weights=hub", "--runs=ours", "--eval_text=text", flag])
    assert not (tmp_path / "runs").exists()


def test_the_results_of_a_run_are_not_taken_for_a_record(tmp_path):
    (tmp_path / "results.json").write_text('{"method": "admm"}')
    with pytest.raises(UserError, match="no record of compare_gguf"):
        gguf_results.check_record(tmp_path / "results.json")


def test_types_fall_back_as_in_llama_quantize(model, tmp_path):
    dense = llama_cpp.write_dense(model, tmp_path)
    for preset in ("Q2_K", "Q3_K_S", "IQ4_XS", "Q4_K_S", "Q5_K_S", "Q6_K"):
        tensors = gguf.GGUFReader(llama_cpp.in_preset(dense, preset, None)).tensors
        [query] = [tensor for tensor in tensors if tensor.name == "blk.0.attn_q.weight"]
        wanted = types.named(preset.removesuffix("_S"))
        assert query.tensor_type == types.for_rows(wanted, tiny.WIDTH).kind != wanted.kind
