"""Measure `fem-oed place` against its baselines, all in one run, and print a table.

python benchmarks/run.py [NAME ...]
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import median

from analysis import analysis
from cases import Case
from designs import samples, scenarios
from measure import COMMAND, GREEDY, Run, measure
from memory import memory
from records import assimilate, commands, proof, winds, year
from variance import variance

# What was measured, the run, its baseline, the outcome, the target, and whether that is met.
Row = tuple[str, Run, Run | str, str, str, bool]
BASE = Case()
SOLVERS = {name: f"-fem_oed_step_pc_factor_mat_solver_type {name}" for name in ("petsc", "mumps")}


@cache
def greedy(case: Case, ranks: int = 1) -> Run:
    """The run that the targets are about."""
    return measure(case, ranks=ranks)


@cache
def best_solver(cells: tuple[int, ...]) -> str:
    """The faster factorisation for plain stepping, from a short sweep."""
    short = Case(cells, steps=30, windows=1)
    flags = *GREEDY, "--no-reduce"
    return min(
        SOLVERS, key=lambda name: measure(short, *flags, PETSC_OPTIONS=SOLVERS[name]).seconds
    )


def against_plain(label: str, case: Case, least: float) -> Row:
    """The default route against the plain block sweep."""
    solver, fast = best_solver(case.cells), greedy(case)
    plain = measure(case, *GREEDY, "--no-reduce", PETSC_OPTIONS=SOLVERS[solver])
    ratio = plain.seconds / fast.seconds
    by_processor = f"{plain.processor / fast.processor:.2f}× in processor time"
    error = max(abs(fast.result[key] / plain.result[key] - 1) for key in ("phi", "phi_strong"))
    outcome = f"{ratio:.2f}× faster by the {fast.result['route']}, {by_processor}"
    outcome += f"; Φ within {error:.0e}"
    met = ratio >= least and error <= 1e-8
    return label, fast, f"plain, {solver}: {plain}", outcome, f"≥ {least:.2g}×", met


def within(label: str, case: Case, minutes: float, gigabytes: float | None, ranks: int = 2) -> Row:
    """A large case against limits on time and memory."""
    run = greedy(case, ranks)
    target = f"< {minutes} min" + (f", {gigabytes} GB" if gigabytes else "")
    met = run.seconds < 60 * minutes and run.gigabytes < (gigabytes or float("inf"))
    return f"{label}, {ranks} ranks", run, "", run.result["route"], target, met


def plain() -> Iterator[Row]:
    """The reduced sweep against plain stepping."""
    yield against_plain("256²", BASE, 6)


def paper() -> Iterator[Row]:
    """Against the paper's procedure, which is stopped once it has taken 15 times as long."""
    fast, script = greedy(BASE), str(Path(__file__).with_name("paper_procedure.py").resolve())
    slow = measure(BASE, script, limit=15 * fast.seconds)
    ratio = slow.seconds / fast.seconds
    outcome = f"{'> ' * (slow.result is None)}{ratio:.1f}× faster"
    yield "256²", fast, f"RAF-OED and SLQ: {slow}", outcome, "≥ 10×", ratio >= 10


def advection() -> Iterator[Row]:
    """With little diffusion."""
    yield against_plain("256², diffusivity 0.01", replace(BASE, diffusivity=0.01), 2)


def fallback() -> Iterator[Row]:
    """Where reducing pays little or not at all."""
    small = Case((128, 128))
    yield against_plain("128², diffusivity 1e-3", replace(small, diffusivity=1e-3), 1 / 1.2)
    yield against_plain(
        "128², diffusivity 0.01, 60 steps", replace(small, diffusivity=0.01, steps=60), 1 / 1.2
    )
    yield against_plain("128², 20 steps", replace(small, steps=20), 1 / 1.2)


def steps() -> Iterator[Row]:
    """Ten times the steps."""
    more = greedy(replace(BASE, steps=2000))
    ratio = more.seconds / greedy(BASE).seconds
    baseline = f"200 steps: {greedy(BASE)}"
    yield "256², 2,000 steps", more, baseline, f"{ratio:.2f}× the time", "≤ 1.3×", ratio <= 1.3


def unknowns() -> Iterator[Row]:
    """Five unknown point sources and drifting sensors, against the same case without them."""
    more = greedy(replace(BASE, leaks=True))
    ratio, baseline = more.seconds / greedy(BASE).seconds, f"without: {greedy(BASE)}"
    yield "256², five unknowns, bias", more, baseline, f"{ratio:.2f}× the time", "≤ 2×", ratio <= 2


def report() -> Iterator[Row]:
    """The default command, with its search, pictures and report."""
    run, allowed = measure(BASE, *COMMAND), 3 * greedy(BASE).seconds + 10
    target = f"≤ 3× greedy + 10 s = {allowed:.1f} s"
    yield "256², default place", run, f"greedy: {greedy(BASE)}", "", target, run.seconds <= allowed


def ranks() -> Iterator[Row]:
    """Two ranks against one, as the median of three pairs of runs."""
    pairs = [[measure(Case((512, 512)), ranks=count) for count in (1, 2)] for _ in range(3)]
    ratios = [one.seconds / two.seconds for one, two in pairs]
    ratio = median(ratios)
    one, two = pairs[ratios.index(ratio)]
    outcome = f"{ratio:.2f}× faster, from {min(ratios):.2f} to {max(ratios):.2f}"
    yield "512², 2 ranks", two, f"1 rank: {one}", outcome, "≥ 1.6×", ratio >= 1.6


def million() -> Iterator[Row]:
    """A million unknowns."""
    yield within("1000²", Case((1000, 1000)), 10, 16)


def candidates() -> Iterator[Row]:
    """Thousands of candidates; and working by columns against all of G, where both can run."""
    yield within("128², 2,500 candidates, k = 50", Case((128, 128), (50, 50), count=50), 5, 6)
    case = Case((64, 64), (20, 20), count=50)
    columns, whole = measure(case, FEM_OED_MEMORY_GB="1.5"), greedy(case)
    error = abs(columns.result["phi"] / whole.result["phi"] - 1)
    outcome = f"{columns.result['route']}; Φ within {error:.0e}"
    yield (
        "64², 400 candidates, k = 50",
        columns,
        f"all of G: {whole}",
        outcome,
        "0.5%",
        error < 5e-3,
    )


def series() -> Iterator[Row]:
    """A long series of readings."""
    yield within("64², 300 candidates, 168 windows", Case((64, 64), (20, 15), 1, 672, 168), 10, 8)


def box() -> Iterator[Row]:
    """Three dimensions."""
    yield within("40³, 125 candidates", Case((40, 40, 40), (5, 5, 5)), 5, None)


ALL = [plain, paper, advection, fallback, steps, unknowns, report]
ALL += [ranks, million, candidates, series, box]
ALL += [variance, analysis, proof, year, assimilate, commands, winds, memory]
ALL += [scenarios, samples]


def main() -> None:
    """Run the named benchmarks, or all."""
    known = {benchmark.__name__: benchmark for benchmark in ALL}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", choices=list(known), help="default: all")
    names = parser.parse_args().names or known
    # Compile the forms first, as every run after a user's first finds them compiled.
    for warm_up in (Case((170, 170), (2, 2), count=4), Case((21, 21, 21), (2, 2, 2), count=8)):
        measure(warm_up, *COMMAND)
    print("| Case | Time, peak memory | Baseline | Outcome | Target | Met |\n" + "|---" * 6 + "|")
    for name in names:
        for *cells, met in known[name]():
            print(f"| {' | '.join(map(str, cells))} | {'yes' if met else '**no**'} |", flush=True)


if __name__ == "__main__":
    main()
