"""The bounds of the paper's propositions on the weak-strong gap and on subset selection."""

import math
from typing import NamedTuple

import numpy as np

from fem_oed.criteria.information import Information
from fem_oed.criteria.matrices.blocks import BlockMatrix, summed
from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.errors import ComputationError

_ACCURACY = 1e-6  # the relative error above which a bound is refused


class SubsetBounds(NamedTuple):
    """For a design S of k sites: lower ≤ Φ(S) ≤ Φ of the best k sites ≤ upper.

    Attributes:
        lower: logdet(I + Σ²/ζ²), with Σ the kT largest singular values of A.
        upper: logdet(I + Σ²).
        zeta: ζ, the norm of the inverse of S's rows of the right singular vectors; infinite,
            and `lower` 0, if they are singular.
    """

    lower: float
    upper: float
    zeta: float


def weak_strong_bound(
    weak: BlockMatrix, strong: BlockMatrix, indices: Sites | None = None
) -> float:
    """The bound in 0 ≤ Φ(S) − Φ_strong(S) ≤ logdet(I + (G − G_strong)[S, S]).

    Args:
        weak: G with model error.
        strong: G without it.
        indices: The design S; all sites by default.

    Raises:
        ComputationError: If the noise is so small that rounding swamps the difference.
    """
    sites = np.arange(weak.sites) if indices is None else np.asarray(indices, dtype=int)
    if weak is strong or len(sites) == 0:
        return 0.0
    if weak.factor is None and strong.factor is None:
        difference = summed([weak.restricted(sites), strong.restricted(sites)], [1, -1])
        return Information(difference).score(np.arange(len(sites)))
    # Two factors determine their difference no better than the matrices do.
    matrix = weak.submatrix(sites)
    values = np.maximum(np.linalg.eigvalsh(matrix - strong.submatrix(sites)), 0)
    bound = float(np.log1p(values).sum())
    margin = float(np.log1p(values + EPS * np.trace(matrix)).sum()) - bound
    if margin > _ACCURACY * max(bound, 1):
        raise ComputationError(
            "Precision is lost: the noise is too small to bound the gap between the weak and "
            "strong criteria. Compare phi with phi_strong instead."
        )
    return bound + margin


def design_gap_bound(weak: BlockMatrix, strong: BlockMatrix, weak_optimum: Sites) -> float:
    """Bound what the best strong-constraint design loses, scored with model error.

    Given the best weak-constraint design S, 0 ≤ Φ(S) − Φ(S_strong) ≤ the weak-strong bound of S.
    """
    return weak_strong_bound(weak, strong, weak_optimum)


def subset_bounds(gram: BlockMatrix, indices: Sites) -> SubsetBounds:
    """Bound a design's Φ, and the best of its size, by the spectrum of G."""
    size = len(indices) * gram.times
    values, vectors = gram.spectrum()
    values = values[:size]
    rows = vectors[:, :size].reshape(gram.sites, gram.times, size)[np.asarray(indices, dtype=int)]
    least = float(np.linalg.svd(rows.reshape(size, size), compute_uv=False)[-1])
    if least <= size * EPS:
        least = 0.0
    lower, upper = (float(np.log1p(values * scale).sum()) for scale in (least**2, 1))
    return SubsetBounds(lower, upper, 1 / least if least else math.inf)
