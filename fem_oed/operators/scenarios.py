"""Several versions of a problem, for all of which one design must serve."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_oed.operators.problem import Problem
from fem_oed.runtime.checks import one_of, positive
from fem_oed.runtime.errors import InputError

COMBINATIONS = ("mean", "worst")


def _same_mesh(one: Problem, other: Problem) -> bool:
    """Whether they are on one space, or on two that cases built from the same `[mesh]`."""
    if one.layout.same_space(other.layout):
        return True
    first, second = (each.source and each.source.resolved["mesh"] for each in (one, other))
    return (
        bool(first) and first == second and np.array_equal(one.layout.counts, other.layout.counts)
    )


class Scenarios:
    """Problems that share their mesh, times and candidates, such as one for each wind.

    Args:
        problems: By name.
        weights: One for each, in their order or by name; 1 by default. They are scaled to sum to 1.
        combine: "mean", for the weighted mean of the criterion; or "worst", for its least value.
            The worst of "variance" is the greatest prior variance minus the greatest posterior one.
    """

    are_drawn = False  # whether they are a random sample, of which no single one matters

    def __init__(
        self, problems: Mapping[str, Problem], weights: Any = None, combine: str = "mean"
    ) -> None:
        if not isinstance(problems, Mapping) or not problems:
            raise InputError('Scenarios needs problems by name, such as {"west": problem}.')
        # A mapping that builds its problems when they are asked for is left to do so.
        self.problems = dict(problems) if isinstance(problems, dict) else problems
        self.names = list(problems)
        self.combine = one_of("combine", combine, COMBINATIONS)
        given = np.array(self._checked_weights(weights))
        if not given.any():
            raise InputError("All the scenarios' weights are 0. Give some a weight.")
        given /= given.max()
        self.weights = given / given.sum()

    def _checked_weights(self, weights: Any) -> list[float]:
        if weights is None:
            return [1.0] * len(self.names)
        if isinstance(weights, Mapping) and set(weights) == set(self.names):
            weights = [weights[name] for name in self.names]
        if np.shape(weights) != (len(self.names),):
            raise InputError(f"weights must have a number for each of {len(self.names)} scenarios.")
        return [
            positive(f"The weight of scenario {name!r}", weight, or_zero=True)
            for name, weight in zip(self.names, weights, strict=True)
        ]

    def versions_of(self, problem: Problem) -> list[Problem]:
        """The problems, if they have the mesh, the times and the candidates of this one."""
        versions = [self.problems[name] for name in self.names]
        for name, other in zip(self.names, versions, strict=True):
            if not isinstance(name, str) or not isinstance(other, Problem):
                raise InputError(f"Scenario {name!r} must be a Problem, with text as its name.")
            if other.given_model.members is not None:
                raise InputError(f"Scenario {name!r} is an ensemble, which cannot be a scenario.")
            same = {
                "mesh": _same_mesh(other, problem),
                "times": other.observed == problem.observed
                and np.array_equal(other.time.times, problem.time.times),
                "candidates": other.candidates.same_as(problem.candidates),
            }
            if differing := [what for what, holds in same.items() if not holds]:
                raise InputError(
                    f"Scenario {name!r} differs from the problem in its {differing[0]}. Scenarios "
                    "share the mesh, the times and the candidates."
                )
        return versions
