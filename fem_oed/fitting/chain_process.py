"""A process as a Markov chain, whose cost grows no faster than the record."""

import numpy as np

from fem_oed.fitting.process import keeping_last, left_out_by_precision
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.sensing.readings import Readout
from fem_oed.records.chain import Chain, Link, once_per_key
from fem_oed.records.kalman import Filter
from fem_oed.records.markov import Markov
from fem_oed.records.reduction import reduced_chain
from fem_oed.records.sensor_chain import SensorChain
from fem_oed.runtime.arrays import Array, Mask

_FEW_READINGS = 400  # of a site, up to which a solve for each costs less than a smoother
_SETTLED = 1e-12


def _chain_of(prior: Prior, readout: Readout) -> Chain:
    markov = Markov(prior)
    return reduced_chain(markov, markov.embedded(None, readout.block()), readout.resolution).chain


def _sensor_rows(link: Link) -> Array:
    assert link.sensor_rows is not None
    return link.sensor_rows


class ChainProcess:
    """A `Process` that holds a chain. Building it is collective."""

    route = "Kalman filter"
    caveat: str | None = None

    def __init__(self, prior: Prior, readout: Readout, noise: SiteNoise) -> None:
        self.white, self._noise, self._first = noise.white, noise, readout.times.start
        self._sensor_chain = SensorChain(_chain_of(prior, readout), range(readout.count), noise)
        self._chain, self._factorised = (
            self._sensor_chain.chain,
            keeping_last(self._sensor_chain.filter),
        )
        self._factors = once_per_key(self._chain, lambda time: self._chain[time].factor())

    def factorised(self, taken: Mask) -> Filter:
        """As `Process.factorised`."""
        return self._factorised(taken)

    def _noise_weights(self, weights: Array) -> list[Array]:
        """The weights on each time's white noise that equal these on the readings, (T, S, m)."""
        found = []
        adjoint = np.zeros((self._chain[-1].size, weights.shape[2]))
        for time in reversed(range(len(self._chain))):
            if time >= self._first:
                adjoint = adjoint + _sensor_rows(self._chain[time]).T @ weights[time - self._first]
            found.append(self._factors[time].T @ adjoint)
            adjoint = self._chain[time].transition.T @ adjoint
        return found[::-1]

    def _run(self, noises: list[Array]) -> Array:
        """The readings without their white noise that each time's noise drives, (T, S, m)."""
        state = np.zeros((0, noises[0].shape[1]))
        found = []
        for link, factor, noise in zip(self._chain, self._factors, noises, strict=True):
            state = link.transition @ state + factor @ noise
            found.append(_sensor_rows(link) @ state)
        return np.array(found[self._first :])

    def _shared_noise(self) -> Array:
        count = self.white.shape[1]
        return np.zeros((count, count)) if self._noise.shared is None else self._noise.shared

    def left_out(self, residuals: Array, site: int) -> tuple[Array, Array]:
        """As `Process.left_out`. A smoother takes noise that sites share as the site's own."""
        taken = ~np.isnan(residuals)
        if taken[:, site].sum() <= _FEW_READINGS:
            return left_out_by_precision(self.factorised(taken), residuals, site)
        rows = np.flatnonzero(taken[:, site])
        taken[:, site] = False
        found = self.factorised(taken)
        weights = np.zeros((*taken.shape, 1))
        weights[taken] = found.solve(residuals[taken][:, None])
        predicted = self._run(self._noise_weights(weights))[rows, site, 0]
        # Rows that are one object let the smoother share its work between times.
        times = range(self._first + rows[0], self._first + rows[-1] + 1)
        links = self._chain[times.start : times.stop]
        reads = once_per_key(links, lambda place: _sensor_rows(links[place])[[site]])
        (smoothed,) = found.smooth([dict(zip(times, reads, strict=True))])
        variances = smoothed.variances[rows - rows[0]].clip(0) + self._shared_noise()[site, site]
        return residuals[rows, site] - predicted, np.hypot(variances**0.5, self.white[rows, site])

    def times_covariance(self, weights: Array) -> Array:
        """As `Process.times_covariance`."""
        signal = self._run(self._noise_weights(weights[:, :, None]))[:, :, 0]
        return signal + self.white**2 * weights + weights @ self._shared_noise()

    def scatter(self, rows: Mask) -> Array:
        """As `Process.scatter`: the covariances at each time, less that of their mean."""
        count = int(rows.sum())
        sites = self.white.shape[1]
        total = np.zeros((sites, sites))
        state = np.zeros((0, 0))
        settled = None
        for time, (link, factor) in enumerate(zip(self._chain, self._factors, strict=True)):
            if link is not settled:
                old = state
                state = link.transition @ state @ link.transition.T + factor @ factor.T
                now = _sensor_rows(link) @ state @ _sensor_rows(link).T
                slack = _SETTLED * np.abs(state).max(initial=0)
                is_same = old.shape == state.shape and np.allclose(old, state, 0, slack)
                settled = link if is_same else None
            if time >= self._first and rows[time - self._first]:
                total += now
        summing = rows[:, None, None] * np.eye(sites)  # the weights that sum each site's readings
        of_sum = sum(each.T @ each for each in self._noise_weights(summing))
        noise = np.diag(np.mean(self.white[rows] ** 2, axis=0)) + self._shared_noise()
        return (total - of_sum / count) / (count - 1) + noise

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """As `Process.draws`."""
        noises = [rng.standard_normal((factor.shape[1], count)) for factor in self._factors]
        shape = (*self.white.shape, count)
        tables = self._run(noises) + self.white[:, :, None] * rng.standard_normal(shape)
        if self._noise.shared is not None:
            tables += self._noise.shared_factor() @ rng.standard_normal(shape)
        return tables
