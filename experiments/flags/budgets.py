"""Budgets as flags spell them, and the looser budgets on the way to them."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import admm
from admm import Layers, extend
from admm.extend import Keep, Tree
from experiments.config import Config
from experiments.host.errors import UserError, blame_user

_KINDS: dict[str, Callable[[Any], Keep]] = {
    "macs": admm.MACs,
    "channels": admm.Channels,
    "heads": admm.Heads,
    "structured": admm.Structured,
}


class Scope(NamedTuple):
    """What a budget applies to: the arguments `layers` and `exclude` of the library's functions."""

    layers: Layers | None = None
    exclude: tuple[str, ...] = ()


def scope(config: Config, layers: Layers | None) -> Scope:
    return Scope(layers, read_patterns(config.exclude))


def read_patterns(text: str) -> tuple[str, ...]:
    """Reads "fc1, conv*" as ("fc1", "conv*")."""
    patterns = re.sub(r"\s", "", text).split(",")
    return tuple(pattern for pattern in patterns if pattern)


def read_keep(text: str) -> Keep:
    """Reads --keep: "2:4" is `NM(2, 4)`, and "fc1:3,fc2:25%" is `{"fc1": 3, "fc2": 0.25}`."""
    return _parse("keep", text, _budget)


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
    return plan.per_leaf(f"--{flag}", _parse(flag, getattr(config, flag), float))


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


def _parse(flag: str, text: str, read: Callable[[str], Any]) -> Any:
    """Returns one value or, for PATTERN:VALUE,..., a dict. `read` converts a single value."""
    text = re.sub(r"\s", "", text)
    try:
        return read(text)
    except ValueError:
        pass  # It is not a single value, so it must be a list.
    values = {}
    for item in text.removesuffix(",").split(","):
        pattern, _, value = item.partition(":")
        if pattern in values:
            raise UserError(f"--{flag} names {pattern} twice.")
        try:
            values[pattern] = read(value)
        except ValueError:
            raise UserError(f"--{flag}: cannot read {item!r}; --help shows the forms.") from None
    return values


def _budget(text: str) -> Keep:
    kind, colon, amount = text.partition(":")
    if colon and kind in _KINDS:
        return _KINDS[kind](_amount(amount))
    if match := re.fullmatch(r"(\d+):(\d+)", text):
        return admm.NM(int(match[1]), int(match[2]))
    if match := re.fullmatch(r"structured(\d+):(.*)", text):
        return admm.Structured(_amount(match[2]), multiple_of=int(match[1]))
    if match := re.fullmatch(r"blocks(\d+)x(\d+):(.*)", text):
        return admm.Blocks((int(match[1]), int(match[2])), _amount(match[3]))
    return _amount(text)


def _amount(text: str) -> int | float:
    """Reads a count such as "100", or a share such as "9%" or "0.09"."""
    if text.endswith("%"):
        return float(text[:-1]) / 100
    return int(text) if text.isdigit() else float(text)
