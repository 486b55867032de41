"""Results in brief, for a terminal or a notebook."""

from collections.abc import Iterable, Iterator, Sequence

from fem_oed.report import design_findings, design_tables, estimate_findings
from fem_oed.report.inputs import fitted_cells, value_words
from fem_oed.report.measures import (
    Measure,
    about,
    intact_value,
    main_error,
    subject,
    target_unit,
    target_words,
)
from fem_oed.report.nonlinear import nonlinear_rows
from fem_oed.report.wording import Record, amount, counted, number, point, stated
from fem_oed.runtime.tables import Block, Table, as_text, shortened

Row = Sequence[str | None]


def _labelled(rows: Iterable[Row]) -> Table:
    """A table of those labels that have something beside them."""
    return Table([[label or "", text] for label, text in rows if text])


def _figures(record: Record) -> Iterator[Row]:
    """What a design buys, and costs."""
    measure, roughly = Measure(record), about(record)
    if (measure.is_error or record.get("about_target")) and subject(record)["kind"] != "values":
        yield "Target", target_words(record)
    if error := main_error(record):
        yield error.label, error.words(roughly)
        if error.installed is not None:
            yield "With only what is installed", roughly + amount(error.installed, error.unit)
    if not measure.is_error:
        figure = roughly + measure.text(measure.of(intact_value(record)))
        if "standard_error" in record:
            figure += f" (standard error {number(record['standard_error'] / 2, 2)})"
        yield measure.name.capitalize(), figure
    yield "Figures are for", design_findings.combination(record)
    if "worst_loss" in record:
        yield "After the worst loss", design_findings.worst_loss(record)
    if goal := record.get("goal"):
        proof = "proved" if goal["proved_cheapest"] else "not proved"
        yield (
            "Goal",
            f"{design_findings.goal(record)} is met; {proof} that no cheaper design meets it",
        )
    if design_findings.has_costs(record):
        yield "Cost", design_findings.cost(record)


def _comparisons(record: Record) -> Iterator[Row]:
    """How a chosen design stands among others."""
    if found := design_findings.chance(record):
        yield "Against chance", design_findings.against_chance(record)
        yield "", "The choice hardly matters." * found.hardly_matters
    yield "Ignoring model error", design_findings.without_model_error(record)
    bound = design_findings.bound(record) or "a better design may exist"
    yield "Optimality", "proved the best" if record["proved_optimal"] else bound
    ending = ", ended by the time limit" if record["time_limit_reached"] else ""
    yield "Search", value_words("method", record["method"]) + ending


def _route(record: Record) -> Iterator[Row]:
    yield from nonlinear_rows(record)
    yield "Route", record["route"] + ("" if record["exact"] else "; the figures are estimates")


def _scores(record: Record, more: Iterable[Row]) -> list[Block]:
    rows = [*_figures(record), *more]
    if Measure(record).name != "information":
        rows.append(("Information in all", about(record) + amount(record["eig"], "nats", 4)))
    rows += _route(record)
    return [_labelled(rows), design_tables.unknowns(record), design_tables.scenarios(record)]


def _size(record: Record) -> str:
    candidates = counted(record["candidates"], design_findings.noun(record))
    return f"{len(record['sensors']):,} of {candidates}"


def design_blocks(record: Record) -> list[Block]:
    """A design's sensors, each with what it brings after those above it; then its figures."""
    return [
        stated(record, "title") or "",
        _size(record),
        design_tables.ranking(record),
        *_scores(record, _comparisons(record)),
    ]


def evaluation_blocks(record: Record) -> list[Block]:
    """The figures of a given design, and the constraints that it breaks."""
    breaches = enumerate(record.get("breaches") or ())
    remarks = [("Outside the constraints" * (not place), each) for place, each in breaches]
    return [stated(record, "title") or "", _size(record), *_scores(record, remarks)]


def _estimate_rows(record: Record) -> Iterator[Row]:
    count = f"{record['readings']:,}" + ", simulated" * record.get("simulated", False)
    yield "Readings", count if record["readings"] else "none, so this is the prior"
    if stated(record, "limit") is not None:
        yield (
            f"Chance of exceeding {estimate_findings.limit(record)}",
            estimate_findings.exceedance(record),
        )
    if average := record.get("target_mean"):
        unit = target_unit(record)
        figure = estimate_findings.with_error(average["mean"], average["std"], unit, "+-")
        yield "Target", f"{about(record)}{figure}, {target_words(record)}"
    yield "Error at the candidate sites", estimate_findings.site_error(record)
    if held_out := record.get("validation"):
        yield "Readings held out", estimate_findings.prediction(held_out, stated(record, "unit"))
    if record["readings"]:
        yield "Misfit", estimate_findings.misfit(record)
        yield "Log likelihood", f"{record['log_likelihood']:.8g}"
        yield "CG iterations", str(record["iterations"] or "")
    yield from _route(record)


def estimate_blocks(record: Record) -> list[Block]:
    """The figures of an assimilation."""
    target = estimate_findings.target_table(record)
    return [
        stated(record, "title") or "",
        _labelled(_estimate_rows(record)),
        *shortened([target]),
        estimate_findings.unknowns_table(record),
    ]


def _fitted_settings(record: Record) -> Table:
    """The values of a fit, under the keys by which a case sets them."""
    rows = [[key, *fitted_cells(record, key)] for key in record["values"]]
    return Table(rows, ["Setting", "Value", "Standard error", "Unit", ""]).filled()


def fit_blocks(record: Record) -> list[Block]:
    """The values of a fit, and how well it predicts."""
    validation = record["validation"]
    search = "reached a maximum" if record["converged"] else "did not reach a maximum"
    rows: list[Row] = [
        ("Unit of times and rates", record["time_unit"]),
        ("Readings", f"{record['readings']:,} from {counted(len(validation['sites']), 'site')}"),
        ("Log likelihood", f"{about(record)}{record['log_likelihood']:.8g}"),
        ("Search", f"{search} in {record['evaluations']} evaluations"),
    ]
    if sites := record["sites"]:
        share = f"{sites['model_share']:.0%} the model's and the rest the record's"
        rows.append(("Covariance at the sites", share))
    if validation["count"]:
        predicted = estimate_findings.prediction(validation, stated(record, "unit"))
        rows.append(("Each site left out", predicted))
    rows += nonlinear_rows(record)
    return [stated(record, "title") or "", _fitted_settings(record), _labelled(rows)]


def design(record: Record) -> str:
    """A design as the command prints it."""
    return as_text(design_blocks(record))


def scores(record: Record) -> str:
    """An evaluation, likewise."""
    return as_text(evaluation_blocks(record))


def estimate(record: Record) -> str:
    """An estimate, likewise."""
    return as_text(estimate_blocks(record))


def fitted(record: Record) -> str:
    """A fit, likewise."""
    return as_text(fit_blocks(record))


def checked(record: Record) -> str:
    """What `check` found."""
    held = "whole" if record["gram_held_whole"] else "in parts"
    readings = f"{record['readings']:,} from all candidates; their covariance is held {held}"
    names = {"background": "the initial state", "model_error": "model error"}
    memory = f"about {record['memory_gb']:.2g} GB of {record['memory_available_gb']:.3g} GB a rank"
    smear = f"{record['numerical_diffusion']:.3g}"
    smear += f", up to {record['numerical_diffusion_ratio']:.3g} times the diffusivity"
    later, steps = record.get("steps_checked_later"), f"{record['steps']:,} steps"
    if record.get("scheme") == "steady":
        steps, smear = "steady states", ""
    rows = [
        ["Extent", " to ".join(f"({point(corner)})" for corner in record["extent"])],
        ["Mesh", f"{record['cells']:,} cells, {record['unknowns']:,} nodal values"],
        ["Time", f"{steps} in {record['windows']:,} windows"],
        ["Candidates", f"{record['candidates']:,}"],
        ["Readings", readings],
        ["Draws", str(record.get("draws") or "")],
        ["Scenarios", str(record.get("scenarios") or "")],
        ["Uncertain", ", ".join(names.get(name, name) for name in record.get("uncertainties", ()))],
        ["Route", record.get("route", "")],
        ["Memory", memory],
        ["Cell Peclet number", f"{record['cell_peclet']:.3g}"],
        ["Numerical diffusion", smear],
        ["Checked in the run", f"{later:,} of the steps' coefficients" if later else ""],
        ["Warnings", str(len(record["warnings"]) or "none")],
    ]
    return f"The case is valid.\n{as_text([_labelled(rows)])}"
