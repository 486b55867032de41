"""What is asked of an estimate, and the numbers that every route gives for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from fem_oed.api.scoring.long_route import is_long
from fem_oed.api.workspace import Workspace
from fem_oed.assimilation.map_estimate import MapEstimate
from fem_oed.assimilation.variances import Variances
from fem_oed.fitting.precision import Precision
from fem_oed.operators.plan import Target
from fem_oed.operators.quantity import Quantity
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array


@dataclass(frozen=True)
class Request:
    """What is to be estimated, and how.

    Attributes:
        work: The whole problem's matrices.
        system: The sensors that have readings, in the problem less the parts in `without`.
        without: The names of the uncertainties that are left out.
        values: The readings, time-major.
        target: As the user gave it, if there is one.
        quantity: That as operators.
        preconditioner: That of CG.
        tolerance: The relative residual at which it stops.
        max_iterations: After which it has failed.
    """

    work: Workspace
    system: System
    without: list[str]
    values: Array
    target: Target | None
    quantity: Quantity | None
    preconditioner: str
    tolerance: float
    max_iterations: int

    @property
    def is_long(self) -> bool:
        """Whether filters serve it better than K."""
        problem = self.work.problem
        return self.preconditioner == "gram" and is_long(problem, problem.sensors.count)


class Sampler(Protocol):
    """Draws random errors of whole trajectories."""

    system: System

    @property
    def draw_width(self) -> float:
        """How many fit in memory at once."""

    def draws(self, columns: slice, seed: int) -> tuple[Array, Array]:
        """Zero-mean prior trajectories, as the part that the readings explain and the rest."""


@dataclass(frozen=True)
class Solution:
    """The posterior, whichever route found it.

    Attributes:
        route: That in words.
        exact: Whether nothing was lost on it.
        found: The MAP estimate.
        logdet: That of the readings' covariance.
        precision: Its inverse; None if it is too rough to judge the readings by.
        prior_std: Of the noise-free readings, shape (times, candidates).
        std: The same after the readings.
        probe_std: That of the target's functionals.
        number_variances: For each unknown that is a few numbers, by window and number.
        mean_variance: Of a target that is a mean.
        sampler: For posterior samples.
        variances: From rising slots of the trajectory, and the most samples, to their variances.
    """

    route: str
    exact: bool
    found: MapEstimate
    logdet: float
    precision: Precision | None
    prior_std: Array
    std: Array
    probe_std: Array
    number_variances: list[Array]
    mean_variance: float | None
    sampler: Sampler
    variances: Callable[[list[int], int], Variances]
