"""From a criterion's name and a target to the criterion on some candidates."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_oed.api.workspace import Scope, Workspace
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.difference import InformationDifference
from fem_oed.criteria.information import Information
from fem_oed.criteria.matrices.blocks import BlockMatrix, FactoredBlocks, stacked, summed
from fem_oed.criteria.variance import VarianceRemoved
from fem_oed.operators.plan import EntriesTarget, Plan, Target
from fem_oed.operators.quantity import Quantity, StateQuantity, UnknownQuantity
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.checks import one_of
from fem_oed.runtime.errors import CapabilityError, InputError
from fem_oed.sweeps.gram import Gram
from fem_oed.sweeps.route import Route, require_whole
from fem_oed.sweeps.targets.numbers import (
    NEARLY_DEPENDENT,
    Numbers,
    field_mean,
    given_numbers,
    joined,
    state_numbers,
    unknown_numbers,
)

CRITERIA = ("eig", "variance")
_REGION_STATES = 1800  # that the forward space and its work take, if the readings are few
_FEW_NUMBERS = 64  # up to which a search is faster on the factor of H than on H


def information(gram: Gram, without: Collection[str] = ()) -> Criterion:
    """Φ, with some parts of K left out."""
    matrix = gram.without(without)
    shared = gram.shared_noise(matrix)
    if shared is None:
        return Information(matrix)
    return InformationDifference(gram.with_shared_noise(matrix), shared)


def target_numbers(gram: Gram, quantity: Quantity, without: Collection[str] = ()) -> Numbers:
    """A target that is a few numbers. If it is the state's, K must hold its functionals."""
    covariance = gram.covariance
    if isinstance(quantity, StateQuantity):
        assert gram.probes is not None
        times = [time - covariance.readout.times.start for time in quantity.times]
        numbers = state_numbers(covariance.total(without), gram.probes, times)
        return numbers.averaged() if quantity.mean else numbers
    groups = []
    for unknown in quantity.unknowns:
        windows = unknown.distinct_windows(quantity.windows)
        if unknown.is_numbers:
            numbers = unknown_numbers(covariance, unknown, windows, without)
            groups.append(numbers.averaged() if quantity.mean else numbers)
        else:
            groups.append(field_mean(covariance, unknown, windows))
    return joined(groups).averaged() if quantity.mean else joined(groups)


@dataclass(frozen=True)
class Objective:
    """Φ, twice the information about all that is uncertain. Subclasses have a target.

    Attributes:
        work: The problem's matrices.
        target: As the user gave it.
    """

    work: Workspace
    target: Target | None = None
    name = "eig"

    @property
    def has_target(self) -> bool:
        """Whether it is about a target, and not about all that is uncertain."""
        return type(self) is not Objective

    @property
    def quantity(self) -> Quantity:
        """The target as operators."""
        return self.work.quantity(self.target)

    def scope(self, sites: Sites | None = None) -> Scope:
        """What K must cover, to score designs among all candidates or among some."""
        return self.work.scope()

    def criterion(
        self, gram: Gram, sites: Sites | None = None, without: Collection[str] = ()
    ) -> Criterion:
        """The criterion on all candidates or on some, from their K less some parts."""
        return information(gram, without)

    def search_bytes(self, route: Route) -> float:
        """About how much memory a rank needs for a search, beyond that for K."""
        problem = self.work.problem
        columns_kept = 0 if route.whole else 2 + (problem.plan.count or 1)
        return 3 * 8.0 * problem.readout.rows * len(problem.observed) * columns_kept


class TargetInformation(Objective):
    """Twice the information about a target alone."""

    def scope(self, sites: Sites | None = None) -> Scope:
        """The target's functionals too. Their covariance is held whole."""
        scope = self.work.scope(self.quantity)
        if scope.probes is not None:
            require_whole(self.work.problem.prior, len(scope.probes), len(scope.readout.times))
        return scope

    def whole_unknowns(self) -> list[str]:
        """The target's names, if it is some unknowns in all their windows; else none."""
        quantity, windows = self.quantity, range(self.work.problem.time.windows)
        if not isinstance(quantity, UnknownQuantity) or quantity.mean:
            return []
        for unknown in quantity.unknowns:
            if len(unknown.distinct_windows(quantity.windows)) < len(
                unknown.distinct_windows(windows)
            ):
                return []
        return [unknown.name for unknown in quantity.unknowns]

    def criterion(
        self, gram: Gram, sites: Sites | None = None, without: Collection[str] = ()
    ) -> Criterion:
        """The information about everything, less that about the rest given the target."""
        doubtful = False
        if names := self.whole_unknowns():
            nuisance = gram.without([*without, *names])
        else:
            numbers = target_numbers(gram, self.quantity, without)
            one_unit = isinstance(self.quantity, StateQuantity)
            given, doubtful = given_numbers(gram.covariance.total(without), numbers, one_unit)
            nuisance = gram.cropped_and_whitened(given)
        return InformationDifference(
            gram.with_shared_noise(gram.without(without)),
            gram.with_shared_noise(nuisance),
            NEARLY_DEPENDENT if doubtful else None,
        )


class TargetVariance(Objective):
    """The variance of a target that the readings remove."""

    name = "variance"

    def scope(self, sites: Sites | None = None) -> Scope:
        """The target's functionals too, unless they are so many that a field's H serves better."""
        quantity = self.quantity
        scope = self.work.scope(quantity)
        return scope if quantity.mean or self.work.fits_whole(scope, sites) else self.work.scope()

    def search_bytes(self, route: Route) -> float:
        """A region's H needs what drives each site's run, a space for the runs, and their sums."""
        problem, extra = self.work.problem, 0.0
        is_region = isinstance(self.quantity, StateQuantity) and self.scope().probes is None
        if route.whole and is_region:
            rows = problem.readout.rows
            states = 2 * rows + max(3 * rows, _REGION_STATES)
            extra = 8.0 * (problem.layout.counts.max() * states + 3 * rows**2)
        return super().search_bytes(route) + extra

    def _products(self, gram: Gram, sites: Sites | None, without: Collection[str]) -> BlockMatrix:
        """H, whitened."""
        quantity = self.quantity

        def of_numbers(numbers: Numbers, weight: float) -> BlockMatrix:
            return gram.cropped_and_whitened(FactoredBlocks(np.sqrt(weight) * numbers.cross))

        if quantity.mean:
            return of_numbers(target_numbers(gram, quantity, without), 1.0)
        if isinstance(quantity, StateQuantity):
            if gram.probes is None:
                return gram.with_noise_applied(self.work.state_products(quantity, sites, without))
            weight = quantity.probe_weight / len(quantity.times)
            return of_numbers(target_numbers(gram, quantity, without), weight)
        parts, share = [], 1 / len(quantity.unknowns)
        for unknown in quantity.unknowns:
            if unknown.is_numbers:
                windows = unknown.distinct_windows(quantity.windows)
                numbers = unknown_numbers(gram.covariance, unknown, windows, without)
                parts.append(of_numbers(numbers, share / len(numbers.cross)))
            else:
                products = self.work.field_products(unknown, quantity.windows, sites)
                parts.append(gram.with_noise_applied(products, np.sqrt(share)))
        return stacked(parts) if all(part.factor is not None for part in parts) else summed(parts)

    def criterion(
        self, gram: Gram, sites: Sites | None = None, without: Collection[str] = ()
    ) -> Criterion:
        """tr((I + G)⁻¹H)."""
        matrix = gram.with_shared_noise(gram.without(without))
        products = self._products(gram, sites, without)
        many = products.factor is not None and len(products.factor) > _FEW_NUMBERS
        if many and matrix.factor is None and not matrix.lazy:
            products = products.dense()
        return VarianceRemoved(matrix, products)


def target_of(plan: Plan, criterion: str, target: Target | None) -> Target | None:
    """A target, or else the plan's. If that is the state's variance, "eig" in its place means Φ."""
    if not isinstance(target, Target | None):
        raise InputError("target must be a Target, such as Target(points=[[0.5, 0.5]], times=[1]).")
    if target is not None or plan.target is None or criterion in ("variance", plan.criterion):
        return target or plan.target
    is_numbers = len(plan.target.unknowns) or isinstance(plan.target, EntriesTarget)
    return plan.target if is_numbers or plan.target.mean else None


def _check_information_target(objective: TargetInformation) -> None:
    quantity = objective.quantity
    if isinstance(quantity, StateQuantity):
        if quantity.probes is None:
            raise InputError(
                "With criterion 'eig', a target must be unknowns, points or a mean. A whole region "
                "applies to the variance criterion only."
            )
    elif not (quantity.mean or objective.whole_unknowns()):
        for unknown in (each for each in quantity.unknowns if not each.is_numbers):
            raise InputError(
                f"With criterion 'eig', target times cannot be given for the field "
                f"{unknown.name!r}. Leave them out, or use a mean or the variance criterion."
            )


def objective_of(
    work: Workspace, criterion: Any, target: Target | None, plan: Plan | None = None
) -> Objective:
    """Check a criterion and its target, which defaults to that of a plan or of the problem's.

    A criterion that is a function has the objective Φ beside it.
    """
    if callable(criterion):
        if target is not None:
            raise InputError("target has no effect on a criterion of your own. Remove it.")
        return Objective(work)
    target = target_of(plan or work.problem.plan, one_of("criterion", criterion, CRITERIA), target)
    if criterion == "eig" and target is None:
        return Objective(work)
    if not work.problem.prior.model.has_adjoint:
        what = "The variance criterion" if criterion == "variance" else "A target"
        raise CapabilityError(f"{what} needs the model's adjoint when the state is this large.")
    work.quantity(target)
    if criterion == "variance":
        return TargetVariance(work, target)
    objective = TargetInformation(work, target)
    _check_information_target(objective)
    return objective
