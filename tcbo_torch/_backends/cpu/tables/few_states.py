"""A faster sweep for one common case: nodes and edges, few states, and steps on whole stars."""

import math
from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import (
    first,
    flat,
    fma,
    kernel,
    like,
    local,
    maximum,
    minimum,
    rows_of,
    smallest,
)
from tcbo_torch._backends.cpu.softmax import FAINTEST, LEAST_MASS, exp2, log2
from tcbo_torch._backends.cpu.tables.kernels import soft_max
from tcbo_torch._jit import inlined
from tcbo_torch._schedule.schedule import Schedule


def write_pairs(schedule: Schedule) -> tuple[np.ndarray, np.ndarray] | None:
    """None unless every step is at a node and has a move on each of its edges.

    A step's record is its table, its first move, the end of its moves, and whether it is tallied.
    A move's is its link, its edge's table or -1 if it does not take, and its edge.
    """
    regions, starts = schedule.regions, schedule.move_starts
    if not regions.plain or regions.graph.arity != 2:
        return None
    degrees = np.bincount(regions.child, minlength=len(regions))
    at_node = schedule.centre < len(regions.graph.states)
    if not (at_node & (np.diff(starts) == degrees[schedule.centre])).all():
        return None
    edge = regions.parent[schedule.link]
    steps = regions.table_starts[schedule.centre], starts[:-1], starts[1:], schedule.tallied
    moves = schedule.link, np.where(schedule.takes, regions.table_starts[edge], -1), edge
    return np.stack(steps, 1, dtype=np.int32), np.stack(moves, 1, dtype=np.int32)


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


@inlined
def _raise(table: Any, heat: Any, powers: Any, size: Any) -> None:
    """The powers of a table less its top, and then that top."""
    top = like(table, -math.inf)
    for entry in range(len(size) ** 2):
        top = maximum(table[entry], top)
    for entry in range(len(size) ** 2):
        powers[entry] = exp2(maximum((table[entry] - top) * heat[0], FAINTEST))
    powers[len(size) ** 2] = top


@kernel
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
) -> None:
    """Adds to `all_bounds`. The loops over the `len(size)` states are unrolled.

    `forbids` is None if no score is -inf. `all_powers` is [edges, K * K + 1, width] of room for
    `_take_product`, or has no rows to do without it.
    """
    steps, moves, states = flat(arrays[0]), flat(arrays[1]), len(size)
    step_heats, region_heats = flat(rate_arrays[0]), flat(rate_arrays[1])
    shares, iterations, edges = flat(rate_arrays[2]), all_bounds.shape[1], len(all_powers)
    nodes, powers = len(rate_arrays[1]) - edges, rows_of(all_powers, width)
    belief, partner = local(powers, size), local(powers, size)
    for tile in range(len(all_messages)):
        own = rows_of(all_own, width) + tile * all_own.shape[1]
        messages = rows_of(all_messages, width) + tile * all_messages.shape[1]
        if hot is not None:
            for edge in range(edges):
                table, heat = (
                    own + (nodes + edge * states) * states,
                    region_heats + 2 * (nodes + edge),
                )
                _raise(table, heat, powers + edge * (states**2 + 1), size)
        for iteration in range(iterations):
            bound = rows_of(all_bounds, width) + (tile * iterations + iteration)
            for number in range(len(arrays[0])):
                step = steps + number * 4
                low, high = step[1], step[2]
                for index in range(low, high):
                    link, place = moves[index * 3], moves[index * 3 + 1]
                    if place < 0:
                        continue
                    for state in range(states):
                        partner[state] = messages[(link ^ 1) * states + state]
                    message, heat = (
                        messages + link * states,
                        region_heats + 2 * moves[index * 3 + 2],
                    )
                    strides = (1, states) if link & 1 else (states, 1)
                    if hot is not None:
                        raised = powers + (link >> 1) * (states**2 + 1)
                        if edges and _take_product(
                            raised, strides, partner, heat, message, size, forbids
                        ):
                            continue
                    _take(own + place, strides, partner, heat, message, hot, size, forbids)
                for state in range(states):
                    belief[state] = own[step[0] + state]
                for index in range(low, high):
                    for state in range(states):
                        belief[state] += messages[moves[index * 3] * states + state]
                top = soft_max(belief, states, step_heats + 2 * number, hot)
                if step[3]:
                    bound[0] += top
                for state in range(states):
                    belief[state] = top - belief[state]
                for index in range(low, high):
                    if shares[index] > 0:
                        message, share = messages + moves[index * 3] * states, shares[index]
                        for state in range(states):
                            message[state] = fma(belief[state], share, message[state])
