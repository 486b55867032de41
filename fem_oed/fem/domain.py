"""A finite-element space, as the layers that know no mesh see it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from scipy.sparse import csr_array, hstack

from fem_oed.fem import assembly
from fem_oed.fem.compiler import compile_expression, compile_form
from fem_oed.fem.fields import Transient, current
from fem_oed.fem.location import locate_sites
from fem_oed.fem.meshing.whole_mesh import WholeMesh
from fem_oed.fem.probes import basis, point_columns
from fem_oed.fem.snapshot import Snapshot
from fem_oed.fem.spaces import global_dofs
from fem_oed.fem.subspaces import component_rows, components_within, scalar_spaces
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import from_petsc
from fem_oed.linalg.operator import Operator
from fem_oed.operators.domain import Grid
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together

_MATERIALS = range(2, 13)  # how many distinct diffusivities a picture can tell apart


class FunctionDomain:
    """The `Domain` of a DOLFINx space. It does no work until asked.

    Args:
        V: The space of a state, or of an unknown field.
        layout: Its rows.
        velocity: The flow to draw, a UFL expression or a `Transient` of one.
        diffusivity: A UFL expression, drawn as materials if it takes only a few values.
        time: The run, after whose first step a flow that changes is drawn.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        layout: Layout,
        velocity: Any = None,
        diffusivity: Any = None,
        time: TimeGrid | None = None,
    ) -> None:
        self.V, self.layout, self.mesh = V, layout, V.mesh
        self._velocity, self._diffusivity = current(velocity), diffusivity
        self._flow = Snapshot([velocity])
        self._time = time if isinstance(velocity, Transient) else None

    def average(self, region: Any = None, component: Any = None) -> Operator:
        """The matrix T for which uᵀTu is the mean of |u|² over a region.

        Args:
            region: A test of cell midpoints, shape (3, n), or local cells. None is everywhere.
            component: `i` for `V.sub(i)`, or `(i, j)` for `V.sub(i).sub(j)`. None is all of V.
        """
        components = components_within(self.V, component)
        u, w = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        form = self._density(region) * ufl.inner(u, w) * ufl.dx
        mass = assembly.unchecked_matrix(compile_form(form))
        if component is not None:
            # The mass matrix couples no two components, so their columns go with their rows.
            mass.zeroRows(assembly.global_rows(mass, ~component_rows(self.V, components)), 0.0)
        return from_petsc(mass, self.layout, self.layout, "region average")

    def mean(self, region: Any = None, component: Any = None) -> csr_array:
        """Columns that read the mean over a region, shape (local rows, components)."""
        components, spaces = components_within(self.V, component), scalar_spaces(self.V)
        if any(spaces[path].ufl_element().reference_value_shape for path in components):
            raise InputError(
                "A mean needs Lagrange elements, whose components have their own dofs."
            )
        w = ufl.TestFunction(self.V)
        entries = sum(w[index] for index in np.ndindex(w.ufl_shape)) if w.ufl_shape else w
        weights = assembly.vector(compile_form(self._density(region) * entries * ufl.dx), self.V)
        columns = [weights * component_rows(self.V, [path]) for path in components]
        return csr_array(np.column_stack(columns))

    def probes(self, points: Array, component: Any = None) -> csr_array:
        """Columns that read the state at points, shape (local rows, components × points)."""
        components = components_within(self.V, component)
        located = locate_sites(self.mesh, points, noun="target point")
        count = len(located.points)
        columns = [point_columns(self.V, located, [c] * count) for c in components]
        return hstack(columns, format="csr")

    def on_grid(self, region: Any = None) -> Mask | None:
        """Which of the grid's cells are in a region, on rank 0, and None on the other ranks."""
        inside = self._whole.by_cell(np.isin(self._cells(None), self._region(region)))
        return None if self.mesh.comm.rank else inside

    def grid(self) -> Grid | None:
        """The mesh on rank 0, and None on the other ranks."""
        return self._grid

    def nodal(self, states: Array) -> Array | None:
        """States (local rows, m) at the grid's points, (components, points, m), on rank 0."""
        readers, parts = self._readers, self.mesh.comm.gather(states)
        if self.mesh.comm.rank:
            return None
        whole = np.concatenate(parts)
        return np.array([reader @ whole for reader in readers])

    def _density(self, region: Any) -> fem.Function:
        """One over the region's volume inside it, and zero outside."""
        density = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        density.x.array[density.function_space.dofmap.list[self._region(region), 0]] = 1
        volume = fem.assemble_scalar(compile_form(density * ufl.dx))
        density.x.array[:] /= self.mesh.comm.allreduce(volume)
        return density

    def _region(self, region: Any) -> Indices:
        """This rank's cells in a region that is not empty. Collective."""
        with together(self.mesh.comm):
            cells = self._cells(region)
        if not self.mesh.comm.allreduce(len(cells)):
            raise InputError(
                "target.region holds no cell's midpoint: widen the region or refine the mesh."
            )
        return cells

    def _cells(self, region: Any) -> Indices:
        dim = self.mesh.topology.dim
        index_map = self.mesh.topology.index_map(dim)
        own = np.arange(index_map.size_local, dtype=np.int32)
        if region is None:
            return own
        if callable(region):
            chosen = region(compute_midpoints(self.mesh, dim, own).T)
            return own[np.broadcast_to(np.asarray(chosen, dtype=bool), own.shape)]
        cells = np.asarray(region)
        valid = np.arange(index_map.size_local + index_map.num_ghosts)
        if cells.size and (cells.dtype.kind not in "iu" or not np.isin(cells, valid).all()):
            raise InputError(
                "target.region must be a function of cell midpoints or an array of this rank's "
                "cell indices."
            )
        return own[np.isin(own, cells)]

    @cached_property
    def _whole(self) -> WholeMesh:
        degree = max(self.V.ufl_element().embedded_superdegree, self.mesh.geometry.cmaps[0].degree)
        return WholeMesh(self.mesh, min(degree, 2))

    @cached_property
    def _readers(self) -> list[csr_array]:
        """On rank 0, a matrix (points, all rows) for each component."""
        rows, whole, readers = global_dofs(self.V), self._whole, []
        for space in scalar_spaces(self.V).values():
            table = basis(space, whole.reference)
            dofs = whole.by_cell(rows[space.dofmap.list])[whole.cell]
            if self.mesh.comm.rank == 0:
                starts = np.arange(len(dofs) + 1) * dofs.shape[1]
                entries = table[whole.node].ravel(), dofs.ravel(), starts
                readers.append(csr_array(entries, shape=(len(dofs), self.layout.size)))
        return readers

    @cached_property
    def _grid(self) -> Grid | None:
        whole, velocity = self._whole, None
        when = self._time.within(1, 1.0) if self._time else None
        if self._velocity is not None and not isinstance(self._velocity, ufl.classes.Zero):
            with self._flow.at(when or 0.0):
                flow = self._sample(self._velocity, whole.reference)[whole.cell, whole.node]
            velocity = np.pad(flow, ((0, 0), (0, 3 - flow.shape[1]))) if flow.any() else None
        materials = self._materials()
        if self.mesh.comm.rank:
            return None
        names = ["_".join(["u", *map(str, path)]) for path in scalar_spaces(self.V)]
        dim = self.mesh.topology.dim
        grid = Grid(whole.points, whole.cells, whole.cell_type, dim, velocity, materials, names)
        if self._time is None or when is None:
            return grid
        return replace(grid, velocity_time=when * self._time.unit_seconds, start=self._time.start)

    def _materials(self) -> Array | None:
        if self._diffusivity is None:
            return None
        kappa = ufl.as_ufl(self._diffusivity)
        if kappa.ufl_shape or isinstance(kappa, fem.Constant | ufl.constantvalue.ConstantValue):
            return None
        values = self._sample(kappa, basix.make_quadrature(self.mesh.basix_cell(), 2)[0])[..., 0]
        constant = np.allclose(values, values[:, :1], rtol=1e-12, atol=0)
        return values[:, 0] if constant and len(np.unique(values[:, 0])) in _MATERIALS else None

    def _sample(self, expression: Any, reference: Array) -> Array:
        """Values at reference points of all cells, shape (cells, points, size), on rank 0."""
        cells, size = self._cells(None), int(np.prod(expression.ufl_shape))
        if not ufl.domain.extract_domains(expression):  # plain numbers, which DOLFINx rejects
            expression = fem.Constant(self.mesh, 1.0) * expression
        values = compile_expression(expression, reference, self.mesh.comm).eval(self.mesh, cells)
        return self._whole.by_cell(values.reshape(len(cells), len(reference), size))
