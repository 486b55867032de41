"""What an estimate's record says, in sentences and tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_oed.report.measures import (
    about,
    quantity,
    subject,
    target_unit,
    target_words,
    unit_of,
)
from fem_oed.report.wording import (
    Record,
    amount,
    at_time,
    capital,
    counted,
    headed,
    number,
    percent,
    stated,
)
from fem_oed.runtime.tables import Table

BAND = 1.96  # standard deviations to either side of a 95% band
_VERDICTS = {
    None: "The readings agree with the model and its stated uncertainties.",
    "large": "The readings do not agree with the model, so the errors given here are too small.",
    "small": "The readings agree better than expected, so the errors given here are too large.",
}


def rms(table: Any) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(table))))


def with_error(mean: float, std: float, unit: str | None, sign: str = "±") -> str:
    """An estimate to the digits that its error supports, and that error."""
    extra = int(np.floor(np.log10(abs(mean))) - np.floor(np.log10(std))) if mean and std else 1
    return f"{number(mean, int(np.clip(3 + extra, 1, 9)))} {sign} {amount(std, unit)}"


def chance_words(chance: float) -> str:
    """A chance, which claims no more of the far tails than a Gaussian can tell."""
    return "under 0.1%" if chance < 1e-3 else "over 99.9%" if chance > 0.999 else percent(chance)


def site_error(record: Record) -> str:
    """The state's error at all sites and times, and its change if there are readings."""
    roughly, after = about(record), amount(rms(record["std"]), stated(record, "unit"))
    if not record["readings"]:
        return roughly + after
    return f"from {roughly}{number(rms(record['prior_std']), 3)} to {roughly}{after}"


def misfit(record: Record) -> str:
    """The function that 4D-Var minimises, at its minimum, beside its expected value."""
    return f"{number(record['cost'])} (about {number(record['readings'] / 2)} is expected)"


def prediction(scores: Record, unit: str | None) -> str:
    """How well some readings were predicted."""
    return (
        f"prediction error {amount(scores['rmse'], unit)}, with {scores['coverage']:.1%} of "
        f"{counted(scores['count'], 'reading')} within their 95% bands"
    )


def limit(record: Record) -> str:
    """The limit with its unit."""
    return amount(stated(record, "limit"), target_unit(record), 6)


def exceedance(record: Record) -> str:
    """The greatest chance of passing the limit, and where and when that is."""
    if not (found := record.get("exceedance")):
        return "not found, as the target is a field. Give points or a mean"
    where = {"mean": "", "unknowns": " for {}", "points": " at {}", "sites": " at site {}"}
    words = where[found["of"]].format(found["name"])
    words += "" if found["time"] is None else f" {at_time(record, found['time'])}"
    chance = chance_words(found["chance"])
    return about(record) * chance[0].isdigit() + chance + words


def _is_of_several(found: Record) -> bool:
    """Whether a chance is the greatest of those at several places or times."""
    return found["time"] is not None or len(found["names"]) > 1


def forecast_row(record: Record) -> int:
    """The place among the times of the target's last."""
    times = subject(record)["times"]
    return record["times"].index(times[-1]) if times else -1


def _forecast_time(record: Record) -> str:
    is_timeless = subject(record)["kind"] == "values"
    return "" if is_timeless else at_time(record, record["times"][forecast_row(record)])


def forecasts(record: Record) -> list[tuple[str, float, float]]:
    """The name, estimate and error of each of the target's points at its last time."""
    if not (target := record.get("target")):
        return []
    row = forecast_row(record)
    return list(zip(record["target_names"], target["mean"][row], target["std"][row], strict=True))


def target_table(record: Record) -> Table:
    """The same, with each point's greatest chance of passing the limit."""
    points, found, unit = forecasts(record), record.get("exceedance"), stated(record, "unit")
    if not points:
        return Table([])
    chances = found["chances"] if found and found["of"] == "points" else [None] * len(points)
    rows = [
        [name, *_estimate_cells(mean, std), "" if chance is None else chance_words(chance)]
        for (name, mean, std), chance in zip(points, chances, strict=True)
    ]
    headings = [
        f"Target {_forecast_time(record)}".strip(),
        headed("Estimate", unit),
        headed("Error", unit),
    ]
    return Table(rows, [*headings, "Greatest chance above the limit"]).filled()


def _estimate_cells(mean: Any, std: Any) -> list[str]:
    """Of an unknown that changes or has several parts, the least and the greatest."""
    if np.ndim(mean) == 0:
        return with_error(mean, std, None).split(" ± ")
    spans = ([number(np.min(each), 3), number(np.max(each), 3)] for each in (mean, std))
    return [" to ".join(dict.fromkeys(span)) for span in spans]


def unknowns_table(record: Record) -> Table:
    """The unknowns that are numbers."""
    found, rows = record.get("exceedance"), []
    chances = {}
    if found and found["of"] == "unknowns":
        chances = dict(zip(found["names"], map(chance_words, found["chances"]), strict=True))
    for name, own in (record.get("unknowns") or {}).items():
        cells = _estimate_cells(own["mean"], own["std"])
        note = "least to greatest" if np.ndim(own["mean"]) else ""
        rows.append([name, *cells, unit_of(record, name), chances.get(name, ""), note])
    headings = ["Unknown", "Estimate", "Error", "Unit", "Chance above the limit", ""]
    return Table(rows, headings).filled()


def _constants(record: Record) -> list[tuple[str, str]]:
    """The unknowns that are one number, the target's first, each with its estimate."""
    wanted = subject(record)["names"]
    entries = sorted(record["unknowns"].items(), key=lambda entry: entry[0] not in wanted)
    return [
        (name, with_error(own["mean"], own["std"], unit_of(record, name)))
        for name, own in entries
        if np.ndim(own["mean"]) == 0
    ]


def _target(record: Record) -> tuple[str, str] | None:
    """The target's estimate and what it is of; of several points, the highest."""
    if average := record.get("target_mean"):
        figure = with_error(average["mean"], average["std"], target_unit(record))
        return figure, target_words(record)
    if not (points := forecasts(record)):
        return None
    name, mean, std = max(points, key=lambda point: point[1])
    highest = f" (the highest of {len(points):,})" * (len(points) > 1)
    what = name if subject(record)["kind"] == "values" else f"{quantity(record)} at {name}"
    figure = with_error(mean, std, stated(record, "unit"))
    return figure, f"{what}{highest} {_forecast_time(record)}".strip()


def headlines(record: Record) -> Iterator[tuple[str, str]]:
    """The few figures that head the report, each with its caption."""
    roughly = "≈ " * bool(about(record))
    if found := record.get("exceedance"):
        caption = f"{'greatest ' * _is_of_several(found)}chance of passing {limit(record)}"
        yield chance_words(found["chance"]), caption
    if target := _target(record):
        yield roughly + target[0], target[1]
    elif len(constants := _constants(record)) <= 2:
        yield from ((roughly + figure, name) for name, figure in constants)
    change = site_error(record | {"exact": True}).removeprefix("from ").replace(" to ", " → ")
    yield roughly + change, "error at the candidate sites"
    yield f"{record['readings']:,}", "reading" + "s" * (record["readings"] != 1)


def _about_limit(record: Record) -> Iterator[str]:
    found, passing = record.get("exceedance"), f"of passing the limit of {limit(record)}"
    if not (found and _is_of_several(found)):
        yield f"The chance {passing} is {exceedance(record)}."
        return
    yield f"The greatest chance {passing} is {exceedance(record)}."
    if found["of"] == "sites" and subject(record)["kind"] != "sites":
        yield "It is judged at all candidate sites."
    if found["chance"] > 0.999:
        return
    if found["any_at_most"] < 0.999:
        most = chance_words(found["any_at_most"])
        yield f"That of passing it at all is {'at most ' * most[0].isdigit()}{most}."
    else:
        yield "That is for one place and time; the chance of passing it at all may be higher."


def conclusions(record: Record) -> Iterator[str]:
    """The paragraphs that open the report."""
    roughly = about(record)
    if not record["readings"]:
        yield "There are no readings, so this is what the model alone expects."
    if target := _target(record):
        yield f"The estimate of {target[1]} is {roughly}{target[0]}."
    if stated(record, "limit") is not None:
        yield " ".join(_about_limit(record))
    if 0 < len(constants := _constants(record)) <= 8:
        listed = "; ".join(f"{name} is {roughly}{figure}" for name, figure in constants)
        yield f"Of the unknowns, {listed}."
    error = f"the error of {quantity(record)} at the candidate sites"
    words = f"With the readings, {error} falls" if record["readings"] else f"{capital(error)} is"
    yield f"{words} {site_error(record)}. An error (±) is one standard deviation."
    checks = []
    if diagnostics := record.get("diagnostics"):
        checks.append(_VERDICTS[diagnostics["misfit"]])
    if held_out := record.get("validation"):
        checks.append(f"Those held out have a {prediction(held_out, stated(record, 'unit'))}.")
    if checks:
        yield " ".join(checks)
