"""The likelihood of readings whose sites have unknown constant offsets.

The offsets are random: a part that all share, plus one for each site, with the two variances that
are most likely. They thus compete with the model's own constants. A leak that explains the sites'
means keeps them, where taking each site's mean out would leave it nothing.
"""

import numpy as np
from scipy.linalg import solve_triangular

from fem_oed.criteria.matrices.triangular import cholesky_by_qr
from fem_oed.fitting.process import Innovations, Process
from fem_oed.runtime.arrays import Array

_ROUNDS = 150  # always as many, so that the result is smooth in the settings
_CHUNK = 96  # readings


def _offsets_factor(columns: Array, white: Array) -> Array:
    """A factor of the offsets' most likely covariance, by MacKay's fixed point."""
    both = np.linalg.qr(np.column_stack([columns, white]), mode="r")
    left, sizes, directions = np.linalg.svd(both[:-1, :-1])
    # In these directions the offsets' plain estimates have independent errors.
    estimates = left.T @ both[:-1, -1] / sizes
    variances = sizes**-2.0
    ones = directions.sum(axis=1)  # an offset that all sites share
    own = float(np.mean(estimates**2))
    # The estimates have the covariance diag(variances + own) + shared · ones onesᵀ. Given `own`,
    # the best `shared` is explicit; then the Sherman-Morrison formula gives the update of `own`.
    for _ in range(_ROUNDS):
        pulls = ones / (variances + own)
        total, level = ones @ pulls, pulls @ estimates
        shared = max((level / total) ** 2 - 1 / total, 0.0)
        share = shared / (1 + shared * total)
        weights = estimates / (variances + own) - share * level * pulls
        own *= weights @ weights / (np.sum(1 / (variances + own)) - share * pulls @ pulls)
    count = len(sizes)
    return np.column_stack([np.sqrt(own) * np.eye(count), np.full(count, np.sqrt(shared))])


def with_random_offsets(process: Process, residuals: Array) -> tuple[Innovations, Array]:
    """The innovations of a table of readings less their forecast, and the offsets' estimate."""
    taken = ~np.isnan(residuals)
    sites = np.nonzero(taken)[1][:, None] == np.arange(taken.shape[1])
    table = np.column_stack([sites, residuals[taken]])
    errors, log_stds = process.factorised(taken).innovations(table)
    table = errors * np.exp(-log_stds)[:, None]
    factor = _offsets_factor(table[:, :-1], table[:, -1])
    table = np.column_stack([table[:, :-1] @ factor, table[:, -1]])

    # Recursive least squares in square-root form: [R, Rβ] holds what the readings so far tell.
    known, found = np.eye(table.shape[1])[:-1], []
    for rows in np.split(table, range(_CHUNK, len(table), _CHUNK)):
        doubt = solve_triangular(known[:, :-1], rows[:, :-1].T, trans="T")
        lower = cholesky_by_qr(doubt)
        white = solve_triangular(lower, rows[:, -1] - doubt.T @ known[:, -1], lower=True)
        found.append([white * lower.diagonal(), np.log(np.abs(lower.diagonal()))])
        known = np.linalg.qr(np.vstack([known, rows]), mode="r")[: len(known)]
    surprises, widening = np.hstack(found)
    offsets = factor @ solve_triangular(known[:, :-1], known[:, -1])
    return Innovations(surprises * np.exp(log_stds), log_stds + widening), offsets
