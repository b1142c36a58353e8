"""One small file of each format, with the scores that it means worked out apart from any parser."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch

UAI = """MARKOV
3
2 3 2
3
1 0
2 1 0
2 1 2

2
0.25 1.5

6
1 2.5e-3
0 4
0.125 6e2

6
7 1 1 0.5 3 2
"""

LG = """MARKOV
2
2 3
2
1 1
2 1 0

3
-1.5 0 2.5e-1

6
1 -2 -inf 4 0.125 -6e2
"""

FG = """2

2
7 3
3 2
5
0 1.5
1 2.5e-3
3 4
5 0.125
4 6e2

1
12
2
2
0 0.25
1 3
"""

BIF = """network garden {
}
variable Rain {
  type discrete [ 2 ] { no, yes };
}
variable Wind {
  type discrete [ 3 ] { <5, 5-12, 12+ };
}
variable Café {
  type discrete [ 2 ] { open, fermé };
}
probability ( Rain ) {
  table 0.75, 2.5e-1;
}
probability ( Wind ) {
  table 0.5, 0.375, 0.125;
}
probability ( Café | Wind, Rain ) {
  (12+, yes) 0.0, 1.0;
  (<5, no) 0.9, 0.1;
  (5-12, no) 0.8, 0.2;
  (12+, no) 0.7, 0.3;
  (<5, yes) 0.6, 0.4;
  (5-12, yes) 0.45, 0.55;
}
"""

MAXCUT = """4 5
1 2 1.5
2 3 -2
4 3 2.5e-1
1 4 3
2 1 1
"""

ISING = """0 1 1.5
2 1 -2
0 0 2.5e-1
2 2 -0.75
0 2 3
"""


def log(potential):
    return math.log(potential) if potential else -math.inf


def uai_score(a, b, c):
    ba = [[1, 2.5e-3], [0, 4], [0.125, 600]]
    return log([0.25, 1.5][a] * ba[b][a] * [[7, 1], [1, 0.5], [3, 2]][b][c])


def lg_score(a, b):
    return [-1.5, 0, 0.25][b] + [[1, -2], [-math.inf, 4], [0.125, -600]][b][a]


def fg_score(x3, x7, x12):
    return log([1.5, 2.5e-3, 0, 4, 600, 0.125][x7 + 3 * x3] * [0.25, 3][x12])


def bif_score(rain, wind, shut):
    is_open = [[0.9, 0.8, 0.7], [0.6, 0.45, 0.0]][rain][wind]
    return log([0.75, 0.25][rain] * [0.5, 0.375, 0.125][wind] * [is_open, 1 - is_open][shut])


def maxcut_score(a, b, c, d):
    return 2.5 * (a != b) - 2 * (b != c) + 0.25 * (c != d) + 3 * (a != d)


def ising_score(*states):
    a, b, c = (2 * state - 1 for state in states)
    return 1.5 * a * b - 2 * b * c + 3 * a * c + 0.25 * a - 0.75 * c


class Sample(NamedTuple):
    name: str
    text: str
    format: str | None
    states: list[int]
    score: object


SAMPLES = {
    "uai": Sample("model.uai", UAI, None, [2, 3, 2], uai_score),
    "lg": Sample("model.LG", LG, None, [2, 3], lg_score),
    "fg": Sample("model.fg", FG, None, [2, 3, 2], fg_score),
    "bif": Sample("model.bif", BIF, None, [2, 3, 2], bif_score),
    "maxcut": Sample("cut.txt", MAXCUT, "maxcut", [2] * 4, maxcut_score),
    "ising": Sample("glass.txt", ISING, "ising", [2] * 3, ising_score),
}


def assignments(states):
    return list(itertools.product(*map(range, states)))


def all_scores(model):
    """[..., assignments]."""
    every = torch.tensor(assignments(model.states.tolist()))
    every = every.reshape(len(every), *[1] * len(model.batch_shape), -1)
    return model.score(every).movedim(0, -1).numpy()


def assert_means(model, sample):
    assert model.dtype == torch.float64
    assert model.states.tolist() == sample.states
    expected = [sample.score(*states) for states in assignments(sample.states)]
    np.testing.assert_allclose(all_scores(model), expected, rtol=1e-13, atol=1e-13)
