"""When to give up."""

import math
import time


class OutOfTime(Exception):
    """The work was given up."""


class Clock:
    """A deadline on `time.monotonic` that any thread can bring forward."""

    def __init__(self, deadline: float | None = None) -> None:
        self.deadline = math.inf if deadline is None else deadline

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    def stop(self) -> None:
        self.deadline = -math.inf

    def check(self) -> None:
        if self.left < 0:
            raise OutOfTime
