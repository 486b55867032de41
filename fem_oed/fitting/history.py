"""The readings that a fit learns from."""

from typing import NamedTuple

import numpy as np

from fem_oed.operators.problem import Problem
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_LEAST, _PER_SETTING = 5, 3  # readings in all
_CONSTANT = 4  # readings of a site that may not all be equal
_LEAST_SITES, _LEAST_OF_SITE, _LEAST_TIMES = 2, 5, 10  # for learning the sites


class History(NamedTuple):
    """The readings of the sites that have some, up to the last.

    Attributes:
        sites: Their indices.
        readings: Shape (first reading times, those sites), with NaN where there is none.
    """

    sites: list[int]
    readings: Array

    @property
    def size(self) -> int:
        """The number of readings."""
        return int(np.sum(~np.isnan(self.readings)))


def _names(problem: Problem, sites: Indices) -> str:
    names = [repr(problem.sensors.names[site]) for site in sites]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more


def _for_sites(problem: Problem, table: Array) -> Array:
    """The table without the sites that have too few readings to show an offset."""
    counts = np.sum(~np.isnan(table), axis=0)
    table = np.where(counts >= _LEAST_OF_SITE, table, np.nan)
    sites, times = np.sum(counts >= _LEAST_OF_SITE), np.sum(~np.isnan(table).all(axis=1))
    if sites < _LEAST_SITES or times < _LEAST_TIMES:
        raise InputError(
            f"Too few readings to learn the sites: that takes {_LEAST_SITES} sites with "
            f"{_LEAST_OF_SITE} readings each, at {_LEAST_TIMES} times in all, and there are "
            f"{sites} at {times}. Give more, or set [fit] sites = false."
        )
    if len(short := np.flatnonzero((counts > 0) & (counts < _LEAST_OF_SITE))):
        warn(
            f"Site {_names(problem, short)} has fewer than {_LEAST_OF_SITE} readings, which the "
            "fit does not use. It falls back on the model, as a site with no record does."
        )
    return table


def history_of(problem: Problem, table: Array, settings: int, sites: bool) -> History:
    """Check a table with a column for every site, from which so many settings are to be fitted."""
    counts = np.sum(~np.isnan(table), axis=0)
    needed = max(_LEAST, _PER_SETTING * settings)
    if counts.sum() < needed:
        raise InputError(
            f"Too few readings: there are {counts.sum()}, and fitting {settings} setting(s) takes "
            f"at least {needed}. Give more readings, or list fewer settings in [fit] vary."
        )
    highest, lowest = np.fmax.reduce(table, axis=0), np.fmin.reduce(table, axis=0)
    if len(stuck := np.flatnonzero((counts >= _CONSTANT) & (highest == lowest))):
        raise InputError(
            f"The readings of sensor {_names(problem, stuck)} are constant (always "
            f"{highest[stuck[0]]:g}), as those of a stuck instrument are. They would be fitted "
            "with no noise at all. Remove them, or list the value in [readings] missing."
        )
    if sites:
        table = _for_sites(problem, table)
    taken = ~np.isnan(table)
    used = np.flatnonzero(taken.any(axis=0))
    return History(used.tolist(), table[: np.flatnonzero(taken.any(axis=1))[-1] + 1, used])
