"""Maximum likelihood by Fisher's method of scoring, with derivatives by differences.

The log-likelihood is −Σ(v²/2 + log σ) over the innovations e = σv. Its information matrix is JᵀJ,
where J stacks ∂e/σ on √2 ∂log σ. So one set of differences gives the gradient, the curvature and
the standard errors, and each step is a small least-squares problem within a trust region.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from fem_oed.fitting.process import Innovations
from fem_oed.runtime.arrays import Array, Mask

_DIFFERENCE = 1e-4  # of a setting's scale
_RADIUS = 1.0  # of the trust region at its widest, in scales
_ENOUGH = 2e-4  # the rise in the log-likelihood below which the search ends
_MOST_STEPS = 80
_REMEMBERED = 3  # steps whose gradients correct the curvature
_RIDGE = 1e-8


class Setting(NamedTuple):
    """A number that is fitted.

    Attributes:
        name: Its key.
        start: The first guess.
        lower: The least value allowed.
        upper: The greatest.
        positive: Whether it stays above 0, and is searched for by its logarithm.
        is_std: Whether it is a standard deviation.
    """

    name: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf
    positive: bool = False
    is_std: bool = False


class Point(NamedTuple):
    """Some settings in the search's coordinates, with their innovations; None if invalid."""

    place: Array
    innovations: Innovations | None

    @property
    def height(self) -> float:
        """The log-likelihood."""
        return -np.inf if self.innovations is None else self.innovations.log_likelihood


# From lists of the settings' values to their innovations.
Evaluate = Callable[[list[Array]], list[Innovations | None]]


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes:
        point: The best that it found.
        information: Fisher's matrix there, in the search's coordinates.
        converged: Whether no step promised more.
    """

    point: Point
    information: Array
    converged: bool


class Search:
    """Climbs the likelihood.

    Args:
        settings: What may vary.
        evaluate: The likelihood.
        improved: Called with each point that is the best so far.

    Attributes:
        positive: For each setting, whether its coordinate is its logarithm.
        lower: The coordinates' least values.
        upper: Their greatest.
        scales: The change in each that counts as large.
    """

    def __init__(
        self, settings: Sequence[Setting], evaluate: Evaluate, improved: Callable[[Point], None]
    ) -> None:
        self.settings, self._evaluate, self._improved = settings, evaluate, improved
        self.positive: Mask = np.array([each.positive for each in settings], dtype=bool)
        self.start, self.lower, self.upper = (
            self._coordinates(np.array([getattr(each, key) for each in settings], dtype=float))
            for key in ("start", "lower", "upper")
        )
        self.scales = np.where(self.positive | (self.start == 0), 1.0, np.abs(self.start))
        self._is_new = True

    def _coordinates(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(self.positive, np.log(values.clip(0)), values)

    def values(self, place: Array) -> Array:
        """The settings at some coordinates."""
        values = np.where(self.positive, np.exp(np.where(self.positive, place, 0)), place)
        lower, upper = np.array([(each.lower, each.upper) for each in self.settings]).T
        guess = np.array([each.start for each in self.settings])
        return np.where(place == self.start, guess, np.clip(values, lower, upper))

    def points(self, places: Sequence[Array]) -> list[Point]:
        """Evaluate some places, after moving them within the bounds."""
        inside = [np.clip(place, self.lower, self.upper) for place in places]
        return list(map(Point, inside, self._evaluate([self.values(place) for place in inside])))

    def _better(self, point: Point, place: Array) -> Point:
        """The point at this place, if it is higher."""
        (other,) = self.points([place])
        if other.height > point.height:
            self._improved(other)
            return other
        return point

    def _differences(self, point: Point, which: Sequence[int]) -> dict[int, Array]:
        """Columns of J, forward where that is valid, else backward, else left out."""
        assert point.innovations is not None
        found: dict[int, Array] = {}
        errors, log_stds = point.innovations
        steps = _DIFFERENCE * np.diag(self.scales)
        for sign in (1, -1):
            ends = {i: point.place + sign * steps[i] for i in which if i not in found}
            ends = {i: end for i, end in ends.items() if self.lower[i] <= end[i] <= self.upper[i]}
            for i, other in zip(ends, self.points(list(ends.values())), strict=True):
                if other.innovations is not None:
                    of_errors = (other.innovations.errors - errors) * np.exp(-log_stds)
                    of_stds = np.sqrt(2) * (other.innovations.log_stds - log_stds)
                    found[i] = np.concatenate([of_errors, of_stds]) / (sign * steps[i, i])
        return found

    def _jacobian(self, point: Point) -> Array:
        """J. A signed setting's scale follows what moves the innovations by their own size."""
        assert point.innovations is not None
        rows = 2 * len(point.innovations.errors)
        jacobian = np.zeros((rows, len(self.settings)))
        pending = list(range(len(self.settings)))
        for _ in range(5):
            columns = self._differences(point, pending)
            before = self.scales.copy()
            for i in pending:
                jacobian[:, i] = columns.get(i, 0.0)
            sizes = np.sqrt(np.mean(jacobian**2, axis=0)) * before
            # A first guess of 0, or one in the wrong unit, gives a scale that may be far off.
            wrong = {i: 1e3 for i in columns if sizes[i] < 1e-4 and self._is_new}
            wrong |= {i: 1e-3 for i in pending if i not in columns or sizes[i] > 100}
            pending = [i for i in wrong if not self.positive[i]]
            if not pending:
                break
            self.scales[pending] *= [wrong[i] for i in pending]
        self.scales, self._is_new = before, False
        jacobian[:, sizes < 1e-6] = 0  # rounding alone
        signed = ~self.positive & (sizes >= 1e-6)
        self.scales[signed] *= np.clip(1 / sizes[signed], 0.1, 4)
        return jacobian

    def _step(self, place: Array, gradient: Array, curvature: Array, radius: float) -> Array:
        """That which the quadratic model likes best, within the radius and the bounds."""
        scales = self.scales
        values, vectors = np.linalg.eigh(scales * curvature * scales[:, None])
        roots = np.sqrt(values.clip(0) + _RIDGE)
        low = np.maximum((self.lower - place) / scales, -radius)
        high = np.minimum((self.upper - place) / scales, radius)
        wanted = vectors.T @ (scales * gradient) / roots
        return scales * lsq_linear(roots[:, None] * vectors.T, wanted, (low, high), "bvls").x

    def _with_stds_scaled(self, point: Point) -> Point:
        """Scale all standard deviations alike, which mends a guess in the wrong unit at once."""
        assert point.innovations is not None
        stds = np.array([each.is_std and each.positive for each in self.settings])
        change = np.log(np.mean(point.innovations.white**2) + 1e-30) / 2
        return self._better(point, point.place + change * stds) if stds.any() else point

    def climb(self, point: Point) -> Optimum:
        """From a valid point to the nearest maximum."""
        point = self._with_stds_scaled(point)
        radius = _RADIUS
        earlier: list[tuple[Array, Array]] = []
        for _ in range(_MOST_STEPS):
            assert point.innovations is not None
            jacobian = self._jacobian(point)
            white = point.innovations.white
            gradient = jacobian.T @ np.concatenate([-white, (white**2 - 1) / np.sqrt(2)])
            information = jacobian.T @ jacobian
            earlier = [*earlier[-_REMEMBERED:], (point.place, gradient)]
            curvature = _corrected(information, earlier, self.scales)
            # A step that fails is tried again with the plain information, and then shortened.
            while True:
                step = self._step(point.place, gradient, curvature, radius)
                promised = gradient @ step - step @ curvature @ step / 2
                if promised < _ENOUGH and curvature is information:
                    return Optimum(point, information, True)
                moved = self._better(point, point.place + step) if promised >= _ENOUGH else point
                if moved is not point:
                    break
                if curvature is information:
                    radius = np.abs(step / self.scales).max() / 3
                curvature = information
            # A step that keeps its promise widens the region, and a far better one is extended.
            share = (moved.height - point.height) / promised
            radius = min(2 * radius, _RADIUS) if share > 0.5 else radius
            is_cut = np.abs(step / self.scales).max() > 0.99 * _RADIUS
            point = self._further(moved, step) if share > 1.4 or (is_cut and share > 0.8) else moved
        return Optimum(point, information, False)

    def _further(self, point: Point, step: Array) -> Point:
        """Go on along a step that did better than promised, for as long as that pays."""
        for length in (1, 2):
            further = self._better(point, point.place + length * step)
            if further is point:
                break
            point = further
        return point


def _corrected(information: Array, earlier: list[tuple[Array, Array]], scales: Array) -> Array:
    """The information after a BFGS update for each short step of some (place, gradient) pairs.

    Where the case is not the truth, the information is not the curvature, and scoring alone
    converges only linearly.
    """
    curvature = information
    for (place, gradient), (next_place, next_gradient) in pairwise(earlier):
        step = next_place - place
        fall = gradient - next_gradient
        image = curvature @ step
        is_near = np.abs((earlier[-1][0] - place) / scales).max() < 0.5
        if is_near and step @ fall > 0.1 * (step @ image) > 0:
            curvature = curvature + np.outer(fall, fall) / (step @ fall)
            curvature -= np.outer(image, image) / (step @ image)
    return curvature
