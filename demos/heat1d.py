"""Place sensors in the paper's 1D heat problem (its section 6.1).

A rod's diffusivity varies on a fine scale, and the model knows only its homogenised value. The
error that this makes is learnt from samples. Which of 28 sites tell the most about the temperature?

    mpirun -n 2 python demos/heat1d.py
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_oed as oed


def paper_problem(cells: int = 400, steps: int = 2560, seed: int = 0) -> oed.Problem:
    """The problem on a mesh of this many cells, with the model error sampled from a seed."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(domain)[0]
    time = oed.TimeGrid(end=0.04, steps=steps, windows=10)
    fine, model = (
        oed.AdvectionDiffusion(V, time, diffusivity=kappa, boundary=[oed.Dirichlet("all")])
        for kappa in (2 + ufl.sin(32 * np.pi * x), np.sqrt(3))
    )

    # The truth starts as one bump; the background believes in a second.
    bump, false_bump = (ufl.exp(-0.5 * ((x - centre) / 0.08) ** 2) for centre in (0.7, 0.2))
    truth, mean = oed.Truth(fine, bump), bump + 0.2 * false_bump
    background = oed.BiLaplacian(V, gamma=0.1, delta=1)

    sensors = oed.PointSensors(V, np.linspace(0.025, 0.975, 28)[:, None], noise_std=1)
    readings = sensors.read(fine.trajectory(truth.initial))
    return oed.Problem(
        model,
        background=background,
        mean=mean,
        model_error=oed.sampled_error(fine, model, background, mean, seed=seed, accumulate=True),
        sensors=sensors.with_noise(0.02 * np.sqrt(np.mean(readings**2))),
        truth=truth,
    )


@oed.clean_exit()
def main() -> None:
    """Choose and draw a design of each size."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-k", type=int, nargs="+", default=[5, 10], help="sensors (5 10)")
    parser.add_argument("--method", default="auto", help="as for fem-oed place (auto)")
    parser.add_argument("--time-limit", type=float, default=10, help="seconds a search (10)")
    parser.add_argument("--seed", type=int, default=0, help="for the model error's samples (0)")
    parser.add_argument("--out", type=Path, default=Path("heat1d-out"), help="for results")
    options = parser.parse_args()

    problem = paper_problem(seed=options.seed)
    for k in options.k:
        design = oed.place(problem, k, method=options.method, time_limit=options.time_limit)
        folder = options.out / f"k{k}"
        design.save(folder, report=False)
        if problem.comm.rank == 0:
            print(f"{design.summary()}\n\nPhi, as the paper gives it: {design.phi:.10g}")
            print(f"Picture: {folder / 'sensors.png'}\n")


if __name__ == "__main__":
    main()
