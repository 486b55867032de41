"""The tables of a case file that say what is wanted: [design], [scenarios] and [report]."""

from collections import Counter
from typing import Annotated, Any, Literal

import pydantic

from fem_oed.case import limits
from fem_oed.case.messages import quoted
from fem_oed.case.value_types import (
    Count,
    Index,
    Label,
    Labels,
    Mistake,
    Moments,
    NonNegative,
    Number,
    Positive,
    Section,
    TargetPoints,
    Text,
)


class Limit(Section):
    """An entry of `limits`."""

    by: Text
    at_most: Index


class Scenario(Section):
    """An entry of the scenarios' `list`."""

    name: Text
    weight: NonNegative = 1.0
    settings: dict[str, Any] = pydantic.Field(alias="set", default_factory=dict)


class Scenarios(Section):
    """[scenarios]: versions of the case, for all of which one design must serve."""

    combine: Literal["mean", "worst"] = "mean"
    entries: (
        Annotated[list[Scenario], pydantic.Field(min_length=1, max_length=limits.SCENARIOS)] | None
    ) = pydantic.Field(alias="list", default=None)
    file: Text | None = None
    sheet: Text | None = None

    def check(self) -> None:
        """They are listed or come from a table, and each has a name of its own."""
        if self.entries is not None and self.file is not None:
            raise Mistake("file", "contradicts 'list'. Keep one of the two.")
        if self.entries is None and self.file is None:
            raise Mistake("", "needs one of the keys list, file. Add one.")
        if self.file is None:
            self.refuse("sheet", because="without 'file'")
        for name, count in Counter(entry.name for entry in self.entries or ()).items():
            if count > 1:
                raise Mistake("list", f"the name {quoted(name)} is repeated. Rename one.")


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
