"""Minima, failures, limits and goals on random matrices, against brute force."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from selection.problems import Toy, after, feasible_designs, never, random_request

from fem_oed.criteria.failures import AfterFailures
from fem_oed.criteria.minimum import Minimum
from fem_oed.criteria.weighted_sum import WeightedSum
from fem_oed.runtime.errors import InputError
from fem_oed.selection import branch_and_bound
from fem_oed.selection.ascent import ascend
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.goal import cheapest
from fem_oed.selection.quotas import GroupLimit
from fem_oed.selection.select import select

KINDS = ("eig", "variance", "target")


def combined(seed):
    """A criterion, and its value worked out without it."""
    rng, kind, failures = np.random.default_rng(seed), KINDS[seed % 3], seed // 3 % 3
    toys = [Toy(rng, times=2, scale=3) for _ in range(rng.integers(1 + (not failures), 4))]
    weights, offsets = rng.uniform(0.2, 1, len(toys)), rng.uniform(0, 0.3, len(toys))
    terms, is_worst = [toy.criterion(kind) for toy in toys], seed % 2 or not failures
    criterion = Minimum(terms, offsets) if is_worst else WeightedSum(terms, weights)

    @cache
    def intact(design):
        each = np.array([toy.score(kind, design) if design else 0.0 for toy in toys])
        return min(each + offsets - offsets.min()) if is_worst else weights @ each

    def value(design):
        return min(map(intact, combinations(sorted(design), max(len(design) - failures, 0))))

    return AfterFailures(criterion, failures) if failures else criterion, value


def limited(rng):
    """Constraints with two limits whose groups overlap, and the designs that meet them."""
    while True:
        request = random_request(rng)
        limits = [
            GroupLimit("kind", {k: rng.permutation(9)[:4].tolist() for k in "abc"}, at_most)
            for at_most in (2, rng.integers(1, 4))
        ]
        groups = [(set(group), each.at_most) for each in limits for group in each.groups.values()]
        designs = [
            design
            for design in feasible_designs(**request)
            if all(len(group.intersection(design)) <= most for group, most in groups)
        ]
        if designs:
            return Constraints(**request, limits=limits), designs
        with pytest.raises(InputError):
            Constraints(**request, limits=limits)


@pytest.mark.parametrize("seed", range(9))
def test_every_cut_holds_for_every_completion(seed):
    criterion, value = combined(seed)
    state = criterion.start()
    for site, slots in ((4, 4), (0, 3), (7, 2), (2, 2)):
        places, others = np.arange(len(state.candidates)), state.candidates
        assert state.value + state.gains == pytest.approx(
            [value([*state.chosen, i]) for i in others]
        )
        cuts = state.cuts(places, slots)
        steps = ascend(state.relaxation_for(places, slots), 0.0 * places, places, slots, np.inf)
        cuts += [
            (state.value + c.constant, c.weights)
            for (c, _), _ in zip(steps, range(3), strict=False)
        ]
        for more in map(list, combinations(places, slots)):
            bound = min(constant + weights[more].sum() for constant, weights in cuts)
            assert value([*state.chosen, *others[more]]) <= bound + 1e-9
        state = state.add(site)
    assert criterion.score(state.chosen) == pytest.approx(value(state.chosen))


@pytest.mark.parametrize("seed", range(18))
def test_proofs_and_bounds_under_limits(seed, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "MANY_DESIGNS", 20)
    (criterion, value), (constraints, designs) = (
        combined(seed),
        limited(np.random.default_rng(seed)),
    )
    best = max(map(value, designs))
    for method, clock in (
        ("auto", after(8)),
        ("exchange", never),
        ("random", never),
        ("auto", never),
    ):
        found = select(criterion, constraints, method, expired=clock)
        assert tuple(found.indices) in designs
        assert found.value == pytest.approx(value(found.indices))
        assert found.upper_bound is None or found.upper_bound >= best * (1 - 1e-8)
    assert found.value == pytest.approx(best) and (found.proved_optimal or not best)


@pytest.mark.parametrize("seed", range(12))
def test_the_cheapest_design_that_scores_enough(seed):
    (criterion, value), rng = combined(seed), np.random.default_rng(seed)
    costs = (np.ones(9), rng.integers(0, 5, 9), rng.uniform(1, 3, 9))[seed // 2 % 3]
    request = random_request(rng) | {"count": None, "budget": costs.sum(), "costs": costs}
    designs = feasible_designs(**request)
    most = max(map(value, designs))
    found = cheapest(criterion, Constraints(**request), 0.8 * most, expired=never)
    least = min(costs[list(design)].sum() for design in designs if value(design) >= 0.8 * most)
    assert found.proved and costs[found.design].sum() == pytest.approx(least)
    assert tuple(found.design) in designs and value(found.design) >= 0.8 * most
    missed = cheapest(criterion, Constraints(**request), 1.001 * most, expired=never)
    assert missed.proved and not missed.design
