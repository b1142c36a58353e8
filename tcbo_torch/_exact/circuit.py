"""Elimination as a tree of operations, each `out = smax over x of (a + b)` or just `a + b`.

The axes of every computed table stand in the order of their elimination, the last fastest. The
derivative of the root with respect to a leaf is that factor's marginal.
"""

import math
from typing import NamedTuple

import numpy as np

from tcbo_torch._jit import compiled, inlined

Array = np.ndarray

# The columns of `Circuit.operations`. A plain sum has the variable -1 and one state. `a` is the
# larger input, and a step is the stride of x in an input. The output's axes are the rows
# FIRST_AXIS to END_AXIS of `Circuit.axes`. Those from INNER_AXIS on make one block of BLOCK
# entries; the others stand in the order in which to loop over them.
VARIABLE, STATES, OUT, A, B, STEP_A, STEP_B, FIRST_AXIS, INNER_AXIS, END_AXIS, BLOCK = range(11)
# The columns of `Circuit.axes`, after VARIABLE and STATES.
STRIDE_OUT, STRIDE_A, STRIDE_B = 2, 3, 4
# The columns of `Circuit.buckets`, after VARIABLE.
FIRST_OPERATION, LAST_OPERATION, SHIFT = 1, 2, 3

_BLOCK_ENTRIES = 256
# No table has more axes, since each has at least two states.
_AXES = 64
# A table looks for room in only this many mini-buckets, so that a hub takes linear time.
_CANDIDATES = 32
_BEGIN, _LENGTH, _SIZE, _NEXT = range(4)


class Circuit(NamedTuple):
    """Tables 0 to F - 1 are the factors, table F is the number 0, and the last is the root.

    Attributes:
        starts: [F + 1], where each factor's entries lie among a model's.
        sizes: [tables], their entries.
        buckets: the mini-buckets, in order. Where a variable has several, each holds a further
            leaf, its SHIFT, on the variables that they all share. Otherwise that column is -1.
    """

    states: Array
    starts: Array
    operations: Array
    axes: Array
    sizes: Array
    buckets: Array

    @property
    def work(self) -> Array:
        """[operations]: the entries that each visits."""
        return self.sizes[self.operations[:, OUT]] * self.operations[:, STATES]

    @property
    def exact(self) -> bool:
        return bool((self.buckets[:, SHIFT] < 0).all())


def circuit_for(states: Array, scopes: Array, order: Array, limit: float = math.inf) -> Circuit:
    """Eliminate in `order`, splitting buckets of more than `limit` entries into mini-buckets."""
    states, scopes = np.array(states, np.int64), np.array(scopes, np.int32, order="C")
    room, width = len(scopes) + 2 * len(states) + 8, 12
    while True:
        *built, fitted = _build(states, scopes, order, float(min(limit, 2.0**62)), room, width)
        if fitted:
            return Circuit(states, *built)
        room, width = 2 * room, min(2 * width, _AXES)


@inlined
def _union(one: Array, ones: int, other: Array, others: int, out: Array) -> int:
    i = j = count = 0
    while i < ones or j < others:
        if j == others or (i < ones and one[i] < other[j]):
            out[count] = one[i]
            i += 1
        else:
            out[count] = other[j]
            i += i < ones and one[i] == other[j]
            j += 1
        count += 1
    return count


@inlined
def _sort_by_size(items: Array, count: int, tables: Array) -> None:
    gap = count
    while gap > 1:
        gap = max(1, gap * 2 // 5)
        for index in range(gap, count):
            item, at = items[index], index
            while at >= gap and tables[items[at - gap], _SIZE] < tables[item, _SIZE]:
                items[at] = items[at - gap]
                at -= gap
            items[at] = item


@compiled
def _split(
    items: Array,
    tables: Array,
    steps: Array,
    states: Array,
    limit: float,
    home: Array,
    common: Array,
) -> tuple[int, int]:
    """Put each table, largest first, where it adds least. Returns how many mini-buckets there
    are, and how many variables, listed in `common`, they all have."""
    held = np.empty((min(len(items), _CANDIDATES), 2 * _AXES), np.int64)
    lengths, sizes = np.zeros(len(held), np.int64), np.ones(len(held))
    joined, count, shared = np.empty(2 * _AXES, np.int64), 0, -1
    for index in range(len(items) + len(held)):
        best, least = -1, np.inf
        if index < len(items):
            scope, axes = steps[tables[items[index], _BEGIN] :], tables[items[index], _LENGTH]
            for bucket in range(max(0, count - len(held)), count):
                slot, size = bucket % len(held), 1.0
                for step in joined[: _union(held[slot], lengths[slot], scope, axes, joined)]:
                    size *= states[step]
                if size <= max(limit, sizes[slot]) and size / sizes[slot] < least:
                    best, least = bucket, size / sizes[slot]
        slot = (index if index >= len(items) else count if best < 0 else best) % len(held)
        if best < 0 and lengths[slot]:  # this mini-bucket is final
            kept = 0
            for step in held[slot, : lengths[slot]]:
                found = shared < 0
                for other in common[kept : max(shared, 0)]:
                    found |= other == step
                if found:
                    common[kept] = step
                    kept += 1
            shared, lengths[slot] = kept, 0
        if index < len(items):
            home[index] = count if best < 0 else best
            count += best < 0
            lengths[slot], sizes[slot] = _union(held[slot], lengths[slot], scope, axes, joined), 1
            for axis in range(lengths[slot]):
                held[slot, axis] = joined[axis]
                sizes[slot] *= states[joined[axis]]
    return count, shared


@inlined
def _describe(
    operation: Array, axes: Array, tables: Array, steps: Array, strides: Array, states: Array
) -> None:
    """Fill in an operation and its output, given its inputs and whether it has a variable."""
    out, a, b = tables[operation[OUT]], tables[operation[A]], tables[operation[B]]
    i, j, at = a[_BEGIN], b[_BEGIN], out[_BEGIN]
    end_a, end_b, first = i + a[_LENGTH], j + b[_LENGTH], operation[FIRST_AXIS]
    operation[STEP_A] = operation[STEP_B] = count = 0
    while i < end_a or j < end_b:
        step = steps[i] if j == end_b or (i < end_a and steps[i] < steps[j]) else steps[j]
        in_a, in_b = i < end_a and steps[i] == step, j < end_b and steps[j] == step
        stride_a, stride_b = strides[i] if in_a else 0, strides[j] if in_b else 0
        i, j = i + in_a, j + in_b
        if step == operation[VARIABLE]:
            operation[STEP_A], operation[STEP_B] = stride_a, stride_b
        else:
            axis = axes[first + count]
            axis[VARIABLE], axis[STATES] = step, states[step]
            axis[STRIDE_A], axis[STRIDE_B], steps[at + count] = stride_a, stride_b, step
            count += 1
    size, block, inner = 1, 1, count
    for index in range(count - 1, -1, -1):
        axes[first + index, STRIDE_OUT] = strides[at + index] = size
        size *= axes[first + index, STATES]
        if size <= _BLOCK_ENTRIES or block < 8:
            block, inner = size, index
    out[_LENGTH], out[_SIZE] = count, size
    operation[INNER_AXIS], operation[END_AXIS] = first + inner, first + count
    operation[BLOCK] = block
    # b's axes go outermost, so that one copy of a block of b serves many blocks of a.
    for index in range(first + 1, first + inner):
        place = index
        while place > first and axes[place, STRIDE_B] and not axes[place - 1, STRIDE_B]:
            for column in range(5):
                moved = axes[place, column]
                axes[place, column], axes[place - 1, column] = axes[place - 1, column], moved
            place -= 1


@compiled
def _build(
    given: Array, scopes: Array, order: Array, limit: float, room: int, width: int
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """Within this function a variable goes by its step in `order`. Bucket N holds the numbers."""
    count, zero = len(order), len(scopes)
    step_of, states, head = np.full((3, count + 1), -1, np.int64)
    for step in range(count):
        step_of[order[step]], states[step] = step, given[order[step]]
    tables = np.empty((zero + 1 + 2 * room, 4), np.int64)
    steps, strides = np.empty((2, scopes.size + 2 * room * width + 4 * _AXES), np.int64)
    operations, buckets = np.empty((room, 11), np.int64), np.empty((room, 4), np.int64)
    axes, starts = np.empty((room * width + _AXES, 5), np.int64), np.zeros(zero + 1, np.int64)
    items, home, chain, link = np.empty((4, len(tables)), np.int64)
    common, used = np.empty(2 * _AXES, np.int64), 0
    for table in range(zero + 1):
        begin, size = used, 1
        for axis in range(scopes.shape[1] - 1 if table < zero else -1, -1, -1):
            variable = scopes[table, axis]
            if variable >= 0 and given[variable] > 1:
                at = used
                while at > begin and steps[at - 1] > step_of[variable]:
                    steps[at], strides[at] = steps[at - 1], strides[at - 1]
                    at -= 1
                steps[at], strides[at] = step_of[variable], size
                size *= given[variable]
                used += 1
        tables[table, _BEGIN], tables[table, _LENGTH] = begin, used - begin
        tables[table, _SIZE] = size
        if table < zero:
            starts[table + 1] = starts[table] + size
            step = steps[begin] if used > begin else count
            tables[table, _NEXT], head[step] = head[step], table

    made, done, rows, parts, fitted = zero + 1, 0, 0, 0, True
    for step in range(count + 1):
        if states[step] == 1 or not fitted:
            continue
        inputs, table = 0, head[step]
        while table >= 0:
            items[inputs], home[inputs], table = table, 0, tables[table, _NEXT]
            inputs += 1
        _sort_by_size(items, inputs, tables)
        pieces, shared = 1, 0
        if inputs > 1 and step < count and limit < 2.0**62:
            pieces, shared = _split(items[:inputs], tables, steps, states, limit, home, common)
        for piece in range(pieces):
            chain[piece] = -1
        for index in range(inputs):
            link[index], chain[home[index]] = chain[home[index]], index
        for piece in range(pieces):
            fitted = done < room and used + _AXES < len(steps)
            if not fitted:
                break
            shift = -1
            if pieces > 1:
                shift, size = made, 1
                for axis in range(shared - 1, -1, -1):
                    steps[used + axis], strides[used + axis] = common[axis], size
                    size *= states[common[axis]]
                tables[made, _BEGIN], tables[made, _LENGTH], tables[made, _SIZE] = (
                    used,
                    shared,
                    size,
                )
                made, used = made + 1, used + shared
            buckets[parts, FIRST_OPERATION], buckets[parts, SHIFT] = done, shift

            # Add up from the smallest table on. The last addition also eliminates.
            index, total, last = chain[piece], zero, False
            while not last:
                fitted = done < room and used + _AXES < len(steps) and rows + _AXES < len(axes)
                if not fitted:
                    break
                table = zero
                if shift >= 0 and tables[shift, _SIZE] <= tables[items[index], _SIZE]:
                    table, shift = shift, -1
                elif shift >= 0 and link[index] < 0 and total == zero:
                    total, table, shift, index = items[index], shift, -1, -1
                elif shift >= 0 and link[index] < 0:
                    table, shift = shift, -1
                elif index >= 0:
                    table, index = items[index], link[index]
                last = index < 0
                if total == zero and not last:
                    total = table
                    continue
                operation = operations[done]
                larger = tables[total, _SIZE] > tables[table, _SIZE]
                operation[A], operation[B] = (total, table) if larger else (table, total)
                operation[VARIABLE] = step if last and step < count else -1
                operation[STATES] = states[step] if last and step < count else 1
                operation[OUT], operation[FIRST_AXIS], tables[made, _BEGIN] = made, rows, used
                _describe(operation, axes, tables, steps, strides, states)
                total, rows, used = made, operation[END_AXIS], used + tables[made, _LENGTH]
                made, done = made + 1, done + 1
            if not fitted:
                break
            if step < count:
                buckets[parts, VARIABLE] = operations[done - 1, VARIABLE] = order[step]
                buckets[parts, LAST_OPERATION] = done - 1
                parts += 1
                later = steps[tables[total, _BEGIN]] if tables[total, _LENGTH] else count
                tables[total, _NEXT], head[later] = head[later], total
    for row in range(rows):
        axes[row, VARIABLE] = order[axes[row, VARIABLE]]
    sizes = np.empty(made, np.int64)
    for table in range(made):
        sizes[table] = tables[table, _SIZE]
    return starts, operations[:done], axes[:rows], sizes, buckets[:parts], fitted
