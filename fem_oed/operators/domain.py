"""What a discretisation may tell the layers that know no mesh."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, Protocol

from fem_oed.runtime.arrays import Array, Indices, Mask

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from fem_oed.linalg.operator import Operator


@dataclass(frozen=True)
class Grid:
    """A whole mesh as plain arrays, for pictures and files.

    Attributes:
        points: Coordinates, shape (points, 3).
        cells: Points of each cell in VTK's order, shape (cells, points a cell).
        cell_type: VTK's number for the kind of cell.
        dimension: 1, 2 or 3.
        velocity: The flow at the points, shape (points, 3).
        materials: The diffusivity of each cell, where it differs between cell groups.
        components: Names of the state's components.
        velocity_time: The time of `velocity`, if the flow changes; with `start`, in seconds.
        start: The date of time 0, if it has one.
    """

    points: Array
    cells: Indices
    cell_type: int
    dimension: int
    velocity: Array | None = None
    materials: Array | None = None
    components: list[str] = field(default_factory=lambda: ["u"])
    velocity_time: float | None = None
    start: datetime | None = None


class Domain(Protocol):
    """The space that a state or an unknown field lives in. Every method is collective.

    A region of None is everywhere, and a component of None stands for all of them.
    """

    def average(self, region: Any = None, component: Any = None) -> Operator:
        """The matrix T for which uᵀTu is the mean of u² over a region."""

    def mean(self, region: Any = None, component: Any = None) -> csr_array:
        """Columns that read the mean over a region, shape (local rows, components)."""

    def probes(self, points: Array, component: Any = None) -> csr_array:
        """Columns that read the state at points, shape (local rows, components × points)."""

    def on_grid(self, region: Any = None) -> Mask | None:
        """Which of the grid's cells are in a region, on rank 0, and None on the other ranks."""

    def grid(self) -> Grid | None:
        """The mesh on rank 0, and None on the other ranks."""

    def nodal(self, states: Array) -> Array | None:
        """States (local rows, m) at the grid's points, (components, points, m), on rank 0."""
