"""A large greedy design's analysis against its search, from one profiled `place`."""

import cProfile
import json
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from measure import measure
from variance import Usual

if TYPE_CHECKING:
    from run import Row

# The functions whose time is that of each stage.
STAGES = {
    "search": ["run_search"],
    "own analysis": ["own_analysis"],
    "comparisons": ["comparisons"],
    "scores": ["design_scores"],
}


def analysis() -> Iterator["Row"]:
    """200 sensors among 500 candidates. The search is timed from when G and H are known."""
    for criterion in ("eig", "variance"):
        run = measure(Usual(grid=(25, 20), criterion=criterion), __file__)
        stages = ", ".join(f"{stage}: {seconds:.1f} s" for stage, seconds in run.result.items())
        ratio = (run.result["own analysis"] + run.result["comparisons"]) / run.result["search"]
        yield f"k = 200, {criterion}", run, stages, f"{ratio:.2f}× the search", "≤ 1×", ratio <= 1


def time_stages() -> None:
    """Place 200 sensors for case.toml here, and print the processor seconds of each stage."""
    import fem_oed as oed

    with cProfile.Profile(time.process_time) as profile:
        oed.place(oed.load_case("case.toml"), 200, method="greedy")
    entries = {getattr(each.code, "co_name", ""): each for each in profile.getstats()}
    seconds = {name: each.totaltime for name, each in entries.items()}
    # The search for the design without model error is a part of the comparisons.
    calls = entries["comparisons"].calls
    seconds["run_search"] -= sum(c.totaltime for c in calls if c.code is entries["run_search"].code)
    json.dump({stage: sum(map(seconds.get, names)) for stage, names in STAGES.items()}, sys.stdout)


if __name__ == "__main__":
    time_stages()
