"""Dense algebra on whole trajectories, which shares no code with the package."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from scipy import linalg, sparse

import fem_oed as oed


def gathered(rows, comm=MPI.COMM_WORLD):
    return np.concatenate(comm.allgather(rows))


def matrix(form):
    """A bilinear form as an array on every rank, in PETSc's order."""
    compiled = fem.form(form)
    mat = assemble_matrix(compiled)
    mat.assemble()
    shape = mat.getLocalSize()[0], mat.getSize()[1]
    rows = sparse.csr_array(mat.getValuesCSR()[::-1], shape=shape).toarray()
    mat.destroy()
    return gathered(rows, compiled.mesh.comm)


def vector(form):
    """The same for a linear form."""
    assembled = fem.assemble_vector(fem.form(form))
    assembled.scatter_reverse(la.InsertMode.add)
    return gathered(assembled.array[: assembled.index_map.size_local * assembled.block_size])


def bilaplacian(K, N, gamma, delta):
    inverse = np.linalg.inv(gamma * K + delta * N)
    return inverse @ N @ inverse


def hats(V, points):
    """Rows that read a scalar space at points."""
    sensors = oed.PointSensors(V, points, 1)
    return gathered(sensors.columns.toarray(), V.mesh.comm).T


@dataclass
class Dense:
    """u_{l+1} = windows[l] u_l + offsets[l] + error, read by O at 0 and every window's end."""

    windows: list
    covariances: list
    O: np.ndarray
    noise_std: float
    mean: np.ndarray | float = 0.0
    offsets: list | None = None

    def __post_init__(self):
        size, self.times = self.O.shape[1], len(self.windows) + 1
        L = np.eye(size * self.times)
        L[size:, :-size] -= linalg.block_diag(*self.windows)
        sweep = np.linalg.inv(L)
        self.prior = sweep @ linalg.block_diag(*self.covariances) @ sweep.T
        inputs = [self.mean, *(self.offsets or [0.0] * len(self.windows))]
        self.forecast = sweep @ np.concatenate([np.broadcast_to(part, size) for part in inputs])

    def _reading(self, sites):
        Z = np.kron(np.eye(self.times), self.O[list(sites)]) / self.noise_std
        return Z, np.eye(len(Z)) + Z @ self.prior @ Z.T

    def phi(self, sites):
        return np.linalg.slogdet(self._reading(sites)[1])[1]

    def best(self, designs):
        """The highest Φ among many designs."""
        S = self._reading(range(len(self.O)))[1]
        rows = np.arange(len(S)).reshape(self.times, -1)
        return max(np.linalg.slogdet(S[np.ix_(*[rows[:, d].ravel()] * 2)])[1] for d in designs)

    def variance_removed(self, sites, weight):
        Z, S = self._reading(sites)
        cross, T = self.prior @ Z.T, np.kron(np.eye(self.times), weight) / self.times
        return np.trace(np.linalg.solve(S, cross.T @ T @ cross))

    def posterior(self, sites, readings):
        """The states (size, times), and the mean and std of all sites' readings (times, sites)."""
        Z, S = self._reading(sites)
        gain = np.linalg.solve(S, Z @ self.prior).T
        states = self.forecast + gain @ (readings.ravel() / self.noise_std - Z @ self.forecast)
        O = np.kron(np.eye(self.times), self.O)
        variances = np.diag(O @ (self.prior - gain @ (Z @ self.prior)) @ O.T)
        states = states.reshape(self.times, -1).T
        return states, (self.O @ states).T, np.sqrt(variances).reshape(self.times, -1)


def assert_close(found, expected, tolerance=1e-8):
    scale = np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale)


def assert_assimilates(problem, dense, sites, **options):
    readings = np.random.default_rng(5).normal(size=(dense.times, len(sites)))
    estimate = oed.assimilate(problem, readings, sensors=sites, **options)
    states, mean, std = dense.posterior(sites, readings)
    assert_close(gathered(estimate.states) if problem.model.domain else estimate.states, states)
    assert_close(estimate.mean, mean)
    assert_close(estimate.std, std)
    return estimate


def assert_agrees(problem, dense, sites, weight):
    """Φ, the variance criterion and assimilation."""
    scores = oed.evaluate(problem, sites, criterion="variance")
    assert_close(scores.phi, dense.phi(sites))
    assert_close(scores.variance_removed, dense.variance_removed(sites, weight))
    assert scores.exact
    assert_assimilates(problem, dense, sites)


class Toy:
    """A random affine model that changes in time, with 11 unknowns, 3 windows and 6 sites."""

    size = 11
    time = oed.TimeGrid(end=3, windows=3)

    def __init__(self):
        random = np.random.default_rng(1)
        self.windows = list(0.3 * random.normal(size=(3, self.size, self.size)))
        self.offsets = list(random.normal(size=(3, self.size)))
        self.members = random.normal(size=(self.size, 30))
        self.factor = (self.members - self.members.mean(axis=1, keepdims=True)) / np.sqrt(29)
        self.covariance = np.cov(self.members)
        self.O = random.normal(size=(6, self.size)) * (random.random((6, self.size)) < 0.5)
        self.mean = random.normal(size=self.size)
        covariances = [self.covariance] * 4
        self.dense = Dense(self.windows, covariances, self.O, 0.5, self.mean, self.offsets)

    def advance(self, state, window):
        return self.windows[window] @ state + self.offsets[window]

    def adjoint(self, state, window):
        return self.windows[window].T @ state

    def box(self, advance=None, **options):
        return oed.BlackBox(advance or self.advance, self.size, self.time, **options)

    def problem(self, model=None, covariance=None, O=None):
        covariance = self.covariance if covariance is None else covariance
        return oed.Problem(
            model or self.box(adjoint=self.adjoint),
            background=covariance,
            model_error=covariance,
            sensors=oed.Sensors(self.O if O is None else O, 0.5),
            mean=self.mean,
        )
