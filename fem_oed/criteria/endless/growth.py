"""What growing modes add to the information of a window: 2 log|λ| for each that a design sees."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import ztrsen

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.relaxations import Cut, Relaxation
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices, Mask

_GROWING = 1 + 1e-12  # an eigenvalue nearer to the unit circle is on it, but for rounding
_SAME = 1e-7  # eigenvalues this close are one, which rounding has split
_UNSEEN = 1e-10  # a mode's reading below this, for a mode and a sensor of norm 1, is rounding


class SeenGrowth(Criterion):
    """Σ_λ 2 log|λ| · (how many dimensions of λ's modes a design sees). Ranks are submodular.

    Args:
        views: For each λ, what each site reads of its d modes over time, shape (n_s, any, d).
        rates: Each 2 log|λ|.
    """

    monotone = submodular = True
    readings_each = 1

    def __init__(self, views: list[Array], rates: Array) -> None:
        self.views = views
        self.rates = rates
        self.sites = len(views[0])

    def score(self, indices: Sites) -> float:
        """The growth that a design sees."""
        if len(indices) == 0:
            return 0.0
        rows = (view[np.asarray(indices)].reshape(-1, view.shape[2]) for view in self.views)
        return float(self.rates @ [np.linalg.matrix_rank(each, tol=_UNSEEN) for each in rows])

    @cached_property
    def most(self) -> float:
        """What all sites see together."""
        return self.score(range(self.sites))

    def start(self) -> State:
        """The empty design."""
        return _GrowthState(self, (), 0.0, np.arange(self.sites))

    def restricted(self, indices: Sites) -> "SeenGrowth":
        """The criterion on some sites."""
        return SeenGrowth([view[np.asarray(indices)] for view in self.views], self.rates)


class _GrowthState(State):
    """The first sensor usually sees all the growth, and then nothing need be scored."""

    criterion: SeenGrowth

    @property
    def _unseen(self) -> float:
        return self.criterion.most - self.value

    @cached_property
    def gains(self) -> Array:
        return super().gains if self._unseen else np.zeros(len(self.candidates))

    @property
    def ceilings(self) -> Array:
        return self.gains

    def relaxation(self, places: Indices) -> Relaxation:
        return _Capped(self.gains[places], self._unseen)

    def extended(self, place: int, rest: Indices) -> State:
        chosen = (*self.chosen, int(self.candidates[place]))
        value = self.criterion.score(chosen) if self._unseen else self.value
        return _GrowthState(self.criterion, chosen, value, self.candidates[rest])


class _Capped(Relaxation):
    """A set adds no more than its gains, and no more than is left."""

    def __init__(self, gains: Array, left: float) -> None:
        self.gains, self.left = gains, left

    def cut(self, x: Array) -> Cut:
        return Cut(0.0, self.gains) if x @ self.gains < self.left else Cut(self.left, 0 * x)

    def ascent(self, cut: Cut) -> Array:
        return cut.weights


def seen_growth(triangle: Array, outputs: Array) -> SeenGrowth | None:
    """The criterion for a transition in complex Schur form, and outputs in the same basis.

    Returns:
        None if no mode grows.
    """
    growing = np.abs(triangle.diagonal()) > _GROWING
    if not growing.any():
        return None
    norms = np.linalg.norm(outputs, axis=1, keepdims=True)
    triangle, outputs = _on_modes(triangle, outputs / np.where(norms > 0, norms, 1), growing)
    eigenvalues = triangle.diagonal()
    waiting = np.ones(len(triangle), dtype=bool)
    views, rates = [], []
    while waiting.any():
        same = waiting & (np.abs(eigenvalues - eigenvalues[waiting.argmax()]) <= _SAME)
        waiting &= ~same
        views.append(_over_time(*_on_modes(triangle, outputs, same)))
        rates.append(2 * np.log(np.abs(eigenvalues[same])).mean())
    return SeenGrowth(views, np.array(rates))


def _on_modes(triangle: Array, outputs: Array, wanted: Mask) -> tuple[Array, Array]:
    """The transition and the outputs on the invariant subspace of some eigenvalues."""
    count = int(wanted.sum())
    ordered, basis, *_ = ztrsen(wanted, triangle, np.eye(len(triangle)), job="N")
    return ordered[:count, :count], outputs @ basis[:, :count]


def _over_time(block: Array, outputs: Array) -> Array:
    """The observability matrix of each site, for a block with a single eigenvalue."""
    coupling = block - np.eye(len(block)) * block.diagonal().mean()
    rows = [outputs]
    # Only where one mode feeds another do later readings show more than the first.
    if (strength := np.linalg.norm(coupling, 2)) > 10 * _SAME:
        for _ in range(len(block) - 1):
            rows.append(rows[-1] @ coupling / strength)
    return np.stack(rows, axis=1)
