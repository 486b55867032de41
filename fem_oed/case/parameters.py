"""[parameters]: the names that it may give to numbers, and which of them a case uses."""

import keyword
import re
from typing import Any

from fem_oed.case.expressions import built_in_meaning
from fem_oed.case.messages import suggestion
from fem_oed.case.value_types import Mistake
from fem_oed.runtime.errors import InputError

_NAME = re.compile("[A-Za-z_][A-Za-z0-9_]*")


def check_name(name: str) -> None:
    """Refuse a name that an expression could not use."""
    key = f"parameters.{name}"
    if not _NAME.fullmatch(name):
        mend = "Use plain letters, digits and _, and start with a letter."
        raise Mistake(key, f"cannot stand in an expression. {mend}")
    if meaning := built_in_meaning(name) or ("a reserved word" if keyword.iskeyword(name) else ""):
        raise Mistake(key, f"is {meaning} in expressions. Choose another name.")


def names_in(value: Any) -> set[str]:
    """Every word that could be a parameter, in the texts of a value or of its parts."""
    if isinstance(value, str):
        return set(_NAME.findall(value))
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return set().union(*map(names_in, parts))


def _replaced_names(written: Any, now: Any) -> set[str]:
    """The names in those texts of the file that settings have replaced or removed."""
    if isinstance(written, str):
        return set() if written == now else set(_NAME.findall(written))
    before, after = (
        dict(enumerate(one)) if isinstance(one, list) else one if isinstance(one, dict) else {}
        for one in (written, now)
    )
    return set().union(*(_replaced_names(item, after.get(key)) for key, item in before.items()))


class Parameters(dict[str, float]):
    """A case's parameters, which note each one that the parser of expressions looks up.

    Args:
        values: By name.
        tables: The case with its settings.
        written: The case as its file has it.
    """

    def __init__(
        self, values: dict[str, float], tables: dict[str, Any], written: dict[str, Any]
    ) -> None:
        super().__init__(values)
        self.tables = tables
        self._read: set[str] = set()
        self._excused = _replaced_names(written, tables)
        self._in_file = set(written.get("parameters", ()))

    def __getitem__(self, name: str) -> float:
        self._read.add(name)
        return super().__getitem__(name)

    def note_uses(self, value: Any) -> None:
        """Count those as read that stand in a value which the parser does not see here."""
        self._read |= names_in(value)

    def varied(self, values: dict[str, float], tables: dict[str, Any]) -> "Parameters":
        """Those of a scenario. It need use only those that it adds to the case's."""
        other = Parameters(values, tables, self.tables)
        other._excused |= set(self)
        return other

    def used(self) -> dict[str, float]:
        """Those read so far. Any other is an error, unless a setting replaced its use."""
        used = {name: value for name, value in self.items() if name in self._read}
        for name in self:
            if name not in used and name not in self._excused:
                new = name not in self._in_file
                mend = suggestion(name, used) if new and used else "Use it or remove it."
                cause = "has no effect, as no expression uses it"
                raise InputError(f"parameters.{name}: {cause}. {mend}")
        return used
