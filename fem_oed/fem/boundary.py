"""Boundary conditions of the advection-diffusion model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from fem_oed.fem.assembly import integral
from fem_oed.fem.compiler import compile_form
from fem_oed.fem.fields import Transient, current
from fem_oed.fem.nodal import nodal_values
from fem_oed.runtime.arrays import Indices
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value.

    Attributes:
        where: "all"; a function from coordinates, shape (3, n), to booleans, which all of a
            boundary facet's vertices must meet; or this rank's facets.
        value: A field.
    """

    where: Any
    value: Any = 0.0


@dataclass(frozen=True, eq=False)
class Flux:
    """κ ∂u/∂n = flux + robin·(ambient − u), with n outward. `where` is as for `Dirichlet`."""

    where: Any
    flux: Any = 0.0
    robin: Any = 0.0
    ambient: Any = 0.0


@dataclass(frozen=True, eq=False)
class Inflow:
    """Where the flow enters it brings `value`, and where it leaves it takes what is there.

    That is κ ∂u/∂n = c·max(−v·n, 0)·(value − u), which follows a wind that turns. `where` is as
    for `Dirichlet`.
    """

    where: Any
    value: Any = 0.0


Condition = Dirichlet | Flux | Inflow


class FormulaCondition(fem.DirichletBC):
    """A DOLFINx condition whose values come from a UFL expression.

    Attributes:
        formula: That expression.
        anew: Makes the condition again, from the present values of that expression or of a
            `Transient` of it.
    """

    def __init__(self, condition: fem.DirichletBC, formula: Any, anew: Callable[..., Any]) -> None:
        super().__init__(condition._cpp_object)
        self.formula, self.anew = formula, anew


def _facets(mesh: meshes.Mesh, entry: Condition, name: str) -> Indices:
    if not isinstance(entry, Condition):
        raise InputError(f"{name} must be a Dirichlet or a Flux, or an Inflow.")
    topology, where = mesh.topology, entry.where
    outer = meshes.exterior_facet_indices(topology)
    with together(mesh.comm):
        if isinstance(where, str):
            if where != "all":
                raise InputError(f"{name} has where = {where!r}; give 'all', a function or facets.")
            facets = outer
        elif callable(where):
            facets = meshes.locate_entities_boundary(mesh, topology.dim - 1, where)
        else:
            facets = np.asarray(where, dtype=np.int32)
            owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
            if not isinstance(entry, Dirichlet) and len(np.setdiff1d(owned, outer)):
                raise InputError(f"{name} sets a flux on facets inside the domain.")
    if not mesh.comm.allreduce(len(facets)):
        raise InputError(f"{name} matches no boundary facet; all of a facet's vertices must match.")
    return facets


def claimed_facets(mesh: meshes.Mesh, boundary: Sequence[Condition]) -> meshes.MeshTags:
    """Tag each facet with the number of the last entry that names it."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    numbering = mesh.topology.index_map(dim - 1)
    claims = np.full(numbering.size_local + numbering.num_ghosts, -1, dtype=np.int32)
    for number, entry in enumerate(boundary):
        claims[_facets(mesh, entry, f"boundary[{number}]")] = number
    facets = np.flatnonzero(claims >= 0).astype(np.int32)
    return meshes.meshtags(mesh, dim - 1, facets, claims[facets])


def robin_check(robin: Any, ds: ufl.Measure, name: str) -> Callable[[str], None]:
    """What refuses a coefficient that is now negative at a quadrature point of its facets."""
    value = current(robin)
    if isinstance(robin, fem.Constant):
        positive(f"{name} robin", float(value.value), or_zero=True)
        return lambda when: None
    forms = compile_form([integral(ufl.max_value(side, 0), ds, name) for side in (-value, value)])

    def check(when: str) -> None:
        below, above = forms[0].mesh.comm.allreduce(np.array([*map(fem.assemble_scalar, forms)]))
        if below > 1e-12 * above:
            raise InputError(
                f"{name} robin is negative on some of its facets{when and f' at {when}'}; "
                "it must be zero or positive."
            )

    return check


def dirichlet_condition(V: fem.FunctionSpace, facets: Indices, value: Any, name: str) -> Any:
    """The DOLFINx condition, as a Transient if its value is one."""
    values, function = nodal_values(V, value, name), fem.Function(V)

    def update(time: float) -> None:
        function.x.array[:] = values(time)

    update(0.0)
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    condition = fem.dirichletbc(function, dofs)
    if isinstance(current(value), ufl.core.expr.Expr):
        anew = partial(dirichlet_condition, V, facets, name=name)
        condition = FormulaCondition(condition, current(value), anew)
    return Transient(condition, update) if isinstance(value, Transient) else condition
