"""The report of a fit."""

from pathlib import Path
from typing import Any

from fem_oed.operators.time import TimeGrid
from fem_oed.report.fit_charts import correlation_charts, validation_charts
from fem_oed.report.page import write_page


def write_fit_report(path: Path, record: dict[str, Any], time: TimeGrid) -> None:
    """Write the page for a record like that of fit.json."""
    write_page(
        path,
        "fit.html",
        record,
        validation_charts=validation_charts(record["validation"], time),
        correlation_charts=correlation_charts(record["correlations"], time),
    )
