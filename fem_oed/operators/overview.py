"""A problem in a few lines, from what every rank knows already."""

from typing import TYPE_CHECKING

from fem_oed.operators.time import time_name
from fem_oed.operators.uncertainty import BACKGROUND, MODEL_ERROR
from fem_oed.runtime.tables import Block, Table

if TYPE_CHECKING:
    from fem_oed.operators.problem import Problem

_UNCERTAIN = {BACKGROUND: "the initial state", MODEL_ERROR: "the model's error"}


def _span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def overview(problem: "Problem") -> Table:
    """Its size, times, candidates and what is uncertain. Not collective."""
    model, time, candidates = problem.model.field_model, problem.time, problem.candidates
    state = f"{model.layout.size:,} value{'s' * (model.layout.size > 1)}"
    state += " on a mesh" if model.domain else ", with no mesh"
    if problem.report.quantity:
        state = f"{problem.report.quantity}: {state}"
    read, noise = time.reading_times, problem.noise.white
    span = _span(time_name(time, read[0]), time_name(time, read[-1]))
    times = f"{len(read):,}, {'from' if len(read) > 1 else 'at'} {span}"
    if time.times[-1] > read[-1]:
        times += f", with a forecast to {time_name(time, time.times[-1])}"
    noise_range = _span(f"{noise.min():.3g}", f"{noise.max():.3g}")
    uncertain = [_UNCERTAIN.get(name, name) for name in problem.prior.names]
    if model.is_given_runs:  # whose background is only a placeholder
        uncertain = [f"the {model.members:,} members carry all that is uncertain"]
    return Table(
        [
            ["State", state],
            ["Reading times", times],
            ["Candidates", f"{candidates.count:,} {candidates.noun}{'s' * (candidates.count > 1)}"],
            ["Noise", f"{noise_range} {problem.report.unit or ''}".strip()],
            ["Uncertain", ", ".join(uncertain)],
        ]
    )


def problem_summary(problem: "Problem") -> list[Block]:
    """The same under its title, for a notebook."""
    title = problem.report.title or "A sensor placement problem"
    return [title + (f" ({problem.source.path.name})" if problem.source else ""), overview(problem)]
