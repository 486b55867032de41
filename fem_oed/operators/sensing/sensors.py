"""Candidate sensors: the observation operator O, its noise, and the sites' particulars."""

import copy
import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.matrices import as_operator, from_rows
from fem_oed.linalg.operator import Operator
from fem_oed.operators.given_arrays import as_positions, frozen, per_site
from fem_oed.operators.sensing.grouping import Grouping, checked_grouping
from fem_oed.operators.sensing.noise import checked_noise
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


class _Reading(Operator):
    """O, with this rank's rows of Oᵀ at hand."""

    def __init__(self, layout: Layout, columns: Any) -> None:
        self.columns = sparse.csc_array(columns, dtype=float, copy=True)
        self.columns.sum_duplicates()
        frozen(self.columns.data)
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


class Sensors:
    """Candidate sensors, each reading one linear functional of the state.

    Args:
        operator: O, shape (sites, state): an array, SciPy matrix or operator, or PETSc Mat.
        noise_std: The noise's standard deviation, one or one a site; or a `Noise`.
        positions: Where the sites are, shape (sites, dimension), for spacing and pictures.
        names: Default: the indices.
        costs: One, or one a site. Default: 1.
        status: For each site "", "fixed" or "forbidden".
    """

    _frozen = False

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
        self.noise = checked_noise(noise_std, self.count)
        self.costs = per_site("cost", 1.0 if costs is None else costs, self.count, or_zero=True)
        self.has_costs, self.grouping = costs is not None, Grouping()
        self.names = [str(name) for name in (range(self.count) if names is None else names)]
        self.status = [""] * self.count if status is None else [word or "" for word in status]
        self.positions = None if positions is None else as_positions(positions)
        for key in ("names", "status", "positions"):
            if (given := getattr(self, key)) is not None and len(given) != self.count:
                raise InputError(f"{key} has {len(given)} entries for {self.count} sites.")
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise InputError(f"names repeats {', '.join(map(repr, repeated))}; make each unique.")
        if unknown := set(self.status) - {"", "fixed", "forbidden"}:
            raise InputError(f"status has {unknown.pop()!r}; use 'fixed', 'forbidden' or ''.")

    def __setattr__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise AttributeError(f"The sensors' {name} cannot be set; build a new Problem.")
        super().__setattr__(name, value)

    @property
    def noise_std(self) -> Array:
        """Each site's noise without its bias; the root mean square, if it differs by time."""
        noise = self.noise
        if noise.std.ndim == 1 and noise.covariance is None:
            return noise.std
        shared = 0.0 if noise.covariance is None else noise.covariance.diagonal()
        return frozen(np.sqrt(np.mean(np.atleast_2d(noise.std) ** 2, axis=0) + shared))

    @noise_std.setter
    def noise_std(self, value: Any) -> None:
        self.noise = checked_noise(replace(self.noise, std=value), self.count)

    def _copy(self, noise: Any) -> "Sensors":
        """Sensors that can be changed without changing these."""
        other = copy.copy(self)
        vars(other)["_frozen"] = False
        other.noise = checked_noise(noise, self.count)
        other.costs = per_site("cost", self.costs, self.count, or_zero=True)
        other.names, other.status = list(self.names), list(self.status)
        other.positions = None if self.positions is None else as_positions(self.positions)
        return other

    def with_noise(self, noise_std: Any) -> "Sensors":
        """The same sensors with other noise: standard deviations, or a `Noise`."""
        return self._copy(noise_std)

    def with_operator(self, operator: Any) -> "Sensors":
        """The same sensors, reading another state through another matrix with a row for each."""
        other = self._copy(self.noise)
        other.operator = operator
        return other

    def grouped(
        self,
        *,
        bundle: Sequence[Any] | None = None,
        when: Sequence[Any] | None = None,
        choose_times: bool = False,
        labels: Mapping[str, Sequence[Any]] | None = None,
    ) -> "Sensors":
        """The same sites, with their readings grouped into other candidates.

        Args:
            bundle: A name for each site. Those of one name are one candidate, which costs the sum
                of their costs if they have any, and else 1. A site with "" or None stands alone.
            when: For each site the only time at which it reads, or None for every reading time.
            choose_times: Whether each site or bundle at each reading time is a candidate.
            labels: A text for each site under each of some headings, for a `Limit` to go by.
        """
        other = self._copy(self.noise)
        other.grouping = checked_grouping(self.count, bundle, when, choose_times, labels)
        return other

    def on(self, layout: Layout) -> "Sensors":
        """The same sensors, reading states of this layout. They can no longer be changed."""
        other = self._copy(self.noise)
        if not isinstance(self.operator, _Reading):
            other.operator = _Reading(layout, _columns(self.operator, layout, self.count))
        elif not self.operator.cols.same_space(layout):
            raise InputError(
                "The sensors and the model are on different function spaces or meshes."
            )
        for array in (other.costs, other.positions, *vars(other.noise).values()):
            if array is not None:
                frozen(array)
        other._frozen = True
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
        return named_indices(sensors, self.names, "site")


def named_indices(labels: Iterable[int | str], names: Sequence[str], noun: str) -> list[int]:
    """Distinct places among some names, each given as a number or by the name."""
    by_name = {name: index for index, name in enumerate(names)}
    found = []
    for label in labels:
        if isinstance(label, str) and label in by_name:
            found.append(by_name[label])
        elif isinstance(label, str):
            close = difflib.get_close_matches(label, names, 1)
            hint = f"; did you mean {close[0]!r}?" if close else "."
            raise InputError(f"No {noun} is named {label!r}{hint}")
        elif isinstance(label, Integral) and type(label) is not bool and 0 <= label < len(names):
            found.append(int(label))
        else:
            raise InputError(f"{label} is no {noun}'s index; use 0 to {len(names) - 1}.")
    if repeated := [index for index, times in Counter(found).items() if times > 1]:
        raise InputError(f"{noun.capitalize()} {names[repeated[0]]!r} is listed more than once.")
    return found
