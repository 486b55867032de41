"""The tables and keys of a case file, and the rules that need no mesh to check."""

from fem_oed.case.schema.case import Case
from fem_oed.case.schema.design import Design, Target
from fem_oed.case.schema.fit import Fit, SiteEffects
from fem_oed.case.schema.flow import Flow, Wind
from fem_oed.case.schema.model import Boundary, Mesh, Model, Time, Truth
from fem_oed.case.schema.sensors import Grid, Sensors
from fem_oed.case.schema.uncertain import Covariance, Unknown

__all__ = [
    "Boundary",
    "Case",
    "Covariance",
    "Design",
    "Fit",
    "Flow",
    "Grid",
    "Mesh",
    "Model",
    "Sensors",
    "SiteEffects",
    "Target",
    "Time",
    "Truth",
    "Unknown",
    "Wind",
]
