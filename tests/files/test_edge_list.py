import re

import pytest

import tcbo_torch as tcbo
from tests.files.samples import ISING, MAXCUT, SAMPLES, assert_means


def commas(text):
    return text.replace(".", ",")


def in_quotes(text):
    return re.sub(r"\S+", r'"\g<0>"', text)


SAVINGS = {
    "commas": lambda text: text.replace(" ", ","),
    "commas and spaces": lambda text: text.replace(" ", ", "),
    "semicolons": lambda text: text.replace(" ", ";"),
    "bars": lambda text: text.replace(" ", " | "),
    "semicolons and decimal commas": lambda text: "sep=;\n" + commas(text).replace(" ", ";"),
    "tabs and decimal commas": lambda text: commas(text).replace(" ", "\t"),
    "quoted decimal commas": lambda text: in_quotes(commas(text)).replace(" ", ","),
    "some quoted": lambda text: re.sub(r"\S+,\S+", r'"\g<0>"', commas(text)).replace(" ", ","),
    "quoted": in_quotes,
    "header row": lambda text: "i j J\n" + text,
    "title and header row": lambda text: f"Run 7, 2024\n\nfrom,to,weight\n{text.replace(' ', ',')}",
    "title with a year first": lambda text: "2024 results\n" + text,
    "empty cells round it": lambda text: ";;;\n;" + text.replace(" ", ";").replace("\n", ";\n;"),
    "floats as nodes": lambda text: re.sub(r"(?m)^\d", r"\g<0>.0e+00", text),
    "title that says weight": lambda text: "Edge weight list\n" + text,
    "header in another case": lambda text: "I,J,j\n" + text.replace(" ", ","),
    "remarks": lambda text: "i,j,J,note\n" + re.sub(r"(\S) (\S) (\S+)", r'\1,\2,\3,"a, b"', text),
    "row numbers": lambda text: ",u,v,w\n" + re.sub(r"(\S) (\S) (\S+)", r"9,\1,\2,\3", text),
    "weight first": lambda text: "weight i j\n" + re.sub(r"(\d \d) (\S+)", r"\2 \1", text),
}


@pytest.mark.parametrize("kind", ["maxcut", "ising"])
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_spreadsheet_export_is_the_same_model(kind, saving, saved):
    sample = SAMPLES[kind]
    assert_means(tcbo.read(saved(SAVINGS[saving](sample.text)), format=kind), sample)


def test_edge_lists_stay_ising_models(saved):
    glass = tcbo.read(saved(ISING), format="ising")
    assert (glass.couplings.tolist(), glass.fields.tolist()) == ([1.5, -2, 3], [0.25, 0, -0.75])
    assert tcbo.read(saved(MAXCUT), format="maxcut").couplings.tolist() == [-1.25, 1, -0.125, -1.5]


@pytest.mark.parametrize(
    ("text", "options", "variables", "edges"),
    [
        ("0 2 1", {"format": "maxcut"}, 3, [[0, 2]]),
        ("5 1\n0 2 1", {"format": "maxcut"}, 5, [[0, 2]]),
        ("5 1\n1 2 1", {"format": "maxcut"}, 5, [[0, 1]]),
        ("5 1\n1 2 1", {"format": "maxcut", "numbered_from": 0}, 5, [[1, 2]]),
        ("5 1\n1 5 1", {"format": "ising"}, 5, [[0, 4]]),
        ("1 2 1", {"format": "ising", "numbered_from": 1}, 2, [[0, 1]]),
        ("1 2 1", {"format": "ising", "numbered_from": 0}, 3, [[1, 2]]),
        ("3 0", {"format": "maxcut"}, 3, []),
        ("0 0 1", {"format": "ising"}, 1, []),
    ],
)
def test_numbering(text, options, variables, edges, saved):
    model = tcbo.read(saved(text), **options)
    assert (model.num_variables, model.edges.tolist()) == (variables, edges)


@pytest.mark.parametrize(
    ("text", "format"), [("1 2 1", "maxcut"), ("1 2 1", "ising"), ("5 1\n1 2 1", "ising")]
)
def test_unclear_numbering_names_the_option(text, format, refusal):
    assert "numbered_from=1 (--numbered-from 1) or" in refusal(text, format=format)


def test_a_comma_before_three_digits_needs_the_option(saved, refusal):
    text = "0;1;2\n1;2;1,250\n"
    assert "line 2: '1;2;1,250' has a mark that may be decimal" in refusal(text, format="ising")
    for decimal, weight in (",", 1.25), (".", 1250):
        model = tcbo.read(saved(text), format="ising", decimal=decimal)
        assert model.couplings.tolist() == [2, weight]
    settled = tcbo.read(saved(text + "0;2;0,125"), format="ising")
    assert settled.couplings.tolist() == [2, 1.25, 0.125]
    assert "not between thousands" in refusal("0;1;1,5", format="ising", decimal=".")


def test_a_point_before_three_digits_needs_the_option_only_among_semicolons(saved, refusal):
    assert "--decimal" in refusal("0;1;1.250", format="ising")
    assert tcbo.read(saved("0;1;1.250"), format="ising", decimal=",").couplings == 1250
    assert tcbo.read(saved("0,1,1.250"), format="ising").couplings == 1.25


@pytest.mark.parametrize("text", ["0;1;1.234,5\n1;2;2.000", '0,1,"1,234.5"\n1,2,"2,000"'])
def test_a_number_with_both_marks_tells_them_apart(text, saved):
    assert tcbo.read(saved(text), format="ising").couplings.tolist() == [1234.5, 2000]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3 2\n1 2 1\n", "line 2: the file ends before edge 2 of 2"),
        ("3 1\n1 2 1\n2 3 1", "line 3: 3 left-over tokens after the 1 edges"),
        ("3 2\n1 2 1\n2 4 1", "line 3: node '4' is out of range: the nodes are 1 to 3"),
        ("3 2\n0 2 1\n2 3 1", "line 3: node '3' is out of range: the nodes are 0 to 2"),
        ("0 1 1\n1 2\n3 0 2 1", "line 2: an edge is `i j w`, three numbers, but this line has 2"),
        ("0 1\n1 2\n", "line 2: an edge is `i j w`, three numbers, but this line has 2"),
        ("0,1,1\n1,2,0,5", "line 2: an edge is `i j w`, three numbers, but this line has 4"),
        ("0,1,1\n1,,2,5", "line 2: '1,,2,5' has an empty field"),
        ("0;1;1,5\n1;2;2.5", "line 1: '0;1;1,5' has a ',' that is not between thousands"),
        ("0 1 1.5\n1 2 2,500", "line 2: '1 2 2,500' has a mark that may be decimal"),
        ("i,j,J,h\n0,1,1,0.5", "line 2: the column 'h' holds numbers"),
        (",i,j,w\n7,0,1,1\n1 2 1", "line 3: '1 2 1' lacks a field that the header row names"),
        ("about 0,1,1\n0,2,1", "line 1: 'about' is not a number"),
        ("0 1 1\n1 2.5 1", "line 2: a node's number must be a whole number"),
        ("0 1 1\n1 2 nan", "line 2: the weight 'nan' is not a finite number"),
        ("0 1 1\n#REF! 2 1", "line 2: '#REF!' is not a number"),
        ("O 1 1\n0 2 1", "line 1: 'O' is not a number"),
        ("0 1 1 strong\n0 2 1", "line 1: 'strong' is not a number"),
        ("a,1,1\n0,2,1", "line 1: 'a' is not a number"),
        ("0 1 1\ntotal 1", "line 2: 'total' is not a number"),
        (
            "0 1 1\n1 1 2",
            'line 2: a node is joined to itself; if it is a field, pass format="ising"',
        ),
        ("i j w\n", "no line is an edge"),
        ("%%MatrixMarket matrix\n2 2 1\n1 2 3", "line 1: this is a Matrix Market file"),
    ],
)
def test_a_broken_file_gets_its_place_and_cause(text, expected, refusal):
    assert expected in refusal(text, format="maxcut")
