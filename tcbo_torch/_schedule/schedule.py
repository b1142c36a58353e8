"""Compile a method's steps into levels that a back end can run without knowing the method."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tcbo_torch._jit import compiled
from tcbo_torch._regions.indexing import group_by, inverse, levels_of
from tcbo_torch._regions.regions import Regions
from tcbo_torch._schedule.decoding import Decoding, plan_decoding
from tcbo_torch._schedule.steps import Steps


@dataclass(frozen=True, eq=False)
class Schedule:
    """`Steps` sorted into levels. No two steps of a level touch the same region.

    Attributes:
        level_starts: [levels + 1], into the steps.
        centre, weight: [S].
        tallied: [S], whether the step's `smax` is part of the bound.
        move_starts: [S + 1], into the moves.
        link, takes, share: [M].
        last: [M], whether no later step touches the move's other end.
        derived: what back ends have built from the schedule, kept for the next solve.
    """

    regions: Regions
    level_starts: np.ndarray
    centre: np.ndarray
    weight: np.ndarray
    tallied: np.ndarray
    move_starts: np.ndarray
    link: np.ndarray
    takes: np.ndarray
    share: np.ndarray
    last: np.ndarray
    region_weight: np.ndarray
    guaranteed: bool
    exact: bool
    order: np.ndarray | None
    two_scans: bool
    derived: dict[Any, Any] = field(default_factory=dict)

    def move_steps(self) -> np.ndarray:
        """[M]: each move's step."""
        return np.repeat(np.arange(len(self.centre), dtype=np.int32), np.diff(self.move_starts))

    @cached_property
    def belief_steps(self) -> np.ndarray:
        """[N]: the step to read each variable's belief from.

        It is the last one on the smallest centre that holds the variable. Among factors, which
        are all cheap to read, it is simply the last.
        """
        regions = self.regions
        steps = np.full(len(regions), -1, np.int32)
        np.maximum.at(steps, self.centre, np.arange(len(self.centre), dtype=np.int32))
        variables = len(regions.graph.states)
        if regions.plain and (steps[:variables] >= 0).all():
            return steps[:variables].copy()
        starts, places = regions.holders
        holder = places // regions.scopes.shape[1]
        sizes = 0 if regions.plain else regions.sizes[holder]
        rank = sizes * len(self.centre) - steps[holder].astype(np.int64) - 1
        rank[steps[holder] < 0] = np.iinfo(np.int64).max
        return (-np.minimum.reduceat(rank, starts[:-1]) - 1) % len(self.centre)

    @cached_property
    def decoding(self) -> Decoding:
        return plan_decoding(self.regions, self.order)

    @cached_property
    def total_weight(self) -> float:
        """How far the bound falls in an iteration at T = 1, for a unit of squared disagreement."""
        return float(self.share @ self.weight[self.move_steps()]) or 1.0


def compile_schedule(regions: Regions, steps: Steps) -> Schedule:
    """Check `steps`, which no kernel will do, and sort them into levels."""
    _check_indices(regions, steps)
    given = steps.centre, steps.step, steps.link, regions.parent, regions.child
    centre, step, link, parent, child = (np.ascontiguousarray(x, np.int32) for x in given)
    other, sums = np.empty_like(link), np.zeros(len(centre) + 1)
    _trace(centre, step, link, steps.share.astype(float, copy=False), parent, child, other, sums)
    if other.min(initial=0) < 0:
        raise ValueError("a move is on a link that does not end at its step's centre")
    if sums.max() > 1 + 1e-9:
        raise ValueError(f"the shares of step {sums.argmax()} sum to {sums.max():.6g}, above 1")

    starts, moves = group_by(step, len(centre))
    level, last_step = levels_of(starts, other[moves], centre, len(regions))
    last = last_step[other] == step
    tallied = last_step[steps.centre] == np.arange(len(steps.centre))
    if np.count_nonzero(last) + np.count_nonzero(tallied) > np.count_nonzero(last_step >= 0):
        raise ValueError("a step has two moves on one link")
    unread = _unread(regions, steps, steps.centre[tallied], other[last & steps.takes])
    if len(unread):
        centres = np.append(steps.centre, unread)
        weights = np.append(steps.weight, steps.region_weight[unread])
        return compile_schedule(regions, replace(steps, centre=centres, weight=weights))

    level_starts, by_level = group_by(level, int(level.max()) + 1)
    move_starts, moves = group_by(inverse(by_level)[step], len(by_level))
    del other, sums, starts
    return Schedule(
        regions,
        level_starts,
        centre=centre[by_level],
        weight=steps.weight[by_level],
        tallied=tallied[by_level],
        move_starts=move_starts,
        link=link[moves],
        takes=steps.takes[moves],
        share=steps.share[moves],
        last=last[moves],
        region_weight=steps.region_weight,
        guaranteed=steps.guaranteed,
        exact=steps.exact,
        order=steps.order,
        two_scans=steps.two_scans,
    )


@compiled
def _trace(
    centre: np.ndarray,
    step: np.ndarray,
    link: np.ndarray,
    share: np.ndarray,
    parent: np.ndarray,
    child: np.ndarray,
    other: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each move's other end, or -1 if neither is the centre; and each step's sum of shares."""
    for move in range(len(link)):
        here, above, below = centre[step[move]], parent[link[move]], child[link[move]]
        other[move] = below if here == above else above if here == below else -1
        sums[step[move]] += share[move]


def _unread(regions: Regions, steps: Steps, tallied: np.ndarray, emptied: np.ndarray) -> np.ndarray:
    """The regions that need a closing step with no moves, for the bound or for a belief."""
    unread = np.ones(len(regions), bool)
    unread[tallied] = unread[emptied] = False
    seen = np.zeros(len(regions.graph.states) + 1, bool)
    is_centre = unread.copy()
    is_centre[steps.centre] = True
    seen[regions.scopes.compress(is_centre, 0)] = True
    unread[regions.homes[np.flatnonzero(~seen[:-1])]] = True
    return np.flatnonzero(unread)


def _check_indices(regions: Regions, steps: Steps) -> None:
    count, moves = len(steps.centre), len(steps.link)
    for name, length, limit in (
        ("centre", count, len(regions)),
        ("step", moves, count),
        ("link", moves, len(regions.parent)),
        ("takes", moves, 2),
        ("share", moves, np.inf),
        ("weight", count, np.inf),
        ("region_weight", len(regions), np.inf),
    ):
        values = getattr(steps, name)
        if values.shape != (length,):
            raise ValueError(f"{name} must have shape [{length}], not {list(values.shape)}")
        if length and not (values.min() >= 0 and values.max() < limit):
            raise ValueError(f"{name} must be at least 0 and below {limit}")
