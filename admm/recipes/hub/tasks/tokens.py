"""Tasks with an output for each token: entities, extractive answers, and the next token."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
import torch
import transformers
from jax import Array

from admm.recipes import scoring
from admm.recipes.hub.models import examples, loading
from admm.recipes.hub.models.examples import Corpus, Example, Parts, group_numbers
from admm.recipes.hub.models.loading import HubModel, Source, TextSettings
from admm.recipes.hub.models.network import Batch
from admm.recipes.hub.tasks import task
from admm.recipes.hub.tasks.task import PAIRS, TEXTS, HubTask
from admm.recipes.scoring import Figure
from admm.recipes.texts import prose

# The prefixes of tags in the schemes BIO, BIOES and BILOU.
_BEGINNING, _ENDING = ("B-", "S-", "U-"), ("E-", "L-", "S-", "U-")
_PREFIXES = (*_BEGINNING, *_ENDING, "I-")
_SPAN_OUTPUTS = ("start_logits", "end_logits")
_LONGEST_ANSWER = 30  # Tokens.
_MOST_CHARACTERS = 5_000_000


def _load_tagger(source: Source, settings: TextSettings) -> HubModel:
    loader = transformers.AutoModelForTokenClassification
    return loading.with_offsets(loading.text_model(source, loader, settings.max_tokens))


def _split_for_tagger(model: HubModel, corpus: Corpus) -> Parts:
    return examples.split(model, corpus, examples.records(model, corpus), annotate=_word_starts)


def _word_starts(encoded: Any, row: int) -> dict[str, np.ndarray]:
    """Marks each word's first token, whose tag is the word's. Models are trained on only that."""
    words = encoded.word_ids(row)
    before = [None, *words]
    is_start = [word not in (None, before[place]) for place, word in enumerate(words)]
    return {"starts_word": np.array(is_start, bool)}


def _compare_with_pipeline(
    model: HubModel, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    """The pipeline gives each token's likeliest tag, with its probability."""
    pipeline = transformers.pipeline(
        "token-classification", model.network.model, tokenizer=model.processor, device="cpu"
    )
    tokens = pipeline(example.content[0], ignore_labels=[])
    likeliest = scipy.special.softmax(outputs[0], axis=1).max(axis=1)
    return [likeliest[token["index"]] for token in tokens], [token["score"] for token in tokens]


def _tag_logits(model: HubModel, outputs: Sequence[Array], inputs: Batch) -> Array:
    return task.without_padding(outputs[0], inputs)


def _likeliest_tags(
    outputs: list[np.ndarray], dense_outputs: list[np.ndarray], batch: Batch
) -> Any:
    return outputs[0].argmax(axis=-1)


def entities(tags: Sequence[str]) -> set[tuple[int, int, str]]:
    """Returns each entity's first word, last word and kind.

    For example, [B-PER, I-PER, O, I-LOC, B-LOC] gives (0, 1, PER), (3, 3, LOC) and (4, 4, LOC).
    """
    found: list[tuple[int, int, str]] = []
    open_kind = None  # That of the entity which the next word may continue.
    for place, tag in enumerate(tags):
        kind = tag[2:] if tag.startswith(_PREFIXES) else tag
        if tag == "O":
            open_kind = None
            continue
        continues = kind == open_kind and not tag.startswith(_BEGINNING)
        first = found.pop()[0] if continues else place
        found.append((first, place, kind))
        open_kind = None if tag.startswith(_ENDING) else kind
    return set(found)


def _entities_in(model: HubModel, example: Example, token_tags: Any) -> set[tuple[Any, ...]]:
    word_tags = token_tags[np.flatnonzero(example.tokens["starts_word"])]
    found = entities([model.source.config.id2label[tag] for tag in word_tags])
    return {(kind, first, last) for first, last, kind in found}


def _entity_figures(
    model: HubModel, scored: list[Example], tags: list[Any], dense_tags: list[Any]
) -> dict[str, Figure]:
    """Agreement is the F1 against the dense model's entities.

    An entity counts as found if its first word, its last word and its kind are all the same. Most
    words are in no entity, so the share of equal tags would flatter.
    """
    # F1 = 2 × the entities that both have / (those of one + those of the other).
    hits, chances = [], []
    for example, token_tags, dense_token_tags in zip(scored, tags, dense_tags, strict=True):
        found = _entities_in(model, example, token_tags)
        dense = _entities_in(model, example, dense_token_tags)
        hits.append(2 * len(found & dense))
        chances.append(len(found) + len(dense))
    return {"agreement": scoring.share(hits, chances)}


TAGGER = HubTask(
    name="token classifier",
    suits=lambda source: source.architecture.endswith("ForTokenClassification"),
    takes=(TEXTS,),
    load=_load_tagger,
    split=_split_for_tagger,
    compare_with_library=_compare_with_pipeline,
    pruned_for=_tag_logits,
    distilled_for=_tag_logits,
    observe=_likeliest_tags,
    figures=_entity_figures,
    answers=_entities_in,
)


def _load_answerer(source: Source, settings: TextSettings) -> HubModel:
    loader = transformers.AutoModelForQuestionAnswering
    return loading.with_offsets(
        loading.text_model(source, loader, settings.max_tokens, _SPAN_OUTPUTS)
    )


def _split_for_answerer(model: HubModel, corpus: Corpus) -> Parts:
    """A passage's questions are one group, so the scored passages are new to the pruned model."""
    pairs = examples.records(model, corpus, group_column=1)
    return examples.split(model, corpus, pairs, annotate=_passage_tokens)


def _passage_tokens(encoded: Any, row: int) -> dict[str, np.ndarray]:
    return {"in_passage": np.array([text == 1 for text in encoded.sequence_ids(row)], bool)}


def _compare_span_logits(
    model: HubModel, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    """transformers has no pipeline for this task. Its users call the tokenizer and the model."""
    inputs = model.processor(*example.content, truncation=True, return_tensors="pt")
    with torch.no_grad():
        result = model.network.model(**inputs)
    expected = [result[name][0].numpy() for name in _SPAN_OUTPUTS]
    return [logits[: example.length] for logits in outputs], expected


def _span_logits(model: HubModel, outputs: Sequence[Array], inputs: Batch) -> Array:
    return task.without_padding(jnp.stack(outputs, axis=-1), inputs)


def _observe_spans(outputs: list[np.ndarray], dense_outputs: list[np.ndarray], batch: Batch) -> Any:
    """Keeps each example's logits, as [start or end, token]."""
    return np.stack(outputs, axis=1)


def answer(example: Example, logits: np.ndarray) -> list[int]:
    """Returns the tokens of the passage's span whose start and end logits have the largest sum."""
    places = np.flatnonzero(example.tokens["in_passage"])
    if not len(places):
        return []
    start_logits, end_logits = logits[:, places]
    lengths = places[None, :] - places[:, None] + 1  # As [start, end].
    is_span = (lengths >= 1) & (lengths <= _LONGEST_ANSWER)
    sums = np.where(is_span, start_logits[:, None] + end_logits[None, :], -np.inf)
    start, end = np.unravel_index(sums.argmax(), sums.shape)
    return example.tokens["input_ids"][places[start] : places[end] + 1].tolist()


def _answer_figures(
    model: HubModel, scored: list[Example], logits: list[Any], dense_logits: list[Any]
) -> dict[str, Figure]:
    """Agreement is the same answer."""
    is_same = []
    for example, found, dense in zip(scored, logits, dense_logits, strict=True):
        is_same.append(answer(example, found) == answer(example, dense))
    return {"agreement": scoring.share(is_same, groups=group_numbers(scored))}


ANSWERER = HubTask(
    name="question answerer",
    suits=lambda source: source.architecture.endswith("ForQuestionAnswering"),
    takes=(PAIRS,),
    load=_load_answerer,
    split=_split_for_answerer,
    compare_with_library=_compare_span_logits,
    pruned_for=_span_logits,
    distilled_for=_span_logits,
    observe=_observe_spans,
    figures=_answer_figures,
)


def _load_language_model(source: Source, settings: TextSettings) -> HubModel:
    return loading.text_model(source, transformers.AutoModelForCausalLM, settings.max_tokens)


def _split_into_windows(model: HubModel, corpus: Corpus) -> Parts:
    """Joins the different lines or records, and cuts their tokens into windows of one length."""
    found, tokenizer = corpus.found, model.processor
    lines = prose.lines(found.texts[0]) if found.is_prose else found.texts
    text = "\n".join(examples.sample(list(dict.fromkeys(lines))))[:_MOST_CHARACTERS]
    tokens = tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    # If the tokenizer begins each text with a special token, each window gets that too.
    start = tokenizer("a")["input_ids"][:1]
    start = start if start == [tokenizer.bos_token_id] else []
    step = model.long_tokens - len(start)
    windows = []
    for first in range(0, len(tokens) - step + 1, step):
        ids = np.array(start + tokens[first : first + step], np.int32)
        examples.check_vocabulary(model, ids)
        windows.append(Example(None, {"input_ids": ids}))
    return examples.deal(corpus, examples.distinct(scoring.shuffled(windows)))


def _compare_next_logits(
    model: HubModel, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    """The pipeline gives text and no logits, so this calls the model on the bare tokens."""
    ids = torch.from_numpy(example.tokens["input_ids"]).long()[None]
    has_types = "token_type_ids" in model.network.input_names
    types = {"token_type_ids": torch.zeros_like(ids)} if has_types else {}
    with torch.no_grad():
        return outputs[0], model.network.model(ids, **types).logits[0].numpy()


def _next_token_roots(model: HubModel, outputs: Sequence[Array], inputs: Batch) -> Array:
    return task.without_padding(task.roots(outputs[0]), inputs)


def _observe_windows(
    outputs: list[np.ndarray], dense_outputs: list[np.ndarray], batch: Batch
) -> Any:
    return scoring.observe(outputs[0], dense_outputs[0], batch["input_ids"])


LANGUAGE_MODEL = HubTask(
    name=scoring.TASK,
    suits=lambda source: source.architecture.endswith(("ForCausalLM", "LMHeadModel")),
    takes=(TEXTS,),
    load=_load_language_model,
    split=_split_into_windows,
    compare_with_library=_compare_next_logits,
    pruned_for=_next_token_roots,
    distilled_for=_next_token_roots,
    observe=_observe_windows,
    figures=lambda model, scored, observed, dense_observed: scoring.figures(observed),
    min_agreement=0.9,
    is_slow=True,
)
