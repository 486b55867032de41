"""Choosing among the sweeps: a block Krylov space, polynomials, or plain steps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_oed.operators.models.lag_polynomials import Lags
from fem_oed.operators.models.reduced import Shift
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share, rank_memory
from fem_oed.sweeps.adjoint_states import FullSpace, StoredStates, distinct_lags, sweep_bytes
from fem_oed.sweeps.effort import Effort, can_reduce
from fem_oed.sweeps.reduced_sweep import reduced_sweep
from fem_oed.sweeps.sweep import SweepResult, sweep

# τ in windows. A long one finds the slow modes of diffusion first; advection needs a short one.
_LONG, _SHORT = 2.0, 0.2
_ROUGH = 1e-4  # the accuracy to which one column is tried: half the digits, in half the terms
_EASY = 21  # terms for that within which a problem counts as diffusive
_TAIL = 1.5e-8  # of the polynomials' series; Φ's error has been a third of it at most
_SIGNAL = 1e3  # the ratio of signal to noise above which that tolerance shrinks in proportion


@dataclass(frozen=True)
class _Trial:
    """What one column has shown, which foretells the effort of both reduced forms.

    Attributes:
        lags: The polynomials' solve, with the τ that suits the problem.
        terms: How many terms a column needs.
        sharing: A block of p columns needs p to this power fewer solves a column.
    """

    lags: Lags
    terms: int
    sharing: float


def _mixture(readout: Readout) -> Array:
    """One column that stands for all."""
    signs = (-1) ** np.arange(readout.count)
    return readout.columns @ (signs * np.random.default_rng(0).uniform(1, 2, readout.count))


class SweepChooser:
    """Sweeps for groups of functionals, which share a factorisation and what a trial has shown.

    Args:
        prior: The model and its uncertainties.
        times: When the functionals are read.
        reduce: Whether the reduced forms may be used.
        images: Whether sweeps of full states keep each Γ's image of them, for a target's H.

    Attributes:
        reductions: For the sweeps so far, whether each was reduced.
    """

    def __init__(self, prior: Prior, times: range, reduce: bool, images: bool = False) -> None:
        self._images = images and prior.model.uniform and all(f.on_state for f in prior.fields)
        self._prior, self._times = prior, times
        self._forms = {"blocks", "polynomials"} if reduce and can_reduce(prior, times) else set()
        self._trial: _Trial | None = None
        self.reductions: set[bool] = set()

    @property
    def shift(self) -> Shift:
        """The shifted solve of the last reduced sweep."""
        assert self._trial is not None
        return self._trial.lags.shift

    @cached_property
    def _effort(self) -> Effort:
        return Effort(self._prior, self._times)

    def _try_one_column(self, readout: Readout) -> _Trial | None:
        model = self._prior.model
        limit = self._effort.most_terms(readout.count) / 1.3
        # Each attempt is a τ, the most terms that it may take, and the `sharing` that goes with it.
        attempts = [(_LONG, min(_EASY, limit), 0.45)]
        if limit > _EASY:
            attempts.append((_SHORT, limit, 0.3))
        for windows, most, sharing in attempts:
            if most >= 9:
                lags = Lags(model, Shift(model, windows), distinct_lags(model, self._times[-1]))
                if found := lags.fit(_mixture(readout), _ROUGH, most):
                    rough = len(found.coefficients)
                    return _Trial(lags, rough + min(rough, 16), sharing)
                del lags  # so that two factorisations are not held at once
        return None

    def _trial_for(self, form: str, readout: Readout) -> _Trial | None:
        """The trial, if this form has not been ruled out."""
        if form in self._forms and self._trial is None:
            self._trial = self._try_one_column(readout)
            if self._trial is None:
                self._forms.clear()
        return self._trial if form in self._forms else None

    def by_blocks(self, readout: Readout, rival: float = math.inf) -> SweepResult | None:
        """K from one Krylov space, if that takes less effort than stepping and than `rival`."""
        if (trial := self._trial_for("blocks", readout)) is None:
            return None
        blocks = max(4, round(trial.terms / readout.count**trial.sharing))
        rival = min(rival, self._effort.plain_sweep(readout.count))
        if self._effort.block_sweep(readout.count, blocks) > 0.9 * rival:
            return None
        swept = reduced_sweep(self._prior, readout, self.shift, blocks, rival)
        if swept is None:
            self._forms.discard("blocks")
        return swept

    def _signal(self, readout: Readout, block: Array) -> Array:
        """About how many times its resolution each functional varies, from the first field."""
        if not self._prior.fields:
            return np.ones(readout.count)
        first = self._prior.fields[0]
        assert first.on_state is not None
        variances = self._prior.layout.dots(*first.on_state.halves(block))
        stds = first.scales[0] * np.sqrt(np.abs(variances) * readout.times.stop)
        return stds / readout.resolution

    def _in_full(self, readout: Readout, space: FullSpace) -> SweepResult:
        if self._images:
            size = len(self._prior.fields) * sweep_bytes(
                self._prior.model, readout.count, readout.times.stop
            )
            if size <= Share.FORWARD_BASES * rank_memory(self._prior.layout.comm):
                space.images = {}
        return sweep(self._prior, readout, space)

    def _by_polynomials(self, readout: Readout, trial: _Trial) -> SweepResult | None:
        block = readout.block()
        tolerances = _TAIL / np.maximum(self._signal(readout, block) / _SIGNAL, 1)
        limit = min(3 * trial.terms, Share.ARNOLDI_BASIS * self._effort.room)
        states = None
        # The fit is made far closer, since no site's column is quite the mixture.
        if found := trial.lags.fit(_mixture(readout), max(tolerances.min() / 1e3, 1e-13), limit):
            with progress("Reduced sweep", len(found.coefficients)) as tick:
                states = trial.lags.states(found, block, tolerances, tick)
        if states is None:
            self._forms.discard("polynomials")
            return None
        return self._in_full(readout, StoredStates(self._prior.model, readout, states))

    def sweep(self, readout: Readout) -> SweepResult:
        """K for some functionals, by the sweep that takes least effort."""
        count = readout.count
        trial = self._trial_for("polynomials", readout)
        rival = self._effort.polynomial_sweep(count, trial.terms) if trial else math.inf
        swept = self.by_blocks(readout, rival)
        if swept is None and trial and rival < 0.85 * self._effort.plain_sweep(count):
            swept = self._by_polynomials(readout, trial) or self.by_blocks(readout)
        self.reductions.add(swept is not None)
        return swept or self._in_full(readout, FullSpace(self._prior.model, readout))
