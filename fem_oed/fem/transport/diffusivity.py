"""The diffusivity as a scalar or a tensor, with the dispersion that a flow adds to it."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from fem_oed.fem.fields import coefficient, current, made_of
from fem_oed.runtime.errors import InputError

_LISTS = (list, tuple, np.ndarray)
_TINY = 1e-200  # it changes no value, and keeps quotients and derivatives finite where v = 0


def diffusivity_field(mesh: Mesh, given: Any) -> Any:
    """A scalar field, or a tensor from a field for each axis or from a matrix of fields."""
    dimension, stated = mesh.geometry.dim, current(given)
    if isinstance(stated, _LISTS) and np.ndim(stated if isinstance(stated, np.ndarray) else [0]):
        if any(isinstance(row, _LISTS) for row in stated):
            if len(stated) != dimension:
                raise InputError(
                    f"diffusivity has {len(stated)} rows, and the mesh is {dimension}D."
                )
            rows = [coefficient(mesh, row, "diffusivity", (dimension,)) for row in stated]
            return made_of(ufl.as_tensor([current(row) for row in rows]), given, *rows)
        given = coefficient(mesh, given, "diffusivity", (dimension,))
    shape = getattr(current(given), "ufl_shape", ())
    field = coefficient(mesh, given, "diffusivity", (dimension,) * min(len(shape), 2))
    return made_of(ufl.diag(current(field)), field) if len(shape) == 1 else field


def as_tensor(kappa: Any, dimension: int) -> Any:
    """A scalar or tensor diffusivity as a tensor."""
    return kappa if kappa.ufl_shape else kappa * ufl.Identity(dimension)


def mean_of_axes(kappa: Any) -> Any:
    """One scalar for it."""
    return ufl.tr(kappa) / kappa.ufl_shape[0] if kappa.ufl_shape else kappa


def along_flow(kappa: Any, v: Any) -> Any:
    """Its value in the direction of a velocity, which is what steadies the flow on a mesh."""
    if not kappa.ufl_shape:
        return kappa
    return (ufl.dot(v, kappa * v) + _TINY * mean_of_axes(kappa)) / (ufl.dot(v, v) + _TINY)


def dispersion(c: Any, v: Any, along: Any, across: Any) -> Any:
    """Scheidegger's tensor, for lengths of dispersion along and across the flow."""
    speed = ufl.sqrt(ufl.dot(v, v) + _TINY)
    spreading = across * speed * ufl.Identity(v.ufl_shape[0])
    return c * (spreading + (along - across) * ufl.outer(v, v) / speed)
