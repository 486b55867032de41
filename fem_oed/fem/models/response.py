"""The operators B_ℓ: what a change in a stage's forcing has done by a window's end."""

from collections.abc import Callable
from functools import cache

from fem_oed.fem.models.stage import Stage
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Action, Operator
from fem_oed.operators.models.scheme import Scheme
from fem_oed.runtime.arrays import Array


def stepped(
    scheme: Scheme,
    stage: Callable[[int], Stage],
    forcing: Callable[[int], Operator],
    steps: range,
    states: Layout,
    variable: Layout,
) -> Operator:
    """The response over some steps, given each stage's matrices and its forcing's derivative."""
    first = scheme.stage_numbers(steps).start

    def apply(block: Array) -> Array:
        def solve(number: int, start: Array) -> Array:
            load = forcing(number).action(block)
            return stage(number).solve(None if number == first else start, load)

        return scheme.march(solve, states.zeros(block.shape[1]), steps)

    def transpose(block: Array) -> Array:
        total = variable.zeros(block.shape[1])

        def solve_transposed(number: int, adjoint: Array) -> Array:
            of_start, of_forcing = stage(number).solve_transposed(adjoint)
            total[...] += forcing(number).T.action(of_forcing)
            return of_start

        scheme.march_back(solve_transposed, block, steps)
        return total

    return Operator(states, variable, apply, transpose, "the response")


def _summed_powers(power: Callable[[int], Action], count: int, block: Array) -> Array:
    """(I + M + … + M^(count − 1)) times a block, by count − 1 steps taken in a few long runs.

    Ranks trade their rows for whole columns once for a run, however many steps it has.
    """
    if count == 1:
        return block
    if count % 2:
        return block + power(1)(_summed_powers(power, count - 1, block))
    half = _summed_powers(power, count // 2, block)
    return half + power(count // 2)(half)


def repeated(one_step: Operator, steps: Callable[[int], Operator]) -> Callable[[int], Operator]:
    """From a window's length to its response, where every step has the same matrices and forcing.

    Args:
        one_step: The response over one step.
        steps: From m to the operator of m steps.
    """

    @cache
    def window(length: int) -> Operator:
        def apply(block: Array) -> Array:
            return _summed_powers(lambda m: steps(m).action, length, one_step.action(block))

        def transpose(block: Array) -> Array:
            return one_step.T.action(_summed_powers(lambda m: steps(m).T.action, length, block))

        return Operator(one_step.rows, one_step.cols, apply, transpose, "the response")

    return window
