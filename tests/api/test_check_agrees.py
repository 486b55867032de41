"""`check` names the route that `place` takes, and refuses what `place` would."""

import pytest
from support import DATA

import fem_oed as oed
from fem_oed.api.checking import check
from fem_oed.api.scoring.long_route import is_long


def unknowns(windows, **settings):
    time = {"time.end": windows / 2, "time.steps": windows, "time.windows": windows}
    return oed.load_case(DATA / "unknowns.toml", set=time | settings)


def test_a_long_record_is_filtered_by_both():
    problem = unknowns(1340)
    assert check(problem)["route"] == "Kalman filter"
    assert oed.place(problem, method="greedy").route.startswith("Kalman filter")


@pytest.mark.parametrize("windows", [100, 600, 1340])
def test_both_refuse_what_does_not_fit(windows, monkeypatch):
    problem = unknowns(windows)
    monkeypatch.setenv("FEM_OED_MEMORY_GB", "0.0001")
    with pytest.raises(oed.InputError, match="GB") as by_check:
        check(problem)
    with pytest.raises(oed.InputError, match="GB") as by_place:
        oed.place(problem)
    assert str(by_check.value) in str(by_place.value)


def test_the_factorisations_of_a_changing_model_count():
    steady = check(unknowns(40))["memory_gb"]
    problem = unknowns(40, **{"model.diffusivity": "0.02 * (2 + sin(t))"})
    assert problem.model.kept_bytes > 0
    assert check(problem)["memory_gb"] > steady


def test_both_refuse_information_about_too_many_numbers():
    problem = unknowns(3000, **{"design.criterion": "eig", "design.target": {"points": "sites"}})
    for run in (check, oed.place):
        with pytest.raises(oed.CapabilityError, match="at most 100 numbers"):
            run(problem)


def test_both_refuse_a_search_that_does_not_fit_where_the_design_would(monkeypatch):
    many = {"mesh.cells": [40, 40], "sensors.grid.count": [25, 20], "unknowns": None}
    problem = unknowns(3000, **many, **{"design": {"count": 1, "criterion": "eig"}})
    monkeypatch.setenv("FEM_OED_MEMORY_GB", "0.5")
    for run in (check, oed.place):
        with pytest.raises(oed.InputError, match="information rate of 500 candidates needs"):
            run(problem)


def test_a_large_changing_model_is_scored_by_filters_sooner_but_searched_on_k(monkeypatch):
    monkeypatch.setattr("fem_oed.api.scoring.long_route.DENSE_LIMIT", 0)
    many = {"sensors.grid.count": [20, 10]}
    assert not is_long(unknowns(45, **many), 25)
    changing = unknowns(45, **many, **{"model.diffusivity": "0.02 * (2 + sin(t))"})
    assert is_long(changing, 25)
    assert check(changing)["route"] == "adjoint sweep, by columns"
