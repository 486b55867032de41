"""An orthonormal basis that takes from each block only the directions that matter."""

import numpy as np
from scipy.linalg.blas import dgemm

from fem_oed.linalg.basis import combined
from fem_oed.linalg.layout import Layout
from fem_oed.runtime.arrays import Array

_RESOLVED = 5e-8  # the share of a block's size down to which its Gram matrix shows directions
_PASSES = 2  # the second reaches rounding


class BasisFullError(Exception):
    """The basis would exceed its capacity. Every rank raises it."""


def _subtract(block: Array, vectors: Array, weights: Array) -> None:
    """Take `vectors @ weights` from a column-major block, with no temporary of its size."""
    assert block.flags.f_contiguous
    if block.size and weights.size:
        dgemm(-1.0, vectors, weights, 1.0, block, overwrite_c=True)


class TruncatedBasis:
    """Orthonormal vectors in one array, which costs no memory until it is written."""

    def __init__(self, layout: Layout, capacity: int) -> None:
        self._layout, self._store = layout, np.empty((layout.local, capacity), order="F")
        self.vectors = self._store[:, :0]

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.vectors.shape[1]

    def take_out(self, block: Array) -> Array:
        """Leave in a column-major block what the basis lacks; return the rest's coordinates."""
        coordinates = self._layout.inner(self.vectors, block)
        _subtract(block, self.vectors, coordinates)
        return coordinates

    def _append(self, rough: Array) -> Array:
        """Add vectors that are orthonormal but for rounding, which their scaling has magnified."""
        self.take_out(rough)
        values, directions = np.linalg.eigh(self._layout.inner(rough, rough))
        kept, known = values > 1e-2, self.size
        if known + kept.sum() > self._store.shape[1]:
            raise BasisFullError
        self.vectors = self._store[:, : known + kept.sum()]
        scaling = directions[:, kept] / np.sqrt(values[kept])
        np.matmul(scaling.T, rough.T, out=self.vectors[:, known:].T)
        return self.vectors[:, known:]

    def extend(self, remainder: Array, importance: Array, cut: float) -> Array:
        """Add the directions in which `remainder @ importance` exceeds `cut`.

        Args:
            remainder: What `take_out` has left of a block. It is overwritten.
            importance: Combinations of its columns, each of the size with which it occurs.
            cut: The largest singular value that may be left out.

        Returns:
            The block's coordinates in the vectors added.
        """
        coordinates = [np.zeros((0, remainder.shape[1]))]
        for _ in range(_PASSES):
            gram = self._layout.inner(remainder, remainder)
            size = float(np.sqrt(gram.diagonal() @ np.sum(importance**2, axis=1)))
            if size <= cut:
                break
            values, directions = np.linalg.eigh(importance.T @ gram @ importance)
            kept = values > max(cut, _RESOLVED * size) ** 2
            if not kept.any():
                break
            scaling = importance @ (directions[:, kept] / np.sqrt(values[kept]))
            new = self._append(combined(remainder, scaling))
            coordinates.append(self._layout.inner(new, remainder))
            if cut >= _RESOLVED * size:
                break
            _subtract(remainder, new, coordinates[-1])
        return np.vstack(coordinates)
