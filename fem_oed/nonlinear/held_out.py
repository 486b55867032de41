"""A design's scores from an ensemble, with an error from members that the search did not see.

A score has two estimates. One learns the covariances from the held-out members and tries them on
those same members; the other learns them from the searched members and tries them on the held-out
ones. With halves of one size their biases are opposite and, to first order, equal. So the score is
their midpoint, and half their distance is part of its error.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fem_oed.linalg.draws import standard_error
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.noise import ReadingNoise
from fem_oed.operators.sensing.readings import Readings, Sites
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

# Alternate members, so that the halves are alike even if the members come sorted.
SEARCHED, HELD_OUT = slice(0, None, 2), slice(1, None, 2)


class Bracket(NamedTuple):
    """Two estimates whose expected values enclose a figure, and their sampling error."""

    low: float
    high: float
    sampling_error: float

    @property
    def value(self) -> float:
        """Their midpoint."""
        return (self.low + self.high) / 2

    @property
    def error(self) -> float:
        """Its standard error, with the greatest bias that it can have."""
        return float(np.hypot(self.sampling_error, (self.high - self.low) / 2))


def anomalies(values: Array) -> Array:
    """From a row for each member, to the F with a column for each whose FFᵀ is their covariance."""
    return (values - values.mean(axis=0)).T / np.sqrt(len(values) - 1)


class Regression:
    """The best linear estimate from noisy readings, as some members' covariance has it.

    Args:
        readings: The members' readings in units of the noise, a row for each.
    """

    def __init__(self, readings: Array) -> None:
        self.patterns, self.sizes, right = np.linalg.svd(anomalies(readings), full_matrices=False)
        self._weights = right.T * (self.sizes / (1 + self.sizes**2))

    def gain(self, values: Array) -> Array:
        """From the readings' `patterns` to some values, of which each member has a row."""
        return anomalies(values) @ self._weights

    def logdet(self) -> float:
        """That of the covariance of the noisy readings, I + G."""
        return float(np.log1p(self.sizes**2).sum())

    def squares(self, departures: Array, noise: float = 1.0) -> Array:
        """dᵀ(noise·I + G)⁻¹d for each column d."""
        along = self.patterns.T @ departures
        across = np.sum((departures - self.patterns @ along) ** 2, axis=0)
        return across / noise + (1 / (noise + self.sizes**2)) @ along**2

    def noise_squares(self, noise: float = 1.0) -> float:
        """The expected value of that for white noise: the trace of the inverse."""
        across = len(self.patterns) - len(self.sizes)
        return float(across / noise + np.sum(1 / (noise + self.sizes**2)))


class HeldOutScores:
    """The scores of one design.

    Args:
        problem: The problem, for its candidates and their noise.
        readings: The members', shape (members, times, sites).
        design: Some candidates.
    """

    def __init__(self, problem: Problem, readings: Array, design: Sites) -> None:
        self.readings = whitened_readings(problem, readings, design)
        self._searched = Regression(self.readings[SEARCHED])
        self._own = Regression(self.readings[HELD_OUT])
        self._tried = anomalies(self.readings[HELD_OUT])

    def phi(self) -> Bracket:
        """Φ, from below by the held-out members' own determinant, and from above by an entropy.

        Any Gaussian density gives the readings a cross entropy that is above their entropy. That of
        the searched members is used, with the more noise the less they cover.
        """
        model, tried, size = self._searched, self._tried, len(self._tried)

        def cross_entropy(log_noise: float) -> float:
            noise = np.exp(log_noise)
            logdet = size * log_noise + np.log1p(model.sizes**2 / noise).sum()
            return logdet + model.squares(tried, noise).sum() + model.noise_squares(noise) - size

        best = minimize_scalar(cross_entropy, bounds=(0, np.log(2 + np.sum(tried**2))))
        log_noise = best.x if best.fun < cross_entropy(0.0) else 0.0
        terms = tried.shape[1] * model.squares(tried, np.exp(log_noise))
        return Bracket(self._own.logdet(), float(cross_entropy(log_noise)), standard_error(terms))

    def _errors(self, target: Array) -> list[tuple[Array, Array]]:
        """Factors of the covariance of a target's error: the members' part, and the noise's.

        The first pair is that of the held-out members' own estimate.
        """
        found = []
        for model, learnt_from in ((self._own, HELD_OUT), (self._searched, SEARCHED)):
            gain = model.gain(target[learnt_from])
            estimates = gain @ (model.patterns.T @ self._tried)
            found.append((anomalies(target[HELD_OUT]) - estimates, gain))
        return found

    def variances(self, target: Array) -> tuple[float, Bracket, Bracket]:
        """The mean variance of some numbers: before the readings, left by them, and removed."""
        before, errors = anomalies(target[HELD_OUT]), self._errors(target)
        size, count = before.shape
        prior = float(np.sum(before**2)) / size
        own, tried = (float(np.sum(part**2) + np.sum(noise**2)) / size for part, noise in errors)
        tried = min(tried, prior)  # which leaving the readings unused would give
        left, whole = (count * np.mean(each**2, axis=0) for each in (errors[1][0], before))
        # Where the noise makes the error, its size is as uncertain as the members' spread.
        through_noise = np.sum(errors[1][1] ** 2) / size / max(prior, 1e-300) * whole
        return (
            prior,
            Bracket(own, tried, standard_error(left + through_noise)),
            Bracket(prior - tried, prior - own, standard_error(whole - left)),
        )

    def information(self, target: Array) -> Bracket:
        """Twice the information about some numbers, which `independent` has given."""
        before, errors = anomalies(target[HELD_OUT]), self._errors(target)
        prior, own, tried = (
            _logdet_and_squares(*each) for each in ((before, before[:, :0]), *errors)
        )
        sampling = standard_error(before.shape[1] * (prior[1] - tried[1]))
        return Bracket(max(prior[0] - tried[0], 0.0), prior[0] - own[0], sampling)


def _logdet_and_squares(members: Array, noise: Array) -> tuple[float, Array]:
    """Of the covariance with these two factors; and each member's square in its inverse."""
    patterns, sizes, _ = np.linalg.svd(np.hstack([members, noise]), full_matrices=False)
    squares = np.sum((patterns.T @ members / sizes[:, None]) ** 2, axis=0)
    return 2 * float(np.log(sizes).sum()), squares


def independent(target: Array) -> Array:
    """A target's numbers, less those that follow from the others, as information needs them."""
    spread = target.std(axis=0)
    varying = spread > 1e-14 * np.abs(target).max(axis=0)
    scaled = (target - target.mean(axis=0))[:, varying] / spread[varying]
    patterns, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    numbers, most = patterns[:, sizes > 1e-7 * sizes.max(initial=0)], len(target) // 8
    if not 0 < numbers.shape[1] <= most:
        raise InputError(
            f"With criterion 'eig', {len(target)} members serve a target of 1 to {most} numbers "
            f"that vary, and this has {numbers.shape[1]}. Use the variance criterion, or another "
            "target, or more members."
        )
    return numbers * np.sqrt(len(target))


def whitened_readings(problem: Problem, readings: Array, design: Sites) -> Array:
    """A design's readings in units of their errors, a row for each member."""
    sites = problem.candidates.sites(design)
    taken = Readings.of(sites, problem.observed, problem.candidates.mask(design)[:, sites])
    whitener = ReadingNoise(problem.noise, taken).whitener
    return (whitener @ readings[:, taken.times, taken.sites].T).T
