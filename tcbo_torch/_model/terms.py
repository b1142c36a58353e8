"""Pairwise terms that store one weight an edge instead of a table."""

from dataclasses import dataclass

import numpy as np

from tcbo_torch._model.arguments import ArrayLike, non_negative

# J s s' is +J where the spins agree and -J where they differ.
SPIN_PROFILE = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class Potts:
    """The score `-weights` where an edge's two states differ, and 0 where they agree.

    Args:
        weights: [..., E], or one number for all edges.
    """

    weights: ArrayLike

    def _profile(self, states: int) -> np.ndarray:
        return 0.0 - np.minimum(np.arange(states), 1.0)


@dataclass(frozen=True, eq=False)
class TruncatedLinear:
    """The score `-weights * min(|a - b|, cap)` for the states a and b.

    Args:
        weights: [..., E], or one number for all edges.
        cap: one number, at least 0. `inf` leaves the penalty untruncated.
    """

    weights: ArrayLike
    cap: float

    def _profile(self, states: int) -> np.ndarray:
        return 0.0 - np.minimum(np.arange(states), non_negative(self.cap, "cap", infinite=True))


@dataclass(frozen=True, eq=False)
class TruncatedQuadratic:
    """The score `-weights * min((a - b) ** 2, cap)` for the states a and b.

    Args:
        weights: [..., E], or one number for all edges.
        cap: one number, at least 0. `inf` leaves the penalty untruncated.
    """

    weights: ArrayLike
    cap: float

    def _profile(self, states: int) -> np.ndarray:
        cap = non_negative(self.cap, "cap", infinite=True)
        return 0.0 - np.minimum(np.arange(states) ** 2, cap)


StructuredTerm = Potts | TruncatedLinear | TruncatedQuadratic
