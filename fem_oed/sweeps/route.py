"""The route to K. One function chooses it, `check` prints it, and the run follows it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fem_oed.linalg.layout import chunks
from fem_oed.linalg.sizing import ENTRY_BYTES
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout, Sites
from fem_oed.runtime.memory import Share, rank_memory, require_memory
from fem_oed.sweeps.adjoint_states import require_sweep_memory, sweep_bytes
from fem_oed.sweeps.effort import can_reduce

DENSE_ROWS = 8000  # beyond which K is worked with by columns
GROUP_ROWS = 900  # of the K of the candidates that are then swept together
_COPIES = 8  # of a matrix that forming two parts of K and searching take at the peak
_OVERHEAD = 2e8  # bytes that the libraries take


@dataclass(frozen=True)
class Route:
    """How K is found and held.

    Attributes:
        sketched: Whether it is estimated from random runs, as the model has no adjoint.
        tabulated: Whether the adjoint comes from forward runs.
        reduced: Whether the reduced sweep is tried. Plain steps take over where it does not pay.
        whole: Whether K is held whole, and not by columns.
        stores_states: By columns, whether every candidate's adjoint states are kept.
        peak_bytes: About how much memory that takes on each rank.
    """

    sketched: bool
    tabulated: bool
    reduced: bool
    whole: bool
    stores_states: bool
    peak_bytes: float

    def words(self, reductions: Iterable[bool] = (), factored: bool = False) -> str:
        """The route as results name it.

        Args:
            reductions: For each sweep that was made, whether it was reduced. Default: the intent.
            factored: Whether K had to be kept as a factor.
        """
        if self.sketched:
            return "sketch (estimate)"
        plain = "forward runs (exact)" if self.tabulated else "adjoint sweep"
        sweeps = sorted({"reduced sweep" if reduced else plain for reduced in reductions})
        intent = "reduced sweep where it pays" if self.reduced else plain
        words = [" and ".join(sweeps) or intent]
        if not self.whole:
            words.append("by columns")
        if factored:
            words.append("QR")
        return ", ".join(words)


def site_groups(readout: Readout) -> list[Sites]:
    """The functionals in groups whose own K is small. A scattered group converges fastest."""
    groups = len(chunks(readout.count, GROUP_ROWS / readout.times.stop))
    shuffled = np.random.default_rng(0).permutation(readout.count)
    return [np.sort(group) for group in np.array_split(shuffled, groups)]


def whole_bytes(prior: Prior, rows: int) -> float:
    """The memory that a whole K takes on each rank, with its parts and working copies."""
    further_parts = max(len({each.name for each in prior.fields}) - 2, 0)
    return (_COPIES + further_parts) * 8.0 * rows**2


def fits_whole(prior: Prior, rows: int) -> bool:
    """Whether a K of so many rows is held whole when it need not be. Collective."""
    room = Share.WHOLE_MATRIX * rank_memory(prior.layout.comm)
    return rows <= DENSE_ROWS and whole_bytes(prior, rows) <= room


def require_whole(prior: Prior, sites: int, times: int) -> None:
    """Refuse to hold K for so many sites if it does not fit. Collective."""
    require_memory(
        prior.layout.comm,
        whole_bytes(prior, sites * times),
        f"G for {sites} sensors at {times} reading times",
        "Use fewer of either, or estimate Φ with the slq estimator.",
    )


def factor_bytes(prior: Prior, stop: int) -> float:
    """The memory that sparse factorisations take."""
    pencil, comm = prior.model.pencil, prior.layout.comm
    if pencil is None:
        return prior.model.kept_bytes
    size = ENTRY_BYTES * pencil.entries * (1 + len(prior.state_covariances(stop)) / 2)
    room = Share.ALL_FACTORS * rank_memory(comm)
    return size if size <= room else min(size / comm.size, room)


def standing_bytes(prior: Prior) -> float:
    """The memory that a rank takes on any route: the libraries, and the factorisations."""
    return _OVERHEAD + factor_bytes(prior, len(prior.model.time.times))


def choose_route(
    prior: Prior, readout: Readout, reduce: bool = True, whole: bool | None = None
) -> Route:
    """The cheapest route that the model allows and that fits in memory. Collective.

    Args:
        prior: The model and its uncertainties.
        readout: What is read.
        reduce: Whether the reduced sweep may be used.
        whole: Whether K is held whole. Default: if it fits.

    Raises:
        InputError: No route fits.
    """
    model, comm = prior.model, prior.layout.comm
    count = readout.count
    times = len(readout.times)
    stop = readout.times.stop
    sketched = not model.has_adjoint
    reduced = reduce and can_reduce(prior, readout.times)
    whole = sketched or (fits_whole(prior, readout.rows) if whole is None else whole)
    state_bytes = 8.0 * prior.layout.counts.max()
    stores_states = False
    if whole:
        require_whole(prior, count, times)
        swept_together = count
        held = whole_bytes(prior, count * stop) + sweep_bytes(model, count, stop)
    else:
        diagonals = (4 + len({each.name for each in prior.fields})) * 8.0 * count * times**2
        require_memory(
            comm,
            diagonals + whole_bytes(prior, times),
            f"Working with {count} candidates at {times} reading times",
            "Use fewer of either.",
        )
        swept_together = len(site_groups(readout)[0])
        stored = state_bytes * count * stop
        alike = model.uniform and all(each.on_state is not None for each in prior.fields)
        stores_states = alike and stored <= Share.STORED_STATES * rank_memory(comm)
        held = diagonals + stored * stores_states + 2000 * state_bytes
    if not (reduced or sketched):
        require_sweep_memory(model, swept_together, stop)
    peak = _OVERHEAD + factor_bytes(prior, stop) + held
    return Route(sketched, prior.tabulated, reduced, whole, stores_states, peak)
