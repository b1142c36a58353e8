"""A line of progress on a terminal."""

import sys
import time
from types import TracebackType

_PAUSE = 0.2


class Progress:
    """Rewrites one line of standard error, at most five times a second, and clears it at the end.

    Args:
        wanted: None means only if standard error is a terminal.
    """

    def __init__(self, wanted: bool | None) -> None:
        self.shown = bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted
        self._due = time.monotonic() + (_PAUSE if wanted is None else 0)
        self._width = 0

    def update(self, fraction: float, text: str) -> None:
        if self.shown and time.monotonic() >= self._due:
            self._due = time.monotonic() + _PAUSE
            line = f"[{'#' * round(20 * min(fraction, 1)):<20}] {text}"
            print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)
