"""What a case and all its scenarios have in common, and build only once."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fem_oed.case import limits, schema
from fem_oed.case.candidates import locate_sensors, read_candidates
from fem_oed.case.design import build_plan
from fem_oed.case.folder import Folder
from fem_oed.case.geometry import Geometry
from fem_oed.case.messages import at
from fem_oed.case.parameters import Parameters, names_in
from fem_oed.case.schema.uncertain import Covariance
from fem_oed.case.tables.sites import Sites
from fem_oed.case.value_types import FieldTable
from fem_oed.operators.effects.site_effects import SiteRecord
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.candidates import Candidates
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.errors import InputError


def _check_samples(sensors: Sensors, time: TimeGrid) -> None:
    if sensors.grouping.choose_times and sensors.count * len(time.observed) > limits.CANDIDATES:
        raise InputError(
            f"sensors.choose_times: {sensors.count:,} sites at {len(time.observed):,} times are "
            f"over the limit of {limits.CANDIDATES:,} samples. Use fewer of either."
        )


@dataclass
class Common:
    """The times, the mesh, the sites, the sensors without their noise, and the design's plan.

    The `folder` has found the files of them all. A `site_record` stands for [site_effects] file.
    """

    time: TimeGrid
    geometry: Geometry
    sites: Sites
    sensors: Sensors
    plan: Plan
    folder: Folder
    site_record: SiteRecord | None = None
    _covariances: dict[str, Any] = field(default_factory=dict)
    _priors: dict[str, Problem] = field(default_factory=dict)

    @staticmethod
    def of(case: schema.Case, time: TimeGrid, geometry: Geometry, folder: Folder) -> "Common":
        """Those of a case. Collective."""
        headings = [limit.by for limit in case.design.limits or ()]
        sites = read_candidates(case.sensors, geometry, folder, time, headings)
        sensors = locate_sensors(case.sensors, sites, geometry)
        _check_samples(sensors, time)
        with at("sensors"):
            candidates = Candidates(sensors, time)
        plan = build_plan(case.design, geometry, time, sensors, candidates, folder)
        return Common(time, geometry, sites, sensors, plan, folder)

    def covariance[T](self, table: Covariance, parameters: Parameters, find: Callable[[], T]) -> T:
        """The covariance of a table: an earlier one with its factors, if that meant the same."""
        stated = table.model_dump(mode="json")
        if isinstance(table.std, FieldTable):  # each scenario's fingerprint must see its files
            return find()
        used = {name: parameters.get(name) for name in sorted(names_in(stated) & parameters.keys())}
        key = json.dumps([stated, used])
        if key in self._covariances:
            parameters.note_uses(stated)
        else:
            self._covariances[key] = find()
        return self._covariances[key]

    def with_shared_prior(self, case: schema.Case, problem: Problem) -> Problem:
        """A scenario's problem, with the prior of an earlier one that differs only in noise."""
        key = json.dumps(case.model_dump(mode="json", exclude={"sensors"}))
        return problem.with_prior_of(self._priors.setdefault(key, problem))
