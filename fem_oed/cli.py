"""The command line: arguments in, one call, result out."""

import dataclasses
import io
import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from mpi4py import MPI

import fem_oed as oed
from fem_oed.report import summaries
from fem_oed.report.results import prepare_folder
from fem_oed.runtime.console import logger, phase, whole_run
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.exits import clean_exit
from fem_oed.runtime.ranks import on_root

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
WORLD = MPI.COMM_WORLD


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Case = Annotated[Path, typer.Argument(metavar="CASE", help="The case file.", show_default=False)]
Settings = Annotated[
    list[str] | None,
    _option("--set", metavar="KEY=VALUE", help="Replace a key of the case. Repeatable."),
]
Out = Annotated[Path | None, _option(help="The folder for results. Default: CASE-out.")]
NoPlot = Annotated[bool, _option("--no-plot", help="Make no pictures, fields or report.")]
Json = Annotated[bool, _option("--json", help="Print the result alone, as JSON.")]
Quiet = Annotated[bool, _option("--quiet", help="Print no progress, warnings or summary.")]
Seed = Annotated[int | None, _option(help="For random draws. Default: the case's.")]
Failures = Annotated[int | None, _option(help="Score after the worst loss of so many sensors.")]
Draws = Annotated[
    int | None, _option(help="Average a nonlinear problem's score over so many draws of the prior.")
]
NoReduce = Annotated[bool, _option("--no-reduce", help="Take every time step in full.")]
_SENSORS = "all, names such as 3,17,Weir (#3 is always an index), or a design.json."


def _folder(case: Path, out: Path | None, quiet: bool) -> Path:
    """A folder that takes a case's results."""
    logger.setLevel(logging.ERROR if quiet else logging.WARNING)
    folder = out or Path(f"{case.stem}-out")

    def probe() -> None:
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        prepare_folder(folder)
        for path in created:
            path.rmdir()

    on_root(WORLD, probe)
    return folder


@contextmanager
def _run(
    case: Path, settings: list[str] | None, out: Path | None, quiet: bool
) -> Iterator[tuple[Any, Path]]:
    """Yield the case and a folder that takes its results. The block has one progress bar."""
    from fem_oed.case.settings import parse_settings

    folder = _folder(case, out, quiet)
    with whole_run({"load": 1, "work": 8, "save": 2}):
        problem = oed.load_case(case, set=parse_settings(settings or ()))
        phase("work")
        yield problem, folder


def _show(record: dict[str, Any], text: Callable[[Any], str], as_json: bool, quiet: bool) -> None:
    if WORLD.rank == 0 and (as_json or not quiet):
        print(json.dumps(record, indent=2) if as_json else text(record), flush=True)


def _saved(folder: Path, page: str, no_plot: bool) -> str:
    has_page = not no_plot and (folder / page).exists()
    return f"Saved in {folder}" + f". The report is {folder / page}" * has_page


def _version(wanted: bool) -> None:
    if wanted:
        print(f"fem-oed {oed.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Place sensors for an imperfect PDE model. Every command also runs under mpirun."""


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write case.toml.")],
    example: Annotated[
        str, typer.Option(help="plume (2D), rod (1D), room (3D), leaks, methane or groundwater.")
    ] = "plume",
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Write a commented case to start from."""
    from fem_oed.case.examples import write_example

    path = on_root(WORLD, lambda: write_example(folder, example))
    _show(
        {"case": str(path)}, lambda _: f"Wrote {path}. Next: fem-oed place {path}", as_json, quiet
    )


@app.command()
def check(
    case: Case,
    settings: Settings = None,
    out: Out = None,
    no_plot: NoPlot = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Validate a case, and show its sizes and what may spoil it. Writes nothing."""
    from fem_oed.api import checking

    with _run(case, settings, out, quiet) as (problem, _):
        found = checking.check(problem)
    _show(found, summaries.checked, as_json, quiet)


@app.command()
def place(
    case: Case,
    k: Annotated[int | None, _option("-k", "--count", help="The number of sensors.")] = None,
    budget: Annotated[float | None, _option(help="The most that they may cost.")] = None,
    goal: Annotated[
        float | None, _option(help="In place of both: the target's standard deviation to reach.")
    ] = None,
    failures: Failures = None,
    draws: Draws = None,
    method: Annotated[
        str | None, _option(help="auto, greedy, gks, raf, exchange, exact, exhaustive or random.")
    ] = None,
    time_limit: Annotated[float | None, _option(help="Seconds for search and bound.")] = None,
    seed: Seed = None,
    no_reduce: NoReduce = False,
    settings: Settings = None,
    out: Out = None,
    no_plot: NoPlot = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Choose sensors. Options override the case's design table."""
    with _run(case, settings, out, quiet) as (problem, folder):
        design = oed.place(
            problem,
            k,
            budget=budget,
            goal=goal,
            failures=failures,
            draws=draws,
            method=method,
            time_limit=time_limit,
            seed=seed,
            reduce=not no_reduce,
            cache=folder,
        )
        phase("save")
        design.save(folder, pictures=not no_plot)
    saved = _saved(folder, "report.html", no_plot)
    _show(design.record(), lambda r: f"{summaries.design(r)}\n\n{saved}", as_json, quiet)


@app.command()
def evaluate(
    case: Case,
    sensors: Annotated[str, _option(help=_SENSORS)],
    failures: Failures = None,
    draws: Draws = None,
    estimator: Annotated[str, typer.Option(help="exact, slq, xnystrace or nested.")] = "exact",
    samples: Annotated[
        int | None, _option(help="The estimator's probes (16), or runs for nested (2,000).")
    ] = None,
    formulation: Annotated[
        str | None, _option(help="preconditioned (default), unpreconditioned, saddle1 or saddle2.")
    ] = None,
    seed: Seed = None,
    no_reduce: NoReduce = False,
    settings: Settings = None,
    out: Out = None,
    no_plot: NoPlot = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Score a design."""
    from fem_oed.case.sensor_names import parse_sensors

    with _run(case, settings, out, quiet) as (problem, folder):
        result = oed.evaluate(
            problem,
            parse_sensors(sensors, problem),
            failures=failures,
            draws=draws,
            estimator=estimator,
            formulation=formulation,
            samples=samples,
            seed=seed,
            reduce=not no_reduce,
            cache=folder,
        )
        result.save(folder)
    _show(result.record(), summaries.scores, as_json, quiet)


@app.command()
def assimilate(
    case: Case,
    readings: Annotated[Path | None, _option(help="A table of readings.")] = None,
    synthetic: Annotated[bool, _option("--synthetic", help="Read the case's truth.")] = False,
    sensors: Annotated[str | None, _option(help=f"Those that read: {_SENSORS}")] = None,
    strong: Annotated[bool, _option("--strong", help="Take the model as perfect.")] = False,
    outer: Annotated[
        int, typer.Option(min=1, help="The most Gauss-Newton iterations, if it is nonlinear.")
    ] = 1,
    preconditioner: Annotated[str, typer.Option(help="gram, prior or none.")] = "gram",
    samples: Annotated[int, typer.Option(min=2, help="For a large mesh's std fields.")] = 64,
    seed: Seed = None,
    no_reduce: NoReduce = False,
    settings: Settings = None,
    out: Out = None,
    no_plot: NoPlot = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Estimate the state and the unknowns from readings. With none, give the prior.

    With --readings and --sensors, the estimate is scored on the other sensors' readings.
    """
    from fem_oed.case.sensor_names import parse_sensors

    if (synthetic and (readings or sensors is None)) or (sensors and not (synthetic or readings)):
        raise InputError(
            "Give either --readings FILE, perhaps with --sensors, or --synthetic with --sensors, "
            "or none of them for the prior."
        )
    with _run(case, settings, out, quiet) as (problem, folder):
        values: Any = readings
        chosen = None if sensors is None else parse_sensors(sensors, problem)
        if synthetic and chosen is not None:
            values, chosen = oed.synthetic_readings(problem, chosen, seed=seed), None
        estimate = oed.assimilate(
            problem,
            values,
            sensors=chosen,
            strong=strong,
            outer=outer,
            preconditioner=preconditioner,
            seed=seed,
            reduce=not no_reduce,
            cache=folder,
        )
        estimate = dataclasses.replace(estimate, simulated=synthetic)
        phase("save")
        estimate.save(folder, pictures=not no_plot, samples=samples)
    saved = _saved(folder, "estimate.html", no_plot)
    _show(estimate.record(), lambda r: f"{summaries.estimate(r)}\n\n{saved}", as_json, quiet)


@app.command()
def fit(
    case: Case,
    readings: Annotated[Path, _option(help="A table of readings.")],
    until: Annotated[
        str | None, _option(metavar="TIME", help="Use no reading after this time or date.")
    ] = None,
    seed: Seed = None,
    settings: Settings = None,
    out: Out = None,
    no_plot: NoPlot = False,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Learn the case's settings from readings, and write the fitted case."""
    from fem_oed.case.settings import parse_settings

    folder, changes = _folder(case, out, quiet), parse_settings(settings or ())
    result = oed.fit(case, readings, until=until, set=changes, seed=seed, keep=folder)
    result.save(folder, pictures=not no_plot)
    then = f"{_saved(folder, 'fit.html', no_plot)}\nNext: fem-oed place {folder / 'fitted.toml'}"
    _show(result.record(), lambda r: f"{summaries.fitted(r)}\n\n{then}", as_json, quiet)


def run() -> None:
    """Run the command on this rank."""
    if WORLD.rank:
        sys.stdout = io.StringIO()
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # PETSc would take the command's flags for its own; its options come from PETSC_OPTIONS.
    arguments, sys.argv[1:] = sys.argv[1:], []
    command = typer.main.get_command(app)
    with clean_exit():
        try:
            with command.make_context("fem-oed", arguments or ["--help"]) as context:
                command.invoke(context)
        except typer.Exit:
            pass
        except typer.BadParameter.__base__ as error:  # type: ignore[misc]
            raise InputError(f"{error.format_message()} See fem-oed --help.") from None
