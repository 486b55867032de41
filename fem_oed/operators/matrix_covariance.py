"""Covariances that users bring as matrices or operators."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import as_operator, dense
from fem_oed.linalg.operator import Operator, diagonal, product
from fem_oed.operators.covariance import Covariance
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import CapabilityError, InputError

_EIGEN_LIMIT = 5000  # unknowns up to which an eigendecomposition supplies factor and inverse


@dataclass(frozen=True, eq=False)
class Factored:
    """The covariance FFᵀ, for one too large to factorise here.

    Attributes:
        factor: F, shape (state, any): an array, SciPy matrix or operator, or PETSc Mat.
    """

    factor: Any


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
        form = layout.inner(probes, given @ probes)
        if not np.isfinite(form).all():
            raise InputError(f"{name} gives values that are NaN or infinite.")
        if not np.abs(form - form.T).max() <= 1e-7 * np.abs(form).max():
            raise InputError(f"{name} is not symmetric, so it is no covariance.")
        covariance = MatrixCovariance(Operator.symmetric(layout, given.action, name))
        held = isinstance(matrix, np.ndarray) or sparse.issparse(matrix)
        if form.diagonal().min() < 0 or (held and matrix.diagonal().min() < 0):
            raise InputError(f"{name} is not positive semidefinite, so it is no covariance.")
        if held and layout.size <= _EIGEN_LIMIT // 4:
            covariance._spectrum  # noqa: B018  (cheap here, and finds what probes miss)
        return covariance

    @property
    def operator(self) -> Operator:
        """Γ."""
        return self._operator

    @cached_property
    def _spectrum(self) -> tuple[Array, Array | None]:
        """Eigenvalues on the free nodes, and eigenvectors unless Γ is diagonal."""
        layout, name = self.layout, self._operator.name
        free = layout.gather(self._free)
        probe = np.c_[np.ones(layout.local), normal(layout, 1, 0, "covariance check")]
        images = self._operator @ probe
        if all(layout.comm.allgather(np.allclose(images, images[:, :1] * probe, 1e-13, 0))):
            values, vectors = layout.gather(images[:, 0])[free], None
        elif layout.size <= _EIGEN_LIMIT:
            values, inner = np.linalg.eigh(dense(self._operator)[np.ix_(free, free)])
            vectors = np.zeros((layout.size, len(values)))
            vectors[free] = inner
        else:
            raise CapabilityError(
                f"This needs a factor or the inverse of {name}, which are formed only for "
                f"diagonal matrices and up to {_EIGEN_LIMIT} unknowns. Give a factor with Factored."
            )
        if values.min() < -1e-9 * values.max():
            raise InputError(f"{name} has the eigenvalue {values.min():.3g}: it is no covariance.")
        return np.maximum(values, 0), vectors

    def _power(self, exponent: float) -> Operator:
        values, vectors = self._spectrum
        layout, name = self.layout, f"{self._operator.name} to the power {exponent}"
        if vectors is not None:
            return as_operator((vectors * values**exponent) @ vectors.T, layout, layout, name)
        entries = np.zeros(layout.size)
        entries[layout.gather(self._free)] = values**exponent
        return diagonal(layout, entries[layout.owned], name)

    def _positive_values(self) -> Array:
        values, vectors = self._spectrum
        if values.min() <= (0 if vectors is None else 1e-14 * values.max()):
            raise CapabilityError(f"{self._operator.name} is singular, so it has no inverse.")
        return values

    @cached_property
    def factor(self) -> Operator:
        """The given factor, or else the symmetric square root."""
        return self._factor or self._power(0.5)

    @cached_property
    def inverse(self) -> Operator:
        """From the eigendecomposition."""
        self._positive_values()
        return self._power(-1)

    def logdet(self) -> float:
        """From the eigendecomposition."""
        return float(np.log(self._positive_values()).sum())

    def pinned(self, free: Mask) -> Covariance:
        """The same with the other nodes' rows and columns set to zero."""
        mask, name = diagonal(self.layout, free.astype(float), "the mask"), self._operator.name
        factor = self._factor and product(mask, self._factor, name=self._factor.name)
        return MatrixCovariance(product(mask, self._operator, mask, name=name), factor, free)
