"""The variance that a design leaves in a target, and in each unknown."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_oed.api.scoring.objective import target_numbers
from fem_oed.api.workspace import Workspace
from fem_oed.assimilation.conditioning import conditioning_on
from fem_oed.assimilation.mean_prior_variance import mean_prior_variance
from fem_oed.assimilation.posterior import Posterior
from fem_oed.assimilation.variances import region_variance
from fem_oed.criteria.variance import VarianceRemoved
from fem_oed.linalg.layout import chunks
from fem_oed.operators.quantity import Quantity, StateQuantity
from fem_oed.operators.system import System
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.sweeps.gram import Gram
from fem_oed.sweeps.targets.numbers import Numbers, unknown_numbers

_POINT_ROWS = 2000  # of K for the points of a large target that are swept together
_LEAST_SHARE = 5e-9  # of the prior variance, below which a difference has fewer than six digits


class Left(NamedTuple):
    """A mean variance before and after the readings.

    Attributes:
        prior: Before them; None if it is known only as `posterior` plus what they remove.
        posterior: After them.
        error: The estimated error of that; 0 if it is exact.
        subtracted: Whether it was found as a difference from the prior.
    """

    prior: float | None
    posterior: float
    error: float = 0.0
    subtracted: bool = True

    def is_lost(self, prior: float) -> bool:
        """Whether rounding in a difference from this prior variance spoils it."""
        return self.subtracted and not self.error and self.posterior < _LEAST_SHARE * prior

    @property
    def std_error(self) -> float:
        """The standard error of the posterior standard deviation."""
        return self.error / (2 * np.sqrt(self.posterior)) if self.posterior > 0 else 0.0


class DesignPosterior:
    """The posterior of a design, from the K of its sites."""

    def __init__(self, work: Workspace, indices: list[int], gram: Gram) -> None:
        self._work, self._indices, self._gram = work, indices, gram
        self._conditioning = conditioning_on(gram, taken=gram.taken)

    @cached_property
    def posterior(self) -> Posterior:
        """That of whole trajectories."""
        work = self._work
        system = System(work.problem, self._indices, self._gram.taken)
        return Posterior(system, self._conditioning, work.seed, work.reduce)

    def _of_numbers(self, numbers: Numbers) -> Left:
        prior, left = numbers.prior.diagonal(), self._conditioning.variances_of(numbers)
        return Left(prior.mean(), left.mean(), subtracted=self._conditioning.subtracts(numbers))

    def of_unknown(self, unknown: Uncertainty, windows: list[int]) -> Left:
        """An unknown's, averaged over its domain or its numbers and over some windows."""
        gram, work = self._gram, self._work
        if unknown.is_numbers:
            windows = unknown.distinct_windows(windows)
            return self._of_numbers(unknown_numbers(gram.covariance, unknown, windows))
        products = gram.with_noise_applied(work.field_products(unknown, windows, self._indices))
        criterion = VarianceRemoved(gram.with_shared_noise(gram.weak), products)
        prior, error = mean_prior_variance(unknown, work.seed)
        return Left(prior, max(prior - criterion.score(range(criterion.sites)), 0.0), error)

    def _of_region(self, quantity: StateQuantity, removed: float) -> Left:
        times, seed = quantity.times, self._work.seed
        return Left(None, *region_variance(self.posterior, times, quantity.average, seed, removed))

    def _of_points(self, quantity: StateQuantity) -> Left:
        """From the design's K if that holds them, and else a group of points at a time."""
        assert quantity.probes is not None
        work, grams = self._work, iter([self._gram])
        if self._gram.probes is None:
            width = max(len(self._indices), _POINT_ROWS / len(work.problem.time.times))
            parts = chunks(quantity.probes.shape[1], width)
            groups = (replace(quantity, probes=quantity.probes[:, part]) for part in parts)
            grams = (work.gram_of(self._indices, work.scope(group)) for group in groups)
        sums, subtracted = np.zeros(2), False
        for gram in grams:
            conditioning = self._conditioning
            if gram is not self._gram:
                conditioning = conditioning_on(gram, taken=self._gram.taken)
            rows = np.array(quantity.times) - gram.covariance.readout.times.start
            sums += np.array(conditioning.variances())[:, rows][:, :, gram.probes].sum(axis=(1, 2))
            subtracted |= conditioning.subtracts()
        prior, left = sums * quantity.probe_weight / len(quantity.times)
        return Left(prior, left, subtracted=subtracted)

    def of_target(self, quantity: Quantity, removed: float) -> Left:
        """A target's, given what the readings remove of it."""
        if quantity.mean:
            return self._of_numbers(target_numbers(self._gram, quantity))
        if isinstance(quantity, StateQuantity):
            return (
                self._of_region(quantity, removed)
                if quantity.probes is None
                else self._of_points(quantity)
            )
        each = [self.of_unknown(unknown, quantity.windows) for unknown in quantity.unknowns]
        prior, left = np.mean([(one.prior, one.posterior) for one in each], axis=0)
        error = float(np.linalg.norm([one.error for one in each])) / len(each)
        return Left(prior, left, error, any(one.subtracted for one in each))
