"""The tables of a design, which the terminal, the notebook and the report share."""

import numpy as np

from fem_oed.report import design_findings
from fem_oed.report.measures import Measure, intact_value, unknown_errors
from fem_oed.report.wording import (
    Record,
    headed,
    money,
    number,
    percent,
    point,
    some_of,
    stated,
    when,
)
from fem_oed.runtime.tables import Table


def _table(columns: dict[str, list[str]]) -> Table:
    return Table(list(zip(*columns.values(), strict=True)), list(columns)).filled()


def _steps(record: Record) -> dict[str, list[str]]:
    """What each sensor brings, after those above it."""
    if not design_findings.has_gains(record):
        return {}
    measure = Measure(record)
    figures = measure.of(np.array([step["value"] for step in record["gain_curve"]]))
    if measure.is_error:
        return {headed("Error so far", measure.unit): [*map(measure.digits, figures)]}
    return {headed("Adds", measure.unit): [*map(measure.digits, np.diff(figures, prepend=0.0))]}


def ranking(record: Record) -> Table:
    """The sensors: those installed, and then the others best first."""
    sensors, priced = design_findings.ranked(record), design_findings.has_costs(record)
    have = "fixed" if record.get("choose_times") else "installed"
    any_fixed = any(each["fixed"] for each in sensors)
    position = headed("Position", stated(record, "length_unit"))
    return _table(
        {
            design_findings.bought(record).capitalize(): [each["name"] for each in sensors],
            position: [point(each["position"]) for each in sensors],
            "Cost": [money(each["cost"]) * priced for each in sensors],
            **_steps(record),
            "Status": [have if each["fixed"] else "new" * any_fixed for each in sensors],
        }
    )


def without_each(record: Record) -> dict[str, float]:
    """By name, the design's figure if that sensor alone is lost."""
    measure, whole = Measure(record), intact_value(record)
    losses = sorted(record.get("failure_loss") or (), key=lambda entry: -entry["loss"])
    return {entry["name"]: measure.of(whole - entry["loss"]) for entry in losses}


def instruments(record: Record) -> Table:
    """The errors that the chosen sites are taken to have. Sites that are alike share a row."""
    alike: dict[tuple[str, str], dict[str, None]] = {}
    for sensor in design_findings.ranked(record):
        for site in sensor.get("sites", [sensor]):
            bias = number(site["bias_std"], 3) if "bias_std" in site else ""
            alike.setdefault((number(site["noise_std"], 3), bias), {})[site["name"]] = None
    rows = [
        [some_of(list(names), 12) if len(alike) > 1 else "All that are chosen", *errors]
        for errors, names in alike.items()
    ]
    unit = stated(record, "unit")
    return Table(rows, ["Sites", headed("Noise", unit), headed("Bias", unit)]).filled()


def visits(record: Record) -> Table:
    """The readings that are taken at one time only, in the order of time."""
    sites: dict[float, list[str]] = {}
    for sensor in record["sensors"]:
        for site in sensor.get("sites", ()):
            if site["time"] is not None:
                sites.setdefault(site["time"], []).append(site["name"])
    rows = [[when(record, time), ", ".join(sites[time])] for time in sorted(sites)]
    return Table(rows, ["When", "Where"])


def unknowns(record: Record) -> Table:
    """Each one's error before and after the readings."""
    rows = [
        [each.of, number(each.before, 3), number(each.after, 3), each.unit]
        for each in unknown_errors(record)
    ]
    return Table(rows, ["Unknown", "Error before", "Error after", "Unit"]).filled()


def scenarios(record: Record) -> Table:
    """The design's figure in each scenario, and the best that was found for that one alone."""
    measure, rows = Measure(record), []
    for entry in record.get("scenarios") or ():
        best = (
            measure.digits(measure.of_entry(entry["best_alone"])) if "best_alone" in entry else ""
        )
        own = measure.digits(measure.of_entry(entry))
        rows.append([entry["name"], percent(entry["weight"]), own, best])
    return Table(rows, ["Scenario", "Weight", measure.heading, "Best found for it alone"]).filled()
