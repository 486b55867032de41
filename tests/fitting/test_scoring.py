"""The search and its standard errors, on a series whose innovations have a closed form."""

import numpy as np
import pytest
from scipy.optimize import minimize

from fem_oed.fitting.fisher_scoring import Point, Search, Setting
from fem_oed.fitting.process import Innovations
from fem_oed.fitting.verdicts import maximum

TRUTH = np.array([3.0, 2.0, 4.0])  # the mean, the standard deviation and the correlation time
GUESS = [
    Setting("mean", 0.0),
    Setting("std", 1e-3, 0, positive=True, is_std=True),
    Setting("time", 300.0, 0, positive=True),
]


def series(seed, length=2000, time=TRUTH[2]):
    memory, values = np.exp(-1 / time), np.random.default_rng(seed).normal(size=length)
    for i in range(1, length):
        values[i] = memory * values[i - 1] + np.sqrt(1 - memory**2) * values[i]
    return TRUTH[0] + TRUTH[1] * values


def innovations(values, mean, std, time):
    memory, departures = np.exp(-1 / time), values - mean
    errors = np.r_[departures[0], departures[1:] - memory * departures[:-1]]
    fresh = np.r_[1, np.full(len(values) - 1, -np.expm1(-2 / time))]
    return Innovations(errors, np.log(std * np.sqrt(fresh)))


def fitted(settings, likelihood):
    search = Search(settings, lambda many: [likelihood(*each) for each in many], lambda _: None)
    found, verdicts = maximum(search, Point(search.start, likelihood(*search.values(search.start))))
    assert found.converged
    return search.values(found.point.place), verdicts, found.point.height


def test_values_are_within_their_standard_errors_as_often_as_they_should_be():
    scores = []
    for values in map(series, range(200)):
        found, verdicts, _ = fitted(GUESS, lambda *each, y=values: innovations(y, *each))
        scores.append((found - TRUTH) / [each.standard_error for each in verdicts])
    assert np.mean(np.abs(scores) < 1, axis=0) == pytest.approx([0.683] * 3, abs=0.08)
    assert np.mean(np.abs(scores) < 1.96, axis=0) == pytest.approx([0.95] * 3, abs=0.04)


@pytest.mark.parametrize(
    "unit, std, time", [(1, 1e4, 1e-3), (1e-9, 1e-3, 1.0), (1e7, 1.0, 1e5), (1, 1, 0.02)]
)
def test_a_poor_guess_reaches_the_maximum_that_scipy_finds_from_the_truth(unit, std, time):
    values = series(1)
    guess = [GUESS[0], GUESS[1]._replace(start=std), GUESS[2]._replace(start=time)]
    found, _, height = fitted(guess, lambda *each: innovations(unit * values, *each))
    best = minimize(lambda x: -innovations(values, *x).log_likelihood, TRUTH, method="Nelder-Mead")
    assert height == pytest.approx(-best.fun - len(values) * np.log(unit), abs=2e-3)
    assert found / [unit, unit, 1] == pytest.approx(best.x, rel=0.01)


def test_what_the_readings_leave_open_is_said():
    values = series(2)
    settings = [
        *GUESS,
        Setting("twin", 1.0),
        Setting("idle", 1.0),
        Setting("unused", 1.0, 0, 9, True),
    ]
    _, verdicts, _ = fitted(settings, lambda m, s, t, twin, *_: innovations(values, m + twin, s, t))
    mean, std, time, twin, idle, unused = verdicts
    assert "a change in twin undoes" in mean.problem and "a change in mean undoes" in twin.problem
    assert "no effect" in idle.problem and "no effect" in unused.problem
    assert [each.standard_error for each in (mean, twin, idle, unused)] == [None] * 4
    plain = fitted(GUESS, lambda *each: innovations(values, *each))[1]
    assert std.standard_error == pytest.approx(plain[1].standard_error, rel=0.01)
    assert time.problem is None


def test_limits_are_said():
    values = series(3)
    bounded = [Setting("mean", 0.0, -1, 1.5), GUESS[1], GUESS[2]._replace(start=1.0, upper=2.0)]
    found, verdicts, _ = fitted(bounded, lambda *each: innovations(values, *each))
    assert found[[0, 2]] == pytest.approx([1.5, 2.0])
    assert (
        verdicts[0] == (None, "ends at its upper limit, 1.5") and "limit, 2" in verdicts[2].problem
    )
    # A series that alternates is best explained with no memory at all.
    alternating = np.diff(series(4, time=0.01))
    _, verdicts, _ = fitted(GUESS, lambda *each: innovations(alternating, *each))
    assert verdicts[2] == (None, "ends at its lower limit: the readings cannot tell it from 0")


def test_the_search_steps_back_from_values_that_are_invalid():
    values = series(5)
    signed = [GUESS[0], Setting("std", 50.0), Setting("time", 0.5)]

    def likelihood(mean, std, time):
        return innovations(values, mean, std, time) if min(std, time) > 0 else None

    assert fitted(signed, likelihood)[2] == pytest.approx(fitted(GUESS, likelihood)[2], abs=2e-3)


def test_a_small_signed_value_is_not_taken_for_its_bound():
    values = 1e-10 * series(6)
    settings = [Setting("mean", 0.0, -1e-9, 1e-9), GUESS[1], GUESS[2]]
    found, verdicts, _ = fitted(settings, lambda *each: innovations(values, *each))
    assert abs(found[0] - 3e-10) < 3 * verdicts[0].standard_error
