"""Threads: on separate pieces of work, or in step with each other inside one kernel."""

import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from tcbo_torch._jit import inlined

# A board has a cache line for the flag that abandons the work, then one for each thread.
_LINE = 16
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def together(count: int, work: Callable[[int], None], abandon: Callable[[], None]) -> None:
    """Run `work(0)` here and the other numbers on new threads. After any error or Ctrl-C,
    `abandon` must make them all return soon."""
    errors: list[BaseException] = []

    def guarded(number: int) -> None:
        try:
            work(number)
        except BaseException as error:
            errors.append(error)
            abandon()

    threads = [threading.Thread(target=guarded, args=(n,), daemon=True) for n in range(1, count)]
    try:
        for thread in threads:
            thread.start()
        work(0)
        for thread in threads:
            thread.join()
    except BaseException:
        abandon()
        raise
    if errors:
        raise errors[0]


def in_step(count: int, work: Callable[[int, np.ndarray], None]) -> None:
    """Run `work(member, board)` on `count` threads, whose kernels `meet` at the board."""
    board = np.zeros((count + 1, _LINE), np.int64)
    if count == 1:
        work(0, board)
    else:
        together(count, lambda member: work(member, board), lambda: board[0].fill(1))


def divide(level_starts: np.ndarray, costs: np.ndarray, members: int) -> np.ndarray:
    """[phases, members + 1]: each level's steps in parts of about equal cost. Alone, one phase."""
    if members == 1:
        return np.array([[0, len(costs)]])
    spent = np.concatenate([[0], np.cumsum(costs)])
    low, high = spent[level_starts[:-1], None], spent[level_starts[1:], None]
    middles = (spent[:-1] + spent[1:]) / 2
    return np.searchsorted(middles, low + (high - low) * np.linspace(0, 1, members + 1))


@intrinsic
def _post(_: Any, board: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store_atomic(values[2], builder.gep(values[0], [values[1]]), "release", 8)
        return context.get_dummy_value()

    return types.void(board, types.intp, types.int64), emit


@intrinsic
def _peek(_: Any, board: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8)

    return types.int64(board, types.intp), emit


@intrinsic
def _give_way(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _YIELD), [])
        return context.get_dummy_value()

    return types.void(), emit


@inlined
def meet(board: Any, member: int, members: int) -> None:
    """Wait until every member has come here as often as this one. `board` is `flat`."""
    turn = board[(member + 1) * _LINE] + 1
    _post(board, (member + 1) * _LINE, turn)
    for other in range(members):
        spins = 0
        while _peek(board, (other + 1) * _LINE) < turn and not _peek(board, 0):
            spins += 1
            if spins > 2000:
                _give_way()


@inlined
def my_part(start: int, stop: int, board: Any, member: int, members: int) -> tuple[Any, Any]:
    """`meet`, and return this member's part of the range."""
    low, size = np.int64(start), np.int64(stop - start)
    if members == 1:
        return low, low + size
    meet(board, member, members)
    return low + size * member // members, low + size * (member + 1) // members
