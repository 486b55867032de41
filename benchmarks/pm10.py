"""Real readings: learn from 2005-06, keep k stations, and estimate the others in 2007-08.

    python benchmarks/pm10.py [--within] [--days N] [--ranks N]

It prints a Markdown table of the errors at the stations left out, beside kriging's.
"""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from kriging import Design, Kriging, exchanged, space_filling

import fem_oed as oed

DEMO = Path(__file__).resolve().parents[1] / "demos" / "pm10"
CASE, READINGS = DEMO / "case.toml", DEMO / "readings.csv"
START, COUNTS, RANDOM_DESIGNS = date(2004, 12, 31), (5, 10, 20), 5
# One well-mixed box in place of the PDE: nothing in the model knows where a station is.
BOX = ["mesh.cells=[1,1]", "model.diffusivity=1e12", "model_error={kind='none'}"]
_VARIED = ["model.reaction", "unknowns.regional.std", "unknowns.regional.correlation_time"]
BOX += [f"fit.vary={[*_VARIED, 'sensors.noise_std']}"]

Scores = dict[str, float]


def command(*arguments: Any, ranks: int = 1, settings: list[str]) -> dict[str, Any]:
    """Run fem-oed, and give its result."""
    launcher = [Path(sys.executable).parent / "mpirun", "-n", ranks] * (ranks > 1)
    flags = [word for setting in settings for word in ("--set", setting)]
    words = [*launcher, sys.executable, "-m", "fem_oed", *arguments, *flags, "--json", "--quiet"]
    done = subprocess.run(list(map(str, words)), stdout=subprocess.PIPE, check=True, timeout=1800)
    return json.loads(done.stdout)


class Product:
    """The demo's case, fitted to the days after `first` up to `split`, and scored up to `last`."""

    def __init__(
        self, folder: Path, first: date, split: date, last: date, ranks: int, settings: list[str]
    ) -> None:
        later = {"time.start": split, "time.end": last}
        arguments = "fit", CASE, "--readings", READINGS, "--until", split, "--out", folder
        began = time.perf_counter()
        command(*arguments, ranks=ranks, settings=[f"time.start={first}", *settings])
        self.seconds = time.perf_counter() - began
        self._problem = oed.load_case(folder / "fitted.toml", set=later)
        self._readings = oed.read_readings(READINGS, self._problem)

    def design(self, count: int) -> Design:
        """That of `place`, for the later days."""
        return list(oed.place(self._problem, count).indices)

    def score(self, design: Design) -> Scores:
        """The `validation` of `assimilate`."""
        return oed.assimilate(self._problem, self._readings, sensors=design).validation


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--within", action="store_true", help="learn from 2005, score on 2006")
    parser.add_argument("--days", type=int, help="learn from only so many last days")
    parser.add_argument("--ranks", type=int, default=2, help="for the fit")
    options = parser.parse_args()
    split, last = (
        date(year, 12, 31) for year in ((2005, 2006) if options.within else (2006, 2008))
    )
    first = START if options.days is None else split - timedelta(options.days)
    logging.getLogger("fem_oed").setLevel(logging.ERROR)

    table = np.genfromtxt(READINGS, delimiter=",", skip_header=1)[:, 1:]
    positions = np.loadtxt(DEMO / "sites.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    cuts = [(day - START).days for day in (first, split, last)]
    record, later, stations = table[cuts[0] : cuts[1]], table[cuts[1] : cuts[2]], len(positions)
    kriging, rng = {k: Kriging.validated(record, k) for k in COUNTS}, np.random.default_rng(0)

    with tempfile.TemporaryDirectory() as folder:
        ours = Product(Path(folder, "pde"), first, split, last, options.ranks, [])
        box = Product(Path(folder, "box"), first, split, last, options.ranks, BOX)
    designs = {k: ours.design(k) for k in COUNTS}

    def improved(k: int) -> Design:
        return exchanged(kriging[k].variance_left, stations, kriging[k].greedy(k))

    def at_random(k: int) -> Scores:
        found = [ours.score(rng.permutation(stations)[:k].tolist()) for _ in range(RANDOM_DESIGNS)]
        return {key: np.mean([each[key] for each in found]) for key in ("rmse", "coverage")}

    rows: dict[tuple[str, str], Callable[[int], Scores]] = {
        ("Kriging", "greedy by variance"): lambda k: kriging[k].score(later, kriging[k].greedy(k)),
        ("fem_oed", "`place`"): lambda k: ours.score(designs[k]),
        ("fem_oed, a box for the PDE", "its own `place`"): lambda k: box.score(box.design(k)),
        ("fem_oed, a box for the PDE", "fem_oed's"): lambda k: box.score(designs[k]),
        ("Kriging", "fem_oed's"): lambda k: kriging[k].score(later, designs[k]),
        ("Kriging", "greedy, then exchanges"): lambda k: kriging[k].score(later, improved(k)),
        ("fem_oed", "kriging's greedy"): lambda k: ours.score(kriging[k].greedy(k)),
        ("fem_oed", "space-filling"): lambda k: ours.score(space_filling(positions, k)),
        ("fem_oed", f"random, mean of {RANDOM_DESIGNS}"): at_random,
    }
    print(f"Fitted to {len(record)} days in {ours.seconds:.0f} s on {options.ranks} rank(s).\n")
    print("| Estimate | Design | k = 5 | 10 | 20 | Against kriging | Within 95% intervals |")
    print("|---" * 7 + "|")
    baseline = None
    for names, score in rows.items():
        found = [score(k) for k in COUNTS]
        mean = np.exp(np.mean([np.log(each["rmse"]) for each in found]))
        baseline = baseline or mean
        errors = [f"{each['rmse']:.2f}" for each in found]
        shares = ", ".join(f"{100 * each['coverage']:.1f}" for each in found)
        print(
            f"| {' | '.join([*names, *errors])} | {mean / baseline - 1:+.1%} | {shares}% |",
            flush=True,
        )


if __name__ == "__main__":
    main()
