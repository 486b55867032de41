"""Sensor placement for imperfect PDE models, in the weak-constraint 4D-Var framework.

Names load when first used, so that `fem-oed --help` and the process that draws start no MPI.
"""

from typing import TYPE_CHECKING, Any

from fem_oed.runtime.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from fem_oed.api.public import *  # noqa: F403

__all__ = [  # noqa: F405
    "AdvectionDiffusion",
    "BiLaplacian",
    "BlackBox",
    "CapabilityError",
    "Components",
    "ComputationError",
    "Design",
    "Dirichlet",
    "Ensemble",
    "EnsembleProblem",
    "Estimate",
    "Evaluation",
    "Factored",
    "Fit",
    "Flow",
    "Flux",
    "FormSensors",
    "Inflow",
    "InputError",
    "Limit",
    "LinearModel",
    "Noise",
    "NonlinearBlackBox",
    "NonlinearModel",
    "PointSensors",
    "PointSource",
    "Problem",
    "Projection",
    "Report",
    "Scenarios",
    "Sensors",
    "SiteEffects",
    "Target",
    "TimeGrid",
    "Transient",
    "Truth",
    "Unknown",
    "Well",
    "White",
    "assimilate",
    "check_adjoint",
    "check_tangent",
    "clean_exit",
    "evaluate",
    "fit",
    "gram",
    "load_case",
    "place",
    "read_field",
    "read_grid",
    "read_mesh",
    "read_outline",
    "read_readings",
    "relative_white",
    "sampled_error",
    "synthetic_readings",
    "wind",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fem_oed' has no attribute {name!r}")
    from fem_oed.runtime.stack import require_stack

    require_stack()
    from fem_oed.api import public

    return getattr(public, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
