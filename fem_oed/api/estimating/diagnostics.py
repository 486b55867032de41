"""A diagnosis of readings, as warnings and as a part of a result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_oed.fitting.diagnostics import Diagnosis, diagnose
from fem_oed.fitting.precision import Precision
from fem_oed.operators.problem import Problem
from fem_oed.report.wording import moment_in, number
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn


def _misfit_words(found: Diagnosis, count: int, has_truth: bool) -> str:
    own, expected = number(found.ratio * count / 2), number(count / 2)
    misfit = f"the misfit is {own}, where about {expected} is expected"
    if found.misfit == "small":
        usual = " This is usual with readings simulated from the truth, which has no random errors."
        return (
            f"The readings fit the case too well: {misfit}, so the standard deviations are too "
            f"large. Allow less noise or model error, or fit them.{usual * has_truth}"
        )
    return (
        f"The readings do not fit the case: {misfit}, so the standard deviations are too small. "
        "Check for faulty readings and wrong units. Else allow more noise or model error, or fit "
        "them."
    )


def diagnostics(
    problem: Problem,
    sites: Sequence[int],
    readings: Array,
    forecast: Array,
    precision: Precision,
    learnt_from: bool = False,
    is_rough: bool = False,
) -> dict[str, Any] | None:
    """Warn of what chance cannot explain, and give it as a record has it. Collective.

    Args:
        problem: The problem.
        sites: The sensors that have readings.
        readings: Shape (first reading times, those sensors), with NaN where there is none.
        forecast: Theirs.
        precision: That of the readings.
        learnt_from: Whether the sites' record comes from these readings, and so fits them too well.
        is_rough: Whether a linearisation does not hold. That explains a misfit and a drift as well
            as faulty readings would, so only outliers are named.
    """
    if not len(sites):
        return None
    time, names = problem.time, [problem.sensors.names[site] for site in sites]
    moments = time.reading_times[: len(readings)]
    # Rounding may differ between ranks, and a test's verdict must not.
    found = problem.comm.bcast(diagnose(precision, readings - forecast, moments))
    if learnt_from and found.misfit == "small":
        found = replace(found, misfit=None)
    if is_rough:
        found = replace(found, misfit=None, drifts=[])
    if found.misfit:
        warn(_misfit_words(found, int(np.sum(~np.isnan(readings))), problem.truth is not None))
    for drift in found.drifts:
        warn(
            f"Sensor {names[drift.sensor]!r} drifts or is offset: its error is about "
            f"{drift.first:+.3g} at its first reading and {drift.last:+.3g} at its last. Check its "
            "calibration, or give it bias_std and bias_time."
        )
    if found.outliers:
        listed = "; ".join(
            f"{readings[each.row, each.sensor]:g}, from sensor {names[each.sensor]!r} at "
            f"{moment_in(time, time.reading_times[each.row])}, where the others predict "
            f"{readings[each.row, each.sensor] - each.excess:.3g} ({each.deviations:.1f} standard "
            "deviations)"
            for each in found.outliers
        )
        noun = "An outlier" if len(found.outliers) == 1 else "The clearest outliers"
        warn(f"{noun}: {listed}. Every reading was used; remove those that are faulty.")
    return {
        "cost_ratio": found.ratio,
        "misfit": "not judged" if is_rough else found.misfit,
        "drifts": [each._asdict() | {"sensor": names[each.sensor]} for each in found.drifts],
        "outliers": [
            {
                "sensor": names[each.sensor],
                "time": float(time.reading_times[each.row]),
                "excess": each.excess,
                "deviations": each.deviations,
            }
            for each in found.outliers
        ],
    }
