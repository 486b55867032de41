"""Golub-Klema-Stewart selection. RAF-OED is the same on the vectors of a sketch."""

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.runtime.arrays import Array
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.pivoting import PIVOTING


def dense_vectors(gram: BlockMatrix, count: int) -> Array:
    """The leading right singular vectors of the reshaped A, shape (n_s, count), from G."""
    return gram.summed_over_times().spectrum()[1][:, :count]


def beyond_pivoting(constraints: Constraints) -> list[str]:
    """The constraints in force that subset selection cannot honour."""
    dearest = np.sort(constraints.costs)[::-1][: constraints.count]
    binding = {
        "budget": constraints.count is None or dearest.sum() > constraints.money(()),
        "fixed": bool(constraints.fixed),
        "forbidden": bool(constraints.forbidden),
        "min_spacing": constraints.close is not None and constraints.close.any(),
        "limits": constraints.quotas is not None,
    }
    return [key for key, binds in binding.items() if binds]


def gks(vectors: Array, pivoting: str = "column") -> list[int]:
    """The k sites that pivoted QR picks from singular vectors of shape (n_s, k)."""
    return PIVOTING[pivoting](vectors.T)
