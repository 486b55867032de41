"""Scores and incremental gains against the posterior in parameter space."""

import numpy as np
import pytest
from selection.problems import FORMS, Toy

from fem_oed.criteria.information import Information
from fem_oed.criteria.matrices.blocks import DenseBlocks
from fem_oed.runtime.errors import ComputationError


def check_growth(toy, kind, criterion, tolerance):
    state = criterion.start()
    for site in (4, 1, 7, 0):  # 7 duplicates 1
        totals = [toy.score(kind, [*state.chosen, other]) for other in state.candidates]
        assert state.value + state.gains == pytest.approx(totals, rel=tolerance)
        everything = toy.score(kind, [*state.chosen, *state.candidates])
        assert state.value + state.ceilings.sum() >= everything * (1 - tolerance)
        state = state.add(site, state.candidates != 3)
        expected = pytest.approx(toy.score(kind, state.chosen), rel=tolerance)
        assert state.value == expected
        assert criterion.score(state.chosen) == expected
        assert criterion.restricted(state.chosen).score(range(len(state.chosen))) == expected
    assert state.candidates.tolist() == [2, 5, 6, 8]
    assert criterion.score([]) == 0


@pytest.mark.parametrize("rank", [2, 40])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["eig", "variance", "target"])
def test_scores_and_gains(kind, form, rank):
    toy = Toy(np.random.default_rng(rank), times=3, rank=rank, scale=10)
    check_growth(toy, kind, toy.criterion(kind, form), 1e-10)


@pytest.mark.parametrize("rank", [2, 7])
@pytest.mark.parametrize("kind", ["eig", "variance"])
def test_tiny_noise_is_scored_from_the_factor_alone(kind, rank):
    toy = Toy(np.random.default_rng(rank), times=3, rank=rank, scale=1e8)
    criterion = toy.criterion(kind, "factored")
    check_growth(toy, kind, criterion, 1e-9)


def test_a_gram_ruined_by_rounding_is_an_error():
    with pytest.raises(ComputationError, match="Precision is lost"):
        Information(DenseBlocks(np.full((2, 1, 2, 1), 2.0**70))).score([0, 1])
