import filecmp
import itertools
import re
import shutil
from unittest import mock

import gguf
import numpy as np
import pytest
from huggingface_hub.utils import filter_repo_objects

from admm import extend
from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.pretrained import devices
from admm.recipes import forecast, run, sources
from admm.recipes.llama import (
    blocks,
    compress,
    describe,
    gguf_file,
    gguf_output,
    quantizing,
    text,
    types,
)
from admm.recipes.texts import downloads
from experiments import llama
from tests.admm.recipes.llama import tiny
from tests.admm.recipes.llama.test_gguf_output import edit_tensors
from tests.admm.test_precision import precisions_of_products
from tests.helpers import ROOT, finish, start

SMALL = ["--window=32", "--calibration_tokens=512", "--scored_tokens=128"]
OTHER_TEXT = tiny.TEXT.upper()
PROSE = "It's line 7 of the text, and then the end."


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quantizing")
    (folder / "text.txt").write_text(tiny.TEXT, "utf-8")
    (folder / "other.txt").write_text(OTHER_TEXT, "utf-8")
    tiny.write_folder(folder / "tied", "tied")
    tiny.write_gguf(folder / "qwen2.gguf", "qwen2", splitter="qwen2")
    return folder


def command(files, weights, workdir, *flags):
    other = files / "other.txt"
    texts = f"--text={files / 'text.txt'}", f"--eval_text={other}", f"--damping_text={other}"
    return llama.main(
        [*SMALL, *texts, f"--weights={files / weights}", f"--workdir={workdir}", *flags]
    )


@pytest.fixture(scope="module")
def whole(files):
    return command(files, "tied", files / "whole")


def kinds(path):
    tensors = gguf.GGUFReader(path).tensors
    return {tensor.name: tensor.tensor_type.name for tensor in tensors if len(tensor.shape) == 2}


def divergence(results, text="text.txt"):
    return results["scores"][text]["models"]["pruned"]["KL"]


def test_an_accelerator_gets_the_same_file(files, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda: True)
    assert command(files, "tied", tmp_path)["layers"] == whole["layers"]
    assert filecmp.cmp(tmp_path / "quantized.gguf", files / "whole/quantized.gguf", shallow=False)


def test_a_folder_becomes_a_gguf_whose_logits_give_the_scores(files, whole):
    found = kinds(files / "whole/quantized.gguf")
    assert found.pop("token_embd.weight") == "Q8_0"
    assert list(found.values()) == ["IQ4_NL"] * 14

    written = gguf_file.open_model(files / "whole/quantized.gguf")
    windows = text.windows(OTHER_TEXT.strip(), written.tokenizer, 32, 0, 128, 0)["test"]
    dense = np.array([tiny.numpy_logits("tied", window) for window in windows])
    quantized = np.array(blocks.predictor(written, [windows])(0))
    log_p, log_q = (x - np.logaddexp.reduce(x, -1, keepdims=True) for x in (dense, quantized))
    expected = (np.exp(log_p) * (log_p - log_q)).sum(-1).mean()
    assert divergence(whole, "other.txt") == pytest.approx(expected, rel=1e-2)

    calibration = text.windows(tiny.TEXT.strip(), written.tokenizer, 32, 512, 128, 0)["calibration"]
    np.testing.assert_array_equal(np.load(files / "whole/calibration.npy"), calibration)
    assert str(files) not in (files / "whole/results.json").read_text()
    finished = compress(workdir=files / "whole")
    assert describe(finished) == describe(whole)
    assert f"{divergence(whole):.4f}" in describe(whole)


@pytest.mark.slow
def test_llama_cpp_gives_the_same_logits(in_llama_cpp, files, whole):
    tokens, expected = in_llama_cpp(files / "whole/quantized.gguf", PROSE)
    written = gguf_file.open_model(files / "whole/quantized.gguf")
    [found] = blocks.predictor(written, [np.array([tokens])])(0)
    # llama.cpp also rounds the activations, to 8 bits. That is far less than our 4 bits change.
    from_quantizing = np.abs(tiny.numpy_logits("tied", tokens) - expected).mean()
    assert np.abs(found - expected).mean() < 0.2 * from_quantizing


def test_the_plan_needs_no_weights_and_has_the_size_of_the_file(
    files, whole, tmp_path, monkeypatch
):
    def download(name, allow_patterns, ignore_patterns, **_):
        paths = [path.name for path in (files / "tied").iterdir()]
        for path in filter_repo_objects(
            paths, allow_patterns=allow_patterns, ignore_patterns=ignore_patterns
        ):
            shutil.copy(files / "tied" / path, tmp_path / "tied")
        return tmp_path / "tied"

    (tmp_path / "tied").mkdir()
    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    sizes = []
    size = gguf_output.size
    monkeypatch.setattr(gguf_output, "size", lambda *both: sizes.append(size(*both)) or sizes[-1])
    plan = command(files, "tied", tmp_path / "run", "--weights=a/tied", "--dry_run")["plan"]
    assert sizes == [(files / "whole/quantized.gguf").stat().st_size]
    assert "14 in IQ4_NL, 1 in Q8_0" in plan and "128 of other.txt" in plan
    assert not (tmp_path / "run").exists() and not list(tmp_path.rglob("*.safetensors"))


@pytest.mark.slow
def test_admm_is_closer_than_nearest_rounding(files, whole, tmp_path):
    nearest = command(files, "tied", tmp_path, "--quantize=IQ4_NL", "--method=nearest")
    assert divergence(whole) < 0.8 * divergence(nearest)


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_last_block(files, whole, tmp_path, monkeypatch, capsys):
    solve, solved_blocks = blocks._solve_block, []

    def dying(stack, params, block, *others):
        solved_blocks.append(block)
        if solved_blocks == ["block0", "block1"]:
            raise KeyboardInterrupt
        return solve(stack, params, block, *others)

    monkeypatch.setattr(blocks, "_solve_block", dying)
    monkeypatch.setattr(forecast, "time", mock.Mock(perf_counter=itertools.count(0, 600).__next__))
    with pytest.raises(KeyboardInterrupt):
        command(files, "tied", tmp_path, "--quantize=IQ4_NL")
    assert not (tmp_path / "quantized.gguf").exists()
    other = files / "other.txt"
    texts = {"text": files / "text.txt", "eval_text": other, "damping_text": other}
    resumed = compress(files / "tied", workdir=tmp_path, **texts)
    assert solved_blocks == ["block0", "block1", "block1"]
    printed = capsys.readouterr().out
    assert "Resuming after 1 of 2 blocks" in printed
    after_first, after_second, *_ = map(int, re.findall(r"About (\d+) min left", printed))
    assert after_first == after_second + 10  # By that clock, a block takes ten minutes.
    assert resumed["layers"] == whole["layers"]
    assert filecmp.cmp(tmp_path / "quantized.gguf", files / "whole/quantized.gguf", shallow=False)
    with pytest.raises(UserError, match="holds another run"):
        command(files, "tied", tmp_path, "--quantize=Q4_0")


def test_the_damping_is_that_whose_aim_does_best_on_held_out_rows(rng):
    params = {"weight": rng.normal(size=(48, 4)).astype("f")}
    dampings = (0.03, 0.1, 0.3, 1.0, 3.0)
    chosen = set()
    for noise in (0.0, *np.geomspace(0.05, 3, 12)):
        x = rng.normal(size=(2, 200, 48)).astype("f")  # One batch to fit, and one held out.
        dense_x = np.float32(1.2 * x + noise * rng.normal(size=x.shape))
        streams = extend.Streams(list(dense_x), list(x), held_out=1)
        stack = extend.Blockwise(lambda p, x: x @ p["weight"], params, streams)
        found = quantizing.damped_aims(next(stack.walk(params, ["weight"])), given=0)
        chosen.add(found.damping)

        gap = (dense_x - x) @ params["weight"]
        hessian = x[0].T @ x[0]
        errors, aims = {}, {}
        for damping in dampings:
            damped = hessian + damping * np.diag(np.diag(hessian))
            change = np.linalg.solve(damped, x[0].T @ gap[0])
            errors[damping] = np.linalg.norm(x[1] @ change - gap[1])
            aims[damping] = params["weight"] + change
        assert found.damping == min(errors, key=errors.get)
        np.testing.assert_allclose(found.weights["weight"][0], aims[found.damping], atol=1e-4)
    assert chosen == set(dampings)


def test_a_new_chat_template_makes_another_run(files, whole, tmp_path):
    moved = shutil.copytree(files / "tied", tmp_path / "moved")
    (moved / "README.md").write_text(
        "---\nlicense: mit\ntags: [a, 2024]\n---\n"
    )  # It does not count.
    assert command(files, moved, files / "whole", "--quantize=IQ4_NL")["model"] == "tied"
    (moved / "tokenizer_config.json").write_text('{"chat_template": "{{ messages }}!"}')
    with pytest.raises(UserError, match="metadata was"):
        command(files, moved, files / "whole", "--quantize=IQ4_NL")


@pytest.mark.parametrize("variant", ["tied", "qwen2"])
def test_only_a_head_of_its_own_makes_up_for_the_blocks(variant, tmp_path, rng, monkeypatch):
    source = gguf_file.open_model(tiny.write_gguf(tmp_path / "model.gguf", variant))
    leaf = source.architecture.head
    dense = rng.normal(size=(4, 50, tiny.WIDTH)).astype("f")
    drifted = dense + np.roll(dense, 1, axis=-1) / 3
    monkeypatch.setattr(types, "solved", lambda _, aim, hessian, damping, solver: (aim, hessian))
    quantizer = quantizing.Quantizer(None, {leaf: types.named("Q4_0")}, (), damping=0.05)
    aim, hessian = quantizing.solved_head(source, quantizer, extend.Streams([dense], [drifted]))

    def normed(stream):
        rows = stream.reshape(-1, tiny.WIDTH)
        return rows / np.sqrt((rows**2).mean(1, keepdims=True)) * source.read("norm/scale")

    x, expected = normed(drifted), source.read(leaf).T
    if variant != "tied":
        pull = 0.05 * np.diag((x**2).sum(0))
        expected = np.linalg.solve(x.T @ x + pull, (x.T @ normed(dense) + pull) @ expected)
    np.testing.assert_allclose(hessian, x.T @ x, atol=0.02)
    np.testing.assert_allclose(aim.T, expected, atol=1e-4)


@pytest.mark.slow
def test_narrow_mlps_and_zeros_survive_quantizing(files, tmp_path, capsys):
    keep = "--keep=*/up:channels:32,*/query:2:4"
    flags = "--quantize=q3_k_s", "--method=nearest", "--exclude=block1/out", "--damping=0.1"
    results = command(files, "qwen2.gguf", tmp_path, keep, *flags, f"--output={files}/new/a.gguf")
    assert (files / "new/a.gguf").read_bytes() == (tmp_path / "pruned.gguf").read_bytes()
    assert "rows of 32 weights, so 14 matrices fall back to Q4_0" in capsys.readouterr().out
    found = kinds(tmp_path / "pruned.gguf")
    assert (found["blk.0.ffn_up.weight"], found["output.weight"]) == ("Q4_0", "Q8_0")
    written = gguf_file.open_model(tmp_path / "pruned.gguf")
    source = gguf_file.open_model(files / "qwen2.gguf")
    assert written.architecture.hidden == 32
    assert np.count_nonzero(written.read("block1/query/weight").reshape(-1, 4), axis=1).max() == 2
    for leaf in ("block1/out/weight", "block1/key/bias"):
        np.testing.assert_array_equal(written.read(leaf), source.read(leaf))
    assert results["models"]["pruned"]["bytes"] == (tmp_path / "pruned.gguf").stat().st_size


@pytest.mark.slow
def test_the_size_is_a_hard_limit_even_if_the_header_grows(files, whole, tmp_path, monkeypatch):
    limit = whole["models"]["pruned"]["bytes"] - 1000  # Only a coarser table can save that.
    flags = f"--megabytes={limit / 1e6}MB", "--method=nearest", "--damping=0.1"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(quantizing, "write", mock.Mock(side_effect=KeyboardInterrupt))
        command(files, "tied", tmp_path / "run", *flags)
    renamed = shutil.copytree(files / "tied", tmp_path / ("long" * 60))
    results = command(files, renamed, tmp_path / "run", *flags)
    written = tmp_path / "run/quantized.gguf"
    assert 0.9 * limit < written.stat().st_size <= limit
    assert "general.name" not in gguf.GGUFReader(written).fields
    assert kinds(written)["token_embd.weight"] != "Q8_0"
    assert divergence(results) < 2 * divergence(whole)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--quantize=Q4_K_XL", "--quantize: .*Q4_K_M.*IQ4_NL"),
        ("--quantize=q4_k_m --keep=2:4", "Q4_K has no level"),
        ("--megabytes=80Mbit", "cannot read"),
        ("--megabytes=1kB", "smallest file"),
        ("--quantize=Q4_0 --megabytes=1", "not both"),
        ("--output=model.bin", "must end in .gguf"),
        ("--revision=main", "is on this machine"),
        ("--megabytes=-1", "at least 0"),
        ("--megabytes=0.001", "smallest file"),
        ("--method=gptq --keep=50%", "needs --quantize"),
        ("--keep=50%", "--damping_text needs --quantize"),
        ("--quantize=Q4_0 --method=wanda", "needs --keep"),
        ("--quantize=IQ4_NL --keep=2:4", "exactly zero.*Q4_0"),
        ("--quantize=Q4_0 --exclude=nothing", "matches no layer"),
        ("--quantize=Q4_0 --exclude=*", "no matrix"),
        ("--quantize=Q4_0 --scored_tokens=99999", "must hold more"),
        ("--quantize=Q4_0 --text=sampled --eval_text=,", "No text is left"),
    ],
)
def test_bad_flags_are_refused_before_any_work(files, tmp_path, flags, message):
    with pytest.raises(UserError, match=message):
        command(files, "tied", tmp_path / "run", *flags.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("default:The model is quantized")
def test_a_quantized_source_gets_a_warning(files, monkeypatch, tmp_path, capsys):
    tiny.write_gguf(files / "small.gguf", "tied", "Q4_1")
    monkeypatch.setattr(memory, "available", lambda: 10**8)  # This ends the run early.
    with pytest.raises(UserError, match="Quantizing small.gguf, even on one window, needs"):
        command(files, "small.gguf", tmp_path, "--quantize=Q4_0")
    assert "quantized already (Q4_1)" in "".join(capsys.readouterr())


@pytest.mark.slow
def test_the_manuals_example_runs_with_all_defaults(files, tmp_path, monkeypatch, rng):
    """A tiny model and random words stand in for the downloads."""
    (tmp_path / "words").write_text("".join(rng.choice([*"abcdefg "], 60_000)))
    monkeypatch.setattr(downloads, "text", lambda name, stack: tmp_path / "words")
    monkeypatch.setattr(sources, "locate", lambda *_, **__: files / "tied")
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/llama.md").read_text("utf-8")
    [example] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example, {})
    assert np.load("runs/small/calibration.npy").size == 40960


@pytest.mark.slow
def test_a_pruning_is_reused_for_quantizing(files, tmp_path, capsys):
    sizes = {"window": 32, "calibration_tokens": 512, "scored_tokens": 128}
    same = {"keep": "50%", "text": files / "text.txt", **sizes}
    compress(files / "tied", workdir=tmp_path / "pruned", **same)
    later = {"quantize": "Q8_0", "damping": 0.1, "eval_text": files / "other.txt"}
    results = compress(
        files / "tied", workdir=tmp_path / "small", reuse=tmp_path / "pruned", **same, **later
    )
    assert "Resuming after the pruning" in capsys.readouterr().out
    layer = results["layers"]["block1/up"]
    assert layer["type"] == "Q8_0" and 2 * layer["kept"] <= layer["weights"]


UP = "model.layers.0.mlp.up_proj.weight"


@pytest.mark.slow
def test_a_source_that_is_two_of_four_stays_so(files, tmp_path):
    source = tiny.write_folder(tmp_path / "sparse", "tied")
    is_kept = np.tile([True, False, False, True], (tiny.HIDDEN, tiny.WIDTH // 4))
    edit_tensors(source, lambda arrays: arrays.update({UP: arrays[UP] * is_kept}))
    with pytest.raises(UserError, match="IQ4_NL has no level that is exactly zero.*Q4_0"):
        command(files, source, tmp_path / "run", "--quantize=IQ4_NL")
    command(files, source, tmp_path / "run")
    weights = gguf_file.open_model(tmp_path / "run/quantized.gguf").read("block0/up/weight")
    assert not weights[~is_kept].any() and weights[is_kept].any()


@pytest.mark.parametrize(
    ("value", "cause"), [(1e9, "too large for the float16"), (np.nan, "finite")]
)
def test_a_weight_that_no_type_holds_is_refused(files, tmp_path, value, cause):
    source = tiny.write_folder(tmp_path / "wild", "tied")
    edit_tensors(source, lambda arrays: arrays[UP].put(5, value))
    with pytest.raises(UserError, match=cause):
        command(files, source, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_source_that_is_saved_anew_stops_the_run(files, tmp_path, monkeypatch):
    source, solve = tiny.write_folder(tmp_path / "hub", "tied"), blocks._solve_block

    def solve_and_save_anew(*arguments):
        edit_tensors(source, lambda arrays: arrays.update({UP: 2 * arrays[UP]}))
        return solve(*arguments)

    monkeypatch.setattr(blocks, "_solve_block", solve_and_save_anew)
    with pytest.raises(UserError, match="have changed during the run"):
        command(files, source, tmp_path / "run")
    assert not (tmp_path / "run/quantized.gguf").exists()


WITHIN_ITS_ESTIMATE = """
import resource, sys
import psutil
from admm.jobs import memory
from experiments import llama

def require_and_allow_no_more(size, what, advice="", on_device=0, mapped=0):
    if "calibration_tokens" in advice:
        limit = psutil.Process().memory_info().vms + size + on_device + memory._FOR_JAX
        limit += mapped + memory._RESERVED
        resource.setrlimit(resource.RLIMIT_AS, (int(limit), int(limit)))
        print("Limited.")

memory.require = require_and_allow_no_more
llama.main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_run_finishes_in_the_least_memory_that_passes_its_check(files, tmp_path):
    (tmp_path / "long.txt").write_text(40 * tiny.TEXT, "utf-8")
    other = files / "other.txt"
    flags = f"--text={tmp_path / 'long.txt'} --eval_text={other} --damping=0.3 --window=64"
    paths = f"--weights={files / 'tied'}", f"--workdir={tmp_path / 'run'}"
    assert "Limited." in finish(start("-c", WITHIN_ITS_ESTIMATE, *flags.split(), *paths))
    assert (tmp_path / "run/quantized.gguf").exists()


def test_the_stages_multiply_at_the_highest_precision(files, tmp_path, monkeypatch):
    """The check stands for them all. It scores one window."""
    monkeypatch.setattr(run, "perform", lambda about, job, stages, is_stored: stages.check(job))
    text_file = str(files / "text.txt")
    settings = {"text": text_file, "window": 32, "calibration_tokens": 64, "scored_tokens": 32}
    found = precisions_of_products(
        lambda folder: compress(files / "tied", keep="50%", workdir=str(folder), **settings),
        tmp_path,
    )
    assert {precision for _, precision in found} == {"HIGHEST"}
