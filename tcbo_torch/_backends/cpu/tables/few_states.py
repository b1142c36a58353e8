"""A faster sweep for one common case: nodes and edges, few states, and steps on whole stars."""

import math
from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import flat, fma, kernel, like, maximum, rows_of
from tcbo_torch._backends.cpu.softmax import exp2, log2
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
def _take_edge(
    table: Any, partner: Any, second: int, heat: Any, hot: Any, size: Any, message: Any
) -> None:
    states = len(size)
    along, across = (1, states) if second else (states, 1)
    for state in range(states):
        entries, top = table + state * along, like(table, -math.inf)
        for other in range(states):
            top = maximum(entries[other * across] - partner[other], top)
        if hot is not None:
            mass = like(table, 0.0)
            for other in range(states):
                mass += exp2((entries[other * across] - partner[other] - top) * heat[0])
            top = fma(log2(mass), heat[1], top)
        message[state] = fma(message[state] + top, 0.0, top)


@kernel
def sweep_pairs(
    arrays: tuple[np.ndarray, ...],
    rate_arrays: tuple[np.ndarray, ...],
    all_own: np.ndarray,
    all_messages: np.ndarray,
    all_bounds: np.ndarray,
    scratch: np.ndarray,
    width: Any,
    hot: Any,
    size: Any,
) -> None:
    """Adds to `all_bounds`. The loops over the `len(size)` states are unrolled."""
    steps, moves, states = flat(arrays[0]), flat(arrays[1]), len(size)
    step_heats, region_heats = flat(rate_arrays[0]), flat(rate_arrays[1])
    shares, belief, iterations = flat(rate_arrays[2]), rows_of(scratch, width), all_bounds.shape[1]
    for tile in range(len(all_messages)):
        own = rows_of(all_own, width) + tile * all_own.shape[1]
        messages = rows_of(all_messages, width) + tile * all_messages.shape[1]
        for iteration in range(iterations):
            bound = rows_of(all_bounds, width) + (tile * iterations + iteration)
            for number in range(len(arrays[0])):
                step = steps + number * 4
                for state in range(states):
                    belief[state] = own[step[0] + state]
                for index in range(step[1], step[2]):
                    move = moves + index * 3
                    message = messages + move[0] * states
                    if move[1] >= 0:
                        table, partner = own + move[1], messages + (move[0] ^ 1) * states
                        heat, second = region_heats + 2 * move[2], move[0] & 1
                        _take_edge(table, partner, second, heat, hot, size, message)
                    for state in range(states):
                        belief[state] += message[state]
                top = soft_max(belief, states, step_heats + 2 * number, hot)
                if step[3]:
                    bound[0] += top
                for index in range(step[1], step[2]):
                    if shares[index] > 0:
                        message, share = messages + moves[index * 3] * states, shares[index]
                        for state in range(states):
                            message[state] = fma(top - belief[state], share, message[state])
