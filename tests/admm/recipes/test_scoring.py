import numpy as np
import pytest
import scipy.stats

from admm.recipes import scoring


@pytest.mark.parametrize(("hits", "count"), [(50, 50), (37, 50), (0, 8), (1, 300)])
def test_a_share_has_wilsons_interval(hits, count):
    expected = scipy.stats.binomtest(hits, count).proportion_ci(method="wilson")
    figure = scoring.share(np.arange(count) < hits)
    assert figure == pytest.approx((hits / count, *expected), abs=1e-4)


def test_the_intervals_cover_the_truth_when_groups_go_the_same_way(rng):
    groups = np.repeat(np.arange(60), 8)
    covered = {"share": 0, "mean": 0, "as if independent": 0}
    for _ in range(400):
        hits = rng.random(len(groups)) < rng.beta(0.8, 0.2, 60)[groups]
        figures = (
            scoring.share(hits, groups=groups),
            scoring.mean(hits, groups),
            scoring.share(hits),
        )
        for name, figure in zip(covered, figures, strict=True):
            covered[name] += figure.low < 0.8 < figure.high
    assert 364 < covered["share"] < 394 and 360 < covered["mean"] < 394
    assert covered["as if independent"] < 300


def test_a_share_of_no_chances_is_unknown():
    def figures(observed, dense_observed):
        return {"agreement": scoring.share(observed, chances=observed)}

    options = {"title": "", "timed": False}
    scores = scoring.compare({"dense": list}, [[0, 0]], 2, lambda x, *_: x, figures, **options)
    assert scores["models"]["dense"] == {"agreement": None}
    assert scores["intervals"]["dense"] == {"agreement": [0, 1]}


def test_dealing_keeps_groups_whole_and_leaves_the_reserve():
    assert scoring.deal("abcdefghij", 4, reserved=3) == {
        "test": list("abcd"),
        "validation": list("efg"),
        "rest": list("hij"),
    }
    parts = scoring.deal(["a1", "b1", "c1", "a2", "d1", "b2"], 1, group_of=lambda item: item[0])
    assert parts == {"test": ["a1", "a2"], "validation": ["b1", "b2"], "rest": ["c1", "d1"]}


@pytest.mark.parametrize(("hits", "count"), [(50, 50), (37, 50), (25, 50), (0, 8), (1667, 1706)])
def test_the_lower_bound_is_wilsons_on_one_side(hits, count):
    test = scipy.stats.binomtest(hits, count, alternative="greater")
    figure = scoring.share(np.arange(count) < hits)
    assert scoring.independent_trials(figure) == pytest.approx(count)
    expected = test.proportion_ci(method="wilson").low
    assert scoring.lower_bound(figure) == pytest.approx(expected, abs=1e-4)
    assert scoring.lower_bound(scoring.UNKNOWN_SHARE) == 0
