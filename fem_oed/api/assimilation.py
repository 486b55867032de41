"""Estimating the state from readings."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.estimate import Estimate
from fem_oed.api.evaluation import design_sites
from fem_oed.api.result import working_on
from fem_oed.api.workspace import Workspace
from fem_oed.assimilation.conditioning import Conditioning
from fem_oed.assimilation.map_estimate import PRECONDITIONERS, map_estimate
from fem_oed.assimilation.posterior import Posterior
from fem_oed.case.readings import read_readings
from fem_oed.criteria.gram import gram_bytes
from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.operators.problem import Problem, Truth
from fem_oed.operators.system import System
from fem_oed.operators.tabulated import with_adjoint
from fem_oed.report.wording import moment
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import one_of
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import require_memory

Names = Iterable[int | str] | str


def synthetic_readings(
    problem: Problem, sensors: Names = "all", *, truth: Truth | None = None, seed: int | None = None
) -> Array:
    """The truth's readings with noise, shape (reading times, candidates), NaN at other sites.

    A site gets the same noise from a seed whichever design it is in. Collective.
    """
    seed = Workspace(problem, seed).seed
    truth = truth or problem.truth
    if truth is None:
        where = f"{problem.source.path}: " if problem.source else ""
        raise InputError(f"{where}Synthetic readings need a true initial state: [truth] initial.")
    sites, indices = problem.sensors, design_sites(problem, sensors)
    clean = sites.read(truth.model.trajectory(truth.initial)).T[list(problem.observed)]
    rows = Layout.even(problem.comm, len(clean))
    noise = normal(rows, sites.count, seed, "readings")
    readings = np.full(clean.shape, np.nan)
    readings[:, indices] = (clean + rows.gather(noise) * sites.noise_std)[:, indices]
    return readings


def _table(problem: Problem, readings: Any, sensors: Names | None) -> Array:
    """Readings with a column for every candidate."""
    indices = design_sites(problem, sensors)
    if isinstance(readings, str | Path):
        if sensors is not None:
            raise InputError("A readings table names its own sensors; leave sensors out.")
        readings = read_readings(readings, problem)
    try:
        given = np.ma.array(readings, dtype=float).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError("readings must be a table's path, or an array of numbers.") from None
    if given.shape != (len(problem.observed), len(indices)):
        raise InputError(
            f"readings has shape {given.shape}; it must have a row for each of "
            f"{len(problem.observed)} reading times and a column for each of {len(indices)} "
            "sensors, with NaN where there is no reading."
        )
    if np.isinf(given).any() or np.isnan(given).all():
        raise InputError("readings must have at least one value, and no infinite one.")
    table = np.full((len(given), problem.sensors.count), np.nan)
    table[:, indices] = given
    return table


def _misfit(problem: Problem, table: Array, prior_std: Array, cost: float) -> str:
    """Words for a cost that the case cannot explain, naming the most surprising reading."""
    rows, sites = list(problem.observed), problem.sensors
    forecast = sites.read(problem.forecast).T[rows]
    surprise = np.abs(table - forecast) / np.hypot(prior_std[rows], sites.noise_std)
    row, site = np.unravel_index(np.nanargmax(surprise), surprise.shape)
    return (
        f"The readings do not fit the case: the cost is {cost:.3g}, where about "
        f"{np.sum(~np.isnan(table)) / 2:g} is expected, so the standard deviations are too small. "
        f"Furthest from the forecast is {table[row, site]:g}, from sensor {sites.names[site]!r} at "
        f"{moment(problem.time.reading_times[row], problem.time.start)}. Check for faulty readings "
        "and wrong units, or allow more noise or model error."
    )


def assimilate(
    problem: Problem,
    readings: Any,
    *,
    sensors: Names | None = None,
    strong: bool = False,
    preconditioner: str = "gram",
    tolerance: float = 1e-10,
    max_iterations: int | None = None,
    seed: int | None = None,
    reduce: bool = True,
    cache: str | Path | None = None,
) -> Estimate:
    """Find the most probable trajectory given some readings, and its uncertainty. Collective.

    Args:
        problem: The problem.
        readings: The path of a readings table, or an array of shape (reading times, sensors)
            with NaN, or a mask, where a reading is missing.
        sensors: The array's columns, by index or name. Default: all candidates.
        strong: Whether to take the model as perfect.
        preconditioner: For CG: "gram", which needs a few iterations; "prior", the paper's; "none".
        tolerance: The relative residual at which CG stops.
        max_iterations: After which CG has failed. Default: 200 for "gram", else 50,000.
        seed: For sampled standard deviations. Default: the case's.
        reduce: Whether G may come from the reduced sweep.
        cache: A folder in which a case's G is saved, and looked for.

    Raises:
        ComputationError: CG did not converge.
    """
    work = Workspace(problem, seed, cache, reduce)
    seed = work.seed
    default_limit = (
        200 if one_of("preconditioner", preconditioner, PRECONDITIONERS) == "gram" else 50_000
    )
    with working_on(problem) as notes:
        table = _table(problem, readings, sensors)
        used = np.flatnonzero(~np.isnan(table).all(axis=0))
        taken, times = ~np.isnan(table[:, used]), len(problem.time.times)
        size = gram_bytes(len(used) * times) / 2 + 3 * 8.0 * len(used) * table.shape[1] * times**2
        require_memory(
            problem.comm, size, "Assimilating so many readings", "Use fewer candidates or windows."
        )

        # Standard deviations are wanted at every time, also where nothing is read.
        gram = work.gram_throughout()
        if gram.caveat:
            warn(gram.caveat)
        padding = (problem.observed.start, times - problem.observed.stop), (0, 0)
        conditioning = Conditioning(
            gram.strong if strong else gram.weak, used, np.pad(taken, padding)
        )
        if imprecise := conditioning.rounding > 1e-9:
            warn(
                "Precision is lost: the noise is so small that the estimate holds only to about "
                f"{100 * conditioning.rounding:.0e} of the prior's spread, and the standard "
                "deviation field cannot show less than the root of that."
            )
        able = with_adjoint(work.problem.strong() if strong else work.problem)
        posterior = Posterior(System(able, used, taken), conditioning, seed)
        limit = default_limit if max_iterations is None else max_iterations
        found = map_estimate(posterior, table[:, used][taken], preconditioner, tolerance, limit)
        prior_std, std = np.sqrt(conditioning.variances()) * problem.sensors.noise_std
        # Twice the cost is χ² with a degree a reading, so chance never takes it this far.
        if found.cost > 5 * taken.sum() + 20:
            warn(_misfit(problem, table, prior_std, found.cost))
    return Estimate(
        problem=problem,
        seed=seed,
        route=gram.route,
        exact=gram.caveat is None and not imprecise,
        warnings=notes,
        iterations=found.iterations,
        cost=found.cost,
        mean=problem.sensors.read(found.states).T,
        std=std,
        prior_std=prior_std,
        readings=table,
        strong=strong,
        preconditioner=preconditioner,
        _states=found.states,
        _posterior=posterior,
    )
