"""One source of uncertainty: the background, a model error, or an unknown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fem_oed.linalg.matrices import dense, from_rows
from fem_oed.linalg.operator import Operator, product
from fem_oed.operators.correlation import TimeCorrelation
from fem_oed.operators.covariances.covariance import Covariance, SingularCovariance
from fem_oed.operators.models.model import Response
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.console import progress

BACKGROUND, MODEL_ERROR = "background", "model_error"


class FedCovariance(SingularCovariance):
    """BΓBᵀ, the covariance of what an operator B feeds into the state."""

    no_inverse = "What an unknown adds to the state has a singular covariance."

    def __init__(self, feed: Operator, covariance: Covariance, solves: float) -> None:
        super().__init__(feed.rows)
        self._feed, self._covariance = feed, covariance
        self.solves = round(solves + covariance.solves)

    @cached_property
    def operator(self) -> Operator:
        """BΓBᵀ."""
        return product(self._feed, self._covariance.operator, self._feed.T, name="BΓBᵀ")

    @cached_property
    def factor(self) -> Operator:
        """B times the factor of Γ."""
        return product(self._feed, self._covariance.factor, name="the factor of BΓBᵀ")

    def halves(self, block: Array) -> tuple[Array, Array]:
        """Those of Γ, on BᵀX."""
        return self._covariance.halves(self._feed.T @ block)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Random values θ_i of mean 0, each of which adds B_i θ_i to the state at one time.

    The covariance of θ_i and θ_j is scales[i]·scales[j] times their correlation times Γ.

    Attributes:
        name: The part of the readings' covariance that it belongs to. Several may share one.
        covariance: Γ, on its own space.
        times: For each value, the position in the time grid at which it reaches the state.
        scales: For each value, a factor on its standard deviation.
        correlation: That of the values.
        response: An unknown's B. Without one, the values are added to the state as they are.
        positions: Where pictures mark an unknown.
        changes: False for an unknown that has one value for all time.
        unit: An unknown's.
        variable: What the model knows an unknown by.
    """

    name: str
    covariance: Covariance
    times: Indices
    scales: Array
    correlation: TimeCorrelation
    response: Response | None = None
    positions: Array | None = None
    changes: bool = True
    unit: str | None = None
    variable: Any = None

    @property
    def is_numbers(self) -> bool:
        """Whether it is an unknown of a few numbers, and not a field."""
        return self.response is not None and self.response.domain is None

    def distinct_windows(self, windows: Sequence[int]) -> list[int]:
        """Of some windows, those that an unknown's mean over them needs: one, if it is constant."""
        return list(windows if self.changes else windows[:1])

    def entries(self, stop: int) -> Iterator[tuple[int, int]]:
        """The number and the time of each value that arrives before the position `stop`."""
        return ((i, int(time)) for i, time in enumerate(self.times) if time < stop)

    @cached_property
    def tables(self) -> list[Array]:
        """For a few numbers, this rank's rows of each window's B. Equal ones are one object."""
        assert self.response is not None and self.is_numbers
        windows, units = self.response.windows, self.response.layout.identity()
        tables: dict[Operator, Array] = {}
        with progress(f"The response to {self.name}", len(set(windows))) as tick:
            for window in dict.fromkeys(windows):
                tables[window] = window @ units
                tick()
        return [tables[window] for window in windows]

    @cached_property
    def feeds(self) -> list[Operator]:
        """An unknown's B for each window. That of a few numbers costs no more solves."""
        assert self.response is not None
        windows = self.response.windows
        if not self.is_numbers:
            return list(windows)
        tabulated = {
            window: from_rows(window.rows, window.cols, table, f"the response to {self.name}")
            for window, table in dict(zip(windows, self.tables, strict=True)).items()
        }
        return [tabulated[window] for window in windows]

    @cached_property
    def on_state(self) -> Covariance | None:
        """The covariance of B_i θ_i, scales aside; None if B differs between windows."""
        if self.response is None:
            return self.covariance
        if len(set(self.response.windows)) > 1:
            return None
        solves = 0 if self.is_numbers else self.response.solves
        return FedCovariance(self.feeds[0], self.covariance, solves)

    @cached_property
    def numbers_factor(self) -> Array:
        """For a few numbers, the factor of Γ as an array on every rank."""
        return dense(self.covariance.factor)

    def values_from_innovations(self) -> Array:
        """For a few numbers, the matrix from white innovations to θ, shape (windows, size, any)."""
        in_time = self.scales[:, None] * self.correlation.factor()
        matrix = np.kron(in_time, self.numbers_factor)
        return matrix.reshape(len(self.times), len(self.numbers_factor), -1)
