"""The report's charts, as SVG."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_oed.report import design_charts, style
from fem_oed.report.wording import (
    axis_name,
    has_gains,
    intact_value,
    measure,
    moment,
    number,
    short,
)
from fem_oed.runtime.arrays import Array, Indices

Record = dict[str, Any]

_MOST_BARS = 12
_MOST_POINTS = 400  # of a line, which is about as many as a chart is wide
_UNITS = {"Days": 86400, "Hours": 3600, "Minutes": 60, "Seconds": 1}
_STYLE: dict[Any, Any] = {
    "axes.edgecolor": style.RULE,
    "axes.formatter.useoffset": False,
    "axes.labelcolor": style.INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.family": "sans-serif",
    "font.size": 10,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser has fonts for every name
    "svg.hashsalt": "fem-oed",
    "text.parse_math": False,
    "text.usetex": False,
    "xtick.color": style.MUTED,
    "ytick.color": style.MUTED,
}


@dataclass(frozen=True)
class Chart:
    """A question, its answer in words, and the drawing that shows it."""

    question: str
    answer: str
    svg: bytes


def planner_charts(record: Record) -> list[Chart]:
    """A chart for each of the planner's questions that a design's record answers."""
    questions = {
        "trade_off": ("How many are enough?", design_charts.trade_off),
        "scenarios": ("How does it do in each scenario?", design_charts.scenarios),
        "gain_curve": ("What does each sensor add?", _gain),
        "failure_loss": ("What if one fails?", _failure),
        "random_designs": ("Is it better than chance?", _chance),
        "strong_design": ("Does model error matter?", _model_error),
    }
    if not has_gains(record):
        del questions["gain_curve"]
    charts = [chart(*entry, record) for key, entry in questions.items() if record.get(key)]
    if design_charts.visits(record):
        charts.append(chart("When does each read?", design_charts.schedule, record))
    return charts


def std_chart(std_by_time: Record) -> Chart:
    """Prior and posterior standard deviation against time."""
    return chart("How does it change with time?", _std, std_by_time)


def chart(
    question: str,
    draw: Callable[[Axes, Record], str],
    data: Record,
    size: tuple[float, float] = (4.8, 3.1),
) -> Chart:
    """Draw on new axes of so many inches. The drawing returns the answer."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size)
        # Fixed margins: a layout engine would draw each chart twice.
        answer = draw(figure.add_axes((0.16, 0.16, 0.8, 0.75)), data)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type"]))
    return Chart(question, answer, svg.getvalue())


def _gain(axes: Axes, record: Record) -> str:
    counts, values = ([step[key] for step in record["gain_curve"]] for key in ("count", "value"))
    axes.plot(counts, values, "o-", color=style.CHOSEN, markersize=5 if len(counts) < 30 else 2)
    axes.set(xlabel="Number of sensors", ylabel=axis_name(record))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if min(values) >= 0:
        axes.set_ylim(0, 1.06 * max(values) or 1)
    if len(values) == 1:
        return f"The one sensor gives {number(values[0])}."
    return (
        f"Taking the design's sensors best first, the first gives {number(values[0])} "
        f"and the last adds {number(values[-1] - values[-2])}."
    )


def _failure(axes: Axes, record: Record) -> str:
    losses = sorted(record["failure_loss"], key=lambda entry: -entry["loss"])
    shown = losses[:_MOST_BARS]
    names = [short(entry["name"]) for entry in shown]
    left = min(0.42, 0.1 + 0.018 * max(map(len, names)))
    axes.set_position((left, 0.16, 0.96 - left, 0.8))
    axes.barh(range(len(shown)), [entry["loss"] for entry in shown], 0.7, color=style.CHOSEN)
    axes.set_yticks(range(len(shown)), names, color=style.INK)
    axes.set(xlabel=f"Loss in {measure(record)}", ylim=(max(len(shown), 4) - 0.4, -0.6))
    axes.locator_params(axis="x", nbins=4)
    most = _share(losses[0]["loss"], record, intact_value(record))
    answer = f"Losing sensor {losses[0]['name']} costs most: {most}."
    if len(shown) < len(losses):
        answer += f" The chart has the {len(shown)} largest losses, and the table has all."
    return answer


def _chance(axes: Axes, record: Record) -> str:
    random = record["random_designs"]
    values = [*random["values"], record["value"]]
    pad = 0.02 * np.ptp(values) + 1e-6 * np.abs(values).max() or 1
    counts, edges = np.histogram(random["values"], 40, (min(values) - pad, max(values) + pad))
    axes.stairs(counts, edges, fill=True, color=style.FLOW, label="Random designs")
    axes.axvline(record["value"], color=style.CHOSEN, linewidth=2, label="This design")
    axes.set(xlabel=axis_name(record), ylabel="Number of designs")
    axes.locator_params(nbins=5)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=2, borderpad=0)
    return (
        f"It beats {np.floor(1000 * random['share_beaten'] + 1e-9) / 10:g}% of "
        f"{random['count']:,} random designs, whose mean is {number(random['mean'])} "
        f"and whose best is {number(random['best'])}."
    )


def _model_error(axes: Axes, record: Record) -> str:
    strong = record["strong_design"]
    values = [record["value"], strong["value"]]
    names = ["This design", "Design that ignores\nmodel error"]
    bars = axes.bar(names, values, 0.5, color=[style.CHOSEN, style.FLOW])
    axes.bar_label(bars, [number(value) for value in values], padding=3)
    axes.set(ylabel=axis_name(record), xlim=(-0.6, 1.6))
    axes.margins(y=0.1)
    moved = len(set(strong["sensors"]) - {sensor["index"] for sensor in record["sensors"]})
    if not moved and len(strong["sensors"]) == len(record["sensors"]):
        return "A design made as if the model were perfect has the same sensors."
    verb = "lose" if strong["loss"] >= 0 else "gain"
    return (
        f"A design made as if the model were perfect puts {moved} of its "
        f"{len(strong['sensors'])} sensors elsewhere. Scored with model error, it would "
        f"{verb} {_share(abs(strong['loss']), record, record['value'])}."
    )


def _std(axes: Axes, data: Record) -> str:
    prior, posterior = np.asarray(data["prior"]), np.asarray(data["posterior"])
    line = "o-" if len(prior) < 30 else "-"
    times, label = np.asarray(data["times"]), "Time"
    if start := data.get("start"):
        unit, size = fitting_unit(times[-1])
        times, label = times / size, f"{unit} from {moment(0, start)}"
    lines = ("Prior", prior, style.FLOW), ("Posterior", posterior, style.CHOSEN)
    for name, values, color in lines:
        shown = _outline(values)
        axes.plot(times[shown], values[shown], line, color=color, markersize=4, label=name)
    axes.set(xlabel=label, ylabel="Standard deviation")
    axes.locator_params(axis="x", nbins=5)
    if posterior.min() > 0 and prior.max() > 30 * posterior.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    else:
        axes.set_ylim(0, 1.06 * prior.max() or 1)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=2, borderpad=0)
    return (
        "Root mean square over the candidate sites. At the last time the readings take it "
        f"from {number(prior[-1])} to {number(posterior[-1])}."
    )


def fitting_unit(seconds: float) -> tuple[str, float]:
    """The name and the seconds of the unit for an axis of this length."""
    name = next((name for name, size in _UNITS.items() if seconds >= 3 * size), "Seconds")
    return name, _UNITS[name]


def _outline(values: Array) -> Indices:
    """The points that a long line needs: its ends, and the extremes of each short stretch."""
    every = np.arange(len(values))
    if len(values) <= _MOST_POINTS:
        return every
    stretches = np.array_split(every, _MOST_POINTS // 2)
    extremes = [each[pick(values[each])] for each in stretches for pick in (np.argmin, np.argmax)]
    return np.unique([0, *extremes, every[-1]])


def _share(amount: float, record: Record, total: float) -> str:
    """An amount of the criterion, with its share of the design's value where that has meaning."""
    if record["criterion"] == "custom" or total <= 0:
        return number(amount)
    return f"{number(amount)} ({100 * amount / total:.3g}% of the total)"
