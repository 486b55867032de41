"""The manual's examples run and print what it quotes, its links lead somewhere, and it is whole."""

import json
import re
import shlex
import subprocess
import tomllib

import numpy as np
import pytest
import typer
from support import BIN, ROOT

import fem_oed as oed
from fem_oed import cli
from fem_oed.case import schema
from fem_oed.case.value_types import Section

PAGES = [ROOT / "README.md", *ROOT.glob("demos/*/README.md"), *(ROOT / "docs").rglob("*.md")]
COMMAND = typer.main.get_command(cli.app)


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def fenced(page):
    return re.findall(r"```(\w+)\n(.*?)```", text_of(page), re.S)


def blocks(page, language):
    return [code for kind, code in fenced(page) if kind == language]


def executed(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


def commands(script):
    lines = script.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def squeezed(text):
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Save a page's files, type its commands, and compare the output that it quotes."""
    monkeypatch.chdir(tmp_path)

    def type_in(words):
        if words[0] != "fem-oed":
            subprocess.run([BIN / words[0], *words[1:]], check=True, timeout=60)
            return
        # Pictures are tested elsewhere, and a busy machine must not cut a search short.
        extra = ["--no-plot"] * (words[1] != "init") + ["--time-limit=100"] * (words[1] == "place")
        COMMAND.main([*words[1:], *extra], standalone_mode=False)

    def follow_page(page, **files):
        for language, name in files.items():
            (tmp_path / name).write_text(blocks(page, language)[0], "utf-8")
        printed = ""
        for kind, code in fenced(page):
            if kind == "sh":
                for words in commands(code):
                    type_in(words)
                printed = capsys.readouterr().out
            elif kind == "text":
                assert [line for line in squeezed(code) if line not in squeezed(printed)] == []

    return follow_page


def result(path):
    with open(path, encoding="utf-8") as file:
        return json.load(file)


def assert_quoted_from(page, case):
    def is_within(part, whole):
        if not isinstance(part, dict):
            return part == whole
        return all(is_within(value, whole[key]) for key, value in part.items())

    for code in blocks(page, "toml"):
        assert is_within(tomllib.loads(code), tomllib.loads(text_of(case)))


def code_words(*pages):
    """The words that some pages set as code within their text."""
    prose = re.sub(r"```.*?```", "", "".join(map(text_of, pages)), flags=re.S)
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", prose))))


def test_readme():
    design = executed("README.md")["design"]
    assert len(design.indices) == 5 and design.phi > design.random_designs["mean"]
    plotter = design.plot(off_screen=True)
    assert type(plotter).__name__ == "Plotter"
    plotter.close()


def test_ci_calls_the_readme_s_test_command():
    assert ["make", "test"] in commands(blocks("README.md", "sh")[0])
    assert ["make", "test"] in commands(text_of(".ci/run"))


def test_tutorial(follow):
    follow("docs/tutorial.md", c="pond.geo", csv="sites.csv", toml="pond.toml")
    design, larger = result("pond-out/design.json"), result("pond-2000/design.json")
    assert design["cost"] <= 1200 < larger["cost"] and design["warnings"] == []
    assert result("pond-out/evaluation.json")["route"].endswith("saved")
    weak, strong = result("pond-out/estimate.json"), result("pond-strong/estimate.json")
    assert weak["readings"] == 7 * len(design["sensors"]) and weak["warnings"] == []
    assert strong["diagnostics"]["misfit"] == "large"
    assert np.mean(strong["std"]) < np.mean(weak["std"])
    keys = {*design, *weak, *result("pond-out/evaluation.json")}
    assert keys - code_words("docs/reference/results.md") == set()


def test_sources_page(follow):
    page = "docs/guides/find-sources.md"
    follow(page)
    assert_quoted_from(page, "fem_oed/case/examples/leaks/case.toml")
    names = executed(page)
    promised, found = names["design"].unknowns["leak"], names["estimate"].unknowns["leak"]
    assert found["std"] == pytest.approx(promised["std_posterior"]) and found["std"] < 0.1
    assert abs(found["mean"] - 0.5) < 3 * found["std"]


def test_network_page():
    """Its fit takes minutes, so its commands are only parsed, below."""
    assert_quoted_from("docs/guides/thin-a-network.md", "demos/pm10/case.toml")


def test_winds_page(follow):
    follow("docs/guides/many-winds.md", csv="rose.csv", toml="town.toml")
    design = executed("docs/guides/many-winds.md")["design"]
    wet, dry = (each["value"] for each in design.scenarios)
    assert design.proved_optimal and design.value == pytest.approx((wet + 3 * dry) / 4)


def test_campaign_page(follow):
    follow("docs/guides/plan-a-campaign.md", csv="sites.csv", toml="town.toml")
    design = executed("docs/guides/plan-a-campaign.md")["design"]
    assert design.proved_optimal and design.worst_loss["target_std_posterior"] <= 0.5
    assert design.taken.sum(axis=1).max() <= 2


def test_fitting_page():
    fitted = executed("docs/guides/fit-a-case.md")["fitted"]
    for name, true in {"kept": 0.8, "noise": 0.3}.items():
        assert abs(fitted.values[name] - true) < 3 * fitted.standard_errors[name] < 0.25
    assert set(fitted.record()) - code_words("docs/reference/results.md") == set()


def test_flow_page():
    names = executed("docs/guides/flow.md")
    flushed = names["aquifer"].trajectory(1.0).mean(axis=0)
    assert flushed[0] == 1 > flushed[1] > flushed[2] > 0


def test_python_page():
    names = executed("docs/reference/python.md")
    design, estimated, robust = names["design"], names["estimated"], names["robust"]
    assert design.phi == pytest.approx(names["information"](design.indices))
    assert abs(estimated.phi - design.phi) < 4 * estimated.standard_error
    assert names["sturdy"].value == pytest.approx(robust(names["sturdy"].indices))
    assert names["focused"].target_std_posterior < names["focused"].target_std_prior
    assert names["draws"].shape == (25 * 25, 5, 10)


def test_meshes_page(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert len(executed("docs/reference/meshes.md")["warm_side"].where) > 0


def test_the_least_case_runs(tmp_path):
    (tmp_path / "case.toml").write_text(blocks("docs/reference/case-file.md", "toml")[0], "utf-8")
    design = oed.place(oed.load_case(tmp_path / "case.toml"), method="greedy")
    assert len(design.indices) == 3 and design.warnings == []


def test_architecture_page():
    names = executed("docs/architecture.md")
    G, best = oed.gram(names["problem"]), names["best"]
    read = np.isin(np.arange(48) % 12, best.indices)
    left = G - G[:, read] @ np.linalg.solve(np.eye(12) + G[np.ix_(read, read)], G[read])
    assert best.proved_optimal
    assert best.value == pytest.approx(G.diagonal().max() - left.diagonal().max())

    step = 0.6 * np.eye(12) + 0.3 * np.roll(np.eye(12), 1, axis=0)
    reach = np.block([[np.zeros((24, 24))], [np.eye(12, 24)], [np.c_[step, np.eye(12)]]])
    shared = 0.5 * np.exp(-1 / 2)
    storm = reach @ np.kron([[1, shared], [shared, 0.25]], names["nearby"]) @ reach.T
    assert np.allclose(oed.gram(names["stormy"]), G + storm / 0.1**2)


def test_the_source_files_that_are_named_exist():
    for page in PAGES:
        for name in re.findall(r"`((?:\w+/)+\w+\.py)`", text_of(page)):
            assert (ROOT / name).exists() or (ROOT / "fem_oed" / name).exists(), (page, name)


def test_every_command_and_table_parses():
    for page in PAGES:
        for code in blocks(page, "toml"):
            assert set(tomllib.loads(code)) <= set(schema.Case.model_fields), page
        for words in commands("".join(blocks(page, "sh"))):
            if "fem-oed" in words and "docker" not in words:
                name, *arguments = words[words.index("fem-oed") + 1 :]
                COMMAND.commands[name].make_context(name, arguments)


def test_links():
    for page in PAGES:
        for link in re.findall(r'(?:\]\(|src=")([\w./#-]+)[)"]', text_of(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", text_of(target), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page, link)


def test_the_readme_lists_every_page():
    for page in (ROOT / "docs").rglob("*.md"):
        assert f"]({page.relative_to(ROOT).as_posix()})" in text_of("README.md"), page


def sections(kind):
    yield kind
    for each in kind.__subclasses__():
        yield from sections(each)


def test_every_case_key_is_in_the_reference():
    keys = {
        field.alias or name
        for section in sections(Section)
        for name, field in section.model_fields.items()
    }
    pages = [f"docs/reference/{name}.md" for name in ("case-file", "tables", "meshes")]
    assert len(keys) > 100
    assert keys - code_words(*pages, "docs/guides/fit-a-case.md") == set()


def test_every_flag_is_in_the_reference():
    options = [option for command in COMMAND.commands.values() for option in command.params]
    flags = {flag for option in options for flag in option.opts if flag.startswith("-")}
    assert {*flags, *COMMAND.commands} - code_words("docs/reference/command-line.md") == set()


def test_every_public_name_is_in_the_reference():
    assert set(oed.__all__) - code_words("docs/reference/python.md") == set()
