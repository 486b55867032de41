"""Comparisons that rounding cannot tip, so that results do not depend on the number of ranks."""

import numpy as np

from fem_oed.runtime.arrays import Array

TIE = 1e-9  # values closer than this, relatively, are equal


def first_best(values: Array) -> int:
    """The lowest index among the largest values."""
    best = values.max()
    return int(np.argmax(values >= best - TIE * abs(best)))


def exceeds(value: float, other: float) -> bool:
    """Whether `value` is larger by more than rounding."""
    return value - other > TIE * min(abs(value), abs(other))
