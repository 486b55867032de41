"""Finding points in cells of any kind, with VTK, on one rank."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fem_oed.fem.file_fields.file_field import AnyCells
from fem_oed.runtime.arrays import Array, Indices

_TOLERANCE = 1e-10  # of a typical cell
_ON_SURFACE = 1e-4  # likewise
_NEWTON_STEPS = 10
_DIFFERENCE = 1e-6  # the step for a derivative, in a reference cell


def locate_in(mesh: AnyCells, targets: Array) -> tuple[Indices, Array, csr_array]:
    """Find targets, or the closest points to them. In a layer of cells they are on its mid-plane.

    Returns:
        The cell of each target, counted through the blocks; its distance from that cell; and the
        matrix that interpolates from the mesh's points.
    """
    x, sought, unit = _rescaled(mesh, targets)
    finder = _Finder(mesh, x)
    cells, found = np.empty(len(sought), dtype=int), np.empty(sought.shape)
    columns, entries = [], []
    for i, point in enumerate(sought.tolist()):
        cells[i], found[i] = finder.closest(point)
        nodes, weights = finder.weights(cells[i], found[i])
        columns.append(nodes)
        entries.append(weights)
    starts = np.cumsum([0, *map(len, columns)])
    rows = np.concatenate(entries), np.concatenate(columns), starts
    gaps = unit * np.linalg.norm(found - sought, axis=1)
    return cells, gaps, csr_array(rows, shape=(len(sought), len(x)))


class _Finder:
    """VTK's locators and shape functions, with what they only approximate made exact."""

    def __init__(self, mesh: AnyCells, x: Array) -> None:
        from vtkmodules.vtkCommonCore import reference
        from vtkmodules.vtkCommonDataModel import vtkGenericCell

        self._x, self._grid = x, _grid(mesh, x)
        self._locator, self._dim = _locator(self._grid), mesh.blocks[0].dim
        counts = [len(block.nodes) for block in mesh.blocks]
        self._degrees = np.repeat([block.degree or 1 for block in mesh.blocks], counts)
        # VTK returns its results through these.
        self._cell = vtkGenericCell()
        self._number, self._part, self._squared = reference(0), reference(0), reference(0.0)
        self._unused = [0.0] * max(block.nodes.shape[1] for block in mesh.blocks)

    def closest(self, point: list[float]) -> tuple[int, list[float]]:
        """The closest cell, and its closest point."""
        number = self._locator.FindCell(point, _TOLERANCE**2, self._cell, [0.0] * 3, self._unused)
        if number >= 0:
            return number, point
        # Most kinds of cell only guess their closest point. The surface's triangles do not.
        surface, found = self._surface, [0.0] * 3
        results = self._cell, self._number, self._part, self._squared
        surface.locator.FindClosestPoint(point, found, *results)
        if float(self._squared) <= _ON_SURFACE**2:  # the surface may be in single precision
            return surface.owners[int(self._number)], point
        # Between warped faces VTK leaves cracks, which belong to no cell.
        if self._dim == 3 and surface.encloses(point) and (near := self._around(point)):
            return min(near, key=lambda number: self._off_centre(number, point)), point
        return surface.owners[int(self._number)], found

    def weights(self, number: int, point: Array) -> tuple[list[int], Array]:
        """A cell's nodes, and the weights that interpolate between them at a point."""
        cell = self._grid.GetCell(number)
        nodes = list(map(cell.GetPointId, range(cell.GetNumberOfPoints())))
        offsets = self._x[nodes] - point
        if cell.IsA("vtkPolygon"):
            cell.SetUseMVCInterpolation(True)  # by default it weighs by inverse distance
        local, found = [0.0] * 3, [0.0] * len(nodes)
        cell.EvaluatePosition(point.tolist(), [0.0] * 3, self._part, local, self._squared, found)
        weights = np.array(found)
        if (degree := self._degrees[number]) > 2:
            # VTK takes a cell's nodes to be evenly spaced, and those of DOLFINx are not.
            weights = self._by_newton(cell, np.array(local), offsets)
            weights = _exact_for_degree(weights, offsets[:, : self._dim], degree)
        if np.abs(weights @ offsets).max() < _TOLERANCE and abs(sum(found) - 1) < _TOLERANCE:
            return nodes, weights
        if not cell.IsLinear():
            weights = self._by_newton(cell, np.array(local), offsets)
        return nodes, _exact_for_planes(weights, offsets)

    def _by_newton(self, cell: Any, local: Array, offsets: Array) -> Array:
        """VTK finds a point in a curved cell by cutting the cell into straight ones."""

        def weights_at(place: Array) -> Array:
            weights = [0.0] * len(offsets)
            cell.EvaluateLocation(self._part, place.tolist(), [0.0] * 3, weights)
            return np.array(weights)

        steps, weights = _DIFFERENCE * np.eye(3)[: cell.GetCellDimension()], weights_at(local)
        for _ in range(_NEWTON_STEPS):
            miss = weights @ offsets
            slopes = np.array([weights_at(local + step) - weights for step in steps]) @ offsets
            local = local - np.linalg.lstsq(slopes.T, miss)[0] @ steps
            if not np.linalg.norm((better := weights_at(local)) @ offsets) < np.linalg.norm(miss):
                break
            weights = better
        return weights

    def _around(self, point: list[float]) -> list[int]:
        """The cells whose bounding boxes hold a point."""
        from vtkmodules.vtkCommonCore import vtkIdList

        ids = vtkIdList()
        self._locator.FindCellsWithinBounds(np.repeat(point, 2).tolist(), ids)
        near = map(ids.GetId, range(ids.GetNumberOfIds()))
        return [number for number in near if self._locator.InsideCellBounds(point, number)]

    def _off_centre(self, number: int, point: list[float]) -> float:
        box = np.reshape(self._grid.GetCell(number).GetBounds(), (3, 2))
        return float(np.linalg.norm(box.mean(1) - point))

    @cached_property
    def _surface(self) -> "_Surface":
        return _Surface(self._grid)


class _Surface:
    """The triangles of a solid mesh's boundary, or of a flat mesh itself.

    Attributes:
        locator: Finds the closest of them.
        owners: The cell of each.
    """

    def __init__(self, grid: Any) -> None:
        from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
        from vtkmodules.vtkFiltersCore import vtkTriangleFilter
        from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter
        from vtkmodules.vtkFiltersModeling import vtkSelectEnclosedPoints

        numbers = numpy_to_vtk(np.arange(grid.GetNumberOfCells()), deep=True)
        numbers.SetName("cell")
        grid.GetCellData().AddArray(numbers)
        faces, triangles = vtkDataSetSurfaceFilter(), vtkTriangleFilter()
        faces.SetInputData(grid)
        triangles.SetInputConnection(faces.GetOutputPort())
        triangles.Update()
        surface = triangles.GetOutput()
        self.locator = _locator(surface)
        self.owners = vtk_to_numpy(surface.GetCellData().GetArray("cell"))
        self._rays = vtkSelectEnclosedPoints()
        self._rays.SetTolerance(_TOLERANCE)
        self._rays.Initialize(surface)

    def encloses(self, point: list[float]) -> bool:
        """Whether a point lies within the boundary of a solid mesh."""
        return bool(self._rays.IsInsideSurface(point))


def _exact_for_planes(weights: Array, offsets: Array) -> Array:
    """The closest weights that interpolate a linear field exactly, given nodes about the point."""
    weights = np.nan_to_num(weights, posinf=0, neginf=0)
    moments = np.vstack([np.ones(len(offsets)), offsets.T])
    return weights + np.linalg.lstsq(moments, [1, 0, 0, 0] - moments @ weights)[0]


def _exact_for_degree(weights: Array, offsets: Array, degree: int) -> Array:
    """The closest weights that interpolate polynomials of this degree exactly."""
    # On axes along which the nodes spread evenly, a thin cell is as well conditioned as any.
    even = np.linalg.qr(offsets)[0]
    even /= np.abs(even).max()
    powers = [p for p in product(range(degree + 1), repeat=even.shape[1]) if sum(p) <= degree]
    moments = np.prod(even ** np.array(powers)[:, None], axis=2)
    weights = np.nan_to_num(weights, posinf=0, neginf=0)
    return weights + np.linalg.lstsq(moments, np.eye(len(powers))[0] - moments @ weights)[0]


def _locator(cells: Any) -> Any:
    from vtkmodules.vtkCommonDataModel import vtkStaticCellLocator

    locator = vtkStaticCellLocator()
    locator.SetDataSet(cells)
    locator.BuildLocator()
    return locator


def _rescaled(mesh: AnyCells, targets: Array) -> tuple[Array, Array, float]:
    """The points and the targets in 3D, and their unit of length.

    VTK's tolerances are absolute, so the mesh is moved to the origin, a typical cell gets the size
    1, and so does the thickness of a layer.
    """
    dim, low = targets.shape[1], mesh.x.min(0)
    extent = np.ptp(mesh.x, axis=0)
    unit = extent[:dim].max() / sum(len(block.nodes) for block in mesh.blocks) ** (1 / dim)
    extent[:dim] = unit
    x, sought = np.zeros((len(mesh.x), 3)), np.zeros((len(targets), 3))
    x[:, : len(low)] = (mesh.x - low) / extent
    sought[:, :dim] = (targets - low[:dim]) / unit
    sought[:, dim : len(low)] = 0.5
    return x, sought, unit


def _grid(mesh: AnyCells, x: Array) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    points, grid, stream = vtkPoints(), vtkUnstructuredGrid(), vtkIdList()
    points.SetData(numpy_to_vtk(x, deep=True))
    grid.SetPoints(points)
    grid.Allocate(sum(len(block.nodes) for block in mesh.blocks))
    for block in mesh.blocks:
        kind = block.vtk_type
        for i, nodes in enumerate(block.nodes.tolist()):
            if not block.faces:
                grid.InsertNextCell(kind, len(nodes), nodes)
                continue
            # A polyhedron is its number of faces, and then each face's size and nodes.
            stream.Reset()
            stream.InsertNextId(len(block.faces[i]))
            for face in block.faces[i]:
                for entry in (len(face), *(nodes[place] for place in face)):
                    stream.InsertNextId(entry)
            grid.InsertNextCell(kind, stream)
    return grid
