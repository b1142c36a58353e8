"""A schedule as the records that the table kernels read."""

from typing import NamedTuple

import numpy as np

from tcbo_torch._model.model import FIRST_GROUP, UNARY
from tcbo_torch._regions.indexing import group_by, inverse, rows_of, starts_of
from tcbo_torch._regions.projections import Projections
from tcbo_torch._regions.regions import Regions
from tcbo_torch._schedule.schedule import Schedule

# A region's record: its table, and its links. Those from parents come before DOWN.
TABLE, SIZE, UP, DOWN, END, REGION = range(6)
# A link's record: where its message lies, and its `Projections` map. From MAP on, the offsets hold
# the child's entry for each of the parent's; it is -1 where the parent has more than _LARGEST_MAP.
MESSAGE, KEPT, DROPPED, OFFSETS, MAP, LINK = range(6)
_LARGEST_MAP = 2**14
# A step's record. SNAPSHOT is where to copy the belief when reading, or -1.
CENTRE, FIRST, STOP, TALLIED, SNAPSHOT, STEP = range(6)
# A move's record. AT is its link's record, and OTHER the region at the far end. A parent with just
# one other link, which covers the rest of its variables, has that one's message in PARTNER.
AT, KIND, OTHER, PARTNER, MOVE = range(5)
GIVES_ONLY, FROM_PAIR, FROM_PARENT, FROM_CHILD = range(4)


class Program(NamedTuple):
    """A link has two records, one among each end's. Moves name the centre's."""

    regions: np.ndarray
    links: np.ndarray
    offsets: np.ndarray
    steps: np.ndarray
    moves: np.ndarray


class Readout(NamedTuple):
    """How to get from tables to answers.

    Attributes:
        beliefs: [N, 4]: a snapshot's start, its entries, the variable's stride and its states.
        snapshots: the entries of all snapshots.
        visit_starts: [N + 1], into `visits`, in the decoding order.
        visits: [V, 3]: a table that holds the variable, and its open entries before and after it.
    """

    beliefs: np.ndarray
    snapshots: int
    visit_starts: np.ndarray
    visits: np.ndarray


def _records(*columns: np.ndarray) -> np.ndarray:
    return np.stack(columns, 1, dtype=np.int64)


def _maps(maps: Projections, which: np.ndarray | slice) -> tuple[np.ndarray, ...]:
    kind = maps.kind[which]
    return maps.kept[kind], maps.dropped[kind], maps.starts[kind]


def write_program(schedule: Schedule) -> tuple[Program, Readout]:
    regions, count = schedule.regions, len(schedule.regions.parent)
    starts, ends = regions.ends
    down = starts[:-1] + np.bincount(regions.child, minlength=len(regions))
    link_of = ends % max(count, 1)
    maps = regions.link_maps
    sizes = maps.kept * maps.dropped
    small = np.flatnonzero(sizes <= _LARGEST_MAP)
    map_starts = np.full(len(sizes), -1)
    map_starts[small] = len(maps.offsets) + starts_of(sizes[small])[:-1]
    owner, outer, inner = maps._replace(kind=small).pairs(np.arange(len(small)))
    offsets = np.concatenate([maps.offsets, inner], dtype=np.int32)
    offsets[map_starts[small][owner] + outer] = inner
    described = *_maps(maps, link_of), map_starts[maps.kind[link_of]]
    links = _records(regions.message_starts[link_of], *described)

    link, end_records = schedule.link, inverse(ends)
    parent, child = regions.parent[link], regions.child[link]
    downward = parent == schedule.centre[schedule.move_steps()]
    partner = np.clip(2 * starts[parent] + 1 - end_records[count + link], 0, len(links) - 1)
    scopes = regions.scopes
    arity = (scopes >= 0).sum(1)
    across = regions.child[link_of[partner]]
    pair = (down[parent] == starts[parent]) & (starts[parent + 1] - starts[parent] == 2)
    pair &= (arity[parent] == 2) & (arity[child] == 1) & (arity[across] == 1)
    pair &= scopes[child, 0] != scopes[across, 0]
    kind = np.where(downward, FROM_CHILD, np.where(pair, FROM_PAIR, FROM_PARENT)) * schedule.takes
    at, other = end_records[link + count * downward], np.where(downward, child, parent)

    snapshot = np.full(len(schedule.centre), -1)
    read = np.unique(schedule.belief_steps)
    snapshot_starts = starts_of(regions.sizes[schedule.centre[read]])
    snapshot[read] = snapshot_starts[:-1]
    moves = schedule.move_starts
    program = Program(
        _records(regions.table_starts[:-1], regions.sizes, starts[:-1], down, starts[1:]),
        links,
        offsets,
        _records(schedule.centre, moves[:-1], moves[1:], schedule.tallied, snapshot),
        _records(at, kind, other, links[partner, MESSAGE]),
    )

    states, variables = regions.graph.states, np.arange(len(regions.graph.states))
    holder = schedule.centre[schedule.belief_steps]
    stride = np.where(scopes[holder] > variables[:, None], states[scopes[holder]], 1).prod(1)
    beliefs = _records(snapshot[schedule.belief_steps], regions.sizes[holder], stride, states)
    return program, Readout(beliefs, int(snapshot_starts[-1]), *_visits(schedule))


def _visits(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Fixing a variable drops its axis from the tables that hold it."""
    regions, order = schedule.regions, schedule.decoding.order
    starts, places = regions.holders
    turn, index = rows_of(starts, order)
    region, axis = np.divmod(places[index], regions.scopes.shape[1])
    scopes = regions.scopes[region]
    still_open = np.append(inverse(order), -1)[scopes] > turn[:, None]
    sizes = np.where(still_open, regions.graph.states[scopes], 1)
    earlier = np.arange(scopes.shape[1]) < axis[:, None]
    before, after = (np.where(side, sizes, 1).prod(1) for side in (earlier, ~earlier))
    return group_by(turn, len(order))[0], _records(regions.table_starts[region], before, after)


def write_terms(regions: Regions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How to add the model's terms into tables.

    Returns a record for each term, the offsets of their maps, and the unit tables of the structured
    terms. A record has the part of the model, the term's place in it, the start of its unit table
    or -1, its home's table, and its map's kept, dropped and offsets.
    """
    graph = regions.graph
    variables = np.arange(len(graph.states))
    columns = [(UNARY + 0 * variables, variables * graph.most_states, -1 + 0 * variables)]
    units = [np.zeros(0)]
    for number, group in enumerate(graph.groups):
        factors, unit = np.arange(len(group.scopes)), -1
        if group.profile is not None:
            state, unit = np.arange(group.shape[0]), sum(map(len, units))
            units.append(group.profile[abs(state[:, None] - state)].ravel())
        same = np.zeros_like(factors)
        columns.append((FIRST_GROUP + number + same, factors * group.stride, unit + same))
    sources = (np.concatenate(column) for column in zip(*columns, strict=True))
    maps = regions.term_maps
    terms = _records(*sources, regions.table_starts[regions.homes], *_maps(maps, slice(None)))
    return terms, maps.offsets, np.concatenate(units)
