"""A fitted case, and its files."""

import dataclasses
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from fem_oed.api.learning.families import Family
from fem_oed.api.learning.trials import SITE_STD, SITE_TIME
from fem_oed.api.results.result import Result
from fem_oed.case.site_records import record_entries
from fem_oed.operators.effects.site_effects import SiteEffects, SiteRecord
from fem_oed.operators.overview import overview
from fem_oed.report import summaries
from fem_oed.report.results import prepare_folder, write_json
from fem_oed.runtime.files import replacing
from fem_oed.runtime.tables import Block
from fem_oed.runtime.version import RESULT_FORMAT, VERSION

CASE_FILE, RECORD_FILE, REPORT_FILE = "fitted.toml", "site_effects.json", "fit.html"
_UNFINISHED = "unfinished"


def keeping_place(folder: str | Path) -> Path:
    """Where a fit under way is kept, so that it replaces no finished one. Serial."""
    with suppress(OSError, ValueError, TypeError):
        if "validation" in json.loads(Path(folder, Fit.file).read_text("utf-8")):
            return Path(folder, _UNFINISHED)
    return Path(folder)


def _remove_unfinished(folder: Path) -> None:
    if (kept := folder / _UNFINISHED).is_dir() and keeping_place(kept) == kept:
        for name in (Fit.file, CASE_FILE, RECORD_FILE):
            (kept / name).unlink(missing_ok=True)
        with suppress(OSError):  # the user has put something there
            kept.rmdir()


def write_case(
    folder: Path,
    family: Family,
    values: dict[str, float],
    record: SiteRecord | None,
    notes: list[str],
) -> None:
    """Write the case with these values, if there is one, and the sites' record. Serial."""
    prepare_folder(folder)
    settings: dict[str, Any] = dict(values)
    if record is not None:
        write_json(folder / RECORD_FILE, record_entries(record))
        own = {"std": settings.pop(SITE_STD), "correlation_time": settings.pop(SITE_TIME)}
        settings["site_effects"] = own | {"file": RECORD_FILE}
    if (text := family.case_text(folder, settings, notes)) is not None:
        with replacing(folder / CASE_FILE) as scratch:
            scratch.write_text(text, encoding="utf-8")


def write_unfinished(
    folder: Path, family: Family, values: dict[str, float], record: SiteRecord | None, height: float
) -> None:
    """Write the best values so far. Serial."""
    note = "the search had not ended. Run fem-oed fit on this file to go on."
    write_case(folder, family, values, record, [note])
    entries = {"values": values, "standard_errors": dict.fromkeys(values), "log_likelihood": height}
    versions = {"format": RESULT_FORMAT, "version": VERSION, "converged": False}
    write_json(folder / Fit.file, versions | entries)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fit(Result):
    """What `fit` found. Its `problem` is the fitted one, ready for `place` and `assimilate`.

    Attributes:
        values: By setting. Durations are in the model's unit of time.
        standard_errors: Likewise; None for a setting that has none.
        undetermined: For each setting that the readings leave open or drive to a limit, the cause.
        log_likelihood: The log density of the readings under the fitted problem.
        converged: Whether the search reached a maximum.
        evaluations: How many likelihoods it took.
        readings: How many were used.
        until: The time of the last.
        validation: `count`, `rmse` and `coverage` when each site is left out in turn; the same
            for each of the `sites`; and their errors `in_time`.
        correlations: The observed and the fitted, `by_distance` and `by_lag`.
        diagnostics: As an estimate's.
        sites: If the sites were learnt: what validation chose, and their offsets and noise.
        site_effects: Then also what `Problem.with_site_effects` takes.
    """

    file = "fit.json"
    values: dict[str, float]
    standard_errors: dict[str, float | None]
    undetermined: dict[str, str] = dataclasses.field(repr=False)
    log_likelihood: float
    converged: bool
    evaluations: int
    readings: int
    until: float
    validation: dict[str, Any] = dataclasses.field(repr=False)
    correlations: dict[str, Any] = dataclasses.field(repr=False)
    diagnostics: dict[str, Any] | None = dataclasses.field(repr=False)
    sites: dict[str, Any] | None = dataclasses.field(repr=False)
    site_effects: SiteEffects | None = dataclasses.field(repr=False)
    _family: Family = dataclasses.field(repr=False)

    def _entries(self) -> dict[str, Any]:
        keys = ["converged", "values", "standard_errors", "undetermined", "log_likelihood"]
        keys += [
            "readings",
            "until",
            "evaluations",
            "diagnostics",
            "sites",
            "validation",
            "correlations",
        ]
        time = self.problem.time
        unit = None if time.start is None else time.unit
        return {key: getattr(self, key) for key in keys} | {"time_unit": unit}

    def _summary(self) -> list[Block]:
        return summaries.fit_blocks(self.record())

    def save(self, folder: str | Path, *, pictures: bool = True) -> None:
        """Write fit.json and fit.html; for a case fitted.toml; for learnt sites site_effects.json.

        Args:
            folder: Where; it is created.
            pictures: Whether to write the report.
        """
        learnt = None if self.site_effects is None else self.site_effects.record
        notes = [f"fitted to {self.readings:,} readings; see {self.file}."]
        notes += [f"{name} {cause}." for name, cause in self.undetermined.items()]
        folder = self._write(
            folder,
            lambda where, _: write_case(where, self._family, self.values, learnt, notes),
            lambda where, _: _remove_unfinished(where),
        )
        if not pictures:
            self._note_older(folder, REPORT_FILE)
            return

        def write() -> None:
            from fem_oed.report.pages.fit_page import write_fit_report

            write_fit_report(folder / REPORT_FILE, self.record(), overview(self.problem))

        self._write_page(folder / REPORT_FILE, write)
