"""The charts of a fit's report."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from fem_oed.report import style
from fem_oed.report.pages.charts import (
    Chart,
    chart,
    fitting_unit,
    legend_above,
    name_rows,
    size_for,
    time_axis,
)
from fem_oed.report.wording import Record, amount, headed, stated


def _tested(record: Record) -> list[Record]:
    return [site for site in record["validation"]["sites"] if site["count"]]


def _errors(record: Record, axes: Axes) -> str:
    sites, overall, unit = _tested(record), record["validation"]["rmse"], stated(record, "unit")
    axes.barh(range(len(sites)), [site["rmse"] for site in sites], 0.7, color=style.CHOSEN)
    axes.axvline(overall, color=style.INK, linewidth=1)
    axes.set_xlabel(headed("Prediction error", unit))
    axes.locator_params(axis="x", nbins=5)
    name_rows(axes, [site["name"] for site in sites])
    worst = max(sites, key=lambda site: site["rmse"])
    return (
        f"The line is that of all sites, {amount(overall, unit)}. The others tell least about "
        f"site {worst['name']}, with {amount(worst['rmse'], unit)}."
    )


def _coverage(record: Record, axes: Axes) -> str:
    sites = _tested(record)
    shares, rows = [100 * site["coverage"] for site in sites], range(len(sites))
    axes.axvline(95, color=style.INK, linewidth=1)
    axes.hlines(rows, 95, shares, color=style.RULE)
    axes.plot(shares, rows, "o", color=style.CHOSEN, markersize=5, clip_on=False)
    axes.set(xlabel="Readings within their 95% bands (%)", xlim=(min(85, min(shares) - 2), 100))
    axes.locator_params(axis="x", nbins=5)
    name_rows(axes, [site["name"] for site in sites])
    worst = min(sites, key=lambda site: site["coverage"])
    return (
        f"Of all readings {record['validation']['coverage']:.1%} lie within their bands. The "
        f"lowest share is at site {worst['name']}: {worst['coverage']:.1%} of {worst['count']:,}."
    )


def _in_time(record: Record, axes: Axes) -> str:
    validation = record["validation"]
    times = time_axis(axes, record, validation["in_time"]["times"])
    errors = np.array(validation["in_time"]["errors"], dtype=float)
    most = max(float(np.nanpercentile(np.abs(errors), 99)), 0.5)
    axes.set_facecolor(style.RULE)
    rows = np.arange(len(errors))
    cells = axes.pcolormesh(
        times, rows, errors, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True
    )
    box = axes.get_position()
    axes.set_position((box.x0, box.y0, 0.81 - box.x0, box.height))
    name_rows(axes, [site["name"] for site in validation["sites"]])
    axes.grid(False)
    scale = axes.figure.add_axes((0.83, box.y0, 0.02, box.height))
    axes.figure.colorbar(cells, scale, label="Standard deviations")
    scale.locator_params(nbins=4)
    return (
        "Each site's readings less what the other sites predict, averaged over short stretches. "
        "Grey has no tested reading. A row that keeps one colour for long is a site that drifts, "
        "and a column is an episode that the model misses."
    )


def _by_distance(record: Record, axes: Axes) -> str:
    data = record["correlations"]["by_distance"]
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
    label = headed("Distance between two sites", stated(record, "length_unit"))
    axes.set(xlabel=label, ylabel="Correlation")
    axes.locator_params(nbins=5)
    legend_above(axes)
    gap = np.sqrt(np.mean((observed - fitted) ** 2))
    return f"A dot is a pair of sites. The two correlations differ by {gap:.2g} (root mean square)."


def _by_lag(record: Record, axes: Axes) -> str:
    data, seconds = record["correlations"]["by_lag"], stated(record, "unit_seconds")
    lags, observed, fitted, spread = (
        np.array(data[key]) for key in ("lag", "observed", "fitted", "fitted_std")
    )
    label = "Lag"
    if stated(record, "start"):
        unit, size = fitting_unit(lags[-1] * seconds)
        lags, label = lags * seconds / size, f"Lag in {unit.lower()}"
    axes.fill_between(
        lags, fitted - 2 * spread, fitted + 2 * spread, color=style.CHOSEN, alpha=0.15, linewidth=0
    )
    axes.plot(lags, observed, "o", color=style.FLOW, markersize=4, label="Observed")
    axes.plot(lags, fitted, "-" if len(lags) > 1 else "_", color=style.CHOSEN, label="Fitted")
    axes.set(xlabel=label, ylabel="Correlation")
    axes.locator_params(nbins=5)
    legend_above(axes)
    inside = int(np.sum(np.abs(observed - fitted) <= 2 * spread))
    return (
        "A site with its own later readings, averaged over the sites. The band is what chance "
        f"allows such a record, and holds {inside} of the {len(lags)} lags."
    )


def validation_charts(record: Record) -> list[Chart]:
    """Prediction error and coverage by site, and the errors in time."""
    if not record["validation"]["count"]:
        return []
    questions = {
        "How well do the other sites predict each one?": _errors,
        "Are the bands honest?": _coverage,
        "When is the model wrong?": _in_time,
    }
    size = size_for(len(record["validation"]["sites"]))
    return [chart(question, partial(draw, record), size) for question, draw in questions.items()]


def correlation_charts(record: Record) -> list[Chart]:
    """The observed against the fitted correlation."""
    questions = {
        "by_distance": ("Correlation by distance", _by_distance),
        "by_lag": ("Correlation by lag", _by_lag),
    }
    return [
        chart(question, partial(draw, record))
        for key, (question, draw) in questions.items()
        if record["correlations"][key]
    ]
