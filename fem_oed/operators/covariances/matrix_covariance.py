"""Covariances that users bring as matrices or operators."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import as_operator, dense, is_stored, private_copy
from fem_oed.linalg.operator import Operator, diagonal, product
from fem_oed.operators.covariances.covariance import Covariance, entries_if_diagonal
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import CapabilityError, InputError

_EIGEN_LIMIT = 5000  # unknowns up to which an eigendecomposition supplies factor and inverse
_ASYMMETRY = 1e-7  # in a correlation, up to which rounding may be its cause


@dataclass(frozen=True, eq=False)
class Factored:
    """The covariance FFᵀ, for one too large to factorise here.

    Attributes:
        factor: F, shape (state, any): an array, SciPy matrix or operator, or PETSc Mat.
    """

    factor: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "factor", private_copy(self.factor))


@dataclass(frozen=True)
class _Spectrum:
    """Γ = S V Λ Vᵀ S on the free nodes, where S holds the standard deviations.

    V Λ Vᵀ is the correlation matrix. Unlike those of Γ, its eigenvalues do not depend on the
    variables' units, so rounding does not drown the variables whose numbers are small.

    Attributes:
        std: The diagonal of S.
        values: That of Λ.
        vectors: V, or None if Γ is diagonal.
    """

    std: Array
    values: Array
    vectors: Array | None


def _standard_deviations(variances: Array, name: str) -> Array:
    if variances.min(initial=0) < 0:
        raise InputError(
            f"{name} has the variance {variances.min():.3g}. It is not positive semidefinite, so "
            "it is no covariance."
        )
    return np.sqrt(variances)


def _scales(std: Array) -> Array:
    """What to divide by to make a correlation. A variable with no variance gets the largest."""
    return np.where(std > 0, std, std.max(initial=0) or 1.0)


def _decompose(matrix: Array, name: str) -> _Spectrum:
    std = _standard_deviations(matrix.diagonal(), name)
    scales = _scales(std)
    correlation = matrix / scales / scales[:, None]
    if np.abs(correlation - correlation.T).max() > 10 * _ASYMMETRY:
        raise InputError(f"{name} is not symmetric, so it is no covariance.")
    values, vectors = np.linalg.eigh(correlation)
    if values.min() < -1e-9 * values.max():
        raise InputError(
            f"{name} has the eigenvalue {values.min():.3g} once its variances are scaled to 1: it "
            "is no covariance. If a variance is zero but for rounding, zero its row and column."
        )
    return _Spectrum(std, np.maximum(values, 0), vectors)


def _variances(matrix: Any, layout: Layout) -> Array:
    """The whole diagonal of a stored matrix."""
    if isinstance(matrix, PETSc.Mat):
        return layout.gather(matrix.getDiagonal().array_r.copy())
    return np.asarray(matrix.diagonal(), dtype=float).ravel()


class MatrixCovariance(Covariance):
    """A covariance known by its action, and perhaps by a factor."""

    def __init__(
        self, operator: Operator, factor: Operator | None = None, free: Mask | None = None
    ) -> None:
        super().__init__(operator.rows)
        self._operator, self._factor = operator, factor
        self._free = np.ones(self.layout.local, dtype=bool) if free is None else free

    @staticmethod
    def wrap(matrix: Any, layout: Layout, name: str) -> "MatrixCovariance":
        """Check a user's matrix, or `Factored`, and wrap it."""
        if isinstance(matrix, Factored):
            if isinstance(matrix.factor, PETSc.Mat):
                cols = Layout(layout.comm, np.arange(*matrix.factor.getOwnershipRangeColumn()))
            else:
                cols = Layout.even(layout.comm, (getattr(matrix.factor, "shape", ()) or (0,))[-1])
            F = as_operator(matrix.factor, layout, cols, f"The factor of {name}")
            try:
                F.T @ normal(layout, 1, 0, "covariance check")
            except (NotImplementedError, TypeError):
                raise CapabilityError(f"The factor of {name} needs its adjoint, rmatvec.") from None
            return MatrixCovariance(product(F, F.T, name=name), F)
        given = as_operator(matrix, layout, layout, name)
        probes = normal(layout, 4, 0, "covariance check")
        variances = _variances(matrix, layout) if is_stored(matrix) else np.ones(layout.size)
        probes /= _scales(np.sqrt(np.abs(variances)))[layout.owned, None]
        form = layout.inner(probes, given @ probes)
        if not np.isfinite(form).all():
            raise InputError(f"{name} gives values that are NaN or infinite.")
        if not np.abs(form - form.T).max() <= _ASYMMETRY * np.abs(form).max():
            raise InputError(f"{name} is not symmetric, so it is no covariance.")
        covariance = MatrixCovariance(Operator.symmetric(layout, given.action, name))
        if form.diagonal().min() < 0 or variances.min() < 0:
            raise InputError(f"{name} is not positive semidefinite, so it is no covariance.")
        if is_stored(matrix) and layout.size <= _EIGEN_LIMIT // 4:
            covariance._spectrum  # noqa: B018  (cheap here, and finds what probes miss)
        return covariance

    @property
    def operator(self) -> Operator:
        """Γ."""
        return self._operator

    @cached_property
    def _spectrum(self) -> _Spectrum:
        layout, name = self.layout, self._operator.name
        free = layout.gather(self._free)
        if (variances := entries_if_diagonal(self._operator)) is not None:
            std = _standard_deviations(layout.gather(variances)[free], name)
            return _Spectrum(std, np.ones(len(std)), None)
        if layout.size > _EIGEN_LIMIT:
            raise CapabilityError(
                f"This needs a factor or the inverse of {name}, which are formed only for "
                f"diagonal matrices and up to {_EIGEN_LIMIT} unknowns. Give a factor with Factored."
            )
        return _decompose(dense(self._operator)[np.ix_(free, free)], name)

    def _scaled_power(self, left: Array, exponent: float, right: Array, name: str) -> Operator:
        """The correlation matrix to a power, between two diagonal matrices; zero where pinned."""
        spectrum, layout = self._spectrum, self.layout
        free = layout.gather(self._free)
        if spectrum.vectors is None:
            entries = np.zeros(layout.size)
            entries[free] = left * right
            return diagonal(layout, entries[layout.owned], name)
        power = (spectrum.vectors * spectrum.values**exponent) @ spectrum.vectors.T
        matrix = np.zeros((layout.size, layout.size))
        matrix[np.ix_(free, free)] = left[:, None] * power * right
        return as_operator(matrix, layout, layout, name)

    def _regular_spectrum(self) -> _Spectrum:
        spectrum = self._spectrum
        if spectrum.std.min() == 0 or spectrum.values.min() <= 1e-14 * spectrum.values.max():
            raise CapabilityError(f"{self._operator.name} is singular, so it has no inverse.")
        return spectrum

    @cached_property
    def factor(self) -> Operator:
        """The given factor, or else the standard deviations times the correlation's square root."""
        if self._factor is not None:
            return self._factor
        std, name = self._spectrum.std, f"the factor of {self._operator.name}"
        return self._scaled_power(std, 0.5, np.ones(len(std)), name)

    @cached_property
    def inverse(self) -> Operator:
        """From the eigendecomposition."""
        scales = 1 / self._regular_spectrum().std
        return self._scaled_power(scales, -1, scales, f"the inverse of {self._operator.name}")

    def logdet(self) -> float:
        """From the eigendecomposition."""
        spectrum = self._regular_spectrum()
        return float(np.log(spectrum.values).sum() + 2 * np.log(spectrum.std).sum())

    def pinned(self, free: Mask) -> Covariance:
        """The same with the other nodes' rows and columns set to zero."""
        mask, name = diagonal(self.layout, free.astype(float), "the mask"), self._operator.name
        factor = self._factor and product(mask, self._factor, name=self._factor.name)
        return MatrixCovariance(product(mask, self._operator, mask, name=name), factor, free)
