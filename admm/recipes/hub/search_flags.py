"""--min_agreement, and what it means for the other flags of `hub`."""

import dataclasses
from collections.abc import Container

from admm.jobs.errors import UserError
from admm.recipes.hub.settings import HubRequest

_METHODS_FOR_CHANNELS = ("admm", "osscar", "magnitude")


def settled(request: HubRequest, given: Container[str]) -> HubRequest:
    """Refuses flags that conflict, and gives a search its own defaults.

    Args:
      request: all flags, as they were parsed.
      given: the names of those that the command line set.
    """
    if "min_agreement" not in given:
        if "candidates" in given:
            raise UserError("--candidates limits a search, so it needs --min_agreement.")
        return request

    limit = read_limit(request.min_agreement)
    if "keep" in given:
        raise UserError("Give --keep or --min_agreement, not both: the search chooses the budget.")
    if request.reuse:
        raise UserError("--min_agreement prunes to budgets of its own, so it takes no --reuse.")
    if "int8" in given and not request.int8:
        raise UserError("--min_agreement searches among models in int8. Leave out --noint8.")
    if request.method not in _METHODS_FOR_CHANNELS:
        raise UserError(
            f"--min_agreement removes whole channels and heads, which --method={request.method} "
            f"cannot. Choose one of {', '.join(_METHODS_FOR_CHANNELS)}."
        )
    return dataclasses.replace(
        request,
        min_agreement=f"{100 * limit:.10g}%",  # So 0.97 and 97% are the same run.
        keep="100%",  # This is where the search starts.
        int8=True,
        # A short distillation costs as much as another candidate, and seldom gains as much.
        distill_steps=request.distill_steps if "distill_steps" in given else 0,
    )


def read_limit(text: str) -> float:
    """Reads "97%" or "0.97" as 0.97."""
    text = text.strip()
    is_percentage = text.endswith("%")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        raise UserError(f"--min_agreement: cannot read {text!r}. Write it as in 97%.") from None
    limit = number / 100 if is_percentage else number

    if not is_percentage and 1 < number < 100:
        raise UserError(f"--min_agreement is a share. For {text} percent, write {text}%.")
    if limit == 1:
        raise UserError(
            f"--min_agreement={text} asks for all answers, which no number of examples can prove. "
            "Choose less, such as 99%."
        )
    if not 0 < limit < 1:
        raise UserError(f"--min_agreement must lie between 0% and 100%, not at {text}.")
    return limit
