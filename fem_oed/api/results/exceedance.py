"""The chance that an estimate's target lies above a limit."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from fem_oed.runtime.arrays import Array


def chance_above(limit: float, mean: Array, std: Array) -> Array:
    """For Gaussian errors. A value that is known is above the limit or it is not."""
    known = std == 0
    return np.where(known, mean > limit, ndtr((mean - limit) / np.where(known, 1, std)))


def _compared(figures: dict[str, Any]) -> tuple[str, list[str], list[float | None], Array, Array]:
    """What the limit is for: its kind, names and times, and means and stds by time and name."""
    subject, times = figures["subject"], figures["times"]
    if average := figures["target_mean"]:
        return "mean", [""], [None], np.array([[average["mean"]]]), np.array([[average["std"]]])
    if subject["kind"] == "unknowns":
        ends = [time for time in times if time > 0]
        names, means, stds, changes = [], [], [], False
        for name in subject["names"]:
            found = figures["unknowns"][name]
            own = name in figures["changing"]
            shape = (len(ends) if own else 1, -1)
            mean, std = (np.reshape(found[key], shape) for key in ("mean", "std"))
            names += [f"{name} {n}" for n in range(mean.shape[1])] if mean.shape[1] > 1 else [name]
            means.append(np.broadcast_to(mean, (len(ends), mean.shape[1])))
            stds.append(np.broadcast_to(std, (len(ends), std.shape[1])))
            changes |= own
        rows = slice(None if changes else 1)
        return (
            "unknowns",
            names,
            ends if changes else [None],
            np.hstack(means)[rows],
            np.hstack(stds)[rows],
        )
    if (target := figures["target"]) is not None:
        if subject["kind"] == "values":
            return (
                "points",
                figures["target_names"],
                [None],
                target["mean"][-1:],
                target["std"][-1:],
            )
        return "points", figures["target_names"], times, target["mean"], target["std"]
    return "sites", figures["names"], times, figures["mean"], figures["std"]


def exceedance(limit: float | None, figures: dict[str, Any]) -> dict[str, Any] | None:
    """`Estimate.exceedance`, from an estimate's other figures. Not collective."""
    subject = figures["subject"]
    has_fields = subject["kind"] == "unknowns" and set(subject["names"]) - set(figures["unknowns"])
    if limit is None or (has_fields and not figures["target_mean"]):
        return None
    kind, names, times, mean, std = _compared(figures)
    if subject["times"] is not None and times != [None]:
        rows = np.flatnonzero(np.isin(np.array(times), subject["times"]))
        times, mean, std = [times[row] for row in rows], mean[rows], std[rows]
    chances = chance_above(limit, mean, std)
    # Among chances that round to 0 or 1, the greatest is that with the most deviations to spare.
    with np.errstate(divide="ignore", invalid="ignore"):
        margins = np.where(std > 0, (mean - limit) / std, np.where(chances > 0, np.inf, -np.inf))
    row, column = np.unravel_index(margins.argmax(), margins.shape)
    return {
        "limit": limit,
        "of": kind,
        "chance": float(chances[row, column]),
        "any_at_most": min(float(chances.sum()), 1.0),  # Boole's inequality
        "name": names[column] or None,
        "time": times[row],
        "mean": float(mean[row, column]),
        "std": float(std[row, column]),
        "names": [name for name in names if name],
        "chances": chances.max(axis=0).tolist(),
    }
