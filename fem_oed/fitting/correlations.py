"""The readings' correlation by distance and by lag, beside that of draws from the fitted case.

The draws get the readings' gaps and the same estimator, so both have the same bias.
"""

from typing import Any

import numpy as np

from fem_oed.runtime.arrays import Array, Mask

_LEAST_COMMON = 5  # times at which two sites both read
_MOST_PAIRS, _MOST_LAGS = 1500, 24


def _standardised(table: Array, taken: Mask) -> Array:
    """Each column with mean 0 and mean square 1 over its readings, and 0 in its gaps."""
    counts = taken.sum(axis=0).clip(1)
    centred = np.where(taken, table - np.where(taken, table, 0).sum(axis=0) / counts, 0)
    return centred / np.sqrt(np.sum(centred**2, axis=0) / counts).clip(1e-300)


def _between_sites(table: Array, taken: Mask) -> Array:
    values = _standardised(table, taken)
    squares = (values**2).T @ taken
    return values.T @ values / np.sqrt(squares * squares.T).clip(1e-300)


def _by_lag(table: Array, taken: Mask, lags: list[int]) -> list[float]:
    values = _standardised(table, taken)
    return [
        float(np.sum(values[lag:] * values[:-lag]) / np.sum(taken[lag:] & taken[:-lag]))
        for lag in lags
    ]


def correlations(
    residuals: Array, draws: Array, moments: Array, positions: Array | None
) -> dict[str, Any]:
    """As a result has them: `by_distance`, for pairs of sites, and `by_lag`; None if there is none.

    Args:
        residuals: The readings less their forecast, shape (reading times, sites); NaN for none.
        draws: From the fitted case, shape (reading times, sites, any).
        moments: The reading times.
        positions: The sites'.
    """
    taken = ~np.isnan(residuals)
    tables = np.moveaxis(draws, 2, 0)
    by_distance = by_lag = None
    pairs = np.argwhere(np.triu(taken.T @ taken.astype(int) >= _LEAST_COMMON, 1))
    if positions is not None and len(pairs):
        i, j = pairs[np.unique(np.linspace(0, len(pairs) - 1, _MOST_PAIRS).astype(int))].T
        fitted = np.mean([_between_sites(each, taken)[i, j] for each in tables], axis=0)
        by_distance = {
            "distance": np.linalg.norm(positions[i] - positions[j], axis=1).tolist(),
            "observed": _between_sites(residuals, taken)[i, j].tolist(),
            "fitted": fitted.tolist(),
        }
    lags = list(range(1, min(_MOST_LAGS, max(len(taken) // 4, 2)) + 1))
    lags = [lag for lag in lags if np.sum(taken[lag:] & taken[:-lag]) >= _LEAST_COMMON]
    if lags:
        drawn = np.array([_by_lag(each, taken, lags) for each in tables])
        by_lag = {
            "lag": [float(np.mean(moments[lag:] - moments[:-lag])) for lag in lags],
            "observed": _by_lag(residuals, taken, lags),
            "fitted": drawn.mean(axis=0).tolist(),
            "fitted_std": drawn.std(axis=0, ddof=1).tolist(),
        }
    return {"by_distance": by_distance, "by_lag": by_lag}
