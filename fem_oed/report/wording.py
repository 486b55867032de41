"""A design's record in plain words."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # it would start MPI in the process that draws
    from fem_oed.operators.time import TimeGrid

_MEASURES = {"eig": "Φ", "variance": "variance removed", "custom": "your criterion"}
_LEFT = {"eig": "nats", "variance": "standard deviation", "custom": "on your criterion"}


def number(value: float | None, digits: int = 4) -> str:
    """A number to so many digits, written out in full up to a billion."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def moment(time: float, start: datetime | None) -> str:
    """A time as a caption: with the date of time 0, the date so many seconds later."""
    if start is None or time > (datetime.max - start.replace(tzinfo=None)).total_seconds():
        return f"t = {time:.6g}"
    when = start + timedelta(seconds=float(time))
    return f"{when:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").removesuffix(".").removesuffix(":00")


def moment_in(grid: "TimeGrid", time: float) -> str:
    """The same for a time of the model."""
    return moment(time * grid.unit_seconds, grid.start)


def measure(record: dict[str, Any]) -> str:
    """The name of what the design maximises."""
    return "Φ of the target" if record.get("about_target") else _MEASURES[record["criterion"]]


def axis_name(record: dict[str, Any]) -> str:
    """The same for an axis."""
    name = measure(record)
    return f"Information {name}" if record["criterion"] == "eig" else name.capitalize()


def short(name: str) -> str:
    """A name on one short line."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= 18 else name[:17] + "…"


def noun(record: dict[str, Any]) -> str:
    """What the candidates are called."""
    if record.get("choose_times"):
        return "samples"
    return "candidates" if any("sites" in sensor for sensor in record["sensors"]) else "sites"


def intact_value(record: dict[str, Any]) -> float:
    """The criterion's value if no sensor fails."""
    return record["worst_loss"]["value_intact"] if "worst_loss" in record else record["value"]


def unit_of(record: dict[str, Any], unknown: str) -> str:
    """The unit that the case gives an unknown, if any."""
    return (record.get("case") or {}).get("unknowns", {}).get(unknown, {}).get("unit", "")


def gap(record: dict[str, Any]) -> float | None:
    """How far above the design the bound lies, as a share of the design's value."""
    if record["upper_bound"] is None or record["value"] <= 0:
        return None
    return max(record["upper_bound"] / record["value"] - 1, 0)


def headlines(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The few figures that head the report, each with its caption."""
    offered = "candidate sites" if noun(record) == "sites" else noun(record)
    yield str(len(record["sensors"])), f"of {record['candidates']:,} {offered}"
    if record["criterion"] == "custom":
        yield number(record["value"]), "on your criterion"
    if record["criterion"] == "variance":
        yield number(record["target_std_posterior"], 3), "standard deviation left in the target"
    if record.get("about_target"):
        yield number(intact_value(record) / 2), "nats of information about the target"
    else:
        yield number(record["eig"]), "nats of expected information gain"
    if record.get("combine") == "worst" and measure(record) == "Φ":
        yield number(intact_value(record) / 2), "nats in the worst scenario"
    if loss := record.get("worst_loss"):
        unit = 2 if record["criterion"] == "eig" else 1
        figure = number(loss.get("target_std_posterior", record["value"] / unit), 3)
        yield figure, f"{_LEFT[record['criterion']]} after the worst loss"
    if record["proved_optimal"]:
        yield "Optimal", "proved: no design is better"
    elif (share := gap(record)) is not None:
        yield f"{number(100 * share, 3)}%", "proved limit on any improvement"
    if any(sensor["cost"] not in (None, 1) for sensor in record["sensors"]):
        yield number(record["cost"], 6), "total cost"


def _demands(record: dict[str, Any]) -> Iterator[str]:
    """The scenarios and the failures that the design is for, and the goal that it meets."""
    if len(scenarios := record.get("scenarios") or ()) > 1:
        if record["combine"] == "mean":
            yield f"These figures are weighted means over {len(scenarios)} scenarios."
        else:
            yield (
                f"The design is for the worst of {len(scenarios)} scenarios, which leaves "
                f"{measure(record)} at {number(intact_value(record), 6)}. Standard deviations are "
                "the greatest of any scenario, and the information expected is the weighted mean."
            )
    if loss := record.get("worst_loss"):
        count, std = len(loss["names"]), loss.get("target_std_posterior")
        event = "one sensor fails" if count == 1 else f"{count} sensors fail"
        yield (
            f"It was chosen to do best if any {event}. "
            f"The worst to lose: {', '.join(loss['names'])}. Then {measure(record)} falls to "
            f"{number(record['value'], 6)}"
            f"{'' if std is None else f', and the standard deviation is {number(std)}'}."
        )
    if goal := record.get("goal"):
        proof = "No cheaper design does" if goal["proved_cheapest"] else "A cheaper one may exist"
        yield (
            f"It meets the goal of a standard deviation of {number(goal['std'])} at a cost of "
            f"{number(record['cost'], 6)}. {proof}."
        )


def summary(record: dict[str, Any]) -> Iterator[str]:
    """What the design gains, how good it is proved to be, and how that was computed."""
    installed, value = sum(sensor["fixed"] for sensor in record["sensors"]), intact_value(record)
    gain = f"The readings are expected to give {number(record['eig'])} nats of information"
    gain += f" (Φ = {number(record['phi'], 6)}, twice the gain)"
    gain += f", counting the {installed} already installed." if installed else "."
    if record["phi_strong"] not in (None, record["phi"]):
        strong = number(record["phi_strong"], 6)
        gain += f" With a perfect model the same sensors would have Φ = {strong}."
    if record["criterion"] == "variance":
        yield (
            "The sensors were chosen to leave least variance in the target. They take its standard "
            f"deviation from {number(record['target_std_prior'])} to "
            f"{number(record['target_std_posterior'])}, removing a variance of "
            f"{number(record['variance_removed'])}."
        )
    elif record["criterion"] == "custom":
        yield f"The sensors were chosen by your own criterion, and score {number(value)}."
    elif record.get("about_target"):
        yield (
            "The sensors were chosen to tell most about the target alone: "
            f"{number(value / 2)} nats (Φ of the target = {number(value, 6)}). "
            "The next figures count all that is uncertain."
        )
    yield gain
    yield from _demands(record)

    proof = f"The method was “{record['method']}”. "
    rivals = "that costs no more" if "goal" in record else "within the constraints"
    if record["proved_optimal"]:
        proof += f"It proved that no design {rivals} is better."
    elif record["upper_bound"] is None:
        proof += "It gives no bound, so a better design may exist."
    else:
        proof += f"No design {rivals} can take {measure(record)} above "
        proof += number(record["upper_bound"], 6)
        share = gap(record)
        proof += "." if share is None else f", which is {number(100 * share, 3)}% more than this."
    if record["time_limit_reached"]:
        proof += " The time limit ended the search; more time may improve the design or the bound."
    yield proof

    route = f"Φ is {'exact' if record['exact'] else 'approximate'}. Route: {record['route']}."
    if record["linearised"]:
        route += (
            " The model is nonlinear in its state or in an unknown: every figure here is for its "
            "linearisation about the prior mean."
        )
    yield route


def has_gains(record: dict[str, Any]) -> bool:
    """Whether a design's gain curve has all its values. A long record's may have only the last."""
    values = [step["value"] for step in record.get("gain_curve") or ()]
    return bool(values) and None not in values
