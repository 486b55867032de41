"""Checks that users can run on their own models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_oed.linalg.draws import normal
from fem_oed.operators.model import Model
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError, InputError


def check_adjoint(
    model: Model, initial: Any = None, *, tolerance: float = 1e-8, seed: int = 0
) -> float:
    """Test yᵀ(Mx) = (Mᵀy)ᵀx in every window; return the largest relative difference.

    Args:
        model: The model.
        initial: For a nonlinear model, the state along whose trajectory it is linearised.
        tolerance: The largest relative difference that passes.
        seed: For x and y.

    Raises:
        ComputationError: A window's adjoint is wrong.
    """
    if not hasattr(model, "windows"):
        if initial is None:
            raise InputError("A nonlinear model has an adjoint along a trajectory; give initial.")
        model = model.about(model.state(initial))
    layout, worst = model.layout, 0.0
    x, y = np.hsplit(normal(layout, 6, seed, "adjoint check"), 2)
    for number, window in enumerate(model.windows):
        forward = layout.inner(y, window @ x)
        backward = layout.inner(window.T @ y, x)
        error = np.abs(forward - backward).max() / max(np.abs(forward).max(), 1e-300)
        if not error <= tolerance:
            raise ComputationError(
                f"The adjoint of window {number} is wrong: yᵀ(Mx) and (Mᵀy)ᵀx differ by "
                f"{error:.2g} of their size. It must be the transpose of the discrete window."
            )
        worst = max(worst, float(error))
    return worst


@dataclass(frozen=True)
class TaylorTest:
    """How the remainder ‖run(u + εd) − run(u) − ε M d‖ falls as ε halves.

    Attributes:
        steps: The values of ε.
        remainders: The remainder for each, over all windows' ends.
        orders: log₂ of the ratios of successive remainders: 2 for a right tangent.
    """

    steps: Array
    remainders: Array
    orders: Array


def check_tangent(
    model: Model, initial: Any, direction: Any = None, *, seed: int = 0
) -> TaylorTest:
    """Run a Taylor test of the model's linearisation about the trajectory from `initial`.

    Args:
        model: The model.
        initial: The initial state, u.
        direction: The perturbation, d. Default: a random one of the size of u.
        seed: For that default.

    Raises:
        ComputationError: The remainder is neither of second order nor at rounding level.
    """
    layout, start = model.layout, model.state(initial)

    def norm(block: Array) -> float:
        return float(np.sqrt(layout.dots(block, block).sum()))

    if direction is None:
        size = norm(start[:, None]) / np.sqrt(layout.size) or 1.0
        direction = size * normal(layout, 1, seed, "tangent check")[:, 0]
    tangents = [model.state(direction)]
    for window in model.about(start).windows:
        tangents.append(window @ tangents[-1])
    base, tangent = model.trajectory(start), np.column_stack(tangents)
    steps = 0.01 * 0.5 ** np.arange(4)
    remainders = np.array(
        [norm(model.trajectory(start + e * tangents[0]) - base - e * tangent) for e in steps]
    )
    orders = -np.diff(np.log2(np.maximum(remainders, 1e-300)))
    if orders[-1] < 1.8 and remainders[0] > 1e-10 * (norm(base) + norm(tangent)):
        raise ComputationError(
            f"The tangent is wrong: the Taylor remainder falls with order {orders[-1]:.2f}, not 2."
        )
    return TaylorTest(steps, remainders, orders)
