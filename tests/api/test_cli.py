"""The command, as users and scripts see it."""

import csv
import json
import re

import numpy as np
import pytest
import pyvista
from problems import EXPECTED, edited
from support import DATA, ROOT, command, run

SMALL, SMALL_VALUES = DATA / "small2d.toml", EXPECTED["small2d"]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_place_prints_its_result_alone_and_warns_once(tmp_path, ranks):
    done = command("place", SMALL, "--json", "--no-plot", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result, folder = json.loads(done.stdout), tmp_path / "small2d-out"
    assert result == json.loads((folder / "design.json").read_text())
    assert result["phi"] == 2 * result["eig"] == pytest.approx(SMALL_VALUES["k=4"]["optimum"])
    assert done.stderr.count("White model error") == 1
    with (folder / "sensors.csv").open(encoding="utf-8-sig") as table:
        assert [int(row["index"]) for row in csv.DictReader(table)] == [1, 3, 9, 11]
    assert not [*folder.glob("*.png"), *folder.glob("*.html")]


def test_place_then_assimilate_with_pictures_on_two_ranks(tmp_path):
    assert command("place", SMALL, "--quiet", ranks=2, cwd=tmp_path).stdout == ""
    readings = DATA / "small2d_readings.csv"
    done = command("assimilate", SMALL, "--readings", readings, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    folder, expected = tmp_path / "small2d-out", SMALL_VALUES["small2d_readings.csv"]
    assert (folder / "report.html").read_text().count("data:image/png") >= 2
    assert all((folder / name).stat().st_size > 10_000 for name in ("sensors.png", "estimate.png"))
    estimate = json.loads((folder / "estimate.json").read_text())
    assert np.allclose(estimate["std"], expected["std"], rtol=1e-7)
    reader = pyvista.get_reader(folder / "estimate.pvd")
    assert reader.time_values == estimate["times"] == [0, 0.25, 0.5, 0.75, 1]
    reader.set_active_time_value(0.5)
    site = pyvista.PolyData([[0.15, 0.1, 0.0]]).sample(reader.read()[0])
    assert site["mean"][0] == pytest.approx(expected["mean"][2][0], rel=1e-6)


BAD = {
    "outside": (
        [
            ("to = [1.85, 0.85], count = [4, 3] }", "X"),
            ("grid = { from = [0.15, 0.1], X", "points = [[1, 0.5], [2.01, 0.5]]"),
        ],
        "outside",
    ),
    "k": ([("count = 4", "count = 13")], "between 1 and 12"),
    "misspelt": ([("diffusivity", "difusivity")], "diffusivity"),
    "noise": ([("noise_std = 0.03", "noise_std = 0")], "noise_std"),
    "negative": ([("0.05 + 0.02*x", "1.9 - x")], "diffusivity is -"),
}


@pytest.mark.parametrize(("name", "ranks"), [(name, 2 + i % 2) for i, name in enumerate(BAD)])
def test_bad_input_gives_one_message_on_any_number_of_ranks(fem_oed, tmp_path, name, ranks):
    replacements, cause = BAD[name]
    path = edited(tmp_path, "small2d", *replacements)
    done = command("place", path, ranks=ranks, cwd=tmp_path, timeout=60)
    status, _, errors = fem_oed("place", path)
    assert done.returncode == status == 2
    assert done.stderr == errors
    assert errors.count("Error:") == 1 and "Traceback" not in errors
    assert str(path) in errors and cause in errors
    assert not (tmp_path / "small2d-out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["place", SMALL, "-k", "0"], "between 1 and 12"),
        (["place", SMALL, "-k", "few"], "few"),
        (["place", SMALL, "--fast"], "--fast"),
        (["place", "missing.toml"], "missing.toml"),
        (["place", SMALL, "--out", SMALL / "results"], "cannot write"),
        (["check", SMALL, "--set", "design.method=greedy"], "quotes"),
        (["place", SMALL, "--set", "model.velocity.2=1"], "list of 2"),
        (["assimilate", SMALL, "--readings", "none", "--set", "time.stps=1"], "'steps'"),
        (["evaluate", SMALL], "--sensors"),
        (["evaluate", SMALL, "--sensors", "1,99"], "99"),
        (["evaluate", SMALL, "--sensors", "1", "--formulation", "saddle1"], "estimator"),
        (["assimilate", SMALL, "--sensors", "all"], "--synthetic"),
        (["assimilate", SMALL, "--synthetic"], "--sensors"),
        (["assimilate", SMALL, "--synthetic", "--sensors", "all"], "[truth]"),
        (["init", "start", "--example", "lake"], "plume"),
    ],
)
def test_bad_arguments(fem_oed, arguments, cause):
    status, output, errors = fem_oed(*arguments)
    assert (status, output) == (2, "")
    assert cause in errors and errors.count("Error:") == 1


def test_evaluate_and_check(fem_oed):
    result = json.loads(fem_oed("evaluate", SMALL, "--sensors", "1,6,#11", "--json")[1])
    assert result["phi"] == pytest.approx(SMALL_VALUES["some"]["phi"])
    assert result["phi_strong"] == pytest.approx(SMALL_VALUES["some"]["phi_strong"])
    flags = ["--sensors", "all", "--estimator", "slq", "--samples", "30", "--json"]
    result = json.loads(fem_oed("evaluate", SMALL, *flags)[1])
    assert abs(result["phi"] - SMALL_VALUES["all"]["phi"]) < 4 * result["standard_error"] < 25
    facts = json.loads(fem_oed("check", SMALL, "--json")[1])
    assert (facts["extent"], facts["unknowns"], facts["readings"]) == ([[0, 0], [2, 1]], 77, 60)
    assert facts["numerical_diffusion"] == pytest.approx(1.01 / 12 / 2, rel=0.01)
    assert "77 nodal values" in fem_oed("check", SMALL)[1]


def test_settings_give_what_an_edited_file_gives(fem_oed, tmp_path):
    path = edited(tmp_path, "small2d", ("noise_std = 0.03", "noise_std = 0.5"))
    flags = ["--sensors", "1,6", "--json", "--out", tmp_path / "results"]
    plain = json.loads(fem_oed("evaluate", SMALL, *flags)[1])
    changed = json.loads(fem_oed("evaluate", SMALL, *flags, "--set", "sensors.noise_std=0.5")[1])
    expected = json.loads(fem_oed("evaluate", path, *flags)[1])
    assert changed["phi"] == pytest.approx(expected["phi"]) and changed["phi"] < plain["phi"]
    assert changed["case"] == expected["case"]


@pytest.mark.slow
def test_the_leaks_example_finds_its_leak(fem_oed):
    assert fem_oed("init", ".", "--example", "leaks")[0] == 0
    status, output, errors = fem_oed("assimilate", "case.toml", "--no-plot")
    assert status == 0 and "Warning" not in errors and "this is the prior" in output
    assert re.search("compressor +100 +200 +mg/s", output)

    status, output, errors = fem_oed("place", "case.toml", "--no-plot")
    assert (
        status == 0
        and "Warning" not in errors
        and re.search(r"compressor +200 +[\d.]+ +mg/s", output)
    )
    flags = ["--synthetic", "--sensors", "case-out/design.json", "--no-plot", "--json"]
    result = json.loads(fem_oed("assimilate", "case.toml", *flags)[1])
    for name, rate in result["case"]["truth"]["unknowns"].items():
        found = result["unknowns"][name]
        assert abs(found["mean"] - rate) < 3 * found["std"] < 100


def test_the_demo(tmp_path):
    demo = ROOT / "demos" / "advdiff2d.py"
    done = run(demo, "--cells", "32", "--method", "greedy", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for k in (10, 25):
        folder, expected = tmp_path / "advdiff2d-out" / f"k{k}", EXPECTED["advdiff2d"][f"k={k}"]
        design = json.loads((folder / "design.json").read_text())
        assert design["phi"] == pytest.approx(expected["greedy"], rel=1e-7)
        assert f"{design['eig']:.4g} nats" in done.stdout
        assert f"{design['phi']:.10g}" in done.stdout
        assert (folder / "sensors.png").exists()
    assert "--cells" in run(demo, "--help").stdout
