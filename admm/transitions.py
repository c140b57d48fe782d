"""The paper's ADMM as a list of transitions. decoupled.py changes a few, for the default form.

    dual = method.begin(params, optimizer_state)                   Z = project(W), U = 0
    for iteration in range(iterations):
        dual = method.with_rho(dual, params, iteration)
        updates, optimizer_state, dual = method.step(...)          the W-step, many times
        dual, residuals = method.end_iteration(dual, params, optimizer_state, iteration)
        if method.has_converged(residuals, params, iteration): break
    masks = method.cut(dual, params, optimizer_state)

`admm.prune` takes them inside the user's compiled step, where `iteration` is traced. The commands
take them on the host, so that a run can be narrowed, evaluated and logged in between.
"""

import dataclasses
from collections.abc import Collection
from typing import cast

import jax.numpy as jnp
import optax
from jax import Array

from admm import penalty, projection
from admm.budgets.kinds import Keep
from admm.budgets.naming import PerLayer
from admm.budgets.plan import Plan, resolve
from admm.budgets.support import counts_of, stacked_counts
from admm.common.paths import Named, Tree
from admm.dual import (
    Dual,
    Residuals,
    at_least_float32,
    converged,
    init_dual,
    relative,
    rho_at,
    set_rho,
    squared_norms,
    z_and_u_steps,
)
from admm.graph.layers import Layers
from admm.masking import apply_masks
from admm.projection import Score
from admm.schedule import (
    Scheduled,
    Steps,
    adaptive_leaves,
    final_keep,
    is_scheduled,
    keep_at,
    steer_rho,
    steered_leaves,
    value_at,
)

RHO = 1e-3
RHO_FINAL = 0.3


@dataclasses.dataclass(frozen=True)
class Method:
    """The arguments of `admm.prune`. Iterations are counted from 0.

    Attributes:
      steps: where the iterations lie.
      total_steps: the length of the run, if it is known. `keep` must not change after the cut.
      steer: whether the residuals steer ρ where whole groups go. By default they do unless
        `rho_final` is given. They never steer a schedule.
    """

    keep: Scheduled[Keep]
    steps: Steps
    layers: Layers | None = None
    exclude: tuple[str, ...] = ()
    score: Score | None = None
    rho: Scheduled[PerLayer] = RHO
    rho_final: PerLayer | None = None
    epsilon: PerLayer | None = None
    total_steps: int | None = None
    steer: bool | None = None

    def check(self, params: Tree) -> None:
        """Refuses bad settings before the first step. `params` need only have shapes."""
        if is_scheduled(self.rho) and self.rho_final is not None:
            raise ValueError("A schedule for rho says where it ends, so leave out rho_final.")
        final_keep(self.keep, self.steps.cut_step, self.total_steps)
        plan = self.z_plan(params, jnp.int32(0))  # With an array, it checks all iterations.
        for iteration in range(self.steps.iterations if is_scheduled(self.rho) else 1):
            self.rho_in(plan, iteration)
        if self.epsilon is not None:
            plan.per_leaf("epsilon", self.epsilon)

    # The transitions.

    def begin(self, params: Tree, optimizer_state: optax.OptState) -> Dual:
        """Returns the dual of the first iteration."""
        return init_dual(
            params,
            self.keep_at(params, self.steps.start_step),
            self.rho_in(self.plan(params), 0),
            self.layers,
            self.exclude,
            score=self.score,
            optimizer_state=optimizer_state,
        )

    step = staticmethod(penalty.step)

    def with_rho(self, dual: Dual, params: Tree, iteration: int) -> Dual:
        """Gives the dual the ρ of this iteration. Doing so twice changes nothing."""
        return set_rho(dual, self.next_rho(dual, self.plan(params), iteration))

    def end_iteration(
        self, dual: Dual, params: Tree, optimizer_state: optax.OptState, iteration: int
    ) -> tuple[Dual, Residuals]:
        """Takes the Z- and U-steps, and raises ρ where the residuals steer it."""
        plan = self.plan(params)
        masks = self.z_masks(dual, params, optimizer_state, iteration)
        w = at_least_float32(plan.leaves)
        new = self.z_and_u_steps(dual, w, masks)
        residuals = relative(squared_norms(w, new.z, dual.z), w)
        adaptive = adaptive_leaves(optimizer_state)
        return self.raise_steered_rho(new, residuals, plan, adaptive, iteration), residuals

    def has_converged(self, residuals: Residuals, params: Tree, iteration: int | Array) -> Array:
        """The stopping rule. It waits until a schedule has brought `keep` to its last value."""
        if self.epsilon is None:
            return jnp.bool_(False)
        plan = self.plan(params)
        is_final = jnp.all(counts_of(self.z_plan(params, iteration)) == counts_of(plan))
        return is_final & converged(residuals, plan.per_leaf("epsilon", self.epsilon))

    def cut(self, dual: Dual, params: Tree, optimizer_state: optax.OptState) -> Named:
        """Returns the masks that end ADMM, in the form of `admm.masks`."""
        return projection.cut_masks(
            dual.z, self.plan(params), self.layers, self.score, optimizer_state
        )

    # Their parts.

    def keep_at(self, params: Tree, step: int) -> Keep:
        """Returns the budget of a Z-step that comes after so many updates."""
        return keep_at(self.keep, step)

    def plan(self, params: Tree) -> Plan:
        """Resolves the budget of the cut."""
        return self._plan_at(params, self.steps.cut_step)

    def z_plan(self, params: Tree, iteration: int | Array) -> Plan:
        """Resolves the budget at the step where an iteration ends, and the next one starts."""
        if isinstance(iteration, int):
            return self._plan_at(params, self.steps.start_of(iteration + 1))
        plans = [self.z_plan(params, each) for each in range(self.steps.iterations)]
        return plans[-1]._replace(counts=stacked_counts(plans)[iteration])

    def z_masks(
        self, dual: Dual, params: Tree, optimizer_state: optax.OptState, iteration: int | Array
    ) -> Named:
        """Returns the masks that project W + U at the end of an iteration."""
        plan = self.z_plan(params, iteration)
        v = {path: w + dual.u[path] for path, w in plan.leaves.items()}
        return projection.z_masks(v, plan, self.layers, self.score, optimizer_state)

    def z_and_u_steps(self, dual: Dual, w: Named, masks: Named) -> Dual:
        """Ends an iteration for the leaves of `w`, given their `z_masks`."""
        return z_and_u_steps(dual, w, lambda v: apply_masks(v, masks))

    def rho_in(self, plan: Plan, iteration: int | Array) -> Named:
        """Returns each leaf's ρ in an iteration, as it is without steering."""
        if is_scheduled(self.rho):
            return plan.per_leaf("rho", value_at(self.rho, self.steps.start_of(iteration)))
        first = plan.per_leaf("rho", cast(PerLayer, self.rho))
        if self.rho_final is None:
            last = {path: jnp.maximum(first[path], RHO_FINAL) for path in first}
        else:
            last = plan.per_leaf("rho_final", self.rho_final)
        iterations = self.steps.iterations
        return {path: rho_at(iteration, iterations, first[path], last[path]) for path in first}

    def next_rho(self, dual: Dual, plan: Plan, iteration: int | Array) -> Named:
        """As `rho_in`, but a steered ρ stays as it is in `dual`."""
        steered = {path: dual.rho[path] for path in self._steered_leaves(plan)}
        return self.rho_in(plan, iteration) | steered

    def raise_steered_rho(
        self,
        dual: Dual,
        residuals: Residuals,
        plan: Plan,
        adaptive: Collection[str],
        iteration: int | Array,
    ) -> Dual:
        """Raises each steered ρ after an iteration. `adaptive` comes from `adaptive_leaves`."""
        limits = self._steered_leaves(plan, adaptive)
        return steer_rho(dual, residuals, limits, iteration + 1, self.steps.iterations)

    def _steered_leaves(self, plan: Plan, adaptive: Collection[str] = ()) -> dict[str, float]:
        wanted = self.rho_final is None if self.steer is None else self.steer
        return steered_leaves(plan, adaptive) if wanted and not is_scheduled(self.rho) else {}

    def _plan_at(self, params: Tree, step: int) -> Plan:
        return resolve(params, self.keep_at(params, step), self.layers, self.exclude)
