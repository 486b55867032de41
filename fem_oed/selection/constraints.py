"""Which designs are allowed: count, budget, fixed and forbidden sites, spacing, limits."""

import copy
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fem_oed.operators.sensing.candidates import ALWAYS, Members
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Indices, Mask
from fem_oed.runtime.errors import InputError
from fem_oed.selection.packing import cheapest_first, solve_packing
from fem_oed.selection.quotas import GroupLimit, Quotas

_SLACK = 1e-9  # so that rounding never breaks a budget or a spacing that is met exactly
_NODES = 5000  # of the integer program that decides whether any design exists
_FEW_SITES = 300  # with more, such a program is too slow to look ahead with


class Constraints:
    """A validated request that at least one design meets. A design is never empty.

    Args:
        sites: The number of candidates, n_s.
        count: Exactly this many sensors; if None, any number within the budget.
        budget: The most that the sensors may cost together.
        costs: One cost a site; 1 by default.
        fixed: Sites in every design. They count toward `count` and `budget`.
        forbidden: Sites in no design.
        positions: Shape (n_s, d); needed for `min_spacing`.
        min_spacing: The least distance from a new sensor to any other. Fixed ones may be closer.
        names: What to call the sites in messages.
        limits: On how many sites of each of some groups a design may have, fixed ones included.
        members: If candidates are groups of readings, their sites and times. `positions` are then
            the sites', and the spacing holds between readings of the same time.

    Attributes:
        close: Which pairs of sites break the spacing, shape (n_s, n_s); None without one.
        quotas: The groups of the limits that a design could overfill; None if there are none.
        example: One feasible design.

    Raises:
        InputError: If an argument is invalid or the constraints conflict.
    """

    def __init__(
        self,
        sites: int,
        count: int | None = None,
        budget: float | None = None,
        costs: ArrayLike | None = None,
        fixed: Iterable[int] = (),
        forbidden: Iterable[int] = (),
        positions: ArrayLike | None = None,
        min_spacing: float = 0,
        names: Sequence[str] | None = None,
        limits: Sequence[GroupLimit] = (),
        members: Members | None = None,
    ) -> None:
        if count is None and budget is None:
            raise InputError("The design has no size. Give count (-k), budget or both.")
        if count is not None and not (_is(count, Integral) and 1 <= count <= sites):
            raise InputError(
                f"count (k) must be a whole number between 1 and {sites}, the number of "
                f"candidates, not {count!r}."
            )
        for key, number in (("budget", budget), ("min_spacing", min_spacing)):
            if number is not None and not (_is(number, Real) and 0 <= number < math.inf):
                raise InputError(f"{key} must be a finite number, 0 or more, not {number!r}.")
        self.sites, self.budget, self.min_spacing = sites, budget, min_spacing
        self.count = None if count is None else int(count)
        self._names = names
        self.costs = np.ones(sites) if costs is None else np.asarray(costs, dtype=float)
        if self.costs.shape != (sites,):
            raise InputError(f"costs has shape {self.costs.shape}. Give {sites}, one a site.")
        if (bad := np.flatnonzero(~np.isfinite(self.costs) | (self.costs < 0))).size:
            raise InputError(f"cost must be a finite number, 0 or more. Mend {self._list(bad)}.")
        self.fixed = self._indices("fixed", fixed)
        self.forbidden = self._indices("forbidden", forbidden)
        self._permitted = np.ones(sites, dtype=bool)
        self._permitted[list(self.forbidden)] = False
        self.close = self._too_close(positions, members) if min_spacing else None
        self.quotas = Quotas.of(limits, sites)
        self.example = self._find_example()

    @property
    def largest(self) -> int:
        """No feasible design has more sensors."""
        if self.count:
            return self.count
        free = np.flatnonzero(self.open_sites(self.fixed))
        more = int(np.sum(np.cumsum(np.sort(self.costs[free])) <= self.money(self.fixed)))
        if self.quotas is not None:
            more = min(more, self._room_in_limits(self.quotas))
        return len(self.fixed) + more

    @property
    def has_conflicts(self) -> bool:
        """Whether a sensor may rule out others, money aside."""
        return self.close is not None or self.quotas is not None

    def resized(
        self, example: Sites, count: int | None = None, budget: float | None = None
    ) -> "Constraints":
        """The same with another count and budget, given a design that then meets them all."""
        other = copy.copy(self)
        other.count = count
        other.budget = budget
        other.example = list(example)
        return other

    def money(self, chosen: Sites) -> float:
        """What is left of the budget."""
        if self.budget is None:
            return math.inf
        return self.budget * (1 + _SLACK) - float(self.costs[list(chosen)].sum())

    def slots(self, chosen: Sites) -> int | None:
        """How many sensors are still to be chosen; None if any number will do."""
        return None if self.count is None else self.count - len(chosen)

    def open_sites(self, chosen: Sites) -> Mask:
        """The sites that can each join a partial design, whatever its count; shape (n_s,)."""
        allowed = self._permitted.copy()
        allowed[list(chosen)] = False
        if self.budget is not None:
            allowed &= self.costs <= self.money(chosen)
        if self.close is not None:
            allowed &= ~self.close[list(chosen)].any(axis=0)
        if self.quotas is not None:
            allowed &= ~self.quotas.after(chosen).blocked()
        return allowed

    def permitted(self) -> list[int]:
        """The fixed sites, and all that can each join them."""
        return sorted([*self.fixed, *np.flatnonzero(self.open_sites(self.fixed)).tolist()])

    def allows(self, design: Sites) -> bool:
        """Whether a design meets every constraint."""
        members = {int(site) for site in design}
        new = sorted(members.difference(self.fixed))
        return (
            0 < len(members) == len(design)
            and not self.slots(design)
            and members.issuperset(self.fixed)
            and members.isdisjoint(self.forbidden)
            and self.money(design) >= 0
            and (self.close is None or not self.close[np.ix_(new, list(members))].any())
            and (self.quotas is None or bool(self.quotas.after(design).room.min() >= 0))
        )

    def completion(self, chosen: Sites, hint: Sites = (), nodes: int = 0) -> list[int] | None:
        """A feasible design that extends a partial one, or None if none was found.

        Without spacing or limits the answer is exact. With them, the sites of `hint` are tried
        first, then the cheapest, and then, if `nodes` is given, `solve_packing`.
        """
        slots = self.slots(chosen)
        money = self.money(chosen)
        if not slots:
            return list(chosen)
        allowed = self.open_sites(chosen)
        quotas = self.quotas and self.quotas.after(chosen)
        attempts = [hint, ()] if len(hint) and self.has_conflicts else [()]
        for first in attempts:
            more = cheapest_first(allowed, self.costs, self.close, quotas, slots, money, first)
            if more is not None:
                return [*chosen, *more]
        if nodes and self.has_conflicts:
            nodes = nodes if self.close is None or allowed.sum() <= _FEW_SITES else 0
            more, _ = solve_packing(allowed, self.costs, self.close, quotas, slots, money, nodes)
        return None if more is None else [*chosen, *more]

    def _room_in_limits(self, quotas: Quotas) -> int:
        """No more sites than this can join the fixed ones."""
        free = np.flatnonzero(self.open_sites(self.fixed))
        return int(quotas.after(self.fixed).among(free).largest_sum(np.ones(len(free)), None))

    def _list(self, sites: Sites) -> str:
        labels = [str(site if self._names is None else self._names[site]) for site in sites[:8]]
        more = f" and {len(sites) - 8} more" if len(sites) > 8 else ""
        noun = "sites" if len(sites) > 1 else "site"
        return f"{noun} {', '.join(labels)}{more}"

    def _indices(self, key: str, sites: Iterable[int]) -> tuple[int, ...]:
        sites = list(sites)
        for site in sites:
            if not (_is(site, Integral) and 0 <= site < self.sites):
                raise InputError(f"{key} has {site!r}. Give indices from 0 to {self.sites - 1}.")
        return tuple(sorted({int(site) for site in sites}))

    def _too_close(self, positions: ArrayLike | None, members: Members | None) -> Mask:
        """Which pairs of distinct candidates break the spacing, shape (n_s, n_s)."""
        from scipy.spatial import KDTree

        every = np.arange(self.sites)
        owners, sites, times = members or (every, every, np.full(self.sites, ALWAYS))
        points = np.asarray([] if positions is None else positions, dtype=float)
        if len(points) != sites.max() + 1:
            raise InputError("min_spacing needs a position for every site. Give the positions.")
        if not np.isfinite(points).all():
            raise InputError("min_spacing needs finite positions. Mend those that are not.")
        # Map coordinates carry rounding that is large beside the distances between sites.
        reach = self.min_spacing * (1 - _SLACK) - 4 * np.spacing(np.abs(points).max())
        close = np.zeros((self.sites, self.sites), dtype=bool)
        for time in np.unique(times):
            now = np.flatnonzero((times == time) | (times == ALWAYS))
            tree = KDTree(points[sites[now]].reshape(len(now), -1))
            pairs: Indices = owners[now[tree.query_pairs(max(reach, 0), output_type="ndarray")]]
            close[pairs[:, 0], pairs[:, 1]] = True
        np.fill_diagonal(close, False)
        return close | close.T

    def _find_example(self) -> list[int]:
        """A feasible design, or an InputError that names the conflict."""
        fixed = self.fixed
        money = self.money(self.fixed)
        if both := sorted(set(fixed) & set(self.forbidden)):
            raise InputError(f"Both fixed and forbidden: {self._list(both)}. Choose one.")
        if self.count is not None and len(fixed) > self.count:
            raise InputError(
                f"count is {self.count}, but {len(fixed)} sensors are fixed "
                f"({self._list(fixed)}) and they count toward it. Raise count or fix fewer."
            )
        spent = float(self.costs[list(fixed)].sum())
        if money < 0:
            raise InputError(
                f"budget is {self.budget:g}, but the fixed sensors ({self._list(fixed)}) cost "
                f"{spent:g} and they count toward it. Raise budget or fix fewer."
            )
        need = (self.count or max(len(fixed), 1)) - len(fixed)
        wish = f"count = {self.count}" if self.count else "A design of even one sensor"
        free = self._permitted.copy()
        free[list(fixed)] = False
        if free.sum() < need:
            raise InputError(
                f"{wish} cannot be had: {len(self.forbidden)} of the {self.sites} sites are "
                "forbidden. Lower count or forbid fewer."
            )
        least = float(np.sort(self.costs[free])[:need].sum())
        if least > money:
            raise InputError(
                f"{wish} costs at least {spent + least:g}, but budget is {self.budget:g}. "
                "Raise budget or lower count."
            )
        return [*fixed, *self._packed(need, wish)]

    def _packed(self, need: int, wish: str) -> list[int]:
        """So many sites that may join the fixed ones together."""
        fixed = self.fixed
        quotas = self.quotas and self.quotas.after(self.fixed)
        if self.quotas and quotas and quotas.room.min() < 0:
            group = int(quotas.room.argmin())
            raise InputError(
                f"limits allow at most {self.quotas.room[group]} with {quotas.names[group]}, and "
                f"more are fixed: {self._list([i for i in fixed if quotas.members[group, i]])}. "
                "Raise at_most or fix fewer."
            )
        request = self.open_sites(fixed), self.costs, self.close, quotas, need, self.money(fixed)
        more, settled = cheapest_first(*request), False
        if more is None:
            more, settled = solve_packing(*request, _NODES)
        if more is None:
            verdict = "cannot be had" if settled else "was not found"
            raise InputError(f"{wish} {verdict} with {self._conflict(need)}")
        return more

    def _conflict(self, need: int) -> str:
        """In words, the constraints that leave no room for so many more sites, and the cure."""
        fixed = self.fixed
        causes = [f"min_spacing = {self.min_spacing:g}"]
        mend = "Lower min_spacing or count"
        if self.quotas is not None:
            room = self._room_in_limits(self.quotas)
            limits = "these limits"
            if room < need:
                limits += f", which allow {len(fixed) + room}"
            causes = [limits] if self.close is None else [*causes, limits]
            mend = "Lower count" if self.close is None else mend
            mend += ", or raise at_most"
        others = {
            f"budget = {self.budget}": self.budget is not None,
            "the fixed sensors": fixed,
            "the forbidden sites": self.forbidden,
        }
        given = " and ".join(label for label, present in others.items() if present)
        cause = " and ".join(causes)
        if given:
            return f"{cause}, given {given}. {mend}, or relax the others."
        return f"{cause}. {mend}."


def _is(number: object, kind: type) -> bool:
    return isinstance(number, kind) and not isinstance(number, bool)
