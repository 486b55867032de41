"""Coefficients from VTK and XDMF files and from series of them, on any mesh."""

from pathlib import Path

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_oed.fem.fields import Transient
from fem_oed.fem.file_fields.file_field import FileField, field_in, same_mesh
from fem_oed.fem.file_fields.transfer import Transfer
from fem_oed.fem.formats import files
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root, together


def read_field(
    path: str | Path,
    name: str,
    mesh: Mesh,
    scale: float = 1,
    *,
    vector: bool = False,
    end: float,
    factor: float = 1,
) -> fem.Function | Transient:
    """Read point data as a Lagrange function of the file's degree, or cell data as a DG0 one.

    Args:
        path: A VTK or XDMF file, or a .pvd series. Its mesh need not be `mesh`.
        name: The array to read.
        mesh: Where the field is wanted.
        scale: A factor on the file's coordinates, not on its values.
        vector: Whether the field is a vector with a component for each dimension, or a scalar.
        end: A series must cover the times from 0 to this, and is linear between its own.
        factor: On the values, for their unit.
    """
    path, comm, dim = Path(path), mesh.comm, mesh.geometry.dim
    reader = _Reader(path, name, mesh, scale, (dim,) if vector else ())
    times = reader.times(end)
    values = [factor * reader.read(time) for time in times]
    for note in comm.bcast(reader.notes):
        warn(f"{path}: {note}")
    function = fem.Function(reader.space, name=name)
    function.x.array[:] = values[0]
    if len(times) == 1:
        return function

    def update(t: float) -> None:
        place = float(np.interp(t, times, np.arange(len(times))))
        i = min(int(place), len(times) - 2)
        function.x.array[:] = (i + 1 - place) * values[i] + (place - i) * values[i + 1]

    return Transient(function, update)


class _Reader:
    """Reads frames on rank 0 and hands out their values, locating points only for a new mesh.

    Attributes:
        space: The space of the values, which the first frame settles.
        notes: On rank 0, what the user should know.
    """

    def __init__(
        self, path: Path, name: str, mesh: Mesh, scale: float, shape: tuple[int, ...]
    ) -> None:
        self._path, self._name, self._mesh = path, name, mesh
        self._scale, self._shape = scale, shape
        self._transfer: Transfer | None = None
        self.space: fem.FunctionSpace = None
        self.notes: list[str] = []

    def times(self, end: float) -> list[float]:
        """The times of the frames that span the run."""

        def choose() -> list[float]:
            with files.reading(self._path):
                self._series = files.series(self._path, self._name)
                return self._spanning(self._series, end)

        return on_root(self._mesh.comm, choose)

    def read(self, time: float) -> Array:
        """A frame's values at this rank's dofs, ghosts too."""
        comm, dim, degree, parts = self._mesh.comm, self._mesh.geometry.dim, None, None
        with together(comm), files.reading(self._path):
            if comm.rank == 0:
                frame = field_in(self._series.frames[time](), self._name, self._scale, dim)
                values, degree = self._components(frame.values), frame.degree
        if self.space is None:
            self._degree = comm.bcast(degree)
            # Only points of the mesh's own degree follow a curved boundary.
            order = self._degree and max(self._degree, self._mesh.geometry.cmaps[0].degree)
            self.space = fem.functionspace(self._mesh, ("P" if order else "DG", order, self._shape))
            self._targets = comm.gather(self.space.tabulate_dof_coordinates()[:, :dim])
        with together(comm), files.reading(self._path):
            if comm.rank == 0:
                ends = np.cumsum([len(x) for x in self._targets])
                parts = np.split(self._at_targets(frame, values), ends[:-1])
        return comm.scatter(parts).ravel()

    def _at_targets(self, frame: FileField, values: Array) -> Array:
        name, transfer = self._name, self._transfer
        if frame.degree != self._degree:
            raise InputError(f"{name!r} changes its kind of data within the series.")
        if transfer is None or not same_mesh(frame.mesh, transfer.mesh):
            transfer = Transfer(frame.mesh, np.concatenate(self._targets), frame.degree == 0)
            self._transfer = transfer
            self._note(*transfer.notes)
        if transfer.has_jumps(values):
            if frame.mesh.x.shape[1] > self._mesh.geometry.dim:
                self._note(f"{name!r} varies through the layer of cells; its middle is used.")
            else:
                self._note(
                    f"{name!r} has several values at some positions, and only one is kept. Save a "
                    "discontinuous field as cell data, with each cell once."
                )
        return transfer.matrix @ values

    def _components(self, values: Array) -> Array:
        """The columns that the model uses."""
        name, dim = self._name, self._mesh.geometry.dim
        size, wanted = values.shape[1], dim if self._shape else 1
        if not wanted <= size <= (3 if self._shape else 1):
            need = f"a vector of {dim}" if self._shape else "a scalar"
            raise InputError(f"{name!r} has {size} component(s). Name an array that is {need}.")
        if np.abs(values[:, wanted:]).max(initial=0) > 1e-6 * np.abs(values).max():
            self._note(f"the components of {name!r} out of the {dim}D mesh are ignored.")
        return values[:, :wanted]

    def _spanning(self, series: files.Series, end: float) -> list[float]:
        times = list(series.frames)
        if len(times) == 1:
            if series.timed:
                self._note(
                    f"it holds only the time {times[0]:g}, and that field is used at all times."
                )
            return times
        if times[0] > 1e-9 * end or times[-1] < end * (1 - 1e-9):
            raise InputError(
                f"its times run from {times[0]:.10g} to {times[-1]:.10g}, but the model's run from "
                f"0 to {end:.10g}. Extend the series or shorten time.end."
            )
        first = max(0, int(np.searchsorted(times, 0, "right")) - 1)
        times = times[first : np.searchsorted(times, end) + 1]
        if gaps := [time for time in series.gaps if times[0] < time < times[-1]]:
            self._note(
                f"{len(gaps)} of its times lack {self._name!r}, first {gaps[0]:g}. The field is "
                "interpolated over them."
            )
        return times

    def _note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]
