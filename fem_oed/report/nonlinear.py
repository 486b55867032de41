"""What a result says of a nonlinear model, in words."""

from typing import Any

Record = dict[str, Any]


def _share(part: float, whole: float) -> str:
    return f"{100 * part / abs(whole):.2g}%" if whole else "nothing"


def _of_ensemble(record: Record) -> list[list[str]]:
    found = record["ensemble"]
    if "held_out" not in found:
        words = (
            f"an estimate from {found['members']:,} members. Its standard deviations are its "
            "errors on members held out; more members could move it by "
            f"{found['mean_error']:.2g} (rms)"
        )
    else:
        words = (
            f"estimates from {found['members']:,} members, scored on {found['held_out']:,} that no "
            f"search saw; the score's error is {_share(found['standard_error'], record['value'])}"
        )
    return [["Ensemble", words]]


def _of_draws(record: Record) -> list[list[str]]:
    found = record["draws"]
    count, mean = len(found["values"]), found["mean"]
    if found["averaged"]:
        words = (
            f"linearised about each of {count} draws from the prior; the standard error of the "
            f"mean score is {_share(found['standard_error'], mean)}"
        )
        return [["Model", words]]
    rows = [["Model", "linearised about the prior mean"]]
    if own := record["value"]:
        least, most = min(found["values"]) / own, max(found["values"]) / own
        words = f"the design scores {least:.0%} to {most:.0%} of its score about the mean"
        advice = "; set draws to design for them" * (not 0.9 <= least <= most <= 1.1)
        rows.append([f"About {count} draws", words + advice])
    return rows


def _of_iterations(record: Record) -> list[list[str]]:
    about = "the estimate" if record.get("outer", 1) > 1 else "the prior mean"
    rows = [["Model", f"linearised about {about}"]]
    if (move := record.get("next_move")) is not None:
        count = len(record["costs"])
        end = f"another would move the estimate by {move:.2g} standard deviations"
        end = "converged" if record["converged"] else end
        rows.append(["Gauss-Newton", f"{count} iteration{'s' * (count > 1)}; {end}"])
    return rows


def nonlinear_rows(record: Record) -> list[list[str]]:
    """A label and a sentence for each thing that a reader must know; none for a linear model."""
    if record.get("ensemble"):
        return _of_ensemble(record)
    if not record.get("linearised"):
        return []
    return _of_draws(record) if record.get("draws") else _of_iterations(record)
