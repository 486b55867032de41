"""Round values for an axis or a colour bar, and their text."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from fem_oed.runtime.arrays import Array


def ticks(
    low: float, high: float, pixels: float, size: int, *, across: bool
) -> tuple[Array, list[str]]:
    """Few enough that text of this size does not touch along so many pixels, across or upward."""
    for bins in range(8, 0, -1):
        locator = MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=1)
        values = np.asarray(locator.tick_values(low, high))
        spacing = values[1] - values[0]
        values = values[abs(values - (low + high) / 2) <= (high - low) * (0.5 + 1e-6)]
        values[abs(values) < 1e-6 * spacing] = 0
        if 1e-4 < max(abs(low), abs(high)) < 1e8:
            decimals = max(0, int(np.ceil(-np.log10(spacing) - 1e-6)))
            words = [f"{value:.{decimals}f}" for value in values]
        else:
            words = [np.format_float_scientific(v, 9, trim="-", exp_digits=1) for v in values]
            words = ["0" if word == "0e+0" else word.replace(".e", "e") for word in words]
        room = size * (0.62 * max(map(len, words), default=0) + 0.8 if across else 1.7)
        if pixels * spacing / (high - low) >= room:
            break
    return values, [word.replace("-", "−") for word in words]
