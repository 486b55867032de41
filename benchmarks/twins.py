"""Twin experiments for `fit` and the diagnostics: do their stated chances come true?

python benchmarks/twins.py [--fits N] [--runs N]
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

import fem_oed as oed

CASE = """
mesh = { interval = [0, 10], cells = 24 }
time = { end = 100, every = 1, step = 0.5 }
model = { diffusivity = 0.5, velocity = [1.0], reaction = 0.2, source = 1.0 }
background = { mean = 5, std = 1, correlation_length = 3 }
model_error = { kind = "bilaplacian", std = 0.7, correlation_length = 3 }
sensors = { grid = { from = [1], to = [9], count = [8] }, noise_std = 0.2 }
"""
TRUTH = {"model.diffusivity": 0.5, "model.velocity.0": 1.0, "model.source": 1.0}
TRUTH |= {"model_error.std": 0.7, "model_error.correlation_length": 3.0, "sensors.noise_std": 0.2}


def main() -> None:
    """Print the shares."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--fits", type=int, default=30)
    parser.add_argument("--runs", type=int, default=500, help="of assimilate, with the true case")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    logging.getLogger("fem_oed").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "twin.toml")).write_text(CASE)
        problem = oed.load_case(path)
        mean, G = oed.assimilate(problem).mean, oed.gram(problem)
        factor = TRUTH["sensors.noise_std"] * np.linalg.cholesky(G + np.eye(len(G)))

        def readings() -> np.ndarray:
            table = mean + (factor @ rng.standard_normal(len(G))).reshape(mean.shape)
            return np.where(rng.random(table.shape) < 0.1, np.nan, table)

        alarms = [bool(oed.assimilate(problem, readings()).warnings) for _ in range(options.runs)]
        print(f"False alarms: {sum(alarms)} in {len(alarms)} runs", flush=True)
        scores = []
        for _ in range(options.fits):
            guess = {key: true * 10 ** rng.uniform(-1, 1) for key, true in TRUTH.items()}
            found = oed.fit(path, readings(), vary=list(TRUTH), set=guess)
            errors = [found.standard_errors[key] or np.nan for key in TRUTH]
            scores.append(np.abs([found.values[key] - TRUTH[key] for key in TRUTH]) / errors)
    for key, own in [*zip(TRUTH, np.transpose(scores), strict=True), ("all", np.ravel(scores))]:
        given = own[~np.isnan(own)]
        shares = ", ".join(f"{np.mean(given < width):.1%} within {width}" for width in (1, 1.96))
        print(f"{key}: {shares} standard errors; {len(own) - len(given)} had none")


if __name__ == "__main__":
    main()
