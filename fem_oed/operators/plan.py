"""What a case asks of a design. Arguments of `place` override it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Target:
    """Where and when the variance criterion cares about the state.

    Attributes:
        region: A function from cell midpoints, shape (3, n), to booleans, or this rank's cells.
            For a model with no mesh, indices into the state. Default: everywhere.
        points: Points instead of a region, shape (p, dimension).
        times: Some of 0 and the windows' ends. Default: all.
    """

    region: Any = None
    points: Any = None
    times: Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """The `[design]` table; see `place` for the meanings."""

    count: int | None = None
    budget: float | None = None
    method: str = "auto"
    criterion: str | Callable[[list[int]], float] = "eig"
    fixed: Sequence[int | str] = ()
    forbidden: Sequence[int | str] = ()
    min_spacing: float = 0.0
    target: Target | None = None
    time_limit: float = 10.0
    seed: int = 0
