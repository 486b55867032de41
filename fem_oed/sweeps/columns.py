"""A K that is too large to hold, computed a block at a time."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, FactoredBlocks, LazyBlocks
from fem_oed.linalg.operator import Operator, product
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout, Sites
from fem_oed.operators.trajectories import Trajectories
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.sweeps.adjoint_states import StoredStates
from fem_oed.sweeps.chooser import SweepChooser
from fem_oed.sweeps.parts import HeldCovariance, ReadingCovariance
from fem_oed.sweeps.route import Route, site_groups
from fem_oed.sweeps.shell_blocks import (
    applied_by_site,
    block_column,
    last_remembered,
    vectors_that_fit,
)
from fem_oed.sweeps.sweep import SweepResult, add_over_time, sweep


class LaggedStore:
    """W_j for every functional and lag, with which blocks of K need no more steps."""

    def __init__(self, prior: Prior, readout: Readout) -> None:
        self._prior, self._readout = prior, readout
        self._store = np.empty((prior.layout.local, readout.times.stop, readout.count), order="F")

    def keep(self, sites: Sites, swept: SweepResult) -> None:
        """Store the states of a group's sweep."""
        assert swept.lagged is not None
        states = swept.space.lift(swept.lagged)
        count = len(sites)
        for lag in range(self._store.shape[1]):
            self._store[:, lag, sites] = states[:, lag * count : (lag + 1) * count]

    def sweep(self, sites: Sites) -> SweepResult:
        """K for some sites."""
        states = self._store.transpose(0, 2, 1)[:, list(sites)]
        readout = self._readout.among(sites)
        return sweep(self._prior, readout, StoredStates(self._prior.model, readout, states))

    def column(self, prior: Prior, site: int) -> Array:
        """A block column of the parts that a prior's fields make."""
        rows, lags, count = self._store.shape
        covariances = prior.state_covariances(lags)
        column = np.zeros((count, lags, lags))
        if covariances:
            images = np.hstack([each.operator @ self._store[:, :, site] for each in covariances])
            # One pass over the store serves every covariance.
            forms = prior.layout.inner(self._store.reshape(rows, lags * count, order="F"), images)
            forms = forms.reshape(count, lags, len(covariances), lags)
            for each in prior.fields:
                if each.on_state in covariances:
                    add_over_time(column, forms[:, :, covariances.index(each.on_state)], each)
        first = self._readout.times.start
        return column[:, first:, first:]


@dataclass(frozen=True, eq=False)
class ColumnCovariance(ReadingCovariance):
    """K by its diagonal blocks, and by block columns on demand.

    Attributes:
        diagonals: Each field's diagonal blocks, by name.
        numbers: The whole part of each unknown that is a few numbers, by name.
        store: The adjoint states, if there is room for them.
        parts_of: From some sites to their own parts.
    """

    diagonals: dict[str, Array]
    numbers: dict[str, FactoredBlocks]
    store: LaggedStore | None
    parts_of: Callable[[Sites], dict[str, BlockMatrix]]

    def _column(self, prior: Prior, site: int) -> Array:
        if self.store is not None:
            numbers = (self.numbers[each.name].column(site) for each in prior.numbers)
            return sum(numbers, self.store.column(prior, site))
        shell, width = self._shell(prior)
        return block_column(shell, self.readout, site, width)

    def _shell(self, prior: Prior) -> tuple[Operator, float]:
        """K as a shell matrix, and how many vectors one product may take."""
        trajectories = Trajectories(prior)
        read = trajectories.reader(self.readout.columns, self.readout.readings())
        shell = product(read, trajectories.prior, read.T, name="K")
        return shell, vectors_that_fit(trajectories.states)

    def _applied(self, prior: Prior, vectors: Array) -> Array:
        shell, width = self._shell(prior)
        return applied_by_site(shell, vectors, width)

    def _diagonal(self, prior: Prior) -> Array:
        times = len(self.readout.times)
        total = np.zeros((self.readout.count, times, times))
        for name in prior.names:
            total += self.numbers[name].diagonal() if name in self.numbers else self.diagonals[name]
        return total

    def total(self, without: Collection[str] = ()) -> BlockMatrix:
        """The sum of all parts but some."""
        prior = self.prior.without(without)
        return LazyBlocks(
            (self.readout.count, len(self.readout.times)),
            partial(self._diagonal, prior),
            partial(self._column, prior),
            lambda sites: self.among(sites).total(without).submatrix(range(len(sites))),
            partial(self._applied, prior) if prior.uncertainties else None,
        )

    def among(self, sites: Sites) -> HeldCovariance:
        """One sweep for these sites, or one pass over their stored states."""
        readout = self.readout.among(sites)
        return HeldCovariance(self.prior, readout, self.route, self.caveat, self.parts_of(sites))

    def loadings(self, name: str) -> Array:
        """The part's factor."""
        return self.numbers[name].factor


def by_columns(prior: Prior, readout: Readout, route: Route) -> ColumnCovariance:
    """Sweep the functionals in groups, and keep what later columns need."""
    count, times = readout.count, len(readout.times)
    diagonals = {each.name: np.empty((count, times, times)) for each in prior.fields}
    factors: dict[str, Array] = {}
    store = LaggedStore(prior, readout) if route.stores_states else None
    chooser = SweepChooser(prior, readout.times, route.reduced)
    with progress("Sweeping the candidates", count) as tick:
        for group in site_groups(readout):
            swept = chooser.sweep(readout.among(group))
            for name, part in swept.parts.items():
                if name in diagonals:
                    diagonals[name][group] = part.diagonal()
                    continue
                assert part.factor is not None
                if name not in factors:
                    factors[name] = np.empty((len(part.factor), count, times))
                factors[name][:, group] = part.factor
            if store is not None:
                store.keep(group, swept)
            tick(len(group))

    def parts_of(sites: Sites) -> dict[str, BlockMatrix]:
        if store is not None:
            return store.sweep(sites).parts
        return SweepChooser(prior, readout.times, route.reduced).sweep(readout.among(sites)).parts

    numbers = {name: FactoredBlocks(factor) for name, factor in factors.items()}
    words = route.words(chooser.reductions)
    return ColumnCovariance(
        prior, readout, words, None, diagonals, numbers, store, last_remembered(parts_of)
    )
