"""The default form of ADMM, whose pull is decoupled from the optimizer as AdamW's decay is.

With the support S of Z, every update takes all three steps of ADMM:

  gap = (1 − S) (W + U)                    W − Z + U, where Z = S (W + U)
  W  += the optimizer's step − ρ gap
  U   = (1 − S) (U + τ W)

So ρ is the share of the gap that a step closes, whatever the loss's scale and the learning rate.
The weights in S feel no pull. `second_order` closes the gap within its own step, so its leaves
get no − ρ gap.

Only choosing S is costly. That happens once in an iteration, which is many updates long. It
ranks by `saliency`, under a budget that tightens as in gradual pruning. Between two choices, Z is
never formed: the one that the dual stores only marks S.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from admm import masking, penalty, schedule
from admm.budgets.kinds import Keep, numpy_for
from admm.budgets.plan import resolve
from admm.common import paths, tensors
from admm.common.in_place import any_of
from admm.common.paths import Named, Tree
from admm.dual import Dual, at_least_float32
from admm.interop.optax import second_moments
from admm.projection import Score
from admm.second_order import solved_leaves
from admm.transitions import Method

_RHO = 0.3
_TAU = 0.1  # With the paper's 1, a weight that leaves S would swing far past zero.
_TIGHTENING_SHARE = 0.9  # Of the iterations. The others have the final budget.


def saliency(
    v: Named, optimizer_state: optax.OptState, power: float = 0.5, factored: bool = False
) -> Named:
    """A `score` that weighs each square by how much the loss depends on that weight.

    It is ν^power v², where ν is the second moment that Adam and its relatives keep. Unless the
    optimizer has one for every leaf, it is v².

    Args:
      v: the pruned leaves, by path.
      optimizer_state: that of any optax optimizer.
      power: with 1, ν is the diagonal of the Fisher matrix.
      factored: whether ν becomes the product of its means along a leaf's last two axes, as in
        Adafactor. That is less noisy in a short run. With a power of 1, it suits pretrained models.

    Returns:
      A score for each entry, by path.

    Example:
      >>> adam, w = optax.adam(0.1), {"w": jnp.array([[2.0, 1.0]])}
      >>> _, state = adam.update({"w": jnp.array([[0.1, 1.0]])}, adam.init(w))
      >>> admm.project(w, 1, score=admm.saliency, optimizer_state=state)["w"].tolist()
      [[0.0, 1.0]]
    """
    v, optimizer_state = tensors.as_arrays((v, optimizer_state))
    squares = {path: x**2 for path, x in at_least_float32(v).items()}
    nu: Named = {}
    for moments in second_moments(optimizer_state):
        nu |= paths.named(moments)
    if any(path not in nu or nu[path].shape != x.shape for path, x in v.items()):
        return squares
    nu = at_least_float32({path: nu[path] for path in v})
    if factored:
        nu = {path: _rank_one(x) if x.ndim > 1 else x for path, x in nu.items()}
    # A matrix that has had no gradient yet would otherwise lose all of its weights.
    is_known = ~any_of([~nu[path].any() for path in v if v[path].ndim > 1])
    return {path: jnp.where(is_known, nu[path] ** power, 1) * squares[path] for path in v}


def _rank_one(nu: Array) -> Array:
    rows, columns = nu.mean(-1, keepdims=True), nu.mean(-2, keepdims=True)
    mean = rows.mean(-2, keepdims=True)
    return rows / jnp.where(mean > 0, mean, 1) * columns


@dataclasses.dataclass(frozen=True)
class Decoupled(Method):
    """The transitions of the default form. Z changes only with S, which is where Z is not 0.

    Attributes:
      loosest: the budget starts from at most this many times the final one. A command's later
        round thus starts where the round before ended.
    """

    score: Score = saliency
    rho: float = _RHO
    rho_final: float = _RHO
    loosest: float = math.inf

    @staticmethod
    def step(
        optimizer: optax.GradientTransformation,
        dual: Dual,
        masks: Named,
        gradients: Tree,
        optimizer_state: optax.OptState,
        params: Tree,
        **extra_args: Any,
    ) -> tuple[Tree, optax.OptState, Dual]:
        z, u, rho = dual
        w = paths.named(params)
        # ρ is 0 before ADMM, for a leaf that `begin` lets grow, and after the cut. The masks are
        # then S. In the first two cases they are full, so there is no gap. After the cut, the gap
        # is U, by which `second_order` learns to take steps that stay within them.
        support = {path: masks[path] & ((z[path] != 0) | (rho[path] == 0)) for path in z}
        gaps = {path: jnp.where(support[path], 0, w[path] + u[path]) for path in z}

        if solved_leaves(paths.nodes_of(optimizer_state, optax.MultiStepsState)):
            # U would grow in every micro-step, and W answer only in some.
            raise ValueError("Put MultiSteps outside: optax.MultiSteps(admm.prune(...), ...).")
        solved = solved_leaves(optimizer_state)
        if solved:
            extra_args["gaps"] = {path: gaps[path] for path in z if path in solved}
        pulled = [path for path in z if path not in solved]
        # With an empty dual, `w_step` only masks. It must not mask `second_order`'s gradients.
        tx = penalty.w_step(optimizer, Dual({}, {}, {}), {path: masks[path] for path in pulled})
        updates, optimizer_state = tx.update(gradients, optimizer_state, params, **extra_args)

        def pull(path: str, update: Array) -> Array:
            return (update - rho[path] * gaps[path]).astype(update.dtype)

        updates = paths.map_at(pulled, pull, updates)
        # U must see the step as it was proposed, so the masks come only after this.
        deltas = paths.named(updates)
        new_u = {}
        for path in z:
            new_w = w[path] + deltas[path].astype(u[path].dtype)
            new_u[path] = jnp.where(support[path], 0, u[path] + _TAU * new_w)
        updates, _ = masking.hold_zeros(masks).update(updates, optax.EmptyState(), params)
        return updates, optimizer_state, Dual(z, new_u, rho)

    def begin(self, params: Tree, optimizer_state: optax.OptState) -> Dual:
        """A layer that starts from zeros has one iteration to grow, free of any pull."""
        z, u, rho = super().begin(params, optimizer_state)
        w = paths.named(params)
        return Dual(z, u, {path: rho[path] * w[path].any() for path in z})

    def z_and_u_steps(self, dual: Dual, w: Named, masks: Named) -> Dual:
        """Only Z changes here, since `step` updates U."""
        return super().z_and_u_steps(dual, w, masks)._replace(u=dual.u)

    def keep_at(self, params: Tree, step: int) -> Keep:
        # The first Z, from `begin`, counts too. So even one iteration has the final budget.
        z_steps = (step - self.steps.start_step) // self.steps.steps_per_iteration + 1
        progress = z_steps / math.ceil(_TIGHTENING_SHARE * self.steps.iterations)
        if schedule.is_scheduled(self.keep) or progress >= 1:
            return super().keep_at(params, step)

        def count(total: int, kept: int) -> float:
            numpy = numpy_for([kept])
            at_start = numpy.minimum(total, self.loosest * numpy.maximum(kept, 1))
            return schedule.cubic(progress, at_start, kept)

        final = super().keep_at(params, step)
        return schedule.loosen(final, resolve(params, final, self.layers, self.exclude), count)
