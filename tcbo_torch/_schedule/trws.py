"""TRW-S (the paper's Algorithm 5) on factors and variables: a forward scan and a backward one.

A variable takes from each factor that has an earlier variable, and gives the share rho to each
that has a later one. After the backward scan a factor's table is its conditional given its first
variable, so the bound counts `rho * H(rest | first)` for the factor, and for a variable the part
of its own entropy that those leave over.
"""

import numpy as np

from tcbo_torch._regions.indexing import inverse
from tcbo_torch._regions.regions import Regions
from tcbo_torch._schedule.steps import Request, Steps


def trws(request: Request) -> Steps:
    regions = request.regions
    variables = len(regions.graph.states)
    order = np.arange(variables) if request.order is None else request.order
    variable, factor = regions.child, regions.parent - variables
    place = inverse(order)[variable]
    firsts = np.flatnonzero(np.diff(factor, prepend=-1))
    has_earlier = place > np.minimum.reduceat(place, firsts)[factor]
    has_later = place < np.maximum.reduceat(place, firsts)[factor]

    if request.rho is None:
        chains = np.maximum(
            np.bincount(variable[has_earlier], minlength=variables),
            np.bincount(variable[has_later], minlength=variables),
        )[variable]
        rho = 1 / np.maximum.reduceat(chains, firsts)
        # A max needs no agreement between the two ends' shares, and larger ones converge sooner.
        share = 1 / chains if request.cold else rho[factor]
    else:
        rho = _checked(request.rho, regions, {"earlier": has_earlier, "later": has_later})
        share = rho[factor]

    link = np.arange(len(variable), dtype=np.int32)
    return Steps(
        centre=np.concatenate([order, order[::-1]]),
        weight=np.ones(2 * variables),
        step=np.concatenate([place, 2 * variables - 1 - place]),
        link=np.concatenate([link, link]),
        takes=np.concatenate([has_earlier, has_later]),
        share=np.concatenate([share * has_later, share * has_earlier]),
        region_weight=np.concatenate([np.ones(variables), rho]),
        exact=bool((rho == 1).all()),
        order=order,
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
