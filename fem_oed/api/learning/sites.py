"""The steps of a fit that learn the sites: before the search, and after it."""

from dataclasses import replace

import numpy as np

from fem_oed.api.learning.trials import Trials
from fem_oed.fitting.folds import Folds
from fem_oed.fitting.history import History
from fem_oed.fitting.likelihood import forecast_at, innovations_of
from fem_oed.fitting.offsets import Offsets
from fem_oed.fitting.site_learning import Learnt, Signal, choose_offsets, learn_sites
from fem_oed.operators.problem import Problem
from fem_oed.operators.uncertainty import BACKGROUND
from fem_oed.runtime.console import muted, warn
from fem_oed.runtime.ranks import on_root

_WORSE = 0.1  # in the log-likelihood of a reading, by which a record may fall behind the model


def offsets_for(problem: Problem, history: History, folds: Folds) -> Offsets:
    """The rule for the sites' offsets, with the cycles that help."""
    residuals = history.readings - forecast_at(problem, history.sites, len(history.readings))
    cycles = on_root(problem.comm, lambda: choose_offsets(problem.time, residuals, folds).cycles)
    return Offsets(problem.time, cycles)


def _signal(trials: Trials, problem: Problem) -> tuple[Signal, float]:
    """What the record is learnt from, and the log-likelihood with offsets alone.

    The start and the constant unknowns are each drawn only once, so a record cannot show their
    covariance. Their estimated effect is taken out of it, and they out of the model's.
    """
    assert trials.offsets is not None
    residuals, process = trials.residuals(problem), trials.process(problem)
    multiples = trials.with_offsets(process, residuals)[1]
    departures = residuals - trials.offsets.terms(len(residuals)) @ multiples.T
    height, taken = innovations_of(process, departures).log_likelihood, ~np.isnan(residuals)
    once = [u.name for u in problem.prior.uncertainties if u.name == BACKGROUND or not u.changes]
    lasting = np.where(taken, 0.0, np.nan)
    if once:
        weights = np.zeros(taken.shape)
        weights[taken] = process.factorised(taken).solve(departures[taken][:, None])[:, 0]
        process = trials.process(problem.with_prior(problem.prior.without(once), problem.noise))
        lasting = departures - process.times_covariance(weights)
    rows = taken.any(axis=1)
    noise = np.sqrt(np.mean(process.white[rows] ** 2, axis=0))
    means = np.nanmean(lasting, axis=0)
    return Signal(residuals - lasting, multiples, means, process.scatter(rows), noise), height


def learnt_sites(trials: Trials, values: dict[str, float], folds: Folds) -> Learnt:
    """The sites' record under the fitted model. Collective."""
    offsets, comm = trials.offsets, trials.family.first.comm
    assert offsets is not None
    with muted():
        signal, plain_height = _signal(trials, trials.problem(values))
        learnt = on_root(comm, lambda: learn_sites(trials.plain, signal, offsets, folds))
        problem = trials.problem(values, learnt.record)
        height = innovations_of(trials.process(problem), trials.residuals(problem)).log_likelihood
    if comm.bcast(height > plain_height - _WORSE * trials.history.size):
        return learnt
    warn(
        "The covariance that the record shows makes its readings far less likely than the model's "
        "own does, as happens if their spread changes much in time. Only the offsets are learnt."
    )
    record = replace(trials.plain, periods=tuple(offsets.cycles), offsets=signal.multiples)
    return comm.bcast(learnt.offsets_alone(replace(record, noise_std=signal.noise)))
