"""The report of a design."""

from collections.abc import Iterator
from pathlib import Path

from fem_oed.report import design_findings, design_tables
from fem_oed.report.inputs import value_words
from fem_oed.report.measures import Measure, about, main_error, quantity
from fem_oed.report.pages import design_charts
from fem_oed.report.pages.page import method_rows, picture, write_page
from fem_oed.report.wording import Record, amount, capital, number, stated
from fem_oed.runtime.tables import Table

_ERRORS = {
    "sites": "At the candidate sites it is the root mean square over all of them, chosen or not, "
    "and over the reading times.",
    "end": "At the last time it is the root mean square over all values of the state.",
}


def _typical(record: Record) -> str:
    drawn = record.get("random_designs")
    count = (drawn or record["typical_design"])["count"]
    words = (
        f"A typical random design is the middle one of {count:,} that meet the same constraints."
    )
    if drawn:
        return words
    return (
        f"{words} They are ranked as the search ranks them, and it is scored on the whole record."
    )


def _method(record: Record) -> Iterator[list[str]]:
    """The method's terms, for a reader who wants them."""
    search = capital(value_words("method", record["method"]))
    yield ["Aim", design_findings.aim(record)]
    yield ["Search", f"{search}. {design_findings.optimality(record)}"]
    if design_findings.chance(record):
        yield ["Chance", _typical(record)]
    error = "The standard deviation: before the readings the prior's, and then the posterior's. "
    error += _ERRORS.get((record.get("expected_error") or {}).get("of", ""), "")
    if uncertain := record.get("target_std_error"):
        error += (
            f"The target's is itself uncertain by {amount(uncertain, Measure(record).unit, 2)}."
        )
    yield ["Error", error.strip()]
    yield [
        "Information",
        f"The readings are expected to tell {about(record)}{number(record['eig'])} nats about all "
        "that is uncertain. Each 0.69 nats is worth as much as halving the error of one "
        f"independent quantity. Φ, twice the information, is {number(record['phi'], 6)}.",
    ]
    if record["phi_strong"] not in (None, record["phi"]):
        yield [
            "Model error",
            "The model is taken to be imperfect, and every error and every design here is judged "
            "with that counted. The information therefore includes what the readings tell about "
            "the model's own error. With a perfect model more would be known beforehand, and these "
            f"readings would add {number(record['phi_strong'] / 2)} nats.",
        ]
    yield from method_rows(record)


def _ranking_note(record: Record) -> str:
    noun, installed = (
        design_findings.bought(record),
        any(each["fixed"] for each in record["sensors"]),
    )
    note = (
        "What is installed comes first, then the rest best first." if installed else "Best first."
    )
    if design_findings.has_gains(record):
        measure = Measure(record)
        if measure.is_error:
            note += f" “Error so far” is the target's with that {noun} and those above it."
        else:
            note += f" “Adds” is the {measure.name} that a {noun} adds to those above it."
            if not measure.is_custom:
                note += " It is in nats: 0.69 nats is worth as much as halving one error."
    if design_findings.noun(record) == "candidate":
        note += " One that has several sites shows the position of its first."
    return note


def write_report(
    path: Path,
    record: Record,
    *,
    overview: Table | None = None,
    sensor_picture: Path | None = None,
    std_picture: Path | None = None,
    std_note: str = "",
    std_by_time: Record | None = None,
) -> None:
    """Write the report of a design. Parts that are None are left out.

    Args:
        path: The HTML file.
        record: The design, as in design.json.
        overview: The problem in a few lines.
        sensor_picture: A PNG file of the sensors.
        std_picture: A PNG file of the prior and posterior standard deviation.
        std_note: What that picture shows and how it was computed.
        std_by_time: Lists "times", "prior" and "posterior": the standard deviation as the
            root mean square over the candidates.
    """
    benefit = list(design_findings.benefit(record))
    if main_error(record) or record.get("unknowns"):
        benefit.append("An error is one standard deviation.")
    chance, optimality = design_findings.chance_sentence(record), design_findings.optimality(record)
    ignoring = design_findings.without_model_error(record)
    write_page(
        path,
        "report.html",
        record,
        kind="Sampling plan" if record.get("choose_times") else "Sensor placement",
        overview=overview,
        unused=("fit", "readings"),
        lead=design_findings.action(record),
        headlines=design_findings.headlines(record),
        paragraphs=[
            " ".join(benefit),
            " ".join(design_findings.demands(record)),
            f"{chance} {optimality}" if chance else optimality.replace("It", "This", 1),
            design_findings.smaller_design(record),
            ignoring and f"The design allows for the model's own error. Ignoring that {ignoring}.",
        ],
        noun=design_findings.bought(record),
        quantity=quantity(record),
        unit=stated(record, "unit"),
        sensor_picture=picture(sensor_picture),
        ranking=design_tables.ranking(record),
        ranking_note=_ranking_note(record),
        visits=design_tables.visits(record),
        schedule=design_charts.schedule_chart(record),
        unknowns=design_tables.unknowns(record),
        scenarios=design_tables.scenarios(record),
        charts=design_charts.planner_charts(record),
        std_picture=picture(std_picture),
        std_note=std_note,
        std_chart=design_charts.error_chart(record, std_by_time) if std_by_time else None,
        instruments=design_tables.instruments(record),
        method=Table(list(_method(record))),
    )
