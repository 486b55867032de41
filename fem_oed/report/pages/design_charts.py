"""The charts of a design's report. Each answers one of a planner's questions."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fem_oed.report import design_findings, style
from fem_oed.report.design_tables import without_each
from fem_oed.report.measures import Measure, intact_value, quantity
from fem_oed.report.pages.charts import (
    Chart,
    chart,
    legend_above,
    name_rows,
    outline,
    size_for,
    time_axis,
)
from fem_oed.report.wording import (
    Record,
    amount,
    counted,
    headed,
    money,
    number,
    some_of,
    stated,
)

_MOST_BARS = 12


def _figure_axis(axes: Axes, measure: Measure, figures: Any) -> None:
    """A y axis from 0; logarithmic for errors that differ too much for that."""
    axes.set_ylabel(measure.heading.replace("Information about the target", "Information"))
    _scale(axes, min(figures), max(figures), measure.is_error)


def _scale(axes: Axes, least: float, most: float, is_error: bool) -> None:
    if is_error and 0 < 30 * least < most:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    elif least >= 0:
        axes.set_ylim(0, 1.08 * most or 1)


def _trade_off(record: Record, axes: Axes) -> str:
    measure, noun = Measure(record), design_findings.bought(record)
    size, points = record["trade_off"]["by"], record["trade_off"]["designs"]
    own = {"count": len(record["sensors"]), "cost": record["cost"]}[size]
    figure = measure.of_entry(record | record.get("worst_loss", {}))
    sizes, figures = [point[size] for point in points], [*map(measure.of_entry, points)]
    line: Record = {"drawstyle": "steps-post"} if size == "cost" else {}
    marker = 4 if len(points) < 30 else 2
    axes.plot(sizes, figures, "o-", color=style.FLOW, markersize=marker, label="Best found", **line)
    axes.plot([own], [figure], "o", color=style.CHOSEN, markersize=9, label="This design")
    if goal := record.get("goal"):
        axes.axhline(goal["std"], color=style.TARGET, linestyle="--", linewidth=1, label="Goal")
    axes.set_xlabel("Cost" if size == "cost" else f"Number of {noun}s")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=size == "count", min_n_ticks=1))
    _figure_axis(axes, measure, [*figures, figure, *([goal["std"]] if goal else [])])
    legend_above(axes)

    def told(point: Record) -> str:
        what = counted(point["count"], noun)
        what = f"a cost of {money(point['cost'])}" if size == "cost" else what
        return f"{measure.digits(measure.of_entry(point))} with {what}"

    answer = f"The {measure.name} is {measure.text(figure)} with this design"
    answer += ", after its worst loss." if "worst_loss" in record else "."
    fewer, more = ([p for p in points if sign * (p[size] - own) > 1e-9 * own] for sign in (-1, 1))
    if others := [*fewer[-1:], *more[:1], *more[1:][-1:]]:
        answer += f" It would be {some_of([*map(told, others)])}."
        answer += " Those are good designs, and not proved best."
    return answer


def _scenarios(record: Record, axes: Axes) -> str:
    measure, entries = Measure(record), record["scenarios"]
    own = np.array([measure.of_entry(entry) for entry in entries])
    best = np.array([measure.of_entry(entry["best_alone"]) for entry in entries])
    rows, size = range(len(entries)), 8 if len(entries) <= 16 else 5
    axes.hlines(rows, own, best, color=style.RULE, linewidth=2)
    ring: Record = {"markerfacecolor": "white", "markeredgewidth": 1.5, "markersize": size + 1}
    axes.plot(best, rows, "o", color=style.FLOW, label="Best for it alone", **ring)
    axes.plot(own, rows, "o", color=style.CHOSEN, markersize=size - 2, label="This design")
    axes.set(xlabel=measure.heading)
    axes.locator_params(axis="x", nbins=4)
    name_rows(axes, [entry["name"] for entry in entries])
    legend_above(axes)
    behind = np.abs(own - best) / np.maximum(np.maximum(own, best), 1e-300)
    if behind.max() < 1e-6:
        return "No better design was found for any scenario alone."
    worst = int(behind.argmax())
    return (
        f"It falls furthest behind in “{entries[worst]['name']}”: {measure.text(own[worst])}, "
        f"where a design for that scenario alone gives {measure.text(best[worst])}."
    )


def _gain(record: Record, axes: Axes) -> str:
    measure, noun, sensors = (
        Measure(record),
        design_findings.bought(record),
        design_findings.ranked(record),
    )
    figures = measure.of(np.array([step["value"] for step in record["gain_curve"]]))
    figures = np.insert(figures, 0, record["target_std_prior"] if measure.is_error else 0)
    counts, installed = np.arange(len(figures)), sum(each["fixed"] for each in sensors)
    size = 5 if len(counts) < 30 else 2
    axes.plot(counts, figures, "o-", color=style.CHOSEN, markersize=size, label="New")
    if installed:
        kept: Record = {"color": style.INSTALLED, "markersize": size, "label": "Installed"}
        axes.plot(counts[: installed + 1], figures[: installed + 1], "o-", **kept)
        legend_above(axes)
    axes.set_xlabel(f"Number of {noun}s")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    _figure_axis(axes, measure, figures)

    new = np.diff(figures)[installed if installed < len(sensors) else 0 :]
    verb, new = ("lowers the error by", -new) if measure.is_error else ("adds", new)
    which = "new " * (0 < installed < len(sensors)) + noun
    if len(new) == 1:
        return f"The one {which} {verb} {measure.text(new[0])}."
    return (
        f"In the order of the table, the first {which} {verb} {measure.text(new[0])}, and the last "
        f"{'by ' * measure.is_error}{measure.digits(new[-1])}."
    )


def _failure(record: Record, axes: Axes) -> str:
    measure, without = Measure(record), without_each(record)
    names, whole = list(without)[:_MOST_BARS], measure.of(intact_value(record))
    axes.barh(range(len(names)), [without[name] for name in names], 0.7, color=style.CHOSEN)
    axes.axvline(whole, color=style.INK, linewidth=1, label="With none lost")
    axes.set_xlabel(headed(f"{measure.word.capitalize()} without it", measure.unit))
    axes.locator_params(axis="x", nbins=4)
    name_rows(axes, names)
    legend_above(axes)
    answer = (
        f"The {design_findings.bought(record)} “{names[0]}” would be missed most. Without it the "
        f"{measure.name} is {measure.text(without[names[0]])}, in place of {measure.digits(whole)}."
    )
    if len(names) < len(without):
        answer += f" The chart has the {len(names)} that matter most."
    return answer


def _chance(record: Record, axes: Axes) -> str:
    measure, random = Measure(record), record["random_designs"]
    theirs, own = measure.of(np.array(random["values"])), measure.of(record["value"])
    figures = [*theirs, own]
    pad = 0.02 * np.ptp(figures) + 1e-4 * np.abs(figures).max() or 1
    counts, edges = np.histogram(theirs, 40, (min(figures) - pad, max(figures) + pad))
    axes.stairs(counts, edges, fill=True, color=style.FLOW, label="Random designs")
    axes.axvline(own, color=style.CHOSEN, linewidth=2, label="This design")
    axes.set(xlabel=measure.heading, ylabel="Number of designs")
    axes.locator_params(nbins=4)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    legend_above(axes)
    beaten = round(random["share_beaten"] * random["count"])
    return (
        f"It has {design_findings.against_chance(record)}. "
        f"Of {random['count']:,} random designs within "
        f"the same constraints it beats {'all' if beaten == random['count'] else f'{beaten:,}'}, "
        f"and the best has {measure.text(measure.of(random['best']))}."
    )


def _visits(record: Record) -> dict[str, list[float]]:
    """The times of readings that are taken singly, by site; a moving sensor's, by its name."""
    found: dict[str, list[float]] = {}
    for sensor in record["sensors"]:
        name = sensor["name"].rpartition("@")[0] if record.get("choose_times") else sensor["name"]
        for site in sensor.get("sites", ()):
            if site["time"] is not None:
                found.setdefault(name, []).append(site["time"])
    return found


def _schedule(record: Record, axes: Axes) -> str:
    found = _visits(record)
    rows = [row for row, times in enumerate(found.values()) for _ in times]
    times = [time for times in found.values() for time in times]
    axes.plot(time_axis(axes, record, times), rows, "o", color=style.CHOSEN, markersize=6)
    name_rows(axes, list(found))
    return f"A dot is a reading: {len(times):,} in all, on {counted(len(set(times)), 'occasion')}."


def schedule_chart(record: Record) -> Chart | None:
    """When each site or moving sensor reads; None if all read throughout."""
    if not (found := _visits(record)):
        return None
    return chart("When are the readings taken?", partial(_schedule, record), size_for(len(found)))


def planner_charts(record: Record) -> list[Chart]:
    """A chart for each of the planner's questions that a design's record answers."""
    noun = design_findings.bought(record)
    questions = {
        "trade_off": ("How many are enough?", _trade_off),
        "scenarios": ("How does it do in each scenario?", _scenarios),
        "gain_curve": (f"What does each {noun} add?", _gain),
        "failure_loss": ("What if one is lost?", _failure),
        "random_designs": ("How much better than chance?", _chance),
    }
    if not design_findings.has_gains(record):
        del questions["gain_curve"]
    if design_findings.chance(record) is None:
        del questions["random_designs"]
    if not all("best_alone" in entry for entry in record.get("scenarios") or ()):  # over draws
        del questions["scenarios"]
    return [
        chart(question, partial(draw, record))
        for key, (question, draw) in questions.items()
        if record.get(key)
    ]


def _error_by_time(record: Record, by_time: Record, axes: Axes) -> str:
    before, after = np.asarray(by_time["prior"]), np.asarray(by_time["posterior"])
    times, line = time_axis(axes, record, by_time["times"]), "o-" if len(before) < 30 else "-"
    lines = ("With no readings", before, style.FLOW), ("With this design", after, style.CHOSEN)
    for name, values, color in lines:
        shown = outline(values)
        axes.plot(times[shown], values[shown], line, color=color, markersize=4, label=name)
    unit = stated(record, "unit")
    axes.set_ylabel(headed("Error at the candidate sites", unit))
    _scale(axes, after.min(), before.max(), is_error=True)
    legend_above(axes)
    scenario = f" in the scenario “{by_time['scenario']}”" if by_time.get("scenario") else ""
    return (
        f"At the last reading{scenario}, the error of {quantity(record)} at the candidate sites "
        f"falls from {number(before[-1], 3)} to {amount(after[-1], unit)}."
    )


def error_chart(record: Record, by_time: Record) -> Chart:
    """The state's error against time, from lists "times", "prior" and "posterior"."""
    return chart("How does the error change with time?", partial(_error_by_time, record, by_time))
