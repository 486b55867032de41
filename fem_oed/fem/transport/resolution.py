"""Sampling a model's coefficients: are they valid, and do the mesh and the step resolve them?"""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from fem_oed.fem import assembly
from fem_oed.fem.compiler import compile_expression, compile_form
from fem_oed.fem.fields import current, varies_in_space
from fem_oed.fem.meshing.cell_maps import bounding_box
from fem_oed.fem.spaces import owned_cells
from fem_oed.fem.transport.diffusivity import along_flow, as_tensor, mean_of_axes
from fem_oed.linalg.layout import chunks
from fem_oed.operators.models.scheme import Scheme
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together

_KEYS = ("capacity", "diffusivity", "velocity", "reaction")
_SIGNED = ("capacity", "diffusivity")
_MOST_IMBALANCE = 0.1
_FINE_MESH = 50_000  # cells, above which the midpoints give the figures well enough


@dataclass(frozen=True)
class Resolution:
    """The largest values over the mesh and the run.

    Attributes:
        cell_peclet: c|v|h / 2κ, with h a cell's diameter over the degree, and κ along the flow.
        numerical_diffusion: What the time scheme adds along the flow; c|v|²Δt / 2 for Euler's.
        numerical_diffusion_ratio: That over κ.
        growth_per_step: −rΔt / c, or 0 if the reaction is nowhere negative.
        flow_imbalance: The mean of |∇·(cv)| / c, times the run's length or, if that is shorter,
            the time that the flow takes to cross the mesh.
        flushing: In a steady model that only its flow and its reaction drain, the time that they
            take to do so, in windows.
    """

    cell_peclet: float = 0.0
    numerical_diffusion: float = 0.0
    numerical_diffusion_ratio: float = 0.0
    growth_per_step: float = 0.0
    flow_imbalance: float = 0.0
    flushing: float = 0.0

    def concerns(self, stabilised: bool, scheme: Scheme) -> dict[str, str]:
        """Those of the figures that would spoil a result, in words, by their kind."""
        found = {}
        if self.cell_peclet > 1 and not stabilised:
            found["oscillation"] = (
                f"The cell Péclet number reaches {self.cell_peclet:.3g}, so the solution may "
                'oscillate. Refine the mesh or set stabilization = "supg".'
            )
        if self.numerical_diffusion_ratio > 1:
            found["smearing"] = (
                "The time step smears the flow: its numerical diffusion reaches "
                f"{self.numerical_diffusion_ratio:.3g} times the diffusivity. Take more steps, "
                'or set scheme = "sdirk2".'
            )
        pole = 1 / scheme.fraction  # the growth at which a stage is singular
        if self.growth_per_step > pole / 2:
            found["growth"] = (
                f"The negative reaction's growth in a step reaches {self.growth_per_step:.3g}. "
                f"{scheme.name} overstates it badly from {pole / 2:.2g}, and may give the wrong "
                f"sign from {pole:.2g}. Take more steps, or check the reaction's units."
            )
        if self.flow_imbalance > _MOST_IMBALANCE:
            found["divergence"] = (
                "The flow has a divergence, so the model does not conserve the total: it may gain "
                f"or lose about {self.flow_imbalance:.0%} of it. To conserve it, give a velocity "
                "with div(capacity × velocity) = 0, or add that divergence to the reaction."
            )
        if self.flushing > 1:
            found["calm"] = (
                f"At some reading the flow needs {self.flushing:.3g} windows to flush the site, so "
                "no steady state is reached, and that calm may decide the design. Give the wind a "
                'least speed, or use scheme = "sdirk2".'
            )
        return found


def _refuse_invalid(values: Array, vertices: int, when: str) -> None:
    """Check samples of shape (cells, points, coefficients, volume and coordinates)."""
    for column, key in enumerate(_KEYS):
        value = values[..., column]
        bad = ~np.isfinite(value)
        # A coefficient may be singular at a vertex, where no quadrature rule looks.
        bad[:, :vertices] = False
        if key in _SIGNED:
            bad |= value < -1e-12 * np.abs(value[:, vertices:]).max(axis=1, keepdims=True)
        if key == "capacity":
            bad[:, vertices:] |= value[:, vertices:] == 0
        if bad.any():
            first = tuple(np.argwhere(bad)[0])
            where = ", ".join(f"{x:.6g}" for x in values[first][len(_KEYS) + 1 :])
            rule = {"capacity": "positive", "diffusivity": "zero or positive"}.get(key, "finite")
            raise InputError(f"{key} is {value[first]:.6g} at ({where}){when}; it must be {rule}.")


def _refuse_indefinite(tensors: Array, points: Array, vertices: int, when: str) -> None:
    """Check samples of a diffusivity, shape (cells, points, dimension, dimension)."""
    tensors = np.where(np.isfinite(tensors), tensors, 0)  # which has been dealt with
    slack = 1e-10 * np.abs(tensors[:, vertices:]).max(axis=(1, 2, 3))[:, None]
    asymmetry = np.abs(tensors - tensors.mT).max(axis=(2, 3))
    least = np.linalg.eigvalsh(tensors)[..., 0]
    faults = {
        "is not symmetric": asymmetry > slack,
        "is not positive, as it has a negative eigenvalue": least < -slack,
    }
    for words, bad in faults.items():
        if bad.any():
            first = tuple(np.argwhere(bad)[0])
            where = ", ".join(f"{x:.6g}" for x in points[first])
            shown = [[float(f"{x:.6g}") for x in row] for row in tensors[first]]
            raise InputError(f"diffusivity {words}: at ({where}){when} it is {shown}. Correct it.")


class _Divergence:
    """∇·(cv) against each test function, taken by parts so that jumps between cells count."""

    def __init__(self, V: fem.FunctionSpace, flux: Any, reaction: Any) -> None:
        w, mesh = ufl.TestFunction(V), V.mesh
        dx, ds = ufl.Measure("dx", mesh)(degree=6), ufl.Measure("ds", mesh)(degree=6)
        self._V, self._with_reaction = V, fem.Constant(mesh, 0.0)
        inside = ufl.dot(flux, ufl.grad(w)) + self._with_reaction * reaction * w
        self._form = compile_form(ufl.dot(flux, ufl.FacetNormal(mesh)) * w * ds - inside * dx)

    def size(self) -> float:
        """The integral of its absolute value, or of what a reaction that offsets it leaves."""
        sizes = []
        for choice in (0, 1):
            self._with_reaction.value = choice
            sizes.append(np.abs(assembly.vector(self._form, self._V)).sum())
        return float(self._V.mesh.comm.allreduce(np.array(sizes)).min())


class Survey:
    """Samples a model's coefficients at vertices and quadrature points.

    Args:
        fields: The coefficients.
        given: Those without the share of a `Flow`, which conserves mass by itself.
        is_held: Whether a Dirichlet or Robin boundary drains the domain.

    Attributes:
        resolution: The figures of all the times examined so far.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        time: TimeGrid,
        scheme: Scheme,
        fields: dict[str, Any],
        given: dict[str, Any],
        is_held: bool,
    ) -> None:
        mesh, cell = V.mesh, V.mesh.basix_cell()
        if V.ufl_element().reference_value_shape:
            raise InputError("V must be a scalar space; LinearModel takes vector and mixed ones.")
        self._V, self._time, self._scheme = V, time, scheme
        self.resolution = Resolution()
        self._needs_flow = scheme.is_steady and not is_held and "velocity" in fields
        parts = {key: current(field) for key, field in fields.items()}
        self._divergence = None
        c, v, r = (current(given.get(key)) for key in ("capacity", "velocity", "reaction"))
        if v is not None and varies_in_space(c * v):
            self._divergence = _Divergence(V, c * v, fem.Constant(mesh, 0.0) if r is None else r)
        fine = mesh.topology.index_map(mesh.topology.dim).size_global > _FINE_MESH
        # Any other coefficient may turn negative between the vertices and the midpoint.
        few = fine and all(assembly.is_piecewise_linear(parts[key]) for key in _SIGNED)
        vertices = basix.geometry(cell)
        inner, self._weights = basix.make_quadrature(cell, 1 if few else 6)
        self._vertices = len(vertices)
        kappa, entries = parts["diffusivity"], []
        if kappa.ufl_shape:
            # Dispersion could hide a fault in the diffusivity that was given.
            tensors = as_tensor(current(given["diffusivity"]), mesh.geometry.dim), kappa
            entries = [each[index] for each in tensors for index in np.ndindex(kappa.ufl_shape)]
            moving = "velocity" in parts
            parts["diffusivity"] = (
                along_flow(kappa, parts["velocity"]) if moving else mean_of_axes(kappa)
            )
        if "velocity" in parts:
            parts["velocity"] = ufl.sqrt(ufl.dot(parts["velocity"], parts["velocity"]))
        # One expression gives all that `examine` reads at a point: the four coefficients as
        # scalars, the volume element, the coordinates, and the entries of any tensors.
        listed = [parts.get(key, 0) for key in _KEYS]
        listed += [abs(ufl.JacobianDeterminant(mesh)), *ufl.SpatialCoordinate(mesh), *entries]
        points = np.vstack([vertices, inner])
        self._compiled = compile_expression(ufl.as_vector(listed), points, mesh.comm)
        self._sizes = assembly.cell_sizes(V) / V.ufl_element().degree

    def examine(self, when: str) -> None:
        """Refuse the present values if they are invalid, and take their figures. Collective."""
        mesh = self._V.mesh
        cells = np.arange(owned_cells(self._V), dtype=np.int32)
        worst, integrals = np.zeros(4), np.zeros(3)
        # A mesh too large for floating point is refused when the matrices are assembled.
        with together(mesh.comm), np.errstate(over="ignore", invalid="ignore"):
            for part in chunks(len(cells), 20_000):
                values = self._valid_samples(cells[part], when and f", {when}")
                c, kappa, speed, r, volume = values[:, self._vertices :, :5].transpose(2, 0, 1)
                figures = self._at_points(c, kappa, speed, r, self._sizes[part, None])
                worst = np.maximum(worst, [figure.max(initial=0) for figure in figures])
                integrals += [np.sum(volume * one @ self._weights) for one in (c, c * speed, r)]
        found = [*np.max(mesh.comm.allgather(worst), axis=0), self._imbalance(integrals[:2])]
        found.append(self._flushing(integrals, when))
        self.resolution = Resolution(*np.maximum(found, astuple(self.resolution)).tolist())

    def _valid_samples(self, cells: Indices, when: str) -> Array:
        """The coefficients, volume and coordinates in some cells, unless they must be refused."""
        mesh, dimension = self._V.mesh, self._V.mesh.geometry.dim
        samples = self._compiled.eval(mesh, cells)
        values, entries = np.split(samples, [len(_KEYS) + 1 + dimension], axis=2)
        if entries.size:
            for own in np.split(entries, 2, axis=2):  # as given, and with dispersion
                tensors = own.reshape(*own.shape[:2], dimension, dimension)
                _refuse_indefinite(tensors, values[..., -dimension:], self._vertices, when)
        _refuse_invalid(values, self._vertices, when)
        return values

    def _at_points(self, c: Array, kappa: Array, speed: Array, r: Array, h: Array) -> list[Array]:
        """The first four figures of `Resolution`, at each point."""
        dt = 0.0 if self._scheme.is_steady else self._time.dt
        kappa = np.maximum(kappa, 1e-100)
        peclet = c * speed * h / (2 * kappa)
        smearing = c * speed**2 * dt * self._scheme.smearing
        growth = np.where(r < 0, -r * dt / c, 0)
        return [peclet, smearing, smearing / kappa, growth]

    def _flushing(self, integrals: Array, when: str) -> float:
        """That figure now, given this rank's integrals of c, of c|v| and of r."""
        if not self._needs_flow:
            return 0.0
        content, transport, loss = self._V.mesh.comm.allreduce(integrals)
        if not (transport or loss):
            raise InputError(
                f"velocity is 0{when and f' at {when}'}, where the steady problem has no unique "
                "solution: nothing takes away what a source adds. Give the wind a least speed, or "
                "add a dirichlet or robin boundary."
            )
        # A window has a length that means something only in a run through time.
        if self._time.start is None and not when:
            return 0.0
        return float(content / (transport / self._extent + abs(loss)) / self._time.dt)

    def _imbalance(self, integrals: Array) -> float:
        """The flow's imbalance now, given this rank's integrals of c and of c|v|."""
        if self._divergence is None:
            return 0.0
        comm = self._V.mesh.comm
        content, transport = comm.allreduce(integrals)
        gain = self._divergence.size()
        # A velocity may be singular on the boundary, and leave no figure.
        if not (transport > 0 and np.isfinite(gain)):
            return 0.0
        crossing = self._extent * content / transport
        run = np.inf if self._scheme.is_steady else self._time.times[-1]
        return float(gain / content * min(run, crossing))

    @cached_property
    def _extent(self) -> float:
        """The longest side of the box around the mesh."""
        low, high = bounding_box(self._V.mesh)
        return float(np.max(high - low))
