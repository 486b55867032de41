"""What a mesh or field file holds, as plain arrays that do not depend on its format."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import cpp
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType

from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

# Nodes of a cell of degree 1 and 2.
NODES = {
    "point": (1,),
    "interval": (2, 3),
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}


def unsupported(kind: str) -> InputError:
    """The error for a kind of cell that DOLFINx cannot use here."""
    return InputError(
        f"it has cells of an unsupported kind ({kind}). Remesh with only one of intervals, "
        "triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or complete order 2."
    )


@dataclass(frozen=True)
class Block:
    """Cells of one kind.

    Attributes:
        shape: A key of `NODES`.
        nodes: Rows of the file's points in DOLFINx's order, shape (cells, nodes a cell).
        numbers: What the file calls each cell.
        data: Arrays with a row for each cell, by name.
    """

    shape: str
    nodes: Indices
    numbers: Indices
    data: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, shape: str, nodes: Indices, numbers: Indices, data: dict, gmsh: bool = False
    ) -> "Block":
        """A block whose nodes are in VTK's order, or Gmsh's."""
        if nodes.shape[1] not in NODES.get(shape, ()):
            raise unsupported(f"{shape} with {nodes.shape[1]} nodes")
        if shape != "point":
            order = (cell_perm_gmsh if gmsh else cell_perm_vtk)(CellType[shape], nodes.shape[1])
            nodes = nodes[:, order]
        return cls(shape, nodes.astype(np.int64), numbers, data)

    @property
    def dim(self) -> int:
        """The cells' dimension."""
        return cpp.mesh.cell_dim(CellType[self.shape])

    @property
    def degree(self) -> int:
        """The degree of the cells' geometry."""
        return NODES[self.shape].index(self.nodes.shape[1]) + 1

    @property
    def vertices(self) -> Indices:
        """The corners among the nodes."""
        return self.nodes[:, : NODES[self.shape][0]]


@dataclass(frozen=True)
class Contents:
    """A file's mesh and data.

    Attributes:
        points: Coordinates, shape (points, 1 to 3).
        blocks: Cells of every dimension. A cell may occur more than once.
        point_data: Arrays with a row for each point, by name.
        names: The name of a group, by its dimension and tag.
    """

    points: Array
    blocks: list[Block]
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def first_equal(rows: np.ndarray) -> Indices:
    """For each row, the index of the first row equal to it."""
    order = np.lexsort(rows.T)
    starts = np.ones(len(rows), dtype=bool)
    starts[1:] = (rows[order[1:]] != rows[order[:-1]]).any(1)
    first = np.empty_like(order)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first
