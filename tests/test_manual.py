"""The manual's examples run, and its links lead somewhere."""

import json
import os
import re
import subprocess

import pytest
from support import BIN, ROOT

import fem_oed as oed


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def executed(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


def test_readme():
    design = executed("README.md")["design"]
    assert len(design.indices) == 5 and design.phi > design.random_designs["mean"]
    plotter = design.plot(off_screen=True)
    assert type(plotter).__name__ == "Plotter"
    plotter.close()


def test_python_page():
    names = executed("docs/reference/python.md")
    design, estimated, robust = names["design"], names["estimated"], names["robust"]
    assert design.phi == pytest.approx(names["information"](design.indices))
    assert abs(estimated.phi - design.phi) < 4 * estimated.standard_error
    assert names["sturdy"].value == pytest.approx(robust(names["sturdy"].indices))
    assert names["focused"].target_std_posterior < names["focused"].target_std_prior
    assert names["draws"].shape == (25 * 25, 5, 10)


def test_unknowns_page():
    names = executed("docs/guides/find-sources.md")
    promised, found = names["design"].unknowns["leak"], names["estimate"].unknowns["leak"]
    assert found["std"] == pytest.approx(promised["std_posterior"]) and found["std"] < 0.1
    assert abs(found["mean"] - 0.5) < 3 * found["std"]


def test_designs_page(tmp_path):
    design = executed("docs/guides/many-winds.md")["design"]
    assert design.proved_optimal and design.worst_loss["target_std_posterior"] <= 0.5
    texts = [
        *blocks("docs/guides/many-winds.md", "csv"),
        *blocks("docs/guides/many-winds.md", "toml"),
    ]
    for name, text in zip(("sites.csv", "rose.csv", "town.toml"), texts, strict=True):
        (tmp_path / name).write_text(text, "utf-8")
    town = oed.evaluate(
        oed.load_case(tmp_path / "town.toml"), ["School", "Depot", "Garden", "Quay"]
    )
    assert (town.cost, town.warnings, town.worst_loss["names"]) == (9, [], ["Depot"])
    assert town.worst_loss["target_std_posterior"] == pytest.approx(0.4014, abs=1e-4)


def test_fitting_page():
    fitted = executed("docs/guides/fit-a-case.md")["fitted"]
    for name, true in {"kept": 0.8, "noise": 0.3}.items():
        assert abs(fitted.values[name] - true) < 3 * fitted.standard_errors[name] < 0.25


def test_flow_page():
    names = executed("docs/guides/flow.md")
    flushed = names["aquifer"].trajectory(1.0).mean(axis=0)
    assert flushed[0] == 1 > flushed[1] > flushed[2] > 0


def test_tutorial(tmp_path):
    for name, language in (("pond.geo", "c"), ("sites.csv", "csv"), ("pond.toml", "toml")):
        (tmp_path / name).write_text(blocks("docs/tutorial.md", language)[0], "utf-8")
    done = subprocess.run(
        ["bash", "-ec", "".join(blocks("docs/tutorial.md", "sh"))],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Warning:") == done.stderr.count("fit the case too well") == 1
    design = json.loads((tmp_path / "pond-out" / "design.json").read_text("utf-8"))
    assert done.stdout.count("proved") == 2
    assert 1200 < design["cost"] <= 2000 and design["sensors"][0]["fixed"]
    assert design["route"].endswith("saved")
    for name in ("report.html", "estimate.pvd", "estimate.png"):
        assert (tmp_path / "pond-out" / name).exists()


def test_links():
    for page in [
        ROOT / "README.md",
        *ROOT.glob("demos/*/README.md"),
        *(ROOT / "docs").rglob("*.md"),
    ]:
        for link in re.findall(r'(?:\]\(|src=")([\w./#-]+)[)"]', page.read_text("utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page, link)
