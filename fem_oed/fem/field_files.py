"""Coefficients from VTU and XDMF files and from series of them, on any mesh."""

from pathlib import Path

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_oed.fem.fields import Transient
from fem_oed.fem.formats import files, vtu, xdmf
from fem_oed.fem.formats.contents import Contents
from fem_oed.fem.formats.files import referenced_files
from fem_oed.fem.mesh_checks import Body, body_of
from fem_oed.fem.transfer import transfer_matrix
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root, together

__all__ = ["read_field", "referenced_files"]

Frame = tuple[float, Path]


def read_field(
    path: str | Path, name: str, mesh: Mesh, scale: float = 1, *, vector: bool, end: float
) -> fem.Function | Transient:
    """Read point data as a Lagrange function of the file's degree, or cell data as a DG0 one.

    Args:
        path: A .vtu, .pvtu, .xdmf or .pvd file. Its mesh need not be `mesh`.
        name: The array to read.
        mesh: Where the field is wanted.
        scale: A factor on the file's coordinates, not on its values.
        vector: Whether the field is a vector with a component for each dimension, or a scalar.
        end: A series must cover the times from 0 to this, and is linear between its own.
    """
    path, comm, dim = Path(path), mesh.comm, mesh.geometry.dim
    frames, notes = on_root(comm, lambda: _frames(path, name, end))
    reader = _Reader(name, mesh, scale, (dim,) if vector else ())
    values = [reader.read(*frame) for frame in frames]
    for note in notes + comm.bcast(reader.notes):
        warn(f"{path}: {note}")
    function = fem.Function(reader.space, name=name)
    function.x.array[:] = values[0]
    if len(frames) == 1:
        return function
    times = [time for time, _ in frames]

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

    def __init__(self, name: str, mesh: Mesh, scale: float, shape: tuple[int, ...]) -> None:
        self._name, self._mesh, self._scale, self._shape = name, mesh, scale, shape
        self._body: Body | None = None
        self.space: fem.FunctionSpace = None
        self.notes: list[str] = []

    def read(self, time: float, path: Path) -> Array:
        """A frame's values at this rank's dofs, ghosts too."""
        comm, degree, parts = self._mesh.comm, None, None
        with together(comm), files.reading(path):
            if comm.rank == 0:
                contents = files.read(path, time)
                body = body_of(contents, self._scale)
                values, degree = self._values(contents, body)
        if self.space is None:
            self._degree = comm.bcast(degree)
            # Only points of the mesh's own degree follow a curved boundary.
            order = self._degree and max(self._degree, self._mesh.geometry.cmaps[0].degree)
            self.space = fem.functionspace(self._mesh, ("P" if order else "DG", order, self._shape))
            x = self.space.tabulate_dof_coordinates()[:, : self._mesh.geometry.dim]
            self._targets = comm.gather(x)
        with together(comm), files.reading(path):
            if comm.rank == 0:
                if degree != self._degree:
                    raise InputError(f"{self._name!r} changes its kind of data within the series.")
                if not _same(body, self._body):
                    targets = np.concatenate(self._targets)
                    self._matrix, notes = transfer_matrix(body, targets, cellwise=degree == 0)
                    self._body = body
                    self._note(*notes)
                ends = np.cumsum([len(x) for x in self._targets])
                parts = np.split(self._matrix @ values, ends[:-1])
        return comm.scatter(parts).ravel()

    def _values(self, contents: Contents, body: Body) -> tuple[Array, int]:
        """The array, a row for each point or cell of the body, and its degree: 0 on cells."""
        name, dim = self._name, self._mesh.geometry.dim
        if body.cells.dim != dim:
            raise InputError(f"its mesh is {body.cells.dim}D. Give the field on a {dim}D mesh.")
        if name in contents.point_data:
            values, degree = contents.point_data[name][body.used], body.cells.degree
            item, numbers = "point", body.used
        elif name in body.data:
            (cells, given), degree = body.data[name], 0
            item, numbers = "cell", body.cells.numbers
            values = np.full((len(numbers), *given.shape[1:]), np.nan)
            values[cells] = given
        else:
            present = ", ".join(map(repr, [*contents.point_data, *body.data])) or "none"
            raise InputError(f"it has no array {name!r}. Its arrays: {present}.")

        values = values.reshape(len(values), -1).astype(float)
        size, wanted = values.shape[1], dim if self._shape else 1
        if not wanted <= size <= (3 if self._shape else 1):
            need = f"a vector of {dim}" if self._shape else "a scalar"
            raise InputError(f"{name!r} has {size} component(s). Name an array that is {need}.")
        if len(bad := numbers[~np.isfinite(values).all(1)]):
            raise InputError(
                f"{name!r} is missing, NaN or infinite at {len(bad)} {item}(s), first at {item} "
                f"{bad[0]}. Fill in the values."
            )
        if np.abs(values[:, wanted:]).max(initial=0) > 1e-6 * np.abs(values).max():
            self._note(f"the components of {name!r} out of the {dim}D mesh are ignored.")
        return values[:, :wanted], degree

    def _note(self, *notes: str) -> None:
        self.notes += [note for note in notes if note not in self.notes]


def _frames(path: Path, name: str, end: float) -> tuple[list[Frame], list[str]]:
    """The frames that span the times from 0 to `end`, in order, and notes for the user."""
    with files.reading(path):
        if path.suffix.lower() == ".pvd":
            frames = sorted(vtu.series(path))
        elif path.suffix.lower() in files.XDMF:
            frames = [(time, path) for time in sorted(xdmf.times(path, name))] or [(0, path)]
        else:
            frames = [(0, path)]
        times = np.array([time for time, _ in frames])
        if len(frames) == 1:
            steady = f"it holds only the time {times[0]:g}, and that field is used at all times."
            return frames, [steady] if path.suffix.lower() == ".pvd" else []
        if not len(frames) or not np.isfinite(times).all():
            raise InputError("it needs DataSet entries, each with a file and a finite timestep.")
        if len(twice := times[1:][np.diff(times) == 0]):
            raise InputError(f"it holds the time {twice[0]:g} twice. Give one file a time.")
        if times[0] > 1e-9 * end or times[-1] < end * (1 - 1e-9):
            raise InputError(
                f"its times run from {times[0]:.10g} to {times[-1]:.10g}, but the model's run from "
                f"0 to {end:.10g}. Extend the series or shorten time.end."
            )
    first = max(0, int(np.searchsorted(times, 0, "right")) - 1)
    return frames[first : np.searchsorted(times, end) + 1], []


def _same(a: Body, b: Body | None) -> bool:
    return bool(b and np.array_equal(a.x, b.x) and np.array_equal(a.cells.nodes, b.cells.nodes))
