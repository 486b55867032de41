"""Running the product in other processes, always under a time-out."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
BIN = Path(sys.executable).parent


def run(*arguments, ranks=1, cwd=None, timeout=180, env=None):
    """Run Python with these arguments, under mpirun if there are several ranks."""
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "MPIEXEC_TIMEOUT": str(timeout),
        # With more ranks than cores, one that waits must let the others run.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(ranks > os.cpu_count())),
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "32",
        **(env or {}),
    }
    command = [str(word) for word in (*launcher, sys.executable, *arguments)]
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout + 10
    )


def command(*arguments, **options):
    """Run `fem-oed`."""
    return run("-m", "fem_oed", *arguments, **options)


def seeds(count, on_ranks=()):
    """Cases for a seeded test. Those of the second half are slow, unless they run on ranks too."""
    marks = (
        pytest.mark.ranks if seed in on_ranks else [pytest.mark.slow] * (2 * seed >= count)
        for seed in range(count)
    )
    return [pytest.param(seed, marks=mark) for seed, mark in enumerate(marks)]
