"""What every result has in common."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from petsc4py import PETSc

from fem_oed.fem.models.linear_model import FiniteElementModel
from fem_oed.operators.problem import Problem
from fem_oed.report.results import prepare_folder, write_json
from fem_oed.report.scenes import Scene
from fem_oed.runtime.console import recorded, warn, whole_run
from fem_oed.runtime.ranks import on_root
from fem_oed.runtime.tables import Block, as_html, as_text, shortened
from fem_oed.runtime.version import RESULT_FORMAT, VERSION


class _Told(set[str]):
    """A problem's concerns of which the user has been warned already."""


@contextmanager
def working_on(problem: Problem, shares: Mapping[str, float] | None = None) -> Iterator[list[str]]:
    """Yield the list of a call's warnings, which starts with the problem's own.

    The call has one progress bar, and `shares` are its phases, as for `whole_run`.
    """
    with whole_run(shares), recorded() as notes:
        notes += problem.source.warnings if problem.source else []
        told = problem.kept(_Told)
        for concern in problem.concerns():
            if concern in told:
                notes.append(concern)
            else:
                warn(concern)
                told.add(concern)
        yield notes
    # Under MPI, PETSc frees collected objects only when all ranks ask together.
    PETSc.garbage_cleanup(problem.comm)
    if isinstance(model := problem.model.field_model, FiniteElementModel):
        PETSc.garbage_cleanup(model.V.mesh.comm)  # where assembled matrices live


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A result, the same on every rank. Its methods are collective, but for those that show it.

    Attributes:
        problem: The problem.
        seed: That of every random draw.
        route: How Φ was computed.
        exact: False if the result is an estimate, or if precision was lost.
        warnings: What may have spoilt it.
    """

    file: ClassVar[str]
    problem: Problem = dataclasses.field(repr=False)
    seed: int
    route: str
    exact: bool
    warnings: list[str] = dataclasses.field(repr=False)

    @property
    def linearised(self) -> bool:
        """Whether it holds for a linearisation, of a nonlinear model or in an unknown."""
        return self.problem.linearised

    def _entries(self) -> dict[str, Any]:
        """The result's own part of its record."""
        raise NotImplementedError

    def _summary(self) -> list[Block]:
        """Its main figures, from what this rank holds already."""
        raise NotImplementedError

    def summary(self) -> str:
        """The main figures, as the command prints them. Not collective."""
        return as_text(self._summary())

    def _notebook_summary(self) -> list[Block]:
        warnings = "\n".join(f"Warning: {warning}" for warning in self.warnings)
        return [*shortened(self._summary()), warnings]

    def _repr_html_(self) -> str:
        return as_html(self._notebook_summary())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(as_text(self._notebook_summary()))

    def record(self) -> dict[str, Any]:
        """The result as it is stored in JSON. Not collective."""
        return self._record_with(self._entries())

    def _record_with(self, entries: dict[str, Any]) -> dict[str, Any]:
        source, time = self.problem.source, self.problem.time
        words = dataclasses.asdict(self.problem.report) | {
            "unknown_units": {
                name: each.unit for name, each in self.problem.prior.unknowns.items()
            },
            "start": None if time.start is None else time.start.isoformat(),
            "unit_seconds": time.unit_seconds,
        }
        shared = {
            "format": RESULT_FORMAT,
            "version": VERSION,
            "seed": self.seed,
            "route": self.route,
            "exact": self.exact,
            "linearised": self.linearised,
            "warnings": list(self.warnings),
            "report": words,
        }
        return shared | entries | {"case": entries.get("case", source and source.resolved)}

    def _write(self, folder: str | Path, *more: Callable[[Path, dict[str, Any]], None]) -> Path:
        """Write the JSON file, and more files from the same record."""
        folder, record = Path(folder), self.record()

        def write() -> None:
            prepare_folder(folder)
            write_json(folder / self.file, record)
            for writer in more:
                writer(folder, record)

        on_root(self.problem.comm, write)
        return folder

    def _draw(self, scenes: dict[Path, Scene]) -> None:
        """Draw rank 0's scenes. One that fails is a warning, and leaves no older picture."""

        def draw() -> list[str]:
            from fem_oed.report.render import render

            failures = render(scenes)
            for path in scenes:
                if any(failure.startswith(f"{path} ") for failure in failures):
                    path.unlink(missing_ok=True)
            return failures

        for failure in on_root(self.problem.comm, draw):
            warn(failure)

    def _write_page(self, path: Path, write: Callable[[], None]) -> None:
        """Write a report on rank 0. A failure is a warning, as the results are on disk already."""
        try:
            on_root(self.problem.comm, write)
        except Exception as error:
            warn(f"{path} was not written: {error}")

    def _note_older(self, folder: Path, *names: str) -> None:
        older = on_root(self.problem.comm, lambda: [n for n in names if (folder / n).exists()])
        if older:
            warn(f"From an earlier run, and not rewritten: {', '.join(older)} in {folder}.")
