"""Information net of a nuisance: logdet(I + G[S, S]) − logdet(I + N[S, S]), where G ⪰ N.

With N the part of G that is left when a target is known, this is twice the information about the
target alone. With N the noise that sites share, it is Φ.
"""

from functools import cached_property

import numpy as np

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.information import Information, InformationState
from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.criteria.relaxations import MOST_ROWS, DifferenceTangent, Relaxation
from fem_oed.criteria.virtual_noise import plus_identity, virtual_noise
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices


class InformationDifference(Criterion):
    """It is monotone but not submodular: a sensor that sees only the nuisance may help another."""

    monotone = True

    def __init__(self, gram: BlockMatrix, nuisance: BlockMatrix, caveat: str | None = None) -> None:
        self.caveat = caveat
        self.whole, self.nuisance = Information(gram), Information(nuisance)
        self.sites = gram.sites
        self.lazy = gram.lazy or nuisance.lazy
        self.readings_each = gram.times

    def score(self, indices: Sites) -> float:
        """The difference for a design."""
        return max(self.whole.score(indices) - self.nuisance.score(indices), 0.0)

    def start(self) -> State:
        """The empty design."""
        return _DifferenceState(self, self.whole.start(), self.nuisance.start())

    def restricted(self, indices: Sites) -> "InformationDifference":
        """The criterion on some sites."""
        gram, nuisance = (each.gram.restricted(indices) for each in (self.whole, self.nuisance))
        return InformationDifference(gram, nuisance, self.caveat)

    def losses(self, indices: Sites) -> Array:
        """The difference of the two terms' losses."""
        return self.whole.losses(indices) - self.nuisance.losses(indices)

    def rounding(self, size: int, value: float) -> float:
        """That of both terms. An N held entry by entry may be G less something, and as coarse."""
        own = self.whole.rounding(size, value) + self.nuisance.rounding(size, value)
        if self.nuisance.gram.factor is not None:
            return own
        return own + EPS * self.whole.gram.largest_trace(size)


class _DifferenceState(State):
    """The same sites eliminated from both matrices."""

    criterion: InformationDifference

    def __init__(
        self, criterion: InformationDifference, whole: InformationState, nuisance: InformationState
    ) -> None:
        super().__init__(criterion, whole.chosen, whole.value - nuisance.value, whole.candidates)
        self._whole, self._nuisance = whole, nuisance

    @cached_property
    def gains(self) -> Array:
        return self._whole.gains - self._nuisance.gains

    @cached_property
    def ceilings(self) -> Array:
        """What each site would add if the nuisance that is left were known.

        With Schur complements C ⪰ D ⪰ I, a set adds logdet(I + D⁻¹(C − D)) ≤ logdet(I + C − D),
        and Fischer's inequality splits that by site.
        """
        whole = self._whole.elimination.blocks
        excess = np.linalg.eigvalsh(whole - self._nuisance.elimination.blocks).clip(0)
        rounding = 4 * EPS * np.einsum("iaa->i", whole)[:, None]
        return np.minimum(np.log1p(excess + rounding).sum(axis=1), self._whole.gains)

    def relaxation(self, places: Indices) -> Relaxation | None:
        gram = self.criterion.whole.gram
        if self.criterion.lazy or gram.factor is not None or len(places) * gram.times > MOST_ROWS:
            return None
        whole, nuisance = (
            state.elimination.remainder(places).dense() for state in (self._whole, self._nuisance)
        )
        # Noise that fits under I + N fits under I + G, and its determinant cancels between them.
        whiteners = virtual_noise(nuisance)
        identity = np.eye(len(places) * gram.times).reshape(whole.array.shape)
        return DifferenceTangent(
            plus_identity(whole).whitened(whiteners).array - identity,
            plus_identity(nuisance).whitened(whiteners).array - identity,
        )

    def extended(self, place: int, rest: Indices) -> State:
        return _DifferenceState(
            self.criterion, self._whole.extended(place, rest), self._nuisance.extended(place, rest)
        )
