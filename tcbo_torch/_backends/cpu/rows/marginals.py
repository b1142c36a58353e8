"""An edge's `smax` marginal: `own[b] = smax over a of table[a, b] - partner[a]`.

All pointers are `windows`. A message is padded with NaN to whole vectors, and NaN also marks a
forbidden state, so that `maximum` and `exp2` skip both.
"""

import math
from typing import Any

from tcbo_torch._backends.cpu.lanes import flat, fma, largest, like, maximum, total
from tcbo_torch._backends.cpu.pairs import RATE, UNIT
from tcbo_torch._backends.cpu.softmax import exp2, log2
from tcbo_torch._jit import inlined

# A structured term whose penalty stops growing within this distance is searched as a band.
WIDEST_BAND = 12


@inlined
def soft_max(values: Any, states: int, rates: Any, width: Any, hot: Any) -> Any:
    """In every lane."""
    top = maximum(values[0], -math.inf)
    at = len(width)
    while at < states:
        top = maximum(values[at], top)
        at += len(width)
    top = largest(top)
    if hot is not None:
        mass, at = like(values, 0.0), 0
        while at < states:
            mass += exp2((values[at] - top) * rates[RATE])
            at += len(width)
        return fma(log2(total(mass)), rates[UNIT], top)
    return top


@inlined
def _keep(own: Any, at: int, value: Any) -> None:
    """-inf becomes NaN, and NaN stays."""
    own[at] = fma(own[at] + value, 0.0, value)


@inlined
def _scan(
    table: Any,
    stride: int,
    weight: Any,
    partner: Any,
    sizes: Any,
    own: Any,
    rates: Any,
    width: Any,
    hot: Any,
) -> None:
    """For the table `weight * table[a * stride + b]`."""
    states, others = sizes
    numbers, at = flat(partner), 0
    while at < states:
        top = second = like(own, -math.inf)
        row, other = table + at, others & 1
        if other:
            top = maximum(fma(like(own, row[0]), weight, -like(own, numbers[0])), top)
        while other < others:  # two chains of maxima hide each other's latency
            one, two = like(own, row[other * stride]), like(own, row[(other + 1) * stride])
            top = maximum(fma(one, weight, -like(own, numbers[other])), top)
            second = maximum(fma(two, weight, -like(own, numbers[other + 1])), second)
            other += 2
        top = maximum(top, second)
        if hot is not None:
            mass = like(own, 0.0)
            for other in range(others):
                entry = fma(like(own, row[other * stride]), weight, -like(own, numbers[other]))
                mass += exp2((entry - top) * rates[RATE])
            top = fma(log2(mass), rates[UNIT], top)
        _keep(own, at, top)
        at += len(width)


@inlined
def take(
    table: Any, partner: Any, sizes: Any, own: Any, rates: Any, width: Any, hot: Any, term: Any
) -> None:
    """`sizes` are the states of this end and of the other.

    With a structured `term`, `table` holds the weight. The term is `(line, inside, reach, power,
    spare)`: `line[d]` is the unit table at b - a = d, which is `-abs(d) ** power` up to `reach` and
    flat from there on; `inside[a]` is 0 for a state and NaN beside them.
    """
    if term is None:
        _scan(table, sizes[0], 1.0, partner, sizes, own, rates, width, hot)
        return
    line, inside, reach, power, spare = term
    weight, states = flat(table)[0], sizes[0]
    if hot is not None or weight < 0:
        _scan(line, -1, weight, partner, sizes, own, rates, width, hot)
        return

    top, at = maximum(-partner[0], -math.inf), len(width)
    while at < states:
        top = maximum(-partner[at], top)
        at += len(width)
    floor = largest(top) + weight * flat(line)[reach]
    if reach > WIDEST_BAND and weight > 0:
        if power == 1:
            _cones(flat(partner), states, weight, flat(spare))
        else:
            _parabolas(flat(partner), states, weight, flat(spare))
    at = 0
    while at < states:
        best = maximum(-partner[at], floor)
        if reach <= WIDEST_BAND:
            for distance in range(1, reach):
                cost = like(own, weight * flat(line)[distance])
                best = maximum(cost + inside[at - distance] - partner[at - distance], best)
                best = maximum(cost + inside[at + distance] - partner[at + distance], best)
        elif weight > 0:
            best = maximum(like(own, spare[at]), best)
        _keep(own, at, best)
        at += len(width)


@inlined
def _cones(partner: Any, states: int, weight: float, out: Any) -> None:
    """The best of `-partner[a] - weight * |a - b|`, by a pass in each direction."""
    best = -math.inf
    for state in range(states):
        best = -partner[state] if -partner[state] > best - weight else best - weight
        out[state] = best
    for state in range(states - 2, -1, -1):
        best = out[state] if out[state] > best - weight else best - weight
        out[state] = best


@inlined
def _parabolas(partner: Any, states: int, weight: float, out: Any) -> None:
    """The best of `-partner[a] - weight * (a - b) ** 2`, by Felzenszwalb and Huttenlocher's
    envelope. `out` is float64, with room for the envelope after it."""
    peaks, begins, count = out + states, out + 2 * states, 0
    for state in range(states):
        if not math.isnan(partner[state]):
            begin = -math.inf
            while count:
                last = int(peaks[count - 1])
                rise = float(partner[state]) - partner[last]
                begin = (rise / weight / (state - last) + state + last) / 2
                if begin > begins[count - 1]:
                    break
                count, begin = count - 1, -math.inf
            peaks[count], begins[count] = state, begin
            count += 1
    piece = 0
    for state in range(states):
        while piece + 1 < count and begins[piece + 1] < state:
            piece += 1
        peak = int(peaks[piece]) if count else 0
        out[state] = -partner[peak] - weight * (state - peak) ** 2
