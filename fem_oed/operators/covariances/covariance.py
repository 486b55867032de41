"""Covariances, and the factors and inverses that they may offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout, Stack, chunks
from fem_oed.linalg.matrices import from_rows
from fem_oed.linalg.operator import Operator, diagonal
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import CapabilityError

_MOST_PRODUCTS = 10_000  # that a diagonal is worth, where it takes one for each entry
_WIDTH = 256


def entries_if_diagonal(operator: Operator) -> Array | None:
    """This rank's rows of a diagonal operator's entries; None for any other. Collective."""
    layout = operator.rows
    probes = np.c_[np.ones(layout.local), normal(layout, 1, 0, "covariance check")]
    images = operator @ probes
    # The image of ones would be the entries, and they would explain a random vector's image.
    explained = np.allclose(images, images[:, :1] * probes, rtol=1e-13, atol=0)
    return images[:, 0] if all(layout.comm.allgather(explained)) else None


class Covariance(ABC):
    """A positive semidefinite Γ on the state. A capability that it lacks raises CapabilityError.

    Attributes:
        layout: The state's rows.
        solves: Sparse solves that `halves` costs for one column.
        concerns: What may spoil a result, in words.
    """

    solves = 0

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.concerns: list[str] = []

    @property
    @abstractmethod
    def operator(self) -> Operator:
        """Γ."""

    @property
    @abstractmethod
    def factor(self) -> Operator:
        """An F, square or not, with FFᵀ = Γ."""

    @property
    @abstractmethod
    def inverse(self) -> Operator:
        """Γ⁻¹, on the nodes that are not pinned."""

    @abstractmethod
    def logdet(self) -> float:
        """The logarithm of det Γ, on the nodes that are not pinned."""

    @abstractmethod
    def pinned(self, free: Mask) -> "Covariance":
        """The covariance built on these local nodes alone, and zero elsewhere."""

    def halves(self, block: Array) -> tuple[Array, Array]:
        """Blocks L(X) and R(X) with L(X)ᵀR(Y) = XᵀΓY, which may cost less than ΓX does."""
        return block, self.operator @ block

    def diagonal(self) -> Array:
        """This rank's rows of the variances, exact to rounding. Collective."""
        if (entries := entries_if_diagonal(self.operator)) is not None:
            return entries
        layout, variances = self.layout, np.zeros(self.layout.local)
        if layout.size <= _MOST_PRODUCTS:
            for part in chunks(layout.size, _WIDTH):
                units = layout.identity(part)
                variances += np.einsum("ij,ij->i", units, self.operator @ units)
            return variances
        factor = self.factor
        if factor.cols.size > _MOST_PRODUCTS:
            raise CapabilityError(f"The variances of {self.operator.name} are too costly to find.")
        for part in chunks(factor.cols.size, _WIDTH):
            variances += np.sum((factor @ factor.cols.identity(part)) ** 2, axis=1)
        return variances


class SingularCovariance(Covariance):
    """One that reaches only a part of the state, and so has no inverse.

    Attributes:
        no_inverse: The message that says so.
    """

    no_inverse: str

    @property
    def inverse(self) -> Operator:
        """There is none."""
        raise CapabilityError(self.no_inverse)

    def logdet(self) -> float:
        """That of a singular matrix."""
        return -np.inf

    def pinned(self, free: Mask) -> Covariance:
        """The same, since what it is made of has settled which nodes it reaches."""
        return self


class Identity(Covariance):
    """Unit variance at each free node, with no correlation."""

    def __init__(self, layout: Layout, free: Mask | None = None) -> None:
        super().__init__(layout)
        self._operator = diagonal(layout, 1.0 if free is None else free.astype(float), "I")

    @property
    def operator(self) -> Operator:
        """The identity, which is its own factor and inverse."""
        return self._operator

    factor = inverse = operator

    def logdet(self) -> float:
        """Zero."""
        return 0.0

    def pinned(self, free: Mask) -> Covariance:
        """The identity on the free nodes."""
        return Identity(self.layout, free)


class LowRank(Covariance):
    """XXᵀ + δI, for a tall X (`deviations`) and a nugget δ."""

    def __init__(
        self, layout: Layout, deviations: Array, nugget: float, free: Mask | None = None
    ) -> None:
        super().__init__(layout)
        self._free = np.ones((layout.local, 1)) if free is None else free[:, None].astype(float)
        self.deviations, self.nugget = self._free * deviations, nugget

    @cached_property
    def operator(self) -> Operator:
        """XXᵀ + δI."""
        X, layout, nugget = self.deviations, self.layout, self.nugget * self._free
        return Operator.symmetric(
            layout, lambda block: X @ layout.inner(X, block) + nugget * block, "the covariance"
        )

    @cached_property
    def factor(self) -> Operator:
        """[X, √δ I]."""
        members = Layout.on_root(self.layout.comm, self.deviations.shape[1])
        X = from_rows(self.layout, members, self.deviations, "the deviations")
        cols = Stack([members, self.layout])
        nugget_std = np.sqrt(self.nugget) * self._free

        def apply(block: Array) -> Array:
            weights, white = cols.split(block)
            return X @ weights + nugget_std * white

        return Operator(
            self.layout, cols, apply, lambda y: np.vstack([X.T @ y, nugget_std * y]), "the factor"
        )

    def diagonal(self) -> Array:
        """The rows' sums of squares, and the nugget."""
        return np.sum(self.deviations**2, axis=1) + self.nugget * self._free[:, 0]

    def _capacitance(self) -> Array:
        if not self.nugget:
            raise CapabilityError("An ensemble covariance with no nugget has no inverse.")
        X = self.deviations
        return np.eye(X.shape[1]) + self.layout.inner(X, X) / self.nugget

    @cached_property
    def inverse(self) -> Operator:
        """By Woodbury's identity."""
        X, layout, nugget, free = self.deviations, self.layout, self.nugget, self._free
        small = cho_factor(self._capacitance())

        def apply(block: Array) -> Array:
            return (free * block - X @ cho_solve(small, layout.inner(X, block)) / nugget) / nugget

        return Operator.symmetric(layout, apply, "the precision")

    def logdet(self) -> float:
        """By Sylvester's identity."""
        small = np.linalg.slogdet(self._capacitance())[1]
        return float(small + self.layout.comm.allreduce(self._free.sum()) * np.log(self.nugget))

    def pinned(self, free: Mask) -> Covariance:
        """The same with the other nodes' rows set to zero."""
        return LowRank(self.layout, self.deviations, self.nugget, free)


@dataclass(frozen=True, eq=False)
class White:
    """Independent errors at the nodes, q²I. On a mesh its effect depends on the cell size.

    Attributes:
        std: q, one number or, as a model error, one for each window.
    """

    std: Any


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The sample covariance of some states, plus a nugget on the diagonal.

    Attributes:
        members: An array with a column for each state, or a list of states.
        nugget: A variance; without one the covariance has no inverse.
    """

    members: Any
    nugget: float = 0.0
