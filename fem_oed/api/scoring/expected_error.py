"""The error that a design leaves, in the user's units, where its criterion is not a variance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.api.scoring.long_scores import design_scores
from fem_oed.api.scoring.objective import Objective, TargetInformation, TargetVariance
from fem_oed.api.scoring.scores import ScoredDesign
from fem_oed.assimilation.conditioning import conditioning_on
from fem_oed.operators.problem import Problem
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import muted
from fem_oed.sweeps.gram import Gram

_LEAST_SHARE = 1e-11  # of the prior variance, below which a difference has too few digits to show


def site_variances(problem: Problem, gram: Gram, design: Sequence[int]) -> Array:
    """The state's mean variance over all sites, before and after; shape (2, reading times)."""
    rows = np.array(problem.observed) - gram.covariance.readout.times.start
    sites, taken = problem.candidates.sites(design), problem.candidates.mask(design)
    variances = np.array(conditioning_on(gram, sites, taken[:, sites]).variances())
    return variances[:, rows, : gram.count].mean(axis=2)


def _at_sites(own: Objective, design: list[int], installed: Sequence[int]) -> dict[str, float]:
    """Nothing, if it would take further solves."""
    problem, gram = own.work.problem, own.work.known_gram()
    if gram is None or gram.covariance.caveat or gram.covariance.total().lazy:
        return {}
    prior, posterior = site_variances(problem, gram, design).mean(axis=1)
    found = {"std_prior": prior, "std_posterior": posterior}
    if problem.candidates.sites(installed):
        found["std_installed"] = site_variances(problem, gram, installed)[1].mean()
    return found


def _of_target(own: Objective, scored: ScoredDesign) -> dict[str, float]:
    if scored.target is not None:
        before, after = scored.target()[:2]
    else:
        with muted():  # the design's own scores have given the same warnings
            scores = design_scores(TargetVariance(own.work, own.target), scored.scores["indices"])[
                0
            ]
        before, after = scores["target_std_prior"], scores["target_std_posterior"]
    return {"std_prior": before**2, "std_posterior": after**2}


def expected_error(
    objective: CombinedObjective, each: list[ScoredDesign], installed: Sequence[int] = ()
) -> dict[str, Any] | None:
    """`Scored.expected_error`, from a design's scores in each scenario. Collective."""
    if isinstance(objective.first, TargetVariance):
        return None
    has_target, variances = isinstance(objective.first, TargetInformation), []
    for own, scored in zip(objective.objectives, each, strict=True):
        design = scored.scores["indices"]
        found = _of_target(own, scored) if has_target else _at_sites(own, design, installed)
        # Rounding may differ between ranks, and the figures and this verdict must not.
        found = objective.problem.comm.bcast(found)
        if not found or found["std_posterior"] < _LEAST_SHARE * found["std_prior"]:
            return None
        variances.append(found)
    combined = {
        key: float(objective.variance(np.array([found[key] for found in variances])) ** 0.5)
        for key in variances[0]
    }
    return {"of": "target" if has_target else "sites", **combined}
