"""The choice of types, against brute force and against divergences that are really measured."""

import itertools
import re

import jax
import numpy as np
import pytest

from admm import extend
from admm.jobs.errors import UserError
from admm.recipes.llama import checkpoint, gguf_file, gguf_output, network, sizes, types
from tests.admm.recipes.llama import tiny

WINDOWS = np.random.default_rng(0).integers(len(tiny.TOKENS), size=(32, 32), dtype=np.int32)


def total(table, places):
    return sum(row[place] for row, place in zip(table, places, strict=True))


def least_loss(all_sizes, losses, limit):
    choices = itertools.product(*(range(len(row)) for row in losses))
    fitting = [places for places in choices if total(all_sizes, places) <= limit]
    return min((total(losses, places) for places in fitting), default=np.inf)


@pytest.mark.parametrize("most_steps", [10**6, 20])
def test_the_knapsack_fits_and_matches_brute_force(rng, monkeypatch, most_steps):
    monkeypatch.setattr(sizes, "_MOST_STEPS", most_steps)
    for _ in range(100):
        counts = rng.integers(1, 5, size=rng.integers(1, 6))
        all_sizes = [(7 + 32 * rng.integers(40, size=count)).tolist() for count in counts]
        losses = [rng.random(count).tolist() for count in counts]
        smallest = sum(map(min, all_sizes))
        limit = int(rng.integers(smallest, sum(map(max, all_sizes)) + 2))
        places = sizes.best_options(all_sizes, losses, limit)
        assert total(all_sizes, places) <= limit
        slack = 0 if most_steps > limit else len(counts) * -(-(limit - smallest) // most_steps)
        assert total(losses, places) <= least_loss(all_sizes, losses, limit - slack) + 1e-12


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return gguf_file.open_model(tiny.write_gguf(tmp_path_factory.mktemp("m") / "m.gguf", "tied"))


@pytest.fixture(scope="module")
def layout(source):
    return gguf_output.layout(source)


def matrices(layout):
    return [leaf for leaf, shape in layout.shapes.items() if len(shape) == 2]


def size_of(layout, chosen):
    return gguf_output.size(layout, {leaf: type.kind for leaf, type in chosen.items()})


@pytest.mark.slow
def test_the_estimates_are_near_the_divergences_of_rounded_matrices(source, monkeypatch):
    monkeypatch.setattr(sizes, "uncorrected_share", lambda hessian: 1)  # Nothing is made up for.
    type = types.named("Q8_0")
    leaves = [network.TABLE, "block0/key/weight", "block0/out/weight", "block1/down/weight"]
    estimates = sizes.estimate(source, WINDOWS, dict.fromkeys(leaves, [type]))

    params = checkpoint.load(source)
    logits = jax.jit(lambda params: network.logits(source.architecture, params, WINDOWS))
    dense = np.float64(logits(params))
    p = np.exp(dense) / np.exp(dense).sum(axis=-1, keepdims=True)
    for leaf in leaves:
        rounded = types.decoded(type, types.rounded(type, source.read(leaf)))
        changed = extend.map_at([leaf], lambda *_, new=rounded: new, params)
        change = np.float64(logits(changed)) - dense
        kl = np.mean(np.log(np.sum(p * np.exp(change), axis=-1)) - np.sum(p * change, axis=-1))
        assert estimates[leaf] == pytest.approx([kl], rel=0.35), leaf


def test_the_share_that_is_left_is_the_variance_that_smaller_inputs_do_not_explain():
    # The first input is twice the second, the third is independent, and the last is always zero.
    hessian = np.float32([[4, 2, 0, 0], [2, 1, 0, 0], [0, 0, 9, 0], [0, 0, 0, 0]])
    wanted = [1 - 1 / (1 + extend.DAMPING), 1, 1, 1]
    np.testing.assert_allclose(sizes.uncorrected_share(hessian), wanted, rtol=1e-5)


def test_the_rows_that_matter_are_the_ones_that_are_sampled(rng):
    type = types.named("Q8_0")
    weights = rng.normal(size=(5000, 32)).astype("f")
    rows = np.zeros(5000)
    rows[[17, 4000]] = 3, 1
    weights[17] *= 0.1
    errors = (
        types.decoded(type, types.rounded(type, weights[[17, 4000]])) - weights[rows > 0]
    ) ** 2
    measured = sizes.ErrorCost("", rows, np.full(32, 0.5))
    found = sizes.divergences(weights, measured, [type])
    assert found == pytest.approx([0.5 * errors.sum(axis=1) @ [3, 1]], rel=0.1)
    assert sizes.divergences(0 * weights, measured, [type]) == [0]


def test_the_choice_is_the_best_of_all_files_that_fit(layout, rng):
    leaves = [network.TABLE, "block0/key/weight", "block1/down/weight"]
    options = dict.fromkeys(leaves, [types.named(name) for name in ("Q4_0", "Q5_0", "Q8_0")])
    losses = {leaf: np.sort(rng.random(3))[::-1] for leaf in leaves}
    files = {}
    for places in itertools.product(range(3), repeat=3):
        chosen = {leaf: options[leaf][place] for leaf, place in zip(leaves, places, strict=True)}
        files[total(losses.values(), places)] = chosen
    all_sizes = {size_of(layout, chosen) for chosen in files.values()}
    for limit in all_sizes | {size - 1 for size in all_sizes - {min(all_sizes)}}:
        best = min(loss for loss, chosen in files.items() if size_of(layout, chosen) <= limit)
        assert sizes.best_within(layout, limit, options, losses) == files[best]


@pytest.mark.slow
def test_the_written_file_fits_and_pruned_matrices_keep_their_zeros(source, layout, tmp_path):
    leaves = matrices(layout)
    sparse = [leaf for leaf in leaves if "block0" in leaf]
    limit = size_of(layout, dict.fromkeys(leaves, types.named("Q5_0"))) - 1000
    chosen = sizes.choose(source, layout, WINDOWS, limit, leaves=leaves, keep_zeros=sparse)
    assert list(chosen) == leaves and len(set(chosen.values())) > 1
    assert all(chosen[leaf].keeps_zeros for leaf in sparse)

    def data(leaf):
        if leaf in chosen:
            rows, inputs = layout.shapes[leaf]
            return np.zeros((rows, chosen[leaf].size((1, inputs))), np.uint8)

    kinds = {leaf: type.kind for leaf, type in chosen.items()}
    gguf_output.write(layout, tmp_path / "small.gguf", kinds, data)
    assert limit - 200 < (tmp_path / "small.gguf").stat().st_size <= limit


def test_too_small_a_limit_is_refused_with_one_that_will_do(layout):
    leaves = matrices(layout)
    smallest = size_of(layout, dict.fromkeys(leaves, types.named("Q4_0")))
    sizes.check(layout, smallest, leaves=leaves)
    with pytest.raises(UserError, match=f"is {smallest:,} bytes") as refusal:
        sizes.check(layout, smallest - 1, leaves=leaves)
    [megabytes] = re.findall(r"at least (\d+\.\d+)", str(refusal.value))
    sizes.check(layout, int(float(megabytes) * 1e6), leaves=leaves)


def test_weights_that_are_not_finite_are_named(source, layout):
    def read(leaf):
        return source.read(leaf) * (np.nan if leaf == "block1/up/weight" else 1)

    with pytest.raises(UserError, match="not finite"):
        sizes.choose(source._replace(read=read), layout, WINDOWS, 10**6, leaves=matrices(layout))
