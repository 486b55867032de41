"""G = AᵀA, by the cheapest route that the model allows and that fits in memory."""

from dataclasses import dataclass, replace

import numpy as np

from fem_oed.criteria.blocks import BlockMatrix, DenseBlocks, Sites
from fem_oed.criteria.columns import Responses, ShellBlocks, StoredBlocks, site_groups
from fem_oed.criteria.conditioning import root_of
from fem_oed.criteria.sketch import ENSEMBLE, sketch
from fem_oed.criteria.sweep import FullSpace, sweep_roots
from fem_oed.criteria.sweeper import Sweeper
from fem_oed.linalg.sizing import ENTRY_BYTES
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.operators.tabulated import with_adjoint
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import ComputationError, InputError
from fem_oed.runtime.memory import rank_memory, require_memory

DENSE_ROWS = 8000  # beyond which G is worked with by columns
_COPIES = 8  # of G that forming it and searching on it take at the peak
_OVERHEAD = 4e8  # bytes that the libraries take
_SQUARING = 1e-8  # the relative error in Φ above which G is kept as a root
_LOST = 1e-6  # and above which a result says that precision is lost


@dataclass(frozen=True)
class Gram:
    """G with and without model error.

    Attributes:
        route: How it was computed.
        caveat: Why scores from it are not exact, or None if they are.
    """

    weak: BlockMatrix
    strong: BlockMatrix
    route: str
    caveat: str | None = None


def gram_bytes(rows: int) -> float:
    """The memory that a whole G takes on each rank, with its working copies."""
    return _COPIES * 8.0 * rows**2


def require_gram_memory(problem: Problem, count: int) -> None:
    """Refuse to hold G for this many sites if it does not fit. Collective."""
    require_memory(
        problem.comm,
        gram_bytes(count * len(problem.observed)),
        f"G for {count} sensors at {len(problem.observed)} reading times",
        "Use fewer of either, or estimate Φ with the slq estimator.",
    )


def fits_whole(problem: Problem) -> bool:
    """Whether G for all candidates is held whole. Collective."""
    rows = problem.sensors.count * len(problem.observed)
    return rows <= DENSE_ROWS and gram_bytes(rows) <= 0.6 * rank_memory(problem.comm)


def peak_bytes(problem: Problem) -> float:
    """About how much memory G takes on each rank while it is found. Collective."""
    count, times, pencil = problem.sensors.count, problem.observed.stop, problem.model.pencil
    column, whole = 8.0 * problem.layout.counts.max(), fits_whole(problem)
    factors = ENTRY_BYTES * pencil.entries * (1 + len(problem.covariances) / 2) if pencil else 0.0
    if factors > 0.3 * rank_memory(problem.comm):
        factors = min(factors / problem.comm.size, 0.3 * rank_memory(problem.comm))
    if whole:
        # H needs the covariance of the state with every reading, and bases to carry it.
        column *= 6 if problem.plan.criterion == "variance" else 1
        return _OVERHEAD + factors + gram_bytes(count * times) + 2 * column * count * times
    stored = column * count * times if Responses.fit(problem) else 0.0
    chosen = 3 * 8.0 * count * times**2 * (2 + (problem.plan.count or 1))
    return _OVERHEAD + factors + stored + chosen + 2000 * column


def _rounding(gram: BlockMatrix) -> float:
    """The largest relative error in Φ that rounding causes, for one site or for all."""
    blocks, root = gram.diagonal(), root_of(gram)
    traces = np.einsum("iaa->i", blocks)
    if not np.isfinite(traces).all():
        raise ComputationError("G overflows: the model blows up, or the noise is far too small.")
    values = np.log1p(np.maximum(np.linalg.eigvalsh(blocks), 0)).sum(axis=1)
    if root is not None:
        traces = np.sqrt(traces * gram.times)
    elif isinstance(gram, DenseBlocks):
        whole = np.linalg.slogdet(gram.time_major() + np.eye(gram.sites * gram.times))[1]
        traces, values = np.append(traces, traces.sum()), np.append(values, whole)
    return float(np.finfo(float).eps * np.max(traces / np.maximum(values, 1)))


def _worst_rounding(gram: Gram) -> float:
    """With model error or without; the two are one matrix if there is none."""
    return max(_rounding(matrix) for matrix in {gram.weak, gram.strong})


def is_precise(gram: Gram) -> bool:
    """Whether scores from G are as good as the routes promise."""
    return _worst_rounding(gram) <= _SQUARING


def _checked(gram: Gram, cause: str = "") -> Gram:
    error = _worst_rounding(gram)
    if error <= _LOST:
        return gram
    return replace(
        gram,
        caveat=f"Precision is lost: the noise is so small beside the signal that rounding may "
        f"change Φ by {min(error, 1):.0e} of itself. {cause}".strip(),
    )


def _whole(problem: Problem, sites: Sites) -> Gram:
    sweeper = Sweeper(problem)
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is reported below
        swept = sweeper(sites)
    gram = Gram(swept.weak, swept.strong, sweeper.routes.pop())
    del swept, sweeper
    if is_precise(gram):
        return gram
    try:
        swept = sweep_roots(problem, FullSpace(problem, sites), len(sites))
    except InputError as error:  # there is no factor, or no room
        return _checked(gram, str(error))
    return _checked(Gram(swept.weak, swept.strong, "adjoint sweep, QR"))


def _by_columns(problem: Problem) -> Gram:
    count, times = problem.sensors.count, len(problem.observed)
    require_memory(
        problem.comm,
        6 * 8.0 * count * times**2 + gram_bytes(times),
        f"Working with {count} candidates at {times} reading times",
        "Use fewer of either.",
    )
    sweeper, diagonals = Sweeper(problem), np.empty((2, count, times, times))
    responses = Responses(problem) if Responses.fit(problem) else None
    with progress("Sweeping the candidates", count) as advance:
        for group in site_groups(problem):
            swept = sweeper(group)
            diagonals[:, group] = swept.weak.diagonal(), swept.strong.diagonal()
            if responses:
                responses.keep(group, swept)
            advance(len(group))

    def blocks(twin: Problem, diagonal: np.ndarray) -> BlockMatrix:
        if responses:
            return StoredBlocks(twin, System(twin).G, responses, diagonal)
        return ShellBlocks(twin, System(twin).G, lambda sites: Sweeper(twin)(sites).weak, diagonal)

    route = f"{' and '.join(sorted(sweeper.routes))}, by columns"
    gram = Gram(blocks(problem, diagonals[0]), blocks(problem.strong(), diagonals[1]), route)
    return _checked(gram, "The cure needs all of G; `evaluate` applies it to one design.")


def _sketched(problem: Problem, sites: Sites, seed: int) -> Gram:
    twins = dict.fromkeys([problem, problem.strong()])
    roots = [sketch(System(twin, sites), ENSEMBLE, seed) for twin in twins]
    weak, strong = (DenseBlocks.from_time_major(Y.T @ Y, len(sites)) for Y in (roots[0], roots[-1]))
    return Gram(
        weak,
        strong,
        "sketch (estimate)",
        f"The model has no adjoint and too many unknowns to tabulate, so G is estimated from "
        f"{ENSEMBLE} random runs. Φ is not exact, and is too low on average.",
    )


def gram_matrices(problem: Problem, sites: Sites | None = None, seed: int = 0) -> Gram:
    """G for some sites, held whole, or for all candidates, by columns if it is too large.

    Args:
        problem: The problem.
        sites: Default: all.
        seed: For the sketch of a large model that has no adjoint.
    """
    able = with_adjoint(problem)
    if sites is None and able.model.has_adjoint and not fits_whole(problem):
        gram = _by_columns(able)
    else:
        sites = np.arange(problem.sensors.count) if sites is None else sites
        require_gram_memory(problem, len(sites))
        if not able.model.has_adjoint:
            return _sketched(problem, sites, seed)
        gram = _whole(able, sites)
    if able is problem:
        return gram
    return replace(gram, route=gram.route.replace("adjoint sweep", "forward runs (exact)"))
