"""Budgets as flags spell them, and the looser budgets on the way to them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import admm
from admm import Layers, extend
from admm.extend import Keep, Tree
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_keep, read_patterns, read_per_layer
from experiments.config import Config


class Scope(NamedTuple):
    """What a budget applies to: the arguments `layers` and `exclude` of the library's functions."""

    layers: Layers | None = None
    exclude: tuple[str, ...] = ()


def scope(config: Config, layers: Layers | None) -> Scope:
    return Scope(layers, read_patterns(config.exclude))


def final(config: Config, params: Tree, within: Scope) -> Keep:
    """Returns the run's budget, after checking it, ρ and ε against the shapes of `params`."""
    keep: Keep
    with blame_user():
        if config.keep:
            keep = read_keep(config.keep)
        else:
            keep = _count_for_compression(config.compression, params, within)
        plan = extend.resolve(params, keep, *within)
        if not any(quota.kept for quota in plan.quotas):
            raise UserError("The budget keeps no weight at all.")
        for flag in ("rho", "rho_final", "epsilon"):
            per_leaf(config, flag, plan)
    return keep


def _count_for_compression(compression: float, params: Tree, within: Scope) -> int:
    """Returns how many weights the pruned layers may keep.

    The compression is that of the whole model. So at 10×, a model of 1,000 weights of which 30 are
    excluded may keep 100 - 30 of the others.
    """
    all_weights = extend.resolve(params, 1.0, within.layers).quotas[0].total
    prunable = extend.resolve(params, 1.0, *within).quotas[0].total
    excluded = all_weights - prunable
    count = math.floor(all_weights / compression) - excluded
    if count < 0:
        raise UserError(f"The excluded layers alone exceed --compression={compression}.")
    return count


def per_leaf(config: Config, flag: str, plan: extend.Plan) -> dict[str, float]:
    """Reads --rho, --rho_final or --epsilon, and returns its value for each pruned leaf."""
    return plan.per_leaf(f"--{flag}", read_per_layer(flag, getattr(config, flag), float))


def loosen(keep: Keep, params: Tree, within: Scope, count: Callable[[int, int], float]) -> Keep:
    """Replaces each budget by `count(all groups, groups kept in the end)`, of the same kind."""

    def loosened(quota: extend.Quota) -> Any:
        wanted = count(quota.total, quota.kept)
        kept = min(round(wanted / quota.step) * quota.step, quota.total)
        if isinstance(quota.budget, admm.NM):
            return dataclasses.replace(quota.budget, n=kept)
        if dataclasses.is_dataclass(quota.budget):
            return dataclasses.replace(quota.budget, keep=kept)
        return kept

    quotas = extend.resolve(params, keep, *within).quotas
    if extend.is_shared(keep):
        return loosened(*quotas)
    return {quota.layer.name: loosened(quota) for quota in quotas}
