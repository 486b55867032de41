"""Coefficients from Python functions that jump, as between layers.

A cubic through a cell's nodes overshoots at a jump, and carries a value on an edge into both
cells. Such cells get a fit to the function's values inside them, where it is integrated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fem_oed.fem.meshing.cell_maps import geometry_element
from fem_oed.fem.spaces import owned_cells
from fem_oed.linalg.layout import chunks
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.ranks import together

_TEST_DEGREE = 6  # of the rule at whose points the cubic is compared with the function
_FIT_DEGREE = {1: 99, 2: 25, 3: 13}  # of the rule for a fit, by dimension
_HALVINGS = 16  # a kink fades as its interval shrinks, and a jump does not
_BATCH = 2000  # cells
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Part:
    """The reference cell or one of its facets, given by its dimension and number."""

    cell: basix.CellType
    dim: int
    number: int

    @property
    def vertices(self) -> Array:
        return basix.geometry(self.cell)[basix.topology(self.cell)[self.dim][self.number]]

    def rule(self, degree: int) -> tuple[Array, Array]:
        """Points inside it, in the cell's coordinates, and weights that sum to one."""
        kind = basix.cell.sub_entity_type(self.cell, self.dim, self.number)
        points, weights = basix.make_quadrature(kind, degree)
        linear = basix.create_element(basix.ElementFamily.P, kind, 1)
        return linear.tabulate(0, points)[0, ..., 0] @ self.vertices, weights / weights.sum()


def _table(element: Any, points: Array) -> Array:
    """Basis functions at points of shape (..., dim), as shape (..., functions)."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    return element.tabulate(0, flat)[0, ..., 0].reshape(*points.shape[:-1], -1)


class _Comparison:
    """A function beside its continuous cubic. Values have shape (cells, points, components)."""

    def __init__(self, cubic: fem.Function, function: Callable[[Array], Array]) -> None:
        self._function, self._space = function, cubic.function_space
        self._mesh = mesh = self._space.mesh
        self._element, self._geometry = self._space.element.basix_element, geometry_element(mesh)
        self._nodal = cubic.x.array.reshape(-1, self._space.dofmap.bs)
        finite = self._nodal[np.isfinite(self._nodal)]
        lowest = min(mesh.comm.allgather(finite.min(initial=np.inf)))
        self._whole_range = max(mesh.comm.allgather(finite.max(initial=-np.inf))) - lowest

    def _values(self, cells: Indices, points: Array) -> Array:
        """The function at reference points: the same ones in each cell, or a set for each."""
        geometry = self._mesh.geometry
        x = _table(self._geometry, points) @ geometry.x[geometry.dofmaps[0][cells]]
        values = self._function(np.ascontiguousarray(x.reshape(-1, 3).T))
        return values.T.reshape(*x.shape[:2], -1)

    def _sharpest_change(self, cells: Indices, start: Array, ends: Array) -> Array:
        """For each cell, the largest jump on the lines from `start` to its points `ends`."""
        low, span = np.broadcast_to(start, ends.shape), ends - start
        for _ in range(_HALVINGS):
            samples = [self._values(cells, low + part * span) for part in np.linspace(0, 1, 5)]
            first, _, second = np.abs(np.diff(samples, 2, axis=0)).max(axis=-1)
            span = span / 2
            low = low + span * (second > first)[..., None]
        return np.maximum(first, second).max(axis=1)

    def is_wrong(self, cells: Indices, part: _Part) -> Mask:
        """Where the cubic misses the function because that jumps, or misses it grossly."""
        own = self._element.entity_closure_dofs[part.dim][part.number]
        nodal, points = self._nodal[self._space.dofmap.list[cells]], part.rule(_TEST_DEGREE)[0]
        values = self._values(cells, points)
        misses = np.abs(values - _table(self._element, points) @ nodal).max(axis=2)
        error, samples = misses.max(axis=1), np.hstack([values, nodal[:, own]])
        real = error > _ROUNDING * np.abs(samples).max(axis=(1, 2))
        wrong = real & (error > 0.1 * self._whole_range)
        doubtful = real & ~wrong & (error > 1e-3 * np.ptp(samples, axis=1).max(axis=1))
        if doubtful.any():
            worst = points[misses[doubtful].argmax(axis=1), None]
            nodes = np.tile(self._element.points[own], (len(worst), 1, 1))
            centre, ends = part.vertices.mean(axis=0), np.hstack([nodes, worst])
            jump = self._sharpest_change(cells[doubtful], centre, ends)
            wrong[doubtful] = jump > 0.2 * error[doubtful]
        return wrong

    def fit(self, cells: Indices, part: _Part, element: Any) -> Array:
        """Nodal values of the best cubic, or of the mean where no cubic follows the function."""
        points, weights = part.rule(_FIT_DEGREE[part.dim])
        values, table = self._values(cells, points), _table(element, points)
        mean = (weights @ values)[:, None]
        # Weighted least squares, for what is left after the mean.
        scales = np.sqrt(weights)
        projection = np.linalg.pinv(scales[:, None] * table, rcond=1e-10) * scales
        deviation = projection @ (values - mean)
        miss = np.abs(mean + table @ deviation - values).max(axis=1)
        follows = miss <= 0.05 * np.ptp(values, axis=1)
        # A function that is nowhere negative must stay so, up to the cell's corners.
        lowest = (mean + np.vstack([table, _table(element, part.vertices)]) @ deviation).min(axis=1)
        keeps_sign = (values.min(axis=1) < 0) | (lowest >= -_ROUNDING * values.max(axis=1))
        return mean + deviation * (follows & keeps_sign)[:, None]


def _mended_on(
    cubic: fem.Function, comparison: _Comparison, cells: Indices, part: _Part
) -> fem.Function:
    """The cubic, or if it is wrong on that part of any of these cells, a discontinuous one."""
    mesh = cubic.function_space.mesh
    with together(mesh.comm), np.errstate(all="ignore"):
        batches = [cells[some] for some in chunks(len(cells), _BATCH)]
        batches = [batch[comparison.is_wrong(batch, part)] for batch in batches if len(batch)]
    if not mesh.comm.allreduce(sum(map(len, batches))):
        return cubic
    space = fem.functionspace(mesh, ("DG", cubic.ufl_element().degree, cubic.ufl_shape))
    mended = fem.Function(space)
    mended.interpolate(cubic)
    nodal = mended.x.array.reshape(-1, space.dofmap.bs)
    with together(mesh.comm), np.errstate(all="ignore"):
        for batch in filter(len, batches):
            nodal[space.dofmap.list[batch]] = comparison.fit(
                batch, part, space.element.basix_element
            )
    mended.x.scatter_forward()
    return mended


def mended_in_cells(cubic: fem.Function, function: Callable[[Array], Array]) -> fem.Function:
    """A function's continuous interpolant, made fit to be integrated over cells. Collective."""
    mesh, cells = cubic.function_space.mesh, np.arange(owned_cells(cubic.function_space))
    whole = _Part(mesh.basix_cell(), mesh.topology.dim, 0)
    return _mended_on(cubic, _Comparison(cubic, function), cells, whole)


def mended_on_boundary(cubic: fem.Function, function: Callable[[Array], Array]) -> Any:
    """The same for integrals over the boundary, where a corner's cell has a fit for each facet."""
    mesh = cubic.function_space.mesh
    topology, cell, dim = mesh.topology, mesh.basix_cell(), mesh.topology.dim - 1
    if dim == 0:
        return cubic
    topology.create_connectivity(dim, dim + 1)
    topology.create_connectivity(dim + 1, dim)
    outer = meshes.exterior_facet_indices(topology)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, outer)
    cells, sides = pairs.reshape(-1, 2).T
    comparison, expression = _Comparison(cubic, function), cubic
    for side, normal in enumerate(basix.cell.facet_outward_normals(cell)):
        mended = _mended_on(cubic, comparison, cells[sides == side], _Part(cell, dim, side))
        if mended is not cubic:
            facing = ufl.dot(ufl.classes.ReferenceNormal(mesh), ufl.as_vector(normal.tolist()))
            expression = ufl.conditional(facing > 0.99, mended, expression)
    return expression
