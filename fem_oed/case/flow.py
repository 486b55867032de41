"""Winds and [flow], as the finite-element layer takes them."""

from typing import Any

import numpy as np

from fem_oed.case import schema
from fem_oed.case.fields import Fields
from fem_oed.case.messages import at
from fem_oed.case.value_types import Field, FieldTable
from fem_oed.fem.boundary import Dirichlet
from fem_oed.fem.fields import Transient, coefficient, current, made_of
from fem_oed.fem.transport.flow import Flow, Well
from fem_oed.fem.transport.wind import blowing, wind
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


def _samples(key: str, field: Field, fields: Fields, most: float) -> tuple[Array, Array] | None:
    """The times and values of a field that is a column in time."""
    if not (isinstance(field, FieldTable) and field.table):
        return None
    with at(key):
        times, values = fields.samples(field)
        if len(bad := np.flatnonzero((values < 0) | (values > most))):
            allowed = f"from 0 to {most:g}" if np.isfinite(most) else "0 or more"
            raise InputError(
                f"column {field.column!r} has {values[bad[0]]:g} at time {times[bad[0]]:.10g}, and "
                f"must be {allowed}. If that is a code for no reading, leave the cell empty."
            )
    return times, values


def build_wind(key: str, speed: Field, direction: Field, fields: Fields) -> Any:
    """The velocity that `speed` and `from` of the table called `key` state. Collective."""
    mesh = fields.geometry.V.mesh
    speeds = _samples(f"{key}.speed", speed, fields, np.inf)
    directions = _samples(f"{key}.from", direction, fields, 360)
    if speeds and directions:
        # Where only one of the two has a value, the other is interpolated first.
        times = np.union1d(speeds[0], directions[0])
        east, north = (np.interp(times, directions[0], part) for part in blowing(directions[1]))
        degrees = np.degrees(np.arctan2(-east, -north))
        with at(key):
            return wind(mesh, np.interp(times, *speeds), degrees, times=times)
    size = fields.scalar(f"{key}.speed", speed)
    if directions:
        with at(key, ["speed"]):
            unit = wind(mesh, 1.0, directions[1], times=directions[0])
            size = coefficient(mesh, _not_negative(size), "speed")
        return made_of(current(size) * current(unit), size, unit)
    angle = fields.scalar(f"{key}.from", direction)
    if isinstance(angle, Transient) and not isinstance(direction, str):
        raise InputError(
            f"{key}.from: would be interpolated in time as a number, through south from 350° to "
            "10°. Give one column of a table, or the velocity's components."
        )
    with at(key, ["speed"]):
        return wind(mesh, size, angle)


def _not_negative(speed: Any) -> Any:
    if isinstance(speed, float) and speed < 0:
        raise InputError(f"speed is {speed:g}; it must be zero or positive.")
    return speed


def build_flow(table: schema.Flow, capacity: Any, fields: Fields) -> Flow:
    """The flow, for a model of this capacity. Collective."""
    geometry, keys = fields.geometry, schema.Flow.model_fields
    if table.speed is not None and table.direction is not None:
        far_wind = build_wind("flow", table.speed, table.direction, fields)
        with at("flow.far"):
            far = None if table.far is None else geometry.where(table.far)
        with at("flow", keys):
            return Flow.potential(geometry.V, far_wind, far=far, capacity=capacity)

    heads, wells = [], []
    for number, entry in enumerate(table.boundary or ()):
        key = f"flow.boundary[{number}]"
        with at(f"{key}.where"):
            where = geometry.where(entry.where)
        heads.append(Dirichlet(where, fields.scalar(f"{key}.head", entry.head)))
    for number, well in enumerate(table.wells or ()):
        key = f"flow.wells[{number}]"
        with at(f"{key}.at"):
            position = geometry.points([well.at])[0]
        wells.append(Well(position, fields.scalar(f"{key}.rate", well.rate)))
    assert table.conductivity is not None
    conductivity = fields.scalar("flow.conductivity", table.conductivity)
    with at("flow", keys):
        return Flow.darcy(geometry.V, heads=heads, conductivity=conductivity, wells=wells)
