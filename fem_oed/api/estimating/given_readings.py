"""Readings as a user gives them: a table's path, or an array."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.case.tables.readings import read_readings
from fem_oed.operators.problem import Problem
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


def readings_table(problem: Problem, readings: Any, columns: Sequence[int]) -> Array:
    """Shape (reading times, sites), with NaN for none. An array has those columns, or all."""
    if isinstance(readings, str | Path):
        return read_readings(readings, problem)
    try:
        given = np.ma.array(readings, dtype=float).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError("readings must be a table's path, or an array of numbers.") from None
    times, count = len(problem.observed), problem.sensors.count
    if given.shape not in ((times, len(columns)), (times, count)):
        raise InputError(
            f"readings has shape {given.shape}; it must have a row for each of {times} reading "
            f"times and a column for each of {len(columns)} sensors, with NaN where there is no "
            "reading."
        )
    if np.isinf(given).any():
        raise InputError("readings must have no infinite value.")
    table = np.full((times, count), np.nan)
    table[:, columns if given.shape[1] == len(columns) else slice(None)] = given
    return table
