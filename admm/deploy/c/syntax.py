"""Pieces of C source: loops, tables, the vector types, and functions that need no libm.

"float" is one number. A "row" holds neighbouring pixels of one example. "lanes" holds the same
activation of several examples. Without vector instructions, a row is one float.

Code that serves all three is written once, with the letter T for the type. `typed` then makes
`MAX_row` of `MAX_T`, for example.
"""

import re
import textwrap
from typing import NamedTuple

import numpy as np

from admm.deploy.c.network import finite

MOST_ROW = 8  # Floats in a row, with AVX.
MOST_LANES = 16  # Examples at once, with AVX-512.

# The functions that take many instructions, and so gain most from vectors.
COSTLY = ("exp", "log", "sqrt", "tanh", "logistic", "erf")
# The C of each function of a MapNode, with its operands as {0}, {1} and so on.
EXPRESSIONS = {
    "affine": "{0} * {1} + {2}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    # Where a comparison fails, these give their first operand. So ReLU passes a NaN on.
    "max": "MAX_T({1}, {0})",
    "min": "IF_LESS_T({1}, {0}, {1}, {0})",
    "abs": "MAX_T({0}, -{0})",
    "if_less": "IF_LESS_T({0}, {1}, {2}, {3})",
    **{name: name + "_T({0})" for name in COSTLY},
}

# Each may call those before it. FLOAT_T turns bits into a float, and BITS_T does the reverse.
_FUNCTIONS = {
    "exp": """\
  /* e^x = 2^n e^r. Adding 1.5 * 2^23 rounds n to a whole number, and leaves it in the last bits. */
  const T low = ALL_T(-87.0f), high = ALL_T(88.0f);
  const T inside = IF_LESS_T(high, x, high, MAX_T(low, x));
  const bits_T whole = BITS_T(inside * 1.44269504f + 12582912.0f);
  const T n = FLOAT_T(whole | 0x4b000000) - 12582912.0f;
  const T r = inside - n * 0.693359375f + n * 2.12194440e-4f;
  const T tail = 1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f + r * (1 / 5040.0f)));
  return (1.0f + r * (1.0f + r * (0.5f + r * (1 / 6.0f + r * tail)))) *
         FLOAT_T((whole + 127) << 23);
""",
    "log": """\
  /* x = 2^n m, with m near 1, and log m = 2 atanh s. */
  const bits_T shifted = BITS_T(x) + 0x004afb0d;
  const T n = FLOAT_T(shifted >> 23 | 0x4b000000) - 8388735.0f;
  const T m = FLOAT_T((shifted & 0x007fffff) + 0x3f3504f3), s = (m - 1.0f) / (m + 1.0f), t = s * s;
  const T tail = 0.4f + t * (2 / 7.0f + t * (2 / 9.0f));
  const T y = n * 0.693147181f + s * (2.0f + t * (2 / 3.0f + t * tail));
  /* Dividing by zero gives the infinity at 0, and the NaN below it. Infinity and NaN stay. */
  const T zero = ALL_T(0.0f), outside = IF_LESS_T(x, zero, zero, ALL_T(-1.0f)) / zero;
  return IF_LESS_T(x, ALL_T(1.17549435e-38f), outside, IF_LESS_T(x - x, ALL_T(1.0f), y, x));
""",
    "sqrt": """\
  /* Halving the exponent gives a first guess for Heron's method. */
  T y = FLOAT_T((BITS_T(x) >> 1 & 0x3fffffff) + 0x1fc00000);
  for (int i = 0; i < 3; i++) y = 0.5f * (y + x / y);
  const T zero = ALL_T(0.0f), inside = IF_LESS_T(x - x, ALL_T(1.0f), y, x);
  return IF_LESS_T(zero, x, inside, IF_LESS_T(x, zero, zero / zero, x));
""",
    "logistic": "  return 1.0f / (1.0f + exp_T(-x));\n",
    "tanh": """\
  const T t = x * x, near_zero = x * (1.0f + t * (-1 / 3.0f + t * (2 / 15.0f - t * (17 / 315.0f))));
  return IF_LESS_T(t, ALL_T(0.03f), near_zero, 1.0f - 2.0f / (1.0f + exp_T(x + x)));
""",
    "erf": """\
  /* Abramowitz and Stegun, 7.1.26: within 1.5e-7. */
  const T t = 1.0f / (1.0f + 0.3275911f * MAX_T(x, -x));
  const T tail = 1.421413741f + t * (-1.453152027f + t * 1.061405429f);
  const T bell = exp_T(MAX_T(-x * x, ALL_T(-30.0f)));
  const T y = 1.0f - t * (0.254829592f + t * (-0.284496736f + t * tail)) * bell;
  return IF_LESS_T(x, ALL_T(0.0f), -y, y);
""",
}


class Step(NamedTuple):
    """The body of a node's function, and what its caller must know.

    Each node becomes a function `(in0, in1, ..., out, plane)`, which fills `out` with the plane of
    that number. The code is written for one `item` type: "float" for a single example, or "lanes"
    for several at once.

    Attributes:
      body: the statements.
      tables: the definitions of the constant arrays that they read.
      local: whether a plane of the result needs only the same plane of each input. If so, `in0`
        points at that plane. Otherwise it points at the whole input, as for a convolution.
      scratch: how many items the function keeps on its own stack.
      planes: how many planes the result is divided into, if not one for each channel.
    """

    body: str
    tables: str = ""
    local: bool = True
    scratch: int = 0
    planes: int | None = None


def block(head: str, body: str) -> str:
    return f"{head} {{\n{textwrap.indent(body.rstrip(), '  ')}\n}}\n"


def loop(variable: str, stop: int | str, body: str, step: int | str = 1) -> str:
    return block(f"for (size_t {variable} = 0; {variable} < {stop}; {variable} += {step})", body)


def number(value: float) -> str:
    """Writes a float literal. Nine digits give back every float32 exactly."""
    if np.isnan(value):
        raise ValueError("The model holds a constant that is NaN.")
    return f"{value:.8e}f"


def array(name: str, values: np.ndarray) -> str:
    """Defines a constant array, of the smallest type that holds the values."""
    if values.dtype.kind == "f":
        c_type = "float"
        items = [number(value) for value in finite(values).ravel().tolist()]
        per_line = 6
    else:
        c_type = _integer_type(int(values.min(initial=0)), int(values.max(initial=0)))
        items = [str(value) for value in values.ravel().tolist()]
        per_line = 16
    items = items or ["0"]  # C has no empty arrays.
    lines = [", ".join(items[start : start + per_line]) for start in range(0, len(items), per_line)]
    return f"static const {c_type} {name}[] = {{\n  " + ",\n  ".join(lines) + "\n};\n"


def _integer_type(lowest: int, highest: int) -> str:
    if lowest >= 0:
        return f"{np.min_scalar_type(highest)}_t"
    # A signed type that holds −n − 1 also holds n.
    return f"{np.min_scalar_type(min(lowest, -highest - 1))}_t"


def preamble(most_lanes: int) -> str:
    """Returns the start of the file, which picks the vectors' widths for the compiler's target."""
    return f"""\
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && defined(__AVX__)
#define ROW {MOST_ROW}
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__ARM_NEON))
#define ROW 4
#else
#define ROW 1
#endif
#if ROW > 1 && defined(__AVX512F__)
#define LANES {most_lanes}
#else
#define LANES ROW
#endif

{_scalar("float")}#if ROW > 1
{_vector("row")}{_vector("lanes")}#else
typedef float row;
{_scalar("row")}#endif
"""


def typed(code: str, c_type: str) -> str:
    """Puts a type in place of T, where that is a word or the end of a name such as `MAX_T`."""
    return re.sub(r"(\b|(?<=_))T\b", c_type, code)


def definitions(code: str, c_type: str) -> str:
    """Defines the functions on a type that `code` calls. Compilers would warn of unused ones."""
    defined = ""
    # From the last to the first, since a function may call those before it.
    for name, body in reversed(_FUNCTIONS.items()):
        if f"{name}_{c_type}(" in code + defined:
            definition = f"static inline T {name}_T(T x) {{\n{body}}}\n\n"
            defined = typed(definition, c_type) + defined
    return defined


def _scalar(c_type: str) -> str:
    """Defines the macros for a type that is a single float."""
    text = """\
typedef uint32_t bits_T;
#define BITS_T(x) (((union { float value; uint32_t bits; }){.value = (x)}).bits)
#define FLOAT_T(x) (((union { float value; uint32_t bits; }){.bits = (x)}).value)
#define ALL_T(x) (x)
#define IF_LESS_T(a, b, then, otherwise) ((a) < (b) ? (then) : (otherwise))
#define MAX_T(a, b) ((a) > (b) ? (a) : (b))
"""
    return typed(text, c_type)


def _vector(c_type: str) -> str:
    """Defines a vector type and its macros. The macro ROW or LANES gives its width."""
    text = """\
typedef float T __attribute__((vector_size(4 * WIDTH)));
typedef uint32_t bits_T __attribute__((vector_size(4 * WIDTH)));
#define BITS_T(x) ((bits_T)(x))
#define FLOAT_T(x) ((T)(x))
#define ALL_T(x) ((x) - (T){0})
#define IF_LESS_T(a, b, then, otherwise) \\
  FLOAT_T((BITS_T((a) < (b)) & BITS_T(then)) | (~BITS_T((a) < (b)) & BITS_T(otherwise)))
#if WIDTH == 8
#define MAX_T(a, b) __builtin_ia32_maxps256(a, b)
#else
#define MAX_T(a, b) IF_LESS_T(b, a, a, b)
#endif
"""
    return typed(text.replace("WIDTH", c_type.upper()), c_type)
