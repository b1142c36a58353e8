"""Feed the table kernels."""

import math

import numpy as np
import torch
from torch import Tensor

from tcbo_torch._backends.cpu.engine import (
    Outputs,
    aligned,
    by_model,
    fixed_states,
    kept,
    numpy_type,
    padded,
    summed,
)
from tcbo_torch._backends.cpu.lanes import lanes
from tcbo_torch._backends.cpu.score import constants, list_factors, numbers_of, write_scores
from tcbo_torch._backends.cpu.softmax import heats
from tcbo_torch._backends.cpu.tables import kernels, readout
from tcbo_torch._backends.cpu.tables.few_states import raise_edges, sweep_pairs, write_pairs
from tcbo_torch._backends.cpu.tables.program import write_program, write_terms
from tcbo_torch._backends.cpu.team import divide
from tcbo_torch._backends.runner import working_dtype
from tcbo_torch._model.model import Model
from tcbo_torch._schedule.schedule import Schedule

_WIDTH = 16
# The entries that one tile's tables may have. Larger models run alone, which bounds the memory.
_LARGEST_TILE = 2**26


class _Compiled:
    """All that depends on the schedule alone."""

    def __init__(self, schedule: Schedule) -> None:
        regions = schedule.regions
        program, self.readout = write_program(schedule)
        self.arrays = tuple(program)
        self.pairs = write_pairs(schedule)
        self.at_edges = int(schedule.centre.max()) >= len(regions.graph.states)
        self.terms = write_terms(regions)
        self.factors = list_factors(regions.graph)
        self.largest = max(int(regions.sizes.max()), regions.graph.most_states)
        passes = regions.sizes * np.maximum(np.diff(regions.ends[0]), 1) + 10.0
        sources = np.where(schedule.takes, passes[regions.parent[schedule.link]], 0)
        steps = len(schedule.centre)
        self.costs = passes[schedule.centre] + np.bincount(schedule.move_steps(), sources, steps)
        self.work = float(self.costs.sum())


class TableEngine:
    def __init__(self, model: Model, schedule: Schedule, temperature: float) -> None:
        self._model, self._schedule = model, schedule
        self._compiled = kept(schedule.derived, "tables", None, lambda: _Compiled(schedule))
        self._dtype = numpy_type(working_dtype(model))
        self._hot = True if temperature else None
        self._entries = int(schedule.regions.table_starts[-1])
        self._rows = int(schedule.regions.message_starts[-1])
        self.constant = constants(model)
        self.size = 3 * self._entries + self._rows
        alone = model._count < 3 or self._entries * _WIDTH > _LARGEST_TILE
        self.width = 1 if alone else _WIDTH
        self._lanes = lanes(self.width)
        self._size = fixed_states(model, 6) if self._compiled.pairs and not alone else None
        self.work = self._compiled.work * (4 if temperature else 1) * (1 if alone else 2)
        self.team = 1 if self._size else max(1, int(self.work / len(schedule.level_starts) / 1000))

        def rates() -> dict[type, tuple[np.ndarray, ...]]:
            weights = schedule.weight, schedule.region_weight
            exact = *(heats(weight * temperature) for weight in weights), schedule.share
            return {
                kind: tuple(x.astype(kind) for x in exact) for kind in {self._dtype, np.float64}
            }

        self._rates = kept(schedule.derived, "table rates", (temperature, self._dtype), rates)
        self._belief_heats = schedule.weight[schedule.belief_steps] * temperature

    def imported(self, messages: Tensor | None) -> np.ndarray:
        if messages is None:
            return np.zeros((self._model._count, self._rows), self._dtype)
        native: np.ndarray = messages.numpy().astype(self._dtype, order="C")
        native[np.isinf(native)] = math.nan
        return native

    def exported(self, native: np.ndarray) -> Tensor:
        return torch.from_numpy(native).nan_to_num(-math.inf)

    def scores(self, models: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each region's own terms, in the working type and in float64; for few states, powers."""
        members, model = padded(models, self.width), self._model
        exact = aligned((len(members), self._entries, self.width), np.float64)
        given = *self._compiled.terms, numbers_of(model), model._bases, members
        readout.add_terms(*given, exact, self._scratch(np.float64), self._lanes)
        own = aligned(exact.shape, self._dtype)
        own[...] = exact
        if not self._size:
            return own, exact
        # Powers are taken at the temperature of a take, which a step at an edge does not have.
        raised = self._hot and self._dtype == np.float32 and not self._compiled.at_edges
        edges = model._graph.factor_starts[-1] if raised else 0
        powers = aligned((len(own), edges, len(self._size) ** 2 + 1, self.width), self._dtype)
        if raised:
            raise_edges(own, self._rates[self._dtype][1], powers, self._lanes)
        return own, exact, powers

    def sweep(
        self, scores: tuple[np.ndarray, ...], messages: np.ndarray, iterations: int, team: int
    ) -> np.ndarray:
        if self._size:
            bounds = np.zeros((len(messages), iterations, self.width))
            given = self._compiled.pairs, self._rates[self._dtype], scores[0], messages, bounds
            flags = (flag or None for flag in (self._model._forbids, self._compiled.at_edges))
            sweep_pairs(*given, scores[2], self._lanes, self._hot, self._size, *flags)
            return bounds
        nothing = np.empty((0, 0, 0), messages.dtype)
        return self._run(scores[0], messages, iterations, team, nothing)

    def read(
        self,
        scores: tuple[np.ndarray, ...],
        messages: np.ndarray,
        models: np.ndarray,
        out: Outputs,
        team: int,
    ) -> None:
        compiled, exact, width = self._compiled, scores[1], self._lanes
        records, entries, visit_starts, visits = compiled.readout
        wide, scratch = aligned(messages.shape, np.float64), self._scratch(np.float64)
        wide[...] = messages
        snapshots = aligned((len(messages), entries, self.width), np.float64)
        out.bound[:] = by_model(self._run(exact, wide, 1, team, snapshots), len(models))[:, 0]
        readout.write_beliefs(records, self._belief_heats, snapshots, scratch, out.beliefs, width)
        plan = self._schedule.decoding.order, compiled.factors.states, visit_starts, visits
        readout.decode(compiled.arrays, *plan, exact, wide, scratch, out.assignment, width)
        write_scores(compiled.factors, self._model, models, out.assignment, out.score)

    def _scratch(self, dtype: type) -> np.ndarray:
        return aligned((2 * self._compiled.largest, self.width), dtype)

    def _run(
        self,
        own: np.ndarray,
        messages: np.ndarray,
        iterations: int,
        team: int,
        snapshots: np.ndarray,
    ) -> np.ndarray:
        compiled, schedule, dtype = self._compiled, self._schedule, messages.dtype.type
        shares = kept(
            schedule.derived,
            "table shares",
            team,
            lambda: divide(schedule.level_starts, compiled.costs, team),
        )

        def work(member: int, board: np.ndarray, bounds: np.ndarray) -> None:
            arrays = compiled.arrays, self._rates[dtype], own, messages, bounds, snapshots
            spare = self._scratch(dtype)
            kernels.sweep(*arrays, spare, self._lanes, self._hot, shares, member, board)

        return summed(team, (len(messages), iterations, self.width), work)
