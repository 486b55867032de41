"""The report of a fit."""

from collections.abc import Iterator
from pathlib import Path

from fem_oed.report.inputs import fitted_cells, setting_words, value_words
from fem_oed.report.measures import about, quantity
from fem_oed.report.pages.fit_charts import correlation_charts, validation_charts
from fem_oed.report.pages.page import method_rows, write_page
from fem_oed.report.wording import Record, amount, counted, headed, number, some_of, stated, when
from fem_oed.runtime.tables import Table

_HONEST = (0.9, 0.98)  # the shares of readings within their 95% bands that count as about right


def _headlines(record: Record) -> Iterator[tuple[str, str]]:
    validation = record["validation"]
    if validation["count"]:
        error = amount(validation["rmse"], stated(record, "unit"))
        yield "≈ " * bool(about(record)) + error, "prediction error at a site that is left out"
        yield f"{validation['coverage']:.1%}", "of readings within their 95% bands"
    yield f"{record['readings']:,}", f"readings from {counted(len(validation['sites']), 'site')}"


def _conclusions(record: Record) -> Iterator[str]:
    validation = record["validation"]
    if validation["count"]:
        error = about(record) + amount(validation["rmse"], stated(record, "unit"))
        yield (
            f"The fitted model predicts {quantity(record)} at a site from the other sites' "
            f"readings with an error of {error}."
        )
        share = validation["coverage"]
        verdict = "too small" if share < _HONEST[0] else "about right"
        verdict = "on the cautious side" if share > _HONEST[1] else verdict
        yield (
            f"Its 95% bands hold {share:.1%} of the readings that were left out, so the errors "
            f"that it states are {verdict}."
        )
    readings, until = counted(record["readings"], "reading"), when(record, record["until"])
    words = f"The model was fitted to {readings}, up to {until}."
    if not record["converged"]:
        words += " The search ended early, so the values may not be the best. Fit again from them."
    if open_ones := [f"“{setting_words(record, key)[0]}”" for key in record["undetermined"]]:
        words += f" The readings do not determine {some_of(open_ones)}."
    yield words


def _in_words(record: Record, warning: str) -> str:
    """A warning with the settings' names in place of their keys."""
    for key in sorted(record["values"], key=len, reverse=True):
        if (name := setting_words(record, key)[0]) != key:
            warning = warning.replace(key, f"“{name}”")
    return warning


def _settings(record: Record) -> Table:
    rows = []
    for key in record["values"]:
        *cells, remark = fitted_cells(record, key)
        rows.append([setting_words(record, key)[0] + f" ({remark})" * bool(remark), *cells])
    return Table(rows, ["Setting", "Value", "Standard error", "Unit"]).filled()


def _sites(record: Record) -> Table:
    learnt, unit, rows = record["sites"], stated(record, "unit"), []
    for site in record["validation"]["sites"]:
        share = f"{site['coverage']:.1%}" if site["count"] else "–"
        own = [
            number(learnt[key][site["name"]], 3) if learnt else ""
            for key in ("offsets", "noise_std")
        ]
        rows.append([site["name"], f"{site['count']:,}", number(site["rmse"], 3), share, *own])
    headings = ["Site", "Readings tested", headed("Prediction error", unit), "Within 95% bands"]
    return Table(rows, [*headings, headed("Offset", unit), headed("Noise", unit)]).filled()


def _learnt(record: Record) -> str:
    learnt, unit = record["sites"], stated(record, "unit")
    days = some_of([number(cycle["days"]) for cycle in learnt["cycles"]])
    both, model, own = (amount(learnt["errors"][key], unit) for key in ("both", "model", "record"))
    return (
        f"Each site has its own offset and noise{f', and cycles of {days} days' * bool(days)}. The "
        f"covariance between the sites is {learnt['model_share']:.0%} the model's, and the rest "
        "the record's. With a few random sites read at one time, that gave a prediction error of "
        f"{both} at the others; the model's alone gave {model}, and nearly the record's alone "
        f"{own}."
    )


def _method(record: Record) -> Iterator[list[str]]:
    """The method's terms, for a reader who wants them."""
    search = "reached a maximum" if record["converged"] else "did not reach a maximum"
    yield [
        "Fit",
        f"The values make the readings most likely. The search {search} in "
        f"{record['evaluations']} evaluations, at a log likelihood of "
        f"{number(record['log_likelihood'], 6)}.",
    ]
    yield [
        "Standard error",
        "It holds if the model has the right form and its errors are Gaussian.",
    ]
    left_out = (
        "The root mean square of a site's readings less what the other sites predict, with the "
        "settings as fitted to all."
    )
    if record["sites"]:
        left_out += (
            " Each fifth of the record is predicted with what the rest teaches of the sites."
        )
    yield ["Prediction error", left_out]
    if record["sites"]:
        yield ["The sites' record", _learnt(record)]
    yield from method_rows(record)


def write_fit_report(path: Path, record: Record, overview: Table | None = None) -> None:
    """Write the page for a record like that of fit.json."""
    lead, *paragraphs = _conclusions(record)
    write_page(
        path,
        "fit.html",
        record,
        kind="Fit to past readings",
        overview=overview,
        unused=("design", "scenarios"),
        lead=lead,
        headlines=_headlines(record),
        paragraphs=paragraphs,
        warnings=[_in_words(record, warning) for warning in record["warnings"]],
        settings=_settings(record),
        time_unit=record["time_unit"] and value_words("unit", record["time_unit"]),
        tests=validation_charts(record),
        correlations=correlation_charts(record),
        sites=_sites(record),
        method=Table(list(_method(record))),
    )
