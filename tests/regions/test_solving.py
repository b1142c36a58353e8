"""Every method on every kind of region graph, against enumeration."""

import itertools

import numpy as np
import pytest

import tcbo_torch as tcbo
from tcbo_torch import regions
from tests.oracles import (
    assert_close,
    assert_falls,
    exact_belief,
    exact_value,
    joint_of,
    random_model,
)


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
        for method in "trws", "heskes", "msd", "mplp"[: 4 * (builder in ("cycles", "closure"))]:
            if method:
                result = tcbo.solve(model, method, temperature, regions=graph, max_iter=5, tol=0)
                assert result.guaranteed
                assert (result.history.numpy() >= truth[:, None] - 1e-9).all(), (seed, method)
                assert_falls(result.history)
                assert not result.beliefs.isnan().any()
                assert_close(result.score, model.score(result.assignment))


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("temperature", [0, 0.7])
def test_a_junction_tree_is_exact_in_one_iteration(temperature, backend):
    methods = itertools.cycle(["trws", "heskes", "msd", "mplp"])
    for seed, method in zip(range(36), methods, strict=False):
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
