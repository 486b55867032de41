"""The figures that reports and summaries add to a result, each against something independent."""

import html
import re

import numpy as np
import pytest
from problems import POINTS, Dense, square

import fem_oed as oed
from fem_oed.api.results.exceedance import chance_above
from fem_oed.operators.plan import Plan

STEP = np.array([[0.8, 0.1, 0], [0.3, 0.6, 0.1], [0, 0.4, 0.7]])
INLET, START = np.array([1.0, 0, 0]), np.array([1.0, 0.5, 0.2])
NAMES = ["upper", "<b>middle</b>", "lower"]
READINGS = np.array([[1.5, 0.2], [1.7, np.nan], [1.9, 1.4]])  # of the first two, at 0, 1 and 2


def lakes(limit=None, plan=None, **sensors):
    """Three lakes in a row, the first with an unknown inflow."""
    time = oed.TimeGrid(end=4, windows=4, read_until=2)
    return oed.Problem(
        oed.BlackBox(lambda state, window: STEP @ state, 3, time),
        sensors=oed.Sensors(np.eye(3), 0.6, names=NAMES, **sensors),
        background=0.25 * np.eye(3),
        model_error=0.04 * np.eye(3),
        unknowns={"inflow": oed.Unknown(INLET, std=0.3, unit="kg/d")},
        mean=START,
        plan=plan,
        report=oed.Report(title="Three lakes", quantity="salt", unit="g/l", limit=limit),
    )


@pytest.fixture(scope="module")
def weighted_runs():
    """Runs of the lakes from the prior, each weighted by how likely it makes the readings."""
    random, count = np.random.default_rng(0), 400_000
    inflow = 0.3 * random.standard_normal(count)
    states = [START + 0.5 * random.standard_normal((count, 3))]
    for _ in range(4):
        error = 0.2 * random.standard_normal((count, 3))
        states.append(states[-1] @ STEP.T + np.outer(inflow, INLET) + error)
    states = np.stack(states, axis=1)
    weights = np.exp(-np.nansum(((states[:, :3, :2] - READINGS) / 0.6) ** 2, axis=(1, 2)) / 2)
    return states, inflow, weights / weights.sum()


def estimated(limit, target=None):
    return oed.assimilate(lakes(limit), READINGS, sensors=[0, 1], target=target)


def text_of(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.S)).split()
    )


@pytest.mark.parametrize(
    ("limit", "target", "kind", "values"),
    [
        (1.3, oed.Target([1, 2], times=[4], mean=True), "mean", lambda x, _: x[:, 4, 1:].mean(1)),
        (0.4, oed.Target(unknowns=["inflow"]), "unknowns", lambda _, inflow: inflow),
        (2.2, oed.Target(times=[3, 4]), "sites", lambda x, _: x[:, 3:]),
        (3.0, None, "sites", lambda x, _: x),
    ],
)
def test_the_chance_of_exceeding_a_limit_is_that_of_weighted_runs(
    weighted_runs, limit, target, kind, values
):
    *runs, weights = weighted_runs
    above = values(*runs).reshape(len(weights), -1) > limit
    shares, found = weights @ above, estimated(limit, target).exceedance
    error = np.linalg.norm(weights * (above[:, shares.argmax()] - shares.max()))
    assert found["of"] == kind and 0.02 < found["chance"] < 0.98
    assert abs(found["chance"] - shares.max()) < 4 * error < 0.01
    assert weights @ above.any(axis=1) < found["any_at_most"] + 4 * error
    if kind == "sites":
        assert (found["name"], found["time"]) == ("upper", 4)


def test_a_value_that_is_known_passes_the_limit_or_does_not():
    assert chance_above(1.0, np.array([0.5, 1, 2]), np.zeros(3)).tolist() == [0, 0, 1]


def test_an_estimate_has_a_page_with_the_figures_of_its_summary(tmp_path):
    estimate = estimated(0.4, oed.Target(unknowns=["inflow"]))
    estimate.save(tmp_path)
    page = (tmp_path / "estimate.html").read_text("utf-8")
    chance = f"{estimate.exceedance['chance']:.0%} for inflow"
    assert re.search(f"Chance of exceeding 0.4 kg/d +{chance}", estimate.summary())
    assert f"limit of 0.4 kg/d is {chance}" in text_of(page)
    assert f"Misfit {estimate.cost:.4g} (about 2.5 is expected)" in text_of(page)
    assert "cost" not in (text_of(page) + estimate.summary()).lower()
    assert page.count("<img") == 2 and "<b>" not in page
    assert estimated(None).exceedance is None


@pytest.mark.ranks
def test_the_error_of_a_design_for_information_against_dense_algebra():
    problem = square()
    dense, design = Dense(problem), oed.place(problem, 3, fixed=[4])

    def error(sites, read=dense.O):
        covariance = dense.gain(dense.rows(sites))[1] if sites else dense.prior
        return pytest.approx(np.sqrt(np.diag(read @ covariance @ read.T).mean()), rel=1e-7)

    assert design.expected_error == {
        "of": "sites",
        "std_prior": error([]),
        "std_posterior": error(design.indices),
        "std_installed": error([4]),
    }
    target = oed.Target(points=POINTS[1:2], times=[1])
    found = oed.evaluate(problem, [0, 3], criterion="eig", target=target).expected_error
    at_target = dense.O[-len(POINTS) :][1:2]
    assert found == {
        "of": "target",
        "std_prior": error([], at_target),
        "std_posterior": error([0, 3], at_target),
    }


def test_installed_sensors_head_the_ranking():
    problem = square()
    dense, design = Dense(problem), oed.place(problem, 4, fixed=[1, 4])
    order = [step["index"] for step in design.gain_curve]
    assert set(order[:2]) == {1, 4} and max(map(dense.phi, order)) > dense.phi(order[0])
    for count, step in enumerate(design.gain_curve, 1):
        assert step["value"] == pytest.approx(dense.phi(order[:count]))
    assert dense.phi(order[:3]) > dense.phi([*order[:2], order[3]])


@pytest.mark.parametrize("criterion", ["eig", "variance"])
def test_a_page_opens_in_the_users_terms_and_agrees_with_the_summary(tmp_path, criterion):
    problem = lakes(costs=[100, 250, 400])
    design = oed.place(problem, 2, criterion=criterion, fixed=["lower"])
    design.save(tmp_path)
    text = text_of((tmp_path / "report.html").read_text("utf-8"))
    opening = text[: text.index("The sensors")]
    assert "Three lakes Install 1 new sensor at upper. Keep the installed sensor at lower." in text
    assert "The cost is 500, of which 100 is new." in opening
    assert not re.search("nats|Φ|sweep|prior|_", opening)
    rows = [" ".join(line.split()) for line in design.summary().splitlines()]
    ranking = rows[rows.index("2 of 3 sites") + 2 :][:3]
    assert " ".join(ranking) in text and ranking[1].startswith("lower")
    assert re.search(r"from [\d.]+ to [\d.]+ g/l", design.summary())[0] in opening


@pytest.mark.parametrize(
    ("plan", "design", "remarks"),
    [
        ({"count": 2, "budget": 350, "fixed": [0], "min_spacing": 1}, [0, 1], []),
        ({"count": 1}, [0, 1], ["It has 2 sites, where the count is 1."]),
        ({"budget": 450}, [0, 2], ["It costs 500, where the budget is 450."]),
        (
            {"fixed": ["upper"], "forbidden": ["lower"]},
            [2],
            ["It leaves out the installed upper.", "It uses the forbidden lower."],
        ),
        ({"min_spacing": 4}, [0, 2], ["It has sensors closer than 4: upper with lower."]),
        ({"min_spacing": 4, "fixed": [0, 2]}, [0, 2], []),
    ],
)
def test_an_evaluation_names_the_constraints_that_are_broken(plan, design, remarks):
    problem = lakes(plan=Plan(**plan), costs=[100, 250, 400], positions=[[0], [1], [3]])
    scores = oed.evaluate(problem, design)
    assert scores.breaches == scores.record()["breaches"] == remarks
    assert all(remark in scores.summary() for remark in remarks)
    assert ("Outside the constraints" in scores.summary()) == bool(remarks)


def test_an_evaluation_names_a_full_group_and_a_missed_goal():
    plan = Plan(criterion="variance", goal=0.01, limits=[oed.Limit("site", 1)])
    base = lakes()
    sensors = oed.Sensors(np.eye(3), 0.6, names=NAMES).grouped(choose_times=True)
    problem = oed.Problem(base.model, sensors=sensors, background=np.eye(3), plan=plan)
    full, missed = oed.evaluate(problem, ["upper@0", "upper@2", "lower@1"]).breaches
    assert "At most 1" in full and "2 with upper" in full and "lower" not in full
    assert missed.endswith("where the goal is 0.01.")


def test_a_notebook_shows_short_summaries_in_which_names_stay_text():
    problem = lakes()
    assert "Three lakes" in problem._repr_html_() and "3 sites" in problem._repr_html_()
    for result in (oed.place(problem, 3), oed.evaluate(problem, [1]), estimated(2.0)):
        shown = result._repr_html_()
        assert "<b>" not in shown
        assert text_of(shown) == " ".join(result.summary().split())
