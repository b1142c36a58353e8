"""Public models, whose answers others have worked out."""

import pytest
import torch

import tcbo_torch as tcbo
from tests.oracles import BACKENDS, METHODS, assert_close, assert_falls


def glass(entry):
    return tcbo.ising(entry["edges"], entry["couplings"], entry["fields"])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["strong", "weak"])
@pytest.mark.parametrize(("temperature", "key"), [(0, "trws_max_history"), (1, "trws_sum_history")])
def test_trws_gives_the_listed_bounds(glasses, name, temperature, key, backend):
    entry = glasses[name]
    options = {"rho": 0.5, "max_iter": 10, "tol": 0, "backend": backend}
    assert_close(tcbo.solve(glass(entry), "trws", temperature, **options).history, entry[key], 1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", METHODS)
def test_sum_methods_reach_their_limits(glasses, method, backend):
    result = tcbo.solve(glass(glasses["weak"]), method, 1.0, backend=backend)
    assert result.status == tcbo.Status.CONVERGED
    assert_close(result.bound, glasses["weak"][f"{method}_sum_limit"], 1e-8)


def test_a_small_step_is_not_convergence(glasses):
    result = tcbo.solve(glass(glasses["strong"]), "trws", 1.0, max_iter=200_000, backend="numba")
    assert result.status == tcbo.Status.CONVERGED
    assert abs(result.bound - glasses["strong"]["trws_sum_limit"]) < 1e-4


def read_with_evidence(data, name, entry):
    evidence = entry.get("evidence")
    return tcbo.read(data / name, evidence=evidence and data / evidence)


def test_no_bound_of_a_uai_file_is_below_its_answer(data, answers):
    names = [name for name in answers if ".uai" in name.lower()]
    assert len(names) > 40
    for name in names:
        entry = answers[name]
        model = read_with_evidence(data, name, entry)
        for temperature, key in (0, "best_score"), (1, "log_z"):
            result = tcbo.solve(model, "trws", temperature, max_iter=5)
            assert not result.history.isnan().any(), name
            assert not result.beliefs.isnan().any(), name
            assert_falls(result.history)
            assert_close(result.score, model.score(result.assignment))
            if entry.get(key) is not None:
                slack = 1e-5 * abs(entry[key]) + entry.get(f"{key}_tolerance", 1e-9)
                assert (result.bound >= entry[key] - slack).all(), name
            if entry.get("infeasible"):
                assert (result.score == -torch.inf).all(), name


@pytest.mark.parametrize("stem", ["Segmentation_11", "Segmentation_13", "DBN_14"])
def test_trws_proves_the_optimum_where_the_lp_is_tight(data, answers, stem):
    names = [name for name, entry in answers.items() if f"/{stem}." in name and "lp" in entry]
    assert names
    for name in names:
        result = tcbo.solve(read_with_evidence(data, name, answers[name]))
        assert result.optimal
        assert_close(result.score, answers[name]["best_score"], 1e-6)
