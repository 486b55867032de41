"""A problem's matrices: from memory, from a saved file, or computed."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fem_oed.api.saved import Saved
from fem_oed.criteria.matrices.blocks import BlockMatrix, DenseBlocks, FactoredBlocks
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.quantity import Quantity, StateQuantity, quantity_of
from fem_oed.operators.sensing.readings import Readout, Sites
from fem_oed.operators.uncertainty import MODEL_ERROR, Uncertainty
from fem_oed.runtime.arrays import Indices
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root
from fem_oed.sweeps.covariance import KeptSweep, held_covariance, reading_covariance
from fem_oed.sweeps.gram import Gram
from fem_oed.sweeps.parts import HeldCovariance, ReadingCovariance
from fem_oed.sweeps.rounding import is_precise
from fem_oed.sweeps.route import Route, choose_route, fits_whole, require_whole
from fem_oed.sweeps.shell_blocks import last_remembered
from fem_oed.sweeps.targets.fields import field_products, state_products

_FEW_ROWS, _FEW_SENSORS = 2500, 0.05  # of a K that is cheap anyway; of the candidates


def plan_of(problem: Problem) -> Plan:
    """The defaults of what a user has passed as a problem."""
    if not isinstance(problem, Problem):
        raise InputError("problem must be a Problem; load_case makes one from a case file.")
    return problem.plan


@dataclass
class _Kept:
    """What later calls on the same problem use again: all of it is for all candidates."""

    quantities: dict[Target | None, Quantity] = field(default_factory=dict)
    covariances: dict[Hashable, ReadingCovariance] = field(default_factory=dict)
    products: dict[Hashable, BlockMatrix] = field(default_factory=dict)


@dataclass(frozen=True)
class Scope:
    """What one K covers: the candidates, and perhaps a target's functionals and further times.

    With both in one K, the errors of a reduced sweep cancel where the readings explain the target.

    Attributes:
        readout: The candidates first.
        probes: The places in it of the target's functionals.
        widened_by: The target, if it has added any functional.
        averaged: Whether it has added the mean of its functionals, and not each.
        for_region: Whether the target is a region, whose H starts from K's sweep.
    """

    readout: Readout
    probes: Indices | None = None
    widened_by: StateQuantity | None = None
    averaged: bool = False
    for_region: bool = False


def _pack(covariance: HeldCovariance) -> dict[str, Any]:
    arrays: dict[str, Any] = {"route": covariance.route, "caveat": covariance.caveat or ""}
    for number, part in enumerate(covariance.parts.values()):
        arrays[f"part{number}"] = part.dense().array if part.factor is None else part.factor
    return arrays | {"factored": covariance.factored}


def _unpack(arrays: dict[str, Any], problem: Problem, readout: Readout) -> HeldCovariance:
    stored = (arrays[f"part{number}"] for number in range(len(problem.prior.names)))
    parts = [DenseBlocks(array) if array.ndim == 4 else FactoredBlocks(array) for array in stored]
    return HeldCovariance(
        problem.prior,
        readout,
        f"{arrays['route']}, saved",
        str(arrays["caveat"]) or None,
        dict(zip(problem.prior.names, parts, strict=True)),
        bool(arrays["factored"]),
    )


class Workspace:
    """Finds K and H for a problem, and keeps those for all candidates. Collective.

    Args:
        problem: The problem.
        seed: For the sketch of a large model with no adjoint. Default: the case's.
        cache: A folder for saved work. Only a problem from a case file has a hash to save under.
        reduce: Whether the reduced sweep may be used.
        owner: A problem that differs only by having no more noise, and so lends its matrices.
        prefix: Of the names of saved files, which keeps those of scenarios apart.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int | None = None,
        cache: str | Path | None = None,
        reduce: bool = True,
        *,
        owner: Problem | None = None,
        prefix: str = "",
    ) -> None:
        plan = plan_of(problem)
        if cache is not None and problem.source is None:
            raise InputError("cache needs a problem from load_case, whose inputs can be hashed.")
        self.problem, self.reduce = problem, reduce
        self.seed = integer("seed", plan.seed if seed is None else seed, 0)
        self._owner, self._prefix = owner or problem, prefix
        self._cache, self._kept = None if cache is None else Path(cache), self._owner.kept(_Kept)
        self._own_products: dict[Hashable, BlockMatrix] = {}
        self._sweep = KeptSweep()
        self._shared_work: dict[StateQuantity, Callable[[Collection[str]], BlockMatrix]] = {}
        # A kept sweep is known by its readout, so the same sites must give the same object.
        self._readout = self._owner.readout
        self._readout_of = last_remembered(self._readout.among)

    def quantity(self, target: Target | None) -> Quantity:
        """The target as operators."""
        if target not in self._kept.quantities:
            self._kept.quantities[target] = quantity_of(self.problem, target)
        return self._kept.quantities[target]

    def scope(self, quantity: Quantity | None = None, throughout: bool = False) -> Scope:
        """The candidates, with a target's functionals if it has any.

        Args:
            quantity: The target.
            throughout: Whether to cover every time, and each of a mean's functionals.
        """
        problem, readout = self.problem, self._readout
        if throughout:
            readout = replace(readout, times=range(len(problem.time.times)))
        if not isinstance(quantity, StateQuantity) or quantity.probes is None:
            is_region = isinstance(quantity, StateQuantity) and not throughout
            return Scope(readout, for_region=is_region)
        averaged = quantity.mean and not throughout
        probes = quantity.probes
        if averaged:
            probes = sparse.csc_array(probes.mean(axis=1)[:, None])
        wider, places = readout.joined(probes, problem.layout)
        first = min(readout.times.start, quantity.times[0])
        last = max(readout.times[-1], quantity.times[-1])
        wider = replace(wider, times=range(first, last + 1))
        if wider.count == readout.count:
            return Scope(wider, places)
        return Scope(wider, places, quantity, averaged)

    def fits_whole(self, scope: Scope, sites: Sites | None = None) -> bool:
        """Whether K is held whole for a scope, with all candidates or with some."""
        unused = 0 if sites is None else scope.readout.count - len(self._wanted(scope, sites))
        rows = (scope.readout.count - unused) * len(scope.readout.times)
        return fits_whole(self.problem.prior, rows)

    def route(self, scope: Scope) -> Route:
        """The route to K for all candidates."""
        return choose_route(self.problem.prior, scope.readout, self.reduce)

    def _saved(self, kind: str, quantity: Quantity | None, *more: Any) -> Saved | None:
        """The file for some work, unless it depends on a target that is not the case's."""
        problem, stated, kind = self._owner, None, self._prefix + kind
        if self._cache is None or problem.source is None:
            return None
        if quantity is not None:
            if quantity is not self._kept.quantities.get(problem.plan.target):
                return None
            stated = problem.source.resolved.get("design", {}).get("target")
        return Saved(self._cache, kind, problem.source.fingerprint, self.reduce, stated, *more)

    def _load(self, saved: Saved | None) -> dict[str, Any] | None:
        return None if saved is None else on_root(self.problem.comm, saved.load)

    def _store(self, saved: Saved | None, arrays: Callable[[], dict[str, Any]]) -> None:
        if saved is not None:
            try:
                on_root(self.problem.comm, lambda: saved.save(arrays()))
            except OSError as error:
                warn(f"{saved.path} was not saved ({error.strerror}); the next run will redo it.")

    def _key(self, scope: Scope) -> Hashable:
        seed = None if self.problem.prior.model.has_adjoint else self.seed
        return self.reduce, seed, scope.readout.times, scope.widened_by, scope.averaged

    def _file(self, scope: Scope) -> Saved | None:
        if not self.fits_whole(scope):
            return None
        times = scope.readout.times
        kind = "gram" if times == self.problem.observed else "throughout"
        kind += "-joint" * (scope.widened_by is not None)
        return self._saved(kind, scope.widened_by, times.start, times.stop, scope.averaged)

    def _known(self, scope: Scope) -> ReadingCovariance | None:
        """K for all candidates, if it needs no sweep."""
        known, key = self._kept.covariances, self._key(scope)
        if key not in known and (arrays := self._load(self._file(scope))):
            known[key] = _unpack(arrays, self.problem, scope.readout)
        return known.get(key)

    def knows(self, scope: Scope) -> bool:
        """Whether K for all candidates needs no sweep."""
        return self._known(scope) is not None

    def known_gram(self) -> Gram | None:
        """K and the noise for all candidates, if K needs no sweep."""
        known = self._known(self.scope())
        return None if known is None else Gram(known, self.problem.noise)

    def gram(self, scope: Scope | None = None) -> Gram:
        """K and the noise for all candidates."""
        scope = scope or self.scope()
        found = self._known(scope)
        if found is None:
            route, kept = self.route(scope), self._sweep if scope.for_region else None
            found = reading_covariance(self.problem.prior, scope.readout, route, self.seed, kept)
            self._kept.covariances[self._key(scope)] = found
            if isinstance(found, HeldCovariance):
                self._store(self._file(scope), lambda: _pack(found))
        return Gram(found, self.problem.noise, scope.probes)

    def columns_gram(self, scope: Scope, sensors: int) -> Gram | None:
        """K by columns, if a few sensors' columns cost far less than all that would be found."""
        prior, readout = self.problem.prior, scope.readout
        is_few = readout.rows > _FEW_ROWS and sensors <= _FEW_SENSORS * readout.count
        if not (is_few and prior.model.has_adjoint and self.fits_whole(scope)) or self._known(
            scope
        ):
            return None
        route = choose_route(prior, readout, self.reduce, whole=False)
        return Gram(
            reading_covariance(prior, readout, route, self.seed), self.problem.noise, scope.probes
        )

    @staticmethod
    def _wanted(scope: Scope, sites: Sites) -> list[int]:
        """Some candidates, and then those of the target's functionals that are not among them."""
        probes = [] if scope.probes is None else scope.probes.tolist()
        return list(dict.fromkeys([*map(int, sites), *probes]))

    def gram_of(self, sites: Sites, scope: Scope | None = None) -> Gram:
        """The same for some candidates alone, held whole."""
        scope, prior = scope or self.scope(), self.problem.prior
        wanted = self._wanted(scope, sites)
        require_whole(prior, len(wanted), len(scope.readout.times))
        everyone = len(wanted) == scope.readout.count and self.fits_whole(scope)
        known = self.gram(scope).covariance if everyone else self._known(scope)
        own = None if known is None else known.among(wanted)
        # A K by columns cannot be held as a factor, but that of a few sites can.
        if own is None or not (isinstance(known, HeldCovariance) or is_precise(own)):
            kept = self._sweep if scope.for_region else None
            readout = self._readout_of(wanted) if kept else scope.readout.among(wanted)
            route = choose_route(prior, readout, self.reduce, whole=True)
            own = held_covariance(prior, readout, route, self.seed, kept)
        place_of = {functional: place for place, functional in enumerate(wanted)}
        probes = None if scope.probes is None else np.array([place_of[p] for p in scope.probes])
        return Gram(own, self.problem.noise.among(sites), probes)

    def _products(
        self,
        key: Hashable,
        sites: Sites | None,
        find: Callable[[Readout, Route], BlockMatrix],
        saved: Saved | None = None,
    ) -> BlockMatrix:
        """An H for all candidates, which is kept, or for some, held whole."""
        known, key = self._kept.products, (self.reduce, key)
        prior, readout = self.problem.prior, self._readout
        if sites is not None:
            if len(sites) == readout.count and self.fits_whole(self.scope()):
                self._products(key[1], None, find, saved)
            if key in known:
                return known[key].restricted(sites)
            own_key, readout = (key, tuple(sites)), self._readout_of(sites)
            if own_key not in self._own_products:
                route = choose_route(prior, readout, self.reduce, whole=True)
                self._own_products[own_key] = find(readout, route)
            return self._own_products[own_key]
        if key not in known:
            route = choose_route(prior, readout, self.reduce)
            saved = saved if route.whole else None
            if arrays := self._load(saved):
                known[key] = DenseBlocks(arrays["H"])
            else:
                known[key] = find(readout, route)
                self._store(saved, lambda: {"H": known[key].dense().array})
        return known[key]

    def state_products(
        self, quantity: StateQuantity, sites: Sites | None, without: Collection[str] = ()
    ) -> BlockMatrix:
        """H for the state's mean square, without noise, for all candidates or for some."""

        def find(readout: Readout, route: Route) -> BlockMatrix:
            for_all = readout is self._readout
            products = self._shared_work.pop(quantity, None) if for_all else None
            products = products or state_products(
                self.problem.prior, readout, route, quantity, self.reduce, self._sweep
            )
            if sites is None and not without and MODEL_ERROR in self.problem.prior.names:
                self._shared_work[quantity] = products  # for the design without model error
            return products(without)

        return self._products(
            (quantity, tuple(without)),
            sites,
            find,
            self._saved("target-strong" if without else "target", quantity, list(without)),
        )

    def field_products(
        self, unknown: Uncertainty, windows: list[int], sites: Sites | None
    ) -> BlockMatrix:
        """The same for an unknown field in some windows. No other part of K bears on it."""
        prior = self.problem.prior
        return self._products(
            (unknown, tuple(windows)),
            sites,
            lambda readout, route: field_products(prior, readout, route, unknown, windows),
        )
