"""From the bytes of a case file to a validated `Case`, or to one message."""

import copy
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pydantic
from mpi4py import MPI

from fem_oed.case import limits, schema
from fem_oed.case.messages import quoted, suggestion
from fem_oed.case.parameters import Parameters
from fem_oed.case.schema.case import Case
from fem_oed.case.schema.fit import Fit, Readings
from fem_oed.case.schema.flow import Flow
from fem_oed.case.schema.uncertain import Background, ModelError, Unknown
from fem_oed.case.settings import apply_settings
from fem_oed.case.text import decode, read_bytes
from fem_oed.runtime.errors import InputError

_TABLES: dict[str, type[pydantic.BaseModel]] = {
    "mesh": schema.Mesh,
    "model": schema.Model,
    "flow": Flow,
    "time": schema.Time,
    "background": Background,
    "model_error": ModelError,
    "truth": schema.Truth,
    "sensors": schema.Sensors,
    "readings": Readings,
    "fit": Fit,
    "design": schema.Design,
}
_EXPECTED = {
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than_equal": "at most {le:,}",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "dict_type": "a table of keys",
}
_SYNTAX_HINTS = {
    "[“”‘’]": "Use straight quotes.",
    "\xa0": "Replace the no-break space with a plain one.",
    r"\\": "Write paths with /.",
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"[=\[,]\s*-?\.\d": "Write 0.5 for .5.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    "": "Check the brackets and commas, that text is in quotes, and that no key is repeated.",
}


def _describe(error: Any) -> str:
    """One of pydantic's errors as `dotted.key: cause and mend`."""
    context, kind, value = error.get("ctx", {}), error["type"], error["input"]
    path = [*error["loc"], getattr(context.get("error"), "key", "")]
    key = "".join(
        f"[{part}]" if isinstance(part, int) else f".{part}"
        for part in path
        if part != "" and not re.fullmatch("<[a-z]+>", str(part))
    )
    homes = [f"[{name}]" for name, table in _TABLES.items() if path[-1] in table.model_fields]
    if homes and len(path) < 3 and str(context.get("error")).startswith("unknown key"):
        message = f"unknown key here. Move it to {' or '.join(homes)}."
    elif (
        path[0] == "unknowns"
        and len(path) == 3
        and path[1] in Unknown.model_fields
        and not isinstance(value, dict)
    ):
        message = "belongs to one unknown. Give that a table with its name, as in [unknowns.tank]."
    elif kind == "value_error":
        message = str(context["error"])
    elif kind == "missing":
        message = "is missing. Add it."
    elif kind == "literal_error":
        choices = re.findall("'(.*?)'", context["expected"])
        message = f"cannot be {quoted(value)}. {suggestion(str(value), choices)}"
    elif kind.endswith("too_short"):
        message = "is empty. Fill it in or remove it."
    elif kind == "too_long":
        message = f"has {len(value):,} entries. The limit is {context['max_length']:,}."
    elif kind == "kind" or kind in _EXPECTED:
        expected = error["msg"] if kind == "kind" else _EXPECTED[kind].format(**context)
        message = f"must be {expected}, not {quoted(value)}."
    else:
        message = f"{error['msg']}."
    return f"{key[1:]}: {message}" if key else message


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets nest too deeply. Check them.") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip(" \t") if number else ""
        hint = next(hint for sign, hint in _SYNTAX_HINTS.items() if re.search(sign, line))
        if re.search("twice|Cannot overwrite|Duplicate", str(error)):
            hint = "That key or table is repeated. Rename or remove one."
        shown = f" in {quoted(line)}" if line else ""
        raise InputError(f"is not valid TOML: {error}{shown}. {hint}") from None


def validate(data: dict[str, Any]) -> Case:
    """Check the tables of a case, and report every key that is wrong."""
    try:
        return Case.model_validate(data)
    except pydantic.ValidationError as failure:
        raise InputError("\n  ".join(map(_describe, failure.errors()[:20]))) from None


class Document:
    """A case file's text, read once, with some settings applied. Collective.

    Attributes:
        text: As in the file.
        settings: The settings.
        tables: The file's, with them applied.
    """

    def __init__(self, path: Path, comm: MPI.Comm, settings: Mapping[str, Any] | None) -> None:
        self.text = decode(read_bytes(path, comm, limits.CASE_BYTES), path)
        self._written = _parse_toml(self.text)
        self.tables = apply_settings(self._written, {} if settings is None else settings)
        self.settings = copy.deepcopy(dict(settings or {}))

    def case(self, settings: Mapping[str, Any] | None = None) -> tuple[Case, Parameters]:
        """The validated case with further settings applied, and its parameters."""
        tables = apply_settings(self.tables, settings) if settings else self.tables
        case = validate(tables)
        return case, Parameters(case.parameters or {}, tables, self._written)
