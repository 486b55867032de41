"""The numbers behind an estimate, as an ensemble gives them."""

from typing import Any

import numpy as np

from fem_oed.api.estimating.solution import Request, Solution
from fem_oed.api.scoring.ensemble_scores import ROUTE, members_of
from fem_oed.assimilation.map_estimate import MapEstimate
from fem_oed.assimilation.variances import Variances
from fem_oed.nonlinear.smoother import Smoother
from fem_oed.operators.quantity import StateQuantity
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn


def ensemble_solution(request: Request) -> tuple[Solution, dict[str, Any]]:
    """Solve by the ensemble smoother; and say how far the estimate may be from the ideal one."""
    system, quantity = request.system, request.quantity
    problem, members = system.problem, members_of(system.problem, request.work.seed)
    smoother = Smoother(system, members, request.values)
    slots, times = system.states.split(members.trajectories), len(problem.time.times)
    if problem.comm.bcast(smoother.is_outside()):
        warn(
            "The readings are unlike those of any member, so the standard deviations are too "
            "small. Check for faulty readings and wrong units, or widen the ensemble."
        )

    def deviations(values: Array) -> Array:
        """From shape (members, times, any)."""
        return np.sqrt(smoother.variances(values.reshape(len(values), -1))).reshape(times, -1)

    def variances(wanted: list[int], samples: int) -> Variances:
        prior = {slot: slots[slot].var(axis=1, ddof=1) for slot in wanted}
        posterior = {slot: smoother.variances(slots[slot].T) for slot in wanted}
        return Variances(prior, posterior, std_error, members.count)

    probed = np.zeros((members.count, times, 0))
    if isinstance(quantity, StateQuantity) and quantity.probes is not None:
        read = [problem.layout.sum(quantity.probes.T @ state) for state in slots[:times]]
        probed = np.transpose(read, (2, 0, 1))
    mean_variance = None
    if quantity is not None and quantity.mean:
        mean_variance = float(smoother.variances(members.of_target(quantity))[0])
    std, std_error = deviations(members.readings), (2 * members.count) ** -0.5
    at_sites = members.readings[:, problem.observed.start :].reshape(members.count, -1)
    solution = Solution(
        route=ROUTE,
        exact=False,
        found=MapEstimate(
            [smoother.estimate(slot.T) for slot in slots], 0, smoother.misfit, np.zeros(0)
        ),
        logdet=smoother.logdet,
        precision=None,
        prior_std=members.readings.std(axis=0, ddof=1),
        std=std,
        probe_std=deviations(probed),
        number_variances=[
            smoother.variances(members.of_unknown(each, range(problem.time.windows)))
            for each in problem.prior.numbers
        ],
        mean_variance=mean_variance,
        sampler=smoother,
        variances=variances,
    )
    # The members' own mean is uncertain too, by what is left of their spread.
    excess = smoother.excess(at_sites) + smoother.variances(at_sites) / members.count
    error = float(np.sqrt(excess.mean()))
    return solution, {"members": members.count, "mean_error": error, "std_error": std_error}
