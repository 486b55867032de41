"""Balanced truncation: keeping the coordinates that noise reaches and that the outputs see."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_oed.records.subspace import MOST_GROWTH, ROUNDING
from fem_oed.runtime.arrays import Array


class Coordinates(NamedTuple):
    """New coordinates `into @ x`, whose unit is about one in the outputs, and the way back."""

    into: Array
    back: Array


def _squarings(transition: Array, lags: int) -> Iterator[Array]:
    """The powers 1, 2, 4, … that together reach `lags`."""
    power, reach = transition, 1
    while reach <= lags:
        yield power
        if reach * 2 > lags or not np.abs(power).max(initial=0) < MOST_GROWTH * 1e6:
            return
        power, reach = power @ power, 2 * reach


def _doubled(factor: Array, power: Array) -> Array:
    """From the factor of a Gramian over some lags, that over twice as many."""
    both = np.hstack([factor, power @ factor])
    return np.linalg.qr(both.T, mode="r").T if both.shape[1] > len(both) else both


def balanced(
    transition: Array, inputs: Array, outputs: Array, lags: int, tolerance: float
) -> Coordinates:
    """Coordinates that give the same outputs over so many lags, to about a tolerance.

    The result is tested, since Gramians over a finite time promise nothing. If it fails, every
    coordinate is kept.
    """
    probes = inputs @ np.random.default_rng(0).standard_normal((inputs.shape[1], 4))
    reached, seen, responses = inputs, outputs.T, []
    for power in _squarings(transition, lags):
        responses.append(outputs @ (power @ probes))
        if np.abs(power).max(initial=0) < MOST_GROWTH:
            reached, seen = _doubled(reached, power), _doubled(seen, power.T)
    left, values, right = np.linalg.svd(seen.T @ reached, full_matrices=False)
    tolerance = max(tolerance, ROUNDING * values.max(initial=0))
    kept = values > tolerance
    into = left[:, kept].T @ seen.T
    back = reached @ right[kept].T / values[kept]

    powers = _squarings(into @ transition @ back, lags)
    errors = [
        np.abs(outputs @ back @ (power @ (into @ probes)) - response).max()
        / (100 * tolerance + 1e-9 * np.abs(response).max())
        for power, response in zip(powers, responses, strict=False)
    ]
    if max(errors, default=0) <= 1:
        return Coordinates(into, back)
    scale = np.linalg.norm(seen)
    identity = np.eye(len(transition))
    return Coordinates(scale * identity, identity / scale)
