"""Random feasible designs."""

import numpy as np

from fem_oed.selection.constraints import Constraints

_TRIES = 10


def random_design(constraints: Constraints, rng: np.random.Generator) -> list[int]:
    """Draw a feasible design, sorted.

    The draw is uniform under a count and fixed and forbidden sites. Where a budget or spacing
    rejects most such draws, sites are taken in random order whenever the design can still be
    completed. Under a budget alone they are taken until no more fit.
    """
    chosen = list(constraints.fixed)
    fallback = constraints.example
    allowed = constraints.open_sites(chosen)
    slots = constraints.slots(chosen)
    free = np.flatnonzero(allowed)
    if slots is not None:
        for _ in range(_TRIES):
            design = chosen + rng.choice(free, slots, replace=False).tolist()
            if constraints.allows(design):
                return sorted(design)
    for site in rng.permutation(free).tolist():
        if constraints.slots(chosen) == 0:
            break
        if not allowed[site]:
            continue
        found = fallback if site in fallback else constraints.completion([*chosen, site], fallback)
        if found is not None:
            chosen, fallback = [*chosen, site], found
            allowed = constraints.open_sites(chosen)
    return sorted(chosen if slots is None else fallback)
