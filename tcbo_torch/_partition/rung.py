"""Narrow one model's interval as far as tables of a given size allow."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tcbo_torch._exact.clock import Clock
from tcbo_torch._exact.order import HUGE, Order, Search
from tcbo_torch._exact.problem import shrink
from tcbo_torch._partition.clusters import Cutter
from tcbo_torch._partition.lower import MeanField, fitted
from tcbo_torch._partition.record import Record
from tcbo_torch._partition.splitting import Split, split
from tcbo_torch._partition.upper import MiniBuckets, relaxation_of
from tcbo_torch._regions.indexing import starts_of

Array = np.ndarray

# Ways to split, as an order and how far clusters overlap; 0 means no clusters. No one way is best:
# min-fill suits irregular graphs, and overlapping clusters under a sweep suit lattices.
_WAYS = ("fill", 0), ("sweep", 2), ("sweep", 1), ("shaken", 0), ("sweep", 0)
# From this many entries on, a rung leaves out the ways that did badly on the one below.
_COSTLY = 2**24
# Iterations go on while they close this part of the gap.
_WORTHWHILE = 2e-3
_MOST_ITERATIONS = 60
# About one core's seconds for an entry that a program visits.
_PACE = 2.5e-9


class Rung:
    """One model, and one limit on the size of tables.

    Args:
        gaps: the interval that each way gave on the last rung that tried it; kept up to date.
        rescue: looks for a feasible assignment, and enters it in the record.
        watch: called after each iteration.
    """

    def __init__(
        self,
        record: Record,
        row: int,
        limits: tuple[int, int, int],
        clock: Clock,
        gaps: dict[object, float],
        calls: tuple[Callable[[int], None], Callable[[], None]],
    ) -> None:
        self.record, self.row, self.rows = record, row, np.array([row])
        self.limit, self.memory, self.threads = limits
        self.clock, self.gaps, (self.rescue, self.watch) = clock, gaps, calls
        self.shrunk = shrink(record.problem(self.rows))
        self.problem = self.shrunk.problem
        self.cutter = Cutter(self.problem, clock)
        self.search = Search(*self.problem[:2])
        self.hurried = False

    @cached_property
    def orders(self) -> dict[str, Array]:
        count, front = len(self.problem.states), self.search.sweep()
        # On a large graph, min-fill far past the limit would take longer than the bound.
        reach = HUGE if count <= 2**12 else 2**10 * self.limit
        noise = 1 + 0.3 * np.random.default_rng(0).random(count)
        orders = {"sweep": front}
        for name, shake in ("fill", None), ("shaken", noise):
            self.clock.check()
            orders[name] = self.search.finished(self.search.greedy(reach, shake), front)
        return orders

    def climb(self) -> None:
        """May raise `OutOfTime`; whatever was reached before is in the record."""
        bounds: dict[object, float] = {}
        best: MiniBuckets | None = None
        for way in self._promising(_WAYS):
            rival = self._start(self._split(*way))
            if rival is None:
                continue
            self._improve(rival, 4, np.inf if best is None else best.bound)
            bounds[way] = rival.outlook
            best = rival if best is None or rival.outlook < best.outlook else best
            del rival
            if self._closed() or not len(best.relaxation.parts):
                break
        if best is None:
            return
        self._improve(best, 6)
        if self.record.bound[self.row] > -np.inf:
            self._raise_lower(best.assignment(self.clock), best.marginals)
        self._improve(best, _MOST_ITERATIONS)
        lower = max(self.record.lower[self.row], best.bound - abs(best.bound) - 1)
        self.gaps.update({way: bound - lower for way, bound in bounds.items()})

    def _closed(self) -> bool:
        return bool(self.record.closed(self.rows)[0])

    def _promising(self, ways: tuple) -> list:
        if self.limit * len(self.problem.states) < _COSTLY:
            return list(ways)
        ranked = sorted(ways, key=lambda way: self.gaps.get(way, 0.0))
        least = min((self.gaps[way] for way in ways if way in self.gaps), default=0.0)
        return [way for way in ranked[:3] if not self.gaps.get(way, 0.0) > 2 * least]

    def _affordable(self, entries: float) -> bool:
        """Whether there is time to visit so many."""
        enough = entries * _PACE / self.threads < self.clock.left
        self.hurried |= not enough
        return enough

    def _split(self, name: str, reach: int) -> Split:
        (states, scopes, _), order = self.problem, self.orders[name]
        self.clock.check()
        if not reach:
            return split(states, scopes, order, self.limit)
        made = []

        def overflows(clusters: Array) -> Array:
            guests = self.cutter.guests(clusters, reach)
            made[:] = [split(states, scopes, order, self.limit, clusters, guests)]
            return made[0].overflows

        self.cutter.refined(np.zeros(len(states), np.int64), overflows)
        return made[0]

    def _start(self, plan: Split) -> MiniBuckets | None:
        """Two of these are alive at a time."""
        if 8 * plan.costs.sum() / self.problem.states.max() > self.memory:
            return None
        relaxation = relaxation_of(*self.problem[:2], plan)
        program = relaxation.program
        if 2 * program.memory > self.memory or not self._affordable(2 * program.work.sum()):
            return None
        return MiniBuckets(relaxation, self.problem.tables, self.threads)

    def _improve(self, upper: MiniBuckets, most: int, to_beat: float = np.inf) -> None:
        record = self.record
        for _ in range(most):
            if upper.falls and (self._closed() or not len(upper.relaxation.parts)):
                return
            if len(upper.falls) > 1:
                gap = min(record.bound[self.row] - record.lower[self.row], abs(upper.bound) + 1)
                stalled = most > 6 and sum(upper.falls[-2:]) < 2 * _WORTHWHILE * gap
                if stalled or upper.failures > 3 or upper.bound - 3 * upper.falls[-1] > to_beat:
                    return
            upper.iterate(self.clock)
            better = upper.bound < record.bound[self.row]
            marginals = self.shrunk.marginals(upper.marginals[None])[0] if better else None
            record.enter_bound(self.row, upper.bound, marginals)
            self.watch()

    def _raise_lower(self, assignment: Array, marginals: Array) -> None:
        self._enter(assignment)
        fields, values = {}, {}
        for way in self._promising(("halves", "cutset")):
            field = self._mean_field(way, marginals)
            if field is None:
                continue
            assignment = self._best_assignment(field, assignment)
            if self.record.score[self.row] == -np.inf:
                continue
            field.start_at(assignment)
            fields[way], values[way] = field, [self._sweep(field), self._sweep(field)]
            if self._closed():
                return
        if fields:
            way = max(fields, key=lambda way: 2 * values[way][1] - values[way][0])
            own, bound = values[way], self.record.bound[self.row]
            while len(own) < 20 and own[-1] - own[-2] > 2 * _WORTHWHILE * (bound - own[-1]) > 0:
                own.append(self._sweep(fields[way]))
            self.gaps.update({way: bound - own[-1] for way, own in values.items()})

    def _mean_field(self, way: str, marginals: Array) -> MeanField | None:
        """Clusters come from halving the graph, or from setting a few variables apart."""
        states, hint = self.problem.states, self.orders["fill"]
        clusters = np.zeros(len(states), np.int64)
        if way == "cutset":
            orders = (self.search.measured(order, HUGE) for order in self.orders.values())
            order: Order | None = min(filter(None, orders), key=lambda o: o.cost, default=None)
            if order is None:
                return None
            chances = marginals[: states.sum()].clip(1e-300, 1)
            entropies = -np.add.reduceat(chances * np.log(chances), starts_of(states)[:-1])
            chosen = self.cutter.cutset(order, self.limit, entropies)
            clusters, hint = np.unique(chosen, return_inverse=True)[1], order.order
        clusters, hint, cost = fitted(self.cutter, clusters, hint, self.limit)
        if not self._affordable(5 * cost):
            return None
        field = MeanField(self.cutter, clusters, hint, self.threads)
        return field if 2 * field.memory(self.memory) <= self.memory else None

    def _best_assignment(self, field: MeanField, assignment: Array) -> Array:
        """Improve `assignment` cluster by cluster. Returns the best that is known."""
        record, scores = self.record, self.problem.tables[0]
        finite = scores[scores > -np.inf]
        # With a finite penalty the search can leave an infeasible assignment.
        scores = np.maximum(scores, finite.min() - 100 * np.ptp(finite) - 1)
        for _ in range(3):
            before, assignment = assignment, field.climb(assignment, scores)
            self._enter(assignment)
            if np.array_equal(before, assignment):
                break
        if record.score[self.row] == -np.inf:
            self.rescue(self.row)
        if record.score[self.row] == -np.inf:
            return assignment
        return self.shrunk.narrowed(record.assignment[self.rows])[0]

    def _enter(self, assignment: Array) -> None:
        whole, score = (
            self.shrunk.assignment(assignment[None]),
            self.problem.score(assignment[None]),
        )
        self.record.enter_assignments(self.rows, whole, score)

    def _sweep(self, field: MeanField) -> float:
        value = field.sweep()
        self.record.lower[self.row] = max(self.record.lower[self.row], value)
        self.watch()
        return value
