"""Estimating the state and the unknowns from readings."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.estimating.diagnostics import diagnostics
from fem_oed.api.estimating.ensemble_estimate import ensemble_solution
from fem_oed.api.estimating.given_readings import readings_table
from fem_oed.api.estimating.outer_loop import Outcome, outer_loop
from fem_oed.api.estimating.solution import Request
from fem_oed.api.evaluation import design_indices, design_mask
from fem_oed.api.results.estimate import Estimate
from fem_oed.api.results.result import working_on
from fem_oed.api.scoring.ensemble_scores import is_ensemble
from fem_oed.api.workspace import Workspace
from fem_oed.assimilation.map_estimate import PRECONDITIONERS
from fem_oed.fitting.validation import scored
from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem, Truth
from fem_oed.operators.quantity import Quantity, StateQuantity
from fem_oed.operators.system import System
from fem_oed.operators.uncertainty import MODEL_ERROR, Uncertainty
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.checks import integer, one_of
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, InputError

Names = Iterable[int | str] | str


def synthetic_readings(
    problem: Problem, sensors: Names = "all", *, truth: Truth | None = None, seed: int | None = None
) -> Array:
    """The truth's readings with noise and bias, shape (reading times, candidates), NaN elsewhere.

    A site gets the same noise from a seed whichever design it is in. Collective.
    """
    seed = Workspace(problem, seed).seed
    truth = truth or problem.truth
    if truth is None:
        where = f"{problem.source.path}: " if problem.source else ""
        raise InputError(
            f"{where}Synthetic readings need a truth: add [truth] with 'initial' or 'unknowns'."
        )
    truth = problem.own_truth(truth)
    sites, taken = problem.sensors, design_mask(problem, sensors)
    clean = sites.read(truth.model.trajectory(truth.initial)).T[list(problem.observed)]
    rows = Layout.even(problem.comm, len(clean))
    errors = problem.noise.draw(lambda stream: rows.gather(normal(rows, sites.count, seed, stream)))
    return np.where(taken, clean + errors, np.nan)


def _split(problem: Problem, readings: Any, sensors: Names | None) -> tuple[Array, Array | None]:
    """The readings to use and, if there are others, those; with a column for every site."""
    count = problem.sensors.count
    if readings is None:
        if sensors is not None:
            raise InputError("sensors names the columns of readings, and there are none.")
        return np.full((len(problem.observed), count), np.nan), None
    if sensors is None:
        return readings_table(problem, readings, range(count)), None
    design = design_indices(problem, sensors)
    table = readings_table(problem, readings, problem.candidates.sites(design))
    used = problem.candidates.mask(design)
    others = np.where(used, np.nan, table)
    return np.where(used, table, np.nan), None if np.isnan(others).all() else others


def _validation(problem: Problem, held_out: Array, mean: Array, std: Array) -> dict[str, Any]:
    rows = list(problem.observed)
    return scored(held_out - mean[rows], np.hypot(std[rows], problem.noise.std))


def _number_values(system: System, slots: list[Array], unknown: Uncertainty) -> Array:
    """A few numbers' estimate on every rank, shape (windows, size)."""
    layout = unknown.covariance.layout
    return layout.gather(np.column_stack([slots[slot] for slot in system.window_slots(unknown)])).T


def _numbers_estimate(values: Array, variances: Array, unknown: Uncertainty) -> dict[str, Any]:
    """Means and variances by window as the record has them, without axes that tell nothing."""
    figures = {"mean": values, "std": np.sqrt(variances).reshape(-1, values.shape[1])}
    window = slice(None) if unknown.changes else 0
    number = 0 if values.shape[1] == 1 else slice(None)
    return {key: figure[window, number].tolist() for key, figure in figures.items()}


def _at_probes(system: System, slots: list[Array], quantity: StateQuantity) -> Array:
    """The estimate of a target's functionals, shape (times, functionals)."""
    assert quantity.probes is not None
    states = np.column_stack(slots[: len(system.problem.time.times)])
    return system.problem.layout.sum(quantity.probes.T @ states).T


def _target_mean(system: System, slots: list[Array], quantity: Quantity) -> float:
    """The estimate of a target that is a mean."""
    if isinstance(quantity, StateQuantity):
        return float(_at_probes(system, slots, quantity)[quantity.times].mean())
    means = []
    for unknown in quantity.unknowns:
        assert unknown.response is not None
        if unknown.response.domain is None:
            means.append(_number_values(system, slots, unknown)[quantity.windows].mean())
        else:
            values = [slots[slot] for slot in system.window_slots(unknown)[quantity.windows]]
            read = unknown.response.domain.mean().T @ np.column_stack(values)
            means.append(unknown.response.layout.sum(read).mean())
    return float(np.mean(means))


def _solved(request: Request, outer: int) -> Outcome:
    """By an ensemble, or by Gauss-Newton around the linear solve that suits the record."""
    problem = request.system.problem
    if not is_ensemble(problem):
        return outer_loop(request, outer)
    if outer > 1:
        raise CapabilityError(
            "An ensemble's estimate is linear in the readings, and takes no outer iterations. They "
            "need a black box with an adjoint, or a small one, and no members."
        )
    solved, ensemble = ensemble_solution(request)
    return Outcome(solved, problem, {"ensemble": ensemble})


def _diagnostics(
    outcome: Outcome, used: Indices, table: Array, is_strong: bool
) -> dict[str, Any] | None:
    """What the readings say of the case, with the other causes that a large misfit may have."""
    problem, precision = outcome.problem, outcome.solution.precision
    if precision is None:
        return None
    forecast = problem.sensors.read(problem.forecast).T[np.ix_(problem.observed, used)]
    readings, is_rough = table[:, used], not outcome.has_settled
    found = diagnostics(problem, used.tolist(), readings, forecast, precision, is_rough=is_rough)
    if found and found["misfit"] == "large":
        if is_strong:
            warn(
                "The strong constraint has left out the case's model error, which may be the cause."
            )
        if outcome.entries.get("outer", 1) > 1:
            warn("The estimate may be a local minimum. A prior mean nearer the truth may help.")
    return found


def assimilate(
    problem: Problem,
    readings: Any = None,
    *,
    sensors: Names | None = None,
    target: Target | None = None,
    strong: bool = False,
    outer: int = 1,
    preconditioner: str = "gram",
    tolerance: float = 1e-10,
    max_iterations: int | None = None,
    seed: int | None = None,
    reduce: bool = True,
    cache: str | Path | None = None,
) -> Estimate:
    """Find the most probable trajectory and unknowns, and their uncertainty. Collective.

    Args:
        problem: The problem.
        readings: The path of a readings table, or an array of shape (reading times, sensors)
            with NaN, or a mask, where a reading is missing. With none, the result is the prior.
        sensors: Those whose readings are used, by index or name. Default: all candidates. A table,
            or an array with a column for every candidate, may hold others' readings too: the
            estimate is then scored on those.
        target: Points, or a mean, at which the estimate is wanted too. Default: the case's.
        strong: Whether to take the model as perfect.
        outer: The most Gauss-Newton iterations, for a nonlinear model or unknown coefficients. With
            1, the problem is linearised about its prior mean; with more, about the estimate.
        preconditioner: For CG: "gram", which needs a few iterations; "prior", the paper's; "none".
        tolerance: The relative residual at which CG stops.
        max_iterations: After which CG has failed. Default: 200 for "gram", else 50,000.
        seed: For sampled standard deviations. Default: the case's.
        reduce: Whether G may come from the reduced sweep.
        cache: A folder in which a case's G is saved, and looked for.

    Raises:
        ComputationError: CG did not converge, or a run of the model failed.
    """
    work = Workspace(problem, seed, cache, reduce)
    by_gram = one_of("preconditioner", preconditioner, PRECONDITIONERS) == "gram"
    limit = (200 if by_gram else 50_000) if max_iterations is None else max_iterations
    if not isinstance(target, Target | None):
        raise InputError("target must be a Target, such as Target(points=[[0.5, 0.5]]).")
    target, outer = target or problem.plan.target, integer("outer", outer, 1)
    without, states = [MODEL_ERROR] if strong else [], problem.time.states
    with working_on(problem, {"sweeps": 2, "solve": 1}) as notes:
        table, held_out = _split(problem, readings, sensors)
        used = np.flatnonzero(~np.isnan(table).all(axis=0))
        taken = ~np.isnan(table[:, used])
        system = System(problem.strong() if strong else problem, used, taken)
        quantity, values = None if target is None else work.quantity(target), table[:, used][taken]
        solver = preconditioner, tolerance, limit
        outcome = _solved(Request(work, system, without, values, target, quantity, *solver), outer)
        solved, found = outcome.solution, outcome.solution.found
        diagnosis = _diagnostics(
            outcome, used, table, strong and MODEL_ERROR in problem.prior.names
        )

        unknowns, at_points, target_mean = {}, None, None
        for unknown, variances in zip(problem.prior.numbers, solved.number_variances, strict=True):
            means = _number_values(system, found.slots, unknown)
            unknowns[unknown.name] = _numbers_estimate(means, variances, unknown)
        if isinstance(quantity, StateQuantity) and target and target.is_at_points:
            means = _at_probes(system, found.slots, quantity)
            at_points = {"mean": means[states], "std": solved.probe_std[states]}
        if quantity is not None and solved.mean_variance is not None:
            mean = _target_mean(system, found.slots, quantity)
            target_mean = {"mean": mean, "std": float(np.sqrt(solved.mean_variance))}
        log_likelihood = -found.misfit - (solved.logdet + taken.sum() * np.log(2 * np.pi)) / 2
    at_sites = problem.sensors.read(np.column_stack(found.slots[: len(solved.std)])).T
    validation = None if held_out is None else _validation(problem, held_out, at_sites, solved.std)
    return Estimate(
        problem=problem,
        seed=work.seed,
        route=solved.route,
        exact=solved.exact,
        warnings=notes,
        iterations=found.iterations,
        cost=found.misfit,
        log_likelihood=float(log_likelihood) + 0.0,
        mean=at_sites[states],
        validation=validation,
        diagnostics=diagnosis,
        std=solved.std[states],
        prior_std=solved.prior_std[states],
        unknowns=unknowns,
        target=at_points,
        target_mean=target_mean,
        readings=table,
        strong=strong,
        preconditioner=preconditioner,
        **outcome.entries,
        _target=target,
        _held_out=held_out,
        _slots=found.slots,
        _solution=solved,
    )
