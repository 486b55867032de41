"""A short record's process, as one dense covariance."""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from fem_oed.criteria.matrices.triangular import cholesky, inverted
from fem_oed.fitting.process import keeping_last, left_out_by_precision
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.sensing.readings import Readout
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.sweeps.covariance import held_covariance
from fem_oed.sweeps.route import choose_route, require_whole


class _Cholesky:
    def __init__(self, covariance: Array) -> None:
        self._lower = cholesky(covariance)

    def innovations(self, block: Array) -> tuple[Array, Array]:
        stds = self._lower.diagonal()
        return stds[:, None] * solve_triangular(self._lower, block, lower=True), np.log(stds)

    def solve(self, block: Array) -> Array:
        return cho_solve((self._lower, True), block)

    def precision_diagonal(self) -> Array:
        return np.sum(inverted(self._lower) ** 2, axis=0)


class DenseProcess:
    """A `Process` that holds R + K. Building it is collective."""

    def __init__(self, prior: Prior, readout: Readout, noise: SiteNoise, seed: int) -> None:
        sites, times = readout.count, len(readout.times)
        require_whole(prior, sites, times)
        held = held_covariance(prior, readout, choose_route(prior, readout, True, whole=True), seed)
        self.route, self.caveat, self.white = held.route, held.caveat, noise.white
        by_site = held.total().submatrix(range(sites)).reshape(sites, times, sites, times)
        by_time = by_site.transpose(1, 0, 3, 2).reshape(readout.rows, readout.rows)
        self._covariance = whole = by_time + noise.covariance(readout.readings())
        self._factorised = keeping_last(
            lambda taken: _Cholesky(whole[np.ix_(*[taken.ravel()] * 2)])
        )

    def factorised(self, taken: Mask) -> _Cholesky:
        """As `Process.factorised`."""
        return self._factorised(taken)

    def left_out(self, residuals: Array, site: int) -> tuple[Array, Array]:
        """As `Process.left_out`."""
        return left_out_by_precision(self.factorised(~np.isnan(residuals)), residuals, site)

    def times_covariance(self, weights: Array) -> Array:
        """As `Process.times_covariance`."""
        return (self._covariance @ weights.ravel()).reshape(weights.shape)

    def scatter(self, rows: Mask) -> Array:
        """As `Process.scatter`."""
        blocks = self._covariance.reshape(*self.white.shape * 2)[rows][:, :, rows]
        count = len(blocks)
        return (np.einsum("titj->ij", blocks) - blocks.sum(axis=(0, 2)) / count) / (count - 1)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """As `Process.draws`."""
        lower = cholesky(self._covariance)
        return (lower @ rng.standard_normal((len(lower), count))).reshape(*self.white.shape, count)
