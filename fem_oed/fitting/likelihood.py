"""The likelihood of some sites' readings under a problem."""

from dataclasses import replace

import numpy as np

from fem_oed.fitting.chain_process import ChainProcess
from fem_oed.fitting.dense_process import DenseProcess
from fem_oed.fitting.process import Innovations, Process
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.readings import Sites
from fem_oed.records.excerpts import prior_and_noise
from fem_oed.records.markov import can_filter, remembered
from fem_oed.records.reduction import holds_whole
from fem_oed.runtime.arrays import Array

DENSE_ROWS = 2500  # up to which a large state's K costs less than its chain
_FEW_ROWS = 400  # and a small state's


def process_of(problem: Problem, sites: Sites, times: int, seed: int = 0) -> Process:
    """That of some sites, over so many of the first reading times. Collective."""
    prior, noise = problem.prior, problem.noise
    last = problem.observed[times - 1]
    if 0 < last < problem.time.windows:
        prior, noise = prior_and_noise(problem, 0, last, with_start=True)
    noise = replace(noise, white=noise.white[:times]).among(sites)
    readout = replace(problem.readout.among(sites), times=problem.observed[:times])
    size = prior.layout.size + sum(each.covariance.layout.size for each in remembered(prior))
    most = _FEW_ROWS if holds_whole(size, prior.model.uniform) else DENSE_ROWS
    if readout.rows <= most or not last or not can_filter(prior):
        return DenseProcess(prior, readout, noise, seed)
    return ChainProcess(prior, readout, noise)


def forecast_at(problem: Problem, sites: Sites, times: int) -> Array:
    """Their forecast, shape (times, sites). The model runs no further. Collective."""
    states = [problem.mean[:, None]]
    for window in range(problem.observed[times - 1]):
        states.append(problem.model.advance(window, states[-1]))
    return problem.sensors.read(np.hstack(states[problem.observed.start :]))[sites].T


def innovations_of(process: Process, residuals: Array) -> Innovations:
    """Those of a table of readings less their forecast."""
    taken = ~np.isnan(residuals)
    errors, log_stds = process.factorised(taken).innovations(residuals[taken][:, None])
    return Innovations(errors[:, 0], log_stds)
