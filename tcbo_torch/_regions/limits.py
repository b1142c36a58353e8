"""Refuse tables that are too large, before any is allocated."""

import math

import numpy as np

MAX_TABLE = 2**24
# All tables together may have this many times the entries of the largest one allowed.
_TOTAL = 64
_MOST_REGIONS = 2**22


def check_table(log_entries: float, variables: int, max_table: int) -> None:
    """For a region of so many variables, and the natural log of its number of entries."""
    if log_entries > math.log(min(max_table, 2**56)) + 1e-12:
        digits = log_entries / math.log(10)
        size = f"{round(math.exp(log_entries)):,}" if digits < 13 else f"about 1e{round(digits)}"
        raise ValueError(
            f"a region of {variables} variables needs a table of {size} entries, over the limit "
            f"of {max_table:,}; use smaller regions, or raise max_table"
        )


def check_total(entries: float, max_table: int) -> None:
    most = _TOTAL * max(max_table, MAX_TABLE)
    if entries > most:
        raise ValueError(
            f"the regions' tables have {entries:,.0f} entries in all, over the limit of {most:,}; "
            f"use smaller regions, or raise max_table, of which the total may be {_TOTAL} times"
        )


def check_sizes(states: np.ndarray, scopes: np.ndarray, max_table: int) -> None:
    if len(scopes):
        logs = np.append(np.log(states), 0.0)[scopes].sum(1)
        check_table(logs.max(), int((scopes[logs.argmax()] >= 0).sum()), max_table)
        check_total(np.exp(logs).sum().round(), max_table)


def most_regions(max_table: int) -> int:
    """How many regions a search may find before it gives up."""
    return _MOST_REGIONS * max(max_table, MAX_TABLE) // MAX_TABLE
