import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import admm
from admm import extend
from admm.common import paths
from admm.pretrained import pieces
from tests.frameworks import NETWORKS, randomized
from tests.marks import slow_but


def correlated(rng, *shape):
    mixing = np.eye(shape[-1]) + rng.normal(0, 0.5, (shape[-1],) * 2)
    return (rng.normal(size=shape) @ mixing).astype("f")


def product(w, x):
    return x @ w


def test_it_matches_least_squares_and_comes_close_to_brute_force(rng):
    ratios = []
    for _ in range(8):
        x, w = correlated(rng, 40, 8), rng.normal(size=(8, 1)).astype("f")

        def fit(rows, x=x, w=w):
            return np.linalg.lstsq(x[:, rows], x @ w)[:2]

        sparse = admm.prune_pretrained(product, w, [x], 4, damping=1e-6, report=None)
        best, error = fit(np.flatnonzero(sparse))
        np.testing.assert_allclose(sparse[sparse != 0], best[:, 0], rtol=2e-3)
        ratios.append(
            error / min(fit(list(rows))[1] for rows in itertools.combinations(range(8), 4))
        )
    assert np.median(ratios) < 1.05


def test_with_orthogonal_inputs_it_keeps_the_largest_contributions(rng):
    norms, w = rng.uniform(0.1, 10, 12), rng.normal(size=(12, 5)).astype("f")
    sparse = admm.prune_pretrained(
        product, w, [np.diag(norms).astype("f")], admm.NM(1, 12), report=None
    )
    scores = abs(w) * norms[:, None]
    np.testing.assert_allclose(sparse, w * (scores == scores.max(0)), rtol=1e-4)


def convolution(w, x, **options):
    numbers = ("NHWC", "OIHW", "NHWC")
    return lax.conv_general_dilated(
        x, w, (2, 1), [(1, 1), (2, 0)], dimension_numbers=numbers, **options
    )


LINEAR = {
    "transposed": ((6, 8), (30, 8), lambda w, x: 0.5 * x @ (3 * w.T)),
    "heads": ((2, 6, 4), (30, 4, 2), lambda w, x: jnp.einsum("bkh,hok->bo", x, w)),
    "permuted": ((2, 6, 4), (30, 8), lambda w, x: x @ w.transpose(2, 0, 1).reshape(8, 6)),
    "experts": ((3, 8, 2), (30, 3, 8), lambda w, x: jnp.einsum("bei,eio->beo", x, w)),
    "ensemble": ((3, 8, 2), (30, 8), lambda w, x: jax.vmap(lambda w: x @ w)(w)),
    "broadcast": (
        (8, 6),
        (7, 9, 8),
        lambda w, x: jnp.einsum("bti,bio->bto", x, jnp.broadcast_to(w, (len(x), 8, 6))),
    ),
    "used twice": ((8, 6), (30, 8), lambda w, x: jnp.stack([x @ w, jnp.cos(x) @ w])),
    "split": ((8, 6), (30, 8), lambda w, x: jnp.hstack([x @ w[:, :2], x @ w[:, 2:]])),
    "dilated": ((3, 4, 2, 3), (9, 6, 6, 4), lambda w, x: convolution(w, x, rhs_dilation=(1, 2))),
    "grouped": ((6, 2, 2, 3), (9, 6, 6, 4), lambda w, x: convolution(w, x, feature_group_count=2)),
    "flipped": (
        (3, 4, 2, 3),
        (9, 4, 4, 4),
        lambda w, x: convolution(w[..., ::-1], x, lhs_dilation=(1, 2)),
    ),
}


@pytest.mark.parametrize("name", slow_but(["ensemble"], LINEAR))
def test_each_kind_of_layer_gets_its_true_hessian(rng, name):
    """At the optimum, the output error has no slope along any kept weight."""
    shape, inputs, apply = LINEAR[name]
    w, x, reports = rng.normal(size=shape).astype("f"), correlated(rng, *inputs), []
    sparse = admm.prune_pretrained(
        apply, w, [x[:5], x[5:]], 0.5, damping=1e-6, report=reports.append
    )
    slope = jax.grad(lambda v: jnp.sum((apply(v, x) - apply(w, x)) ** 2))(sparse)
    assert np.count_nonzero(sparse) == w.size // 2
    assert abs(slope[sparse != 0]).max() < 2e-3 * abs(slope).max()
    reports.clear()
    unseen = correlated(rng, *inputs)
    options = {"damping": 0.1, "report": reports.append, "held_out": [unseen]}
    sparse = extend.prune_with(apply, w, [x], 0.5, solver=extend.solve, **options)
    found, wanted = apply(sparse, unseen), apply(w, unseen)
    # A stack is several layers, each with a report on its own part of the result.
    stack_axis = {"experts": 1, "ensemble": 0}.get(name)
    if stack_axis is None:
        found, wanted = found[None], wanted[None]
    else:
        found, wanted = jnp.moveaxis(found, stack_axis, 0), jnp.moveaxis(wanted, stack_axis, 0)
    errors = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, wanted, strict=True)]
    assert [report.error for report in reports] == pytest.approx(errors, 1e-3)


def deep(ws, x):
    return lax.scan(lambda x, w: (x + jnp.tanh(x @ w), None), x, ws)[0]


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [3, 20])  # A wide layer's sums are taken in another way.
def test_a_layer_is_fitted_from_the_pruned_inputs_to_the_dense_outputs(rng, outputs):
    params = {"a": rng.normal(0, 0.3, (8, 8)), "b": rng.normal(size=(8, outputs))}
    params = jax.tree.map(np.float32, params)
    x, unseen, reports = correlated(rng, 300, 8), correlated(rng, 50, 8), []

    def apply(p, x):
        return jnp.tanh(x @ p["a"]) @ p["b"]

    options = {"weighted": False, "damping": 1e-6, "held_out": [unseen], "report": reports.append}
    sparse = extend.prune_with(apply, params, [x], {"a": 0.5, "b": 0.75}, **options)
    hidden, target = np.tanh(x @ sparse["a"]), np.asarray(apply(params, x))
    for column, weights in enumerate(sparse["b"].T):
        best = np.linalg.lstsq(hidden[:, weights != 0], target[:, column])[0]
        np.testing.assert_allclose(weights[weights != 0], best, atol=0.02)
    wanted = apply(params, unseen)
    error = np.linalg.norm(apply(sparse, unseen) - wanted) / np.linalg.norm(wanted)
    assert reports[1].error == pytest.approx(error, 1e-3)


@pytest.mark.slow
def test_single_weights_undo_the_error_of_the_stream_that_they_are_added_to(rng):
    """The second branch is dense, and has the same inputs, so it can make up for all of it."""
    params = {name: rng.normal(size=(8, 4)).astype("f") for name in "ab"}
    x = correlated(rng, 200, 8)

    def apply(p, x):
        return x @ p["a"] + 2 * (x @ p["b"])

    keep = {"a": 0.25, "b": 32}
    sparse = admm.prune_pretrained(apply, params, [x], keep, damping=1e-6, report=None)
    assert np.count_nonzero(sparse["a"]) == 8
    wanted = apply(params, x)
    assert np.linalg.norm(apply(sparse, x) - wanted) < 0.01 * np.linalg.norm(wanted)


@pytest.mark.slow
def test_without_dense_targets_each_layer_is_solved_alone_on_the_pruned_inputs(rng):
    ws, x = rng.normal(0, 0.3, (3, 8, 8)).astype("f"), correlated(rng, 30, 8)
    options = {"exclude": "[1]", "report": None, "weighted": False, "dense_targets": False}
    sparse = extend.prune_with(deep, ws, iter([x]), admm.NM(2, 4), **options)
    for i, w in enumerate(ws):
        alone = w if i == 1 else admm.prune_pretrained(product, w, [x], admm.NM(2, 4), report=None)
        np.testing.assert_allclose(sparse[i], alone, atol=1e-4)
        x = x + np.tanh(x @ alone)


def test_the_solver_takes_any_projection_and_returns_its_description(rng):
    """On the grid {−1, 0, 1}, it beats rounding and comes close to brute force."""

    def to_grid(weights, norms, previous):
        codes = jnp.clip(jnp.round(weights["w"]), -1, 1).astype("int8")
        return {"w": codes.astype("float32")}, codes

    x, w = correlated(rng, 50, 6), rng.uniform(-1, 1, (1, 6, 40)).astype("f")
    schedule = extend.Schedule(rhos=tuple(np.geomspace(0.05, 2, 12)), iterations=5)
    solved, codes = extend.solve_onto((x.T @ x)[None], {"w": w}, to_grid, 0.0, schedule)
    assert codes.dtype == np.int8
    np.testing.assert_array_equal(solved["w"], codes)

    def errors(candidates):
        return np.sum((x @ (candidates - w[0])) ** 2, axis=-2)

    grid = np.array(list(itertools.product([-1, 0, 1], repeat=6)))
    best = errors(grid[:, :, None]).min(axis=0).sum()
    found, rounded = errors(np.asarray(codes[0])).sum(), errors(np.round(w[0])).sum()
    assert found - best < 0.5 * (rounded - best)


def test_depth_adds_neither_compilations_nor_passes(rng, monkeypatch):
    ran, original = [], pieces.Runner._run
    monkeypatch.setattr(
        pieces.Runner,
        "_run",
        lambda r, due: ran.extend((r, len(piece.ops)) for piece in due) or original(r, due),
    )
    compiled = []
    for depth in (4, 20):
        ran.clear()
        ws = rng.normal(0, 0.3, (depth, 8, 8)).astype("f")
        admm.prune_pretrained(deep, ws, [correlated(rng, 30, 8)], 0.5, report=None)
        runner = ran[0][0]
        # Once in each of the two models, and once more for the check of the outputs.
        assert sum(count for _, count in ran) < 3 * len(runner.pieces.program.ops)
        assert len(runner.batches[0]) == 1
        compiled.append(len(runner.pieces.compiled))
    assert compiled[0] == compiled[1] <= 6


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_it_beats_magnitude_in_every_framework(rng, name):
    apply, params, example = NETWORKS[name]()
    x = correlated(rng, 200, *example.shape[1:])
    sparse, layers = (
        admm.prune_pretrained(apply, params, [x], 0.6, report=None),
        admm.trace(apply, params, x),
    )
    assert admm.summary(sparse, layers=layers).total.kept == 1116
    errors = [
        np.mean((apply(p, x) - apply(params, x)) ** 2)
        for p in (sparse, admm.project(params, {"*": 0.6}, layers))
    ]
    assert errors[0] < errors[1] and jax.tree.structure(sparse) == jax.tree.structure(params)


@pytest.mark.slow
def test_hard_inputs_and_exact_budgets(rng, capsys):
    x = correlated(rng, 5, 8)  # Fewer examples than inputs, of which one is dead and one constant.
    x[:, 0], x[:, 1] = 0, 3
    params = {name: jnp.asarray(rng.normal(size=(8, 8)), jnp.bfloat16) for name in "abcd"}
    params["count"] = np.arange(3)

    def apply(p, x, y):
        return x.astype(jnp.bfloat16) @ p["a"] @ p["b"] + (0 * y) @ p["c"] @ p["d"]

    keep = {"a": 56, "b": admm.Blocks((2, 4), 3), "c": 7}
    with pytest.warns(extend.CalibrationWarning, match="Some inputs of c, a were zero"):
        sparse = admm.prune_pretrained(apply, params, [(x[:3], x[:3]), (x[3:], x[3:])], keep)
    assert [np.count_nonzero(sparse[name]) for name in "abc"] == [56, 24, 7]
    assert not sparse["a"][0].any() and sparse["a"].dtype == jnp.bfloat16
    assert sparse["d"] is params["d"] and sparse["count"] is params["count"]
    assert "3/3 c: output error 0.0000" in capsys.readouterr().err


@pytest.mark.slow
def test_a_recurrent_network(rng):
    model, x = nn.RNN(nn.OptimizedLSTMCell(4)), correlated(rng, 20, 5, 4)
    params = randomized(jax.eval_shape(model.init, jax.random.key(0), x))
    sparse = admm.prune_pretrained(model.apply, params, [x], admm.NM(2, 4), report=None)
    assert {np.count_nonzero(w) for w in paths.named(sparse).values() if w.ndim == 2} == {8}


ONES = np.ones((4, 4), "f")


@pytest.mark.parametrize(
    ("apply", "w", "batches", "keep", "message"),
    [
        (product, ONES, [], 0.5, "no examples"),
        (product, ONES, ONES, 0.5, "one array"),
        (product, ONES, [ONES, ONES * np.nan], 0.5, "Batch 1 holds NaN"),
        (product, ONES * np.inf, [ONES], 0.5, "holds NaN"),
        (product, ONES, [ONES], admm.MACs(1), "needs training"),
        (lambda w, x: jnp.log(-x) @ w, ONES, [ONES], 0.5, "inputs of .* NaN"),
        (lambda w, x: x @ jnp.tanh(w), ONES, [ONES], 0.5, "through tanh"),
        (lambda w, x: x @ (w / w.sum(0)), ONES, [ONES], 0.5, "through div"),
        (lambda w, x: x[:, :2] @ w[:2], ONES, [ONES], 0.5, "through slice"),
        (
            lambda w, x: lax.while_loop(jnp.any, lambda x: x @ w, x),
            ONES,
            [ONES],
            0.5,
            "through while",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The model divides")  # It comes before one of the refusals.
def test_mistakes_are_named(apply, w, batches, keep, message):
    with pytest.raises(ValueError, match=message):
        admm.prune_pretrained(apply, w, batches, keep)
