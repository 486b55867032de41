"""The most probable trajectory, by PETSc's conjugate gradients on shell matrices."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_oed.assimilation.posterior import Posterior
from fem_oed.linalg.iterative import conjugate_gradients
from fem_oed.linalg.operator import Operator, plus_identity, product
from fem_oed.operators.formulations import hessian, preconditioned
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer, one_of, positive
from fem_oed.runtime.errors import CapabilityError

PRECONDITIONERS = ("gram", "prior", "none")


@dataclass(frozen=True)
class MapEstimate:
    """The minimum of the 4D-Var cost.

    Attributes:
        slots: This rank's rows of each slot of the trajectory: the states, then the unknowns.
        iterations: Of conjugate gradients.
        misfit: The minimum.
        weights: This rank's rows of (R + K)⁻¹ times the readings' departures from the forecast.
    """

    slots: list[Array]
    iterations: int
    misfit: float
    weights: Array


def map_estimate(
    posterior: Posterior, values: Array, preconditioner: str, tolerance: float, max_iterations: int
) -> MapEstimate:
    """Minimise the cost for these readings, time-major, starting from the forecast.

    With "gram" the unknowns are one weight for each reading, and the factor of I + G
    preconditions I + AᵀA. With "prior" or "none" they are the trajectory, as in the paper; where
    Γ_mod is singular, "prior" solves with I + AAᵀ, which takes the same steps.
    """
    system, problem = posterior.system, posterior.problem
    readings, Z = system.readings, system.whitened
    solve = partial(
        conjugate_gradients,
        tolerance=max(positive("tolerance", tolerance), 10 * posterior.conditioning.rounding),
        max_iterations=integer("max_iterations", max_iterations, 1),
        prefix="fem_oed_map_",
    )

    def dot(layout_of: Operator, left: Array, right: Array) -> float:
        return float(layout_of.rows.dots(left[:, None], right[:, None])[0])

    forecast = system.with_means(problem.forecast)
    if not readings.size:
        return MapEstimate(system.states.split(forecast), 0, 0.0, np.zeros(0))
    innovation = (system.errors.whitener @ values)[readings.owned] - Z @ forecast
    if one_of("preconditioner", preconditioner, PRECONDITIONERS) == "gram":
        G = product(Z, posterior.cross, name="G")
        known = Operator.symmetric(
            readings,
            lambda block: posterior.conditioning.solve(readings.gather(block))[readings.owned],
            "(I + G)⁻¹",
        )
        weights, iterations = solve(plus_identity(G), innovation, known)
        update = posterior.cross @ weights
        penalty = dot(Z, weights, Z @ update)
    elif (precision := _precision(posterior, preconditioner)) is not None:
        prior = system.prior if preconditioner == "prior" else None
        update, iterations = solve(hessian(system), system.free * (Z.T @ innovation), prior)
        errors = system.L @ update
        penalty = dot(precision, errors, precision @ errors)
    else:
        controls, iterations = solve(preconditioned(system), system.A @ innovation, None)
        update = system.L_inverse @ (system.factor @ controls)
        penalty = dot(system.A, controls, controls)
    residual = innovation - Z @ update
    misfit = (penalty + dot(Z, residual, residual)) / 2
    # At the minimum the two are equal, but a residual is a difference and loses digits.
    whitened = readings.gather(weights if preconditioner == "gram" else residual)
    weights = (system.errors.whitener.T @ whitened)[readings.owned]
    return MapEstimate(system.states.split(forecast + update), iterations, misfit, weights)


def _precision(posterior: Posterior, preconditioner: str) -> Operator | None:
    try:
        return posterior.system.precision
    except CapabilityError as error:
        if preconditioner == "none":
            raise CapabilityError(f"{error} Use the preconditioner 'gram' or 'prior'.") from None
        return None
