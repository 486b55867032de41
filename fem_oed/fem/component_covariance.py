"""A prior for each component of a vector or mixed space."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from fem_oed.fem.spaces import layout_of
from fem_oed.linalg.layout import Layout, Stack
from fem_oed.linalg.operator import Operator
from fem_oed.operators.covariances.covariance import Covariance, Ensemble, Identity, White
from fem_oed.operators.covariances.matrix_covariance import MatrixCovariance
from fem_oed.operators.covariances.scaled_covariance import Scaled
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import CapabilityError, InputError


def _covariance(given: Any, layout: Layout, number: int) -> Covariance:
    name = f"priors[{number}]"
    if isinstance(given, Covariance):
        if not given.layout.same_space(layout):
            raise InputError(
                f"{name} is on another space. Build it on V.sub({number}).collapse()[0]."
            )
        return given
    if isinstance(given, White):
        return Scaled(Identity(layout), np.full(layout.local, positive(f"{name} std", given.std)))
    if isinstance(given, Ensemble):
        raise InputError(f"{name} is an Ensemble, whose members must be whole states.")
    return MatrixCovariance.wrap(given, layout, name)


class Components(Covariance):
    """Independent components, each with a covariance of its own.

    Args:
        V: A vector or mixed space.
        priors: For each `V.sub(i)` a covariance on `V.sub(i).collapse()[0]`, or None if that
            component is known.
    """

    def __init__(self, V: fem.FunctionSpace, priors: Sequence[Any]) -> None:
        super().__init__(layout_of(V))
        count = V.num_sub_spaces
        if not count:
            raise InputError("Components needs a vector or mixed space, and V has no components.")
        if not isinstance(priors, list | tuple) or len(priors) != count:
            raise InputError(
                f"priors must be a list with one entry for each of {count} components."
            )
        if all(prior is None for prior in priors):
            raise InputError("priors has only None; at least one component must be uncertain.")
        self._parts: list[tuple[Indices, Covariance]] = []
        self._known = np.ones(self.layout.local, dtype=bool)
        for number, given in enumerate(priors):
            if given is not None:
                space, places = V.sub(number).collapse()
                layout = layout_of(space)
                rows = np.ravel(places)[: layout.local]
                self._parts.append((rows, _covariance(given, layout, number)))
                self._known[rows] = False
        self.solves = max(part.solves for _, part in self._parts)
        self.concerns = list(dict.fromkeys(c for _, part in self._parts for c in part.concerns))

    def _joined(self, blocks: Sequence[Array]) -> Array:
        """A block of V's from one for each uncertain component."""
        whole = self.layout.zeros(blocks[0].shape[1])
        for (rows, _), block in zip(self._parts, blocks, strict=True):
            whole[rows] = block
        return whole

    def _block_diagonal(self, of: Callable[[Covariance], Operator], name: str) -> Operator:
        parts = [(rows, of(part)) for rows, part in self._parts]

        def apply(block: Array) -> Array:
            return self._joined([operator @ block[rows] for rows, operator in parts])

        return Operator.symmetric(self.layout, apply, name)

    def halves(self, block: Array) -> tuple[Array, Array]:
        """Each component's, in its rows."""
        left, right = zip(*(part.halves(block[rows]) for rows, part in self._parts), strict=True)
        return self._joined(left), self._joined(right)

    def diagonal(self) -> Array:
        """Each component's, in its rows."""
        return self._joined([part.diagonal()[:, None] for _, part in self._parts])[:, 0]

    @cached_property
    def operator(self) -> Operator:
        """Γ."""
        return self._block_diagonal(lambda part: part.operator, "the components' covariance")

    @cached_property
    def factor(self) -> Operator:
        """The components' factors, each with columns of its own."""
        factors = [(rows, part.factor) for rows, part in self._parts]
        cols = Stack([factor.cols for _, factor in factors])

        def apply(block: Array) -> Array:
            pairs = zip(factors, cols.split(block), strict=True)
            return self._joined([factor @ piece for (_, factor), piece in pairs])

        def transpose(block: Array) -> Array:
            return np.vstack([factor.T @ block[rows] for rows, factor in factors])

        return Operator(self.layout, cols, apply, transpose, "the components' factor")

    def _require_inverse(self) -> None:
        if any(self.layout.comm.allgather(self._known.any())):
            raise CapabilityError(
                "A covariance with a known component has no inverse. Give every component a prior."
            )

    @cached_property
    def inverse(self) -> Operator:
        """Each component's."""
        self._require_inverse()
        return self._block_diagonal(lambda part: part.inverse, "the components' precision")

    def logdet(self) -> float:
        """The sum over the components."""
        self._require_inverse()
        return sum(part.logdet() for _, part in self._parts)

    def pinned(self, free: Mask) -> Covariance:
        """Each component pinned at its own nodes."""
        other = copy.copy(self)
        for cached in ("operator", "factor", "inverse"):
            vars(other).pop(cached, None)
        other._parts = [(rows, part.pinned(free[rows])) for rows, part in self._parts]
        other._known = self._known & free
        return other
