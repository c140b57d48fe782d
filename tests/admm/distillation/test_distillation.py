"""Distillation, against closed forms, and its guard."""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import admm
from tests.frameworks import NETWORKS
from tests.transformers_in_jax import tokens, transformer

distill = functools.partial(admm.distill, report=None)


def draw(seed, **shapes):
    rng = np.random.default_rng(seed)
    return {
        name: (rng.normal(size=shape) / shape[0] ** 0.5).astype("f")
        for name, shape in shapes.items()
    }


def rows(count, width, seed=0):
    return np.random.default_rng(100 + seed).normal(size=(count, width)).astype("f")


def error(apply, params, dense, x):
    return np.linalg.norm(apply(params, x) - apply(dense, x)) / np.linalg.norm(apply(dense, x))


BATCHES = [rows(32, 6, seed) for seed in range(25)]


def linear(p, x):
    return x @ p["w"]


def test_the_kept_weights_reach_least_squares_and_zeros_stay():
    mixing, dense = draw(0, m=(6, 6), w=(6, 2)).values()
    batches = [x @ mixing for x in BATCHES]
    sparse = {"w": dense * (np.arange(6) < 3)[:, None]}
    found = distill(linear, sparse, batches, lambda x: x @ dense)["w"]
    x = np.concatenate(batches)
    best = np.linalg.lstsq(x[:, :3], x @ dense, rcond=None)[0]
    assert not found[3:].any()
    assert np.linalg.norm(x @ (found - dense)) < 1.02 * np.linalg.norm(x[:, :3] @ best - x @ dense)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_outputs_of_any_size_in_a_pytree_all_count(scale):
    dense = draw(1, a=(6, 2), b=(6, 2))
    dense["b"] *= scale

    def apply(p, x):
        logits = jnp.where(jnp.arange(2) == 0, x @ p["a"], -jnp.inf)
        return {"a": logits, "rest": (x @ p["b"], None, x.argmax(1))}

    start = jax.tree.map(lambda w: 0.7 * w, dense)
    found = distill(apply, start, BATCHES, functools.partial(apply, dense), 200)
    np.testing.assert_allclose(found["a"][:, 0], dense["a"][:, 0], atol=0.01)
    np.testing.assert_allclose(found["b"], dense["b"], atol=0.01 * scale)


@pytest.mark.slow
def test_a_shrunk_transformer_learns_from_mappings_of_several_lengths():
    apply, params = transformer("grouped", depth=1)
    fresh, lines = tokens(100, seed=99), []
    sparse = admm.project(params, admm.Structured(0.6), admm.trace(apply, params, *fresh))
    small_apply, small = admm.shrink(apply, sparse, *fresh, report=None)
    batches = [dict(zip(("ids", "mask"), tokens(16, 6 + i % 2, i), strict=True)) for i in range(40)]
    found = admm.distill(
        small_apply, small, batches, functools.partial(apply, params), 100, report=lines.append
    )
    before, after = (
        np.linalg.norm(small_apply(p, *fresh) - apply(params, *fresh)) for p in (small, found)
    )
    assert after < 0.6 * before
    assert lines[-1].startswith("100/100: held-out error")
    np.testing.assert_array_equal(found["words"], params["words"])


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_other_frameworks_keep_their_tree(name):
    apply, params, x = NETWORKS[name]()
    batches = list(np.random.default_rng(0).normal(size=(30, 8, *x.shape[1:])).astype("f"))
    sparse = admm.project(params, 0.5, admm.trace(apply, params, x))
    found = distill(apply, sparse, batches, functools.partial(apply, params), 30)
    assert jax.tree.structure(found) == jax.tree.structure(params)
    x = np.concatenate(batches[:20:5])
    assert error(apply, found, params, x) < error(apply, sparse, params, x)


def test_variances_and_dtypes_stay_and_the_callers_arrays_survive():
    dense = draw(2, w=(6, 3)) | {"variance": np.full(3, 1e-3, "f")}

    def apply(p, x):
        return x @ p["w"] * jax.lax.rsqrt(p["variance"])

    start = {
        "w": jnp.asarray(0.8 * dense["w"], "bfloat16"),
        "variance": jnp.asarray(dense["variance"]),
    }
    found = distill(
        apply,
        start,
        BATCHES,
        lambda x: np.asarray(apply(dense, np.asarray(x))),
        100,
        optimizer=optax.adamw(0.01),
    )
    assert found["w"].dtype == "bfloat16" and found["variance"] is start["variance"]
    assert error(apply, found, dense, BATCHES[0]) < 0.1 * error(apply, start, dense, BATCHES[0])


@pytest.mark.parametrize(("rate", "message"), [(1e9, "diverged"), (-0.01, "No step did better")])
def test_it_never_returns_a_worse_model(rate, message):
    start, dense = draw(3, w=(6, 2)), draw(4, w=(6, 2))
    with pytest.warns(UserWarning, match=message):
        assert (
            distill(
                linear,
                start,
                BATCHES,
                functools.partial(linear, dense),
                40,
                optimizer=optax.sgd(rate),
            )
            is start
        )


def test_the_default_rates_fall_until_they_do_good():
    dense = draw(4, w=(6, 2))
    start = {"w": dense["w"] + np.float32(1e-3)}
    found = distill(linear, start, BATCHES, functools.partial(linear, dense), 64)
    assert np.abs(found["w"] - dense["w"]).max() < 3e-4


def test_the_rate_multiplies_the_first_update():
    start, dense = draw(3, w=(6, 2)), draw(4, w=(6, 2))
    teacher = functools.partial(linear, dense)
    full, slow = (
        distill(linear, start, BATCHES, teacher, 1, rate=rate)["w"] - start["w"]
        for rate in (1, 0.25)
    )
    assert np.abs(full).min() > 1e-3
    np.testing.assert_allclose(slow, full / 4, rtol=1e-3)
    for options in ({"rate": 0}, {"rate": np.nan}, {"rate": 2, "optimizer": optax.sgd(0.1)}):
        with pytest.raises(ValueError, match="rate must be above 0"):
            distill(linear, start, BATCHES, teacher, **options)


def test_held_out_batches_are_never_trained_on_and_the_stream_is_read_as_needed():
    seen, numbers, start = [], itertools.count(), draw(3, w=(6, 2))

    def teacher(x):
        seen.append(int(np.asarray(x)[0, 0]))
        return np.asarray(x)[:, :2]

    distill(
        linear,
        start,
        (np.full((2, 6), next(numbers), "f") for _ in itertools.repeat(0)),
        teacher,
        30,
    )
    assert seen == [0, 5, 10, 15, *(i for i in range(34) if i not in (0, 5, 10, 15))]
    assert next(numbers) == 34
    with pytest.warns(UserWarning, match="ran out after 21 of 400"):
        distill(linear, start, iter(BATCHES), lambda x: x[:, :2])


def test_the_teacher_sees_each_batch_of_a_list_once_and_may_reuse_its_buffer():
    seen, buffer = [], np.zeros((32, 4), "f")

    def teacher(x):
        seen.append(np.asarray(x))
        return np.matmul(x, DENSE["w"], out=buffer)

    found = distill(linear, HALVED, BATCHES, teacher, 100)
    assert len(seen) == len(BATCHES)
    np.testing.assert_allclose(found["w"], DENSE["w"], atol=0.1)


@pytest.mark.parametrize("wrapper", ["prune", "gradual", "none"])
def test_only_second_order_within_prune_sees_the_gradients_of_zeros(wrapper):
    sparse, counts = admm.project({"w": DENSE["w"] / 2}, 9), []

    def spy(gradients, _):
        jax.debug.callback(counts.append, jnp.count_nonzero(gradients["w"]))
        return gradients

    tx = optax.chain(optax.stateless(spy), admm.second_order(0.01))
    tx = {
        "prune": admm.prune(tx, 9, iterations=1, steps_per_iteration=1),
        "gradual": admm.gradual(tx, 9, total_steps=16),
        "none": tx,
    }[wrapper]
    found = distill(linear, sparse, BATCHES, functools.partial(linear, DENSE), 16, optimizer=tx)
    assert set(map(int, counts)) == {DENSE["w"].size if wrapper == "prune" else 9}
    np.testing.assert_array_equal(found["w"] != 0, sparse["w"] != 0)


@pytest.mark.slow
def test_with_prune_as_its_optimizer_it_is_the_papers_method_without_labels():
    dense, fresh = draw(5, a=(6, 24), b=(24, 3)), rows(500, 6, 99)

    def apply(p, x):
        return jax.nn.relu(x @ p["a"]) @ p["b"]

    teacher = functools.partial(apply, dense)
    pruning = admm.prune(optax.adam(0.01), keep=60, total_steps=1000, start_step=0)
    sparse = distill(apply, dense, BATCHES, teacher, 1000, optimizer=pruning)
    retrained = distill(
        apply, admm.project(dense, 60), BATCHES, teacher, 1000, optimizer=optax.adam(0.01)
    )
    assert admm.summary(sparse).total.kept == 60
    assert error(apply, sparse, dense, fresh) < error(apply, retrained, dense, fresh)
    with pytest.warns(UserWarning, match="needed"):
        assert (
            admm.summary(distill(apply, dense, BATCHES, teacher, optimizer=pruning)).total.kept
            == 60
        )
    with pytest.raises(ValueError, match="ran out at step 21"):
        distill(apply, dense, iter(BATCHES), teacher, optimizer=pruning)


def test_mistakes_are_named():
    start = draw(3, w=(6, 2))
    for apply, batches, teacher, message in [
        (linear, BATCHES, lambda x: x, r"\(32, 2\)\], but the teacher \[\(32, 6\)"),
        (linear, BATCHES, lambda x: x[:, :2] * np.nan, "NaN"),
        (linear, [BATCHES[0][:1]], lambda x: x[:, :2], "two examples"),
        (linear, [], lambda x: x[:, :2], "no examples"),
        (linear, [(x, x[:, 0]) for x in BATCHES], lambda x: x[:, :2], "may be a label"),
        (lambda p, x: linear(p, x).argmax(1), BATCHES, lambda x: x.argmax(1), "argmax"),
        (lambda p, x: linear(start, x), BATCHES, lambda x: x[:, :2], "closes over"),
    ]:
        with pytest.raises(ValueError, match=message):
            distill(apply, start, batches, teacher)


Span = collections.namedtuple("Span", "start end")
DENSE = draw(6, w=(6, 4))
HALVED = {"w": DENSE["w"] / 2}
STRUCTURES = {
    "tuple": lambda start, end: (start, end),
    "list": lambda start, end: [start, end],
    "named": Span,
    "dict": lambda start, end: {"start": start, "end": end},
    "other keys": lambda start, end: {"first": start, "last": end},
}


def spans(structure, p, x):
    return STRUCTURES[structure](x @ p["w"][:, :2], x @ p["w"][:, 2:])


@pytest.mark.parametrize(
    ("student", "teacher"),
    [("named", "dict"), ("dict", "named"), ("list", "named"), ("named", "tuple")],
)
def test_outputs_are_paired_by_name_or_position(student, teacher):
    apply, teach = functools.partial(spans, student), functools.partial(spans, teacher, DENSE)
    found = distill(apply, HALVED, BATCHES, teach, 100)
    np.testing.assert_allclose(found["w"], DENSE["w"], atol=0.1)


@pytest.mark.parametrize(
    ("student", "teacher"), [("tuple", "dict"), ("dict", "list"), ("dict", "other keys")]
)
def test_outputs_that_could_be_swapped_are_refused(student, teacher):
    apply, teach = functools.partial(spans, student), functools.partial(spans, teacher, DENSE)
    with pytest.raises(ValueError, match="same structure"):
        distill(apply, HALVED, BATCHES, teach)


@pytest.mark.parametrize("size", [3e7, 1e15])
def test_large_outputs_are_learnt(size):
    def apply(p, x):
        return size * linear(p, x)

    found = distill(apply, HALVED, BATCHES, functools.partial(apply, DENSE), 100)
    np.testing.assert_allclose(found["w"], DENSE["w"], atol=0.1)


def test_a_finite_mask_on_both_sides_does_not_drown_the_other_outputs():
    def apply(p, x):
        return linear(p, x) - 1e9 * (x[:, :4] > 1)

    lines = []
    found = distill(
        apply, HALVED, BATCHES, functools.partial(apply, DENSE), 100, report=lines.append
    )
    np.testing.assert_allclose(found["w"], DENSE["w"], atol=0.1)
    assert 0.3 < float(lines[0].split()[3].rstrip(",")) < 0.5


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -1e9])
@pytest.mark.parametrize("number", [0, 3], ids=["held out", "in training"])
def test_targets_that_cannot_be_learnt_are_refused(value, number):
    def teacher(x):
        return linear(DENSE, x).at[0, 0].add(jnp.where(x[0, 0] == BATCHES[number][0, 0], value, 0))

    with pytest.raises(ValueError, match="of step 3, 1 of the teacher's" if number else "NaN"):
        distill(linear, HALVED, BATCHES, teacher)


def test_outputs_that_are_all_infinite_are_refused():
    with pytest.raises(ValueError, match="all infinite"):
        distill(linear, HALVED, BATCHES, lambda x: linear(DENSE, x) * jnp.inf)
    with pytest.raises(ValueError, match="Before any training"):
        distill(lambda p, x: jnp.log(linear(p, x)), HALVED, BATCHES, lambda x: linear(DENSE, x))


def test_it_gives_up_on_a_student_that_is_as_good_as_it_can_be():
    # The inputs are independent, so the kept weights cannot make up for the pruned ones.
    start, lines = {"w": DENSE["w"] * (np.arange(6) < 3)[:, None]}, []
    teacher = functools.partial(linear, DENSE)
    assert distill(linear, start, BATCHES, teacher, 160, patience=3, report=lines.append) is start
    assert len(lines) <= 9 and "unchanged" in lines[-1]
    assert lines[1].startswith("20/160") and lines[1].endswith(" left")
    with pytest.warns(UserWarning, match="training stopped"):
        distill(linear, start, BATCHES, teacher, 160, patience=3)


@pytest.mark.filterwarnings("ignore:No step did better")
@pytest.mark.parametrize(
    ("factor", "options"),
    [(1, {}), (-1, {"patience": 1}), (0.5, {"rate": 1e-3, "patience": 1})],
    ids=["without patience", "after a real gain", "while it creeps forward"],
)
def test_it_goes_on(factor, options):
    start, lines = {"w": factor * DENSE["w"] * (np.arange(6) < 3)[:, None]}, []
    teacher = functools.partial(linear, DENSE)
    distill(linear, start, BATCHES, teacher, 160, report=lines.append, **options)
    assert lines[-1].startswith("160/160")


def test_a_loss_of_ones_own_has_its_own_minimum():
    # In absolute error, the best constant is the median of the targets, and not their mean.
    x = np.tile(np.float32([1, 1, 1, 9]), 8)[:, None]
    train = functools.partial(
        admm.distill,
        lambda w, x: {"y": w + 0 * x},
        jnp.array([4.0]),
        [x] * 5,
        lambda x: {"y": x},
        200,
        optimizer=optax.adam(0.05),
        report=None,
    )
    found = train(loss=lambda outputs, targets: jnp.abs(outputs["y"] - targets["y"]).mean())
    assert found.item() == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="one number"):
        train(loss=lambda outputs, targets: outputs["y"])
    with pytest.raises(ValueError, match="negative"):
        train(loss=lambda outputs, targets: -outputs["y"].mean())


def test_integer_labels_are_the_targets_of_a_loss_that_takes_them():
    # With no input, cross-entropy is least where the softmax is the share of each class.
    x = np.tile(np.float32([0, 0, 0, 0, 0, 1, 1, 2]), 4)[:, None]

    def cross_entropy(logits, labels):
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def labels(x):
        return x[:, 0].astype("int32")

    train = functools.partial(distill, lambda w, x: w + 0 * x, jnp.ones(3), [x] * 5, labels, 200)
    found = train(loss=cross_entropy, optimizer=optax.adam(0.05))
    np.testing.assert_allclose(jax.nn.softmax(found), [5 / 8, 2 / 8, 1 / 8], atol=0.01)
    with pytest.raises(ValueError, match="only integers.*give a `loss`"):
        train()
