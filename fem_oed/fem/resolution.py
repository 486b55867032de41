"""Sampling a model's coefficients: are they valid, and do the mesh and the step resolve them?"""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from fem_oed.fem.assembly import cell_sizes, is_piecewise_linear
from fem_oed.fem.compiler import compile_expression
from fem_oed.fem.fields import Transient, current, set_time
from fem_oed.fem.spaces import owned_cells
from fem_oed.linalg.layout import chunks
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together

_KEYS = ("capacity", "diffusivity", "velocity", "reaction")
_SIGNED = ("capacity", "diffusivity")
_FINE_MESH = 50_000  # cells, above which the midpoints give the figures well enough


@dataclass(frozen=True)
class Resolution:
    """The largest values over the mesh and the run.

    Attributes:
        cell_peclet: c|v|h / 2κ, with h a cell's diameter over the degree.
        numerical_diffusion: c|v|²Δt / 2, which backward Euler adds along the flow.
        numerical_diffusion_ratio: That over κ.
        growth_per_step: −rΔt / c, or 0 if the reaction is nowhere negative.
    """

    cell_peclet: float
    numerical_diffusion: float
    numerical_diffusion_ratio: float
    growth_per_step: float

    def concerns(self, stabilised: bool) -> list[str]:
        """Those of the figures that would spoil a result, in words."""
        found = []
        if self.cell_peclet > 1 and not stabilised:
            found.append(
                f"The cell Péclet number reaches {self.cell_peclet:.3g}, so the solution may "
                'oscillate. Refine the mesh or set stabilization = "supg".'
            )
        if self.numerical_diffusion_ratio > 1:
            found.append(
                "The time step smears the flow: its numerical diffusion reaches "
                f"{self.numerical_diffusion_ratio:.3g} times the diffusivity. Take more steps."
            )
        if self.growth_per_step > 0.5:
            found.append(
                f"The negative reaction's growth in a step reaches {self.growth_per_step:.3g}. "
                "Backward Euler overstates it badly from 0.5, and may give the wrong sign from 1. "
                "Take more steps, or check the reaction's units."
            )
        return found


def _refuse_invalid(values: Array, vertices: int, when: str) -> None:
    """Check samples of shape (cells, points, coefficients and coordinates)."""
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
            where = ", ".join(f"{x:.6g}" for x in values[first][len(_KEYS) :])
            rule = {"capacity": "positive", "diffusivity": "zero or positive"}.get(key, "finite")
            raise InputError(f"{key} is {value[first]:.6g} at ({where}){when}; it must be {rule}.")


def survey(V: fem.FunctionSpace, time: TimeGrid, fields: dict[str, Any]) -> Resolution:
    """Sample the coefficients at vertices and quadrature points, at every step if they change."""
    mesh, cell = V.mesh, V.mesh.basix_cell()
    if V.ufl_element().reference_value_shape:
        raise InputError("V must be a scalar space; LinearModel takes vector and mixed ones.")
    fine = mesh.topology.index_map(mesh.topology.dim).size_global > _FINE_MESH
    parts = {key: current(field) for key, field in fields.items()}
    # Any other coefficient may turn negative between the vertices and the midpoint.
    few = fine and all(is_piecewise_linear(parts[key]) for key in _SIGNED)
    vertices = basix.geometry(cell)
    points = np.vstack([vertices, basix.make_quadrature(cell, 1 if few else 6)[0]])
    if "velocity" in parts:
        parts["velocity"] = ufl.sqrt(ufl.dot(parts["velocity"], parts["velocity"]))
    listed = [*(parts.get(key, 0) for key in _KEYS), *ufl.SpatialCoordinate(mesh)]
    compiled = compile_expression(ufl.as_vector(listed), points, mesh.comm)
    cells, sizes = np.arange(owned_cells(V), dtype=np.int32), cell_sizes(V) / V.ufl_element().degree
    varies = any(isinstance(field, Transient) for field in fields.values())
    worst = np.zeros(4)
    for number in range(int(time.lengths.sum()) if varies else 1, 0, -1):
        set_time(fields.values(), number * time.dt)
        # A mesh too large for floating point is refused when the matrices are assembled.
        with together(mesh.comm), np.errstate(over="ignore", invalid="ignore"):
            for part in chunks(len(cells), 20_000):
                values = compiled.eval(mesh, cells[part])
                _refuse_invalid(values, len(vertices), f", t = {number * time.dt:g}" * varies)
                c, kappa, speed, r = values[:, len(vertices) :, :4].transpose(2, 0, 1)
                smear, kappa = c * speed**2 * time.dt / 2, np.maximum(kappa, 1e-100)
                peclet = c * speed * sizes[part, None] / (2 * kappa)
                figures = peclet, smear, smear / kappa, np.where(r < 0, -r * time.dt / c, 0)
                worst = np.maximum(worst, [figure.max(initial=0) for figure in figures])
    return Resolution(*map(float, np.max(mesh.comm.allgather(worst), axis=0)))
