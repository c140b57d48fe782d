"""LeNet-5 on MNIST: Table 2 of the paper, and the record."""

from dataclasses import replace

from experiments import cli
from experiments.config import Config, Experiment
from experiments.models import lenet

PAPER = Config(
    keep="conv1:100,conv2:2250,fc1:8000,fc2:350",
    dense_steps=4000,
    steps_per_iteration=250,
    retrain_steps=2000,
    rho="5e-4",
    rho_final="0.1",
    prune_rate_decay=0.4,
    retrain_learning_rate=2e-3,
)
QUICK = replace(
    PAPER,
    dense_steps=300,
    admm_iterations=10,
    steps_per_iteration=40,
    retrain_steps=200,
    rho="1e-2",
    rho_final="1",
    validation_size=1000,
)

EXPERIMENT = Experiment("lenet5", lenet.lenet5, {"paper": PAPER, "quick": QUICK})

if __name__ == "__main__":
    cli.run_experiment(EXPERIMENT)
