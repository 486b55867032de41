"""Some sites' readings as a Gaussian process in time, by the route that suits the record."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fem_oed.fitting.precision import Precision
from fem_oed.runtime.arrays import Array, Mask


class Innovations(NamedTuple):
    """Each reading's surprise given those before it, time-major.

    Attributes:
        errors: The reading less its prediction.
        log_stds: The logarithm of that error's standard deviation.
    """

    errors: Array
    log_stds: Array

    @property
    def white(self) -> Array:
        """The errors in standard deviations."""
        return self.errors * np.exp(-self.log_stds)

    @property
    def log_likelihood(self) -> float:
        """The log density of the readings."""
        constant = len(self.errors) * np.log(2 * np.pi) / 2
        return -float(np.sum(self.white**2) / 2 + self.log_stds.sum() + constant)


class Factorised(Precision, Protocol):
    """R + K for the readings taken. A `Filter` is one."""

    def innovations(self, block: Array) -> tuple[Array, Array]:
        """The parts of `Innovations`, for each column of readings less their forecast."""


class Process(Protocol):
    """The departures of some sites' readings from their forecast, with noise and bias.

    Tables have shape (reading times, sites), and NaN where there is no reading. Every rank holds
    the process whole, so its methods do not communicate.

    Attributes:
        route: How it is held, in words.
        caveat: Why it is not exact, or None if it is.
        white: The noise's standard deviations, as a table.
    """

    route: str
    caveat: str | None
    white: Array

    def factorised(self, taken: Mask) -> Factorised:
        """The covariance of some readings."""

    def left_out(self, residuals: Array, site: int) -> tuple[Array, Array]:
        """The errors and standard deviations of a site's readings, as the others predict them."""

    def times_covariance(self, weights: Array) -> Array:
        """R + K for all readings, times a table without gaps."""

    def scatter(self, rows: Mask) -> Array:
        """The expected sample covariance between the sites, over some reading times."""

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Random tables without gaps, shape (reading times, sites, count)."""


def left_out_by_precision(precision: Precision, residuals: Array, site: int) -> tuple[Array, Array]:
    """`Process.left_out`, from the site's block of the precision of all the readings."""
    taken = ~np.isnan(residuals)
    own = np.flatnonzero(np.nonzero(taken)[1] == site)
    units = np.zeros((taken.sum(), len(own)))
    units[own, np.arange(len(own))] = 1
    columns = precision.solve(units)
    covariance = np.linalg.inv(columns[own])
    return covariance @ (columns.T @ residuals[taken]), np.sqrt(covariance.diagonal())


def keeping_last[T](factorise: Callable[[Mask], T]) -> Callable[[Mask], T]:
    """The function, with its last result kept for the same mask."""
    last: dict[bytes, T] = {}

    def kept(taken: Mask) -> T:
        if (key := taken.tobytes()) not in last:
            last.clear()
            last[key] = factorise(taken)
        return last[key]

    return kept
