"""Long records: the usual case on 64² cells with 100 candidates, for up to a year of hours."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from measure import COMMAND, GREEDY, Run, measure
from variance import Usual

if TYPE_CHECKING:
    from run import Row

YEAR = 8760


@dataclass(frozen=True)
class Long:
    """So many windows of 4 steps, each as long as the usual ones."""

    windows: int
    criterion: str = "eig"
    turning: bool = False
    cells: int = 64

    def text(self) -> str:
        """The case file."""
        time = f"end = {self.windows / 10}\nsteps = {4 * self.windows}\nwindows = {self.windows}"
        text = Usual(self.cells, (10, 10), self.criterion).text().replace("count = 5", "count = 10")
        if self.turning:
            text = text.replace("[0.5, 0.1]", '["0.5 * cos(t)", "0.5 * sin(t)"]')
        return text.replace("end = 1\nsteps = 100\nwindows = 10", time)


@cache
def greedy(case: Long) -> Run:
    """The run that most targets are about."""
    return measure(case)


def tenfold(label: str, long: Run, short: Run) -> "Row":
    """A record against a tenth of it."""
    time, memory = long.seconds / short.seconds, long.gigabytes / short.gigabytes
    outcome = f"{time:.1f}× the time, {memory:.1f}× the memory"
    return label, long, f"a tenth: {short}", outcome, "≤ 12×", max(time, memory) <= 12


def year() -> Iterator["Row"]:
    """Greedy for a year, against 10 windows and against a tenth of the year."""
    for criterion in ("eig", "variance"):
        run, short = (greedy(Long(windows, criterion)) for windows in (YEAR, 10))
        ratio = run.seconds / short.seconds
        outcome, met = f"{ratio:.1f}× the time", ratio <= 15 and run.gigabytes <= 2
        yield f"a year, {criterion}", run, f"10 windows: {short}", outcome, "≤ 15×, 2 GB", met
    yield tenfold("a year, eig", greedy(Long(YEAR)), greedy(Long(YEAR // 10)))
    yield tenfold("100 windows, eig", greedy(Long(100)), greedy(Long(10)))


def commands() -> Iterator["Row"]:
    """Ten times the windows for the commands that `year` and `assimilate` leave."""
    flags = "case.toml", "--json", "--quiet"
    for name, more in (("check", ()), ("evaluate", ("--sensors", "2,9,34,39,52,69,92,99"))):
        arguments = "-m", "fem_oed", name, *flags, *more
        for windows in (100, YEAR):
            runs = (measure(Long(count), *arguments) for count in (windows, windows // 10))
            yield tenfold(f"{name}, {windows} windows", *runs)
    yield tenfold("assimilate, 100 windows", *(measure(Long(n), __file__) for n in (100, 10)))


def proof() -> Iterator["Row"]:
    """The gap that `auto` leaves within its default time limit."""
    for label, case, most in (("a year, eig", Long(YEAR), 0.02), ("variance", Usual(), 0.05)):
        run = measure(case, *COMMAND, "--no-plot")
        gap = run.result["upper_bound"] / run.result["value"] - 1
        met = gap <= most and run.seconds <= 60
        yield f"{label}, auto", run, "", f"a gap of {gap:.2%}", f"≤ {most:.0%} in 1 min", met


def assimilate() -> Iterator["Row"]:
    """Ten sensors with a tenth of their readings missing, on two ranks."""
    run, short = (measure(Long(windows), __file__, ranks=2) for windows in (YEAR, YEAR // 10))
    met = run.seconds <= 300 and run.gigabytes <= 4
    yield "assimilate a year, 2 ranks", run, "", run.result["route"], "5 min, 4 GB", met
    yield tenfold("assimilate a year", run, short)


def winds() -> Iterator["Row"]:
    """The wind turns, so that each step of 720 windows has its own."""
    run = measure(Long(720, turning=True), *GREEDY, ranks=2, limit=600)
    met = run.seconds <= 300 and run.gigabytes <= 4
    yield "720 winds, 2 ranks", run, "", run.result and run.result["route"], "5 min, 4 GB", met


def assimilate_with_gaps() -> None:
    """Assimilate case.toml here, and save it with its fields. The values do not affect the time."""
    import json

    import numpy as np

    import fem_oed as oed

    problem, rng = oed.load_case("case.toml"), np.random.default_rng(0)
    readings = rng.normal(0, 0.05, (len(problem.observed), 10))
    readings[rng.random(readings.shape) < 0.1] = np.nan
    estimate = oed.assimilate(problem, readings, sensors=range(0, 100, 11))
    estimate.save("out")
    if problem.comm.rank == 0:
        json.dump({"route": estimate.route}, sys.stdout)


if __name__ == "__main__":
    assimilate_with_gaps()
