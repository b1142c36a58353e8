import gzip
import math
import warnings

import numpy as np
import pytest

import tcbo_torch as tcbo
from tests.files.samples import BIF, FG, UAI, all_scores, assignments, uai_score


def conditioned(observed):
    return [
        uai_score(*x) if all(x[v] == state for v, state in observed.items()) else -math.inf
        for x in assignments([2, 3, 2])
    ]


@pytest.mark.parametrize(
    ("text", "observed"),
    [
        ("0", {}),
        ("1\n0\n", {}),
        ("0\n2 0\n\n", {}),
        ("1 1 2", {1: 2}),
        ("1\n1 0\n", {1: 0}),
        ("1\n2 2 1 0 0\n", {2: 1, 0: 0}),
        ("2 0 1 2 1", {0: 1, 2: 1}),
        ("2\n0 1\n2 1\n", {0: 1, 2: 1}),
        ("2 0 1 0 1", {0: 1}),
        ("\ufeff# seen\r\n1\t1 2 # the last\r\n".encode("utf-16-le"), {1: 2}),
        (gzip.compress(b"1 1 2"), {1: 2}),
    ],
    ids=range(11),
)
def test_one_case_is_one_model(text, observed, saved):
    model = tcbo.read(saved(UAI), saved(text, "seen"))
    assert model.batch_shape == ()
    np.testing.assert_allclose(all_scores(model), conditioned(observed), atol=1e-13)


@pytest.mark.parametrize(
    ("text", "cases"),
    [
        ("3\n1 0 1\n0\n2 1 2 2 0\n", [{0: 1}, {}, {1: 2, 2: 0}]),
        ("2 1 0 1 1 0 0", [{0: 1}, {0: 0}]),
        ("2\n0\n1 2 1\n", [{}, {2: 1}]),
    ],
)
def test_several_cases_are_a_batch(text, cases, saved):
    model = tcbo.read(saved(UAI), saved(text, "seen"))
    assert model.batch_shape == (len(cases),)
    np.testing.assert_allclose(all_scores(model), list(map(conditioned, cases)), atol=1e-13)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "line 1: the file ends before the number of observed variables"),
        ("2\n0 1\n3 0", "line 3: variable 3 is out of the model's range"),
        ("1\n0 2", "line 2: state 2 of variable 0 is out of range: its states are 0 to 1"),
        ("1 0 -1", "line 1: each number of an evidence file must be a whole number"),
        ("2 1 0 1 2", "line 1: variable 1 is observed in two different states"),
        ("2\n1 1\n2", "line 3: a count of 2 needs 4 numbers"),
        ("1\n1 1\n2 1", "line 3: a count of 1 needs 2 numbers"),
        ("0\n1 1", "line 2: a count of 0 needs 0 numbers"),
        ("3\n0 0\n1 0\n0 0\n0 0", "a count of 3 needs 6 numbers"),
        ("2\n1 1\n0 1\n2 1", "a count of 2 needs 4 numbers"),
        ("1000000000000 0 1", "a count of 1,000,000,000,000 needs"),
    ],
)
def test_broken_evidence_gets_its_file_place_and_cause(text, expected, saved):
    with pytest.raises(ValueError, match=r"seen\.evid, line") as caught:
        tcbo.read(saved(UAI), saved(text, "seen.evid"))
    assert expected in str(caught.value)


def test_a_mapping_takes_numbers_or_names(saved):
    scores = all_scores(tcbo.read(saved(UAI), {1: 2}))
    np.testing.assert_allclose(scores, conditioned({1: 2}), atol=1e-13)
    path = saved(BIF)
    named = tcbo.read(path, {"Wind": "12+"})
    assert (all_scores(named) == all_scores(tcbo.read(path, {1: 2}))).all()


def test_evidence_on_a_libdai_file_goes_by_its_labels(saved):
    path = saved(FG)
    for evidence in {7: 1}, saved("1 7 1", "seen"):
        allowed = np.isfinite(all_scores(tcbo.read(path, evidence)))
        assert allowed.tolist() == [x[1] == 1 for x in assignments([2, 3, 2])]
    for evidence in {1: 1}, saved("1 1 1", "seen"):
        with pytest.raises(ValueError, match="variable 1"):
            tcbo.read(path, evidence)


@pytest.mark.parametrize(
    ("model", "beside"), [("a.uai", "a.uai.evid"), ("a.uai", "a.evid"), ("a.uai.gz", "a.uai.evid")]
)
def test_evidence_beside_the_model_is_pointed_out_and_not_applied(model, beside, saved):
    path, evidence = saved(UAI, model), saved("1 0 1", beside)
    with pytest.warns(UserWarning, match=f"not applied.*--evidence .*{beside}"):
        np.testing.assert_allclose(all_scores(tcbo.read(path)), conditioned({}), atol=1e-13)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        tcbo.read(path, {})
        evidence.write_text("0\n")
        tcbo.read(path)
    assert not said
