"""LeNet-300-100 on MNIST: Table 1 of the paper, and the record."""

from dataclasses import replace

from experiments import cli
from experiments.config import Config, Experiment
from experiments.models import lenet

PAPER = Config(
    keep="fc1:9408,fc2:2100,fc3:120",
    dense_steps=10_000,
    steps_per_iteration=550,
    retrain_steps=2000,
    rho="2e-4",
    rho_final="0.1",
    epsilon="1e-3",
    prune_rate_decay=0.25,
    retrain_learning_rate=3e-4,
    l2=1e-4,
)
QUICK = replace(
    PAPER,
    dense_steps=1000,
    admm_iterations=15,
    steps_per_iteration=100,
    retrain_steps=500,
    rho="3e-3",
    rho_final="1",
)
RECORD = Config(
    compression=150.0,
    shift=1,
    dense_steps=6000,
    admm_iterations=480,
    steps_per_iteration=200,
    retrain_steps=6000,
    rho="2e-5",
    rho_final="0.02",
    epsilon="1e-3",
    prune_learning_rate=4e-3,
    prune_rate_decay=0.4,
    retrain_learning_rate=5e-3,
    l2=1e-5,
)

EXPERIMENT = Experiment(
    "lenet300", lenet.lenet300, {"paper": PAPER, "quick": QUICK, "record": RECORD}
)

if __name__ == "__main__":
    cli.run_experiment(EXPERIMENT)
