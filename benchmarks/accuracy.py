"""The reduced sweep against plain stepping, on seeded random problems.

python benchmarks/accuracy.py [PROBLEMS]
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_oed as oed
from fem_oed.api.scoring.objective import information
from fem_oed.api.workspace import Workspace
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.runtime.console import logger


def random_problem(rng: np.random.Generator) -> oed.Problem:
    """A vortex with some through-flow, and a random choice of nearly everything else."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 66, 66)
    V, (x, y) = fem.functionspace(domain, ("P", 1)), ufl.SpatialCoordinate(domain)
    windows, end = int(rng.integers(2, 9)), 10 ** rng.uniform(-1, 0.5)
    steps = windows * int(rng.choice([20, 50, 100]))
    time = oed.TimeGrid(end, steps, windows, observe_initial=rng.random() < 0.7)
    if rng.random() < 0.3:
        ends = np.sort(rng.choice(np.arange(1, steps), windows - 1, replace=False))
        time = oed.TimeGrid(end, steps, times=[*(ends * end / steps), end])
    inflow = rng.random() < 0.5
    kappa, contrast, drift = (
        fem.Constant(domain, float(value))
        for value in (10 ** rng.uniform(-3, 0.3), rng.choice([0, 30]), inflow * rng.random())
    )
    rate, road = fem.Constant(domain, 0.0), fem.Function(V)
    model = oed.AdvectionDiffusion(
        V,
        time,
        diffusivity=kappa * (1 + contrast * ufl.conditional(x > 0.6, 1, 0)),
        velocity=(drift + 4 * x * (1 - x) * (2 * y - 1), -4 * y * (1 - y) * (2 * x - 1)),
        reaction=float(rng.choice([1e-3, 5])),
        source=road,
        point_sources=[oed.PointSource(rng.uniform(0.1, 0.9, 2), rate)],
        boundary=[oed.Dirichlet(lambda x: x[0] < 1e-9)] * inflow,
        pin_dirichlet=rng.random() < 0.5,
        stabilization=str(rng.choice(["none", "supg"])),
    )
    errors = [None, oed.White(0.05), oed.BiLaplacian.matern(V, 0.1, 0.2)]
    points = rng.random((rng.choice([4, 15, 30]), 2))
    error, noise = errors[rng.integers(3)], 10 ** rng.uniform(-4, -0.5)
    memories = [rng.choice([None, end / 3]) for _ in range(3)]
    unknowns = {
        "leak": oed.Unknown(rate, std=10 ** rng.uniform(-2, 1), correlation_time=memories[0]),
        "road": oed.Unknown(road, covariance=errors[2], correlation_time=memories[1]),
    }
    return oed.Problem(
        model,
        background=oed.BiLaplacian.matern(V, 1, rng.uniform(0.05, 1)),
        model_error=error,
        error_correlation_time=memories[2] if error else None,
        unknowns={name: unknowns[name] for name in list(unknowns)[: rng.choice([0, 1, 1, 2])]},
        sensors=oed.PointSensors(V, points, oed.Noise(noise, bias_std=rng.choice([0, 3 * noise]))),
    )


def worst_error(problem: oed.Problem, rng: np.random.Generator) -> float:
    """Over all sites, each site and some small designs, with and without model error."""
    count = problem.sensors.count
    designs = [range(count), *([site] for site in range(count))]
    designs += [rng.choice(count, size, replace=False) for size in (2, 3, 4)]

    def scores(reduce: bool) -> np.ndarray:
        # `evaluate` would also find each unknown's variance, which takes far longer than Φ.
        gram = Workspace(problem, reduce=reduce).gram()
        criteria = information(gram), information(gram, [MODEL_ERROR])
        return np.array([criterion.score(design) for criterion in criteria for design in designs])

    return float(np.abs(scores(True) / scores(False) - 1).max())


def main() -> None:
    """Print how many problems took the reduced sweep, and its errors."""
    logger.setLevel("ERROR")
    count, errors = int(sys.argv[1]) if sys.argv[1:] else 100, []
    for seed in range(count):
        problem = random_problem(rng := np.random.default_rng(seed))
        if Workspace(problem).gram().covariance.route == "reduced sweep":
            errors.append(worst_error(problem, rng))
            print(f"Problem {seed}: {errors[-1]:.0e}", file=sys.stderr)
    print(f"{len(errors)} of {count} problems took the reduced sweep.")
    print(f"Relative error in Φ: median {np.median(errors):.0e}, largest {max(errors):.0e}.")


if __name__ == "__main__":
    main()
