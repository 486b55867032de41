"""Scoring predictions of readings that were held out."""

from typing import Any

import numpy as np

from fem_oed.runtime.arrays import Array

INTERVAL = 1.96  # standard deviations to either side, which hold 95% of a Gaussian


def scored(errors: Array, deviations: Array) -> dict[str, Any]:
    """`count`, `rmse` and `coverage` of the errors that are not NaN; None for none."""
    held = ~np.isnan(errors)
    if not held.any():
        return {"count": 0, "rmse": None, "coverage": None}
    return {
        "count": int(held.sum()),
        "rmse": float(np.sqrt(np.mean(errors[held] ** 2))),
        "coverage": float(np.mean(np.abs(errors[held]) <= INTERVAL * deviations[held])),
    }
