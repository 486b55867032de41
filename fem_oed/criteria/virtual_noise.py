"""Counting part of the signal as noise, which tightens the tangent relaxations.

A design's score depends on I + G alone, and not on how that is split into noise and signal. A
relaxation divides each site's noise by its weight, so the more is called noise, the less a
fractional sensor tells. Any block diagonal D ⪯ I + G may serve as the noise.
"""

import numpy as np
from scipy.linalg import eigh

from fem_oed.criteria.matrices.blocks import DenseBlocks
from fem_oed.criteria.matrices.triangular import cholesky, logdet, whitener
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError

_MARGIN = 0.99  # so that rounding leaves I + G − D positive


def plus_identity(gram: DenseBlocks) -> DenseBlocks:
    """I + G."""
    return DenseBlocks(gram.array + np.eye(gram.sites * gram.times).reshape(gram.array.shape))


def virtual_noise(gram: DenseBlocks) -> Array:
    """Each site's W with WDWᵀ = I, shape (m, T, T).

    D is the largest multiple that fits of each site's covariance given all the other sites, or the
    true noise if that is more.
    """
    shape = (gram.sites, gram.times)
    size = gram.sites * gram.times
    true_noise = np.broadcast_to(np.eye(gram.times), (*shape, gram.times))
    try:
        half = whitener(plus_identity(gram).array.reshape(size, size))
        precision = DenseBlocks((half.T @ half).reshape(shape * 2))
        factors = cholesky(precision.diagonal())
    except ComputationError:
        return true_noise
    scaled = precision.whitened(np.linalg.inv(factors)).array.reshape(size, size)
    largest = eigh(scaled, eigvals_only=True, driver="ev")[-1]
    whiteners = factors.mT * np.sqrt(largest / _MARGIN)
    return whiteners if logdet(whiteners).sum() < 0 else true_noise
