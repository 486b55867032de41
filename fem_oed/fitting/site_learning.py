"""What is peculiar to the sites with a record. Every choice is made by validation within it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_oed.fitting.folds import Errors, Folds
from fem_oed.fitting.offsets import Offsets, possible_periods
from fem_oed.fitting.sample_covariance import Sample, Shrinkage
from fem_oed.operators.effects.site_effects import SiteRecord
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

_CYCLE_SHARES = (0.3, 0.6, 1.0)
_SHARES = (1.0, 0.85, 0.7, 0.5, 0.35, 0.2, 0.1, 0.05, 0.01)
_DEGREES = (np.inf, 30.0, 0.0)
# The share of the mean square error that a cycle must remove. One that is seen only once must do
# more, since it may be a slow change, which validation within the record rewards too.
_WORTH, _WORTH_ONCE = 1e-3, 0.03


def _errors(
    folds: Folds, residuals: Array, offsets: Offsets, samples: list[Sample], shrinkage: Shrinkage
) -> Errors:
    terms = offsets.terms(len(residuals))
    departures = [residuals - terms @ each.multiples.T for each in samples]
    return folds.errors(departures, [each.covariance(shrinkage) for each in samples])


def _all_alike(departures: Array) -> Array:
    """A covariance in which every two sites have the record's mean correlation."""
    taken = ~np.isnan(departures)
    values = np.nan_to_num(departures)
    variance = np.mean(values[taken] ** 2)
    pairs = np.sum(taken.sum(axis=1) ** 2) - taken.sum()
    shared = (np.sum(values.sum(axis=1) ** 2) - np.sum(values**2)) / max(pairs, 1)
    shared = float(np.clip(shared, 0, 0.99 * variance))
    return shared + (variance - shared) * np.eye(departures.shape[1])


def choose_offsets(time: TimeGrid, residuals: Array, folds: Folds) -> Offsets:
    """The cycles that help to predict, tried one after another. This needs no fitted model."""
    periods = possible_periods(
        time, time.reading_times[np.flatnonzero(~np.isnan(residuals).all(1))]
    )

    def error(offsets: Offsets) -> float:
        model = _all_alike(offsets.removed(residuals))
        samples = [Sample(part, offsets, model) for part in folds.without(residuals)]
        return _errors(folds, residuals, offsets, samples, Shrinkage(0.1)).log_square

    best = Offsets(time, {})
    least = error(best) if periods else 0.0
    with progress("Looking for cycles", len(periods)) as tick:
        for period, repeats in periods.items():
            tried = [Offsets(time, best.cycles | {period: share}) for share in _CYCLE_SHARES]
            errors = [error(each) for each in tried]
            if min(errors) < least - (_WORTH if repeats > 1.9 else _WORTH_ONCE):
                best = tried[int(np.argmin(errors))]
                least = min(errors)
            tick()
    return best


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-15 * values[-1]) ** exponent) @ vectors.T


def _with_covariance(record: SiteRecord, model: Array, noise: Array, wanted: Array) -> SiteRecord:
    """The record under which the readings' covariance at one time is `wanted`, and not `model`.

    The mixing is the one that changes the readings least (the optimal transport between the two
    Gaussians), so the model keeps its say in how they follow each other in time. What it makes of
    the white `noise` is split into each site's own part, and a part that they share.
    """
    root, inverse_root = _power(model, 0.5), _power(model, -0.5)
    mixing = inverse_root @ _power(root @ wanted @ root, 0.5) @ inverse_root
    white = mixing * noise**2 @ mixing.T
    unexplained = 1 / np.sqrt(np.linalg.inv(white).diagonal())
    values, vectors = np.linalg.eigh(white / unexplained / unexplained[:, None])
    extra = values - values[0]
    shared = (unexplained[:, None] * vectors * np.sqrt(extra))[:, extra > 1e-10]
    return replace(record, mixing=mixing, shared=shared, noise_std=unexplained * values[0] ** 0.5)


class Signal(NamedTuple):
    """Some readings and their fitted model, without the effects of what is drawn only once.

    Attributes:
        residuals: The readings less the forecast and those effects; NaN for none.
        multiples: The model's estimate of each site's offset, as multiples of its terms.
        lasting: The mean of those effects at each site.
        model: The model's covariance between the sites at one time, noise included.
        noise: The standard deviation of each one's noise in it.
    """

    residuals: Array
    multiples: Array
    lasting: Array
    model: Array
    noise: Array


@dataclass(frozen=True)
class Learnt:
    """The sites' record, and how it was chosen.

    Attributes:
        offsets: How the offsets were found.
        folds: The validation.
        record: From all the readings.
        without_blocks: The same without each of the folds' blocks.
        shrinkage: The one that predicted best.
        inflation: The factor on the covariance that made its claims come true in validation.
        errors: The root mean square error in validation with it, with the model's covariance
            alone, and with nearly the record's alone.
    """

    offsets: Offsets
    folds: Folds
    record: SiteRecord
    without_blocks: list[SiteRecord]
    shrinkage: Shrinkage
    inflation: float
    errors: dict[str, float]

    def offsets_alone(self, record: SiteRecord) -> "Learnt":
        """The same with a record that leaves the model's covariance as it is."""
        others = [replace(record, offsets=each.offsets) for each in self.without_blocks]
        return replace(
            self, record=record, without_blocks=others, shrinkage=Shrinkage(1), inflation=1
        )


def learn_sites(plain: SiteRecord, signal: Signal, offsets: Offsets, folds: Folds) -> Learnt:
    """The record of some sites, which `plain` gives as if they followed the model."""
    residuals, model = signal.residuals, signal.model
    samples = [Sample(part, offsets, model) for part in folds.without(residuals)]
    tried: dict[Shrinkage, Errors] = {}
    with progress("Learning the sites", len(_SHARES)) as tick:
        for share in _SHARES:
            for degrees in _DEGREES[: 1 if share == 1 else None]:
                shrinkage = Shrinkage(share, degrees)
                tried[shrinkage] = _errors(folds, residuals, offsets, samples, shrinkage)
            tick()
    best = min(tried, key=lambda each: tried[each].log_square)
    inflation = tried[best].standardised

    whole = Sample(residuals, offsets, model)
    by_chance = whole.multiples[:, 0] - signal.multiples[:, 0]  # of the record's means

    def record(sample: Sample) -> SiteRecord:
        found = _with_covariance(plain, model, signal.noise, inflation * sample.covariance(best))
        # The mixing also acts on the lasting effects, which must still give the sites their means.
        multiples = sample.multiples.copy()
        multiples[:, 0] += signal.lasting - found.mixing @ signal.lasting - by_chance
        return replace(found, periods=tuple(offsets.cycles), offsets=multiples)

    named = {"both": best, "model": Shrinkage(_SHARES[0]), "record": Shrinkage(_SHARES[-1])}
    return Learnt(
        offsets,
        folds,
        record(whole),
        [record(each) for each in samples],
        best,
        inflation,
        {name: float(np.exp(tried[each].log_square / 2)) for name, each in named.items()},
    )
