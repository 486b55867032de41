"""Sources at a point, or spread over a ball around one."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants
from ufl.utils.stacks import StackDict

from fem_oed.fem.fields import coefficient, current, varies_in_space
from fem_oed.fem.location import locate_sites
from fem_oed.fem.probes import ball_columns, point_columns
from fem_oed.fem.spaces import layout_of
from fem_oed.fem.subspaces import component_path
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class PointSource:
    """The load rate·w(at), for a test function w.

    Attributes:
        at: The coordinates of a point in the mesh.
        rate: A number, a Constant, an expression in Constants, or a `Transient` of one.
        radius: If positive, the load is rate times the mean of w over the mesh within it.
        component: What it feeds in a vector or mixed space, named as for `PointSensors`.
    """

    at: Any
    rate: Any = 1.0
    radius: float = 0.0
    _: KW_ONLY
    component: Any = None


def value_of(expression: Any) -> float:
    """A scalar expression in Constants, with its derivatives expanded. NaN if it is undefined."""
    values = {constant: constant.value[()] for constant in extract_constants(expression)}
    try:
        with np.errstate(all="ignore"):
            value = float(expression.evaluate((), values, (), StackDict()))
    except (ValueError, ArithmeticError):
        return np.nan
    return value if np.isfinite(value) else np.nan


def _rate(V: fem.FunctionSpace, given: Any, name: str) -> Any:
    rate = coefficient(V.mesh, given, f"{name} rate")
    if varies_in_space(current(rate)):
        raise InputError(
            f"{name} rate varies in space; a point source's rate must be a number, a Constant or "
            "a Transient of one."
        )
    return rate


def _column(V: fem.FunctionSpace, source: PointSource, name: str) -> csr_array:
    """The load of a unit rate, shape (local rows, 1)."""
    radius = positive(f"{name} radius", source.radius, or_zero=True)
    dimension = V.mesh.topology.dim
    try:
        point = np.array(source.at, dtype=float).reshape(1, -1)
    except (TypeError, ValueError):
        point = np.empty((1, 0))
    padded = point.size <= 3 and not point[0, dimension:].any()
    if point.size < dimension or not padded or not np.isfinite(point).all():
        raise InputError(
            f"{name} is at {source.at!r}; a point source needs {dimension} finite coordinate(s)."
        )
    located = locate_sites(V.mesh, point[:, :dimension], [name], noun="point source")
    components = [component_path(V, source.component, f"{name} component")]
    if radius:
        return ball_columns(V, located.points, radius, components)
    return point_columns(V, located, components)


class PointLoads:
    """A model's point sources, on its space.

    Attributes:
        sources: As they were given.
        rates: For each, a UFL expression or a `Transient` of one.
    """

    def __init__(self, V: fem.FunctionSpace, sources: Sequence[PointSource]) -> None:
        self.sources = list(sources) if isinstance(sources, Iterable) else [sources]
        self.rates: list[Any] = []
        self._columns: list[csr_array] = []
        self._local = layout_of(V).local
        for number, source in enumerate(self.sources):
            name = f"point_sources[{number}]"
            if not isinstance(source, PointSource):
                raise InputError(f"{name} must be a PointSource.")
            self.rates.append(_rate(V, source.rate, name))
            self._columns.append(_column(V, source, name).tocoo())
        self._expanded = [expand_derivatives(current(rate)) for rate in self.rates]

    def load(self, rates: Sequence[Any] | None = None) -> Array:
        """This rank's rows of the load now, or of the load that other rates would make."""
        total = np.zeros(self._local)
        for column, rate in zip(self._columns, rates or self._expanded, strict=True):
            total[column.row] += value_of(rate) * column.data
        return total
