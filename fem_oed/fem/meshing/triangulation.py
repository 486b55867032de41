"""Triangles for an outline, made by Gmsh on one rank."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise

import gmsh
import numpy as np
import shapely

from fem_oed.fem.meshing.outline import Outline
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_GROWTH = 0.3  # of the cells' size, with the distance from where they are small
_HALVINGS = 8  # of the size, at most, beside short edges
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # more may give another mesh each time
    "General.AbortOnError": 2,
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,  # or one short edge makes cells small far from it
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMin": 0,
}


@dataclass(frozen=True)
class Triangulation:
    """A mesh of an outline.

    Attributes:
        x: The nodes, shape (n, 2).
        triangles: The nodes of those in each face.
        facets: The nodes of those along each edge.
    """

    x: Array
    triangles: list[Indices]
    facets: list[Indices]


def triangulate(outline: Outline, size: float, near: Array, fine_size: float) -> Triangulation:
    """Cells of one size, which shrink to `fine_size` at the points `near`."""
    corners, ends = np.unique(outline.edges.reshape(-1, 2), axis=0, return_inverse=True)
    ends = ends.reshape(-1, 2)
    # Gmsh's tolerances are relative to the coordinates, which on a map are millions.
    origin = corners.min(axis=0)
    points = np.vstack([corners, near])
    with _session(_OPTIONS | {"Mesh.MeshSizeMax": size}):
        for tag, (x, y) in enumerate(points - origin, 1):
            gmsh.model.geo.addPoint(x, y, 0, tag=tag)
        _draw(outline, corners, ends)
        for i, face in _interior(outline, near, fine_size):
            gmsh.model.mesh.embed(0, [len(corners) + i + 1], 2, face + 1)
        _grade(np.append(_corner_sizes(corners, ends, size), [fine_size] * len(near)), size)
        try:
            gmsh.model.mesh.generate(2)
        except Exception as error:  # Gmsh raises nothing more specific
            raise InputError(
                f"Gmsh cannot mesh it ({error}). Look for lines that almost touch."
            ) from None
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        x = np.zeros((int(tags.max()), 2))
        x[tags - 1] = coordinates.reshape(-1, 3)[:, :2] + origin
        return Triangulation(x, _elements(2, len(outline.faces)), _elements(1, len(ends)))


@contextmanager
def _session(options: dict[str, float]) -> Iterator[None]:
    """A model of its own. A caller who has Gmsh open finds it as it was."""
    with ExitStack() as stack:
        if not gmsh.isInitialized():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            stack.callback(gmsh.finalize)
        for name, value in options.items():
            stack.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        stack.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        gmsh.model.add("fem_oed outline")
        stack.callback(gmsh.model.remove)
        yield


def _draw(outline: Outline, corners: Array, ends: Indices) -> None:
    """Edge i becomes the curve i + 1, and face i the surface i + 1."""
    geo, curves = gmsh.model.geo, {}
    for tag, (first, last) in enumerate(ends.tolist(), 1):
        geo.addLine(first + 1, last + 1, tag)
        start, end = tuple(corners[first]), tuple(corners[last])
        curves[start, end], curves[end, start] = tag, -tag
    loose = set(range(1, len(ends) + 1))
    for tag, face in enumerate(outline.faces, 1):
        loops = [[curves[e] for e in pairwise(ring.coords)] for ring in shapely.get_rings(face)]
        geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops], tag)
        loose -= {abs(curve) for loop in loops for curve in loop}
    geo.synchronize()
    for curve in sorted(loose):
        middle = shapely.Point(outline.edges[curve - 1].mean(axis=0))
        gmsh.model.mesh.embed(1, [curve], 2, shapely.distance(outline.faces, middle).argmin() + 1)


def _interior(outline: Outline, near: Array, fine_size: float) -> Iterator[tuple[int, int]]:
    """The points that can be nodes without making a thin cell, each with its face."""
    taken = list(shapely.linestrings(outline.edges))
    for i, point in enumerate(shapely.points(near)):
        faces = np.flatnonzero(shapely.contains(outline.faces, point))
        if len(faces) and shapely.distance(taken, point).min() > fine_size / 2:
            taken.append(point)
            yield i, int(faces[0])


def _corner_sizes(corners: Array, ends: Indices, size: float) -> Array:
    """The shortest edge at each corner, rounded up to one of a few sizes."""
    lengths = np.linalg.norm(corners[ends[:, 0]] - corners[ends[:, 1]], axis=1)
    shortest = np.full(len(corners), float(size))
    np.minimum.at(shortest, ends, lengths[:, None])
    return size / 2 ** np.floor(np.log2(size / shortest)).clip(max=_HALVINGS)


def _grade(sizes: Array, size: float) -> None:
    """Let cells grow from the size of each point to the common one."""
    field, limits = gmsh.model.mesh.field, []
    for small in np.unique(sizes[sizes < size]):
        distance, limit = field.add("Distance"), field.add("Threshold")
        field.setNumbers(distance, "PointsList", np.flatnonzero(sizes == small) + 1)
        settings = {"InField": distance, "SizeMin": small, "SizeMax": size, "DistMin": small}
        for name, value in (settings | {"DistMax": small + (size - small) / _GROWTH}).items():
            field.setNumber(limit, name, value)
        limits.append(limit)
    if limits:
        least = field.add("Min")
        field.setNumbers(least, "FieldsList", limits)
        field.setAsBackgroundMesh(least)


def _elements(dim: int, count: int) -> list[Indices]:
    """The nodes of each curve's or surface's elements. Gmsh's type of a simplex is its `dim`."""
    found = [gmsh.model.mesh.getElementsByType(dim, tag + 1)[1] for tag in range(count)]
    if not all(map(len, found)):
        raise InputError("Gmsh left a part of it empty. Look for lines that almost touch.")
    return [nodes.astype(np.int64).reshape(-1, dim + 1) - 1 for nodes in found]
