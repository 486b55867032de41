"""Flows that follow from a potential: Darcy's through the ground, and a wind round obstacles.

The flux is found in Raviart-Thomas elements. What enters a cell therefore leaves it or goes to
its well, and nothing crosses a closed boundary, on any mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx import mesh as meshes

from fem_oed.fem import assembly
from fem_oed.fem.boundary import Dirichlet, claimed_facets
from fem_oed.fem.compiler import compile_form
from fem_oed.fem.fields import Transient, coefficient, current, made_of, varies_in_space
from fem_oed.fem.location import locate_sites
from fem_oed.fem.meshing.cell_maps import bounding_box
from fem_oed.fem.spaces import layout_of
from fem_oed.fem.transport.obstacles import far_facets
from fem_oed.linalg.solver import Solver
from fem_oed.runtime.errors import ComputationError, InputError


@dataclass(frozen=True, eq=False)
class Well:
    """A point at which water is added, or with a negative rate pumped out.

    Attributes:
        at: Where it is.
        rate: A volume a time; on a 2D mesh, for each unit of thickness. It may be a `Transient`.
    """

    at: Any
    rate: Any


@dataclass(frozen=True, eq=False)
class Flow:
    """A flow that conserves mass, for `AdvectionDiffusion`. Its fields may be `Transient`s.

    Attributes:
        flux: q, the capacity times the velocity.
        head: The potential, whose gradient drives it.
        recharge: The clean water that wells add, as a volume a time in a unit of volume; or None.
    """

    flux: Any
    head: Any
    recharge: Any = None

    @staticmethod
    def darcy(
        V: fem.FunctionSpace,
        *,
        heads: Sequence[Dirichlet],
        conductivity: Any = 1.0,
        wells: Sequence[Well] = (),
    ) -> "Flow":
        """Steady flow with q = −K∇h. Collective.

        Args:
            V: The state's space, which gives the mesh and the degree.
            heads: h on parts of the boundary, of which later ones win. The rest is closed.
            conductivity: K, a scalar field.
            wells: The wells. The flow follows a rate that changes at once, as nothing is stored.
        """
        mesh = V.mesh
        if not heads:
            raise InputError("boundary needs a head somewhere, or the flow has no unique solution.")
        potential = _Potential(V, conductivity, claimed_facets(mesh, heads), "conductivity")
        values = [_steady(mesh, each.value, f"boundary[{i}] head") for i, each in enumerate(heads)]
        # A rate that may change has a flow of its own. All else is solved for at once.
        steady, parts, recharges = fem.Function(fem.functionspace(mesh, ("DG", 0))), [], []
        added = fem.Function(steady.function_space)
        for number, well in enumerate(wells):
            rate = coefficient(mesh, well.rate, f"wells[{number}] rate")
            if varies_in_space(current(rate)):
                raise InputError(f"wells[{number}] rate depends on the place. Give one number.")
            density = _in_cells_at(steady.function_space, well.at, f"wells[{number}]")
            if isinstance(well.rate, Real):
                steady.x.array[:] += float(well.rate) * density.x.array
                added.x.array[:] += max(float(well.rate), 0) * density.x.array
            else:
                parts.append((rate, *potential.solved([], density)))
                recharges.append(made_of(ufl.max_value(current(rate), 0) * density, rate))
        if any(mesh.comm.allgather(added.x.array.any())):
            recharges.append(added)
        recharge = made_of(sum(map(current, recharges)), *recharges) if recharges else None
        flux, head = _summed([(1, *potential.solved(values, steady)), *parts])
        return Flow(flux, head, recharge)

    @staticmethod
    def potential(
        V: fem.FunctionSpace, wind: Any, *, far: Any = None, capacity: Any = 1.0
    ) -> "Flow":
        """A flow without friction or eddies, round obstacles. Collective.

        Args:
            V: The state's space, which gives the mesh and the degree.
            wind: The velocity far from them: the same everywhere, and perhaps a `Transient`.
            far: The boundary that the wind crosses, as a `Dirichlet`'s `where`. By default it is
                the outer ring in 2D, and in 3D the sides and the top.
            capacity: That of the model.
        """
        mesh = V.mesh
        wind = coefficient(mesh, wind, "wind", (mesh.geometry.dim,))
        if varies_in_space(current(wind)) or mesh.topology.dim < 2:
            raise InputError("the far wind must be the same everywhere, on a 2D or 3D mesh.")
        tags = claimed_facets(mesh, [Dirichlet(far_facets(mesh) if far is None else far)])
        potential, parts = _Potential(V, capacity, tags, "capacity"), []
        middle = np.mean(mesh.comm.allgather(mesh.geometry.x.sum(axis=0)), axis=0)
        middle /= np.mean(mesh.comm.allgather(len(mesh.geometry.x)))
        for axis, x in enumerate(ufl.SpatialCoordinate(mesh)):
            if not isinstance(part := current(wind)[axis], ufl.classes.Zero):
                ramp = fem.Constant(mesh, middle[axis]) - x
                parts.append((made_of(part, wind), *potential.solved([ramp])))
        return Flow(*_summed(parts))


def _steady(mesh: meshes.Mesh, field: Any, name: str) -> Any:
    if isinstance(field, Transient):
        raise InputError(f"{name} changes in time, which only a well's rate or a far wind may.")
    return coefficient(mesh, field, name)


def _summed(parts: list[tuple[Any, fem.Function, fem.Function]]) -> list[Any]:
    """The flux and the head of some solutions, each with a factor."""
    factors, *fields = zip(*parts, strict=True)
    terms = ([current(f) * one for f, one in zip(factors, each, strict=True)] for each in fields)
    return [made_of(sum(each[1:], each[0]), *factors) for each in terms]


def _in_cells_at(space: fem.FunctionSpace, at: Any, name: str) -> fem.Function:
    """The function of integral 1 that is constant on the cells that hold a point, and else 0."""
    mesh = space.mesh
    try:
        point = np.array(at, dtype=float).reshape(1, mesh.geometry.dim)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be at a point with {mesh.geometry.dim} coordinates."
        ) from None
    locate_sites(mesh, point, [name], noun="well")
    dim, density = mesh.topology.dim, fem.Function(space)
    point = np.pad(point, ((0, 0), (0, 3 - point.shape[1])))
    low, high = bounding_box(mesh)
    slack = 1e-9 * np.max(high - low)
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim, padding=slack), point)
    cells = near.links(0)
    distances = geometry.squared_distance(mesh, dim, cells, point.repeat(len(cells), axis=0))
    density.x.array[density.function_space.dofmap.list[cells[distances <= slack**2], 0]] = 1
    density.x.scatter_forward()
    density.x.array[:] /= mesh.comm.allreduce(fem.assemble_scalar(compile_form(density * ufl.dx)))
    return density


def _require_on_boundary(mesh: meshes.Mesh, tags: meshes.MeshTags) -> None:
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    inside = owned & ~np.isin(tags.indices, meshes.exterior_facet_indices(mesh.topology))
    if entries := mesh.comm.allreduce(np.unique(tags.values[inside]).tolist()):
        raise InputError(
            f"boundary[{min(entries)}] names facets inside the domain, where the flow takes no "
            "condition. Cut a river or a lake out of the mesh, and name its banks."
        )


class _Potential:
    """Solves q/K + ∇h = 0 and ∇·q = source, with h given on tagged facets and q·n = 0 elsewhere."""

    def __init__(
        self, V: fem.FunctionSpace, conductivity: Any, tags: meshes.MeshTags, name: str
    ) -> None:
        mesh, degree, dim = V.mesh, V.ufl_element().degree, V.mesh.topology.dim
        _require_on_boundary(mesh, tags)
        cell, K, dx = mesh.basix_cell(), _steady(mesh, conductivity, name), ufl.Measure("dx", mesh)
        fluxes = basix.ufl.element("RT" if dim > 1 else "P", cell, degree)
        mixed = basix.ufl.mixed_element([fluxes, basix.ufl.element("DG", cell, degree - 1)])
        self._W, self._tags = fem.functionspace(mesh, mixed), tags
        (q, h), (p, self._w) = ufl.TrialFunctions(self._W), ufl.TestFunctions(self._W)
        q, self._p = (q, p) if dim > 1 else (ufl.as_vector([q]), ufl.as_vector([p]))

        # The unknown is q over a typical K, so that the two equations are alike in any units.
        checks = [ufl.conditional(K > 0, 0, 1), ufl.ln(ufl.max_value(K, 1e-300)), 1 + 0 * K]
        forms = compile_form([each * dx(degree=6) for each in checks])
        bad, logarithm, volume = mesh.comm.allreduce(np.array([*map(fem.assemble_scalar, forms)]))
        if bad or not np.isfinite(logarithm):
            raise InputError(f"{name} must be finite and above 0 everywhere.")
        self._typical = fem.Constant(mesh, np.exp(logarithm / volume))
        form = assembly.integral(self._typical / K * ufl.dot(q, self._p), dx, name)
        form -= (h * ufl.div(self._p) + ufl.div(q) * self._w) * dx

        closed = np.setdiff1d(meshes.exterior_facet_indices(mesh.topology), tags.indices)
        dofs = fem.locate_dofs_topological(self._W.sub(0), dim - 1, closed.astype(np.int32))
        self._layout = layout_of(self._W)
        self._closed = np.isin(np.arange(self._layout.local), dofs)
        matrix = assembly.matrix(compile_form(form), name)
        rows = assembly.global_rows(matrix, self._closed)
        matrix.zeroRowsColumns(rows, assembly.typical_entry(matrix))
        self._solver = Solver(matrix, self._layout, "fem_oed_flow_", dim, indefinite=True)

    def solved(self, heads: Sequence[Any], source: Any = None) -> tuple[Any, fem.Function]:
        """The flux and the head, for a head on the facets of each tag, and a source."""
        mesh = self._W.mesh
        ds, normal = ufl.Measure("ds", mesh, subdomain_data=self._tags), ufl.FacetNormal(mesh)
        loads = [
            assembly.integral(-head * ufl.dot(self._p, normal), ds(tag), "head")
            for tag, head in enumerate(heads)
        ]
        loads += [] if source is None else [-source / self._typical * self._w * ufl.dx(mesh)]
        load = assembly.vector(compile_form(sum(loads[1:], loads[0])), self._W)
        if not np.isfinite(self._layout.sum(np.abs(load).sum(keepdims=True))[0]):
            raise InputError("boundary has a head that is NaN or infinite.")
        load[self._closed] = 0
        both = fem.Function(self._W)
        try:
            both.x.array[: self._layout.local] = self._solver.inverse @ load
        except ComputationError as error:
            raise InputError(
                "it has no unique solution. If the mesh has several parts, each needs a head or a "
                "far boundary."
            ) from error
        both.x.scatter_forward()
        flux, head = (both.sub(part).collapse() for part in (0, 1))
        flux.x.array[:] *= self._typical.value
        return flux if flux.ufl_shape else ufl.as_vector([flux]), head
