"""What the reports' charts share: their style, their axes, and drawing them as SVG."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fem_oed.report import style
from fem_oed.report.wording import Record, short, start_of, stated
from fem_oed.runtime.arrays import Array, Indices

SIZE = (4.6, 3.1)  # in inches; a phone shows it at nearly that size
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


def chart(question: str, draw: Callable[[Axes], str], size: tuple[float, float] = SIZE) -> Chart:
    """Draw on new axes of so many inches. The drawing returns the answer."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size)
        # Fixed margins: a layout engine would draw each chart twice.
        bottom, top = 0.52 / size[1], 0.3 / size[1]
        axes = figure.add_axes((0.17, bottom, 0.78, 1 - bottom - top))
        answer = draw(axes)
        _leave_room_for_label(axes)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type"]))
    return Chart(question, answer, svg.getvalue())


def _leave_room_for_label(axes: Axes) -> None:
    """Widen the left margin where long numbers would push the y axis's label off the chart."""
    if not axes.get_ylabel():
        return
    numbers = axes.yaxis.get_major_formatter().format_ticks(axes.get_yticks().tolist())
    box = axes.get_position()
    left = max(box.x0, 0.08 + 0.019 * max(map(len, numbers), default=0))
    axes.set_position((left, box.y0, box.x1 - left, box.height))


def size_for(rows: int) -> tuple[float, float]:
    """That of a chart with a named row for each of so many things."""
    return SIZE[0], float(np.clip(0.9 + 0.15 * rows, SIZE[1], 7.5))


def legend_above(axes: Axes) -> None:
    """A legend in one line, above the chart."""
    middle = axes.figure.transFigure.transform((0.5, 0))
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(axes.transAxes.inverted().transform(middle)[0], 0.99),
        ncols=4,
        borderpad=0,
        columnspacing=1,
        handlelength=1.2,
        handletextpad=0.4,
    )


def name_rows(axes: Axes, names: list[str]) -> None:
    """Name the rows from the top, or as many as fit, and leave the names room."""
    box = axes.get_position()
    inches = box.height * axes.figure.bbox.height / axes.figure.dpi
    step = int(np.ceil(0.14 * len(names) / inches))
    shown = [short(name) for name in names[::step]]
    size = 10 if len(shown) <= 5 * inches else 8
    left = min(0.42, 0.06 + 0.0018 * size * max(map(len, shown)))
    axes.set_position((left, box.y0, box.x1 - left, box.height))
    axes.set_yticks(range(0, len(names), step), shown, color=style.INK, fontsize=size)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(axis="y", color=style.GROUND)
    axes.set_axisbelow(True)


def time_axis(axes: Axes, record: Record, times: ArrayLike) -> Array:
    """Mark the x axis with a result's times or dates, and give the places of some times on it."""
    start, times = start_of(record), np.asarray(times, dtype=float)
    days = times * (stated(record, "unit_seconds") or 1) / 86400
    # Matplotlib's dates end with the year 9999, and do not resolve less than a second well.
    if start is None or start.year + days.max() / 365 > 9000 or 0 < days.max() < 1e-4:
        axes.set_xlabel("Time")
        if np.ptp(times) == 0:
            axes.set_xticks(times[:1], [f"{times[0]:.6g}"])
        else:
            axes.locator_params(axis="x", nbins=5)
        return times
    places = dates.date2num(start.replace(tzinfo=None)) + days
    if np.ptp(days) == 0:
        axes.set_xlim(places[0] - 1, places[0] + 1)
    locator = dates.AutoDateLocator(minticks=2, maxticks=6)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return places


def fitting_unit(seconds: float) -> tuple[str, float]:
    """The name and the seconds of the unit for an axis of this length."""
    name = next((name for name, size in _UNITS.items() if seconds >= 3 * size), "Seconds")
    return name, _UNITS[name]


def outline(*lines: Array) -> Indices:
    """The points that long lines need: their ends, and the extremes of each short stretch."""
    every = np.arange(len(lines[0]))
    if len(every) <= _MOST_POINTS:
        return every
    stretches = np.array_split(every, _MOST_POINTS // 2 // len(lines))
    picks = [(line, pick) for line in lines for pick in (np.argmin, np.argmax)]
    extremes = [each[pick(line[each])] for each in stretches for line, pick in picks]
    return np.unique([0, *extremes, every[-1]])
