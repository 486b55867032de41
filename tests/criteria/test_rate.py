"""The information rate against a settled Riccati recursion, and its search against enumeration."""

from itertools import combinations, islice

import numpy as np
import pytest
from scipy.linalg import block_diag
from selection.problems import after, never

from fem_oed.criteria.endless.rate import information_rate
from fem_oed.runtime.errors import InputError
from fem_oed.selection import branch_and_bound
from fem_oed.selection.ascent import ascend
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import select

SITES = 8


def turn(radius, angle):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


SLOW_MODES = {
    "damped": [0.9],
    "closed": [1.0],
    "barely growing": [1.0005],
    "growing": [1.2, -1.05, turn(1.1, 0.7)],
    "growing twice": [1.1, 1.1],
    "growing chain": [np.array([[1.1, 1.0], [0.0, 1.1]])],
    "ringing": [turn(0.9995, 0.4), turn(1.0, 2.0), -1.0],
}


def system(name, seed=0):
    rng = np.random.default_rng(seed)
    modes = block_diag(*SLOW_MODES[name], 0.5, turn(0.7, 1.0), 0.0)
    basis = np.eye(len(modes)) + 0.2 * rng.normal(size=modes.shape)
    return (
        basis @ modes @ np.linalg.inv(basis),
        0.3 * rng.normal(size=(len(modes), [3, 12][seed % 2])),
        rng.normal(size=(SITES, len(modes))),
        rng.uniform(0.2, 1, SITES),
        np.array([0, 0.5, 0.5, 2, 0, 0.3, 1, 0]),
        np.array([0, 0.9, 1, 0.995, 0.5, -0.6, 0, 1]),
    )


def settled(transition, noise, outputs, white):
    """The innovations' log-determinant, once the filter stops changing."""
    covariance, before = np.eye(len(transition)), np.inf
    for step in range(20_000):
        innovation = outputs @ covariance @ outputs.T + np.diag(white**2)
        if step % 20 == 0:
            value = np.linalg.slogdet(innovation)[1]
            if abs(value - before) < 1e-11:
                return value
            before = value
        gain = np.linalg.solve(innovation, outputs @ covariance)
        covariance = transition @ (covariance - covariance @ outputs.T @ gain) @ transition.T
        covariance = (covariance + covariance.T) / 2 + noise @ noise.T
    raise AssertionError("The filter did not settle.")


def filtered_rate(transition, noise, outputs, white, std, memory, design):
    """With each bias as one more state. A constant is known in the end, so it is left out."""
    design = list(design)
    decay = np.diag(np.where(memory == 1, 0, memory)[design])
    drive, own = np.diag((std * np.sqrt(1 - memory**2))[design]), np.eye(len(design))
    whole = block_diag(transition, decay), block_diag(noise, drive)
    errors = settled(decay, drive, own, white[design])
    return settled(*whole, np.hstack([outputs[design], own]), white[design]) - errors


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", SLOW_MODES)
def test_the_rate_is_that_of_a_settled_filter(name, seed):
    model = system(name, seed)
    rate, error = information_rate(*model)
    assert error <= 1e-5
    for design in ([1, 3], [0, 2, 5], range(SITES)):
        assert rate.score(design) == pytest.approx(filtered_rate(*model, design), rel=2e-5)
    assert rate.score([]) == 0
    assert rate.score([3, 1]) - rate.losses([3, 1]) == pytest.approx(rate.start().gains[[1, 3]])
    assert rate.restricted([5, 0, 2]).score([0, 2]) == pytest.approx(rate.score([2, 5]))


def test_growth_counts_only_as_far_as_a_design_sees_it():
    """With no model error, growth is all that there is to learn."""
    turned = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    transition = turned @ np.diag([2.0, 2.0, 3.0, 0.5]) @ turned.T
    outputs = np.array([[0, 0, 0, 1], [1, 1, 0, 1], [2, 2, 1, 0], [0, 1, 0, 0]]) @ turned.T
    rate, _ = information_rate(transition, np.zeros((4, 1)), outputs, 1.0, 0.0, 0.0)
    for design, growth in {(0,): 1, (1,): 2, (2,): 6, (1, 2): 6, (1, 3): 4, (2, 3): 12}.items():
        assert rate.score(design) == pytest.approx(2 * np.log(growth), abs=1e-12)
    assert select(rate, Constraints(4, 2), expired=never).indices == [2, 3]


@pytest.mark.parametrize("name", ["damped", "closed", "growing twice"])
def test_the_search_and_its_cuts_against_enumeration(name, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "MANY_DESIGNS", 10)
    rate, _ = information_rate(*system(name, seed=1))
    best = max(combinations(range(SITES), 3), key=rate.score)
    assert tuple(select(rate, Constraints(SITES, 3), expired=never).indices) == best
    hurried = select(rate, Constraints(SITES, 3), expired=after(15))
    assert hurried.upper_bound >= rate.score(best) * (1 - 1e-9)

    state, rng = rate.start().add(7).add(6), np.random.default_rng(0)
    designs = [list(d) for size in range(7) for d in combinations(range(6), size)]
    gains = np.array([rate.score([*design, 6, 7]) - state.value for design in designs])
    assert state.gains == pytest.approx(gains[1:7])
    relaxation = state.relaxation(np.arange(6))
    for _ in range(4):
        cut = relaxation.cut(rng.choice([1e-4, 0.3, 0.6, 1 - 1e-4], 6))
        assert np.all([cut.constant + cut.weights[d].sum() for d in designs] >= gains - 1e-7)


def test_the_bound_is_close_where_all_sites_read_the_same_few_modes():
    modes = np.arange(12)
    outputs = np.cos(np.pi * np.outer(np.linspace(0, 1, 16), modes))
    model = np.diag(np.exp(-0.1 * modes**2)), np.diag(1e-3 / (1 + modes)), outputs
    rate, _ = information_rate(*model, 0.05)
    best = max(map(rate.score, combinations(range(16), 3)))
    cuts = islice(
        ascend(rate.start().relaxation(np.arange(16)), np.zeros(16), np.ones(16), 3, np.inf), 15
    )
    lowest = min(cut.constant + np.sort(cut.weights)[-3:].sum() for cut, _ in cuts)
    assert best <= lowest <= 1.02 * best


def test_errors_that_vanish_in_the_long_run_are_refused():
    with pytest.raises(InputError, match="white noise"):
        information_rate(np.eye(1), np.eye(1), np.eye(1), 0.0, 1.0, 1.0)
