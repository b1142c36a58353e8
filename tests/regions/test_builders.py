"""What the builders build, against sets and NetworkX."""

import itertools
import pickle
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import torch

import tcbo_torch as tcbo
from tcbo_torch import regions
from tests.oracles import assert_close, exact_value, joint_of, random_model
from tests.regions.variational import dense, small_glass


def tops(graph):
    children = set(graph.links[:, 1].tolist())
    return [scope for number, scope in enumerate(graph.regions) if number not in children]


def assert_sound(model, graph):
    """Every variable counts once, and two top regions are joined through all that they share."""
    scopes, cover = [set(scope) for scope in graph.regions], np.zeros(model.num_variables)
    for scope, number in zip(graph.regions, graph.counting.tolist(), strict=True):
        cover[list(scope)] += number
    assert_close(cover, 1, 1e-12)
    linked = nx.Graph(graph.links.tolist())
    linked.add_nodes_from(range(len(graph)))
    assert all(scopes[child] <= scopes[parent] for parent, child in graph.links.tolist())
    assert all(any(set(scope) <= held for held in scopes) for scope, _ in model.factors())
    shared = {frozenset(a) & frozenset(b) for a, b in itertools.combinations(tops(graph), 2)}
    for part in filter(None, shared):
        assert nx.is_connected(linked.subgraph(r for r, s in enumerate(scopes) if part <= s))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("shape", "size"),
    [((5, 6), (2, 3)), ((4, 4), (3, 3)), ((3, 4, 3), (2, 2, 2)), ((2, 5), (3, 2)), ((7,), (3,))],
)
def test_blocks_are_every_window(shape, size, periodic):
    model = tcbo.spin_glass(shape, periodic=periodic, seed=0)
    sites, windows = np.arange(model.num_variables).reshape(shape), set()
    for corner in np.ndindex(shape):
        if periodic or all(c <= max(n - s, 0) for c, s, n in zip(corner, size, shape, strict=True)):
            rolled = np.roll(sites, np.negative(corner), range(len(shape)))
            windows.add(tuple(np.sort(rolled[tuple(map(slice, size))], None).tolist()))
    graph = regions.blocks(model, size)
    assert sorted(tops(graph)) == sorted(windows)
    assert_sound(model, graph)
    bare = tcbo.ising(model.edges, model.couplings)
    assert regions.blocks(bare, size, shape).regions == graph.regions


def test_blocks_are_linked_to_their_next_neighbours_only():
    sizes = [len(scope) for scope in regions.blocks(small_glass((6, 7)), 3).regions]
    assert (sizes.count(9), sizes.count(6), set(sizes)) == (4 * 5, 4 * 4 + 3 * 5, {1, 6, 9})


def test_a_factor_outside_the_blocks_is_a_region():
    model = dense([(0, 1), (0, 8), (4, 5)], 2, seed=0)
    graph = regions.blocks(model, 2, (3, 3), periodic=False)
    assert (0, 8) in tops(graph)
    assert_sound(model, graph)


@pytest.mark.parametrize("length", [3, 4, 6])
def test_cycles_are_the_chordless_ones(length):
    for seed in range(6):
        network = nx.gnm_random_graph(12, 22, seed)
        model = tcbo.ising(list(network.edges), np.ones(22), np.zeros(12))
        graph = regions.cycles(model, length)
        expected = {tuple(sorted(cycle)) for cycle in nx.chordless_cycles(network, length)}
        assert {scope for scope in tops(graph) if len(scope) > 2} == expected
        assert_sound(model, graph)


def test_cycles_of_a_dense_graph():
    edges = [(one, two) for one in range(7) for two in range(7, 15)]
    model = tcbo.ising(edges, np.ones(len(edges)))
    graph = regions.cycles(model)
    assert len(tops(graph)) == 21 * 28
    assert_sound(model, graph)


def test_clusters_are_linked_across_the_pieces_in_which_they_are_sifted():
    sizes = np.bincount([len(s) for s in regions.blocks(tcbo.spin_glass((200, 201)), 2).regions])
    assert (sizes[4], sizes[2]) == (199 * 200, 199 * 199 + 198 * 200)


def test_a_closure_has_every_intersection():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        model = tcbo.factor_graph([2] * 9, [([0, 8], np.zeros((2, 2)))])
        clusters = [rng.permutation(8)[: rng.integers(2, 7)].tolist() for _ in range(7)]
        sets = {frozenset(cluster) for cluster in [*clusters, [0, 8]]}
        while more := {a & b for a in sets for b in sets if a & b} - sets:
            sets |= more
        graph = regions.closure(model, clusters)
        found = [frozenset(scope) for scope in graph.regions]
        assert len(set(found)) == len(found)
        assert sets <= set(found)
        assert all(len(scope) == 1 for scope in set(found) - sets)
        assert_sound(model, graph)


def test_default_links_go_to_the_largest_subsets():
    model = dense([(0, 1), (1, 2)], 2, seed=0)
    graph = regions.RegionGraph(model, [(2, 1, 0), {0, 1}, [1], np.array([2])], 1)
    assert graph.regions == [(0, 1, 2), (0, 1), (1,), (2,)]
    assert sorted(graph.links.tolist()) == [[0, 1], [0, 3], [1, 2]]


def test_built_in_counting_numbers_cover_each_variable_once():
    for seed in range(18):
        model = random_model(seed)
        if model.states.min() > 1:
            assert_sound(model, regions.junction_tree(model))
        assert_sound(model, regions.cycles(model))
        graph = regions.factors(model)
        cover = np.zeros(model.num_variables)
        for scope, number in zip(graph.regions, graph.counting.tolist(), strict=True):
            cover[list(scope)] += number
        assert_close(cover, 1, 1e-12)


def test_a_region_graph_serves_any_model_with_its_scopes():
    first = small_glass((3, 3))
    other = dense(first.edges.flip(0).tolist(), 2, seed=0)
    chosen = regions.factors(first).with_counting(np.linspace(1, 2, 21))
    by_scope = dict(zip(chosen.regions, chosen.counting.tolist(), strict=True))
    own = regions.factors(other)
    for theirs, mine in [
        (regions.blocks(first, 2), regions.blocks(other, 2, (3, 3))),
        (pickle.loads(pickle.dumps(regions.junction_tree(first))), regions.junction_tree(other)),
        (chosen, own.with_counting([by_scope[scope] for scope in own.regions])),
    ]:
        bounds = [tcbo.solve(other, "heskes", 1.0, regions=g).bound for g in (theirs, mine)]
        assert_close(*bounds)
        assert bounds[0] >= exact_value(joint_of(other), 1)[0] - 1e-9
    with pytest.raises(ValueError, match="other variables or states"):
        tcbo.solve(dense(first.edges.tolist(), 3, seed=0), regions=chosen)
    with pytest.raises(ValueError, match="other factors"):
        tcbo.solve(dense([(0, 8)], 2, seed=0), regions=chosen)
    with pytest.raises(ValueError, match=r"no region holds the factor on \(0, 8\)"):
        tcbo.solve(dense([(0, 8)], 2, seed=0), regions=regions.blocks(first, 2))


def test_a_graph_is_built_once():
    assert regions.blocks(small_glass((4, 4)), 2) is regions.blocks(small_glass((4, 4), seed=2), 2)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda m: regions.RegionGraph(m, [range(40)]),
            "40 variables .* 1,099,511,627,776 entries",
        ),
        (lambda m: regions.closure(m, [range(3600)]), "about 1e1084 entries"),
        (lambda m: regions.blocks(m, (5, 8)), "1,099,511,627,776 entries"),
        (lambda m: regions.blocks(m, (4, 6)), "in all"),
        (lambda m: regions.blocks(m, 3, max_table=500), "512 entries, over the limit of 500"),
        (lambda m: regions.cycles(m, max_table=8), "16 entries"),
        (lambda m: regions.junction_tree(m), "entries, over the limit of 16,777,216"),
    ],
)
def test_a_large_table_is_refused_before_it_is_allocated(build, words):
    model = tcbo.spin_glass((60, 60), seed=0)
    regions.junction_tree(small_glass((3, 3))), regions.cycles(small_glass((3, 3)))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=words):
            build(model)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


ALL = [(0, 1, 2, 3), (0, 1), (1,)]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ([[(0, 1), (2, 3)]], ValueError, "no region holds the factor on"),
        ([[]], ValueError, "no region holds variable 0"),
        ([[*ALL, ()]], ValueError, "region 3 is empty"),
        ([[*ALL, (4,)]], ValueError, "region 3 names variable 4, out of range"),
        ([[*ALL, (2, 2)]], ValueError, "variable 2 twice"),
        ([[*ALL, (1, 0)]], ValueError, "regions 1 and 3 have the same variables"),
        ([[*ALL, (0.5,)]], TypeError, "integers"),
        ([[0, 1]], TypeError, "list of variables"),
        ([ALL, [1, -1, 1]], ValueError, "region 1 .* must not be negative"),
        ([ALL, [1, np.nan, 1]], ValueError, "region 1 has the counting number nan"),
        ([ALL, [1, 1]], ValueError, "each of the 3 regions"),
        ([ALL, 1, [(1, 0)]], ValueError, "its parent lacks"),
        ([ALL, 1, [(0, 3)]], ValueError, "out of range"),
        ([ALL, 1, [(1, 1)]], ValueError, "to itself"),
        ([ALL, 1, [(0, 1), (0, 1)]], ValueError, "twice"),
        ([[*ALL, (1,)], 1, [(2, 3), (3, 2)]], ValueError, "cycle"),
        ([[*ALL, (1,)], 1, [(0, 2), (2, 3), (3, 2)]], ValueError, "cycle"),
    ],
)
def test_a_bad_region_graph_is_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        regions.RegionGraph(small_glass((2, 2)), *arguments)


def test_bad_blocks_are_refused():
    grid, bare = small_glass((3, 3)), dense([(0, 3)], 2, seed=0)
    for call, words in [
        (lambda: regions.blocks(bare, (2, 2)), "shape="),
        (lambda: regions.blocks(bare, (2, 2), (3, 3)), "9 sites"),
        (lambda: regions.blocks(grid, (2, 2, 2)), "each axis"),
        (lambda: regions.blocks(grid, (2, 0)), "at least 1"),
        (lambda: regions.cycles(grid, 2), "at least 3"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(TypeError, match="Model"):
        regions.factors(torch.zeros(3))
