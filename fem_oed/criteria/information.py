"""The D-optimal criterion Φ(S) = logdet(I + G[S, S]), twice the expected information gain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_oed.criteria import conditioning as algebra
from fem_oed.criteria.blocks import BlockMatrix, DenseBlocks, Sites
from fem_oed.criteria.criterion import Criterion, State
from fem_oed.runtime.arrays import Array, Indices


class Information(Criterion):
    """Φ, which is monotone and submodular."""

    monotone = True

    def __init__(self, gram: BlockMatrix) -> None:
        self.gram = gram
        self.sites = gram.sites
        self.lazy = not isinstance(gram, DenseBlocks)
        self.root = algebra.root_of(gram)
        self.columns = algebra.Columns(gram)

    def score(self, indices: Sites) -> float:
        """Φ of a design."""
        if len(indices) == 0:
            return 0.0
        size = len(indices) * self.gram.times
        if self.root is None:
            factor = algebra.cholesky(self.gram.submatrix(indices) + np.eye(size))
        else:
            factor = algebra.root_factor(self.root[:, np.asarray(indices)].reshape(-1, size))
        return float(algebra.logdet(factor))

    def start(self) -> State:
        """The empty design."""
        everyone, times = np.arange(self.sites), self.gram.times
        if self.root is not None:
            return RootState(self, (), 0.0, everyone, self.root)
        blocks = self.gram.diagonal() + np.eye(times)
        return CholeskyState(self, (), 0.0, everyone, blocks, np.empty((self.sites, times, 0)))

    def restricted(self, indices: Sites) -> "Information":
        """Φ on some sites."""
        return Information(algebra.restrict(self.gram, indices))

    def rounding(self, size: int, value: float) -> float:
        """The error of Φ follows the trace of G, or its square root if G has a root."""
        trace = algebra.largest_trace(self.gram, size)
        if self.root is not None:
            trace = np.sqrt(trace * size * self.gram.times)
        return algebra.EPS * (trace + 4 * size * self.gram.times) if trace else 0.0


@dataclass(eq=False)
class CholeskyState(State):
    """A block Cholesky factorisation of I + G, pivoted on the chosen sites.

    Attributes:
        blocks: Diagonal blocks of the Schur complement, shape (m, T, T).
        factor: The candidates' rows of the factor, shape (m, T, kT).
    """

    criterion: Information
    chosen: tuple[int, ...]
    value: float
    candidates: Indices
    blocks: Array
    factor: Array

    @cached_property
    def gains(self) -> Array:
        """The log-determinant of each block."""
        return algebra.logdet(algebra.cholesky(self.blocks))

    @property
    def ceilings(self) -> Array:
        """The gains themselves, by submodularity."""
        return self.gains

    def complement(self, places: Indices) -> Array:
        """The whole Schur complement on the candidates at some places, site-major."""
        sites, size = self.candidates[places], len(places) * self.blocks.shape[1]
        factor = self.factor[places].reshape(size, self.factor.shape[2])
        return self.criterion.gram.submatrix(sites) + np.eye(size) - factor @ factor.T

    def _add(self, place: int, rest: Indices) -> "CholeskyState":
        site, candidates = int(self.candidates[place]), self.candidates[rest]
        whitener, factor = algebra.whitener(self.blocks[place]), self.factor[rest]
        column = self.criterion.columns.get(site, candidates, len(self.chosen) + 1)
        column -= algebra.multiply(factor, self.factor[place].T)
        panel = algebra.multiply(column, whitener.T)
        return CholeskyState(
            self.criterion,
            (*self.chosen, site),
            self.value - float(algebra.logdet(whitener)),
            candidates,
            self.blocks[rest] - panel @ panel.mT.copy(),
            np.concatenate([factor, panel], axis=2),
        )


@dataclass(eq=False)
class RootState(State):
    """The same factorisation by QR, for a G that is accurate only as a root.

    Attributes:
        root: A root of G conditioned on the chosen sites, shape (rows, m, T).
    """

    criterion: Criterion
    chosen: tuple[int, ...]
    value: float
    candidates: Indices
    root: Array

    @cached_property
    def gains(self) -> Array:
        """The log-determinant of each conditioned block."""
        return algebra.logdet(algebra.root_factor(self.root.transpose(1, 0, 2)))

    @property
    def ceilings(self) -> Array:
        """The gains themselves, by submodularity."""
        return self.gains

    def _add(self, place: int, rest: Indices) -> "RootState":
        root, factor, _ = algebra.project_out(self.root, place, rest)
        chosen = (*self.chosen, int(self.candidates[place]))
        value = self.value + float(algebra.logdet(factor))
        return RootState(self.criterion, chosen, value, self.candidates[rest], root)
