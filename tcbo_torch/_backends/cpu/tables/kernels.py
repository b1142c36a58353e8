"""Steps on any tables. `Steps` gives the equations.

A forbidden entry is NaN here. It survives every sum and difference, and `maximum` and `exp2` skip
it, so forbidden states cost no test.
"""

import math
from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import flat, fma, like, maximum, rolled, rows_of
from tcbo_torch._backends.cpu.softmax import exp2, log2
from tcbo_torch._backends.cpu.tables.program import (
    AT,
    CENTRE,
    DOWN,
    DROPPED,
    END,
    FIRST,
    FROM_CHILD,
    FROM_PAIR,
    GIVES_ONLY,
    KEPT,
    KIND,
    LINK,
    MAP,
    MESSAGE,
    MOVE,
    OFFSETS,
    OTHER,
    PARTNER,
    REGION,
    SIZE,
    SNAPSHOT,
    STEP,
    STOP,
    TABLE,
    TALLIED,
    UP,
)
from tcbo_torch._backends.cpu.team import meet
from tcbo_torch._jit import compiled, inlined


@inlined
def _mapped(links: Any, index: int, offsets: Any, messages: Any) -> Any:
    link = links + index * LINK
    return messages + link[MESSAGE], offsets + link[MAP]


@inlined
def gather(region: Any, links: Any, offsets: Any, own: Any, messages: Any, out: Any) -> None:
    """A region's table. `out` may be its own terms."""
    source, size, index = own + region[TABLE], region[SIZE], region[UP]
    if index == region[END]:
        for entry in range(size):
            out[entry] = source[entry]
    while index < region[END]:
        link = links + index * LINK
        left = region[END] - index if link[MAP] >= 0 else 0
        if index < region[DOWN]:
            message = messages + link[MESSAGE]
            for entry in range(size):
                out[entry] = source[entry] + message[entry]
            index += 1
        elif left >= 4:  # several messages in one pass over the table
            a, at_a = _mapped(links, index, offsets, messages)
            b, at_b = _mapped(links, index + 1, offsets, messages)
            c, at_c = _mapped(links, index + 2, offsets, messages)
            d, at_d = _mapped(links, index + 3, offsets, messages)
            for entry in range(size):
                rest = source[entry] - a[at_a[entry]] - b[at_b[entry]]
                out[entry] = rest - c[at_c[entry]] - d[at_d[entry]]
            index += 4
        elif left >= 2:
            a, at_a = _mapped(links, index, offsets, messages)
            b, at_b = _mapped(links, index + 1, offsets, messages)
            for entry in range(size):
                out[entry] = source[entry] - a[at_a[entry]] - b[at_b[entry]]
            index += 2
        else:
            message, base = messages + link[MESSAGE], offsets + link[OFFSETS]
            others, dropped = base + link[KEPT], link[DROPPED]
            for inner in range(link[KEPT]):
                value, before, after = message[inner], source + base[inner], out + base[inner]
                for other in range(dropped):
                    after[others[other]] = before[others[other]] - value
            index += 1
        source = out


@inlined
def soft_max(table: Any, size: int, heat: Any, hot: Any) -> Any:
    """`heat` holds 1 / (t ln 2) and t ln 2."""
    top = like(table, -math.inf)
    for entry in range(size):
        top = maximum(table[entry], top)
    if hot is not None:
        mass = like(table, 0.0)
        for entry in range(size):
            mass += exp2((table[entry] - top) * heat[0])
        return fma(log2(mass), heat[1], top)
    return top


@inlined
def _marginal(table: Any, link: Any, offsets: Any, heat: Any, hot: Any, out: Any) -> None:
    base = offsets + link[OFFSETS]
    rest, dropped = base + link[KEPT], link[DROPPED]
    for inner in range(link[KEPT]):
        entries, top = table + base[inner], like(table, -math.inf)
        if dropped & 1:
            top = maximum(entries[0], top)
        for other in range(dropped & 1, dropped, 2):
            top = maximum(entries[rest[other + 1]], maximum(entries[rest[other]], top))
        if hot is not None:
            mass = like(table, 0.0)
            for other in range(dropped):
                mass += exp2((entries[rest[other]] - top) * heat[0])
            top = fma(log2(mass), heat[1], top)
        out[inner] = fma(top, 0.0, top)  # -inf becomes NaN


@inlined
def _take_pair(
    table: Any, link: Any, offsets: Any, partner: Any, heat: Any, hot: Any, message: Any
) -> None:
    """`gather` and `_marginal` in one, for an edge."""
    base = offsets + link[OFFSETS]
    rest, dropped = base + link[KEPT], link[DROPPED]
    for inner in range(link[KEPT]):
        entries, top = table + base[inner], like(table, -math.inf)
        for other in range(dropped):
            top = maximum(entries[rest[other]] - partner[other], top)
        if hot is not None:
            mass = like(table, 0.0)
            for other in range(dropped):
                mass += exp2((entries[rest[other]] - partner[other] - top) * heat[0])
            top = fma(log2(mass), heat[1], top)
        message[inner] = fma(message[inner] + top, 0.0, top)


@inlined
def _step(
    program: Any, rates: Any, number: int, own: Any, messages: Any, spare: Any, hot: Any
) -> Any:
    """Returns the centre's `smax`, and leaves its table in `spare[0]`."""
    regions, links, offsets, steps, moves = program
    step_heats, region_heats, shares = rates
    table, marginal = spare
    step, heat = steps + number * STEP, step_heats + 2 * number
    for index in range(step[FIRST], step[STOP]):
        move = moves + index * MOVE
        if move[KIND] == GIVES_ONLY:
            continue
        link, other = links + move[AT] * LINK, regions + move[OTHER] * REGION
        message, its_heat = messages + link[MESSAGE], region_heats + 2 * move[OTHER]
        if move[KIND] == FROM_PAIR:
            partner = messages + move[PARTNER]
            _take_pair(own + other[TABLE], link, offsets, partner, its_heat, hot, message)
            continue
        for entry in range(link[KEPT]):  # a take overwrites its message, but for the NaNs
            message[entry] *= 0.0
        gather(other, links, offsets, own, messages, table)
        source, sign = table, -1.0
        if move[KIND] != FROM_CHILD:
            _marginal(table, link, offsets, its_heat, hot, marginal)
            source, sign = marginal, 1.0
        for entry in range(link[KEPT]):
            message[entry] = source[entry] * sign

    centre = regions + step[CENTRE] * REGION
    gather(centre, links, offsets, own, messages, table)
    top, known = like(own, 0.0), False
    for index in range(step[FIRST], step[STOP] + 1):
        closing = index == step[STOP]
        if known if closing else shares[index] == 0:
            continue
        source, size, link, share = table, centre[SIZE], links, like(shares, 0.0)
        if not closing:
            at = moves[index * MOVE + AT]
            link, share = links + at * LINK, -shares[index]
            if at >= centre[DOWN]:
                _marginal(table, link, offsets, heat, hot, marginal)
                source, size, share = marginal, link[KEPT], shares[index]
        if not known:  # a marginal has the same smax as the table, and fewer entries
            top, known = soft_max(source, size, heat, hot), True
        if not closing:
            message = messages + link[MESSAGE]
            for entry in range(size):
                message[entry] = fma(source[entry] - top, share, message[entry])
    return top


@compiled
def sweep(
    arrays: tuple[np.ndarray, ...],
    rate_arrays: tuple[np.ndarray, ...],
    all_own: np.ndarray,
    all_messages: np.ndarray,
    all_bounds: np.ndarray,
    snapshots: np.ndarray,
    scratch: np.ndarray,
    width: Any,
    hot: Any,
    shares_of_steps: np.ndarray,
    member: int,
    board: np.ndarray,
) -> None:
    """Adds to `all_bounds`, and fills `snapshots` if it has rows.

    `shares_of_steps` is [phases, members + 1]: the steps that each member of a team runs between
    two meetings.
    """
    rolled()
    program = flat(arrays[0]), flat(arrays[1]), flat(arrays[2]), flat(arrays[3]), flat(arrays[4])
    rates = flat(rate_arrays[0]), flat(rate_arrays[1]), flat(rate_arrays[2])
    spare = rows_of(scratch, width), rows_of(scratch, width) + len(scratch) // 2
    iterations, members = all_bounds.shape[1], len(board) - 1
    for tile in range(len(all_messages)):
        own = rows_of(all_own, width) + tile * all_own.shape[1]
        messages = rows_of(all_messages, width) + tile * all_messages.shape[1]
        copies = rows_of(snapshots, width) + tile * snapshots.shape[1]
        for iteration in range(iterations):
            bound = rows_of(all_bounds, width) + (tile * iterations + iteration)
            for phase in range(len(shares_of_steps)):
                for number in range(
                    shares_of_steps[phase, member], shares_of_steps[phase, member + 1]
                ):
                    top = _step(program, rates, number, own, messages, spare, hot)
                    step = program[3] + number * STEP
                    if step[TALLIED]:
                        bound[0] += top
                    if snapshots.shape[1] and step[SNAPSHOT] >= 0:
                        for entry in range(program[0][step[CENTRE] * REGION + SIZE]):
                            copies[step[SNAPSHOT] + entry] = spare[0][entry] - top
                if members > 1:
                    meet(flat(board), member, members)
