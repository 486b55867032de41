"""Choosing a design by a named method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_oed.criteria.blocks import DenseBlocks
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.information import Information
from fem_oed.criteria.variance import VarianceRemoved
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import CapabilityError, ComputationError, InputError
from fem_oed.selection.auto import auto
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.exchange import exchange
from fem_oed.selection.exhaustive import exhaustive
from fem_oed.selection.gks import beyond_pivoting, dense_vectors, gks
from fem_oed.selection.greedy import greedy, installed
from fem_oed.selection.pivoting import PIVOTING
from fem_oed.selection.random import random_design
from fem_oed.selection.record import Record

METHODS = ("auto", "greedy", "gks", "raf", "exchange", "exact", "exhaustive", "random")
_PROOF = 1e-7  # the largest relative rounding error under which a proof is claimed
_CEILING_ROWS = 3000  # of G, up to which scoring every site takes about a second

Vectors = Callable[[int], Array]


@dataclass(frozen=True)
class Selection:
    """A chosen design.

    Attributes:
        indices: The sites, ascending.
        value: The criterion's value.
        method: The method that was asked for.
        upper_bound: No feasible design scores more; None if no bound was computed.
        proved_optimal: Whether no feasible design is better by more than rounding.
        time_limit_reached: Whether the clock ended the search.
    """

    indices: list[int]
    value: float
    method: str
    upper_bound: float | None = None
    proved_optimal: bool = False
    time_limit_reached: bool = False


def select(
    criterion: Criterion,
    constraints: Constraints,
    method: str = "auto",
    *,
    seed: int = 0,
    expired: Callable[[], bool],
    singular_vectors: Vectors | None = None,
    sketch_vectors: Vectors | None = None,
    pivoting: str = "column",
) -> Selection:
    """Choose a feasible design. Every rank must call this with the same data.

    Args:
        criterion: What to maximise.
        constraints: Which designs are allowed.
        method: One of `METHODS`.
        seed: For `random`, and for the restarts of `auto` and `exact`.
        expired: Whether time is up. It is first called once the greedy and GKS designs are known.
        singular_vectors: Gives the k leading right singular vectors of the reshaped A, shape
            (n_s, k). By default they come from G, if it is dense.
        sketch_vectors: The same for a sketch of A, for `raf`.
        pivoting: "column" or "strong", for `gks` and `raf`.

    Raises:
        InputError: If the method is unknown, or cannot honour a constraint or the criterion.
    """
    _check(criterion, constraints, method, pivoting)
    gram = criterion.gram if isinstance(criterion, Information) else None
    if singular_vectors is None and isinstance(gram, DenseBlocks):
        singular_vectors = partial(dense_vectors, gram)

    def pivoted(vectors: Vectors | None) -> list[int]:
        if vectors is None:
            raise CapabilityError(
                f"method '{method}' needs singular vectors that are not available for this "
                "problem. Use 'greedy' or 'auto'."
            )
        return sorted(gks(vectors(constraints.largest), pivoting))

    if method in ("gks", "raf", "random"):
        if method == "random":
            design = random_design(constraints, np.random.default_rng(seed))
        else:
            design = pivoted(singular_vectors if method == "gks" else sketch_vectors)
        return Selection(design, criterion.score(design), method)

    record, base = Record(expired), installed(criterion, constraints)
    greedy(base, constraints, record)
    if method == "exchange":
        exchange(base, constraints, record, record.design, record.value)
    elif method == "exhaustive":
        exhaustive(base, constraints, record)
    elif method != "greedy":
        if gram is not None and singular_vectors and not beyond_pivoting(constraints):
            design = pivoted(singular_vectors)
            record.offer(design, criterion.score(design))
        auto(base, constraints, record, seed)
    return _conclude(criterion, constraints, record, method)


def _check(criterion: Criterion, constraints: Constraints, method: str, pivoting: str) -> None:
    if method not in METHODS:
        raise InputError(f"method {method!r} is unknown. Choose from {', '.join(METHODS)}.")
    if pivoting not in PIVOTING:
        raise InputError(f"pivoting {pivoting!r} is unknown. Choose from {', '.join(PIVOTING)}.")
    if criterion.sites != constraints.sites:
        raise InputError(
            f"The criterion has {criterion.sites} sites and the constraints {constraints.sites}. "
            "Build both for the same candidates."
        )
    if method == "exact" and not criterion.monotone:
        raise InputError(
            "method 'exact' needs bounds, which a custom criterion does not have. "
            "Use 'exhaustive' or 'auto'."
        )
    if method in ("gks", "raf"):
        if not isinstance(criterion, Information):
            raise InputError(
                f"method '{method}' serves only criterion 'eig'. Use 'auto' or 'greedy'."
            )
        if keys := beyond_pivoting(constraints):
            raise InputError(
                f"method '{method}' cannot honour {' or '.join(keys)}. "
                "Use 'auto', 'greedy', 'exchange' or 'exact'."
            )


def _conclude(
    criterion: Criterion, constraints: Constraints, record: Record, method: str
) -> Selection:
    """Turn a record into a result that claims no more than rounding allows."""
    design = list(record.design)
    value = record.value if criterion.lazy else criterion.score(design)
    rounding = criterion.rounding(constraints.largest, value)
    proved = bool(record.closed and rounding <= _PROOF * abs(value))
    bound = value if proved else max(record.bound, value) + rounding
    bounded = method not in ("greedy", "exchange")
    if bounded and not proved:
        bound = min(bound, max(_ceiling(criterion, constraints), value))
    if not (bounded and math.isfinite(bound)):
        return Selection(design, value, method, time_limit_reached=record.stopped)
    return Selection(design, value, method, float(bound), proved, record.stopped)


def _ceiling(criterion: Criterion, constraints: Constraints) -> float:
    """The variance that all permitted sites remove; a search cut short may prove far less."""
    if not isinstance(criterion, VarianceRemoved) or criterion.lazy:
        return math.inf
    fixed = list(constraints.fixed)
    sites = sorted({*fixed, *np.flatnonzero(constraints.open_sites(fixed)).tolist()})
    if len(sites) * criterion.gram.times > _CEILING_ROWS:
        return math.inf
    try:
        value = criterion.score(sites)
    except (ComputationError, np.linalg.LinAlgError):  # rounding can break so large a factor
        return math.inf
    return value + criterion.rounding(len(sites), value)
