"""The names and sizes that people type, against llama-quantize."""

import re
import subprocess

import gguf
import numpy as np
import pytest

from admm.recipes.llama import gguf_file, gguf_output, presets, pruning, quantizing
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.settings import read_request
from tests.admm.recipes.llama import tiny


def write_outline(path, family, depth, width, hidden, key_heads, is_tied):
    """Writes a model with four heads, whose weights are a hole in the file."""
    writer = gguf.GGUFWriter(path, family)
    writer.add_block_count(depth)
    writer.add_context_length(256)
    writer.add_embedding_length(width)
    writer.add_feed_forward_length(hidden)
    writer.add_head_count(4)
    writer.add_head_count_kv(key_heads)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(tiny.TOKENS)
    writer.add_token_types([1] * len(tiny.TOKENS))
    writer.add_token_merges(["h e"])

    keys = width // 4 * key_heads
    block = {"attn_q": (width, width), "attn_k": (keys, width), "attn_v": (keys, width)}
    block |= {"attn_output": (width, width), "attn_norm": (width,), "ffn_norm": (width,)}
    block |= {"ffn_gate": (hidden, width), "ffn_up": (hidden, width), "ffn_down": (width, hidden)}
    table = len(tiny.TOKENS), width
    shapes = {"token_embd.weight": table, "output_norm.weight": (width,)}
    if not is_tied:
        shapes["output.weight"] = table
    for number in range(depth):
        shapes |= {f"blk.{number}.{name}.weight": shape for name, shape in block.items()}
        if family == "qwen2":
            shapes |= {f"blk.{number}.attn_{x}.bias": block[f"attn_{x}"][:1] for x in "qkv"}
    sizes = {name: 4 * int(np.prod(shape)) for name, shape in shapes.items()}
    for name, shape in shapes.items():
        writer.add_tensor_info(name, shape, np.dtype("f"), sizes[name])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    writer.close()
    with path.open("rb+") as file:
        file.truncate(path.stat().st_size + 32 + sum(sizes.values()))
    return path


@pytest.mark.parametrize(
    ("sizes", "names"),
    [
        (("llama", 18, 256, 256, 1, False), presets.NAMES),
        (("llama", 9, 288, 256, 2, True), presets.NAMES),  # Nearly all matrices fall back.
        (("llama", 80, 256, 96, 2, True), ["Q4_K_M"]),  # These two count as models of 70B.
        (("qwen2", 80, 256, 256, 4, False), ["Q3_K_S"]),
    ],
)
def test_a_preset_gives_each_tensor_the_type_that_llama_quantize_does(
    prefix, tmp_path, monkeypatch, sizes, names
):
    path = write_outline(tmp_path / "model.gguf", *sizes)
    model = gguf_file.open_model(path)
    tensors = model.as_gguf().tensors
    monkeypatch.setattr(quantizing, "_pruned_already", lambda *_: set())  # All weights are zero.
    for name in names:
        command = [f"{prefix}/bin/llama-quantize", "--dry-run", path, name]
        log = subprocess.run(command, capture_output=True, check=True).stderr.decode("latin-1")
        listed = re.findall(r"\] (\S+) +- \[.*-> .* MiB \((\w+)\)", log)

        request, _ = read_request(LlamaRequest, {"quantize": name.lower()})
        chosen = quantizing.select(request, model, pruning.read_budget(request, model)).types
        found = {tensors[leaf].name: type.name for leaf, type in chosen.items()}
        assert found == {tensor: type.upper() for tensor, type in listed}, name


@pytest.mark.parametrize(
    ("text", "megabytes"),
    [("80", 80), ("80MB", 80), ("4.5GB", 4500), ("1.001 gb", 1001), ("2GiB", 2147.483648)],
)
def test_a_size_may_have_a_unit(text, megabytes):
    request, _ = read_request(LlamaRequest, {"megabytes": text})
    assert request.megabytes == megabytes


def test_a_file_has_the_label_of_its_preset(tmp_path):
    layout = gguf_output.layout(gguf_file.open_model(tiny.write_gguf(tmp_path / "a.gguf", "tied")))
    gguf_output.write(layout, tmp_path / "b.gguf", {}, lambda leaf: None, "Q4_K_M")
    label = gguf.GGUFReader(tmp_path / "b.gguf").fields["general.file_type"].contents()
    assert label == 15  # As `llama-quantize --help` numbers it.
