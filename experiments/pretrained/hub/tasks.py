"""A model of transformers as one module with one output: logits, or a sentence's embedding."""

import inspect
import json
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
import transformers

from experiments.host.errors import UserError

CLASSIFIER, EMBEDDER, LANGUAGE_MODEL, IMAGE_CLASSIFIER = KINDS = (
    "text classifier",
    "sentence embedder",
    "causal language model",
    "image classifier",
)
_LOADERS = {
    CLASSIFIER: transformers.AutoModelForSequenceClassification,
    EMBEDDER: transformers.AutoModel,
    LANGUAGE_MODEL: transformers.AutoModelForCausalLM,
    IMAGE_CLASSIFIER: transformers.AutoModelForImageClassification,
}
_BY_ENDING = {
    "ForSequenceClassification": CLASSIFIER,
    "ForCausalLM": LANGUAGE_MODEL,
    "LMHeadModel": LANGUAGE_MODEL,
    "ForImageClassification": IMAGE_CLASSIFIER,
}
# In the order in which sentence-transformers joins them.
_POOLINGS = {
    "cls": "cls_token",
    "max": "max_tokens",
    "mean": "mean_tokens",
    "mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "weightedmean": "weightedmean_tokens",
    "lasttoken": "lasttoken",
}
_ACTIVATIONS = ("Identity", "Tanh", "ReLU", "GELU", "Sigmoid")
_SAFELY: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}


class Task(NamedTuple):
    kind: str
    folder: Path
    config: Any
    processor: Any  # A tokenizer, or an image processor.

    @property
    def output_name(self) -> str:
        return "sentence_embedding" if self.kind == EMBEDDER else "logits"

    @property
    def files(self) -> list[Path]:
        kinds = ("*.json", "*.safetensors", "*.txt", "*.model", "[0-9]_*/*")
        return sorted(path for kind in kinds for path in self.folder.glob(kind) if path.is_file())


def open_task(folder: Path) -> Task:
    """Reads all but the weights."""
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    if not (folder / "config.json").is_file():
        raise UserError(f"{folder} is no folder with a config.json.")
    if not any(folder.glob("*.safetensors")):
        raise UserError(f"{folder} has no model.safetensors. Pickled .bin files are never read.")
    config = _loaded(folder, transformers.AutoConfig)
    [architecture, *_] = config.architectures or [config.model_type]
    kinds = [kind for ending, kind in _BY_ENDING.items() if architecture.endswith(ending)]
    if (folder / "modules.json").exists() and CLASSIFIER not in kinds:
        kinds = [EMBEDDER]
    if not kinds or config.is_encoder_decoder or getattr(config, "quantization_config", None):
        raise UserError(
            f"{architecture} in {folder} is no unquantised {', '.join(KINDS[:-1])} or {KINDS[-1]} "
            "with one stack of layers."
        )
    is_visual = kinds[0] == IMAGE_CLASSIFIER
    processor = _loaded(
        folder, transformers.AutoImageProcessor if is_visual else transformers.AutoTokenizer
    )
    # transformers makes up an empty tokenizer if the folder has none.
    if not is_visual and len(processor) <= len(processor.all_special_ids):
        raise UserError(f"{folder} has no tokenizer.")
    return Task(kinds[0], folder, config, processor)


def _loaded(folder: Path, loader: Any, **options: Any) -> Any:
    try:
        return loader.from_pretrained(folder, **_SAFELY, **options)
    except Exception as error:  # transformers raises many kinds for a folder that it cannot read.
        cause = (
            "it needs code of its own, which is never run"
            if "trust_remote_code" in str(error)
            else " ".join(str(error).split())[:300]
        )
        raise UserError(f"transformers cannot load {folder}: {cause}") from error


def load(task: Task) -> "Model":
    options = {"use_safetensors": True, "dtype": torch.float32, "output_loading_info": True}
    model, found = _loaded(task.folder, _LOADERS[task.kind], **options)
    if missing := sorted(key for key in found["missing_keys"] if not key.startswith("pooler.")):
        raise UserError(
            f"{task.folder} lacks {missing[0]}, which transformers would fill at random."
        )
    if hasattr(model.config, "use_cache"):
        model.config.use_cache = False
    names = ["pixel_values"]
    if task.kind != IMAGE_CLASSIFIER:
        taken = inspect.signature(model.forward).parameters
        names = [
            name
            for name in dict.fromkeys([*task.processor.model_input_names, "attention_mask"])
            if name in taken
        ]
    return Model(
        model, task.kind, names, _head(task.folder) if task.kind == EMBEDDER else None
    ).eval()


class Model(torch.nn.Module):
    """With `as_roots`, it returns the roots of the probabilities in place of the logits.

    Their squared error is about half of the KL divergence. That of many logits mostly comes from
    answers that are never given.
    """

    def __init__(self, model: Any, kind: str, names: list[str], head: Any) -> None:
        super().__init__()
        self.model, self.kind, self.names, self.head = model, kind, names, head
        self.as_roots = False

    def forward(self, *arrays: Any) -> Any:
        inputs = dict(zip(self.names, arrays, strict=True))
        result = self.model(**inputs)
        mask = inputs["attention_mask"][..., None].float() if "attention_mask" in inputs else 1.0
        y = self.head(result.last_hidden_state, mask) if self.head else result.logits
        if self.as_roots:
            y = torch.exp(torch.log_softmax(y, -1) / 2)
            return y * mask if self.kind == LANGUAGE_MODEL else y
        return y


class _Pooling(torch.nn.Module):
    def __init__(self, modes: list[str], after: list[torch.nn.Module]) -> None:
        super().__init__()
        self.modes, self.after = modes, torch.nn.Sequential(*after)

    def forward(self, states: Any, mask: Any) -> Any:
        return self.after(torch.cat([_pooled(mode, states, mask) for mode in self.modes], -1))


def _pooled(mode: str, states: Any, mask: Any) -> Any:
    """`states` is [example, token, channel], and padding comes last."""
    if mode == "cls":
        return states[:, 0]
    if mode == "max":
        return (states * mask - 1e9 * (1 - mask)).amax(1)
    places, count = mask.cumsum(1) * mask, mask.sum(1, keepdim=True)
    weights = {"weightedmean": places, "lasttoken": (places == count).float()}.get(mode, mask)
    total = weights.sum(1)
    return (states * weights).sum(1) / (total.sqrt() if mode == "mean_sqrt_len_tokens" else total)


class _Dense(torch.nn.Module):
    """Its weights are not among the model's, so they are never pruned."""

    def __init__(self, weights: dict[str, Any]) -> None:
        super().__init__()
        self.weight = weights["linear.weight"].float()
        self.bias = weights.get("linear.bias", torch.zeros(len(self.weight))).float()

    def forward(self, x: Any) -> Any:
        return x @ self.weight.T + self.bias


class _Normalize(torch.nn.Module):
    def forward(self, x: Any) -> Any:
        return x * torch.rsqrt((x * x).sum(-1, keepdim=True) + 1e-24)


def _head(folder: Path) -> _Pooling:
    """Builds what follows the transformer in a folder of sentence-transformers."""

    def read(*parts: str) -> Any:
        return json.loads(folder.joinpath(*parts).read_text("utf-8-sig"))

    modes: list[str] = []
    after: list[torch.nn.Module] = []
    try:
        for step in read("modules.json")[1:]:
            kind, place = step["type"].rpartition(".")[2], Path(step["path"]).name
            if kind == "Normalize":
                after.append(_Normalize())
                continue
            settings = read(place, "config.json") if kind in ("Pooling", "Dense") else {}
            activation = settings.get("activation_function", "").rpartition(".")[2]
            if kind == "Pooling" and not modes:
                named = settings.get("pooling_mode") or [
                    mode for mode, key in _POOLINGS.items() if settings.get(f"pooling_mode_{key}")
                ]
                modes = [named] if isinstance(named, str) else named
            elif kind == "Dense" and activation in _ACTIVATIONS:
                after += [
                    _Dense(safetensors.torch.load_file(folder / place / "model.safetensors")),
                    getattr(torch.nn, activation)(),
                ]
            else:
                raise UserError(
                    f"{folder} has the module {step['type']}, which is not supported in this form."
                )
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise UserError(f"The modules.json of {folder} cannot be followed: {error!r}") from error
    if not modes or not set(modes) <= set(_POOLINGS):
        raise UserError(f"{folder} has the pooling {modes}, which is not supported.")
    return _Pooling(modes, after)
