"""Choosing a design by a named method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from fem_oed.criteria.criterion import Criterion
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import CapabilityError, InputError
from fem_oed.selection.auto import auto
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.exchange import exchange
from fem_oed.selection.exhaustive import exhaustive
from fem_oed.selection.gks import beyond_pivoting, dense_vectors, gks
from fem_oed.selection.greedy import greedy, installed
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.pivoting import PIVOTING
from fem_oed.selection.random import random_design

METHODS = ("auto", "greedy", "gks", "raf", "exchange", "exact", "exhaustive", "random")
SUBSPACE_METHODS = ("gks", "raf")
_PROOF = 1e-7  # the largest relative rounding error under which a proof is claimed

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
    rival: Sequence[int] = (),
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
        rival: A feasible design that the methods which search must at least match.

    Raises:
        InputError: If the method is unknown, or cannot honour a constraint or the criterion.
    """
    _check(criterion, constraints, method, pivoting)
    gram = criterion.subset_matrix
    if singular_vectors is None and gram is not None and not gram.lazy:
        singular_vectors = partial(dense_vectors, gram)

    def pivoted(vectors: Vectors | None) -> list[int]:
        if vectors is None:
            raise CapabilityError(
                f"method '{method}' needs singular vectors that are not available for this "
                "problem. Use 'greedy' or 'auto'."
            )
        return sorted(gks(vectors(constraints.largest), pivoting))

    if method in (*SUBSPACE_METHODS, "random"):
        if method == "random":
            design = random_design(constraints, np.random.default_rng(seed))
        else:
            design = pivoted(singular_vectors if method == "gks" else sketch_vectors)
        return Selection(design, criterion.score(design), method)

    incumbent = Incumbent(expired)
    base = installed(criterion, constraints)
    greedy(base, constraints, incumbent)
    if len(rival):
        incumbent.offer(rival, criterion.score(rival))
    if method == "exchange":
        exchange(base, constraints, incumbent, incumbent.design, incumbent.value)
    elif method == "exhaustive":
        exhaustive(base, constraints, incumbent)
    elif method != "greedy":
        if gram is not None and singular_vectors and not beyond_pivoting(constraints):
            design = pivoted(singular_vectors)
            incumbent.offer(design, criterion.score(design))
        auto(base, constraints, incumbent, seed)
    return _conclude(criterion, constraints, incumbent, method)


def refuse_subset_selection(method: str) -> NoReturn:
    """Say that GKS or RAF-OED cannot serve a criterion that is not logdet(I + G)."""
    raise InputError(
        f"method '{method}' serves only criterion 'eig', with no target and no noise that sites "
        "share, for whole sites in one scenario with no failures. Use 'auto' or 'greedy'."
    )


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
    if method in SUBSPACE_METHODS:
        if criterion.subset_matrix is None:
            refuse_subset_selection(method)
        if keys := beyond_pivoting(constraints):
            raise InputError(
                f"method '{method}' cannot honour {' or '.join(keys)}. "
                "Use 'auto', 'greedy', 'exchange' or 'exact'."
            )


def may_prove(criterion: Criterion, size: int, value: float) -> bool:
    """Whether rounding is small enough for a proof about designs of up to this size."""
    return bool(criterion.rounding(size, value) <= _PROOF * abs(value))


def _conclude(
    criterion: Criterion, constraints: Constraints, incumbent: Incumbent, method: str
) -> Selection:
    """Turn an incumbent into a result that claims no more than rounding allows."""
    design = list(incumbent.design)
    value = incumbent.value if criterion.lazy else criterion.score(design)
    rounding = criterion.rounding(constraints.largest, value)
    proved = bool(incumbent.closed) and may_prove(criterion, constraints.largest, value)
    bound = value if proved else max(incumbent.bound, value) + rounding
    bounded = method not in ("greedy", "exchange")
    if bounded and not proved:
        # A search cut short may prove far less than that all permitted sites score no more.
        bound = min(bound, max(criterion.ceiling(constraints.permitted()), value))
    if not (bounded and math.isfinite(bound)):
        return Selection(design, value, method, time_limit_reached=incumbent.stopped)
    return Selection(design, value, method, float(bound), proved, incumbent.stopped)
