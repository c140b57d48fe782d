"""What the library knows of optax beyond `init` and `update`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class UseAdmmTreeMapParams(NamedTuple):
    """What `prune` gives optax's probe. The name shows in the error of optax.tree_map_params."""

    inner_state: Any


def is_probe(params: Any) -> bool:
    """optax.tree_map_params calls `init` on a placeholder, to see where the parameters end up."""
    return type(params).__name__ == "_ParamsPlaceholder"


def watches_a_plateau(state: Any) -> bool:
    """Tells whether `state` holds that of `reduce_on_plateau`."""

    def is_plateau(node: Any) -> bool:
        return "plateau_count" in getattr(node, "_fields", ())

    return any(is_plateau(node) for node in jax.tree.leaves(state, is_leaf=is_plateau))


def second_moments(state: Any) -> list[Any]:
    """Returns the mean squared gradients by which Adam, RMSProp and their relatives divide a step.

    Each of those keeps them in a field `nu`, as a tree like the parameters that it updates.
    """

    def is_adaptive(node: Any) -> bool:
        return "nu" in getattr(node, "_fields", ())

    return [node.nu for node in jax.tree.leaves(state, is_leaf=is_adaptive) if is_adaptive(node)]


def without_stored_value(state: Any) -> Any:
    """Marks the value that a line search has stored as unknown.

    optax.value_and_grad_from_state then computes the value and the gradient anew.
    """

    def is_line_search(node: Any) -> bool:
        return {"value", "grad"} <= set(getattr(node, "_fields", ()))

    def forget(node: Any) -> Any:
        if not is_line_search(node):
            return node
        return node._replace(value=jnp.full_like(node.value, jnp.inf))

    return jax.tree.map(forget, state, is_leaf=is_line_search)
