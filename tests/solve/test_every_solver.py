"""Whatever made a result, it indexes, saves, and gives its bound a gradient."""

import pytest
import torch

import tcbo_torch as tcbo
from tests.oracles import assert_close, exact_belief, joint_of

EDGES = tcbo.spin_glass((3, 3)).edges


def named(method, temperature=1.0):
    return lambda model: tcbo.solve(model, method, temperature, max_iter=300, tol=1e-9)


SOLVERS = {
    "maximize": tcbo.maximize,
    "maximize by search": lambda model: tcbo.maximize(model, max_table=4),
    "log_partition": tcbo.log_partition,
    "log_partition by bounds": lambda model: tcbo.log_partition(
        model, max_table=8, time_limit=None
    ),
    "junction tree": lambda m: tcbo.solve(m, "trws", 1.0, regions=tcbo.regions.junction_tree(m)),
    **{method: named(method) for method in ("tree", "trw", "bp", "norm_product")},
}


def glasses(scale):
    source = tcbo.spin_glass((3, 3), (2, 2), scale, dtype=torch.float64)
    return [x.clone().requires_grad_() for x in (source.couplings, source.fields)]


@pytest.mark.parametrize("name", SOLVERS)
def test_a_part_of_the_result_is_saved_and_differentiated(name, tmp_path):
    couplings, fields = glasses(9.0 if "maximize" in name else 0.3)
    whole = SOLVERS[name](tcbo.ising(EDGES, couplings, fields))
    part = whole[1]
    tcbo.save(part, tmp_path / "part")
    loaded = tcbo.load(tmp_path / "part")
    assert torch.equal(loaded.bound, whole.bound[1])
    assert_close(loaded.correlations, whole.correlations[1])
    part.bound.sum().backward()
    assert not couplings.grad[0].any() and not fields.grad[0].any()
    assert_close(couplings.grad[1], loaded.correlations)
    assert_close(fields.grad[1], loaded.magnetizations)


@pytest.mark.parametrize("name", ["log_partition", "junction tree"])
def test_an_exact_log_z_has_the_exact_gradient(name):
    couplings, fields = glasses(2.0)
    model = tcbo.ising(EDGES, couplings, fields)
    SOLVERS[name](model).bound.sum().backward()
    for number, edge in enumerate(EDGES.tolist()):
        mean = exact_belief(joint_of(model), edge, 1.0) @ [-1, 1] @ [-1, 1]
        assert_close(couplings.grad[..., number].flatten(), mean)


@pytest.mark.parametrize("name", ["tree", "trw", "bp", "norm_product"])
def test_the_other_methods_match_finite_differences(name):
    couplings, fields = (x[0, 0].detach().requires_grad_() for x in glasses(0.3))
    SOLVERS[name](tcbo.ising(EDGES, couplings, fields)).bound.backward()
    steps = torch.tensor([[1 + 1e-4], [1 - 1e-4]], dtype=torch.float64)
    up, down = SOLVERS[name](tcbo.ising(EDGES, couplings * steps, fields * steps)).bound
    assert_close(couplings.grad @ couplings + fields.grad @ fields, (up - down) / 2e-4, 1e-5)
