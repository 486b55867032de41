"""Twin experiments: how well does each design reconstruct a truth that has model error?

Each truth is a draw of the initial state, of every window's model error and of the noise. All
designs see the same truths, so their differences are paired. The error is the mean square over the
domain and over all reading times. The problem is linear, so the prior mean cancels and is left out.

    python demos/air_quality/twin_experiments.py
"""

import argparse
from pathlib import Path

import numpy as np

import fem_oed as oed
from fem_oed.linalg.draws import normal
from fem_oed.operators.system import System
from fem_oed.selection.random import random_design


class Twins:
    """Random truths and their readings at every candidate."""

    def __init__(self, problem, draws, seed):
        self.problem, system = problem, System(problem)
        self._split, self._average = system.states.split, problem.model.domain.average(None)
        controls = normal(system.factor.cols, draws, seed, "twin truths")
        self.truths = system.L_inverse @ (system.factor @ controls)
        noise = normal(system.readings, draws, seed, "twin noise")
        self.readings = system.readings.gather(system.whitened @ self.truths + noise)
        self.unobserved = np.diag(self._inner(self.truths, self.truths))

    def _inner(self, left, right):
        """Mean products of two blocks of trajectories."""
        pairs = zip(self._split(left), self._split(right), strict=True)
        return np.mean([self.problem.layout.inner(a, self._average @ b) for a, b in pairs], axis=0)

    def assimilation(self, strong=False):
        """A function from a design to the squared error of its MAP estimate, for each truth."""
        system = System(self.problem.strong() if strong else self.problem)
        # The estimate is a combination of these trajectories, one for each reading.
        basis = system.prior @ (system.whitened.T @ system.readings.identity())
        G = system.readings.gather(system.whitened @ basis)
        H, B = self._inner(basis, basis), self._inner(basis, self.truths)

        def errors(design):
            rows = np.arange(len(G)).reshape(-1, len(system.sites))[:, design].ravel()
            block = np.ix_(rows, rows)
            weights = np.linalg.solve(np.eye(len(rows)) + G[block], self.readings[rows])
            return self.unobserved + np.sum(weights * (H[block] @ weights - 2 * B[rows]), axis=0)

        return errors


def root_and_error(squares, reference=None):
    """The root mean square, or its excess over a paired reference's, with the standard error."""
    root = np.sqrt(squares.mean())
    influence = squares / (2 * root)
    if reference is not None:
        other = np.sqrt(reference.mean())
        root, influence = root - other, influence - reference / (2 * other)
    return root, influence.std(ddof=1) / np.sqrt(len(squares))


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default=Path(__file__).with_name("case.toml"))
    parser.add_argument("--draws", type=int, default=1000, help="truths (1000)")
    parser.add_argument("--random", type=int, default=200, help="random feasible designs (200)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    problem = oed.load_case(options.case)
    weak, strong = oed.place(problem), oed.place(problem.strong())
    least = oed.place(problem, criterion="variance")
    twins = Twins(problem, options.draws, options.seed)
    errors = twins.assimilation()
    rng = np.random.default_rng(options.seed)
    random = np.array([errors(random_design(weak.constraints, rng)) for _ in range(options.random)])
    reference = errors(weak.indices)
    rows = {
        "Weak constraint": reference,
        "Strong constraint": errors(strong.indices),
        "Least variance": errors(least.indices),
        "Random, on average": random.mean(axis=0),
        "Random, the best": random[random.mean(axis=1).argmin()],
        "Installed stations alone": errors(list(weak.constraints.fixed)),
        "No readings": twins.unobserved,
        "Strong, assimilated as strong": twins.assimilation(strong=True)(strong.indices),
    }
    if problem.comm.rank:
        return
    for name, design in ("Weak", weak), ("Strong", strong), ("Least variance", least):
        proof = "proved optimal" if design.proved_optimal else "not proved optimal"
        print(f"{name} ({proof}): {', '.join(design.names)}")
    print(f"\n{'Design':30}{'RMS error':>18}{'Excess over weak':>20}")
    for name, squares in rows.items():
        own, excess = root_and_error(squares), root_and_error(squares, reference)
        print(f"{name:30}{own[0]:10.3f} ± {own[1]:.3f}{excess[0]:+12.3f} ± {excess[1]:.3f}")
    beaten = np.sum(random.mean(axis=1) > reference.mean())
    print(f"\nThe weak-constraint design beats {beaten} of {len(random)} random designs.")


if __name__ == "__main__":
    main()
