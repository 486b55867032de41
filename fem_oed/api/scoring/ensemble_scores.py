"""Designs and their scores for a problem that is known by an ensemble."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

from fem_oed.api.scoring.combined_scores import require_survivors
from fem_oed.api.scoring.objective import CRITERIA, target_of
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.custom import Custom
from fem_oed.criteria.failures import AfterFailures
from fem_oed.nonlinear.ensemble_problem import EnsembleProblem, sample_problem
from fem_oed.nonlinear.held_out import HELD_OUT, SEARCHED, Bracket, HeldOutScores, independent
from fem_oed.nonlinear.members import Members, condensed, run_members
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.quantity import quantity_of
from fem_oed.runtime.checks import integer, one_of
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, InputError

ROUTE = "ensemble"
_TOO_FEW = 0.2  # of a value: a wider bracket shows that the members do not cover the readings


class _Kept(dict[int, Members]):
    """A problem's runs, by seed."""


def is_ensemble(problem: Problem) -> bool:
    """Whether the problem is known by runs, and not by a linearisation."""
    return problem.given_model.members is not None


def refuse_ensemble(problem: Problem, what: str) -> None:
    """Say that something needs a linear or linearised model, if there is none."""
    if is_ensemble(problem):
        raise CapabilityError(
            f"{what} needs a linear or linearised model, and this problem is known by an ensemble."
        )


def members_of(problem: Problem, seed: int) -> Members:
    """The runs that such a problem was given, or those that its model makes once. Collective."""
    if isinstance(problem, EnsembleProblem):
        return problem.members
    kept, count = problem.kept(_Kept), problem.given_model.members
    if integer("seed", seed, 0) not in kept:
        assert count is not None
        readings, trajectories = run_members(problem, count, seed, keep=True)
        assert trajectories is not None
        kept.clear()
        kept[seed] = Members(problem, readings, trajectories)
    return kept[seed]


def _check(problem: Problem, plan: Plan, target: Target | None) -> None:
    refused = {
        "scenarios": (plan.scenarios, "Let the members cover them."),
        "draws": (plan.draws, "Its members are draws already."),
        "goal": (plan.goal, "Try some counts, and compare their errors."),
    }
    for key, (value, mend) in refused.items():
        if value:
            raise CapabilityError(f"An ensemble takes no {key}. {mend}")
    if target is not None and isinstance(problem, EnsembleProblem):
        raise InputError("An EnsembleProblem has its own target. Give the values to it.")


class EnsembleObjective:
    """A criterion as an ensemble estimates it. Collective.

    Attributes:
        target: As the user gave it.
    """

    def __init__(self, problem: Problem, plan: Plan, target: Target | None) -> None:
        _check(problem, plan, target)
        self._problem, self._name = problem, one_of("criterion", plan.criterion, CRITERIA)
        self._failures = integer("failures", plan.failures, 0)
        self.target = target_of(problem.plan, self._name, target)
        has_target = self.target is not None or self._name == "variance"
        quantity = quantity_of(problem, self.target) if has_target else None
        self._members, self._numbers = members_of(problem, plan.seed), None
        self._quantity = quantity
        if quantity is not None:
            reduced = condensed if self._name == "variance" else independent
            self._numbers = problem.comm.bcast(reduced(self._members.of_target(quantity)))

    def searched(self) -> Problem:
        """The linear problem of the members that a search may see."""
        numbers = None if self._numbers is None else self._numbers[SEARCHED]
        return sample_problem(self._problem, self._members.readings[SEARCHED], numbers)

    def _held_out(self, design: list[int]) -> HeldOutScores:
        return HeldOutScores(self._problem, self._members.readings, design)

    def _bracket(self, scores: HeldOutScores) -> Bracket:
        if self._numbers is None:
            return scores.phi()
        if self._name == "variance":
            return scores.variances(self._numbers)[2]
        return scores.information(self._numbers)

    @cached_property
    def criterion(self) -> Criterion:
        """The held-out value on all candidates, with none lost."""
        comm = self._problem.comm
        value: Callable[[tuple[int, ...]], float]
        value = cache(lambda design: comm.bcast(self._bracket(self._held_out(list(design))).value))
        return Custom(lambda design: value(tuple(design)), self._problem.candidates.count)

    def after_failures(self) -> Criterion:
        """The same after the worst loss."""
        return AfterFailures(self.criterion, self._failures) if self._failures else self.criterion

    def scores(self, indices: list[int]) -> dict[str, Any]:
        """The fields of a `Scored`."""
        require_survivors(self._failures, len(indices), "the design has")
        own, members = self._held_out(indices), self._members
        found: dict[str, Any] = {"indices": indices, "route": ROUTE, "exact": False}
        found |= {"criterion": self._name, "phi": own.phi().value, "phi_strong": None}
        found["about_target"] = self._name == "eig" and self._numbers is not None
        found["_linearised"], found["unknowns"] = False, {}
        for name, unknown in self._problem.prior.unknowns.items():
            numbers = members.of_unknown(unknown, range(self._problem.time.windows))
            keys = ("std_prior", "std_posterior", "std_error")
            found["unknowns"][name] = dict(zip(keys, _deviations(own, numbers), strict=True))
        bracket = self._bracket(own)
        if self._name == "variance":
            keys = ("target_std_prior", "target_std_posterior", "target_std_error")
            found |= dict(zip(keys, _deviations(own, self._numbers), strict=True))
            found["variance_removed"] = bracket.value
        else:
            found["expected_error"] = self._expected_error(own)
        if self._failures:
            found["worst_loss"], bracket = self._worst_loss(indices, bracket)
        found["value"] = bracket.value
        found["ensemble"] = {
            "members": members.count,
            "held_out": len(members.readings[HELD_OUT]),
            "standard_error": bracket.error,
            "low": bracket.low,
            "high": bracket.high,
        }
        found = self._problem.comm.bcast(found)
        if found["ensemble"]["high"] - found["ensemble"]["low"] > _TOO_FEW * found["value"]:
            warn(
                f"{members.count} members are few for so many readings, so the scores are rough "
                "and the design may suit these members alone. Use more, or fewer readings."
            )
        return found

    def _expected_error(self, scores: HeldOutScores) -> dict[str, Any]:
        """That of the target, or else of the state at all sites."""
        members = self._members
        if self._quantity is None:
            numbers = members.readings[
                :, self._problem.observed.start : self._problem.observed.stop
            ]
        else:
            numbers = members.of_target(self._quantity)
        before, after, _ = _deviations(scores, condensed(numbers.reshape(members.count, -1)))
        subject = "sites" if self._quantity is None else "target"
        return {"of": subject, "std_prior": before, "std_posterior": after}

    def _worst_loss(self, indices: list[int], intact: Bracket) -> tuple[dict[str, Any], Bracket]:
        lost = AfterFailures(self.criterion, self._failures).worst_loss(indices)[0]
        left = self._held_out([index for index in indices if index not in lost])
        names = [self._problem.candidates.names[index] for index in lost]
        loss: dict[str, Any] = {"sensors": lost, "names": names, "value_intact": intact.value}
        if self._name == "variance":
            loss["target_std_posterior"] = _deviations(left, self._numbers)[1]
        return loss, self._bracket(left)


def _deviations(scores: HeldOutScores, numbers: Any) -> tuple[float, float, float]:
    """The standard deviation before the readings and after them, and the error of the latter."""
    prior, left, _ = scores.variances(numbers)
    after = left.value**0.5
    return prior**0.5, after, after - max(left.value - left.error, 0.0) ** 0.5
