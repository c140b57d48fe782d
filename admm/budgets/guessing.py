"""All that is guessed from the names of leaves, for want of `layers=`."""

import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from admm.budgets.kinds import NM, Budget, Channels, needs_axes
from admm.common import paths
from admm.common.paths import Named

_NORM_LEAVES = {"beta", "gamma", "offset", "mean", "var"}
_ATTENTION_LAYERS = ("query", "key", "value")
_WIDEST_WINDOW = 11
# PyTorch and Equinox call a table's leaf "weight" too, so there the layer's name must tell.
_MATRIX_LEAVES = re.compile(r"(^|[/.])(kernel|w)$")
_MATRIX_LAYERS = re.compile(
    r"(^|[/._])(attn|classifier|conv|dense|fc|head|key|lin|linear|proj|query|value)_?\d*[/.]weight$"
)


def is_matrix(path: str, leaf: Any) -> bool:
    """Guesses whether a leaf is a weight matrix or a kernel."""
    if not paths.is_floating(leaf) or leaf.ndim < 2:
        return False
    *_, parent, name = f"/{path}".lower().split("/")
    if name == "kernel":  # It multiplies its input wherever it stands, also in a patch embedding.
        return True
    return not (
        name in _NORM_LEAVES
        or any(word in name for word in ("bias", "scale", "embed"))
        or any(word in parent for word in ("norm", "embed"))
    )


def is_table(path: str) -> bool:
    return "embed" in path.lower()


def kernel_shape(path: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns `shape` as (..., inputs, outputs). Attention's heads × head size are one axis."""
    if len(shape) > 2 and paths.layer_of(path).rpartition("/")[2] in _ATTENTION_LAYERS:
        return (*shape[:-2], shape[-2] * shape[-1])
    return shape


def warn_of_unknown_names(guessed: Iterable[str]) -> None:
    """Warns of the leaves that were taken for matrices only because no name spoke against it."""
    unknown = [path for path in guessed if not _is_named_as_matrix(path.lower())]
    if unknown:
        warnings.warn(
            f"Their names do not say what {paths.listed(unknown)} are, so they are guessed to be "
            "matrices and pruned, though one may be a table or a bias. Pass "
            "layers=admm.trace(apply, params, example), or give full paths as the keys of `keep`.",
            stacklevel=2,
        )


def warn_of_doubts(budgets: Mapping[str, Any], leaves: Named) -> None:
    """Warns of the layers whose budget rests on a guess that could well be wrong."""
    has_norms = any(re.search("norm|scale|gamma", path.lower()) for path in leaves)

    def is_doubtful(path: str, budget: Budget) -> bool:
        if not needs_axes(budget) or (isinstance(budget, NM) and budget.axis is not None):
            return False
        # A norm gives a channel whose filter is zero a value again.
        undone = has_norms and isinstance(budget, Channels)
        return undone or not _is_plain_kernel(path, leaves[path].shape)

    doubtful = [path for path, budget in budgets.items() if is_doubtful(path, budget)]
    if doubtful:
        warnings.warn(
            f"The axes and channels of {paths.listed(doubtful)} are guessed from names and shapes, "
            "and may be wrong. Pass layers=admm.trace(apply, params, example).",
            stacklevel=2,
        )


def _is_named_as_matrix(path: str) -> bool:
    return bool(_MATRIX_LEAVES.search(path) or _MATRIX_LAYERS.search(path))


def _is_plain_kernel(path: str, shape: tuple[int, ...]) -> bool:
    """Only the plain dense layers and convolutions of Flax and Haiku are beyond doubt."""
    layer, _, name = path.lower().rpartition("/")
    if name not in ("kernel", "w"):
        return False
    square_window = len(shape) == 4 and shape[0] == shape[1] <= min(shape[3], _WIDEST_WINDOW)
    unusual = re.search(r"transpose|deconv|(^|/)(up|query$|key$|value$)|attention|attn", layer)
    return len(shape) == 2 or (square_window and not unusual)
