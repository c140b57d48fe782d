"""Every operation that ONNX takes, against JAX, on tiny, huge, infinite and undefined values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from jax import lax

from admm import deploy
from tests.admm.deploy.marks import slow_but

SIZES = [1e-30, 1e-12, 1e-7, 1e-4, 0.01, 0.3, 0.5, 0.999, 1, 1.5, 1.6, 2.5, 4, 9, 20, 80, 100]
SIZES += [127, 127.9, 128, 255.5, 256, 7e4, 2**31 - 128, 2**31, 3e9, 2**32, 1e20, 3e38, np.inf]
FLOATS = np.float32([0, np.nan, *SIZES, *np.negative(SIZES)])
INTEGER_DTYPES = ["int8", "uint8", "int16", "uint16", "int32", "uint32"]
REDUCTIONS = "max min sum prod argmax argmin any all cumsum".split()


def integers(dtype):
    limits = np.iinfo(dtype)
    numbers = [0, 1, 2, 3, -1, -7, 100, limits.min, limits.max, limits.max // 2 + 9]
    return np.array(numbers).astype(dtype)


def pairs(values):
    return [grid.ravel() for grid in np.meshgrid(values, values)]


def as_onnx(function, *inputs, shapes="..."):
    content, _ = deploy.as_onnx(lambda _, *arrays: function(*arrays), {}, inputs, shapes=shapes)
    return content


def operators(function, *inputs):
    return [node.op_type for node in onnx.load_from_string(as_onnx(function, *inputs)).graph.node]


def assert_agree(functions, *inputs, rtol=1e-5, atol=1e-36, shapes="..."):
    """Exports a dict of functions as one model. Results that are not floats must be equal."""

    def model(*arrays):
        return {name: function(*arrays) for name, function in functions.items()}

    session = onnxruntime.InferenceSession(as_onnx(model, *inputs, shapes=shapes))
    feed = {f"inputs_{number}": array for number, array in enumerate(inputs)}
    expected = jax.jit(model)(*inputs)
    for name, found in zip(functions, session.run(list(functions), feed), strict=True):
        wanted = np.asarray(expected[name])
        if wanted.dtype == np.float32:
            np.testing.assert_allclose(found, wanted, rtol, atol, err_msg=name, strict=True)
        else:
            np.testing.assert_array_equal(found, wanted, err_msg=name, strict=True)


def of_lax(names):
    return {name: getattr(lax, name) for name in names.split()}


def casts(dtypes):
    return {dtype: functools.partial(lax.convert_element_type, new_dtype=dtype) for dtype in dtypes}


def reductions(names, dtype=None):
    """Sums and products keep `dtype`, so that narrow ones overflow too."""
    functions = {}
    for name in names:
        options = {"dtype": dtype} if name in ("sum", "prod", "cumsum") else {}
        for axis in (0, 1):
            reduce = getattr(jnp, name)
            functions[f"{name}_{axis}"] = functools.partial(reduce, axis=axis, **options)
    return functions


def test_functions_of_one_float_keep_their_relative_accuracy(rng):
    functions = of_lax(
        "abs acos asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor is_finite log "
        "log1p logistic neg rsqrt sign sin sinh sqrt square tanh"
    )
    functions |= {name: getattr(jax.nn, name) for name in ("relu", "relu6", "softplus", "elu")}
    functions |= {
        "round": jnp.round,
        "cube": lambda x: x**3,
        "inverse_square": lambda x: x**-2,
        "times_zero": lambda x: x * 0,
        "bound_by_nan": lambda x: jnp.maximum(x, np.nan),
    }
    drawn = rng.choice([-1, 1], 2000) * np.exp(rng.uniform(-20, 2.2, 2000))
    assert_agree(functions, np.float32([*FLOATS, *drawn]))
    assert_agree({"tan": lax.tan}, FLOATS)


def test_functions_of_two_floats():
    functions = of_lax("add sub mul div rem pow max min eq ne ge gt le lt")
    functions["clamp"] = lambda low, x: lax.clamp(low, x, np.float32(3))
    functions["where"] = lambda x, y: jnp.where(y > 0, x, y)
    assert_agree(functions, *pairs(FLOATS))


def test_casts_of_floats_saturate():
    assert_agree(casts([*INTEGER_DTYPES, "bool"]), FLOATS)
    with jax.enable_x64():
        assert_agree(casts(["int64", "uint64"]), FLOATS)


def test_half_floats_are_compared_as_floats():
    x = np.float16([[0.25, 0.75, 0.5, -0.5]])
    session = onnxruntime.InferenceSession(as_onnx(lambda x: (x > 0.3, x.argmax(1)), x))
    above, argmax = session.run(None, {"inputs_0": np.float32(x)})
    assert above.tolist() == [[False, True, True, False]] and argmax.tolist() == [1]


@pytest.mark.parametrize("dtype", slow_but(INTEGER_DTYPES, 0))
def test_integers_wrap_and_divide_by_zero(dtype):
    functions = of_lax("add sub mul div rem max min eq ge lt")
    functions |= {"floor_divide": jnp.floor_divide, "modulo": jnp.mod}
    assert_agree(functions, *pairs(integers(dtype)))

    functions = of_lax("neg sign") | casts(["int8", "uint32", "int32", "float32", "bool"])
    functions |= {
        "abs": jnp.abs,
        "fifth_power": lambda x: x**5,
        "by_constant_zero": lambda x: lax.div(x, jnp.zeros_like(x)),
        "pad": lambda x: jnp.pad(x, 1),
        "take": lambda x: jnp.take(x, jnp.array([0, 99, -1])),
    }
    assert_agree(functions, integers(dtype))


@pytest.mark.parametrize("dtype", slow_but(["int8", "int32", "uint32"], 0))
def test_reductions_of_integers(rng, dtype):
    x = rng.choice(integers(dtype)[1:], (21, 6))  # With no zero, which would end each product.
    assert_agree(reductions(REDUCTIONS, dtype), x)


def test_reductions_of_floats_pass_nan_on(rng):
    x = np.float32(rng.integers(-3, 4, (40, 19)))
    for edge in (np.nan, np.inf, -np.inf):
        x[rng.random(x.shape) < 0.02] = edge
    x[0], x[1] = -np.inf, np.nan
    functions = reductions([*REDUCTIONS, "mean"])
    functions |= {
        "softmax": jax.nn.softmax,
        "log_softmax": jax.nn.log_softmax,
        "logsumexp": lambda x: jax.nn.logsumexp(x, 1),
        "standardize": jax.nn.standardize,
    }
    assert_agree(functions, x, atol=1e-6)


@pytest.mark.parametrize("shapes", ["...", "batch, _, _, channels"])
def test_sums_of_ones_are_whole(rng, shapes):
    def window_sums(x):
        return lax.reduce_window(x, 0.0, lax.add, (1, 7, 11, 1), (1, 2, 1, 1), "SAME")

    def after_a_convolution(x):  # It puts the channels first, as pools need them.
        x = x[..., :1]
        return lax.conv(x.transpose(0, 3, 1, 2), np.ones((2, 1, 1, 1), "f"), (1, 1), "SAME")

    functions = {
        "row": lambda x: x.sum(2),
        "image": lambda x: after_a_convolution(x).sum((2, 3)),
        "blocks": lambda x: after_a_convolution(x).reshape(-1, 2, 2, 7, 7, 11).sum((3, 5)),
        "windows": window_sums,
    }
    density = rng.random((30, 1, 1, 1))
    x = np.float32(rng.random((30, 14, 77, 3)) < density)
    assert_agree(functions, x, rtol=0, atol=0, shapes=shapes)


def test_a_shift_cancels_exactly_before_a_scale():
    functions = {"bucket": lambda x: jnp.floor((x - 7) / 41), "centred": lambda x: (x - 1e3) * 1e3}
    assert_agree(functions, np.float32([6, 7, 8, 1000, 1000.001]), atol=0)


def test_the_edges_cost_nothing_in_common_layers():
    x = np.ones((2, 8), "f")
    exact_gelu = functools.partial(jax.nn.gelu, approximate=False)
    assert operators(exact_gelu, x) == ["Mul", "Mul", "Erf", "Sub", "Mul", "Identity"]
    assert operators(jax.nn.softmax, x) == ["Softmax", "Identity"]
    assert operators(jax.nn.log_softmax, x) == ["LogSoftmax", "Identity"]
    assert operators(lambda x: x.mean(1, keepdims=True), x) == ["ReduceMean", "Identity"]
    assert_agree({"gelu": exact_gelu}, np.linspace(-12, 12, 4000, dtype="f"), atol=1e-6)


def test_reductions_of_bits_are_refused():
    with pytest.raises(ValueError, match="reduce_or on the bits of integers"):
        as_onnx(lambda x: lax.reduce_or(x, (0,)), integers("int32"))
