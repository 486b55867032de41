"""[time] and [model] as the time grid and the equation."""

from collections import defaultdict

import ufl

from fem_oed.case import limits, schema
from fem_oed.case.clock import Clock
from fem_oed.case.date_text import to_date
from fem_oed.case.fields import Fields
from fem_oed.case.flow import build_flow, build_wind
from fem_oed.case.messages import at, quoted
from fem_oed.case.unknowns import Effect, require_finite_factor, require_finite_shape, with_effect
from fem_oed.fem.boundary import Condition, Dirichlet, Flux, Inflow, claimed_facets
from fem_oed.fem.models.point_sources import PointSource
from fem_oed.fem.transport.advection_diffusion import AdvectionDiffusion
from fem_oed.operators.dates import UNITS, Duration
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.errors import InputError


def build_time(table: schema.Time) -> TimeGrid:
    """The time grid, in `unit` if there is a `start`."""
    with at("time.start"):
        start = None if table.start is None else to_date(table.start)
        if start is None and table.start is not None:
            raise InputError(f"{quoted(table.start)} is no date. Write 2024-01-31T06:00:00.")

    clock = Clock(start, UNITS[table.unit or "s"])

    def time(key: str, value: object) -> float:
        with at(f"time.{key}"):
            return clock.time(value)

    def length(key: str, value: object) -> float | Duration | None:
        with at(f"time.{key}"):
            return None if value is None else clock.length(value)

    end, read_until = time("end", table.end), time("read_until", table.read_until)
    times = [time(f"times[{i}]", t) for i, t in enumerate(table.times or ())] or None
    every, step = length("every", table.every), length("step", table.step)
    with at("time", schema.Time.model_fields):
        grid = TimeGrid(
            end,
            table.steps,
            table.windows,
            times=times,
            every=every,
            step=step,
            observe_initial=table.observe_initial,
            read_until=read_until,
            start=start,
            unit=table.unit or "s",
            scheme=table.scheme or "euler",
        )
    for key, count, noun, most in (
        ("every", grid.windows, "windows", limits.WINDOWS),
        ("step", grid.steps or 0, "steps", limits.STEPS),
    ):
        if count > most:
            cause = f"makes {count:,} {noun}, and the limit is {most:,}"
            raise InputError(f"time.{key}: {cause}. Make it longer.")
    return grid


def _boundary(key: str, entry: schema.Boundary, effects: list[Effect], fields: Fields) -> Condition:
    with at(f"{key}.where"):
        where = fields.geometry.where(entry.where)
    given = entry.given("dirichlet", "flux", "robin", "ambient", "inflow")
    values = {name: fields.scalar(f"{key}.{name}", getattr(entry, name)) for name in given}
    for effect in effects:
        name = effect.table.enters
        values[name] = with_effect(values.get(name, 0.0), effect, fields.geometry.V.mesh)
    if "inflow" in values:
        return Inflow(where, values["inflow"])
    return Dirichlet(where, values["dirichlet"]) if "dirichlet" in values else Flux(where, **values)


def build_model(
    key: str,
    table: schema.Model,
    time: TimeGrid,
    effects: list[Effect],
    fields: Fields,
    flow: schema.Flow | None = None,
) -> AdvectionDiffusion:
    """The equation of the table called `key`, with the unknowns' effects in it. Collective."""
    geometry, mesh = fields.geometry, fields.geometry.V.mesh
    coefficients = {
        name: fields.scalar(f"{key}.{name}", getattr(table, name))
        for name in ("capacity", "reaction", "source")
    }
    assert table.diffusivity is not None
    coefficients["diffusivity"] = fields.tensor(f"{key}.diffusivity", table.diffusivity)
    if table.dispersivity is not None:
        coefficients["dispersivity"] = [
            fields.scalar(f"{key}.dispersivity.{way}", length) for way, length in table.dispersivity
        ]
    if isinstance(velocity := table.velocity, schema.Wind):
        coefficients["velocity"] = build_wind(
            f"{key}.velocity", velocity.speed, velocity.direction, fields
        )
    elif velocity is not None:
        coefficients["velocity"] = fields.vector(f"{key}.velocity", velocity)
    elif flow is not None:
        coefficients["flow"] = build_flow(flow, coefficients["capacity"], fields)

    point_sources, on_boundary = [], defaultdict(list)
    for effect in effects:
        unknown, name = effect.table, effect.table.enters
        if unknown.at is not None:
            radius = unknown.radius or 0.0
            position = fields.geometry.points([unknown.at])[0].tolist()
            point_sources.append(PointSource(position, rate=effect.variable, radius=radius))
        elif unknown.where is not None:
            on_boundary[table.entry_at(unknown.where)].append(effect)
        else:
            require_finite_shape(effect, ufl.Measure("dx", mesh), time)
            if name == "diffusivity":
                require_finite_factor(effect, mesh, time)
            still = [0.0] * geometry.dimension  # only the velocity can be absent
            coefficients[name] = with_effect(coefficients.get(name, still), effect, mesh)

    boundary = [
        _boundary(f"{key}.boundary[{i}]", entry, on_boundary[i], fields)
        for i, entry in enumerate(table.boundary or ())
    ]
    for entry, entering in on_boundary.items():
        for effect in entering:
            with at(key, schema.Model.model_fields):
                facets = claimed_facets(mesh, boundary)
            ds = ufl.Measure("ds", mesh, entry, subdomain_data=facets)
            require_finite_shape(effect, ds, time)
    with at(key, schema.Model.model_fields):
        return AdvectionDiffusion(
            geometry.V,
            time,
            boundary=boundary,
            point_sources=point_sources,
            stabilization=table.stabilization or "none",
            pin_dirichlet=bool(table.pin_dirichlet),
            **coefficients,
        )
