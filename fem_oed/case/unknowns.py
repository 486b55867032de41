"""[unknowns] as variables in the model's coefficients, and as their priors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_oed.case import schema
from fem_oed.case.clock import duration
from fem_oed.case.fields import Fields
from fem_oed.case.messages import at
from fem_oed.case.priors import matern
from fem_oed.fem.compiler import compile_form
from fem_oed.fem.fields import (
    Transient,
    coefficient,
    current,
    is_zero,
    made_of,
    set_time,
    varies_in_space,
)
from fem_oed.fem.location import locate_sites
from fem_oed.fem.models.footprints import boundary_footprint, shape_footprint
from fem_oed.fem.nodal import nodal_values
from fem_oed.fem.transport.diffusivity import diffusivity_field
from fem_oed.operators.time import TimeGrid
from fem_oed.operators.unknown import Unknown
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_CHECKED_STEPS = 12  # at which a shape that changes is checked; the model checks the others


@dataclass(frozen=True, eq=False)
class Effect:
    """An unknown θ at one value, and the shape with which it enters the equation.

    Attributes:
        name: The unknown's name.
        table: Its entry in the case.
        variable: θ, a Constant or a Function.
        shape: A UFL expression or a Transient of one; None for a point source.
        value_key: The dotted key that gave θ its value.
    """

    name: str
    table: schema.Unknown
    variable: fem.Constant | fem.Function
    shape: Any
    value_key: str

    @property
    def key(self) -> str:
        """Its dotted key, for messages."""
        return f"unknowns.{self.name}"


def with_effect(field: Any, effect: Effect, mesh: Mesh) -> Any:
    """A coefficient or boundary value of the model, with an effect that enters it."""
    change = current(effect.shape) * effect.variable
    if effect.table.enters == "diffusivity":
        field = diffusivity_field(mesh, field)
        return made_of(current(field) * ufl.exp(change), field, effect.shape)
    field = coefficient(mesh, field, effect.table.enters, change.ufl_shape)
    return made_of(current(field) + change, field, effect.shape)


def _checked_times(effect: Effect, time: TimeGrid) -> Array:
    count = _CHECKED_STEPS if isinstance(effect.shape, Transient) else 1
    return time.within(np.unique(np.linspace(1, time.lengths.sum(), count).round()), 1.0)


def require_finite_shape(effect: Effect, region: ufl.Measure, time: TimeGrid) -> None:
    """Refuse a shape that is undefined where it acts, which the model would take for its own fault.

    It may be singular at a vertex, where no quadrature rule looks. Collective.
    """
    shape, changes = current(effect.shape), isinstance(effect.shape, Transient)
    if not (changes or varies_in_space(shape)):
        return
    size = compile_form(ufl.inner(shape, shape) * region(degree=6))
    for moment in _checked_times(effect, time):
        set_time([effect.shape], moment)
        if not np.isfinite(size.mesh.comm.allreduce(fem.assemble_scalar(size))):
            place = "the mesh" if effect.table.where is None else "its boundary"
            when = f" at t = {moment:g}" * changes
            raise InputError(
                f"{effect.key}.shape: is NaN or infinite on part of {place}{when}. Correct it, or "
                "confine it with where(condition, shape, 0)."
            )


def require_finite_factor(effect: Effect, mesh: Mesh, time: TimeGrid) -> None:
    """Refuse a value whose factor on the diffusivity overflows. Collective."""
    factor = compile_form(ufl.exp(current(effect.shape) * effect.variable) * ufl.dx(mesh, degree=6))
    for moment in _checked_times(effect, time):
        set_time([effect.shape], moment)
        if not np.isfinite(mesh.comm.allreduce(fem.assemble_scalar(factor))):
            raise InputError(
                f"{effect.value_key}: is too large. It multiplies the diffusivity by "
                "exp(shape × value), which overflows. Give the factor's logarithm: 0 for no change."
            )


def _number(key: str, field: Any, fields: Fields) -> float:
    """The value of a key of an unknown that is one number. It may be a formula of parameters."""
    value = fields.scalar(key, field, steady=True)
    if not isinstance(value, float):
        raise InputError(
            f"{key}: is a field, and this unknown is one number. Give a number, or make the "
            "unknown a field with correlation_length."
        )
    return value


def _variable(
    key: str, value: Any, table: schema.Unknown, fields: Fields
) -> fem.Constant | fem.Function:
    V = fields.geometry.V
    if table.correlation_length is None:
        return fem.Constant(V.mesh, _number(key, value, fields))
    field, function = fields.scalar(key, value, steady=True), fem.Function(V)
    with at(key):
        function.x.array[:] = nodal_values(V, field, "it")(0.0)
        if V.mesh.comm.allreduce(int(not np.isfinite(function.x.array).all())):
            raise InputError("is NaN or infinite at some node. Check it.")
    return function


def _shape(key: str, table: schema.Unknown, fields: Fields) -> Any:
    assert table.shape is not None
    geometry, is_vector = fields.geometry, table.enters == "velocity"
    shape = fields.vector(key, table.shape) if is_vector else fields.scalar(key, table.shape)
    if all(map(is_zero, shape if isinstance(shape, list) else [shape])):
        raise InputError(f"{key}: is 0, so the unknown has no effect. Correct or remove it.")
    return coefficient(geometry.V.mesh, shape, key, (geometry.dimension,) if is_vector else ())


def build_effects(tables: dict[str, schema.Unknown], fields: Fields) -> list[Effect]:
    """Each unknown at its mean. Collective."""
    geometry, effects = fields.geometry, []
    for name, table in tables.items():
        key, shape = f"unknowns.{name}", None
        if table.at is None:
            shape = _shape(f"{key}.shape", table, fields)
        else:
            with at(f"{key}.at"):
                points = geometry.points([table.at])
                locate_sites(geometry.V.mesh, points, [name], noun="point source")
        mean = _variable(f"{key}.mean", table.mean, table, fields)
        effects.append(Effect(name, table, mean, shape, f"{key}.mean"))
    return effects


def true_effects(effects: list[Effect], values: dict[str, Any], fields: Fields) -> list[Effect]:
    """The effects at the values of `truth.unknowns`; those left out stay at their means."""

    def at_truth(effect: Effect) -> Effect:
        key, value = f"truth.unknowns.{effect.name}", values[effect.name]
        return replace(effect, variable=_variable(key, value, effect.table, fields), value_key=key)

    return [at_truth(effect) if effect.name in values else effect for effect in effects]


def _positions(effect: Effect, model: schema.Model, time: TimeGrid, fields: Fields) -> Array | None:
    geometry, table = fields.geometry, effect.table
    if table.at is not None:
        return geometry.points([table.at])
    if table.where is None:
        nodes = shape_footprint(geometry.V, effect.shape, time.times[1:])
        if nodes is None or len(nodes):
            return nodes
        # A shape that moves was looked at only now and then.
        if not isinstance(effect.shape, Transient):
            warn(f"{effect.key}.shape is 0 at every node. Check it, or refine the mesh.")
        return None
    wheres = [geometry.where(entry.where) for entry in model.boundary or ()]
    entry = model.entry_at(table.where)
    assert entry is not None
    midpoints = boundary_footprint(geometry.V.mesh, wheres, entry)
    if not len(midpoints):
        raise InputError(
            f"{effect.key}.where: later entries replace model.boundary[{entry}] on all its "
            "facets, so the unknown has no effect. Move that entry down the list."
        )
    return midpoints


def declare(effect: Effect, model: schema.Model, time: TimeGrid, fields: Fields) -> Unknown:
    """The unknown with its prior, as a `Problem` takes it. Collective."""
    key, table = effect.key, effect.table
    std, covariance = None, None
    if table.correlation_length is not None:
        covariance = matern(key, table, fields)
    elif (std := _number(f"{key}.std", table.std, fields)) <= 0:
        raise InputError(f"{key}.std: must be above 0, not {std:g}.")
    return Unknown(
        effect.variable,
        std=std,
        covariance=covariance,
        correlation_time=duration(f"{key}.correlation_time", table.correlation_time, fields.clock),
        positions=_positions(effect, model, time, fields),
        unit=table.unit,
    )
