"""The paper's two recipes for a model error, from a true model."""

from typing import Any

import numpy as np

from fem_oed.linalg.draws import normal
from fem_oed.operators.covariances.covariance import Covariance, LowRank, White
from fem_oed.operators.models.model import Model
from fem_oed.operators.prior import background_of
from fem_oed.runtime.checks import integer, positive
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import InputError


def relative_white(truth: Model, initial: Any, alpha: float, candidates: int) -> White:
    """White model error with q_ℓ = α ‖u_ℓ‖ / √n_s, where u_ℓ is the true state."""
    states = truth.trajectory(initial)[:, 1:]
    norms = np.sqrt(truth.layout.dots(states, states))
    if not norms.any():
        raise InputError("relative gives no model error, as the true state is zero throughout.")
    return White(positive("relative", alpha) * norms / np.sqrt(candidates))


def sampled_error(
    truth: Model,
    model: Model,
    background: Any,
    mean: Any = 0.0,
    *,
    samples: int = 40,
    seed: int = 0,
    accumulate: bool = False,
) -> list[Covariance]:
    """Each window's sample covariance of the difference between two models.

    Each is kept as low rank plus the paper's nugget, 10⁻¹² + 10⁻⁶ ‖covariance‖₂.

    Args:
        truth: The better model.
        model: The model that will be used, on the same space and windows.
        background: The covariance from which initial states are drawn.
        mean: Their mean.
        samples: How many.
        seed: For the draws.
        accumulate: Whether the models run apart from time 0, as in the paper. By default both
            start each window from the true state, which gives the error of one window.
    """
    layout, samples = model.layout, integer("samples", samples, 2)
    if truth.layout.size != layout.size or not np.array_equal(truth.time.times, model.time.times):
        raise InputError("The true and the approximate model must share a space and windows.")
    start = background_of(background, model)
    factor = start.covariance.factor
    draws = factor @ normal(factor.cols, samples, seed, "model error")
    true = approximate = model.state(mean)[:, None] + start.scales[0] * draws
    covariances: list[Covariance] = []
    with progress("Sampling the model error", model.time.windows) as tick:
        for window in range(model.time.windows):
            approximate = model.advance(window, approximate if accumulate else true)
            true = truth.advance(window, true)
            errors = true - approximate
            deviations = (errors - errors.mean(axis=1, keepdims=True)) / np.sqrt(samples - 1)
            norm = np.linalg.eigvalsh(layout.inner(deviations, deviations))[-1]
            covariances.append(LowRank(layout, deviations, 1e-12 + 1e-6 * norm))
            tick()
    return covariances
