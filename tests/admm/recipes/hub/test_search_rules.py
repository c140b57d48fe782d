"""The flags and the decisions of a search, with no model."""

import itertools
import math

import numpy as np
import pytest
import scipy.stats

from admm.jobs import workdir
from admm.jobs.errors import UserError
from admm.recipes import run, scoring
from admm.recipes.hub import search_rules
from admm.recipes.hub.search_rules import PERCENTS
from admm.recipes.hub.settings import HubRequest
from experiments import hub


def searched(bound_at, limit, possible=PERCENTS):
    """Returns the bounds of all candidates that a search tries, in their order."""
    bounds = {100: bound_at(100)}
    while True:
        percent = search_rules.next_percent(bounds, limit, possible)
        if percent is None:
            return bounds
        assert percent in possible and percent not in bounds
        bounds[percent] = bound_at(percent)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({100: 0.969}, None),
        ({100: 0.990}, 50),
        ({100: 0.990, 50: 0.969}, 53),
        ({100: 0.990, 50: 0.969, 53: 0.972}, None),
        ({100: 0.985, 50: 0.900}, 76),
        ({100: 0.990, 50: 0.971}, None),
        ({100: 0.990, 50: 0.995}, 25),
    ],
)
def test_the_next_candidate(bounds, expected):
    assert search_rules.next_percent(bounds, 0.97, PERCENTS) == expected


def test_after_two_misses_the_curve_is_fitted_to_them():
    def bound_at(percent):  # It falls fastest at first, as an embedder's does.
        return 0.9 - 0.34 * math.log2(100 / percent) ** 0.7

    best = min(percent for percent in PERCENTS if bound_at(percent) >= 0.75)
    assert best <= list(searched(bound_at, 0.75))[3] <= best + 3


def test_three_candidates_come_near_the_best_of_all(rng):
    """The curves have other shapes than the one that the search assumes."""
    excesses = []
    for _ in range(500):
        in_int8, loss_at_half, power = rng.uniform([0.975, 0.003, 1.5], [1, 0.1, 4])

        def bound_at(percent, in_int8=in_int8, loss_at_half=loss_at_half, power=power):
            return in_int8 - loss_at_half * ((100 - percent) / 50) ** power

        tried = list(searched(bound_at, 0.97))[:4]
        found = min(percent for percent in tried if bound_at(percent) >= 0.97)
        best = min(percent for percent in (*PERCENTS, 100) if bound_at(percent) >= 0.97)
        excesses.append(found / best)
    assert np.median(excesses) < 1.03 and np.mean(excesses) < 1.08


def test_a_search_ends_on_any_bounds_and_tries_only_what_is_possible(rng):
    for _ in range(300):
        possible = PERCENTS[rng.integers(len(PERCENTS) + 1) :]
        bounds = searched(lambda _: rng.choice([0, 0.96, 0.97, 0.98, 0.99]), 0.97, possible)
        assert (len(bounds) > 1) == (bounds[100] >= 0.97 and bool(possible))


def test_the_choice_is_the_fastest_that_meets_the_limit_by_brute_force():
    names = ["dense", "a", "b", "c"]
    for order in itertools.permutations(names):
        times = {name: place for place, name in enumerate(order)}
        for values in itertools.product([0.96, 0.97], repeat=3):
            bounds = dict(zip(names[1:], values, strict=True))
            expected = next(name for name in order if bounds.get(name) != 0.96)
            assert [*search_rules.fastest_first(bounds, times, 0.97), "dense"][0] == expected


@pytest.mark.parametrize("limit", [0.5, 0.9, 0.97, 0.999])
def test_too_few_examples_are_those_that_could_not_prove_the_limit(limit):
    def proven_by(count):
        test = scipy.stats.binomtest(count, count, alternative="greater")
        return test.proportion_ci(method="wilson").low

    needed = next(count for count in itertools.count(1) if proven_by(count) >= limit)
    search_rules.check_enough_examples(needed + math.floor(needed / 1000), limit)
    with pytest.raises(UserError, match="--scored_examples"):
        search_rules.check_enough_examples(needed - 1, limit)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min_agreement=97", "write 97%"),
        ("--min_agreement=101%", "between 0% and 100%"),
        ("--min_agreement=-1%", "between 0% and 100%"),
        ("--min_agreement=nan", "between 0% and 100%"),
        ("--min_agreement=100%", "no number of examples"),
        ("--min_agreement=97,5%", "cannot read"),
        ("--min_agreement=", "cannot read"),
        ("--min_agreement=97% --keep=structured:50%", "not both"),
        ("--min_agreement=97% --reuse=elsewhere", "no --reuse"),
        ("--min_agreement=97% --noint8", "--noint8"),
        ("--min_agreement=97% --method=wanda", "--method=wanda cannot"),
        ("--candidates=2 --keep=50%", "with --keep there is none"),
        ("--max_tokens=2", "at least 4"),
    ],
)
def test_bad_flags_are_refused_before_the_model_is_looked_for(flags, message):
    with pytest.raises(UserError, match=message):
        hub.main(["--model=/no/such/folder", *flags.split()])


def test_a_search_is_another_run_than_a_plain_one_but_its_spelling_does_not_matter():
    def identity(**flags):
        return run.identify("hub", HubRequest(**flags).settled(flags))

    search, folder = identity(min_agreement="97%")
    assert identity(min_agreement="0.97") == (search, folder)
    assert identity(min_agreement="97%", distill_steps=100)[1] != folder
    plain, _ = identity(keep="100%", int8=True, distill_steps=0)
    assert workdir.differences(search, plain) and workdir.differences(plain, search)


def test_a_rare_class_counts_by_itself_whether_it_is_lost_or_flooded():
    dense = [{("ham",)}] * 985 + [{("spam",)}] * 15
    for found, spam in ((dense[:992] + dense[:8], [7, 15]), (dense[15:] + dense[-15:], [15, 30])):
        by_class = scoring.answers_by_class(found, dense)
        assert by_class["spam"] == spam
        scores = {"models": {"new": {"agreement": 0.985}}, "classes": {"new": by_class}}
        level, figure = search_rules.weakest({"mail": scores}, "new")
        assert level < 0.85 and figure == "{} of {} spam on mail".format(*spam)


def test_a_class_may_disagree_three_times_as_often_and_chance_is_forgiven():
    assert search_rules.worst_class({"a": [90, 100], "b": [0, 1]}).level == pytest.approx(0.97)
    among_many = {str(number): [5, 5] for number in range(200)} | {"unlucky": [2, 5]}
    assert search_rules.worst_class(among_many) == (1, "2 of 5 unlucky")


def test_under_a_size_the_table_loses_bits_first_and_gets_them_back_after_a_miss():
    weights = search_rules.WeightCounts(table=96_000_000, layers=21_000_000)

    def following(files, megabytes, possible=PERCENTS, weights=weights):
        sizes = {tried: round(1e6 * size) for tried, size in files.items()}
        return search_rules.next_to_fit(sizes, weights, round(1e6 * megabytes), possible)

    int8 = {(100, 8): 118}
    assert following(int8, 75) == (100, 4)  # 48 + 21 + 1.
    assert following(int8 | {(100, 4): 70}, 75) == (66, 5)  # 60 + 13.86 + 1.
    assert following(int8 | {(100, 4): 70}, 75, possible=()) is None
    assert following(int8 | {(100, 4): 76}, 75) == (100, 3)  # It was larger than expected.
    assert following(int8, 40) == (71, 2)
    assert following(int8, 26) is None
    without_table = search_rules.WeightCounts(table=0, layers=20_000_000)
    assert following({(100, 8): 21}, 11, weights=without_table) == (50, 8)
