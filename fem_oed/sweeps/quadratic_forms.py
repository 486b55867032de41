"""XᵀΓX for a block X, whole or as it arrives in pieces."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.operator import Operator
from fem_oed.operators.covariances.covariance import Covariance
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.memory import require_memory

_PART_BYTES = 2.5e7  # larger temporaries come from the system each time, and must be paged in


class GrowingForm:
    """The form, from its upper triangle alone.

    Γ is applied as two `halves`. Keeping the first half of each piece saves one solve of two, and
    takes the memory of a copy of X.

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


def blockwise_form(covariance: Covariance, block: Array, room: float) -> Array:
    """XᵀΓX on every rank, a few columns at a time; `room` is as for `GrowingForm`."""
    width = block.shape[1]
    form = GrowingForm(covariance, room, width)
    for part in chunks(width, min(room / 4, max(128, width / 8))):
        form.extend(block[:, part], partial(covariance.layout.inner, block[:, : part.stop]))
    return form.matrix


def narrow_parts(layout: Layout, columns: int) -> list[slice]:
    """Runs of columns that are wide enough for solves, and cheap to copy."""
    return chunks(columns, max(48 * layout.comm.size, _PART_BYTES / (8 * layout.counts.max())))


def in_parts(operator: Operator, block: Array) -> Array:
    """An operator that copies its argument several times, on a wide block."""
    image = np.empty((operator.rows.local, block.shape[1]), order="F")
    for part in narrow_parts(operator.rows, block.shape[1]):
        image[:, part] = operator @ block[:, part]
    return image


def form_from_image(layout: Layout, block: Array, image: Array) -> Array:
    """XᵀΓX on every rank from X and ΓX, by way of its upper triangle."""
    upper = np.zeros((block.shape[1],) * 2)
    for part in chunks(len(upper), max(128, len(upper) / 8)):
        upper[: part.stop, part] = layout.inner(block[:, : part.stop], image[:, part])
    return np.triu(upper) + np.triu(upper, 1).T


def triangular_form(covariance: Covariance, block: Array) -> Array:
    """The triangular R with RᵀR = XᵀΓX, without forming that product."""
    factor = covariance.factor
    size = 3 * 8.0 * factor.cols.counts.max() * block.shape[1]
    require_memory(factor.cols.comm, size, "Scoring with such small noise", "Use more nodes.")
    return factor.cols.triangular_factor(factor.T @ block)
