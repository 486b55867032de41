"""The exact scores of one design."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import numpy as np

from fem_oed.api.scoring.objective import Objective, TargetInformation, TargetVariance, information
from fem_oed.api.scoring.variances_left import DesignPosterior, Left
from fem_oed.assimilation.variances import Variances, field_variances
from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.runtime.console import warn
from fem_oed.sweeps.grouped_gram import by_groups

_ACCURACY = 1e-6  # the relative rounding error above which a value is not called exact


class Scores(TypedDict, total=False):
    """The fields of a `Scored` that scoring finds."""

    indices: list[int]
    route: str
    exact: bool
    criterion: str
    value: float
    about_target: bool
    phi: float
    phi_strong: float
    variance_removed: float
    target_std_prior: float
    target_std_posterior: float
    target_std_error: float
    unknowns: dict[str, dict[str, float]]
    scenarios: list[dict[str, Any]]
    combine: str
    worst_loss: dict[str, Any]
    _linearised: bool


class ScoredDesign(NamedTuple):
    """A design's scores, the criterion on its own sites, and its variances at some times.

    `target` gives the deviations of a target whose information is scored, if that needs no sweep.
    """

    scores: Scores
    criterion: Criterion
    variances: Callable[[list[int]], Variances]
    target: Callable[[], "Deviations"] | None = None


class Deviations(NamedTuple):
    """The roots of a mean variance, the error of the later, and whether rounding has spared it."""

    prior: float
    posterior: float
    error: float
    precise: bool


def precision_lost(what: str) -> str:
    """The warning that rounding has spoilt a figure."""
    return f"Precision is lost in {what}, as the noise is so small beside the signal."


def concluded(
    objective: Objective,
    scores: Scores,
    unknowns: dict[str, Deviations],
    target: Deviations | None,
    caveats: list[str | None],
) -> Scores:
    """Add to a route's own scores what all routes give alike, and warn of each caveat."""
    scores["criterion"], scores["unknowns"] = objective.name, {}
    scores["about_target"] = isinstance(objective, TargetInformation)
    for name, (before, after, error, precise) in unknowns.items():
        sampled = {"std_error": error} if error else {}
        scores["unknowns"][name] = {"std_prior": before, "std_posterior": after, **sampled}
        caveats.append(None if precise else precision_lost(f"the std_posterior of {name!r}"))
    if target is not None:
        scores["variance_removed"], scores["target_std_prior"] = scores["value"], target.prior
        scores["target_std_posterior"], scores["target_std_error"] = target.posterior, target.error
        caveats.append(None if target.precise else precision_lost("target_std_posterior"))
    for caveat in filter(None, caveats):
        warn(caveat)
    scores["exact"] = not any(caveats)
    return scores


def _deviations(left: Left, removed: float = 0.0) -> Deviations:
    prior = left.posterior + removed if left.prior is None else left.prior
    before, after = np.sqrt(np.maximum([prior, left.posterior], 0)).tolist()
    return Deviations(before, after, float(left.std_error), not left.is_lost(prior))


def exact_scores(
    objective: Objective, indices: list[int], with_unknowns: bool = True
) -> ScoredDesign:
    """Score a design from its own K."""
    work, everyone = objective.work, range(len(indices))
    candidates = work.problem.candidates
    sites = candidates.sites(indices)
    gram = by_groups(work.gram_of(sites, objective.scope(sites)), candidates.groups(indices))
    criterion, posterior = objective.criterion(gram, sites), DesignPosterior(work, sites, gram)
    value, has_target = criterion.score(everyone), objective.has_target
    scores = Scores(
        indices=indices,
        route=gram.covariance.route,
        value=value,
        phi=information(gram).score(everyone) if has_target else value,
        phi_strong=information(gram, [MODEL_ERROR]).score(everyone),
    )
    windows = list(range(work.problem.time.windows))
    unknowns = {
        name: _deviations(posterior.of_unknown(unknown, windows))
        for name, unknown in work.problem.prior.unknowns.items()
        if with_unknowns
    }
    caveats, target = [gram.covariance.caveat, criterion.caveat], None
    rounding = criterion.rounding(len(indices), value)
    if isinstance(objective, TargetVariance):
        target = _deviations(posterior.of_target(objective.quantity, value), value)
        if rounding > _ACCURACY * value > 0:
            caveats.append(precision_lost("variance_removed"))
    elif has_target and rounding > _ACCURACY * max(value, 1):
        caveats.append(precision_lost("value"))
    scores = concluded(objective, scores, unknowns, target, caveats)
    return ScoredDesign(
        scores,
        criterion,
        lambda times: field_variances(posterior.posterior, times, seed=work.seed),
        (lambda: _deviations(posterior.of_target(objective.quantity, 0.0)))
        if isinstance(objective, TargetInformation)
        else None,
    )
