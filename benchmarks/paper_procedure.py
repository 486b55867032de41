"""The paper's procedure on case.toml: RAF-OED, then SLQ with 8 probes. It never forms G."""

import json

import fem_oed as oed
from fem_oed.operators.system import System
from fem_oed.runtime.console import logger
from fem_oed.selection.gks import gks
from fem_oed.selection.singular_vectors import sketch_vectors

logger.setLevel("ERROR")
problem = oed.load_case("case.toml")
sensors = gks(sketch_vectors(System(problem), problem.plan.count, seed=0))
print(json.dumps(oed.evaluate(problem, sensors, estimator="slq", samples=8).record()))
