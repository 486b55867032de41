"""G: the candidates' K with the noise applied, after the sweep."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_oed.criteria.matrices.blocks import (
    BlockMatrix,
    FactoredBlocks,
    LazyBlocks,
    stacked,
    summed,
)
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.sweeps.parts import HeldCovariance, ReadingCovariance


@dataclass(frozen=True, eq=False)
class Gram:
    """Matrices over some candidates' readings, in units in which each one's own errors are white.

    Attributes:
        covariance: K. The candidates come first in it, and it may cover more times than they read.
        noise: The candidates' errors.
        probes: The places in K of a target's functionals, if it holds them.
    """

    covariance: ReadingCovariance
    noise: SiteNoise
    probes: Indices | None = None

    @property
    def count(self) -> int:
        """The number of sites."""
        return len(self.noise.bias_std)

    @property
    def is_held(self) -> bool:
        """Whether K is held whole."""
        return isinstance(self.covariance, HeldCovariance)

    @property
    def taken(self) -> Mask | None:
        """The readings that the candidates take, shape (reading times, sites); None for all."""
        return None

    @cached_property
    def whiteners(self) -> Array:
        """Those of the candidates."""
        return self.noise.whiteners()

    def with_noise_applied(self, matrix: BlockMatrix, factor: float = 1.0) -> BlockMatrix:
        """A matrix over the sites at the reading times, whitened, with a block a candidate."""
        return matrix.whitened(factor * self.whiteners)

    def cropped_and_whitened(self, matrix: BlockMatrix) -> BlockMatrix:
        """A matrix with the rows of K, cut to the candidates' readings, with the noise applied."""
        first, observed = self.covariance.readout.times.start, self.noise.time.observed
        times = slice(observed.start - first, observed.stop - first)
        return self.with_noise_applied(matrix.cropped(self.count, times))

    def shared_noise(self, like: BlockMatrix) -> BlockMatrix | None:
        """The noise that sites share, held as another matrix is; None if they share none."""
        shared = self.noise.shared
        identity = np.eye(len(self.noise.time.observed))
        if shared is None:
            return None
        if like.factor is not None:
            factor = np.kron(self.noise.shared_factor().T, identity)
            by_site = factor.reshape(-1, self.count, len(identity))
            return self.with_noise_applied(FactoredBlocks(by_site))
        blocks = LazyBlocks(
            (self.count, len(identity)),
            lambda: np.multiply.outer(shared.diagonal(), identity),
            lambda site: np.multiply.outer(shared[:, site], identity),
            lambda sites: np.kron(shared[np.ix_(sites, sites)], identity),
        )
        return self.with_noise_applied(blocks.dense() if self.is_held else blocks)

    def with_shared_noise(self, matrix: BlockMatrix) -> BlockMatrix:
        """A whitened matrix plus the noise that sites share, so that I plus it stands for R + K."""
        shared = self.shared_noise(matrix)
        if shared is None:
            return matrix
        return summed([matrix, shared]) if matrix.factor is None else stacked([matrix, shared])

    def without(self, names: Collection[str]) -> BlockMatrix:
        """G, with some parts of K left out."""
        if set(names).isdisjoint(self.covariance.prior.names):
            return self.weak
        return self.cropped_and_whitened(self.covariance.total(names))

    @cached_property
    def weak(self) -> BlockMatrix:
        """G."""
        return self.cropped_and_whitened(self.covariance.total())

    @property
    def strong(self) -> BlockMatrix:
        """G without model error."""
        return self.without([MODEL_ERROR])
