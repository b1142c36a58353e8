"""Why a model stopped."""

from enum import IntEnum


class Status(IntEnum):
    """The values of `Result.status`. Compare a tensor with them, or call `Status(int(value))`."""

    OPTIMAL = 0
    CONVERGED = 1
    OUT_OF_ITERATIONS = 2
    OUT_OF_TIME = 3
    INFEASIBLE = 4
    INTERRUPTED = 5

    @property
    def message(self) -> str:
        if self is Status.CONVERGED:
            return "converged with a gap"
        return self.name.lower().replace("_", " ")

    def __str__(self) -> str:
        return self.message
