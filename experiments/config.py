"""An experiment, and the settings of its runs. Each field of the settings is also a flag.

Marks on a `setting` tell the commands more about it:

  file=True        It only says where an input is. A run goes by the content, so the file may move.
  pruning=True     It has no effect on the dense model, which a sweep can therefore share.
  compiled=True    It is a constant of the compiled step, so the lanes of a sweep must agree on it.
  methods=(...)    Only these methods read it, so a sweep runs any other once for all its values.
"""

import dataclasses
import functools
import importlib.util
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import optax

import experiments
from admm import extend
from admm.jobs.errors import UserError
from admm.jobs.settings import Settings, setting
from experiments.task import ACCURACY, LOSS, Metric, Task

if TYPE_CHECKING:
    import flax.linen as nn

METHODS = ("admm", "oneshot", "iterative", "gradual", "dense")
EXPERIMENT_HELP = "lenet5, lenet300, resnet20, transformer, finetune or your own FILE.py."
# The arguments of `admm.saliency`.
SCORES: dict[str, dict[str, Any]] = {
    "magnitude": {"power": 0.0},
    "saliency": {"power": 0.5},
    "fisher": {"power": 1.0},
    "factored": {"power": 1.0, "factored": True},
}
MOST_STEPS = 10_000_000
MOST_ITERATIONS = 100_000
# Finds a budget of whole channels, heads or blocks in --keep, alone or after a pattern.
_WHOLE_GROUPS = re.compile(r"(^|:)\s*(channels|heads|structured\d*|blocks\d+x\d+)\s*:")

_pruning = functools.partial(setting, pruning=True)
_compiled = functools.partial(setting, compiled=True)
_of_admm = functools.partial(_pruning, methods=("admm",))
_of_cuts = functools.partial(_pruning, methods=("admm", "oneshot", "iterative", "gradual"))


@dataclasses.dataclass(frozen=True)
class BaseConfig(Settings):
    """What decides the result on any task. A workdir belongs to one config."""

    seed: int = setting(
        0, "Seed of the weights, batches and augmentation.", least=0, most=2**31 - 1
    )
    init_from: str = setting(
        "", "A dense.npz to start from, in place of dense training.", file=True
    )
    continue_from: str = _pruning(
        "",
        "A pruned.npz to prune further. --init_from stays the reference and the teacher.",
        file=True,
    )

    method: str = _pruning(
        "admm",
        "How to prune. All methods get the same steps; dense takes them without pruning.",
        choices=METHODS,
    )
    keep: str = _of_cuts(
        "",
        "Budgets as PATTERN:BUDGET,... A budget is a count (100), a share (9% or 0.02), N:M (2:4), "
        "channels:BUDGET, heads:BUDGET or blocks4x4:BUDGET. A count, a share, macs:BUDGET or "
        "structured:BUDGET alone is shared by all layers.",
    )
    exclude: str = _of_cuts("", "Layers that stay dense, as PATTERN,...")
    compression: float = _of_cuts(
        0.0, "One budget for all layers: their weights divided by this, rounded down.", least=0
    )
    score: str = _of_cuts(
        "",
        "Any method ranks the weights by their squares times Adam's second moment to the power 0, "
        "1/2 or 1, or times its rank-one estimate. Default: magnitude with --rho or --rho_final, "
        "and otherwise saliency.",
        choices=("", *SCORES),
    )
    rho: str = _of_admm(
        "",
        "The paper's penalty in the first iteration: a number, or PATTERN:NUMBER,... If it and "
        "--rho_final are empty, ADMM has the default form of admm.prune, which needs neither.",
    )
    rho_final: str = _of_admm(
        "",
        "Penalty in the last iteration, written as --rho is. At or below --rho, rho is fixed. "
        f"Without it, rho rises to {extend.RHO_FINAL}, or is steered as with --steer_rho.",
    )
    steer_rho: bool = _of_admm(
        False,
        "In layers that lose whole channels, heads or blocks, let the residuals steer the penalty "
        "in place of --rho_final. A --keep of that kind turns it on, unless --rho_final is given.",
    )
    epsilon: str = _of_admm(
        "",
        "If given, ADMM stops when both squared residuals are at most this times the squared norm "
        "of the weights, in every layer. Written as --rho is.",
    )
    rounds: int = _pruning(
        1,
        "Rounds of pruning, toward tighter budgets. Each trains only the units that the last left.",
        least=1,
        most=30,
    )
    round_factor: float = _pruning(
        2.0,
        "Each round divides the budget by this.",
        least=1,
        most=1e6,
        methods=("admm", "iterative", "gradual"),
    )
    first_round_iterations: int = _pruning(
        0, "Length of the first of several rounds, if not --admm_iterations.", least=0
    )
    narrow_steps: int = _of_cuts(
        0, "Also look for dead units this often within a round. 0: only after it.", least=0
    )
    iterative_rounds: int = _pruning(
        5, "Cuts in a round of --method=iterative.", least=1, most=1000, methods=("iterative",)
    )

    dense_steps: int = setting(4000, "Steps of dense training.", least=0)
    admm_iterations: int = _pruning(30, "Most ADMM iterations in a round.", least=0)
    steps_per_iteration: int = _pruning(250, "Gradient steps in an ADMM iteration.", least=1)
    retrain_steps: int = _pruning(2000, "Steps of masked retraining after the cut.", least=0)

    bits: int = _pruning(
        0,
        "After retraining, put the kept weights on 2^bits levels: 2 to 8.",
        least=0,
        most=8,
        compiled=True,
    )
    quantize_steps: int = _pruning(1500, "Steps of that phase.", least=100, compiled=True)
    quantize_learning_rate: float = _pruning(1e-3, "Peak of its cosine.", above=0)
    half_biases: bool = _pruning(False, "With --bits, end by rounding biases to bfloat16.")

    batch_size: int = _compiled(128, "Examples in a step, over all devices.", least=1)
    accumulate: int = _compiled(
        1, "Parts of a batch, whose gradients are computed one by one to save memory.", least=1
    )
    optimizer: str = _compiled(
        "adam",
        "Adam, AdamW, SGD with momentum 0.9 or admm.second_order, unless the experiment brings "
        "its own.",
        choices=("adam", "adamw", "sgd", "second_order"),
    )
    weight_decay: float = _compiled(0.01, "AdamW's decay of the prunable weights.", least=0)
    clip_norm: float = _compiled(
        0.0, "The largest norm of the loss's gradient. 0: no limit.", least=0
    )
    learning_rate: float = setting(2e-3, "Peak of the cosine in dense training.", above=0)
    prune_learning_rate: float = _pruning(2e-3, "Rate at the start of a pruning round.", above=0)
    prune_rate_decay: float = _pruning(
        1.0,
        "Factor by which that rate falls, geometrically, over a round.",
        above=0,
        most=1,
        methods=("admm", "gradual", "dense"),
    )
    retrain_learning_rate: float = _pruning(
        1e-3,
        "Peak of the cosine in retraining.",
        above=0,
        methods=("admm", "iterative", "gradual", "dense"),
    )
    warmup_steps: int = setting(
        0, "Steps over which the rate rises from 0, whenever the optimizer starts anew.", least=0
    )
    l2: float = setting(5e-5, "L2 penalty on the prunable weights.", least=0)
    weight_noise: float = _compiled(
        0.0, "Standard deviation of a random factor on each weight in each step.", least=0, most=0.5
    )
    dtype: str = _compiled(
        "float32",
        "Precision of the forward and backward pass. Weights and the dual stay float32.",
        choices=("float32", "bfloat16"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.keep and self.compression:
            raise UserError("Give exactly one of --keep and --compression (which is at least 1).")
        if 0 < self.compression < 1:
            raise UserError(f"--compression must be at least 1, not {self.compression}.")
        if self.bits == 1:
            raise UserError("--bits must be from 2 to 8, or 0 for none.")
        if not self.admm_iterations and self.method not in ("oneshot", "dense"):
            raise UserError("--admm_iterations=0 needs --method=oneshot or --method=dense.")
        if self.continue_from and not self.init_from:
            raise UserError("--continue_from needs the dense model too, as --init_from.")
        if sum(self.iterations) > MOST_ITERATIONS:
            raise UserError(f"A run may have at most {MOST_ITERATIONS:,} ADMM iterations.")
        if self.dense_steps + self.steps_after_dense > MOST_STEPS:
            raise UserError(f"A run may have at most {MOST_STEPS:,} steps.")

    @property
    def has_penalty(self) -> bool:
        """Whether the flags ask for the paper's form of ADMM, which a baseline then imitates."""
        return bool(self.rho or self.rho_final or self.steer_rho)

    @property
    def ignored(self) -> list[str]:
        """The fields whose values make no difference to --method, unless they are empty."""
        fields = dataclasses.fields(self)
        names = [f.name for f in fields if self.method not in f.metadata.get("methods", METHODS)]
        if self.rho or self.rho_final:
            return names
        return [name for name in names if name != "steer_rho"]  # It decides `has_penalty`.

    @property
    def iterations(self) -> list[int]:
        """The ADMM iterations of each round."""
        lengths = [self.admm_iterations] * self.rounds
        if self.rounds > 1 and self.admm_iterations and self.first_round_iterations:
            lengths[0] = self.first_round_iterations
        return lengths

    @property
    def prune_steps(self) -> int:
        """The steps of all rounds."""
        return sum(self.iterations) * self.steps_per_iteration

    @property
    def steps_after_dense(self) -> int:
        """The steps of pruning, retraining and quantizing."""
        return self.prune_steps + self.retrain_steps + (self.quantize_steps if self.bits else 0)

    @classmethod
    def marked(cls, mark: str) -> list[str]:
        """Returns the names of the fields that have a mark, such as "file"."""
        return [field.name for field in dataclasses.fields(cls) if field.metadata.get(mark)]

    def without_files(self) -> dict[str, Any]:
        """Returns the settings that do not depend on where this machine keeps the inputs."""
        files = self.marked("file")
        return {
            name: value for name, value in dataclasses.asdict(self).items() if name not in files
        }


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    """The settings of image classification."""

    dataset: str = setting(
        "mnist", "A TFDS name, a folder of images or of IDX files, or an .npz.", file=True
    )
    image_size: str = setting(
        "", "HxW, or one number: scale and crop a folder's or TFDS's images to this size."
    )
    validation_size: int = setting(
        5000, "Training examples held out for validation; at most a tenth of them.", least=1
    )
    shift: int = setting(0, "Augmentation: the largest random translation, in pixels.", least=0)
    rotation: float = setting(
        0.0, "Augmentation: the largest random rotation, in degrees.", least=0, most=180
    )
    zoom: float = setting(
        0.0, "Augmentation: the largest random change of scale, as a share.", least=0, most=0.9
    )
    shift_probability: float = setting(
        1.0, "Share of the images that are shifted, rotated and zoomed.", above=0, most=1
    )
    flip: bool = setting(False, "Augmentation: random left-right flips.")
    distill: float = _pruning(
        0.0, "While pruning, the share of the loss that imitates the dense model.", least=0, most=1
    )
    temperature: float = _pruning(2.0, "Softens both models' outputs for --distill.", above=0)


@dataclasses.dataclass(frozen=True)
class Job(Settings):
    """Where and how a run executes. These may change when it resumes."""

    workdir: str = setting(
        "", "Folder for all outputs. Default: under runs/, named by the settings."
    )
    data_dir: str = setting("", "A folder with the four IDX files, or TFDS's data folder.")
    checkpoint_seconds: float = setting(
        60.0, "Time between checkpoints. One is also saved after each phase.", least=0
    )
    score_test: bool = setting(True, "Score the test set at the end. Turn it off while tuning.")
    tensorboard: bool = setting(False, "Also log to WORKDIR/tensorboard.")
    profile: bool = setting(
        False, "Trace a few seconds of pruning with JAX's profiler, into WORKDIR/profile."
    )
    shard: bool = setting(
        False, "Split the weights, Z, U and the optimizer's state over the devices."
    )
    device_data_mb: float = setting(
        1024.0,
        "Training data larger than this, or than half of a device's free memory, is streamed.",
        least=0,
    )
    coordinator_address: str = setting("", "HOST:PORT of process 0, outside Slurm and TPU.")
    num_processes: int = setting(0, "Processes in the run. 0 detects Slurm and TPU.", least=0)
    process_id: int = setting(0, "This process's number, with --coordinator_address.", least=0)
    join_seconds: float = setting(
        300.0, "How long to wait for the other processes to start.", above=0, most=86_400
    )


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A model or a whole task, and its recipes. The functions get the settings of each run.

    Attributes:
      name: what the results call it.
      model: for image classification, `model(classes)` returns a Flax module.
      presets: instances of one subclass of `BaseConfig`, or with a `model` of `Config`. The first
        is the default.
      task: in place of `model`, `task(config, job)` returns any `Task`.
      metric: the one by which runs are compared. By default the accuracy of a `model`, and the loss
        of a `task`.
      optimizer: `optimizer(config, rate)` returns an optax optimizer. The rate is a traced number.
      pruning: `pruning(config)` returns any of `admm.prune`'s arguments `keep`, `rho` and `score`,
        as a dict. They replace the flags of the same names.
    """

    name: str
    model: "Callable[[int], nn.Module] | None" = None
    presets: Mapping[str, BaseConfig] = dataclasses.field(default_factory=dict)
    task: Callable[[Any, Job], Task] | None = None
    metric: Metric | None = None
    optimizer: Callable[[Any, Any], optax.GradientTransformation] | None = None
    pruning: Callable[[Any], Mapping[str, Any]] = lambda config: {}

    @property
    def goal(self) -> Metric:
        return self.metric or (LOSS if self.task else ACCURACY)

    def check(self) -> None:
        """Refuses an experiment that could not run, before its flags are read."""
        if (self.model is None) == (self.task is None):
            raise UserError(f"The experiment {self.name} needs either a model or a task.")
        base = BaseConfig if self.task else Config
        kinds = {type(preset) for preset in self.presets.values()}
        if len(kinds) != 1 or not issubclass(kinds.pop(), base):
            raise UserError(
                f"The experiment {self.name} needs presets, all of one class: {base.__name__} or a "
                "subclass."
            )


def override(preset: BaseConfig, changes: Mapping[str, Any]) -> BaseConfig:
    """Applies flags to a preset. Either kind of budget replaces the other.

    A preset's --rho_final suits its own budget. So under a new budget of whole channels, heads or
    blocks, ρ is steered unless the flags give --rho_final, as in `admm.prune`. An empty --rho
    drops all of the preset's penalty.
    """
    implied: dict[str, Any] = {}
    if changes.get("keep") or changes.get("compression"):
        implied = {"keep": "", "compression": 0.0}
    if changes.get("rho") == "":
        implied |= {"rho_final": "", "steer_rho": False}
    has_rho = changes.get("rho", preset.rho or preset.rho_final)
    uses_rho = has_rho and changes.get("method", preset.method) == "admm"
    keep = changes.get("keep", preset.keep)
    if uses_rho and keep != preset.keep and _WHOLE_GROUPS.search(keep):
        implied["steer_rho"] = "rho_final" not in changes
    if changes.get("steer_rho") is False and has_rho and not preset.rho_final:
        # Without one, ρ would be steered all the same.
        implied["rho_final"] = str(extend.RHO_FINAL)
    return dataclasses.replace(preset, **implied | dict(changes))


def find_experiment(name: str) -> Experiment:
    """Returns the EXPERIMENT of a Python file, or of the module `experiments.<name>`."""
    module = None
    if name.endswith(".py"):
        module = _import_file(Path(name).expanduser().resolve())
    elif name.isidentifier() and importlib.util.find_spec(f"experiments.{name}"):
        module = importlib.import_module(f"experiments.{name}")
    experiment = getattr(module, "EXPERIMENT", None)
    if isinstance(experiment, Experiment):
        experiment.check()
        return experiment
    if name.endswith(".py"):
        raise UserError(f"{name} must define EXPERIMENT = Experiment(...).")
    raise UserError(f"There is no experiment {name!r}; try {EXPERIMENT_HELP}")


def _import_file(path: Path) -> Any:
    """Imports a file which, like a script, may import the modules beside it."""
    if not path.is_file():
        raise UserError(f"There is no file {path}.")
    # A project's own experiments/, around the file or beside it, stays importable, but after ours.
    # The path becomes a plain list, since that of a namespace package would follow sys.path.
    theirs = path.parent if path.parent.name == "experiments" else path.with_name("experiments")
    experiments.__path__ = list(dict.fromkeys([*experiments.__path__, str(theirs)]))
    sys.path.insert(0, str(path.parent))
    # Under its own name, a file such as tokenize.py would replace a module that is in use.
    spec = importlib.util.spec_from_file_location(f"_experiment_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
