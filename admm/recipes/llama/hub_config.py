"""The settings of a Hugging Face folder: its architecture, and its tokenizer's special tokens.

config.json means what it does in transformers. The special tokens and chat templates are read by
the `gguf` package, as llama.cpp's own converter reads them.
"""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np

from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, network, tokenizer
from admm.recipes.llama.checkpoint import Chat
from admm.recipes.llama.network import Architecture, Rope
from admm.recipes.llama.tokenizer import Tokenizer

_CLASS_BY_FAMILY = {
    "llama": "LlamaForCausalLM",
    "mistral": "MistralForCausalLM",
    "qwen2": "Qwen2ForCausalLM",
    "qwen3": "Qwen3ForCausalLM",
}
# What transformers assumes for a key that is absent. A key that is null means something else.
_DEFAULT_KEY_HEADS = {"mistral": 8, "qwen2": 32, "qwen3": 32}
_DEFAULT_MISTRAL_WINDOW = 4096
_DEFAULT_QWEN3_HEAD_SIZE = 128
_ROLES = ("bos", "eos", "unk", "sep", "pad", "mask")  # Of the special tokens that GGUF names.

# Settings that cannot change the logits: of the file, of training, of what is returned, and of
# generation, which older files keep here.
_IRRELEVANT = frozenset(
    """
    _name_or_path _attn_implementation_autoset _commit_hash _flash_attn_2_enabled dtype torch_dtype
    transformers.js_config transformers_version unsloth_fixed unsloth_version is_llama_config
    tokenizer_class max_sequence_length max_window_layers id2label label2id num_labels problem_type
    finetuning_task task_specific_params prefix torchscript use_bfloat16 tf_legacy_loss

    attention_dropout chunk_size_feed_forward gradient_checkpointing initializer_range
    pretraining_tp

    output_attentions output_hidden_states output_scores return_dict return_dict_in_generate
    use_cache

    bos_token_id eos_token_id pad_token_id sep_token_id decoder_start_token_id forced_bos_token_id
    forced_eos_token_id bad_words_ids begin_suppress_tokens suppress_tokens diversity_penalty
    do_sample early_stopping encoder_no_repeat_ngram_size exponential_decay_length_penalty
    length_penalty max_length max_new_tokens min_length no_repeat_ngram_size num_beam_groups
    num_beams num_return_sequences remove_invalid_values repetition_penalty temperature top_k top_p
    typical_p
    """.split()
)
_HARMLESS_IF_FALSE = (
    "add_cross_attention attention_bias is_decoder is_encoder_decoder mlp_bias rope_interleaved "
    "tie_encoder_decoder use_mrope use_sliding_window"
).split()


class Vocabulary(NamedTuple):
    description: dict[str, Any]  # The contents of tokenizer.json, with all added tokens.
    special: gguf.SpecialVocab
    tokenizer: Tokenizer


def read_json(path: Path) -> Any:
    if not path.is_file():
        raise UserError(f"{path.parent} has no {path.name}.")
    return json.loads(path.read_bytes())


def architecture(folder: Path, config: dict[str, Any]) -> Architecture:
    """Returns the model's architecture, or refuses a setting that `Llama` would not follow.

    Here and in the functions below, each setting is popped as it is used. So those that are left
    at the end are the ones that we do not understand.
    """
    settings = {}
    for name, value in config.items():
        if name not in _IRRELEVANT and value is not None:
            settings[name] = value
    family = settings.pop("model_type")
    if family not in _CLASS_BY_FAMILY:
        suits_hub = not (config.get("is_encoder_decoder") or config.get("quantization_config"))
        raise checkpoint.unknown_family(folder, family, _CLASS_BY_FAMILY, suits_hub)

    width = settings.pop("hidden_size")
    heads = settings.pop("num_attention_heads")
    default_head_size = _DEFAULT_QWEN3_HEAD_SIZE if family == "qwen3" else width // heads
    head_size = settings.pop("head_dim", default_head_size)
    if "num_key_value_heads" in config:
        key_heads = settings.pop("num_key_value_heads", heads)  # Null gives one for each head.
    else:
        key_heads = _DEFAULT_KEY_HEADS.get(family, heads)

    positions = rope(folder, settings, head_size)
    found = Architecture(
        blocks=settings.pop("num_hidden_layers"),
        width=width,
        hidden=settings.pop("intermediate_size"),
        vocabulary=settings.pop("vocab_size"),
        heads=heads,
        key_heads=key_heads,
        frequencies=positions.frequencies(head_size),
        interleaved=False,
        epsilon=settings.pop("rms_norm_eps", 1e-6),
        biased=_biased_layers(family, settings),
        tied=settings.pop("tie_word_embeddings", False),
        context=_context(family, settings, has_window_key="sliding_window" in config),
        normed_heads=family == "qwen3",
        rotary_gain=positions.gain,
    )
    allowed = {
        "architectures": [[name] for name in _CLASS_BY_FAMILY.values()],
        "hidden_act": ["silu"],
        "layer_types": [["full_attention"] * min(found.blocks, checkpoint.MOST_BLOCKS)],
        "partial_rotary_factor": [1],
        "pruned_heads": [{}],
        **dict.fromkeys(_HARMLESS_IF_FALSE, [False]),
    }
    checkpoint.check_settings(folder, settings, allowed)
    return found


def _biased_layers(family: str, settings: dict[str, Any]) -> frozenset[str]:
    """Returns the layers of a block that have a bias."""
    if family == "qwen2":
        settings.pop("attention_bias", None)  # Qwen2 has these biases whatever it says.
        return frozenset(["query", "key", "value"])

    layers = []
    if family in ("llama", "qwen3") and settings.pop("attention_bias", False):
        layers += ["query", "key", "value", "out"]
    if family == "llama" and settings.pop("mlp_bias", False):
        layers += ["gate", "up", "down"]
    return frozenset(layers)


def _context(family: str, settings: dict[str, Any], has_window_key: bool) -> Any:
    """Returns the most tokens for which `Llama` gives the model's logits, or infinity."""
    context = settings.pop("max_position_embeddings", math.inf)
    if family == "mistral":
        # Within one sliding window, Mistral is Llama. Only a null turns the window off.
        default_window = math.inf if has_window_key else _DEFAULT_MISTRAL_WINDOW
        return min(context, settings.pop("sliding_window", default_window))
    if family in ("qwen2", "qwen3"):
        # It counts only with use_sliding_window, which is refused.
        settings.pop("sliding_window", None)
    return context


def rope(folder: Path, settings: dict[str, Any], head_size: int) -> Rope:
    """Pops the settings of the rotary positions."""
    # As in transformers 5, the older key replaces the newer one whole.
    older = settings.pop("rope_scaling", None)
    newer = settings.pop("rope_parameters", None)
    base = settings.pop("rope_theta", None) or 1e4
    options = {"rope_theta": base, **(older or newer or {})}

    found = Rope(base=options.pop("rope_theta"))
    older_kind = options.pop("type", "default")
    kind = options.pop("rope_type", older_kind)
    known_kinds = ["default", "linear", "llama3", "yarn"]
    checkpoint.check_settings(folder, {"rope_type": kind}, allowed={"rope_type": known_kinds})
    if kind == "linear":
        found = found._replace(factor=options.pop("factor"))
    elif kind == "yarn":
        context = options.pop("original_max_position_embeddings", None)
        context = context or settings["max_position_embeddings"]
        found = found._replace(factor=options.pop("factor"), yarn_context=context)
    elif kind == "llama3":
        # A wave that turns often within the original context stays as it is. One that turns
        # seldom is slowed by `factor`, and those between are blended.
        frequencies = network.frequencies(found.base, head_size)
        turns = options.pop("original_max_position_embeddings") * frequencies / (2 * np.pi)
        blended_turns = [options.pop("low_freq_factor"), options.pop("high_freq_factor")]
        unchanged_share = np.interp(turns, blended_turns, [0, 1])
        speed = unchanged_share + (1 - unchanged_share) / options.pop("factor")
        found = found._replace(slowing=1 / speed)
    usual = {"partial_rotary_factor": [1], "beta_fast": [32], "beta_slow": [1], "truncate": [True]}
    checkpoint.check_settings(folder, options, allowed=usual)
    return found


def vocabulary(folder: Path, config: dict[str, Any]) -> Vocabulary:
    description = read_json(folder / "tokenizer.json")
    description["added_tokens"] = _added_tokens(folder, description)
    loaded = tokenizer.from_json(description, folder)
    # Some older models say with the id -1 that they lack a token, which SpecialVocab refuses.
    roles = [role for role in _ROLES if config.get(f"{role}_token_id") != -1]
    special = gguf.SpecialVocab(folder, special_token_types=roles, n_vocab=config["vocab_size"])

    # tokenizer_config.json overrules tokenizer.json on whether a text begins with a special token.
    start = loaded.start
    if not start and "bos" in special.special_token_ids:
        start = [special.special_token_ids["bos"]]
    has_start = special.add_special_token.get("bos", bool(loaded.start))
    return Vocabulary(description, special, loaded._replace(start=start if has_start else []))


def _added_tokens(folder: Path, description: dict[str, Any]) -> list[dict[str, Any]]:
    """As in transformers, tokenizer_config.json can add tokens that tokenizer.json lacks."""
    tokens = {token["id"]: token for token in description.get("added_tokens") or []}
    if (folder / "tokenizer_config.json").is_file():
        settings = read_json(folder / "tokenizer_config.json")
        for number, token in settings.get("added_tokens_decoder", {}).items():
            tokens.setdefault(int(number), tokenizer.TOKEN_OPTIONS | token | {"id": int(number)})
    return [tokens[number] for number in sorted(tokens)]


def chat(vocabulary: Vocabulary) -> Chat | None:
    template: Any = vocabulary.special.chat_template
    if isinstance(template, list):  # Several, by their names.
        template = {entry["name"]: entry["template"] for entry in template}.get("default")
    if not template:
        return None

    text_by_id = {token["id"]: token["content"] for token in vocabulary.description["added_tokens"]}
    ids = vocabulary.special.special_token_ids
    texts = {role: text_by_id[number] for role, number in ids.items() if number in text_by_id}
    return Chat(template, texts)
