"""An estimate from a short record, by its K."""

from functools import partial

import numpy as np

from fem_oed.api.estimating.solution import Request, Solution
from fem_oed.api.scoring.objective import target_numbers
from fem_oed.api.workspace import Workspace
from fem_oed.assimilation.conditioning import Conditioning, conditioning_on
from fem_oed.assimilation.map_estimate import MapEstimate, map_estimate
from fem_oed.assimilation.posterior import Posterior
from fem_oed.assimilation.variances import field_variances
from fem_oed.fitting.precision import ConditionedPrecision
from fem_oed.runtime.console import phase, warn
from fem_oed.runtime.memory import require_memory
from fem_oed.sweeps.route import whole_bytes
from fem_oed.sweeps.targets.numbers import unknown_numbers

_ROUNDING = 1e-9  # in the conditioning, above which an estimate is not exact


def _require_room(work: Workspace, sensors: int, functionals: int) -> None:
    times = len(work.problem.time.times)
    size = whole_bytes(work.problem.prior, sensors * times) / 2
    size += 3 * 8.0 * sensors * functionals * times**2
    mend = "Use fewer candidates or windows."
    require_memory(work.problem.comm, size, "Assimilating so many readings", mend)


def _is_imprecise(conditioning: Conditioning) -> bool:
    """Whether rounding spoils the estimate; if so, it is said."""
    if conditioning.rounding > _ROUNDING:
        warn(
            "Precision is lost: the noise is so small that the estimate holds only to about "
            f"{100 * conditioning.rounding:.0e} of the prior's spread, and the standard "
            "deviation field cannot show less than the root of that."
        )
    return conditioning.rounding > _ROUNDING


def short_map_estimate(request: Request) -> MapEstimate:
    """The MAP estimate alone, from the K of the sensors alone."""
    work, system = request.work, request.system
    conditioning = conditioning_on(work.gram_of(system.sites), taken=system.taken)
    posterior = Posterior(system, conditioning, work.seed, work.reduce)
    return map_estimate(
        posterior, request.values, request.preconditioner, request.tolerance, request.max_iterations
    )


def short_solution(request: Request) -> Solution:
    """Solve with K."""
    work, system, quantity, without = (
        request.work,
        request.system,
        request.quantity,
        request.without,
    )
    # Standard deviations are wanted at every time, also where nothing is read.
    scope = work.scope(quantity, throughout=True)
    _require_room(work, len(system.sites), scope.readout.count)
    gram = work.columns_gram(scope, len(system.sites))
    on = partial(conditioning_on, sites=system.sites, taken=system.taken, without=without)
    if gram is None or (conditioning := on(gram)).rounding > _ROUNDING:
        gram = work.gram(scope)  # which may be held as a factor, and keep its digits
        conditioning = on(gram)
    if gram.covariance.caveat:
        warn(gram.covariance.caveat)
    imprecise = _is_imprecise(conditioning)
    posterior = Posterior(system, conditioning, work.seed, work.reduce)
    phase("solve")
    found = map_estimate(
        posterior, request.values, request.preconditioner, request.tolerance, request.max_iterations
    )
    prior_std, std = np.sqrt(conditioning.variances())
    numbers = (
        unknown_numbers(gram.covariance, unknown, range(len(unknown.times)), without)
        for unknown in work.problem.prior.numbers
    )
    mean_variance = None
    if quantity is not None and quantity.mean:
        mean_variance = conditioning.variances_of(target_numbers(gram, quantity, without))[0]
    return Solution(
        route=gram.covariance.route,
        exact=gram.covariance.caveat is None and not imprecise,
        found=found,
        # The readings' covariance has the determinant of R times that of I + G.
        logdet=system.errors.logdet() + conditioning.phi,
        precision=ConditionedPrecision(conditioning, system.errors),
        prior_std=prior_std[:, : gram.count],
        std=std[:, : gram.count],
        probe_std=std[:, [] if gram.probes is None else gram.probes],
        number_variances=[conditioning.variances_of(each) for each in numbers],
        mean_variance=mean_variance,
        sampler=posterior,
        variances=lambda slots, samples: field_variances(
            posterior, slots, None, samples, work.seed
        ),
    )
