"""From a case file to a `Problem`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_oed.case import schema
from fem_oed.case.candidates import build_sensors
from fem_oed.case.clock import Clock, duration
from fem_oed.case.common import Common
from fem_oed.case.document import Document
from fem_oed.case.fields import Fields
from fem_oed.case.folder import Folder
from fem_oed.case.geometry import Geometry, build_geometry
from fem_oed.case.messages import at, quoted
from fem_oed.case.model import build_model, build_time
from fem_oed.case.parameters import Parameters
from fem_oed.case.priors import bilaplacian, stated_error
from fem_oed.case.scenarios import build_scenarios
from fem_oed.case.site_records import build_site_effects
from fem_oed.case.unknowns import Effect, build_effects, declare, true_effects
from fem_oed.case.value_types import Field
from fem_oed.operators.effects.site_effects import SiteRecord
from fem_oed.operators.model_error import sampled_error
from fem_oed.operators.models.model import Model
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import CaseOrigin, Problem, Truth
from fem_oed.operators.report import Report
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError


def _state(key: str, field: Field, model: Model, fields: Fields) -> Array:
    built = replace(fields, initial=True).scalar(key, field, steady=True)
    with at(key):
        return model.state(built)


def _truth(
    case: schema.Case, model: Model, mean: Array, effects: list[Effect], fields: Fields
) -> Truth | None:
    """The truth, given its `model` with the unknowns at their means, and the background's mean."""
    table = case.truth
    if table is None or not table.has_state:
        return None
    if table.unknowns:
        effects = true_effects(effects, table.unknowns, fields)
        model = build_model(
            "truth.model", case.true_model(), model.time, effects, fields, case.flow
        )
    if table.initial is None:
        return Truth(model, mean)
    return Truth(model, _state("truth.initial", table.initial, model, fields))


def _resolved(case: schema.Case, noise: float | None) -> dict[str, Any]:
    """The case with its defaults, and the noise as a number. It is a valid case again."""
    tables = case.model_dump(mode="json", by_alias=True, exclude_none=True)
    if tables["sensors"].pop("noise_relative", None):
        tables["sensors"]["noise_std"] = noise
    return tables


def _problem(
    case: schema.Case, parameters: Parameters, common: Common, plan: Plan, source: CaseOrigin
) -> Problem:
    """The problem of a case, or of one of its scenarios. It completes the `source`."""
    time, error, folder = common.time, case.model_error, common.folder.copy()
    clock = Clock.of(time)
    per = duration("model_error.per", error.per, clock)
    duration("readings.snap", case.readings and case.readings.snap, clock)
    error_time = duration("model_error.correlation_time", error.correlation_time, clock)
    if isinstance(error.std, list) and len(error.std) != time.windows:
        cause = f"has {len(error.std)} values for {time.windows} windows"
        raise InputError(f"model_error.std: {cause}. Give one number, or one a window.")

    geometry = replace(common.geometry, parameters=parameters)
    fields = Fields(geometry, folder, clock, float(time.times[-1]))
    effects = build_effects(case.unknowns or {}, fields)
    model = better_model = build_model("model", case.model, time, effects, fields, case.flow)
    if case.true_model() != case.model:
        better_model = build_model(
            "truth.model", case.true_model(), time, effects, fields, case.flow
        )
    mean = _state("background.mean", case.background.mean, model, fields)
    truth = _truth(case, better_model, mean, effects, fields)
    sensors, noise = build_sensors(case.sensors, common.sites, common.sensors, truth, clock)

    unknowns = {effect.name: declare(effect, case.model, time, fields) for effect in effects}
    of_start = partial(bilaplacian, "background", case.background, fields)
    background = common.covariance(case.background, parameters, of_start)
    if error.kind == "sampled":
        # Both models have the unknowns at their means, or their effect would count twice.
        options = error.model_dump(include={"samples", "seed", "accumulate"})
        with at("model_error"):
            model_error = sampled_error(better_model, model, background, mean, **options)
    else:
        find = partial(stated_error, error, fields, truth, sensors.count)
        shareable = (
            error.kind != "white"
        )  # which may follow the truth, and has nothing to factorise
        model_error = common.covariance(error, parameters, find) if shareable else find()

    at_sites = case.site_effects and build_site_effects(case.site_effects, folder, clock)

    case.parameters = parameters.used() or None
    # The computed noise follows from the rest, and its last digits vary with the ranks.
    apart = {"design", "readings", "fit", "scenarios", "report"}
    stated = case.model_dump(mode="json", exclude=apart)
    source = replace(
        source, resolved=_resolved(case, noise), fingerprint=folder.fingerprint(stated)
    )
    problem = Problem(
        model,
        background=background,
        sensors=sensors,
        model_error=model_error,
        error_correlation_time=error_time,
        unknowns=unknowns,
        mean=mean,
        per=per,
        truth=truth,
        plan=plan,
        source=source,
        report=Report(**case.report.model_dump()) if case.report else None,
    )
    if not at_sites:
        return problem
    with at("site_effects"):
        return problem.with_site_effects(
            replace(at_sites, record=at_sites.record or common.site_record)
        )


def _scenario(
    common: Common, source: CaseOrigin, name: str, case: schema.Case, parameters: Parameters
) -> Problem:
    with at(source.path), at(f"scenario {quoted(name)}"), recorded() as warnings:
        problem = _problem(
            case, parameters, common, common.plan, replace(source, warnings=warnings)
        )
    return common.with_shared_prior(case, problem)


class CaseFile:
    """A case file, from which problems with different settings are built on one mesh. Collective.

    Args:
        path: The file.
        comm: The ranks that share the problems.
        settings: Those that all the problems have.
    """

    def __init__(
        self, path: str | Path, comm: MPI.Comm, settings: Mapping[str, Any] | None = None
    ) -> None:
        self.path, self.comm = Path(path), comm
        with at(self.path):
            self.document = Document(self.path, comm, settings)
        self._mesh: tuple[schema.Mesh, Geometry, Folder] | None = None

    def _geometry(self, table: schema.Mesh, parameters: Parameters) -> tuple[Geometry, Folder]:
        """The mesh, and a folder that has found its files. DOLFINx cannot make many meshes."""
        if self._mesh is None or self._mesh[0] != table:
            folder = Folder(self.path, self.comm)
            # A setting that moves a source must not move the mesh, or a fit would see jumps.
            sources = self.document.case()[0].point_sources() if table.outline else {}
            self._mesh = table, build_geometry(table, folder, parameters, sources), folder
        return replace(self._mesh[1], parameters=parameters), self._mesh[2].copy()

    def problem(
        self, settings: Mapping[str, Any] | None = None, record: SiteRecord | None = None
    ) -> Problem:
        """The problem, with further settings, and perhaps a record of sites that is in no file."""
        with at(self.path), recorded() as warnings:
            case, parameters = self.document.case(settings)
            time = build_time(case.time)
            common = Common.of(case, time, *self._geometry(case.mesh, parameters))
            common.site_record = record
            applied = self.document.settings | dict(settings or {})
            source = CaseOrigin(self.path, {}, "", warnings, applied)
            build = partial(_scenario, common, source)
            plan = replace(
                common.plan, scenarios=build_scenarios(case, parameters, common.folder, build)
            )
            return _problem(case, parameters, common, plan, source)


def load_case(
    path: str | Path, comm: MPI.Comm = MPI.COMM_WORLD, set: Mapping[str, Any] | None = None
) -> Problem:
    """Build the problem that a case file describes. Collective.

    Args:
        path: The case file.
        comm: The ranks that share the problem.
        set: Values that replace or add to the file's before it is validated, by dotted key:
            `{"model.velocity.0": 2, "parameters.angle": 270}`. None removes a key.

    Raises:
        InputError: On every rank, naming the file, the key, the cause and the mend.
    """
    return CaseFile(path, comm, set).problem()
