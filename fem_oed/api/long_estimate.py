"""What a long record's readings leave uncertain, and their MAP estimate."""

from functools import partial

import numpy as np

from fem_oed.api.long_route import FILTER, require_estimate_memory
from fem_oed.api.long_scores import lost
from fem_oed.api.solution import Request, Solution
from fem_oed.assimilation.long_posterior import LongPosterior, long_variances
from fem_oed.linalg.layout import Layout
from fem_oed.operators.quantity import StateQuantity
from fem_oed.records.record import Record
from fem_oed.records.sensed import outputs_at
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import phase, warn

_ACCURACY = 1e-7  # of the readings' log-determinant, for each of them


def long_solution(request: Request) -> Solution:
    """Solve by filters: one for the candidates' variances, which preconditions the MAP solve."""
    work, system, quantity = request.work, request.system, request.quantity
    problem, used, taken = system.problem, system.sites, system.taken
    times, count = range(len(problem.time.times)), problem.sensors.count
    probes = quantity.probes if isinstance(quantity, StateQuantity) else None
    require_estimate_memory(problem, count + (0 if probes is None else probes.shape[1]))
    record = Record(problem, range(count), quantity, work.seed, work.reduce, used, fields=False)
    functionals, chain = record.functionals, record.functionals.reduction.chain
    # Each rank smooths its share of the outputs.
    places = np.array([*range(count), *functionals.probes])
    shares = Layout.even(problem.comm, len(places))
    wanted = [outputs_at(chain, places[shares.owned], times)]
    for unknown in problem.prior.numbers:
        when = record.times_of(unknown, range(problem.time.windows))
        wanted.append(outputs_at(chain, functionals.unknowns[unknown], when))
    found = record.sensed.filter(taken)
    (before,) = record.sensed.filter(np.zeros_like(taken)).smooth(wanted[:1])
    after, *numbers = found.smooth(wanted)

    def deviations(variances: Array) -> Array:
        return shares.gather(np.sqrt(variances.clip(0)).reshape(len(times), shares.local).T).T

    mean_variance = None
    if quantity is not None and quantity.mean:
        mean_variance = record.target_variances[0].posterior(taken)[0]
    exact = found.rounding <= _ACCURACY * max(taken.sum(), 1)
    if not exact:
        warn(lost("the estimate"))
    posterior, std = LongPosterior(system, found), deviations(after.variances)
    phase("solve")
    return Solution(
        route=FILTER,
        exact=exact,
        found=posterior.estimate(request.values, request.tolerance, request.max_iterations),
        logdet=found.logdet,
        precision=found,
        prior_std=deviations(before.variances)[:, :count],
        std=std[:, :count],
        probe_std=std[:, count:],
        number_variances=[each.variances.clip(0) for each in numbers],
        mean_variance=mean_variance,
        sampler=posterior,
        variances=partial(long_variances, system, seed=work.seed, reduce=work.reduce),
    )
