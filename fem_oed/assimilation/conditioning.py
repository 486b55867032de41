"""Conditioning on some readings, in the space of the readings."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from fem_oed.criteria.blocks import BlockMatrix, Sites
from fem_oed.criteria.conditioning import root_of
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import ComputationError


class Conditioning:
    """The factor of I + G on the readings taken, in time-major order.

    Args:
        gram: G.
        sites: The sensors' places in it.
        taken: Which of their readings exist, shape (G's times, sensors).
    """

    def __init__(self, gram: BlockMatrix, sites: Sites, taken: Mask) -> None:
        self._gram, self._sites = gram, np.asarray(sites)
        self._times, self._places = np.nonzero(taken)
        self._root = root_of(gram)

    @property
    def _taken_root(self) -> Array:
        assert self._root is not None
        return self._root[:, self._sites[self._places], self._times]

    @cached_property
    def _factor(self) -> Array:
        identity = np.eye(len(self._times))
        if self._root is not None:
            return np.linalg.qr(np.vstack([self._taken_root, identity]), mode="r")
        rows = self._places * self._gram.times + self._times
        matrix = self._gram.submatrix(self._sites)[np.ix_(rows, rows)]
        try:
            return np.linalg.cholesky(matrix + identity, upper=True)
        except np.linalg.LinAlgError:
            raise ComputationError("Precision is lost: the noise is too small.") from None

    @property
    def rounding(self) -> float:
        """The relative error that rounding leaves in a product with A."""
        return float(np.finfo(float).eps * np.linalg.norm(self._factor))

    @property
    def signal(self) -> float:
        """The typical ratio of a reading's prior spread to its noise, 1 at the least."""
        return float(np.linalg.norm(self._factor) / np.sqrt(len(self._factor)))

    def solve(self, block: Array) -> Array:
        """(I + G)⁻¹ times a block."""
        return cho_solve((self._factor, False), block)

    def whitener(self) -> Array:
        """A C with CCᵀ = (I + G)⁻¹."""
        return solve_triangular(self._factor, np.eye(len(self._factor)))

    def variances(self) -> tuple[Array, Array]:
        """Prior and posterior variances over the noise's, each of shape (G's times, all sites)."""
        gram = self._gram
        prior = np.einsum("iaa->ai", gram.diagonal())
        if self._root is not None:
            # This form subtracts nothing, so it keeps its digits when little variance is left.
            stacked = np.vstack([self._taken_root.T, np.eye(len(self._root))])
            columns = self._root.reshape(len(self._root), -1)
            left = solve_triangular(np.linalg.qr(stacked, mode="r"), columns, trans="T")
            return prior, np.sum(left**2, axis=0).reshape(gram.sites, -1).T
        cross = np.empty((len(self._times), gram.sites * gram.times))
        for place, site in enumerate(self._sites):
            rows = self._places == place
            cross[rows] = gram.column(site).reshape(-1, gram.times)[:, self._times[rows]].T
        explained = np.sum(solve_triangular(self._factor, cross, trans="T") ** 2, axis=0)
        return prior, np.maximum(prior - explained.reshape(gram.sites, -1).T, 0)
