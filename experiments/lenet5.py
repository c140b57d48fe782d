"""LeNet-5 on MNIST: Table 2 of the paper, and the records in weights, time and bytes."""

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
    epsilon="1e-3",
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
# What the records share.
_DISTILLED = Config(
    compression=500.0,
    shift=1,
    rotation=10.0,
    zoom=0.09,
    shift_probability=0.6,
    distill=0.7,
    batch_size=64,
    dense_steps=14000,
    rounds=2,
    round_factor=2.0,
    first_round_iterations=30,
    admm_iterations=300,
    steps_per_iteration=200,
    retrain_steps=6000,
    rho="1e-4",
    rho_final="0.08",
    epsilon="1e-3",
    prune_learning_rate=3e-3,
    prune_rate_decay=0.4,
    retrain_learning_rate=2e-3,
)
RECORD = replace(_DISTILLED, admm_iterations=800, narrow_steps=2000)
PLAIN = replace(
    _DISTILLED,
    compression=350.0,
    shift=0,
    rotation=0.0,
    zoom=0.0,
    shift_probability=1.0,
    distill=0.0,
    weight_noise=0.25,
    dense_steps=10000,
    first_round_iterations=15,
    admm_iterations=320,
    narrow_steps=2000,
    rho_final="0.03",
)
FAST = replace(
    _DISTILLED,
    keep="macs:28000",
    compression=0.0,
    round_factor=1.5,
    admm_iterations=130,
    retrain_steps=8000,
    # The few weights that conv1 can afford settle only under a stronger pull.
    rho="conv1:1e-3,conv2:3e-4,fc1:1e-4,fc2:1e-4",
    rho_final="conv1:1,conv2:0.1,fc1:0.03,fc2:0.03",
    retrain_learning_rate=3e-3,
)
TINY = replace(_DISTILLED, bits=4, half_biases=True, quantize_steps=6000)

PRESETS = {
    "paper": PAPER,
    "quick": QUICK,
    "record": RECORD,
    "plain": PLAIN,
    "fast": FAST,
    "tiny": TINY,
}
EXPERIMENT = Experiment("lenet5", lenet.lenet5, PRESETS)

if __name__ == "__main__":
    cli.run_experiment(EXPERIMENT)
