"""The advection-diffusion-reaction model."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_oed.fem.assembly import cell_sizes, integral
from fem_oed.fem.boundary import (
    Condition,
    Dirichlet,
    Flux,
    Inflow,
    claimed_facets,
    dirichlet_condition,
    robin_check,
)
from fem_oed.fem.domain import FunctionDomain
from fem_oed.fem.fields import coefficient, current, is_zero, made_of
from fem_oed.fem.models.linear_model import LinearModel
from fem_oed.fem.models.point_sources import PointSource
from fem_oed.fem.spaces import layout_of, require_continuous
from fem_oed.fem.transport.diffusivity import (
    along_flow,
    as_tensor,
    diffusivity_field,
    dispersion,
    mean_of_axes,
)
from fem_oed.fem.transport.flow import Flow
from fem_oed.fem.transport.resolution import Survey
from fem_oed.fem.transport.stage_checks import StageChecks
from fem_oed.operators.models.scheme import scheme_of
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.checks import one_of
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError


def _streamline_time(V: fem.FunctionSpace, c: Any, kappa: Any, v: Any) -> Any:
    """SUPG's τ, the choice that is exact at the nodes of steady flow in 1D."""
    h = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    h.x.array[h.function_space.dofmap.list[:, 0]] = cell_sizes(V) / V.ufl_element().degree
    # The tiny numbers and the cap change no value, and keep the derivatives finite.
    speed = ufl.sqrt(ufl.dot(v, v) + 1e-200)
    peclet = c * speed * h / (2 * kappa + 1e-100)
    coth = 1 / ufl.tanh(ufl.min_value(peclet, 40))
    upwinding = ufl.conditional(peclet < 1e-3, peclet / 3, coth - 1 / peclet)
    # With neither flow nor diffusion, τv jumps: it is zero, and has no derivative to follow.
    return ufl.conditional(ufl.Or(kappa > 0, ufl.dot(v, v) > 0), upwinding * h / (2 * speed), 0)


def _drains(entry: Condition) -> bool:
    return isinstance(entry, Dirichlet) or (isinstance(entry, Flux) and not is_zero(entry.robin))


def _with_flow(fields: dict[str, Any], flow: Flow) -> dict[str, Any]:
    """The coefficients with a flow's velocity, and with the dilution at its wells."""
    if not isinstance(flow, Flow):
        raise InputError("flow must come from Flow.darcy or Flow.potential.")
    c = fields["capacity"]
    added = {"velocity": made_of(current(flow.flux) / current(c), flow.flux, c)}
    added |= {} if flow.recharge is None else {"reaction": flow.recharge}
    for key in added.keys() & fields.keys():
        added[key] = made_of(current(fields[key]) + current(added[key]), fields[key], added[key])
    return fields | added


def _with_dispersion(mesh: Mesh, fields: dict[str, Any], dispersivity: Any) -> Any:
    """The diffusivity with that of these lengths added."""
    if not isinstance(dispersivity, list | tuple) or len(dispersivity) != 2:
        raise InputError("dispersivity must be two lengths: along the flow, and across it.")
    if "velocity" not in fields:
        raise InputError("dispersivity has no effect without a velocity. Give one, or remove it.")
    if any(isinstance(length, int | float) and length < 0 for length in dispersivity):
        raise InputError("dispersivity has a negative length. Make it zero or positive.")
    lengths = [coefficient(mesh, length, "dispersivity") for length in dispersivity]
    parts = [fields["diffusivity"], fields["capacity"], fields["velocity"], *lengths]
    kappa, *rest = map(current, parts)
    return made_of(as_tensor(kappa, mesh.geometry.dim) + dispersion(*rest), *parts)


class _WeakForm:
    """The model's forms, gathered term by term.

    Beside each form are the fields that it is made of, since it changes in time if one of them
    does. With SUPG, terms inside the cells have the test function w + τv·∇w.
    """

    def __init__(self, V: fem.FunctionSpace, fields: dict[str, Any], supg: bool) -> None:
        self._mesh, self._fields = V.mesh, fields
        c, kappa, v, r = (
            current(fields.get(key)) for key in ("capacity", "diffusivity", "velocity", "reaction")
        )
        u, w, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.Measure("dx", V.mesh)
        self._u, self._w, self._dx = u, w, dx

        self._operator = integral(ufl.dot(kappa * ufl.grad(u), ufl.grad(w)), dx, "diffusivity")
        self._operator_parts = list(fields.values())
        self._test, self._test_parts = w, []
        if supg and v is not None:
            upwind = _streamline_time(V, c, along_flow(kappa, v), v) * ufl.dot(v, ufl.grad(w))
            self._test = w + upwind
            self._test_parts = [fields[key] for key in fields if key != "reaction"]
            self._operator -= integral(ufl.div(kappa * ufl.grad(u)) * upwind, dx, "diffusivity")
        if v is not None:
            self._operator += integral(c * ufl.dot(v, ufl.grad(u)) * self._test, dx, "velocity")
        if r is not None:
            self._operator += integral(r * u * self._test, dx, "reaction")
        self._loads: list[ufl.Form] = []
        self._load_parts: list[Any] = []

    def add_source(self, f: Any) -> None:
        self._loads.append(integral(current(f) * self._test, self._dx, "source"))
        self._load_parts += [f, *self._test_parts]

    def add_inflow(self, entry: Inflow, ds: ufl.Measure, name: str) -> None:
        if "velocity" not in self._fields:
            raise InputError(f"{name} has an inflow, and there is no velocity. Give one.")
        c, v = self._fields["capacity"], self._fields["velocity"]
        value = coefficient(self._mesh, entry.value, name, used_on="boundary")
        entering = current(c) * ufl.max_value(-ufl.dot(current(v), ufl.FacetNormal(self._mesh)), 0)
        self._operator += integral(entering * self._u * self._w, ds, name)
        if not is_zero(entry.value):
            self._loads.append(integral(entering * current(value) * self._w, ds, name))
            self._load_parts += [value, c, v]

    def add_flux(self, flux: Any, robin: Any, ambient: Any, ds: ufl.Measure, name: str) -> None:
        self._operator += integral(current(robin) * self._u * self._w, ds, name)
        self._operator_parts.append(robin)
        entering = current(flux) + current(robin) * current(ambient)
        self._loads.append(integral(entering * self._w, ds, name))
        self._load_parts += [flux, robin, ambient]

    def mass(self) -> Any:
        c = self._fields["capacity"]
        form = integral(current(c) * self._u * self._test, self._dx, "capacity")
        return made_of(form, c, *self._test_parts)

    def operator(self) -> Any:
        return made_of(self._operator, *self._operator_parts)

    def load(self) -> Any:
        if not self._loads:
            return None
        return made_of(sum(self._loads[1:], self._loads[0]), *self._load_parts)


class AdvectionDiffusion(LinearModel):
    """The model c(∂u/∂t + v·∇u) − ∇·(κ∇u) + r u = f.

    A coefficient is a number, a UFL expression, a DOLFINx Function or Constant, a `Transient`, or
    a Python function of coordinates (3, n), which is interpolated in cubic elements, or in a cell
    where it jumps, fitted to its values inside.

    Args:
        V: A scalar Lagrange space.
        time: Steps and windows.
        diffusivity: κ: a scalar field, one for each axis, or a symmetric matrix of them.
        dispersivity: Lengths (along, across). They add c·|v| times themselves to κ, along the flow
            and across it.
        velocity: v; it may be a sequence of scalar fields.
        flow: A `Flow`, whose flux over c is added to v.
        capacity: c.
        reaction: r.
        source: f.
        point_sources: `PointSource`s, which add to f.
        boundary: Conditions, of which later ones win. Elsewhere the diffusive flux is zero.
        stabilization: "none" or "supg".
        pin_dirichlet: Whether covariances leave out the Dirichlet nodes.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        time: TimeGrid,
        *,
        diffusivity: Any,
        dispersivity: Any = None,
        velocity: Any = None,
        flow: Flow | None = None,
        capacity: Any = 1.0,
        reaction: Any = 0.0,
        source: Any = 0.0,
        point_sources: Sequence[PointSource] = (),
        boundary: Sequence[Condition] = (),
        stabilization: str = "none",
        pin_dirichlet: bool = False,
    ) -> None:
        layout, mesh = layout_of(V), V.mesh
        require_continuous(V, "AdvectionDiffusion")
        supg = one_of("stabilization", stabilization, ("none", "supg")) == "supg"
        fields = {
            "capacity": coefficient(mesh, capacity, "capacity"),
            "diffusivity": diffusivity_field(mesh, diffusivity),
        }
        if not is_zero(velocity):
            fields["velocity"] = coefficient(mesh, velocity, "velocity", (mesh.geometry.dim,))
        if not is_zero(reaction):
            fields["reaction"] = coefficient(mesh, reaction, "reaction")
        given, self.scheme = dict(fields), scheme_of(time)
        if flow is not None:
            fields = _with_flow(fields, flow)
        if dispersivity is not None:
            fields["diffusivity"] = _with_dispersion(mesh, fields, dispersivity)
        boundary = [boundary] if isinstance(boundary, Condition) else boundary or ()
        is_held = any(map(_drains, boundary))
        self._survey, self._stabilised = Survey(V, time, self.scheme, fields, given, is_held), supg
        self._checks = [StageChecks(list(fields.values()), self._survey.examine, time, self.scheme)]
        self._checks[0].begin(mesh.comm)
        self._noted = self._survey.resolution.concerns(supg, self.scheme)

        form = _WeakForm(V, fields, supg)
        f = None if is_zero(source) else coefficient(mesh, source, "source")
        if f is not None:
            form.add_source(f)
        bcs = self._add_boundary(form, V, time, boundary) if boundary else []
        super().__init__(
            V,
            time,
            mass=form.mass(),
            operator=form.operator(),
            load=form.load(),
            bcs=bcs,
            point_sources=point_sources,
            pin_dirichlet=pin_dirichlet,
        )
        materials = mean_of_axes(current(given["diffusivity"]))
        self.domain = FunctionDomain(V, layout, fields.get("velocity"), materials, time)
        self.sources = self.sources._replace(field=f)
        self.concerns = list(self._noted.values())

    def _add_boundary(
        self, form: _WeakForm, V: fem.FunctionSpace, time: TimeGrid, boundary: Sequence[Condition]
    ) -> list[Any]:
        """Add the natural conditions to the form, and return the Dirichlet ones."""
        mesh, bcs = V.mesh, []
        tags = claimed_facets(mesh, boundary)
        for number, entry in enumerate(boundary):
            name, ds = f"boundary[{number}]", ufl.Measure("ds", mesh, number, subdomain_data=tags)
            if isinstance(entry, Dirichlet):
                bcs.append(dirichlet_condition(V, tags.find(number), entry.value, name))
            elif isinstance(entry, Inflow):
                form.add_inflow(entry, ds, name)
            else:
                flux, robin, ambient = (
                    coefficient(mesh, field, name, used_on="boundary")
                    for field in (entry.flux, entry.robin, entry.ambient)
                )
                checks = StageChecks([robin], robin_check(robin, ds, name), time, self.scheme)
                checks.begin(mesh.comm)
                self._checks.append(checks)
                form.add_flux(flux, robin, ambient, ds, name)
        return bcs

    def _examine(self, number: int) -> None:
        for checks in self._checks:
            checks.require(number)
        for kind, words in self._survey.resolution.concerns(self._stabilised, self.scheme).items():
            if kind not in self._noted:
                self._noted[kind] = words
                self.concerns.append(words)
                warn(words)

    def facts(self) -> dict[str, float]:
        """The figures of `Resolution`, and for a long run how many steps they leave out so far."""
        figures = dict(vars(self._survey.resolution))
        if unseen := max(checks.unseen for checks in self._checks):
            figures["steps_checked_later"] = -(-unseen // self.scheme.stages)
        return figures
