"""The outputs that other tools load: the model folder, a stock folder, and the tokenizer."""

import copy
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from admm import extend
from admm.recipes import storage
from admm.recipes.hub import loading, onnx_files, sentence_models
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.network import Network
from admm.recipes.results import describe_hub, keeps_all, served_column

MODEL, STOCK = "model", "pruned"  # The two folders.
ONNX, INT8, WEIGHTS = "pruned.onnx", "pruned.int8.onnx", "pruned.npz"

_OF_TRANSFORMERS = (
    "config.json generation_config.json preprocessor_config.json processor_config.json "
    "tokenizer.json tokenizer_config.json special_tokens_map.json added_tokens.json vocab.json "
    "vocab.txt merges.txt *.model chat_template.*"
).split()
_OF_SENTENCE_TRANSFORMERS = ("modules.json", "*sentence_*.json")


def output_names(model: Model) -> list[str]:
    """Returns all that a run may write at the top of its workdir."""
    with tempfile.TemporaryDirectory() as scratch:
        _save_processor(model, Path(scratch))
        of_processor = sorted(path.name for path in Path(scratch).iterdir())
    return [MODEL, STOCK, ONNX, INT8, WEIGHTS, *of_processor]


def write_processor(model: Model, folder: Path) -> None:
    """Puts the files of the tokenizer, or of the image processor, at the top of the workdir."""
    with tempfile.TemporaryDirectory(dir=folder / storage.CHECKPOINTS) as scratch:
        _save_processor(model, Path(scratch))
        for path in sorted(Path(scratch).iterdir()):
            storage.write_output(folder, path.name, path.replace)


def _save_processor(model: Model, folder: Path) -> None:
    if not model.max_tokens:
        model.processor.save_pretrained(folder)
        return
    # The run's own tokenizer has been told to cut texts, and would save that.
    tokenizer = loading.tokenizer(model.source)
    if tokenizer.is_fast:
        tokenizer.backend_tokenizer.no_truncation()
    tokenizer.save_pretrained(folder)


def write_model(model: Model, onnx: Path, folder: Path) -> None:
    """Writes a folder as on the hub, with the source's own settings and onnx/model.onnx."""
    target = folder / "onnx/model.onnx"
    target.parent.mkdir(parents=True)
    vocabularies = getattr(model.processor, "vocab_files_names", {}).values()
    _copy(model.source, _matching(model.source, [*_OF_TRANSFORMERS, *vocabularies]), folder)
    _copy(model.source, _of_sentence_transformers(model.source), folder)
    if model.network.head:
        onnx_files.write_without_head(onnx, model.source.config.hidden_size, target)
    else:
        shutil.copyfile(onnx, target)


def write_card(results: dict[str, Any], folder: Path) -> None:
    """Writes the model folder's README.md, with the run's table."""
    config = results["config"]
    steps = {}  # What was done to the model, by its tag.
    if not keeps_all(results):
        steps["pruned"] = f"pruned to `{config['keep']}` with `--method={config['method']}`"
    if config["int8"]:
        steps["int8"] = "quantized to 8-bit integers"
    card = f"""\
---
tags: [{", ".join(["onnx", *steps])}]
---

# {", ".join([results["model"], *steps])}

This {results["task"]} was {" and ".join(steps.values()) or "exported unchanged"} by admm-pruning.
`onnx/model.onnx` is the column "{served_column(results)}" below. The other files are those of the \
dense model, so
`config.json` gives the dense sizes. The dense model's licence applies.

Agreement is how often a model gives the dense model's answer, on held-out examples.

```text
{describe_hub(results)}
```
"""
    with extend.atomic_write(folder / "README.md") as file:
        file.write(card.encode())


def write_stock(model: Model, network: Network, folder: Path) -> None:
    """Writes a folder that transformers and sentence-transformers load in PyTorch."""
    network.model.save_pretrained(folder)
    if hasattr(model.source.config, "use_cache"):  # It was turned off for the run.
        config = copy.deepcopy(network.model.config)
        config.use_cache = model.source.config.use_cache
        config.save_pretrained(folder)
    _save_processor(model, folder)
    _copy(model.source, _of_sentence_transformers(model.source), folder)


def _matching(source: Source, patterns: Sequence[str]) -> list[Path]:
    found: list[Path] = []
    for pattern in patterns:
        found += source.folder.glob(pattern)
    return found


def _of_sentence_transformers(source: Source) -> list[Path]:
    """Returns that library's settings, and the files of the modules after the transformer."""
    found = _matching(source, _OF_SENTENCE_TRANSFORMERS)
    for module in sentence_models.module_folders(source):
        found += [*module.glob("*.json"), *module.glob("*.safetensors")]
    return found


def _copy(source: Source, paths: list[Path], folder: Path) -> None:
    for path in paths:
        target = folder / path.relative_to(source.folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
