import gzip
import itertools
import math

import numpy as np
import pytest
import torch

import tcbo_torch as tcbo
from tcbo_torch._files.write import save_lines
from tests.files.samples import FG, UAI, all_scores, assert_means, assignments, uai_score

NAMES = ["out.uai", "out.LG", "out.fg", "out.uai.gz", "out.LG.xz", "out.fg.bz2"]


@pytest.mark.parametrize("name", NAMES)
def test_a_table_on_an_unsorted_scope_keeps_every_score_and_sign(name, tmp_path):
    table = np.random.default_rng(0).normal(size=(2, 3, 4))
    table[1, 0, 2] = -math.inf
    tcbo.write(tcbo.factor_graph([3, 4, 2], [((2, 0, 1), table)]), tmp_path / name)
    expected = [table[c, a, b] for a, b, c in assignments([3, 4, 2])]
    np.testing.assert_allclose(all_scores(tcbo.read(tmp_path / name)), expected, atol=1e-15)


@pytest.mark.parametrize("name", NAMES[:3])
def test_every_format_can_be_written_as_every_other(sample, name, saved, tmp_path):
    tcbo.write(tcbo.read(saved(sample.text, sample.name), format=sample.format), tmp_path / name)
    assert_means(tcbo.read(tmp_path / name), sample)


MODELS = {
    "float32 glass": lambda: tcbo.spin_glass((2, 3)),
    "one of a batch": lambda: tcbo.spin_glass((2, 2), batch=3)[2],
    "evidence": lambda: tcbo.spin_glass((2, 2)).condition({1: 0}),
    "shared table": lambda: tcbo.pairwise([[0, 1], [2, 1]], torch.zeros(3, 2), [[1, 2], [3, 4]]),
    "truncated": lambda: tcbo.pairwise([[1, 0]], torch.eye(4)[:2], tcbo.TruncatedLinear(0.3, 2)),
    "bare variables": lambda: tcbo.factor_graph([1, 3, 2], [((), 2000.0)]),
    "infeasible": lambda: tcbo.factor_graph([2], [((), -math.inf)]),
    "with gradients": lambda: tcbo.ising([[0, 1]], torch.ones(1, requires_grad=True)),
}


@pytest.mark.parametrize(("kind", "name"), list(itertools.product(MODELS, NAMES[:3])))
def test_every_kind_of_model_round_trips(kind, name, tmp_path):
    model = MODELS[kind]()
    tcbo.write(model, tmp_path / name)
    with torch.no_grad():
        expected = all_scores(model)
    np.testing.assert_allclose(all_scores(tcbo.read(tmp_path / name)), expected, atol=1e-12)


def test_libdai_labels_are_kept(saved, tmp_path):
    tcbo.write(tcbo.read(saved(FG)), tmp_path / "out", format="fg")
    assert tcbo.read(tmp_path / "out").variable_names == (3, 7, 12)


@pytest.mark.parametrize("score", [800.0, -800.0])
def test_scores_too_large_to_exponentiate_need_logs(score, saved, tmp_path):
    model, old = tcbo.factor_graph([2], [((0,), [0.1, score])]), saved("old", "out.uai")
    with pytest.raises(ValueError, match='format="lg"'):
        tcbo.write(model, old)
    assert old.read_text() == "old"
    tcbo.write(model, tmp_path / "out.LG")
    assert all_scores(tcbo.read(tmp_path / "out.LG")).tolist() == [0.1, score]


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"not a batch \[2\]"):
        tcbo.write(tcbo.spin_glass(3, batch=2), tmp_path / "a.uai")
    with pytest.raises(ValueError, match="format must be one of"):
        tcbo.write(tcbo.spin_glass(3), tmp_path / "a.txt")
    with pytest.raises(FileNotFoundError, match=r"a\.uai"):
        tcbo.write(tcbo.spin_glass(3), tmp_path / "missing" / "a.uai")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_old_file(saved, tmp_path):
    def lines():
        yield "new"
        raise KeyboardInterrupt

    path = saved("old")
    with pytest.raises(KeyboardInterrupt):
        save_lines(path, lines())
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_result_files_hold_the_exact_answers_of_a_chain(saved, tmp_path):
    model, every = tcbo.read(saved(UAI)), assignments([2, 3, 2])
    weights = np.exp([uai_score(*x) for x in every]).reshape(2, 3, 2)
    tcbo.write_result(model, tcbo.solve(model), tmp_path / "a.MAP")
    assert (tmp_path / "a.MAP").read_text() == "MAP\n3 {} {} {}\n".format(*every[weights.argmax()])

    result = tcbo.solve(model, temperature=1.0)
    tcbo.write_result(model, result, tmp_path / "a", task="PR")
    task, value = (tmp_path / "a").read_text().split()
    assert (task, float(value)) == ("PR", pytest.approx(math.log10(weights.sum()), rel=1e-12))

    tcbo.write_result(model, result, tmp_path / "a.MAR.gz")
    task, *tokens = gzip.decompress((tmp_path / "a.MAR.gz").read_bytes()).decode().split()
    p = weights / weights.sum()
    expected = [3, 2, *p.sum((1, 2)), 3, *p.sum((0, 2)), 2, *p.sum((0, 1))]
    assert (task, list(map(float, tokens))) == ("MAR", pytest.approx(expected, abs=1e-9))


def test_several_cases_are_counted_and_have_a_line_each(saved, tmp_path):
    model = tcbo.read(saved(UAI), saved("2\n1 0 0\n1 1 1\n", "seen"))
    tcbo.write_result(model, tcbo.solve(model), tmp_path / "a.MAP")
    assert (tmp_path / "a.MAP").read_text() == "MAP\n2\n3 0 0 0\n3 1 1 0\n"


def test_a_result_of_another_question_is_refused(tmp_path):
    model = tcbo.spin_glass(3)
    with pytest.raises(ValueError, match="needs a result at temperature 1, not 0"):
        tcbo.write_result(model, tcbo.solve(model), tmp_path / "a.PR")
    with pytest.raises(ValueError, match="not of this model"):
        tcbo.write_result(tcbo.spin_glass(4), tcbo.solve(model), tmp_path / "a.MAP")
