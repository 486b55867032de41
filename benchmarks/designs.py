"""Scenarios and samples, on the case of the usual size."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from measure import COMMAND, Run, measure
from variance import Usual

if TYPE_CHECKING:
    from run import Row

AUTO = (*COMMAND, "--no-plot")


@dataclass(frozen=True)
class Rose:
    """The usual case with its wind from so many directions, as scenarios if they are several."""

    winds: int
    criterion: str

    def text(self) -> str:
        """The case file."""
        turned = 'velocity = ["0.51*cos(angle*pi/180)", "0.51*sin(angle*pi/180)"]'
        text = Usual(criterion=self.criterion).text().replace("velocity = [0.5, 0.1]", turned)
        angles = [11.3 + 360 * number / self.winds for number in range(self.winds)]
        entries = (f'{{ name = "{angle:g}", set = {{ angle = {angle} }} }}' for angle in angles)
        scenarios = f"[scenarios]\nlist = [{', '.join(entries)}]\n" * (self.winds > 1)
        return f"{text}\n[parameters]\nangle = {angles[0]}\n{scenarios}"


@dataclass(frozen=True)
class Samples:
    """The usual case with 20 reading times, and 30 of the 1,000 samples to choose."""

    criterion: str

    def text(self) -> str:
        """The case file."""
        text = Usual(criterion=self.criterion).text().replace("count = 5\n", "count = 30\n")
        text = text.replace("windows = 10", "windows = 20\nobserve_initial = false")
        return text.replace("[sensors]", "[sensors]\nchoose_times = true")


def _gap(run: Run) -> float:
    return run.result["upper_bound"] / run.result["value"] - 1


def scenarios() -> Iterator["Row"]:
    """Twelve winds against one, by greedy; and the proof of their mean information by `auto`."""
    measure(Rose(1, "eig"))  # compiles this case's forms
    for criterion in ("eig", "variance"):
        one, twelve = (measure(Rose(winds, criterion)) for winds in (1, 12))
        ratio = twelve.seconds / one.seconds
        outcome = f"{ratio:.1f}× the time"
        yield f"12 winds, {criterion}", twelve, f"one: {one}", outcome, "≤ 12×", ratio <= 12
    run = measure(Rose(12, "eig"), *AUTO)
    met = _gap(run) <= 0.03 and run.seconds <= 30
    yield "12 winds, eig by auto", run, "", f"a gap of {_gap(run):.2%}", "3% in 30 s", met


def samples() -> Iterator["Row"]:
    """Which site at which time, by `auto`."""
    for criterion in ("eig", "variance"):
        run, label = measure(Samples(criterion), *AUTO), f"30 of 1,000 samples, {criterion}"
        yield label, run, "", f"a gap of {_gap(run):.1%}", "< 60 s", run.seconds < 60
