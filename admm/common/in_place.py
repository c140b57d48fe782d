"""A conditional update inside a compiled step, which takes less memory than `lax.cond`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from admm.common.paths import Tree

State = TypeVar("State")


def when(due: Array, change: Callable[..., State], state: State, *arguments: Tree) -> State:
    """Returns `change(state, *arguments)` if it is due, or else `state`.

    It is written as a `while_loop` that runs once or not at all. Such a loop changes the state in
    place, where `cond` would copy it. XLA also frees a loop's scratch memory before it goes on,
    where it would keep that of all leaves at once.
    """

    def is_due(carry: tuple[Array, State]) -> Array:
        return carry[0]

    def change_once(carry: tuple[Array, State]) -> tuple[Array, State]:
        still_due, old_state = carry

        # XLA moves work that does not depend on the carry out of the loop, where every step would
        # pay for it. `still_due` is always true here, so this changes nothing but that dependence.
        def tie_to_loop(x: Array) -> Array:
            return jnp.where(still_due, x, jnp.zeros((), x.dtype))

        tied_arguments = jax.tree.map(tie_to_loop, arguments)
        return jnp.bool_(False), change(old_state, *tied_arguments)

    _, new_state = lax.while_loop(is_due, change_once, (due, state))
    return new_state


@jax.jit
def any_of(flags: list[Array]) -> Array:
    """Tells whether any flag is true.

    XLA would compile a plain `any` into each kernel that reads it, which takes time quadratic in
    the number of leaves. It cannot look into a loop.
    """
    return when(jnp.array(flags).any(), jnp.logical_not, jnp.bool_(False))
