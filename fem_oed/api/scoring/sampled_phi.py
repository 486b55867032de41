"""Φ from random samples: by probes of the paper's operators, or by runs of the full model."""

from typing import Any

from fem_oed.api.results.result import working_on
from fem_oed.api.scoring.ensemble_scores import is_ensemble
from fem_oed.criteria.estimators import ESTIMATORS
from fem_oed.nonlinear.ensemble_problem import EnsembleProblem
from fem_oed.nonlinear.held_out import whitened_readings
from fem_oed.nonlinear.members import run_members
from fem_oed.nonlinear.nested import nested_phi
from fem_oed.operators.formulations import FORMULATIONS, formulate
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.runtime.checks import integer, one_of
from fem_oed.runtime.console import phase, warn
from fem_oed.runtime.errors import CapabilityError, InputError

NESTED = "nested"
_PROBES, _FEW_PROBES, _NESTED_RUNS = 16, 5, 2000


def by_probes(
    problem: Problem,
    indices: list[int],
    seed: int,
    estimator: str,
    formulation: str | None,
    samples: int | None,
    max_iterations: int,
) -> dict[str, Any]:
    """The fields of an `Evaluation`, from a trace estimator. Collective."""
    if is_ensemble(problem):
        raise CapabilityError("An ensemble is scored by the default estimator, or by 'nested'.")
    name = one_of("formulation", formulation or FORMULATIONS[0], FORMULATIONS)
    samples = integer("samples", _PROBES if samples is None else samples, 2)
    if estimator == "xnystrace" and name != "preconditioned":
        raise InputError(
            "xnystrace needs a positive semidefinite logarithm, which only the preconditioned "
            "formulation has. Use that, or slq."
        )
    limit = integer("max_iterations", max_iterations, 1)
    with working_on(problem) as notes:
        sites, taken = problem.candidates.sites(indices), problem.candidates.mask(indices)
        matrix = formulate(System(problem, sites, taken[:, sites]), name)
        found = ESTIMATORS[estimator](matrix, samples, seed, max_iterations=limit)
        if samples < _FEW_PROBES:
            warn(
                f"With only {samples} samples the standard error is itself unreliable, and the "
                f"estimate may be off by many times that. Use {_FEW_PROBES} or more."
            )
        if not found.converged:
            warn(
                f"Lanczos has not converged after {found.iterations:.0f} steps, so the estimate "
                "may be off by far more than its standard error."
            )
    return {
        "warnings": notes,
        "value": found.value,
        "phi": found.value,
        "route": f"{estimator}, {name}",
        "standard_error": found.standard_error,
        "samples": samples,
        "iterations": found.iterations,
        "converged": found.converged,
    }


def by_nested_runs(
    problem: Problem, indices: list[int], seed: int, formulation: str | None, samples: int | None
) -> dict[str, Any]:
    """The same from nested Monte Carlo, with nothing linearised. Collective."""
    if formulation is not None:
        raise InputError("formulation applies to the estimators slq and xnystrace.")
    if isinstance(problem, EnsembleProblem) and samples is not None:
        raise InputError("samples has no effect on an EnsembleProblem, whose members are the runs.")
    count = integer("samples", _NESTED_RUNS if samples is None else samples, 10)
    with working_on(problem, {"runs": 4, "sums": 1}) as notes:
        if isinstance(problem, EnsembleProblem):
            readings = problem.members.readings
        else:
            readings = run_members(problem, count, seed, keep=False)[0]
        phase("sums")
        found = nested_phi(whitened_readings(problem, readings, indices), seed, problem.comm)
        converged = found.high - found.low <= max(0.1 * found.low, found.sampling_error)
        if not converged:
            warn(
                f"{len(readings):,} runs cannot resolve so much information: it lies from "
                f"{found.low / 2:.3g} to {found.high / 2:.3g} nats. Each further nat takes about "
                "three times the runs. Use more samples, or fewer readings."
            )
    return {
        "warnings": notes,
        "value": found.value,
        "phi": found.value,
        "route": "nested Monte Carlo",
        "standard_error": found.error,
        "samples": len(readings),
        "converged": converged,
        "bounds": (found.low, found.high),
        "_linearised": False,
    }
