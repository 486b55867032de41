"""The tables of a case file that say how things are carried: winds, dispersion and [flow]."""

from typing import Annotated, Any

import pydantic
from pydantic import Tag

from fem_oed.case.value_types import Field, Label, Mistake, Place, Section, either


class Wind(Section):
    """A velocity by its speed and the direction that it comes from."""

    speed: Field
    direction: Field = pydantic.Field(alias="from")


def _kind_of_velocity(value: Any) -> str:
    is_wind = isinstance(value, dict) and not value.keys().isdisjoint(("speed", "from"))
    return "<wind>" if is_wind or isinstance(value, Wind) else "<field>"


Velocity = Annotated[
    Annotated[Wind, Tag("<wind>")] | Annotated[Field, Tag("<field>")],
    either(_kind_of_velocity, "a field for each axis, or { speed, from }"),
]


class Dispersivity(Section):
    """The lengths of dispersion along the flow and across it."""

    along: Field
    across: Field


class Head(Section):
    """An entry of the flow's `boundary`."""

    where: Label
    head: Field


class Well(Section):
    """An entry of `wells`."""

    at: Place
    rate: Field


class Flow(Section):
    """[flow]: Darcy flow from heads and wells, or a far wind round obstacles."""

    conductivity: Field | None = None
    boundary: list[Head] | None = None
    wells: list[Well] | None = None
    speed: Field | None = None
    direction: Field | None = pydantic.Field(None, alias="from")
    far: Label | None = None

    def check(self) -> None:
        """It is of one kind."""
        if not self.given("speed", "direction"):
            self.refuse("far", because="without a far wind's 'speed' and 'from'")
            if not self.boundary:
                raise Mistake(
                    "boundary",
                    "needs a head somewhere, or the flow has no unique solution. Add "
                    "{ where, head }; or for a wind round obstacles, give 'speed' and 'from'.",
                )
            return self.default(conductivity=1.0, wells=[])
        self.refuse("conductivity", "boundary", "wells", because="with a far wind")
        self.require("speed", because="'from'")
        if self.direction is None:
            raise Mistake("from", "is missing, and 'speed' needs it. Add it.")
