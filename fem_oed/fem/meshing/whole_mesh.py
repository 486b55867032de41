"""A distributed mesh gathered on rank 0, in an order that no partition changes."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fem_oed.fem.meshing.cell_maps import geometry_element
from fem_oed.fem.meshing.cell_numbers import input_numbers

# VTK's numbers for linear and quadratic cells.
_VTK = {
    "interval": (3, 21),
    "triangle": (5, 22),
    "quadrilateral": (9, 28),
    "tetrahedron": (10, 24),
    "hexahedron": (12, 29),
}


class WholeMesh:
    """The points and cells of degree 1 or 2. Arrays are empty on all ranks but 0.

    Cells and vertices keep the order of the mesh's input; other points follow the vertices.

    Attributes:
        points: Coordinates, shape (points, 3).
        cells: Points of each cell in VTK's order, shape (cells, points a cell).
        cell_type: VTK's number for the kind of cell.
        reference: A cell's points on the reference cell, in VTK's order, on every rank.
        cell: For each point, the first cell that has it.
        node: For each point, its place in that cell.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        topology, geometry = mesh.topology, mesh.geometry
        self._comm, self._own = mesh.comm, topology.index_map(topology.dim).size_local
        self._order = np.argsort(self._gather(input_numbers(mesh)))
        self.cell_type = _VTK[topology.cell_type.name][degree - 1]

        shape = mesh.basix_cell()
        lattice = basix.create_element(basix.ElementFamily.P, shape, degree).points
        to_vtk = np.argsort(cell_perm_vtk(topology.cell_type, len(lattice)))
        self.reference = np.ascontiguousarray(lattice[to_vtk])

        corners = len(basix.geometry(shape))
        labels = self.by_cell(geometry.input_global_indices[geometry.dofmaps[0][:, :corners]])
        if degree == 2:
            dofmap = fem.functionspace(mesh, ("Lagrange", 2)).dofmap
            others = dofmap.list[:, corners:]
            shared = dofmap.index_map.local_to_global(others.ravel()).reshape(others.shape)
            others = self.by_cell(shared)
            # Dof numbers depend on the partition; the place where each first appears does not.
            _, first, inverse = np.unique(others, return_index=True, return_inverse=True)
            labels = np.hstack([labels, labels.max(initial=0) + 1 + first[inverse]])
        _, first, self.cells = np.unique(labels[:, to_vtk], return_index=True, return_inverse=True)
        self.cell, self.node = np.divmod(first, len(lattice))

        table = geometry_element(mesh).tabulate(0, self.reference)[0, ..., 0].round(14)
        self.points = self.by_cell(table @ geometry.x[geometry.dofmaps[0]])[self.cell, self.node]

    def by_cell(self, values: NDArray) -> NDArray:
        """Gather an array that has a row for each local cell."""
        return self._gather(values)[self._order]

    def _gather(self, values: NDArray) -> NDArray:
        return np.concatenate(self._comm.gather(values[: self._own]) or [values[:0]])
