"""The sites' offsets: a mean for each, and the daily, weekly and yearly cycles that it shows."""

from dataclasses import dataclass

import numpy as np

from fem_oed.operators.dates import MEAN_MONTH
from fem_oed.operators.effects.site_effects import cycle_terms
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array

_DAY, _YEAR = 86400.0, 12 * MEAN_MONTH
_PERIODS = (_YEAR, _DAY, 7 * _DAY, _YEAR / 2, _DAY / 2)


def possible_periods(time: TimeGrid, moments: Array) -> dict[float, float]:
    """Those, in seconds, that readings at these times cover and resolve; and how often each."""
    if time.start is None:
        return {}
    seconds = moments * time.unit_seconds
    interval = float(np.median(np.diff(seconds)))
    repeats = {period: float(np.ptp(seconds) + interval) / period for period in _PERIODS}
    # Half a period is only a correction to the whole one.
    repeats = {period: repeats.get(2 * period, own) for period, own in repeats.items()}
    return {p: count for p, count in repeats.items() if count > 0.99 and p > 3.9 * interval}


@dataclass(frozen=True, eq=False)
class Offsets:
    """A rule that finds offsets.

    Attributes:
        time: The reading times.
        cycles: By period, the share of each site's fitted cycle that is kept.
    """

    time: TimeGrid
    cycles: dict[float, float]

    def terms(self, times: int) -> Array:
        """The `cycle_terms` of the first reading times."""
        return cycle_terms(self.time, list(self.cycles))[self.time.observed.start :][:times]

    def multiples(self, residuals: Array) -> Array:
        """Each site's multiples of the terms. They are linear in the residuals."""
        terms = self.terms(len(residuals))
        shares = np.repeat(list(self.cycles.values()), 2)
        found = np.zeros((residuals.shape[1], terms.shape[1]))
        for own, column in zip(found, residuals.T, strict=True):
            if (taken := ~np.isnan(column)).any():
                means = terms[taken, 1:].mean(axis=0)
                waves = terms[taken, 1:] - means
                # The ridge steadies a site whose few readings cover only part of a cycle.
                gram = waves.T @ waves + np.eye(len(shares))
                own[1:] = shares * np.linalg.solve(gram, waves.T @ column[taken])
                own[0] = column[taken].mean() - means @ own[1:]
        return found

    def removed(self, residuals: Array) -> Array:
        """The residuals less their offsets."""
        return residuals - self.terms(len(residuals)) @ self.multiples(residuals).T
