"""The memory that `check` foretells, against the peak of a greedy `place`, on each route."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cases import Case
from measure import measure
from records import YEAR, Long, greedy
from variance import Usual

if TYPE_CHECKING:
    from run import Row

CHECK = ("-m", "fem_oed", "check", "case.toml", "--json", "--quiet")
CASES = {
    "40², eig": Usual(criterion="eig"),
    "40², variance": Usual(),
    "256², eig": Case(),
    "128², variance": Usual(cells=128),
    "500 candidates, eig": Usual(grid=(25, 20), criterion="eig"),
    "1,000 candidates, eig": Usual(grid=(40, 25), criterion="eig"),
    "10 winds, eig": Long(10, turning=True),
    "a year at 20², eig": Long(YEAR, cells=20),
    "a year, eig": Long(YEAR),
    "a year, variance": Long(YEAR, "variance"),
    "120 winds, eig": Long(120, turning=True),
}


def memory() -> Iterator["Row"]:
    """Without pictures, which a process of their own draws after the peak."""
    for label, case in CASES.items():
        foretold, run = measure(case, *CHECK).result["memory_gb"], greedy(case)
        ratio = foretold / run.gigabytes
        outcome = f"{ratio:.2f}× the peak, by the {run.result['route']}"
        yield (
            label,
            run,
            f"check: {foretold:.2f} GB",
            outcome,
            "within 1.5×",
            1 / 1.5 <= ratio <= 1.5,
        )
