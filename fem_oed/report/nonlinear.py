"""What a result says of a nonlinear model, in words."""

import numpy as np

from fem_oed.report.wording import Record, percent

_ERROR = "target_std_posterior"


def _share(part: float, whole: float) -> str:
    return percent(part / abs(whole)) if whole else "nothing"


def _of_ensemble(record: Record) -> list[list[str]]:
    found = record["ensemble"]
    if "held_out" not in found:
        words = (
            f"an estimate from {found['members']:,} members. Its standard deviations are its "
            "errors on members held out; more members could move it by "
            f"{found['mean_error']:.2g} (rms)"
        )
    else:
        # For a variance, the reader's figure is the error that is left, and not the part removed.
        if record.get("target_std_error"):
            error = _share(record["target_std_error"], record[_ERROR])
        else:
            error = _share(found["standard_error"], record["value"])
        words = (
            f"estimates from {found['members']:,} members, scored on {found['held_out']:,} that no "
            f"search saw, with a standard error of {error}"
        )
    return [["Ensemble", words]]


def _of_averaged(found: Record) -> list[list[str]]:
    count, name = len(found["values"]), "information"
    error = _share(found["standard_error"], found["mean"])
    if _ERROR in found:
        squares, name = np.square(found[_ERROR]), "target's error"
        error = _share(squares.std(ddof=1) / (2 * count**0.5), squares.mean())
    words = f"linearised about each of {count} draws from the prior"
    return [["Model", f"{words}; the {name} has a standard error of {error}"]]


def _of_trial(record: Record) -> list[list[str]]:
    """How a design from one linearisation does on some draws."""
    found, rows = record["draws"], [["Model", "linearised about the prior mean"]]
    name, figures, own = "information", found["values"], record["value"]
    if _ERROR in found:
        name, figures, own = "error", found[_ERROR], record.get("worst_loss", record)[_ERROR]
    if own:
        least, most = min(figures) / own, max(figures) / own
        words = f"the {name} is {least:.0%} to {most:.0%} of that stated"
        advice = "; set draws to design for them" * (not 0.9 <= least <= most <= 1.1)
        rows.append([f"On {len(figures)} draws from the prior", words + advice])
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
    if not record.get("draws"):
        return _of_iterations(record)
    return _of_averaged(record["draws"]) if record["draws"]["averaged"] else _of_trial(record)
