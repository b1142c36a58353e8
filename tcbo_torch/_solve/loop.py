"""Run rounds of iterations, and stop each model when it is done."""

import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tcbo_torch._backends.runner import Reading, Runner
from tcbo_torch._model.model import Model
from tcbo_torch._solve.gap import settle
from tcbo_torch._solve.progress import Progress
from tcbo_torch._solve.status import Status

# The iterations after which the first rounds end. They depend on nothing else, so a model stops
# at the same place in any batch and on any machine.
_FIRST_CHECKS = 1, 4, 12, 24, 40, 64
# At T = 0 a bound can rest for a few iterations while messages are still travelling.
_PATIENCE = 8
# NumPy takes microseconds to look at a member of an enum.
_OPTIMAL, _CONVERGED = int(Status.OPTIMAL), int(Status.CONVERGED)
_RUNNING, _INFEASIBLE = int(Status.OUT_OF_ITERATIONS), int(Status.INFEASIBLE)


@dataclass(frozen=True)
class Rules:
    """When to stop.

    Attributes:
        deadline: on the clock of `time.monotonic`.
        heat: T times the schedule's `total_weight`; 0 at T = 0.
        guaranteed: whether the bound is an upper bound.
        exact: whether it is also a lower bound.
    """

    max_iter: int
    tol: float
    deadline: float | None
    heat: float
    guaranteed: bool
    exact: bool


class Record:
    """The best that is known of each model of a flattened batch. Small arrays stay on the host."""

    def __init__(self, model: Model, assignment: Tensor | None) -> None:
        count, self.model = model._count, model
        self.bound, self.gap = np.full(count, np.inf), np.full(count, np.inf)
        self.score, self.lower = np.full(count, -np.inf), np.full(count, -np.inf)
        self.status = np.full(count, _RUNNING)
        self.iterations = np.zeros(count, np.int64)
        self.assignment = assignment
        self.beliefs: Tensor | None = None
        self._rounds: list[tuple[np.ndarray, np.ndarray]] = []
        if assignment is not None:
            shaped = assignment.view(*model._batch, model.num_variables)
            self.score = model._score(shaped).reshape(-1).cpu().numpy()
        self._given = None if assignment is None else (assignment.clone(), self.score.copy())

    def forget_assignments(self) -> None:
        """Go back to the assignments that the solve began with."""
        self.assignment = None
        if self._given is not None:
            self.assignment, self.score = self._given[0].clone(), self._given[1].copy()

    def add(self, live: np.ndarray, reading: Reading, rules: Rules) -> np.ndarray:
        """Enter a round. Returns where the gap is closed."""
        score, bounds = reading.score.cpu().numpy(), reading.bounds.cpu().numpy()
        whole = len(live) == len(self.bound)
        if self.assignment is None:
            self.assignment, self.score = reading.assignment, score
        else:
            (better,) = (score > self.score[live]).nonzero()
            if len(better) == len(self.score):
                self.assignment, self.score = reading.assignment, score
            elif len(better):
                self.score[live[better]] = score[better]
                self.assignment[self._index(live[better])] = reading.assignment[self._index(better)]
        if whole or self.beliefs is None:
            self.beliefs = reading.beliefs
        else:
            self.beliefs[self._index(live)] = reading.beliefs

        bound, lower = bounds[:, -1], self.score[live]
        if rules.exact and rules.heat:
            lower = np.maximum(lower, bound)
        bound, self.gap[live], closed = settle(bound, lower, self.model._magnitude)
        self.bound[live], self.lower[live] = bound, lower
        self.iterations[live] += bounds.shape[1]
        self._rounds.append((live, bounds))
        return closed & rules.guaranteed

    def _index(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(self.model.device)

    def history(self) -> Tensor:
        """[models, iterations]. From a model's last iteration on, it is the final bound."""
        if len(self._rounds) == 1:
            history = self._rounds[0][1]
        else:
            history, done = np.empty((len(self.bound), self.iterations.max(initial=0))), 0
            history[:] = self.bound[:, None]
            for live, bounds in self._rounds:
                history[live, done : done + bounds.shape[1]] = bounds
                done += bounds.shape[1]
        history[np.arange(len(history)), self.iterations - 1] = self.bound
        return torch.from_numpy(history).to(self.model.device)


def run_rounds(runner: Runner, record: Record, rules: Rules, progress: Progress) -> None:
    live, done, pace = np.arange(len(record.bound)), 0, 0.0
    watched = rules.tol > 0 or rules.deadline is not None or progress.shown or progress.callback
    while len(live) and done < rules.max_iter:
        count = min(_round_length(done) if watched else rules.max_iter, rules.max_iter - done)
        began, late = time.monotonic(), False
        if rules.deadline is not None and pace * count > rules.deadline - began and done:
            count, late = max(1, int((rules.deadline - began) / pace)), True
        reading = runner.run(live, count)
        done += count
        now = time.monotonic()
        pace = max(now - began, 1e-9) / count
        if rules.deadline is not None:
            late = now + (pace if late else 0) >= rules.deadline and done < rules.max_iter

        ending = late or done == rules.max_iter
        before = record.bound[live]
        if not rules.tol:
            # Rounds exist only to be watched, and watching must not change the answer.
            record.forget_assignments()
        closed = record.add(live, reading, rules)
        bound = record.bound[live]
        status = np.full(len(live), int(Status.OUT_OF_TIME) if late else _RUNNING)
        if reading.residual is None:
            status[_converged(before, bound, count, rules)] = _CONVERGED
        else:
            status[reading.residual.cpu().numpy() < rules.tol] = _CONVERGED
        status[closed] = _OPTIMAL
        status[bound == -np.inf] = _INFEASIBLE
        record.status[live] = status
        stopped = progress.stops(record.model, done, record.bound, record.lower)
        if ending:
            return
        if stopped:
            record.status[live[status == _RUNNING]] = Status.INTERRUPTED
            return
        if rules.tol:
            live = live[status == _RUNNING]
        if progress.shown:
            text = f"iteration {done:,}, {len(live):,} open, mean bound {bound.mean():.8g}"
            progress.update(max(done / rules.max_iter, 1 - len(live) / len(record.bound)), text)


def _round_length(done: int) -> int:
    for check in _FIRST_CHECKS:
        if done < check:
            return check - done
    return min(max(32, done // 8), 512)


def _converged(before: np.ndarray, after: np.ndarray, count: int, rules: Rules) -> np.ndarray:
    """Judge a round of `count` iterations by the float64 bounds at its two ends.

    At T > 0 a step lowers the bound by its temperature times the squared Hellinger distance between
    the beliefs that it brings together. The fall of an iteration, over `heat`, is therefore the
    mean squared disagreement of neighbours, and `tol` limits its root.
    """
    if not rules.tol or not (rules.heat or count >= _PATIENCE):
        return np.zeros(len(after), bool)
    after = np.where(np.isfinite(after), after, 0.0)
    allowed = rules.tol**2 * rules.heat if rules.heat else rules.tol * abs(after)
    return before - after <= allowed * count + 4e-16 * abs(after)
