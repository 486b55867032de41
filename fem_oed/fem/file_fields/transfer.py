"""Carrying a file's point or cell data to other points, on one rank."""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from fem_oed.fem.file_fields.file_field import AnyCells
from fem_oed.fem.file_fields.vtk_location import locate_in
from fem_oed.fem.location import locate, nearest
from fem_oed.fem.meshing.cell_maps import CellMaps
from fem_oed.fem.meshing.mesh_checks import Body
from fem_oed.fem.meshing.mesh_files import mesh_of
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_SAME = 1e-4  # of the narrowest cell: points this close are the same point, rounded in a file
_REACH = 0.25  # of the closest cell's width: a chord of 100° strays this far from its arc
_JUMP = 1e-6  # of a field's largest value: a smaller difference may be rounding


class Transfer:
    """From values at a mesh's points or cells to values at targets.

    Attributes:
        mesh: The file's mesh.
        matrix: Shape (targets, points or cells).
        notes: What the user should know.
    """

    def __init__(self, mesh: Body | AnyCells, targets: Array, cellwise: bool) -> None:
        from scipy.spatial import KDTree

        self.mesh, self._x = mesh, mesh.x[:, : targets.shape[1]]
        self.notes: list[str] = []
        nodes = [mesh.cells.nodes] if isinstance(mesh, Body) else [b.nodes for b in mesh.blocks]
        extents = np.concatenate([np.ptp(self._x[rows], axis=1) for rows in nodes])
        self._widths = np.linalg.norm(extents, axis=1)
        sources = np.concatenate([self._x[rows].mean(1) for rows in nodes]) if cellwise else self._x
        self._tree, near = KDTree(sources, balanced_tree=False), _SAME * self._widths.min()
        self._coincident = self._tree.query_pairs(near, output_type="ndarray")

        gaps, twins = self._tree.query(targets, distance_upper_bound=near)
        is_layer = mesh.x.shape[1] > targets.shape[1]
        if np.isfinite(gaps).all() and (cellwise or not is_layer):
            self.matrix = _picking(twins, len(sources))
            return
        if isinstance(mesh, Body):
            cells, gaps, weights = self._locate(mesh, targets)
        else:
            cells, gaps, weights = locate_in(mesh, targets)
            self._check_reach(targets, cells, gaps)
        if (gaps > _SAME * self._widths[cells]).any():
            self.notes.append(
                f"points of the model's mesh lie up to {gaps.max():.3g} outside the file's mesh, "
                "and take the value at its closest point."
            )
        self.matrix = _picking(cells, len(sources)) if cellwise else weights

    def has_jumps(self, values: Array) -> bool:
        """Whether there are different values for one position."""
        first, second = values[self._coincident.T]
        return bool((np.abs(first - second) > _JUMP * np.abs(values).max()).any())

    def _locate(self, body: Body, targets: Array) -> tuple[Indices, Array, csr_array]:
        """As `locate_in`, but exact in curved cells too."""
        mesh = mesh_of(body, MPI.COMM_SELF)
        # Finding closest points is slow, so first try the target that strays farthest.
        outside = targets[~locate(mesh, targets).found]
        worst = outside[np.argsort(self._tree.query(outside)[0])[-1:]]
        for points in (worst, targets):
            located = nearest(mesh, points)
            cells = mesh.topology.original_cell_index[located.cells]
            gaps = np.linalg.norm(located.points - points, axis=1)
            self._check_reach(points, cells, gaps)
        maps = CellMaps(mesh)
        nodes = mesh.geometry.input_global_indices[maps.dofmap[located.cells]]
        weights = maps.element.tabulate(0, located.reference)[0, ..., 0]
        return cells, gaps, _rows(nodes, weights, len(body.x))

    def _check_reach(self, points: Array, cells: Indices, gaps: Array) -> None:
        if len(far := np.flatnonzero(gaps > _REACH * self._widths[cells])):
            raise InputError(
                f"its mesh does not cover the model's: the point {_text(points[far[0]])} lies "
                f"{gaps[far[0]]:.3g} outside. It spans {_text(self._x.min(0))} to "
                f"{_text(self._x.max(0))} after scaling. Check its units and extent."
            )


def _picking(columns: Indices, size: int) -> csr_array:
    return _rows(columns[:, None], np.ones((len(columns), 1)), size)


def _rows(columns: Indices, weights: Array, size: int) -> csr_array:
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(columns), size))


def _text(point: Array) -> str:
    return f"({', '.join(f'{c:.10g}' for c in point)})"
