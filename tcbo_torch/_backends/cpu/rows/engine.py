"""Feed the row kernels."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tcbo_torch._backends.cpu.engine import (
    Outputs,
    aligned,
    fixed_states,
    kept,
    numpy_type,
    summed,
)
from tcbo_torch._backends.cpu.lanes import lanes
from tcbo_torch._backends.cpu.pairs import TALLIED, Layout, layout_of
from tcbo_torch._backends.cpu.rows import kernels
from tcbo_torch._backends.cpu.rows.kernels import MARGIN
from tcbo_torch._backends.cpu.rows.marginals import WIDEST_BAND
from tcbo_torch._backends.cpu.rows.powers import raise_tables, write_beliefs
from tcbo_torch._backends.cpu.score import constants, list_factors, write_scores
from tcbo_torch._backends.cpu.softmax import heats
from tcbo_torch._backends.runner import working_dtype
from tcbo_torch._model.graph import Graph
from tcbo_torch._model.model import FIRST_GROUP, UNARY, Model
from tcbo_torch._regions.indexing import inverse, spread, starts_of
from tcbo_torch._schedule.schedule import Schedule

_NO_OWNERS = np.zeros(0, np.int32)


def row_engine(model: Model, schedule: Schedule, temperature: float) -> "RowEngine | None":
    """None if the model or the schedule does not fit, or lanes across models would be fuller."""
    graph = model._graph
    structured = any(group.profile is not None for group in graph.groups)
    if structured and len(graph.groups) > 1:
        return None
    suits = model._count < 6 or (structured and graph.most_states > 2) or graph.states.mean() >= 7
    layout = layout_of(schedule) if suits else None
    return RowEngine(model, schedule, temperature, layout) if layout else None


class _Places:
    """Where each node's and link's numbers lie, with each padded to whole vectors.

    A model's tables lie group by group, in the layout's order of edges: first with the second
    variable's state fastest, then transposed. A structured term has only its weights.
    """

    def __init__(self, schedule: Schedule, layout: Layout, wide: bool) -> None:
        graph, child = schedule.regions.graph, schedule.regions.child
        states, link_states = graph.states[layout.nodes], graph.states[child[layout.links]]
        fits = wide and (-states % 16).sum() <= (-states % 8).sum() + states.sum() // 8
        self.lanes = lanes(16 if fits else 8)
        node_starts = starts_of(states + -states % len(self.lanes))
        link_starts = MARGIN + starts_of(link_states + -link_states % len(self.lanes))
        self.node_size, self.link_size = int(node_starts[-1]), int(link_starts[-1]) + MARGIN

        table, start = np.empty(len(child), np.int64), 0
        edge_rows, self.orders = inverse(layout.edges), []
        for first, group in zip(graph.factor_starts, graph.groups, strict=False):
            order = np.argsort(edge_rows[first : first + len(group.scopes)], kind="stable")
            self.orders.append(order[:1] * 0 if group.shared else order)
            size = math.prod(group.stored_shape)
            table[2 * (first + order) + 1] = start + np.arange(len(order)) * group.stride
            start += size * (group.profile is None)
            table[2 * (first + order)] = start + np.arange(len(order)) * group.stride
            start += size
        index = np.int32 if max(start, self.link_size) < 2**30 else np.int64
        self.nodes: np.ndarray = np.stack([node_starts[:-1], states], 1).astype(index)
        self.links = np.stack([link_starts[:-1], link_states, table[layout.links]], 1).astype(index)
        self.work = float(link_states @ graph.states[child[layout.links ^ 1]]) / len(child)
        self.factors = list_factors(graph)
        link, place = spread(-link_states % len(self.lanes))
        self.padding = (link_starts[:-1] + link_states)[link] + place

    def slots(self, layout: Layout) -> np.ndarray:
        """Where each entry of the regions' messages lies."""
        links = self.links[layout.link_rows]
        link, state = spread(links[:, kernels.STATES])
        return links[link, kernels.START] + state


class _Scores(NamedTuple):
    """What several models share is stored once; the `_rows` give each model's."""

    unary: np.ndarray
    tables: np.ndarray
    unary_rows: np.ndarray
    table_rows: np.ndarray
    attractive: bool


def _arranged(model: Model, layout: Layout, places: _Places) -> _Scores:
    graph, width = model._graph, len(places.lanes)
    given = model._rows(UNARY).detach().numpy().reshape(-1, len(graph.states), graph.most_states)
    most = graph.most_states + -graph.most_states % width
    full = np.full((*given.shape[:2], most), np.nan, given.dtype)
    full[..., : graph.most_states] = given.take(layout.nodes, 1)
    full[np.isinf(full)] = np.nan
    unary = aligned((len(given), places.node_size), given.dtype)
    unary[...] = full[:, np.arange(most) // width * width < places.nodes[:, kernels.STATES, None]]

    batch, parts = np.broadcast_shapes(*set(model._batches[FIRST_GROUP:])), []
    for number, (group, order) in enumerate(zip(graph.groups, places.orders, strict=True)):
        part = model._part(FIRST_GROUP + number).detach().numpy()
        part = np.broadcast_to(part, (*batch, *group.stored_shape)).reshape(-1, *group.stored_shape)
        part = part.take(order, 1)
        parts += [part] if group.profile is not None else [part, part.swapaxes(2, 3)]
    starts = starts_of(np.array([math.prod(part.shape[1:]) for part in parts]))
    tables = aligned((math.prod(batch), int(starts[-1]) + MARGIN), given.dtype)
    tables[:, starts[-1] :] = 0
    for start, stop, part in zip(starts, starts[1:], parts, strict=False):
        tables[:, start:stop] = part.reshape(len(part), stop - start)
    rows = np.broadcast_to(np.arange(len(tables)).reshape(batch), model._batch).ravel()
    attractive = graph.groups[0].profile is not None and bool((tables >= 0).all())
    return _Scores(unary, tables, model._row_of(UNARY), rows, attractive)


def _term(graph: Graph, dtype: type) -> tuple[np.ndarray, np.ndarray, int, int] | None:
    profile = graph.groups[0].profile
    if profile is None:
        return None
    # Of the profiles with a wide reach, the linear one alone has -2 at distance 2.
    reach, power = int((profile == profile[-1]).argmax()), 1 if -2 in profile[2:3] else 2
    line: np.ndarray = np.pad(np.concatenate([profile[:0:-1], profile]), MARGIN).astype(dtype)
    margins = WIDEST_BAND, WIDEST_BAND + MARGIN
    return (
        line,
        np.pad(np.zeros(len(profile), dtype), margins, constant_values=np.nan),
        reach,
        power,
    )


class RowEngine:
    width = 1

    def __init__(
        self, model: Model, schedule: Schedule, temperature: float, layout: Layout
    ) -> None:
        self._model, self._layout = model, layout
        self._schedule, self._temperature = schedule, temperature
        self._dtype = dtype = numpy_type(working_dtype(model))
        wide = dtype == np.float32
        places = kept(schedule.derived, "rows", wide, lambda: _Places(schedule, layout, wide))
        self._places = places
        self._scores = kept(
            model._derived, "rows", places, lambda: _arranged(model, layout, places)
        )
        self._hot = True if temperature else None
        self._totals = places.link_size if layout.running else None
        self._owners = layout.owners if layout.running else _NO_OWNERS
        self._rows = places.link_size + layout.running * places.node_size
        self.constant, self.size = constants(model), 3 * self._rows + self._scores.tables.shape[1]
        banded = not temperature and model._graph.groups[0].profile is not None
        take = 10 + (0 if banded else places.work * (0.3 if temperature else 0.06))
        self.work = len(layout.links) * take * (1 if wide else 2)
        self._size = fixed_states(model, 64)
        self.team = max(1, int(self.work / len(schedule.level_starts) / 500))

        def arrays() -> list[tuple[Any, ...]]:
            iteration, decoding = layout.programs
            uses = (iteration, temperature, dtype), (iteration, temperature, np.float64)
            return [
                (
                    (
                        *program.arrays(heat, kind, program.steps[:-1, TALLIED]),
                        places.nodes,
                        places.links,
                    ),
                    program.level_starts,
                    _term(model._graph, kind),
                )
                for program, heat, kind in (*uses, (decoding, 0.0, np.float64))
            ]

        self._programs = kept(schedule.derived, "row rates", (temperature, places), arrays)

    @cached_property
    def _raised(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Where each dense table begins, and its rate; None if one is used at two temperatures."""
        if self._model._graph.groups[0].profile is not None:
            return None
        schedule, links, end = self._schedule, self._layout.links, self._scores.tables.shape[1]
        starts, first, table = np.unique(
            self._places.links[:, kernels.TABLE], return_index=True, return_inverse=True
        )
        weights = schedule.region_weight.copy()
        weights[schedule.centre] = schedule.weight
        weights = weights[schedule.regions.parent[links]]
        at_edge = schedule.centre >= len(self._layout.nodes)
        taken = np.count_nonzero(schedule.takes)
        mixed = at_edge.any() and not at_edge.sum() * 2 == taken == len(links)
        if mixed or (weights[first][table] != weights).any():
            return None
        rates = heats(weights[first] * self._temperature)[:, 0].astype(np.float32)
        return np.append(starts, end - MARGIN).astype(np.int64), rates

    def imported(self, messages: Tensor | None) -> np.ndarray:
        if messages is None:
            native = aligned((self._model._count, self._rows), self._dtype, np.zeros)
            native[:, self._places.padding] = np.nan
        else:
            native, given = aligned((len(messages), self._rows), self._dtype), messages.numpy()
            native[...] = np.nan
            native[:, self._places.slots(self._layout)] = np.where(np.isinf(given), np.nan, given)
        return native

    def exported(self, native: np.ndarray) -> Tensor:
        entries = native.take(self._places.slots(self._layout), 1)
        return torch.from_numpy(entries).nan_to_num_(-math.inf)

    def scores(self, models: np.ndarray) -> tuple[Any, ...]:
        """The kernels' `scores` for iterating and for reading, and the powers, to keep them."""
        unary, tables, unary_rows, table_rows, _ = self._scores
        rows = table_rows[models]
        plain = unary, tables, unary_rows[models], rows, np.zeros((len(models), 2), np.int64)
        if not (self._hot and self._dtype == tables.dtype == np.float32 and self._raised):
            return plain, plain, None
        distinct, place = np.unique(rows, return_inverse=True)
        powers = aligned((len(distinct), 2, tables.shape[1]), np.float32)
        for row, out in zip(distinct, powers, strict=True):
            out[0, -MARGIN:] = 1
            raise_tables(tables[row], *self._raised, out, self._places.lanes)
        apart = (powers.ctypes.data - tables.ctypes.data) // 4
        gaps = apart + (2 * place[:, None] + [0, 1] - rows[:, None]) * tables.shape[1]
        return (*plain[:4], gaps), plain, powers

    def sweep(self, scores: Any, messages: np.ndarray, iterations: int, team: int) -> np.ndarray:
        mode = self._hot, self._totals, None, None
        return self._run(0, scores[0], messages, iterations, team, mode)

    def read(
        self, scores: Any, messages: np.ndarray, models: np.ndarray, out: Outputs, team: int
    ) -> None:
        places, layout, logs = self._places, self._layout, self._rows
        wide = aligned((len(messages), logs + places.node_size, 1), np.float64)
        wide[:, :logs] = messages
        bounds = self._run(1, scores[1], wide, 1, team, (self._hot, self._totals, logs, None))
        out.bound[:] = bounds[:, 0, 0]
        chosen = np.empty(out.assignment.shape, np.int64)
        self._run(2, scores[1], wide, 1, team, (None, None, None, chosen))
        chosen.take(layout.node_rows, 1, out=out.assignment, mode="clip")
        write_beliefs(wide, logs, places.nodes, layout.nodes, out.beliefs, places.lanes)
        write_scores(places.factors, self._model, models, out.assignment, out.score)

    def _run(
        self,
        which: int,
        scores: Any,
        messages: np.ndarray,
        iterations: int,
        team: int,
        mode: tuple[Any, ...],
    ) -> np.ndarray:
        arrays, levels, term = self._programs[which]
        size = self._size
        if term:
            narrow = size and self._scores.attractive and 0 < term[2] <= WIDEST_BAND
            term = *term, lanes(term[2]) if narrow else None
        room = self._model._graph.most_states + 4 * MARGIN

        def work(member: int, board: np.ndarray, bounds: np.ndarray) -> None:
            scratch = np.empty(room, messages.dtype), np.zeros(3 * room)
            given = arrays, levels, self._owners, scores, messages, bounds, scratch
            kernels.sweep(*given, self._places.lanes, *mode, term, size, member, board)

        return summed(team, (len(messages), iterations, 1), work)
