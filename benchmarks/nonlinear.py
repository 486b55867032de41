"""Twin experiments on the nonlinear demos.

    python benchmarks/nonlinear.py lorenz96|crosswind

lorenz96 counts the trials in which Gauss-Newton finds the truth. crosswind sets the design that is
averaged over draws beside the one from a single linearisation; both see the same truths and noise.
"""

import argparse
import logging
import runpy
from itertools import product
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import softmax
from site_twins import shown

import fem_oed as oed

DEMOS = Path(__file__).resolve().parents[1] / "demos"


def lorenz96(trials: int = 100) -> None:
    """Every second variable is read. Each trial has its own prior mean, truth and noise."""
    demo = runpy.run_path(str(DEMOS / "lorenz96.py"))
    read, found = list(range(0, demo["SIZE"], 2)), {1: [], demo["ITERATIONS"]: []}
    for seed in range(trials):
        problem = demo["forecast_problem"](seed)
        true, readings = demo["twin"](problem, seed)
        for outer, rows in found.items():
            estimate = oed.assimilate(problem, readings[:, read], sensors=read, outer=outer)
            squares = (estimate.mean - true) ** 2
            errors = np.sqrt([squares.mean(), squares[-1].mean(), np.mean(estimate.std**2)])
            rows.append([*errors, len(estimate.costs), bool(estimate.warnings)])
    names = "Below the noise", "At the last time", "Median error", "Promised", "Iterations"
    print(f"| `outer` | {' | '.join(names)} | Warned, of those above it | Of those below |")
    print("|---" * 8 + "|")
    for outer, rows in found.items():
        error, last, promised, iterations, warned = np.transpose(rows)
        below = error < demo["NOISE"]
        cells = [f"{below.mean():.0%}", f"{np.mean(last < demo['NOISE']):.0%}"]
        cells += [f"{np.median(each):.3g}" for each in (error, promised, iterations)]
        cells += [f"{warned[part].sum():.0f} of {part.sum()}" for part in (~below, below)]
        print(f"| {outer} | {' | '.join(cells)} |")


def _readings_by_wind(case: Path, winds: np.ndarray) -> CubicSpline:
    """What the masts read without noise, between runs of the full model at some winds."""
    rows = []
    for wind in winds.tolist():
        true = oed.load_case(case, set={"truth.unknowns.crosswind": wind})
        rows.append(true.sensors.read(true.truth.model.trajectory(true.truth.initial))[:, -1])
    return CubicSpline(winds, rows)


def crosswind(trials: int = 10_000) -> None:
    """Each truth is a wind from the prior. Its estimate is the posterior mean, by quadrature."""
    case, random = DEMOS / "crosswind" / "case.toml", np.random.default_rng(0)
    problem = oed.load_case(case)
    spread, noise = problem.source.resolved["unknowns"]["crosswind"]["std"], problem.noise.std[0, 0]
    grid = spread * np.linspace(-5, 5, 1201)
    read = _readings_by_wind(case, grid[::20])
    winds = spread * random.normal(size=trials)
    readings = read(winds) + noise * random.normal(size=(trials, problem.sensors.count))
    masts = oed.Sensors(np.eye(problem.sensors.count), noise)
    runs = oed.EnsembleProblem(read(winds)[:, None], sensors=masts)

    names = "Masts at y", "Nats", "Error promised", "Error got", "Off by over 0.1"
    print(f"| Criterion | `draws` | {' | '.join(names)} |\n" + "|---" * 7 + "|")
    for criterion, draws in product(("variance", "eig"), (0, problem.plan.draws)):
        design = oed.place(problem, criterion=criterion, draws=draws)
        sites, full = design.indices, oed.evaluate(runs, design.indices, estimator="nested")
        misfits = cdist(readings[:, sites], read(grid)[:, sites], "sqeuclidean") / noise**2
        errors = softmax(-(misfits + (grid / spread) ** 2) / 2, axis=1) @ grid - winds
        cells = [
            ", ".join(f"{y:g}" for y in np.sort(design.positions[:, 1])),
            f"{full.eig:.2f} ± {full.standard_error / 2:.2f}",
            f"{design.unknowns['crosswind']['std_posterior']:.3f}",
            shown(errors**2),
            f"{np.mean(np.abs(errors) > 0.1):.1%}",
        ]
        print(f"| `{criterion}` | {draws} | {' | '.join(cells)} |")


def main() -> None:
    """Print a Markdown table."""
    demos = {"lorenz96": lorenz96, "crosswind": crosswind}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("demo", choices=list(demos))
    options = parser.parse_args()
    logging.getLogger("fem_oed").setLevel(logging.ERROR)
    demos[options.demo]()


if __name__ == "__main__":
    main()
