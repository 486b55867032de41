"""A case's settings in words, for a reader who has not seen the case file."""

import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from fem_oed.report.measures import unit_of
from fem_oed.report.wording import Record, capital, money, number, stated
from fem_oed.runtime.tables import Table

_MOST_ITEMS = 12  # of a list; the result's JSON file has them all

_SECTIONS = {
    "parameters": "Parameters",
    "mesh": "Domain",
    "model": "Model",
    "flow": "Flow",
    "time": "Time",
    "background": "Initial state",
    "model_error": "Model error",
    "unknowns": "Unknown",
    "sensors": "Sensors",
    "site_effects": "Local effects at the sites",
    "readings": "Readings",
    "design": "What was asked",
    "scenarios": "Scenarios",
    "fit": "What was fitted",
    "truth": "Assumed truth, for simulated readings",
}
# By key, or by section and key. Any other key reads well enough with spaces for its underscores.
_KEYS = {
    "accumulate": "errors accumulate",
    "along": "along the flow",
    "across": "across the flow",
    "ambient": "surroundings at",
    "at": "position",
    "bias_std": "bias (standard deviation)",
    "bias_time": "time over which the bias drifts",
    "boundary": "boundaries",
    "bundle": "bought together, by the column",
    "choose_times": "single samples are chosen",
    "columns": "headings in the table",
    "combine": "judged by their",
    "crs": "coordinate system",
    "degree": "degree of the elements",
    "delta": "covariance coefficient δ",
    "dirichlet": "fixed value",
    "draws": "draws from the prior to linearise about",
    "enters": "acts as",
    "every": "time between readings",
    "far": "boundary with the far wind",
    "fine_size": "cell size near sources",
    "gamma": "covariance coefficient γ",
    "groups": "by zone:",
    "ignore_others": "other sensors and times are passed over",
    "inflow": "inflow brings",
    "initial": "initial state",
    "mean": "expected value",
    "missing": "codes for a missing reading",
    "noise_relative": "noise, as a share of the true readings",
    "noise_std": "noise (standard deviation)",
    "observe_initial": "read at the start",
    "per": "arises in a time of",
    "pin_dirichlet": "fixed boundary values are certain",
    "reaction": "decay rate",
    "read_until": "readings end at",
    "relative": "as a share of the true state",
    "robin": "transfer coefficient",
    "scheme": "time stepping",
    "set": "with",
    "stabilization": "stabilisation",
    "std": "standard deviation",
    "step": "longest time step",
    "steps": "time steps",
    "when": "time of reading, in the column",
    "windows": "intervals between readings",
    "design.count": "number to choose",
    "design.criterion": "aim",
    "design.failures": "losses to withstand",
    "design.fixed": "installed",
    "design.goal": "error to reach",
    "design.method": "search",
    "design.min_spacing": "least spacing",
    "design.time_limit": "seconds for the search",
    "fit.sites": "sites' own offsets and noise",
    "mesh.scale": "scale of its coordinates",
    "mesh.size": "cell size",
    "readings.snap": "moved to a reading time within",
    "scenarios.list": "scenarios",
    "sensors.grid": "grid of sites",
    "sensors.points": "sites",
    "sensors.radius": "each averages over a radius of",
    "sensors.snap": "moved onto the mesh within",
    "time.times": "reading times",
    "time.unit": "unit of times and rates",
}
_VALUES = {
    "criterion": {"eig": "most information", "variance": "least error", "custom": "highest score"},
    "enters": {
        "ambient": "the surroundings' value",
        "dirichlet": "a fixed boundary value",
        "reaction": "a decay rate",
    },
    "kind": {
        "bilaplacian": "a smooth random field",
        "white": "independent at each node",
        "sampled": "sampled from the true model",
    },
    "method": {
        "auto": "automatic",
        "gks": "subset selection (GKS)",
        "raf": "randomised subset selection (RAF-OED)",
        "exact": "branch and bound",
    },
    "scheme": {
        "euler": "backward Euler",
        "sdirk2": "second order (SDIRK)",
        "steady": "steady states",
    },
    "stabilization": {"supg": "streamline upwind (SUPG)"},
    "unit": {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"},
    "where": {"all": "the whole boundary"},
}
# Said elsewhere on the page; and said only if they are not 0 or "none".
_ELSEWHERE = {"design.target", "design.seed", "fit.vary", "unknowns.unit"}
_IDLE = ("radius", "snap", "min_spacing", "failures", "reaction", "source", "stabilization")
_LENGTHS = ("correlation_length", "min_spacing", "radius", "size", "fine_size", "along", "across")
_OF_STATE = ("std", "mean", "noise_std", "bias_std")
_DURATIONS = ("correlation_time", "bias_time", "per")
_TIMES = (*_DURATIONS, "end", "step", "every", "read_until", "times", "snap")
_SPANS = {"min": "minute", "h": "hour", "d": "day", "w": "week", "mo": "month", "y": "year"}
_LISTS = ("times", "fixed", "forbidden", "missing")  # of numbers that are not coordinates
_FILES = ("file", "outline", "table")
_HEADS = ("where", "at", "name")


def _label(section: str, key: str) -> str:
    return _KEYS.get(f"{section}.{key}") or _KEYS.get(key) or key.replace("_", " ")


def value_words(key: str, value: Any) -> str:
    """A setting's value."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        if key == "budget":
            return money(value)
        return f"{value:.10g}" if abs(value) >= 1e4 else f"{value:.6g}"
    if isinstance(value, dict):
        return _table_words(key, value)
    if isinstance(value, list | tuple):
        items = [value_words(key, item) for item in value[:_MOST_ITEMS]]
        if len(value) > _MOST_ITEMS:
            return f"{len(value):,} entries, from {items[0]} to {value_words(key, value[-1])}"
        if any(isinstance(item, dict) for item in value):
            return "\n".join(items)
        is_numbers = not any(isinstance(item, list | str) for item in value)
        is_vector = len(value) > 1 and (is_numbers or key == "velocity") and key not in _LISTS
        return f"({', '.join(items)})" if is_vector else ", ".join(items)
    if key in _FILES:  # the folders are the author's own affair
        return PurePath(value).name
    if re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:]+", str(value)):
        return str(value).removesuffix("T00:00:00").replace("T", " ")
    if key in _TIMES and (span := re.fullmatch(r"([\d.]+) ?(min|h|d|w|mo|y)", str(value))):
        return f"{span[1]} {_SPANS[span[2]]}{'s' * (span[1] != '1')}"
    return _VALUES.get(key, {}).get(value, str(value))


def _table_words(key: str, table: Record) -> str:
    """Such as "river: head 38", with what says where, or which, before the rest."""
    given = {name: own for name, own in table.items() if own not in (None, {})}
    if key in ("groups", "unknowns", "set"):  # whose keys are the user's own names
        pairs = (f"{name} = {value_words(name, own)}" for name, own in given.items())
        return ", ".join(pair.removeprefix("parameters.") for pair in pairs)
    heads = [value_words(head, given.pop(head)) for head in _HEADS if head in given]
    rest = ", ".join(f"{_label('', name)} {value_words(name, own)}" for name, own in given.items())
    return ": ".join(filter(None, [*heads, rest]))


def _unit(record: Record, section: str, name: str, key: str) -> str:
    """That of a plain number under a key; `name` is an unknown's."""
    if key in _LENGTHS:
        return stated(record, "length_unit") or ""
    if key in _DURATIONS and stated(record, "start"):
        return {1: "s", 60: "min", 3600: "h", 86400: "d"}[stated(record, "unit_seconds")]
    if key in _OF_STATE and section != "parameters":
        return unit_of(record, name) if section == "unknowns" else stated(record, "unit") or ""
    return ""


def setting_words(record: Record, setting: str) -> tuple[str, str]:
    """The name and the unit of a dotted key. A name from Python stays as it is."""
    section, _, rest = setting.partition(".")
    if section not in _SECTIONS or not rest:
        return setting, ""
    if section == "parameters":
        return rest, ""
    name, keys = _SECTIONS[section], rest.split(".")
    if section == "unknowns":
        known = (
            each for each in stated(record, "unknown_units") or () if rest.startswith(f"{each}.")
        )
        name = max(known, key=len, default=keys[0])
        keys = rest.removeprefix(f"{name}.").split(".")
    words = " ".join(
        f"no. {int(key) + 1}" if key.isdigit() else _label(section, key) for key in keys
    )
    return f"{name}: {words}", _unit(record, section, name, keys[-1])


def fitted_cells(record: Record, setting: str) -> list[str]:
    """A fitted setting's value, standard error and unit, and a remark if it is not determined."""
    value, error = record["values"][setting], record["standard_errors"][setting]
    remark = "not determined" * (setting in record["undetermined"])
    return [number(value), number(error, 2), setting_words(record, setting)[1], remark]


def _text(record: Record, section: str, name: str, key: str, value: Any) -> str:
    if section == "fit" and key == "bounds":
        bounds = ((setting_words(record, each)[0], own) for each, own in value.items())
        return "\n".join(f"{words}: {value_words(key, own)}" for words, own in bounds)
    if section == "design" and key == "limits":
        return "\n".join(f"at most {each['at_most']} with the same {each['by']}" for each in value)
    unit = _unit(record, section, name, key) if isinstance(value, int | float) else ""
    return f"{value_words(key, value)} {unit}".rstrip()


def _fixes_values(model: Record) -> bool:
    return any(each.get("dirichlet") is not None for each in model.get("boundary") or ())


def _rows(record: Record, section: str, name: str, table: Record) -> Iterator[list[str]]:
    for key, value in table.items():
        if section == "parameters":
            yield [key, value_words("", value)]
        elif not (
            value in (None, [], {})
            or f"{section}.{key}" in _ELSEWHERE
            or (key in _IDLE and value in (0, "none"))
            or (key == "pin_dirichlet" and not _fixes_values(table))
        ):
            yield [capital(_label(section, key)), _text(record, section, name, key, value)]


def _uses_truth(record: Record) -> bool:
    """Whether the case's truth gave readings, or sized or sampled some errors."""
    error, sensors = (record["case"].get(key) or {} for key in ("model_error", "sensors"))
    is_relative = error.get("relative") or sensors.get("noise_relative")
    return bool(record.get("simulated") or is_relative) or error.get("kind") == "sampled"


def input_tables(record: Record, without: tuple[str, ...] = ()) -> list[tuple[str, Table]]:
    """A heading and a table for each section of a result's case, and for each unknown."""
    if not (case := record["case"]):
        return []
    is_steady = case.get("time", {}).get("scheme") == "steady"
    idle = [*without, "report", *["truth"] * (not _uses_truth(record)), *["background"] * is_steady]
    found = []
    for section, table in case.items():
        if section in idle:
            continue
        heading = _SECTIONS.get(section, capital(section.replace("_", " ")))
        for name, own in table.items() if section == "unknowns" else [("", table)]:
            if rows := list(_rows(record, section, name, own)):
                found.append((f"{heading}: {name}" if name else heading, Table(rows)))
    return found
