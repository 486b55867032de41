"""The instruments' errors: noise, a bias that may drift, and noise that sites share."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from fem_oed.operators.correlation import TimeCorrelation
from fem_oed.operators.given_arrays import per_site
from fem_oed.operators.sensing.readings import Readings, Sites
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Noise:
    """The errors of the readings, as a sum of independent parts. Give it in place of `noise_std`.

    Attributes:
        std: Of the noise that is new in every reading: one number, one for each site, or an array
            of shape (reading times, sites).
        covariance: Of noise that the sites share at one time, shape (sites, sites). It may stand
            without `std`.
        bias_std: Of an error that all of a site's readings share: one number, or one a site.
        bias_time: With it the bias drifts, correlating as exp(−Δt / it): one duration, or one a
            site. By default, or where it is infinite, the bias is constant.
    """

    std: Any = None
    _: KW_ONLY
    covariance: Any = None
    bias_std: Any = 0.0
    bias_time: Any = None


def _checked_covariance(given: Any, count: int) -> Array:
    try:
        matrix = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise InputError(f"The noise covariance must be finite numbers of shape {(count, count)}.")
    correlation = _correlation(matrix)
    if np.abs(correlation - correlation.T).max() > 1e-9:
        raise InputError("The noise covariance is not symmetric.")
    if np.linalg.eigvalsh(correlation)[0] < -1e-9:
        raise InputError("The noise covariance is not positive semidefinite.")
    return (matrix + matrix.T) / 2


def _correlation(covariance: Array) -> Array:
    """The matrix in each site's own unit, so that tests of it do not depend on units."""
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    sizes[sizes == 0] = 1
    return covariance / sizes / sizes[:, None]


def checked_noise(given: Any, count: int) -> Noise:
    """A `Noise` of new arrays with an entry for each site, from one or from standard deviations."""
    noise = given if isinstance(given, Noise) else Noise(given)
    covariance = None if noise.covariance is None else _checked_covariance(noise.covariance, count)
    std = 0.0 if noise.std is None and covariance is not None else noise.std
    may_be_zero = covariance is not None
    if isinstance(std, np.ndarray | list | tuple) and len(std) and np.ndim(std[0]) == 1:
        std = np.array([per_site("noise_std", row, count, may_be_zero) for row in std])
    else:
        std = per_site("noise_std", std, count, may_be_zero)
    bias_std = per_site("bias_std", noise.bias_std, count, or_zero=True)
    bias_time = np.full(count, np.inf)
    if noise.bias_time is not None:
        bias_time = per_site("bias_time", noise.bias_time, count, or_infinite=True)
        if not bias_std.any() and np.isfinite(bias_time).any():
            raise InputError("bias_time has no effect without bias_std. Give that, or remove it.")
    return Noise(std, covariance=covariance, bias_std=bias_std, bias_time=bias_time)


@dataclass(frozen=True, eq=False)
class SiteNoise:
    """The errors of some sites at the reading times, split by how the criteria treat them.

    The white noise and the bias are a site's own. `shared` is what is left of a covariance between
    sites once as much of it as can be has been counted as white.

    Attributes:
        time: The reading times.
        white: Standard deviations, shape (reading times, sites).
        bias_std: Shape (sites,).
        bias_time: Shape (sites,); infinite for a constant bias.
        shared: A covariance of shape (sites, sites), or None.
    """

    time: TimeGrid
    white: Array
    bias_std: Array
    bias_time: Array
    shared: Array | None

    @staticmethod
    def of(noise: Noise, time: TimeGrid) -> "SiteNoise":
        """From what `checked_noise` gives."""
        times, count = len(time.observed), len(noise.bias_std)
        if noise.std.ndim == 2 and len(noise.std) != times:
            raise InputError(f"noise_std has {len(noise.std)} rows for {times} reading times.")
        white, shared = noise.std, None
        if noise.covariance is not None:
            variances = noise.covariance.diagonal()
            own = variances
            if np.count_nonzero(noise.covariance) > np.count_nonzero(variances):
                # The correlation's least eigenvalue is the largest share of every variance that
                # can be taken out and leave a covariance.
                noisy = np.ix_(variances > 0, variances > 0)
                least = np.linalg.eigvalsh(_correlation(noise.covariance[noisy]))[0]
                own = variances * (least if least > 1e-10 else 0.0)
                shared = noise.covariance - np.diag(own)
            white = np.hypot(white, np.sqrt(own))
        if not white.all():
            raise InputError(
                "The noise covariance is singular, so some sum of readings has no error at all. "
                "Give std as well."
            )
        white = np.broadcast_to(white, (times, count))
        return SiteNoise(time, white, noise.bias_std, noise.bias_time, shared)

    def among(self, sites: Sites) -> "SiteNoise":
        """Those of some sites."""
        sites = np.asarray(sites, dtype=int)
        return replace(
            self,
            white=self.white[:, sites],
            bias_std=self.bias_std[sites],
            bias_time=self.bias_time[sites],
            shared=None if self.shared is None else self.shared[np.ix_(sites, sites)],
        )

    @property
    def std(self) -> Array:
        """The standard deviation of each reading's whole error, shape (reading times, sites)."""
        shared = 0.0 if self.shared is None else self.shared.diagonal()
        return np.hypot(self.white, np.sqrt(self.bias_std**2 + shared))

    def shared_factor(self) -> Array:
        """An F with FFᵀ = `shared`."""
        assert self.shared is not None
        values, vectors = np.linalg.eigh(_correlation(self.shared))
        sizes = np.sqrt(self.shared.diagonal())
        return sizes[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T

    def own_covariance(self, readings: Readings) -> Array:
        """The covariance of some readings' white noise and bias."""
        sites, moments = readings.sites, self.time.times[readings.times]
        drift = np.exp(-np.abs(moments - moments[:, None]) / self.bias_time[sites])
        bias = (sites == sites[:, None]) * self.bias_std[sites] ** 2 * drift
        return bias + np.diag(self.white[readings.times - self.time.observed.start, sites] ** 2)

    def covariance(self, readings: Readings) -> Array:
        """R, the covariance of some readings' whole errors."""
        own = self.own_covariance(readings)
        if self.shared is None:
            return own
        same_time = readings.times == readings.times[:, None]
        return own + same_time * self.shared[np.ix_(readings.sites, readings.sites)]

    def whiteners(self) -> Array:
        """For each site, the W that makes its own errors white when it misses no reading.

        The shape is (sites, T, T), or (sites, T) for the diagonals if no site has a bias.
        """
        if not self.bias_std.any():
            return 1 / self.white.T
        each = (Readings.of([site], self.time.observed) for site in range(len(self.bias_std)))
        return np.array([_whitener(self.own_covariance(readings)) for readings in each])

    def times_covariance(self, table: Array) -> Array:
        """R for all readings times an array of shape (reading times, sites, any), without R."""
        result = self.white[:, :, None] ** 2 * table
        if self.shared is not None:
            result += self.shared @ table
        for alike, drift in self._drifts():
            drifted = np.array(drift.correlate(list(table[:, alike])))
            result[:, alike] += self.bias_std[alike, None] ** 2 * drifted
        return result

    def _drifts(self) -> Iterator[tuple[Mask, TimeCorrelation]]:
        """The sites whose biases drift alike, with their correlation in time."""
        for duration in np.unique(self.bias_time[self.bias_std > 0]):
            alike = self.bias_time == duration
            yield alike, TimeCorrelation.exponential(self.time.reading_times, duration)

    def draw(self, normal: Callable[[str], Array]) -> Array:
        """Random errors of shape (reading times, sites), given named streams of that shape."""
        errors = self.white * normal("readings")
        if self.shared is not None:
            errors += normal("shared noise") @ self.shared_factor().T
        innovations = normal("bias")
        for alike, drift in self._drifts():
            errors[:, alike] += self.bias_std[alike] * drift.colour(list(innovations[:, alike]))
        return errors


def _whitener(covariance: Array) -> Array:
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            "noise_std is lost in rounding beside the bias or the shared noise. Raise it."
        ) from None
    return solve_triangular(factor, np.eye(len(factor)), lower=True)


class ReadingNoise:
    """R for a list of readings, as sparse matrices that every rank holds whole."""

    def __init__(self, noise: SiteNoise, readings: Readings) -> None:
        self._noise, self._readings = noise, readings
        self._white = noise.white[readings.times - noise.time.observed.start, readings.sites]

    @cached_property
    def _groups(self) -> list[Indices]:
        """The readings in groups that share no error; none if all are independent."""
        noise, readings = self._noise, self._readings
        biased = noise.bias_std[readings.sites].any()
        if noise.shared is not None:
            labels = np.zeros(len(readings)) if biased else readings.times
        else:
            labels = readings.sites if biased else np.zeros(0)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def _by_groups(self, function: Callable[[Array], Array]) -> sparse.csr_array:
        sites, times = self._readings.sites, self._readings.times
        blocks = [
            function(self._noise.covariance(Readings(sites[group], times[group])))
            for group in self._groups
        ]
        places = np.argsort(np.concatenate(self._groups))
        return sparse.block_diag([sparse.coo_array(b) for b in blocks], "csr")[places][:, places]

    @cached_property
    def covariance(self) -> sparse.csr_array:
        """R."""
        if self._groups:
            return self._by_groups(lambda block: block)
        return sparse.diags_array(self._white**2, format="csr")

    @cached_property
    def whitener(self) -> sparse.csr_array:
        """The lower triangular W with WRWᵀ = I, which stands for R^{-1/2}."""
        if self._groups:
            return self._by_groups(_whitener)
        return sparse.diags_array(1 / self._white, format="csr")

    def logdet(self) -> float:
        """The logarithm of det R."""
        return -2 * float(np.log(self.whitener.diagonal()).sum())
