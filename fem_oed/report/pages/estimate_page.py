"""The report of an estimate."""

from collections.abc import Iterator
from pathlib import Path

from fem_oed.report import estimate_findings
from fem_oed.report.pages import estimate_charts
from fem_oed.report.pages.estimate_charts import SiteReadings
from fem_oed.report.pages.page import method_rows, picture, write_page
from fem_oed.report.wording import Record, counted, number, stated
from fem_oed.runtime.tables import Table


def _method(record: Record) -> Iterator[list[str]]:
    """The method's terms, for a reader who wants them."""
    words = "The most probable state and unknowns, given the model and the readings (4D-Var)."
    if record.get("ensemble"):
        words = "The best linear estimate from the readings, by an ensemble smoother."
    yield ["Estimate", words + " The model is taken to be perfect." * record["strong"]]
    yield [
        "Error and band",
        "An error is the posterior standard deviation; at the candidate sites, its root mean "
        "square over all sites and times. A band reaches 1.96 errors to either side, and should "
        "hold the true value 19 times in 20. Readings scatter beyond it by their own noise.",
    ]
    if stated(record, "limit") is not None:
        yield [
            "Chance",
            "That the true value at one place and time is above the limit, if errors are Gaussian.",
        ]
    if record["readings"]:
        yield [
            "Misfit",
            f"{estimate_findings.misfit(record)}. It measures how far the estimate is from the "
            "readings and from the model, each against its uncertainty. The log likelihood of the "
            f"readings is {number(record['log_likelihood'], 6)}.",
        ]
    yield from method_rows(record)


def write_estimate_report(
    path: Path,
    record: Record,
    readings: SiteReadings,
    *,
    overview: Table | None = None,
    state_picture: Path | None = None,
    unknowns_picture: Path | None = None,
) -> None:
    """Write the page for a record like that of estimate.json. Pictures are PNG files."""
    lead, *paragraphs = estimate_findings.conclusions(record)
    sites, read = (
        estimate_charts.site_charts(record, readings),
        estimate_charts.read_sites(readings),
    )
    choice = f"Of {counted(len(read), 'site')}, these {len(sites)} agree least with the estimate."
    kind = f"Estimate from {'simulated ' * record['simulated']}readings"
    write_page(
        path,
        "estimate.html",
        record,
        kind=kind if record["readings"] else "Forecast with no readings",
        overview=overview,
        unused=("design", "scenarios", "fit", *["model_error"] * record["strong"]),
        lead=lead,
        headlines=estimate_findings.headlines(record),
        paragraphs=paragraphs,
        target=estimate_findings.target_table(record),
        is_forecast=estimate_charts.last_read(readings) is not None,
        forecast_charts=estimate_charts.forecast_charts(record, readings),
        unknowns=estimate_findings.unknowns_table(record),
        unknown_charts=estimate_charts.unknown_charts(record),
        unknowns_picture=picture(unknowns_picture),
        site_charts=sites,
        site_note=choice * (len(sites) < len(read)),
        state_picture=picture(state_picture),
        method=Table(list(_method(record))),
    )
