"""The keys of a case file that say what a design must withstand, and what it may not exceed."""

from collections import Counter
from typing import Annotated, Any, Literal

import pydantic

from fem_oed.case import limits
from fem_oed.case.messages import quoted
from fem_oed.case.values import Index, Mistake, NonNegative, Section, Text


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
