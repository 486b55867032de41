"""[fit] as the settings that are varied, each with its first guess and its bounds."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem_oed.case import schema
from fem_oed.case.clock import Clock
from fem_oed.case.messages import at, listed, quoted, suggestion
from fem_oed.case.settings import dotted, key_parts
from fem_oed.fitting.fisher_scoring import Setting
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

Key = tuple[str, ...]

_STDS = ("std", "relative", "noise_std", "noise_relative", "bias_std")
_DURATIONS = ("correlation_time", "bias_time", "per")
_USUAL = (*_STDS, "correlation_length", "correlation_time", "bias_time", "gamma", "delta")
_COEFFICIENTS = ("diffusivity", "dispersivity", "conductivity", "capacity")
_NEVER_NEGATIVE = (*_USUAL, *_COEFFICIENTS, "per", "radius")
_RATES = ("reaction", "robin")  # one that starts positive stays so, unless a bound frees it
_SHORTEST = 0.25  # of a cell: below that, a correlation length only trades against its std
_UNCERTAIN = ("model_error", "unknowns", "sensors", "site_effects")
_VARIABLE = (*_UNCERTAIN, "model", "flow", "background", "parameters")
_TO_BE_KEPT = ("sensors.grid", "sensors.points", "sensors.snap")


def _entries(value: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Every key of some tables with its value, those that hold tables and lists included."""
    yield key, value
    if isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(inner, (*key, str(part)))


def _kind(key: Key) -> str:
    """The schema's own key, which says what sort of number a setting is."""
    if key[0] == "parameters":
        return ""
    own = key[2:] if key[0] == "unknowns" else key[1:]
    return next(
        (part for part in own if part not in ("boundary", "wells") and not part.isdecimal()), ""
    )


def _usual_keys(entries: dict[Key, Any], sites: bool) -> list[Key]:
    """The sizes, lengths and times of the errors, where they are numbers."""
    keys, fields = [], []
    for key, value in entries.items():
        is_own = len(key) == 2 + (key[:1] == ("unknowns",))
        if not (is_own and key[0] in _UNCERTAIN and key[-1] in _USUAL):
            continue
        if sites and key[-1].startswith("bias"):  # the sites' own terms take its place
            continue
        if key[-1] == "correlation_length" and isinstance(value, list):
            keys += [(*key, str(axis)) for axis in range(len(value))]
        elif isinstance(value, float) or key[-1] in _DURATIONS:
            keys += [key] * (value != 0)
        else:
            fields.append(dotted(key))
    if not sites and not any(key[-1].startswith("noise") for key in keys):
        warn(
            "The noise comes from the sites table, and is not fitted. To fit it, give "
            "sensors.noise_std in place of that column, or set [fit] sites = true."
        )
    if fields:
        warn(
            f"{listed(fields)} is not one number, and is not fitted. To fit its size, write it "
            "with a name from [parameters], and list that in [fit] vary."
        )
    return keys


def _number(key: Key, entries: dict[Key, Any], clock: Clock) -> float:
    """The value of a key that may be varied."""
    if key[0] not in _VARIABLE or dotted(key).startswith(_TO_BE_KEPT):
        raise InputError(
            "cannot be fitted. Choose numbers of the model, the errors, the unknowns or "
            "[parameters]."
        )
    numbers = [each for each, value in entries.items() if isinstance(value, float)]
    if key not in entries:
        near = suggestion(dotted(key), [dotted(each) for each in numbers if each[0] in _VARIABLE])
        raise InputError(f"the case has no such key. Give it a first guess there. {near}")
    value = entries[key]
    if isinstance(value, float) or (isinstance(value, str) and _kind(key) in _DURATIONS):
        return clock.duration(value)
    inner = [dotted(each) for each in numbers if each[: len(key)] == key]
    mend = "To fit a number within a field, name it in [parameters], and vary that."
    if inner or not isinstance(value, str | dict):
        mend = f"Vary its parts: {listed(inner, 4)}." if inner else "Remove it from vary."
    shown = "a table" if isinstance(value, dict) else quoted(value)
    raise InputError(f"is {shown}, which is no number that can vary. {mend}")


def checked_setting(
    name: str, start: float, lower: float | None, upper: float | None, positive: bool = False
) -> Setting:
    """One with its bounds. It is searched for by its logarithm if they keep it above 0."""
    least, most = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not least < most:
        raise InputError(f"its bounds, {least:g} and {most:g}, leave it no room. Widen them.")
    if not least <= start <= most:
        raise InputError(f"its first guess, {start:g}, is outside its bounds. Move it inside.")
    positive = start > 0 and (least >= 0 or (positive and lower is None))
    return Setting(name, start, max(least, 0.0) if positive else least, most, positive)


def settings_of(case: schema.Case, clock: Clock, cell_size: float) -> list[Setting]:
    """Those that the case's [fit] varies, on a mesh with cells of this size."""
    table = case.fit or schema.Fit()
    entries = dict(_entries(case.model_dump(mode="json", by_alias=True, exclude_none=True)))

    def parts(place: str, text: str) -> Key:
        with at(f"{place}: {quoted(text)}"):
            return tuple(key_parts(text))

    keys = _usual_keys(entries, table.sites) if table.vary is None else []
    keys += [parts("fit.vary", text) for text in table.vary or ()]
    if table.sites and case.site_effects:
        keys += [("site_effects", "std"), ("site_effects", "correlation_time")]
    keys = list(dict.fromkeys(keys))
    bounds: Mapping[Key, Any] = {
        parts("fit.bounds", text): each for text, each in (table.bounds or {}).items()
    }
    for key in bounds.keys() - set(keys):
        cause = "is not varied. List it in vary" if key in entries else "is not in the case. Add it"
        raise InputError(f"fit.bounds: {dotted(key)} {cause}, or remove the bound.")

    def setting(key: Key) -> Setting:
        start, kind = _number(key, entries, clock), _kind(key)
        if kind in _STDS and not start:
            raise InputError("is 0, from which no search can start. Give a first guess above 0.")
        ends = [getattr(bounds.get(key), end, None) for end in ("min", "max")]
        lower, upper = (None if end is None else clock.duration(end) for end in ends)
        if kind == "correlation_length" and lower is None and start >= _SHORTEST * cell_size:
            lower = _SHORTEST * cell_size
        if kind in _NEVER_NEGATIVE:
            lower = max(lower or 0.0, 0.0)
        found = checked_setting(dotted(key), start, lower, upper, kind in _RATES)
        return found._replace(is_std=kind in _STDS)

    settings = []
    for key in keys:
        with at(f"fit.vary: {dotted(key)}"):
            settings.append(setting(key))
    return settings
