"""The paper's operators on whole trajectories, for one design."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fem_oed.linalg.layout import Layout, Stack
from fem_oed.linalg.operator import Operator, apply_each, diagonal, product
from fem_oed.operators.covariance import Covariance
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensors import reading_operator
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import CapabilityError


class System:
    """Shell matrices over the states at 0 and each window's end, and over a design's readings.

    Args:
        problem: The problem.
        sites: The design's k sites. Default: all.
        taken: Which readings exist, shape (reading times, k). Default: all.

    Attributes:
        states: The layout of a trajectory, N_d rows.
        readings: The layout of the readings that exist, time-major, on rank 0.
        noise_std: The noise of each of those, on every rank.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Sequence[int] | Indices | None = None,
        taken: Mask | None = None,
    ) -> None:
        self.problem = problem
        self.sites = np.arange(problem.sensors.count) if sites is None else np.array(sites, int)
        shape = len(problem.observed), len(self.sites)
        self.taken = np.ones(shape, dtype=bool) if taken is None else taken
        self.noise_std = np.broadcast_to(problem.sensors.noise_std[self.sites], shape)[self.taken]
        self.states = Stack([problem.layout] * (problem.time.windows + 1))
        self.readings = Layout.on_root(problem.comm, len(self.noise_std))

    @cached_property
    def L(self) -> Operator:
        """From a trajectory to its initial state and model errors."""
        windows, states = list(self.problem.model.windows), self.states

        def apply(block: Array) -> Array:
            parts = states.split(block)
            return block - np.vstack([0 * parts[0], *apply_each(windows, parts[:-1])])

        def transpose(block: Array) -> Array:
            parts = states.split(block)
            return block - np.vstack([*apply_each([M.T for M in windows], parts[1:]), 0 * parts[0]])

        return Operator(states, states, apply, transpose, "L")

    @cached_property
    def L_inverse(self) -> Operator:
        """The forward sweep; its transpose is the adjoint sweep."""
        windows, states = self.problem.model.windows, self.states

        def apply(block: Array) -> Array:
            parts = states.split(result := block.copy(order="F"))
            for i, window in enumerate(windows):
                parts[i + 1] += window @ parts[i]
            return result

        def transpose(block: Array) -> Array:
            parts = states.split(result := block.copy(order="F"))
            for i, window in reversed(list(enumerate(windows))):
                parts[i] += window.T @ parts[i + 1]
            return result

        return Operator(states, states, apply, transpose, "L⁻¹")

    @cached_property
    def O(self) -> Operator:  # noqa: E743
        """From a trajectory to the readings that exist."""
        problem, states, taken = self.problem, self.states, self.taken
        read = reading_operator(problem.layout, problem.sensors.columns[:, self.sites])
        # Rank 0 holds every reading, and the others hold none.
        held, observed = taken[:, read.rows.owned], problem.observed

        def apply(block: Array) -> Array:
            parts = states.split(block)
            return np.array(apply_each([read] * len(held), [parts[i] for i in observed]))[held]

        def transpose(block: Array) -> Array:
            table = np.zeros((*held.shape, block.shape[1]))
            table[held] = block
            parts = states.split(result := states.zeros(block.shape[1]))
            for i, part in zip(observed, apply_each([read.T] * len(held), [*table]), strict=True):
                parts[i][:] = part
            return result

        return Operator(self.readings, states, apply, transpose, "O")

    def noise(self, power: float) -> Operator:
        """Γ_R to a power."""
        entries = self.noise_std[self.readings.owned] ** (2.0 * power)
        return diagonal(self.readings, entries, "Γ_R")

    def _by_term(self, part: Callable[[Covariance], Operator], power: float, name: str) -> Operator:
        """The operator from one part for each term to a trajectory that is zero at other times."""
        terms, states = self.problem.terms, self.states
        distinct = {covariance: part(covariance) for covariance in self.problem.covariances}
        operators = [distinct[term.covariance] for term in terms]
        cols = Stack([operator.cols for operator in operators])

        def apply(block: Array) -> Array:
            parts = states.split(result := states.zeros(block.shape[1]))
            for term, image in zip(terms, apply_each(operators, cols.split(block)), strict=True):
                parts[term.time][:] = term.scale**power * image
            return result

        def transpose(block: Array) -> Array:
            parts = states.split(block)
            scaled = [term.scale**power * parts[term.time] for term in terms]
            return np.vstack(apply_each([operator.T for operator in operators], scaled))

        return Operator(states, cols, apply, transpose, name)

    def _block_diagonal(
        self, part: Callable[[Covariance], Operator], power: float, name: str
    ) -> Operator:
        spread, states, terms = self._by_term(part, power, name), self.states, self.problem.terms

        def apply(block: Array) -> Array:
            parts = states.split(block)
            return spread @ np.vstack([parts[term.time] for term in terms])

        return Operator.symmetric(states, apply, name)

    @cached_property
    def covariance(self) -> Operator:
        """Γ_mod, the covariance of the initial state and the model errors."""
        return self._block_diagonal(lambda covariance: covariance.operator, 1, "Γ_mod")

    @cached_property
    def factor(self) -> Operator:
        """An F with FFᵀ = Γ_mod."""
        return self._by_term(lambda covariance: covariance.factor, 0.5, "the factor of Γ_mod")

    @cached_property
    def precision(self) -> Operator:
        """Γ_mod⁻¹, on the nodes that are not pinned."""
        if len(self.problem.terms) < len(self.states.parts):
            raise CapabilityError(
                "This needs the inverse of Γ_mod, which is singular unless every window has "
                "model error."
            )
        return self._block_diagonal(lambda covariance: covariance.inverse, -1, "Γ_mod⁻¹")

    @cached_property
    def free(self) -> Array:
        """1 for each local row of a trajectory that is not pinned, else 0."""
        model = self.problem.model
        return np.tile(~(model.constrained & model.pinned), len(self.states.parts)).astype(float)

    def logdet_covariance(self) -> float:
        """The logarithm of det Γ_mod, on the nodes that are not pinned."""
        nodes = self.problem.comm.allreduce(self.free.sum()) / len(self.states.parts)
        known = {covariance: covariance.logdet() for covariance in self.problem.covariances}
        return float(sum(known[t.covariance] + nodes * np.log(t.scale) for t in self.problem.terms))

    @cached_property
    def prior(self) -> Operator:
        """Γ_pr = L⁻¹ Γ_mod L⁻ᵀ, the forecast prior's covariance."""
        return product(self.L_inverse, self.covariance, self.L_inverse.T, name="Γ_pr")

    @cached_property
    def whitened(self) -> Operator:
        """Γ_R^{-1/2} O."""
        return product(self.noise(-0.5), self.O, name="Γ_R^{-1/2}O")

    @cached_property
    def A(self) -> Operator:
        """Fᵀ L⁻ᵀ Oᵀ Γ_R^{-1/2}. Its transpose needs no adjoint of the model."""
        return product(self.factor.T, self.L_inverse.T, self.whitened.T, name="A")

    @cached_property
    def G(self) -> Operator:
        """AᵀA, from the covariances' actions."""
        return product(self.whitened, self.prior, self.whitened.T, name="G")
