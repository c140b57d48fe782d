"""Opening a model's folder with transformers. No pickle is read, and no code of the model's run."""

import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers

from admm.jobs.errors import UserError
from admm.recipes import sources
from admm.recipes.hub.network import Network

SAFELY: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}
IN_FLOAT32: dict[str, Any] = {"use_safetensors": True, "dtype": torch.float32}


class Source(NamedTuple):
    """A model's folder, of which only the configuration has been read."""

    name: str  # As the user typed it.
    folder: Path
    config: Any
    # If sentence-transformers saved it, the name of the class: SentenceTransformer, CrossEncoder…
    saved_as: str

    @property
    def architecture(self) -> str:
        return (self.config.architectures or [self.config.model_type])[0]

    @property
    def files(self) -> list[Path]:
        """The files whose contents identify the model."""
        found = []
        for pattern in ("*.json", "*.safetensors", "*.txt", "*.model", "[0-9]_*/*"):
            found += [path for path in self.folder.glob(pattern) if path.is_file()]
        return sorted(found)


class Model(NamedTuple):
    """A loaded model."""

    source: Source
    network: Network
    processor: Any  # A tokenizer, or an image processor.
    max_tokens: int = 0  # Longer texts are cut to this length.
    library: Any = None  # The object of sentence-transformers, if that library read the model.
    prompts: dict[str, str] = {}  # What is put before a text, by the text's role.


def open_source(name: str) -> Source:
    """Downloads the model if it must, and refuses the kinds that no task takes."""
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    folder = sources.locate(name)
    if not (folder / "config.json").is_file():
        raise UserError(f"{name} has no config.json. Give a folder that `save_pretrained` wrote.")
    if not any(folder.glob("*.safetensors")):
        raise UserError(
            f"{name} has no model.safetensors. Pickled .bin files are never read: load the model "
            "yourself, and save it again with `save_pretrained`."
        )
    config = _pretrained(name, folder, transformers.AutoConfig)
    if config.is_encoder_decoder:
        raise UserError(
            f"{name} is an encoder-decoder model, which `hub` does not take. `admm.from_torch` "
            "does: see docs/pytorch.md."
        )
    if getattr(config, "quantization_config", None):
        raise UserError(f"{name} is quantized already. Give the model that it was made from.")
    return Source(name, folder, config, _saved_as(name, folder))


def _saved_as(name: str, folder: Path) -> str:
    if not (folder / "modules.json").exists():
        return ""
    path = folder / "config_sentence_transformers.json"
    settings = read_json(name, path) if path.exists() else {}
    return settings.get("model_type", "SentenceTransformer")


def read_json(name: str, path: Path) -> Any:
    try:
        return json.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise UserError(f"{name} has a damaged {path.name} ({error}). Fetch it again.") from error


def text_model(
    source: Source, loader: Any, max_tokens: int, outputs: Sequence[str] = ("logits",)
) -> Model:
    """Loads a model of text with `loader`, which is one of transformers' `AutoModelFor…`."""
    model = weights(source, loader)
    found = tokenizer(source)
    found.model_max_length = token_limit(model, found, max_tokens)
    network = Network(model, input_names(model, found), outputs)
    return Model(source, network, found, found.model_max_length)


def with_offsets(model: Model) -> Model:
    """Refuses a tokenizer that cannot tell which word or text each token is from."""
    if not model.processor.is_fast:
        raise UserError(
            f"The tokenizer of {model.source.name} cannot tell where its tokens are from. Give a "
            "model that has a tokenizer.json."
        )
    return model


def weights(source: Source, loader: Any) -> Any:
    """Returns the model of transformers, in float32."""
    model, details = _pretrained(
        source.name, source.folder, loader, **IN_FLOAT32, output_loading_info=True
    )
    missing = sorted(key for key in details["missing_keys"] if not key.startswith("pooler."))
    if missing:
        raise UserError(
            f"{source.name} lacks {missing[0]}, which transformers would fill at random. Give a "
            "model that was trained for its task."
        )
    turn_off_cache(model)
    return model


def turn_off_cache(model: Any) -> None:
    if hasattr(model.config, "use_cache"):
        model.config.use_cache = False


def tokenizer(source: Source) -> Any:
    """Returns a new copy of the model's tokenizer."""
    found = _pretrained(source.name, source.folder, transformers.AutoTokenizer)
    # transformers makes up an empty tokenizer if the folder has none.
    if len(found) <= len(found.all_special_ids):
        raise UserError(f"{source.name} has no tokenizer. Save the model's own in that folder.")
    return found


def image_processor(source: Source) -> Any:
    return _pretrained(source.name, source.folder, transformers.AutoImageProcessor)


def input_names(model: Any, tokenizer: Any) -> list[str]:
    taken = inspect.signature(model.forward).parameters
    offered = dict.fromkeys([*tokenizer.model_input_names, "attention_mask"])
    return [name for name in offered if name in taken]


def token_limit(model: Any, tokenizer: Any, max_tokens: int) -> int:
    """Returns the least of `max_tokens`, the tokenizer's limit and the model's positions."""
    limits = [max_tokens, tokenizer.model_max_length]
    positions = getattr(model.config, "max_position_embeddings", None) or 0
    if positions > 0:
        limits.append(positions)
    # RoBERTa counts its positions from after its padding token: 512 of its 514 can be used.
    for name, table in model.named_modules():
        padding = getattr(table, "padding_idx", None)
        if name.endswith("position_embeddings") and padding is not None:
            limits.append(len(table.weight) - padding - 1)
    return min(limits)


def refusal(name: str, library: str, error: Exception) -> UserError:
    """Explains why `library` could not load the model."""
    if "trust_remote_code" in str(error):
        return UserError(
            f"{name} needs code of its own, which is never run. Load it yourself, and use "
            "`admm.from_torch`: see docs/pytorch.md."
        )
    cause = " ".join(str(error).split())[:300].removesuffix(".")
    return UserError(f"{library} cannot load {name}: {cause}. Check the model's files.")


def _pretrained(name: str, folder: Path, loader: Any, **options: Any) -> Any:
    try:
        return loader.from_pretrained(folder, **SAFELY, **options)
    except Exception as error:  # transformers raises many kinds for a folder that it cannot read.
        raise refusal(name, "transformers", error) from error
