"""The posterior's covariance, which depends on what is read but not on the values."""

from functools import cached_property

import numpy as np

from fem_oed.assimilation.conditioning import Conditioning
from fem_oed.criteria.columns import trajectories_that_fit
from fem_oed.criteria.sketch import ENSEMBLE, gaussians, sketch
from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.operator import Operator, product
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array


class Posterior:
    """Updates and random errors of whole trajectories.

    Args:
        system: The design and its readings.
        conditioning: I + G on those readings.
        seed: That of G's sketch, if the model has no adjoint.
    """

    def __init__(self, system: System, conditioning: Conditioning, seed: int = 0) -> None:
        self.system, self.conditioning, self._seed = system, conditioning, seed
        self.problem = system.problem

    @cached_property
    def cross(self) -> Operator:
        """Γ_pr OᵀΓ_R^{-1/2}; with no adjoint, that of the ensemble behind G."""
        system, seed = self.system, self._seed
        if self.problem.model.has_adjoint:
            return product(system.prior, system.whitened.T, name="the cross-covariance")
        Y = sketch(system, ENSEMBLE, seed) / np.sqrt(ENSEMBLE)

        def apply(block: Array) -> Array:
            weights = Y @ system.readings.gather(block)
            controls = system.factor.cols.zeros(block.shape[1])
            for part in chunks(ENSEMBLE, 16):
                controls += gaussians(system, part, seed) @ weights[part]
            return system.L_inverse @ (system.factor @ controls)

        return Operator(system.states, system.readings, apply, name="the ensemble's covariance")

    @property
    def width(self) -> float:
        """How many trajectories to handle at a time."""
        return max(trajectories_that_fit(self.problem), 4)

    @property
    def draw_width(self) -> float:
        """How many to draw at a time. A factor may have several columns for each node."""
        growth = self.system.factor.cols.size / self.system.states.size
        return max(self.width / max(growth, 1), 2)

    def noise(self, columns: slice, seed: int) -> Array:
        """Whitened noise for each reading, whole on every rank."""
        everywhere = Layout.even(self.problem.comm, self.system.readings.size)
        return everywhere.gather(normal(everywhere, columns, seed, "posterior noise"))

    def draws(self, columns: slice, seed: int) -> tuple[Array, Array]:
        """Zero-mean prior trajectories, as the part that readings explain and the rest.

        The rest has the posterior's covariance.
        """
        system = self.system
        controls = normal(system.factor.cols, columns, seed, "posterior")
        prior = system.L_inverse @ (system.factor @ controls)
        readings = system.readings.gather(system.whitened @ prior) + self.noise(columns, seed)
        explained = self.cross @ self.conditioning.solve(readings)[system.readings.owned]
        return explained, prior - explained
