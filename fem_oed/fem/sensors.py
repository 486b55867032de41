"""Candidate sensors on a finite-element space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, hstack

from fem_oed.fem import assembly
from fem_oed.fem.compiler import compile_form
from fem_oed.fem.fields import require_mesh
from fem_oed.fem.location import locate_sites
from fem_oed.fem.probes import ball_columns, point_columns
from fem_oed.fem.spaces import layout_of
from fem_oed.fem.subspaces import Component, component_path
from fem_oed.operators.sensing.sensors import Sensors, reading_operator
from fem_oed.runtime.errors import InputError


class PointSensors(Sensors):
    """Sensors that read the state at a point, or its mean around one.

    Args:
        V: The state's space, of Lagrange elements.
        points: The sites, shape (sites, dim), the same on every rank.
        noise_std: Standard deviation of a reading's noise: a number, or one a site.
        radius: If positive, a sensor reads the mean over the domain within this distance.
        snap: A site this near outside the mesh moves onto it, with a warning.
        component: What to read of a vector or mixed space: `i` for `V.sub(i)`, the tuple `(i, j)`
            for `V.sub(i).sub(j)`, or a list with one of these a site.
        names: A name for each site.
        costs: A cost for each site.
        status: "", "fixed" or "forbidden" for each site.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        points: ArrayLike,
        noise_std: ArrayLike,
        *,
        radius: float = 0,
        snap: float = 0,
        component: int | Component | Sequence[int | Component] | None = None,
        names: Sequence[str] | None = None,
        costs: ArrayLike | None = None,
        status: Sequence[str] | None = None,
    ) -> None:
        for key, length in (("radius", radius), ("snap", snap)):
            if not 0 <= length < np.inf:
                raise InputError(f"{key} is {length}: give a finite distance, zero or more.")
        located = locate_sites(V.mesh, points, names, snap)
        if not len(located.points):
            raise InputError("points is empty: give at least one sensor site.")
        components = _components(V, component, len(located.points))
        if radius:
            columns = ball_columns(V, located.points, radius, components)
        else:
            columns = point_columns(V, located, components)
        super().__init__(
            reading_operator(layout_of(V), columns),
            noise_std,
            positions=located.points,
            names=names,
            costs=costs,
            status=status,
        )


class FormSensors(Sensors):
    """Sensors that each read a linear functional of the state, such as a flux through a wall.

    Args:
        V: The state's space.
        forms: One UFL form a sensor, linear in a test or trial function of V.
        noise_std: Standard deviation of a reading's noise: a number, or one a sensor.
        positions: Where to draw the sensors and measure their spacing, shape (sensors, dim).
        names: A name for each sensor.
        costs: A cost for each sensor.
        status: "", "fixed" or "forbidden" for each sensor.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        forms: Sequence[ufl.Form],
        noise_std: ArrayLike,
        *,
        positions: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        costs: ArrayLike | None = None,
        status: Sequence[str] | None = None,
    ) -> None:
        if isinstance(forms, ufl.Form) or not (forms := list(forms)):
            raise InputError("forms must be a list of UFL forms, one a sensor.")
        columns = hstack([_column(V, form, f"forms[{i}]") for i, form in enumerate(forms)])
        super().__init__(
            reading_operator(layout_of(V), columns.tocsr()),
            noise_std,
            positions=positions,
            names=names,
            costs=costs,
            status=status,
        )


def _components(V: fem.FunctionSpace, component: Any, count: int) -> list[Component]:
    """The component that each site reads."""
    each = list(component) if isinstance(component, list | np.ndarray) else [component] * count
    if len(each) != count:
        raise InputError(f"component has {len(each)} entries for {count} sites: give one a site.")
    distinct = {repr(given): given for given in each}
    checked = {key: component_path(V, given) for key, given in distinct.items()}
    return [checked[repr(given)] for given in each]


def _column(V: fem.FunctionSpace, form: ufl.Form, key: str) -> csc_array:
    """A functional's values on this rank's basis functions, shape (owned dofs, 1)."""
    arguments = list(form.arguments()) if isinstance(form, ufl.Form) else []
    if len(arguments) != 1 or arguments[0].ufl_function_space() != V:
        raise InputError(
            f"{key} must be a form that is linear in one TestFunction or TrialFunction of the "
            "state's space, such as u * ds."
        )
    require_mesh(V.mesh, form, key)
    linear = ufl.replace(form, {arguments[0]: ufl.TestFunction(V)})
    owned = assembly.vector(compile_form(linear), V)
    total = V.mesh.comm.allreduce(float(np.abs(owned).sum()))
    if not 0 < total < np.inf:
        cause = "zero for every state" if total == 0 else "not finite"
        raise InputError(f"{key} is {cause}: check its coefficients and its measure's tag.")
    return csc_array(owned[:, None])
