"""Every optimizer of optax and optax.contrib inside `admm.prune`, on a small regression."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib

import admm
from experiments.benchmarks.timing import Rows

_STEPS = 3000
_KEPT = 64
_RATES = (1e-2, 1e-1, 1e-3, 1.0, 1e-4)  # In the order in which they are tried.
_LARGEST_RESIDUAL = 1e-2
_LARGEST_LOSS = 0.3
# The optimizers that take more than a learning rate, or none.
_WRAPPERS: dict[str, Callable[..., Any]] = {
    "dpsgd": lambda learning_rate: contrib.dpsgd(learning_rate, 1.0, 0.01, 0),
    "mechanize": lambda learning_rate: contrib.mechanize(optax.adam(learning_rate)),
    "noisy_sgd": lambda learning_rate: optax.noisy_sgd(learning_rate, 1e-4, key=0),
    "sam": lambda learning_rate: contrib.sam(optax.adam(learning_rate), optax.sgd(0.01)),
    "sam, opaque": lambda learning_rate: contrib.sam(
        optax.adam(learning_rate), optax.sgd(0.01), opaque_mode=True
    ),
    "polyak_sgd": lambda learning_rate: optax.polyak_sgd(learning_rate),
    "lbfgs": lambda learning_rate: optax.lbfgs(),
}


def measure() -> Rows:
    """Groups the optimizers by outcome. Each gets the first learning rate at which it converges."""
    makers = {}
    for module in (optax, contrib):
        for name, value in vars(module).items():
            if _is_optimizer(name, value):
                makers[name] = value
    outcomes: dict[str, list[str]] = {}
    for name, make in sorted((makers | _WRAPPERS).items()):
        with warnings.catch_warnings(action="ignore"):
            outcomes.setdefault(_outcome(make, name), []).append(name)
    return [{"Outcome": key, "Optimizers": ", ".join(names)} for key, names in outcomes.items()]


def _is_optimizer(name: str, value: object) -> bool:
    """An optimizer of optax is a function whose first argument is the learning rate."""
    if not inspect.isfunction(value) or name.startswith(("scale_by", "_")):
        return False
    return list(inspect.signature(value).parameters)[:1] == ["learning_rate"]


def _outcome(make: Callable[..., Any], name: str) -> str:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(128, 8)).astype(np.float32)
    start = {"a": rng.normal(0, 0.3, (8, 32)), "b": rng.normal(0, 0.2, (32, 2))}
    start["bias"] = rng.normal(0, 0.5, 32)
    start = jax.tree.map(jnp.float32, start)

    def loss(params: Any, x: Any = x) -> jax.Array:
        hidden = jnp.tanh(x @ params["a"] + params["bias"])
        targets = x[:, :2] * x[:, 2:4]
        return ((hidden @ params["b"] - targets) ** 2).mean()

    @jax.jit
    def train(rate: float) -> Any:
        tx = admm.prune(make(learning_rate=rate), _KEPT, total_steps=_STEPS, rho_final=1.0)

        def step(_: int, carry: Any) -> Any:
            params, state = carry
            value, grad = jax.value_and_grad(loss)(params)
            if name == "dpsgd":  # It takes a gradient for each example.
                grad = jax.vmap(jax.grad(loss), (None, 0))(params, x[:, None])
            extras_by_name: dict[str, dict[str, Any]] = {
                "lbfgs": {"value": value, "grad": grad, "value_fn": loss},
                "sam": {},
                "sam, opaque": {"grad_fn": lambda p, _: jax.grad(loss)(p)},
                "sophia": {"obj_fn": loss},
            }
            extras = extras_by_name.get(name, {"value": value})
            updates, state = tx.update(grad, state, params, **extras)
            return optax.apply_updates(params, updates), state

        return jax.lax.fori_loop(0, _STEPS, step, (start, tx.init(start)))

    for rate in _RATES:
        params, state = train(rate)
        sparse = admm.summary(params).total.kept == _KEPT
        converged = admm.status(state).primal_residual < _LARGEST_RESIDUAL
        if sparse and converged and loss(params) < _LARGEST_LOSS:
            return "converges"
    return "does not converge"
