"""A sum of criteria with positive weights. Scores, gains, ceilings and cuts all add."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.relaxations import Cut, Relaxation, sound_cut
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError


class WeightedSum(Criterion):
    """Σ weights[j] · criteria[j], for criteria on the same sites.

    Raises:
        InputError: If the sites differ, or there is not one positive weight for each criterion.
    """

    def __init__(self, criteria: Sequence[Criterion], weights: ArrayLike) -> None:
        self.criteria = list(criteria)
        self.weights = np.asarray(weights, dtype=float)
        if not self.criteria or self.weights.shape != (len(self.criteria),):
            raise InputError("A sum needs at least one criterion, and one weight for each.")
        if not np.all(np.isfinite(self.weights) & (self.weights > 0)):
            raise InputError(f"weights must be finite and positive, not {self.weights.tolist()}.")
        self.sites = self.criteria[0].sites
        if any(each.sites != self.sites for each in self.criteria):
            raise InputError("The criteria of a sum must have the same sites.")
        self.monotone = all(each.monotone for each in self.criteria)
        self.submodular = all(each.submodular for each in self.criteria)
        self.lazy = any(each.lazy for each in self.criteria)
        self.user_code = any(each.user_code for each in self.criteria)
        self.caveat = next((each.caveat for each in self.criteria if each.caveat), None)

    def total(self, parts: Iterable[Array | float]) -> Array:
        """The weighted sum of a number or a vector for each criterion."""
        return self.weights @ np.array(list(parts))

    def score(self, indices: Sites) -> float:
        """The sum for a design."""
        return float(self.total(each.score(indices) for each in self.criteria))

    def start(self) -> State:
        """The empty design."""
        return _SumState(self, [each.start() for each in self.criteria])

    def restricted(self, indices: Sites) -> "WeightedSum":
        """The sum on some sites."""
        return WeightedSum([each.restricted(indices) for each in self.criteria], self.weights)

    def losses(self, indices: Sites) -> Array:
        """The sum of the terms' losses."""
        return self.total(each.losses(indices) for each in self.criteria)

    def rounding(self, size: int, value: float) -> float:
        """That of every term, each taken as if it alone made up the value."""
        pairs = zip(self.criteria, self.weights, strict=True)
        return float(self.total(each.rounding(size, value / weight) for each, weight in pairs))

    def ceiling(self, indices: Sites) -> float:
        """The sum of the terms' ceilings."""
        if not self.monotone:
            return math.inf
        return float(self.total(each.ceiling(indices) for each in self.criteria))


class _SumState(State):
    """The same partial design under each criterion."""

    criterion: WeightedSum

    def __init__(self, criterion: WeightedSum, parts: list[State]) -> None:
        value = float(criterion.total(part.value for part in parts))
        super().__init__(criterion, parts[0].chosen, value, parts[0].candidates)
        self._parts = parts

    @cached_property
    def gains(self) -> Array:
        return self.criterion.total(part.gains for part in self._parts)

    @cached_property
    def ceilings(self) -> Array:
        return self.criterion.total(part.ceilings for part in self._parts)

    def relaxation(self, places: Indices) -> Relaxation | None:
        relaxations = []
        for part in self._parts:
            if (relaxation := part.relaxation(places)) is None:
                return None
            relaxations.append(relaxation)
        ceilings = np.array([part.ceilings[places] for part in self._parts])
        return SummedRelaxation(relaxations, self.criterion.weights, ceilings)

    def extended(self, place: int, rest: Indices) -> State:
        return _SumState(self.criterion, [part.extended(place, rest) for part in self._parts])


class SummedRelaxation(Relaxation):
    """The weighted sum of the terms' cuts at the same x.

    Its scalings are a structured array: a row for each candidate, and a field for each term.

    Args:
        parts: Each term's relaxation.
        weights: Each term's weight.
        ceilings: Each term's ceilings, shape (terms, m). They stand in for a cut that breaks down.
    """

    scaling_axes = 1

    def __init__(self, parts: Sequence[Relaxation], weights: Array, ceilings: Array) -> None:
        self.parts, self.weights, self.ceilings = parts, weights, ceilings

    def cut(self, x: Array) -> Cut:
        """Cut every term, each from its own scalings."""
        constants, slopes = self.cuts_of_terms([x] * len(self.parts))
        return Cut(float(self.weights @ constants), self.weights @ slopes)

    def cuts_of_terms(self, xs: Sequence[Array] | Array) -> tuple[Array, Array]:
        """The constants and the slopes of the terms' cuts, each at its own x."""
        self._hand_out_scalings()
        terms = zip(self.parts, xs, self.ceilings, strict=True)
        cuts = [sound_cut(part, x) or Cut(0.0, ceilings) for part, x, ceilings in terms]
        constants, slopes = zip(*cuts, strict=True)
        self._collect_scalings(len(xs[0]))
        return np.array(constants), np.array(slopes)

    def ascent(self, cut: Cut) -> Array:
        """The step that the main term would take on the mean of the cuts.

        A term with gains far below 1 counts for that much less, or it would only shorten the step.
        """
        shares = self.weights * self.ceilings.max(axis=1).clip(1e-12, 1)
        total = shares.sum()
        heaviest = self.parts[int(shares.argmax())]
        return heaviest.ascent(Cut(cut.constant / total, cut.weights / total))

    def _hand_out_scalings(self) -> None:
        if self.scalings is None:
            return
        for number, part in enumerate(self.parts):
            if str(number) in (self.scalings.dtype.names or ()):
                own = self.scalings[str(number)]  # type: ignore[call-overload]
                part.scalings = own if own.ndim == part.scaling_axes else part.scalings

    def _collect_scalings(self, count: int) -> None:
        found = {str(j): p.scalings for j, p in enumerate(self.parts) if p.scalings is not None}
        fields = [(name, own.dtype, own.shape[1:]) for name, own in found.items()]
        scalings = np.empty(count, dtype=fields)
        for name, own in found.items():
            scalings[name] = own
        self.scalings = scalings
