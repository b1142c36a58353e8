"""TRW-S on any region graph: every region is a node of one order, and every link is an edge.

A region with the weight w gives the share rho / w over each link to a later region. That is TRW-S
on monotonic chains of regions as long as rho sums to at most w on either side, and it counts the
entropy `sum of w H(region) - sum of rho H(link's child)`.

A pendant, a child with one parent and no children, stands outside the chains. It agrees with its
parent just before the parent's step, when the parent's table is its whole belief.
"""

from typing import NamedTuple

import numpy as np

from tcbo_torch._jit import compiled
from tcbo_torch._regions.clusters import depths
from tcbo_torch._regions.counting import SLACK, largest_over, singletons
from tcbo_torch._regions.indexing import inverse, spread, starts_of
from tcbo_torch._regions.regions import Regions
from tcbo_torch._schedule.ordering import by_first_mention, region_order
from tcbo_torch._schedule.steps import Steps, covers


class Edges(NamedTuple):
    """The links of the chains. `ends` is [2, E]: each link's earlier region, and its later one."""

    link: np.ndarray
    ends: np.ndarray
    degree: np.ndarray  # [2, R]: how many links lead to later regions, and to earlier ones


def region_scan(
    regions: Regions, order: np.ndarray, counting: np.ndarray | None, cold: bool
) -> Steps:
    count, parent, child = len(regions), regions.parent, regions.child
    sequence = region_order(regions, order)
    place = inverse(sequence).astype(np.int64)
    parents = np.bincount(child, minlength=count)
    is_leaf = np.bincount(parent, minlength=count) == 0
    pendant = is_leaf & (parents == 1)
    link, hung = np.flatnonzero(~pendant[child]), np.flatnonzero(pendant[child])
    ends = np.stack([parent[link], child[link]])
    ends = np.where(place[ends[0]] < place[ends[1]], ends, ends[::-1])
    edges = Edges(link, ends, np.stack([np.bincount(end, minlength=count) for end in ends]))
    between = is_leaf & (edges.degree == 1).all(0)

    share = 1 / edges.degree.max(0)[ends]
    if cold:
        weight = np.where(pendant, 0.0, 1.0)
    else:
        if counting is None:
            rho, weight = _chain_weights(regions, edges, place, pendant, between)
        else:
            rho, weight = _counted_weights(regions, edges, counting, pendant)
        np.divide(rho, weight[ends], out=share, where=weight[ends] > 0)

    # A child that would only pass its table on needs no step: its next parent takes from it.
    stepped, emptied = hung[weight[child[hung]] > 0], hung[weight[child[hung]] == 0]
    relay = between.copy()
    relay[ends[share < 1]] = False
    relay[child[np.isin(parent, parent[stepped])]] = False
    nodes, pendants, host = np.flatnonzero(~relay & ~pendant), child[stepped], parent[stepped]
    centre = np.concatenate([pendants, nodes])
    step_weight = np.concatenate([weight[pendants] + weight[host], weight[nodes]])
    kept = weight[host] / step_weight[: len(host)]

    scans, moves = [], []
    for side, position in enumerate((place, -place)):
        scan = np.argsort(position[np.concatenate([host, nodes])], kind="stable")
        step = np.zeros(count, np.int64)
        step[centre[scan]] = side * len(centre) + np.arange(len(centre))
        giver, receiver = ends[side], ends[1 - side]
        takes = relay[giver]
        moves += [
            (step[np.where(takes, receiver, giver)], link, takes, share[side] * ~takes),
            (step[pendants], stepped, np.ones(len(stepped), bool), kept),
        ]
        scans.append(scan)
        if not side:
            nothing = np.zeros(len(emptied))
            moves.append((step[parent[emptied]], emptied, nothing == 0, nothing))
    both = np.concatenate(scans)
    step, link, takes, share = (np.concatenate(part) for part in zip(*moves, strict=True))
    return Steps(
        centre[both],
        step_weight[both],
        step,
        link,
        takes,
        share,
        weight,
        guaranteed=counting is None or covers(regions, counting),
        order=by_first_mention(regions, sequence),
    )


def _counted_weights(
    regions: Regions, edges: Edges, counting: np.ndarray, pendant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """rho and w that count exactly `counting`: w is a region's number plus the rho from above."""
    count, parent, child = len(regions), regions.parent[edges.link], regions.child[edges.link]
    depth = depths(count, parent, child)
    side = (edges.ends[1] == parent).astype(np.int64)
    below = np.bincount(side * count + parent, minlength=2 * count).reshape(2, count)
    rho, weight, used = np.zeros(len(parent)), counting.copy(), np.zeros((2, count))
    for layer in range(depth.max()):
        now = np.flatnonzero(depth[parent] == layer)
        at = side[now], parent[now]
        rho[now] = np.maximum(weight[parent[now]] - used[at], 0) / below[at]
        np.add.at(weight, child[now], rho[now])
        np.add.at(used, (1 - side[now], child[now]), rho[now])
    return rho, weight


def _chain_weights(
    regions: Regions, edges: Edges, place: np.ndarray, pendant: np.ndarray, between: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """rho and w of explicit chains that cover every variable.

    A chain's entropy is at least that of all its variables together, so by Shearer's inequality
    the bound holds if each variable's chains weigh 1. Where rho changes along a chain, it stands
    for one chain at each level of weight. A variable that leaves a chain and returns counts once.
    """
    # A slot is a chain's passage through a region. The nearest links on both sides are paired.
    slots = np.where(pendant, 0, np.maximum(edges.degree.max(0), 1))
    starts, (owner, _) = starts_of(slots), spread(slots)
    slot = np.empty(edges.ends.shape, np.int64)
    distance = place[edges.ends[1]] - place[edges.ends[0]]
    for side, end in enumerate(edges.ends):
        by_end = np.argsort(end * np.int64(len(regions)) + distance, kind="stable")
        slot[side, by_end] = starts[end[by_end]] + spread(edges.degree[side])[1]
    following = np.full(len(owner), -1)
    following[slot[0]] = slot[1]
    heads = np.delete(np.arange(len(owner)), slot[1])

    def coverage(of_slot: np.ndarray, of_link: np.ndarray) -> np.ndarray:
        entering, cover = np.zeros(len(owner)), np.zeros(len(regions.graph.states))
        entering[slot[1]] = of_link
        chain, last = np.full((2, len(cover)), -1)
        _cover(regions.scopes, owner, heads, following, of_slot, entering, chain, last, cover)
        return cover

    chains = coverage(np.ones(len(owner)), np.ones(len(distance)))
    most = 1 / largest_over(chains, regions.scopes)
    child, rho = regions.child[edges.link], most[regions.parent[edges.link]]
    least = np.ones(len(regions))
    np.minimum.at(least, child, rho)
    rho = np.where(between[child], least[child], rho)
    of_slot = np.where(edges.degree.any(0), 0.0, most)[owner]
    for side in slot:
        of_slot[side] = np.maximum(of_slot[side], rho)
    weight = np.bincount(owner, of_slot, len(regions))

    # What a variable lacks goes to its own region, or else evenly to its top regions.
    lack, alone = 1 - coverage(of_slot, rho), singletons(regions)
    is_top = 1.0 * (np.bincount(regions.child, minlength=len(regions)) == 0)
    each = np.where((alone < 0) & (lack > SLACK), lack, 0) / regions.coverage(is_top)
    extra = is_top * largest_over(each, regions.scopes)
    lack -= regions.coverage(extra)
    lacking = (alone >= 0) & (lack > SLACK)
    extra[alone[lacking]] += lack[lacking]
    return rho, weight + extra


@compiled
def _cover(
    scopes: np.ndarray,
    owner: np.ndarray,
    heads: np.ndarray,
    following: np.ndarray,
    of_slot: np.ndarray,
    entering: np.ndarray,
    chain: np.ndarray,
    last: np.ndarray,
    cover: np.ndarray,
) -> None:
    for head in heads:
        before, slot = -1, head
        while slot >= 0:
            for variable in scopes[owner[slot]]:
                if variable >= 0 and chain[variable] != head:
                    chain[variable], last[variable] = head, slot
                    cover[variable] += of_slot[slot]
                elif variable >= 0 and last[variable] == before:
                    last[variable] = slot
                    cover[variable] += of_slot[slot] - entering[slot]
            before, slot = slot, following[slot]
