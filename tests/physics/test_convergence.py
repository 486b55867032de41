"""Rates against a manufactured solution, with every term and every kind of boundary."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

import fem_oed as oed


def unit(kind, n):
    cell = getattr(meshes.CellType, kind)
    if kind == "hexahedron":
        return meshes.create_unit_cube(MPI.COMM_WORLD, n, n, n, cell)
    return meshes.create_unit_square(MPI.COMM_WORLD, n, n, cell)


def error(mesh, degree, steps, *, wavy, curved, stabilization="none"):
    """The L² error at t = 1. Space is exact for degree 2 unless `wavy`; time, unless `curved`."""
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    t, a, b = (fem.Constant(mesh, float(value)) for value in (0, wavy, curved))

    def in_time(expression):
        return oed.Transient(expression, lambda time: setattr(t, "value", time))

    shape = 1 + x[0] ** 2 - x[0] * x[1] + a * ufl.sin(2 * x[0] + x[len(x) - 1])
    u, rate = (1 + t + b * t**3) * shape, (1 + 3 * b * t**2) * shape
    c, kappa, r, h = 2 + x[1] + t, (1 + x[0] + t) / 4, 1 + t, 2 + t
    v = ufl.as_vector([1 + x[1], -t, 0.5][: len(x)])
    flux = kappa * ufl.dot(ufl.grad(u), n)
    source = c * (rate + ufl.dot(v, ufl.grad(u))) - ufl.div(kappa * ufl.grad(u)) + r * u
    model = oed.AdvectionDiffusion(
        fem.functionspace(mesh, ("P", degree)),
        oed.TimeGrid(1, steps, 2),
        capacity=in_time(c),
        diffusivity=in_time(kappa),
        velocity=in_time(v),
        reaction=in_time(r),
        source=in_time(source),
        boundary=[
            oed.Flux("all", robin=in_time(h), ambient=in_time(u + flux / h)),
            oed.Flux(lambda p: p[1] < 1e-9, flux=in_time(flux)),
            oed.Dirichlet(lambda p: p[0] < 1e-9, in_time(u)),
        ],
        stabilization=stabilization,
    )
    last = model.function(model.trajectory(in_time(u))[:, -1])
    t.value = 1
    square = fem.assemble_scalar(fem.form((last - u) ** 2 * ufl.dx(degree=6)))
    return np.sqrt(mesh.comm.allreduce(square))


@pytest.mark.parametrize(
    ("kind", "degree", "n"),
    [
        pytest.param("triangle", 1, 16, marks=pytest.mark.ranks),
        ("triangle", 2, 8),
        ("quadrilateral", 1, 8),
        ("hexahedron", 1, 4),
    ],
)
def test_the_order_in_space_is_the_degree_plus_one(kind, degree, n):
    coarse, fine = (error(unit(kind, m), degree, 2, wavy=1, curved=0) for m in (n, 2 * n))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.1)


def test_the_order_in_time_is_one():
    coarse, fine = (error(unit("triangle", 2), 2, m, wavy=0, curved=1) for m in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("stabilization", ["none", "supg"])
def test_a_solution_in_the_space_is_reproduced(stabilization):
    assert error(unit("triangle", 3), 2, 2, wavy=0, curved=0, stabilization=stabilization) < 1e-12
