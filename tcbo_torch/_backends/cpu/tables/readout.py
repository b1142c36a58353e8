"""From a model's numbers to tables, and from tables to beliefs, assignments and scores."""

import math
from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import flat, fma, like, maximum, rolled, rows_of, select
from tcbo_torch._backends.cpu.softmax import LN2, exp2
from tcbo_torch._backends.cpu.tables.kernels import gather
from tcbo_torch._backends.cpu.tables.program import REGION, TABLE
from tcbo_torch._jit import compiled


@compiled
def add_terms(
    terms: np.ndarray,
    offsets: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
    bases: np.ndarray,
    members: np.ndarray,
    tiles: np.ndarray,
    scratch: np.ndarray,
    width: Any,
) -> None:
    """Sum each region's own terms into float64 `tiles`. `write_terms` gives the first three."""
    rolled()
    lanes, term_rows = len(width), rows_of(scratch, width)
    for tile in range(len(tiles)):
        own = rows_of(tiles, width) + tile * tiles.shape[1]
        for entry in range(tiles.shape[1]):
            own[entry] = 0.0
        for number in range(len(terms)):
            term = flat(terms) + number * 7
            part, place, unit, kept, dropped = term[0], term[1], term[2], term[4], term[5]
            for lane in range(lanes):
                source = flat(values) + (bases[members[tile, lane], part] + place)
                if unit < 0:
                    for inner in range(kept):
                        flat(scratch)[inner * lanes + lane] = source[inner]
                else:
                    for inner in range(kept):
                        flat(scratch)[inner * lanes + lane] = source[0] * flat(units)[unit + inner]
            base = flat(offsets) + term[6]
            for inner in range(kept):
                value = fma(term_rows[inner], 0.0, term_rows[inner])
                entries = own + (term[3] + base[inner])
                for other in range(dropped):
                    entries[base[kept + other]] += value


@compiled
def write_beliefs(
    records: np.ndarray,
    heats: np.ndarray,
    snapshots: np.ndarray,
    scratch: np.ndarray,
    beliefs: np.ndarray,
    width: Any,
) -> None:
    """Snapshots are tables less their `smax`. `heats` is [N], each one's temperature."""
    rolled()
    lanes, masses = len(width), rows_of(scratch, width)
    variables, most = beliefs.shape[1:]
    for tile in range(len(snapshots)):
        for variable in range(variables):
            record, heat = flat(records) + variable * 4, flat(heats)[variable]
            table = rows_of(snapshots, width) + (tile * snapshots.shape[1] + record[0])
            size, stride, states = record[1], record[2], record[3]
            whole, rate = like(masses, 0.0), 1 / (LN2 * (heat if heat > 0 else 1.0))
            for state in range(states):
                mass, start = like(masses, 0.0), state * stride
                while start < size:
                    for entry in range(start, start + stride):
                        weight = exp2(table[entry] * rate)
                        mass = mass + weight if heat > 0 else maximum(weight, mass)
                    start += states * stride
                masses[state] = mass
                whole += mass
            for state in range(states):
                masses[state] = select(whole > 0.0, masses[state] / whole, 0.0)
            for lane in range(min(lanes, len(beliefs) - tile * lanes)):
                out = flat(beliefs) + ((tile * lanes + lane) * variables + variable) * most
                for state in range(most):
                    out[state] = flat(scratch)[state * lanes + lane] if state < states else 0.0


@compiled
def decode(
    arrays: tuple[np.ndarray, ...],
    order: np.ndarray,
    sizes: np.ndarray,
    visit_starts: np.ndarray,
    visits: np.ndarray,
    all_own: np.ndarray,
    all_messages: np.ndarray,
    scratch: np.ndarray,
    assignment: np.ndarray,
    width: Any,
) -> None:
    """Decode as `Decoding` says. The tables are formed in `all_own`, and shrink there."""
    rolled()
    regions, links, offsets = flat(arrays[0]), flat(arrays[1]), flat(arrays[2])
    lanes = len(width)
    for tile in range(len(all_own)):
        own = rows_of(all_own, width) + tile * all_own.shape[1]
        messages = rows_of(all_messages, width) + tile * all_messages.shape[1]
        for number in range(len(arrays[0])):
            region = regions + number * REGION
            gather(region, links, offsets, own, messages, own + region[TABLE])
        for turn in range(len(order)):
            variable, start, stop = order[turn], visit_starts[turn], visit_starts[turn + 1]
            states = sizes[variable]
            best, chosen = like(own, -math.inf), like(own, 0.0)
            for state in range(states):
                value = like(own, 0.0)
                for index in range(start, stop):
                    visit, top = flat(visits) + index * 3, like(own, -math.inf)
                    for outer in range(visit[1]):
                        entries = own + (visit[0] + (outer * states + state) * visit[2])
                        for inner in range(visit[2]):
                            top = maximum(entries[inner], top)
                    value += top
                chosen, best = select(value > best, state, chosen), maximum(value, best)
            for index in range(start, stop):
                visit = flat(visits) + index * 3
                table, after = own + visit[0], visit[2]
                for outer in range(visit[1]):
                    for inner in range(after):
                        entries = table + (outer * states * after + inner)
                        entry = entries[0]
                        for state in range(1, states):
                            entry = select(chosen == state, entries[state * after], entry)
                        table[outer * after + inner] = entry
            rows_of(scratch, width)[0] = chosen
            for lane in range(min(lanes, len(assignment) - tile * lanes)):
                assignment[tile * lanes + lane, variable] = flat(scratch)[lane]
