"""A state's operators, covariances and domain, for a state that has further rows after its own."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_oed.linalg.layout import Layout, Stack
from fem_oed.linalg.operator import Operator
from fem_oed.operators.covariances.covariance import Covariance, SingularCovariance
from fem_oed.operators.domain import Domain, Grid
from fem_oed.operators.models.model import Response
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array, Mask


def _longer(layout: Layout, block: Array) -> Array:
    result = layout.zeros(block.shape[1])
    result[: len(block)] = block
    return result


def padded_rows(layout: Stack, operator: Operator) -> Operator:
    """An operator into the first part, with zeros for the other rows."""
    own = operator.rows.local
    return Operator(
        layout,
        operator.cols,
        lambda block: _longer(layout, operator @ block),
        lambda block: operator.T @ block[:own],
        operator.name,
    )


def padded_square(layout: Stack, operator: Operator) -> Operator:
    """A symmetric operator on the first part, which neither reads nor sets the other rows."""
    own = operator.rows.local
    return Operator.symmetric(
        layout, lambda block: _longer(layout, operator @ block[:own]), operator.name
    )


class SiteCovariance(SingularCovariance):
    """One on a state with site effects, of which it leaves some rows alone."""

    no_inverse = "With site effects, the errors of the state have no precision."


class PaddedCovariance(SiteCovariance):
    """The covariance `of_field`, of the first part."""

    def __init__(self, layout: Stack, covariance: Covariance) -> None:
        super().__init__(layout)
        self._stack, self.of_field = layout, covariance
        self.solves, self.concerns = covariance.solves, covariance.concerns

    @cached_property
    def operator(self) -> Operator:
        """Γ, and zeros."""
        return padded_square(self._stack, self.of_field.operator)

    @cached_property
    def factor(self) -> Operator:
        """Γ's, and zeros."""
        return padded_rows(self._stack, self.of_field.factor)

    def halves(self, block: Array) -> tuple[Array, Array]:
        """Γ's, on the first part."""
        return self.of_field.halves(np.asfortranarray(block[: self.of_field.layout.local]))

    def diagonal(self) -> Array:
        """Γ's, and zeros."""
        return _longer(self.layout, self.of_field.diagonal()[:, None])[:, 0]


def padded_response(layout: Stack, response: Response) -> Response:
    """One that changes the first part."""
    pad = cache(lambda window: padded_rows(layout, window))
    return replace(response, windows=[*map(pad, response.windows)])


def padded_uncertainty(layout: Stack, uncertainty: Uncertainty) -> Uncertainty:
    """One that enters the first part."""
    if (response := uncertainty.response) is None:
        return replace(uncertainty, covariance=PaddedCovariance(layout, uncertainty.covariance))
    return replace(uncertainty, response=padded_response(layout, response))


class PaddedDomain:
    """The `Domain` of the first part."""

    def __init__(self, layout: Stack, domain: Domain) -> None:
        self._layout, self._domain = layout, domain

    def _columns(self, columns: sparse.csr_array) -> sparse.csr_array:
        rest = sparse.csr_array((self._layout.local - columns.shape[0], columns.shape[1]))
        return sparse.vstack([columns, rest], format="csr")

    def average(self, region: Any = None, component: Any = None) -> Operator:
        """As `Domain.average`."""
        return padded_square(self._layout, self._domain.average(region, component))

    def mean(self, region: Any = None, component: Any = None) -> sparse.csr_array:
        """As `Domain.mean`."""
        return self._columns(self._domain.mean(region, component))

    def probes(self, points: Array, component: Any = None) -> sparse.csr_array:
        """As `Domain.probes`."""
        return self._columns(self._domain.probes(points, component))

    def on_grid(self, region: Any = None) -> Mask | None:
        """As `Domain.on_grid`."""
        return self._domain.on_grid(region)

    def grid(self) -> Grid | None:
        """As `Domain.grid`."""
        return self._domain.grid()

    def nodal(self, states: Array) -> Array | None:
        """As `Domain.nodal`, for states with or without the further rows."""
        return self._domain.nodal(states[: self._layout.parts[0].local])
