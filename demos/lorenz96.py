"""Choose what to read of a chaotic system, and follow it by incremental 4D-Var.

Lorenz's model of 1996 has 40 variables round a circle of latitude, and its small errors double in
0.4 time units. Half of the variables are chosen, for the mean over draws from the prior. Readings
of them over 0.8 time units then go through one linearisation, and through Gauss-Newton.

    mpirun -n 2 python demos/lorenz96.py
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fem_oed as oed

SIZE, FORCING, STEP = 40, 8.0, 0.05
TIME = oed.TimeGrid(end=0.8, windows=8)
BACKGROUND, MODEL_ERROR, NOISE = 1.0, 0.05, 0.5  # standard deviations
ITERATIONS = 40
_NEXT, _LAST, _SECOND_LAST = (np.roll(np.arange(SIZE), shift) for shift in (-1, 1, 2))


def tendency(x: np.ndarray) -> np.ndarray:
    """Advection, damping and forcing."""
    return (x[_NEXT] - x[_SECOND_LAST]) * x[_LAST] - x + FORCING


def advance(x: np.ndarray, window: int) -> np.ndarray:
    """One window, in two steps of the classical Runge-Kutta method."""
    for _ in range(2):
        k1 = tendency(x)
        k2 = tendency(x + STEP / 2 * k1)
        k3 = tendency(x + STEP / 2 * k2)
        k4 = tendency(x + STEP * k3)
        x = x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def forecast_problem(seed: int) -> oed.Problem:
    """The prior's mean is a state on the attractor. The box is linearised by differences."""
    mean = FORCING + np.random.default_rng(seed).normal(size=SIZE)
    for window in range(100):
        mean = advance(mean, window)
    return oed.Problem(
        oed.NonlinearBlackBox(advance, SIZE, TIME),
        mean=mean,
        background=oed.White(BACKGROUND),
        model_error=oed.White(MODEL_ERROR),
        sensors=oed.Sensors(np.eye(SIZE), NOISE, positions=np.arange(SIZE)),
        report=oed.Report(title="Readings of the Lorenz-96 model"),
    )


def twin(problem: oed.Problem, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A truth drawn from the prior, and noisy readings of all of it; each with a row a time."""
    random = np.random.default_rng([seed, 1])
    true = [problem.layout.gather(problem.mean) + BACKGROUND * random.normal(size=SIZE)]
    for window in range(TIME.windows):
        true.append(advance(true[-1], window) + MODEL_ERROR * random.normal(size=SIZE))
    return np.array(true), true + NOISE * random.normal(size=np.shape(true))


def rms(values: np.ndarray) -> np.ndarray:
    """The root mean square over the variables, at each time."""
    return np.sqrt(np.mean(values**2, axis=1))


def draw(path: Path, true: np.ndarray, guesses: dict, estimate: oed.Estimate, read: list[int]):
    """The last state, the errors in time, and the misfit of each iteration."""
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes = figure.subplot_mosaic([["state", "state"], ["error", "misfit"]])
    mean, band = estimate.mean[-1], 2 * estimate.std[-1]
    axes["state"].fill_between(range(SIZE), mean - band, mean + band, color="C2", alpha=0.25)
    axes["state"].plot(mean, "C2", label="Gauss-Newton, ± 2 standard deviations")
    axes["state"].plot(true[-1], "k--", label="truth")
    axes["state"].plot(read, estimate.readings[-1, read], "C3.", label="readings")
    axes["state"].set(xlabel="variable", ylabel=f"state at time {TIME.times[-1]:g}")
    axes["state"].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    for name, guess in guesses.items():
        axes["error"].plot(TIME.times, rms(guess - true), label=name)
    axes["error"].axhline(NOISE, color="k", linestyle=":", label="noise")
    axes["error"].set(xlabel="time", ylabel="error, over all variables", ylim=(0, None))
    axes["error"].legend()
    axes["misfit"].semilogy(range(1, len(estimate.costs) + 1), estimate.costs, "C2.-")
    axes["misfit"].set(xlabel="iteration", ylabel="misfit of the whole record")
    figure.savefig(path, dpi=120)


def main() -> None:
    """Design, and assimilate one twin experiment."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seed", type=int, default=0, help="of the prior and the truth (0)")
    parser.add_argument("--out", type=Path, default=Path("lorenz96-out"), help="for results")
    options = parser.parse_args()
    if options.seed < 0:
        parser.error("--seed must be 0 or more")

    problem = forecast_problem(options.seed)
    design = oed.place(problem, SIZE // 2, criterion="variance", draws=8, method="greedy")
    design.save(options.out)

    true, readings = twin(problem, options.seed)
    read = sorted(design.indices)
    once = oed.assimilate(problem, readings[:, read], sensors=read)
    estimate = oed.assimilate(problem, readings[:, read], sensors=read, outer=ITERATIONS)
    estimate.save(options.out)

    guesses = {"no readings": problem.sensors.read(problem.forecast).T}
    guesses |= {"one linearisation": once.mean, "Gauss-Newton": estimate.mean}
    if problem.comm.rank == 0:
        draw(options.out / "lorenz96.png", true, guesses, estimate, read)
        print(f"Read: {read}")
        for name, guess in guesses.items():
            print(f"Error with {name}: {np.sqrt(np.mean((guess - true) ** 2)):.3f}")
        print(f"The design promised {design.target_std_posterior:.3f}; the noise is {NOISE}.")
        print(f"Iterations: {len(estimate.costs)}, converged: {estimate.converged}")
        print(f"Picture: {options.out / 'lorenz96.png'}")


if __name__ == "__main__":
    main()
