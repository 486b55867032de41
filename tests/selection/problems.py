"""Small random problems, with scores and feasibility worked out independently of the package."""

from collections import Counter
from itertools import combinations

import numpy as np

from fem_oed.criteria.difference import InformationDifference
from fem_oed.criteria.information import Information
from fem_oed.criteria.matrices.blocks import BlockMatrix, DenseBlocks, FactoredBlocks
from fem_oed.criteria.variance import VarianceRemoved

FORMS = ("dense", "factored", "lazy")


def never():
    return False


def after(calls):
    """A clock that runs out after so many looks at it."""
    looks = iter(range(calls))
    return lambda: next(looks, None) is None


class Lazy(BlockMatrix):
    """Hides a dense matrix and counts what is asked of it."""

    def __init__(self, dense):
        self._dense, self.sites, self.times = dense, dense.sites, dense.times
        self.calls = Counter()

    def diagonal(self):
        return self._dense.diagonal()

    def column(self, site):
        self.calls["column"] += 1
        return self._dense.column(site)

    def submatrix(self, sites):
        self.calls["submatrix"] += 1
        return self._dense.submatrix(sites)


def blocks(factor, form="dense"):
    """FᵀF for F of shape (rows, sites, times)."""
    if form == "factored":
        return FactoredBlocks(factor)
    dense = DenseBlocks(np.tensordot(factor, factor, (0, 0)))
    return Lazy(dense) if form == "lazy" else dense


class Toy:
    """A random A, of low rank or full, with one site a duplicate of another."""

    def __init__(self, rng, sites=9, times=None, rank=None, scale=None):
        times = times or rng.integers(1, 4)
        rank = rank or rng.choice([2, 6, 40])
        scale = scale or rng.choice([0.3, 3, 100])
        self.factor = scale * rng.normal(size=(rank, sites, times))
        self.factor *= np.geomspace(1, 0.03, rank)[:, None, None] * rng.uniform(0.5, 2, (sites, 1))
        self.factor[:, -2] = self.factor[:, 1]
        self.weights = rng.normal(size=(3, rank))

    def criterion(self, kind, form="dense"):
        gram = blocks(self.factor, form)
        if kind == "eig":
            return Information(gram)
        if kind == "target":  # the first parameter
            return InformationDifference(gram, blocks(self.factor[1:], form))
        return VarianceRemoved(gram, blocks(np.tensordot(self.weights, self.factor, 1), form))

    def score(self, kind, design):
        """From the posterior in parameter space, by an SVD."""
        columns = self.factor[:, list(design)].reshape(len(self.factor), -1)
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        if kind == "eig":
            return np.log1p(singular**2).sum()
        if kind == "target":
            precision = np.eye(len(columns)) + columns @ columns.T
            return -np.log(np.linalg.inv(precision)[0, 0])
        return np.sum((self.weights @ left) ** 2 * singular**2 / (1 + singular**2))


def random_request(rng, sites=9):
    """Keyword arguments for Constraints, not always feasible."""
    order = rng.permutation(sites).tolist()
    size = rng.choice(["count", "budget", "both"])
    return {
        "sites": sites,
        "count": None if size == "budget" else int(rng.integers(1, 6)),
        "budget": None if size == "count" else float(rng.integers(2, 10)),
        "costs": rng.integers(0, 5, sites).astype(float),
        "fixed": order[: rng.choice([0, 0, 1, 2])],
        "forbidden": order[2 : 2 + rng.choice([0, 0, 2])],
        "positions": rng.uniform(size=(sites, 2)),
        "min_spacing": rng.choice([0, 0.25, 0.4]),
    }


def feasible_designs(sites, count, budget, costs, fixed, forbidden, positions, min_spacing):
    return [
        design
        for size in ([count] if count else range(1, sites + 1))
        for design in combinations(range(sites), size)
        if set(fixed) <= set(design)
        and not set(forbidden) & set(design)
        and (budget is None or costs[list(design)].sum() <= budget)
        and all(
            np.linalg.norm(positions[a] - positions[b]) >= min_spacing
            for a, b in combinations(design, 2)
            if not {a, b} <= set(fixed)
        )
    ]
