"""The tables of a case file that state the equation: [mesh], [model], [time] and [truth]."""

from typing import Annotated, Literal

import pydantic

from fem_oed.case import limits
from fem_oed.case.schema.flow import Dispersivity, Velocity
from fem_oed.case.value_types import (
    Count,
    Counts,
    Field,
    Label,
    Mistake,
    Moment,
    Moments,
    Points,
    Positive,
    Section,
    Text,
)

_DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3}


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
