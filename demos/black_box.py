"""Place sensors with a solver that has no adjoint, no mesh and no weak form.

An old finite-difference code carries a spill down a river. All that it offers is a function from
one state to the next. That is enough to choose gauges, and to find the spill from their readings.

    mpirun -n 2 python demos/black_box.py
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import fem_oed as oed

CELLS, LENGTH = 200, 20.0  # km
X = (np.arange(CELLS) + 0.5) * LENGTH / CELLS


def old_solver(concentration: np.ndarray, window: int) -> np.ndarray:
    """One hour of upwind transport and mixing. The river slows down, and its inflow is clean."""
    dx, dt, speed = LENGTH / CELLS, 0.02, 3 - 0.1 * X
    for _ in range(50):
        padded = np.concatenate([[0], concentration, concentration[-1:]])
        slopes = np.diff(padded) / dx
        concentration += dt * (0.02 * np.diff(slopes) / dx - speed * slopes[:-1])
    return concentration


def correlated(std: float, length: float) -> np.ndarray:
    """The covariance of a Matérn field along the river, as a plain array."""
    distance = np.sqrt(3) * np.abs(X[:, None] - X) / length
    return std**2 * (1 + distance) * np.exp(-distance)


def river() -> oed.Problem:
    """Six hours of the river, with a possible gauge in every fifth cell."""
    model = oed.BlackBox(old_solver, CELLS, oed.TimeGrid(end=6, windows=6), time_invariant=True)
    gauges = sparse.eye_array(CELLS, format="csr")[2::5]
    return oed.Problem(
        model,
        background=correlated(std=1, length=2),
        model_error=correlated(std=0.03, length=1),
        sensors=oed.Sensors(gauges, noise_std=0.05, positions=gauges @ X),
    )


def draw(path: Path, true: np.ndarray, mean: np.ndarray, std: np.ndarray, gauges: np.ndarray):
    """The truth and the estimate at three times. Arrays have a column for each hour."""
    figure = Figure(figsize=(8, 7), layout="constrained")
    for axes, hour in zip(figure.subplots(3, sharex=True, sharey=True), (0, 3, 6), strict=True):
        low, high = mean[:, hour] - 2 * std[:, hour], mean[:, hour] + 2 * std[:, hour]
        axes.fill_between(X, low, high, alpha=0.25, label="two standard deviations")
        axes.plot(X, mean[:, hour], label="estimate")
        axes.plot(X, true[:, hour], "k--", label="truth")
        axes.vlines(gauges, 0, 1, "C1", transform=axes.get_xaxis_transform(), label="gauges")
        axes.set(title=f"Hour {hour}", ylabel="concentration")
    axes.set(xlabel="distance downstream (km)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=120)


def main() -> None:
    """Choose gauges by RAF-OED, and assimilate their readings of a spill."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-k", type=int, default=4, help="gauges (4)")
    parser.add_argument("--out", type=Path, default=Path("black_box-out"), help="for results")
    options = parser.parse_args()
    if not 1 <= options.k <= 40:
        parser.error("-k must be from 1 to 40")

    # A state this small is tabulated, by one run for each cell. So Φ is exact with no adjoint,
    # and the default search can tell how good RAF-OED's design is.
    problem = river()
    design, best = oed.place(problem, options.k, method="raf"), oed.place(problem, options.k)
    design.save(options.out)

    true = [2 * np.exp(-(((X - 4) / 1.5) ** 2))]
    for hour in range(6):
        true.append(old_solver(true[-1].copy(), hour))
    truth = oed.Truth(problem.model, true[0])
    estimate = oed.assimilate(problem, oed.synthetic_readings(problem, design.indices, truth=truth))
    estimate.save(options.out)

    # These gather the state, so every rank calls them.
    mean, (std, _) = estimate.states, estimate.state_std()
    if problem.comm.rank == 0:
        draw(options.out / "river.png", np.transpose(true), mean, std, design.positions[:, 0])
        for name, found in (("RAF-OED", design), ("Search ", best)):
            print(
                f"{name}: {found.eig:.2f} nats from gauges at {found.positions[:, 0].round(2)} km"
            )
        print(f"Route: {design.route}\nPicture: {options.out / 'river.png'}")


if __name__ == "__main__":
    main()
