"""Plain arrays as PyVista's data sets."""

from collections.abc import Callable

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
    return _near_origin(mesh, lambda m: m.extract_surface(algorithm=None, pass_pointid=False))


def slice_of(mesh: pv.DataSet, axis: int, level: float) -> pv.PolyData:
    """The cut where the coordinate `axis` has this value."""
    normal = np.eye(3)[axis]
    origin = normal * (level - mesh.center[axis])
    return _near_origin(mesh, lambda m: m.slice(normal, origin=origin))


def edges_of(surface: pv.PolyData, *, closed: bool = False) -> pv.PolyData:
    """The outline of a flat surface, or the creases of a closed one."""
    if closed:
        # DOLFINx's cells face either way, and every flip would count as a crease.
        surface = surface.compute_normals(point_normals=False, consistent_normals=True)
    edges = surface.extract_feature_edges(
        30, feature_edges=closed, non_manifold_edges=False, manifold_edges=False, clear_data=True
    )
    # Edges shorter than a pixel leave gaps, which dots at their ends fill.
    edges.verts = pv.PolyData(edges.points).verts
    return edges


def _near_origin(mesh: pv.DataSet, cut: Callable[[pv.DataSet], pv.PolyData]) -> pv.PolyData:
    """Apply a filter about the origin: some use single precision, too coarse for a map."""
    centre = np.array(mesh.center)
    moved = mesh.copy(deep=False)
    moved.SetPoints(pv.vtk_points(mesh.points - centre))
    result = cut(moved)
    if result.n_points:
        result.SetPoints(pv.vtk_points(result.points + centre))
    return result
