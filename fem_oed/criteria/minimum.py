"""The least of several criteria. It is not submodular, even if they all are.

No design scores more under the minimum than under any one term, or any weighted mean of the terms.
So each term's cut is one of the minimum's, and so is a mean of their cuts.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.criteria.relaxations import Cut, Relaxation
from fem_oed.criteria.weighted_sum import SummedRelaxation
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices

_MOST_CUTS = 3  # that a node of a search is given
_MOST_RELAXED = 6  # terms; the others are seldom the least


class Term(NamedTuple):
    """A bound on a state's designs: `offset` plus the score of another state's.

    Attributes:
        state: The other state.
        places: Where the candidates are among its own.
        offset: What is added to its score.
        spared: How many of the sensors still to be chosen it does without, whichever they are.
    """

    state: State
    places: Indices
    offset: float = 0.0
    spared: int = 0

    def share(self, slots: int | None) -> float:
        """The chance that a new sensor counts, if those that are spared are drawn at random."""
        return 1 - self.spared / slots if slots else 1.0

    def cuts(self, slots: int | None) -> list[Cut]:
        """The state's cuts, as they bound the term."""
        found = []
        for constant, weights in self.state.cuts(self.places, slots and slots - self.spared):
            found.append(Cut(self.offset + constant, self.share(slots) * weights))
            if self.spared and slots:
                without_best = np.sort(weights)[::-1][self.spared : slots].sum()
                found.append(Cut(self.offset + constant + without_best, 0 * weights))
        return found


def _most_allowed(cut: Cut, slots: int | None) -> float:
    """About the bound that a cut gives."""
    return cut.constant + float(np.sort(cut.weights)[::-1][: slots or 1].sum())


def least_cuts(terms: Sequence[Term], slots: int | None) -> list[Cut]:
    """The few cuts of some terms that allow least."""
    cuts = [cut for term in terms for cut in term.cuts(slots)]
    return sorted(cuts, key=lambda cut: _most_allowed(cut, slots))[:_MOST_CUTS]


def least_relaxation(terms: Sequence[Term], value: float, slots: int | None) -> Relaxation | None:
    """Cuts on what can be added to `value`, from the terms that may well be the least."""
    terms = [term for term in terms if term.share(slots)]  # the others' cheap cuts are exact
    if not terms:
        return None
    allowed = [min(_most_allowed(cut, slots) for cut in term.cuts(slots)) for term in terms]
    terms = [terms[number] for number in np.sort(np.argsort(allowed)[:_MOST_RELAXED])]
    parts = []
    for term in terms:
        part = term.state.relaxation_for(term.places, slots and slots - term.spared)
        if part is None:
            return None
        parts.append(part)
    leads = np.array([term.offset + term.state.value - value for term in terms])
    ceilings = np.array([term.state.ceilings[term.places] for term in terms])
    return _MeanOfCuts(parts, ceilings, leads, np.array([term.share(slots) for term in terms]))


def _tightest_mean(constants: Array, slopes: Array, size: float) -> Array:
    """The weights on some cuts whose mean allows least to a design of this size."""
    from scipy import sparse
    from scipy.optimize import linprog

    terms, sites = slopes.shape
    unit = np.abs(slopes).max() or 1.0
    # The sum of the largest slopes is the least, over a level, of size × level plus what tops it.
    found = linprog(
        np.concatenate([(constants - constants.min()) / unit, [size], np.ones(sites)]),
        A_ub=sparse.hstack([slopes.T / unit, -np.ones((sites, 1)), -sparse.eye_array(sites)]),
        b_ub=np.zeros(sites),
        A_eq=[[1.0] * terms + [0.0] * (1 + sites)],
        b_eq=[1.0],
        bounds=[(0, None)] * terms + [(None, None)] + [(0, None)] * sites,
    )
    weights = np.ones(terms) if found.x is None else found.x[:terms].clip(0)
    return weights / weights.sum()


class _MeanOfCuts(SummedRelaxation):
    """The weighted mean of the terms' cuts, with weights that are chosen anew for each x.

    Args:
        parts: Each term's relaxation.
        ceilings: Each term's ceilings, shape (terms, m).
        leads: How far each term is above the minimum before anything is added.
        shares: The part of each new sensor that counts in each term.
    """

    def __init__(
        self, parts: Sequence[Relaxation], ceilings: Array, leads: Array, shares: Array
    ) -> None:
        super().__init__(parts, np.full(len(parts), 1 / len(parts)), ceilings)
        self._leads, self._shares, self._slopes = leads, shares, ceilings

    def cut(self, x: Array) -> Cut:
        constants, slopes = self.cuts_of_terms(np.outer(self._shares, x))
        constants = constants + self._leads
        self._slopes = self._shares[:, None] * slopes
        tightest = _tightest_mean(constants, self._slopes, x.sum()) if len(slopes) > 1 else [1.0]
        self.weights = (self.weights + tightest) / 2  # the tightest jump about, and x would follow
        return Cut(float(tightest @ constants), tightest @ self._slopes)

    def ascent(self, cut: Cut) -> Array:
        return super().ascent(Cut(cut.constant, self.weights @ self._slopes))


class Minimum(Criterion):
    """The least of offsets[j] + criteria[j], for criteria on the same sites.

    The offsets are shifted so that the least is 0, as the empty design's score must be.
    """

    def __init__(self, criteria: Sequence[Criterion], offsets: ArrayLike = 0.0) -> None:
        self.criteria = list(criteria)
        self.sites = criteria[0].sites
        given = np.broadcast_to(np.asarray(offsets, dtype=float), len(criteria))
        self.offsets = given - given.min()
        self.monotone = all(each.monotone for each in criteria)
        self.lazy = any(each.lazy for each in criteria)
        self.user_code = any(each.user_code for each in criteria)
        self.caveat = next((each.caveat for each in criteria if each.caveat), None)

    @property
    def has_close_cuts(self) -> bool:
        """If all its terms have."""
        return all(each.has_close_cuts for each in self.criteria)

    def least(self, parts: Iterable[Array | float]) -> Array:
        """The minimum, given a number or a vector for each criterion."""
        return (np.array(list(parts)).T + self.offsets).min(axis=-1)

    def score(self, indices: Sites) -> float:
        """The least for a design."""
        return float(self.least(each.score(indices) for each in self.criteria))

    def start(self) -> State:
        """The empty design."""
        return _MinimumState(self, [each.start() for each in self.criteria])

    def restricted(self, indices: Sites) -> "Minimum":
        """The minimum on some sites."""
        return Minimum([each.restricted(indices) for each in self.criteria], self.offsets)

    def losses(self, indices: Sites) -> Array:
        """From the terms' losses."""
        scores = [each.score(indices) for each in self.criteria]
        pairs = zip(scores, self.criteria, strict=True)
        return self.least(scores) - self.least(own - each.losses(indices) for own, each in pairs)

    def rounding(self, size: int, value: float) -> float:
        """The largest of any term's."""
        return max(each.rounding(size, value) for each in self.criteria) + EPS * abs(value)

    def ceiling(self, indices: Sites) -> float:
        """The least of the terms' ceilings."""
        if not self.monotone:
            return math.inf
        return float(self.least(each.ceiling(indices) for each in self.criteria))


class _MinimumState(State):
    """The same partial design under each criterion."""

    criterion: Minimum

    def __init__(self, criterion: Minimum, parts: list[State]) -> None:
        values = criterion.offsets + [part.value for part in parts]
        super().__init__(criterion, parts[0].chosen, float(values.min()), parts[0].candidates)
        self._parts = parts
        self._lowest = parts[int(values.argmin())]

    @cached_property
    def gains(self) -> Array:
        return self.criterion.least(part.value + part.gains for part in self._parts) - self.value

    @property
    def ceilings(self) -> Array:
        return self._lowest.ceilings

    def _terms(self, places: Indices) -> list[Term]:
        pairs = zip(self._parts, self.criterion.offsets, strict=True)
        return [Term(part, places, offset) for part, offset in pairs]

    def cuts(self, places: Indices, slots: int | None) -> list[Cut]:
        return least_cuts(self._terms(places), slots)

    def relaxation_for(self, places: Indices, slots: int | None) -> Relaxation | None:
        return least_relaxation(self._terms(places), self.value, slots)

    def extended(self, place: int, rest: Indices) -> State:
        return _MinimumState(self.criterion, [part.extended(place, rest) for part in self._parts])
