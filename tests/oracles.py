"""Independent answers for small models, and seeded random models to ask them about."""

import itertools

import numpy as np
import torch
from scipy.special import logsumexp

import tcbo_torch as tcbo

METHODS = ["trws", "heskes", "msd", "mplp"]
BACKENDS = ["torch", "numba"]


def smax(values, temperature, axis=None):
    if not temperature:
        return np.max(values, axis)
    with np.errstate(divide="ignore"):
        return temperature * logsumexp(np.asarray(values) / temperature, axis)


def joint(states, factors):
    """[B, *states]: the score of every assignment, from (scope, table) pairs."""
    grid = np.indices(states)
    total = np.zeros(states)
    for scope, table in factors:
        table = np.asarray(table, np.float64)
        entries = table[(..., *grid[list(scope)])]
        total = total + (entries if len(scope) else entries.reshape(*table.shape, *[1] * len(grid)))
    return total.reshape(-1, *states)


def joint_of(model):
    scores = joint(
        model.states.tolist(), [(s, t.detach()) for s, t in model.to(torch.float64).factors()]
    )
    return np.broadcast_to(scores, (model.batch_shape.numel(), *scores.shape[1:]))


def exact_value(scores, temperature):
    """[B], from `joint`."""
    return smax(scores.reshape(len(scores), -1), temperature, 1)


def exact_belief(scores, scope, temperature):
    """[B, *states of scope]: marginals, or at T = 0 the softmax of the max-marginals."""
    kept = np.moveaxis(scores, [1 + v for v in scope], range(1, 1 + len(scope)))
    shape = kept.shape[: 1 + len(scope)]
    logs = smax(kept.reshape(len(kept), np.prod(shape[1:]), -1), temperature, 2)
    logs = logs / (temperature or 1)
    return np.exp(logs - smax(logs, 1, 1)[:, None]).reshape(shape)


def random_scores(rng, shape, ties=False, zeros=0.0):
    values = rng.integers(-2, 3, shape).astype(float) if ties else rng.normal(0, 2, shape)
    return np.where(rng.random(shape) < zeros, -np.inf, values)


def random_edges(rng, variables):
    pairs = np.array(list(itertools.combinations(range(variables), 2)))
    chosen = rng.permutation(pairs)[: rng.integers(1, min(len(pairs), 2 * variables) + 1)]
    return rng.permuted(chosen, axis=1)


KINDS = ["ising", "binary", "dense", "shared", "potts", "linear", "quadratic", "mixed", "factors"]


def random_model(seed, batch=(3,), dtype=torch.float64):
    """A model of the kind `KINDS[seed % 9]`. Every other seed has ties; some have zeros or
    evidence."""
    rng = np.random.default_rng(seed)
    kind, ties = KINDS[seed % len(KINDS)], seed % 2 == 1
    zeros = 0.15 if seed // len(KINDS) % 2 else 0.0
    variables = int(rng.integers(3, 7))
    edges = random_edges(rng, variables)

    def draw(*shape, zeros=zeros, batch=batch):
        return torch.tensor(random_scores(rng, (*batch, *shape), ties, zeros), dtype=dtype)

    if kind == "ising":
        fields = draw(variables, zeros=0) * (not ties)
        model = tcbo.ising(edges, draw(len(edges), zeros=0), fields)
        return model.condition({0: 1}) if seed % 36 >= 18 else model
    if kind in ("mixed", "factors"):
        states = rng.integers(1, 5, variables)
        scopes = [[v] for v in range(variables - 1)] + [[]]
        if kind == "mixed":
            scopes += edges.tolist()
        else:
            scopes += [rng.permutation(variables)[: rng.integers(2, 5)] for _ in range(variables)]
        factors = [(s, draw(*states[s], zeros=zeros * (len(s) > 1))) for s in scopes]
        return tcbo.factor_graph(states, factors)
    k = 2 if kind == "binary" else int(rng.integers(3, 6))
    tables = {
        "shared": lambda: draw(k, k, batch=()),
        "potts": lambda: tcbo.Potts(draw(len(edges), zeros=0)),
        "linear": lambda: tcbo.TruncatedLinear(draw(len(edges), zeros=0), 2.5),
        "quadratic": lambda: tcbo.TruncatedQuadratic(draw(len(edges), zeros=0), 5),
    }.get(kind, lambda: draw(len(edges), k, k))()
    return tcbo.pairwise(edges, draw(variables, k), tables)


def assert_close(actual, expected, tolerance=1e-9):
    actual, expected = (x.detach().numpy() if torch.is_tensor(x) else x for x in (actual, expected))
    assert not np.isnan(actual).any()
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def assert_falls(history, tolerance=1e-10):
    earlier, later = history[..., :-1], history[..., 1:]
    assert (later <= earlier + tolerance * (1 + earlier.nan_to_num(neginf=0).abs())).all()
