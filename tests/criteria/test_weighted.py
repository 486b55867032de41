"""Sums of criteria against enumeration."""

from itertools import combinations

import numpy as np
import pytest
from selection.problems import Toy, after, never

from fem_oed.criteria.custom import Custom
from fem_oed.criteria.weighted_sum import WeightedSum
from fem_oed.runtime.errors import InputError
from fem_oed.selection import branch_and_bound
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import select


@pytest.mark.parametrize("kinds", ["eig eig eig", "variance variance", "eig target variance"])
@pytest.mark.parametrize("seed", range(3))
def test_a_sum_is_searched_and_bounded(kinds, seed, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "MANY_DESIGNS", 3)
    rng = np.random.default_rng(seed)
    terms = [(Toy(rng), kind) for kind in kinds.split()]
    weights = rng.uniform(0.1, 2, len(terms))
    total = WeightedSum([toy.criterion(kind) for toy, kind in terms], weights)
    scores = {
        design: weights @ [toy.score(kind, design) for toy, kind in terms]
        for design in combinations(range(9), 4)
    }
    best = max(scores.values())
    result = select(total, Constraints(9, 4), expired=never)
    assert result.proved_optimal
    assert result.value == pytest.approx(best, rel=1e-8)
    assert total.restricted(result.indices).score(range(4)) == pytest.approx(best, rel=1e-8)
    assert select(total, Constraints(9, 4), expired=after(20)).upper_bound >= best * (1 - 1e-8)
    relaxation = total.start().relaxation(np.arange(9))
    for _ in range(3):
        cut = relaxation.cut(rng.uniform(0.01, 0.99, 9))
        for design, score in scores.items():
            assert cut.constant + cut.weights[list(design)].sum() >= score * (1 - 1e-8)


def test_a_sum_has_only_the_bounds_that_all_its_terms_have():
    toy = Toy(np.random.default_rng(0))
    lazy = WeightedSum([toy.criterion("eig"), toy.criterion("eig", "lazy")], [1, 2])
    assert lazy.lazy
    assert lazy.start().relaxation(np.arange(9)) is None
    own = WeightedSum([toy.criterion("eig"), Custom(lambda design: -sum(design), 9)], [1, 2])
    assert own.user_code
    assert not own.monotone
    assert own.start().add(3).gains[0] == pytest.approx(own.score([0, 3]) - own.score([3]))


@pytest.mark.parametrize("weights", [[1], [1, 0], [1, -1], [1, np.nan]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="weight"):
        WeightedSum([Custom(len, 3)] * 2, weights)
