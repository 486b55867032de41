"""The ensemble smoother: the best linear estimate from readings, by the members' covariance.

Its own posterior variance is too small, as it is fitted to those members. The variances here are
those of its real errors on members that it has not seen, each part of them in turn.
"""

from collections.abc import Iterator

import numpy as np

from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.nonlinear.held_out import Regression
from fem_oed.nonlinear.members import Members
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array

_FOLDS = 10


class Smoother:
    """Estimates of any values, of which each member has a row. It is a `Sampler` too.

    Args:
        system: The design and its readings.
        members: The ensemble.
        values: The readings, time-major.

    Attributes:
        logdet: That of the readings' covariance.
        misfit: Half their squared departure from the members' mean, in its inverse.
    """

    draw_width = 64

    def __init__(self, system: System, members: Members, values: Array) -> None:
        self.system, self._members = system, members
        whitener, taken = system.errors.whitener, system.listed
        self._readings = (whitener @ members.readings[:, taken.times, taken.sites].T).T
        self._real, self._all = whitener @ values, Regression(self._readings)
        folds = (np.arange(members.count) % _FOLDS == fold for fold in range(_FOLDS))
        self._folds = [(held, Regression(self._readings[~held])) for held in folds]
        self._innovation = self._real - self._readings.mean(axis=0)
        self.logdet = system.errors.logdet() + self._all.logdet()
        self.misfit = float(self._all.squares(self._innovation[:, None])[0]) / 2

    def estimate(self, values: Array) -> Array:
        """Their posterior mean."""
        update = self._all.gain(values) @ (self._all.patterns.T @ self._innovation)
        return values.mean(axis=0) + update

    def _errors(self, values: Array) -> Iterator[Array]:
        """The columns of a factor of the covariance of the estimate's error, a fold at a time."""
        count = self._members.count
        for held, model in self._folds:
            gain, departures = model.gain(values[~held]), self._departures(self._readings, held)
            missed = self._departures(values, held) - gain @ (model.patterns.T @ departures)
            yield np.hstack([missed, np.sqrt(held.sum()) * gain]) / np.sqrt(count)

    @staticmethod
    def _departures(values: Array, held: Array) -> Array:
        """Those of the held-out members from the others' mean, a column each."""
        return (values[held] - values[~held].mean(axis=0)).T

    def variances(self, values: Array) -> Array:
        """The mean square of the estimate's error."""
        return np.sum([np.sum(part**2, axis=1) for part in self._errors(values)], axis=0)

    def excess(self, values: Array) -> Array:
        """At most how much of that is due to the ensemble's size."""
        explained = self._all.gain(values) * np.sqrt(1 + self._all.sizes**2)
        own = values.var(axis=0, ddof=1) - np.sum(explained**2, axis=1)
        return (self.variances(values) - own).clip(0)

    def is_outside(self) -> bool:
        """Whether the readings fit far worse than those of any member that is held out."""
        worst, real = 0.0, np.inf
        for held, model in self._folds:
            own = model.squares(self._departures(self._readings, held)) + model.noise_squares()
            departure = self._real - self._readings[~held].mean(axis=0)
            worst, real = max(worst, own.max()), min(real, model.squares(departure[:, None])[0])
        return bool(real > 2 * worst + 10)

    def draws(self, columns: slice, seed: int) -> tuple[Array, Array]:
        """No part that the readings explain, and random errors of whole trajectories."""
        comm, errors = (
            self.system.problem.comm,
            self.system.states.zeros(columns.stop - columns.start),
        )
        for fold, part in enumerate(self._errors(self._members.trajectories.T)):
            rows = Layout.even(comm, part.shape[1])
            errors += part @ rows.gather(normal(rows, columns, seed, f"posterior {fold}"))
        return np.zeros_like(errors), errors
