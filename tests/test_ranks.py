"""Every test marked `ranks` runs again under MPI: one case of each quickly, and then all."""

import pytest
from support import ROOT, run


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [(2, "one"), *(pytest.param(ranks, "all", marks=pytest.mark.slow) for ranks in (2, 3))],
)
def test_marked_tests_pass_under_mpi(ranks, cases):
    options = ["-x", "-q", "-m", "ranks", "-p", "no:cacheprovider"]
    options += ["--one-case"] * (cases == "one")
    # A rank that waits for ever shows where, and ends the run.
    options += ["-o", "faulthandler_timeout=150", "-o", "faulthandler_exit_on_timeout=true"]
    done = run("-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=1200)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert done.stdout.count(" passed") == ranks
