"""The primal problems over a region graph's local polytope, written out for SciPy's solvers."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

import tcbo_torch as tcbo


def glass(entry):
    return tcbo.ising(entry["edges"], entry["couplings"], entry["fields"])


def dense(edges, states, seed, scale=1.0):
    rng = np.random.default_rng(seed)
    unary = rng.normal(0, scale, (np.max(edges) + 1, states))
    return tcbo.pairwise(edges, unary, rng.normal(0, scale, (len(edges), states, states)))


def small_glass(shape, **options):
    return tcbo.spin_glass(shape, **{"coupling": 1.0, "seed": 1, **options}).to(torch.float64)


class Polytope:
    """Beliefs q, end to end, with `matrix @ q == target`. `score @ q` is their expected score."""

    def __init__(self, model, scopes, links):
        states = model.states.tolist()
        self.rows = [list(itertools.product(*(range(states[v]) for v in s))) for s in scopes]
        self.scopes, self.sizes = scopes, [len(rows) for rows in self.rows]
        self.starts = np.cumsum([0, *self.sizes])
        self.score = np.zeros(self.starts[-1])
        for scope, table in model.factors():
            home = next(r for r, held in enumerate(scopes) if set(scope) <= set(held))
            for entry, state in self.restricted(home, scope):
                self.score[entry] += float(table[state])
        equations = list(np.repeat(np.eye(len(scopes)), self.sizes, axis=1))
        for parent, child in links:
            for place, wanted in enumerate(self.rows[child]):
                equation = np.zeros(self.starts[-1])
                equation[self.starts[child] + place] = -1
                for entry, state in self.restricted(parent, scopes[child]):
                    equation[entry] += state == wanted
                equations.append(equation)
        self.matrix = np.array(equations)
        self.target = 1.0 * (np.arange(len(equations)) < len(scopes))

    def restricted(self, region, scope):
        axes = [self.scopes[region].index(v) for v in scope]
        for place, row in enumerate(self.rows[region]):
            yield self.starts[region] + place, tuple(row[axis] for axis in axes)

    def linear_optimum(self):
        return -scipy.optimize.linprog(-self.score, A_eq=self.matrix, b_eq=self.target).fun

    def optimum(self, counting):
        """The largest expected score plus weighted entropies, and the beliefs that reach it."""
        basis, weight = scipy.linalg.null_space(self.matrix), np.repeat(counting, self.sizes)
        uniform = 1 / np.repeat(self.sizes, self.sizes)

        def value(z):
            q = uniform + basis @ z
            return np.inf if q.min() <= 0 else weight @ (q * np.log(q)) - self.score @ q

        def gradient(z):
            return basis.T @ (weight * (np.log(abs(uniform + basis @ z)) + 1) - self.score)

        def hessian(z):
            return basis.T * (weight / abs(uniform + basis @ z)) @ basis

        start = np.zeros(basis.shape[1])
        found = scipy.optimize.minimize(
            value, start, method="trust-exact", jac=gradient, hess=hessian, tol=1e-9
        )
        assert abs(gradient(found.x)).max() < 1e-5
        return -found.fun, np.split(uniform + basis @ found.x, self.starts[1:-1])


def polytope(model, graph):
    return Polytope(model, graph.regions, graph.links.tolist())
