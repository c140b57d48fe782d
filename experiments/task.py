"""A task is what a run trains on: a model, a loss, examples, and what is measured of the outputs.

The training loop knows no more of a task than this. A step computes

  inputs, targets = augment(key, inputs, targets)
  loss(model(prepare(inputs)), targets).mean()

and an evaluation is `summarize(metrics(model(prepare(inputs)), targets))`.
"""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

import admm
from admm import Layers, extend
from admm.extend import Tree
from admm.jobs.errors import UserError, blame_user

if TYPE_CHECKING:
    import flax.linen as nn

Variables = dict[str, Any]  # "params", and any collections that are not trained: "batch_stats".
Examples = tuple[Tree, Tree]  # Inputs and targets. The first axis of each array counts examples.


class Metric(NamedTuple):
    """The one of a task's metrics by which runs are logged, plotted and compared."""

    name: str
    higher_is_better: bool = False
    percent: bool = False  # It is a share, which is shown in percent.

    @property
    def label(self) -> str:
        return self.name.replace("_", " ")

    @property
    def scale(self) -> int:
        """The factor from a stored value to one that is shown."""
        return 100 if self.percent else 1

    def format(self, value: float) -> str:
        return f"{value:.2%}" if self.percent else f"{value:#.4g}"

    def drop(self, before: float, after: float) -> float:
        """Tells how much worse `after` is: in points of percent, or in the metric's own unit."""
        return self.scale * (before - after if self.higher_is_better else after - before)


LOSS = Metric("loss")
ACCURACY = Metric("accuracy", higher_is_better=True, percent=True)


class PureModel(NamedTuple):
    """A model as functions, for one that is no Flax module or that brings its own weights.

    Attributes:
      init: `init(key, inputs)` returns the variables.
      apply: `apply(variables, inputs)` returns the outputs.
      train: if training differs, `train(variables, inputs, key)` returns the outputs, and the
        collections that have changed, such as {"batch_stats": ...}.
    """

    init: Callable[[Array, Tree], Variables]
    apply: Callable[[Variables, Tree], Tree]
    train: Callable[[Variables, Tree, Array], tuple[Tree, Variables]] | None = None

    @classmethod
    def of(cls, model: "nn.Module | PureModel") -> "PureModel":
        """Wraps a Flax module. If it takes `train`, that is true in training."""
        if isinstance(model, PureModel):
            return model
        takes_train = "train" in inspect.signature(model.__call__).parameters
        training: dict[str, Any] = {"train": True} if takes_train else {}
        evaluating: dict[str, Any] = {"train": False} if takes_train else {}

        def train(variables: Variables, inputs: Tree, key: Array) -> Any:
            rngs = {"dropout": key}
            return model.apply(variables, inputs, rngs=rngs, mutable=["batch_stats"], **training)

        init = jax.jit(functools.partial(model.init, **evaluating))
        return cls(init, functools.partial(model.apply, **evaluating), train)

    def in_training(self, variables: Variables, inputs: Tree, key: Array) -> tuple[Tree, Variables]:
        if self.train is None:
            return self.apply(variables, inputs), {}
        return self.train(variables, inputs, key)

    def shapes(self, inputs: Tree) -> Variables:
        """Returns the shapes of the variables. `inputs` need only have shapes too."""
        try:
            shapes = jax.eval_shape(lambda x: self.init(jax.random.key(0), x), inputs)
        except ValueError as error:
            shape = jax.tree.map(lambda array: array.shape[1:], inputs)
            raise UserError(f"The model cannot take inputs of shape {shape}: {error}.") from error
        if not (isinstance(shapes, Mapping) and isinstance(shapes.get("params"), Mapping)):
            raise UserError('The model\'s init must return its weights as {"params": {...}}.')
        return dict(shapes)


def _means(values: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {name: float(array.mean(dtype=np.float64)) for name, array in values.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """What an experiment trains and measures. All functions but `summarize` run under `jit`.

    Attributes:
      model: a Flax module, or a `PureModel`.
      loss: `loss(outputs, targets)` returns one value or more for each example.
      train: the examples, as (inputs, targets). Each is a NumPy array, or a dict of them.
      validation: the examples that are scored along the way, and that a search goes by.
      test: the examples that are scored at the end.
      metrics: `metrics(outputs, targets)` returns more values for each example, by name.
      summarize: turns those values and the "loss" of a whole split into numbers, by name. By
        default, each is a mean.
      prepare: makes the model's inputs of the stored ones, which can thus be smaller.
      augment: `augment(key, inputs, targets)` returns a training batch, before `prepare`.
      distilled_loss: if given, the loss after dense training. Its third argument is the dense
        model's outputs, which are computed once for all training examples.
      name: what the results call the data.
      facts: more entries for results.json.
      fingerprint: identifies the data. By default, a hash of the examples.
      evaluation_batch: the examples that each device scores at once.
      write: `write(workdir, variables)` saves the pruned model in a format of its own.
      stream: for data that does not fit in memory, `stream(epoch)` returns an iterable of that
        epoch's batches, as (inputs, targets). `train` then holds a few examples, for their shapes.
    """

    model: "nn.Module | PureModel"
    loss: Callable[[Tree, Tree], Array]
    train: Examples
    validation: Examples
    test: Examples
    metrics: Callable[[Tree, Tree], Mapping[str, Array]] = lambda outputs, targets: {}
    summarize: Callable[[Mapping[str, np.ndarray]], dict[str, float]] = _means
    prepare: Callable[[Tree], Tree] = lambda inputs: inputs
    augment: Callable[[Array, Tree, Tree], Examples] = lambda key, *batch: batch
    distilled_loss: Callable[[Tree, Tree, Tree], Array] | None = None
    name: str = "its data"
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    fingerprint: str = ""
    evaluation_batch: int = 128
    write: Callable[[Path, Variables], object] = lambda workdir, variables: None
    stream: Callable[[int], Iterable[Examples]] | None = None

    def __post_init__(self) -> None:
        for split in ("train", "validation", "test"):
            object.__setattr__(self, split, _checked(split, getattr(self, split)))
        if self.stream and self.distilled_loss:
            raise UserError("A distilled_loss needs all of train, so the task cannot be a stream.")

    @functools.cached_property
    def functions(self) -> PureModel:
        return PureModel.of(self.model)

    @functools.cached_property
    def example(self) -> Tree:
        """The shapes and types of the model's inputs, for a batch of one."""
        return jax.eval_shape(self.prepare, first(1, self.train[0]))

    def initialize(self, seed: int) -> Variables:
        zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), self.example)
        return dict(self.functions.init(jax.random.key(seed), zeros))

    @functools.cached_property
    def shapes(self) -> Variables:
        """The shapes of the model's variables."""
        return self.functions.shapes(self.example)

    @functools.cached_property
    def layers(self) -> Layers:
        """The trace of the model as it is evaluated."""
        return admm.trace(self.functions.apply, self.shapes, self.example)

    @functools.cached_property
    def data_identity(self) -> str:
        if self.fingerprint:
            return self.fingerprint
        digest = hashlib.sha256()
        for array in jax.tree.leaves((self.train, self.validation, self.test)):
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).view(np.uint8).data)
        return digest.hexdigest()[:16]


def count(examples: Tree) -> int:
    return len(jax.tree.leaves(examples)[0])


def taken(index: Any, examples: Tree) -> Tree:
    return jax.tree.map(lambda array: array[index], examples)


def first(number: int, examples: Tree) -> Tree:
    return taken(slice(number), examples)


def _checked(split: str, examples: Any) -> Examples:
    """Returns a split as a plain pair of NumPy arrays, or of trees of them."""
    if not isinstance(examples, tuple | list) or len(examples) != 2:
        raise UserError(f"The task's {split} must be a pair, (inputs, targets).")
    inputs, targets = jax.tree.map(np.asarray, tuple(examples))
    lengths = {array.shape[:1] for array in jax.tree.leaves((inputs, targets))}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise UserError(
            f"The task's {split} must hold arrays with the same number of examples, at least one, "
            f"on their first axis. Their lengths are {sorted(lengths)}."
        )
    return inputs, targets


def save_variables(path: str | Path, variables: Variables) -> None:
    admm.save(path, _for_file(variables))


def load_variables(path: str | Path, like: Variables) -> Variables:
    """Reads a file with the names and shapes of `like`, as finite arrays of its types."""
    stored_like = _for_file(like)
    with blame_user():
        tree = admm.load(path, stored_like)
    tree = jax.tree.map(lambda leaf, wanted: leaf.astype(wanted.dtype), tree, stored_like)
    for name, leaf in extend.named(tree).items():
        if not np.isfinite(leaf).all():
            raise UserError(f"{path}: {name} holds NaN or infinite values.")
    others = {name: tree.pop(name) for name in like if name != "params"}
    return {"params": tree, **others}


def _for_file(variables: Variables) -> Variables:
    """Lifts the parameters to the top, for keys such as conv1/kernel and batch_stats/norm0/mean."""
    others = dict(variables)
    return {**others.pop("params"), **others}
