"""The tables of a case file that say how it learns from readings."""

from typing import Annotated, Any

import pydantic

from fem_oed.case.messages import quoted
from fem_oed.case.value_types import Codes, Mistake, Moment, Positive, Section, Text


class Readings(Section):
    """[readings]: how a readings table is taken."""

    snap: Moment | None = None
    missing: Codes | None = None
    ignore_others: bool | None = None


class SiteEffects(Section):
    """[site_effects]: each site's own departure from the model's field."""

    std: Positive
    correlation_time: Moment
    file: Text | None = None


class Bounds(Section):
    """The least and the greatest value that `fit` may give a setting."""

    min: Moment | None = None
    max: Moment | None = None

    def check(self) -> None:
        """At least one is given."""
        if not self.given("min", "max"):
            raise Mistake("", "needs min or max. Add one.")


def _by_dotted_key(bounds: Any) -> Any:
    """Undo the tables that TOML makes of a dotted key without quotes."""
    if not isinstance(bounds, dict):
        return bounds
    flat: dict[str, Any] = {}
    for key, value in bounds.items():
        if value and isinstance(value, dict) and all(isinstance(v, dict) for v in value.values()):
            flat |= {f"{key}.{inner}": own for inner, own in _by_dotted_key(value).items()}
        else:
            flat[key] = value
    return flat


class Fit(Section):
    """[fit]: what is learnt."""

    vary: list[Text] | None = None
    sites: bool = False
    bounds: Annotated[dict[str, Bounds], pydantic.BeforeValidator(_by_dotted_key)] | None = None

    def check(self) -> None:
        """No setting is listed twice."""
        for place, key in enumerate(keys := self.vary or []):
            if key in keys[:place]:
                raise Mistake("vary", f"{quoted(key)} is repeated. List it once.")
