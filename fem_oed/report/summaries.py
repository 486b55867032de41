"""Results as text for a terminal."""

from typing import Any

Record = dict[str, Any]


def _rows(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _point(position: list[float] | None) -> str:
    # Rounding at the size of the largest coordinate hides the 1e-17 of a grid's middle.
    size = max(map(abs, position or [0]))
    return ", ".join(f"{x if abs(x) > 1e-14 * size else 0:.9g}" for x in position or [])


def scores(record: Record) -> str:
    """The figures of a design or an evaluation."""
    gain = f"{record['eig']:.8g} nats (phi = {record['phi']:.10g}"
    gain += f" +- {record['standard_error']:.3g})" if "standard_error" in record else ")"
    rows = [["Expected information gain", gain]]
    if record.get("phi_strong") not in (None, record["phi"]):
        rows.append(["Without model error", f"phi = {record['phi_strong']:.10g}"])
    if "variance_removed" in record:
        change = f"{record['target_std_prior']:.4g} to {record['target_std_posterior']:.4g}"
        rows.append(["Variance removed", f"{record['variance_removed']:.8g}"])
        rows.append(["Target's standard deviation", change])
    if record.get("proved_optimal"):
        rows.append(["Optimality", "proved"])
    elif record.get("upper_bound") is not None and record["value"] > 0:
        gap = record["upper_bound"] / record["value"] - 1
        rows.append(["Optimality", f"no design exceeds {record['upper_bound']:.7g} (+{gap:.2%})"])
    if record.get("time_limit_reached"):
        rows.append(["Search", "ended by the time limit"])
    if any(sensor["cost"] != 1 for sensor in record["sensors"]):
        rows.append(["Cost", f"{record['cost']:.10g}"])
    route = (
        record["route"] + ", about the background trajectory (linearised)" * record["linearised"]
    )
    return "\n".join(_rows([*rows, ["Route", route]]))


def design(record: Record) -> str:
    """A design's sensors, best first, each with what it adds to those above; then its scores."""
    sensors = {sensor["index"]: sensor for sensor in record["sensors"]}
    nats = record["criterion"] == "eig"
    rows, before = [["Sensor", "Position", "Adds (nats)" if nats else "Adds", ""]], 0.0
    for step in record["gain_curve"]:
        sensor, added = sensors[step["index"]], (step["value"] - before) / (2 if nats else 1)
        status = "installed" if sensor["fixed"] else ""
        rows.append([sensor["name"], _point(sensor["position"]), f"{added:.5g}", status])
        before = step["value"]
    title = f"{len(sensors)} of {record['candidates']} sites, by {record['method']}"
    return "\n".join([title, *_rows(rows), "", scores(record)])


def estimate(record: Record) -> str:
    """The figures of an assimilation."""

    def rms(table: list[list[float]]) -> float:
        return float((sum(x * x for row in table for x in row) / sum(map(len, table))) ** 0.5)

    rows = [
        ["Readings", str(record["readings"])],
        ["CG iterations", str(record["iterations"])],
        ["Cost", f"{record['cost']:.8g} (about {record['readings'] / 2:g} if the case is right)"],
        ["Standard deviation", f"{rms(record['prior_std']):.4g} to {rms(record['std']):.4g} (rms)"],
    ]
    return "\n".join(_rows(rows))


def checked(record: Record) -> str:
    """What `check` found."""
    held = "whole" if record["gram_held_whole"] else "by columns"
    memory = f"about {record['memory_gb']:.2g} GB of {record['memory_available_gb']:.3g} GB a rank"
    smear = f"{record['numerical_diffusion']:.3g}"
    smear += f", up to {record['numerical_diffusion_ratio']:.3g} times the diffusivity"
    rows = [
        ["Extent", " to ".join(f"({_point(corner)})" for corner in record["extent"])],
        ["Mesh", f"{record['cells']:,} cells, {record['unknowns']:,} unknowns"],
        ["Time", f"{record['steps']:,} steps in {record['windows']:,} windows"],
        ["Candidates", f"{record['candidates']:,}; G has {record['readings']:,} rows, held {held}"],
        ["Memory", memory],
        ["Cell Peclet number", f"{record['cell_peclet']:.3g}"],
        ["Numerical diffusion", smear],
        ["Warnings", str(len(record["warnings"]) or "none")],
    ]
    return "\n".join(["The case is valid.", *_rows(rows)])
