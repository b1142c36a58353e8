"""Linear-time operations on ragged index arrays.

A ragged array is `items` with `starts`: row r is `items[starts[r] : starts[r + 1]]`.
"""

import numpy as np

from tcbo_torch._jit import compiled


def starts_of(lengths: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def spread(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of these lengths, laid end to end: each item's row, and its place in that row."""
    row = np.repeat(np.arange(len(lengths)), lengths)
    return row, np.arange(len(row)) - starts_of(lengths)[row]


def rows_of(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item of the chosen rows: its row's place in `rows`, and its own index."""
    row, place = spread(starts[rows + 1] - starts[rows])
    return row, starts[rows][row] + place


def inverse(permutation: np.ndarray) -> np.ndarray:
    places = np.empty(len(permutation), np.int32)
    places[permutation] = np.arange(len(permutation), dtype=np.int32)
    return places


def group_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ragged array whose row k lists, in order, where `keys` is k. Keys are below `count`."""
    if len(keys) and not 0 <= keys.min() <= keys.max() < count:
        raise IndexError(f"keys must be from 0 to {count - 1}")
    starts, items = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int32)
    _place(np.ascontiguousarray(keys, np.int32), starts, items)
    return starts[:-1], items


@compiled
def _place(keys: np.ndarray, starts: np.ndarray, items: np.ndarray) -> None:
    """Row k's cursor is `starts[k + 1]`, which therefore ends where row k + 1 begins."""
    for key in keys:
        starts[key + 2] += 1
    for row in range(2, len(starts)):
        starts[row] += starts[row - 1]
    for index in range(len(keys)):
        items[starts[keys[index] + 1]] = index
        starts[keys[index] + 1] += 1


def levels_of(
    starts: np.ndarray, touched: np.ndarray, own: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give each of a sequence of steps the earliest level that keeps the sequence's result.

    Step s touches the thing `own[s]` and row s of `touched`, all below `count`. It comes after
    every earlier step that touches one of them. Returns each step's level, and for each thing
    the last step that touches it, or -1.
    """
    level, last = np.zeros(len(own), np.int32), np.full(count, -1, np.int32)
    _level(starts, *(np.ascontiguousarray(x, np.int32) for x in (touched, own)), level, last)
    return level, last


@compiled
def _level(
    starts: np.ndarray, touched: np.ndarray, own: np.ndarray, level: np.ndarray, last: np.ndarray
) -> None:
    for step in range(len(own)):
        for index in range(starts[step] - 1, starts[step + 1]):
            thing = own[step] if index < starts[step] else touched[index]
            before = last[thing]
            if 0 <= before < step and level[before] >= level[step]:
                level[step] = level[before] + 1
            last[thing] = step


def connected_order(starts: np.ndarray, neighbours: np.ndarray, wish: np.ndarray) -> np.ndarray:
    """The order `wish` of a graph's nodes, except that a node waits for one of its neighbours.

    Only the first node of each component has no earlier neighbour.
    """
    order, marks = np.empty(len(wish), np.int32), np.zeros(len(wish), np.int8)
    _connect(starts, neighbours.astype(np.int32, copy=False), wish.astype(np.int32), marks, order)
    return order


@compiled
def _connect(
    starts: np.ndarray,
    neighbours: np.ndarray,
    wish: np.ndarray,
    marks: np.ndarray,
    order: np.ndarray,
) -> None:
    reached, waiting, placed = 1, 2, 3
    count = spread_from = 0
    for turn in range(2 * len(wish)):
        node = wish[turn % len(wish)]
        if marks[node] == placed:
            continue
        if marks[node] != reached and 0 < turn < len(wish):
            marks[node] = waiting
            continue
        marks[node], order[count] = placed, node
        count += 1
        while spread_from < count:
            node = order[spread_from]
            spread_from += 1
            for index in range(starts[node], starts[node + 1]):
                other = neighbours[index]
                if marks[other] == waiting:
                    marks[other], order[count] = placed, other
                    count += 1
                elif marks[other] != placed:
                    marks[other] = reached
