"""Results as text for a terminal."""

from typing import Any

import numpy as np

from fem_oed.report.wording import has_gains, intact_value, noun, unit_of

Record = dict[str, Any]


def _rows(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _table(heading: list[str], rows: list[list[str]]) -> list[str]:
    """A table after a blank line, or nothing if it has no rows."""
    return ["", *_rows([heading, *rows])] if rows else []


def _point(position: list[float] | None) -> str:
    # Rounding at the size of the largest coordinate hides the 1e-17 of a grid's middle.
    size = max(map(abs, position or [0]))
    return ", ".join(f"{x if abs(x) > 1e-14 * size else 0:.9g}" for x in position or [])


def _demands(record: Record) -> list[list[str]]:
    """The rows of the scenarios' combination, the worst loss and the goal."""
    rows = []
    if scenarios := record.get("scenarios"):
        label = f"{record['combine'].capitalize()} of {len(scenarios)} scenario"
        rows.append([label + "s" * (len(scenarios) > 1), f"value = {intact_value(record):.10g}"])
    if loss := record.get("worst_loss"):
        left = f"value = {record['value']:.10g}"
        if "target_std_posterior" in loss:
            left += f", standard deviation {loss['target_std_posterior']:.4g}"
        rows.append(["After the worst loss", f"{left} (without {', '.join(loss['names'])})"])
    if goal := record.get("goal"):
        proof = "proved" if goal["proved_cheapest"] else "not proved"
        rows.append(["Goal", f"{goal['std']:.6g} is met; {proof} that no cheaper design meets it"])
    return rows


def _scenarios(record: Record) -> list[str]:
    """A table of the design's figure in each scenario, and of the best for that one alone."""
    key, heading = "value", "Value"
    if "variance_removed" in record:
        key, heading = "target_std_posterior", "Std after"
    rows = []
    for entry in record.get("scenarios") or ():
        best = [f"{entry['best_alone'][key]:.6g}"] if "best_alone" in entry else []
        rows.append([entry["name"], f"{entry['weight']:.3g}", f"{entry[key]:.6g}", *best])
    headings = ["Scenario", "Weight", heading, "Best found for it alone"]
    return _table(headings[: max(map(len, rows), default=0)], rows)


def scores(record: Record) -> str:
    """The figures of a design or an evaluation."""
    gain = f"{record['eig']:.8g} nats (phi = {record['phi']:.10g}"
    gain += f" +- {record['standard_error']:.3g})" if "standard_error" in record else ")"
    rows = [["Expected information gain", gain]]
    if record.get("about_target"):
        about = f"{intact_value(record) / 2:.8g} nats (value = {intact_value(record):.10g})"
        rows.append(["About the target alone", about])
    if record.get("phi_strong") not in (None, record["phi"]):
        rows.append(["Without model error", f"phi = {record['phi_strong']:.10g}"])
    if "variance_removed" in record:
        change = f"{record['target_std_prior']:.4g} to {record['target_std_posterior']:.4g}"
        rows.append(["Variance removed", f"{record['variance_removed']:.8g}"])
        rows.append(["Target's standard deviation", change])
    rows += _demands(record)
    if record.get("proved_optimal"):
        rows.append(["Optimality", "proved"])
    elif record.get("upper_bound") is not None and record["value"] > 0:
        gap = record["upper_bound"] / record["value"] - 1
        rows.append(["Optimality", f"no design exceeds {record['upper_bound']:.7g} (+{gap:.2%})"])
    if record.get("time_limit_reached"):
        rows.append(["Search", "ended by the time limit"])
    if any(sensor["cost"] != 1 for sensor in record["sensors"]):
        rows.append(["Cost", f"{record['cost']:.10g}"])
    route = record["route"] + ", about the prior mean (linearised)" * record["linearised"]
    unknowns = [
        [name, f"{std['std_prior']:.4g}", f"{std['std_posterior']:.4g}", unit_of(record, name)]
        for name, std in (record.get("unknowns") or {}).items()
    ]
    heading = ["Unknown", "Std before", "Std after", ""]
    return "\n".join(
        [*_rows([*rows, ["Route", route]]), *_table(heading, unknowns), *_scenarios(record)]
    )


def design(record: Record) -> str:
    """A design's sensors, best first, each with what it adds to those above; then its scores."""
    sensors = {sensor["index"]: sensor for sensor in record["sensors"]}
    nats = record["criterion"] == "eig"
    ordered = [sensors[step["index"]] for step in record["gain_curve"]]
    columns = {
        "Sensor": [sensor["name"] for sensor in ordered],
        "Position": [_point(sensor["position"]) for sensor in ordered],
    }
    if has_gains(record):
        added = np.diff([step["value"] for step in record["gain_curve"]], prepend=0.0)
        heading, unit = ("Adds (nats)", 2) if nats else ("Adds", 1)
        columns[heading] = [f"{each / unit:.5g}" for each in added]
    columns[""] = ["installed" if sensor["fixed"] else "" for sensor in ordered]
    rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    title = f"{len(sensors)} of {record['candidates']} {noun(record)}, by {record['method']}"
    return "\n".join([title, *_rows(rows), "", scores(record)])


def _rms(table: list[list[float]]) -> float:
    return float((sum(x * x for row in table for x in row) / sum(map(len, table))) ** 0.5)


def _span(values: Any) -> str:
    """A number, or the range of one that differs between windows or has several parts."""
    return " to ".join(dict.fromkeys([f"{np.min(values):.4g}", f"{np.max(values):.4g}"]))


def validated(scores: Record) -> str:
    """How well some readings were predicted."""
    return (
        f"{scores['count']:,}: rms error {scores['rmse']:.4g}, "
        f"{scores['coverage']:.1%} within their 95% intervals"
    )


def estimate(record: Record) -> str:
    """The figures of an assimilation."""
    count, prior_std = record["readings"], _rms(record["prior_std"])
    if count:
        rows = [
            ["Readings", str(count)],
            ["CG iterations", str(record["iterations"])],
            ["Cost", f"{record['cost']:.8g} (about {count / 2:g} if the case is right)"],
            ["Standard deviation", f"{prior_std:.4g} to {_rms(record['std']):.4g} (rms)"],
        ]
        if record.get("log_likelihood") is not None:
            rows.append(["Log likelihood", f"{record['log_likelihood']:.8g}"])
    else:
        rows = [
            ["Readings", "none, so this is the prior"],
            ["Standard deviation", f"{prior_std:.4g} (rms)"],
        ]
    if held_out := record.get("validation"):
        rows.append(["Readings held out", validated(held_out)])
    if target := record.get("target"):
        throughout, last = _rms(target["std"]), _rms(target["std"][-1:])
        spread = f"{throughout:.4g} over all times, {last:.4g} at the end (rms)"
        rows.append(["At the target's points", f"standard deviation {spread}"])
    if average := record.get("target_mean"):
        rows.append(["Target's mean", f"{average['mean']:.6g} +- {average['std']:.4g}"])
    if record.get("linearised"):
        rows.append(["Model", "linearised about the prior mean"])
    unknowns = []
    for name, found in (record.get("unknowns") or {}).items():
        over = "(least to greatest)" if isinstance(found["mean"], list) else ""
        note = f"{unit_of(record, name)} {over}".strip()
        unknowns.append([name, _span(found["mean"]), _span(found["std"]), note])
    return "\n".join([*_rows(rows), *_table(["Unknown", "Estimate", "Std", ""], unknowns)])


def fitted(record: Record) -> str:
    """The values of a fit, and how well it predicts."""
    settings = [
        [
            name,
            f"{value:.6g}",
            "" if error is None else f"{error:.3g}",
            "see the warning" * (name in record["undetermined"]),
        ]
        for name, value in record["values"].items()
        for error in [record["standard_errors"][name]]
    ]
    search = "reached a maximum" if record["converged"] else "did not reach a maximum"
    rows = [
        ["Readings", f"{record['readings']:,} from {len(record['validation']['sites'])} site(s)"],
        ["Log likelihood", f"{record['log_likelihood']:.8g}"],
        ["Search", f"{search} in {record['evaluations']} evaluations"],
    ]
    if record["time_unit"]:
        rows.insert(0, ["Unit of times and rates", record["time_unit"]])
    if sites := record["sites"]:
        share = f"{sites['model_share']:.0%} the model's and the rest the record's"
        rows.append(["Covariance at the sites", share])
    if record["validation"]["count"]:
        rows.append(["Each site left out", validated(record["validation"])])
    return "\n".join(
        [*_rows([["Setting", "Value", "Standard error", ""], *settings]), "", *_rows(rows)]
    )


def checked(record: Record) -> str:
    """What `check` found."""
    held = "whole" if record["gram_held_whole"] else "by columns"
    memory = f"about {record['memory_gb']:.2g} GB of {record['memory_available_gb']:.3g} GB a rank"
    smear = f"{record['numerical_diffusion']:.3g}"
    smear += f", up to {record['numerical_diffusion_ratio']:.3g} times the diffusivity"
    later, steps = record.get("steps_checked_later"), f"{record['steps']:,} steps"
    if record.get("scheme") == "steady":
        steps, smear = "steady states", ""
    rows = [
        ["Extent", " to ".join(f"({_point(corner)})" for corner in record["extent"])],
        ["Mesh", f"{record['cells']:,} cells, {record['unknowns']:,} nodal values"],
        ["Time", f"{steps} in {record['windows']:,} windows"],
        ["Candidates", f"{record['candidates']:,}; G has {record['readings']:,} rows, held {held}"],
        ["Scenarios", str(record.get("scenarios") or "")],
        ["Uncertain", ", ".join(record.get("uncertainties", ()))],
        ["Route", record.get("route", "")],
        ["Memory", memory],
        ["Cell Peclet number", f"{record['cell_peclet']:.3g}"],
        ["Numerical diffusion", smear],
        ["Checked in the run", f"{later:,} of the steps' coefficients" if later else ""],
        ["Warnings", str(len(record["warnings"]) or "none")],
    ]
    return "\n".join(["The case is valid.", *_rows([row for row in rows if row[1]])])
