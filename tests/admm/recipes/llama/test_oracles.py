"""Agreement with transformers and llama.cpp. .ci/run installs both."""

import io

import gguf
import numpy as np
import pytest

from admm.jobs.errors import UserError
from admm.recipes import sources
from admm.recipes.llama import blocks, gguf_file, gguf_output, hub_folder, settings, tokenizer
from experiments import llama
from tests.admm.recipes.llama import tiny
from tests.admm.recipes.llama.test_gguf_output import assert_says_all_that_the_gguf_package_reads
from tests.admm.recipes.llama.test_llama import SMALL, logits
from tests.helpers import optional

pytestmark = pytest.mark.slow
torch, transformers = optional("torch"), optional("transformers")
PROSE = "It's 12345 o'clock:  THEY'LL say\n\n  “naïve” 東京 🙂\tand the end.  \n"


YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}


def their_logits(folder, tokens, **options):
    model = transformers.AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, **options
    )
    return model(torch.tensor([tokens])).logits[0].detach().numpy()


def pruned(source, folder, *more):
    (folder / "text").write_text(tiny.TEXT, "utf-8")
    flags = f"--weights={source}", f"--text={folder / 'text'}", f"--workdir={folder / 'run'}"
    return folder / "run" / llama.main([*SMALL, *flags, *more])["outputs"][0]


@pytest.mark.parametrize("variant", tiny.VARIANTS)
def test_folders_in_transformers(tmp_path, variant):
    source = tiny.write_folder(tmp_path / "hub", variant, shards=2)
    transformers.AutoModelForCausalLM.from_pretrained(source).save_pretrained(tmp_path / "theirs")
    theirs = transformers.PreTrainedTokenizerFast(tokenizer_file=str(source / "tokenizer.json"))
    theirs.save_pretrained(tmp_path / "theirs")
    for folder in (source, tmp_path / "theirs", pruned(source, tmp_path)):
        model = hub_folder.open_model(folder)
        tokens = model.tokenizer.encode(PROSE)
        assert tokens == theirs.encode(PROSE)
        np.testing.assert_allclose(logits(model, tokens), their_logits(folder, tokens), atol=2e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"model_type": "mistral", "sliding_window": 128},
        {"model_type": "mistral", "sliding_window": None, "head_dim": 8},
        {
            "rope_scaling": {"rope_type": "linear", "factor": 2.0},
            "rope_parameters": {"rope_type": "linear", "factor": 4.0, "rope_theta": 50.0},
        },
        {"rope_scaling": YARN},
    ],
)
def test_settings_mean_what_they_do_in_transformers(tmp_path, changes):
    folder, tokens = tiny.write_folder(tmp_path / "hub", "tied", **changes), list(range(99))
    found = logits(hub_folder.open_model(folder), tokens)
    np.testing.assert_allclose(found, their_logits(folder, tokens), atol=2e-4)


def assert_agrees(in_llama_cpp, path, text=PROSE):
    model, (tokens, expected) = gguf_file.open_model(path), in_llama_cpp(path, text)
    assert model.tokenizer.start + model.tokenizer.encode(text) == tokens
    # llama.cpp keeps keys and values in half precision.
    np.testing.assert_allclose(logits(model, tokens), expected, atol=0.05)


@pytest.mark.parametrize(
    ("variant", "splitter"),
    [("tied", "smollm"), ("llama3", "llama-bpe"), ("qwen2", "qwen2"), ("qwen3", "qwen2")],
)
def test_ggufs_in_llama_cpp(in_llama_cpp, tmp_path, variant, splitter):
    source = tiny.write_gguf(tmp_path / "model.gguf", variant, splitter=splitter)
    assert_agrees(in_llama_cpp, source)
    assert_agrees(in_llama_cpp, pruned(source, tmp_path))


def as_gguf(folder, path):
    layout = gguf_output.layout(hub_folder.open_model(folder))
    gguf_output.write(layout, path, {}, lambda leaf: None)
    return path


def test_yarn_positions_are_the_same_in_transformers_and_in_llama_cpp(in_llama_cpp, tmp_path):
    folder = tiny.write_folder(tmp_path / "hub", "qwen2", rope_scaling=YARN)
    path = as_gguf(folder, tmp_path / "model.gguf")
    tokens, found = in_llama_cpp(path, PROSE)
    np.testing.assert_allclose(found, their_logits(folder, tokens), atol=0.05)
    assert_agrees(in_llama_cpp, path)
    assert np.abs(found - tiny.numpy_logits("qwen2", tokens)).max() > 0.2


def test_a_tied_model_that_stores_its_own_head_uses_it(in_llama_cpp, tmp_path):
    folder = tiny.write_folder(tmp_path / "hub", "qwen2", tie_word_embeddings=True)
    tokens, found = in_llama_cpp(as_gguf(folder, tmp_path / "model.gguf"), PROSE)
    np.testing.assert_allclose(found, tiny.numpy_logits("qwen2", tokens), atol=0.05)
    np.testing.assert_allclose(found, their_logits(folder, tokens), atol=0.05)


NARROW = "--keep=*/up:channels:32"


def test_narrow_mlps_give_a_smaller_folder(tmp_path):
    source, tokens = tiny.write_folder(tmp_path / "hub", "qwen3", shards=2), list(range(99))
    folder = pruned(source, tmp_path, NARROW)
    model = hub_folder.open_model(folder)
    assert model.architecture.hidden == 32
    # Six matrices of float32 each lose 32 channels of 32 weights.
    assert model.bytes == hub_folder.open_model(source).bytes - 4 * 6 * 32 * 32
    np.testing.assert_allclose(logits(model, tokens), their_logits(folder, tokens), atol=2e-4)


def test_narrow_mlps_give_a_smaller_gguf_of_the_same_types(in_llama_cpp, tmp_path):
    source = tiny.write_gguf(tmp_path / "model.gguf", "tied", "Q8_0", splitter="smollm")
    with pytest.raises(UserError, match="multiple of 32"):
        pruned(source, tmp_path, "--keep=*/up:channels:40")
    with pytest.raises(UserError, match="one MLP width"):
        pruned(source, tmp_path, "--keep=structured:80%")
    path = pruned(source, tmp_path, NARROW)
    assert path.stat().st_size < source.stat().st_size - 6 * 32 * 32
    for old, new in zip(
        gguf.GGUFReader(source).tensors, gguf.GGUFReader(path).tensors, strict=True
    ):
        assert old.tensor_type == new.tensor_type
        assert "ffn_up" not in old.name or set(map(bytes, new.data)) < set(map(bytes, old.data))
    tokens, expected = in_llama_cpp(path, PROSE)  # It rounds the activations to 8 bits too.
    assert np.abs(logits(gguf_file.open_model(path), tokens) - expected).mean() < 0.05


@pytest.mark.parametrize("alias", tokenizer.ALIASES)
def test_aliases_of_splitters(in_llama_cpp, tmp_path, alias):
    path = tiny.write_gguf(tmp_path / "model.gguf", "tied", splitter=alias)
    ours = gguf_file.open_model(path).tokenizer
    their_tokens, _ = in_llama_cpp(path, PROSE)
    assert ours.start + ours.encode(PROSE) == their_tokens


@pytest.mark.parametrize(
    ("key", "kind"),
    [("scale_linear", None), ("scaling.factor", None), ("scaling.factor", "none")],
)
def test_rope_factors(in_llama_cpp, tmp_path, key, kind):
    def change(writer):
        writer.add_float32(f"llama.rope.{key}", 4)
        if kind:
            writer.add_string("llama.rope.scaling.type", kind)

    assert_agrees(in_llama_cpp, tiny.write_gguf(tmp_path / "model.gguf", "tied", change=change))


@pytest.mark.parametrize("scores", [[0] * 6, [1, 1, 2, 0, 2, 1]])
def test_equal_scores(in_llama_cpp, tmp_path, rng, scores):
    pieces = [
        *(f"<0x{byte:02X}>" for byte in range(256)),
        "bc",
        "ab",
        "▁a",
        "abc",
        "cc",
        "c▁",
        "<s>",
    ]

    def change(writer):
        writer.add_token_scores([0.0] * 256 + [*map(float, scores), 0.0])

    path = tiny.write_gguf(tmp_path / "model.gguf", "tied", change=change, pieces=pieces)
    assert_agrees(in_llama_cpp, path, "".join(rng.choice([*"abc ", "é"], 150)) + "<s>ab")


def test_a_sentencepiece_vocabulary():
    sentencepiece = optional("sentencepiece")
    options = dict(
        model_type="bpe",
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
    )
    file = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(tiny.TEXT.splitlines()),
        model_writer=file,
        vocab_size=350,
        **options,
    )
    theirs = sentencepiece.SentencePieceProcessor(model_proto=file.getvalue())
    fields = {
        "model": "llama",
        "tokens": theirs.id_to_piece(list(range(350))),
        "scores": theirs.get_score(list(range(350))),
    }
    assert tokenizer.from_gguf(fields, "").encode(PROSE + tiny.TEXT) == theirs.encode(
        PROSE + tiny.TEXT
    )


def test_the_default_model_from_the_hub(in_llama_cpp, tmp_path):
    folder, text = sources.locate(settings.MODEL), f"<|im_start|>user\n{PROSE}"
    model = hub_folder.open_model(folder)
    theirs = transformers.AutoTokenizer.from_pretrained(folder)
    tokens = model.tokenizer.start + model.tokenizer.encode(text)
    assert tokens == theirs.encode(text) and model.chat.template == theirs.chat_template
    expected = their_logits(folder, tokens)
    [found] = blocks.predictor(model, [np.array([tokens])])(0)
    np.testing.assert_allclose(found, expected, atol=2e-3)

    layout = gguf_output.layout(model)
    halves = gguf_output.all_matrices_in(layout, gguf.GGMLQuantizationType.F16)
    gguf_output.write(layout, tmp_path / "model.gguf", halves, lambda leaf: None)
    assert_says_all_that_the_gguf_package_reads(folder, tmp_path / "model.gguf")
    their_tokens, converted = in_llama_cpp(tmp_path / "model.gguf", text)
    assert their_tokens == tokens and np.abs(converted - expected).mean() < 0.05
