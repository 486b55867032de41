"""A fit's validation: each site's readings, as the other sites predict them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_oed.api.learning.trials import Trials
from fem_oed.fitting.process import Process
from fem_oed.fitting.site_learning import Learnt
from fem_oed.fitting.validation import scored
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import muted, progress
from fem_oed.runtime.ranks import together

_STRETCHES = 120  # of the record, over which errors are averaged for the picture


def _blocks(
    trials: Trials, values: dict[str, float], learnt: Learnt
) -> Iterator[tuple[Process, Array]]:
    """Each block's residuals, under the record that the other blocks teach."""
    folds = learnt.folds
    for number, record in enumerate(learnt.without_blocks):
        times = int(np.flatnonzero(folds.blocks[number])[-1]) + 1
        with muted(bar=True):
            problem = trials.problem(values, record)
            process, residuals = trials.process(problem, times), trials.residuals(problem)
        yield process, folds.within(number, residuals)[:times]


def _fill(
    tables: Array, process: Process, residuals: Array, sites: range, tick: Callable[[], None]
) -> None:
    for site in sites:
        if len(rows := np.flatnonzero(~np.isnan(residuals[:, site]))):
            tables[:2, rows, site], tables[2, rows, site] = process.left_out(residuals, site), 1
        tick()


def _in_time(moments: Array, standardised: Array) -> dict[str, Any]:
    """Each site's mean error in standard deviations, over stretches of the record."""
    rows = np.arange(np.flatnonzero(~np.isnan(standardised).all(axis=1))[0], len(standardised))
    stretches = np.array_split(rows, min(_STRETCHES, len(rows)))

    def mean(values: Array) -> float | None:
        return None if np.isnan(values).all() else round(float(np.nanmean(values)), 3)

    return {
        "times": [float(moments[each].mean()) for each in stretches],
        "errors": [[mean(own[each]) for each in stretches] for own in standardised.T],
    }


def left_out(
    trials: Trials,
    values: dict[str, float],
    process: Process,
    residuals: Array,
    learnt: Learnt | None,
) -> dict[str, Any]:
    """The `validation` of a result. Collective.

    A record of the sites would flatter itself on the readings that it was learnt from, so each
    block of time is predicted with the record of the others.
    """
    problem, names = trials.family.first, trials.plain.names
    comm, parts, count = problem.comm, iter([(process, residuals)]), 1
    if learnt is not None:
        parts, count = _blocks(trials, values, learnt), len(learnt.without_blocks)
    own, tables = range(comm.rank, len(names), comm.size), np.zeros((3, *residuals.shape))
    with progress("Leaving each site out", count * len(own)) as tick:
        for part in parts:
            with together(comm), muted(bar=True):
                _fill(tables, *part, own, tick)
    tables = problem.layout.sum(tables)
    errors, deviations = np.where(tables[2], tables[:2], np.nan)
    by_site = zip(names, errors.T, deviations.T, strict=True)
    return scored(errors, deviations) | {
        "sites": [{"name": name, **scored(*each)} for name, *each in by_site],
        "in_time": _in_time(problem.time.reading_times, errors / deviations),
    }


def sites_entry(learnt: Learnt) -> dict[str, Any]:
    """The `sites` of a result: what validation chose, and each site's offset and noise."""
    record, (share, degrees) = learnt.record, learnt.shrinkage
    assert record.noise_std is not None
    return {
        "model_share": share,
        "degrees": degrees if np.isfinite(degrees) else None,
        "inflation": learnt.inflation,
        "cycles": [
            {"days": period / 86400, "share": kept}
            for period, kept in learnt.offsets.cycles.items()
        ],
        "errors": learnt.errors,
        "offsets": dict(zip(record.names, record.offsets[:, 0].tolist(), strict=True)),
        "noise_std": dict(zip(record.names, record.noise_std.tolist(), strict=True)),
    }
