import pytest
import torch

import tcbo_torch as tcbo
from tests.oracles import (
    BACKENDS,
    METHODS,
    assert_close,
    assert_falls,
    exact_value,
    joint_of,
    random_model,
)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("method", METHODS)
def test_accelerated_bounds_fall_and_stay_above_the_truth(method, temperature, backend):
    for seed in range(9, 18):
        model = random_model(seed)
        options = {"max_iter": 16, "tol": 0, "backend": backend}
        result = tcbo.solve(model, method, temperature, accelerate=True, **options)
        assert_falls(result.history)
        truth = torch.tensor(exact_value(joint_of(model), temperature))
        assert (result.history >= truth[:, None] - 1e-9).all()
        assert not result.beliefs.isnan().any()


def test_back_ends_take_the_same_leaps():
    model = tcbo.spin_glass((4, 4), batch=19, dtype=torch.float64)
    fast, plain = (
        tcbo.solve(model, temperature=1, accelerate=True, max_iter=45, backend=backend)
        for backend in ("numba", "torch")
    )
    assert_close(fast.history, plain.history, 1e-8)
    assert (fast.bound < tcbo.solve(model, temperature=1, max_iter=45).bound + 1e-8).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_papers_glass_needs_a_tenth_of_the_iterations(glasses, dtype):
    entry = glasses["strong"]
    model = tcbo.ising(entry["edges"], entry["couplings"], entry["fields"]).to(dtype)
    result = tcbo.solve(model, temperature=1, accelerate=True, max_iter=1300)
    assert abs(result.bound - entry["trws_sum_limit"]) < 1e-4
    assert_falls(result.history, 1e-12 if dtype == torch.float64 else 1e-6)


def test_accelerate_is_checked():
    model = tcbo.spin_glass((3, 3))
    with pytest.raises(TypeError, match="accelerate must be True or False"):
        tcbo.solve(model, accelerate=0.9)
    with pytest.raises(ValueError, match="bp has no use for it"):
        tcbo.solve(model, "bp", accelerate=True)
