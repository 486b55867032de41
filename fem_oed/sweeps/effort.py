"""A model of the effort of sweeps, in sparse solves of one column, to choose between them.

It uses sizes and never a clock, so a run takes the same route every time.
"""

import math

import numpy as np

from fem_oed.linalg.sizing import DENSE_LIMIT, dense_power_solves
from fem_oed.operators.prior import Prior
from fem_oed.runtime.memory import Share, rank_memory
from fem_oed.sweeps.adjoint_states import distinct_lags

# Each of these is in dense operations that take as long.
_ENTRY = 33  # one entry of a factor, in a solve
_STREAMED = 25  # one number read from memory
_CALL = 5e6  # the overhead of one block product


def can_reduce(prior: Prior, times: range) -> bool:
    """Whether a reduced sweep may pay.

    The model needs a pencil, and must be too large for dense windows to be faster. A field that
    each window feeds differently would need every adjoint state stepped in full all the same.
    """
    alike = all(each.on_state is not None for each in prior.fields)
    large = prior.layout.size > DENSE_LIMIT
    return prior.model.pencil is not None and large and alike and times.stop > 1


class Effort:
    """The effort of sweeps up to the last of some times, for a model that has a pencil.

    Attributes:
        room: How many states fit in a rank's memory.
    """

    def __init__(self, prior: Prior, times: range) -> None:
        model, layout = prior.model, prior.layout
        assert model.pencil is not None
        self._prior, self._model, self._size = prior, model, layout.size
        self._solve = _ENTRY * model.pencil.entries
        self._halves = [each.solves for each in prior.state_covariances(times.stop)]
        self._lengths = model.time.lengths[: times[-1]]
        self.room = rank_memory(layout.comm) / (8.0 * layout.counts.max())

    def capacity(self, share: float) -> int:
        """The most basis vectors that this share of memory allows, and that make any sense."""
        return int(min(share * self.room, self._size / 2))

    def _forms(self, sites: int) -> float:
        """K from adjoint states that are at hand."""
        columns = sites * (len(self._lengths) + 1)
        halves, forms = float(sum(self._halves)), float(len(self._halves))
        if not self._model.uniform:
            fields = self._prior.fields
            halves = sum(len(each.times) * each.covariance.solves for each in fields) / 2
            forms = sum(len(each.times) for each in fields) / 3
        return columns * halves + 1.2 * self._size * columns**2 * forms / self._solve

    def _stepping(self, sites: int) -> float:
        uniform = self._model.uniform
        count = len(self._lengths)
        columns = sites * (np.ones(count) if uniform else np.arange(count, 0, -1))
        total = 0.0
        for length in np.unique(self._lengths):
            own = columns[self._lengths == length]
            steps = length * np.sum(own + 2 * _CALL / self._solve)
            total += min(steps, 2 * dense_power_solves(self._size, int(length)))
        return total

    def plain_sweep(self, sites: int) -> float:
        """K by plain stepping."""
        return self._stepping(sites) + self._forms(sites)

    def _fit(self, terms: float) -> float:
        """Arnoldi on one column."""
        dense = 2 * terms * _STREAMED * self._size + 100 * terms**2 + 2 * _CALL
        return terms * (1.5 + dense / self._solve)

    def most_terms(self, sites: int) -> float:
        """Those worth trying on one column, for a small part of plain stepping's effort."""
        stepping = self._stepping(sites)
        spare = stepping - 2 * math.sqrt(self._size)  # four times a factorisation
        affordable = sum(8 * self._fit(terms) < spare for terms in range(1, 2000))
        return min(affordable, stepping / sites, Share.ARNOLDI_BASIS * self.room, self._size / 2)

    def polynomial_sweep(self, sites: int, terms: int) -> float:
        """K from polynomials of this many terms."""
        lags = len(distinct_lags(self._model, len(self._lengths)))
        if sites * (lags + 10) > Share.POLYNOMIAL_STATES * self.room:
            return math.inf
        dense = sites * self._size * (_STREAMED * (8 + lags / 3) + 2 * lags) + 2 * _CALL
        return self._fit(1.2 * terms) + terms * (sites + dense / self._solve) + self._forms(sites)

    def block_sweep(self, sites: int, blocks: float, size: int = 0) -> float:
        """K from this many more blocks on one basis."""
        final = int(size + blocks * sites)
        if final > self.capacity(Share.ADJOINT_BASIS):
            return math.inf
        start = 0 if size else sites * sum(self._halves)
        growth = blocks * self.block(sites, (size + final + sites) // 2)
        return start + growth + min(blocks, 3) * self.test(sites, final)

    def block(self, width: int, size: int) -> float:
        """One more block of this width, on a basis that then has this size."""
        halves = self._halves
        products = size * (7 + len(halves)) * (2 * width + _STREAMED) + width * (6 * width + 600)
        return width * (1 + sum(halves)) + (self._size * products + 15 * _CALL) / self._solve

    def windows(self, size: int) -> float:
        """The window matrices on a basis of this size."""
        lengths = np.unique(self._model.time.lengths)
        return float(size**3 * (3 + 3 * np.log2(lengths + 1).sum()) / self._solve)

    def test(self, sites: int, size: int) -> float:
        """K from a basis of this size, and the scores that test it."""
        times = len(self._lengths) + 1
        columns, size = sites * times, size + sites
        forms = len(self._halves) if self._model.uniform else times / 2
        dense = 2 * columns * size * (size + forms * (size + columns)) + columns**3
        return self.windows(size) + (dense + columns**2 * (30 * times + 3000)) / self._solve

    def forward_runs(self, columns: int, windows: range) -> float:
        """A target's H by plain steps of so many columns through some windows."""
        lengths = self._model.time.lengths[windows]
        stages = self._model.scheme.stages
        total = 2.0 * len(lengths) * self._size * columns**2 / self._solve
        for length, count in zip(*np.unique(lengths * stages, return_counts=True), strict=True):
            products = 2 * count * columns * self._size**2 / self._solve
            dense = 2 * dense_power_solves(self._size, int(length)) + products
            total += min(count * length * (columns + 2 * _CALL / self._solve), dense)
        return float(total)

    def forward_start(self) -> float:
        """What even the smallest forward space costs: two factorisations, and its test."""
        return math.sqrt(self._size) + 500 * _CALL / self._solve

    def forward_block(self, width: int, size: int) -> float:
        """One more block of this width, in a forward space that then has this size."""
        products = self._size * size * (10 * width + 4 * _STREAMED)
        runs = 200 * self._model.time.windows * size**2
        return width + self.windows(size) + (products + runs + 30 * _CALL) / self._solve
