"""Pooled experiments against the joint Gaussian of all their readings."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from fem_oed.criteria.pooled import Pooled


@pytest.mark.parametrize("by_variance", [False, True])
def test_scores_and_gains(by_variance):
    rng = np.random.default_rng(0)
    factors, responses = rng.normal(size=(3, 10, 4)), rng.normal(size=(3, 5, 2, 3))
    nuisance, target = factors @ factors.mT, rng.normal(size=(2, 3))
    pooled = Pooled(nuisance.reshape(3, 5, 2, 5, 2), responses, target, by_variance)

    def expected(design):
        read = np.isin(np.arange(30) % 10 // 2, design)
        B, N = responses.reshape(30, 3)[read], block_diag(*nuisance)[np.ix_(read, read)]
        cross, prior = target @ B.T, target @ target.T
        removed = cross @ np.linalg.solve(np.eye(len(B)) + N + B @ B.T, cross.T)
        if by_variance:
            return np.trace(removed)
        return np.log(np.linalg.det(prior) / np.linalg.det(prior - removed))

    assert pooled.restricted([4, 1, 2]).score([0, 1]) == pytest.approx(expected([1, 4]))
    for state in (pooled.start(), pooled.start().add(3).add(0)):
        totals = [expected([*state.chosen, site]) for site in state.candidates]
        assert state.value + state.gains == pytest.approx(totals)
