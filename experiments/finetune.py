"""Prunes a pretrained model of the Llama family in training, on its loss or by distillation.

python -m experiments.finetune --weights=ID --keep=2:4

The blocks and the last norm learn. The embedding table and the head stay as they are.
"""

import dataclasses

from experiments import cli

# isort: split
from admm.jobs.settings import setting
from admm.recipes.llama.settings import MODEL
from admm.recipes.settings import require_extra
from experiments.config import BaseConfig, Experiment, Job
from experiments.task import Metric, Task


@dataclasses.dataclass(frozen=True)
class FinetuneConfig(BaseConfig):
    """The settings of any run, and those of the model and its texts."""

    weights: str = setting(MODEL, "An id on the Hugging Face hub, or a folder.", file=True)
    distill: float = setting(
        1.0, "The share of the loss that imitates --teacher, and not the text.", least=0, most=1
    )
    teacher: str = setting("", "Another id or folder. Default: --weights, as it is.", file=True)
    text: str = setting("mixed", "The files or public texts to train on.", file=True)
    eval_text: str = setting(
        "speeches,news", "More texts for the test, with commas between.", file=True
    )
    text_column: str = setting("", "In a file of records, the column that holds the text.")
    window: int = setting(256, "Tokens in one example.", least=3)
    scored_tokens: int = setting(
        8192, "Tokens of each text in the test. Validation has a quarter as many.", least=1
    )
    rematerialize: bool = setting(False, "Compute each block twice, to need less memory.")


def task(config: FinetuneConfig, job: Job) -> Task:
    require_extra("finetune", "llama", ("gguf", "huggingface_hub", "safetensors", "tokenizers"))
    from experiments import language_model

    return language_model.task(config)


HOUR = FinetuneConfig(
    keep="30%",
    optimizer="second_order",
    score="factored",
    batch_size=4,
    dense_steps=0,
    warmup_steps=8,
    admm_iterations=24,
    steps_per_iteration=4,
    retrain_steps=24,
    prune_learning_rate=1.2e-3,
    prune_rate_decay=0.5,
    retrain_learning_rate=6e-4,
    clip_norm=1.0,
    l2=0.0,
)
# The 67 million tokens of ELSA (arXiv 2510.01650), for an accelerator. It has not been run.
LARGE = dataclasses.replace(
    HOUR,
    window=2048,
    batch_size=8,
    admm_iterations=96,
    steps_per_iteration=32,
    retrain_steps=1024,
    scored_tokens=65_536,
    dtype="bfloat16",
    rematerialize=True,
)

EXPERIMENT = Experiment(
    "finetune", task=task, presets={"hour": HOUR, "large": LARGE}, metric=Metric("perplexity")
)

if __name__ == "__main__":
    cli.run_experiment(EXPERIMENT)
