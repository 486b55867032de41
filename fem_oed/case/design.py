"""[design] as the plan that `place` follows by default."""

from typing import Any

import numpy as np

from fem_oed.case import schema
from fem_oed.case.candidates import headings
from fem_oed.case.clock import Clock
from fem_oed.case.folder import Folder
from fem_oed.case.geometry import Geometry
from fem_oed.case.messages import at, listed, quoted
from fem_oed.case.sensor_names import Directory
from fem_oed.case.tables.sites import read_points
from fem_oed.case.value_types import Place, PointsFile, Zone
from fem_oed.fem.location import locate_sites
from fem_oed.operators.plan import Limit, Plan, Target
from fem_oed.operators.sensing.candidates import Candidates
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


def _target_points(given: list[Place] | PointsFile, geometry: Geometry, folder: Folder) -> Array:
    key, names = "design.target.points", None
    if isinstance(given, PointsFile):
        columns = headings(f"{key}.columns", given.columns, geometry)
        with at(f"{key}.file"):
            path = folder.find(given.file)
            points, names = read_points(
                path, geometry.dimension, folder.comm, given.sheet, columns, geometry.places
            )
    else:
        with at(key):
            points = geometry.points(given)
    with at(key):
        locate_sites(geometry.V.mesh, points, names, noun="point")
    return points


def _target(table: schema.Target, geometry: Geometry, time: TimeGrid, folder: Folder) -> Target:
    with at("design.target.region"):
        region = None if table.region is None else geometry.region(table.region)
    points: Any = table.points
    if points not in (None, "sites"):
        points = _target_points(points, geometry, folder)
    with at("design.target.times"):
        indices = [time.index(Clock.of(time).time(t)) for t in table.times or ()]
        if len(set(indices)) < len(indices):
            raise InputError("a time is repeated. List it once.")
        if table.unknowns and 0 in indices:
            raise InputError("an unknown has no value at 0. List windows' ends.")
    times = [float(time.times[i]) for i in indices] or None
    return Target(
        region, points, times, unknowns=tuple(table.unknowns or ()), mean=bool(table.mean)
    )


def _zone(zone: Zone, geometry: Geometry, sensors: Sensors, candidates: Candidates) -> list[int]:
    """The candidates that have a site in a zone."""
    with at("design.forbidden.where"):
        hit = geometry.condition(zone.where)(np.asarray(sensors.positions).T)
        if not hit.any():
            raise InputError(f"no site meets {quoted(zone.where)}. Correct or remove it.")
    return np.unique(candidates.members.owners[hit[candidates.members.sites]]).tolist()


def build_plan(
    table: schema.Design,
    geometry: Geometry,
    time: TimeGrid,
    sensors: Sensors,
    candidates: Candidates,
    folder: Folder,
) -> Plan:
    """The plan, with names and conditions turned into indices. Collective."""
    directory = Directory(candidates)
    with at("design.fixed"):
        fixed = directory.indices(table.fixed)
    if isinstance(table.forbidden, Zone):
        forbidden = _zone(table.forbidden, geometry, sensors, candidates)
    else:
        with at("design.forbidden"):
            forbidden = directory.indices(table.forbidden)
    status = np.array(candidates.status)
    both = np.intersect1d(
        [*fixed, *np.flatnonzero(status == "fixed")],
        [*forbidden, *np.flatnonzero(status == "forbidden")],
    )
    if len(both):
        names = listed(quoted(directory.names[int(i)]) for i in both)
        raise InputError(
            f"design: sensor {names} is both fixed and forbidden. Keep one of the two."
        )
    target = None if table.target is None else _target(table.target, geometry, time, folder)
    plain = table.model_dump(exclude={"fixed", "forbidden", "target", "limits"}, exclude_none=True)
    plain["limits"] = tuple(Limit(limit.by, limit.at_most) for limit in table.limits or ())
    with at("design"):
        return Plan(**plain, fixed=tuple(fixed), forbidden=tuple(forbidden), target=target)
