"""Adaptive quadrature over the frequencies from 0 to π, for a spectrum with sharp peaks.

A pole near the unit circle makes the integrand nearly a logarithm of the distance to its angle.
The range is split at such angles, and the nodes crowd toward them as the cube of Gauss's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_oed.runtime.arrays import Array

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_SHARP = 0.02  # a pole's distance from the circle, below which bisection might miss its peak
_MOST_PEAKS = 12
_MOST_PANELS = 64
_NARROWEST = 2.0**-7  # of a panel at a peak, whose first node is then within 1e-11 of it


@dataclass(frozen=True)
class _Panel:
    """The frequencies peak + reach · u³, for u from `low` to `high`."""

    peak: float
    reach: float
    low: float = 0.0
    high: float = 1.0

    def rule(self) -> tuple[Array, Array]:
        """Its frequencies, and their weights in a mean over all of them."""
        half = (self.high - self.low) / 2
        u = self.low + half * (_POINTS + 1)
        return self.peak + self.reach * u**3, 3 * abs(self.reach) * u**2 * half * _WEIGHTS / np.pi

    def halves(self) -> list["_Panel"]:
        middle = (self.low + self.high) / 2
        return [replace(self, high=middle), replace(self, low=middle)]


class Rule(NamedTuple):
    """Nodes and weights for a mean over frequencies, and an estimate of its relative error."""

    frequencies: Array
    weights: Array
    error: float


def frequency_rule(integrands: Callable[[float], Array], poles: Array, tolerance: float) -> Rule:
    """Refine a rule until it gives the means of some positive functions, or grows too large.

    Args:
        integrands: The functions' values at a frequency. It is called once for each.
        poles: The complex numbers near which the functions peak.
        tolerance: The relative error to reach in every mean.
    """

    @cache
    def integral(panel: _Panel) -> Array:
        frequencies, weights = panel.rule()
        return weights @ np.array([integrands(float(each)) for each in frequencies])

    panels = _first_panels(_peaks(poles))
    while True:
        finer = np.array([sum(map(integral, panel.halves())) for panel in panels])
        coarse = np.array([integral(panel) for panel in panels])
        # At a pole, halving a panel leaves an eighth of its error; twice the change covers that.
        errors = 2 * np.abs(finer - coarse) / np.maximum(finer.sum(axis=0), np.finfo(float).tiny)
        error = float(errors.sum(axis=0).max())
        divisible = np.array([panel.low > 0 or panel.high > _NARROWEST for panel in panels])
        if error <= tolerance or len(panels) >= _MOST_PANELS:
            break
        worst = int((errors.max(axis=1) * divisible).argmax())
        panels[worst : worst + 1] = panels[worst].halves()
    frequencies, weights = np.concatenate([panel.rule() for panel in panels], axis=1)
    return Rule(frequencies, weights, error)


def _peaks(poles: Array) -> list[float]:
    """The angles of the sharpest peaks, ascending. Zero is always one."""
    widths, angles = np.abs(np.abs(poles) - 1), np.abs(np.angle(poles))
    peaks = [0.0]
    for pole in np.argsort(widths, kind="stable")[: np.sum(widths < _SHARP)]:
        # A peak that covers another's angle is found by the nodes that crowd there.
        apart = np.abs(angles[pole] - np.array(peaks)).min() > 3 * widths[pole] + 1e-7
        if apart and len(peaks) < _MOST_PEAKS:
            peaks.append(float(angles[pole]))
    return sorted(peaks)


def _first_panels(peaks: list[float]) -> list[_Panel]:
    """One on each side of each peak, reaching half way to the next."""
    panels = []
    for low, high in pairwise(peaks):
        panels += [_Panel(low, (high - low) / 2), _Panel(high, (low - high) / 2)]
    if np.pi - peaks[-1] > 1e-12:
        panels.append(_Panel(peaks[-1], np.pi - peaks[-1]))
    return panels
