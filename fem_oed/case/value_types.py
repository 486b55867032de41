"""The kinds of value that keys of a case file take, and the base of its tables."""

import math
from collections.abc import Callable
from datetime import date
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Discriminator, Tag

from fem_oed.case.messages import quoted, suggestion


class Mistake(ValueError):
    """What is wrong with `key` of the table being validated, or with the table if it is ""."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Section(pydantic.BaseModel):
    """A TOML table that refuses unknown keys. A key that is left out is None or its default."""

    model_config = pydantic.ConfigDict(strict=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError(f"must be a table of keys, not {quoted(data)}.")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data:
            if key not in known:
                raise Mistake(key, f"unknown key. {suggestion(key, known)}")
        return data

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Any:
        self.check()
        return self

    def check(self) -> None:
        """Refuse keys that contradict each other, and fill in defaults that depend on others."""

    def given(self, *keys: str) -> list[str]:
        """Those of `keys` that have a value."""
        return [key for key in keys if getattr(self, key) is not None]

    def one_of(self, *keys: str, required: bool = True) -> str | None:
        """The only one of `keys` that has a value."""
        given = self.given(*keys)
        if len(given) > 1:
            raise Mistake(given[1], f"contradicts {given[0]!r}. Keep one of the two.")
        if required and not given:
            raise Mistake("", f"needs one of the keys {', '.join(keys)}. Add one.")
        return given[0] if given else None

    def refuse(self, *keys: str, because: str) -> None:
        """Refuse keys that would be ignored."""
        for key in self.given(*keys):
            raise Mistake(key, f"has no effect {because}. Remove it.")

    def require(self, *keys: str, because: str) -> None:
        """Insist on keys that another key needs."""
        for key in keys:
            if getattr(self, key) is None:
                raise Mistake(key, f"is missing, and {because} needs it. Add it.")

    def default(self, **values: object) -> None:
        """Fill in the keys that were left out."""
        for key, value in values.items():
            if getattr(self, key) is None:
                setattr(self, key, value)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        hint = " Write it without quotes." if isinstance(value, str) else ""
        raise ValueError(f"must be a number, not {quoted(value)}.{hint}")
    if abs(value) > 1e308 or math.isnan(value):
        raise ValueError("must be a finite number, not nan or inf.")
    return float(value)


def _integer(value: Any) -> int:
    if not _number(value).is_integer() or abs(value) >= 2**63:
        raise ValueError(f"must be a whole number below 2^63, not {quoted(value)}.")
    return int(value)


def either(choose: Callable[[Any], str | None], expected: str) -> Discriminator:
    """Validate only the branch of a union that `choose` names, so that one message results."""
    return Discriminator(choose, custom_error_type="kind", custom_error_message=expected)


def _kind(value: Any) -> str | None:
    """The tag of a value's branch. Tags are in angle brackets, and messages leave them out."""
    if isinstance(value, Section):
        value = value.model_dump(exclude_none=True)
    if isinstance(value, dict):
        return "<table>"
    if isinstance(value, date):
        return "<date>"
    return {str: "<text>", list: "<list>", int: "<number>", float: "<number>"}.get(type(value))


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, pydantic.Field(gt=0)]
NonNegative = Annotated[Number, pydantic.Field(ge=0)]
Integer = Annotated[int, BeforeValidator(_integer)]
Count = Annotated[Integer, pydantic.Field(ge=1)]
Index = Annotated[Integer, pydantic.Field(ge=0)]
Text = Annotated[str, pydantic.Field(min_length=1), Tag("<text>")]
# In one dimension the brackets may be left out.
Point = Annotated[list[Number], BeforeValidator(_listed)]
Counts = Annotated[list[Count], BeforeValidator(_listed)]
Points = Annotated[list[Point], pydantic.Field(min_length=1)]
Lengths = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[list[Positive], Tag("<list>")],
    either(_kind, "a number, or a list with a number for each axis"),
]
Label = Annotated[
    Text | Annotated[Index, Tag("<number>")], either(_kind, "text in quotes or a whole number")
]
Code = Annotated[
    Text | Annotated[Number, Tag("<number>")], either(_kind, "a number, or text in quotes")
]
Codes = Annotated[list[Code], BeforeValidator(_listed)]
Moment = Annotated[
    Annotated[Number, Tag("<number>")] | Text | Annotated[Any, Tag("<date>")],
    either(_kind, 'a number, a date or a duration such as "6h"'),
]
Moments = Annotated[list[Moment], pydantic.Field(min_length=1)]


class LonLat(Section):
    """A point by its longitude and latitude, in degrees."""

    lon: Number
    lat: Number
    z: Number | None = None


def _place_kind(value: Any) -> str | None:
    return "<list>" if _kind(value) == "<number>" else _kind(value)


# A point by its coordinates, or by the name that it has in `mesh.outline`.
Place = Annotated[
    Annotated[Point, Tag("<list>")] | Annotated[LonLat, Tag("<table>")] | Text,
    either(_place_kind, "a list of coordinates, { lon = ..., lat = ... } or a point's name"),
]
PlaceList = Annotated[list[Place], pydantic.Field(min_length=1)]


class Axes(Section):
    """The headings of a table's coordinates, where they are not the usual ones."""

    x: Text | None = None
    y: Text | None = None
    z: Text | None = None
    lon: Text | None = None
    lat: Text | None = None

    def check(self) -> None:
        """Positions are given in one way."""
        for plain in self.given("x", "y"):
            self.refuse("lon", "lat", because=f"beside {plain!r}")


class PointsFile(Section):
    """Points from a table."""

    file: Text
    sheet: Text | None = None
    columns: Axes | None = None


TargetPoints = Annotated[
    Annotated[PlaceList, Tag("<list>")]
    | Annotated[Literal["sites"], Tag("<text>")]
    | Annotated[PointsFile, Tag("<table>")],
    either(_kind, 'a list of points, "sites", or { file = "points.csv" }'),
]


class Zone(Section):
    """The sites that meet a condition."""

    where: Text


Labels = Annotated[
    Annotated[list[Label], Tag("<list>")] | Annotated[Zone, Tag("<table>")],
    either(_kind, "a list of names and indices, or { where = condition }"),
]


ArrayNames = Annotated[
    Text | Annotated[list[Text], pydantic.Field(min_length=1), Tag("<list>")],
    either(_kind, "text in quotes, or a list with a name for each component"),
]


class FieldTable(Section):
    """A field by cell group, from a file, or from a column of a table in time."""

    groups: "Annotated[dict[str, Field], pydantic.Field(min_length=1)] | None" = None
    file: Text | None = None
    name: ArrayNames | None = None
    select: dict[str, Number] | None = None
    factor: Number | None = None
    table: Text | None = None
    column: Text | None = None
    sheet: Text | None = None

    def check(self) -> None:
        """Each source has its own further keys."""
        if self.one_of("groups", "file", "table") == "table":
            self.require("column", because="'table'")
        else:
            self.refuse("column", "sheet", because="without 'table'")
        if self.file is None:
            self.refuse("name", "select", "factor", because="without 'file'")
        else:
            self.require("name", because="'file'")


type Field = Annotated[
    Annotated[Number, Tag("<number>")]
    | Text
    | Annotated[FieldTable, Tag("<table>")]
    | Annotated[list[Field], Tag("<list>")],
    either(_kind, "a number, an expression in quotes, or a table with groups, file or table"),
]
# A standard deviation: a field, or a list with a number for each window.
Deviation = Annotated[
    Annotated[Positive, Tag("<number>")]
    | Text
    | Annotated[FieldTable, Tag("<table>")]
    | Annotated[list[Positive], Tag("<list>")],
    either(_kind, "a number, an expression in quotes, or a table with groups or file"),
]
