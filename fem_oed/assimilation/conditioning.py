"""Conditioning on some readings, in the space of the readings."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.criteria.matrices.triangular import EPS, above_identity, cholesky, logdet
from fem_oed.operators.sensing.noise import ReadingNoise
from fem_oed.operators.sensing.readings import Readings, Sites
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.sweeps.gram import Gram
from fem_oed.sweeps.targets.numbers import Numbers


class Conditioning:
    """The factor of I + G on the readings taken, where G = WKWᵀ and W whitens their errors.

    Args:
        total: K, with a row for each of its functionals at each of its times.
        readings: Those taken, time-major, with times counted from K's first.
        errors: Their errors.
    """

    def __init__(self, total: BlockMatrix, readings: Readings, errors: ReadingNoise) -> None:
        self.total, self._readings, self._whitener = total, readings, errors.whitener

    def _taken(self, table: Array) -> Array:
        """Whitened rows for the readings taken, from an array of shape (any, sites, T)."""
        return self._whitener @ table[:, self._readings.sites, self._readings.times].T

    @cached_property
    def _lower(self) -> Array:
        sites, places = np.unique(self._readings.sites, return_inverse=True)
        if not len(sites):
            return np.zeros((0, 0))
        rows = places * self.total.times + self._readings.times
        matrix = self.total.submatrix(sites)[np.ix_(rows, rows)]
        return cholesky(self._whitener @ (self._whitener @ matrix).T + np.eye(len(rows)))

    @property
    def phi(self) -> float:
        """The log-determinant of I + G."""
        return float(logdet(self._lower))

    @property
    def rounding(self) -> float:
        """The relative error that rounding leaves in a product with A."""
        return float(EPS * np.linalg.norm(self._lower))

    @property
    def signal(self) -> float:
        """The typical ratio of a reading's prior spread to its noise, 1 at the least."""
        return float(np.linalg.norm(self._lower) / np.sqrt(max(len(self._lower), 1))) or 1.0

    def solve(self, block: Array) -> Array:
        """(I + G)⁻¹ times a block."""
        return cho_solve((self._lower, True), block)

    def inverse_factor(self) -> Array:
        """A C with CCᵀ = (I + G)⁻¹."""
        return solve_triangular(self._lower, np.eye(len(self._lower)), lower=True, trans="T")

    def _left(self, prior: Array, whitened_cross: Array) -> Array:
        explained = solve_triangular(self._lower, whitened_cross, lower=True)
        return np.maximum(prior - np.sum(explained**2, axis=0), 0)

    def subtracts(self, numbers: Numbers | None = None) -> bool:
        """Whether a posterior variance is a difference, and so no finer than ε of the prior's."""
        return True

    def variances_of(self, numbers: Numbers) -> Array:
        """The posterior variance of each of some numbers."""
        return self._left(numbers.prior.diagonal(), self._taken(numbers.cross))

    def _posterior(self, prior: Array) -> Array:
        """Posterior variances of K's own functionals, site-major."""
        readings, total = self._readings, self.total
        cross = np.empty((len(readings), total.sites * total.times))
        for site in np.unique(readings.sites).tolist():
            rows = readings.sites == site
            cross[rows] = total.column(site).reshape(-1, total.times)[:, readings.times[rows]].T
        return self._left(prior, self._whitener @ cross)

    def variances(self) -> tuple[Array, Array]:
        """Prior and posterior variances of K's functionals, each of shape (K's times, sites)."""
        prior = np.einsum("iaa->ia", self.total.diagonal()).clip(0)
        return prior.T, self._posterior(prior.ravel()).reshape(prior.shape).T


class _FactoredConditioning(Conditioning):
    """The same from K's factor. It subtracts no squares, so little variance keeps its digits."""

    @cached_property
    def _qr(self) -> tuple[Array, Array]:
        assert self.total.factor is not None
        return np.linalg.qr(above_identity(self._taken(self.total.factor).T))

    @cached_property
    def _lower(self) -> Array:
        return self._qr[1].T

    def _residuals(self, columns: Array) -> Array:
        """fᵀ(I + FFᵀ)⁻¹f for each column f, as the squared distance of [f; 0] from [F; I]."""
        basis = self._qr[0]
        residuals = basis @ (basis[: len(columns)].T @ columns)
        residuals[: len(columns)] -= columns
        return np.sum(residuals**2, axis=0)

    def subtracts(self, numbers: Numbers | None = None) -> bool:
        return numbers is not None and numbers.factor is None

    def variances_of(self, numbers: Numbers) -> Array:
        if numbers.factor is None:
            return super().variances_of(numbers)
        return self._residuals(numbers.factor)

    def _posterior(self, prior: Array) -> Array:
        assert self.total.factor is not None
        return self._residuals(self.total.factor.reshape(len(self.total.factor), -1))


def conditioning_on(
    gram: Gram, sites: Sites | None = None, taken: Mask | None = None, without: Collection[str] = ()
) -> Conditioning:
    """Condition on the readings of some of a G's candidates.

    Args:
        gram: K and the noise.
        sites: The sensors' places among the candidates. Default: all.
        taken: Which of their readings exist, shape (reading times, sensors). Default: all.
        without: Parts of K to leave out.
    """
    sites = range(gram.count) if sites is None else sites
    readings = Readings.of(sites, gram.noise.time.observed, taken)
    in_total = Readings(readings.sites, readings.times - gram.covariance.readout.times.start)
    total = gram.covariance.total(without)
    kind = Conditioning if total.factor is None else _FactoredConditioning
    return kind(total, in_total, ReadingNoise(gram.noise, readings))
