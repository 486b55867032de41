"""The charts of a design's size, its scenarios and its times of reading."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fem_oed.report import style
from fem_oed.report.wording import axis_name, number, short

Record = dict[str, Any]

_MOST_NAMES = 24  # along an axis


def _error_or_value(record: Record) -> tuple[str, str]:
    """The key of the figure that is drawn, and its name on an axis."""
    if record["criterion"] == "variance":
        return "target_std_posterior", "Target's standard deviation"
    return "value", axis_name(record)


def _legend_above(axes: Axes) -> None:
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.45, 0.99), ncols=3, borderpad=0, columnspacing=1
    )


def _name_rows(axes: Axes, names: list[str]) -> None:
    """Name the rows from the top, and leave the names room."""
    step = -(-len(names) // _MOST_NAMES)
    shown = [short(name) for name in names[::step]]
    left = min(0.42, 0.08 + 0.018 * max(map(len, shown)))
    axes.set_position((left, 0.16, 0.96 - left, 0.75))
    size = 10 if len(shown) <= 12 else 7
    axes.set_yticks(range(0, len(names), step), shown, color=style.INK, fontsize=size)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(axis="y", color=style.GROUND)
    axes.set_axisbelow(True)


def trade_off(axes: Axes, record: Record) -> str:
    """The best error or value that was found, against the count or the cost."""
    key, name = _error_or_value(record)
    size, points = record["trade_off"]["by"], record["trade_off"]["designs"]
    own = {"count": len(record["sensors"]), "cost": record["cost"]}[size]
    figure = (record | record.get("worst_loss", {}))[key]
    sizes, figures = ([point[each] for point in points] for each in (size, key))
    line: Record = {"drawstyle": "steps-post"} if size == "cost" else {}
    marker = 4 if len(points) < 30 else 2
    axes.plot(sizes, figures, "o-", color=style.FLOW, markersize=marker, label="Best found", **line)
    axes.plot([own], [figure], "o", color=style.CHOSEN, markersize=9, label="This design")
    if goal := record.get("goal"):
        axes.axhline(goal["std"], color=style.TARGET, linestyle="--", linewidth=1, label="Goal")
    axes.set(xlabel="Cost" if size == "cost" else "Number of sensors", ylabel=name)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=size == "count", min_n_ticks=1))
    _legend_above(axes)

    def told(point: Record) -> str:
        what = f"a cost of {number(point['cost'], 6)}" if size == "cost" else point["count"]
        return f"{number(point[key])} with {what}"

    answer = f"This design gives {number(figure)}"
    answer += " after its worst loss." if "worst_loss" in record else "."
    fewer, more = ([p for p in points if sign * (p[size] - own) > 1e-9 * own] for sign in (-1, 1))
    others = [*fewer[-1:], *more[:1], *more[1:][-1:]]
    if others:
        answer += f" Other sizes give {', '.join(map(told, others))}."
    return f"{answer} Those are good designs, and not proved best."


def scenarios(axes: Axes, record: Record) -> str:
    """How the design does in each scenario, beside the best for that scenario alone."""
    (key, name), entries = _error_or_value(record), record["scenarios"]
    own = np.array([entry[key] for entry in entries])
    best = np.array([entry["best_alone"][key] for entry in entries])
    rows, size = range(len(entries)), 8 if len(entries) <= 16 else 4
    axes.hlines(rows, own, best, color=style.RULE, linewidth=2)
    ring: Record = {"markerfacecolor": "white", "markeredgewidth": 1.5, "markersize": size + 1}
    axes.plot(best, rows, "o", color=style.FLOW, label="Best for it alone", **ring)
    axes.plot(own, rows, "o", color=style.CHOSEN, markersize=size - 2, label="This design")
    axes.set(xlabel=name)
    axes.locator_params(axis="x", nbins=4)
    _name_rows(axes, [entry["name"] for entry in entries])
    _legend_above(axes)
    behind = np.abs(own - best) / np.maximum(np.maximum(own, best), 1e-300)
    if behind.max() < 1e-6:
        return "No better design was found for any scenario alone."
    worst = int(behind.argmax())
    return (
        f"It falls furthest behind in “{entries[worst]['name']}”: {number(own[worst])}, where a "
        f"design for that scenario alone gives {number(best[worst])}."
    )


def visits(record: Record) -> dict[str, list[Record]]:
    """The readings that are taken at one time only, by site; a moving sensor's, by its name."""
    found: dict[str, list[Record]] = {}
    for sensor in record["sensors"]:
        for site in sensor.get("sites", ()):
            if site["time"] is not None:
                name = sensor["name"].rpartition("@")[0] if record.get("choose_times") else ""
                found.setdefault(name or sensor["name"], []).append(site)
    return found


def schedule(axes: Axes, record: Record) -> str:
    """When each site or moving sensor reads."""
    found = visits(record)
    for row, sites in enumerate(found.values()):
        times = [site["time"] for site in sites]
        size = 6 if len(found) <= _MOST_NAMES else 3
        axes.plot(times, [row] * len(times), "o", color=style.CHOSEN, markersize=size)
    dates = {site["time"]: site.get("date") for sites in found.values() for site in sites}
    if all(dates.values()):
        ticks = sorted(
            {min(dates, key=lambda t: abs(t - x)) for x in np.linspace(min(dates), max(dates), 3)}
        )
        axes.set_xticks(ticks, [str(dates[tick]).replace("T", "\n") for tick in ticks], fontsize=9)
        axes.margins(x=0.12)
    else:
        axes.set(xlabel="Time")
    _name_rows(axes, list(found))
    count = sum(map(len, found.values()))
    return (
        f"{count:,} reading{'s are' if count > 1 else ' is'} taken singly, at {len(dates):,} "
        f"time{'s' * (len(dates) > 1)}. sensors.csv lists them."
    )
