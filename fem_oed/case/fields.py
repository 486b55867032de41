"""Fields of a case file, as the finite-element layer takes them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import ufl
from dolfinx import fem

from fem_oed.case.clock import Clock
from fem_oed.case.expressions import parse
from fem_oed.case.folder import Folder
from fem_oed.case.geometry import Geometry
from fem_oed.case.messages import at, quoted
from fem_oed.case.tables.series import read_series
from fem_oed.case.value_types import Field, FieldTable
from fem_oed.fem.fields import Transient, by_cells
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


@dataclass
class Fields:
    """Builds fields on one mesh for a run from 0 to `end`. Messages start with the `key` given.

    For an `initial` state, a netCDF grid is read at time 0 alone.
    """

    geometry: Geometry
    folder: Folder
    clock: Clock
    end: float
    initial: bool = False

    def scalar(self, key: str, field: Field, *, steady: bool = False) -> Any:
        """A scalar field: a `Transient` only if it changes in time, which `steady` forbids."""
        if isinstance(field, FieldTable) and field.groups is not None:
            parts = {
                g: self.scalar(f"{key}.groups.{g}", f, steady=steady)
                for g, f in field.groups.items()
            }
            return self._by_groups(key, parts)
        with at(key):
            if isinstance(field, list):
                raise InputError("must be one value, not a list. Remove the brackets.")
            if isinstance(field, FieldTable):
                built = self._file(field, vector=False) if field.file else self._series(field)
            else:
                built = self._formula(field, steady) if isinstance(field, str) else field
            if steady and isinstance(built, Transient):
                raise InputError("changes in time, which only [model] may. Give one state.")
            return built

    def vector(self, key: str, field: Field) -> Any:
        """A field with a component an axis."""
        dimension = self.geometry.dimension
        if isinstance(field, FieldTable) and field.file:
            with at(key):
                return self._file(field, vector=True)
        if isinstance(field, FieldTable) and field.groups is not None:
            parts = {g: self.vector(f"{key}.groups.{g}", f) for g, f in field.groups.items()}
            return [
                self._by_groups(key, {g: _component(part, i) for g, part in parts.items()})
                for i in range(dimension)
            ]
        components = field if isinstance(field, list) else [field]
        if len(components) != dimension:
            raise InputError(
                f"{key}: has {len(components)} component(s), and the mesh is {dimension}D. "
                f"Give a list of {dimension}."
            )
        turned = []
        # Components to the east and north can only be turned together.
        if len(grids := [part for part in components[:2] if _is_grid(part)]) == 2:
            with at(key):
                horizontal = self._grid(grids, vector=True)
            turned = [_component(horizontal, i) for i in range(2)]
        rest = list(enumerate(components))[len(turned) :]
        return turned + [self.scalar(f"{key}[{i}]", part) for i, part in rest]

    def tensor(self, key: str, field: Field) -> Any:
        """A scalar field, a list with one for each axis, or a matrix of them."""
        if not isinstance(field, list):
            return self.scalar(key, field)
        if not any(isinstance(row, list) for row in field):
            return self.vector(key, field)
        return [self.vector(f"{key}[{i}]", row) for i, row in enumerate(field)]

    def _by_groups(self, key: str, parts: dict[str, Any]) -> Any:
        with at(f"{key}.groups"):
            pieces = [(self.geometry.groups.cells(group), part) for group, part in parts.items()]
            return by_cells(self.geometry.V.mesh, pieces)

    def _formula(self, text: str, steady: bool) -> Any:
        mesh, variables = self.geometry.V.mesh, self.geometry.axes + "t" * (not steady)
        parsed = parse(text, variables, parameters=self.geometry.parameters)
        if parsed.name == "constant":
            return parsed.value
        t = fem.Constant(mesh, 0.0) if "t" in parsed.variables else None
        try:
            expression = parsed.ufl(ufl.SpatialCoordinate(mesh), t, partial(fem.Constant, mesh))
        except (ValueError, ArithmeticError):  # UFL folds what only it sees is constant: 1/(0*x)
            raise InputError(f"{quoted(text)} is undefined everywhere. Check it.") from None
        if isinstance(expression, ufl.constantvalue.ConstantValue):
            return float(expression)
        return expression if t is None else Transient(expression, t.value.fill)

    def _file(self, field: FieldTable, vector: bool) -> Any:
        from fem_oed.fem.file_fields.field_files import read_field
        from fem_oed.fem.formats.files import referenced_files

        if _is_grid(field):
            return self._grid([field], vector)
        if field.select is not None or isinstance(field.name, list):
            raise InputError(
                "only a netCDF file takes 'select' or a list of names. Name one array."
            )
        path, geometry = self.folder.find(str(field.file), referenced_files), self.geometry
        mesh, name, factor = (
            geometry.V.mesh,
            str(field.name),
            1 if field.factor is None else field.factor,
        )
        return read_field(
            path, name, mesh, geometry.scale, vector=vector, end=self.end, factor=factor
        )

    def _grid(self, tables: list[FieldTable], vector: bool) -> Any:
        from fem_oed.fem.file_fields.netcdf_fields import GridArray, grid_field

        arrays = [
            GridArray(self.folder.find(str(table.file)), name, table.select, table.factor)
            for table in tables
            for name in (table.name if isinstance(table.name, list) else [str(table.name)])
        ]
        V, clock, scale = self.geometry.V, self.clock, self.geometry.scale
        span = 0.0 if self.initial else self.end, clock.start, clock.unit_seconds
        projection, degree = self.geometry.projection, V.ufl_element().degree
        return grid_field(
            arrays, V.mesh, span, projection, vector=vector, scale=scale, degree=degree
        )

    def samples(self, field: FieldTable) -> tuple[Array, Array]:
        """The times and values of a column in time."""
        path, comm = self.folder.find(str(field.table)), self.folder.comm
        return read_series(path, str(field.column), field.sheet, self.clock, self.end, comm)

    def _series(self, field: FieldTable) -> Transient:
        times, values = self.samples(field)
        now = fem.Constant(self.geometry.V.mesh, np.interp(0.0, times, values))
        return Transient(now, lambda t: now.value.fill(np.interp(t, times, values)))


def _is_grid(field: Field) -> TypeGuard[FieldTable]:
    if not isinstance(field, FieldTable) or field.file is None:
        return False
    from fem_oed.fem.formats.files import is_netcdf

    return is_netcdf(field.file)


def _component(vector: Any, i: int) -> Any:
    if isinstance(vector, Transient):
        return Transient(vector.expression[i], vector.update)
    return vector[i]
