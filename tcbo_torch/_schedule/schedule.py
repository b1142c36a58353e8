"""Compile a method's steps into levels that a back end can run without knowing the method."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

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
    derived: dict[Any, Any] = field(default_factory=dict)

    def move_steps(self) -> np.ndarray:
        """[M]: each move's step."""
        return np.repeat(np.arange(len(self.centre), dtype=np.int32), np.diff(self.move_starts))

    @cached_property
    def belief_steps(self) -> np.ndarray:
        """[N]: the step to read each variable's belief from: the last, on its smallest centre."""
        regions = self.regions
        steps = np.full(len(regions), -1, np.int32)
        np.maximum.at(steps, self.centre, np.arange(len(self.centre), dtype=np.int32))
        variables = len(regions.graph.states)
        if regions.plain and (steps[:variables] >= 0).all():
            return steps[:variables].copy()
        starts, places = regions.holders
        holder = places // regions.scopes.shape[1]
        rank = regions.sizes[holder] * len(self.centre) - steps[holder] - 1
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
    centre = steps.centre[steps.step]
    parent, child = regions.parent[steps.link], regions.child[steps.link]
    if ((centre != parent) & (centre != child)).any():
        raise ValueError("a move is on a link that does not end at its step's centre")
    other = np.where(centre == parent, child, parent)
    del centre, parent, child

    starts, moves = group_by(steps.step, len(steps.centre))
    level, last_step = levels_of(starts, other[moves], steps.centre, len(regions))
    last = last_step[other] == steps.step
    tallied = last_step[steps.centre] == np.arange(len(steps.centre))
    if np.count_nonzero(last) + np.count_nonzero(tallied) > np.count_nonzero(last_step >= 0):
        raise ValueError("a step has two moves on one link")
    unread = _unread(regions, steps, steps.centre[tallied], other[last & steps.takes])
    if len(unread):
        centres = np.append(steps.centre, unread)
        weights = np.append(steps.weight, steps.region_weight[unread])
        return compile_schedule(regions, replace(steps, centre=centres, weight=weights))

    level_starts, by_level = group_by(level, int(level.max()) + 1)
    move_starts, moves = group_by(inverse(by_level)[steps.step], len(by_level))
    return Schedule(
        regions,
        level_starts,
        centre=steps.centre[by_level].astype(np.int32),
        weight=steps.weight[by_level],
        tallied=tallied[by_level],
        move_starts=move_starts,
        link=steps.link[moves].astype(np.int32, copy=False),
        takes=steps.takes[moves],
        share=steps.share[moves],
        last=last[moves],
        region_weight=steps.region_weight,
        guaranteed=steps.guaranteed,
        exact=steps.exact,
        order=steps.order,
    )


def _unread(regions: Regions, steps: Steps, tallied: np.ndarray, emptied: np.ndarray) -> np.ndarray:
    """The regions that need a closing step with no moves, for the bound or for a belief."""
    unread = np.ones(len(regions), bool)
    unread[tallied] = unread[emptied] = False
    seen = np.zeros(len(regions.graph.states) + 1, bool)
    is_centre = unread.copy()
    is_centre[steps.centre] = True
    seen[regions.scopes[is_centre]] = True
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
    given = np.bincount(steps.step, steps.share, 1)
    if given.max() > 1 + 1e-9:
        raise ValueError(f"the shares of step {given.argmax()} sum to {given.max():.6g}, above 1")
