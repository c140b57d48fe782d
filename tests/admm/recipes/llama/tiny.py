"""Tiny random language models in both formats, and a forward pass in NumPy to check them by."""

import json

import gguf
import numpy as np
import safetensors.numpy

from admm.recipes.llama import gguf_file, hub_folder

WIDTH, HEADS, KEY_HEADS, HIDDEN = 32, 4, 2, 64
LLAMA3 = {
    "rope_type": "llama3",
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 128,
}
VARIANTS = {
    "tied": {"model_type": "llama", "tie_word_embeddings": True},
    "llama3": {"model_type": "llama", "tie_word_embeddings": False, "rope_scaling": LLAMA3},
    "qwen2": {"model_type": "qwen2", "tie_word_embeddings": False},
    "qwen3": {"model_type": "qwen3", "tie_word_embeddings": False, "head_dim": 8},
}
TEXT = "".join(f"It's line {i * i} of the café's text, and then the end.\n" for i in range(60))

# A byte-level vocabulary spells each of the 256 bytes as a printable character.
_PRINTABLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
_MERGES = ["Ġ t", "h e", "Ġt he", "n d", "i n", "1 2"]
TOKENS = [
    *map(chr, _PRINTABLE),
    *map(chr, range(256, 324)),
    *(m.replace(" ", "") for m in _MERGES),
    "<s>",
]


def weights(variant):
    """Returns the arrays by (block or None, layer, "weight" or "bias")."""
    keys = WIDTH * KEY_HEADS // HEADS
    block = {
        "query": (WIDTH, WIDTH),
        "key": (keys, WIDTH),
        "value": (keys, WIDTH),
        "out": (WIDTH, WIDTH),
    }
    block |= {"gate": (HIDDEN, WIDTH), "up": (HIDDEN, WIDTH), "down": (WIDTH, HIDDEN)}
    block |= {"attention_norm": (WIDTH,), "mlp_norm": (WIDTH,)}
    block |= dict.fromkeys(("query_norm", "key_norm") if variant == "qwen3" else (), (8,))
    shapes = {(None, "embed", "weight"): (len(TOKENS), WIDTH), (None, "norm", "weight"): (WIDTH,)}
    if variant != "tied":
        shapes[None, "head", "weight"] = len(TOKENS), WIDTH
    for i in range(2):
        shapes |= {(i, name, "weight"): shape for name, shape in block.items()}
        if variant == "qwen2":
            shapes |= {(i, name, "bias"): block[name][:1] for name in ("query", "key", "value")}

    rng = np.random.default_rng(0)
    arrays = {}
    for key, shape in shapes.items():
        mean = 1 if len(shape) == 1 else 0  # The scales of norms lie near 1.
        arrays[key] = rng.normal(mean, 0.25, shape).astype(np.float32)
    return arrays


def _name(spelling, block, layer, kind):
    prefix = "" if block is None else spelling["block"].format(block)
    return f"{prefix}{spelling[layer]}.{kind}"


def _slowing(variant):
    """By how much Llama 3 slows each rotation. Of these four, one is kept and one is blended."""
    if variant != "llama3":
        return np.ones(4)
    blend = (128 / (2 * np.pi / 0.1) - 1) / 3
    return np.array([1, 1 / ((1 - blend) / 8 + blend), 8, 8])


def write_folder(folder, variant, shards=1, dtype=np.float32, **changes):
    folder.mkdir()
    config = {
        "hidden_size": WIDTH,
        "intermediate_size": HIDDEN,
        "num_hidden_layers": 2,
        "num_attention_heads": HEADS,
        "num_key_value_heads": KEY_HEADS,
        "vocab_size": len(TOKENS),
        "rms_norm_eps": 1e-5,
        "rope_theta": 1e4,
        "max_position_embeddings": 256,
    }
    (folder / "config.json").write_text(json.dumps(config | VARIANTS[variant] | changes))
    split = {
        "type": "ByteLevel",
        "add_prefix_space": False,
        "trim_offsets": True,
        "use_regex": True,
    }
    model = {
        "type": "BPE",
        "vocab": {t: i for i, t in enumerate(TOKENS)},
        "merges": [m.split() for m in _MERGES],
    }
    (folder / "tokenizer.json").write_text(
        json.dumps({"version": "1.0", "added_tokens": [], "model": model, "pre_tokenizer": split})
    )
    arrays = {
        _name(hub_folder.SPELLING, *key): w.astype(dtype) for key, w in weights(variant).items()
    }
    shard_by_name = {}
    for number, name in enumerate(arrays):
        suffix = f"-{number % shards}" if shards > 1 else ""
        shard_by_name[name] = f"model{suffix}.safetensors"
    for shard in set(shard_by_name.values()):
        in_shard = {name: w for name, w in arrays.items() if shard_by_name[name] == shard}
        safetensors.numpy.save_file(in_shard, folder / shard, {"format": "pt"})
    if shards > 1:
        (folder / "model.safetensors.index.json").write_text(
            json.dumps({"metadata": {}, "weight_map": shard_by_name})
        )
    return folder


def write_gguf(
    path,
    variant,
    kind="F32",
    family=None,
    change=lambda writer: None,
    splitter="gpt-2",
    pieces=None,
):
    writer = gguf.GGUFWriter(path, family or VARIANTS[variant]["model_type"])
    writer.add_block_count(2)
    writer.add_context_length(256)
    writer.add_embedding_length(WIDTH)
    writer.add_feed_forward_length(HIDDEN)
    writer.add_head_count(HEADS)
    writer.add_head_count_kv(KEY_HEADS)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_rope_freq_base(1e4)
    writer.add_tokenizer_model("llama" if pieces else "gpt2")
    writer.add_tokenizer_pre("default" if pieces else splitter)
    writer.add_token_list(pieces or TOKENS)
    writer.add_token_types([1] * (len(TOKENS) - 1) + [3])
    writer.add_token_merges(_MERGES)
    writer.add_bos_token_id(len(TOKENS) - 1)
    writer.add_eos_token_id(len(TOKENS) - 1)
    change(writer)
    if variant == "llama3":
        writer.add_tensor("rope_freqs.weight", _slowing(variant).astype("f"))
    for key, w in weights(variant).items():
        if not variant.startswith("qwen") and key[1] in ("query", "key"):
            # As llama.cpp's converter does, put the two rows of each rotary pair side by side.
            w = w.reshape(-1, 2, WIDTH // HEADS // 2, WIDTH).swapaxes(1, 2).reshape(w.shape)
        stored = gguf.GGMLQuantizationType[kind if w.ndim == 2 else "F32"]
        writer.add_tensor(
            _name(gguf_file.SPELLING, *key), gguf.quantize(w, stored), raw_dtype=stored
        )
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def numpy_logits(variant, tokens):
    """The forward pass, with each rotary pair as a complex number that is turned by its place."""
    w, count = weights(variant), len(tokens)
    turn = np.exp(
        1j * np.outer(np.arange(count), np.array([1, 0.1, 0.01, 0.001]) / _slowing(variant))
    )

    def norm(x, *key):
        return x / np.sqrt((x**2).mean(-1, keepdims=True) + 1e-5) * w[*key, "weight"]

    def linear(x, *key):
        return x @ w[*key, "weight"].T + w.get((*key, "bias"), 0)

    x = w[None, "embed", "weight"][tokens].astype(float)
    for i in range(2):
        q, k, v = (
            linear(norm(x, i, "attention_norm"), i, name).reshape(count, -1, 8)
            for name in ("query", "key", "value")
        )
        if variant == "qwen3":
            q, k = norm(q, i, "query_norm"), norm(k, i, "key_norm")
        q, k = ((y[..., :4] + 1j * y[..., 4:]) * turn[:, None] for y in (q, k))
        heads = []
        for head in range(HEADS):
            attention = np.tril(np.exp((q[:, head] @ k[:, head // 2].conj().T).real / 8**0.5))
            heads.append(attention / attention.sum(1, keepdims=True) @ v[:, head // 2])
        x = x + linear(np.hstack(heads), i, "out")
        gate, up = (linear(norm(x, i, "mlp_norm"), i, name) for name in ("gate", "up"))
        x = x + linear(gate / (1 + np.exp(-gate)) * up, i, "down")
    return linear(norm(x, None, "norm"), None, "embed" if variant == "tied" else "head")
