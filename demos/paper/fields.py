"""The 2D problem's sites, initial state, velocity and snapshots."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from fem_oed.report import style
from paper.study import Study, Tables

_SQUARE = {"xlim": (-1, 1), "ylim": (-1, 1), "aspect": 1}


def in_2d(study: Study) -> Tables:
    """Draw them, and list the range of each snapshot."""
    problem, times = study.square, study.square.time.times
    grid = problem.model.domain.grid()
    states = problem.model.domain.nodal(problem.truth.model.trajectory(problem.truth.initial))[0].T
    points, flow = grid.points[:, :2], grid.velocity[:, :2]
    triangles = Triangulation(*points.T, grid.cells)

    figure = Figure((10, 3), layout="constrained")
    sites, initial, velocity = figure.subplots(1, 3, subplot_kw=_SQUARE)
    sites.plot(*problem.sensors.positions.T, "o", color=style.CHOSEN, markersize=4)
    figure.colorbar(initial.tricontourf(triangles, states[0], 10))
    figure.colorbar(velocity.tricontourf(triangles, np.hypot(*flow.T), 10, cmap="Blues"))
    shown = np.isclose(8 * points, np.round(8 * points)).all(axis=1)
    velocity.quiver(*points[shown].T, *flow[shown].T, color=style.INK, pivot="middle")
    for axes, title in ((sites, "Candidates"), (initial, "Initial state"), (velocity, "Velocity")):
        axes.set(title=title, xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    study.draw("setup-2d", figure)

    # The contrast falls by orders of magnitude, so each snapshot has a scale of its own.
    figure = Figure((10, 5.6), layout="constrained")
    for place, (time, state) in enumerate(zip(times, states, strict=True)):
        axes = figure.add_subplot(3, 4, place + 1, **_SQUARE, xticks=[], yticks=[])
        bar = figure.colorbar(axes.tricontourf(triangles, state, 8))
        bar.formatter.set_useOffset(False)
        axes.set_title(f"t = {time:.1f}")
    study.draw("snapshots-2d", figure)
    rows = [
        {"t": time, "least": state.min(), "most": state.max()}
        for time, state in zip(times, states, strict=True)
    ]
    return {"2D: the true concentration": rows}
