"""A sensor placement problem: a model, what is uncertain in it, and the candidates."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.operators.covariances.covariance import Identity
from fem_oed.operators.effects.padded import padded_uncertainty
from fem_oed.operators.effects.site_effects import SITE_EFFECTS, SiteEffects
from fem_oed.operators.effects.site_model import SiteModel
from fem_oed.operators.effects.site_rows import SiteRows
from fem_oed.operators.given_arrays import frozen
from fem_oed.operators.models.model import Model
from fem_oed.operators.models.tabulated import with_adjoint
from fem_oed.operators.overview import problem_summary
from fem_oed.operators.plan import Plan
from fem_oed.operators.prior import Prior, background_of, model_errors_of, unknowns_of
from fem_oed.operators.report import Report
from fem_oed.operators.sensing.candidates import Candidates
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.sensing.readings import Readout
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.operators.unknown import Unknown
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.tables import as_html, as_text


@dataclass(frozen=True, eq=False)
class Truth:
    """The model and initial state from which synthetic readings come."""

    model: Model
    initial: Any


@dataclass(frozen=True, eq=False)
class CaseOrigin:
    """The case file behind a problem.

    Attributes:
        path: Where it is.
        resolved: Its tables with the defaults filled in, ready for JSON.
        fingerprint: A hash of all that the readings' covariance depends on.
        warnings: Those raised while it was read.
        settings: Those that were applied to the file.
    """

    path: Path
    resolved: dict[str, Any]
    fingerprint: str
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)


class Problem:
    """Everything that the criterion depends on. It cannot be changed, as results are kept for it.

    A covariance is a `BiLaplacian`, `Components`, `White`, `Ensemble` or `Factored`, or a matrix:
    an array, SciPy sparse matrix or operator, or PETSc Mat.

    Args:
        model: The evolution. A nonlinear one is linearised about its trajectory from `mean`.
        sensors: The candidates.
        background: The covariance of the initial state, Γ_b. With None that state is known.
        model_error: The covariance Q added at each window's end, or a list with one for each
            window. None is the strong constraint.
        unknowns: What else is estimated with the state, by name.
        mean: The mean of the initial state.
        per: A duration; each Q is scaled by its window's length over it.
        error_correlation_time: The windows' model errors correlate as exp(−distance of their
            ends / it). By default they are independent.
        truth: For synthetic readings.
        plan: Defaults for `place`.
        source: The case file, if there is one.
        report: The title, names and units for its reports and pictures.

    Attributes:
        model: The linear or linearised model.
        given_model: The model as it was given, which may be nonlinear.
        prior: The model with all that is uncertain in it.
        candidates: What a design may buy: the sites, unless the sensors are `grouped`.
        noise: The readings' errors.
        observed: Positions in the time grid at which sensors read.
    """

    _frozen = False

    def __init__(
        self,
        model: Model,
        *,
        sensors: Sensors,
        background: Any = None,
        model_error: Any = None,
        unknowns: Mapping[str, Unknown] | None = None,
        mean: Any = 0.0,
        per: float | None = None,
        error_correlation_time: float | None = None,
        truth: Truth | None = None,
        plan: Plan | None = None,
        source: CaseOrigin | None = None,
        report: Report | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("model must be a model; wrap a function in BlackBox.")
        if not isinstance(sensors, Sensors):
            raise InputError("sensors must be sensors; wrap a matrix in Sensors.")
        if not isinstance(report, Report | None):
            raise InputError('report must be a Report, such as Report(unit="mg/l").')
        if model.scheme.is_steady and background is not None:
            raise InputError("background has no effect, as a steady model has no initial state.")
        self.layout, self.time, self.comm = model.layout, model.time, model.layout.comm
        self.observed = self.time.observed
        self.sensors = sensors.on(self.layout)
        self.candidates = Candidates(self.sensors, self.time)
        self.noise = SiteNoise.of(self.sensors.noise, self.time)
        self.mean = frozen(model.state(mean))
        self.given_model, self.model = model, model.about(self.mean)

        uncertainties = (
            *([] if background is None else [background_of(background, model)]),
            *model_errors_of(model_error, model, per, error_correlation_time),
            *unknowns_of(unknowns, self.model, self.mean),
        )
        if not uncertainties:
            raise InputError(
                "Nothing is uncertain, so no reading could tell anything. Give the background a "
                "covariance, or add a model error or an unknown."
            )
        dynamics = with_adjoint(self.model)
        self.prior = Prior(dynamics, uncertainties, tabulated=dynamics is not self.model)
        if truth is not None:
            self.check_truth(truth)
        self.truth, self.plan, self.source = truth, plan or Plan(), source
        self.report = report or Report()
        self._kept: dict[type, Any] = {}
        self._frozen = True

    def __setattr__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise AttributeError(f"A problem's {name} cannot be set; build a new Problem.")
        super().__setattr__(name, value)

    def _repr_html_(self) -> str:
        return as_html(problem_summary(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(as_text(problem_summary(self)))

    def check_truth(self, truth: Truth, model: Model | None = None) -> None:
        """Refuse a truth that these sensors cannot read at these times."""
        if not isinstance(truth, Truth) or not isinstance(truth.model, Model):
            raise InputError("truth must be a Truth, of a model and an initial state.")
        if not truth.model.layout.same_space((model or self.model).layout):
            raise InputError("The truth and the model are on different function spaces or meshes.")
        true_times, times = truth.model.time.times, self.time.times
        last = self.observed.stop
        if len(true_times) < last or not np.allclose(true_times[:last], times[:last], 1e-9, 0):
            raise InputError("The truth and the model have different windows.")

    def kept[T](self, kind: type[T]) -> T:
        """The one object of this class that lives as long as the problem, for results to share."""
        if kind not in self._kept:
            self._kept[kind] = kind()
        return self._kept[kind]

    def _replaced(self, **attributes: Any) -> "Problem":
        """A copy with other attributes. It shares no results, nor the forecast of another model."""
        other = copy.copy(self)
        if "model" in attributes:
            vars(other).pop("forecast", None)
        vars(other).update(attributes, _kept={})
        return other

    def strong(self) -> "Problem":
        """The same problem without model error. It shares factorisations, and no results."""
        if MODEL_ERROR not in self.prior.names:
            return self
        if self.prior.names == [MODEL_ERROR]:
            raise InputError("Without its model error, nothing in this problem is uncertain.")
        return self.with_prior(self.prior.without([MODEL_ERROR]), self.noise)

    def with_prior(self, prior: Prior, noise: SiteNoise) -> "Problem":
        """The same candidates with other uncertainties, and perhaps for other windows."""
        other = self._replaced(prior=prior, noise=noise, source=None)
        if (time := prior.model.time) is self.time:
            return other
        return other._replaced(
            model=prior.model,
            time=time,
            observed=time.observed,
            candidates=Candidates(self.sensors, time),
            truth=None,
        )

    def with_linearisation(self, prior: Prior, forecast: Array) -> "Problem":
        """The same problem linearised about another trajectory, which gives this prior mean."""
        other = self.with_prior(prior, self.noise)
        return other._replaced(model=prior.model, forecast=frozen(forecast))

    def with_site_effects(self, effects: SiteEffects) -> "Problem":
        """The same problem, where each site departs from the model's field. Collective."""
        if SITE_EFFECTS in self.prior.names:
            raise InputError("The problem has site effects already.")
        rows = SiteRows(effects, self.sensors, self.model)
        model = SiteModel.of(self.prior.model, rows, self.mean)
        padded = (padded_uncertainty(rows.layout, each) for each in self.prior.uncertainties)
        sensors, source = rows.sensors(), self.source
        other = self._replaced(
            layout=rows.layout,
            sensors=sensors,
            noise=SiteNoise.of(sensors.noise, self.time),
            mean=frozen(model.enlarged(self.mean)),
            model=model,
            given_model=model.with_field(self.given_model),
            prior=Prior(model, (*padded, *rows.uncertainties()), self.prior.tabulated),
            source=source and replace(source, fingerprint=source.fingerprint + effects.digest()),
        )
        return other._replaced(truth=self.truth and other.own_truth(self.truth))

    def own_truth(self, truth: Truth) -> Truth:
        """A checked truth that these sensors can read. A field's has the sites at their means."""
        model = self.model
        is_field = isinstance(truth, Truth) and not isinstance(truth.model, SiteModel)
        if isinstance(model, SiteModel) and is_field:
            self.check_truth(truth, model.field_model)
            initial = model.enlarged(truth.model.state(truth.initial))
            return Truth(model.with_field(truth.model), initial)
        self.check_truth(truth)
        return truth

    def with_prior_of(self, twin: "Problem") -> "Problem":
        """This problem on the very model and prior of one that differs only in its noise."""
        return twin._replaced(sensors=self.sensors, noise=self.noise, source=self.source)

    @property
    def linearised(self) -> bool:
        """Whether the model, or its response to some unknown, is only a derivative."""
        responses = [each.response for each in self.prior.uncertainties if each.response]
        keys = {response.key for response in responses}
        nonlinear = (each.linearised or each.depends_on & keys for each in responses)
        return self.model.linearised or any(nonlinear)

    @property
    def readout(self) -> Readout:
        """All candidates at all reading times."""
        return Readout(self.sensors.columns, self.observed, self.noise.white.min(axis=0))

    @cached_property
    def forecast(self) -> Array:
        """The prior mean at 0 and each window's end, shape (local rows, n_T + 1)."""
        return frozen(self.model.trajectory(self.mean))

    def concerns(self) -> list[str]:
        """What may quietly spoil a result. Collective."""
        found = [*self.model.concerns, *self.model.start_concerns(self.mean)]
        for each in self.prior.uncertainties:
            found += each.covariance.concerns
            white = isinstance(getattr(each.covariance, "of_field", each.covariance), Identity)
            if white and each.name == MODEL_ERROR and self.model.domain:
                found.append(
                    "White model error depends on the mesh: on a fine one it acts as sensor "
                    "noise. A bi-Laplacian model error converges."
                )
        errors_on_nodes = any(each.response is None for each in self.prior.uncertainties)
        if errors_on_nodes and not self.model.pinned:
            found += self._on_known_nodes()
        return list(dict.fromkeys(found))

    def _on_known_nodes(self) -> list[str]:
        size = abs(self.sensors.columns).T
        known, whole = self.layout.sum(
            np.array([size @ self.model.constrained.astype(float), size.sum(axis=1)])
        )
        names = [self.sensors.names[i] for i in np.flatnonzero(known > 1e-6 * whole)]
        if not names:
            return []
        return [
            f"Sites {', '.join(names[:8])}{' and more' * (len(names) > 8)} read nodes of a "
            "Dirichlet boundary, whose known values look informative. Set pin_dirichlet = true."
        ]
