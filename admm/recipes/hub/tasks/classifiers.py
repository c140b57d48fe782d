"""Tasks with one answer for a whole text, pair or picture: a class, labels or numbers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import transformers
from jax import Array
from PIL import Image

from admm.recipes import scoring
from admm.recipes.hub.models import examples, loading
from admm.recipes.hub.models.examples import Corpus, Example, Parts, Rows
from admm.recipes.hub.models.loading import HubModel, Source, TextSettings
from admm.recipes.hub.models.network import Batch, HubNetwork
from admm.recipes.hub.tasks import task
from admm.recipes.hub.tasks.task import PAIRS, PICTURES, TEXTS, HubTask
from admm.recipes.scoring import Figure
from admm.recipes.texts import labels, pictures

_MANY_CLASSES = 100


def classifies_text(source: Source) -> bool:
    return source.architecture.endswith("ForSequenceClassification")


def infers_entailment(source: Source) -> bool:
    return any("entail" in str(name).casefold() for name in source.config.id2label.values())


def _load_for_text(source: Source, settings: TextSettings) -> HubModel:
    loader = transformers.AutoModelForSequenceClassification
    return loading.text_model(source, loader, settings.max_tokens)


def _read_classes(model: HubModel, name: str, found: Any) -> np.ndarray | None:
    return labels.classes(name, found.labels, model.source.config.id2label)


def _compare_with_text_pipeline(
    model: HubModel, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    pipeline = transformers.pipeline(
        "text-classification", model.network.model, tokenizer=model.processor, device="cpu"
    )
    inputs = dict(zip(("text", "text_pair"), example.content, strict=False))
    [answers] = pipeline([inputs], top_k=None, function_to_apply="none", truncation=True)
    return _ranked(outputs[0], answers)


def _ranked(logits: np.ndarray, answers: Any) -> tuple[Any, Any]:
    """A pipeline lists its classes from the likeliest down, under names that may repeat."""
    return np.sort(logits), np.sort([answer["score"] for answer in answers])


def _divergences(logits: Array, dense_logits: Array) -> Array:
    """Returns each example's KL divergence.

    Trained on the squared error of its logits, a pruned model stays too sure of its mistakes.
    """
    log_p = jax.nn.log_softmax(dense_logits)
    log_q = jax.nn.log_softmax(logits)
    return jnp.sum(jnp.exp(log_p) * (log_p - log_q), axis=-1)


def _class_figures(
    model: HubModel, scored: list[Example], logits: list[Any], dense_logits: list[Any]
) -> dict[str, Figure]:
    """Agreement is the same class."""
    chosen = np.argmax(logits, axis=1)
    log_p = scipy.special.log_softmax(dense_logits, axis=1)
    log_q = scipy.special.log_softmax(logits, axis=1)
    found = {
        "agreement": scoring.share(chosen == np.argmax(dense_logits, axis=1)),
        "KL": scoring.mean(np.sum(np.exp(log_p) * (log_p - log_q), axis=1)),
    }
    is_labelled = [example.label not in (None, labels.MISSING) for example in scored]
    if any(is_labelled):
        is_right = chosen == [example.label for example in scored]
        found["accuracy"] = scoring.share(is_right[is_labelled])
    return found


def _likeliest_class(model: HubModel, example: Example, logits: Any) -> set[tuple[Any, ...]]:
    return {(model.source.config.id2label[np.argmax(logits)],)}


CLASSIFIER = HubTask(
    name="text classifier",
    suits=classifies_text,
    takes=(TEXTS, PAIRS),
    load=_load_for_text,
    labels=_read_classes,
    compare_with_library=_compare_with_text_pipeline,
    distillation_errors=_divergences,
    figures=_class_figures,
    answers=_likeliest_class,
    min_agreement=0.97,
)


def _has_many_labels(source: Source) -> bool:
    return classifies_text(source) and source.config.problem_type == "multi_label_classification"


def _read_sets(model: HubModel, name: str, found: Any) -> np.ndarray | None:
    return labels.label_sets(name, found.labels, model.source.config.id2label)


def _label_figures(
    model: HubModel, scored: list[Example], logits: list[Any], dense_logits: list[Any]
) -> dict[str, Figure]:
    """Agreement is the same set of labels. A label is given if its sigmoid is over a half."""
    given = np.array(logits) > 0
    given_by_dense = np.array(dense_logits) > 0
    errors = np.abs(scipy.special.expit(logits) - scipy.special.expit(dense_logits))
    found = {
        "agreement": scoring.share(np.all(given == given_by_dense, axis=1)),
        "absolute error": scoring.mean(errors.mean(axis=1)),
    }
    is_right = []
    for example, labels_given in zip(scored, given, strict=True):
        if example.label is not None and not np.isnan(example.label).any():
            is_right.append(np.all(labels_given == example.label))
    if is_right:
        found["accuracy"] = scoring.share(is_right)
    return found


def _given_labels(model: HubModel, example: Example, logits: Any) -> set[tuple[Any, ...]]:
    return {(model.source.config.id2label[label],) for label in np.flatnonzero(logits > 0)}


MULTI_LABEL = HubTask(
    name="multi-label classifier",
    suits=_has_many_labels,
    takes=(TEXTS, PAIRS),
    load=_load_for_text,
    labels=_read_sets,
    compare_with_library=_compare_with_text_pipeline,
    figures=_label_figures,
    answers=_given_labels,
)


def _is_regression(source: Source) -> bool:
    config = source.config
    is_regression = config.problem_type == "regression" or config.num_labels == 1
    return classifies_text(source) and is_regression


def _order_figures(
    model: HubModel, scored: list[Example], values: list[Any], dense_values: list[Any]
) -> dict[str, Figure]:
    """Agreement is the same order of two examples, so guessing would agree on half.

    The examples are matched at random, each with one other, so the matches are independent.
    """
    order = scoring.shuffled(range(len(scored)))
    firsts, seconds = order[0:-1:2], order[1::2]
    found = np.array(values)
    dense = np.array(dense_values)
    signs = np.sign(found[firsts] - found[seconds])
    dense_signs = np.sign(dense[firsts] - dense[seconds])
    return {
        "agreement": scoring.share(np.mean(signs == dense_signs, axis=1)),
        "absolute error": scoring.mean(np.abs(found - dense).mean(axis=1)),
    }


REGRESSION = HubTask(
    name="regression model",
    suits=_is_regression,
    takes=(TEXTS, PAIRS),
    load=_load_for_text,
    compare_with_library=_compare_with_text_pipeline,
    figures=_order_figures,
    min_agreement=0.97,
)


def _load_for_pictures(source: Source, settings: TextSettings) -> HubModel:
    model = loading.weights(source, transformers.AutoModelForImageClassification)
    network = HubNetwork(model, ["pixel_values"], ["logits"])
    return HubModel(source, network, loading.image_processor(source))


def _split_pictures(model: HubModel, corpus: Corpus) -> Parts:
    unsplit = []
    for number, path in enumerate(corpus.found.paths):
        label = None if corpus.labels is None else corpus.labels[number]
        unsplit.append(Example(path, label=label))
    return examples.deal(corpus, scoring.shuffled(unsplit))


def _encode_pictures(model: HubModel, rows: Rows) -> Batch:
    pixels = [_processed(model.processor, example.content) for example in rows.examples]
    return {"pixel_values": np.stack(pixels)}


def _processed(processor: Any, path: Path) -> np.ndarray:
    result = processor(pictures.pixels(path), input_data_format="channels_last")
    return np.asarray(result["pixel_values"][0], np.float32)


def _compare_with_image_pipeline(
    model: HubModel, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    pipeline = transformers.pipeline(
        "image-classification", model.network.model, image_processor=model.processor, device="cpu"
    )
    picture = Image.fromarray(pictures.pixels(example.content))
    answers = pipeline(picture, top_k=len(outputs[0]), function_to_apply="none")
    return _ranked(outputs[0], answers)


def _logits_or_roots(model: HubModel, outputs: Sequence[Array], inputs: Batch) -> Array:
    """Pruning keeps all logits even of many classes, since calibration may show few of them."""
    [logits] = outputs
    return task.roots(logits) if logits.shape[-1] >= _MANY_CLASSES else logits


IMAGE_CLASSIFIER = HubTask(
    name="image classifier",
    suits=lambda source: source.architecture.endswith("ForImageClassification"),
    takes=(PICTURES,),
    load=_load_for_pictures,
    labels=_read_classes,
    split=_split_pictures,
    encode=_encode_pictures,
    compare_with_library=_compare_with_image_pipeline,
    distilled_for=_logits_or_roots,
    figures=_class_figures,
    answers=_likeliest_class,
    batch_tokens=8,
    is_slow=True,
)
