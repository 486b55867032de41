"""Gram-Schmidt, and an orthonormal basis that grows a block at a time."""

from collections.abc import Sequence

import numpy as np

from fem_oed.linalg.layout import Layout
from fem_oed.runtime.arrays import Array

_FLOOR = 1e-7  # the smallest singular value that a Gram matrix still resolves
_KEEP = 1e-5  # after one pass has scaled by up to 1 / _FLOOR: so 1e-12 of a column's own norm


def combined(vectors: Array, weights: Array) -> Array:
    """`vectors @ weights` in column-major order, as solves want it."""
    return (weights.T @ vectors.T).T


def orthogonalise(
    layout: Layout, blocks: Sequence[Array], bases: Sequence[Array], weights: Array | None = None
) -> Array:
    """Take each basis out of its block, in place, by one pass of classical Gram-Schmidt.

    All pairs share one reduction over the ranks, so they must have the same shapes.

    Args:
        layout: The rows.
        blocks: Each a vector, or a block of shape (local rows, columns).
        bases: Each of shape (local rows, vectors), and orthonormal under the weights.
        weights: Of the inner product, shaped to multiply a block. Default: ones.

    Returns:
        The overlaps taken out, shape (pairs, vectors) or (pairs, columns, vectors).
    """
    weighted = blocks if weights is None else [weights * block for block in blocks]
    local = [block.T @ basis for block, basis in zip(weighted, bases, strict=True)]
    overlaps = layout.sum(np.array(local))
    for block, overlap, basis in zip(blocks, overlaps, bases, strict=True):
        block -= combined(basis, overlap.T)
    return overlaps


class Basis:
    """Vectors that are orthonormal under a diagonal weight, held in one array.

    SLEPc's block methods are not used, as they do not deflate a rank-deficient block.
    """

    def __init__(self, layout: Layout, weights: Array, capacity: int) -> None:
        self._layout, self._weights = layout, weights[:, None]
        # Columns cost no memory until they are written.
        self._store = np.empty((layout.local, capacity), order="F")
        self.vectors = self._store[:, :0]

    def _orthogonalise(self, block: Array) -> tuple[Array, Array]:
        """Take the basis out of a block, in place; return its singular values and directions."""
        if self.vectors.shape[1]:
            orthogonalise(self._layout, [block], [self.vectors], self._weights)
        values, directions = np.linalg.eigh(self._layout.inner(block, self._weights * block))
        return np.sqrt(np.maximum(values, 0)), directions

    def extend(self, block: Array) -> Array:
        """Add what is new in a block, which is overwritten; return the vectors added."""
        norms = np.sqrt(self._layout.dots(block, self._weights * block))
        block /= np.where(norms > 0, norms, 1)
        values, directions = self._orthogonalise(block)
        scales = np.maximum(values, _FLOOR)
        # Scaling a small direction up magnifies what rounding has left of the basis in it. So the
        # pass is repeated, without the directions that vanish, until little scaling is needed.
        while True:
            block = combined(block, directions / scales)
            values, directions = self._orthogonalise(block)
            scales, directions = values[values > _KEEP], directions[:, values > _KEEP]
            if scales.min(initial=1) > 1e-2:
                break
        known = self.vectors.shape[1]
        self.vectors = self._store[:, : known + len(scales)]
        np.matmul((directions / scales).T, block.T, out=self.vectors[:, known:].T)
        return self.vectors[:, known:]
