"""Between fields and their values at the nodes of a space, which is what a state holds."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from fem_oed.fem.compiler import compile_expression
from fem_oed.fem.fields import coefficient, current, interpolated, require_mesh, set_time
from fem_oed.fem.spaces import cell_dofs, layout_of, owned_cells
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together


def nodal_values(V: fem.FunctionSpace, field: Any, name: str) -> Callable[[float], Array]:
    """From a time to the field at V's local dofs. Where it jumps, a node gets its cells' mean."""
    result = fem.Function(V)
    if isinstance(field, Real):
        return lambda time: np.full_like(result.x.array, float(field))
    if isinstance(field, fem.Function):
        require_mesh(V.mesh, field, name)
        if field.function_space == V:
            return lambda time: field.x.array.copy()
    if V.ufl_element().is_mixed:
        return _mixed_values(V, field, name)
    if callable(field) and not isinstance(field, ufl.core.expr.Expr):
        return lambda time: interpolated(V, field).x.array.copy()
    field = coefficient(V.mesh, field, name, V.ufl_element().reference_value_shape, "nodes")
    compiled = compile_expression(current(field), V.element.interpolation_points, V.mesh.comm)
    dofs, cells = cell_dofs(V).ravel(), np.arange(owned_cells(V), dtype=np.int32)

    def summed(values: Array | None) -> Array:
        result.x.array[:] = np.bincount(dofs, values, len(result.x.array))
        result.x.scatter_reverse(la.InsertMode.add)
        result.x.scatter_forward()
        return result.x.array.copy()

    shares = summed(None)

    def at(time: float) -> Array:
        set_time([field], time)
        return summed(compiled.eval(V.mesh, cells).ravel()) / shares

    return at


def _mixed_values(V: fem.FunctionSpace, fields: Any, name: str) -> Callable[[float], Array]:
    if not isinstance(fields, list | tuple) or len(fields) != V.num_sub_spaces:
        raise InputError(f"{name} must be a Function on the mixed space, or a field for each part.")
    spaces, places = zip(*(V.sub(i).collapse() for i in range(len(fields))), strict=True)
    parts = [nodal_values(W, field, name) for W, field in zip(spaces, fields, strict=True)]

    def at(time: float) -> Array:
        values = fem.Function(V).x.array.copy()
        for place, part in zip(places, parts, strict=True):
            values[np.ravel(place)] = part(time)
        return values

    return at


def _is_scalar(mesh: Mesh, field: Any) -> bool:
    if isinstance(field, ufl.core.expr.Expr) or not callable(field):
        is_listed = isinstance(field, list | tuple | np.ndarray)
        return not is_listed and not getattr(field, "ufl_shape", ())
    x = mesh.geometry.x
    with together(mesh.comm):
        sample = field(x.T)
        scalar = not isinstance(sample, list | tuple) and np.size(sample) in (1, len(x))
    return all(mesh.comm.allgather(scalar))


def at_every_node(V: fem.FunctionSpace, field: Any, name: str) -> Array:
    """A steady field, or an array of all or local rows, at V's owned dofs.

    A scalar field serves every component of V.
    """
    layout, local = layout_of(V), layout_of(V).local
    if isinstance(field, np.ndarray) and field.shape == (layout.size,):
        return field[layout.owned].astype(float)
    if isinstance(field, np.ndarray) and all(layout.comm.allgather(field.shape == (local,))):
        return field.astype(float)
    if not V.num_sub_spaces or not _is_scalar(V.mesh, field):
        return nodal_values(V, field, name)(0.0)[:local]
    values = np.empty(local)
    for space, places in (V.sub(i).collapse() for i in range(V.num_sub_spaces)):
        part = at_every_node(space, field, name)
        values[np.ravel(places)[: len(part)]] = part
    return values


def set_owned(function: fem.Function, owned: Array) -> None:
    """Give a Function these owned values, and its ghosts those of their owners. Collective."""
    function.x.array[: layout_of(function.function_space).local] = owned
    function.x.scatter_forward()


def state_function(V: fem.FunctionSpace, state: Array) -> fem.Function:
    """The Function with these owned values."""
    function = fem.Function(V)
    set_owned(function, state)
    return function
