"""Every test marked `ranks` runs again on 2 and 3 ranks: first one case of each, then all."""

import pytest
from support import ROOT, run


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("cases", ["one", pytest.param("all", marks=pytest.mark.slow)])
def test_marked_tests_pass_under_mpi(ranks, cases):
    options = ["-x", "-q", "-m", "ranks", "-p", "no:cacheprovider"]
    options += ["--one-case"] * (cases == "one")
    # A rank that waits for ever shows where, and ends the run.
    options += ["-o", "faulthandler_timeout=150", "-o", "faulthandler_exit_on_timeout=true"]
    done = run("-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=1200)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert done.stdout.count(" passed") == ranks
