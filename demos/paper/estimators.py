"""SLQ against XNysTrace, over many trials.

Lanczos on the tens of thousands of probes of all trials would take hours, and only gives their
products with Ψ = log(I + AAᵀ). So the trials take those from a dense A, and a second table shows
that `evaluate`, with Lanczos on the shell matrices, returns the same estimates from the same seed.
"""

import numpy as np
from matplotlib.figure import Figure

import fem_oed as oed
from fem_oed.criteria.estimators import leave_one_out
from fem_oed.linalg.draws import normal, signs
from fem_oed.operators.system import System
from fem_oed.report import style
from fem_oed.runtime.console import progress
from paper.study import Row, Study, Tables

NAMES = {"slq": "SLQ", "xnystrace": "XNysTrace"}


class DenseEstimators:
    """Both estimators with exact products, from Ψ = BBᵀ."""

    def __init__(self, problem: oed.Problem) -> None:
        A = System(problem).A
        dense = A @ A.cols.identity()
        values, vectors = np.linalg.eigh(dense.T @ dense)
        values = values.clip(1e-100)
        self.layout, self.B = A.rows, dense @ (vectors * np.sqrt(np.log1p(values) / values))

    def __call__(self, estimator: str, samples: int, seed: int) -> float:
        """The estimate of Φ from the probes that `evaluate` draws for this seed."""
        if estimator == "slq":
            return np.sum((self.B.T @ signs(self.layout, samples, seed, "slq")) ** 2) / samples
        probes = normal(self.layout, samples, seed, "xnystrace")
        return leave_one_out(self.layout, probes, self.B @ (self.B.T @ probes)).mean()


def _trials(dense: DenseEstimators, phi: float, counts: list[int], trials: int) -> list[Row]:
    rows: list[Row] = [{"samples": samples, "exact": phi} for samples in counts]
    with progress("Trials", len(NAMES) * sum(counts)) as advance:
        for key, name in NAMES.items():
            for samples, row in zip(counts, rows, strict=True):
                values = np.array([dense(key, samples, seed) for seed in range(trials)])
                errors = abs(values / phi - 1)
                row[f"{name} mean"], row[f"{name} SD"] = values.mean(), values.std(ddof=1)
                row[f"{name} error"], row[f"{name} error SD"] = errors.mean(), errors.std(ddof=1)
                advance(samples)
    return rows


def _against_lanczos(problem: oed.Problem, dense: DenseEstimators, samples: int) -> list[Row]:
    rows = []
    for key, name in NAMES.items():
        found = oed.evaluate(problem, estimator=key, samples=samples, seed=0)
        rows.append(
            {
                "estimator": name,
                "samples": samples,
                "Lanczos steps": found.iterations,
                "converged": found.converged,
                "estimate": found.phi,
                "relative difference": abs(found.phi / dense(key, samples, 0) - 1),
            }
        )
    return rows


def _compare(study: Study, label: str, problem: oed.Problem, counts: list[int]) -> Tables:
    dense, trials = DenseEstimators(problem), study.sizes.trials
    rows = _trials(dense, oed.evaluate(problem).phi, counts, trials)

    figure = Figure((5, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, colour in zip(NAMES.values(), (style.INSTALLED, style.CHOSEN), strict=True):
        axes.loglog(counts, [row[f"{name} error"] for row in rows], "o-", color=colour, label=name)
    axes.set_xticks(counts, map(str, counts))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Samples", ylabel="Mean relative error in Φ", title=f"{label}, {trials} trials")
    axes.legend()
    study.draw(f"estimators-{label.lower()}", figure)
    return {
        f"{label}: {trials} trials of each estimator; errors are relative to Φ": rows,
        f"{label}: the first trial again, by Lanczos": _against_lanczos(problem, dense, counts[0]),
    }


def in_1d(study: Study) -> Tables:
    """On the rod."""
    return _compare(study, "1D", study.rod, [2, 4, 8, 16, 32, 64, 128])


def in_2d(study: Study) -> Tables:
    """On the square."""
    return _compare(study, "2D", study.square, [2, 4, 8])
