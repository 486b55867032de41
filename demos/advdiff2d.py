"""Place sensors in the paper's 2D advection-diffusion problem (its section 6.2).

A concentration is stirred by a vortex and diffuses. Its initial state is unknown, and the model
makes an error in every window. Which of 81 sites tell the most about it?

    mpirun -n 2 python demos/advdiff2d.py
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_oed as oed


def paper_problem(cells: int, alpha: float = 0.05) -> oed.Problem:
    """The problem on cells × cells squares, with a model error of relative size alpha."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1))
    x, y = ufl.SpatialCoordinate(domain)
    model = oed.AdvectionDiffusion(
        V,
        oed.TimeGrid(end=2, steps=200, windows=10),
        diffusivity=1,
        velocity=(2 * y * (1 - x**2), -2 * x * (1 - y**2)),
    )

    # The truth starts as two blobs. It sets only the scale of the noise and of the model error.
    blobs = [ufl.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.04) for a, b in [(-0.4, 0.3), (0.35, -0.4)]]
    truth = oed.Truth(model, blobs[0] + blobs[1])

    ticks = np.linspace(-0.8, 0.8, 9).round(12)
    sensors = oed.PointSensors(V, [(a, b) for b in ticks for a in ticks], noise_std=1)
    readings = sensors.read(model.trajectory(truth.initial))
    return oed.Problem(
        model,
        background=oed.BiLaplacian(V, gamma=2.7, delta=2.5),
        model_error=oed.relative_white(model, truth.initial, alpha, sensors.count),
        sensors=sensors.with_noise(0.02 * np.sqrt(np.mean(readings**2))),
        truth=truth,
    )


@oed.clean_exit()
def main() -> None:
    """Choose and draw a design of each size."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cells", type=int, default=64, help="cells a side (64)")
    parser.add_argument("-k", type=int, nargs="+", default=[10, 25], help="sensors (10 25)")
    parser.add_argument("--method", default="auto", help="as for fem-oed place (auto)")
    parser.add_argument("--time-limit", type=float, default=10, help="seconds a search (10)")
    parser.add_argument("--out", type=Path, default=Path("advdiff2d-out"), help="for results")
    options = parser.parse_args()
    if options.cells < 1:
        parser.error("--cells must be 1 or more")

    problem = paper_problem(options.cells)
    for k in options.k:
        # The problem keeps G, so only the first design costs PDE solves.
        design = oed.place(problem, k, method=options.method, time_limit=options.time_limit)
        folder = options.out / f"k{k}"
        design.save(folder, report=False)
        if problem.comm.rank == 0:
            print(f"{design.summary()}\n\nPhi, as the paper gives it: {design.phi:.10g}")
            print(f"Picture: {folder / 'sensors.png'}\n")


if __name__ == "__main__":
    main()
