"""Tokens, windows of text, and the text that a model samples."""

import contextlib
import functools
import json
from unittest import mock

import jax
import numpy as np
import pytest

from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.pretrained import devices
from admm.recipes.llama import checkpoint, gguf_file, hub_folder, network, sampling, text, tokenizer
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.texts import downloads
from tests.admm.recipes.llama import tiny


def chatting(folder, template):
    settings = {"chat_template": template, "bos_token": "<s>"}
    description = json.loads((folder / "tokenizer.json").read_text())
    start = {"id": tiny.TOKENS.index("<s>"), "content": "<s>", **tokenizer.TOKEN_OPTIONS}
    (folder / "tokenizer.json").write_text(json.dumps(description | {"added_tokens": [start]}))
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    return hub_folder.open_model(folder)


@pytest.fixture
def folder(tmp_path):
    return tiny.write_folder(tmp_path / "hub", "tied")


def read(name, **settings):
    """Returns a request to quantize, and its texts."""
    sizes = {"window": 12, "calibration_tokens": 120, "scored_tokens": 48}
    request = LlamaRequest(quantize="Q4_0", text=name, **sizes, **settings)
    with contextlib.ExitStack() as stack:
        return request, text.read(request, stack)


def test_of_equal_scores_the_leftmost_pair_is_joined():
    tokens = ["<unk>", "bc", "ab", "a", "b", "c", "▁"]
    fields = {"model": "llama", "tokens": tokens, "scores": [-1000.0] * len(tokens)}
    assert [tokens[i] for i in tokenizer.from_gguf(fields, "").encode("abc")] == ["▁", "ab", "c"]


def test_calibration_never_sees_the_scored_text():
    counting = tokenizer.Tokenizer(lambda _: list(range(1000)), [])
    first, second = (text.windows("", counting, 10, 200, 100, seed) for seed in (0, 1))
    assert len(np.unique(np.concatenate(list(first.values())))) == 400
    assert (first["test"] == second["test"]).all() and (
        first["calibration"] != second["calibration"]
    ).any()


@pytest.mark.parametrize("variant", ["llama3", "qwen2", "qwen3"])
def test_the_cache_gives_the_logits_of_the_whole_window(tmp_path, rng, monkeypatch, variant):
    monkeypatch.setattr(sampling, "_KEPT_BYTES", 50_000)  # One block stays, and one is read again.
    model = gguf_file.open_model(tiny.write_gguf(tmp_path / "model.gguf", variant))
    windows = rng.integers(256, size=(2, 12))
    next_logits = sampling.decoder(model, *windows.shape)
    found = np.stack([next_logits(windows[:, position], position) for position in range(12)], 1)
    expected = [tiny.numpy_logits(variant, window) for window in windows]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_sampling_in_bfloat16_gives_nearly_the_same_logits(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "multiplies_in_bfloat16", lambda inputs: True)
    model = gguf_file.open_model(tiny.write_gguf(tmp_path / "model.gguf", "qwen2"))
    [window] = windows = rng.integers(256, size=(1, 6))
    next_logits = sampling.decoder(model, *windows.shape)
    found = np.vstack([next_logits(windows[:, position], position) for position in range(6)])
    expected = tiny.numpy_logits("qwen2", window)
    assert 1e-4 < np.linalg.norm(found - expected) / np.linalg.norm(expected) < 0.03


@pytest.mark.parametrize("length", [5, 150, 301])
def test_attention_in_strips_is_that_of_jax(rng, length):
    arrays = [rng.normal(size=(2, length, heads, 8)).astype("f") for heads in (6, 2, 2)]
    expected = jax.jit(functools.partial(jax.nn.dot_product_attention, is_causal=True))(*arrays)
    np.testing.assert_allclose(jax.jit(network.causal_attention)(*arrays), expected, atol=1e-5)


def test_with_room_on_the_device_each_block_is_read_once_for_the_same_text(folder, monkeypatch):
    monkeypatch.setattr(sampling, "_KEPT_BYTES", 0)
    monkeypatch.setattr(sampling, "_MOST_WINDOWS", 2)
    model = hub_folder.open_model(folder)
    prompts = [[5], [9, 2], [7], [3]]
    with mock.patch.object(checkpoint, "read_block", wraps=checkpoint.read_block) as read_block:
        expected = sampling.sample(model, prompts, length=6, seed=0)
        assert read_block.call_count >= 2 * 5 * 2  # For each batch, step and block.
        read_block.reset_mock()
        monkeypatch.setattr(devices, "is_accelerator", lambda: True)
        monkeypatch.setattr(memory, "available_on_device", lambda: 10**9)
        np.testing.assert_array_equal(sampling.sample(model, prompts, length=6, seed=0), expected)
        assert read_block.call_count == 2


def test_tokens_are_drawn_with_the_models_probabilities(folder, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_WINDOWS", 2000)
    prompts = [[5, 9]] * 3999 + [[7, 8, 1]]
    windows = sampling.sample(hub_folder.open_model(folder), prompts, length=3, seed=0)
    assert (windows[:-1, :2] == [5, 9]).all() and windows[-1].tolist() == [7, 8, 1]
    weights = np.exp(tiny.numpy_logits("tied", [5, 9])[-1])
    expected = 3999 * weights / weights.sum()
    counts = np.bincount(windows[:-1, 2], minlength=len(expected))
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected) + 2).all()


@pytest.mark.parametrize(
    ("template", "opening"),
    [
        (
            "{{ bos_token }}{% for m in messages %}\n[{{ m.role }}] {{ m.content }}{% endfor %}",
            "<s>[user]",
        ),
        ("{{ raise_exception('No.') }}", None),
        ("{{ messages.__class__.__name__ }}: {{ messages[0].content }}", None),
        ("no place for the user", None),
    ],
)
def test_a_chat_begins_as_its_template_says(folder, template, opening):
    model = chatting(folder, template)
    assert sampling.chat_start(model) == (opening and model.tokenizer.encode(opening))


def test_each_name_in_a_mixture_gets_an_equal_share(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a").write_text("a" * 999)
    (tmp_path / "b").write_text("b" * 999)
    (tmp_path / "c").write_text("c" * 999)
    model = chatting(folder, "user: {{ messages[0].content }}")

    def windows(name, seed=0):
        request, prose = read(name, seed=seed, eval_text="c", damping=0.1)
        return text.tokenize(request, prose, model).calibration(model)

    def count_beginning_with(words, found):
        start = model.tokenizer.encode(words)
        return (found[:, : len(start)] == start).all(axis=1).sum()

    name = "a+b+a+chat+sampled"
    found = windows(name)
    assert found.shape == (10, 12) and found.dtype == np.int32
    assert [count_beginning_with(words, found) for words in ("aaaa", "bbbb", "user:")] == [4, 2, 2]
    assert (found == windows(name)).all() and (found != windows(name, seed=1)).any()

    model = chatting(folder, None)
    assert count_beginning_with("user:", windows(name)) == 0
    assert "no chat template" in capsys.readouterr().out
    (tmp_path / "b").write_text("short")
    with pytest.raises(UserError, match="b: The text has 5 tokens"):
        windows(name)


def test_a_text_is_known_by_its_contents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {"a": "one", "b": "one", "c": "two", "c++": "two"}.items():
        (tmp_path / name).write_text(content)
    (tmp_path / "d.csv").write_text("id,body\n1,two")

    def digest(name, **settings):
        _, prose = read(name, eval_text="a", damping=0.1, **settings)
        return text.digests(prose)["text"]

    assert digest("a+chat") == digest("b+chat") != digest("c+chat")
    assert digest("c++") == digest("c") == digest("d.csv", text_column="body")
    assert digest("a+d.csv", text_column="body") == digest("a+c")
    with pytest.raises(UserError, match="plus sign"):
        digest("a+")


@pytest.mark.parametrize(
    ("name", "scored"),
    [
        ("", ["speeches", "news", "manuals", "dialogues"]),
        ("mixed+news", ["speeches", "manuals", "dialogues"]),
        ("wikipedia", ["wikipedia", "speeches", "news", "manuals", "dialogues"]),
    ],
)
def test_the_default_texts_are_of_other_kinds_than_the_calibration(
    folder, tmp_path, monkeypatch, rng, name, scored
):
    (tmp_path / "text").write_text("".join(rng.choice([*"abcdefg "], 3000)))
    monkeypatch.setattr(downloads, "text", lambda name, stack: tmp_path / "text")
    tokens = text.tokenize(*read(name), hub_folder.open_model(folder))
    assert list(tokens.scored) == scored
    tested = set(map(bytes, tokens.scored["manuals"]))
    assert len(tokens.held_out) and tested.isdisjoint(map(bytes, tokens.held_out))


def test_a_short_part_of_a_mixture_is_not_scored_where_it_calibrates(folder, tmp_path):
    model, short = hub_folder.open_model(folder), tmp_path / "short.txt"
    short.write_text("".join(map(str, range(300, 330))))
    windows = len(model.tokenizer.encode(short.read_text())) // 12
    assert 5 < windows < 5 + 4  # Calibration takes 5 of them, and scoring would take 4.
    request, prose = read(f"sampled+{short}", eval_text=str(short), damping=0.1)
    assert len(text.tokenize(request, prose, model).scored["short.txt"]) == windows - 5
