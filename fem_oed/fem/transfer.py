"""Carrying a file's point or cell data to other points, on one rank."""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from fem_oed.fem.cell_maps import CellMaps
from fem_oed.fem.location import locate, nearest
from fem_oed.fem.mesh_checks import Body
from fem_oed.fem.mesh_files import mesh_of
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_SAME = 1e-4  # of the narrowest cell: points this close are the same point, rounded in a file
_REACH = 0.25  # of the closest cell's width: a chord of 100° strays this far from its arc


def transfer_matrix(body: Body, targets: Array, cellwise: bool) -> tuple[csr_array, list[str]]:
    """The matrix from values at the body's points or cells to values at targets, and notes."""
    from scipy.spatial import KDTree

    widths = np.linalg.norm(np.ptp(body.x[body.cells.nodes], axis=1), axis=1)
    sources = body.x[body.cells.nodes].mean(1) if cellwise else body.x
    tree = KDTree(sources, balanced_tree=False)
    gaps, twins = tree.query(targets, distance_upper_bound=_SAME * widths.min())
    if np.isfinite(gaps).all():
        return _rows(twins[:, None], np.ones((len(twins), 1)), len(sources)), []

    mesh = mesh_of(body, MPI.COMM_SELF)
    # Finding closest points is slow, so first try the target that strays farthest from any source.
    outside = targets[~locate(mesh, targets).found]
    worst = outside[np.argsort(tree.query(outside)[0])[-1:]]
    for points in (worst, targets):
        located = nearest(mesh, points)
        cells = mesh.topology.original_cell_index[located.cells]
        gaps = np.linalg.norm(located.points - points, axis=1)
        if len(far := np.flatnonzero(gaps > _REACH * widths[cells])):
            raise InputError(
                f"its mesh does not cover the model's: the point {_text(points[far[0]])} lies "
                f"{gaps[far[0]]:.3g} outside. It spans {_text(body.x.min(0))} to "
                f"{_text(body.x.max(0))} after scaling. Check its units and extent."
            )
    notes = []
    if (gaps > _SAME * widths[cells]).any():
        notes.append(
            f"points of the model's mesh lie up to {gaps.max():.3g} outside the file's mesh, and "
            "take the value at its closest point."
        )
    if cellwise:
        return _rows(cells[:, None], np.ones((len(cells), 1)), len(sources)), notes
    maps = CellMaps(mesh)
    nodes = mesh.geometry.input_global_indices[maps.dofmap[located.cells]]
    return _rows(nodes, maps.element.tabulate(0, located.reference)[0, ..., 0], len(sources)), notes


def _rows(columns: Indices, weights: Array, size: int) -> csr_array:
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(columns), size))


def _text(point: Array) -> str:
    return f"({', '.join(f'{c:.10g}' for c in point)})"
