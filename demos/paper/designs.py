"""The selection methods against other designs, and the weak constraint against the strong."""

import itertools
import math

import advdiff2d
import numpy as np
from matplotlib.figure import Figure

import fem_oed as oed
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.information import Information
from fem_oed.report import style
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from paper.study import Study, Tables

METHODS = {
    "auto": (style.INK, "-"),
    "greedy": (style.INSTALLED, "-."),
    "gks": (style.FORBIDDEN, ":"),
    "raf": (style.CHOSEN, "--"),
}


def _others(problem: oed.Problem, k: int, count: int) -> tuple[Array, str]:
    """Φ of every design if there are at most `count`, else of that many random ones."""
    sites, rng = problem.sensors.count, np.random.default_rng(0)
    if math.comb(sites, k) <= count:
        designs, kind = list(itertools.combinations(range(sites), k)), "all {:,} designs"
    else:
        designs = [rng.choice(sites, k, replace=False) for _ in range(count)]
        kind = "{:,} random designs"
    criterion, values = Information(Workspace(problem).gram().weak), np.empty(len(designs))
    with progress("Scoring designs", len(designs)) as advance:
        for i, design in enumerate(designs):
            values[i] = criterion.score(design)
            advance()
    return values, kind.format(len(designs))


def _compare(study: Study, label: str, problem: oed.Problem, counts: dict[int, int]) -> Tables:
    """For each k, the methods against `counts[k]` other designs."""
    flat = problem.sensors.positions.shape[1] == 1
    histograms = Figure((9, 3.2), layout="constrained")
    maps = Figure((9, 2.2 if flat else 5), layout="constrained")
    places = maps.subplots(1, 2, sharey=True) if flat else maps.subplots(2, len(METHODS))
    tables: Tables = {}
    for (k, count), axes, place in zip(
        counts.items(), histograms.subplots(1, 2), places, strict=True
    ):
        values, kind = _others(problem, k, min(count, study.sizes.most_designs))
        limit = study.sizes.search_seconds
        designs = {name: oed.place(problem, k, method=name, time_limit=limit) for name in METHODS}
        seeds = range(1, study.sizes.sketches)
        sketched = [designs["raf"].phi]
        sketched += [oed.place(problem, k, method="raf", seed=seed).phi for seed in seeds]

        scores = {name: design.phi for name, design in designs.items()}
        scores[f"raf, worst of {len(sketched)} seeds"] = min(sketched)
        scores[f"raf, best of {len(sketched)} seeds"] = max(sketched)
        scores[f"best of {kind}"] = values.max()
        tables[f"{label}, k = {k}: against {kind}"] = [
            {
                "method": name,
                "Φ": phi,
                "% beaten": 100 * np.mean(values < phi * (1 - 1e-9)),
                "upper bound": designs[name].upper_bound if name in designs else None,
                "sites": designs[name].indices if name in designs else None,
            }
            for name, phi in scores.items()
        ]

        axes.hist(values, 60, color=style.RULE)
        for name, (colour, line) in METHODS.items():
            axes.axvline(scores[name], color=colour, linestyle=line, label=name)
        axes.set(xlabel="Φ", ylabel="Designs", title=f"k = {k}, {kind}")
        (_rod_map if flat else _square_maps)(place, problem.sensors.positions, designs, k)
    histograms.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    study.draw(f"designs-{label.lower()}", histograms)
    study.draw(f"sensors-{label.lower()}", maps)
    return tables


def _rod_map(axes, sites: Array, designs: dict[str, oed.Design], k: int) -> None:
    for name, design in reversed(designs.items()):
        axes.plot(sites[:, 0], [name] * len(sites), ".", color=style.RULE)
        axes.plot(design.positions[:, 0], [name] * k, "o", color=style.CHOSEN)
    axes.set(xlim=(0, 1), ylim=(-0.5, len(designs) - 0.5), xlabel="x", title=f"k = {k}")


def _square_maps(row, sites: Array, designs: dict[str, oed.Design], k: int) -> None:
    for axes, (name, design) in zip(row, designs.items(), strict=True):
        axes.plot(*sites.T, ".", color=style.RULE)
        axes.plot(*design.positions.T, "o", color=style.CHOSEN)
        axes.set(xlim=(-1, 1), ylim=(-1, 1), xticks=[-1, 0, 1], yticks=[-1, 0, 1], aspect=1)
        axes.set_title(f"{name}, k = {k}")
        axes.label_outer()


def in_1d(study: Study) -> Tables:
    """On the rod."""
    return _compare(study, "1D", study.rod, {5: math.comb(28, 5), 10: 60_000})


def in_2d(study: Study) -> Tables:
    """On the square."""
    return _compare(study, "2D", study.square, {10: 5000, 25: 5000})


def weak_to_strong(study: Study) -> Tables:
    """Designs of ten sensors as the model error falls. At α = 0 there is none."""
    rows = []
    for alpha in (0.05, 0.03, 0.02, 0.01, 1e-3, 1e-4, 1e-5, 0.0):
        cells = study.sizes.cells_2d
        problem = advdiff2d.paper_problem(cells, alpha) if alpha else study.square.strong()
        row = {"α": alpha}
        for method in ("raf", "gks", "greedy"):
            design = oed.place(problem, 10, method=method)
            row |= {f"{method} weak Φ": design.phi, f"{method} strong Φ": design.phi_strong}
        rows.append(row)
    return {"2D: weak-constraint designs, scored with and without model error": rows}
