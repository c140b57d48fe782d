import contextlib
import json

import numpy as np
import pytest

from admm.jobs.errors import UserError
from admm.recipes.llama import gguf_file, hub_folder, mixtures, sampling, sampling_prompts
from tests.admm.recipes.llama import tiny


def chatting(folder, template):
    settings = {"chat_template": template, "bos_token": "<s>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    return hub_folder.open_model(folder)


@pytest.fixture
def folder(tmp_path):
    return tiny.write_folder(tmp_path / "hub", "tied")


@pytest.mark.parametrize("variant", ["llama3", "qwen2", "qwen3"])
def test_the_cache_gives_the_logits_of_the_whole_window(tmp_path, rng, monkeypatch, variant):
    monkeypatch.setattr(sampling, "_KEPT_BYTES", 50_000)  # One block stays, and one is read again.
    model = gguf_file.open_model(tiny.write_gguf(tmp_path / "model.gguf", variant))
    windows = rng.integers(256, size=(2, 12))
    next_logits = sampling.decoder(model, *windows.shape)
    found = np.stack([next_logits(windows[:, position], position) for position in range(12)], 1)
    expected = [tiny.numpy_logits(variant, window) for window in windows]
    np.testing.assert_allclose(found, expected, atol=2e-3)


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
    assert sampling_prompts.chat_start(model) == (opening and model.tokenizer.encode(opening))


def test_each_name_in_a_mixture_gets_an_equal_share(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a").write_text("a" * 999)
    (tmp_path / "b").write_text("b" * 999)
    model = chatting(folder, "user: {{ messages[0].content }}")

    def windows(name, seed=0):
        with contextlib.ExitStack() as stack:
            return mixtures.windows(mixtures.read(name, model, 12, 120, seed, stack), model, seed)

    def count_beginning_with(text, found):
        start = model.tokenizer.encode(text)
        return (found[:, : len(start)] == start).all(axis=1).sum()

    name = "a+b+a+chat+sampled"
    found = windows(name)
    assert found.shape == (10, 12) and found.dtype == np.int32
    assert [count_beginning_with(text, found) for text in ("aaaa", "bbbb", "user:")] == [4, 2, 2]
    assert (found == windows(name)).all() and (found != windows(name, seed=1)).any()

    model = chatting(folder, None)
    assert count_beginning_with("user:", windows(name)) == 0
    assert "no chat template" in capsys.readouterr().out
    (tmp_path / "b").write_text("short")
    with pytest.raises(UserError, match="b: The text has 5 tokens"):
        windows(name)


def test_a_mixture_is_known_by_its_contents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {"a": "one", "b": "one", "c": "two", "c++": "three"}.items():
        (tmp_path / name).write_text(content)
    assert all(map(mixtures.is_mixture, ["broad", "chat", "a+b"]))
    assert not any(map(mixtures.is_mixture, ["mixed", "c++"]))
    with contextlib.ExitStack() as stack:
        first, same, other = (mixtures.digest(f"{name}+chat", stack) for name in "abc")
        assert first == same != other
        (tmp_path / "d.csv").write_text("id,body\n1,two")
        assert mixtures.digest("a+d.csv", stack, "body") == mixtures.digest("a+c", stack)
        with pytest.raises(UserError, match="plus sign"):
            mixtures.digest("a+", stack)
