"""The charts of an estimate's report: what was read, estimated and forecast, with 95% bands."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from fem_oed.report import style
from fem_oed.report.estimate_findings import BAND, chance_words, forecast_row, rms, with_error
from fem_oed.report.measures import subject, unit_of
from fem_oed.report.pages.charts import (
    SIZE,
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
    at_time,
    capital,
    counted,
    headed,
    site_name,
    stated,
)
from fem_oed.runtime.arrays import Array

MOST_CHARTS = 12  # of one kind
_MOST_DOTS = 1500  # beyond which readings are drawn as pixels, to keep the page small
_LOW = SIZE[0], 2.6


@dataclass(frozen=True)
class SiteReadings:
    """Tables of shape (an estimate's times, sites), with NaN where nothing was read.

    Attributes:
        used: The readings that were assimilated.
        held_out: The others.
        noise: The standard deviation of a reading's own error, bias included.
    """

    used: Array
    held_out: Array
    noise: Array

    def either(self) -> Array:
        """All that was read."""
        return np.where(np.isnan(self.used), self.held_out, self.used)


def _band(axes: Axes, places: Array, mean: Array, std: Array, label: str = "Estimate") -> None:
    low, high = mean - BAND * std, mean + BAND * std
    if len(places) == 1:
        axes.errorbar(places, mean, BAND * std, fmt="o", color=style.FLOW, capsize=4, label=label)
        return
    shown = outline(low, high)
    axes.fill_between(places[shown], low[shown], high[shown], color=style.BAND, linewidth=0)
    axes.plot(places[shown], mean[shown], color=style.INSTALLED, linewidth=1, label=label, zorder=3)


def _state_axis(record: Record) -> str:
    return headed(capital(stated(record, "quantity") or "value"), stated(record, "unit"))


def _limit_line(axes: Axes, limit: float) -> None:
    line = axes.axvline if axes.get_ylim()[0] > axes.get_ylim()[1] else axes.axhline
    line(limit, color=style.FORBIDDEN, linestyle="--", linewidth=1.2, label="Limit")


def last_read(readings: SiteReadings) -> int | None:
    """The place of the last reading among the times, if a forecast follows it."""
    rows = np.flatnonzero(~np.isnan(readings.used).all(axis=1))
    return int(rows[-1]) if len(rows) and rows[-1] < len(readings.used) - 1 else None


def _forecast(record: Record, column: int, last: int | None, axes: Axes) -> str:
    mean, std = (np.asarray(record["target"][key])[:, column] for key in ("mean", "std"))
    places = time_axis(axes, record, record["times"])
    _band(axes, places, mean, std)
    if last is not None:
        axes.axvline(places[last], color=style.MUTED, linestyle=":", label="Last reading")
    row, unit = forecast_row(record), stated(record, "unit")
    time = capital(at_time(record, record["times"][row]))
    answer = f"{time} it is {with_error(mean[row], std[row], unit)}."
    if (found := record.get("exceedance")) and found["of"] == "points":
        _limit_line(axes, found["limit"])
        chance = chance_words(found["chances"][column])
        answer += (
            f" The greatest chance of exceeding the limit at one of the target's times is {chance}."
        )
    axes.set_ylabel(_state_axis(record))
    legend_above(axes)
    return answer


def forecast_charts(record: Record, readings: SiteReadings) -> list[Chart]:
    """The target's points against time; of many, those that come nearest the limit, or highest."""
    if not record.get("target") or subject(record)["kind"] == "values":
        return []
    found, names = record.get("exceedance"), record["target_names"]
    highest = np.max(record["target"]["mean"], axis=0)
    chances = np.array(found["chances"]) if found and found["of"] == "points" else 0 * highest
    most = MOST_CHARTS if len(names) <= MOST_CHARTS else 4
    return [
        chart(f"At {names[column]}", partial(_forecast, record, column, last_read(readings)))
        for column in np.lexsort((-highest, -chances))[:most].tolist()
    ]


def _misses(record: Record, readings: SiteReadings) -> Array:
    return readings.either() - np.asarray(record["mean"])


def _site(record: Record, readings: SiteReadings, site: int, axes: Axes) -> str:
    mean, std = (np.asarray(record[key])[:, site] for key in ("mean", "std"))
    places, misses = time_axis(axes, record, record["times"]), _misses(record, readings)[:, site]
    _band(axes, places, mean, std)
    kinds = ("Reading", readings.used, style.CHOSEN), ("Held out", readings.held_out, style.TARGET)
    for label, table, color in kinds:
        taken = ~np.isnan(table[:, site])
        if count := int(taken.sum()):
            dots: Record = {"color": color, "label": label, "markeredgewidth": 0}
            dots |= {
                "markersize": 5 if count < 60 else 2.5 if count < 300 else 1.8,
                "rasterized": count > _MOST_DOTS,
            }
            axes.plot(places[taken], table[taken, site], "o", **dots)
    axes.set_ylabel(_state_axis(record))
    legend_above(axes)
    taken, unit = ~np.isnan(misses), stated(record, "unit")
    count, miss = int(taken.sum()), amount(rms(misses[taken]), unit, 2)
    return (
        f"{counted(count, 'reading')}, {'typically ' * (count > 1)}{miss} "
        f"from the estimate. The instrument's own error is "
        f"{amount(rms(readings.noise[taken, site]), unit, 2)}."
    )


def read_sites(readings: SiteReadings) -> list[int]:
    """Those that have readings."""
    return np.flatnonzero(~np.isnan(readings.either()).all(axis=0)).tolist()


def site_charts(record: Record, readings: SiteReadings) -> list[Chart]:
    """Each site's readings against its estimate; of many, those that agree least."""
    sites = read_sites(readings)
    if len(sites) > MOST_CHARTS:
        spread = np.hypot(readings.noise, record["std"])
        misses = np.nanmean((_misses(record, readings) / spread)[:, sites] ** 2, axis=0)
        sites = sorted(sites[place] for place in np.argsort(-misses)[:MOST_CHARTS])
    return [
        chart(
            f"At {site_name(record['names'][site])}", partial(_site, record, readings, site), _LOW
        )
        for site in sites
    ]


def _limit_of(record: Record, names: list[str]) -> float | None:
    """The limit, if it is for these unknowns."""
    found = record.get("exceedance")
    applies = found and found["of"] == "unknowns" and set(names) <= set(subject(record)["names"])
    return record["exceedance"]["limit"] if applies else None


def _changing(record: Record, name: str, axes: Axes) -> str:
    ends, unit = [time for time in record["times"] if time > 0], unit_of(record, name)
    mean, std = (np.array(record["unknowns"][name][key]) for key in ("mean", "std"))
    _band(axes, time_axis(axes, record, ends), mean, std)
    if (limit := _limit_of(record, [name])) is not None:
        _limit_line(axes, limit)
    axes.set_ylabel(headed("Estimate", unit))
    legend_above(axes)
    last = with_error(mean[-1], std[-1], unit)
    return f"In the interval that ends {at_time(record, ends[-1])} it is {last}."


def _side_by_side(record: Record, names: list[str], axes: Axes) -> str:
    mean, std = (
        np.array([record["unknowns"][name][key] for name in names]) for key in ("mean", "std")
    )
    bars: Record = {"fmt": "o", "color": style.INSTALLED, "ecolor": style.FLOW, "capsize": 4}
    axes.errorbar(mean, range(len(names)), xerr=BAND * std, label="Estimate and 95% band", **bars)
    unit = unit_of(record, names[0])
    axes.set_xlabel(headed("Estimate", unit))
    axes.locator_params(axis="x", nbins=5)
    name_rows(axes, names)
    if (limit := _limit_of(record, names)) is not None:
        _limit_line(axes, limit)
    legend_above(axes)
    largest = int(mean.argmax())
    figure = with_error(mean[largest], std[largest], unit)
    return f"The largest estimate is that of {names[largest]}: {figure}."


def unknown_charts(record: Record) -> list[Chart]:
    """Constant unknowns that share a unit side by side, and each that changes against time."""
    by_unit: dict[str, list[str]] = {}
    changing = []
    for name, found in record["unknowns"].items():
        if np.ndim(found["mean"]) == 0 and unit_of(record, name):
            by_unit.setdefault(unit_of(record, name), []).append(name)
        elif np.ndim(found["mean"]) == 1 and name in record["changing"]:
            changing.append(name)
    charts = [
        chart("How do they compare?", partial(_side_by_side, record, names), size_for(len(names)))
        for names in by_unit.values()
        if len(names) > 1
    ]
    return charts + [
        chart(f"How does {name} change?", partial(_changing, record, name))
        for name in changing[:MOST_CHARTS]
    ]
