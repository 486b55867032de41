"""The charts of a fit's report."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fem_oed.operators.time import TimeGrid
from fem_oed.report import style
from fem_oed.report.charts import Chart, chart, fitting_unit
from fem_oed.report.wording import moment, number

Record = dict[str, Any]

_MOST_NAMES = 45  # along an axis
_WIDE = (9.6, 3.6)


def _name_axis(axis: Any, names: list[str], **text: Any) -> None:
    shown = range(0, len(names), -(-len(names) // _MOST_NAMES))
    short = [names[i] if len(names[i]) <= 11 else names[i][:10] + "…" for i in shown]
    axis.set_ticks(list(shown), short, color=style.INK, fontsize=8, **text)


def _by_site(axes: Axes, sites: list[Record]) -> None:
    axes.set_position((0.07, 0.27, 0.91, 0.69))
    axes.set_xlim(-0.7, len(sites) - 0.3)
    _name_axis(axes.xaxis, [site["name"] for site in sites], rotation=90 * (len(sites) > 10))


def _errors(axes: Axes, data: Record) -> str:
    sites = data["sites"]
    axes.bar(range(len(sites)), [site["rmse"] for site in sites], 0.7, color=style.CHOSEN)
    axes.axhline(data["rmse"], color=style.INK, linewidth=1)
    axes.set_ylabel("Root mean square error")
    _by_site(axes, sites)
    worst = max(sites, key=lambda site: site["rmse"])
    return (
        f"The line is the error over all sites, {number(data['rmse'])}. The others tell least "
        f"about {worst['name']}, with {number(worst['rmse'])}."
    )


def _coverage(axes: Axes, data: Record) -> str:
    sites = data["sites"]
    shares = [100 * site["coverage"] for site in sites]
    axes.axhline(95, color=style.INK, linewidth=1)
    axes.vlines(range(len(sites)), 95, shares, color=style.RULE)
    axes.plot(shares, "o", color=style.CHOSEN, markersize=5, clip_on=False)
    axes.set(ylabel="Within the interval (%)", ylim=(min(85, min(shares) - 2), 100))
    _by_site(axes, sites)
    worst = min(sites, key=lambda site: site["coverage"])
    return (
        f"Of all readings {data['coverage']:.1%} lie within their 95% intervals. The lowest "
        f"share is at {worst['name']}: {worst['coverage']:.1%} of {worst['count']:,}."
    )


def _in_time(axes: Axes, data: Record) -> str:
    time: TimeGrid = data["time"]
    times, label = np.array(data["in_time"]["times"]), "Time"
    if time.start is not None:
        unit, size = fitting_unit(times[-1] * time.unit_seconds)
        times, label = times * time.unit_seconds / size, f"{unit} from {moment(0, time.start)}"
    errors = np.array(data["in_time"]["errors"], dtype=float)
    most = max(float(np.nanpercentile(np.abs(errors), 99)), 0.5)
    bottom = 0.55 / axes.figure.bbox.height * axes.figure.dpi
    axes.set_position((0.11, bottom, 0.77, 0.97 - bottom))
    axes.set_facecolor(style.RULE)
    rows = np.arange(len(errors))
    cells = axes.pcolormesh(
        times, rows, errors, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True
    )
    scale = axes.figure.add_axes((0.895, bottom, 0.015, 0.97 - bottom))
    axes.figure.colorbar(cells, scale, label="Error, in standard deviations")
    axes.set_xlabel(label)
    axes.invert_yaxis()
    _name_axis(axes.yaxis, data["names"])
    return (
        "Each site's readings less what the other sites predict, averaged over short stretches. "
        "Grey has no tested reading. A row that keeps one colour for long is a site that drifts, "
        "and a column is an episode that the case misses."
    )


def _legend(axes: Axes) -> None:
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=2, borderpad=0)


def _by_distance(axes: Axes, data: Record) -> str:
    distance, observed, fitted = (np.array(data[key]) for key in ("distance", "observed", "fitted"))
    size = 3 if len(distance) > 100 else 5
    for name, values, colour in (
        ("Observed", observed, style.FLOW),
        ("Fitted", fitted, style.CHOSEN),
    ):
        axes.plot(
            distance,
            values,
            "o",
            color=colour,
            markersize=size,
            markeredgewidth=0,
            alpha=0.55,
            label=name,
        )
    axes.set(xlabel="Distance between two sites", ylabel="Correlation")
    axes.locator_params(nbins=5)
    _legend(axes)
    gap = np.sqrt(np.mean((observed - fitted) ** 2))
    return f"A dot is a pair of sites. The two correlations differ by {gap:.2g} (root mean square)."


def _by_lag(axes: Axes, data: Record) -> str:
    time: TimeGrid = data["time"]
    lags, observed, fitted, spread = (
        np.array(data[key]) for key in ("lag", "observed", "fitted", "fitted_std")
    )
    label = "Lag"
    if time.start is not None:
        unit, size = fitting_unit(lags[-1] * time.unit_seconds)
        lags, label = lags * time.unit_seconds / size, f"Lag in {unit.lower()}"
    axes.fill_between(
        lags, fitted - 2 * spread, fitted + 2 * spread, color=style.CHOSEN, alpha=0.15, linewidth=0
    )
    axes.plot(lags, observed, "o", color=style.FLOW, markersize=4, label="Observed")
    axes.plot(lags, fitted, "-" if len(lags) > 1 else "_", color=style.CHOSEN, label="Fitted")
    axes.set(xlabel=label, ylabel="Correlation")
    axes.locator_params(nbins=5)
    _legend(axes)
    inside = int(np.sum(np.abs(observed - fitted) <= 2 * spread))
    return (
        "A site with its own later readings, averaged over the sites. The band is what chance "
        f"allows such a record, and holds {inside} of the {len(lags)} lags."
    )


def validation_charts(validation: Record, time: TimeGrid) -> list[Chart]:
    """Error and coverage by site, and the errors in time."""
    if not validation["count"]:
        return []
    names = [site["name"] for site in validation["sites"]]
    tested = [site for site in validation["sites"] if site["count"]]
    data = validation | {"sites": tested, "names": names, "time": time}
    tall = _WIDE[0], float(np.clip(1.4 + 0.13 * len(names), 3.6, 7))
    return [
        chart("How well do the other sites predict each one?", _errors, data, _WIDE),
        chart("Are the intervals honest?", _coverage, data, _WIDE),
        chart("When is the case wrong?", _in_time, data, tall),
    ]


def correlation_charts(correlations: Record, time: TimeGrid) -> list[Chart]:
    """The observed against the fitted correlation."""
    questions = {
        "by_distance": ("Correlation by distance", _by_distance),
        "by_lag": ("Correlation by lag", _by_lag),
    }
    return [
        chart(*entry, correlations[key] | {"time": time})
        for key, entry in questions.items()
        if correlations[key]
    ]
