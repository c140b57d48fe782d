"""The task of `finetune`: a pretrained Llama, windows of tokens, and the folder that it becomes.

The variables have three collections. "params" learn. "frozen" holds the embedding table and the
head. "teacher" is a whole model, which runs beside each training step, since its logits would be
too large to store.

The blocks are stacked, so that one is compiled for all: `admm llama`'s "block3/up/weight" is
"blocks/up/weight"[3].
"""

import contextlib
import dataclasses
import functools
import math
import string
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from admm import extend
from admm.extend import Tree
from admm.jobs import memory
from admm.jobs.errors import UserError
from admm.recipes import run, scoring, sources, storage
from admm.recipes.llama import hub_folder, network, text
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.network import Architecture
from admm.recipes.texts import documents
from experiments.task import Examples, PureModel, Task, Variables, taken

Settings = Any  # A `FinetuneConfig`.

_FROZEN = ("embed", "head")
# For each weight that learns: W, Z, U, the mask and the optimizer's state.
_STATE_BYTES = {"second_order": 55, "adam": 21, "adamw": 21, "sgd": 17}
# And the gradients, the updates and a projection's copies. It is fitted to a run of second_order.
_SCRATCH_BYTES = 75


def task(config: Settings) -> Task:
    model = _open(config.weights, config)
    teacher = _open(config.teacher, config) if config.teacher else model
    if _vocabulary(teacher) != _vocabulary(model):
        raise UserError("--teacher must have the tokenizer of --weights.")
    title = sources.title(config.weights, model.path)
    _check_memory(title, model, teacher, config)
    titles, train, validation, test = _splits(config, model)

    def init(key: Array, tokens: Array) -> Variables:
        weights = _stacked(model)
        frozen = {name: weights.pop(name) for name in _FROZEN if name in weights}
        params = jax.tree.map(lambda leaf: leaf.astype(np.float32), weights)
        variables = {"params": params, "frozen": frozen}
        return variables | ({"teacher": _stacked(teacher)} if config.distill else {})

    def apply(variables: Variables, tokens: Array) -> dict[str, Array]:
        weights = variables["params"] | variables["frozen"]
        return {"logits": _logits(model.architecture, weights, tokens, config.rematerialize)}

    def in_training(variables: Variables, tokens: Array, key: Array) -> tuple[Tree, Variables]:
        outputs = apply(variables, tokens)
        if config.distill:
            weights = jax.tree.map(lambda leaf: leaf.astype(config.dtype), variables["teacher"])
            outputs["teacher"] = _logits(teacher.architecture, weights, tokens, False)
        return outputs, {}

    def write(folder: Path, variables: Variables) -> None:
        params = dict(variables["params"])
        blocks = params.pop("blocks")
        for number in range(model.architecture.blocks):
            params[f"block{number}"] = taken(number, blocks)
        leaves = extend.named(params)
        copy = functools.partial(hub_folder.write_copy, model.path, leaves=leaves, hidden=None)
        storage.write_output(folder, "pruned", copy)

    on_text = Task(
        PureModel(init, apply, in_training),
        functools.partial(_loss, config.distill),
        train,
        validation,
        test,
        metrics=lambda outputs, targets: {"text": targets["text"]},  # For `_perplexities`.
        summarize=functools.partial(_perplexities, titles),
        name=titles[0],
        facts={"weights": title},
        evaluation_batch=math.ceil(config.batch_size / jax.device_count()),
        write=write,
    )
    digest = run.digest_of_files(model.files + teacher.files)
    return dataclasses.replace(on_text, fingerprint=f"{on_text.data_identity} {digest}")


def _open(name: str, config: Settings) -> Checkpoint:
    folder = sources.locate(name, hub_folder.read_config)
    if not folder.is_dir():
        raise UserError(f"{name} is a file, but finetune takes a Hugging Face folder or an id.")
    model = hub_folder.open_model(folder)
    if config.window > model.architecture.context:
        raise UserError(
            f"--window is longer than the {model.architecture.context} tokens of {name}."
        )
    return model


def _vocabulary(model: Checkpoint) -> tuple[int, list[int]]:
    """Returns its size, and some tokens that tell it from another of that size."""
    return model.architecture.vocabulary, model.tokenizer.encode(string.printable)


def _stacked(model: Checkpoint) -> Tree:
    """Reads all weights onto the host, in the precision that they have in the file."""
    shapes = network.shapes(model.architecture)
    weights = extend.map_at(extend.named(shapes), lambda path, _: model.read(path), shapes)
    blocks = [weights.pop(f"block{number}") for number in range(model.architecture.blocks)]
    return weights | {"blocks": jax.tree.map(lambda *leaves: np.stack(leaves), *blocks)}


def _check_memory(title: str, model: Checkpoint, teacher: Checkpoint, config: Settings) -> None:
    shapes = network.shapes(model.architecture)
    learning = [leaves for name, leaves in shapes.items() if name not in _FROZEN]
    weights = sum(leaf.size for leaf in jax.tree.leaves(learning))
    fixed_bytes = model.bytes + (teacher.bytes if config.distill else 0)
    state_bytes = _STATE_BYTES[config.optimizer] * weights
    needed = state_bytes + _SCRATCH_BYTES * weights + 2 * fixed_bytes  # And their casts.
    advice = "`admm llama --keep` prunes without training, in far less."
    on_host = model.bytes + state_bytes  # A checkpoint is a copy.
    memory.require(on_host, f"Training {title}", advice, on_device=needed)


def _logits(sizes: Architecture, weights: Tree, tokens: Array, rematerialize: bool) -> Array:
    """Is `network.logits` in --dtype, to which the step has cast the weights that learn."""
    scale = weights["norm"]["scale"]

    def block(stream: Array, params: Tree) -> tuple[Array, None]:
        return network.apply_block(sizes, params, stream), None

    stream = jnp.asarray(weights["embed"]["embedding"])[tokens].astype(scale.dtype)
    body = jax.checkpoint(block, prevent_cse=False) if rematerialize else block
    stream, _ = jax.lax.scan(body, stream, weights["blocks"])
    head = extend.named(weights)[sizes.head].astype(scale.dtype)
    return network.apply_head(sizes, {"scale": scale, "weight": head}, stream)


def _loss(distill: float, outputs: Mapping[str, Array], targets: Mapping[str, Array]) -> Array:
    """Returns the cross-entropy of each window. In training, a share is KL(teacher ‖ model)."""
    logits = outputs["logits"][:, :-1]
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, targets["tokens"][:, 1:])
    if "teacher" in outputs:
        wanted = jax.nn.log_softmax(outputs["teacher"][:, :-1])
        divergences = optax.losses.kl_divergence_with_log_targets(
            jax.nn.log_softmax(logits), wanted
        )
        losses = (1 - distill) * losses + distill * divergences
    return losses.mean(axis=1)


def _perplexities(titles: list[str], values: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Returns "loss" and "perplexity" on --text, and "perplexity_news" or such on the others."""
    found: dict[str, float] = {}
    for number in np.unique(values["text"]):
        loss = values["loss"][values["text"] == number].mean(dtype=np.float64)
        if number == 0:
            found |= {"loss": float(loss), "perplexity": float(np.exp(loss))}
        else:
            found[f"perplexity_{titles[number]}"] = float(np.exp(loss))
    return found


def _splits(config: Settings, model: Checkpoint) -> tuple[list[str], Examples, Examples, Examples]:
    """Returns the texts' titles, and the three splits. The test holds windows of every text."""
    with contextlib.ExitStack() as stack:
        own = documents.read_as_one(config.text, config.text_column, stack)
        others = documents.read_others(config.eval_text, config.text_column, stack)

    rows = scoring.shuffled(text.cut(text.joined(own), model.tokenizer, config.window))
    scored_rows = math.ceil(config.scored_tokens / config.window)
    held_out_rows = scored_rows + math.ceil(scored_rows / 4)
    if len(rows) < 2 * held_out_rows:
        raise UserError(
            f"{config.text} fills {len(rows)} windows, but the test and validation take "
            f"{held_out_rows}, and training as many. Give more text, or fewer --scored_tokens."
        )
    test, validation, train = np.split(np.array(rows, np.int32), [scored_rows, held_out_rows])

    tests = [test]
    for title, records in others.items():
        # These are the windows that `admm llama` scores.
        splits = text.checked_windows(
            model,
            title,
            text.joined(records),
            config.window,
            calibration=0,
            scored=config.scored_tokens,
            seed=0,
        )
        tests.append(text.unseen(splits["test"], train, title))
    text.check_tokens(model, [train, validation, test])
    titles = [Path(config.text).name, *others]
    return titles, _examples([train]), _examples([validation]), _examples(tests)


def _examples(windows_by_text: list[np.ndarray]) -> Examples:
    tokens = np.concatenate(windows_by_text)
    numbers = np.repeat(range(len(windows_by_text)), [len(each) for each in windows_by_text])
    return tokens, {"tokens": tokens, "text": numbers.astype(np.int32)}
