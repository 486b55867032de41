"""Twin experiments on the site demos: does a design get the error that it promises?

    python benchmarks/site_twins.py methane|groundwater

Each truth is a random draw of all that is uncertain, run forward through the model, with noise and
bias on its readings. All designs see the same truths, so their differences are paired.
"""

import argparse
from pathlib import Path

import numpy as np

import fem_oed as oed
from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import chunks
from fem_oed.operators.quantity import StateQuantity, quantity_of
from fem_oed.operators.system import System
from fem_oed.selection.random import random_design

DEMOS = Path(__file__).resolve().parents[1] / "demos"


class Twins:
    """Random truths of a problem whose target is unknown numbers or points, on one rank."""

    def __init__(self, problem: oed.Problem, draws: int) -> None:
        self._problem, system = problem, System(problem)
        target, readings, values = self._target(system), [], []
        for part in chunks(draws, 100):
            truths = system.L_inverse @ (
                system.factor @ normal(system.factor.cols, part, 0, "twin")
            )
            readings.append(system.O @ truths)
            values.append(target.T @ truths)
        noise = problem.noise.covariance(system.listed)
        errors = np.linalg.cholesky(noise) @ normal(system.readings, draws, 0, "twin noise")
        self._readings, self._values = np.hstack(readings) + errors, np.hstack(values)
        self._cross = system.O @ (system.prior @ target)
        colour = np.linalg.inv(system.errors.whitener.toarray())
        self._covariance = colour @ oed.gram(problem) @ colour.T + noise

    def _target(self, system: System) -> np.ndarray:
        """A column for each of the target's numbers, which reads it from a trajectory."""
        quantity, columns = quantity_of(self._problem, self._problem.plan.target), []
        if isinstance(quantity, StateQuantity):
            parts = [(time, quantity.probes.toarray()) for time in quantity.times]
        else:
            parts = [(system.slots[each][0], np.eye(1)) for each in quantity.unknowns]
        for slot, rows in parts:
            columns.append(system.states.zeros(rows.shape[1]))
            system.states.split(columns[-1])[slot][:] = rows
        return np.hstack(columns)

    def squares(self, design: list[int]) -> np.ndarray:
        """For each truth, the mean square error of the target's estimate from a design."""
        rows = np.flatnonzero(self._problem.candidates.mask(design))
        gain = np.linalg.solve(self._covariance[np.ix_(rows, rows)], self._cross[rows]).T
        return np.mean((gain @ self._readings[rows] - self._values) ** 2, axis=0)

    def after_a_loss(self, design: list[int]) -> np.ndarray:
        """The same without the candidate whose loss does most harm."""
        left = ([each for each in design if each != lost] for lost in design)
        return max(map(self.squares, left), key=np.mean)


def shown(squares: np.ndarray) -> str:
    """The root mean square over the truths, with its standard error."""
    root = np.sqrt(squares.mean())
    return f"{root:.3g} ± {squares.std() / (2 * root * np.sqrt(len(squares))):.1g}"


def evenly_spaced(problem: oed.Problem, count: int) -> list[list[int]]:
    """Designs spread evenly along the list of sites, and over the times if they are samples."""
    sites, times = problem.sensors.count, problem.candidates.count // problem.sensors.count
    when = np.linspace(0, times - 1, count).round().astype(int)
    stride = sites / count if times == 1 else 1
    firsts = range(int(stride) + 1 if times == 1 else sites)
    return [
        (when * sites + (first + stride * np.arange(count)).astype(int) % sites).tolist()
        for first in firsts
    ]


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("demo", choices=["methane", "groundwater"])
    parser.add_argument("--draws", type=int, default=2000, help="truths")
    parser.add_argument("--random", type=int, default=100, help="random feasible designs")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    problem = oed.load_case(DEMOS / options.demo / "case.toml")
    design, twins = oed.place(problem), Twins(problem, options.draws)
    random = [list(random_design(design.constraints, rng)) for _ in range(options.random)]
    others = {"Random": random, "Evenly spaced": evenly_spaced(problem, len(design.indices))}
    scores = {"With all": (twins.squares, design.target_std_posterior)}
    if design.worst_loss:
        scores["After the worst loss"] = (
            twins.after_a_loss,
            design.worst_loss["target_std_posterior"],
        )
    print("| Error | Promised | Got | Random: mean, best | Evenly spaced: mean, best |")
    print("|---" * 5 + "|")
    for name, (score, promised) in scores.items():
        own, cells = score(list(design.indices)), []
        for designs in others.values():
            errors = np.sqrt([score(each).mean() for each in designs])
            excess = [each / np.sqrt(own.mean()) - 1 for each in (errors.mean(), errors.min())]
            cells.append(", ".join(f"{each:+.0%}" for each in excess))
        print(f"| {name} | {promised:.3g} | {shown(own)} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
