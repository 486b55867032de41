"""Choosing among the sweeps: one Krylov space for all sites, one for each, or plain steps."""

import math
from functools import cached_property

import numpy as np

from fem_oed.criteria.blocks import Sites
from fem_oed.criteria.costs import Costs, can_reduce
from fem_oed.criteria.reduced_sweep import reduced_sweep
from fem_oed.criteria.sweep import FullSpace, Recalled, Swept, distinct_lags, sweep
from fem_oed.operators.lags import WIDTH, Lags
from fem_oed.operators.problem import Problem
from fem_oed.operators.reduced import Shift
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

# τ in windows. A long one finds the slow modes of diffusion first; advection needs a short one.
_LONG, _SHORT = 2.0, 0.2
_EASY = 30  # iterations of one column within which a problem counts as diffusive
_TOLERANCE = 2e-8  # on a column's own change; Φ's error has been a thirtieth of it at most
_SIGNAL = 1e3  # the ratio of signal to noise above which that tolerance shrinks in proportion


class Sweeper:
    """Sweeps for groups of sites, which share the shifted factorisation and what it has shown."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._jointly = self._apart = can_reduce(problem) and problem.observed.stop > 1
        self._needed: int | None = None
        self.shift: Shift
        self.routes: set[str] = set()

    @cached_property
    def _costs(self) -> Costs:
        return Costs(self._problem)

    def _lags(self, limit: float) -> Lags:
        return Lags(self._problem.model, self.shift, distinct_lags(self._problem), int(limit))

    def _iterations(self, sites: Sites) -> int | None:
        """What one typical column needs, which foretells the cost of both reduced routes."""
        if self._needed is None:
            limit = self._costs.most_iterations(len(sites))
            mixture = np.random.default_rng(0).standard_normal(len(sites))
            column = self._problem.sensors.columns[:, np.asarray(sites)] @ mixture
            for windows, most in ((_LONG, min(_EASY, limit)), (_SHORT, limit)):
                if self._needed is None and most >= 12 and (windows == _LONG or limit > _EASY):
                    self.shift = Shift(self._problem.model, windows)
                    self._needed = self._lags(most).iterations(column, _TOLERANCE)
            if self._needed is None:
                self._jointly = self._apart = False
        return self._needed

    def jointly(self, sites: Sites, rival: float = math.inf) -> Swept | None:
        """G from one space for all these sites, if that costs less than stepping and `rival`."""
        if not self._jointly or (needed := self._iterations(sites)) is None:
            return None
        # A wider block finds the shared slow modes in fewer solves.
        blocks = max(3, round(needed / len(sites) ** 0.3))
        rival = min(rival, self._costs.plain_sweep(len(sites)))
        if self._costs.joint_sweep(len(sites), blocks) > 0.9 * rival:
            return None
        swept = reduced_sweep(self._problem, sites, self.shift, blocks, rival)
        self._jointly = swept is not None
        return swept

    def _tolerances(self, block: Array) -> Array:
        problem = self._problem
        background = problem.terms[0]
        variances = background.scale * problem.layout.dots(*background.covariance.halves(block))
        return _TOLERANCE / np.maximum(
            np.sqrt(np.abs(variances) * problem.observed.stop) / _SIGNAL, 1
        )

    def _separately(self, sites: Sites, needed: int) -> Swept | None:
        problem, block = self._problem, self._problem.whitened(sites)
        room = 0.2 * self._costs.room / (WIDTH * problem.comm.size)
        with progress("Reduced sweep", len(sites)) as advance:
            lags = self._lags(min(2 * needed + 12, room))
            states = lags.states(block, self._tolerances(block), needed, advance)
        self._apart = states is not None
        return None if states is None else sweep(problem, Recalled(problem, states), len(sites))

    def __call__(self, sites: Sites) -> Swept:
        """G for some sites."""
        swept, count = None, len(sites)
        if self._apart and (needed := self._iterations(sites)):
            apart = self._costs.separate_sweep(count, needed)
            swept = self.jointly(sites, apart)
            if swept is None and apart < 0.85 * self._costs.plain_sweep(count):
                swept = self._separately(sites, needed)
        self.routes.add("reduced sweep" if swept else "adjoint sweep")
        return swept or sweep(self._problem, FullSpace(self._problem, sites), count)
