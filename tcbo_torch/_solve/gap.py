"""When two bounds have met."""

import numpy as np

CLOSED = 1e-6
_ROUNDING = 1e-9


def settle(
    bound: np.ndarray, lower: np.ndarray, magnitude: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bound, the gap, and whether it is closed. `magnitude` is the model's largest score.

    Two float64 sums of the same terms may differ in their last digits, so a bound that far under
    `lower` is raised to it. A larger shortfall would be a fault, and is left to be seen.
    """
    floor = _ROUNDING * min(magnitude, 1.0)
    size = np.maximum(abs(bound), abs(lower))
    # The usual case, in few calls: on one small model they cost more than the iterations do.
    if np.count_nonzero((size < np.inf) & (bound >= lower)) == size.size:
        gap = bound - lower
        return bound.copy(), gap, gap <= np.maximum(CLOSED * size, floor)
    both = np.isfinite(bound) & np.isfinite(lower)
    gap = np.subtract(bound, lower, out=np.where(bound > lower, np.inf, 0.0), where=both)
    size = np.where(both, size, 0.0)
    rounded = (gap < 0) & (-gap <= _ROUNDING * size + floor)
    closed = both & (abs(gap) <= np.maximum(CLOSED * size, floor))
    return np.where(rounded, lower, bound), np.where(rounded, 0.0, gap), closed
