"""Feed the spin kernels."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tcbo_torch._backends.cpu.engine import (
    Outputs,
    aligned,
    by_model,
    kept,
    numpy_type,
    summed,
    tiled,
)
from tcbo_torch._backends.cpu.lanes import lanes
from tcbo_torch._backends.cpu.pairs import (
    FIRST,
    LAST,
    SHARE,
    STOP,
    TALLIED,
    Layout,
    Program,
    layout_of,
)
from tcbo_torch._backends.cpu.spins import kernels
from tcbo_torch._backends.runner import working_dtype
from tcbo_torch._backends.spin_form import spin_form, to_messages, to_numbers
from tcbo_torch._model.model import Model
from tcbo_torch._schedule.schedule import Schedule

# A sum is a long chain of dependent operations, and a wider vector overlaps more of them.
_WIDTH, _HOT_WIDTH = 16, 32
_NO_OWNERS = np.zeros(0, np.int32)


class _Scores(NamedTuple):
    """`SpinForm` with the fields and couplings in the layout's rows."""

    rows: np.ndarray
    constant: np.ndarray
    offsets: Tensor | None


def spin_engine(model: Model, schedule: Schedule, temperature: float) -> "SpinEngine | None":
    """None if the model or the schedule does not fit."""
    if model._graph.most_states != 2 or not (layout := layout_of(schedule)):
        return None
    scores = kept(model._derived, "spins", layout, lambda: _arranged(model, layout))
    return scores and SpinEngine(model, schedule, temperature, layout, scores)


def _arranged(model: Model, layout: Layout) -> _Scores | None:
    if not (form := spin_form(model)):
        return None
    fields, couplings = form.fields.numpy(), form.couplings.numpy()
    rows = np.concatenate([fields.take(layout.nodes, 1), couplings.take(layout.edges, 1)], 1)
    return _Scores(rows, form.constant.numpy(), form.offsets)


class SpinEngine:
    def __init__(
        self, model: Model, schedule: Schedule, temperature: float, layout: Layout, scores: _Scores
    ) -> None:
        self._layout, self._scores, self.constant = layout, scores, scores.constant
        self._dtype = numpy_type(working_dtype(model))
        self._hot = True if temperature else None
        self._totals = len(layout.links) if layout.running else None
        self._owners = layout.owners if layout.running else _NO_OWNERS
        self._rows = len(layout.links) + layout.running * len(layout.nodes)
        self.size = self._rows + scores.rows.shape[1]

        # A tile costs about two scalar steps. A large regular model does better alone: it fills
        # the lanes with its own steps, and stays in cache.
        self._programs = layout.programs
        per_record = len(schedule.centre) / len(self._programs[0].steps)
        alone = model._count < 3 or per_record > 24 or (model._count < 6 and per_record > 8)
        wide = temperature and self._dtype == np.float32 and (model._count >= 64 or per_record > 99)
        self._lanes = lanes(_HOT_WIDTH if wide else _WIDTH)
        self.width = 1 if alone else len(self._lanes)
        filled = min(per_record, _WIDTH) if alone else _WIDTH / self.width
        self.work = len(schedule.link) * (15 if temperature else 3) / filled
        # Threads meet at every level, which pays only if it has microseconds of work.
        self.team = max(1, int(self.work / len(schedule.level_starts) / 2000)) if alone else 1
        self._arrays = kept(
            schedule.derived,
            "spin rates",
            (temperature, self._dtype),
            lambda: [
                _with_rates(self._programs[0], temperature, self._dtype),
                _with_rates(self._programs[0], temperature, np.float64),
                _with_rates(self._programs[1], 0.0, np.float64),
            ],
        )

    def imported(self, messages: Tensor | None) -> np.ndarray:
        offsets, links = self._scores.offsets, self._layout.links
        native: np.ndarray = np.zeros((len(self.constant), self._rows), self._dtype)
        if messages is not None:
            native[:, : len(links)] = to_numbers(messages, offsets).numpy().take(links, 1)
        elif offsets is not None:
            native[:, : len(links)] = -offsets.numpy().take(links, 1)
        return native

    def exported(self, native: np.ndarray) -> Tensor:
        numbers = torch.from_numpy(native.take(self._layout.link_rows, 1))
        return to_messages(numbers, self._scores.offsets)

    def scores(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the working type, and as stored."""
        stored = tiled(self._scores.rows, models, self.width)
        return stored.astype(self._dtype, copy=False), stored

    def sweep(self, scores: Any, messages: np.ndarray, iterations: int, team: int) -> np.ndarray:
        mode = self._hot, self._totals, None, None, self._totals is None or None
        return self._run(0, scores[0], messages, iterations, team, mode)

    def read(
        self, scores: Any, messages: np.ndarray, models: np.ndarray, out: Outputs, team: int
    ) -> None:
        fields, spins = self._rows, len(self._layout.nodes)
        wide = aligned((len(messages), fields + 3 * spins + _HOT_WIDTH, self.width), np.float64)
        wide[:, :fields] = messages
        bound = self._run(
            1, scores[1], wide, 1, team, (self._hot, self._totals, fields, None, None)
        )
        score = self._run(2, scores[1], wide, 1, team, (None, None, None, fields + spins, None))
        out.bound[:], out.score[:] = (by_model(x, len(models))[:, 0] for x in (bound, score))
        rows = self._layout.node_rows
        kernels.write_answers(wide, fields, rows, out.assignment, out.beliefs, self._lanes)

    def _run(
        self,
        which: int,
        scores: np.ndarray,
        messages: np.ndarray,
        iterations: int,
        team: int,
        mode: tuple[Any, ...],
    ) -> np.ndarray:
        shape = len(messages), iterations, self.width
        given = self._arrays[which], self._owners, scores, messages
        if self.width > 1:
            kernels.sweep_tiles(*given, bounds := np.zeros(shape), self._lanes, *mode)
            return bounds
        levels = self._programs[which // 2].level_starts

        def work(member: int, board: np.ndarray, bounds: np.ndarray) -> None:
            kernels.sweep_bundles(*given, bounds, self._lanes, *mode, levels, member, board)

        return summed(team, shape, work)


def _with_rates(program: Program, temperature: float, dtype: type) -> tuple[np.ndarray, ...]:
    # A share of a step's smax counts here only if no later step touches the table that has it.
    steps, numbers = program.steps[:-1], program.move_numbers
    owner = np.repeat(np.arange(len(steps)), steps[:, STOP] - steps[:, FIRST])
    left = steps[:, TALLIED] * (1 - np.bincount(owner, numbers[:, SHARE], len(steps)))
    counted = left + np.bincount(owner, numbers[:, SHARE] * numbers[:, LAST], len(steps))
    return program.arrays(temperature, dtype, counted)
