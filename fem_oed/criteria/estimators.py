"""Matrix-free estimates of Φ: stochastic Lanczos quadrature, and XNysTrace."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, eigvalsh, solve_triangular

from fem_oed.linalg.draws import normal, signs, standard_error
from fem_oed.linalg.lanczos import Lanczos, lanczos
from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.operator import Operator
from fem_oed.operators.formulations import Formulation
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import Share, rank_memory

TOLERANCE = 1e-10
MAX_ITERATIONS = 3000


@dataclass(frozen=True)
class TraceEstimate:
    """An estimate of Φ.

    Attributes:
        value: The estimate, with the formulation's constant.
        standard_error: Of the sampling alone.
        iterations: Lanczos steps for a probe, on average.
        converged: Whether Lanczos met its tolerance for every probe.
    """

    value: float
    standard_error: float
    iterations: float
    converged: bool


def _log_abs(values: Array) -> Array:
    return np.log(np.maximum(np.abs(values), np.finfo(float).tiny))


def probe(
    matrix: Operator, probes: Array, images: bool, tolerance: float, max_iterations: int
) -> Lanczos:
    """Lanczos on log|E| from each probe, in blocks as wide as their bases leave room for."""
    layout = matrix.rows
    # So many Lanczos vectors fit, for all the probes of a block together.
    steps = Share.LANCZOS_BASES * rank_memory(layout.comm) / (8.0 * layout.counts.max())
    max_iterations = int(min(max_iterations, steps))
    width = max(steps / min(max_iterations, layout.size), min(8, steps / 200))
    with progress("Lanczos", probes.shape[1]) as tick:
        runs = [
            lanczos(
                matrix,
                probes[:, part],
                _log_abs,
                tolerance=tolerance,
                max_iterations=int(min(max_iterations, steps / (part.stop - part.start))),
                images=images,
                tick=tick,
            )
            for part in chunks(probes.shape[1], width)
        ]
    return Lanczos(
        np.concatenate([run.quadratures for run in runs]),
        np.hstack([run.images for run in runs if run.images is not None]) if images else None,
        np.concatenate([run.iterations for run in runs]),
        np.concatenate([run.converged for run in runs]),
    )


def _summary(samples: Array, constant: float, run: Lanczos) -> TraceEstimate:
    error = standard_error(samples)
    return TraceEstimate(
        float(samples.mean() + constant),
        float(error),
        float(run.iterations.mean()),
        bool(run.converged.all()),
    )


def slq(
    formulation: Formulation,
    samples: int,
    seed: int,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> TraceEstimate:
    """Hutchinson's estimator of tr log|E|, with each zᵀ log|E| z by Gauss quadrature."""
    probes = signs(formulation.matrix.rows, samples, seed, "slq")
    run = probe(formulation.matrix, probes, False, tolerance, max_iterations)
    return _summary(run.quadratures, formulation.constant, run)


def leave_one_out(layout: Layout, probes: Array, images: Array) -> Array:
    """XNysTrace's estimates of tr Ψ from Ω and ΨΩ, one for each probe left out.

    Each is the trace of the Nyström approximation from the other probes, plus the residual's
    quadratic form at the normalised part of this probe that they miss (Epperly, Tropp and Webber,
    XTrace, 2024).
    """
    size, count = layout.size, probes.shape[1]
    overlaps, core = layout.inner(probes, probes), layout.inner(probes, images)
    symmetric = (core + core.T) / 2
    # A shift of Ψ above the errors in ΨΩ keeps the core positive definite.
    spectrum = eigvalsh(symmetric, overlaps)
    noise = np.abs(core - core.T).max() / size
    shift = max(-4 * spectrum[0], 4 * noise, 1e-14 * count * spectrum[-1], 1e-300)
    inverse = solve_triangular(cholesky(symmetric + shift * overlaps), np.eye(count))
    nystrom = layout.triangular_factor(images + shift * probes) @ inverse
    pivots = np.sum(inverse**2, axis=1)
    left_out = np.sum((nystrom @ inverse.T) ** 2, axis=0) / pivots
    lengths = (size - count + 1) * np.diag(np.linalg.inv(overlaps))
    return np.sum(nystrom**2) - left_out + lengths / pivots - shift * size


def xnystrace(
    formulation: Formulation,
    samples: int,
    seed: int,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> TraceEstimate:
    """XNysTrace of log E, which must be positive semidefinite, with products by Lanczos."""
    layout = formulation.matrix.rows
    if samples > layout.size:
        raise InputError(f"samples is {samples}; xnystrace takes at most {layout.size} here.")
    probes = normal(layout, samples, seed, "xnystrace")
    run = probe(formulation.matrix, probes, True, tolerance, max_iterations)
    assert run.images is not None
    return _summary(leave_one_out(layout, probes, run.images), formulation.constant, run)


ESTIMATORS: dict[str, Callable[..., TraceEstimate]] = {"slq": slq, "xnystrace": xnystrace}
