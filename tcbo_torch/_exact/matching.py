"""The two instructions by which the mini-buckets of one variable come to agree.

They work on one model, whose tables are padded to whole vectors.
"""

from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import first, largest, like, maximum, rows_of, select, total
from tcbo_torch._backends.cpu.softmax import LN2, exp2, log2
from tcbo_torch._exact.vectors import EIGHT, WIDTH
from tcbo_torch._jit import inlined

# `Machine.settings`: the length of a step of the shifts and of the weights, and the least weight.
SHIFT_STEP, WEIGHT_STEP, LEAST_WEIGHT, HEAT = range(4)
_TINY = 1e-300


@inlined
def reweight(slope: Any, new: Any, old: Any, size: int, heat: float) -> None:
    """A message has changed from `old` to `new`: predict its derivative, which is a belief."""
    vectors = (size + WIDTH - 1) // WIDTH
    for entry in range(size, vectors * WIDTH):
        new[entry] = -np.inf
    beliefs, news, olds = rows_of(slope, EIGHT), rows_of(new, EIGHT), rows_of(old, EIGHT)
    top, mass = like(beliefs, -np.inf), like(beliefs, 0.0)
    for v in range(vectors):
        change = (news[v] - olds[v]) * (1 / (heat * LN2))
        beliefs[v] = select(news[v] > -np.inf, log2(maximum(beliefs[v], _TINY)) + change, -np.inf)
        top = maximum(beliefs[v], top)
    top = largest(top)
    for v in range(vectors):
        beliefs[v] = exp2(beliefs[v] - top)
        mass += beliefs[v]
    scale = 1 / max(first(total(mass)), _TINY)
    for v in range(vectors):
        beliefs[v] *= scale


@inlined
def match(
    arena: Any, members: Any, count: int, size: int, weights: Any, entropies: Any, settings: Any
) -> None:
    """Shift scores between mini-buckets, and move weight to the one with the least entropy.

    `members` lists, for each, its last operation and the places of its shift and of that shift's
    derivative b. A shift grows by `w * (sum of w log b - log b)`, so the shifts still sum to 0.
    """
    rows = rows_of(arena, EIGHT)
    for v in range((size + WIDTH - 1) // WIDTH):
        mean, moved = like(rows, 0.0), like(rows, 0.0)
        for m in range(count):
            beliefs = rows_of(arena + members[3 * m + 2], EIGHT)
            beliefs[v] = log2(maximum(beliefs[v], _TINY))
            mean += beliefs[v] * weights[members[3 * m]]
        for m in range(count):
            shifts = rows_of(arena + members[3 * m + 1], EIGHT)
            step = settings[SHIFT_STEP] * LN2 * weights[members[3 * m]]
            shift = shifts[v] + (mean - rows_of(arena + members[3 * m + 2], EIGHT)[v]) * step
            # The last takes up what rounding would otherwise let build up.
            shifts[v] = shift if m < count - 1 else -moved
            moved += shift

    average = mass = 0.0
    for m in range(count):
        average += weights[members[3 * m]] * entropies[members[3 * m]]
    for m in range(count):
        number = members[3 * m]
        rise = min(max(settings[WEIGHT_STEP] * (average - entropies[number]), -1.0), 1.0)
        weights[number] = max(weights[number] * np.exp(rise), settings[LEAST_WEIGHT] / count)
        mass += weights[number]
    for m in range(count):
        weights[members[3 * m]] /= mass
