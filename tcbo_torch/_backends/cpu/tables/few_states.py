"""A faster sweep for one common case: nodes and edges, all with the same few states."""

import math
from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import (
    first,
    flat,
    fma,
    like,
    local,
    maximum,
    minimum,
    prefetch,
    rows_of,
    smallest,
)
from tcbo_torch._backends.cpu.pairs import on_pairs
from tcbo_torch._backends.cpu.softmax import FAINTEST, LEAST_MASS, exp2, log2
from tcbo_torch._backends.cpu.tables.kernels import soft_max
from tcbo_torch._jit import compiled, inlined
from tcbo_torch._schedule.schedule import Schedule


def write_pairs(schedule: Schedule) -> tuple[np.ndarray, ...] | None:
    """Records of the steps and of the moves, then each node's links as a ragged array.

    A step has its centre, its first move, the end of its moves, and whether it is tallied. A move
    has its link, its edge's table or -1 if it does not take, and a table to fetch meanwhile: levels
    visit the tables in no order that the processor could foresee.
    """
    if not on_pairs(schedule):
        return None
    regions, starts = schedule.regions, schedule.move_starts
    table = np.where(schedule.takes, regions.table_starts[regions.parent[schedule.link]], -1)
    ahead = table.copy()
    ahead[schedule.takes] = np.roll(table[schedule.takes], -2)
    steps = np.stack(
        [schedule.centre, starts[:-1], starts[1:], schedule.tallied], 1, dtype=np.int32
    )
    moves = np.stack([schedule.link, table, ahead], 1, dtype=np.int32)
    return steps, moves, *regions.ends, regions.child


@inlined
def _keep(message: Any, state: int, value: Any, forbids: Any) -> None:
    """-inf becomes NaN, and NaN stays."""
    message[state] = value if forbids is None else fma(message[state] + value, 0.0, value)


@inlined
def _take(
    table: Any,
    strides: Any,
    partner: Any,
    heat: Any,
    message: Any,
    hot: Any,
    size: Any,
    forbids: Any,
) -> None:
    along, across = strides
    for state in range(len(size)):
        entries = table + state * along
        top = entries[0] - partner[0]
        if forbids is not None:
            top = maximum(top, -math.inf)
        for other in range(1, len(size)):
            top = maximum(entries[other * across] - partner[other], top)
        if hot is not None:
            mass = like(table, 0.0)
            for other in range(len(size)):
                mass += exp2((entries[other * across] - partner[other] - top) * heat[0])
            top = fma(log2(mass), heat[1], top)
        _keep(message, state, top, forbids)


@inlined
def _take_product(
    powers: Any, strides: Any, partner: Any, heat: Any, message: Any, size: Any, forbids: Any
) -> bool:
    """`_take` at T > 0 with K powers instead of K * K. False if it cannot be trusted."""
    along, across = strides
    weights, masses, least = local(powers, size), local(powers, size), like(powers, math.inf)
    for other in range(len(size)):
        least = minimum(partner[other], least)
    for other in range(len(size)):
        weights[other] = exp2(maximum((least - partner[other]) * heat[0], FAINTEST))
    faintest = like(powers, 1.0)
    for state in range(len(size)):
        mass = like(powers, 0.0) if forbids is None else message[state] * 0.0
        for other in range(len(size)):
            mass = fma(powers[state * along + other * across], weights[other], mass)
        masses[state], faintest = mass, minimum(mass, faintest)
    if first(smallest(faintest)) < LEAST_MASS:
        return False
    top = powers[len(size) ** 2] - least
    for state in range(len(size)):
        _keep(message, state, fma(log2(masses[state]), heat[1], top), forbids)
    return True


@compiled
def raise_edges(own: np.ndarray, heats: np.ndarray, all_powers: np.ndarray, width: Any) -> None:
    """Fill [tiles, edges, K * K + 1, width] with each table's powers less its top, then the top."""
    edges, entries = all_powers.shape[1], all_powers.shape[2] - 1
    for tile in range(len(own)):
        for edge in range(edges):
            table = rows_of(own, width) + ((tile + 1) * own.shape[1] - (edges - edge) * entries)
            powers = rows_of(all_powers, width) + (tile * edges + edge) * (entries + 1)
            top, rate = soft_max(table, entries, None, None), heats[len(heats) - edges + edge, 0]
            for entry in range(entries):
                powers[entry] = exp2(maximum((table[entry] - top) * rate, FAINTEST))
            powers[entries] = top


@inlined
def _take_along(
    move: Any, numbers: Any, heat: Any, out: Any, hot: Any, size: Any, forbids: Any
) -> None:
    """The marginal of a move's edge on its node, leaving out the move's own message."""
    own, messages, powers, raised = numbers
    link, states, partner = move[0], len(size), local(own, size)
    for entry in range(states**2):
        prefetch(own + (move[2] + entry))
    for state in range(states):
        partner[state] = messages[(link ^ 1) * states + state]
    strides = (1, states) if link & 1 else (states, 1)
    if hot is not None:
        table = powers + (link >> 1) * (states**2 + 1)
        if raised and _take_product(table, strides, partner, heat, out, size, forbids):
            return
    _take(own + move[1], strides, partner, heat, out, hot, size, forbids)


@inlined
def _gather(node: int, ends: Any, numbers: Any, size: Any, table: Any) -> None:
    starts, links, own, messages = ends[0], ends[1], numbers[0], numbers[1]
    for state in range(len(size)):
        table[state] = own[node * len(size) + state]
    for index in range(starts[node], starts[node + 1]):
        for state in range(len(size)):
            table[state] += messages[links[index] * len(size) + state]


@inlined
def _edge_step(
    pair: Any, ends: Any, numbers: Any, heat: Any, shares: Any, hot: Any, size: Any, forbids: Any
) -> Any:
    messages, states = numbers[1], len(size)
    table, marginals = local(messages, size), local(messages, size + size)
    for end in range(2):
        message = messages + pair[3 * end] * states
        for state in range(states):
            message[state] *= 0.0
        _gather(ends[2][pair[3 * end]], ends, numbers, size, table)
        for state in range(states):
            message[state], marginals[end * states + state] = -table[state], table[state]
    for end in range(2):
        _take_along(pair + 3 * end, numbers, heat, marginals + end * states, hot, size, forbids)
        for state in range(states):
            marginals[end * states + state] -= messages[pair[3 * end] * states + state]
    top = soft_max(marginals, states, heat, hot)
    for end in range(2):
        message = messages + pair[3 * end] * states
        for state in range(states):
            message[state] = fma(marginals[end * states + state] - top, shares[end], message[state])
    return top


@compiled
def sweep_pairs(
    arrays: tuple[np.ndarray, ...],
    rate_arrays: tuple[np.ndarray, ...],
    all_own: np.ndarray,
    all_messages: np.ndarray,
    all_bounds: np.ndarray,
    all_powers: np.ndarray,
    width: Any,
    hot: Any,
    size: Any,
    forbids: Any,
    at_edges: Any,
) -> None:
    """Adds to `all_bounds`. The loops over the `len(size)` states are unrolled.

    `forbids` is None if no score is -inf, and `at_edges` if no step is at an edge. `all_powers` is
    from `raise_edges`, or has no edges.
    """
    steps, moves, states = flat(arrays[0]), flat(arrays[1]), len(size)
    ends, iterations = (flat(arrays[2]), flat(arrays[3]), flat(arrays[4])), all_bounds.shape[1]
    step_heats, shares = flat(rate_arrays[0]), flat(rate_arrays[2])
    nodes, powers = len(rate_arrays[1]) - len(arrays[4]) // 2, rows_of(all_powers, width)
    edge_heats, belief = flat(rate_arrays[1]) + 2 * nodes, local(powers, size)
    for tile in range(len(all_messages)):
        own = rows_of(all_own, width) + tile * all_own.shape[1]
        messages = rows_of(all_messages, width) + tile * all_messages.shape[1]
        raised = all_powers.shape[1] * all_powers.shape[2]
        numbers = own, messages, powers + tile * raised, raised > 0
        for iteration in range(iterations):
            bound = rows_of(all_bounds, width) + (tile * iterations + iteration)
            for number in range(len(arrays[0])):
                step, heat = steps + number * 4, step_heats + 2 * number
                centre, low, high = step[0], step[1], step[2]
                if at_edges is not None:  # noqa: SIM102, Numba removes only a test for None alone
                    if centre >= nodes:
                        pair, parts = moves + low * 3, shares + low
                        bound[0] += _edge_step(pair, ends, numbers, heat, parts, hot, size, forbids)
                        continue
                for index in range(low, high):
                    move = moves + index * 3
                    if move[1] >= 0:
                        its_heat, message = edge_heats + (move[0] & -2), messages + move[0] * states
                        _take_along(move, numbers, its_heat, message, hot, size, forbids)
                _gather(centre, ends, numbers, size, belief)
                top = soft_max(belief, states, heat, hot)
                if step[3]:
                    bound[0] += top
                for state in range(states):
                    belief[state] = top - belief[state]
                for index in range(low, high):
                    if shares[index] > 0:
                        message, share = messages + moves[index * 3] * states, shares[index]
                        for state in range(states):
                            message[state] = fma(belief[state], share, message[state])
