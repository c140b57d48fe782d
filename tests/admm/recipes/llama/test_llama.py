import gguf
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy

import admm
from admm import extend
from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.recipes import baselines
from admm.recipes.llama import checkpoint, compress, gguf_file, hub_folder, network, pruning, text
from experiments import llama
from tests.admm.recipes.llama import tiny
from tests.helpers import assert_trees_close, finish, start

SMALL = ["--window=32", "--calibration_tokens=300", "--scored_tokens=128", "--keep=50%"]


@pytest.fixture
def command(tmp_path, own_cache):
    (tmp_path / "text.txt").write_text(tiny.TEXT, "utf-8")

    def command(weights, *flags, workdir="run"):
        paths = (
            f"--weights={weights}",
            f"--text={tmp_path / 'text.txt'}",
            f"--workdir={tmp_path / workdir}",
        )
        return llama.main([*SMALL, *paths, *flags])

    return command


def logits(model, tokens):
    compiled = jax.jit(network.logits, static_argnums=0)
    return compiled(model.architecture, checkpoint.load(model), np.array([tokens]))[0]


def figures(results, text="text.txt", model="pruned"):
    return results["scores"][text]["models"][model]


@pytest.mark.parametrize("variant", tiny.VARIANTS)
def test_both_formats_give_the_logits_of_numpy(tmp_path, variant):
    folder = hub_folder.open_model(tiny.write_folder(tmp_path / "hub", variant, shards=3))
    file = gguf_file.open_model(tiny.write_gguf(tmp_path / "model.gguf", variant))
    tokens = folder.tokenizer.encode(tiny.TEXT[:99])
    assert tokens == file.tokenizer.encode(tiny.TEXT[:99]) and tiny.TOKENS.index("Ġthe") in tokens
    for model in (folder, file):
        np.testing.assert_allclose(
            logits(model, tokens), tiny.numpy_logits(variant, tokens), atol=2e-4
        )


@pytest.mark.slow
def test_a_quantised_gguf_comes_back_with_exact_zeros(command, tmp_path):
    source = tiny.write_gguf(tmp_path / "model.gguf", "llama3", "Q4_1", splitter="llama-bpe")
    results = command(source, "--keep=2:4", "--method=wanda")
    before, after = gguf.GGUFReader(source), gguf.GGUFReader(tmp_path / "run/pruned.gguf")
    for key, field in before.fields.items():
        assert key.startswith("GGUF.") or after.fields[key].contents() == field.contents()
    assert after.fields["general.file_type"].contents() == gguf.LlamaFileType.MOSTLY_F16
    for old, new in zip(before.tensors, after.tensors, strict=True):
        if old.name.startswith("blk") and len(old.shape) == 2:
            # Wanda refits nothing, so it cannot keep two weights where the source has fewer.
            had = np.count_nonzero(gguf.dequantize(old.data, old.tensor_type).reshape(-1, 4), 1)
            assert (np.count_nonzero(new.data.reshape(-1, 4), 1) == np.minimum(had, 2)).all()
        else:
            assert old.data.tobytes() == new.data.tobytes()
    model = gguf_file.open_model(tmp_path / "run/pruned.gguf")
    scored = text.windows(tiny.TEXT.strip(), model.tokenizer, 32, 300, 128, 0)["test"]
    assert (scored[:, 0] == len(tiny.TOKENS) - 1).all()
    log_p, log_q = (
        np.array([jax.nn.log_softmax(logits(opened, window)) for window in scored])
        for opened in (gguf_file.open_model(source), model)
    )
    for name, log_probabilities in {"dense": log_p, "pruned": log_q}.items():
        losses = -np.take_along_axis(log_probabilities[:, :-1], scored[:, 1:, None], axis=-1)
        perplexity = figures(results, model=name)["perplexity"]
        assert perplexity == pytest.approx(np.exp(losses.mean()), 1e-4)
    found = figures(results)
    assert found["KL"] == pytest.approx((np.exp(log_p) * (log_p - log_q)).sum(-1).mean(), 1e-3)
    assert found["agreement"] == pytest.approx(np.mean(log_p.argmax(-1) == log_q.argmax(-1)))
    assert str(tmp_path) not in (tmp_path / "run/results.json").read_text()


@pytest.mark.slow
def test_a_mixed_budget_narrows_the_mlps_and_keeps_exact_zeros(command, tmp_path):
    source = tiny.write_gguf(tmp_path / "model.gguf", "tied", "Q8_0")
    results = command(source, "--keep=*/up:channels:32,*/query:2:4")
    model = gguf_file.open_model(tmp_path / "run/pruned.gguf")
    assert model.architecture.hidden == 32 < gguf_file.open_model(source).architecture.hidden
    assert (np.count_nonzero(model.read("block1/query/weight").reshape(-1, 4), axis=1) == 2).all()
    assert results["models"]["pruned"]["parameters"] < results["models"]["dense"]["parameters"]


def test_an_mlp_with_too_few_live_channels_is_filled_with_dead_ones(rng):
    names = "gate", "up", "down"
    mlp = {f"block0/{name}/weight": rng.normal(size=(6, 6)).astype("f") for name in names}
    mlp["block0/down/weight"][:, [0, 2, 3, 5]] = 0
    narrow, rows = pruning.narrowed(mlp, width=3)
    assert rows["block0/up/weight"].tolist() == [0, 1, 4] and "block0/down/weight" not in rows
    np.testing.assert_array_equal(
        narrow["block0/gate/weight"], mlp["block0/gate/weight"][[0, 1, 4]]
    )
    np.testing.assert_array_equal(
        narrow["block0/down/weight"], mlp["block0/down/weight"][:, [0, 1, 4]]
    )


@pytest.mark.slow
def test_another_text_is_scored_as_it_would_be_on_its_own(command, tmp_path):
    source = tiny.write_folder(tmp_path / "hub", "tied")
    (tmp_path / "other.txt").write_text(tiny.TEXT[::-1], "utf-8")
    results = command(source, "--method=magnitude", f"--eval_text={tmp_path / 'other.txt'}")
    alone = command(
        source, "--method=magnitude", f"--text={tmp_path / 'other.txt'}", workdir="alone"
    )
    assert figures(results, "other.txt") == figures(alone, "other.txt") != figures(results)


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_last_block(command, tmp_path, monkeypatch, capsys):
    source = tiny.write_folder(tmp_path / "hub", "qwen2", shards=2, dtype=jnp.bfloat16)
    whole = command(source, workdir="whole")
    assert all(2 * layer["kept"] == layer["weights"] for layer in whole["layers"].values())
    solve, calls = extend.solve, []

    def dying(*arguments, **options):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return solve(*arguments, **options)

    monkeypatch.setitem(baselines.METHODS, "admm", {"solver": dying})
    with pytest.raises(KeyboardInterrupt):
        command(source)
    assert not list(tmp_path.glob("run/pruned*"))
    resumed = compress(source, text=tmp_path / "text.txt", workdir=tmp_path / "run")
    assert resumed["layers"] == whole["layers"]
    assert len(calls) == 10 and "Resuming after 1 of 2 blocks" in capsys.readouterr().out
    for path in source.iterdir():
        assert (tmp_path / "run/pruned" / path.name).read_bytes() == (
            tmp_path / "whole/pruned" / path.name
        ).read_bytes()
    assert (
        hub_folder.open_model(tmp_path / "run/pruned").read("block0/up/weight").dtype
        == jnp.bfloat16
    )
    with pytest.raises(UserError, match="holds another run"):
        command(source, "--keep=0.3")


@pytest.mark.parametrize(
    "change",
    [
        {"model_type": "gemma"},
        {"hidden_act": "gelu"},
        {"sliding_window": 8},
        {"quantization_config": {"bits": 4}},
        {"rope_scaling": {"rope_type": "longrope", "factor": 2}},
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, change):
    with pytest.raises(UserError, match="gemma|hidden_act|sliding_window|quantization|longrope"):
        hub_folder.open_model(tiny.write_folder(tmp_path / "hub", "tied", **change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "phi3"}, "architecture phi3"),
        ({"splitter": "tekken"}, "tokenizer gpt2 .tekken"),
        ({"change": lambda writer: writer.add_expert_count(8)}, "expert_count=8"),
        ({"change": lambda writer: writer.add_tensor("extra", np.ones(4, "f"))}, "tensor extra"),
    ],
)
def test_other_ggufs_are_refused_by_name(tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        gguf_file.open_model(tiny.write_gguf(tmp_path / "model.gguf", "tied", **options))


def test_bad_inputs_are_refused_before_any_work(command, tmp_path, monkeypatch):
    source, folder = (
        tiny.write_gguf(tmp_path / "model.gguf", "tied"),
        tiny.write_folder(tmp_path / "hub", "tied"),
    )
    for flag, message in {
        "--calibration_tokens=9999": "Give more text",
        "--window=999": "longer than the model's 256",
        "--keep=2:5": "does not divide",
        "--keep=embed/embedding:9%": "not a matrix of a block",
    }.items():
        with pytest.raises(UserError, match=message):
            command(source, flag)
    with monkeypatch.context() as patch, pytest.raises(UserError, match="GB of memory"):
        patch.setattr(memory, "available", lambda: 10**8)
        command(source)
    with monkeypatch.context() as patch, pytest.raises(UserError, match="needs .* GB"):
        patch.setattr(memory, "available_on_device", lambda: 1000)
        command(source)
    for path, weights in ((source, source), (folder / "model.safetensors", folder)):
        content = path.read_bytes()
        for length in (0, 20, 500, len(content) - 40):
            path.write_bytes(content[:length])
            with pytest.raises(UserError, match="truncated"):
                command(weights)
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(UserError, match="never read"):
        command(folder)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("keep", [0.5, admm.NM(2, 4)])
@pytest.mark.slow
def test_baselines_follow_their_papers(rng, monkeypatch, keep):
    monkeypatch.setattr(baselines, "_BLOCK", 8)
    x, w = rng.normal(size=(50, 16)) @ rng.normal(size=(16, 16)), rng.normal(size=(16, 6))
    h, dense = x.T @ x, {"w": np.float32(w[None])}
    groups = tuple(extend.resolve(dense, {"w": keep}).quotas)

    def top_half(scores, span):
        parts = scores.reshape(-1, span, scores.shape[1])
        return (parts > np.median(parts, 1, keepdims=True)).reshape(scores.shape)

    wanda = w * top_half(abs(w) * np.linalg.norm(x, axis=0)[:, None], 16 if keep == 0.5 else 4)
    np.testing.assert_allclose(
        baselines.wanda(np.float32(h[None]), dense, groups, 0)["w"][0], wanda, 1e-6
    )

    # Optimal Brain Surgeon, with a fresh inverse over the inputs that are still free.
    damped = h + 0.05 * np.diag(h).mean() * np.eye(16)
    inverses, span = [np.linalg.inv(damped[i:, i:]) for i in range(16)], 8 if keep == 0.5 else 4
    for i, inverse in enumerate(inverses):
        if i % span == 0:
            scores = w[i : i + span] ** 2 / [[later[0, 0]] for later in inverses[i : i + span]]
            kept = scores > np.median(scores) if keep == 0.5 else top_half(scores, 4)
        w[i:] -= np.outer(inverse[0] / inverse[0, 0], w[i] * ~kept[i % span])
    np.testing.assert_allclose(
        baselines.sparsegpt(np.float32(h[None]), dense, groups, 0.05)["w"][0], w, atol=1e-4
    )


def test_idle_settings_are_ignored_and_the_older_rope_key_wins(tmp_path):
    idle = {"max_length": 9, "gradient_checkpointing": False, "partial_rotary_factor": 1.0}
    ropes = {
        name: {"rope_type": "linear", "factor": factor}
        for name, factor in (("rope_scaling", 2.0), ("rope_parameters", 4.0))
    }
    model = hub_folder.open_model(tiny.write_folder(tmp_path / "hub", "tied", **idle, **ropes))
    assert model.architecture.frequencies[0] == 0.5


def test_mistral_is_read_within_its_sliding_window(command, tmp_path):
    folder = tiny.write_folder(tmp_path / "hub", "tied", model_type="mistral", sliding_window=40)
    assert hub_folder.open_model(folder).architecture.context == 40
    with pytest.raises(UserError, match="longer than the model's 40"):
        command(folder, "--window=41")


def test_a_pruned_folder_keeps_its_templates_and_can_be_read_by_others(tmp_path):
    source, template = (
        tiny.write_folder(tmp_path / "in", "tied"),
        "additional_chat_templates/a.jinja",
    )
    (source / template).parent.mkdir()
    (source / template).write_text("{{ tools }}")
    arrays = safetensors.numpy.load_file(source / "model.safetensors")
    table = arrays["lm_head.weight"] = arrays.pop("model.embed_tokens.weight")
    safetensors.numpy.save_file(arrays, source / "model.safetensors")
    model, target = hub_folder.open_model(source), tmp_path / "out"
    np.testing.assert_array_equal(model.read("embed/embedding"), table)
    for private in ("train.txt", "notes.json", ".env", "additional_chat_templates/draft.txt"):
        (source / private).write_text("secret")
    hub_folder.write_copy(source, target, {}, None)
    assert not any(b"secret" in path.read_bytes() for path in target.rglob("*") if path.is_file())
    assert (target / template).read_text() == "{{ tools }}"
    assert (target / "model.safetensors").stat().st_mode == (source / template).stat().st_mode


@pytest.mark.parametrize("key", ["rope.scale_linear", "rope.scaling.factor"])
def test_a_factor_without_a_type_is_linear(tmp_path, key):
    def change(writer):
        writer.add_float32(f"llama.{key}", 4)

    path = tiny.write_gguf(tmp_path / "model.gguf", "tied", change=change)
    assert gguf_file.open_model(path).architecture.frequencies[0] == 0.25


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "wanda"])
def test_block_by_block_gives_the_weights_of_one_walk_through_the_model(command, tmp_path, method):
    source = hub_folder.open_model(tiny.write_folder(tmp_path / "hub", "tied"))
    command(source.path, f"--method={method}", "--keep=30%")
    windows = text.windows(tiny.TEXT.strip(), source.tokenizer, 32, 300, 128, 0)
    expected = extend.prune_with(
        lambda params, tokens: network.logits(source.architecture, params, tokens),
        checkpoint.load(source),
        [(windows["calibration"],)],
        0.3,
        held_out=[(windows["validation"],)],
        damping=extend.DAMPING,
        weighted=False,
        **baselines.METHODS[method],
    )
    written = checkpoint.load(hub_folder.open_model(tmp_path / "run/pruned"))
    assert_trees_close(written, expected, 1e-5)


CALLER = """
import logging, os, signal, sys, warnings
import jax, numpy
from admm.recipes import llama

def settings():
    return (
        dict(os.environ), dict(jax.config.values), numpy.geterr(), os.getcwd(),
        list(warnings.filters), warnings.showwarning, sys.stdout, sys.stderr, sys.excepthook,
        logging.root.level, list(logging.root.handlers),
        signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM),
    )

# Other packages may set things when they are imported, so the caller has done that already.
import flax.linen, gguf, jinja2, safetensors, tokenizers
jax.devices()
before = settings()
llama.compress(
    "hub", quantize="Q8_0", keep="2:4", method="magnitude", damping=0.1, text="text.txt+sampled",
    eval_text="text.txt", window=32, calibration_tokens=128, scored_tokens=64, workdir="run",
)
for old, new in zip(before, settings()):
    assert old == new, (old, new)
assert not {"experiments", "torch"} & sys.modules.keys()
"""


@pytest.mark.slow
def test_the_function_changes_no_setting_of_its_process(tmp_path):
    tiny.write_folder(tmp_path / "hub", "tied")
    (tmp_path / "text.txt").write_text(tiny.TEXT, "utf-8")
    finish(start("-c", CALLER, cwd=tmp_path))
    assert (tmp_path / "run/pruned.gguf").exists()


@pytest.mark.slow
def test_help_works_without_the_extra():
    program = """
import runpy, sys
sys.modules |= dict.fromkeys(["gguf", "huggingface_hub", "jinja2", "safetensors", "tokenizers"])
runpy.run_module("experiments.llama", run_name="__main__")
"""
    assert "--damping_text" in finish(start("-c", program, "--help"))


@pytest.mark.slow
def test_inputs_that_are_always_zero_get_a_warning(tmp_path):
    source = tiny.write_folder(tmp_path / "hub", "tied")
    arrays = safetensors.numpy.load_file(source / "model.safetensors")
    arrays["model.layers.0.input_layernorm.weight"][3] = 0
    safetensors.numpy.save_file(arrays, source / "model.safetensors")
    (tmp_path / "text.txt").write_text(tiny.TEXT, "utf-8")
    sizes = {"window": 32, "calibration_tokens": 300, "scored_tokens": 128}
    paths = {"text": tmp_path / "text.txt", "workdir": tmp_path / "run"}
    with pytest.warns(extend.CalibrationWarning, match=r"every example \(1 of query\)"):
        compress(source, keep="block0/query:50%", method="wanda", **sizes, **paths)
