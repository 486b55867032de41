"""The time and peak memory of a whole process, with all its children."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from cases import Case

COMMAND = ("-m", "fem_oed", "place", "case.toml", "--json", "--quiet")
GREEDY = (*COMMAND, "--method", "greedy", "--no-plot")


@dataclass(frozen=True)
class Run:
    """A measurement. `result` is None if the run was stopped at its limit.

    `processor` is user plus system time, which other work on the machine changes far less.
    """

    seconds: float
    gigabytes: float
    result: dict[str, Any] | None
    processor: float

    def __str__(self) -> str:
        return f"{'>' * (self.result is None)}{self.seconds:.1f} s, {self.gigabytes:.2g} GB"


def _memory(family: list[psutil.Process]) -> int:
    total = 0
    for process in family:
        with contextlib.suppress(psutil.Error):
            total += process.memory_info().rss
    return total


def _processor_seconds() -> float:
    """Those of all child processes that have ended."""
    times = os.times()
    return times.children_user + times.children_system


def measure(
    case: Case, *arguments: str, ranks: int = 1, limit: float = 1500, **environment: str
) -> Run:
    """Run Python in an empty folder with the case, on one core and one thread for each rank."""
    launcher = [str(Path(sys.executable).parent / "mpirun"), "-n", str(ranks)] * (ranks > 1)
    cores = sorted(os.sched_getaffinity(0))[:ranks]
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        Path(folder, "case.toml").write_text(case.text())
        start, spent, peak = time.perf_counter(), _processor_seconds(), 0
        process = psutil.Popen(
            [*launcher, sys.executable, *(arguments or GREEDY)],
            cwd=folder,
            stdout=output,
            env=os.environ | {"OMP_NUM_THREADS": "1"} | environment,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        while process.poll() is None:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, _memory(family))
            if time.perf_counter() - start > limit:
                for member in family:
                    member.kill()
                process.wait()
                return Run(limit, peak / 1e9, None, _processor_seconds() - spent)
            time.sleep(0.1)
        seconds = time.perf_counter() - start
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        output.seek(0)
        return Run(seconds, peak / 1e9, json.load(output), _processor_seconds() - spent)
