"""[time] and [model] as the time grid and the equation."""

from fem_oed.case import schema
from fem_oed.case.clock import Clock, to_date
from fem_oed.case.fields import Fields
from fem_oed.case.messages import at, quoted
from fem_oed.fem.advection_diffusion import AdvectionDiffusion
from fem_oed.fem.boundary import Dirichlet, Flux
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.errors import InputError


def build_time(table: schema.Time) -> TimeGrid:
    """The time grid, in seconds if there is a `start`."""
    with at("time.start"):
        start = None if table.start is None else to_date(table.start)
        if start is None and table.start is not None:
            raise InputError(f"{quoted(table.start)} is no date. Write 2024-01-31T06:00:00.")

    def time(key: str, value: object) -> float:
        with at(f"time.{key}"):
            return Clock(start).time(value)

    end, read_until = time("end", table.end), time("read_until", table.read_until)
    times = [time(f"times[{i}]", t) for i, t in enumerate(table.times or ())] or None
    with at("time", schema.Time.model_fields):
        return TimeGrid(
            end,
            table.steps,
            table.windows,
            times=times,
            observe_initial=table.observe_initial,
            read_until=read_until,
            start=start,
        )


def _boundary(key: str, entry: schema.Boundary, fields: Fields) -> Dirichlet | Flux:
    with at(f"{key}.where"):
        where = fields.geometry.where(entry.where)
    given = entry.given("dirichlet", "flux", "robin", "ambient")
    values = {name: fields.scalar(f"{key}.{name}", getattr(entry, name)) for name in given}
    return Dirichlet(where, values["dirichlet"]) if "dirichlet" in values else Flux(where, **values)


def build_model(
    key: str, table: schema.Model, time: TimeGrid, fields: Fields
) -> AdvectionDiffusion:
    """The equation of the table called `key`. Collective."""
    scalars = {
        name: fields.scalar(f"{key}.{name}", getattr(table, name))
        for name in ("capacity", "diffusivity", "reaction", "source")
    }
    velocity = None if table.velocity is None else fields.vector(f"{key}.velocity", table.velocity)
    entries = enumerate(table.boundary or ())
    boundary = [_boundary(f"{key}.boundary[{i}]", entry, fields) for i, entry in entries]
    with at(key, schema.Model.model_fields):
        return AdvectionDiffusion(
            fields.geometry.V,
            time,
            velocity=velocity,
            boundary=boundary,
            stabilization=table.stabilization or "none",
            pin_dirichlet=bool(table.pin_dirichlet),
            **scalars,
        )
