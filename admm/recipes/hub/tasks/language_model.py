"""The next token, in windows of running text. Agreement is the same likeliest token."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import transformers
from jax import Array

from admm.recipes import scoring
from admm.recipes.hub import loading, texts
from admm.recipes.hub.examples import Example
from admm.recipes.hub.loading import Model, Source
from admm.recipes.hub.network import Batch
from admm.recipes.hub.settings import HubRequest
from admm.recipes.hub.tasks import task
from admm.recipes.hub.texts import Corpus, Parts
from admm.recipes.texts import prose

_MOST_CHARACTERS = 5_000_000


def load(source: Source, request: HubRequest) -> Model:
    return loading.text_model(source, transformers.AutoModelForCausalLM, request.max_tokens)


def split(model: Model, corpus: Corpus) -> Parts:
    """Joins the different lines or records, and cuts their tokens into windows of --max_tokens."""
    found, tokenizer = corpus.found, model.processor
    lines = prose.lines(found.texts[0]) if found.is_prose else found.texts
    text = "\n".join(texts.sample(list(dict.fromkeys(lines))))[:_MOST_CHARACTERS]
    tokens = tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    # If the tokenizer begins each text with a special token, each window gets that too.
    start = tokenizer("a")["input_ids"][:1]
    start = start if start == [tokenizer.bos_token_id] else []
    step = model.max_tokens - len(start)
    windows = []
    for first in range(0, len(tokens) - step + 1, step):
        ids = np.array(start + tokens[first : first + step], np.int32)
        texts.check_vocabulary(model, ids)
        windows.append(Example(None, {"input_ids": ids}))
    return texts.deal(corpus, texts.distinct(scoring.shuffled(windows)))


def compare_with_model(
    model: Model, example: Example, outputs: list[np.ndarray]
) -> tuple[Any, Any]:
    """The pipeline gives text and no logits, so this calls the model on the bare tokens."""
    ids = torch.from_numpy(example.tokens["input_ids"]).long()[None]
    has_types = "token_type_ids" in model.network.input_names
    types = {"token_type_ids": torch.zeros_like(ids)} if has_types else {}
    with torch.no_grad():
        return outputs[0], model.network.model(ids, **types).logits[0].numpy()


def target(model: Model, outputs: Sequence[Array], inputs: Batch) -> Array:
    return task.without_padding(task.roots(outputs[0]), inputs)


def observe(outputs: list[np.ndarray], dense_outputs: list[np.ndarray], batch: Batch) -> Any:
    return scoring.observe(outputs[0], dense_outputs[0], batch["input_ids"])


TASK = task.Task(
    name=scoring.TASK,
    suits=lambda source: source.architecture.endswith(("ForCausalLM", "LMHeadModel")),
    takes=(task.TEXTS,),
    load=load,
    split=split,
    compare_with_library=compare_with_model,
    pruned_for=target,
    distilled_for=target,
    observe=observe,
    figures=lambda model, examples, observed, dense_observed: scoring.figures(observed),
    is_slow=True,
)
