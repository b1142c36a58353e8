"""Sets of variables as rows of an int32 array, each ascending and padded with -1."""

from collections.abc import Callable

import numpy as np

from tcbo_torch._jit import compiled
from tcbo_torch._model.graph import distinct_rows
from tcbo_torch._regions.indexing import group_by


def normalised(rows: np.ndarray) -> np.ndarray:
    """Rows in any order, with -1 anywhere, in the standard form."""
    ordered = np.sort(rows.astype(np.int32).view(np.uint32), axis=1).view(np.int32)
    return np.ascontiguousarray(ordered[:, : max(1, (ordered >= 0).any(0).sum())])


def stacked(*parts: np.ndarray) -> np.ndarray:
    width = max(part.shape[1] if len(part) else 1 for part in parts)
    rows, done = np.full((sum(map(len, parts)), width), -1, np.int32), 0
    for part in filter(len, parts):
        rows[done : done + len(part), : part.shape[1]] = part
        done += len(part)
    return rows


def distinct(rows: np.ndarray) -> np.ndarray:
    """The first of each distinct row, in the order given."""
    return rows[np.sort(distinct_rows(rows)[0])]


def collected(fill: Callable[[np.ndarray], int], guess: int, width: int) -> np.ndarray:
    """The rows that `fill` writes. It is given room for some, and returns how many it has."""
    rows = np.full((guess, width), -1, np.int32)
    count = fill(rows)
    return rows[:count] if count <= guess else collected(fill, count, width)


class Family:
    """Sets, with an index of those that hold each variable."""

    def __init__(self, rows: np.ndarray, variables: int) -> None:
        self.rows = np.ascontiguousarray(rows, np.int32)
        row, axis = np.nonzero(rows >= 0)
        self.starts, items = group_by(rows[row, axis], variables)
        self.holders = row[items].astype(np.int32)
        self._marks = np.full(variables, -1, np.int64)

    def supersets(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a place in `rows` and a member that holds that row, in ascending order."""
        rows = np.ascontiguousarray(rows, np.int32)
        pairs = collected(
            lambda out: _supersets(rows, self.rows, self.starts, self.holders, out),
            4 * len(rows),
            2,
        )
        return pairs[:, 0], pairs[:, 1]

    def overlaps(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's distinct intersections with the members, from two variables to all but one.

        Returns the intersections, and the place in `rows` that each came from.
        """
        rows = np.ascontiguousarray(rows, np.int32)
        width = rows.shape[1]
        room = 8 * len(rows) + 64
        while True:
            out = np.full((room + 1, width + 1), -1, np.int32)
            count = _overlaps(rows, self.rows, self.starts, self.holders, out)
            if count >= 0:
                return np.ascontiguousarray(out[:count, :width]), out[:count, width]
            room *= 4

    def apart(self, rows: np.ndarray, row: np.ndarray, member: np.ndarray) -> np.ndarray:
        """For the pairs of `supersets`: whether the member is the first of its group.

        Two supersets of a row are in one group if they share a variable outside it. They then
        agree on the row once they agree on their own intersection.
        """
        leader = np.arange(len(row), dtype=np.int64)
        rows = np.ascontiguousarray(rows, np.int32)
        self._marks[:] = -1
        _group(rows, self.rows, row.astype(np.int32), member.astype(np.int32), self._marks, leader)
        return leader == np.arange(len(row))


@compiled
def _supersets(
    rows: np.ndarray, members: np.ndarray, starts: np.ndarray, holders: np.ndarray, out: np.ndarray
) -> int:
    count = 0
    for row in range(len(rows)):
        rarest, length = rows[row, 0], 0
        for variable in rows[row]:
            if variable >= 0:
                length += 1
                if starts[variable + 1] - starts[variable] < starts[rarest + 1] - starts[rarest]:
                    rarest = variable
        for index in range(starts[rarest], starts[rarest + 1]):
            member, found = holders[index], 0
            for axis in range(members.shape[1]):
                if found < length and members[member, axis] == rows[row, found]:
                    found += 1
            if found == length:
                if count < len(out):
                    out[count, 0], out[count, 1] = row, member
                count += 1
    return count


@compiled
def _overlaps(
    rows: np.ndarray, members: np.ndarray, starts: np.ndarray, holders: np.ndarray, out: np.ndarray
) -> int:
    """Returns -1 if `out` is too short."""
    count, width = 0, rows.shape[1]
    for row in range(len(rows)):
        # An intersection of two variables has one that is not the hub, whose list is long.
        first, hub, length = count, rows[row, 0], 0
        for variable in rows[row]:
            if variable >= 0:
                length += 1
                if starts[variable + 1] - starts[variable] > starts[hub + 1] - starts[hub]:
                    hub = variable
        for through in rows[row]:
            if through < 0 or through == hub or length < 3:
                continue
            for index in range(starts[through], starts[through + 1]):
                member, mine, shared = holders[index], 0, 0
                for axis in range(members.shape[1]):
                    variable = members[member, axis]
                    while mine < length and rows[row, mine] < variable:
                        mine += 1
                    if mine < length and rows[row, mine] == variable:
                        if variable < through and variable != hub:
                            shared = 0
                            break
                        out[count, shared] = variable
                        shared += 1
                for axis in range(shared, width):
                    out[count, axis] = -1
                new = 2 <= shared < length
                for earlier in range(first, count if new else first):
                    axis = 0
                    while axis < width and out[earlier, axis] == out[count, axis]:
                        axis += 1
                    new = new and axis < width
                if new:
                    out[count, width] = row
                    count += 1
                    if count == len(out):
                        return -1
    return count


@compiled
def _group(
    rows: np.ndarray,
    members: np.ndarray,
    row: np.ndarray,
    member: np.ndarray,
    marks: np.ndarray,
    leader: np.ndarray,
) -> None:
    first = 0
    for pair in range(len(row)):
        if row[pair] != row[first]:
            first = pair
        found = 0
        for variable in members[member[pair]]:
            if found < rows.shape[1] and variable == rows[row[pair], found]:
                found += 1
            elif variable >= 0:
                if marks[variable] >= first:
                    one, two = marks[variable], pair
                    while leader[one] != one:
                        leader[one] = leader[leader[one]]
                        one = leader[one]
                    while leader[two] != two:
                        two = leader[two]
                    leader[max(one, two)] = min(one, two)
                marks[variable] = pair
