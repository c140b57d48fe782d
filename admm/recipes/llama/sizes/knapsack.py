"""The multiple-choice knapsack problem, by dynamic programming."""

import math
from collections.abc import Sequence

import numpy as np

_MOST_STEPS = 2**17  # Into which the spare bytes are divided.


def best_options(
    sizes: Sequence[Sequence[int]], losses: Sequence[Sequence[float]], limit: int
) -> list[int]:
    """Chooses one option for each item, with the least total loss whose total size fits.

    Sizes are counted from each item's smallest option, in steps of their greatest common divisor.
    That is exact. If it takes too many steps, they get larger and sizes are rounded up. The choice
    then still fits, and is no worse than the best one for a limit that is one step per item lower.

    Args:
      sizes: of each item's options.
      losses: of each item's options. They must be finite.
      limit: at least the sum of the smallest sizes.

    Returns:
      The place of the chosen option, for each item.
    """
    extras = [np.array(options) - min(options) for options in sizes]
    spare = limit - sum(map(min, sizes))
    if spare < 0:
        raise ValueError(f"The smallest options exceed the limit by {-spare}.")
    best_of_all = [int(np.argmin(options)) for options in losses]
    if sum(extra[option] for extra, option in zip(extras, best_of_all, strict=True)) <= spare:
        return best_of_all

    step = math.gcd(*np.concatenate(extras).tolist())
    if spare // step > _MOST_STEPS:
        step = -(-spare // _MOST_STEPS)
    steps = [-(-extra // step) for extra in extras]
    room = spare // step

    # least[n] is the least loss of the items so far, within n steps.
    least = np.zeros(room + 1)
    choices = []
    for item_steps, item_losses in zip(steps, losses, strict=True):
        totals = np.full((len(item_steps), room + 1), np.inf)  # [option, steps]
        for option, (needed, loss) in enumerate(zip(item_steps, item_losses, strict=True)):
            if needed <= room:
                totals[option, needed:] = least[: room + 1 - needed] + loss
        choices.append(totals.argmin(axis=0).astype(np.uint8))
        least = totals.min(axis=0)

    # Walk back from the last item, which had all the room.
    chosen = []
    for item_steps, choice in zip(steps[::-1], choices[::-1], strict=True):
        chosen.append(int(choice[room]))
        room -= item_steps[chosen[-1]]
    return chosen[::-1]
