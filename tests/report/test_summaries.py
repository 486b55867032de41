import re

import pytest

from fem_oed.report import summaries
from fem_oed.report.estimate_findings import with_error

UNITS = {"unit": "mg/l", "unknown_units": {"tank": "g/s", "road": None}}
ESTIMATE = {
    "readings": 6,
    "iterations": 1,
    "cost": 2.5,
    "log_likelihood": -0.5,
    "prior_std": [[3, 3]],
    "std": [[1, 1]],
    "exact": True,
    "route": "adjoint sweep",
    "report": UNITS,
}


def lines(text):
    return [re.sub(" +", " ", line) for line in text.splitlines() if line]


def test_a_design_shows_its_unknowns_and_the_information_about_its_target(record):
    released = lines(summaries.design(record))
    assert not [line for line in released if "target" in line or "Unknown" in line]
    record |= {"about_target": True, "value": 7.0, "report": UNITS}
    record["unknowns"] = {"tank": {"std_prior": 2.0, "std_posterior": 0.25}}
    shown = lines(summaries.design(record))
    assert "Information about the target 3.5 nats" in shown
    assert shown[-1] == "tank 2 0.25 g/s"


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({}, "Error at the candidate sites from 3 to 1 mg/l"),
        ({}, "Misfit 2.5 (about 3 is expected)"),
        ({}, "Log likelihood -0.5"),
        ({"readings": 0}, "Readings none, so this is the prior"),
        (
            {"target_mean": {"mean": 4, "std": 0.5}},
            "Target 4.00 +- 0.50 mg/l, the state everywhere",
        ),
        ({"unknowns": {"tank": {"mean": 1.5, "std": 0.2}}}, "tank 1.50 0.20 g/s"),
        (
            {"unknowns": {"road": {"mean": [[3, 0], [1, -1]], "std": [2, 2]}}},
            "road -1 to 3 2 least to greatest",
        ),
    ],
)
def test_estimates(changes, line):
    assert line in lines(summaries.estimate(ESTIMATE | changes))


def test_a_design_shows_what_each_sensor_adds_only_if_that_is_known(record):
    assert lines(summaries.design(record))[1:3] == [
        "Sensor Position Cost Adds (nats) Status",
        f"{record['sensors'][0]['name']} 500004.25, 5000000.12 2.5 10 installed",
    ]
    for step in record["gain_curve"][:-1]:
        step["value"] = None
    shown = lines(summaries.design(record | {"failure_loss": None}))
    assert shown[1] == "Sensor Position Cost Status"
    assert shown[2].endswith("5000000.12 2.5 installed")


@pytest.mark.parametrize(
    ("mean", "std", "text"),
    [
        (39.657, 2.704, "39.7 ± 2.7"),
        (1093.2, 690.4, "1,093 ± 690"),
        (-0.001, 0.0996, "0.00 ± 0.10"),
        (1.2341e-9, 2.1e-11, "1.234e-09 ± 2.1e-11"),
        (3.25, 0, "3.25 ± 0"),
    ],
)
def test_an_estimate_has_the_digits_that_its_error_supports(mean, std, text):
    assert with_error(mean, std, None) == text
