"""XᵀΓX for a block X that arrives in pieces."""

from collections.abc import Callable

import numpy as np

from fem_oed.operators.covariance import Covariance
from fem_oed.runtime.arrays import Array


class GrowingForm:
    """The form, from its upper triangle alone.

    Keeping each piece's half of the covariance saves one solve of two, for a copy of X.

    Args:
        covariance: Γ.
        room: The columns of that copy which fit in memory.
        expected: The columns that X will probably have.
    """

    def __init__(self, covariance: Covariance, room: float, expected: int) -> None:
        self._covariance, self._room = covariance, room
        self._halves: list[Array] | None = [] if covariance.solves and room >= expected else None
        self.matrix: Array = np.zeros((0, 0))

    def extend(self, piece: Array, project: Callable[[Array], Array]) -> None:
        """Add columns; `project` multiplies by the transpose of all columns so far, these too."""
        known = len(self.matrix)
        if self._halves is not None and known + piece.shape[1] <= self._room:
            left, right = self._covariance.halves(piece)
            self._halves.append(left)
            columns = self._covariance.layout.sum(np.vstack([z.T @ right for z in self._halves]))
        else:
            self._halves = None
            columns = project(self._covariance.operator @ piece)
        self.matrix = np.hstack([np.vstack([self.matrix, columns[:known].T]), columns])
