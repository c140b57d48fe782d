"""One class for a picture. Agreement is the same class. Labels are the names of subfolders."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import transformers
from jax import Array
from PIL import Image

from admm.recipes import scoring
from admm.recipes.hub import loading, texts
from admm.recipes.hub.examples import Example, Rows
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.network import Batch, Network
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import classifier, task
from admm.recipes.hub.texts import Corpus, Parts
from admm.recipes.texts import pictures

_MANY_CLASSES = 100


def load(source: Source, request: HubRequest) -> Model:
    model = loading.weights(source, transformers.AutoModelForImageClassification)
    network = Network(model, ["pixel_values"], ["logits"])
    return Model(source, network, loading.image_processor(source))


def split(model: Model, corpus: Corpus) -> Parts:
    examples = []
    for number, path in enumerate(corpus.found.paths):
        label = None if corpus.labels is None else corpus.labels[number]
        examples.append(Example(path, label=label))
    return texts.deal(corpus, scoring.shuffled(examples))


def encode(model: Model, rows: Rows) -> Batch:
    pixels = [_processed(model.processor, example.content) for example in rows.examples]
    return {"pixel_values": np.stack(pixels)}


def _processed(processor: Any, path: Path) -> np.ndarray:
    result = processor(pictures.pixels(path), input_data_format="channels_last")
    return np.asarray(result["pixel_values"][0], np.float32)


def compare_with_pipeline(
    model: Model, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    pipeline = transformers.pipeline(
        "image-classification", model.network.model, image_processor=model.processor, device="cpu"
    )
    picture = Image.fromarray(pictures.pixels(example.content))
    answers = pipeline(picture, top_k=len(outputs[0]), function_to_apply="none")
    return classifier.ranked(outputs[0], answers)


def distilled_for(model: Model, outputs: Sequence[Array], inputs: Batch) -> Array:
    """Pruning keeps all logits even of many classes, since calibration may show few of them."""
    [logits] = outputs
    return task.roots(logits) if logits.shape[-1] >= _MANY_CLASSES else logits


TASK = task.Task(
    name="image classifier",
    suits=lambda source: source.architecture.endswith("ForImageClassification"),
    takes=(task.PICTURES,),
    load=load,
    labels=classifier.read_classes,
    split=split,
    encode=encode,
    compare_with_library=compare_with_pipeline,
    distilled_for=distilled_for,
    figures=classifier.figures,
    batch_tokens=8,
    is_slow=True,
)
