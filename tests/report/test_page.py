import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from fem_oed.report import summaries
from fem_oed.report.inputs import input_tables
from fem_oed.report.pages.design_page import write_report

NO_CHARTS = dict.fromkeys(["gain_curve", "failure_loss", "random_designs", "strong_design"])


class Page(HTMLParser):
    def __init__(self, folder, record, **parts):
        super().__init__()
        self.text, self.tags, self.links = "", set(), []
        write_report(folder / "report.html", record, **parts)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_whole_page_is_self_contained_and_names_stay_text(tmp_path, record):
    picture = tmp_path / "picture.png"
    Image.new("RGB", (2, 2)).save(picture)
    by_time = {"times": [0, 1], "prior": [2, 3], "posterior": [1, 0.5]}
    page = Page(tmp_path, record, sensor_picture=picture, std_picture=picture, std_by_time=by_time)
    assert not page.tags & {"script", "link", "b", "lake"}
    assert len(page.links) == 6
    assert all(link.startswith("data:image/") for link in page.links)
    names = [sensor["name"] for sensor in record["sensors"]]
    facts = ["2.5% more", "time limit", "adjoint sweep", "5000000.12", "is 15 nats, in place of 20"]
    facts += ["put 1 of 3 sensors elsewhere, for 5% less information", "60% more information than"]
    for words in [*names, *facts, *record["warnings"], "<lake>.msh", "from 3 to 0.5"]:
        assert words in page.text
    failures = ElementTree.fromstring(base64.b64decode(page.links[2].split(",")[1]))
    assert names[2] in failures.itertext()


@pytest.mark.parametrize(
    ("changes", "said", "unsaid"),
    [
        ({"proved_optimal": True, "time_limit_reached": False}, "It is proved", "time limit"),
        ({"upper_bound": None, "case": None}, "a better one may exist", "proved"),
        ({"linearised": True}, "linearis", "are estimates"),
        ({"about_target": True, "value": 7.0}, "about the target is 3.5 nats", "7 nats"),
        ({"unknowns": {"<b>": {"std_prior": 2, "std_posterior": 0.125}}}, "<b>", "Bias"),
        ({"exact": False}, "are estimates", "is exact"),
        ({"criterion": "custom", "value": -3.0, "upper_bound": -1.0}, "score is -3", "% more"),
        (
            {
                "criterion": "variance",
                "variance_removed": 0.75,
                "target_std_prior": 1.0,
                "target_std_posterior": 0.5,
            },
            "from 1 to 0.5",
            "The information is",
        ),
    ],
)
def test_summary_claims_only_what_holds(tmp_path, record, changes, said, unsaid):
    page = Page(tmp_path, record | NO_CHARTS | changes)
    assert said in page.text
    assert unsaid not in page.text
    assert not page.links


def test_a_year_of_hours_makes_a_small_page_without_the_analysis_it_lacks(tmp_path, record):
    for step in record["gain_curve"][:-1]:
        step["value"] = None
    hours = list(range(8760))
    record["failure_loss"], record["case"]["time"] = None, {"read_at": hours}
    prior, posterior = np.random.default_rng(0).uniform([[2], [1]], [[3], [2]], (2, 8760))
    page = Page(
        tmp_path, record, std_by_time={"times": hours, "prior": prior, "posterior": posterior}
    )
    assert "each sensor add" not in page.text
    assert "is lost" not in page.text
    assert "8,760 entries" in page.text
    assert len(page.links) == 2
    assert (tmp_path / "report.html").stat().st_size < 100_000


@pytest.mark.parametrize(
    ("values", "said", "hardly_matters"),
    [
        ([39.9, 39.96, 39.99], "0.1% more information than a typical random design", True),
        ([40, 40, 40], "the same information as a typical random design", True),
        ([30, 32, 39.99], "25% more information than a typical random design", False),
        ([4, 5, 6], "8 times the information of a typical random design", False),
        ([41, 50, 60], "20% less information than a typical random design", False),
    ],
)
def test_the_advantage_over_chance_is_given_its_size(
    tmp_path, record, values, said, hardly_matters
):
    drawn = {"count": 3, "values": values, "best": max(values), "share_beaten": 1.0}
    record |= NO_CHARTS | {"random_designs": drawn}
    for text in (Page(tmp_path, record).text, summaries.design(record)):
        assert said in text
        assert ("The choice hardly matters." in text) == hardly_matters


def test_a_design_of_all_candidates_is_not_compared_with_others(tmp_path, record):
    text = Page(tmp_path, record | {"candidates": 3}).text
    assert "random design" not in text and "Ignoring" not in text


def test_a_long_record_is_compared_with_its_one_typical_design(tmp_path, record):
    typical = {"typical_design": {"sensors": [1, 2, 4], "value": 32.0, "count": 21}}
    text = Page(tmp_path, record | NO_CHARTS | typical).text
    assert "25% more information than" in text and "middle one of 21" in text


@pytest.mark.parametrize(("value", "is_named"), [(39.0, True), (37.0, False)])
def test_a_smaller_design_is_named_if_it_does_nearly_as_well(tmp_path, record, value, is_named):
    designs = [{"count": 1, "cost": 2.5, "value": 20}, {"count": 2, "cost": 5, "value": value}]
    record |= NO_CHARTS | {"trade_off": {"by": "count", "designs": designs}}
    text = Page(tmp_path, record).text
    assert ("A smaller design" in text) == is_named
    assert ("with 2 sensors, at a cost of 5, there is 2.5% less information" in text) == is_named


@pytest.mark.parametrize("condition", ["dirichlet", "flux"])
def test_fixed_values_are_called_certain_only_if_there_are_any(record, condition):
    model = {"boundary": [{"where": "all", condition: 0}], "pin_dirichlet": True}
    [(_, table)] = input_tables(record | {"case": {"model": model}})
    assert ("Fixed boundary values are certain" in dict(table.rows)) == (condition == "dirichlet")


def test_the_inputs_are_in_words(record):
    record["report"] = {"unit": "mg/l", "length_unit": "m", "unknown_units": {"my_leak": "g/s"}}
    record["case"] = {
        "mesh": {"file": "../drafts/lake.msh"},
        "model": {"boundary": [{"where": "river", "dirichlet": 0}], "reaction": 0},
        "time": {"every": "3mo", "observe_initial": False},
        "background": {"std": 2, "correlation_length": 50},
        "unknowns": {"my_leak": {"std": 3, "unit": "g/s"}},
        "truth": {"initial": "x"},
    }
    assert {heading: dict(table.rows) for heading, table in input_tables(record)} == {
        "Domain": {"File": "lake.msh"},
        "Model": {"Boundaries": "river: fixed value 0"},
        "Time": {"Time between readings": "3 months", "Read at the start": "no"},
        "Initial state": {"Standard deviation": "2 mg/l", "Correlation length": "50 m"},
        "Unknown: my_leak": {"Standard deviation": "3 g/s"},
    }
    assert "truth" in input_tables(record | {"simulated": True})[-1][0]
