"""The 4D-Var cost of a nonlinear model in plain NumPy, and a general optimiser's minimum of it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares


class Optimum(NamedTuple):
    cost: float
    states: np.ndarray
    thetas: np.ndarray
    state_std: np.ndarray
    theta_std: np.ndarray


def optimum(advance, mean, H, readings, background, error, noise, theta_factor=None):
    """Minimise over white noises that make the initial state, the model errors and θ.

    `advance(state, window, θ)` gives a window's end; `theta_factor` gives θ in each window.
    """
    size, windows = len(mean), len(readings) - 1
    factor = np.zeros((windows, 0)) if theta_factor is None else theta_factor
    count, taken = size * (windows + 1), ~np.isnan(readings)

    def run(z):
        errors, thetas = z[:count].reshape(-1, size), factor @ z[count:]
        states = [mean + background * errors[0]]
        for window in range(windows):
            states.append(advance(states[-1], window, thetas[window]) + error * errors[window + 1])
        return np.array(states), thetas

    def residuals(z):
        states = run(z)[0]
        return np.r_[z, (states @ H.T - readings)[taken] / noise]

    start = np.zeros(count + factor.shape[1])
    found = least_squares(residuals, start, "3-point", xtol=1e-12, ftol=None, gtol=1e-8)
    covariance, steps = np.linalg.inv(found.jac.T @ found.jac), 1e-5 * np.eye(len(start))
    slopes = np.array([run(found.x + h)[0] - run(found.x - h)[0] for h in steps]) / 2e-5
    state_std = np.einsum("atn,ab,btn->tn", slopes, covariance, slopes) ** 0.5
    theta_std = np.diag(factor @ covariance[count:, count:] @ factor.T) ** 0.5
    return Optimum(found.cost, *run(found.x), state_std, theta_std)
