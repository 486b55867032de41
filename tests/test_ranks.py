"""Every test marked `ranks` runs again on 2 and 3 ranks; if it has several cases, half on each."""

import pytest
from support import ROOT, run


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_under_mpi(ranks):
    options = ["-x", "-q", "-m", "ranks", "--alternate", "-p", "no:cacheprovider"]
    # A rank that waits for ever shows where, and ends the run.
    options += ["-o", "faulthandler_timeout=90", "-o", "faulthandler_exit_on_timeout=true"]
    done = run("-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=400)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert done.stdout.count(" passed") == ranks
