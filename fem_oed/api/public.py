"""The names of `fem_oed.__all__`, gathered from the layers."""

# ruff: noqa: F401
from fem_oed.api.assimilation import assimilate, synthetic_readings
from fem_oed.api.evaluation import Evaluation, evaluate, gram
from fem_oed.api.fitting import fit
from fem_oed.api.placement import place
from fem_oed.api.results.design import Design
from fem_oed.api.results.estimate import Estimate
from fem_oed.api.results.fit import Fit
from fem_oed.case.load import load_case
from fem_oed.case.tables.readings import read_readings
from fem_oed.fem.bilaplacian import BiLaplacian
from fem_oed.fem.boundary import Dirichlet, Flux, Inflow
from fem_oed.fem.component_covariance import Components
from fem_oed.fem.fields import Transient
from fem_oed.fem.file_fields.field_files import read_field
from fem_oed.fem.file_fields.netcdf_fields import read_grid
from fem_oed.fem.meshing.mesh_files import read_mesh
from fem_oed.fem.meshing.outline_meshes import read_outline
from fem_oed.fem.models.linear_model import LinearModel
from fem_oed.fem.models.nonlinear_model import NonlinearModel
from fem_oed.fem.models.point_sources import PointSource
from fem_oed.fem.projection import Projection
from fem_oed.fem.sensors import FormSensors, PointSensors
from fem_oed.fem.transport.advection_diffusion import AdvectionDiffusion
from fem_oed.fem.transport.flow import Flow, Well
from fem_oed.fem.transport.wind import wind
from fem_oed.nonlinear.ensemble_problem import EnsembleProblem
from fem_oed.operators.covariances.covariance import Ensemble, White
from fem_oed.operators.covariances.matrix_covariance import Factored
from fem_oed.operators.effects.site_effects import SiteEffects
from fem_oed.operators.model_error import relative_white, sampled_error
from fem_oed.operators.models.black_box import BlackBox
from fem_oed.operators.models.nonlinear_box import NonlinearBlackBox
from fem_oed.operators.models.verification import check_adjoint, check_tangent
from fem_oed.operators.plan import Limit, Target
from fem_oed.operators.problem import Problem, Truth
from fem_oed.operators.report import Report
from fem_oed.operators.scenarios import Scenarios
from fem_oed.operators.sensing.noise import Noise
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.time import TimeGrid
from fem_oed.operators.unknown import Unknown
from fem_oed.runtime.errors import CapabilityError, ComputationError, InputError
from fem_oed.runtime.exits import clean_exit
from fem_oed.runtime.threads import share_cores

share_cores()
