"""The variance criterion against information, on a case of the usual size grown in one way."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from measure import measure

if TYPE_CHECKING:
    from run import Row


@dataclass(frozen=True)
class Usual:
    """A plume in the unit square, with a smooth model error and 10 windows."""

    cells: int = 40
    grid: tuple[int, int] = (10, 5)
    criterion: str = "variance"

    def text(self) -> str:
        """The case file."""
        return f"""
[mesh]
rectangle = [[0, 0], [1, 1]]
cells = [{self.cells}, {self.cells}]

[model]
diffusivity = 0.02
velocity = [0.5, 0.1]

[time]
end = 1
steps = 100
windows = 10

[background]
std = 1
correlation_length = 0.3

[model_error]
kind = "bilaplacian"
std = 0.1
correlation_length = 0.2
per = 0.1

[sensors]
grid = {{ from = [0.05, 0.05], to = [0.95, 0.95], count = {list(self.grid)} }}
noise_std = 0.05

[design]
count = 5
criterion = "{self.criterion}"
"""


def against_information(label: str, case: Usual) -> "Row":
    """Greedy by the variance of the state everywhere, against greedy by `eig`."""
    run, baseline = measure(case), measure(replace(case, criterion="eig"))
    ratio = run.processor / baseline.processor
    outcome = f"{ratio:.2f}× the processor time ({run.processor:.1f} s)"
    return label, run, f"eig: {baseline}", outcome, "≤ 3×", ratio <= 3


def variance() -> Iterator["Row"]:
    """As the case is, on a fine mesh, and with many candidates."""
    measure(Usual(cells=20, grid=(3, 2)))  # compiles this case's forms
    yield against_information("variance, 40²", Usual())
    yield against_information("variance, 256²", Usual(cells=256))
    yield against_information("variance, 500 candidates", Usual(grid=(25, 20)))
