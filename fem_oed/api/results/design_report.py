"""What a design's report shows beyond its record. It is found only when a report is written."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_oed.api.pictures.design import Shown
from fem_oed.api.scoring.expected_error import site_variances
from fem_oed.assimilation.variances import Variances
from fem_oed.runtime.errors import ComputationError, InputError


def remembering(shown: Shown) -> Shown:
    """The same, where variances that the maps have needed are not found again."""
    found: list[Variances] = []
    find: Callable[[list[int]], Variances] = shown.variances

    def variances(times: list[int]) -> Variances:
        if not (found and set(times) <= set(found[-1].prior)):
            found.append(find(times))
        return found[-1]

    return shown._replace(variances=variances)


def std_by_time(shown: Shown, design: list[int]) -> dict[str, Any] | None:
    """The state's error at all sites by reading time; None without K. Collective."""
    if shown.gram is None:
        return None
    prior, posterior = np.sqrt(site_variances(shown.problem, shown.gram, design))
    times = shown.problem.time.reading_times
    return {"times": times, "prior": prior, "posterior": posterior, "scenario": shown.scenario}


def dearer_error(shown: Shown, by_time: dict[str, Any] | None) -> dict[str, Any] | None:
    """An `expected_error` for a design whose scoring gave none, if it can be had. Collective."""
    if shown.scenario is not None:  # one scenario's error is not the design's
        return None
    if by_time is not None:
        before, after = (np.mean(by_time[key] ** 2) ** 0.5 for key in ("prior", "posterior"))
        return {"of": "sites", "std_prior": before, "std_posterior": after}
    last, layout = shown.problem.time.windows, shown.problem.model.field_model.layout
    try:
        found = shown.variances([last])
    except (InputError, ComputationError):  # the report then gives the information alone
        return None
    own = np.array([each[last][: layout.local].sum() for each in (found.prior, found.posterior)])
    before, after = np.sqrt(layout.sum(own).clip(0) / layout.size)
    return {"of": "end", "std_prior": before, "std_posterior": after, "error": found.error}
