"""The exact scores of one design."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_oed.api.result import Result
from fem_oed.api.workspace import Workspace
from fem_oed.assimilation.conditioning import Conditioning
from fem_oed.assimilation.posterior import Posterior
from fem_oed.assimilation.spread import spread
from fem_oed.criteria.columns import site_groups
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.gram import Gram
from fem_oed.criteria.information import Information
from fem_oed.criteria.sweeper import Sweeper
from fem_oed.criteria.variance import VarianceRemoved
from fem_oed.operators.plan import Target
from fem_oed.operators.sensors import Sensors
from fem_oed.operators.system import System
from fem_oed.operators.tabulated import with_adjoint
from fem_oed.runtime.checks import one_of
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

CRITERIA = ("eig", "variance")
_TARGET_KEYS = ("variance_removed", "target_std_prior", "target_std_posterior", "target_std_error")


@dataclass(frozen=True, kw_only=True, eq=False)
class Scored(Result):
    """A result that scores a design.

    Attributes:
        indices: The design's sites.
        phi: Φ = logdet(I + AᵀA) for those.
        phi_strong: The same without model error; None if Φ comes from an estimator.
        criterion: "eig", "variance" or "custom".
        variance_removed: With the variance criterion, the target's prior minus posterior variance.
        target_std_prior: The root of the target's mean prior variance.
        target_std_posterior: The same after the readings.
        target_std_error: The standard error of that; 0 unless the mesh is too large for a trace.
    """

    indices: list[int]
    phi: float
    phi_strong: float | None = None
    criterion: str = "eig"
    variance_removed: float | None = field(default=None, repr=False)
    target_std_prior: float | None = field(default=None, repr=False)
    target_std_posterior: float | None = field(default=None, repr=False)
    target_std_error: float | None = field(default=None, repr=False)

    @property
    def eig(self) -> float:
        """The expected information gain, Φ / 2, in nats."""
        return self.phi / 2

    @property
    def names(self) -> list[str]:
        """The sensors' names."""
        return [self.problem.sensors.names[index] for index in self.indices]

    @property
    def positions(self) -> Any:
        """Their positions, shape (k, dimension), or None if the sites have none."""
        positions = self.problem.sensors.positions
        return None if positions is None else positions[self.indices]

    @property
    def cost(self) -> float:
        """What they cost together."""
        return float(self.problem.sensors.costs[self.indices].sum())

    def _entries(self) -> dict[str, Any]:
        sites = self.problem.sensors
        sensors = [
            {
                "index": index,
                "name": sites.names[index],
                "position": None if sites.positions is None else sites.positions[index].tolist(),
                "noise_std": float(sites.noise_std[index]),
                "cost": float(sites.costs[index]),
            }
            for index in self.indices
        ]
        keys = ["phi", "eig", "phi_strong", "criterion", "cost"]
        keys += _TARGET_KEYS if self.variance_removed is not None else ()
        entries = {key: getattr(self, key) for key in keys}
        return {"sensors": sensors, "candidates": sites.count, **entries}


def chosen_target(work: Workspace, criterion: Any, target: Target | None) -> Target | None:
    """Check the criterion and its target, which defaults to the case's."""
    if callable(criterion) or one_of("criterion", criterion, CRITERIA) == "eig":
        if target is not None:
            raise InputError("target applies to the variance criterion only.")
        return None
    if not isinstance(target, Target | None):
        raise InputError("target must be a Target, such as Target(points=[[0.5, 0.5]], times=[1]).")
    target = target or work.problem.plan.target
    work.weighting(target)
    return target


def posterior_of(work: Workspace, indices: list[int], own: Gram) -> Posterior:
    """The posterior of a design that misses no reading, from its own G."""
    system = System(with_adjoint(work.problem), indices)
    return Posterior(system, Conditioning(own.weak, range(len(indices)), system.taken), work.seed)


def _variance_left(
    work: Workspace, indices: list[int], own: Gram, target: Target | None, removed: float
) -> tuple[float, float]:
    """The target's mean posterior variance, and its standard error."""
    weighting = work.weighting(target)
    if weighting.probes is None:
        posterior = posterior_of(work, indices, own)
        found = spread(posterior, weighting.times, weighting.average, seed=work.seed)
        if found.totals is None:
            return work.problem.comm.allreduce(found.posterior.sum()) / len(weighting.times), 0.0
        totals = found.totals / len(weighting.times)
        return float(totals.mean()), float(totals.std(ddof=1) / np.sqrt(len(totals)))
    # Points are sensors, whose G holds their prior variances. Their noise only sets its scale.
    noise = float(np.sqrt(max(removed, 0))) / 10 or 1.0
    twin = with_adjoint(work.problem).throughout().changed(sensors=Sensors(weighting.probes, noise))
    sweeper = Sweeper(twin)
    blocks = np.concatenate([sweeper(group).weak.diagonal() for group in site_groups(twin)])
    assert target is not None
    prior = noise**2 * np.einsum("iaa->a", blocks)[weighting.times].mean() / len(target.points)
    return float(prior - removed), 0.0


def exact_scores(
    work: Workspace, indices: list[int], variance: bool, target: Target | None
) -> tuple[dict[str, Any], Gram, Criterion]:
    """The fields of a `Scored`; the design's own G; and the criterion on its sites alone."""
    own, everyone = work.gram_of(indices), range(len(indices))
    criterion: Criterion = Information(own.weak)
    scores: dict[str, Any] = {
        "indices": indices,
        "phi": criterion.score(everyone),
        "phi_strong": Information(own.strong).score(everyone),
        "route": own.route,
        "exact": own.caveat is None,
    }
    if own.caveat:
        warn(own.caveat)
    if not variance:
        return scores, own, criterion
    criterion = VarianceRemoved(own.weak, work.target_of(target, indices))
    removed = criterion.score(everyone)
    if criterion.rounding(len(indices), removed) > 1e-6 * removed > 0:
        scores["exact"] = False
        warn("Precision is lost in variance_removed, as the noise is so small beside the signal.")
    left, error = _variance_left(work, indices, own, target, removed)
    std = float(np.sqrt(max(left, 0)))
    figures = removed, float(np.sqrt(std**2 + removed)), std, error / (2 * std) if std else 0.0
    scores |= dict(zip(_TARGET_KEYS, figures, strict=True), criterion="variance")
    return scores, own, criterion
