"""Designs from a stand-in for a long record, against the best of all by the record's own K."""

import pytest
from support import DATA

import fem_oed as oed
from fem_oed.api.placing import long_search
from fem_oed.api.scoring import long_route
from fem_oed.records import excerpts

RECORD = {
    "time.end": 12,
    "time.steps": 30,
    "time.windows": 30,
    "model.diffusivity": 0.05,
    "unknowns": None,
    "model_error.correlation_time": None,
    "sensors.bias_std": None,
    "sensors.bias_time": None,
    "sensors.grid.count": [4, 2],
    "design.target": None,
}
CASES = {
    "weak errors": {"model_error.std": 0.002},
    "no errors, turning wind": {"model_error": None, "model.velocity": ["cos(t)/2", "sin(t)/2"]},
    "read only at the start": {"time.read_until": 0},
}


@pytest.mark.parametrize("criterion", ["eig", "variance"])
@pytest.mark.parametrize("case", CASES)
def test_the_start_counts(case, criterion, monkeypatch, few_random_designs):
    problem = oed.load_case(DATA / "unknowns.toml", set=RECORD | CASES[case])
    best = oed.place(problem, 2, criterion=criterion, method="exhaustive").value
    monkeypatch.setattr(long_route, "LONG_TIMES", 0)
    monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    monkeypatch.setattr(long_route, "fits_whole", lambda prior, rows: False)
    monkeypatch.setattr(long_search, "_AFFORDABLE", 0)
    monkeypatch.setattr(excerpts, "_LONGEST", 10)
    design = oed.place(problem, 2, criterion=criterion)
    assert "searched on" in design.route
    assert design.value >= 0.97 * best
    assert design.upper_bound is None or design.upper_bound >= best


def test_a_target_of_many_numbers_is_refused_only_if_the_design_needs_filters(monkeypatch):
    record = {"time.end": 11, "time.steps": 110, "time.windows": 110}
    problem = oed.load_case(DATA / "unknowns.toml", set=RECORD | record)
    request = {"criterion": "eig", "target": oed.Target(points=[[1, 0.5]])}
    best = oed.place(problem, 1, method="exhaustive", **request)
    monkeypatch.setattr(long_route, "LONG_ROWS", 300)
    monkeypatch.setattr(long_route, "fits_whole", lambda prior, rows: False)
    design = oed.place(problem, 1, **request)
    assert "searched on" in design.route and design.value == pytest.approx(best.value)
    with pytest.raises(oed.CapabilityError, match="at most 100 numbers, and this has 111"):
        oed.place(problem, 2, **request)


def test_an_early_target_is_searched_from_the_start(monkeypatch):
    problem = oed.load_case(DATA / "unknowns.toml", set=RECORD | CASES["no errors, turning wind"])
    request = {"criterion": "variance", "target": oed.Target(points=[[1, 0.5]], times=[4.8])}
    best = oed.place(problem, 2, method="exhaustive", **request)
    monkeypatch.setattr(long_route, "LONG_TIMES", 0)
    monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    monkeypatch.setattr(long_route, "fits_whole", lambda prior, rows: False)
    monkeypatch.setattr(long_search, "_AFFORDABLE", 0)
    design = oed.place(problem, 2, **request)
    assert design.target_std_posterior <= 1.02 * best.target_std_posterior


@pytest.mark.parametrize("criterion", ["eig", "variance"])
def test_excerpts_are_pooled_for_constant_leaks(criterion, monkeypatch, few_random_designs):
    places = {"a": [0.7, 0.4], "b": [1.1, 0.7], "c": [1.4, 0.3]}
    leaks = {name: {"enters": "source", "at": at, "std": 5} for name, at in places.items()}
    settings = {"unknowns": leaks, "background": None, "design.target": {"unknowns": ["a", "b"]}}
    settings |= {"model.velocity": ["cos(t/2)", "sin(t/2)"], "model.reaction": 3}
    problem = oed.load_case(DATA / "unknowns.toml", set=RECORD | settings)
    request = {"criterion": criterion, "failures": int(criterion == "eig")}
    best = oed.place(problem, 3, method="exhaustive", **request)
    monkeypatch.setattr(long_route, "LONG_TIMES", 0)
    monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    monkeypatch.setattr(long_route, "fits_whole", lambda prior, rows: False)
    monkeypatch.setattr(long_search, "_AFFORDABLE", 0)
    monkeypatch.setattr("fem_oed.api.scoring.combined.fits_whole", lambda prior, rows: False)
    design = oed.place(problem, 3, **request)
    assert "searched on" in design.route and design.indices == best.indices
    for name, stds in design.unknowns.items():
        assert stds == pytest.approx(best.unknowns[name])
