"""A covariance whose standard deviation is multiplied node by node."""

from functools import cached_property

import numpy as np

from fem_oed.linalg.operator import Operator, diagonal, product
from fem_oed.operators.covariances.covariance import Covariance
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import CapabilityError


class Scaled(Covariance):
    """D C D, for a covariance C and a diagonal D of this rank's `scales`, zero or positive."""

    def __init__(self, unit: Covariance, scales: Array, free: Mask | None = None) -> None:
        super().__init__(unit.layout)
        self.solves, self.concerns = unit.solves, unit.concerns
        self._unit, self._scales = unit, scales
        self._free = np.ones(self.layout.local, dtype=bool) if free is None else free
        self._D = diagonal(self.layout, scales, "the standard deviations")

    def halves(self, block: Array) -> tuple[Array, Array]:
        """Those of C, for DX."""
        return self._unit.halves(self._scales[:, None] * block)

    @cached_property
    def operator(self) -> Operator:
        """D C D."""
        return product(self._D, self._unit.operator, self._D, name="the scaled covariance")

    @cached_property
    def factor(self) -> Operator:
        """D times the factor of C."""
        return product(self._D, self._unit.factor, name="the scaled covariance's factor")

    def diagonal(self) -> Array:
        """That of C, scaled."""
        return self._scales**2 * self._unit.diagonal()

    def _positive_scales(self) -> Array:
        """The scales, with ones at pinned nodes."""
        scales = np.where(self._free, self._scales, 1.0)
        if zeros := self.layout.comm.allreduce(int(np.sum(scales == 0))):
            raise CapabilityError(
                f"A covariance whose std is zero at {zeros} node(s) has no inverse. Give a std "
                "that is positive everywhere."
            )
        return scales

    @cached_property
    def inverse(self) -> Operator:
        """D⁻¹ C⁻¹ D⁻¹."""
        undo = diagonal(self.layout, 1 / self._positive_scales(), "D⁻¹")
        return product(undo, self._unit.inverse, undo, name="the scaled precision")

    def logdet(self) -> float:
        """That of C, and twice that of D."""
        of_scales = self.layout.comm.allreduce(float(np.log(self._positive_scales()).sum()))
        return self._unit.logdet() + 2 * of_scales

    def pinned(self, free: Mask) -> Covariance:
        """The same scales on the pinned C."""
        return Scaled(self._unit.pinned(free), self._scales, free)
