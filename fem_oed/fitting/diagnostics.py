"""Tests of readings against their case: the misfit as a whole, drifting sensors, and outliers.

If the case is right, the three together raise a false alarm in fewer than 1 run in 20.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc

from fem_oed.fitting.precision import Precision
from fem_oed.linalg.layout import chunks
from fem_oed.runtime.arrays import Array, Mask

# The chance of a false alarm from each test.
MISFIT_LEVEL, DRIFT_LEVEL, OUTLIER_LEVEL = 0.015, 0.015, 0.015
_MOST_FAULTS = 5
_LEAST_FOR_DRIFT = 4  # readings of a sensor
_MEDIAN_SQUARE = 0.4549  # of a standard normal number
_BLOCK_ENTRIES = 2e7


class Outlier(NamedTuple):
    """A reading that all the others contradict.

    Attributes:
        row: Its reading time.
        sensor: Its column.
        excess: The reading less what the others predict.
        deviations: That in standard deviations.
    """

    row: int
    sensor: int
    excess: float
    deviations: float


class Drift(NamedTuple):
    """A sensor whose error follows a line in time, from `first` to `last`."""

    sensor: int
    first: float
    last: float


@dataclass(frozen=True)
class Diagnosis:
    """What the tests found.

    Attributes:
        ratio: The cost over its expected value.
        misfit: "large" or "small" if chance cannot explain that, else None.
        drifts: The sensors that drift or are offset, the most certain first.
        outliers: Likewise.
    """

    ratio: float
    misfit: str | None
    drifts: list[Drift]
    outliers: list[Outlier]


class _Faults:
    """The evidence for every fault, given those that have been found.

    A fault adds an unknown multiple of some columns X to the readings. Its estimate is
    (XᵀQX)⁻¹XᵀQr, for the precision Q and the residuals r. Allowing for one takes a term from Q.
    """

    def __init__(self, precision: Precision, residuals: Array, moments: Array, taken: Mask) -> None:
        self._precision = precision
        self.rows, self.sensors = np.nonzero(taken)
        self._residuals = residuals
        self._weights = precision.solve(residuals[:, None])[:, 0]
        self._diagonal = precision.precision_diagonal()
        self._floor = 1e-8 * self._diagonal
        self._allowed = np.zeros((len(residuals), 0))  # B, of the term BBᵀ
        self._columns: list[Array] = []

        # Each reading's share in the line's first and last value.
        self._lines = np.zeros((len(residuals), 2))
        self.tested = np.flatnonzero(taken.sum(axis=0) >= _LEAST_FOR_DRIFT)
        for sensor in self.tested:
            own = moments[taken[:, sensor]]
            share = (own - own[0]) / (own[-1] - own[0])
            self._lines[self.sensors == sensor] = np.column_stack([1 - share, share])
        self._grams = np.zeros((taken.shape[1], 2, 2))
        for part in chunks(len(self.tested), _BLOCK_ENTRIES / (2 * len(residuals))):
            if len(sensors := self.tested[part]):
                images = precision.solve(np.hstack([self.line_of(each) for each in sensors]))
                for sensor, image in zip(sensors, np.hsplit(images, len(sensors)), strict=True):
                    self._grams[sensor] = self.line_of(sensor).T @ image
        self._gram_floors = 1e-8 * np.trace(self._grams, axis1=1, axis2=2)

    def line_of(self, sensor: int) -> Array:
        return self._lines * (self.sensors == sensor)[:, None]

    def _along_lines(self, block: Array) -> Array:
        """XᵀB for every sensor's X, shape (sensors, 2, columns)."""
        sums = np.zeros((len(self._grams), 2, block.shape[1]))
        np.add.at(sums, self.sensors, self._lines[:, :, None] * block[:, None, :])
        return sums

    def outlier_squares(self) -> Array:
        """Each reading's χ², with one degree."""
        informed = self._diagonal > self._floor
        return np.where(informed, self._weights**2, 0) / np.where(informed, self._diagonal, 1)

    def drift_squares(self) -> Array:
        """Each sensor's χ², with two degrees."""
        evidence = self._along_lines(self._weights[:, None])
        informed = np.linalg.eigvalsh(self._grams)[:, 0] > self._gram_floors
        lines = np.zeros_like(evidence)
        lines[informed] = np.linalg.solve(self._grams[informed], evidence[informed])
        return np.sum(lines * evidence, axis=(1, 2))

    def sizes(self) -> Iterator[float]:
        """The multiple of each column that has been allowed for, estimated together."""
        seen = self._allowed.T @ np.hstack([self._allowed[:, :0], *self._columns])
        return iter(np.linalg.solve(seen, self._allowed.T @ self._residuals).tolist())

    def allow(self, columns: Array) -> None:
        """Take a fault as found, so that it casts no suspicion on its neighbours."""
        images = self._precision.solve(columns) - self._allowed @ (self._allowed.T @ columns)
        new = np.linalg.solve(np.linalg.cholesky(columns.T @ images), images.T).T
        self._allowed = np.hstack([self._allowed, new])
        self._columns.append(columns)
        self._weights = self._weights - new @ (new.T @ self._residuals)
        self._diagonal = self._diagonal - np.sum(new**2, axis=1)
        along = self._along_lines(new)
        self._grams = self._grams - along @ along.mT


def _log_chance(square: float, degrees: int, tests: int, level: float) -> float:
    """Below 0 if so large a χ² is beyond chance, as the largest of so many."""
    chance = chdtrc(degrees, square)
    return float((np.log(chance) if chance else -square / 2) + np.log(max(tests, 1) / level))


def diagnose(precision: Precision, residuals: Array, moments: Array) -> Diagnosis:
    """Test some readings.

    Args:
        precision: That of the readings.
        residuals: The readings less the forecast, shape (reading times, sensors); NaN for none.
        moments: The reading times.
    """
    taken = ~np.isnan(residuals)
    values = residuals[taken]
    count = int(taken.sum())
    square = max(float(values @ precision.solve(values[:, None])[:, 0]), 0.0)
    tails = {"large": chdtrc(count, square), "small": chdtr(count, square)}
    misfit = next((word for word, chance in tails.items() if chance < MISFIT_LEVEL / 2), None)

    faults = _Faults(precision, values, moments, taken)
    found: list[Drift | Outlier] = []  # their sizes follow once all are known
    while len(found) < _MOST_FAULTS:
        alone = faults.outlier_squares()
        along = faults.drift_squares()
        reading, sensor = int(alone.argmax()), int(along.argmax())
        # If the case's errors are all too small, only what stands out from the rest is a fault.
        typical = max(np.median(alone) / _MEDIAN_SQUARE, 1.0) if misfit == "large" else 1.0
        as_outlier = _log_chance(alone[reading] / typical, 1, count, OUTLIER_LEVEL)
        as_drift = _log_chance(along[sensor] / typical, 2, len(faults.tested), DRIFT_LEVEL)
        if min(as_outlier, as_drift) >= 0:
            break
        if as_drift < as_outlier:
            found.append(Drift(sensor, 0.0, 0.0))
            faults.allow(faults.line_of(sensor))
        else:
            place = int(faults.rows[reading]), int(faults.sensors[reading])
            found.append(Outlier(*place, 0.0, float(np.sqrt(alone[reading]))))
            faults.allow((np.arange(count) == reading)[:, None].astype(float))

    sizes, drifts, outliers = faults.sizes(), [], []
    for fault in found:
        if isinstance(fault, Drift):
            drifts.append(fault._replace(first=next(sizes), last=next(sizes)))
        else:
            outliers.append(fault._replace(excess=next(sizes)))
    return Diagnosis(square / count, misfit, drifts, outliers)
