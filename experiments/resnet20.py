"""ResNet-20, with BatchNorm and one budget for all layers. The default is the CIFAR-10 recipe."""

from dataclasses import replace

from experiments import cli
from experiments.config import Config, Experiment
from experiments.models.resnet import ResNet20

PAPER = Config(
    dataset="cifar10",
    compression=10.0,
    optimizer="sgd",
    learning_rate=0.1,
    prune_learning_rate=0.01,
    retrain_learning_rate=0.01,
    l2=1e-4,
    shift=4,
    flip=True,
    dense_steps=64_000,
    steps_per_iteration=2000,
    retrain_steps=16_000,
    rho="1e-3",
    rho_final="0.3",
    epsilon="1e-3",
)
QUICK = replace(
    PAPER,
    compression=4.0,
    batch_size=32,
    learning_rate=0.05,
    shift=0,
    flip=False,
    dense_steps=400,
    admm_iterations=10,
    steps_per_iteration=20,
    retrain_steps=200,
    rho="0.03",
    rho_final="1",
    validation_size=256,
)

CHANNELS = Config(
    dataset="fashion_mnist",
    keep="channels:50%",
    exclude="fc",
    validation_size=2000,
    batch_size=64,
    optimizer="sgd",
    learning_rate=0.05,
    prune_learning_rate=0.03,
    prune_rate_decay=0.2,
    retrain_learning_rate=0.04,
    l2=5e-4,
    shift=1,
    shift_probability=0.5,
    flip=True,
    dense_steps=4500,
    admm_iterations=18,
    steps_per_iteration=100,
    retrain_steps=4400,
    rho="0.02",
    rho_final="1",
    epsilon="1e-3",
)

EXPERIMENT = Experiment(
    "resnet20", ResNet20, {"paper": PAPER, "quick": QUICK, "channels": CHANNELS}
)

if __name__ == "__main__":
    cli.run_experiment(EXPERIMENT)
