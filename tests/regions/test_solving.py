"""Every method on every kind of region graph, against enumeration."""

import itertools

import numpy as np
import pytest
import torch

import tcbo_torch as tcbo
from tcbo_torch import regions, schedules
from tests.oracles import (
    BACKENDS,
    METHODS,
    assert_close,
    assert_falls,
    exact_belief,
    exact_value,
    joint_of,
    random_model,
)
from tests.regions.variational import glass, polytope, small_glass


def random_clusters(rng, variables, count=4):
    return [rng.permutation(variables)[: rng.integers(2, 5)].tolist() for _ in range(count)]


def layered(model, rng):
    """The caller's own graph: several layers, zeros in the middle, and enough cover."""
    graph = regions.closure(model, random_clusters(rng, model.num_variables))
    extra = rng.random(len(graph)) * (rng.random(len(graph)) < 0.5)
    return regions.RegionGraph(model, graph.regions, graph.counting.numpy() + extra)


BUILDERS = {
    "factors": lambda model, rng: regions.factors(model),
    "cycles": lambda model, rng: regions.cycles(model, 4),
    "blocks": lambda model, rng: regions.blocks(model, 2, (model.num_variables,)),
    "closure": lambda model, rng: regions.closure(model, random_clusters(rng, model.num_variables)),
    "default counting": lambda model, rng: regions.RegionGraph(model, layered(model, rng).regions),
    "layered": layered,
}


@pytest.mark.parametrize("temperature", [0, 0.7])
@pytest.mark.parametrize("builder", BUILDERS)
def test_bounds_fall_and_stay_above_the_truth(builder, temperature):
    for seed in range(18):
        model = random_model(seed)
        graph = BUILDERS[builder](model, np.random.default_rng(seed))
        truth = exact_value(joint_of(model), temperature)
        for method in METHODS[:3] if builder == "layered" else METHODS:
            result = tcbo.solve(model, method, temperature, regions=graph, max_iter=5, tol=0)
            assert result.guaranteed
            assert (result.history.numpy() >= truth[:, None] - 1e-9).all(), (seed, method)
            assert_falls(result.history)
            assert not result.beliefs.isnan().any()
            assert_close(result.score, model.score(result.assignment))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("temperature", [0, 0.7])
def test_a_junction_tree_is_exact_in_one_iteration(temperature, backend):
    methods = itertools.cycle([*METHODS, "tree"])
    for seed, method in zip(range(18), methods, strict=False):
        model = random_model(seed)
        scores, graph = joint_of(model), regions.junction_tree(model)
        result = tcbo.solve(model, method, temperature, regions=graph, backend=backend)
        truth = exact_value(scores, temperature)
        feasible = np.isfinite(truth)
        assert_close(result.bound, truth)
        assert (result.iterations == 1).all()
        assert (result.optimal.numpy() == feasible).all()
        if not temperature:
            assert_close(result.score, truth)
        scopes = [scope for scope, _ in model.factors() if scope]
        for scope in scopes:
            expected = exact_belief(scores[feasible], scope, temperature) if feasible.any() else 0
            assert_close(result.belief(scope)[feasible], expected)
            if len(scope) == 1:
                assert_close(result.beliefs[feasible, scope[0], : model.states[scope]], expected)


@pytest.mark.parametrize("name", ["strong", "weak"])
def test_two_by_two_blocks_reach_their_lp(glasses, name):
    model = glass(glasses[name])
    result = tcbo.solve(model, regions=regions.blocks(model, (2, 2), shape=(10, 10)))
    assert_close(result.bound, glasses[name]["lp_2x2_blocks"], 1e-8)


def test_three_by_three_blocks_prove_most_glasses():
    model = tcbo.spin_glass((10, 10), batch=256, seed=0)
    result = tcbo.solve(model, regions=regions.blocks(model, (3, 3)), max_iter=100)
    assert result.optimal.float().mean() >= 0.97
    exact = tcbo.solve(model[:16], regions=regions.junction_tree(model))
    assert (result.bound[:16] >= exact.score - 1e-9).all()
    assert_close(result.score[:16][result.optimal[:16]], exact.score[result.optimal[:16]], 1e-6)


@pytest.mark.parametrize("stem", ["Grids_12", "Promedus_24"])
def test_a_junction_tree_gives_the_published_answers(data, answers, stem):
    entry = answers[f"uai2014/{stem}.uai"]
    evidence = entry.get("evidence")
    model = tcbo.read(data / f"uai2014/{stem}.uai", evidence=evidence and data / evidence)
    graph = regions.junction_tree(model)
    best, summed = (tcbo.solve(model, temperature=t, regions=graph) for t in (0, 1))
    assert best.optimal
    assert summed.optimal
    assert_close(best.score, entry["best_score"], 1e-6)
    assert abs(summed.bound - entry["log_z"]) <= entry["log_z_tolerance"]
    listed = np.array((data / entry["marginals"]).read_text().split()[2:], float)
    assert_close(summed.beliefs, listed.reshape(-1, 3)[:, 1:], 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_lp_of_a_closure(method):
    model = small_glass((4, 4), coupling=9.0)
    graph = regions.closure(model, regions.blocks(model, 2).regions[:9])
    optimum = polytope(model, graph).linear_optimum()
    assert optimum < tcbo.solve(model).bound - 1
    for given in graph, regions.RegionGraph(model, graph.regions):
        assert_close(tcbo.solve(model, method, regions=given, max_iter=5000).bound, optimum, 1e-6)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("shape", "size"), [((4, 4), 2), ((4, 4), 3), ((3, 2, 3), 2)])
def test_sum_trws_on_blocks_is_a_bound_even_when_all_spins_move_together(shape, size, periodic):
    """One bit of entropy is the case in which a chain that counts a variable twice would fail."""
    drawn = small_glass(shape, periodic=periodic)
    couplings = torch.stack([drawn.couplings, drawn.couplings * 0, drawn.couplings * 0 + 30])
    model = tcbo.ising(drawn.edges, couplings)
    result = tcbo.solve(model, "trws", 1.0, regions=regions.blocks(drawn, size), max_iter=50)
    assert_falls(result.history)
    assert (result.bound.numpy() >= exact_value(joint_of(model), 1) - 1e-9).all()


def test_blocks_tighten_the_sum_bound(glasses):
    model = glass(glasses["weak"])
    result = tcbo.solve(model, "trws", 1.0, regions=regions.blocks(model, 2, (10, 10)))
    assert result.status == tcbo.Status.CONVERGED
    assert glasses["weak"]["log_z"] < result.bound < glasses["weak"]["trws_sum_limit"] - 5
    assert schedules.check(result).disagreement.max() < 1e-4


@pytest.mark.parametrize("method", ["trws", "heskes", "msd", "tree"])
def test_too_little_cover_is_solved_with_a_warning(method):
    model = small_glass((3, 3))
    graph = regions.blocks(model, 2).with_counting(0.05)
    with pytest.warns(UserWarning, match="not a guarantee") as caught:
        result = tcbo.solve(model, method, 1.0, regions=graph, max_iter=4)
    assert caught[0].filename == __file__
    assert not result.guaranteed
    assert not result.optimal
    assert tcbo.solve(model, method, regions=graph).optimal


def test_a_state_passes_between_methods_and_temperatures():
    model = small_glass((4, 4), coupling=9.0)
    graph = regions.blocks(model, 2)
    warm = tcbo.solve(model, "heskes", 1.0, regions=graph, max_iter=20)
    cold = tcbo.solve(model, regions=graph, state=warm.state)
    assert cold.optimal
    assert_close(cold.score, exact_value(joint_of(model), 0)[0])


def test_options_that_a_region_graph_overrides_are_refused():
    model = small_glass((3, 3))
    blocks = regions.blocks(model, 2)
    for method, options, words in [
        ("trws", {"regions": blocks, "rho": 0.5}, "default regions"),
        ("trws", {"regions": regions.junction_tree(model), "order": range(9)}, "exactly"),
        ("mplp", {"regions": blocks.with_counting(1), "temperature": 1}, "counts stars"),
    ]:
        with pytest.raises(ValueError, match=words):
            tcbo.solve(model, method, **options)


@pytest.mark.parametrize("method", ["trws", "heskes", "msd"])
def test_independent_variables_are_counted_no_more_than_once(method):
    rng = np.random.default_rng(0)
    edges = [pair for pair in itertools.combinations(range(25), 2) if rng.random() < 0.17]
    tangle = tcbo.ising(edges, np.zeros(len(edges)), np.zeros(25))
    cases = [(tangle, regions.cycles(tangle, length)) for length in (3, 4, 5)]
    cases.append((tangle, regions.closure(tangle, random_clusters(rng, 25, 30))))
    for periodic in False, True:
        for shape, size in ((12, 13), 2), ((12, 13), (3, 2)), ((6, 5, 5), 2):
            grid = small_glass(shape, coupling=0.0, field=0.0, periodic=periodic)
            cases.append((grid, regions.blocks(grid, size)))
    for model, graph in cases:
        result = tcbo.solve(model, method, 1.0, regions=graph, max_iter=2)
        assert_close(result.bound, model.num_variables * np.log(2))


@pytest.mark.parametrize("forbidden", [-np.inf, -1e20])
def test_forbidden_states_in_float32(forbidden):
    rng, edges = np.random.default_rng(0), small_glass((2, 4)).edges
    unary, tables = rng.normal(size=(4, 8, 3)), rng.normal(size=(4, len(edges), 3, 3))
    unary[:, 1, 1] = tables[:, 2, 0] = tables[:, 7, 2, 1] = forbidden
    model = tcbo.pairwise(edges, unary, tables).to(torch.float32)
    scores = joint_of(model)
    for graph in regions.junction_tree(model), regions.blocks(model, 2, (2, 4)):
        for temperature in 0, 1:
            result = tcbo.solve(model, temperature=temperature, regions=graph, max_iter=3, tol=0)
            assert_close(result.bound, exact_value(scores, temperature), 1e-9)
            assert_close(result.beliefs[:, 1], exact_belief(scores, [1], temperature), 1e-6)
