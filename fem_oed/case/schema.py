"""The tables and keys of a case file, and the rules that need no mesh to check."""

import json
import math
from collections.abc import Iterable
from typing import Annotated, Literal

import pydantic

from fem_oed.case import limits
from fem_oed.case.messages import listed, quoted, suggestion
from fem_oed.case.parameters import check_name
from fem_oed.case.schema_design import Limit, Scenarios
from fem_oed.case.schema_fit import Fit, Readings, SiteEffects
from fem_oed.case.schema_flow import Dispersivity, Flow, Velocity
from fem_oed.case.schema_uncertain import Background, ModelError, Unknown
from fem_oed.case.values import (
    Axes,
    Count,
    Counts,
    Field,
    Index,
    Label,
    Labels,
    Mistake,
    Moment,
    Moments,
    NonNegative,
    Number,
    Place,
    PlaceList,
    Points,
    Positive,
    Section,
    TargetPoints,
    Text,
)

_DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3}
_RESERVED = ("background", "model_error")  # results list these beside the unknowns


class Mesh(Section):
    """[mesh]: a built-in shape, a file, or an outline to be meshed."""

    interval: Points | None = None
    rectangle: Points | None = None
    box: Points | None = None
    cells: Counts | None = None
    file: Text | None = None
    scale: Positive | None = None
    outline: Text | None = None
    size: Positive | None = None
    fine_size: Positive | None = None
    crs: Label | None = None
    degree: Annotated[Count, pydantic.Field(le=2)] = 1

    def check(self) -> None:
        """A shape has two corners, and a number of cells along each axis."""
        shape = str(self.one_of(*_DIMENSIONS, "file", "outline"))
        if shape == "outline":
            self.refuse("cells", "scale", because="on an outline")
            return self.require("size", because="'outline'")
        self.refuse("size", "fine_size", because="without 'outline'")
        if shape == "file":
            self.refuse("cells", because="on a mesh from a file")
            return self.default(scale=1.0)
        self.refuse("scale", because="without 'file'")
        self.require("cells", because=repr(shape))
        corners, dimension = getattr(self, shape), _DIMENSIONS[shape]
        if [len(corner) for corner in corners] != [dimension] * 2:
            example = [0, 1] if dimension == 1 else [[0] * dimension, [1] * dimension]
            raise Mistake(shape, f"must be two corners, such as {example}.")
        if any(low >= high for low, high in zip(*corners, strict=True)):
            raise Mistake(shape, "is empty. Put the first corner below the second on every axis.")
        if len(self.cells or ()) != dimension:
            raise Mistake("cells", f"must have one number an axis, such as {[16] * dimension}.")


class Boundary(Section):
    """An entry of `boundary`."""

    where: Label
    dirichlet: Field | None = None
    flux: Field | None = None
    robin: Field | None = None
    ambient: Field | None = None
    inflow: Field | None = None

    def check(self) -> None:
        """It sets the value, the flux, or what the flow brings in."""
        if self.inflow is not None:
            self.refuse("dirichlet", "flux", "robin", "ambient", because="beside 'inflow'")
        elif self.dirichlet is not None:
            self.refuse("flux", "robin", "ambient", because="where 'dirichlet' sets the value")
        elif self.robin is None:
            self.refuse("ambient", because="without 'robin'")
            self.one_of("dirichlet", "flux", "robin", "inflow")

    def has(self, value: str) -> bool:
        """Whether a kind of boundary value is a part of this condition, if only as 0."""
        if value == "inflow" or self.inflow is not None:
            return value == "inflow" and self.inflow is not None
        if value == "ambient":
            return self.robin not in (None, 0)
        return (value == "dirichlet") == (self.dirichlet is not None)


class Overrides(Section):
    """[truth.model]: any keys of [model]."""

    capacity: Field | None = None
    diffusivity: Field | None = None
    dispersivity: Dispersivity | None = None
    velocity: Velocity | None = None
    reaction: Field | None = None
    source: Field | None = None
    stabilization: Literal["none", "supg"] | None = None
    boundary: list[Boundary] | None = None
    pin_dirichlet: bool | None = None


class Model(Overrides):
    """[model]: the equation."""

    def check(self) -> None:
        """Only the diffusivity has no default."""
        self.require("diffusivity", because="the equation")
        self.default(capacity=1.0, reaction=0.0, source=0.0)
        self.default(stabilization="none", boundary=[], pin_dirichlet=False)

    def entry_at(self, where: str | int) -> int | None:
        """The index of the last entry of `boundary` with this `where`, spaces aside."""
        labels = [str(entry.where).replace(" ", "") for entry in self.boundary or ()]
        same = [i for i, label in enumerate(labels) if label == str(where).replace(" ", "")]
        return max(same, default=None)


class Time(Section):
    """[time]: steps, windows and readings."""

    start: Moment | None = None
    unit: Literal["s", "min", "h", "d"] | None = None
    scheme: Literal["euler", "sdirk2", "steady"] | None = None
    end: Moment | None = None
    steps: Annotated[Count, pydantic.Field(le=limits.STEPS)] | None = None
    step: Moment | None = None
    every: Moment | None = None
    windows: Annotated[Count, pydantic.Field(le=limits.WINDOWS)] | None = None
    times: Annotated[Moments, pydantic.Field(max_length=limits.WINDOWS)] | None = None
    observe_initial: bool = True
    read_until: Moment | None = None

    def check(self) -> None:
        """Steps and windows are each stated in one way."""
        if self.scheme == "steady":
            self._check_steady()
        elif self.end is None:
            raise Mistake("end", "is missing. Add it.")
        elif self.one_of("steps", "step", required=False) is None:
            raise Mistake("steps", "is missing. Add it, or their length as 'step'.")
        self.one_of("windows", "times", "every")
        if self.start is None:
            self.refuse("unit", because="without 'start'")
        self.default(read_until=self.end)

    def _check_steady(self) -> None:
        """Alone, the scheme means one reading time."""
        self.refuse("steps", "step", because='with scheme = "steady", which takes no steps')
        if self.observe_initial and "observe_initial" in self.model_fields_set:
            raise Mistake("observe_initial", "cannot be true: a steady model has no state at 0.")
        self.observe_initial = False
        for key in self.given("every", "start"):
            self.require("end", because=repr(key))
        self.default(end=self.times[-1] if self.times else float(self.windows or 1))
        if not self.given("times", "every"):
            self.default(windows=1)


class Truth(Section):
    """[truth]: what stands for reality in a twin experiment."""

    initial: Field | None = None
    unknowns: Annotated[dict[str, Field], pydantic.Field(min_length=1)] | None = None
    model: Overrides | None = None

    @property
    def has_state(self) -> bool:
        """Whether it gives a true trajectory, and not only a model to sample errors from."""
        return bool(self.given("initial", "unknowns"))


class Grid(Section):
    """Sites on a regular grid."""

    start: Place = pydantic.Field(alias="from")
    to: Place
    count: Counts

    def check(self) -> None:
        """An axis has one point exactly if its ends coincide."""
        if isinstance(self.start, list) and isinstance(self.to, list):
            self.check_corners(self.start, self.to)
        if (total := math.prod(self.count)) > limits.CANDIDATES:
            cause = f"makes {total:,} sites, and the limit is {limits.CANDIDATES:,}"
            raise Mistake("count", f"{cause}. Use a coarser grid.")

    def check_corners(self, first: list[float], last: list[float]) -> None:
        """The counts suit the corners, once those are coordinates."""
        if not len(first) == len(last) == len(self.count):
            raise Mistake("", "'from', 'to' and 'count' differ in length. Give one number an axis.")
        for axis, start, to, count in zip("xyz", first, last, self.count, strict=False):
            if (count == 1) != (start == to):
                cause = f"is {count} along {axis}, which runs from {start:g} to {to:g}"
                raise Mistake("count", f"{cause}. Use 1 exactly where 'from' equals 'to'.")


class Columns(Axes):
    """The headings of a sites table, where they are not the usual ones."""

    name: Text | None = None
    noise_std: Text | None = None
    bias_std: Text | None = None
    bias_time: Text | None = None
    cost: Text | None = None
    status: Text | None = None


class Sensors(Section):
    """[sensors]: the candidate sites."""

    grid: Grid | None = None
    points: Annotated[PlaceList, pydantic.Field(max_length=limits.CANDIDATES)] | None = None
    file: Text | None = None
    sheet: Text | None = None
    columns: Columns | None = None
    noise_std: Positive | None = None
    noise_relative: Positive | None = None
    bias_std: NonNegative | None = None
    bias_time: Moment | None = None
    radius: NonNegative = 0.0
    snap: NonNegative = 0.0
    bundle: Text | None = None
    when: Text | None = None
    choose_times: bool | None = None

    def check(self) -> None:
        """There is one source of sites, and only a table can bring its own noise."""
        if self.one_of("grid", "points", "file") != "file":
            self.refuse("sheet", "columns", "bundle", "when", because="without 'file'")
            if self.bias_std is None:
                self.refuse("bias_time", because="without 'bias_std'")
        self.one_of("noise_std", "noise_relative", required=self.file is None)


class Target(Section):
    """What the sensors are to learn about."""

    region: Label | None = None
    points: TargetPoints | None = None
    unknowns: Annotated[list[Text], pydantic.Field(min_length=1)] | None = None
    times: Moments | None = None
    mean: bool | None = None

    def check(self) -> None:
        """It is a region, points or unknowns."""
        self.one_of("region", "points", "unknowns", required=False)
        for i, name in enumerate(names := self.unknowns or []):
            if name in names[:i]:
                raise Mistake("unknowns", f"{quoted(name)} is repeated. List it once.")


class Design(Section):
    """[design]: what to choose, and how."""

    count: Count | None = None
    budget: Positive | None = None
    goal: Positive | None = None
    method: Literal["auto", "greedy", "gks", "raf", "exchange", "exact", "exhaustive", "random"] = (
        "auto"
    )
    criterion: Literal["eig", "variance"] = "eig"
    fixed: list[Label] = pydantic.Field(default_factory=list)
    forbidden: Labels = pydantic.Field(default_factory=list)
    min_spacing: NonNegative = 0.0
    limits: list[Limit] | None = None
    failures: Index | None = None
    draws: Index | None = None
    target: Target | None = None
    time_limit: NonNegative = 10.0
    seed: Index = 0

    def check(self) -> None:
        """Information is about a finite list of numbers, and a goal is about a variance."""
        if self.goal is not None:
            self.one_of("goal", "count", "budget")
            if self.criterion != "variance":
                raise Mistake("goal", 'is a standard deviation. Set criterion = "variance".')
        target = self.target
        if (
            self.criterion == "eig"
            and target
            and not (target.points or target.unknowns or target.mean)
        ):
            raise Mistake(
                "target",
                'has no effect with criterion = "eig" unless it is unknowns, points or a mean. '
                'Give one of these, or set criterion = "variance".',
            )


class Report(Section):
    """[report]: the words and units of the pages and pictures."""

    title: Text | None = None
    quantity: Text | None = None
    unit: Text | None = None
    length_unit: Text | None = None
    limit: Number | None = None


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
