"""The paper's operators for one design: those on trajectories, with its readings and noise."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_oed.linalg.operator import Operator, product
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.noise import ReadingNoise
from fem_oed.operators.sensing.readings import Readings, Sites
from fem_oed.operators.trajectories import Trajectories
from fem_oed.runtime.arrays import Mask


class System(Trajectories):
    """Shell matrices over trajectories and over a design's readings.

    Args:
        problem: The problem.
        sites: The design's k sites. Default: all.
        taken: Which readings exist, shape (reading times, k). Default: all.

    Attributes:
        listed: The readings that exist, time-major.
        readings: Their layout; rank 0 holds them all.
        errors: Their errors' covariance.
        O: From a trajectory to them.
    """

    def __init__(
        self, problem: Problem, sites: Sites | None = None, taken: Mask | None = None
    ) -> None:
        super().__init__(problem.prior)
        self.problem = problem
        self.sites = list(range(problem.sensors.count) if sites is None else sites)
        shape = len(problem.observed), len(self.sites)
        self.taken = np.ones(shape, dtype=bool) if taken is None else taken
        self.listed = Readings.of(self.sites, problem.observed, self.taken)
        self.errors = ReadingNoise(problem.noise, self.listed)
        self.O = self.reader(problem.sensors.columns, self.listed)
        self.readings = self.O.rows

    def _on_readings(self, matrix: sparse.csr_array, name: str) -> Operator:
        held = matrix[self.readings.owned, self.readings.owned]
        return Operator(
            self.readings, self.readings, lambda x: held @ x, lambda y: held.T @ y, name
        )

    @cached_property
    def noise(self) -> Operator:
        """Γ_R."""
        return self._on_readings(self.errors.covariance, "Γ_R")

    @cached_property
    def whitened(self) -> Operator:
        """Γ_R^{-1/2} O, which reads in units in which the errors are white."""
        whitener = self._on_readings(self.errors.whitener, "Γ_R^{-1/2}")
        return product(whitener, self.O, name="Γ_R^{-1/2}O")

    @cached_property
    def A(self) -> Operator:
        """Fᵀ L⁻ᵀ Oᵀ Γ_R^{-1/2}. Its transpose needs no adjoint of the model."""
        return product(self.factor.T, self.L_inverse.T, self.whitened.T, name="A")

    @cached_property
    def G(self) -> Operator:
        """AᵀA, from the covariances' actions."""
        return product(self.whitened, self.prior, self.whitened.T, name="G")
