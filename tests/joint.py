"""Random problems that mix every feature, each beside its own dense joint Gaussian.

The dense side assembles plain matrices and steps them by hand. It uses none of the package.
"""

from functools import cache

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import fem_oed as oed

COMM = MPI.COMM_WORLD
SITES = np.array([[0.2, 0.3], [0.5, 0.55], [0.85, 0.2], [0.7, 0.9], [0.15, 0.8], [0.55, 0.1]])
TARGET_POINTS = np.array([[0.9, 0.6], SITES[1]])
LEAK = [0.35, 0.45]
NUMBERS = {"leak": 0.3, "flux": -0.2, "edge": 0.1, "decay": 0.0}
FIELDS = ("road", "mixing")
GRIDS = [
    {"end": 1, "steps": 6, "windows": 3},
    {"end": 1, "steps": 8, "windows": 4, "observe_initial": False},
    {"end": 1, "steps": 8, "windows": 4, "read_until": 0.5},
    {"end": 1, "steps": 8, "times": [0.125, 0.5, 0.75, 1], "read_until": 0.75},
]


class Square:
    """A mesh with its plain matrices, whole on every rank and in PETSc's order."""

    def __init__(self, cells):
        self.mesh = mesh.create_unit_square(COMM, cells, cells)
        self.V = V = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.w = u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        nodes = V.dofmap.index_map
        self.n, self._numbers = (
            nodes.size_global,
            np.r_[np.arange(*nodes.local_range), nodes.ghosts],
        )
        self.x = self.whole(V.tabulate_dof_coordinates()[: nodes.size_local])
        x, y = ufl.SpatialCoordinate(self.mesh)
        normal = ufl.FacetNormal(self.mesh)
        self.N = self.matrix(u * w * ufl.dx)
        self.K = [self.matrix(u.dx(i) * w.dx(i) * ufl.dx) for i in range(2)]
        self.edges = [self.matrix(abs(normal[i]) * u * w * ufl.ds) for i in range(2)]
        self.advection = self.matrix(((y - 0.5) * u.dx(0) + (0.5 - x) * u.dx(1)) * w * ufl.dx)
        self.road = self.matrix(x * y * u * w * ufl.dx)
        self.right = self.matrix(ufl.conditional(normal[0] > 0.5, 1, 0) * u * w * ufl.ds).sum(1)
        self.upper = self.matrix(ufl.conditional(y > 0.5, 1, 0) * u * w * ufl.dx)
        self._state = fem.Function(V)
        self._mixing = fem.form(u * ufl.dot(ufl.grad(self._state), ufl.grad(w)) * ufl.dx)

    def whole(self, rows):
        return np.concatenate(COMM.allgather(rows))

    def matrix(self, form):
        whole = np.zeros((self.n, self.n))
        compiled = form if isinstance(form, fem.Form) else fem.form(form)
        whole[self._numbers] = fem.assemble_matrix(compiled).to_dense()[:, : self.n]
        return COMM.allreduce(whole)

    def mixing(self, state):
        """The matrix from θ to ∫ θ ∇state·∇w."""
        self._state.x.array[:] = state[self._numbers]
        return self.matrix(self._mixing)

    def reading(self, points):
        """Linear interpolation in the triangle that holds each point."""
        cells = self.whole(self._numbers[self.V.dofmap.list[: self._owned_cells()]])
        rows = np.zeros((len(points), self.n))
        for row, point in zip(rows, points, strict=True):
            corners = np.insert(self.x[cells][:, :, :2], 2, 1, axis=2)
            weights = np.linalg.solve(corners.mT, np.append(point, 1)[:, None])[..., 0]
            cell = weights.min(axis=1).argmax()
            row[cells[cell]] = weights[cell]
        return rows

    def _owned_cells(self):
        return self.mesh.topology.index_map(2).size_local

    def matern(self, std, lengths, free):
        """D C D, where C has a length of 1 on the mesh divided by `lengths`."""
        (lx, ly), kappa = lengths, np.sqrt(8)
        N, K = self.N / (lx * ly), (lx**2 * self.K[0] + ly**2 * self.K[1]) / (lx * ly)
        A = K + kappa**2 * N + kappa / 1.42 * (self.edges[0] / ly + self.edges[1] / lx)
        kept, covariance = np.ix_(free, free), np.zeros((self.n, self.n))
        inverse = np.linalg.inv(A[kept])
        covariance[kept] = 4 * np.pi * kappa**2 * inverse @ N[kept] @ inverse
        return np.outer(std, std) * covariance if np.ndim(std) else std**2 * covariance


square = cache(Square)


def exponential(moments, time):
    return np.exp(-np.abs(moments - moments[:, None]) / (time or np.inf))


class Mixture:
    """A seeded choice of features; `chosen` overrides some. `problem` is the package's side."""

    def __init__(self, seed, cells=4, **chosen):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        names = [name for name in (*NUMBERS, *FIELDS) if rng.random() < 0.45] or ["leak"]
        features = {
            "grid": GRIDS[seed % len(GRIDS)],
            "pinned": pick(False, True),
            "background": pick(None, "plain", "varying"),
            "error": pick(None, "smooth", "smooth", "white"),
            "error_time": pick(None, 0.7),
            "unknowns": {name: pick(None, 0.4) for name in names},
            "pulsing": pick(False, False, True),
            "bias": pick(False, True),
            "noise": pick("plain", "by time", "shared"),
            "noise_size": 0.03,
            "leak_std": 0.5,
            "costs": None,
            "grouping": {},
        }
        vars(self).update(features | chosen)
        self.square, self.time = square(cells), oed.TimeGrid(**self.grid)
        self.observed = list(self.time.observed)
        self.white = self.noise_size * rng.uniform(1, 2, (len(self.observed), len(SITES)))
        if self.noise != "by time":
            self.white[:] = self.white[0]
        distances = np.linalg.norm(SITES - SITES[:, None], axis=2)
        self.shared = (self.noise == "shared") * (2 * self.noise_size) ** 2 * np.exp(-distances)
        self.bias_std = self.bias * 3 * self.noise_size * np.array([1, 0, 2, 1, 1, 0.5])
        self.bias_time = np.array([np.inf, np.inf, 0.5, 2, np.inf, 0.1])
        self.error_stds = np.array([0.05, 0, 0.08, 0.03])[: self.time.windows]
        self.problem = self._problem()

    def _problem(self):
        domain, V = self.square.mesh, self.square.V
        x, y = ufl.SpatialCoordinate(domain)
        theta = {name: fem.Constant(domain, mean) for name, mean in NUMBERS.items()}
        theta |= {name: fem.Function(V) for name in FIELDS}
        theta["road"].x.array[:] = 0.2
        pulse = fem.Constant(domain, 1.0)
        source = pulse * x * y * theta["road"]
        if self.pulsing:
            source = oed.Transient(source, lambda t: pulse.value.fill(1 + t))
        model = oed.AdvectionDiffusion(
            V,
            self.time,
            diffusivity=0.1 * (1 + theta["mixing"]),
            velocity=(y - 0.5, 0.5 - x),
            reaction=0.3 + theta["decay"],
            source=source,
            point_sources=[oed.PointSource(LEAK, theta["leak"])],
            boundary=[
                oed.Dirichlet(lambda x: x[0] < 1e-9, 0.5 + theta["edge"] * y),
                oed.Flux(lambda x: x[0] > 1 - 1e-9, flux=theta["flux"]),
            ],
            pin_dirichlet=self.pinned,
        )
        spreads = {name: {"std": 0.5} for name in NUMBERS} | {"leak": {"std": self.leak_std}}
        spreads |= {name: {"covariance": oed.BiLaplacian.matern(V, 0.4, 0.8)} for name in FIELDS}
        backgrounds = {"plain": (0.5, 0.9), "varying": (lambda x: 0.2 + x[1], [1.5, 0.6])}
        errors = {
            "smooth": oed.BiLaplacian.matern(V, 0.1, 0.7),
            "white": oed.White(self.error_stds),
        }
        noise = oed.Noise(
            self.white if self.noise == "by time" else self.white[0],
            covariance=self.shared if self.noise == "shared" else None,
            bias_std=self.bias_std,
            bias_time=self.bias_time if self.bias else None,
        )
        return oed.Problem(
            model,
            mean=lambda x: 0.5 + 0.1 * x[1] + x[0] ** 2,
            background=self.background and oed.BiLaplacian.matern(V, *backgrounds[self.background]),
            model_error=errors.get(self.error),
            error_correlation_time=self.error_time if self.error else None,
            unknowns={
                name: oed.Unknown(theta[name], correlation_time=time, **spreads[name])
                for name, time in self.unknowns.items()
            },
            sensors=oed.PointSensors(V, SITES, noise, costs=self.costs).grouped(**self.grouping),
        )


class Joint:
    """The Gaussian of z = (initial error, model errors, unknowns' values), and maps from it.

    Attributes:
        covariance: That of z.
        states: From z to the states' departures from `forecast`, shape (times, n, z).
        values: By unknown, from z to its values, shape (windows, size, z).
    """

    def __init__(self, mix, strong=False):
        self.mix, self.square = mix, mix.square
        n, time = self.square.n, mix.time
        self.free = self.square.x[:, 0] > 1e-9
        blocks = self._blocks(strong)
        self.covariance = block_diag(*blocks.values())
        cuts = np.cumsum([len(block) for block in blocks.values()])
        pick = dict(zip(blocks, np.split(np.eye(cuts[-1]), cuts[:-1]), strict=True))
        self.values = {
            name: pick[name].reshape(time.windows, -1, cuts[-1]) for name in mix.unknowns
        }
        self._run(pick["start"], pick["error"].reshape(time.windows, n, -1))
        self.read = self.square.reading(SITES)
        self.readings = (self.read @ self.states)[mix.observed].reshape(-1, cuts[-1])
        moments, sites = time.times[mix.observed], np.eye(len(SITES))
        self.R = np.diag(mix.white.ravel() ** 2) + np.kron(np.eye(len(moments)), mix.shared)
        for site, (std, duration) in enumerate(zip(mix.bias_std, mix.bias_time, strict=True)):
            self.R += std**2 * np.kron(exponential(moments, duration), np.diag(sites[site]))

    def _blocks(self, strong):
        mix, square, times = self.mix, self.square, self.mix.time.times
        everywhere = np.ones(square.n, dtype=bool)
        uncertain = self.free if mix.pinned else everywhere
        start = {
            None: 0 * square.N,
            "plain": square.matern(0.5, (0.9, 0.9), uncertain),
            "varying": square.matern(0.2 + square.x[:, 1], (1.5, 0.6), uncertain),
        }
        in_time = exponential(times[1:], mix.error_time or 1e-300)
        error = {
            None: np.kron(0 * in_time, square.N),
            "smooth": np.kron(in_time, square.matern(0.1, (0.7, 0.7), uncertain)),
            "white": np.kron(
                np.outer(mix.error_stds, mix.error_stds) * in_time, np.diag(uncertain)
            ),
        }
        blocks = {"start": start[mix.background], "error": error[None if strong else mix.error]}
        for name, duration in mix.unknowns.items():
            own = square.matern(0.4, (0.8, 0.8), everywhere) if name in FIELDS else [[0.25]]
            own = [[mix.leak_std**2]] if name == "leak" else own
            blocks[name] = np.kron(exponential((times[1:] + times[:-1]) / 2, duration), own)
        return blocks

    def _run(self, start, errors):
        """Step the mean and its derivative in z."""
        square, time, free = self.square, self.mix.time, self.free[:, None]
        (x, y, _), N, dt = square.x.T, square.N, time.dt
        S = N + dt * (0.1 * sum(square.K) + square.advection + 0.3 * N)
        solve = np.linalg.inv(np.where(free, S, np.eye(square.n)))
        leak = square.reading([LEAK]).T
        mean, departure = (0.5 + 0.1 * y + x**2)[:, None], start
        means, departures = [mean], [departure]
        for window in range(time.windows):
            for step in time.step_numbers(window):
                road = square.road * (1 + self.mix.pulsing * step * dt)
                loads = {"leak": leak, "flux": square.right[:, None], "road": road}
                known = 0.3 * leak - 0.2 * loads["flux"] + 0.2 * road.sum(axis=1, keepdims=True)
                mean = solve @ np.where(free, N @ mean + dt * known, 0.5 + 0.1 * y[:, None])
                loads |= {"decay": -N @ mean, "mixing": -0.1 * square.mixing(mean[:, 0])}
                right = free * (N @ departure)
                for name, values in self.values.items():
                    load = ~free * y[:, None] if name == "edge" else free * dt * loads[name]
                    right = right + load @ values[window]
                departure = solve @ right
            departure = departure + errors[window]
            means.append(mean)
            departures.append(departure)
        self.forecast, self.states = np.array(means)[..., 0], np.array(departures)

    def rows(self, sites):
        return np.flatnonzero(np.isin(np.arange(len(self.R)) % len(SITES), sites))

    def innovation(self, rows):
        H = self.readings[rows]
        return H @ self.covariance @ H.T + self.R[np.ix_(rows, rows)]

    def phi(self, sites):
        rows = self.rows(sites)
        noise = self.R[np.ix_(rows, rows)]
        return np.linalg.slogdet(self.innovation(rows))[1] - np.linalg.slogdet(noise)[1]

    def posterior(self, rows):
        """The gain, and the covariance of z."""
        cross = self.covariance @ self.readings[rows].T
        gain = np.linalg.solve(self.innovation(rows), cross.T).T
        return gain, self.covariance - gain @ cross.T

    def unknown_rows(self, name, windows=slice(None)):
        """Rows whose squares sum to an unknown's mean square."""
        values = self.values[name][windows]
        root = np.linalg.cholesky(self.square.N).T if name in FIELDS else np.eye(1)
        return np.concatenate(root @ values) / np.sqrt(len(values))

    def unknown_mean(self, name, windows=slice(None)):
        weights = self.square.N.sum(axis=0) if name in FIELDS else np.ones(1)
        return weights @ self.values[name][windows].mean(axis=0)

    def targets(self):
        """By name: a Target, and rows of z whose squares sum to its mean square."""
        square, times = self.square, self.mix.time.times
        names, last = list(self.mix.unknowns)[:2], self.states[-2:]
        numbers = [name for name in self.mix.unknowns if name in NUMBERS][:1]
        values, vectors = np.linalg.eigh(2 * square.upper)
        region = (vectors * np.sqrt(values.clip(0))).T
        at_points = square.reading(TARGET_POINTS) @ last

        def upper(x):
            return x[1] > 0.5

        found = {
            "region": (oed.Target(upper, times=times[-2:]), np.concatenate(region @ last) / 2**0.5),
            "points": (oed.Target(points=TARGET_POINTS, times=times[-1:]), at_points[-1] / 2**0.5),
            "sites": (
                oed.Target(points="sites"),
                np.concatenate(self.read @ self.states) / np.sqrt(len(SITES) * len(times)),
            ),
            "mean of points": (
                oed.Target(points=TARGET_POINTS, times=times[-2:], mean=True),
                at_points.mean(axis=(0, 1))[None],
            ),
            "mean of a region": (
                oed.Target(upper, mean=True),
                (2 * square.upper.sum(axis=0) @ self.states.mean(axis=0))[None],
            ),
            "unknowns": (
                oed.Target(unknowns=names),
                np.vstack([self.unknown_rows(name) for name in names]) / np.sqrt(len(names)),
            ),
            "mean of unknowns": (
                oed.Target(unknowns=names, times=times[1:3], mean=True),
                np.mean([self.unknown_mean(name, slice(2)) for name in names], axis=0)[None],
            ),
        }
        for name in numbers:
            target = oed.Target(unknowns=[name], times=times[2:3])
            found["one window"] = target, self.unknown_rows(name, slice(1, 2))
        return found

    def variance(self, target_rows, sites):
        """The target's mean variance before and after a design's readings."""
        left = self.posterior(self.rows(sites))[1]
        return [np.sum(target_rows @ each * target_rows) for each in (self.covariance, left)]

    def information(self, target_rows, sites):
        """Twice the mutual information of the target and a design's readings."""
        rows = self.rows(sites)
        values, vectors = np.linalg.eigh(self.covariance)
        root = vectors * np.sqrt(values * (values > 1e-14 * values[-1]))
        _, singular, directions = np.linalg.svd(target_rows @ root, full_matrices=False)
        explained = self.readings[rows] @ root @ directions[singular > 1e-7 * singular[0]].T
        whole = self.innovation(rows)
        return np.linalg.slogdet(whole)[1] - np.linalg.slogdet(whole - explained @ explained.T)[1]


def assimilated(mix, joint, seed):
    """Readings with gaps, their log density, and the posterior change and spread of linear maps."""
    forecast = (joint.forecast @ joint.read.T)[mix.observed]
    readings = forecast + np.random.default_rng(seed).normal(0, 0.1, forecast.shape)
    readings[:, 0] = readings[1, 2] = readings[0, 3] = np.nan
    rows = np.flatnonzero(~np.isnan(readings))
    misfit = (readings - forecast).ravel()[rows]
    gain, covariance = joint.posterior(rows)

    def moments(maps):
        return maps @ gain @ misfit, np.sqrt(np.sum(maps @ covariance * maps, axis=-1).clip(0))

    return readings, multivariate_normal(cov=joint.innovation(rows)).logpdf(misfit), moments
