"""Choosing among the sweeps: a block Krylov space, polynomials, or plain steps."""

import math
from functools import cached_property

import numpy as np

from fem_oed.criteria.blocks import Sites
from fem_oed.criteria.costs import Costs, can_reduce
from fem_oed.criteria.reduced_sweep import reduced_sweep
from fem_oed.criteria.sweep import FullSpace, Recalled, Swept, distinct_lags, sweep
from fem_oed.operators.lags import Lags
from fem_oed.operators.problem import Problem
from fem_oed.operators.reduced import Shift
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

# τ in windows. A long one finds the slow modes of diffusion first; advection needs a short one.
_LONG, _SHORT = 2.0, 0.2
_ROUGH = 1e-4  # the accuracy to which one column is tried: half the digits, in half the terms
_EASY = 21  # terms for that within which a problem counts as diffusive
_TAIL = 1.5e-8  # of the polynomials' series; Φ's error has been a third of it at most
_SIGNAL = 1e3  # the ratio of signal to noise above which that tolerance shrinks in proportion


class Sweeper:
    """Sweeps for groups of sites, which share the shifted factorisation and what it has shown."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._terms, self._sharing = problem, 0, 0.0
        self._by_blocks = self._by_polynomials = can_reduce(problem) and problem.observed.stop > 1
        self._lags: Lags
        self.routes: set[str] = set()

    @property
    def shift(self) -> Shift:
        """The shifted solve of the last reduced sweep."""
        return self._lags.shift

    @cached_property
    def _costs(self) -> Costs:
        return Costs(self._problem)

    def _mixture(self, sites: Sites) -> Array:
        weights = np.random.default_rng(0).uniform(1, 2, len(sites)) * (-1) ** np.arange(len(sites))
        return self._problem.sensors.columns[:, np.asarray(sites)] @ weights

    def _try_one_column(self, sites: Sites) -> None:
        """Pick τ, and find the terms that a column needs, which foretell both routes' costs."""
        problem, limit = self._problem, self._costs.most_terms(len(sites)) / 1.3
        for windows, most in ((_LONG, min(_EASY, limit)), (_SHORT, limit * (limit > _EASY))):
            if most >= 9 and not self._terms:
                self._lags = Lags(
                    problem.model, Shift(problem.model, windows), distinct_lags(problem)
                )
                if found := self._lags.fit(self._mixture(sites), _ROUGH, most):
                    rough = len(found.coefficients)
                    self._terms = rough + min(rough, 16)
                    self._sharing = 0.45 if windows == _LONG else 0.3
        if not self._terms:
            self._by_blocks = self._by_polynomials = False

    def by_blocks(self, sites: Sites, rival: float = math.inf) -> Swept | None:
        """G from one Krylov space, if that costs less than stepping and than `rival`."""
        if self._by_blocks and not self._terms:
            self._try_one_column(sites)
        if not self._by_blocks:
            return None
        # A wider block finds the shared slow modes in fewer solves.
        blocks = max(4, round(self._terms / len(sites) ** self._sharing))
        rival = min(rival, self._costs.plain_sweep(len(sites)))
        if self._costs.block_sweep(len(sites), blocks) > 0.9 * rival:
            return None
        swept = reduced_sweep(self._problem, sites, self.shift, blocks, rival)
        self._by_blocks = swept is not None
        return swept

    def _polynomial_sweep(self, sites: Sites) -> Swept | None:
        problem, block = self._problem, self._problem.whitened(sites)
        background = problem.terms[0]
        variances = background.scale * problem.layout.dots(*background.covariance.halves(block))
        signal = np.sqrt(np.abs(variances) * problem.observed.stop)
        tolerances = _TAIL / np.maximum(signal / _SIGNAL, 1)
        limit = min(3 * self._terms, 0.2 * self._costs.room)
        states = None
        # The fit is made far closer, since no site's column is quite the mixture.
        if found := self._lags.fit(self._mixture(sites), max(tolerances.min() / 1e3, 1e-13), limit):
            with progress("Reduced sweep", len(found.coefficients)) as advance:
                states = self._lags.states(found, block, tolerances, advance)
        self._by_polynomials = states is not None
        return None if states is None else sweep(problem, Recalled(problem, states), len(sites))

    def __call__(self, sites: Sites) -> Swept:
        """G for some sites."""
        count = len(sites)
        if self._by_polynomials and not self._terms:
            self._try_one_column(sites)
        rival = (
            self._costs.polynomial_sweep(count, self._terms) if self._by_polynomials else math.inf
        )
        swept = self.by_blocks(sites, rival)
        if swept is None and self._by_polynomials and rival < 0.85 * self._costs.plain_sweep(count):
            swept = self._polynomial_sweep(sites) or self.by_blocks(sites)
        self.routes.add("reduced sweep" if swept else "adjoint sweep")
        return swept or sweep(self._problem, FullSpace(self._problem, sites), count)
