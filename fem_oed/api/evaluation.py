"""Scoring a given design."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.placing.request import listed, plan_with
from fem_oed.api.results.breaches import breaches
from fem_oed.api.results.recorded_case import recorded_case
from fem_oed.api.results.result import working_on
from fem_oed.api.results.scored import Scored
from fem_oed.api.scoring.combined import CombinedObjective, workspaces
from fem_oed.api.scoring.combined_scores import combined_scores
from fem_oed.api.scoring.draws import averaged, checked_draws
from fem_oed.api.scoring.ensemble_scores import EnsembleObjective, is_ensemble, refuse_ensemble
from fem_oed.api.scoring.expected_error import expected_error
from fem_oed.api.scoring.objective import CRITERIA
from fem_oed.api.scoring.sampled_phi import NESTED, by_nested_runs, by_probes
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.estimators import ESTIMATORS, MAX_ITERATIONS
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.scenarios import Scenarios
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.checks import one_of
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation(Scored):
    """The scores of a design. `phi` is exact unless an estimator was asked for.

    Attributes:
        standard_error: Of an estimated Φ.
        samples: The number of probes, or of runs.
        iterations: Lanczos steps for a probe, on average.
        converged: Whether Lanczos converged; if not, the error exceeds the standard error. For
            nested Monte Carlo, whether the runs were enough to bring its two bounds together.
        bounds: For nested Monte Carlo, estimates of Φ that are too low and too high on average.
    """

    file = "evaluation.json"
    standard_error: float | None = None
    samples: int | None = None
    iterations: float | None = None
    converged: bool | None = None
    bounds: tuple[float, float] | None = field(default=None, repr=False)
    _overrides: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def breaches(self) -> list[str]:
        """A sentence for each of the case's constraints that the design breaks."""
        return breaches(self)

    def _entries(self) -> dict[str, Any]:
        entries = super()._entries() | {"breaches": self.breaches}
        if self.standard_error is not None:
            del entries["phi_strong"]
            for key in ("standard_error", "samples", "iterations", "converged"):
                entries[key] = getattr(self, key)
        entries |= {"bounds": list(self.bounds)} if self.bounds else {}
        case = recorded_case(
            self.problem, self._overrides | {"criterion": self.criterion}, self._target
        )
        return entries | {"case": case}

    def save(self, folder: str | Path) -> None:
        """Write evaluation.json."""
        self._write(folder)


def design_indices(problem: Problem, sensors: Iterable[int | str] | str | None) -> list[int]:
    """The indices of some candidates given by indices or names, or as "all" or None."""
    if sensors is None or (isinstance(sensors, str) and sensors == "all"):
        return list(range(problem.candidates.count))
    indices = problem.candidates.indices(listed("sensors", sensors))
    if not indices:
        raise InputError("sensors is empty; a design needs at least one.")
    return indices


def design_mask(problem: Problem, sensors: Iterable[int | str] | str | None) -> Mask:
    """The readings that such a design takes, shape (reading times, sites)."""
    return problem.candidates.mask(design_indices(problem, sensors))


def evaluate(
    problem: Problem,
    sensors: Iterable[int | str] | str = "all",
    *,
    criterion: str | None = None,
    target: Target | None = None,
    failures: int | None = None,
    scenarios: Scenarios | None = None,
    draws: int | None = None,
    estimator: str = "exact",
    formulation: str | None = None,
    samples: int | None = None,
    max_iterations: int = MAX_ITERATIONS,
    seed: int | None = None,
    reduce: bool = True,
    cache: str | Path | None = None,
) -> Evaluation:
    """Score a design. Collective.

    Args:
        problem: The problem.
        sensors: Indices or names, or "all".
        criterion: "eig", or "variance" for that score as well. Default: the case's.
        target: What the criterion is about. Default: the case's.
        failures: The value is that after the worst loss of so many sensors. Default: the case's.
        scenarios: Versions of the problem, over which it is combined. Default: the case's.
        draws: The value is the mean over the linearisations about so many draws from the prior.
            Default: the case's.
        estimator: "exact", "slq" or "xnystrace"; or "nested", for Φ with nothing linearised.
        formulation: For an estimator: "preconditioned" (default), "unpreconditioned", "saddle1"
            or "saddle2". XNysTrace takes only the first.
        samples: The number of probes of an estimator (16), or of runs for "nested" (2,000).
        max_iterations: The most Lanczos steps for a probe.
        seed: For the probes. Default: the case's.
        reduce: Whether G may come from the reduced sweep.
        cache: A folder in which a case's G is saved, and looked for.
    """
    given = {"criterion": criterion, "failures": failures, "scenarios": scenarios}
    plan, asked = plan_with(problem, given | {"draws": draws, "seed": seed})
    indices = design_indices(problem, sensors)
    if one_of("estimator", estimator, ("exact", *ESTIMATORS, NESTED)) != "exact":
        if criterion not in (None, "eig") or target is not None:
            raise InputError(
                "The estimators give Φ only; a target or the variance criterion needs 'exact'."
            )
        if plan.failures or plan.scenarios:
            raise InputError("The estimators take no scenarios or failures; those need 'exact'.")
        if draws:
            raise InputError("The estimators take no draws; those need 'exact'.")
        seed = Workspace(problem, seed, cache, reduce).seed
        if estimator == NESTED:
            found = by_nested_runs(problem, indices, seed, formulation, samples)
        else:
            found = by_probes(
                problem, indices, seed, estimator, formulation, samples, max_iterations
            )
        return Evaluation(problem=problem, seed=seed, indices=indices, exact=False, **found)
    if formulation is not None or samples is not None:
        raise InputError("formulation and samples apply to an estimator; choose slq or xnystrace.")
    one_of("criterion", plan.criterion, CRITERIA)
    asked.pop("seed", None)

    def exactly(own: Plan) -> Evaluation:
        works = workspaces(problem, own, cache, reduce)
        objective = CombinedObjective(problem, works, own, target)
        with objective.working() as notes:
            scores, _, each = combined_scores(objective, indices)
            error = expected_error(objective, each)
        return Evaluation(
            problem=problem,
            seed=works[0].seed,
            warnings=notes,
            expected_error=error,
            _target=objective.first.target,
            _overrides=asked,
            **scores,
        )

    if is_ensemble(problem):
        return _by_ensemble(problem, plan, target, indices)
    if not checked_draws(plan):
        return exactly(plan)
    with working_on(problem):
        return averaged(problem, plan, target, exactly, reduce)


def _by_ensemble(
    problem: Problem, plan: Plan, target: Target | None, indices: list[int]
) -> Evaluation:
    with working_on(problem) as notes:
        objective = EnsembleObjective(problem, plan, target)
        scores = objective.scores(indices)
    return Evaluation(
        problem=problem, seed=plan.seed, warnings=notes, _target=objective.target, **scores
    )


def gram(problem: Problem, *, strong: bool = False, reduce: bool = True) -> Array:
    """G = AᵀA on every rank; row a·n_s + i is site i at the a-th reading time. Collective.

    A site with a bias has its readings whitened in time, so that Φ(S) is logdet(I + G[S, S]).

    Args:
        problem: The problem.
        strong: Whether to leave the model error out.
        reduce: Whether G may come from the reduced sweep.
    """
    work = Workspace(problem, reduce=reduce)
    refuse_ensemble(problem, "gram")
    if problem.noise.shared is not None:
        raise CapabilityError("With noise that sites share, no one G scores every design.")
    with working_on(problem):
        found = work.gram_of(range(problem.sensors.count))
        if found.covariance.caveat:
            warn(found.covariance.caveat)
    return np.array((found.strong if strong else found.weak).dense().time_major())
