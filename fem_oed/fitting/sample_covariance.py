"""The covariance between sites that a record with gaps shows, drawn toward the model's."""

from typing import NamedTuple

import numpy as np

from fem_oed.fitting.offsets import Offsets
from fem_oed.runtime.arrays import Array, Mask

_ROUNDS = 4  # of expectation and maximisation


class Shrinkage(NamedTuple):
    """How far a record is trusted.

    Attributes:
        share: That of the model's covariance, beside the record's.
        degrees: Times are weighted as draws from Student's t with so many degrees of freedom, so
            that a few episodes do not decide the correlations. Infinity weighs all alike.
    """

    share: float
    degrees: float = np.inf


def _completed(departures: Array, taken: Mask, covariance: Array) -> tuple[Array, Array]:
    """Rows with their gaps filled by kriging, and the sum of the covariances of what was filled."""
    precision = np.linalg.inv(covariance)
    filled = np.where(taken, departures, 0.0)
    doubt = np.zeros_like(covariance)
    pulls = filled @ precision
    counts = np.sum(~taken, axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        gaps = np.nonzero(~taken[rows])[1].reshape(len(rows), count)
        pairs = gaps[:, :, None], gaps[:, None, :]
        left = np.linalg.inv(precision[pairs])
        filled[rows[:, None], gaps] = -np.einsum("tij,tj->ti", left, pulls[rows[:, None], gaps])
        np.add.at(doubt, pairs, left)
    return filled, doubt


class Sample:
    """A record without its offsets, and with its gaps filled.

    Args:
        residuals: The readings less the forecast, shape (reading times, sites); NaN for none.
        offsets: How offsets are found.
        model: The model's covariance between the sites, noise included.

    Attributes:
        multiples: Each site's, of the offsets' terms.
    """

    def __init__(self, residuals: Array, offsets: Offsets, model: Array) -> None:
        self.multiples = offsets.multiples(residuals)
        self._model = model
        departures = offsets.removed(residuals)
        departures = departures[~np.isnan(departures).all(axis=1)]
        taken, covariance = ~np.isnan(departures), model
        self._read = taken.sum(axis=1)
        for _ in range(1 if taken.all() else _ROUNDS):
            self._filled, self._doubt = _completed(departures, taken, covariance)
            # A site that missed a time of high values has too low a mean.
            shift = self._filled.mean(axis=0)
            self.multiples[:, 0] += shift
            departures = departures - shift
            self._filled = self._filled - shift
            covariance = self.covariance(Shrinkage(0.5))

    def _own(self, weights: Array) -> Array:
        scatter = (self._filled.T * weights) @ self._filled + self._doubt
        return scatter / max(len(weights) - 1, 1)

    def covariance(self, shrinkage: Shrinkage) -> Array:
        """The estimate."""
        share, degrees = shrinkage
        own = self._own(np.ones(len(self._filled)))
        if np.isfinite(degrees):
            plain = (1 - share) * own + share * self._model
            squares = np.sum(self._filled * np.linalg.solve(plain, self._filled.T).T, axis=1)
            weights = (degrees + self._read) / (degrees + squares + 1e-9 * squares.mean())
            sizes = np.sum(self._filled**2, axis=1)
            own = self._own(weights * sizes.sum() / (weights @ sizes))
        return (1 - share) * own + share * self._model
