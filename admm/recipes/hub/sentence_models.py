"""Embedders and rerankers, which sentence-transformers loads, tokenizes for and pools itself."""

import copy
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from admm.jobs.errors import UserError
from admm.recipes.hub import loading
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.network import POOLING_MASK, Network

EMBEDDER, CROSS_ENCODER = "SentenceTransformer", "CrossEncoder"  # The library's classes.


class Head(torch.nn.Module):
    """The library's modules that follow the transformer, such as its pooling.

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


def load(source: Source, kind: str, max_tokens: int) -> Model:
    """Loads the model as the class `kind`. Its prompts are left for the task to choose."""
    library = _library_model(source, kind)
    transformer, *after = library
    # The library fills missing weights at random, and only logs it. So they are loaded a second
    # time, with transformers' report of what is missing, and that copy is dropped.
    loading.weights(source, type(transformer.model))
    loading.turn_off_cache(transformer.model)
    loading.tokenizer(source)  # It refuses a folder that has none.
    library.max_seq_length = loading.token_limit(transformer.model, library.tokenizer, max_tokens)

    output = "sentence_embedding" if kind == EMBEDDER else "logits"
    head = None
    if after:
        feature = "sentence_embedding" if kind == EMBEDDER else "scores"
        head = Head(after, feature, getattr(library, "truncate_dim", None))
    inputs = loading.input_names(transformer.model, library.tokenizer)
    network = Network(transformer.model, inputs, [output], head)
    return Model(source, network, library.tokenizer, library.max_seq_length, library)


def with_prompts(model: Model, prompts: dict[str, str]) -> Model:
    """Gives the model its prompt for each role. A pooling that leaves them out needs a mask."""
    leaves_out_prompts = any(not getattr(step, "include_prompt", True) for step in model.library)
    network = model.network
    if leaves_out_prompts and any(prompts.values()):
        inputs = [*network.input_names, POOLING_MASK]
        network = Network(network.model, inputs, network.output_names, network.head)
    return model._replace(network=network, prompts=prompts)


def default_prompt(model: Model) -> str:
    return model.library.prompts.get(model.library.default_prompt_name) or ""


def tokenize(model: Model, contents: list[Any], role: str) -> list[dict[str, np.ndarray]]:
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
        listed = loading.read_json(source.name, source.folder / "modules.json")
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
    logging.getLogger("sentence_transformers").setLevel(logging.ERROR)
    try:
        library = getattr(sentence_transformers, kind)(
            str(source.folder),
            device="cpu",
            model_kwargs=dict(loading.IN_FLOAT32),
            **loading.SAFELY,
        )
    except Exception as error:  # It raises many kinds for a folder that it cannot read.
        raise loading.refusal(source.name, "sentence-transformers", error) from error
    first_step = getattr(library[0], "transformer_task", type(library[0]).__name__)
    if first_step not in ("feature-extraction", "sequence-classification"):
        raise UserError(
            f"{source.name} begins with a module for {first_step}, which `hub` does not take. "
            "`admm.from_torch` takes any module: see docs/pytorch.md."
        )
    return library.eval()
