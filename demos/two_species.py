"""Place sensors for two coupled species, written as weak forms on a mixed space.

A pollutant drifts down a channel and decays into a product, which drifts and spreads too. A probe
for the pollutant costs 2, and one for the product costs 3. The product says something about the
pollutant that it came from, so which probes should a budget buy, and where should they go?

    mpirun -n 2 python demos/two_species.py
"""

import argparse
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_oed as oed


def channel(cells: int) -> oed.Problem:
    """The problem on a 3 × 1 channel with this many cells across."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 1]], [3 * cells, cells])
    P1 = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    V = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))

    # The model is m(∂u/∂t, w) + a(u, w) = 0. Only a is needed: m is the L² product by default.
    (pollutant, product), (v, w) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    _, y = ufl.SpatialCoordinate(domain)
    speed, decay = 4 * y * (1 - y), 1.5

    def transport(u, test, diffusivity):
        return diffusivity * ufl.dot(ufl.grad(u), ufl.grad(test)) + speed * u.dx(0) * test

    a = transport(pollutant, v, 0.04) + transport(product, w, 0.06) + decay * pollutant * (v - w)
    model = oed.LinearModel(V, oed.TimeGrid(end=1.5, steps=30, windows=5), operator=a * ufl.dx)

    # Each site takes one kind of probe: A reads component 0, and B, between them, component 1.
    across = [0.2, 0.5, 0.8]
    sites_a = [(x, y) for y in across for x in np.linspace(0.25, 2.75, 6)]
    sites_b = [(x, y) for y in across for x in np.linspace(0.5, 2.5, 5)]
    kinds = [0] * len(sites_a) + [1] * len(sites_b)
    sensors = oed.PointSensors(
        V,
        sites_a + sites_b,
        noise_std=0.05,
        component=kinds,
        names=[f"{'AB'[kind]}{number}" for number, kind in enumerate(kinds)],
        costs=np.array([2, 3])[kinds],
    )
    return oed.Problem(
        model,
        background=oed.BiLaplacian.matern(V, std=1, correlation_length=1),
        model_error=oed.BiLaplacian.matern(V, std=0.03, correlation_length=0.5),
        sensors=sensors,
    )


def main() -> None:
    """Spend the budget, and compare with spending it on one kind of probe."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cells", type=int, default=16, help="cells across the channel (16)")
    parser.add_argument("--budget", type=float, default=20, help="what the probes may cost (20)")
    parser.add_argument("--out", type=Path, default=Path("two_species-out"), help="for results")
    options = parser.parse_args()
    if options.cells < 1 or not options.budget >= 3:
        parser.error("--cells must be 1 or more, and --budget 3 or more")

    problem = channel(options.cells)
    design = oed.place(problem, budget=options.budget)
    design.save(options.out)

    lines = [f"Both kinds: {design.eig:.2f} nats from {', '.join(design.names)}"]
    for kind in "AB":
        others = [name for name in problem.sensors.names if not name.startswith(kind)]
        alone = oed.place(problem, budget=options.budget, forbidden=others, method="exchange")
        lines.append(f"{kind} alone:    {alone.eig:.2f} nats from {', '.join(alone.names)}")
    if problem.comm.rank == 0:
        print(*lines, f"Report: {options.out / 'report.html'}", sep="\n")


if __name__ == "__main__":
    main()
