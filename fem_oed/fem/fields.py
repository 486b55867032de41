"""Coefficients and states, from numbers, functions and UFL expressions.

A field is a number, a UFL expression, a DOLFINx Function or Constant, a Python function of
coordinates x of shape (3, n), a `Transient`, or for a vector a sequence of these.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from fem_oed.fem.jumps import mended_in_cells, mended_on_boundary
from fem_oed.fem.spaces import owned_cells
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together

Use = Literal["cells", "boundary", "nodes"]
_CALLABLE_DEGREE = 3  # of the Lagrange space in which a Python function becomes a coefficient


@dataclass(frozen=True, eq=False)
class Transient:
    """A field, form or boundary condition that changes in time.

    Attributes:
        expression: The UFL expression, form or DirichletBC.
        update: Called with a time, it sets the Constants and Functions inside `expression`.
            Times come in any order, and it must set the values on every call.
    """

    expression: Any
    update: Callable[[float], None]

    @staticmethod
    def of(mesh: Mesh, build: Callable[[Any], Any]) -> "Transient":
        """From a function that builds the expression out of a UFL time, t."""
        clock = fem.Constant(mesh, 0.0)
        return Transient(build(clock), lambda time: setattr(clock, "value", time))


def current(item: Any) -> Any:
    """The expression of a Transient, and anything else as it is."""
    return item.expression if isinstance(item, Transient) else item


def set_time(items: Iterable[Any], time: float) -> None:
    """Update those of the items that change in time."""
    for item in items:
        if isinstance(item, Transient):
            item.update(time)


def made_of(expression: Any, *parts: Any) -> Any:
    """The expression, as a Transient if any of its parts is one."""
    if any(isinstance(part, Transient) for part in parts):
        return Transient(expression, lambda time: set_time(parts, time))
    return expression


def varies_in_space(expression: Any) -> bool:
    """Whether a UFL expression holds a Function or coordinates, and not only Constants."""
    return bool(extract_type(expression, (ufl.Coefficient, ufl.classes.GeometricQuantity)))


def is_zero(field: Any) -> bool:
    """Whether a field is absent or the number 0."""
    return field is None or (isinstance(field, Real) and field == 0)


def require_mesh(mesh: Mesh, item: Any, name: str) -> None:
    """Refuse a form or expression with a part of another mesh, whose cells are numbered apart."""
    functions = extract_type(item, fem.Function)
    domains = [one.ufl_domain() for one in item.integrals()] if isinstance(item, ufl.Form) else []
    geometry = extract_type(item, ufl.classes.GeometricQuantity)
    domains += map(ufl.domain.extract_unique_domain, geometry)
    if any(one.function_space.mesh._cpp_object is not mesh._cpp_object for one in functions):
        raise InputError(
            f"{name} has a Function on another mesh than V's. Build it on that mesh, or "
            "interpolate it there."
        )
    if any(domain != mesh.ufl_domain() for domain in domains):
        raise InputError(
            f"{name} has coordinates or a measure of another mesh than V's. Build it "
            "again on that mesh."
        )


def _values(function: Callable[[Array], Any], shape: tuple[int, ...], x: Array) -> Array:
    """A user's function at points, with numbers repeated for each point."""
    given = function(x)
    if not shape:
        return np.broadcast_to(np.squeeze(given), x.shape[1]).astype(float)
    return np.array([np.broadcast_to(part, x.shape[1]) for part in given], dtype=float)


def interpolated(V: fem.FunctionSpace, function: Callable[[Array], Any]) -> fem.Function:
    """A Python function of coordinates, interpolated in V. Collective."""
    result = fem.Function(V)
    with together(V.mesh.comm):
        result.interpolate(partial(_values, function, V.ufl_element().reference_value_shape))
    result.x.scatter_forward()
    return result


def _from_function(mesh: Mesh, function: Any, shape: tuple[int, ...], used_on: Use) -> Any:
    cubic = interpolated(fem.functionspace(mesh, ("P", _CALLABLE_DEGREE, shape)), function)
    if used_on == "nodes":
        return cubic
    mended = mended_in_cells if used_on == "cells" else mended_on_boundary
    return mended(cubic, partial(_values, function, shape))


def coefficient(
    mesh: Mesh, field: Any, name: str, shape: tuple[int, ...] = (), used_on: Use = "cells"
) -> Any:
    """A field as a UFL expression of this shape, or as a Transient of one.

    A Python function that jumps is right where it is `used_on`, and perhaps nowhere else.
    """
    given = current(field)
    if isinstance(given, ufl.core.expr.Expr):
        require_mesh(mesh, given, name)
        result = field
    elif isinstance(given, Real):
        if not np.isfinite(float(given)):
            raise InputError(f"{name} is {given}; it must be finite.")
        # As a Constant, every number shares one compiled form.
        result = fem.Constant(mesh, float(given))
    elif isinstance(given, list | tuple | np.ndarray):
        parts = [coefficient(mesh, part, name, used_on=used_on) for part in given]
        result = made_of(ufl.as_vector([current(part) for part in parts]), field, *parts)
    elif callable(given):
        if isinstance(field, Transient):
            raise InputError(
                f"{name} is a Transient of a Python function, which would be read only once. "
                "Give a DOLFINx Function, and interpolate into it in the update."
            )
        result = _from_function(mesh, given, shape, used_on)
    else:
        raise InputError(f"{name} is {given!r}, which is not a field.")
    found = current(result).ufl_shape
    if (found, shape) == ((), (1,)):
        return made_of(ufl.as_vector([current(result)]), result)
    if found != shape:
        wanted = f"have {shape[0]} components" if shape else "be a scalar"
        raise InputError(f"{name} has shape {found}; it must {wanted}.")
    return result


def by_cells(mesh: Mesh, pieces: Sequence[tuple[Indices, Any]]) -> Any:
    """A scalar field made of one field for each set of local cells. Later pieces win."""
    V = fem.functionspace(mesh, ("DG", 0))
    piece = fem.Function(V)
    piece.x.array[:] = -1
    for number, (cells, _) in enumerate(pieces):
        piece.x.array[V.dofmap.list[cells, 0]] = number
    piece.x.scatter_forward()
    if missing := mesh.comm.allreduce(int(np.sum(piece.x.array[: owned_cells(V)] < 0))):
        raise InputError(f"groups leaves {missing} cells without a value; list every group.")
    fields = [field for _, field in pieces]
    if all(isinstance(field, Real) for field in fields):
        piece.x.array[:] = np.array(fields)[piece.x.array.astype(int)]
        return piece
    parts = [coefficient(mesh, field, "groups") for field in fields]
    expression = current(parts[0])
    for number, part in enumerate(parts[1:], 1):
        expression = ufl.conditional(ufl.eq(piece, number), current(part), expression)
    return made_of(expression, *parts)
