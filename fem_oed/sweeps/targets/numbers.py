"""Targets that are a few numbers, and their covariance with the readings."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, FactoredBlocks, summed
from fem_oed.operators.sensing.readings import Sites
from fem_oed.operators.trajectories import Trajectories
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.sweeps.parts import HeldCovariance, ReadingCovariance

# Eigenvalues of the numbers' correlation, beside the largest.
_ROUNDING, _DEPENDENT, _DOUBTFUL = 1e-14, 1e-12, 1e-9
NEARLY_DEPENDENT = (
    "Precision is lost: the target's numbers are so nearly dependent that rounding decides how "
    "much can be learnt about them. List fewer points or times, or use the variance criterion."
)


class KnownTargetError(InputError):
    """Nothing in a target is uncertain."""


@dataclass(frozen=True)
class Numbers:
    """q random numbers beside the readings of some K.

    Attributes:
        cross: Their covariance with those readings, shape (q, sites, T).
        prior: Their own covariance, shape (q, q).
        factor: If K is held as FᵀF, the columns that they would add to F, shape (rows, q).
    """

    cross: Array
    prior: Array
    factor: Array | None = None

    def averaged(self) -> "Numbers":
        """Their mean, as one number."""
        return Numbers(
            self.cross.mean(axis=0, keepdims=True),
            self.prior.mean(keepdims=True),
            None if self.factor is None else self.factor.mean(axis=1, keepdims=True),
        )


def joined(independent: Sequence[Numbers]) -> Numbers:
    """Groups of numbers that are independent of each other, as one."""
    from scipy.linalg import block_diag

    factors = [each.factor for each in independent if each.factor is not None]
    return Numbers(
        np.concatenate([each.cross for each in independent]),
        block_diag(*(each.prior for each in independent)),
        np.hstack(factors) if len(factors) == len(independent) else None,
    )


def state_numbers(total: BlockMatrix, places: Sites, times: Sequence[int]) -> Numbers:
    """Some of K's own functionals at some of its times, without noise."""
    places, times = list(places), list(times)
    columns = (total.column(place)[:, :, times].transpose(2, 0, 1) for place in places)
    cross = np.concatenate(list(columns))
    prior = cross[:, places][:, :, times].reshape(len(cross), -1)
    if total.factor is None:
        return Numbers(cross, prior)
    return Numbers(
        cross, prior, total.factor[:, places][:, :, times].reshape(len(total.factor), -1)
    )


def unknown_numbers(
    covariance: ReadingCovariance,
    unknown: Uncertainty,
    windows: Sequence[int],
    without: Collection[str] = (),
) -> Numbers:
    """An unknown's few numbers in some windows; `without` names the parts left out of K."""
    values = unknown.values_from_innovations()[list(windows)]
    values = values.reshape(-1, values.shape[2])
    cross = np.tensordot(values, covariance.loadings(unknown.name), 1)
    factor = None
    if isinstance(covariance, HeldCovariance) and covariance.factored:
        factor = covariance.in_total_factor(unknown.name, values.T, without)
    return Numbers(cross, values @ values.T, factor)


def field_mean(
    covariance: ReadingCovariance, unknown: Uncertainty, windows: Sequence[int]
) -> Numbers:
    """The mean of an unknown field over its domain and some windows, from one forward run."""
    assert unknown.response is not None and unknown.response.domain is not None
    trajectories = Trajectories(covariance.prior)
    readout = covariance.readout
    weights = unknown.response.domain.mean().toarray().mean(axis=1, keepdims=True)
    parts = trajectories.states.split(functional := trajectories.states.zeros(1))
    for slot in trajectories.window_slots(unknown)[list(windows)]:
        parts[slot] += weights / len(windows)
    errors = trajectories.covariance @ functional
    read = trajectories.reader(readout.columns, readout.readings())
    cross = read.rows.gather(read @ (trajectories.L_inverse @ errors))
    by_site = cross.reshape(1, len(readout.times), readout.count).mT
    return Numbers(by_site, trajectories.states.inner(functional, errors))


def independent_combinations(covariance: Array, one_unit: bool) -> tuple[Array, bool]:
    """Some numbers' white combinations as columns, and whether rounding leaves them in doubt.

    Args:
        covariance: That of the numbers.
        one_unit: Whether they are alike, so that a far smaller one is a zero with rounding on it.
    """
    sizes = np.sqrt(covariance.diagonal().clip(0))
    uncertain = sizes > _ROUNDING * sizes.max() * one_unit
    if not uncertain.any():
        raise KnownTargetError(
            "The target is known before any reading, so no sensor tells about it."
        )
    sizes = sizes[uncertain]
    correlation = covariance[np.ix_(uncertain, uncertain)] / sizes / sizes[:, None]
    values, vectors = np.linalg.eigh(correlation)
    relative = values / values[-1]
    doubtful = bool(np.any((relative > _ROUNDING) & (relative < _DOUBTFUL)))
    kept = relative > _DEPENDENT
    combinations = np.zeros((len(covariance), kept.sum()))
    combinations[uncertain] = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
    return combinations, doubtful


def given_numbers(total: BlockMatrix, numbers: Numbers, one_unit: bool) -> tuple[BlockMatrix, bool]:
    """What is left of K once the numbers are known, and whether rounding leaves that in doubt."""
    combinations, doubtful = independent_combinations(numbers.prior, one_unit)
    if total.factor is not None and numbers.factor is not None:
        basis = np.linalg.qr(numbers.factor @ combinations)[0]
        explained = np.tensordot(basis, np.tensordot(basis.T, total.factor, 1), 1)
        return FactoredBlocks(total.factor - explained), doubtful
    part = FactoredBlocks(np.tensordot(combinations.T, numbers.cross, 1))
    return summed([total, part], [1, -1]), doubtful
