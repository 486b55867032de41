"""Candidate sensors: the observation operator O, its noise, and the sites' particulars."""

import copy
import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.matrices import as_operator, from_rows
from fem_oed.linalg.operator import Operator
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


class _Reading(Operator):
    """O, with this rank's rows of Oᵀ at hand."""

    def __init__(self, layout: Layout, columns: Any) -> None:
        self.columns = sparse.csc_array(columns, dtype=float)
        sites = Layout.on_root(layout.comm, columns.shape[1])
        adjoint = from_rows(layout, sites, self.columns, "Oᵀ")
        super().__init__(sites, layout, adjoint.T.action, adjoint.action, "O")


def reading_operator(layout: Layout, columns: Any) -> Operator:
    """O, from the sparse matrix of this rank's rows of Oᵀ, shape (local rows, sites)."""
    return _Reading(layout, columns)


def _columns(matrix: Any, layout: Layout, count: int) -> Any:
    """This rank's rows of Oᵀ, from any kind of matrix."""
    if isinstance(matrix, Operator):
        sites = matrix.rows
    elif isinstance(matrix, PETSc.Mat):
        sites = Layout(layout.comm, np.arange(*matrix.getOwnershipRange()))
    else:
        sites = Layout.on_root(layout.comm, count)
    operator = as_operator(matrix, sites, layout, "The observation operator")
    if isinstance(matrix, np.ndarray) or sparse.issparse(matrix):
        return sparse.csc_array(matrix)[:, layout.owned].T
    try:
        parts = [operator.T @ sites.identity(part) for part in chunks(count, 64)]
    except (NotImplementedError, TypeError):
        # A SciPy operator with no adjoint shows its entries one state at a time.
        rows = [sites.gather(operator @ layout.identity(part)) for part in chunks(layout.size, 256)]
        parts = [np.hstack(rows).T[layout.owned]]
    columns = sparse.hstack([sparse.csc_array(part) for part in parts])
    if not all(layout.comm.allgather(np.isfinite(columns.data).all())):
        raise InputError("The observation operator gives values that are NaN or infinite.")
    return columns


def _per_site(name: str, values: Any, count: int, or_zero: bool = False) -> Array:
    try:
        array = np.broadcast_to(np.asarray(values, dtype=float), count).copy()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of {count} sites.") from None
    bad = np.flatnonzero(~(np.isfinite(array) & (array >= 0 if or_zero else array > 0)))
    if len(bad):
        where = f" at site {bad[0]}" if np.ndim(values) else ""
        raise InputError(
            f"{name} is {array[bad[0]]:g}{where}; it must be {'zero or ' * or_zero}positive."
        )
    return array


def _positions(values: Any) -> Array:
    with suppress(TypeError, ValueError):
        array = np.c_[np.array(values, dtype=float)]
        if array.ndim == 2 and 1 <= array.shape[1] <= 3 and np.isfinite(array).all():
            return array
    raise InputError("positions must be finite numbers, shape (sites, 1, 2 or 3 coordinates).")


class Sensors:
    """Candidate sensors, each reading one linear functional of the state.

    Args:
        operator: O, shape (sites, state): an array, SciPy matrix or operator, or PETSc Mat.
        noise_std: The noise's standard deviation, one or one a site.
        positions: Where the sites are, shape (sites, dimension), for spacing and pictures.
        names: Default: the indices.
        costs: One, or one a site. Default: 1.
        status: For each site "", "fixed" or "forbidden".
    """

    def __init__(
        self,
        operator: Any,
        noise_std: Any,
        *,
        positions: Any = None,
        names: Sequence[str] | None = None,
        costs: Any = None,
        status: Sequence[str] | None = None,
    ) -> None:
        self.operator = operator
        if isinstance(operator, Operator):
            self.count = operator.rows.size
        elif isinstance(operator, PETSc.Mat):
            self.count = operator.getSize()[0]
        elif len(getattr(operator, "shape", ())) == 2:
            self.count = operator.shape[0]
        else:
            raise InputError("The observation operator must be a matrix of shape (sites, state).")
        if not self.count:
            raise InputError("There are no candidate sites.")
        self.noise_std = _per_site("noise_std", noise_std, self.count)
        self.costs = _per_site("cost", 1.0 if costs is None else costs, self.count, or_zero=True)
        self.names = [str(name) for name in (range(self.count) if names is None else names)]
        self.status = [""] * self.count if status is None else [word or "" for word in status]
        self.positions = None if positions is None else _positions(positions)
        for key in ("names", "status", "positions"):
            if (given := getattr(self, key)) is not None and len(given) != self.count:
                raise InputError(f"{key} has {len(given)} entries for {self.count} sites.")
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise InputError(f"names repeats {', '.join(map(repr, repeated))}; make each unique.")
        if unknown := set(self.status) - {"", "fixed", "forbidden"}:
            raise InputError(f"status has {unknown.pop()!r}; use 'fixed', 'forbidden' or ''.")

    def with_noise(self, noise_std: Any) -> "Sensors":
        """The same sensors with other noise."""
        other = copy.copy(self)
        other.noise_std = _per_site("noise_std", noise_std, self.count)
        return other

    def on(self, layout: Layout) -> "Sensors":
        """The same sensors, reading states of this layout."""
        other = copy.copy(self)
        if not isinstance(self.operator, _Reading):
            other.operator = _Reading(layout, _columns(self.operator, layout, self.count))
        elif not np.array_equal(self.operator.cols.counts, layout.counts):
            raise InputError("The sensors and the model are on different function spaces.")
        return other

    @property
    def columns(self) -> sparse.csc_array:
        """This rank's rows of Oᵀ."""
        return self.operator.columns

    def read(self, states: Array) -> Array:
        """Noise-free readings of a block of states, shape (sites, m), on every rank."""
        if not isinstance(self.operator, Operator):
            raise InputError("A matrix reads states once it is in a Problem; use problem.sensors.")
        return self.operator.rows.gather(self.operator @ states)

    def indices(self, sensors: Iterable[int | str]) -> list[int]:
        """Indices of distinct sensors, each given by its index or by its name as a string."""
        by_name = {name: index for index, name in enumerate(self.names)}
        found = []
        for sensor in sensors:
            if isinstance(sensor, str) and sensor in by_name:
                found.append(by_name[sensor])
            elif isinstance(sensor, str):
                close = difflib.get_close_matches(sensor, self.names, 1)
                hint = f"; did you mean {close[0]!r}?" if close else "."
                raise InputError(f"No site is named {sensor!r}{hint}")
            elif (
                isinstance(sensor, Integral)
                and type(sensor) is not bool
                and 0 <= sensor < self.count
            ):
                found.append(int(sensor))
            else:
                raise InputError(f"{sensor} is no site's index; use 0 to {self.count - 1}.")
        if repeated := [index for index, times in Counter(found).items() if times > 1]:
            raise InputError(f"Site {self.names[repeated[0]]!r} is listed more than once.")
        return found
