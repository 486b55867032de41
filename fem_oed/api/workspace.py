"""A problem's matrices: from memory, from a saved file, or computed."""

import copy
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_oed.api.saved import Saved
from fem_oed.criteria.blocks import BlockMatrix, DenseBlocks, Sites
from fem_oed.criteria.conditioning import restrict
from fem_oed.criteria.gram import Gram, fits_whole, gram_matrices, is_precise, require_gram_memory
from fem_oed.criteria.target import Weighting, target_matrix, weighting
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root


def _pack(gram: Gram) -> dict[str, Any]:
    arrays: dict[str, Any] = {"route": gram.route, "caveat": gram.caveat or ""}
    for name, matrix in (("weak", gram.weak), ("strong", gram.strong)):
        assert isinstance(matrix, DenseBlocks)
        arrays[name] = matrix.array
        if matrix.root is not None:
            arrays[f"{name}_root"] = matrix.root
    return arrays


def _unpack(arrays: dict[str, Any]) -> Gram:
    weak, strong = (DenseBlocks(arrays[n], arrays.get(f"{n}_root")) for n in ("weak", "strong"))
    return Gram(weak, strong, f"{arrays['route']}, saved", str(arrays["caveat"]) or None)


def plan_of(problem: Problem) -> Plan:
    """The defaults of what a user has passed as a problem."""
    if not isinstance(problem, Problem):
        raise InputError("problem must be a Problem; load_case makes one from a case file.")
    return problem.plan


class Workspace:
    """Finds G and H for a problem, and keeps those for all candidates. Collective.

    Args:
        problem: The problem.
        seed: For the sketch of a large model with no adjoint. Default: the case's.
        cache: A folder for saved work. Only a problem from a case file has a hash to save under.
        reduce: Whether the reduced sweep may be used.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int | None = None,
        cache: str | Path | None = None,
        reduce: bool = True,
    ) -> None:
        plan = plan_of(problem)
        seed = plan.seed if seed is None else seed
        if cache is not None and problem.source is None:
            raise InputError("cache needs a problem from load_case, whose inputs can be hashed.")
        if not reduce and "plain" not in problem.memo:
            problem.memo["plain"] = problem.plain()
        self.problem: Problem = problem if reduce else problem.memo["plain"]
        self.seed = integer("seed", seed, 0)
        self._cache, self._reduce = None if cache is None else Path(cache), reduce
        self._kind = "gram"
        self._key = "G" if problem.model.has_adjoint else ("G", seed)

    def _saved(self, kind: str, *more: Any) -> Saved | None:
        if self._cache is None or self.problem.source is None or not fits_whole(self.problem):
            return None
        return Saved(self._cache, kind, self.problem.source.fingerprint, self._reduce, *more)

    def _load(self, saved: Saved | None) -> dict[str, Any] | None:
        return None if saved is None else on_root(self.problem.comm, saved.load)

    def _store(self, saved: Saved | None, arrays: Callable[[], dict[str, Any]]) -> None:
        if saved is not None:
            try:
                on_root(self.problem.comm, lambda: saved.save(arrays()))
            except OSError as error:
                warn(f"{saved.path} was not saved ({error.strerror}); the next run will redo it.")

    def known_gram(self) -> Gram | None:
        """G for all candidates, if it needs no sweep."""
        memo = self.problem.memo
        if self._key not in memo and (arrays := self._load(self._saved(self._kind))):
            memo[self._key] = _unpack(arrays)
        return memo.get(self._key)

    def gram(self) -> Gram:
        """G for all candidates."""
        gram = self.known_gram()
        if gram is None:
            gram = self.problem.memo[self._key] = gram_matrices(self.problem, seed=self.seed)
            self._store(self._saved(self._kind), lambda: _pack(gram))
        return gram

    def gram_of(self, sites: Sites) -> Gram:
        """G for some sites alone, held whole."""
        require_gram_memory(self.problem, len(sites))
        everyone = len(sites) == self.problem.sensors.count and fits_whole(self.problem)
        gram = self.gram() if everyone else self.known_gram()
        if gram is not None:
            weak, strong = restrict(gram.weak, sites), restrict(gram.strong, sites)
            own = replace(gram, weak=weak, strong=strong)
            # A G by columns has no root, but that of a few sites can have one.
            if isinstance(gram.weak, DenseBlocks) or is_precise(own):
                return own
        return gram_matrices(self.problem, sites, self.seed)

    def gram_throughout(self) -> Gram:
        """G for all candidates as if they were read at 0 and at every window's end."""
        if len(self.problem.observed) == len(self.problem.time.times):
            return self.gram()
        other = copy.copy(self)
        twin = self.problem.throughout().changed(source=self.problem.source)
        other.problem, other._kind = self.problem.memo.setdefault("throughout", twin), "throughout"
        return other.gram()

    def weighting(self, target: Target | None) -> Weighting:
        """The target as operators."""
        if ("weighting", target) not in self.problem.memo:
            self.problem.memo["weighting", target] = weighting(self.problem, target)
        return self.problem.memo["weighting", target]

    def target(self, target: Target | None, strong: bool = False) -> BlockMatrix:
        """H for all candidates, with model error or without."""
        problem, saved = self.problem, None
        if ("H", target, strong) not in problem.memo:
            if problem.source and target is problem.plan.target:
                stated = problem.source.resolved.get("design", {}).get("target")
                saved = self._saved("target-strong" if strong else "target", stated)
            if arrays := self._load(saved):
                matrix: Any = DenseBlocks(arrays["H"])
            else:
                twin = problem.strong() if strong else problem
                matrix = target_matrix(twin, self.weighting(target))
                self._store(saved, lambda: {"H": matrix.array})
            problem.memo["H", target, strong] = matrix
        return problem.memo["H", target, strong]

    def target_of(self, target: Target | None, sites: Sites) -> BlockMatrix:
        """H for some sites alone, held whole."""
        if known := self.problem.memo.get(("H", target, False)):
            return restrict(known, sites)
        return target_matrix(self.problem, self.weighting(target), sites)
