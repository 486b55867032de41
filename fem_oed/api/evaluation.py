"""Scoring a given design."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.breaches import breaches
from fem_oed.api.combined import CombinedObjective, workspaces
from fem_oed.api.combined_scores import combined_scores
from fem_oed.api.expected_error import expected_error
from fem_oed.api.objective import CRITERIA
from fem_oed.api.recorded_case import recorded_case
from fem_oed.api.request import listed, plan_with
from fem_oed.api.result import working_on
from fem_oed.api.scores import Scored
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.estimators import ESTIMATORS, MAX_ITERATIONS
from fem_oed.operators.formulations import FORMULATIONS, formulate
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.scenarios import Scenarios
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.checks import integer, one_of
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, InputError

SAMPLES = 16
_FEW_SAMPLES = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation(Scored):
    """The scores of a design. `phi` is exact unless an estimator was asked for.

    Attributes:
        standard_error: Of an estimated Φ.
        samples: The number of probes.
        iterations: Lanczos steps for a probe, on average.
        converged: Whether Lanczos converged; if not, the error exceeds the standard error.
    """

    file = "evaluation.json"
    standard_error: float | None = None
    samples: int | None = None
    iterations: float | None = None
    converged: bool | None = None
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
        estimator: "exact", "slq" or "xnystrace".
        formulation: For an estimator: "preconditioned" (default), "unpreconditioned", "saddle1"
            or "saddle2". XNysTrace takes only the first.
        samples: The number of probes of an estimator (16).
        max_iterations: The most Lanczos steps for a probe.
        seed: For the probes. Default: the case's.
        reduce: Whether G may come from the reduced sweep.
        cache: A folder in which a case's G is saved, and looked for.
    """
    given = {"criterion": criterion, "failures": failures, "scenarios": scenarios}
    plan, asked = plan_with(problem, given | {"seed": seed})
    indices = design_indices(problem, sensors)
    if one_of("estimator", estimator, ("exact", *ESTIMATORS)) != "exact":
        if criterion not in (None, "eig") or target is not None:
            raise InputError(
                "The estimators give Φ only; a target or the variance criterion needs 'exact'."
            )
        if plan.failures or plan.scenarios:
            raise InputError("The estimators take no scenarios or failures; those need 'exact'.")
        work = Workspace(problem, seed, cache, reduce)
        return _estimated(work, indices, estimator, formulation, samples, max_iterations)
    if formulation is not None or samples is not None:
        raise InputError("formulation and samples apply to an estimator; choose slq or xnystrace.")
    one_of("criterion", plan.criterion, CRITERIA)
    works = workspaces(problem, plan, cache, reduce)
    objective = CombinedObjective(problem, works, plan, target)
    with objective.working() as notes:
        scores, _, each = combined_scores(objective, indices)
        error = expected_error(objective, each)
    asked.pop("seed", None)
    return Evaluation(
        problem=problem,
        seed=works[0].seed,
        warnings=notes,
        expected_error=error,
        _target=objective.first.target,
        _overrides=asked,
        **scores,
    )


def _estimated(
    work: Workspace,
    indices: list[int],
    estimator: str,
    formulation: str | None,
    samples: int | None,
    max_iterations: int,
) -> Evaluation:
    name = one_of("formulation", formulation or FORMULATIONS[0], FORMULATIONS)
    samples = integer("samples", SAMPLES if samples is None else samples, 2)
    if estimator == "xnystrace" and name != "preconditioned":
        raise InputError(
            "xnystrace needs a positive semidefinite logarithm, which only the preconditioned "
            "formulation has. Use that, or slq."
        )
    limit = integer("max_iterations", max_iterations, 1)
    with working_on(work.problem) as notes:
        sites, taken = work.problem.candidates.sites(indices), work.problem.candidates.mask(indices)
        matrix = formulate(System(work.problem, sites, taken[:, sites]), name)
        found = ESTIMATORS[estimator](matrix, samples, work.seed, max_iterations=limit)
        if samples < _FEW_SAMPLES:
            warn(
                f"With only {samples} samples the standard error is itself unreliable, and the "
                f"estimate may be off by many times that. Use {_FEW_SAMPLES} or more."
            )
        if not found.converged:
            warn(
                f"Lanczos has not converged after {found.iterations:.0f} steps, so the estimate "
                "may be off by far more than its standard error."
            )
    return Evaluation(
        problem=work.problem,
        seed=work.seed,
        warnings=notes,
        indices=indices,
        value=found.value,
        phi=found.value,
        route=f"{estimator}, {name}",
        exact=False,
        standard_error=found.standard_error,
        samples=samples,
        iterations=found.iterations,
        converged=found.converged,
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
    if problem.noise.shared is not None:
        raise CapabilityError("With noise that sites share, no one G scores every design.")
    with working_on(problem):
        found = work.gram_of(range(problem.sensors.count))
        if found.covariance.caveat:
            warn(found.covariance.caveat)
    return np.array((found.strong if strong else found.weak).dense().time_major())
