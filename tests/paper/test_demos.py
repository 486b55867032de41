"""The 1D demo and the paper's experiments, run as a user would."""

import json

import pytest
from support import DATA, ROOT, run

import fem_oed as oed


def test_heat1d_is_the_case_file_and_draws_it(tmp_path):
    done = run(ROOT / "demos/heat1d.py", "-k", 5, "--method", "greedy", "--out", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("5 of 28 sites") == 1
    found = json.loads((tmp_path / "k5/design.json").read_text())
    expected = oed.place(oed.load_case(DATA / "heat1d.toml"), method="greedy")
    assert [sensor["index"] for sensor in found["sensors"]] == expected.indices
    assert found["phi"] == pytest.approx(expected.phi, rel=1e-7)
    assert (tmp_path / "k5/sensors.png").stat().st_size > 5000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    done = run(ROOT / "demos/reproduce_paper.py", "--quick", "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder


def tables(folder, name):
    return list(json.loads((folder / f"{name}.json").read_text("utf-8")).values())


@pytest.mark.slow
def test_every_table_and_figure_is_written(folder):
    figures = {f"{name}-{d}d" for name in ("designs", "sensors", "estimators") for d in (1, 2)}
    assert {path.stem for path in folder.glob("*.png")} == figures | {"setup-2d", "snapshots-2d"}
    assert len(list(folder.glob("*.md"))) == len(list(folder.glob("*.json"))) == 8


@pytest.mark.slow
def test_every_preconditioner_reaches_the_same_estimate(folder):
    tight = [row for row in tables(folder, "cg")[0] if row["tolerance"] == 1e-8]
    assert [row["preconditioner"] for row in tight] == ["none", "prior", "gram"]
    assert max(row["relative error"] for row in tight) < 1e-5


@pytest.mark.parametrize("name", ["estimators-1d", "estimators-2d"])
@pytest.mark.slow
def test_the_trials_give_what_lanczos_does(folder, name):
    for row in tables(folder, name)[1]:
        assert row["converged"]
        assert row["relative difference"] < 1e-7


@pytest.mark.parametrize("name", ["designs-1d", "designs-2d"])
@pytest.mark.slow
def test_no_design_exceeds_the_bound(folder, name):
    for rows in tables(folder, name):
        phi = {row["method"]: row["Φ"] for row in rows}
        assert max(phi["greedy"], phi["gks"]) <= phi["auto"] * (1 + 1e-9)
        assert max(phi.values()) <= rows[0]["upper bound"] * (1 + 1e-9)


@pytest.mark.slow
def test_the_weak_criterion_falls_to_the_strong(folder):
    rows = tables(folder, "weak-to-strong")[0]
    gaps = [row["gks weak Φ"] - row["gks strong Φ"] for row in rows]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] == 0 < gaps[-2] < 1e-3 * gaps[0]
