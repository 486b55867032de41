"""What a long record's readings leave uncertain, and their MAP estimate."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_oed.api.estimating.solution import Request, Solution
from fem_oed.api.scoring.long_route import FILTER, reads_few, require_estimate_memory
from fem_oed.api.scoring.scores import precision_lost
from fem_oed.assimilation.long_posterior import LongPosterior
from fem_oed.assimilation.long_variances import long_variances
from fem_oed.assimilation.map_estimate import MapEstimate
from fem_oed.linalg.layout import Layout
from fem_oed.operators.quantity import StateQuantity
from fem_oed.records.functionals import Functionals
from fem_oed.records.kalman import Filter
from fem_oed.records.record_filters import RecordFilters
from fem_oed.records.sensor_chain import SensorChain, outputs_at
from fem_oed.records.unread_sites import unread_variances
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import phase, warn

_ACCURACY = 1e-7  # of the readings' log-determinant, for each of them
_FEW_HELD = 0.5  # of the chain's candidates: if no more are read, they get a chain of their own


class _Smoothed(NamedTuple):
    """The fields of a `Solution` that come from smoothing."""

    prior_std: Array
    std: Array
    probe_std: Array
    number_variances: list[Array]
    mean_variance: float | None


def _smoothed(request: Request) -> tuple[_Smoothed, bool, Filter | None]:
    """The variances, whether they are exact, and their filter unless a far smaller one exists."""
    work, system, quantity = request.work, request.system, request.quantity
    problem, used, taken = system.problem, system.sites, system.taken
    times, count = range(len(problem.time.times)), problem.sensors.count
    probes = quantity.probes if isinstance(quantity, StateQuantity) else None
    further = 0 if probes is None else probes.shape[1]
    few = bool(used) and reads_few(problem, len(used) + further, work.reduce)
    held = list(used) if few else list(range(count))  # the candidates in the chain
    require_estimate_memory(problem, len(used), len(held) + further, few)
    filters = RecordFilters(
        problem, held, quantity, work.seed, work.reduce, None if few else used, few
    )
    functionals, chain = filters.functionals, filters.functionals.reduction.chain
    # Each rank smooths its share of the outputs.
    places = np.array([*range(len(held)), *functionals.probes])
    shares = Layout.even(problem.comm, len(places))
    wanted = [outputs_at(chain, places[shares.owned], times)]
    for unknown in problem.prior.numbers:
        when = filters.times_of(unknown, range(problem.time.windows))
        wanted.append(outputs_at(chain, functionals.unknowns[unknown], when))
    found = filters.sensor_chain.filter(taken)
    (before,) = filters.sensor_chain.filter(np.zeros_like(taken)).smooth(wanted[:1])
    after, *numbers = found.smooth(wanted)

    def deviations(variances: Array) -> Array:
        return shares.gather(np.sqrt(variances.clip(0)).reshape(len(times), shares.local).T).T

    mean_variance = None
    if quantity is not None and quantity.mean:
        mean_variance = filters.target_variances[0].posterior(taken)[0]
    std = deviations(after.variances)
    prior_std, site_std = np.zeros((2, len(times), count))
    if few:
        unread = unread_variances(functionals, filters.noise, taken, problem.readout.columns)
        prior_std, site_std = np.sqrt(unread)
    prior_std[:, held] = deviations(before.variances)[:, : len(held)]
    site_std[:, held] = std[:, : len(held)]
    variances = [each.variances.clip(0) for each in numbers]
    smoothed = _Smoothed(prior_std, site_std, std[:, len(held) :], variances, mean_variance)
    has_basis = functionals.reduction.is_uniform and not functionals.reduction.is_whole
    is_oversized = has_basis and 0 < len(used) <= _FEW_HELD * len(held)
    return smoothed, _is_exact(found, request), None if is_oversized else found


def _is_exact(found: Filter, request: Request) -> bool:
    return bool(found.rounding <= _ACCURACY * max(request.system.taken.sum(), 1))


def _sensors_filter(request: Request) -> Filter:
    """That of a chain which holds the sensors alone."""
    problem, used = request.system.problem, request.system.sites
    chain = Functionals(problem, used, reduce=request.work.reduce).reduction.chain
    return SensorChain(chain, range(len(used)), problem.noise.among(used)).filter(
        request.system.taken
    )


def long_map_estimate(request: Request) -> MapEstimate:
    """The MAP estimate alone."""
    posterior = LongPosterior(request.system, _sensors_filter(request))
    return posterior.estimate(request.values, request.tolerance, request.max_iterations)


def long_solution(request: Request) -> Solution:
    """Solve by filters: for the candidates' variances, and to precondition the MAP solve."""
    work, system = request.work, request.system
    # A filter's gains grow with its chain, and it is held beside the solve's trajectories.
    smoothed, exact, found = _smoothed(request)
    found = found or _sensors_filter(request)
    exact = exact and _is_exact(found, request)
    if not exact:
        warn(precision_lost("the estimate"))
    posterior = LongPosterior(system, found)
    phase("solve")
    return Solution(
        route=FILTER,
        exact=exact,
        found=posterior.estimate(request.values, request.tolerance, request.max_iterations),
        logdet=found.logdet,
        precision=found,
        sampler=posterior,
        variances=partial(long_variances, system, seed=work.seed, reduce=work.reduce),
        **smoothed._asdict(),
    )
