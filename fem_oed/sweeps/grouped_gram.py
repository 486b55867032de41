"""G for candidates that are groups of readings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_oed.criteria.matrices.blocks import (
    BlockMatrix,
    FactoredBlocks,
    LazyBlocks,
    stacked,
    summed,
)
from fem_oed.criteria.matrices.grouped import grouped
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.sensing.readings import ReadingGroups, Readings
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.sweeps.gram import Gram


@dataclass(frozen=True, eq=False, kw_only=True)
class _GroupedGram(Gram):
    """A site's bias is its candidate's own, unless several candidates read there and share it."""

    groups: ReadingGroups

    @property
    def taken(self) -> Mask:
        return self.groups.owners().T >= 0

    def _is_whole(self) -> Mask:
        """The sites whose every reading belongs to one candidate."""
        owners = self.groups.owners()
        return (owners == owners[:, :1]).all(axis=1)

    @cached_property
    def _shared_bias(self) -> SiteNoise:
        """The noise with only those biases that candidates share."""
        is_shared = ~self._is_whole() & (self.taken.sum(axis=0) > 1)
        white = np.zeros(self.noise.white.shape)
        return replace(self.noise, white=white, bias_std=self.noise.bias_std * is_shared)

    @cached_property
    def whiteners(self) -> Array:
        noise, is_whole = self.noise, self._is_whole()
        # In a site's only reading, its bias is just more noise.
        once = (noise.bias_std - self._shared_bias.bias_std) * ~is_whole
        white = np.hypot(noise.white, once)
        return replace(noise, white=white, bias_std=noise.bias_std * is_whole).whiteners()

    def with_noise_applied(self, matrix: BlockMatrix, factor: float = 1.0) -> BlockMatrix:
        return grouped(super().with_noise_applied(matrix, factor), self.groups)

    def _bias_matrix(self, like: BlockMatrix) -> BlockMatrix:
        """The covariance of the shared biases, which has a block for each site."""
        from scipy.linalg import block_diag

        noise = self._shared_bias
        count = self.count
        times = len(self.noise.time.observed)
        each = (Readings.of([site], noise.time.observed) for site in range(count))
        blocks = np.array([noise.own_covariance(readings) for readings in each])
        if like.factor is not None:
            values, vectors = np.linalg.eigh(blocks)
            values[values < 1e-14 * values[:, -1:]] = 0  # a constant bias has rank 1
            factor = block_diag(*(vectors * np.sqrt(values)[:, None]).mT)
            return FactoredBlocks(factor[factor.any(axis=1)].reshape(-1, count, times))
        matrix = LazyBlocks(
            (count, times),
            lambda: blocks,
            lambda site: blocks * (np.arange(count) == site)[:, None, None],
            lambda sites: block_diag(*blocks[np.asarray(sites, dtype=int)]),
        )
        return matrix.dense() if self.is_held else matrix

    def shared_noise(self, like: BlockMatrix) -> BlockMatrix | None:
        between_sites = super().shared_noise(like)
        if not self._shared_bias.bias_std.any():
            return between_sites
        bias = self.with_noise_applied(self._bias_matrix(like))
        if between_sites is None:
            return bias
        return (summed if like.factor is None else stacked)([between_sites, bias])


def by_groups(gram: Gram, groups: ReadingGroups | None) -> Gram:
    """The same K and noise, with a block for each of some groups of its sites' readings."""
    if groups is None:
        return gram
    return _GroupedGram(gram.covariance, gram.noise, gram.probes, groups=groups)
