"""Twin experiments on the nonlinear demos.

    python benchmarks/nonlinear.py lorenz96|crosswind

lorenz96 counts the trials in which Gauss-Newton finds the truth. crosswind sets the design that is
averaged over draws beside the one from a single linearisation; both see the same truths and noise.
"""

import argparse
import logging
import runpy
from pathlib import Path

import numpy as np
from site_twins import shown

import fem_oed as oed

DEMOS = Path(__file__).resolve().parents[1] / "demos"


def lorenz96(trials: int) -> None:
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


def crosswind(trials: int) -> None:
    """Each truth is a crosswind drawn from the prior, which Gauss-Newton estimates."""
    case = DEMOS / "crosswind" / "case.toml"
    problem, squares = oed.load_case(case), {"One linearisation": [], "Averaged": []}
    designs = dict(zip(squares, (oed.place(problem, draws=0), oed.place(problem)), strict=True))
    spread = problem.source.resolved["unknowns"]["crosswind"]["std"]
    for seed, wind in enumerate(spread * np.random.default_rng(0).normal(size=trials)):
        true = oed.load_case(case, set={"truth.unknowns.crosswind": float(wind)})
        for name, design in designs.items():
            readings = oed.synthetic_readings(true, design.indices, seed=seed)
            estimate = oed.assimilate(problem, readings, outer=20)
            squares[name].append((estimate.unknowns["crosswind"]["mean"] - wind) ** 2)
    print("| Design | Masts at y | Nats promised | By nested Monte Carlo | Error promised | Got |")
    print("|---" * 6 + "|")
    for name, design in designs.items():
        full = oed.evaluate(problem, design.indices, estimator="nested")
        cells = [str(np.sort(design.positions[:, 1]).tolist()), f"{design.eig:.2f}"]
        cells.append(f"{full.eig:.2f} ± {full.standard_error / 2:.2f}")
        cells += [f"{design.unknowns['crosswind']['std_posterior']:.3f}"]
        print(f"| {name} | {' | '.join(cells)} | {shown(np.array(squares[name]))} |")
    gains = np.subtract(*squares.values())
    ratio = gains.mean() / (gains.std(ddof=1) / np.sqrt(trials))
    print(f"\nThe paired difference of the squared errors is {ratio:.1f} standard errors.")
    medians = (f"{np.median(each) ** 0.5:.3f}" for each in squares.values())
    print(f"Median errors: {' and '.join(medians)}.")


def main() -> None:
    """Print a Markdown table."""
    demos = {"lorenz96": lorenz96, "crosswind": crosswind}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("demo", choices=list(demos))
    parser.add_argument("--trials", type=int, default=100, help="truths (100)")
    options = parser.parse_args()
    logging.getLogger("fem_oed").setLevel(logging.ERROR)
    demos[options.demo](options.trials)


if __name__ == "__main__":
    main()
