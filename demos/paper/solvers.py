"""The MAP solve and the four formulations, on the rod."""

import numpy as np

import fem_oed as oed
from fem_oed.criteria.estimators import slq
from fem_oed.operators.formulations import FORMULATIONS, formulate
from fem_oed.operators.system import System
from paper.study import Study, Tables


def conjugate_gradients(study: Study) -> Tables:
    """Iterations for all sensors' readings, and how far each answer is from the converged one."""
    readings = oed.synthetic_readings(study.rod)
    best = oed.assimilate(study.rod, readings, tolerance=1e-12).states
    rows = []
    for tolerance in (1e-5, 1e-8):
        for name in ("none", "prior", "gram"):
            found = oed.assimilate(study.rod, readings, preconditioner=name, tolerance=tolerance)
            rows.append(
                {
                    "tolerance": tolerance,
                    "preconditioner": name,
                    "iterations": found.iterations,
                    "relative error": np.linalg.norm(found.states - best) / np.linalg.norm(best),
                }
            )
    return {"1D: conjugate gradients for the MAP estimate": rows}


def formulations(study: Study) -> Tables:
    """SLQ on each formulation, against the exact Φ."""
    phi, sizes, rows = oed.evaluate(study.rod).phi, study.sizes, []
    for name in FORMULATIONS:
        formulation = formulate(System(study.rod), name)
        found = slq(formulation, sizes.probes, seed=0, max_iterations=sizes.lanczos_steps)
        rows.append(
            {
                "formulation": name,
                "size": formulation.matrix.rows.size,
                "Lanczos steps": found.iterations,
                "converged": found.converged,
                "constant": formulation.constant,
                "exact": phi,
                "estimate": found.value,
                "standard error": found.standard_error,
                "error / Φ": abs(found.value - phi) / phi,
                "error / logdet": abs((found.value - phi) / (phi - formulation.constant)),
            }
        )
    return {f"1D: the four formulations, by SLQ with {sizes.probes} probes": rows}
