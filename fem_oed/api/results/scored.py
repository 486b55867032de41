"""What a design and an evaluation have in common: the scores of some sensors."""

from dataclasses import dataclass, field
from typing import Any

from fem_oed.api.results.result import Result
from fem_oed.api.results.sensor_entries import sensor_entries
from fem_oed.api.results.subject import subject_of
from fem_oed.operators.plan import Target
from fem_oed.report import summaries
from fem_oed.runtime.arrays import Mask
from fem_oed.runtime.tables import Block

_TARGET_KEYS = ("variance_removed", "target_std_prior", "target_std_posterior", "target_std_error")
_OPTIONAL_KEYS = ("expected_error", "worst_loss", "draws", "ensemble")


@dataclass(frozen=True, kw_only=True, eq=False)
class Scored(Result):
    """A result that scores a design.

    Attributes:
        indices: The design's candidates.
        value: The criterion's value, over the scenarios and after the failures.
        about_target: Whether that is twice the information about a target alone.
        phi: Φ, twice the information about all that is uncertain.
        phi_strong: The same without model error; None if Φ comes from an estimator.
        criterion: "eig", "variance" or "custom".
        variance_removed: With the variance criterion, the target's prior minus posterior variance.
        target_std_prior: The root of the target's mean prior variance.
        target_std_posterior: The same after the readings.
        target_std_error: The estimated error of that; 0 unless the mesh is too large for a trace.
        expected_error: With another criterion, `std_prior` and `std_posterior` `of` the "target",
            or if there is none of the state at all "sites" and reading times; for those also
            `std_installed`, with the installed sensors alone. None if it would take more solves.
        unknowns: For each by name, `std_prior` and `std_posterior`: the roots of its variance,
            averaged over its domain and the windows. A sampled one has `std_error` too. None if Φ
            comes from an estimator.
        scenarios: For each its `name`, `weight`, `value` and `phi`, with no sensor lost. `phi` and
            `phi_strong` are then weighted means, and variances are combined as `value` is.
        combine: With scenarios, "mean" or "worst".
        worst_loss: With failures, the `sensors` and `names` whose loss leaves least, the
            `value_intact` with none lost, and the `target_std_posterior` after it. All other
            figures but `value` are with none lost.
        draws: For a nonlinear problem, the criterion over linearisations about draws from the
            prior: its `values`, their `mean` and `std`, the `standard_error` of that mean, and
            whether `value` is `averaged` over them. Else None.
        ensemble: If the scores come from an ensemble, the numbers of its `members` and of those
            `held_out`, two estimates of `value` that are too `low` and too `high` on average, and
            its `standard_error`, which allows for their distance. Else None.
    """

    indices: list[int]
    value: float
    about_target: bool = field(default=False, repr=False)
    phi: float
    phi_strong: float | None = None
    criterion: str = "eig"
    variance_removed: float | None = field(default=None, repr=False)
    target_std_prior: float | None = field(default=None, repr=False)
    target_std_posterior: float | None = field(default=None, repr=False)
    target_std_error: float | None = field(default=None, repr=False)
    expected_error: dict[str, Any] | None = field(default=None, repr=False)
    unknowns: dict[str, dict[str, float]] | None = field(default=None, repr=False)
    scenarios: list[dict[str, Any]] | None = field(default=None, repr=False)
    combine: str | None = field(default=None, repr=False)
    worst_loss: dict[str, Any] | None = field(default=None, repr=False)
    draws: dict[str, Any] | None = field(default=None, repr=False)
    ensemble: dict[str, Any] | None = field(default=None, repr=False)
    _target: Target | None = field(default=None, repr=False)
    _linearised: bool | None = field(default=None, repr=False)

    @property
    def linearised(self) -> bool:
        """Whether it holds for a linearisation, in any scenario."""
        return self.problem.linearised if self._linearised is None else self._linearised

    @property
    def eig(self) -> float:
        """The expected information gain, Φ / 2, in nats."""
        return self.phi / 2

    @property
    def names(self) -> list[str]:
        """The sensors' names."""
        return [self.problem.candidates.names[index] for index in self.indices]

    @property
    def positions(self) -> Any:
        """Their positions, shape (k, dimension), or None. A bundle has its first site's."""
        positions = self.problem.candidates.positions
        return None if positions is None else positions[self.indices]

    @property
    def cost(self) -> float:
        """What they cost together."""
        return float(self.problem.candidates.costs[self.indices].sum())

    @property
    def taken(self) -> Mask:
        """The readings that they take, shape (reading times, sites)."""
        return self.problem.candidates.mask(self.indices)

    def _summary(self) -> list[Block]:
        return summaries.evaluation_blocks(self.record())

    def _entries(self) -> dict[str, Any]:
        keys = [
            "phi",
            "eig",
            "phi_strong",
            "criterion",
            "value",
            "about_target",
            "cost",
            "unknowns",
        ]
        keys += _TARGET_KEYS if self.variance_removed is not None else ()
        keys += ("combine", "scenarios") if self.scenarios else ()
        keys += [key for key in _OPTIONAL_KEYS if getattr(self, key)]
        return {
            "sensors": sensor_entries(self.problem, self.indices),
            "candidates": self.problem.candidates.count,
            "subject": subject_of(self.problem, self._target),
            **({"choose_times": True} if self.problem.sensors.grouping.choose_times else {}),
            **{key: getattr(self, key) for key in keys},
        }
