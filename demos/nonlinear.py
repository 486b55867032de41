"""Place sensors for a nonlinear model: a population that spreads and saturates (Fisher-KPP).

A colony starts in one corner and advances as a front. Errors die out behind the front, where the
habitat is full, and grow ahead of it. The design is made for the model linearised about the
expected trajectory, and then tried on readings from the nonlinear model.

    mpirun -n 2 python demos/nonlinear.py
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_oed as oed


def colony(x: np.ndarray, radius: float = 0.3) -> np.ndarray:
    """The density at the start: a colony around the origin, and a few animals everywhere."""
    return 0.05 + 0.9 * np.exp(-(x[0] ** 2 + x[1] ** 2) / radius**2)


def habitat(cells: int) -> tuple[oed.NonlinearModel, oed.Problem]:
    """The model ∂u/∂t = 0.02 Δu + 3u(1 − u) on the unit square, and the problem."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, w = fem.Function(V), ufl.TestFunction(V)
    residual = (0.02 * ufl.dot(ufl.grad(u), ufl.grad(w)) - 3 * u * (1 - u) * w) * ufl.dx
    model = oed.NonlinearModel(u, oed.TimeGrid(end=1, steps=20, windows=5), residual=residual)

    # The problem runs the model from `mean`, and UFL differentiates the residual along the way.
    ticks = np.linspace(0.1, 0.9, 7)
    return model, oed.Problem(
        model,
        mean=colony,
        background=oed.BiLaplacian.matern(V, std=0.02, correlation_length=0.6),
        model_error=oed.BiLaplacian.matern(V, std=0.003, correlation_length=0.3),
        sensors=oed.PointSensors(V, [(x, y) for y in ticks for x in ticks], noise_std=0.005),
    )


def main() -> None:
    """Check the tangent, choose sensors, and estimate a colony that is larger than expected."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cells", type=int, default=24, help="cells a side (24)")
    parser.add_argument("-k", type=int, default=6, help="sensors (6)")
    parser.add_argument("--out", type=Path, default=Path("nonlinear-out"), help="for results")
    options = parser.parse_args()
    if options.cells < 1 or not 1 <= options.k <= 49:
        parser.error("--cells must be 1 or more, and -k from 1 to 49")

    model, problem = habitat(options.cells)
    taylor = oed.check_tangent(model, colony)
    design = oed.place(problem, options.k)
    design.save(options.out)

    truth = oed.Truth(model, lambda x: colony(x, radius=0.33) + 0.02 * np.sin(4 * x[0] - 2 * x[1]))
    estimate = oed.assimilate(problem, oed.synthetic_readings(problem, design.indices, truth=truth))
    estimate.save(options.out)

    true = problem.sensors.read(model.trajectory(truth.initial)).T
    forecast = problem.sensors.read(problem.forecast).T
    before, after = (np.sqrt(np.mean((guess - true) ** 2)) for guess in (forecast, estimate.mean))
    if problem.comm.rank == 0:
        print(f"Orders of the Taylor remainder: {taylor.orders.round(3)}")
        print(f"Sensors {design.indices} give {design.eig:.2f} nats in the linearised model.")
        print(f"Error over all sites: {before:.4f} in the forecast, {after:.4f} in the estimate.")
        print(f"The linearised model expects {np.sqrt(np.mean(estimate.std**2)):.4f}.")
        print(f"Report: {options.out / 'report.html'}\nPicture: {options.out / 'estimate.png'}")


if __name__ == "__main__":
    main()
