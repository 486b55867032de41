"""Diagnostics and validation, against dense algebra and the rates that they promise."""

import numpy as np
import pytest
from joint import Joint, Mixture, assimilated
from scipy.linalg import toeplitz

import fem_oed as oed
from fem_oed.api.scoring import long_route
from fem_oed.fitting.diagnostics import diagnose

TIMES, SENSORS = 30, 5


class Dense:
    def __init__(self, covariance):
        self.inverse = np.linalg.inv(covariance)

    def solve(self, block):
        return self.inverse @ block

    def precision_diagonal(self):
        return self.inverse.diagonal()


@pytest.fixture(scope="module")
def network():
    """A diagnosis of seeded readings with gaps, after a change to them."""
    signal = np.kron(toeplitz(0.8 ** np.arange(TIMES)), toeplitz(0.7 ** np.arange(SENSORS)))
    taken = np.random.default_rng(0).random((TIMES, SENSORS)) > 0.1
    covariance = (signal + 0.04 * np.eye(len(signal)))[np.ix_(taken.ravel(), taken.ravel())]
    factor, precision = np.linalg.cholesky(covariance), Dense(covariance)

    def diagnosis(seed, scale=1.0, added=0.0):
        table = np.full(taken.shape, np.nan)
        table[taken] = scale * factor @ np.random.default_rng(seed).normal(size=len(factor))
        return diagnose(precision, table + added, np.arange(TIMES, dtype=float))

    return diagnosis


def test_false_alarms_come_in_at_most_one_run_in_twenty(network):
    found = [network(seed) for seed in range(2000)]
    alarms = np.mean([bool(each.misfit or each.drifts or each.outliers) for each in found])
    assert 0.025 < alarms <= 0.05 + 2 * np.sqrt(0.05 / 2000)


def test_wrong_sizes_are_told_and_blame_no_sensor(network):
    large = [network(seed, scale=3) for seed in range(50)]
    assert all(each.misfit == "large" for each in large)
    assert sum(bool(each.drifts or each.outliers) for each in large) <= 8
    assert all(network(seed, scale=0.6).misfit == "small" for seed in range(50))


def test_a_drift_and_an_outlier_are_named_and_their_neighbours_are_not(network):
    added = np.zeros((TIMES, SENSORS))
    added[:, 1], added[12, 3] = np.linspace(0, 8, TIMES), 9
    found = [network(seed, added=added) for seed in range(50)]
    assert all(each.drifts[0].sensor == 1 and each.outliers[0][:2] == (12, 3) for each in found)
    assert sum(len(each.drifts) + len(each.outliers) > 2 for each in found) <= 5
    ends = added[[0, -2], 1]  # its very last reading is missing
    assert np.mean([each.drifts[0][1:] for each in found], axis=0) == pytest.approx(ends, abs=0.3)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("seed", [1, 2])
def test_an_outlier_is_measured_as_dense_algebra_has_it(seed, long, monkeypatch):
    if long:
        monkeypatch.setattr(long_route, "LONG_TIMES", 0)
        monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    mix = Mixture(seed, bias=True)
    joint = Joint(mix)
    readings = assimilated(mix, joint, seed)[0]
    readings[1, 4] += 40
    rows = np.flatnonzero(~np.isnan(readings))
    residuals = (readings - (joint.forecast @ joint.read.T)[mix.observed]).ravel()[rows]
    inverse, place = np.linalg.inv(joint.innovation(rows)), rows.tolist().index(10)

    estimate = oed.assimilate(mix.problem, readings)
    found = estimate.diagnostics["outliers"][0]
    assert (estimate.route == long_route.FILTER) == long
    assert (found["sensor"], found["time"]) == ("4", mix.time.reading_times[1])
    assert found["deviations"] == pytest.approx(
        inverse[place] @ residuals / np.sqrt(inverse[place, place])
    )
    assert estimate.diagnostics["cost_ratio"] == pytest.approx(2 * estimate.cost / len(rows))
    assert any("outlier" in note and "sensor '4'" in note for note in estimate.warnings)


def test_readings_of_other_sensors_are_held_out_and_scored():
    mix = Mixture(3, bias=True, noise="by time")
    joint = Joint(mix)
    readings, _, moments = assimilated(mix, joint, 3)
    forecast = (joint.forecast @ joint.read.T)[mix.observed]
    shape, held = readings.shape, np.random.default_rng(0).normal(0, 0.3, len(readings))
    change, std = (each.reshape(shape)[:, 0] for each in moments(joint.readings))
    errors, spread = held - change, np.hypot(std, np.sqrt(joint.R.diagonal()).reshape(shape)[:, 0])
    readings[:, 0] = forecast[:, 0] + held

    estimate = oed.assimilate(mix.problem, readings, sensors=[1, 2, 3, 4, 5])
    assert estimate.record()["validation"] == {
        "count": len(held),
        "rmse": pytest.approx(np.sqrt(np.mean(errors**2))),
        "coverage": np.mean(np.abs(errors) <= 1.96 * spread),
    }
    assert np.isnan(estimate.readings[:, 0]).all() and "held out" in estimate.summary()
    assert oed.assimilate(mix.problem, readings).validation is None
