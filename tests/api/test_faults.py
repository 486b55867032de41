"""Failures leave earlier results whole, and no rank waiting."""

import errno
import json
import os

import pytest
from support import DATA, run

from fem_oed.report import render

SMALL = DATA / "small2d.toml"


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(OSError(errno.ENOSPC, "No space left"), 1, "No space"), (KeyboardInterrupt(), 130, "Interr")],
)
def test_a_failed_write_leaves_the_earlier_result(
    fem_oed, tmp_path, monkeypatch, error, status, message
):
    fem_oed("place", SMALL, "--no-plot")
    before = visible(tmp_path / "small2d-out")

    def fail(descriptor):
        raise error

    monkeypatch.setattr(os, "fsync", fail)
    ending, _, errors = fem_oed("place", SMALL, "--no-plot", "-k", "2")
    assert ending == status and message in errors and "Traceback" not in errors
    assert {path.name for path in (tmp_path / "small2d-out").iterdir()} == set(before)
    assert visible(tmp_path / "small2d-out") == before


def test_a_kill_leaves_the_earlier_result(fem_oed, tmp_path):
    fem_oed("place", SMALL, "--no-plot")
    before = visible(tmp_path / "small2d-out")
    script = "import os, fem_oed.cli as c; os.fsync = lambda _: os.kill(os.getpid(), 9); c.run()"
    assert run("-c", script, "place", SMALL, "-k", "2", cwd=tmp_path).returncode == -9
    assert visible(tmp_path / "small2d-out") == before


def test_a_crashed_picture_costs_no_result(fem_oed, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(render, "_CHILD", "import os; os.abort()")
    assert fem_oed("place", SMALL)[0] == 0
    assert "sensors.png was not drawn" in caplog.text
    assert json.loads((tmp_path / "small2d-out" / "design.json").read_text())["proved_optimal"]
    assert (tmp_path / "small2d-out" / "report.html").exists()


def test_a_failure_on_one_rank_ends_all(tmp_path):
    script = """
import fem_oed.cli as cli, fem_oed.sweeps.adjoint_states as spaces
if cli.WORLD.rank == 1:
    spaces.FullSpace.step = lambda *arguments: 1 / 0
cli.run()
"""
    done = run("-c", script, "place", SMALL, ranks=2, cwd=tmp_path, timeout=40)
    assert done.returncode == 1
    assert "Rank 1" in done.stderr and "ZeroDivisionError" in done.stderr


def test_without_dolfinx_the_message_says_how_to_get_it():
    script = "import sys; sys.modules['dolfinx'] = None; from fem_oed.__main__ import main; main()"
    done = run("-c", script, "check", SMALL)
    assert done.returncode == 1
    assert "fenics-dolfinx" in done.stderr and "Traceback" not in done.stderr
