"""The figures by which designs are judged. Each has its one name, unit and size from here."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fem_oed.report.wording import (
    Record,
    amount,
    at_time,
    counted,
    headed,
    number,
    some_of,
    stated,
    when,
)

_EVERYWHERE: Record = {"kind": "everywhere", "names": [], "times": None, "mean": False}


def subject(record: Record) -> Record:
    """What a result's target is."""
    return record.get("subject") or _EVERYWHERE


def quantity(record: Record) -> str:
    """What the state is called."""
    return stated(record, "quantity") or "the state"


def unit_of(record: Record, unknown: str) -> str:
    """An unknown's unit, if it has one."""
    return (stated(record, "unknown_units") or {}).get(unknown) or ""


def target_units(record: Record) -> set[str]:
    """The units of the target's parts."""
    target = subject(record)
    if target["kind"] == "unknowns":
        return {unit_of(record, name) for name in target["names"]}
    return {stated(record, "unit") or ""}


def target_unit(record: Record) -> str:
    """The target's unit, if all its parts have the same."""
    first, *others = target_units(record)
    return "" if others else first


def target_words(record: Record) -> str:
    """The target, such as "nitrate at supply well, at 5 times from 2032-01-01 to 2036-01-01"."""
    target, state = subject(record), quantity(record)
    names, times = target["names"], target["times"] or []
    points = some_of(names) if len(names) <= 3 else counted(len(names), "point")
    words = {
        "unknowns": f"the unknown{'s' * (len(names) > 1)} {some_of(names)}",
        "points": f"{state} at {points}",
        "sites": f"{state} at the candidate sites",
        "region": f"{state} in the target region",
        "values": "the target",
        "everywhere": f"{state} everywhere",
    }[target["kind"]]
    if len(times) == 1:
        words += f" {at_time(record, times[0])}"
    elif times:
        words += f" from {when(record, times[0])} to {when(record, times[-1])}"
    return f"the mean of {words}" if target["mean"] else words


def intact_value(record: Record) -> float:
    """The criterion's value if no sensor fails."""
    return record["worst_loss"]["value_intact"] if "worst_loss" in record else record["value"]


def about(record: Record) -> str:
    """The word before a figure that is only an estimate."""
    is_sampled = record.get("target_std_error") or (record.get("expected_error") or {}).get("error")
    return "" if record["exact"] and not is_sampled else "about "


class ErrorChange(NamedTuple):
    """The error of something before and after a design's readings, as standard deviations.

    Attributes:
        label: Its short name.
        of: What it is the error of.
        before: With no reading.
        after: With the design's.
        unit: That of all three.
        installed: With the installed sensors alone, if there are others too and it is known.
    """

    label: str
    of: str
    before: float
    after: float
    unit: str
    installed: float | None = None

    def words(self, about: str = "") -> str:
        """Such as "from 15 to 2.1 mg/l"."""
        return f"from {about}{number(self.before, 3)} to {about}{amount(self.after, self.unit)}"


def _installed_value(record: Record) -> float | None:
    """The criterion's value with the installed sensors alone, which head the gain curve."""
    installed = {sensor["index"] for sensor in record["sensors"] if sensor.get("fixed")}
    head = (record.get("gain_curve") or [])[: len(installed)]
    return head[-1]["value"] if head and {step["index"] for step in head} == installed else None


def main_error(record: Record) -> ErrorChange | None:
    """The error that tells most about a design: its target's, or else the state's."""
    label, target, unit = "Error of the target", target_words(record), target_unit(record)
    has_new = not all(sensor.get("fixed") for sensor in record["sensors"])
    if "variance_removed" in record:
        value = _installed_value(record) if has_new else None
        installed = None if value is None else Measure(record).of(value)
        before, after = record["target_std_prior"], record["target_std_posterior"]
        return ErrorChange(label, target, before, after, unit, installed)
    found = record.get("expected_error")
    if not found or len(target_units(record)) > 1:  # a mean over different units says nothing
        return None
    if found["of"] != "target":
        where = {"sites": "at the candidate sites", "end": "at the last time"}[found["of"]]
        label, target = f"Error {where}", f"{quantity(record)} {where}"
        unit = stated(record, "unit") or ""
    before, after = found["std_prior"], found["std_posterior"]
    return ErrorChange(
        label, target, before, after, unit, found.get("std_installed") if has_new else None
    )


def unknown_errors(record: Record) -> list[ErrorChange]:
    """That of each unknown."""
    return [
        ErrorChange(name, name, std["std_prior"], std["std_posterior"], unit_of(record, name))
        for name, std in (record.get("unknowns") or {}).items()
    ]


@dataclass(frozen=True, eq=False)
class Measure:
    """A result's criterion as a reader sees it: an error, information in nats, or a score."""

    record: Record

    @property
    def is_error(self) -> bool:
        """Whether it is the target's error, of which less is better."""
        return self.record["criterion"] == "variance"

    @property
    def is_custom(self) -> bool:
        """Whether it is the user's own, whose shares have no meaning."""
        return self.record["criterion"] == "custom"

    @property
    def name(self) -> str:
        """As it stands in a sentence."""
        if self.is_error:
            return "error of the target"
        if self.is_custom:
            return "score"
        return "information about the target" if self.record.get("about_target") else "information"

    @property
    def word(self) -> str:
        """The same in one word."""
        return self.name.split()[0]

    @property
    def unit(self) -> str:
        """Its unit, or nothing."""
        return target_unit(self.record) if self.is_error else "" if self.is_custom else "nats"

    @property
    def heading(self) -> str:
        """For a column or an axis."""
        return headed(self.name.capitalize(), self.unit)

    def of(self, value: Any) -> Any:
        """The figure for a stored value of the criterion, or for an array of them."""
        if self.is_error:
            less_removed = intact_value(self.record) - value
            figure = np.sqrt(np.maximum(self.record["target_std_posterior"] ** 2 + less_removed, 0))
        else:
            figure = value / (1 if self.is_custom else 2)
        return figure if np.ndim(figure) else float(figure)

    def of_entry(self, entry: Record) -> float:
        """The figure of a scenario or of another design, which has its own error."""
        return entry["target_std_posterior"] if self.is_error else self.of(entry["value"])

    def digits(self, figure: float) -> str:
        """A figure without its unit."""
        return number(figure, 3 if self.is_error else 4)

    def text(self, figure: float) -> str:
        """A figure with its unit."""
        return f"{self.digits(figure)} {self.unit}".rstrip()

    def advantage(self, figure: float, other: float) -> float | None:
        """The share of another figure by which one is better; None if that has no meaning."""
        if self.is_custom or other <= 0:
            return None
        return float((other - figure if self.is_error else figure - other) / other)
