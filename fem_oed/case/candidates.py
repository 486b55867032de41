"""[sensors] as the candidate sensors."""

import numpy as np

from fem_oed.case import schema
from fem_oed.case.folder import Folder
from fem_oed.case.geometry import Geometry
from fem_oed.case.messages import at, listed
from fem_oed.case.sites import Sites, read_sites
from fem_oed.fem.location import inside, nearest
from fem_oed.fem.sensors import PointSensors
from fem_oed.operators.problem import Truth
from fem_oed.operators.sensors import Sensors
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError


def _grid(grid: schema.Grid, snap: float, geometry: Geometry) -> Array:
    """The grid's points that are in the mesh or within `snap` of it, x running fastest."""
    axes = map(np.linspace, *geometry.points([grid.start, grid.to]), grid.count)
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


def read_candidates(table: schema.Sensors, geometry: Geometry, folder: Folder) -> Sites:
    """The sites, from whichever key gives them. Collective."""
    if table.grid is not None:
        with at("sensors.grid"):
            return Sites(_grid(table.grid, table.snap, geometry))
    if table.points is not None:
        with at("sensors.points"):
            return Sites(geometry.points(table.points))
    columns = table.columns.model_dump(exclude_none=True) if table.columns else {}
    for axis in columns.keys() & set("xyz"[geometry.dimension :]):
        cause = f"has no effect, as the mesh is {geometry.dimension}D"
        raise InputError(f"sensors.columns.{axis}: {cause}. Remove it.")
    with at("sensors.file"):
        path = folder.find(str(table.file))
        sites = read_sites(path, geometry.dimension, folder.comm, table.sheet, columns)
    if not table.given("noise_std", "noise_relative"):
        mend = "Give noise_std or noise_relative here, or fill in the table's column noise_std."
        if sites.noise_std is None:
            raise InputError(f"sensors: there is no noise level. {mend}")
        if empty := np.flatnonzero(np.isnan(sites.noise_std)).tolist():
            names = [sites.names[i] if sites.names else i for i in empty]
            raise InputError(f"sensors: {path} has no noise for site {listed(names)}. {mend}")
    return sites


def build_sensors(
    table: schema.Sensors, sites: Sites, geometry: Geometry, truth: Truth | None
) -> tuple[Sensors, float | None]:
    """The sensors, and the noise of those that have none of their own. Collective."""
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
                "Change truth.initial, or give noise_std."
            )
    noise = np.full(sensors.count, level or np.nan)
    if sites.noise_std is not None:
        noise = np.where(np.isnan(sites.noise_std), noise, sites.noise_std)
    return sensors.with_noise(noise), level
