"""Scenarios, groups, limits, failures and goals, as a case file states them."""

import csv
import itertools
import json

import numpy as np
import pytest
from support import command

import fem_oed as oed
from fem_oed.api.checking import check
from fem_oed.api.scoring import long_route
from fem_oed.case.sensor_names import parse_sensors

pytestmark = pytest.mark.usefixtures("few_random_designs")
CASE = """
[parameters]
wind = 0.4

[mesh]
interval = [0, 1]
cells = 12

[model]
diffusivity = 0.05
velocity = "wind"
source = 1

[time]
start = 2025-01-01
unit = "d"
end = 3
steps = 6
windows = 3

[background]
std = 1
correlation_length = 0.4

[model_error]
kind = "bilaplacian"
std = 0.2
correlation_length = 0.3

[truth]
initial = "x"

[sensors]
file = "sites.csv"
noise_std = 0.1

[design]
count = 2
"""
SITES = """name,x,Mast,visit,type,own
A,0.1,,,gas,a
B1,0.3,B,,dust,b
V1,0.45,Van,2025-01-02,gas,c
B2,0.6,B,,dust,d
V2,0.75,Van,2025-01-04,gas,e
C,0.9,,,,f
"""
ROSE = "Name;Weight;wind (m/d);model.reaction\nwest;75 %;0,4;\neast;25 %;-0,3;0,5\n"
LISTED = [
    {"name": "west", "weight": 3},
    {"name": "east", "set": {"parameters.wind": -0.3, "model": {"reaction": 0.5}}},
]
GROUPED = {"sensors.bundle": "mast", "sensors.when": "visit"}
VARIANCE = {"design.criterion": "variance"}


@pytest.fixture
def load(tmp_path):
    def load(settings=None, sites=SITES, rose=ROSE):
        for name, text in (("case.toml", CASE), ("sites.csv", sites), ("rose.csv", rose)):
            (tmp_path / name).write_text(text, "utf-8")
        return oed.load_case(tmp_path / "case.toml", set=settings)

    return load


def one(settings):
    return {"scenarios.list": [{"name": "odd", "set": settings}]}


@pytest.mark.parametrize("criterion", [{}, VARIANCE])
def test_what_changes_nothing_gives_the_plain_result(load, criterion):
    plain = oed.place(load(criterion)).record()
    trivial = [{"sensors.bundle": "own"}, {"design.failures": 0}, one({})]
    for settings in [*trivial, one({}) | {"scenarios.combine": "worst"}]:
        found = oed.place(load(criterion | settings)).record()
        assert [each["index"] for each in found["sensors"]] == [
            e["index"] for e in plain["sensors"]
        ]
        for key in plain.keys() - {"case", "sensors", "failure_loss"}:
            assert found[key] == plain[key], key


def test_scenarios_are_the_case_with_their_settings(load, tmp_path):
    versions = load(), load({"parameters.wind": -0.3, "model.reaction": 0.5})
    phis = [oed.evaluate(each, [0, 3]).phi for each in versions]
    for settings in ({"scenarios.list": LISTED}, {"scenarios.file": "rose.csv"}):
        found = oed.evaluate(load(settings), [0, 3])
        listed = [(each["name"], each["weight"], each["value"]) for each in found.scenarios]
        assert listed == [("west", 0.75, phis[0]), ("east", 0.25, phis[1])]
        assert found.value == pytest.approx(0.75 * phis[0] + 0.25 * phis[1])
    problems = found.problem.plan.scenarios.problems
    west, east = (problems[name].prior.uncertainties[0].covariance for name in ("west", "east"))
    assert west is east


def test_each_scenario_is_saved_and_survives_a_change_to_another(load, tmp_path):
    def routes(rose):
        design = oed.place(load({"scenarios.file": "rose.csv"}, rose=rose), cache=tmp_path / "out")
        return [part.endswith("saved") for part in design.route.split("; ")]

    assert [routes(ROSE), routes(ROSE)] == [[False], [True]]
    assert routes(ROSE.replace("-0,3", "-0,2").replace("75", "60")) == [True, False]
    assert len(list((tmp_path / "out").glob("*.npz"))) == 2


def test_scenarios_of_noise_share_one_sweep(load, tmp_path):
    entries = [{"name": str(std), "set": {"sensors.noise_std": std}} for std in (0.3, 0.02, 0.1)]
    design = oed.place(load({"scenarios.list": entries}), cache=tmp_path / "out")
    assert len(list((tmp_path / "out").glob("*.npz"))) == 1
    for entry in design.scenarios:
        alone = load({"sensors.noise_std": float(entry["name"])})
        assert entry["value"] == pytest.approx(oed.evaluate(alone, design.indices).value)


def test_a_design_of_groups_is_what_assimilation_reads(load, tmp_path):
    problem = load(GROUPED | VARIANCE | {"design.target.points": "sites"})
    design = oed.place(problem, 2, fixed=["Van"], forbidden=["A", "C"])
    assert problem.candidates.names == ["A", "B", "Van", "C"] and design.cost == 2
    design.save(tmp_path / "out", pictures=False)
    chosen = parse_sensors(str(tmp_path / "out" / "design.json"), problem)
    readings = oed.synthetic_readings(problem, chosen)
    times, sites = np.nonzero(~np.isnan(readings[:, [0, 2, 4, 5]]))
    assert (times.tolist(), sites.tolist()) == ([1, 3], [1, 2])
    assert not np.isnan(readings[:, [1, 3]]).any()
    left = np.sqrt(np.mean(oed.assimilate(problem, readings).std ** 2))
    assert design.target_std_posterior == pytest.approx(left)

    written = (tmp_path / "out" / "sensors.csv").read_text("utf-8")
    again = load({"sensors.bundle": "bundle", "sensors.when": "when"}, sites=written)
    found = oed.evaluate(again, "all")
    assert (found.names, found.cost, found.phi) == (["B", "Van"], 2, pytest.approx(design.phi))


def test_samples_by_name_and_within_limits(load):
    limits = [
        {"by": "time", "at_most": 2},
        {"by": "site", "at_most": 1},
        {"by": "Type", "at_most": 2},
    ]
    settings = {"sensors.choose_times": True, "design.limits": limits, "design.count": 4}
    problem = load(settings | {"design.forbidden": ["a"], "design.fixed": ["C@2025-01-03"]})
    assert problem.candidates.names[2 * 6 + 5] == "C@2025-01-03"
    assert parse_sensors("B1", problem) == [1, 7, 13, 19]
    design = oed.place(problem)
    taken = design.taken
    assert 17 in design.indices and taken.sum() == 4 and not taken[:, 0].any()
    assert taken.sum(axis=0).max() == 1 and taken.sum(axis=1).max() <= 2
    estimated = oed.evaluate(problem, design.indices, estimator="xnystrace", samples=12)
    assert estimated.phi == pytest.approx(design.phi, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"scenarios.list": [{"name": "a", "weight": -1}]},
            r"list\[0\].weight: must be at least 0",
        ),
        ({"scenarios.list": [{"name": "a", "weight": 0}]}, "weights are 0"),
        ({"scenarios.list": [{"name": "a"}] * 2}, "'a' is repeated"),
        (one({"mesh.cells": 5}), "'odd': cannot set 'mesh.cells', since all .* share the mesh"),
        (one({"sensors": {"file": "b.csv"}}), "share the sites"),
        (one({"time.steps": 12}), "share the times"),
        (one({"parameters.wnd": 1}), "'odd': parameters.wnd: has no effect.*'wind'"),
        (one({"model.diffusivity": "y"}), "'odd': model.diffusivity"),
        ({"design.failures": 2}, "failures is 2, and the design has 2 sensors"),
        (
            {"design.limits": [{"by": "kind", "at_most": 1}]},
            "no column 'kind', which design.limits",
        ),
        (
            {"design.limits": [{"by": "type", "at_most": 1}], "design.count": 4},
            "count = 4 cannot be had with these limits, which allow 3",
        ),
        (
            {"design.limits": [{"by": "type", "at_most": 1}], "design.fixed": ["A", "V2"]},
            "at most 1 with type 'gas', and more are fixed: sites A, V2",
        ),
        ({"design.goal": 0.1} | VARIANCE, "count: contradicts 'goal'"),
        ({"design.goal": 0.1, "design.count": None}, "goal: is a standard deviation"),
        (GROUPED | {"time.read_until": 2}, "row 6: column 'visit': no sensor reads at 2025-01-04"),
        ({"sensors.when": "x"}, "row 2: column 'x': 0.1 .* is not 0 or a window's end"),
        (GROUPED | {"design.method": "gks"}, "for whole sites in one scenario"),
    ],
)
def test_messages_name_the_cause(load, settings, message):
    for run in (oed.place, check) if "design.failures" in settings else (oed.place,):
        with pytest.raises(oed.InputError, match=rf"(?s)^\S+case\.toml: .*{message}"):
            run(load(settings))


@pytest.mark.parametrize(
    ("rose", "message"),
    [
        ("name,weight,wind\na,-1,2\n", "row 2: column 'weight': -1 is negative"),
        ("name,weight,wind\na,,2\n", "row 2: column 'weight'"),
        ("name,frequency,wind\na,3,2\n", "column 'frequency' is no parameter"),
        ("name,weight,wind\na,1,calm\n", "row 2: column 'wind'"),
        ("name,weight,wind\na,1,2\nTotal,1,\n", "looks like a summary"),
        ("name,weight,mesh.cells\na,1,20\n", "share the mesh"),
    ],
)
def test_a_bad_table_of_scenarios(load, rose, message):
    with pytest.raises(oed.InputError, match=message):
        load({"scenarios.file": "rose.csv"}, rose=rose)


def test_scenarios_from_python(load):
    problem, east = load(), load({"parameters.wind": -0.3, "model.reaction": 0.5})
    scenarios = oed.Scenarios({"west": problem, "east": east}, {"east": 1, "west": 3})
    from_case = oed.place(load({"scenarios.list": LISTED}))
    assert oed.place(problem, scenarios=scenarios).scenarios == from_case.scenarios
    others = {
        "candidates": load(sites=SITES.replace("0.9", "0.95")),
        "mesh": load({"mesh.cells": 9}),
    }
    for what, other in others.items():
        with pytest.raises(oed.InputError, match=f"'b' differs from the problem in its {what}"):
            oed.place(problem, scenarios=oed.Scenarios({"a": problem, "b": other}))
    with pytest.raises(oed.InputError, match="weight of scenario 'a' is -1"):
        oed.Scenarios({"a": problem}, [-1])


def test_a_goal_that_all_sites_miss_says_what_they_reach(load):
    problem = load(VARIANCE)
    reached = oed.evaluate(problem, "all").target_std_posterior
    with pytest.raises(oed.InputError, match=f"all 6 permitted sites together .* {reached:.4g}"):
        oed.place(problem, goal=0.99 * reached)
    assert len(oed.place(problem, goal=reached).indices) == 6


def test_a_goal_is_met_but_not_proved_where_the_variance_is_an_estimate(load, monkeypatch):
    exact = oed.place(load(VARIANCE), 3)
    monkeypatch.setattr("fem_oed.assimilation.variances.is_small", lambda prior: False)
    monkeypatch.setattr("fem_oed.assimilation.variances.suits_low_rank", lambda posterior: False)
    goal = 1.1 * exact.target_std_posterior
    design = oed.place(load(VARIANCE), goal=goal)
    assert design.target_std_error > 0 and design.target_std_posterior <= goal
    assert not (design.proved_optimal or design.goal["proved_cheapest"])


def test_a_goal_is_met_under_a_vague_prior(load):
    tank = {"enters": "source", "at": [0.2], "std": 1e5}
    problem = load(VARIANCE | {"unknowns.tank": tank, "design.target.unknowns": ["tank"]})
    best = min(oed.evaluate(problem, [site]).target_std_posterior for site in range(6))
    design = oed.place(problem, goal=0.9 * best)
    assert len(design.indices) > 1 and design.target_std_posterior <= 0.9 * best
    assert not design.goal["proved_cheapest"]


def make_long(monkeypatch):
    """The one excerpt of so short a record is the whole of it."""
    for name in ("LONG_TIMES", "LONG_ROWS"):
        monkeypatch.setattr(long_route, name, 0)
    monkeypatch.setattr(long_route, "fits_whole", lambda prior, rows: False)
    monkeypatch.setattr("fem_oed.api.scoring.combined.fits_whole", lambda prior, rows: False)


WORST = VARIANCE | {"scenarios.list": LISTED, "scenarios.combine": "worst"}
ON_LONG_RECORDS = {
    "failures": {"scenarios.list": LISTED, "design.failures": 1, "design.count": 3},
    "masts": WORST | {"sensors.bundle": "mast", "sensors.bias_std": 0.1},
    "goal": VARIANCE | {"design.count": None, "design.goal": 0.2, "design.failures": 1},
}


@pytest.mark.parametrize("name", ON_LONG_RECORDS)
def test_a_long_record_is_searched_on_excerpts_and_scored_by_filters(load, monkeypatch, name):
    problem = load(ON_LONG_RECORDS[name])
    short = oed.place(problem)
    make_long(monkeypatch)
    long = oed.place(problem)
    assert long.route == "Kalman filter, searched on excerpts" and long.upper_bound is None
    assert long.indices == short.indices and long.value == pytest.approx(short.value)
    assert long.goal == (short.goal and short.goal | {"proved_cheapest": False})
    for found, expected in zip(long.scenarios or (), short.scenarios or (), strict=True):
        assert found["best_alone"]["value"] == pytest.approx(expected["best_alone"]["value"])


@pytest.mark.parametrize("settings", [{}, VARIANCE, ON_LONG_RECORDS["failures"]])
def test_a_long_record_has_a_typical_random_design(load, monkeypatch, settings):
    problem = load(settings)
    designs = itertools.combinations(range(6), problem.plan.count)
    values = {design: oed.evaluate(problem, design).value for design in designs}
    make_long(monkeypatch)
    long = oed.place(problem)
    typical = long._typical()
    assert long.random_designs is None
    assert typical["value"] == pytest.approx(values[tuple(typical["sensors"])])
    assert 0.2 < np.mean(np.array([*values.values()]) < typical["value"]) < 0.8


def test_what_a_long_record_refuses(load, monkeypatch):
    problem = load(VARIANCE)
    reached = oed.evaluate(problem, "all").target_std_posterior
    make_long(monkeypatch)
    with pytest.raises(oed.InputError, match=f"all 6 permitted sites together .* {reached:.4g}"):
        oed.place(problem, goal=0.99 * reached)
    with pytest.raises(oed.CapabilityError, match="With when or choose_times, the search needs"):
        oed.place(load(GROUPED))


def test_the_command_and_its_report(load, tmp_path):
    load()
    text = CASE.replace("noise_std = 0.1", 'noise_std = 0.1\nbundle = "mast"\nwhen = "visit"')
    text += 'criterion = "variance"\n[scenarios]\nfile = "rose.csv"\ncombine = "worst"\n'
    (tmp_path / "case.toml").write_text(text, "utf-8")
    done = command("place", "case.toml", "--goal", "0.6", "--failures", "1", cwd=tmp_path)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    record = json.loads((tmp_path / "case-out" / "design.json").read_text("utf-8"))
    assert (
        record["goal"] == {"std": 0.6, "proved_cheapest": True}
        and "count" not in record["case"]["design"]
    )
    assert record["target_std_posterior"] < record["worst_loss"]["target_std_posterior"] <= 0.6
    page = (tmp_path / "case-out" / "report.html").read_text("utf-8")
    assert "How many are enough?" in page and "How does it do in each scenario?" in page
    with (tmp_path / "case-out" / "sensors.csv").open(encoding="utf-8-sig") as file:
        bundles = {row["bundle"] for row in csv.DictReader(file)}
    assert bundles == {sensor["name"] for sensor in record["sensors"]}
