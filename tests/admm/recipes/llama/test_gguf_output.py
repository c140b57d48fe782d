import json
import tracemalloc

import gguf
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from gguf import GGMLQuantizationType as Kind

from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, gguf_file, gguf_output, hub_folder
from admm.recipes.llama.tokenizer import SPLITTERS
from tests.admm.recipes.llama import tiny
from tests.admm.recipes.llama.test_llama import logits
from tests.helpers import optional

PROSE = "It's 12345 o'clock:  THEY'LL say\n\n  “naïve” 東京 🙂\tand the end.  \n"
START = len(tiny.TOKENS) - 1


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def edit_tensors(folder, edit):
    arrays = safetensors.numpy.load_file(folder / "model.safetensors")
    edit(arrays)
    safetensors.numpy.save_file(arrays, folder / "model.safetensors")


def add_biases(arrays):
    rng = np.random.default_rng(1)
    for name in [name for name in arrays if "_proj" in name]:
        arrays[name.replace("weight", "bias")] = rng.normal(size=len(arrays[name])).astype("f")


def added(token_id, content, special):
    options = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized"), False)
    return {"id": token_id, "content": content, "special": special, **options}


def starting_with(token, token_id):
    text = {"Sequence": {"id": "A", "type_id": 0}}
    return {
        "type": "TemplateProcessing",
        "single": [{"SpecialToken": {"id": token, "type_id": 0}}, text],
        "pair": [text, {"Sequence": {"id": "B", "type_id": 0}}],
        "special_tokens": {token: {"id": token, "ids": [token_id], "tokens": [token]}},
    }


def widen_table(folder, rows):
    def edit(arrays):
        table = np.random.default_rng(0).normal(0, 0.25, (rows, tiny.WIDTH))
        arrays["model.embed_tokens.weight"] = table.astype("f")

    edit_tensors(folder, edit)
    edit_json(folder / "config.json", vocab_size=rows)


def converted(folder):
    model, path = hub_folder.open_model(folder), folder.with_suffix(".gguf")
    gguf_output.write(gguf_output.layout(model), path, {}, lambda leaf: None)
    return model, path


def fields(path):
    return {key: field.contents() for key, field in gguf.GGUFReader(path).fields.items()}


@pytest.mark.parametrize(
    ("variant", "splitter", "changes"),
    [
        ("tied", "smollm", {"attention_bias": True, "mlp_bias": True, "rope_theta": 50}),
        (
            "tied",
            "gpt-2",
            {"model_type": "mistral", "rope_scaling": {"type": "linear", "factor": 4}},
        ),
        ("llama3", "llama-bpe", {}),
        ("qwen2", "qwen2", {}),
        ("qwen3", "qwen2", {}),
    ],
)
@pytest.mark.slow
def test_llama_cpp_gives_the_folders_tokens_and_logits(
    in_llama_cpp, tmp_path, variant, splitter, changes
):
    folder = tiny.write_folder(tmp_path / "hub", variant, **changes)
    if "mlp_bias" in changes:
        edit_tensors(folder, add_biases)
    edit_json(
        folder / "tokenizer.json",
        pre_tokenizer={"type": "Sequence", "pretokenizers": SPLITTERS[splitter]},
        added_tokens=[added(START, "<s>", special=True)],
        post_processor=starting_with("<s>", START) if variant == "llama3" else None,
    )
    model, path = converted(folder)
    assert fields(path)["tokenizer.ggml.pre"] == splitter

    tokens, expected = in_llama_cpp(path, PROSE + "<s>12")
    assert tokens == model.tokenizer.start + model.tokenizer.encode(PROSE + "<s>12")
    # llama.cpp keeps keys and values in half precision.
    np.testing.assert_allclose(logits(model, tokens), expected, atol=0.05)


@pytest.mark.parametrize("form", ["normalizer", "Metaspace", "no prefix"])
@pytest.mark.slow
def test_sentence_pieces_give_the_tokens_of_sentencepiece(in_llama_cpp, tmp_path, form):
    sentencepiece = optional("sentencepiece")
    with (tmp_path / "pieces").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(tiny.TEXT.splitlines()),
            model_writer=file,
            vocab_size=350,
            model_type="bpe",
            byte_fallback=True,
            normalization_rule_name="identity",
            remove_extra_whitespaces=False,
            add_dummy_prefix=form != "no prefix",
            minloglevel=2,
        )
    theirs = sentencepiece.SentencePieceProcessor(str(tmp_path / "pieces"))
    vocabulary = {theirs.id_to_piece(token_id): token_id for token_id in range(350)}
    merges = []
    for piece in vocabulary:  # The best comes first.
        for cut in range(1, len(piece)):
            if piece[:cut] in vocabulary and piece[cut:] in vocabulary:
                merges.append(f"{piece[:cut]} {piece[cut:]}")

    replace = {"type": "Replace", "pattern": {"String": " "}, "content": "▁"}
    prepend = {"type": "Prepend", "prepend": "▁"}
    metaspace = {"type": "Metaspace", "replacement": "▁", "prepend_scheme": "first", "split": False}
    normalizers = {"normalizer": [prepend, replace], "Metaspace": [], "no prefix": [replace]}
    folder = tiny.write_folder(tmp_path / "hub", "tied")
    widen_table(folder, 350)
    edit_json(
        folder / "tokenizer.json",
        model={"type": "BPE", "vocab": vocabulary, "merges": merges, "byte_fallback": True},
        normalizer={"type": "Sequence", "normalizers": normalizers[form]},
        pre_tokenizer=metaspace if form == "Metaspace" else None,
        added_tokens=[added(1, "<s>", special=True)],
        post_processor=starting_with("<s>", 1),
    )
    text = tiny.TEXT[:200] + PROSE
    assert in_llama_cpp(converted(folder)[1], text)[0] == [1, *theirs.encode(text)]


def chat_model(folder):
    """As in DeepSeek's models, only tokenizer_config.json has the start and some of the tokens."""
    tiny.write_folder(folder, "tied", bos_token_id=START, pad_token_id=-1)
    widen_table(folder, START + 5)
    edit_json(
        folder / "tokenizer.json",
        added_tokens=[added(START, "<s>", True), added(START + 1, "<|end|>", False)],
    )
    settings = {
        "add_bos_token": True,
        "eos_token": {"content": "<|end|>"},
        "added_tokens_decoder": {START + 2: {"content": "<a b>"}},
    }
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    generation = {"eos_token_id": [START, START + 1], "temperature": 0.5}
    (folder / "generation_config.json").write_text(json.dumps(generation))
    (folder / "chat_template.jinja").write_text("plain")
    (folder / "additional_chat_templates").mkdir()
    for name in ("tools", "rag", "code"):
        (folder / f"additional_chat_templates/{name}.jinja").write_text(f"with {name}")
    (folder / "README.md").write_text("---\ntitle: a: b\n---\n")  # No valid YAML.
    return folder


def test_special_tokens_templates_and_generation_come_along(tmp_path):
    model, path = converted(chat_model(tmp_path / "hub"))
    found = fields(path)
    ids = [found[f"tokenizer.ggml.{role}_token_id"] for role in ("bos", "eos", "eot")]
    assert ids == [START, START + 1, START]
    assert found["tokenizer.ggml.add_bos_token"] and model.tokenizer.start == [START]
    assert found["tokenizer.ggml.tokens"][START + 2] == "<a b>"
    assert found["tokenizer.ggml.token_type"][-4:] == [3, 4, 5, 5]  # Control, a user's, unused.
    assert found["tokenizer.chat_templates"] == ["code", "rag", "tools"]
    assert found["tokenizer.chat_template.tools"] == "with tools"
    assert (
        model.chat == gguf_file.open_model(path).chat == ("plain", {"bos": "<s>", "eos": "<|end|>"})
    )
    described = [found[f"general.{key}"] for key in ("name", "sampling.temp")]
    assert described == ["hub", 0.5]


@pytest.mark.slow
def test_llama_cpp_begins_and_splits_a_chat_as_we_do(in_llama_cpp, tmp_path):
    model, path = converted(chat_model(tmp_path / "hub"))
    text = "the<a b> end<|end|>"
    tokens = model.tokenizer.start + model.tokenizer.encode(text)
    assert in_llama_cpp(path, text)[0] == tokens and START + 2 in tokens


def test_a_sampling_setting_of_the_wrong_type_is_refused(tmp_path):
    folder = tiny.write_folder(tmp_path / "hub", "tied")
    (folder / "generation_config.json").write_text('{"top_k": "many"}')
    with pytest.raises(UserError, match="wrong type"):
        gguf_output.layout(hub_folder.open_model(folder))


@pytest.mark.parametrize(
    ("variant", "config", "tokenizer", "reason"),
    [
        ("tied", {}, {"pre_tokenizer": {"type": "Whitespace"}}, "splits text"),
        ("tied", {}, {"normalizer": {"type": "Lowercase"}}, "splits text"),
        ("tied", {}, {"added_tokens": [added(999, "<x>", True)]}, "more tokens"),
        (
            "tied",
            {},
            {"model": {"type": "Unigram", "vocab": [["a", 0.0]]}, "pre_tokenizer": None},
            "type Unigram",
        ),
        ("qwen2", {"rope_scaling": tiny.LLAMA3}, {}, "no rope_type llama3"),
    ],
)
def test_what_llama_cpp_would_run_otherwise_is_refused(
    tmp_path, variant, config, tokenizer, reason
):
    folder = tiny.write_folder(tmp_path / "hub", variant, **config)
    edit_json(folder / "tokenizer.json", **tokenizer)
    with pytest.raises(UserError, match=f"{reason}.*convert_hf_to_gguf"):
        gguf_output.layout(hub_folder.open_model(folder))


def test_a_tokenizer_that_only_looks_known_is_refused(tmp_path):
    folder = tiny.write_folder(tmp_path / "hub", "tied")
    model = json.loads((folder / "tokenizer.json").read_text())["model"]
    edit_json(folder / "tokenizer.json", model=model | {"end_of_word_suffix": "</w>"})
    with pytest.raises(UserError, match="other tokens"):
        gguf_output.layout(hub_folder.open_model(folder))


@pytest.mark.parametrize("source", ["folder", "gguf"])
@pytest.mark.slow
def test_given_bytes_arrive_in_a_file_of_the_promised_size(in_llama_cpp, tmp_path, source):
    def with_more_metadata(writer):
        writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q4_1)
        writer.add_string("quantize.imatrix.file", "old")
        writer.add_license("mit")

    if source == "folder":
        folder = tiny.write_folder(tmp_path / "hub", "llama3", shards=2, dtype=jnp.bfloat16)
        model = hub_folder.open_model(folder)
    else:
        path = tiny.write_gguf(tmp_path / "in.gguf", "llama3", "Q4_1", change=with_more_metadata)
        model = gguf_file.open_model(path)
    assert model.quantized_types == (() if source == "folder" else ("Q4_1",))

    layout = gguf_output.layout(model, hidden=32)
    kinds = gguf_output.all_matrices_in(layout, Kind.Q5_0)
    kinds["block1/key/weight"] = Kind.Q8_0
    del kinds["head/weight"]
    expected = {}

    def data(leaf):
        narrow = tuple(slice(size) for size in layout.shapes[leaf])
        expected[leaf] = np.float32(model.read(leaf)[narrow])
        if leaf not in kinds:
            return None
        blocks = gguf.quantize(expected[leaf], kinds[leaf])
        expected[leaf] = gguf.dequantize(blocks, kinds[leaf])
        return blocks

    target = tmp_path / "out.gguf"
    gguf_output.write(layout, target, kinds, data)
    assert target.stat().st_size == gguf_output.size(layout, kinds)
    table_bytes = [
        gguf_output.tensor_bytes(layout.contents, layout.shapes["embed/embedding"], kind)
        for kind in (Kind.F16, Kind.Q5_0)
    ]
    larger = gguf_output.size(layout, kinds | {"embed/embedding": Kind.F16})
    assert larger - target.stat().st_size == table_bytes[0] - table_bytes[1]

    found = fields(target)
    assert found["general.file_type"] == gguf.LlamaFileType.MOSTLY_Q5_0
    assert "quantize.imatrix.file" not in found
    assert source == "folder" or found["general.license"] == "mit"

    # The given weights, in the source's order of rows, make the model that the file holds.
    given = model._replace(architecture=model.architecture._replace(hidden=32), read=expected.get)
    tokens, their_logits = in_llama_cpp(target, PROSE)
    wanted = logits(given, tokens)
    np.testing.assert_allclose(logits(gguf_file.open_model(target), tokens), wanted, atol=2e-4)
    assert np.abs(wanted - their_logits).mean() < 0.05  # It rounds the activations to 8 bits too.


def test_a_failed_write_leaves_the_old_file(tmp_path):
    layout = gguf_output.layout(hub_folder.open_model(tiny.write_folder(tmp_path / "hub", "tied")))
    target = tmp_path / "out.gguf"
    target.write_text("old")
    halves = gguf_output.all_matrices_in(layout, Kind.F16)
    with pytest.raises(ValueError, match="but was given 3"):
        gguf_output.write(layout, target, halves, lambda leaf: np.zeros(3, np.uint8))
    with pytest.raises(UserError, match="too large for F16"):
        gguf_output.write(layout, target, halves, lambda leaf: np.full(layout.shapes[leaf], 1e6))
    with pytest.raises(ValueError, match="Q4_K cannot hold rows of 32"):
        gguf_output.size(layout, {"embed/embedding": Kind.Q4_K})
    assert target.read_text() == "old" and len(list(tmp_path.iterdir())) == 2


def test_one_tensor_is_in_memory_at_a_time(tmp_path):
    model = hub_folder.open_model(tiny.write_folder(tmp_path / "hub", "tied"))
    layout = gguf_output.layout(model, hidden=8192)  # Six matrices of 1 MiB.
    tracemalloc.start()
    try:
        gguf_output.write(
            layout, tmp_path / "out.gguf", {}, lambda leaf: np.ones(layout.shapes[leaf], "f")
        )
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 2**20 < peak < 2 * 2**20


def test_a_block_is_read_alone(tmp_path):
    model = gguf_file.open_model(tiny.write_gguf(tmp_path / "model.gguf", "qwen2"))
    block = checkpoint.read_block(model, 1)
    expected = {key[1:]: array for key, array in tiny.weights("qwen2").items() if key[0] == 1}
    assert sum(map(len, block.values())) == len(expected)
    np.testing.assert_array_equal(block["key"]["bias"], expected["key", "bias"])
    np.testing.assert_array_equal(block["down"]["weight"], expected["down", "weight"])


def assert_says_all_that_the_gguf_package_reads(folder, path):
    """llama.cpp's converter takes the special tokens, templates and sampling from these readers."""
    theirs = gguf.GGUFWriter(None, "llama")
    gguf.SpecialVocab(folder).add_to_gguf(theirs, quiet=True)
    gguf.Metadata.load(model_path=folder).set_gguf_meta_model(theirs)
    ours = gguf.GGUFReader(path).fields
    compared = [key for key in theirs.kv_data[0] if key.startswith(("tokenizer", "general.sampl"))]
    for key in compared:
        found, expected = ours[key].contents(), theirs.kv_data[0][key].value
        if isinstance(expected, list):
            found, expected = sorted(found), sorted(expected)
        assert found == pytest.approx(expected), key
    return compared


def test_the_metadata_is_that_of_the_gguf_packages_own_readers(tmp_path):
    folder = tiny.write_folder(tmp_path / "hub", "tied", bos_token_id=START, eos_token_id=START)
    settings = {"add_bos_token": True, "add_eos_token": False, "chat_template": "{{ messages }}"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    (folder / "generation_config.json").write_text(json.dumps({"temperature": 0.6, "top_k": 20}))
    model = hub_folder.open_model(folder)
    gguf_output.write(gguf_output.layout(model), tmp_path / "a.gguf", {}, lambda leaf: None)
    compared = assert_says_all_that_the_gguf_package_reads(folder, tmp_path / "a.gguf")
    assert {"tokenizer.ggml.add_bos_token", "general.sampling.temp"} <= set(compared)
    assert model.tokenizer.start == [START]
