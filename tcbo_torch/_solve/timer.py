"""When to stop: at a deadline that waits while kernels compile, or on Ctrl-C."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from numba.core import event

from tcbo_torch._clock import Clock


class _Compiling(event.Listener):
    """Adds up the time in Numba's compiler, which runs on one thread at a time."""

    def __init__(self) -> None:
        self._depth = 0
        self._ledger: tuple[float, float | None] = 0.0, None

    def on_start(self, _: Any) -> None:
        self._depth += 1
        self._ledger = self.seconds, time.monotonic()

    def on_end(self, _: Any) -> None:
        self._depth = max(self._depth - 1, 0)
        self._ledger = self.seconds, time.monotonic() if self._depth else None

    @property
    def seconds(self) -> float:
        past, since = self._ledger
        return past if since is None else past + time.monotonic() - since


compiling = _Compiling()
event.register("numba:compile", compiling)


def now() -> float:
    return time.monotonic() - compiling.seconds


class Timer(Clock):
    """Runs out after `seconds` on the clock of `now`, or when `outer` does."""

    def __init__(self, seconds: float, outer: "Timer | None" = None) -> None:
        super().__init__(now() + seconds)
        self._outer = outer

    @property
    def left(self) -> float:
        return min(self.deadline - now(), self._outer.left if self._outer else math.inf)

    @property
    def stopped(self) -> bool:
        return self.deadline == -math.inf

    @contextlib.contextmanager
    def stopped_by_ctrl_c(self) -> Iterator[None]:
        """The first Ctrl-C stops the timer, and a second raises. A caller's handler stays."""

        def handle(*_: object) -> None:
            if self.stopped:
                raise KeyboardInterrupt
            self.stop()

        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
