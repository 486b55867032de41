"""Validation within a record: each block of time is predicted by what the other blocks teach.

The test is the product's own task. A few sites are read, and the others are predicted from them.
"""

from typing import NamedTuple

import numpy as np

from fem_oed.runtime.arrays import Array, Indices, Mask

_FOLDS, _SUBSETS = 5, 12  # blocks; random designs of each size, for each block
_MOST_READ, _MOST_TIMES = 30, 400  # sites of a design; times of a block that are predicted


class Errors(NamedTuple):
    """How well some predictions did.

    Attributes:
        log_square: The logarithm of their mean square error, averaged over the designs' sizes.
        standardised: Their mean square in units of the variance that was claimed.
    """

    log_square: float
    standardised: float


def blocks_of(residuals: Array) -> list[Mask]:
    """Runs of reading times, with about the same number of times at which something is read."""
    read = ~np.isnan(residuals).all(axis=1)
    block = (np.cumsum(read) - 1).clip(0) * _FOLDS // read.sum()
    return [block == number for number in np.unique(block)]


def _sums(departures: Array, covariance: Array, read: Indices) -> tuple[float, float, int]:
    """Of kriging's squared errors at the other sites: their sum, that standardised, their count."""
    others = np.setdiff1d(np.arange(len(covariance)), read)
    taken = ~np.isnan(departures[:, read])
    patterns, pattern_of = np.unique(np.packbits(taken, axis=1), axis=0, return_inverse=True)
    patterns = np.unpackbits(patterns, axis=1, count=len(read)).astype(bool)
    # A sensor with no reading becomes one that is independent of everything.
    own = np.where(patterns[:, :, None] & patterns[:, None], covariance[np.ix_(read, read)], 0)
    own += ~patterns[:, :, None] * np.eye(len(read))
    cross = patterns[:, :, None] * covariance[np.ix_(read, others)]
    weights = np.linalg.solve(own, cross)
    variances = covariance.diagonal()[others] - np.sum(weights * cross, axis=1)
    predicted = np.einsum("ti,tij->tj", np.nan_to_num(departures[:, read]), weights[pattern_of])
    squares = (departures[:, others] - predicted) ** 2
    count = int(np.sum(~np.isnan(squares)))
    return np.nansum(squares), np.nansum(squares / variances[pattern_of]), count


class Folds:
    """The blocks of a record, with the same random designs for all that is tried on them."""

    def __init__(self, residuals: Array, seed: int) -> None:
        self.blocks = blocks_of(residuals)
        rng = np.random.default_rng(seed)
        count = residuals.shape[1]
        sizes = np.unique(np.clip(np.rint(count / np.array([8, 4, 2])), 1, _MOST_READ).astype(int))
        self._designs = [
            [[rng.permutation(count)[:size] for _ in range(_SUBSETS)] for size in sizes]
            for _ in self.blocks
        ]
        # A site that is read in one block alone has no offset there.
        self._known = [~np.isnan(residuals[~block]).all(axis=0) for block in self.blocks]

    def without(self, residuals: Array) -> list[Array]:
        """The record without each block."""
        return [np.where(block[:, None], np.nan, residuals) for block in self.blocks]

    def within(self, number: int, table: Array) -> Array:
        """A table with only the readings that a block can test."""
        return np.where(self.blocks[number][:, None] & self._known[number], table, np.nan)

    def errors(self, departures: list[Array], covariances: list[Array]) -> Errors:
        """Score each block's departures from its offsets, with the covariance learnt for it."""
        sums = np.zeros((len(self._designs[0]), 3))
        for number, designs in enumerate(self._designs):
            own = self.within(number, departures[number])
            own = own[~np.isnan(own).all(axis=1)]
            own = own[:: len(own) // _MOST_TIMES + 1]
            for total, of_size in zip(sums, designs, strict=True):
                for read in of_size if len(own) else ():
                    total += _sums(own, covariances[number], read)
        squares, standardised, counts = sums[sums[:, 2] > 0].T
        if not len(counts):
            return Errors(0.0, 1.0)
        return Errors(float(np.log(squares / counts).mean()), float(np.mean(standardised / counts)))
