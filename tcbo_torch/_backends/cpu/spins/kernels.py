"""Steps on spins. `spin_form` gives the tables.

Over s', the table `J s s' - n s'` has the `smax_t` marginal `constant + field * s`. With `low` and
`high` the smaller and the larger of |J| and |n|, at t = 0 the field is `low` with the sign of
`-J n`, and the constant is `high`. The constants stay in the edges, which adds them to the bound.

Five arguments of a sweep are None or not, which Numba settles when it compiles:

- `hot`: whether T > 0.
- `totals`: the row, among the messages, where the spins' running tables begin.
- `fields`: the row where a sweep leaves each spin's belief, as a field in units of temperature.
- `chosen`: the row where a decoding program leaves each spin; the "bound" is then the score.
- `plain`: whether those three are all None.
"""

import math
from typing import Any

import numpy as np

from tcbo_torch._backends.cpu.lanes import (
    copysign,
    first,
    flat,
    fma,
    like,
    maximum,
    minimum,
    opposed,
    rolled,
    rows_of,
    select,
    total,
    windows,
)
from tcbo_torch._backends.cpu.pairs import (
    BEGIN,
    CENTRE,
    COUNT,
    COUNTED,
    COUPLING,
    FIRST,
    GIVES,
    INVERSE,
    LAST,
    MOVE,
    NODE,
    OWN,
    PARTNER,
    RATE,
    SHARE,
    STEP,
    STOP,
    TAKES_STOP,
    UNIT,
)
from tcbo_torch._backends.cpu.softmax import LN2, exp2, log2, log2_ratio
from tcbo_torch._backends.cpu.team import meet, my_part
from tcbo_torch._jit import compiled, inlined


@inlined
def _marginal(coupling: Any, number: Any, rates: Any, wanted: bool, hot: Any) -> Any:
    """The field and, if `wanted`, the constant."""
    low, high = minimum(abs(coupling), abs(number)), maximum(abs(coupling), abs(number))
    if hot is not None:
        decay = rates[RATE] * like(rates, -2.0)
        far = 1.0 + exp2((high + low) * decay)
        near = 1.0 + exp2((high - low) * decay)
        half = rates[UNIT] * like(rates, 0.5)
        low = fma(log2_ratio(far, near), half, low)
        if wanted:
            high = fma(log2(far * near), half, high)
        return copysign(low, -(coupling * number)), high
    return maximum(minimum(opposed(number, coupling), abs(coupling)), -abs(coupling)), high


@inlined
def _soft_abs(field: Any, rates: Any, hot: Any) -> Any:
    """`smax_t` of `field * s`."""
    if hot is not None:
        decay = rates[RATE] * like(rates, -2.0)
        return fma(log2(1.0 + exp2(abs(field) * decay)), rates[UNIT], abs(field))
    return abs(field)


@inlined
def _step(
    program: Any,
    record: int,
    scores: Any,
    messages: Any,
    tally: Any,
    hot: Any,
    totals: Any,
    fields: Any,
    chosen: Any,
) -> Any:
    steps, moves, step_rates, move_rates = program
    step, heat = steps + record * STEP, step_rates + record * 4
    centre = step[CENTRE]
    if totals is not None:
        if centre < 0:
            pair, rates = moves + step[FIRST] * MOVE, move_rates + step[FIRST] * 4
            return tally + _edge_step(pair, rates, heat, scores, messages, hot, totals, fields)
        belief = messages[totals + centre]
    else:
        belief = like(messages, scores[centre])

    known = belief
    for index in range(step[FIRST], step[TAKES_STOP]):
        move, rates = moves + index * MOVE, move_rates + index * 4
        coupling = like(messages, scores[move[COUPLING]])
        field, constant = _marginal(coupling, messages[move[PARTNER]], rates, rates[LAST] > 0, hot)
        if totals is not None:
            belief -= messages[move[OWN]]
        belief += field
        if chosen is not None:
            known = fma(field, rates[LAST], known)
        else:
            messages[move[OWN]] = field
            tally = fma(constant, rates[LAST], tally)

    if chosen is not None:
        spin = select(belief > 0.0, 1.0, like(messages, -1.0))
        messages[chosen + centre] = spin
        for index in range(step[FIRST], step[STOP]):  # a fixed spin is an infinite field
            messages[moves[index * MOVE + OWN]] = spin * -math.inf
        return fma(spin, known, tally)

    if totals is None:
        for index in range(step[TAKES_STOP], step[STOP]):
            belief += messages[moves[index * MOVE + OWN]]
    kept = belief
    for index in range(step[GIVES], step[STOP]):
        row, share = moves[index * MOVE + OWN], move_rates[index * 4 + SHARE]
        messages[row], kept = fma(-belief, share, messages[row]), fma(-belief, share, kept)
    if totals is not None:
        messages[totals + centre] = kept
    if fields is not None:
        messages[fields + centre] = belief * heat[INVERSE]
    if heat[COUNTED] > 0:
        tally = fma(_soft_abs(belief, heat, hot), heat[COUNTED], tally)
    return tally


@inlined
def _edge_step(
    pair: Any, rates: Any, heat: Any, scores: Any, messages: Any, hot: Any, totals: Any, fields: Any
) -> Any:
    coupling = like(messages, scores[pair[COUPLING]])
    rest = messages[totals + pair[NODE]] - messages[pair[OWN]]
    across = messages[totals + pair[MOVE + NODE]] - messages[pair[MOVE + OWN]]
    tally = like(messages, 0.0)
    for _ in range(2):
        field, constant = _marginal(coupling, -across, heat, True, hot)
        belief = rest + field
        messages[totals + pair[NODE]] = belief * rates[SHARE]
        messages[pair[OWN]] = belief * rates[SHARE] - rest
        if fields is not None:
            messages[fields + pair[NODE]] = belief * heat[INVERSE]
        if rates[LAST] > 0:
            constant += _soft_abs(belief, heat, hot)
        tally = fma(constant, rates[SHARE], tally)
        pair, rates, rest, across = pair + MOVE, rates + 4, across, rest
    return tally


@inlined
def _grid_steps(
    program: Any,
    record: int,
    scores: Any,
    messages: Any,
    stop: int,
    stride: int,
    hot: Any,
    wanted: bool,
) -> Any:
    """`_steps` for two takes and then two gives, which is most of a scan over a grid."""
    step, heat = program[0] + record * STEP, program[2] + record * 4
    moves, rates = program[1] + step[FIRST] * MOVE, program[3] + step[FIRST] * 4
    field = scores + step[CENTRE]
    couplings = scores + moves[COUPLING], scores + moves[MOVE + COUPLING]
    partners = messages + moves[PARTNER], messages + moves[MOVE + PARTNER]
    taken = messages + moves[OWN], messages + moves[MOVE + OWN]
    given = messages + moves[2 * MOVE + OWN], messages + moves[3 * MOVE + OWN]
    shares, lasts = (rates[8 + SHARE], rates[12 + SHARE]), (rates[LAST], rates[4 + LAST])
    counted, tally, at = heat[COUNTED], like(messages, 0.0), 0
    while at < stop:
        coupling = like(messages, couplings[0][at])
        one, constant = _marginal(coupling, partners[0][at], rates, wanted, hot)
        tally = fma(constant, lasts[0], tally) if wanted else tally
        coupling = like(messages, couplings[1][at])
        two, constant = _marginal(coupling, partners[1][at], rates + 4, wanted, hot)
        tally = fma(constant, lasts[1], tally) if wanted else tally
        three, four = given[0][at], given[1][at]
        belief = like(messages, field[at]) + one + two + three + four
        taken[0][at], taken[1][at] = one, two
        given[0][at], given[1][at] = fma(-belief, shares[0], three), fma(-belief, shares[1], four)
        if counted > 0:
            tally = fma(_soft_abs(belief, heat, hot), counted, tally)
        at += stride
    return tally


@inlined
def _steps(
    program: Any,
    record: int,
    scores: Any,
    messages: Any,
    stop: int,
    stride: int,
    hot: Any,
    totals: Any,
    fields: Any,
    chosen: Any,
    plain: Any,
) -> Any:
    """A record's step, with all its rows shifted by each of `range(0, stop, stride)`."""
    if plain is not None:
        step = program[0] + record * STEP
        if step[STOP] - 2 == step[GIVES] == step[TAKES_STOP] == step[FIRST] + 2:
            # Two copies of the loop, so that neither holds registers for the other's sake.
            rates = program[3] + step[FIRST] * 4
            if rates[LAST] + rates[4 + LAST] > 0:
                return _grid_steps(program, record, scores, messages, stop, stride, hot, True)
            return _grid_steps(program, record, scores, messages, stop, stride, hot, False)
    tally, at = like(messages, 0.0), 0
    while at < stop:
        tally = _step(
            program, record, scores + at, messages + at, tally, hot, totals, fields, chosen
        )
        at += stride
    return tally


@inlined
def _refresh(scores: Any, messages: Any, owners: np.ndarray, totals: Any, spins: int) -> None:
    """Sum the running tables anew, so that rounding cannot pile up in them."""
    if totals is not None:
        for spin in range(spins):
            messages[totals + spin] = scores[spin]
        for row in range(len(owners)):
            messages[totals + flat(owners)[row]] += messages[row]


@compiled
def sweep_tiles(
    arrays: tuple[np.ndarray, ...],
    owners: np.ndarray,
    all_scores: np.ndarray,
    all_messages: np.ndarray,
    all_bounds: np.ndarray,
    width: Any,
    hot: Any,
    totals: Any,
    fields: Any,
    chosen: Any,
    plain: Any,
) -> None:
    """One model a lane. Adds to `all_bounds`."""
    rolled()
    program = flat(arrays[0]), flat(arrays[1]), flat(arrays[2]), flat(arrays[3])
    records, iterations = len(arrays[0]) - 1, all_bounds.shape[1]
    for tile in range(len(all_messages)):
        scores = rows_of(all_scores, width) + tile * all_scores.shape[1]
        messages = rows_of(all_messages, width) + tile * all_messages.shape[1]
        bounds = rows_of(all_bounds, width) + tile * iterations
        for iteration in range(iterations):
            _refresh(scores, messages, owners, totals, all_scores.shape[1] - len(owners) // 2)
            for start in range(0, records, 8):  # short sums in float32, the long one in float64
                tally = like(messages, 0.0)
                for record in range(start, min(start + 8, records)):
                    count = program[0][record * STEP + COUNT]
                    tally += _steps(
                        program,
                        record,
                        scores,
                        messages,
                        count,
                        1,
                        hot,
                        totals,
                        fields,
                        chosen,
                        plain,
                    )
                bounds[iteration] += tally


@compiled
def sweep_bundles(
    arrays: tuple[np.ndarray, ...],
    owners: np.ndarray,
    all_scores: np.ndarray,
    all_messages: np.ndarray,
    bounds: np.ndarray,
    width: Any,
    hot: Any,
    totals: Any,
    fields: Any,
    chosen: Any,
    plain: Any,
    level_starts: np.ndarray,
    member: int,
    board: np.ndarray,
) -> None:
    """One step a lane. Each member of a team runs its part of every level, and adds its part of
    the bounds."""
    rolled()
    program = flat(arrays[0]), flat(arrays[1]), flat(arrays[2]), flat(arrays[3])
    steps, members, one = program[0], len(board) - 1, (0,)
    for model in range(len(all_messages)):
        scores = windows(all_scores, one) + model * all_scores.shape[1]
        messages = windows(all_messages, one) + model * all_messages.shape[1]
        for iteration in range(bounds.shape[1]):
            if member == 0:
                _refresh(scores, messages, owners, totals, all_scores.shape[1] - len(owners) // 2)
            bound = 0.0
            for level in range(len(level_starts) - 1):
                start, stop = flat(level_starts)[level], flat(level_starts)[level + 1]
                span = steps[start * STEP + BEGIN], steps[stop * STEP + BEGIN]
                low, high = my_part(span[0], span[1], flat(board), member, members)
                for record in range(start, stop):
                    begin = steps[record * STEP + BEGIN]
                    at, end = max(low - begin, 0), min(high - begin, steps[record * STEP + COUNT])
                    whole = max(end - at, 0) // len(width) * len(width)
                    if whole:
                        own, rows = windows(scores, width) + at, windows(messages, width) + at
                        wide = _steps(
                            program,
                            record,
                            own,
                            rows,
                            whole,
                            len(width),
                            hot,
                            totals,
                            fields,
                            chosen,
                            plain,
                        )
                        bound += first(total(wide))
                    if (at := at + whole) < end:
                        own_one, row_one = scores + at, messages + at
                        rest = _steps(
                            program,
                            record,
                            own_one,
                            row_one,
                            end - at,
                            1,
                            hot,
                            totals,
                            fields,
                            chosen,
                            plain,
                        )
                        bound += first(rest)
            bounds[model, iteration, 0] += bound
            if members > 1:
                meet(flat(board), member, members)


@compiled
def write_answers(
    tiles: np.ndarray,
    fields: int,
    spin_rows: np.ndarray,
    assignment: np.ndarray,
    beliefs: np.ndarray,
    width: Any,
) -> None:
    """From `fields` on, a tile has the fields, the chosen spins, and as many spare rows and a
    vector more."""
    spins, lanes = len(spin_rows), tiles.shape[2]
    for tile in range(len(tiles)):
        numbers = flat(tiles) + (tile * tiles.shape[1] + fields) * lanes
        # The spare rows get the probability of the less likely state, with the field's sign.
        for at in range(0, spins * lanes, len(width)):
            field = windows(numbers, width)[at]
            odds = exp2(abs(field) * (-2 / LN2))
            windows(numbers, width)[2 * spins * lanes + at] = copysign(odds / (1.0 + odds), field)
        for lane in range(min(lanes, len(assignment) - tile * lanes)):
            start = (tile * lanes + lane) * spins
            states, pairs = flat(assignment) + start, flat(beliefs) + 2 * start
            for spin in range(spins):
                at = flat(spin_rows)[spin] * lanes + lane
                states[spin] = numbers[spins * lanes + at] > 0
                rare = numbers[2 * spins * lanes + at]
                down = math.copysign(1.0, rare) < 0
                pairs[2 * spin + down], pairs[2 * spin + 1 - down] = abs(rare), 1 - abs(rare)
