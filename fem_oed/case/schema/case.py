"""A whole case file, and the rules that span several of its tables."""

import json
from collections.abc import Iterable

import pydantic

from fem_oed.case.messages import listed, quoted, suggestion
from fem_oed.case.parameters import check_name
from fem_oed.case.schema.design import Design, Report, Scenarios
from fem_oed.case.schema.fit import Fit, Readings, SiteEffects
from fem_oed.case.schema.flow import Flow
from fem_oed.case.schema.model import Mesh, Model, Overrides, Time, Truth
from fem_oed.case.schema.sensors import Sensors
from fem_oed.case.schema.uncertain import Background, ModelError, Unknown
from fem_oed.case.value_types import (
    Mistake,
    Number,
    Place,
    Section,
)

_RESERVED = ("background", "model_error")  # results list these beside the unknowns


class Case(Section):
    """A whole case file."""

    parameters: dict[str, Number] | None = None
    mesh: Mesh
    model: Model
    flow: Flow | None = None
    time: Time
    background: Background = pydantic.Field(default_factory=lambda: Background())
    model_error: ModelError = pydantic.Field(default_factory=lambda: ModelError())
    unknowns: dict[str, Unknown] | None = None
    truth: Truth | None = None
    sensors: Sensors
    site_effects: SiteEffects | None = None
    readings: Readings | None = None
    fit: Fit | None = None
    design: Design = pydantic.Field(default_factory=lambda: Design())
    scenarios: Scenarios | None = None
    report: Report | None = None

    def check(self) -> None:
        """The rules that span several tables."""
        for name in self.parameters or ():
            check_name(name)
        if not (self.background.has_covariance or self.model_error.kind != "none" or self.unknowns):
            raise Mistake(
                "",
                "nothing is uncertain, so sensors have nothing to learn. Add [unknowns] or "
                "[model_error], or give [background] a std and a correlation_length.",
            )
        if self.flow is not None and self.model.velocity is not None:
            raise Mistake("model.velocity", "contradicts [flow], which computes it. Keep one.")
        self._check_steady()
        self._check_truth()
        self._check_unknowns()

    def _check_steady(self) -> None:
        """A steady model has no start."""
        if self.time.scheme != "steady":
            return
        cause = 'has no effect with time.scheme = "steady", which has no initial state. Remove it.'
        if self.background.has_covariance or self.background.mean != 0:
            raise Mistake("background", cause)
        if self.truth is not None and self.truth.initial is not None:
            raise Mistake("truth.initial", cause)

    def _check_unknowns(self) -> None:
        """Unknowns have names of their own and a place in the model, and are named rightly."""
        for name, unknown in (self.unknowns or {}).items():
            if not name.strip():
                raise Mistake("unknowns", "has an entry with an empty name. Name it.")
            if name in _RESERVED:
                raise Mistake(f"unknowns.{name}", f"has the name of [{name}]. Choose another.")
            _require_condition(name, unknown, "model", self.model)
            _require_condition(name, unknown, "truth.model", self.true_model())
        if self.truth is not None:
            self._require_unknowns("truth.unknowns", self.truth.unknowns or ())
        if self.design.target is not None:
            self._require_unknowns("design.target.unknowns", self.design.target.unknowns or ())

    def _require_unknowns(self, key: str, names: Iterable[str]) -> None:
        for name in names:
            if name not in (known := self.unknowns or {}):
                mend = suggestion(name, known) if known else "Declare it in [unknowns]."
                raise Mistake(key, f"there is no unknown {quoted(name)}. {mend}")

    def _check_truth(self) -> None:
        """[truth] holds what other tables ask of it."""
        truth, sampled = self.truth or Truth(), self.model_error.kind == "sampled"
        needs = {
            "model_error.relative": self.model_error.relative,
            "sensors.noise_relative": self.sensors.noise_relative,
        }
        for key, value in needs.items():
            if value is not None and not truth.has_state:
                mend = "Add [truth] with 'initial' or 'unknowns'."
                raise Mistake(key, f"is relative to the true state. {mend}")
        if sampled and self.true_model() == self.model:
            cause = '"sampled" compares [model] with a different, true model'
            raise Mistake("model_error.kind", f"{cause}. Add [truth.model] with what differs.")
        if sampled and not self.background.has_covariance:
            cause = '"sampled" draws initial states from [background], which has no covariance'
            raise Mistake("model_error.kind", f"{cause}. Give it a std and a correlation_length.")
        if self.truth is not None and not truth.has_state and not sampled:
            raise Mistake("truth.initial", "is missing. Add it or 'unknowns', or remove [truth].")
        if self.true_model().pin_dirichlet != self.model.pin_dirichlet:
            raise Mistake("truth.model.pin_dirichlet", "contradicts [model]. Set it only there.")

    def point_sources(self) -> dict[str, Place]:
        """The points near which the mesh of an outline is finer, by dotted key."""
        unknowns = (self.unknowns or {}).items()
        leaks = {f"unknowns.{name}.at": each.at for name, each in unknowns if each.at is not None}
        wells = enumerate((self.flow and self.flow.wells) or ())
        return leaks | {f"flow.wells[{number}].at": each.at for number, each in wells}

    def true_model(self) -> Model:
        """[model] with the keys of [truth.model] in place of its own."""
        changes = (self.truth and self.truth.model) or Overrides()
        return self.model.model_copy(update={k: v for k, v in changes if v is not None})


def _require_condition(name: str, unknown: Unknown, key: str, model: Model) -> None:
    """Refuse an unknown on a boundary where the model called `key` has no such condition."""
    if unknown.where is None:
        return
    entry, entries = model.entry_at(unknown.where), model.boundary or []
    if entry is not None and entries[entry].has(unknown.enters):
        return
    value = "robin = ..." if unknown.enters == "ambient" else f"{unknown.enters} = 0"
    wanted = f"{{ where = {json.dumps(unknown.where, ensure_ascii=False)}, {value} }}"
    if entry is not None:
        mend = f"Change entry {entry} to {wanted}, or change 'enters'."
    elif entries:
        mend = f"Add {wanted} to it, or use one of {listed(quoted(e.where) for e in entries)}."
    else:
        mend = f"Add {wanted} to it."
    cause = f'{key}.boundary has no condition with "{unknown.enters}" at {quoted(unknown.where)}'
    raise Mistake(f"unknowns.{name}.where", f"{cause}. {mend}")
