"""TRW-S (the paper's Algorithm 5) on factors and variables: a forward scan and a backward one.

A variable takes from each factor that has an earlier variable, and gives the share rho to each
that has a later one. After the backward scan a factor's table is its conditional given its first
variable, so the bound counts `rho * H(rest | first)` for the factor, and for a variable the part
of its own entropy that those leave over.
"""

import numpy as np

from tcbo_torch._regions.regions import Regions, default_regions
from tcbo_torch._schedule.forest import exact_steps
from tcbo_torch._schedule.ordering import Sides, automatic_order, sides_for
from tcbo_torch._schedule.region_scan import region_scan
from tcbo_torch._schedule.steps import Request, Steps

# The exact schedule passes through a region once for each link, and may read all its links each
# time. Past this much work, and this many times that of a scan, the scan is used.
_SMALL_WORK, _MOST_SCANS = 1 << 20, 64


def trws(request: Request) -> Steps:
    regions, given = request.regions, request.order
    counting = None if request.cold else request.counting
    free = given is None and request.rho is None and counting is None
    if regions.plain and counting is None:
        steps = _scan(request, sides_for(regions, request.rho, given))
        return steps if steps.exact or not free else _exact(regions) or steps
    if free and (exact := _exact(regions)):
        return exact
    if given is None:
        given = automatic_order(default_regions(regions.graph)).order
    return region_scan(regions, given, counting, request.cold)


def _exact(regions: Regions) -> Steps | None:
    if len(regions.parent) >= len(regions):
        return None
    degree = np.diff(regions.ends[0])
    affordable = degree @ degree <= max(_SMALL_WORK, _MOST_SCANS * 2 * len(regions.parent))
    return exact_steps(regions) if affordable else None


def edge_weights(regions: Regions, sides: Sides, given: np.ndarray | None) -> np.ndarray:
    """[F]: rho by factor number, which is the caller's if `given`."""
    if given is not None:
        return _checked(given, regions, {"earlier": sides.has_earlier, "later": sides.has_later})
    chains = np.maximum(sides.earlier, sides.later).astype(np.int32)[regions.child]
    return 1 / sides.over_factors(np.maximum, chains)


def _scan(request: Request, sides: Sides) -> Steps:
    regions, order, place = request.regions, sides.order, sides.place
    variables, variable = len(order), regions.child
    has_earlier, has_later = sides.has_earlier, sides.has_later
    rho = edge_weights(regions, sides, request.rho)
    if request.cold and request.rho is None:
        # A max needs no agreement between the two ends' shares, and larger ones converge sooner.
        share = (1 / np.maximum(sides.earlier, sides.later).clip(1))[variable]
    else:
        share = rho[regions.parent - variables]

    link = np.arange(len(variable), dtype=np.int32)
    takes = np.stack([has_earlier, has_later])
    return Steps(
        centre=np.concatenate([order, order[::-1]]),
        weight=np.ones(2 * variables),
        step=np.concatenate([place, 2 * variables - 1 - place]),
        link=np.concatenate([link, link]),
        takes=takes.ravel(),
        share=(share * takes[::-1]).ravel(),
        region_weight=np.concatenate([np.ones(variables), rho]),
        exact=bool((rho == 1).all()),
        order=order,
        two_scans=True,
    )


def _checked(given: np.ndarray, regions: Regions, sides: dict[str, np.ndarray]) -> np.ndarray:
    """The caller's rho by factor number, if it meets TRW-S's condition."""
    variables, rho = len(regions.graph.states), np.empty(regions.graph.factor_starts[-1])
    if given.shape not in ((), rho.shape):
        raise ValueError(
            f"rho must be one number, or one for each of the {len(rho)} distinct factors of two or "
            f"more variables, not of shape {list(given.shape)}"
        )
    if not ((given > 0) & (given <= 1)).all():
        bad = given[~((given > 0) & (given <= 1))].flat[0]
        raise ValueError(f"rho must be above 0 and at most 1, not {bad}")
    rho[regions.graph.given_order()] = given
    most = 1.0
    for side, links in sides.items():
        sums = np.bincount(regions.child[links], rho[regions.parent[links] - variables], variables)
        if sums.max() > 1 + 1e-6:
            raise ValueError(
                f"rho breaks TRW-S's condition: it sums to {sums.max():.6g} over the edges from "
                f"variable {sums.argmax()} to {side} variables, and may sum to at most 1"
            )
        most = max(most, sums.max())
    # Three float32 thirds add up to a little more than 1, which would cost the guarantee.
    return rho / most
