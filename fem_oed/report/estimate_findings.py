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
    site_name,
    some_of,
    stated,
)
from fem_oed.runtime.tables import Table

BAND = 1.96  # standard deviations to either side of a 95% band
_CHANCE = "Chance of exceeding"
_VERDICTS = {
    "not judged": "The fit of the readings is not judged, as the linearisation does not hold.",
    None: "The readings agree with the model and its stated uncertainties.",
    "large": "The readings do not agree with the model, so the errors here are likely too small.",
    "small": "The readings agree better than expected, so the errors here are likely too large.",
}


def rms(table: Any) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(table))))


def with_error(mean: float, std: float, unit: str | None, sign: str = "±") -> str:
    """An estimate and its error, both to the error's second digit."""
    if not (1e-5 < std < 1e7 and abs(mean) < 1e9):
        digits = 2 + np.floor(np.log10(abs(mean))) - np.floor(np.log10(std)) if mean and std else 4
        return f"{number(mean, int(np.clip(digits, 1, 9)))} {sign} {amount(std, unit, 2)}"
    decimals = max(1 - int(np.floor(np.log10(float(f"{std:.2g}")))), 0)
    figures = (f"{round(each, decimals) + 0.0:,.{decimals}f}" for each in (mean, std))
    return f"{f' {sign} '.join(figures)} {unit or ''}".rstrip()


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
        f"a prediction error of {amount(scores['rmse'], unit)}, with {scores['coverage']:.1%} of "
        f"{counted(scores['count'], 'reading')} within their 95% bands"
    )


def limit(record: Record) -> str:
    """The limit with its unit."""
    return amount(stated(record, "limit"), target_unit(record), 6)


def exceedance(record: Record) -> str:
    """The greatest chance of exceeding the limit, and where and when that is."""
    if not (found := record.get("exceedance")):
        return "not found, as the target is a field. Give points or a mean"
    where = {"mean": "", "unknowns": " for {}", "points": " at {}", "sites": " at {}"}
    words = where[found["of"]].format(site_name(found["name"] or ""))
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
    """The same, with each point's greatest chance of exceeding the limit."""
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
    is_one_time = not found or found["time"] is None or len(subject(record)["times"] or ()) == 1
    return Table(rows, [*headings, _CHANCE + ", at its greatest" * (not is_one_time)]).filled()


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
    headings = ["Unknown", "Estimate", "Error", "Unit", _CHANCE, ""]
    return Table(rows, headings).filled()


def _constants(record: Record) -> dict[str, str]:
    """The estimates of the unknowns that are one number; of the target's, if it has some."""
    found = {name: own for name, own in record["unknowns"].items() if np.ndim(own["mean"]) == 0}
    wanted = [name for name in subject(record)["names"] if name in found] or list(found)
    return {
        name: with_error(found[name]["mean"], found[name]["std"], unit_of(record, name))
        for name in wanted
    }


def _largest(record: Record) -> str | None:
    """The one with the largest estimate, if there are readings and several that share a unit."""
    names = list(_constants(record))
    units = {unit_of(record, name) for name in names}
    if not record["readings"] or len(names) < 3 or len(units) > 1 or "" in units:
        return None
    return max(names, key=lambda name: record["unknowns"][name]["mean"])


def _about_unknowns(record: Record) -> Iterator[str]:
    constants, roughly, found = _constants(record), about(record), record["unknowns"]
    if largest := _largest(record):
        figure = roughly + constants[largest]
        yield f"Of {len(constants)} unknowns the largest is {largest}, at {figure}."
        faint = [name for name in constants if abs(found[name]["mean"]) < BAND * found[name]["std"]]
        if faint:
            which = some_of(faint) if len(faint) < len(constants) else "any of them"
            yield f"The readings cannot tell {which} from zero."
    elif 0 < len(constants) <= 8:
        listed = some_of([f"of {name} is {roughly}{figure}" for name, figure in constants.items()])
        yield f"The estimate {listed}."


def _target(record: Record) -> tuple[str, str] | None:
    """The target's estimate and what it is of; of several points, the highest."""
    if average := record.get("target_mean"):
        figure = with_error(average["mean"], average["std"], target_unit(record))
        return figure, target_words(record)
    target, points = subject(record), forecasts(record)
    if not points or (target["kind"] == "sites" and not target["times"]):  # no one value matters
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
        caption = f"{'greatest ' * _is_of_several(found)}chance of exceeding {limit(record)}"
        yield chance_words(found["chance"]), caption
    if target := _target(record):
        yield roughly + target[0], target[1]
    elif largest := _largest(record):
        yield roughly + _constants(record)[largest], f"{largest}, the largest unknown"
    elif len(constants := _constants(record)) <= 2:
        yield from ((roughly + figure, name) for name, figure in constants.items())
    change = site_error(record | {"exact": True}).removeprefix("from ").replace(" to ", " → ")
    yield roughly + change, "error at the candidate sites"
    if held_out := record.get("validation"):
        yield (
            amount(held_out["rmse"], stated(record, "unit")),
            "prediction error of readings held out",
        )


def _about_limit(record: Record) -> Iterator[str]:
    found, passing = record.get("exceedance"), f"of exceeding the limit of {limit(record)}"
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
        yield f"For all places and times together it is {'at most ' * most[0].isdigit()}{most}."
    else:
        yield "For all places and times together it may be higher."


def conclusions(record: Record) -> Iterator[str]:
    """The paragraphs that open the report; the first says the most."""
    if target := _target(record):
        yield f"The estimate of {target[1]} is {about(record)}{target[0]}."
    unknowns = " ".join(_about_unknowns(record))
    if unknowns and subject(record)["kind"] == "unknowns":
        yield unknowns
    if stated(record, "limit") is not None:
        yield " ".join(_about_limit(record))
    if unknowns and subject(record)["kind"] != "unknowns":
        yield unknowns
    error = f"the error of {quantity(record)} at the candidate sites"
    if record["readings"]:
        yield f"With {counted(record['readings'], 'reading')}, {error} falls {site_error(record)}."
    else:
        yield f"{capital(error)} is {site_error(record)}."
    checks = ["An error is one standard deviation."]
    if record["simulated"]:
        checks.append("The readings are simulated from an assumed truth, and were not measured.")
    if not record["readings"]:
        checks.append("There are no readings, so this is what the model alone expects.")
    if diagnostics := record.get("diagnostics"):
        checks.append(_VERDICTS[diagnostics["misfit"]])
    if held_out := record.get("validation"):
        checks.append(f"Those held out have {prediction(held_out, stated(record, 'unit'))}.")
    yield " ".join(checks)
