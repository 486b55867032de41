"""The peers of the `pm10` benchmark, in plain NumPy: kriging, and designs that need no model."""

from collections.abc import Callable
from itertools import product

import numpy as np

Design = list[int]
_SHRINKAGES = (0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)


class Kriging:
    """Same-day prediction with a record's own means and covariance.

    The covariance is taken pairwise over gaps, loses its negative eigenvalues, and is shrunk toward
    its diagonal. Records have a row a day and a column a station, with NaN for a gap.
    """

    def __init__(self, record: np.ndarray, shrinkage: float) -> None:
        taken = ~np.isnan(record)
        self.means = np.where(
            taken.any(0), np.nansum(record, 0) / taken.sum(0).clip(1), np.nanmean(record)
        )
        departures = np.nan_to_num(record - self.means)
        pairwise = departures.T @ departures / (taken.T @ taken.astype(int) - 1).clip(1)
        values, vectors = np.linalg.eigh(pairwise)
        own = vectors * values.clip(0) @ vectors.T
        variances = np.where(taken.sum(0) > 1, own.diagonal(), own.diagonal().mean() / shrinkage)
        self.covariance = (1 - shrinkage) * own + shrinkage * np.diag(variances)

    @staticmethod
    def validated(record: np.ndarray, count: int) -> "Kriging":
        """With the shrinkage that serves designs of this size best, over four blocks of days."""

        def error(shrinkage: float) -> float:
            total = 0.0
            for block in np.array_split(np.arange(len(record)), 4):
                trained = Kriging(np.delete(record, block, axis=0), shrinkage)
                total += trained.score(record[block], trained.greedy(count))["rmse"] ** 2
            return total

        return Kriging(record, min(_SHRINKAGES, key=error))

    def variance_left(self, design: Design) -> float:
        """Summed over the stations."""
        cross = self.covariance[design]
        return np.trace(self.covariance) - np.sum(cross * np.linalg.solve(cross[:, design], cross))

    def greedy(self, count: int) -> Design:
        """The stations that remove most variance, one after another."""
        return greedy(self.variance_left, len(self.means), count)

    def score(self, readings: np.ndarray, design: Design) -> dict[str, float]:
        """The error at the other stations, and the share within 95% intervals."""
        others, errors, stds = np.setdiff1d(range(len(self.means)), design), [], []
        for day in readings - self.means:
            read = np.array(design)[~np.isnan(day[design])]
            cross = self.covariance[np.ix_(read, others)]
            weights = np.linalg.solve(self.covariance[np.ix_(read, read)], cross)
            errors.append(day[others] - day[read] @ weights)
            stds.append(np.sqrt(self.covariance.diagonal()[others] - np.sum(weights * cross, 0)))
        held = ~np.isnan(errors)
        sizes = np.abs(errors)[held]
        return {
            "rmse": float(np.sqrt(np.mean(sizes**2))),
            "coverage": float(np.mean(sizes <= 1.96 * np.array(stds)[held])),
        }


def greedy(cost: Callable[[Design], float], stations: int, count: int) -> Design:
    """Add the station that lowers a cost most, so many times."""
    design: Design = []
    for _ in range(count):
        design = min(([*design, new] for new in range(stations) if new not in design), key=cost)
    return design


def exchanged(cost: Callable[[Design], float], stations: int, design: Design) -> Design:
    """Swap stations for as long as that lowers a cost."""
    while True:
        swaps = product(design, set(range(stations)) - set(design))
        best = min(
            ([new if each == old else each for each in design] for old, new in swaps), key=cost
        )
        if cost(best) >= cost(design):
            return design
        design = best


def space_filling(positions: np.ndarray, count: int) -> Design:
    """A design with the least mean square distance from a station to its nearest sensor."""
    squares = np.sum((positions - positions[:, None]) ** 2, axis=2)

    def cost(design: Design) -> float:
        return squares[design].min(axis=0).mean()

    return exchanged(cost, len(positions), greedy(cost, len(positions), count))
