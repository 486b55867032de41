"""[sensors] as the candidate sensors."""

from typing import Any

import numpy as np

from fem_oed.case import schema
from fem_oed.case.clock import Clock, duration
from fem_oed.case.folder import Folder
from fem_oed.case.geometry import Geometry
from fem_oed.case.messages import at, listed, quoted
from fem_oed.case.tables.site_groups import GroupColumns
from fem_oed.case.tables.sites import Sites, read_sites
from fem_oed.case.value_types import Axes, Mistake
from fem_oed.fem.location import inside, nearest
from fem_oed.fem.sensors import PointSensors
from fem_oed.operators.problem import Truth
from fem_oed.operators.sensing.noise import Noise
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError


def _grid(grid: schema.Grid, snap: float, geometry: Geometry) -> Array:
    """The grid's points that are in the mesh or within `snap` of it, x running fastest."""
    corners = geometry.points([grid.start, grid.to])
    try:
        grid.check_corners(*corners.tolist())
    except Mistake as mistake:
        raise InputError(f"{mistake.key} {mistake}".strip()) from None
    axes = map(np.linspace, *corners, grid.count)
    points = np.column_stack([x.ravel(order="F") for x in np.meshgrid(*axes, indexing="ij")])
    if snap:
        kept = np.linalg.norm(nearest(geometry.V.mesh, points).points - points, axis=1) <= snap * (
            1 + 1e-6
        )
    else:
        kept = inside(geometry.V.mesh, points)
    if not kept.any():
        raise InputError("every point is outside the mesh. Check 'from' and 'to'.")
    if not kept.all():
        warn(
            f"sensors.grid: {np.sum(~kept)} of {len(kept)} points are outside the mesh and left "
            f"out; the other {np.sum(kept)} are numbered from 0."
        )
    return points[kept]


def headings(key: str, table: Axes | None, geometry: Geometry) -> dict[str, str]:
    """The headings that the table called `key` gives to columns."""
    columns = table.model_dump(exclude_none=True) if table else {}
    for axis in sorted(columns.keys() & set("xyz"[geometry.dimension :])):
        cause = f"has no effect, as the mesh is {geometry.dimension}D"
        raise InputError(f"{key}.{axis}: {cause}. Remove it.")
    return columns


def read_candidates(
    table: schema.Sensors, geometry: Geometry, folder: Folder, time: TimeGrid, limits: list[str]
) -> Sites:
    """The sites, from whichever key gives them. `limits` are headings to find. Collective."""
    for heading in limits if table.file is None else ():
        if not (table.choose_times and heading in ("time", "site")):
            raise InputError(
                f"design.limits: {quoted(heading)} must be a column of a sites table, and there is "
                'no sensors.file. Only with choose_times may it be "time" or "site".'
            )
    if table.grid is not None:
        with at("sensors.grid"):
            return Sites(_grid(table.grid, table.snap, geometry))
    if table.points is not None:
        with at("sensors.points"):
            return Sites(geometry.points(table.points))
    columns = headings("sensors.columns", table.columns, geometry)
    with at("sensors.file"):
        path = folder.find(str(table.file))
        groups = GroupColumns(time, table.bundle, table.when, limits, bool(table.choose_times))
        clock = Clock.of(time)
        sites = read_sites(
            path,
            geometry.dimension,
            folder.comm,
            table.sheet,
            columns,
            clock,
            groups,
            geometry.places,
        )
    _require_noise(table, sites)
    return sites


def _require_noise(table: schema.Sensors, sites: Sites) -> None:
    if not table.given("noise_std", "noise_relative"):
        mend = "Give noise_std or noise_relative here, or fill in the table's column noise_std."
        if sites.noise_std is None:
            raise InputError(f"sensors: there is no noise level. {mend}")
        if empty := np.flatnonzero(np.isnan(sites.noise_std)).tolist():
            names = [sites.names[i] if sites.names else i for i in empty]
            raise InputError(f"sensors: {table.file} has no noise for site {listed(names)}. {mend}")
    has_time = table.bias_time is not None or sites.bias_time is not None
    if has_time and table.bias_std is None and sites.bias_std is None:
        mend = "Give bias_std here or as a column of the table, or remove bias_time."
        raise InputError(f"sensors: bias_time has no effect, as no site has a bias. {mend}")


def _by_site(column: Array | None, otherwise: float, count: int) -> Array:
    """A column of the sites table, with `otherwise` for its empty cells."""
    if column is None:
        return np.full(count, otherwise)
    return np.where(np.isnan(column), otherwise, column)


def locate_sensors(table: schema.Sensors, sites: Sites, geometry: Geometry) -> Sensors:
    """The sensors in the mesh, grouped, with a noise of 1. Collective."""
    with at(
        f"sensors.{table.given('grid', 'points', 'file')[0]}"
        + (f": {table.file}" if table.file else "")
    ):
        sensors = PointSensors(
            geometry.V,
            sites.points,
            1.0,
            radius=table.radius,
            snap=table.snap,
            names=sites.names,
            costs=sites.costs,
            status=sites.status,
        )
    grouping: dict[str, Any] = vars(sites.grouping) | {"choose_times": bool(table.choose_times)}
    return sensors.grouped(**grouping)


def build_sensors(
    table: schema.Sensors, sites: Sites, sensors: Sensors, truth: Truth | None, clock: Clock
) -> tuple[Sensors, float | None]:
    """Those sensors with their noise, and the noise of those with none of their own. Collective."""
    _require_noise(table, sites)  # again, as a scenario may have changed the table
    level = table.noise_std
    if table.noise_relative is not None and truth is not None:
        time = truth.model.time
        with at("truth"):
            readings = sensors.read(truth.model.trajectory(truth.initial))
        readings = readings[:, time.observed]
        level = table.noise_relative * float(np.sqrt(np.mean(readings**2)))
        if not 0 < level < np.inf:
            raise InputError(
                f"sensors.noise_relative: the true readings give a noise of {level:g}. "
                "Change [truth], or give noise_std."
            )
    std = _by_site(sites.noise_std, level or np.nan, sensors.count)
    bias_std = _by_site(sites.bias_std, table.bias_std or 0.0, sensors.count)
    common_time = duration("sensors.bias_time", table.bias_time, clock)
    bias_time = _by_site(sites.bias_time, common_time or np.inf, sensors.count)
    noise = Noise(std, bias_std=bias_std, bias_time=bias_time) if bias_std.any() else Noise(std)
    return sensors.with_noise(noise), level
