"""Steps on nodes and edges with a vector across a node's states. `Steps` gives the equations.

Some arguments are None or not, which Numba settles when it compiles:

- `hot`: whether T > 0.
- `totals`: where, among the messages, the nodes' running tables begin.
- `logs`: where a sweep leaves each node's log-belief.
- `chosen`: the array in which a decoding program leaves each node's state.
- `term`: a structured term, as `take` describes it.
- `size`: a tuple as long as every node has states. Loops and addresses then have constant sizes.
"""

import math
from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import first, flat, fma, like, rolled, windows
from tcbo_torch._backends.cpu.pairs import (
    BEGIN,
    CENTRE,
    COUNT,
    COUNTED,
    FIRST,
    GIVES,
    INVERSE,
    MOVE,
    NODE,
    OWN,
    PARTNER,
    SHARE,
    STEP,
    STOP,
    TAKES_STOP,
)
from tcbo_torch._backends.cpu.rows.marginals import WIDEST_BAND, soft_max, take
from tcbo_torch._backends.cpu.team import meet, my_part
from tcbo_torch._jit import compiled, inlined

# A node's record, and a link's: where its numbers begin, and its states. A link also has its table.
START, STATES, TABLE = range(3)
# Unused numbers round the messages and after the tables, for vectors that reach past an end.
MARGIN = 16


@inlined
def _place(records: Any, row: int, length: int, origin: int, width: Any, size: Any) -> Any:
    """START and STATES of a row of `nodes` or `links`."""
    if size is not None:
        return origin + row * (len(size) + -len(size) % len(width)), len(size)
    return np.int64(records[row * length + START]), np.int64(records[row * length + STATES])


@inlined
def _own(ends: Any, index: int, width: Any, size: Any) -> Any:
    """The message of a move."""
    messages, links, moves, shift = ends
    return messages + _place(links, moves[index * MOVE + OWN] + shift, 3, MARGIN, width, size)[0]


@inlined
def _grid_steps(
    program: Any, record: int, span: Any, numbers: Any, width: Any, hot: Any, term: Any, size: Any
) -> float:
    """`_node_step` for each shift of `span`, where it has two takes and then two gives."""
    steps, all_moves, step_rates, move_rates, _, links = program
    unary, tables, messages, belief = numbers
    step, heat = steps + record * STEP, step_rates + record * 4
    moves, rates = all_moves + step[FIRST] * MOVE, move_rates + step[FIRST] * 4
    states, stride = len(size), len(size) + -len(size) % len(width)
    rows, base = messages + MARGIN, unary + step[CENTRE] * stride
    three, four = rows + moves[2 * MOVE + OWN] * stride, rows + moves[3 * MOVE + OWN] * stride
    one, two, bound = rows + moves[OWN] * stride, rows + moves[MOVE + OWN] * stride, 0.0
    for start in range(span[0], span[1], 4):
        # Each node waits long for its own takes. A few nodes' takes first keep the core busy.
        stop = min(start + 4, span[1])
        for index in range(2):
            move = moves + index * MOVE
            own, partner = rows + move[OWN] * stride, rows + move[PARTNER] * stride
            places = links + (move[OWN] * 3 + TABLE)
            for shift in range(start, stop):
                table, at, its_rates = tables + places[shift * 3], shift * stride, rates + index * 4
                take(
                    table,
                    partner + at,
                    (states, states),
                    own + at,
                    its_rates,
                    belief,
                    width,
                    hot,
                    term,
                )
        for shift in range(start, stop):
            for part in range(stride // len(width)):
                at = shift * stride + part * len(width)
                belief[part * len(width)] = base[at] + one[at] + two[at] + three[at] + four[at]
            top = soft_max(belief, states, heat, width, hot)
            for part in range(stride // len(width)):
                at, value = shift * stride + part * len(width), top - belief[part * len(width)]
                three[at] = fma(value, rates[8 + SHARE], three[at])
                four[at] = fma(value, rates[12 + SHARE], four[at])
            bound += first(top)
    return bound if heat[COUNTED] > 0 else 0.0


@inlined
def _node_step(
    program: Any,
    record: int,
    shift: int,
    numbers: Any,
    width: Any,
    hot: Any,
    totals: Any,
    logs: Any,
    chosen: Any,
    term: Any,
    size: Any,
) -> float:
    steps, moves, step_rates, move_rates, nodes, links = program
    unary, tables, messages, belief = numbers
    step, heat = steps + record * STEP, step_rates + record * 4
    start, states = _place(nodes, step[CENTRE] + shift, 2, 0, width, size)
    low, gives, takes_stop, stop = step[FIRST], step[GIVES], step[TAKES_STOP], step[STOP]
    ends = messages, links, moves, shift
    if totals is not None:
        for index in range(low, takes_stop):
            _add(messages + (totals + start), _own(ends, index, width, size), -1.0, states, width)
    for index in range(low, takes_stop):
        move, rates = moves + index * MOVE, move_rates + index * 4
        partner, others = _place(links, move[PARTNER] + shift, 3, MARGIN, width, size)
        table = tables + links[(move[OWN] + shift) * 3 + TABLE]
        take(
            table,
            messages + partner,
            (states, others),
            _own(ends, index, width, size),
            rates,
            belief,
            width,
            hot,
            term,
        )
    at = 0
    while at < states:
        value = like(belief, unary[start + at]) if totals is None else messages[totals + start + at]
        for index in range(low, stop if totals is None else takes_stop):
            value += _own(ends, index, width, size)[at]
        belief[at] = value
        at += len(width)

    if chosen is not None:
        best, state = -math.inf, 0
        for other in range(states):
            if flat(belief)[other] > best:
                best, state = flat(belief)[other], other
        chosen[step[CENTRE] + shift] = state
        for index in range(low, stop):  # fixing a state forbids the others
            _add(_own(ends, index, width, size), belief, math.nan, states, width)
            flat(_own(ends, index, width, size))[state] = 0.0
        return 0.0

    top, at = soft_max(belief, states, heat, width, hot), 0
    while at < states:
        value, kept = top - belief[at], belief[at]
        for index in range(gives, stop):
            own, share = _own(ends, index, width, size), move_rates[index * 4 + SHARE]
            own[at], kept = fma(value, share, own[at]), fma(value, share, kept)
        if totals is not None:
            messages[totals + start + at] = kept
        if logs is not None:
            messages[logs + start + at] = -value * heat[INVERSE]
        at += len(width)
    return first(top) if heat[COUNTED] > 0 else 0.0


@inlined
def _add(target: Any, source: Any, factor: float, states: int, width: Any) -> None:
    at = 0
    while at < states:
        target[at] = fma(source[at], factor, target[at])
        at += len(width)


@inlined
def _edge_step(
    program: Any,
    record: int,
    shift: int,
    numbers: Any,
    width: Any,
    hot: Any,
    totals: Any,
    logs: Any,
    term: Any,
) -> float:
    steps, moves, step_rates, move_rates, nodes, links = program
    _, tables, messages, belief = numbers
    low, heat = steps[record * STEP + FIRST], step_rates + record * 4
    for index in range(low, low + 2):  # take both nodes' tables
        move = moves + index * MOVE
        link, at = links + (move[OWN] + shift) * 3, 0
        table = messages + (totals + nodes[(move[NODE] + shift) * 2 + START])
        while at < link[STATES]:
            messages[link[START] + at] -= table[at]
            table[at] = messages[link[START] + at] * 0.0
            at += len(width)
    for index in range(low, low + 2):  # their running tables hold the two marginals for now
        move = moves + index * MOVE
        link, across = links + (move[OWN] + shift) * 3, links + (move[PARTNER] + shift) * 3
        table = messages + (totals + nodes[(move[NODE] + shift) * 2 + START])
        sizes, partner = (link[STATES], across[STATES]), messages + across[START]
        take(tables + link[TABLE], partner, sizes, table, heat, belief, width, hot, term)
        _add(table, messages + link[START], -1.0, link[STATES], width)
    top = like(belief, 0.0)
    for index in range(low, low + 2):
        move = moves + index * MOVE
        link, start, at = links + (move[OWN] + shift) * 3, nodes[(move[NODE] + shift) * 2], 0
        table = messages + (totals + start)
        if index == low:
            top = soft_max(table, link[STATES], heat, width, hot)
        while at < link[STATES]:
            value = table[at] - top
            table[at] = value * move_rates[index * 4 + SHARE]
            messages[link[START] + at] += table[at]
            if logs is not None:
                messages[logs + start + at] = value * heat[INVERSE]
            at += len(width)
    return first(top)


@inlined
def _refresh(
    program: Any, numbers: Any, owners: np.ndarray, size: int, width: Any, totals: Any
) -> None:
    """Sum the running tables anew, so that rounding cannot pile up in them."""
    if totals is not None:
        nodes, links, unary, messages = program[4], program[5], numbers[0], numbers[2]
        for at in range(0, size, len(width)):
            messages[totals + at] = unary[at]
        for row in range(len(owners)):
            table, link = messages + (totals + nodes[owners[row] * 2 + START]), links + row * 3
            _add(table, messages + link[START], 1.0, link[STATES], width)


@inlined
def _steps(
    program: Any,
    record: int,
    span: Any,
    numbers: Any,
    width: Any,
    hot: Any,
    totals: Any,
    logs: Any,
    chosen: Any,
    term: Any,
    size: Any,
) -> float:
    """A record's step, with all its rows shifted by each of `range(*span)`."""
    step, bound = program[0] + record * STEP, 0.0
    if totals is not None:
        if step[CENTRE] < 0:
            for shift in range(span[0], span[1]):
                bound += _edge_step(program, record, shift, numbers, width, hot, totals, logs, term)
            return bound
    elif size is not None:  # noqa: SIM102, Numba removes only a branch that tests None alone
        if logs is None and step[STOP] - 2 == step[GIVES] == step[TAKES_STOP] == step[FIRST] + 2:
            return _grid_steps(program, record, span, numbers, width, hot, term, size)
    for shift in range(span[0], span[1]):
        bound += _node_step(
            program, record, shift, numbers, width, hot, totals, logs, chosen, term, size
        )
    return bound


@inlined
def _pointers(term: Any, spare: np.ndarray, width: Any) -> Any:
    if term is None:
        return None
    line, inside, reach, power, band = term
    middle = windows(line, width) + len(line) // 2
    return middle, windows(inside, width) + WIDEST_BAND, reach, power, windows(spare, width), band


@inlined
def _gaps(gaps: np.ndarray, model: int, hot: Any) -> Any:
    if hot is None:
        return None
    return gaps[model, 0], gaps[model, 1]


@inlined
def _row(array: Any, row: int) -> Any:
    if array is None:
        return None
    return flat(array) + row * array.shape[1]


@compiled
def sweep(
    arrays: tuple[np.ndarray, ...],
    level_starts: np.ndarray,
    owners: np.ndarray,
    scores: tuple[np.ndarray, ...],
    all_messages: np.ndarray,
    bounds: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    width: Any,
    hot: Any,
    totals: Any,
    logs: Any,
    chosen: Any,
    term: Any,
    size: Any,
    member: int,
    board: np.ndarray,
) -> None:
    """Each member of a team runs its part of every level, and writes its part of the bounds.

    `scores` are the unaries, the tables, each model's row in each, and its gaps for `take`.
    """
    rolled()
    steps, moves, step_rates, move_rates, nodes, links = arrays
    program = flat(steps), flat(moves), flat(step_rates), flat(move_rates), flat(nodes), flat(links)
    all_unary, all_tables, unary_rows, table_rows, gaps = scores
    members, shape = len(board) - 1, _pointers(term, scratch[1], width)
    for model in range(len(all_messages)):
        numbers = (
            windows(all_unary, width) + unary_rows[model] * all_unary.shape[1],
            windows(all_tables, width) + table_rows[model] * all_tables.shape[1],
            windows(all_messages, width) + model * all_messages.shape[1],
            windows(scratch[0], width),
        )
        states, heated = _row(chosen, model), _gaps(gaps, model, hot)
        for iteration in range(bounds.shape[1]):
            if member == 0:
                _refresh(program, numbers, owners, all_unary.shape[1], width, totals)
            bound = 0.0
            for level in range(len(level_starts) - 1):
                start, stop = flat(level_starts)[level], flat(level_starts)[level + 1]
                span = program[0][start * STEP + BEGIN], program[0][stop * STEP + BEGIN]
                low, high = my_part(span[0], span[1], flat(board), member, members)
                for record in range(start, stop):
                    begin, count = (
                        program[0][record * STEP + BEGIN],
                        program[0][record * STEP + COUNT],
                    )
                    part = max(low - begin, 0), min(high - begin, count)
                    bound += _steps(
                        program,
                        record,
                        part,
                        numbers,
                        width,
                        heated,
                        totals,
                        logs,
                        states,
                        shape,
                        size,
                    )
            bounds[model, iteration, 0] = bound
            if members > 1:
                meet(flat(board), member, members)
