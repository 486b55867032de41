"""Linear models from weak forms, against dense algebra."""

import json

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from models.reference import (
    Dense,
    assert_agrees,
    assert_close,
    bilaplacian,
    gathered,
    hats,
    matrix,
    vector,
)
from mpi4py import MPI
from support import DATA

import fem_oed as oed
from fem_oed.fem.models import linear_model

POINTS = [(0.2, 0.3), (0.7, 0.15), (0.5, 0.55), (0.9, 0.8)]
TIME = oed.TimeGrid(end=0.6, steps=6, times=[0.1, 0.4, 0.6])


def square(cells=4):
    return mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)


def stiffness_and_mass(V):
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    return matrix(ufl.inner(ufl.grad(u), ufl.grad(w)) * ufl.dx), matrix(ufl.inner(u, w) * ufl.dx)


def steady_windows(N, A, time):
    step = np.linalg.solve(N + time.dt * A, N)
    return [np.linalg.matrix_power(step, length) for length in time.lengths]


def small2d(comm):
    domain = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [10, 6])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, w, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    advection = 4 * y * (1 - y) * u.dx(0) + 0.1 * u.dx(1)
    a = (0.05 + 0.02 * x) * ufl.dot(ufl.grad(u), ufl.grad(w)) + (advection + 0.2 * u) * w
    return V, a * ufl.dx


@pytest.mark.ranks
def test_case_file_forms_and_black_box_give_one_phi():
    time, error = oed.TimeGrid(1, 12, 4), oed.White([0.05, 0.04, 0.03, 0.02])
    points = [(x, y) for y in np.linspace(0.1, 0.85, 3) for x in np.linspace(0.15, 1.85, 4)]
    V, a = small2d(MPI.COMM_WORLD)
    forms = oed.Problem(
        oed.LinearModel(V, time, operator=a),
        background=oed.BiLaplacian(V, 0.3, 2),
        model_error=error,
        sensors=oed.PointSensors(V, points, 0.03),
    )
    V, a = small2d(MPI.COMM_SELF)
    K, N = stiffness_and_mass(V)
    M = steady_windows(N, matrix(a), time)[0]
    box = oed.Problem(
        oed.BlackBox(lambda u, _: M @ u, len(M), time, adjoint=lambda u, _: M.T @ u),
        background=bilaplacian(K, N, 0.3, 2),
        model_error=error,
        sensors=oed.Sensors(hats(V, points), 0.03),
    )
    found = [oed.evaluate(p) for p in (oed.load_case(DATA / "small2d.toml"), forms, box)]
    expected = json.loads((DATA / "expected.json").read_text())["small2d"]["all"]
    for scores in found:
        assert scores.exact and not scores.linearised
        assert scores.phi == pytest.approx(expected["phi"], rel=1e-9)
        assert scores.phi_strong == pytest.approx(expected["phi_strong"], rel=1e-9)


class Changing:
    """Capacity, diffusivity, source and boundary value all change in time."""

    def __init__(self):
        self.V = V = fem.functionspace(domain := square(), ("Lagrange", 1))
        self.kappa, self.edge, t = fem.Function(V), fem.Function(V), fem.Constant(domain, 0.0)
        self.kappa.interpolate(lambda x: 0.1 + 0.2 * x[0])
        self.strength = fem.Constant(domain, 2.0)

        def update(time):
            t.value, self.edge.x.array[:] = time, np.cos(3 * time)

        u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = (1 + 5 * t) * self.kappa * ufl.dot(ufl.grad(u), ufl.grad(w)) + (1 - 3 * t) * u.dx(1) * w
        self.update, self.a, self.m = update, a * ufl.dx, (1 + t) * u * w * ufl.dx
        self.load = self.strength * t * w * ufl.dx
        left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.model = oed.LinearModel(
            V,
            TIME,
            operator=oed.Transient(self.a, update),
            mass=oed.Transient(self.m, update),
            load=oed.Transient(self.load, update),
            bcs=[oed.Transient(fem.dirichletbc(self.edge, left), update)],
        )

    def problem(self):
        return oed.Problem(
            self.model,
            background=oed.BiLaplacian(self.V, 0.3, 2),
            model_error=oed.White(0.05),
            sensors=oed.PointSensors(self.V, POINTS, 0.1),
            mean=0.5,
        )

    def dense(self):
        x = gathered(self.V.tabulate_dof_coordinates()[: self.V.dofmap.index_map.size_local])
        fixed, I = np.isclose(x[:, 0], 0), np.eye(len(x))
        windows, offsets = [], []
        for numbers in ([1], [2, 3, 4], [5, 6]):
            M, b = I, np.zeros(len(x))
            for number in numbers:
                self.update(0.1 * number)
                N, f = matrix(self.m), 0.1 * vector(self.load)
                S = N + 0.1 * matrix(self.a)
                S[fixed], N[fixed], f[fixed] = I[fixed], 0, np.cos(0.3 * number)
                M, b = np.linalg.solve(S, N @ M), np.linalg.solve(S, N @ b + f)
            windows.append(M)
            offsets.append(b)
        K, N = stiffness_and_mass(self.V)
        covariances = [bilaplacian(K, N, 0.3, 2), *[0.05**2 * I] * 3]
        return Dense(windows, covariances, hats(self.V, POINTS), 0.1, 0.5, offsets), N


@pytest.mark.parametrize("kept", [400, 2])
def test_a_model_that_changes_in_time(kept, monkeypatch):
    monkeypatch.setattr(linear_model, "_MOST_KEPT", kept)
    changing = Changing()
    problem, (dense, N) = changing.problem(), changing.dense()
    assert_agrees(problem, dense, [0, 2, 3], N)
    assert oed.check_adjoint(changing.model) < 1e-12


@pytest.mark.ranks
def test_a_model_keeps_the_coefficients_it_was_built_with(monkeypatch):
    monkeypatch.setattr(linear_model, "_MOST_KEPT", 2)
    changing = Changing()
    dense, _ = changing.dense()
    changing.kappa.x.array[:], changing.strength.value = 7, -1
    problem = changing.problem()
    assert_close(oed.evaluate(problem).phi, dense.phi(range(4)))
    assert_close(gathered(problem.forecast).ravel("F"), dense.forecast)
    assert (changing.kappa.x.array == 7).all() and changing.strength.value == -1


@pytest.mark.parametrize("kind", ["vector", "mixed"])
def test_components_and_functionals(kind):
    domain = square(3)
    P1, P2 = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2))
    pair = basix.ufl.blocked_element(P1, shape=(2,))
    V = fem.functionspace(domain, pair if kind == "vector" else basix.ufl.mixed_element([P2, pair]))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (0.1 * ufl.inner(ufl.grad(u), ufl.grad(w)) + u[0].dx(0) * w[1] - 2 * u[1] * w[0]) * ufl.dx
    K, N = stiffness_and_mass(V)
    windows, covariance = steady_windows(N, matrix(a), TIME), bilaplacian(K, N, 0.3, 2)
    model = oed.LinearModel(V, TIME, operator=a)

    def problem(sensors, mean=0):
        prior = oed.BiLaplacian(V, 0.3, 2)
        return oed.Problem(model, background=prior, model_error=prior, sensors=sensors, mean=mean)

    # DOLFINx's own evaluation of each basis function gives the rows of O.
    tree = geometry.bb_tree(domain, 2)
    points = np.pad(POINTS, ((0, 0), (0, 1)))
    near = geometry.compute_collisions_points(tree, points)
    cells = [geometry.compute_colliding_cells(domain, near, points).links(i)[0] for i in range(4)]
    basis, O = fem.Function(V), np.zeros((4, len(N)))
    for dof in range(len(N)):
        basis.x.array[:] = np.arange(len(N)) == dof
        read = [basis.sub(0), basis.sub(1) if kind == "vector" else basis.sub(1).sub(1)]
        O[:, dof] = [read[i % 2].collapse().eval(points[i], cells[i])[0] for i in range(4)]
    components = [0, 1 if kind == "vector" else (1, 1)] * 2
    sensors = oed.PointSensors(V, POINTS, 0.1, component=components)
    mean = [lambda x: 1 + x[0], 3] if kind == "vector" else [lambda x: 1 + x[0], (0, 3)]
    pointwise = problem(sensors, mean)
    assert_close(O @ pointwise.mean, [1.2, 3, 1.5, 3])
    assert_agrees(pointwise, Dense(windows, [covariance] * 4, O, 0.1, pointwise.mean), [0, 1, 3], N)

    forms = [w[0] * ufl.ds + w[1].dx(0) * ufl.dx]
    dense = Dense(windows, [covariance] * 4, np.array([vector(form) for form in forms]), 0.1)
    assert_agrees(problem(oed.FormSensors(V, forms, 0.1)), dense, [0], N)


def test_the_papers_velocity_projected_onto_p2():
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [8, 8])
    V, W = (fem.functionspace(domain, element) for element in (("P", 1), ("P", 2, (2,))))
    (x, y), v, z = ufl.SpatialCoordinate(domain), ufl.TrialFunction(W), ufl.TestFunction(W)
    vortex = ufl.as_vector([2 * y * (1 - x**2), -2 * x * (1 - y**2)])
    velocity = LinearProblem(
        ufl.inner(v, z) * ufl.dx,
        ufl.inner(vortex, z) * ufl.dx,
        petsc_options_prefix="projection_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    problem = oed.Problem(
        oed.AdvectionDiffusion(V, TIME, diffusivity=1, velocity=velocity),
        background=oed.BiLaplacian(V, 2.7, 2.5),
        model_error=oed.White(0.01),
        sensors=oed.PointSensors(V, POINTS, 0.02),
    )
    u, w, (K, N) = ufl.TrialFunction(V), ufl.TestFunction(V), stiffness_and_mass(V)
    A = K + matrix(ufl.dot(velocity, ufl.grad(u)) * w * ufl.dx)
    covariances = [bilaplacian(K, N, 2.7, 2.5), *[1e-4 * np.eye(len(N))] * 3]
    dense = Dense(steady_windows(N, A, TIME), covariances, hats(V, POINTS), 0.02)
    assert_agrees(problem, dense, [0, 1, 2, 3], N / 4)


def test_mistakes_in_a_model_are_named():
    V, other = (fem.functionspace(square(), ("Lagrange", 1)) for _ in range(2))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    foreign = fem.dirichletbc(fem.Function(other), np.zeros(1, dtype=np.int32))
    for message, arguments in {
        "operator must be a bilinear": {"operator": w * ufl.dx},
        "load must be a linear": {"load": u * w * ufl.dx},
        "mass has a test or trial function that is not from V": {
            "mass": ufl.TrialFunction(other) * ufl.TestFunction(other) * ufl.dx
        },
        r"bcs\[0\] must come from dolfinx": {"bcs": [oed.Dirichlet("all")]},
        r"bcs\[0\] is not on V": {"bcs": foreign},
    }.items():
        with pytest.raises(oed.InputError, match=message):
            oed.LinearModel(V, TIME, **{"operator": u * w * ufl.dx} | arguments)
