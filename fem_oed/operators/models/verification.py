"""Checks that users can run on their own models."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.operators.models.model import Model, rows_of
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError, InputError

# The trajectory's derivative along a direction, and the run that is moved so far along it.
_Line = tuple[Array, Callable[[float], Array]]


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
    if not model.is_linear:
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


def _norm(layout: Layout, block: Array) -> float:
    return float(np.sqrt(layout.dots(block, block).sum()))


def _random_like(layout: Layout, values: Array, seed: int) -> Array:
    size = _norm(layout, values[:, None]) / np.sqrt(layout.size) or 1.0
    return size * normal(layout, 1, seed, "tangent check")[:, 0]


def _along_state(model: Model, start: Array, direction: Any, seed: int) -> _Line:
    if direction is None:
        direction = _random_like(model.layout, start, seed)
    tangents = [model.state(direction)]
    for window in model.about(start).windows:
        tangents.append(window @ tangents[-1])
    return np.column_stack(tangents), lambda step: model.trajectory(start + step * tangents[0])


def _along_variable(model: Model, start: Array, variable: Any, direction: Any, seed: int) -> _Line:
    linear = model.about(start)
    with _about_the_variable():
        response = linear.response(variable, start)
    if direction is None:
        direction = _random_like(response.layout, response.mean, seed)
    change = rows_of(response.layout, direction, "direction")
    tangents = [np.zeros(model.layout.local)]
    for window, feed in zip(linear.windows, response.windows, strict=True):
        tangents.append(window @ tangents[-1] + feed @ change)

    def run(step: float) -> Array:
        with _about_the_variable():
            moved = model.moved([(variable, step * change[:, None])])
        return moved.trajectory(start)

    return np.column_stack(tangents), run


@contextmanager
def _about_the_variable() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"variable: {error}") from None


def check_tangent(
    model: Model, initial: Any, direction: Any = None, *, variable: Any = None, seed: int = 0
) -> TaylorTest:
    """Run a Taylor test of the model's linearisation about the trajectory from `initial`.

    Args:
        model: The model.
        initial: The initial state.
        direction: The perturbation, d. Default: a random one of the size of what it perturbs.
        variable: A Constant or Function of the model, to perturb in place of the initial state.
            The model is then built again for each ε, and `direction` is a number or an array.
        seed: For the default direction.

    Raises:
        ComputationError: The remainder is neither of second order nor at rounding level.
    """
    start, norm = model.state(initial), partial(_norm, model.layout)
    if variable is None:
        tangent, run = _along_state(model, start, direction, seed)
    else:
        tangent, run = _along_variable(model, start, variable, direction, seed)
    base, steps = model.trajectory(start), 0.01 * 0.5 ** np.arange(4)
    remainders = np.array([norm(run(step) - base - step * tangent) for step in steps])
    orders = -np.diff(np.log2(np.maximum(remainders, 1e-300)))
    if orders[-1] < 1.8 and remainders[0] > 1e-10 * (norm(base) + norm(tangent)):
        raise ComputationError(
            f"The tangent is wrong: the Taylor remainder falls with order {orders[-1]:.2f}, not 2."
        )
    return TaylorTest(steps, remainders, orders)
