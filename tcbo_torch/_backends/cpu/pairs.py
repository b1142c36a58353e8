"""A schedule on nodes and edges, as the records that the spin and row kernels read.

Nodes are stored in the order in which the levels reach them, and links by their rank at their
node, then by node. On a regular graph the steps of a level then use consecutive rows, and merge
into a bundle: one record, which reads memory in order and can run a vector at a time.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tcbo_torch._backends.cpu.engine import kept
from tcbo_torch._backends.cpu.softmax import heats
from tcbo_torch._jit import compiled
from tcbo_torch._regions.indexing import group_by, inverse, starts_of
from tcbo_torch._schedule.schedule import Schedule

# A step's record. Its moves take from FIRST up to TAKES_STOP, and give from GIVES up to STOP. It
# stands for COUNT steps, the first being step BEGIN. CENTRE is -1 at an edge.
CENTRE, FIRST, GIVES, TAKES_STOP, STOP, TALLIED, COUNT, BEGIN, STEP = range(9)
# A move's record: rows of its own link, of the edge's other link, of the coupling and of the node.
OWN, PARTNER, COUPLING, NODE, MOVE = range(5)
# A move's numbers.
SHARE, LAST, WEIGHT = range(3)
# A step's rates: 1 / t, the part of its smax that counts in the bound, 1 / (t ln 2) and t ln 2.
# A move has SHARE and LAST in place of the first two.
INVERSE, COUNTED, RATE, UNIT = range(4)


class Program(NamedTuple):
    """`level_starts` index the records, which end in one that holds only BEGIN."""

    level_starts: np.ndarray
    steps: np.ndarray
    moves: np.ndarray
    step_weights: np.ndarray
    move_numbers: np.ndarray

    def arrays(self, temperature: float, dtype: type, counted: Any) -> tuple[np.ndarray, ...]:
        """The steps, the moves, and their rates."""
        heat, numbers = self.step_weights * temperature, self.move_numbers
        step_rates = np.column_stack([1 / np.where(heat > 0, heat, 1), counted, heats(heat)])
        move_rates = np.column_stack([numbers[:, :WEIGHT], heats(numbers[:, WEIGHT] * temperature)])
        return self.steps, self.moves, step_rates.astype(dtype), move_rates.astype(dtype)


class Layout:
    """Where the numbers of a schedule on nodes and edges lie.

    A coupling's row is N plus its edge's, since a spin model's couplings follow its fields.

    Attributes:
        nodes, edges, links: what lies in each row.
        node_rows, link_rows: the row of each.
        running: whether some step leaves out a link of its node, so that totals are worth keeping.
        programs: of an iteration, and of decoding.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, regions = schedule, schedule.regions
        count, levels = len(regions.graph.states), len(schedule.level_starts) - 1
        self._level = _rows(schedule.level_starts)
        at_edge = schedule.centre >= count
        self._node = schedule.centre.copy()
        self._node[at_edge] = regions.child[2 * (schedule.centre[at_edge] - count)]
        reached = np.full(count, levels, np.int32)
        np.minimum.at(reached, self._node, self._level)
        self.nodes = group_by(reached, levels + 1)[1]
        self.node_rows = inverse(self.nodes)

        self._starts, self._by_node = group_by(self.node_rows[regions.child], count)
        degrees = np.diff(self._starts)
        rank = np.arange(len(self._by_node), dtype=np.int32)
        rank -= np.repeat(self._starts[:-1].astype(np.int32), degrees)
        self.links = self._by_node[group_by(rank, int(degrees.max()))[1]]
        self.link_rows = inverse(self.links)
        self.edges = self.links[self.links & 1 == 0] >> 1
        partial = np.diff(schedule.move_starts) != degrees[self.node_rows[self._node]]
        self.running = bool((at_edge | partial).any())
        self.programs = self._iteration(), self._decoding()
        del self._level, self._node, self._starts, self._by_node

    @cached_property
    def owners(self) -> np.ndarray:
        """The row of each link row's node."""
        return self.node_rows[self._schedule.regions.child[self.links]]

    def _iteration(self) -> Program:
        s, rows = self._schedule, self.node_rows[self._node]
        centre = np.where(s.centre < len(self.nodes), rows, -1)
        steps = centre, s.weight, s.tallied, s.move_starts
        return self._write(self._level, rows, steps, (s.link, s.takes, s.share, s.last))

    def _decoding(self) -> Program:
        """A step a node, taking on all its links. LAST marks those to nodes already fixed."""
        order, level_starts = self._schedule.decoding
        count, link = len(order), self._by_node
        level = np.empty(count, np.int32)
        level[self.node_rows[order]] = _rows(level_starts)
        ends = level[self.node_rows[self._schedule.regions.child]]
        rows = np.arange(count, dtype=np.int32)
        steps = rows, np.ones(count), np.ones(count, bool), self._starts
        moves = link, np.ones(len(link), bool), np.zeros(len(link)), ends[link ^ 1] < ends[link]
        return self._write(level, rows, steps, moves)

    def _write(
        self,
        level: np.ndarray,
        rows: np.ndarray,
        steps: tuple[np.ndarray, ...],
        moves: tuple[np.ndarray, ...],
    ) -> Program:
        count, regions = len(self.nodes), self._schedule.regions
        by_row = group_by(rows, count)[1]
        order = by_row[group_by(level[by_row], int(level.max()) + 1)[1]]
        # Pages that bundling leaves untouched cost no memory.
        out: tuple[np.ndarray, ...] = (
            np.empty((len(order) + 1, STEP), np.int32),
            np.empty((len(moves[0]), MOVE), np.int32),
            np.empty(len(order)),
            np.empty((len(moves[0]), 3)),
        )
        places = self.link_rows, count + inverse(self.edges), self.node_rows[regions.child]
        weights = self._schedule.region_weight[count:]
        records, used = _record(order, level, steps, moves, places, weights, out)
        level_starts = starts_of(np.bincount(level[order[out[0][:records, BEGIN]]]))
        lengths = records + 1, used, records, used
        return Program(level_starts, *(x[:n].copy() for x, n in zip(out, lengths, strict=True)))


def _rows(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))


def layout_of(schedule: Schedule) -> Layout | None:
    return kept(
        schedule.derived, "pairs", None, lambda: Layout(schedule) if on_pairs(schedule) else None
    )


def on_pairs(schedule: Schedule) -> bool:
    """Whether the regions are nodes and edges, and every step at an edge takes and gives all."""
    if not schedule.regions.plain or schedule.regions.graph.arity != 2:
        return False
    count = len(schedule.regions.graph.states)
    edges = np.flatnonzero(schedule.centre >= count)
    first = schedule.move_starts[edges]
    if (schedule.move_starts[edges + 1] - first != 2).any():
        return False
    whole = schedule.share[first] + schedule.share[first + 1] == 1
    known = whole & schedule.takes[first] & schedule.takes[first + 1] & schedule.tallied[edges]
    return bool(known.all())


@compiled
def _record(
    order: np.ndarray,
    level: np.ndarray,
    given_steps: tuple[np.ndarray, ...],
    given_moves: tuple[np.ndarray, ...],
    places: tuple[np.ndarray, ...],
    edge_weights: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> tuple[int, int]:
    centre, weight, tallied, starts = given_steps
    link, takes, share, last = given_moves
    link_rows, coupling_rows, node_rows = places
    steps, moves, step_weights, numbers = out
    records = used = 0
    for begin in range(len(order)):
        step, stop = order[begin], used
        steps[records, CENTRE], steps[records, FIRST] = centre[step], used
        steps[records, TALLIED], steps[records, COUNT] = tallied[step], 1
        steps[records, BEGIN], step_weights[records] = begin, weight[step]
        for part in range(3):  # the moves that only take, those that do both, then the rest
            for move in range(starts[step], starts[step + 1]):
                if part == (2 if not takes[move] else 1 if share[move] > 0 else 0):
                    own = link[move]
                    moves[stop, OWN], moves[stop, PARTNER] = link_rows[own], link_rows[own ^ 1]
                    moves[stop, COUPLING], moves[stop, NODE] = (
                        coupling_rows[own >> 1],
                        node_rows[own],
                    )
                    numbers[stop, SHARE], numbers[stop, LAST] = share[move], last[move]
                    numbers[stop, WEIGHT] = edge_weights[own >> 1]
                    stop += 1
            steps[records, GIVES + part] = stop

        merges = begin > 0 and level[order[begin - 1]] == level[step]
        if merges:
            before, shift = records - 1, steps[records - 1, COUNT]
            merges = (
                step_weights[before] == weight[step] and steps[before, TALLIED] == tallied[step]
            )
            merges &= steps[before, CENTRE] + shift * (centre[step] >= 0) == centre[step]
            for field in range(GIVES, STOP + 1):
                merges &= steps[before, field] + stop - used == steps[records, field]
            merges &= steps[before, FIRST] + stop - used == used
            for move in range(used, stop if merges else used):
                for field in range(MOVE):
                    merges &= moves[move - (stop - used), field] + shift == moves[move, field]
                for field in range(3):
                    merges &= numbers[move - (stop - used), field] == numbers[move, field]
        if merges:
            steps[records - 1, COUNT] += 1
        else:
            records, used = records + 1, stop
    steps[records, BEGIN] = len(order)
    return records, used
