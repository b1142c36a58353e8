"""Short decimal tokens to float64, all at once and several times faster than one by one.

A token is `digits * 10 ** power`. Where the digits are below 2^53 and the power is within 22 of
zero, both factors are exact in float64, so one multiplication or division rounds correctly
(Clinger, 1990). The result then has the same bits as `float(token)`.
"""

import numpy as np

_WIDEST = 17
_POWERS = np.array([float(10**power) for power in range(23)])


def short_decimals(
    characters: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of the tokens `characters[start:end]`, and which of them are settled.

    The others are too long, or are not plain decimals, and need a full parser.
    """
    # Tables of 0 and 1 have the most tokens a byte, and one digit needs no arithmetic.
    digit = characters[starts] - np.uint8(ord("0"))
    values, settled = digit.astype(np.float64), (ends - starts == 1) & (digit < 10)
    longer = np.flatnonzero(~settled)
    starts, ends = starts[longer], ends[longer]

    marks = np.flatnonzero(characters == ord("e"))
    marked = np.searchsorted(starts, marks, side="right") - 1
    exponents, _, points, plain = _fixed_point(characters, marks + 1, ends[marked])
    ends[marked] = marks
    digits, places, _, good = _fixed_point(characters, starts, ends)
    powers = -places.astype(np.int64)
    powers[marked] += exponents.astype(np.int64)
    good[marked] &= plain & (points == 0)
    good &= abs(powers) < len(_POWERS)
    scales = _POWERS.take(abs(powers), mode="clip")
    values[longer] = np.where(powers < 0, digits / scales, digits * scales)
    settled[longer] = good
    return values, settled


def _fixed_point(
    characters: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For tokens like -12.50: the digits as one signed number (-1250), how many of them follow
    the point (2), the number of points (1), and whether the token is of that form and exact."""
    first = characters.take(starts, mode="clip")
    negative = first == ord("-")
    starts = starts + (negative | (first == ord("+")))
    lengths = np.where(ends - starts <= _WIDEST, np.maximum(ends - starts, 0), 0).astype(np.uint8)
    digits = np.zeros(len(starts))
    counted, places, points = np.zeros((3, len(starts)), np.uint8)
    for column in range(int(lengths.max(initial=0))):
        character = characters[column:].take(starts, mode="clip")
        digit, inside = character - np.uint8(ord("0")), lengths > column
        is_digit = (digit < 10) & inside
        digits *= np.uint8(9) * is_digit + np.uint8(1)
        digits += digit * is_digit
        counted += is_digit
        places += is_digit & (points > 0)
        points += (character == ord(".")) & inside
    good = (counted > 0) & (points <= 1) & (counted + points == lengths) & (digits < 2**53)
    return np.where(negative, -digits, digits), places, points, good
