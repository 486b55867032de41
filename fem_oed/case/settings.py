"""Settings: dotted keys of a case with values, which replace those of its file."""

import copy
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fem_oed.case.messages import at, quoted
from fem_oed.runtime.errors import InputError

_PART = r""""[^"]+"|'[^']+'|[^\s."'=\[\]]+(?: +[^\s."'=\[\]]+)*"""
# Messages write a list's index in brackets, so that spelling is taken too.
_KEY = re.compile(rf"(?:{_PART})(?:\.(?:{_PART})|\[\d+\])*")


def parse_settings(texts: Iterable[str]) -> dict[str, Any]:
    """Settings from texts of the form KEY=VALUE, in order. A value is written as in TOML."""
    settings: dict[str, Any] = {}
    for text in texts:
        with at(f"--set {quoted(text)}"):
            match = re.fullmatch(rf"\s*({_KEY.pattern})\s*=\s*(\S.*)", text, re.DOTALL)
            if match is None:
                raise InputError("write KEY=VALUE, such as model.diffusivity=0.5.")
            key, value = match.groups()
            settings.pop(key, None)  # a repeated key takes its later place in the order
            settings[key] = _toml_value(key, value)
    return settings


def _toml_value(key: str, text: str) -> Any:
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        raise InputError(
            "the value is not one TOML value. Write 0.5, true or [1, 0], and put text in quotes "
            f"""that the shell keeps: --set '{key}="text"'."""
        ) from None
    return value


def apply_settings(tables: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a case's tables with the settings applied in order. None removes a key."""
    if not isinstance(settings, Mapping):
        raise InputError('set must map keys to values, such as {"model.diffusivity": 0.5}.')
    tables = copy.deepcopy(tables)
    for key, value in settings.items():
        with at(f"cannot set {quoted(key)}"):
            assign(tables, key, value)
    return tables


def key_parts(key: object) -> list[str]:
    """The names and indices in a dotted key."""
    if not isinstance(key, str) or not _KEY.fullmatch(key):
        raise InputError("it is no dotted key, such as model.diffusivity or model.velocity.0.")
    return [part[1:-1] if part[0] in "\"'" else part for part in re.findall(_PART, key)]


def dotted(parts: Iterable[str]) -> str:
    """The key that has these parts."""

    def spelt(part: str) -> str:
        is_bare = re.fullmatch(_PART, part) and part[0] not in "\"'"
        return part if is_bare else f"'{part}'" if '"' in part else f'"{part}"'

    return ".".join(map(spelt, parts))


def _plain(value: Any) -> Any:
    """A Python value in the types that TOML gives."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def assign(tables: dict[str, Any], key: str, value: Any) -> None:
    """Apply one setting, in place."""
    parts, value = key_parts(key), _plain(value)
    holder: Any = tables
    for depth, part in enumerate(parts[:-1]):
        slot = _slot(holder, part, ".".join(parts[:depth]))
        if isinstance(holder, dict) and slot not in holder:
            if value is None or parts[depth + 1].isdecimal():
                missing = ".".join(parts[: depth + 1])
                raise InputError(f"the case has no {missing}. Set that as a whole.")
            holder[slot] = {}
        holder = holder[slot]
    slot = _slot(holder, parts[-1], ".".join(parts[:-1]))
    if value is not None:
        holder[slot] = value
    elif isinstance(holder, list) or slot in holder:
        del holder[slot]
    else:
        raise InputError("None removes a key, and the case has no such key.")


def _slot(holder: Any, part: str, name: str) -> Any:
    """The key or index that `part` is in `holder`, whose own dotted key is `name`."""
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise InputError(f"{name} is {quoted(holder)}, which has no parts. Set it as a whole.")
    if not re.fullmatch("[0-9]{1,9}", part) or int(part) >= len(holder):
        raise InputError(
            f"{name} is a list of {len(holder)}, numbered from 0, with no entry {quoted(part)}. "
            "Give an index that it has, or set it as a whole."
        )
    return int(part)
