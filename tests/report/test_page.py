import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from fem_oed.report.design_page import write_report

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
        ({"upper_bound": None, "case": None}, "a better design may exist", "proved"),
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
