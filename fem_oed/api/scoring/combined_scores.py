"""The scores of one design over the scenarios, and after its worst loss."""

from typing import Any, NamedTuple

import numpy as np

from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.api.scoring.long_scores import design_scores
from fem_oed.api.scoring.scores import ScoredDesign, Scores
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.failures import AfterFailures
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

_BY_SCENARIO = ("value", "phi", "target_std_prior", "target_std_posterior")


class CombinedScores(NamedTuple):
    """A design's scores.

    Attributes:
        scores: Over the scenarios; `value` is also after the failures.
        intact: The criterion on the design's own candidates, with none lost.
        each: Its scores in each scenario.
    """

    scores: Scores
    intact: Criterion
    each: list[ScoredDesign]

    @property
    def priors(self) -> Array | None:
        """The target's prior variance in each scenario, if the criterion is "variance"."""
        return _priors(self.each)

    @property
    def is_estimated(self) -> bool:
        """Whether those are estimates."""
        return any(one.scores.get("target_std_error") for one in self.each)

    @property
    def std_left(self) -> float:
        """The target's standard deviation after the readings, and after the failures."""
        return (self.scores.get("worst_loss") or self.scores)["target_std_posterior"]

    def shown(self, objective: CombinedObjective) -> int:
        """The scenario that pictures show: the worst, or that with the greatest weight."""
        if not objective.is_worst:
            return int(objective.weights.argmax())
        left = (one.scores.get("target_std_posterior", -one.scores["value"]) for one in self.each)
        return int(np.argmax(list(left)))


def _priors(each: list[ScoredDesign]) -> Array | None:
    if "target_std_prior" not in each[0].scores:
        return None
    return np.array([one.scores["target_std_prior"] for one in each]) ** 2


def _unknown(objective: CombinedObjective, each: list[Scores], name: str) -> dict[str, float]:
    """An unknown's standard deviations, over the scenarios that have it."""
    numbers = [number for number, scores in enumerate(each) if name in scores["unknowns"]]
    own, weights = [each[n]["unknowns"][name] for n in numbers], objective.weights[numbers]
    found = {}
    for key in dict.fromkeys(key for stds in own for key in stds):
        squares = np.array([stds.get(key, 0.0) for stds in own]) ** 2
        mean = np.average(squares, weights=weights if weights.any() else None)
        found[key] = float(np.sqrt(squares.max() if objective.is_worst else mean))
    return found


def _over_scenarios(objective: CombinedObjective, each: list[Scores], value: float) -> Scores:
    def column(key: str) -> Array:
        return np.array([scores[key] for scores in each])  # type: ignore[literal-required]

    names = dict.fromkeys(name for scores in each for name in scores["unknowns"])
    found = each[0] | Scores(
        route="; ".join(dict.fromkeys(column("route").tolist())),
        exact=bool(column("exact").all()),
        value=value,
        phi=float(objective.weights @ column("phi")),
        phi_strong=float(objective.weights @ column("phi_strong")),
        unknowns={name: _unknown(objective, each, name) for name in names},
    )
    if "variance_removed" in found:
        found["variance_removed"] = value
        for key in ("target_std_prior", "target_std_posterior", "target_std_error"):
            found[key] = objective.variance(column(key) ** 2) ** 0.5  # type: ignore[literal-required]
    return found


def with_worst_loss(objective: CombinedObjective, scores: Scores, intact: Criterion) -> Scores:
    """The scores with the value that the worst loss leaves, given the design's own criterion."""
    if not objective.failures:
        return scores
    indices, names = scores["indices"], objective.problem.candidates.names
    places, left = AfterFailures(intact, objective.failures).worst_loss(range(len(indices)))
    lost = [indices[place] for place in places]
    loss: dict[str, Any] = {"sensors": lost, "names": [names[index] for index in lost]}
    loss["value_intact"] = scores["value"]
    if "variance_removed" in scores:
        variance = scores["target_std_posterior"] ** 2 + max(scores["value"] - left, 0.0)
        loss["target_std_posterior"] = variance**0.5
    return scores | Scores(value=left, worst_loss=loss)


def require_survivors(failures: int, sensors: int, limit: str) -> None:
    """Refuse as many failures as sensors. `limit` is the words before their number."""
    if failures >= sensors:
        raise InputError(
            f"failures is {failures}, and {limit} {sensors} sensor{'s' * (sensors > 1)}, so none "
            "would be left. Lower failures, or use more sensors."
        )


def intact_scores(
    objective: CombinedObjective, indices: list[int], with_unknowns: bool = True
) -> CombinedScores:
    """Score a design in each scenario, with no sensor lost. Collective."""
    if not objective.problem.candidates.sites(indices):
        raise InputError("The design takes no reading: none of its sites reads at those times.")
    each = [
        design_scores(own, indices, with_unknowns)
        for own in objective.in_turn("Scoring in each scenario")
    ]
    return gathered_scores(objective, each)


def gathered_scores(objective: CombinedObjective, each: list[ScoredDesign]) -> CombinedScores:
    """The same from the design's scores in each scenario."""
    intact = objective.over_scenarios([one.criterion for one in each], _priors(each))
    scores = each[0].scores.copy()
    if len(each) > 1:
        value = intact.score(range(intact.sites))
        scores = _over_scenarios(objective, [one.scores for one in each], value)
    if scenarios := objective.scenarios:
        scores["combine"] = scenarios.combine
        scores["scenarios"] = [
            {"name": name, "weight": float(weight)}
            | {key: figure for key, figure in one.scores.items() if key in _BY_SCENARIO}
            for name, weight, one in zip(scenarios.names, scenarios.weights, each, strict=True)
        ]
        scores["_linearised"] = any(own.work.problem.linearised for own in objective.objectives)
    return CombinedScores(scores, intact, each)


def combined_scores(objective: CombinedObjective, indices: list[int]) -> CombinedScores:
    """Score a design over the scenarios, and after the failures. Collective."""
    require_survivors(objective.failures, len(indices), "the design has")
    found = intact_scores(objective, indices)
    return found._replace(scores=with_worst_loss(objective, found.scores, found.intact))
