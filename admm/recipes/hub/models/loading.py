"""Opening a model's folder. No pickle is read, and no code of the model's is run.

transformers loads most models. Embedders and rerankers are left to sentence-transformers, which
then also tokenizes for them and pools their outputs, so that they behave as they do for its users.
"""

import copy
import inspect
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers

from admm.jobs.errors import UserError
from admm.recipes import sources
from admm.recipes.hub.models.network import POOLING_MASK, HubNetwork

EMBEDDER, CROSS_ENCODER = "SentenceTransformer", "CrossEncoder"  # sentence-transformers' classes.
_SAFELY: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}
_IN_FLOAT32: dict[str, Any] = {"use_safetensors": True, "dtype": torch.float32}
_NO_LIMIT = 1_000_000  # Tokens.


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


class HubModel(NamedTuple):
    """A loaded model."""

    source: Source
    network: HubNetwork
    processor: Any  # A tokenizer, or an image processor.
    max_tokens: int = 0  # Longer texts are cut to this length.
    library: Any = None  # The object of sentence-transformers, if that library read the model.
    prompts: dict[str, str] = {}  # What is put before a text, by the text's role.
    long_tokens: int = 0  # The length of the examples that we make: joined texts, and windows.


class TextSettings(NamedTuple):
    """The user's settings for how a model gets its texts."""

    max_tokens: int  # With 0, only the model limits the length.
    query_prefix: str = ""
    passage_prefix: str = ""


def open_source(
    name: str,
    check: Callable[[Source], object] = lambda source: None,
    revision: str = "",
    with_weights: bool = True,
) -> Source:
    """Downloads the model if it must. `check` can refuse it before its weights are fetched."""

    def checked(folder: Path) -> Source:
        source = Source(name, folder, _read_config(name, folder), _saved_as(name, folder))
        check(source)
        return source

    source = checked(sources.locate(name, checked, revision, with_weights))
    is_whole = with_weights or sources.is_local(name)
    if is_whole and not any(source.folder.glob("*.safetensors")):
        raise UserError(
            f"{name} has no model.safetensors. Pickled .bin files are never read: load the model "
            "yourself, and save it again with `save_pretrained`."
        )
    return source


def _read_config(name: str, folder: Path) -> Any:
    if not (folder / "config.json").is_file():
        raise UserError(f"{name} has no config.json. Give a folder that `save_pretrained` wrote.")
    config = _pretrained(name, folder, transformers.AutoConfig)
    if config.is_encoder_decoder:
        raise UserError(
            f"{name} is an encoder-decoder model, which `hub` does not take. `admm.from_torch` "
            "does: see docs/pytorch.md."
        )
    if getattr(config, "quantization_config", None):
        raise UserError(f"{name} is quantized already. Give the model that it was made from.")
    return config


def skeleton(source: Source) -> Any:
    """Builds the model from its configuration alone, with shapes for weights and no task's head."""
    try:
        with torch.device("meta"):
            return transformers.AutoModel.from_config(source.config, trust_remote_code=False)
    except Exception as error:  # It raises many kinds for a configuration that it cannot build.
        raise _refusal(source.name, "transformers", error) from error


def table_name(model: Any) -> str:
    """Names the weights in which a model of text looks up its tokens."""
    table = model.get_input_embeddings().weight
    return next(name for name, weight in model.named_parameters() if weight is table)


def _saved_as(name: str, folder: Path) -> str:
    if not (folder / "modules.json").exists():
        return ""
    path = folder / "config_sentence_transformers.json"
    settings = _read_json(name, path) if path.exists() else {}
    return settings.get("model_type", "SentenceTransformer")


def _read_json(name: str, path: Path) -> Any:
    try:
        return json.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise UserError(f"{name} has a damaged {path.name} ({error}). Fetch it again.") from error


def text_model(
    source: Source, loader: Any, max_tokens: int, outputs: Sequence[str] = ("logits",)
) -> HubModel:
    """Loads a model of text with `loader`, which is one of transformers' `AutoModelFor…`."""
    model = weights(source, loader)
    found = tokenizer(source)
    found.model_max_length = _token_limit(model, found, max_tokens)
    network = HubNetwork(model, _input_names(model, found), outputs)
    limit = found.model_max_length
    return HubModel(source, network, found, limit, long_tokens=limit)


def with_offsets(model: HubModel) -> HubModel:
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
        source.name, source.folder, loader, **_IN_FLOAT32, output_loading_info=True
    )
    missing = sorted(key for key in details["missing_keys"] if not key.startswith("pooler."))
    if missing:
        raise UserError(
            f"{source.name} lacks {missing[0]}, which transformers would fill at random. Give a "
            "model that was trained for its task."
        )
    for name, weight in model.named_parameters():
        if not weight.isfinite().all():
            raise UserError(f"{source.name} is damaged: some weights of {name} are not finite.")
    _turn_off_cache(model)
    return model


def _turn_off_cache(model: Any) -> None:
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


def _input_names(model: Any, tokenizer: Any) -> list[str]:
    taken = inspect.signature(model.forward).parameters
    offered = dict.fromkeys([*tokenizer.model_input_names, "attention_mask"])
    return [name for name in offered if name in taken]


def _token_limit(model: Any, tokenizer: Any, max_tokens: int) -> int:
    """Returns the least of `max_tokens`, the tokenizer's limit and the model's positions."""
    limits = [max_tokens or _NO_LIMIT, tokenizer.model_max_length]
    positions = getattr(model.config, "max_position_embeddings", None) or 0
    if positions > 0:
        limits.append(positions)
    # RoBERTa counts its positions from after its padding token: 512 of its 514 can be used.
    for name, table in model.named_modules():
        padding = getattr(table, "padding_idx", None)
        if name.endswith("position_embeddings") and padding is not None:
            limits.append(len(table.weight) - padding - 1)
    return min(limits)


def _refusal(name: str, library: str, error: Exception) -> UserError:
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
        return loader.from_pretrained(folder, **_SAFELY, **options)
    except Exception as error:  # transformers raises many kinds for a folder that it cannot read.
        raise _refusal(name, "transformers", error) from error


class _Head(torch.nn.Module):
    """The modules of sentence-transformers that follow the transformer, such as the pooling.

    Their weights become buffers that `state_dict()` leaves out. So they are never pruned or
    trained, and the model's own files of them stay right.
    """

    def __init__(self, modules: Sequence[Any], feature: str, dimensions: int | None) -> None:
        super().__init__()
        self.steps = torch.nn.Sequential(*copy.deepcopy(modules))
        self.feature = feature  # The name under which the last step gives its result.
        self.dimensions = dimensions  # A model may ask for only the first few.
        for module in self.steps.modules():
            for name, weight in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, weight.detach(), persistent=False)

    def forward(self, states: Any, mask: Any) -> Any:
        features = self.steps({"token_embeddings": states, "attention_mask": mask})
        output = features[self.feature]
        return output[:, : self.dimensions] if self.dimensions else output


def sentence_model(source: Source, kind: str, max_tokens: int) -> HubModel:
    """Loads the model as sentence-transformers' class `kind`. The task chooses its prompts."""
    library = _library_model(source, kind)
    transformer, *after = library
    # The library fills missing weights at random, and only logs it. So they are loaded a second
    # time, with transformers' report of what is missing, and that copy is dropped.
    weights(source, type(transformer.model))
    _turn_off_cache(transformer.model)
    tokenizer(source)  # It refuses a folder that has none.
    library.max_seq_length = _token_limit(transformer.model, library.tokenizer, max_tokens)

    output = "sentence_embedding" if kind == EMBEDDER else "logits"
    head = None
    if after:
        feature = "sentence_embedding" if kind == EMBEDDER else "scores"
        head = _Head(after, feature, getattr(library, "truncate_dim", None))
    inputs = _input_names(transformer.model, library.tokenizer)
    network = HubNetwork(transformer.model, inputs, [output], head)
    limit = library.max_seq_length
    return HubModel(source, network, library.tokenizer, limit, library, long_tokens=limit)


def with_prompts(model: HubModel, prompts: dict[str, str]) -> HubModel:
    """Gives the model its prompt for each role. A pooling that leaves them out needs a mask."""
    leaves_out_prompts = any(not getattr(step, "include_prompt", True) for step in model.library)
    network = model.network
    if leaves_out_prompts and any(prompts.values()):
        inputs = [*network.input_names, POOLING_MASK]
        network = HubNetwork(network.model, inputs, network.output_names, network.head)
    return model._replace(network=network, prompts=prompts)


def default_prompt(model: HubModel) -> str:
    return model.library.prompts.get(model.library.default_prompt_name) or ""


def library_tokens(model: HubModel, contents: list[Any], role: str) -> list[dict[str, np.ndarray]]:
    """Returns the arrays that the library would give the model for each text or pair, unpadded."""
    options = {"task": role} if role else {}
    features = model.library.preprocess(contents, prompt=model.prompts.get(role), **options)
    names = [name for name in ("input_ids", "token_type_ids") if name in features]
    rows = []
    for number, mask in enumerate(features["attention_mask"].numpy()):
        row = {name: features[name].numpy()[number, mask == 1] for name in names}
        if POOLING_MASK in model.network.input_names:
            places = np.arange(len(row["input_ids"]))
            row[POOLING_MASK] = places >= features.get("prompt_length", 0)
        rows.append(row)
    return rows


def module_folders(source: Source) -> list[Path]:
    """Returns the folders of the modules after the transformer. Some need none, and have none."""
    if not source.saved_as:
        return []
    try:
        listed = _read_json(source.name, source.folder / "modules.json")
        paths = [Path(module["path"]) for module in listed]
    except (KeyError, TypeError) as error:
        raise UserError(f"{source.name} has a damaged modules.json. Fetch it again.") from error
    if any(path.is_absolute() or ".." in path.parts for path in paths):
        raise UserError(f"{source.name} has a module outside of its folder. Save it again.")
    return [source.folder / path for path in paths if path.parts]


def _library_model(source: Source, kind: str) -> Any:
    import sentence_transformers  # It takes seconds, which other tasks need not wait for.

    for folder in module_folders(source):
        if any(folder.glob("*.bin")) and not any(folder.glob("*.safetensors")):
            raise UserError(
                f"{source.name} has {folder.name} only as a pickle, which is never read. Load the "
                "model yourself, and save it again."
            )
    try:
        library = getattr(sentence_transformers, kind)(
            str(source.folder),
            device="cpu",
            model_kwargs=dict(_IN_FLOAT32),
            **_SAFELY,
        )
    except Exception as error:  # It raises many kinds for a folder that it cannot read.
        raise _refusal(source.name, "sentence-transformers", error) from error
    first_step = getattr(library[0], "transformer_task", type(library[0]).__name__)
    if first_step not in ("feature-extraction", "sequence-classification"):
        raise UserError(
            f"{source.name} begins with a module for {first_step}, which `hub` does not take. "
            "`admm.from_torch` takes any module: see docs/pytorch.md."
        )
    return library.eval()
