"""Coefficients from netCDF grids, such as weather or ocean data, on any mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_oed.fem.fields import Transient
from fem_oed.fem.formats.files import reading
from fem_oed.fem.projection import Projection
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together

if TYPE_CHECKING:
    from fem_oed.fem.file_fields.netcdf_samples import Samples

type Span = tuple[float, datetime | None, float]  # a run's end, its start, and its unit in seconds


@dataclass(frozen=True)
class GridArray:
    """A scalar, or one component of a vector. The attributes are as for `read_grid`."""

    path: Path
    name: str
    select: Mapping[str, float] | None = None
    factor: float | None = None


def read_grid(
    path: str | Path,
    name: str | Sequence[str],
    mesh: Mesh,
    time: TimeGrid | None = None,
    *,
    crs: Any = None,
    select: Mapping[str, float] | None = None,
    factor: float | None = None,
) -> fem.Function | Transient:
    """Interpolate a netCDF variable to a mesh's nodes, and linearly in time. Collective.

    Args:
        path: The file.
        name: A variable, or for a vector one for each component: ("u10", "v10").
        mesh: Where the field is wanted. The grid must cover it.
        time: The run, which the file's times must cover. Dates need its `start`.
        crs: The coordinate system of the mesh, or its `Projection`. A grid in longitude and
            latitude needs it; components to the east and north are then turned to x and y.
        select: The value of each further dimension, such as `{"depth": 0.5}`.
        factor: On the values, for their unit.
    """
    names = [name] if isinstance(name, str) else list(name)
    arrays = [GridArray(Path(path), each, select, factor) for each in names]
    span = None if time is None else (float(time.times[-1]), time.start, time.unit_seconds)
    return grid_field(arrays, mesh, span, Projection.of(crs), vector=not isinstance(name, str))


def grid_field(
    arrays: Sequence[GridArray],
    mesh: Mesh,
    span: Span | None,
    projection: Projection | None,
    *,
    vector: bool,
    scale: float = 1.0,
    degree: int = 1,
) -> fem.Function | Transient:
    """As `read_grid`, with components from any files, as a Lagrange function of this degree."""
    dim = mesh.geometry.dim
    if not (min(dim, 2) <= len(arrays) <= dim if vector else len(arrays) == 1):
        mend = 'Name one for each axis, as in ["u", "v"].' if vector else "Name one."
        kind = f"vector on a {dim}D mesh" if vector else "scalar"
        raise InputError(f"names {len(arrays)} array(s) for a {kind}. {mend}")
    order = max(degree, mesh.geometry.cmaps[0].degree)
    space = fem.functionspace(mesh, ("P", order, (dim,) if vector else ()))
    function = fem.Function(space, name=" ".join(array.name for array in arrays))
    points = space.tabulate_dof_coordinates()[:, :dim]
    components = [
        _shared_samples(array, axis if vector else None, points, mesh.comm, span, projection, scale)
        for axis, array in enumerate(arrays)
    ]

    def update(time: float) -> None:
        values = np.zeros((len(points), dim if vector else 1))
        for axis, samples in enumerate(components):
            if samples.direction is None:
                values[:, axis] += samples.at(time)
            else:
                values[:, :2] += samples.at(time)[:, None] * samples.direction
        function.x.array[:] = values.ravel()

    update(0.0)
    changes = span and span[0] > 0 and any(len(samples.times) > 1 for samples in components)
    return Transient(function, update) if changes else function


def _shared_samples(
    array: GridArray,
    axis: int | None,
    points: Array,
    comm: Any,
    span: Span | None,
    projection: Projection | None,
    scale: float,
) -> "Samples":
    """Read on rank 0, and give each rank what its points need."""
    from fem_oed.fem.file_fields.netcdf_samples import Sampler
    from fem_oed.fem.file_fields.netcdf_times import Run
    from fem_oed.fem.formats.netcdf import opened

    gathered, parts, notes = comm.gather(points), None, list[str]()
    with together(comm), reading(array.path):
        if comm.rank == 0:
            run = Run(*span) if span else Run(0.0)
            sampler = Sampler(np.concatenate(gathered), run, projection, scale, notes)
            with opened(array.path, array.name) as variable:
                if span is None and len(variable.coordinates.get("time", ())) > 1:
                    raise InputError(f"{array.name!r} changes in time. Give the run as `time`.")
                whole = sampler.sample(variable, array.select or {}, array.factor, axis)
            ends = np.cumsum([0, *map(len, gathered)]).tolist()
            parts = [whole.part(slice(*rows)) for rows in pairwise(ends)]
    for note in comm.bcast(notes):
        warn(f"{array.path}: {note}")
    return comm.scatter(parts)
