import pytest

import tcbo_torch as tcbo
from tests.files.samples import FG


def test_labels_become_names_unless_they_are_the_positions(saved):
    assert tcbo.read(saved(FG)).variable_names == (3, 7, 12)
    assert tcbo.read(saved(FG.replace("7 3", "1 0").replace("\n12", "\n2"))).variable_names is None


def test_a_factor_may_have_no_variable_or_no_entry(saved):
    model = tcbo.read(saved("2\n\n0\n\n\n1\n0 1\n\n1\n0\n2\n0\n"))
    assert model.score([[0], [1]]).isneginf().all()


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("2\n\n2", "3\n\n2", "line 18: the file ends before the number of variables of factor 2"),
        ("2\n\n2", "1\n\n2", "line 13: 8 left-over tokens"),
        ("7 3", "7 -3", "line 4: a variable's label must be a whole number"),
        ("7 3\n3 2", "7 7\n3 3", "line 3: the scope of factor 0 names a variable twice"),
        ("\n12", "\n7", "line 15: variable 7 has 2 states here, but 3 above"),
        ("\n5\n", "\n4.5\n", "line 6: the number of entries of factor 0 must be a whole number"),
        ("3 4", "6 4", "line 9: index 6 is out of range in factor 0, whose indices are 0 to 5"),
        ("3 4", "1 4", "line 9: index 1 stands twice in factor 0"),
        ("3 4", "3 -4", "line 9: the entry '-4' is negative"),
        ("3 4", "3 nan", "line 9: the entry 'nan' is not a finite number"),
    ],
)
def test_a_broken_file_gets_its_place_and_cause(old, new, expected, refusal):
    assert FG.count(old) == 1
    assert expected in refusal(FG.replace(old, new))
