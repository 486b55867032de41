"""The information that one more window adds to an endless record of a model that never changes.

For x' = Ax + Bξ and y = Cx + errors, the readings' spectrum without the errors is WWᴴ, where
W(ω) = C(e^{iω} − A)⁻¹B. With each site's row divided by the root of its errors' spectrum,

    rate(S) = (1/π) ∫₀^π logdet(I + (WWᴴ)[S, S]) dω + 2 Σ log|λ|,

where the sum is over the growing modes that S sees. That equals the log-determinant of the
covariance of a settled Kalman filter's innovations, less that for the errors alone.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import rsf2csf, schur
from scipy.linalg.blas import ztrmm, ztrsm

from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.endless.growth import seen_growth
from fem_oed.criteria.endless.quadrature import frequency_rule
from fem_oed.criteria.endless.spectral import SpectralInformation
from fem_oed.criteria.matrices.triangular import EPS, cholesky
from fem_oed.criteria.weighted_sum import WeightedSum
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

_TOLERANCE = 1e-5
_ORDERS = 3  # of the sites, whose beginnings are the designs on which the quadrature is tried


def information_rate(
    transition: Array,
    noise: Array,
    outputs: Array,
    white: ArrayLike,
    bias_std: ArrayLike = 0.0,
    bias_memory: ArrayLike = 0.0,
) -> tuple[Criterion, float]:
    """The rate as a criterion, and an estimate of its quadrature's relative error.

    The error is about 1e-5 or less, unless the model has dozens of barely damped oscillations.

    Args:
        transition: A, shape (n, n).
        noise: B, shape (n, any).
        outputs: C, shape (n_s, n).
        white: The standard deviation of each site's white noise, or one for all.
        bias_std: That of each site's bias.
        bias_memory: The bias's correlation between successive readings. At 1 it is a constant,
            which the record reveals, so that it costs nothing in the long run.

    Raises:
        InputError: If a site's errors vanish in the long run, which makes the rate infinite.
    """
    errors = _Errors(len(outputs), white, bias_std, bias_memory)
    triangle, basis = rsf2csf(*schur(transition))
    outputs = outputs @ basis
    response = _Response(triangle, basis.conj().T @ noise, outputs)
    # Near a pole, rounding could make I + WWᴴ indefinite. This much more power prevents that.
    margin = 8 * EPS * np.sqrt(len(outputs) + len(transition))

    @cache
    def spectrum(frequency: float) -> Array:
        rows = response.at(frequency) / np.sqrt(errors.power(frequency))[:, None]
        matrix = rows @ rows.conj().T
        np.fill_diagonal(matrix, matrix.diagonal().real * (1 + margin))
        return matrix

    rng = np.random.default_rng(0)
    orders = [rng.permutation(len(outputs)) for _ in range(_ORDERS)]
    poles = np.concatenate([triangle.diagonal(), errors.memory[errors.drive > 0]])
    rule = frequency_rule(lambda each: _trial_scores(spectrum(each), orders), poles, _TOLERANCE)
    spectra = np.array([spectrum(float(each)) for each in rule.frequencies])
    rate = SpectralInformation(spectra, rule.weights, 2 * margin)
    growth = seen_growth(triangle, outputs)
    criterion = rate if growth is None else WeightedSum([rate, growth], [1, 1])
    return criterion, rule.error


class _Errors:
    """Each site's white noise, and its bias b' = memory · b + √drive · ξ."""

    def __init__(self, sites: int, white: ArrayLike, std: ArrayLike, memory: ArrayLike) -> None:
        self.white, std, self.memory = (
            np.broadcast_to(np.asarray(each, dtype=float), sites) for each in (white, std, memory)
        )
        if not np.all(np.abs(self.memory) <= 1):
            raise InputError("A bias's memory is a correlation, and must lie between -1 and 1.")
        self.drive = std**2 * (1 - self.memory**2)
        if not np.all(self.white**2 + self.drive > 0):
            raise InputError("Every site needs white noise, or a bias that changes in time.")

    def power(self, frequency: float) -> Array:
        """Their spectrum."""
        return self.white**2 + self.drive / np.abs(np.exp(1j * frequency) - self.memory) ** 2


class _Response:
    """W(ω) for a triangular A, up to a unitary factor on the right, which WWᴴ does not see."""

    def __init__(self, triangle: Array, noise: Array, outputs: Array) -> None:
        self._eigenvalues = triangle.diagonal().copy()
        self._shifted, self._outputs = np.asfortranarray(-triangle), np.asfortranarray(outputs)
        # A wide B is replaced by a triangle with the same BBᴴ, which halves the product's cost.
        self._triangular = noise.shape[1] >= len(noise)
        if self._triangular:
            noise = np.linalg.qr(noise.conj().T, mode="r").conj().T
        self._noise = np.asfortranarray(noise)

    def at(self, frequency: float) -> Array:
        """Shape (n_s, at most n)."""
        np.fill_diagonal(self._shifted, np.exp(1j * frequency) - self._eigenvalues)
        rows = ztrsm(1.0, self._shifted, self._outputs, side=1)
        if self._triangular:
            return ztrmm(1.0, self._noise, rows, side=1, lower=True, overwrite_b=True)
        return rows @ self._noise


def _trial_scores(spectrum: Array, orders: list[Array]) -> Array:
    """The integrand for some designs: each site alone, and some of every size.

    Each is raised by a thousandth of a mean site's, so that a design which learns next
    to nothing does not call for nodes.
    """
    singles = np.log1p(spectrum.diagonal().real)
    identity = np.eye(len(spectrum))
    factors = (cholesky(spectrum[np.ix_(order, order)] + identity) for order in orders)
    nested = [np.cumsum(2 * np.log(factor.diagonal().real)) for factor in factors]
    return np.concatenate([singles, *nested]) + 1e-3 * singles.mean() + 1e-9
