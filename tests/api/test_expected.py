"""The stored cases against values from an independent implementation."""

import numpy as np
import pytest
from problems import EXPECTED, case
from support import DATA

import fem_oed as oed

CASES = ["small2d", "heat1d_smooth", "advdiff2d", "advdiff2d_smooth"]


def near(value):
    return pytest.approx(value, rel=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("name", CASES)
def test_scores_and_heuristics(name):
    problem, expected = case(name), EXPECTED[name]
    assert problem.sensors.noise_std == near(expected["noise_std"])
    for key in ("some", "all", "some"):  # by its own sweep, and then from G
        result = oed.evaluate(problem, expected[key].get("sensors", "all"))
        assert result.phi == near(expected[key]["phi"])
        assert result.phi_strong == near(expected[key]["phi_strong"])
    for key in (key for key in expected if key.startswith("k=")):
        for method in ("greedy", "gks"):
            assert oed.place(problem, int(key[2:]), method=method).phi == near(
                expected[key][method]
            )


@pytest.mark.parametrize(("name", "k"), [("small2d", 4), ("heat1d_smooth", 5)])
def test_optimum_is_proved(name, k):
    design = oed.place(case(name), k, time_limit=60)
    assert design.proved_optimal
    assert design.phi == design.upper_bound == near(EXPECTED[name][f"k={k}"]["optimum"])


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["exact", "exhaustive"])
def test_variance_optimum(method):
    expected = EXPECTED["small2d"]["k=4"]["variance_optimum"]
    design = oed.place(case("small2d"), 4, criterion="variance", method=method, time_limit=60)
    assert design.proved_optimal
    assert design.indices == expected["sensors"]
    assert design.variance_removed == near(expected["variance_removed"])


@pytest.mark.ranks
def test_assimilation():
    estimate = oed.assimilate(case("small2d"), DATA / "small2d_readings.csv")
    expected = EXPECTED["small2d"]["small2d_readings.csv"]
    assert estimate.mean == near(np.array(expected["mean"]))
    assert estimate.std == near(np.array(expected["std"]))
    assert estimate.iterations <= 2
