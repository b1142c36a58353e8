"""The structure that the models of a batch share: variables, and factor scopes grouped by shape."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def digest(*parts: object) -> str:
    """A fingerprint of arrays and plain values, for caches and for matching a saved state."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(f"{part.dtype}{part.shape}".encode())
            hasher.update(np.ascontiguousarray(part).data)
        else:
            hasher.update(repr(part).encode())
    return hasher.hexdigest()


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For integer rows [R, width]: where each distinct row first stands, and each row's number.

    Distinct rows are numbered in lexicographic order.
    """
    keys = _packed(rows)
    if not keys.any():
        return np.zeros(min(len(rows), 1), np.int64), keys
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def all_distinct(rows: np.ndarray) -> bool:
    keys = _packed(rows)
    keys.sort()
    return _ascends(keys)


def _packed(rows: np.ndarray) -> np.ndarray:
    """An integer for each row, in the rows' order; many times faster than `np.unique(axis=0)`."""
    keys = np.zeros(len(rows), np.int64)
    span = 1
    for column in rows.T if len(rows) else ():
        low, high = int(column.min()), int(column.max())
        if low == high:
            continue
        if span * (high - low + 1) >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
            span = len(rows)
        keys *= high - low + 1
        keys += column - low
        span *= high - low + 1
    return keys


def _counts_up(numbers: np.ndarray) -> bool:
    return numbers[0] == 0 and numbers[-1] == len(numbers) - 1 and _ascends(numbers)


def _ascends(numbers: np.ndarray) -> bool:
    return bool((numbers[1:] > numbers[:-1]).all())


@dataclass(frozen=True, eq=False)
class Group:
    """Factors of two or more variables whose tables have one shape.

    Attributes:
        scopes: [F, arity], int32, each row ascending and distinct from every other factor's.
        shape: the states of each axis. The last axis changes fastest.
        rank: [F], which sorts all groups' factors into the order the caller first gave them.
            None stands for 0 to F - 1.
        shared: whether one table or weight serves all F factors.
        profile: [K] or None. With it a factor stores only a weight, and its table is
            `weight * profile[|a - b|]`.
    """

    scopes: np.ndarray
    shape: tuple[int, ...]
    rank: np.ndarray | None
    shared: bool = False
    profile: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "scopes", np.ascontiguousarray(self.scopes, np.int32))
        if self.rank is not None and _counts_up(self.rank):
            object.__setattr__(self, "rank", None)

    def ranks(self) -> np.ndarray:
        return np.arange(len(self.scopes)) if self.rank is None else self.rank

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape of one model's numbers for this group."""
        count = 1 if self.shared else len(self.scopes)
        return (count, *self.shape) if self.profile is None else (count,)

    @property
    def stride(self) -> int:
        """The distance between two factors' numbers."""
        return 0 if self.shared else math.prod(self.stored_shape[1:])


@dataclass(frozen=True)
class Grid:
    """Says that the variables are the sites of a grid, numbered with the last axis fastest."""

    shape: tuple[int, ...]
    periodic: bool = False


@dataclass(frozen=True, eq=False)
class Graph:
    """`states` is [N]. Factors are numbered group by group."""

    states: np.ndarray
    groups: tuple[Group, ...]
    grid: Grid | None = None

    @cached_property
    def key(self) -> str:
        """Equal for graphs that can share region graphs and schedules. Saved states carry it."""
        fields = (x for g in self.groups for x in (g.scopes.astype(np.int64), g.shared, g.profile))
        return digest(self.states, *fields)

    @cached_property
    def full_key(self) -> str:
        """`key`, with what else a schedule depends on: the grid and the factors' given order."""
        ranks = [group.rank for group in self.groups] if len(self.groups) > 1 else []
        return digest(self.key, self.grid, *ranks)

    @cached_property
    def most_states(self) -> int:
        return int(self.states.max())

    @cached_property
    def factor_starts(self) -> np.ndarray:
        """[groups + 1]: the number of each group's first factor."""
        return np.cumsum([0, *(len(group.scopes) for group in self.groups)])

    @cached_property
    def arity(self) -> int:
        return max((len(group.shape) for group in self.groups), default=1)

    def scopes(self) -> np.ndarray:
        """[factors, arity], padded with -1."""
        padded = np.full((self.factor_starts[-1], self.arity), -1, np.int32)
        for start, group in zip(self.factor_starts, self.groups, strict=False):
            padded[start : start + len(group.scopes), : len(group.shape)] = group.scopes
        return padded

    def given_order(self) -> np.ndarray:
        """The factors' numbers, in the order in which the caller first gave them."""
        ranks = [group.ranks() for group in self.groups]
        return np.argsort(np.concatenate(ranks), kind="stable") if ranks else np.zeros(0, np.int64)
