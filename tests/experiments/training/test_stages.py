import dataclasses

import flax.linen as nn
import numpy as np
import pytest

from admm import extend
from experiments import lenet5, lenet300
from experiments.config import METHODS
from experiments.training.stages import for_run
from tests.experiments.tasks import image_setup


def cuts_of(stages):
    cuts = [stage.cut for stage in stages if stage.cut]
    return [cut.keep if isinstance(cut, extend.Method) else cut for cut in cuts]


def lenet_stages(config):
    return for_run(image_setup(lenet300.EXPERIMENT.model(3), config))


def test_plans():
    """These are the stages of the first release, whose baselines joined all rounds."""

    def untraced(**changes):
        model = nn.Sequential([lambda x: x.reshape(len(x), -1), nn.Dense(100)])
        changed = dataclasses.replace(config, **changes)
        return for_run(image_setup(model, changed, (10, 10, 1), traced=False))

    config = dataclasses.replace(
        lenet5.PAPER,
        keep="100",
        rounds=2,
        admm_iterations=5,
        steps_per_iteration=100,
        iterative_rounds=2,
    )
    plans = {method: untraced(method=method) for method in METHODS}
    total = config.dense_steps + 1000 + config.retrain_steps
    assert {sum(len(stage.rates) for stage in stages) for stages in plans.values()} == {total}
    assert {method: cuts_of(stages) for method, stages in plans.items()} == {
        "admm": [200, 100],
        "oneshot": [100],
        "iterative": [1000, 100, 100],
        "gradual": [round(100 + 9900 * (1 - k / 10) ** 3) for k in range(1, 11)] + [100],
        "dense": [],
    }
    method = untraced(rho="0.5", rho_final="0.1")[-11].iteration.method
    assert set(method.rho.values()) == set(method.rho_final.values()) == {0.5}


def test_every_method_goes_by_the_same_rounds():
    config = dataclasses.replace(
        lenet5.PAPER,
        keep="100",
        rounds=2,
        round_factor=5.0,
        first_round_iterations=4,
        narrow_steps=3000,
    )
    for method in ("admm", "iterative", "gradual"):
        stages = lenet_stages(dataclasses.replace(config, method=method))
        starts = np.cumsum([0, *(len(stage.rates) for stage in stages)]) - config.dense_steps
        narrowing = [i for i, stage in enumerate(stages) if stage.narrow]
        assert starts[narrowing].tolist() == [1000, 8500] and starts[-1] == 10_500
        cuts = cuts_of(stages[: narrowing[0] + 1])
        assert 500 in cuts[-2:] and cuts_of([stages[narrowing[1]]]) == [100]
        assert [starts[i] for i, stage in enumerate(stages) if stage.shed] == [4000, 7000]


@pytest.mark.parametrize("method", ["oneshot", "iterative"])
def test_long_stages_shed_too_and_keep_their_rates_and_cuts(method):
    config = dataclasses.replace(lenet5.PAPER, keep="100", method=method, retrain_steps=1500)
    whole, split = (lenet_stages(dataclasses.replace(config, narrow_steps=n)) for n in (0, 300))

    def at(stages, field):
        starts = np.cumsum([0, *(len(stage.rates) for stage in stages)]) - config.dense_steps
        return [
            starts[i + (field == "evaluate")] for i, s in enumerate(stages) if getattr(s, field)
        ]

    assert at(split, "shed") == list(range(300, 9000 if method == "oneshot" else 7500, 300))
    for field in ("cut", "restart", "evaluate"):
        assert at(split, field) == at(whole, field)
    np.testing.assert_array_equal(*(np.concatenate([s.rates for s in x]) for x in (whole, split)))
