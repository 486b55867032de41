"""The nonlinear demos, and the guide's examples."""

import json
import runpy

import numpy as np
import pytest
from support import ROOT, command
from test_manual import executed

import fem_oed as oed


def test_gauss_newton_follows_lorenz96_and_one_linearisation_does_not():
    demo = runpy.run_path(ROOT / "demos" / "lorenz96.py")
    problem, read = demo["forecast_problem"](0), list(range(0, 40, 2))
    true, readings = demo["twin"](problem, 0)

    def error(outer):
        estimate = oed.assimilate(problem, readings[:, read], sensors=read, outer=outer)
        return np.sqrt(np.mean((estimate.mean - true) ** 2))

    assert error(30) < demo["NOISE"] < error(1)


@pytest.mark.slow
def test_the_crosswind_from_the_command_line(tmp_path):
    def result(name, *flags):
        case = ROOT / "demos" / "crosswind" / "case.toml"
        done = command(name, case, *flags, "--json", "--no-plot", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    design = result("place", "--draws", "3")
    assert design["draws"]["averaged"] and len(design["draws"]["values"]) == 3
    assert design["value"] == pytest.approx(design["draws"]["mean"])
    estimate = result("assimilate", "--synthetic", "--sensors", "6,8,10,12", "--outer", "20")
    found = estimate["unknowns"]["crosswind"]
    assert estimate["converged"] and abs(found["mean"] - 0.45) < 3 * found["std"] < 0.15


def test_the_guide(few_random_designs):
    names = executed("docs/guides/nonlinear.md")
    assert names["estimate"].converged and names["rate"] == pytest.approx(1.5, abs=0.15)
    assert names["check"].converged
    assert names["check"].eig == pytest.approx(names["design"].eig, rel=0.1)
    assert names["for_rate"].target_std_posterior < 0.1
