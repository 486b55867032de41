"""What a case asks of a design. Arguments of `place` override it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_oed.operators.given_arrays import frozen
from fem_oed.runtime.checks import integer
from fem_oed.runtime.errors import InputError

if TYPE_CHECKING:
    from fem_oed.operators.scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class Target:
    """What a design is to tell about: the state in a region or at points, or some unknowns.

    Attributes:
        region: A function from cell midpoints, shape (3, n), to booleans, or this rank's cells.
            For a model with no mesh, indices into the state. Default: everywhere.
        points: Points instead of a region, shape (p, dimension); or "sites", for the positions
            of all candidates.
        times: Some of 0 and the windows' ends. Default: all. For unknowns they pick the windows
            that end then.
        unknowns: Names of unknowns, instead of the state.
        mean: Whether the target is one number, the average of all that it lists.
        component: Of a vector or mixed state, as for `PointSensors`. Default: all.
    """

    region: Any = None
    points: Any = None
    times: Sequence[float] | None = None
    _: KW_ONLY
    unknowns: Sequence[str] = ()
    mean: bool = False
    component: Any = None

    def __post_init__(self) -> None:
        # Results are kept for a target, so it must not change with the caller's arrays.
        if isinstance(self.unknowns, str):
            object.__setattr__(self, "unknowns", [self.unknowns])
        for key in ("region", "points", "times", "unknowns"):
            value = getattr(self, key)
            if isinstance(value, np.ndarray):
                object.__setattr__(self, key, frozen(value.copy()))
            elif isinstance(value, list):
                object.__setattr__(self, key, copy.deepcopy(value))

    @property
    def is_at_points(self) -> bool:
        """Whether it is a list of points."""
        return self.points is not None


class EntriesTarget(Target):
    """The entries of a state with no mesh that `region` lists, each taken as a point is."""

    is_at_points = True


@dataclass(frozen=True)
class Limit:
    """At most so many chosen candidates may have the same text under a heading.

    Attributes:
        by: A column of the sites table, or a label of `Sensors.grouped`. With `choose_times` it
            may also be "time" or "site".
        at_most: How many, fixed ones included.
    """

    by: str
    at_most: int

    def __post_init__(self) -> None:
        if not isinstance(self.by, str):
            raise InputError("A limit's by must be the name of a label; see Sensors.grouped.")
        object.__setattr__(self, "at_most", integer("at_most", self.at_most, 0))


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
    limits: Sequence[Limit] = ()
    failures: int = 0
    goal: float | None = None
    scenarios: "Scenarios | None" = None
    draws: int | None = None
