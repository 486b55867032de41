"""The inverse of the readings' covariance R + K, by either route."""

from typing import Protocol

import numpy as np

from fem_oed.assimilation.conditioning import Conditioning
from fem_oed.operators.sensing.noise import ReadingNoise
from fem_oed.runtime.arrays import Array


class Precision(Protocol):
    """(R + K)⁻¹ for the readings taken, time-major. A `Filter` is one."""

    def solve(self, block: Array) -> Array:
        """Its product with a block."""

    def precision_diagonal(self) -> Array:
        """For each reading, one over its variance given all the others."""


class ConditionedPrecision:
    """That of a short record: Wᵀ(I + G)⁻¹W, where W whitens the errors."""

    def __init__(self, conditioning: Conditioning, errors: ReadingNoise) -> None:
        self._conditioning, self._errors = conditioning, errors

    def solve(self, block: Array) -> Array:
        """Its product with a block."""
        whitener = self._errors.whitener
        return whitener.T @ self._conditioning.solve(whitener @ block)

    def precision_diagonal(self) -> Array:
        """For each reading, one over its variance given all the others."""
        factor = self._errors.whitener.T @ self._conditioning.inverse_factor()
        return np.einsum("ij,ij->i", factor, factor)
