"""The types of GGUF, against the `gguf` package's decoder and ggml's own quantizer."""

import ctypes
import functools
import os
from pathlib import Path
from unittest import mock

import gguf
import numpy as np
import pytest

import admm
from admm import extend
from admm.recipes import baselines
from admm.recipes.llama import types

RNG = np.random.default_rng(0)
IMPORTANCE = RNG.lognormal(size=512).astype("f")
USUAL = RNG.normal(0, 0.05, (32, 512))
ODD = {
    "zeros": np.zeros(512),
    "pruned": USUAL[0] * (RNG.random(512) < 0.5),
    "one block of zeros": USUAL[1] * (np.arange(512) >= 32),
    "positive": abs(USUAL[2]) + 0.1,
    "negative": -abs(USUAL[3]) - 0.1,
    "constant": np.full(512, 0.37),
    "outlier": USUAL[4] + 50 * (np.arange(512) == 7),
    "small": USUAL[5] * 1e-2,  # Its units are subnormal in float16.
    "large": USUAL[6] * 1e5,
    "tiny": USUAL[7] * 1e-9,
    "too large": USUAL[8] * 1e12,
}
MATRIX = np.vstack([*ODD.values(), USUAL]).astype("f")
ALL = (*types.QUANTIZED, types.F16)


@functools.cache
def projected(type):
    """Returns the solved weights [row, input], and their bytes."""
    on_grid = types.nearest(type, MATRIX.T, np.sqrt(IMPORTANCE)[:, None])
    return np.asarray(type.weights(on_grid)).T, type.encode(on_grid)


def correlated(rng, *shape):
    mixing = np.eye(shape[-1]) + rng.normal(0, 0.5, (shape[-1],) * 2)
    return (rng.normal(size=shape) @ mixing).astype("f")


def squared_errors(found, wanted):
    return (np.float64(found) - wanted) ** 2 @ IMPORTANCE


@pytest.mark.parametrize("type", ALL, ids=str)
def test_the_bytes_hold_the_solution_to_the_bit(type):
    weights, data = projected(type)
    assert data.dtype == np.uint8 and data.size == type.size(MATRIX.shape)
    assert np.isfinite(weights).all()
    np.testing.assert_array_equal(gguf.dequantize(data, type.kind), weights)


@pytest.mark.parametrize("type", ALL, ids=str)
def test_odd_rows_are_as_close_as_their_bits_allow(type):
    weights, _ = projected(type)
    rows = dict(zip(ODD, weights, strict=False))
    assert not rows.pop("zeros").any()
    assert abs(rows.pop("tiny")).max() < 1e-7
    clipped = rows.pop("too large")
    assert squared_errors(clipped, ODD["too large"]) < squared_errors(0, ODD["too large"])
    assert type.keeps_zeros == (not rows["pruned"][ODD["pruned"] == 0].any())
    step = 2.0**-10 if type == types.F16 else 2 / len(type.levels)
    for name, row in rows.items():
        assert squared_errors(row, ODD[name]) < step**2 * squared_errors(0, ODD[name]), name


def test_f16_rounds_as_numpy_does():
    weights, _ = projected(types.F16)
    np.testing.assert_array_equal(weights, MATRIX.clip(-65504, 65504).astype(np.float16))


@pytest.mark.parametrize("type", types.QUANTIZED, ids=str)
@pytest.mark.slow
def test_plain_rounding_is_about_as_close_as_that_of_ggml(type):
    libraries = list(Path(os.environ.get("LLAMA_CPP", "absent")).glob("lib/libggml-base.so"))
    if not libraries:
        pytest.skip("LLAMA_CPP names no installation of llama.cpp.")
    quantize = ctypes.CDLL(libraries[0]).ggml_quantize_chunk
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    quantize.argtypes = [ctypes.c_int, pointer, pointer, number, number, number, pointer]
    usual = MATRIX[len(ODD) :]
    weights, data = (part[len(ODD) :] for part in projected(type))
    theirs = np.zeros_like(data)
    pointers = (usual.ctypes.data, theirs.ctypes.data)
    assert quantize(type.kind, *pointers, 0, *usual.shape, IMPORTANCE.ctypes.data) == data.size
    their_error = squared_errors(gguf.dequantize(theirs, type.kind), usual).sum()
    assert squared_errors(weights, usual).sum() < 1.1 * their_error


@pytest.mark.parametrize("name", ["IQ4_XS", "Q2_K"])
@pytest.mark.slow
def test_admm_beats_gptq_which_beats_rounding_in_what_the_file_holds(rng, name):
    type = types.named(name)
    x, w = correlated(rng, 2000, 256), rng.normal(size=(256, 32)).astype("f")
    errors = []
    for solver in (extend.solve_on_grid, baselines.gptq, baselines.nearest):
        on_grid = solver((x.T @ x)[None], w, w == 0, type, 0.01)
        stored = types.decoded(type, type.encode(on_grid)).T
        np.testing.assert_array_equal(stored, type.weights(on_grid))
        errors.append(np.linalg.norm(x @ (stored - w)))
    assert errors[0] < errors[1] < 0.95 * errors[2]


@pytest.mark.slow
def test_a_whole_model_takes_a_type_and_keeps_its_zeros(rng, tmp_path):
    type = types.named("q4_0")
    x, w = correlated(rng, 200, 32), rng.normal(size=(32, 8)).astype("f")
    w[rng.random(w.shape) < 0.5] = 0
    quantized = extend.quantize_with(lambda w, x: x @ w, w, [x], type, damping=0.01, report=None)
    [layer] = quantized.layers.values()
    data = type.encode(extend.OnGrid(layer.codes, layer.scales))
    np.testing.assert_array_equal(types.decoded(type, data).T, quantized.params)
    assert not quantized.params[w == 0].any()
    assert np.linalg.norm(quantized.params - w) < 0.2 * np.linalg.norm(w)
    with pytest.raises(ValueError, match="is on Q4_0. Save the `params` alone"):
        admm.save(tmp_path / "net.npz", quantized)


def test_a_table_is_the_same_in_pieces(monkeypatch):
    type = types.named("Q4_0")
    table = np.vstack([MATRIX, MATRIX, MATRIX[:-1]])  # The last piece overlaps the second.
    monkeypatch.setattr(types, "_PIECE", MATRIX.size)
    weights = types.decoded(type, types.rounded(type, table))
    np.testing.assert_array_equal(weights[len(MATRIX) :], weights[: -len(MATRIX)])


def test_a_device_with_room_takes_a_table_in_one_piece(monkeypatch):
    monkeypatch.setattr(types, "_PIECE", MATRIX.size // 2)
    monkeypatch.setattr(types.memory, "available_on_device", lambda: 10**9)
    with mock.patch.object(types, "nearest", wraps=types.nearest) as nearest:
        types.rounded(types.named("Q4_0"), MATRIX)
    assert nearest.call_count == 1


def test_scales_are_fitted_to_the_important_inputs():
    type = types.named("Q4_0")
    weighed, _ = projected(type)
    unweighed = types.decoded(type, types.rounded(type, MATRIX))
    errors = [squared_errors(found[len(ODD) :], USUAL).sum() for found in (weighed, unweighed)]
    assert errors[0] < 0.95 * errors[1]


def test_a_block_far_above_zero_leaves_the_others_their_negative_levels():
    row = np.concatenate([np.repeat([0.9, 1.1], 8), np.tile([-0.1, 0.1], 248)])
    type = types.named("Q2_K")
    [found] = types.decoded(type, types.rounded(type, row[None]))
    np.testing.assert_allclose(found[16:], row[16:], atol=0.03)


def test_gptq_solves_a_singular_problem_with_next_to_no_damping(rng):
    type = types.named("Q4_0")
    x, w = correlated(rng, 8, 64), rng.normal(size=(64, 32)).astype("f")
    found = type.weights(baselines.gptq((x.T @ x)[None], w, w == 0, type, 1e-9))
    assert np.linalg.norm(x @ (found - w)) < 0.1 * np.linalg.norm(x @ w)


@pytest.mark.slow
def test_a_solved_table_has_closer_outputs_than_a_rounded_one(rng):
    type = types.named("IQ4_XS")
    x, table = correlated(rng, 2000, 256), rng.normal(size=(32, 256)).astype("f")
    solved = types.decoded(type, types.solved(type, table, x.T @ x, 0.01))
    rounded = type.weights(baselines.nearest((x.T @ x)[None], table.T, table.T == 0, type, 0.01)).T
    assert np.linalg.norm(x @ (solved - table).T) < 0.8 * np.linalg.norm(x @ (rounded - table).T)


def test_rows_that_a_type_cannot_hold_fall_back_as_in_llama_cpp():
    fallbacks = {"Q2_K": "Q4_0", "Q3_K": "Q4_0", "IQ4_XS": "IQ4_NL"}
    fallbacks |= {"Q4_K": "Q5_0", "Q5_K": "Q5_1", "Q6_K": "Q8_0"}
    for type in types.QUANTIZED:
        assert types.for_rows(type, 1536) == type
        assert types.for_rows(type, 576).name == fallbacks.get(type.name, type.name)
        assert types.for_rows(type, 48) == types.F16


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="'Q4_K_M' is no type.*Q4_K"):
        types.named("Q4_K_M")
    with pytest.raises(ValueError, match="Q4_K takes rows of a multiple of 256, not 576"):
        types.named("Q4_K").size((1, 576))
    with pytest.raises(ValueError, match="not finite"):
        types.rounded(types.named("Q8_0"), np.full((2, 32), np.inf))
