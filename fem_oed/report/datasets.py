"""Plain arrays as PyVista's data sets."""

import numpy as np
import pyvista as pv

from fem_oed.operators.domain import Grid
from fem_oed.runtime.arrays import Array


def in_space(points: Array) -> Array:
    """Points of shape (n, dimension), or (n,) on a line, padded to (n, 3)."""
    points = np.asarray(points, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def mesh_of(grid: Grid) -> pv.UnstructuredGrid:
    """The grid's points and cells, with no data."""
    count, corners = grid.cells.shape
    cells = np.column_stack([np.full(count, corners), grid.cells]).astype(np.int64)
    types = np.full(count, grid.cell_type, dtype=np.uint8)
    return pv.UnstructuredGrid(cells.ravel(), types, in_space(grid.points))


def segments(starts: Array, ends: Array) -> pv.PolyData:
    """Straight lines between two sets of points, each of shape (n, 3)."""
    return pv.line_segments_from_points(np.stack([starts, ends], axis=1).reshape(-1, 3))


def surface_of(mesh: pv.DataSet) -> pv.PolyData:
    """The skin of a solid, or a flat mesh itself, as polygons that keep the mesh's data."""
    return mesh.extract_surface(algorithm="geometry", pass_pointid=False, pass_cellid=False)
