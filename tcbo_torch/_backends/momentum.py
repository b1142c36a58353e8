"""Nesterov's momentum on the messages, with a guard that keeps the bound from rising.

Where couplings are strong, an iteration moves the messages a little way in nearly the same
direction thousands of times. Carrying on in that direction needs about the root of that number.
Any messages give a valid bound, so a leap can cost time but never the guarantee.
"""

from collections.abc import Callable
from typing import Any


def accelerated(
    library: Any, sweep: Callable[[int], Any], messages: Any, motion: Any, bounds: Any
) -> None:
    """Fill `bounds`, [tiles, iterations, models], with two iterations to a leap.

    A model whose bound a leap would raise goes back, repeats its last bound and starts from rest.

    Args:
        library: `numpy` or `torch`.
        sweep: runs so many iterations on `messages`, and returns their bounds.
        messages: [tiles, rows, models].
        motion: [tiles, rows + 1, models]: the last change of the messages, then the number of leaps
            since the model was at rest. Both are updated in place.
    """
    velocity, streak, iterations = motion[:, :-1], motion[:, -1:], bounds.shape[1]
    if not iterations:
        return
    plain = 2 - iterations % 2
    bounds[:, :plain] = sweep(plain)
    rounding = 2 * library.finfo(messages.dtype).eps
    for done in range(plain, iterations, 2):
        last, before = bounds[:, done - 1 : done], messages + 0
        messages += velocity * (streak / (streak + 3))
        reached = sweep(2)
        size = library.where(library.isfinite(last), abs(last), 0)
        kept = (reached[:, :1] <= last + rounding * size) | (streak == 0)
        bounds[:, done : done + 2] = library.where(kept, reached, last)
        if not kept.all():
            messages[...] = library.where(kept, messages, before)
        change = messages - before
        velocity[...] = library.where(library.isfinite(change), change, 0)
        streak[...] = library.where(kept, streak + 1, 0)
