"""Finding the cell that holds a point. Every rank passes the same points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_oed.fem.meshing.cell_maps import CellMaps, bounding_box
from fem_oed.fem.meshing.cell_numbers import input_numbers
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_TOLERANCE = 1e-9  # of a cell's size
_ROUNDING = 16  # units in the last place of a coordinate
_BATCH = 20_000  # points at a time, to bound memory
_LISTED = 10  # sites that a message names
_NOWHERE = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Location:
    """Where n points lie. One rank holds each point that was found.

    Attributes:
        points: Their positions, on every rank, shape (n, dim).
        found: Whether any rank holds each, shape (n,).
        cells: The local cell of each point that this rank holds, else -1, shape (n,).
        reference: Reference coordinates in those cells, shape (n, dim).
    """

    points: Array
    found: Mask
    cells: Indices
    reference: Array


def inside(mesh: Mesh, points: ArrayLike) -> Mask:
    """Whether each point, shape (n, dim), lies in the mesh or on its boundary."""
    return locate(mesh, points).found


def locate(mesh: Mesh, points: ArrayLike) -> Location:
    """Find points. Of several cells that touch one, the first in the mesh's input holds it."""
    maps, x = CellMaps(mesh), _coordinates(points, mesh.topology.dim)
    rounding = _ROUNDING * np.spacing(np.abs(mesh.geometry.x).max(initial=0))
    extent = np.ptp(maps.x, axis=0).max() if len(maps.x) else 0
    which, cells = cells_near(mesh, x, _TOLERANCE * extent + rounding)
    reference, holds = np.empty((len(cells), maps.dim)), np.empty(len(cells), dtype=bool)
    for start in range(0, len(cells), _BATCH):
        batch = slice(start, start + _BATCH)
        nodes = maps.nodes(cells[batch], x[which[batch]])
        reference[batch], miss = maps.pull(nodes)
        size = np.abs(nodes - nodes[:, :1]).max((1, 2))
        holds[batch] = np.abs(miss).max(1) <= _TOLERANCE * size + rounding
    return _claim(mesh, x, which[holds], cells[holds], reference[holds])


def nearest(mesh: Mesh, points: ArrayLike) -> Location:
    """Find points, and move those outside to the closest point of the mesh."""
    located = locate(mesh, points)
    if located.found.all():
        return located
    maps, x, outside = CellMaps(mesh), located.points, np.flatnonzero(~located.found)
    which, cells = _maybe_closest(maps, x[outside])
    which = outside[which]
    reference, shifts = maps.closest(maps.nodes(cells, x[which]))
    distances, least = np.linalg.norm(shifts, axis=1), np.full(len(x), np.inf)
    np.minimum.at(least, which, distances)
    mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    best = distances <= least[which] * (1 + 1e-14)
    moved = _claim(mesh, x, which[best], cells[best], reference[best])

    held, shift = np.flatnonzero(moved.cells >= 0), np.zeros(x.shape)
    shift[held] = maps.push(maps.nodes(moved.cells[held], x[held]), moved.reference[held])[0]
    mesh.comm.Allreduce(MPI.IN_PLACE, shift)
    located.cells[outside] = moved.cells[outside]
    located.reference[outside] = moved.reference[outside]
    return Location(x + shift, located.found | moved.found, located.cells, located.reference)


def locate_sites(
    mesh: Mesh,
    points: ArrayLike,
    names: Sequence[str] | None = None,
    snap: float | None = None,
    noun: str = "sensor site",
) -> Location:
    """Find points that must lie in the mesh, or within `snap` of it, if that is an option."""
    x = _coordinates(points, mesh.topology.dim)
    located = nearest(mesh, x)
    distances = np.linalg.norm(located.points - x, axis=1)
    labels = {} if names is None else dict(enumerate(names))

    def listed(chosen: Mask) -> str:
        sites = [
            f"{labels.get(i) or f'#{i}'} at "
            f"({', '.join(f'{c:.10g}' for c in x[i])}) by {distances[i]:.3g}"
            for i in np.flatnonzero(chosen)[:_LISTED].tolist()
        ]
        more = chosen.sum() - len(sites)
        return "; ".join(sites) + (f"; and {more} more" if more else "")

    if (far := distances > (snap or 0) * (1 + 1e-6)).any():
        low, high = bounding_box(mesh)
        spans = ", ".join(
            f"{'xyz'[k]} from {low[k]:.10g} to {high[k]:.10g}" for k in range(x.shape[1])
        )
        option = "" if snap is None else f", or raise snap (now {snap:g}) to move them onto it"
        raise InputError(
            f"{far.sum()} {noun}(s) lie outside the mesh: {listed(far)}. The mesh spans {spans}. "
            f"Correct the coordinates{option}."
        )
    if (moved := distances > 0).any():
        warn(f"snap moved {moved.sum()} {noun}(s) onto the mesh: {listed(moved)}.")
    return located


def cells_near(mesh: Mesh, points: Array, reach: float) -> tuple[Indices, Indices]:
    """Pairs (point, own cell), sorted by point, whose bounding box is within reach of the point."""
    maps = CellMaps(mesh)
    reach += maps.bulge()
    cells, dofmap = np.arange(len(maps.dofmap), dtype=np.int32), maps.dofmap
    # A tree of all cells is dear, so keep those that span some point along every axis.
    for along, sought in zip(maps.x.T, np.sort(points.T), strict=True):
        before = np.searchsorted(sought, along - reach, "left").astype(np.int32)
        after = np.searchsorted(sought, along + reach, "right").astype(np.int32)
        spans = before[dofmap.T.copy()].min(0) < after[dofmap.T.copy()].max(0)
        cells, dofmap = cells[spans], dofmap[spans]
    tree = geometry.bb_tree(mesh, maps.dim, padding=reach, entities=cells)
    if not len(cells):
        return cells, cells
    if len(cells) == 1:  # DOLFINx reads beyond a tree of one box if a point misses it
        nodes = maps.x[dofmap[0]]
        within = (nodes.min(0) - reach <= points) & (points <= nodes.max(0) + reach)
        near = np.flatnonzero(within.all(axis=1))
        return near, np.repeat(cells, len(near))
    padded = np.zeros((len(points), 3), dtype=mesh.geometry.x.dtype)
    padded[:, : maps.dim] = points
    hits = geometry.compute_collisions_points(tree, padded)
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array.copy()


def _maybe_closest(maps: CellMaps, points: Array) -> tuple[Indices, Indices]:
    """Pairs (point, own cell) that include each point's closest cell."""
    from scipy.spatial import KDTree

    if not len(maps.dofmap):
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    nodes, bulge = maps.x[maps.dofmap], maps.bulge()
    centres = nodes.mean(1)
    radii = np.linalg.norm(nodes - centres[:, None], axis=2).max(1) + 2 * bulge
    tree, widest, kept = KDTree(centres, balanced_tree=False), radii.max(), []
    for point, bound in zip(points, tree.query(points)[0], strict=True):
        cells = np.array(tree.query_ball_point(point, (bound + widest) * (1 + 1e-12)))
        bound = np.linalg.norm(nodes[cells] - point, axis=2).min()
        gaps = np.linalg.norm(centres[cells] - point, axis=1) - radii[cells]
        kept.append(cells[gaps <= bound * (1 + 1e-6)])
    return np.repeat(np.arange(len(points)), list(map(len, kept))), np.concatenate(kept)


def _claim(mesh: Mesh, points: Array, which: Indices, cells: Indices, reference: Array) -> Location:
    """Give each point to one of the cells that offer to hold it, whatever the partition."""
    numbers, first = input_numbers(mesh)[cells], np.full(len(points), _NOWHERE)
    np.minimum.at(first, which, numbers)
    mesh.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    won = numbers == first[which]
    held, at = np.full(len(points), -1, dtype=np.int32), np.zeros(points.shape)
    held[which[won]], at[which[won]] = cells[won], reference[won]
    return Location(points, first < _NOWHERE, held, at)


def _coordinates(points: ArrayLike, dim: int) -> Array:
    """Points as an array (n, dim). DOLFINx's padding with zeros to three columns is accepted."""
    try:
        x = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"points must be rows of {dim} number(s), one row a point.") from None
    if x.ndim < 2 and (dim == 1 or x.size in (0, dim)):
        x = x.reshape(-1, dim)
    if x.ndim != 2 or not dim <= x.shape[1] <= 3 or x[:, dim:].any():
        raise InputError(
            f"points have shape {x.shape}, but the mesh is {dim}D: "
            f"give {dim} coordinate(s) a point, one row each."
        )
    if len(bad := np.flatnonzero(~np.isfinite(x).all(1))):
        raise InputError(f"points[{bad[0]}] is {x[bad[0]].tolist()}: give finite coordinates.")
    return np.ascontiguousarray(x[:, :dim])
