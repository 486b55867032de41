"""Results say how far they can be trusted, and pictures what they show."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
from problems import case, square
from support import DATA

import fem_oed as oed
from fem_oed.api import workspace
from fem_oed.api.pictures.design import std_scene
from fem_oed.criteria import criterion
from fem_oed.report.wording import moment


def test_a_variance_bound_stays_within_the_prior_variance(monkeypatch):
    monkeypatch.setattr(criterion, "_CEILING_ROWS", 0)
    design = oed.place(square(), 2, criterion="variance", time_limit=0)
    assert design.value < design.upper_bound == pytest.approx(design.target_std_prior**2)


@pytest.mark.parametrize("samples", [4, 5])
def test_few_samples_are_warned_of(samples):
    found = oed.evaluate(square(), estimator="slq", samples=samples)
    assert any("itself unreliable" in note for note in found.warnings) == (samples < 5)


def test_a_wild_reading_is_named():
    problem = square(diffusivity=0.2)
    readings = oed.synthetic_readings(problem, truth=oed.Truth(problem.model, problem.mean))
    # This truth is the forecast itself, which is closer than a draw would be.
    (close,) = oed.assimilate(problem, readings).warnings
    assert "fit the case too well" in close
    readings[3, 2], readings[0, 0] = -9999, np.nan
    misfit, outlier = oed.assimilate(problem, readings).warnings
    assert "do not fit the case" in misfit and "-9999, from sensor '2' at t = 1," in outlier
    masked = oed.assimilate(problem, np.ma.masked_equal(readings, -9999))
    assert not masked.diagnostics["outliers"] and np.isnan(masked.readings).sum() == 2


def test_the_record_has_what_python_asked_for():
    target = oed.Target(points=[[0.1, 0.2]])
    asked = {"fixed": {1}, "forbidden": range(2, 4), "criterion": "variance", "target": target}
    design = oed.place(case("small2d"), np.int64(2), method="greedy", **asked)
    stated = json.loads(json.dumps(design.record()))["case"]["design"]
    assert (stated["count"], stated["fixed"], stated["forbidden"]) == (2, [1], [2, 3])
    assert stated["target"]["points"] == [[0.1, 0.2]]
    for wrong in ({"fixed": 1}, {"target": {"times": [1]}}):
        with pytest.raises(oed.InputError, match=next(iter(wrong))):
            oed.place(design.problem, 2, **asked | wrong)


def test_a_dated_case_is_captioned_with_dates():
    problem = square(time=oed.TimeGrid(90, 6, 3, start=datetime(2024, 2, 29, 23, 59)))
    design = oed.place(problem, 2)
    found = design._shown.variances([0, 3])
    scene = std_scene(problem, problem.model.domain.grid(), found, [], None)
    assert list(scene.panels)[1:3] == [
        "With the design, 2024-02-29 23:59",
        "No readings, 2024-03-01 00:00:30",
    ]
    assert moment(0.25, datetime(2024, 1, 1, tzinfo=UTC)) == "2024-01-01 00:00:00.25"
    assert moment(1e12, datetime(2024, 1, 1)) == "t = 1e+12"


def small(**settings):
    return oed.load_case(DATA / "small2d.toml", set=settings)


def two_leaks(scale=1.0):
    """Two changing sources, of which the second is stated in units `scale` times as large."""
    changing = {"enters": "source", "correlation_time": 1}
    unknowns = {
        "a": changing | {"at": [0.25, 0.5], "std": 1},
        "b": changing | {"shape": f"x / {scale}", "std": scale},
    }
    return small(unknowns=unknowns)


def test_information_about_unknowns_needs_no_common_unit():
    target = oed.Target(unknowns=["a", "b"], times=[two_leaks().time.times[1]])
    usual, tiny = (
        oed.evaluate(two_leaks(s), [1, 3], criterion="eig", target=target) for s in (1, 1e-15)
    )
    assert tiny.value == pytest.approx(usual.value, rel=1e-7)


@pytest.mark.parametrize("criterion", ["eig", "variance"])
def test_a_target_that_no_site_sees_is_warned_of(criterion):
    unseen = {"enters": "source", "shape": "max(t - 100, 0)", "std": 1}
    problem = small(unknowns={"a": unseen, "b": unseen | {"shape": "x"}})
    for name in "ab":
        design = oed.place(problem, 2, criterion=criterion, target=oed.Target(unknowns=[name]))
        assert any("are arbitrary" in note for note in design.warnings) == (name == "a")


def test_few_of_many_sites_are_assimilated_from_their_own_columns(monkeypatch):
    readings = np.random.default_rng(0).normal(0, 0.1, (len(case("small2d").observed), 1))
    whole = oed.assimilate(case("small2d"), readings, sensors=[2])
    monkeypatch.setattr(workspace, "_FEW_ROWS", 0)
    monkeypatch.setattr(workspace, "_FEW_SENSORS", 0.5)
    few = oed.assimilate(small(), readings, sensors=[2])
    assert few.route == f"{whole.route}, by columns"
    assert np.allclose([few.mean, few.std], [whole.mean, whole.std], 1e-8, 1e-12)
