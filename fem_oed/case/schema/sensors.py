"""[sensors]: the table of a case file that states the candidate sites."""

import math
from typing import Annotated

import pydantic

from fem_oed.case import limits
from fem_oed.case.value_types import (
    Axes,
    Counts,
    Mistake,
    Moment,
    NonNegative,
    Place,
    PlaceList,
    Positive,
    Section,
    Text,
)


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
