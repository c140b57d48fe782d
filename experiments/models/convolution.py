"""Convolutions: native on GPU and TPU, rewritten for CPU.

XLA's CPU convolution has gradients that are many times slower inside a compiled loop than outside
one. The forms here avoid that trap. `lax.platform_dependent` chooses when the step is lowered, so
one traced function serves every platform. `any_width` lets a narrowed model keep these forms.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm import extend

_LAYOUT = ("NHWC", "HWIO", "NHWC")
# Below this many input channels, Fourier transforms cost more than the products that they save.
_FOURIER_MIN_CHANNELS = 8


@extend.any_width
def conv(images: Array, kernel: Array, *, stride: int, padding: str) -> Array:
    """Convolves NHWC images with an HWIO kernel. `padding` is "SAME" or "VALID"."""
    return lax.platform_dependent(
        images,
        kernel,
        cpu=functools.partial(_cpu_conv, stride=stride, padding=padding),
        default=functools.partial(_native_conv, stride=stride, padding=padding),
    )


@extend.any_width
def conv_relu_pool(images: Array, kernel: Array, bias: Array) -> Array:
    """Convolves NHWC images with an HWIO kernel, unpadded, then takes ReLU and a 2×2 max-pool."""
    return lax.platform_dependent(images, kernel, bias, cpu=_cpu_block, default=_native_block)


@extend.any_width
def flatten(images: Array) -> Array:
    """Flattens NHWC images in height, width, channel order."""
    return lax.platform_dependent(
        images,
        # This transpose cancels the last one of `_cpu_block`, so nothing is copied.
        cpu=lambda x: jnp.moveaxis(x, 0, -1).reshape(-1, len(x)).T,
        default=lambda x: x.reshape(len(x), -1),
    )


def _native_conv(images: Array, kernel: Array, stride: int, padding: str) -> Array:
    return lax.conv_general_dilated(images, kernel, (stride, stride), padding, None, None, _LAYOUT)


def _native_block(images: Array, kernel: Array, bias: Array) -> Array:
    window = (1, 2, 2, 1)
    features = jax.nn.relu(_native_conv(images, kernel, 1, "VALID") + bias)
    return lax.reduce_window(features, -np.inf, lax.max, window, window, "VALID")


def _cpu_conv(images: Array, kernel: Array, stride: int, padding: str) -> Array:
    """Writes both gradients as NHWC × HWIO convolutions, the one layout that is fast in a loop."""
    sizes, window, strides = images.shape[1:3], kernel.shape[:2], (stride, stride)
    pads = lax.padtype_to_pads(sizes, window, strides, padding)

    def convolve(x: Array, w: Array, pads: list[tuple[int, int]], **dilation: Any) -> Array:
        x, w = lax.optimization_barrier((x, w))  # Or XLA folds the transposes back into the layout.
        return lax.conv_general_dilated(x, w, (1, 1), pads, dimension_numbers=_LAYOUT, **dilation)

    def backward(saved: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
        x, w = saved
        pads_for_dx, pads_for_dw = [], []
        for axis in range(2):
            taps, pad_before = window[axis], pads[axis][0]
            end_of_last_window = (dy.shape[1 + axis] - 1) * stride + taps - pad_before
            unreached = sizes[axis] - end_of_last_window  # Negative where there is padding.
            pads_for_dx.append((taps - 1 - pad_before, taps - 1 + unreached))
            pads_for_dw.append((pad_before, -unreached))
        # dx is dy convolved with the mirrored kernel, whose inputs and outputs change places.
        mirrored = w[::-1, ::-1].swapaxes(2, 3)
        dx = convolve(dy, mirrored, pads_for_dx, lhs_dilation=strides)
        # dw is x convolved with dy as the kernel, so that the sum over channels is over the batch.
        x_as_images = x.transpose(3, 1, 2, 0)  # [in, height, width, batch]
        dy_as_kernel = dy.transpose(1, 2, 0, 3)  # [height, width, batch, out]
        dw = convolve(x_as_images, dy_as_kernel, pads_for_dw, rhs_dilation=strides)
        return dx, dw.transpose(1, 2, 0, 3)

    forward = jax.custom_vjp(lambda x, w: _native_conv(x, w, stride, padding))
    forward.defvjp(lambda x, w: (forward(x, w), (x, w)), backward)
    return forward(images, kernel)


def _cpu_block(images: Array, kernel: Array, bias: Array) -> Array:
    # With the batch as the last axis, every gather, maximum and product runs on whole vectors.
    x = images.transpose(1, 2, 3, 0)
    # The transforms would round intermediate sums too coarsely in half precision.
    if kernel.shape[2] >= _FOURIER_MIN_CHANNELS and x.dtype.itemsize >= 4:
        pooled = _max_of_four(_fourier_candidates(x, kernel))
        return jax.nn.relu(pooled + bias[:, None]).transpose(3, 0, 1, 2)
    pooled = _max_of_four(_patch_candidates(x, kernel))
    return jax.nn.relu(pooled + bias[:, None, None, None]).transpose(3, 1, 2, 0)


def _patch_candidates(x: Array, kernel: Array) -> Array:
    """Returns the four candidates of each pool window, as [4, out, row, column, batch].

    Patches one pixel larger than the kernel, at stride 2, give all four in one product. For
    LeNet-5's first layer, x is [28, 28, 1, batch] and has 12×12 patches of 6×6 pixels. The 5×5
    kernel is put in each corner of a 6×6 one, so the product is [4 × 20, 36] @ [36, 144 × batch].
    """
    height, width, channels, batch = x.shape
    rows, columns, _, out = kernel.shape
    # [place in a patch, patch], down and across.
    pixel_rows = np.arange(rows + 1)[:, None] + 2 * np.arange((height - rows + 1) // 2)
    pixel_columns = np.arange(columns + 1)[:, None] + 2 * np.arange((width - columns + 1) // 2)
    pixels = pixel_rows[:, None, :, None] * width + pixel_columns[None, :, None, :]
    pixels = pixels.reshape(-1, *pixels.shape[2:])  # [place in a patch, row, column]
    # A product with the identity makes XLA store x. Otherwise it would redo the whole input
    # pipeline for every copy of a pixel; it drops `optimization_barrier` before it fuses.
    stored = _transform(np.eye(height), x).reshape(-1, channels, batch)
    patches = stored[pixels].transpose(0, 3, 1, 2, 4)  # [place, channel, row, column, batch]

    corners = []
    for down, right in np.ndindex(2, 2):
        corners.append(jnp.pad(kernel, [(down, 1 - down), (right, 1 - right), (0, 0), (0, 0)]))
    matrix = jnp.stack(corners).transpose(0, 4, 1, 2, 3).reshape(4 * out, -1)
    products = matrix @ patches.reshape(matrix.shape[1], -1)
    return products.reshape(4, out, *patches.shape[2:])


def _fourier_candidates(x: Array, kernel: Array) -> Array:
    """Returns the four candidates of each pool window, as [4, row, column, out, batch].

    In the Fourier domain a convolution is one small channel-mixing product for each frequency.
    For LeNet-5's second layer that is a fifth of the arithmetic, and no patches are copied.
    Complex numbers are held as two real parts. The comments give the shapes for that layer, whose
    x is [12, 12, 20, batch] and has 7 × 12 frequencies, and whose kernel is [5, 5, 20, 50].
    """
    height, width, channels, batch = x.shape
    rows, columns, _, out = kernel.shape
    bases = _fourier_bases(height, width, rows, columns)
    half = len(bases.across)  # The vertical frequencies.

    spectrum = _transform(bases.down, x)  # [7 × 2, 12, 20, batch]
    spectrum = _transform(bases.across, spectrum.reshape(half, 2 * width, channels, batch))
    spectrum = spectrum.reshape(half * width, 2 * channels, batch)  # [84, 2 × 20, batch]

    mixing = _transform(bases.of_kernel, kernel.reshape(rows * columns, channels, out))
    mixing = mixing.reshape(-1, 2, 2, channels, out).transpose(0, 1, 4, 2, 3)
    mixing = mixing.reshape(-1, 2 * out, 2 * channels)  # [84, 2 × 50, 2 × 20]
    mixed = mixing @ spectrum  # [84, 2 × 50, batch]

    y = _transform(bases.back_across, mixed.reshape(half, 2 * width, out, batch))
    y = _transform(bases.back_down, y.reshape(2 * half, -1, out, batch))  # [8, 8, 50, batch]

    pooled = (y.shape[0] // 2, y.shape[1] // 2)
    windows = y.reshape(pooled[0], 2, pooled[1], 2, out, batch)
    return windows.transpose(1, 3, 0, 2, 4, 5).reshape(4, *pooled, out, batch)


class _FourierBases(NamedTuple):
    """The real matrices of a separable 2-D Fourier transform. A "part" is real or imaginary."""

    down: np.ndarray  # [vertical frequency × part, row]
    across: np.ndarray  # [vertical frequency, horizontal frequency × part, part × column]
    of_kernel: np.ndarray  # [both frequencies × part × part, the kernel's row × column]
    back_across: np.ndarray  # [vertical frequency, part × column, horizontal frequency × part]
    back_down: np.ndarray  # [row, vertical frequency × part]


@functools.cache
def _fourier_bases(height: int, width: int, rows: int, columns: int) -> _FourierBases:
    """Returns the transforms for images of height × width and a kernel of rows × columns."""

    def waves(size: int) -> np.ndarray:
        """Returns the matrix of the discrete Fourier transform, as [frequency, position]."""
        return np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size)

    def real(z: np.ndarray) -> np.ndarray:
        """Writes multiplication by z as a 2×2 matrix, on two new leading axes."""
        return np.array([[z.real, -z.imag], [z.imag, z.real]])

    # A real image needs half of the vertical frequencies; the others are their conjugates.
    half = height // 2 + 1
    vertical = waves(height)[:half]
    horizontal = waves(width)
    down = real(vertical)[:, 0].transpose(1, 0, 2).reshape(2 * half, height)
    across = real(horizontal).transpose(2, 0, 1, 3).reshape(2 * width, 2 * width)

    # A network's convolution does not mirror its kernel, hence the conjugate.
    taps = np.einsum("ui,vj->uvij", vertical[:, :rows], horizontal[:, :columns]).conj()
    of_kernel = real(taps).transpose(2, 3, 0, 1, 4, 5).reshape(-1, rows * columns)

    # The way back computes only the pixels that a whole pool window covers.
    out_rows = (height - rows + 1) // 2 * 2
    out_columns = (width - columns + 1) // 2 * 2
    back_across = real(horizontal.conj()[:out_columns] / width).transpose(0, 2, 3, 1)
    back_across = back_across.reshape(2 * out_columns, 2 * width)
    # A frequency also stands for its conjugate, unless it is its own.
    copies = np.where(2 * np.arange(half) % height == 0, 1, 2)[:, None]
    back_down = real(copies * vertical.conj()[:, :out_rows] / height)[0].transpose(2, 1, 0)
    return _FourierBases(
        down=down,
        across=np.stack([across] * half),
        of_kernel=of_kernel,
        back_across=np.stack([back_across] * half),
        back_down=back_down.reshape(out_rows, 2 * half),
    )


def _transform(matrix: np.ndarray, x: Array) -> Array:
    """Applies a constant matrix, or a stack of them, to the leading axes of x."""
    stack = tuple(range(matrix.ndim - 2))
    axes = (((matrix.ndim - 1,), (len(stack),)), (stack, stack))

    def apply(matrix: np.ndarray, x: Array) -> Array:
        return lax.dot_general(np.ascontiguousarray(matrix, x.dtype), x, axes)

    # Autodiff would contract over the other axis, which takes XLA's slow path.
    linear = jax.custom_vjp(lambda x: apply(matrix, x))
    linear.defvjp(lambda x: (apply(matrix, x), None), lambda _, g: (apply(matrix.mT, g),))
    return linear(x)


@jax.custom_vjp
def _max_of_four(y: Array) -> Array:
    """Takes the maximum over axis 0. As in `lax`, the first of tied entries gets the gradient."""
    return _max_and_winner(y)[0]


def _max_and_winner(y: Array) -> tuple[Array, Array]:
    """Returns the maximum of y[0] to y[3], and which of the four it is."""
    top = jnp.maximum(y[0], y[1])
    bottom = jnp.maximum(y[2], y[3])
    top_winner = (y[1] > y[0]).astype(jnp.int8)
    bottom_winner = 2 + (y[3] > y[2]).astype(jnp.int8)
    return jnp.maximum(top, bottom), jnp.where(top >= bottom, top_winner, bottom_winner)


def _route_to_winner(winner: Array, gradient: Array) -> tuple[Array]:
    candidates = jnp.arange(4, dtype=jnp.int8).reshape(4, 1, 1, 1, 1)
    return (jnp.where(winner == candidates, gradient, 0),)


_max_of_four.defvjp(_max_and_winner, _route_to_winner)
