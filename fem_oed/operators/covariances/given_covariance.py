"""From the ways in which users give a covariance to a `Covariance`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_oed.linalg.layout import Layout
from fem_oed.operators.covariances.covariance import Covariance, Ensemble, Identity, LowRank, White
from fem_oed.operators.covariances.matrix_covariance import MatrixCovariance
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import InputError

LocalRows = Callable[[Any], Array]


def _deviations(members: Any, local_rows: LocalRows, name: str) -> Array:
    """X, for which XXᵀ is the members' sample covariance."""
    if isinstance(members, np.ndarray) and members.ndim == 2:
        members = list(members.T)
    shape = "a list of two or more states, or an array with a column for each"
    if not isinstance(members, list | tuple) or len(members) < 2:
        raise InputError(f"The ensemble of {name} must be {shape}.")
    try:
        states = np.column_stack([local_rows(member) for member in members])
    except InputError as error:
        raise InputError(f"The ensemble of {name} must be {shape}. {error}") from None
    return (states - states.mean(axis=1, keepdims=True)) / np.sqrt(len(members) - 1)


def as_covariance(given: Any, layout: Layout, local_rows: LocalRows, name: str) -> Covariance:
    """Check and wrap a covariance. `White` gives the identity, and leaves its size to the caller.

    Args:
        given: A `Covariance`, `White`, `Ensemble`, `Factored` or matrix.
        layout: The rows that it must have.
        local_rows: From a member of an ensemble to this rank's rows of it.
        name: What messages call it.
    """
    if isinstance(given, Covariance):
        if not given.layout.same_space(layout):
            raise InputError(f"{name} and the model are on different function spaces or meshes.")
        return given
    if isinstance(given, White):
        return Identity(layout)
    if isinstance(given, Ensemble):
        nugget = positive("nugget", given.nugget, or_zero=True)
        return LowRank(layout, _deviations(given.members, local_rows, name), nugget)
    return MatrixCovariance.wrap(given, layout, name)
