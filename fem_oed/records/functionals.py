"""The chain for all that a result asks of a problem: candidates, a target and the unknowns."""

import numpy as np
from scipy import sparse

from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.readings import Sites
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.markov import markov_of
from fem_oed.records.reduction import TOLERANCE, Reduction, reduced_chain
from fem_oed.runtime.arrays import Indices

_UNKNOWN_RESOLUTION = 1e-2  # of an unknown's prior spread


class Functionals:
    """What a chain must give: some candidates, a target's functionals, and the unknowns' means.

    Attributes:
        markov: The process.
        probes: The places of the target's functionals among the chain's outputs.
        unknowns: By unknown, the places of its numbers, or of its mean over the domain.
        reduction: The chain, whose first outputs are the candidates.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        probes: sparse.csc_array | None = None,
        *,
        reduce: bool = True,
        keep: bool = False,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.markov = markov = markov_of(problem.prior)
        readout = problem.readout.among(sites)
        self.probes: Indices = np.zeros(0, dtype=int)
        if probes is not None:
            readout, self.probes = readout.joined(probes, problem.layout)
        blocks = [markov.embedded(None, readout.block())]
        resolution = readout.resolution.tolist()
        self.unknowns: dict[Uncertainty, Indices] = {}
        for unknown in problem.prior.unknowns.values():
            assert unknown.response is not None
            domain = unknown.response.domain
            rows = domain.mean().toarray() if domain else unknown.covariance.layout.identity()
            self.unknowns[unknown] = len(resolution) + np.arange(rows.shape[1])
            blocks.append(markov.embedded(unknown, rows))
            resolution += [_UNKNOWN_RESOLUTION * markov.size_of(unknown)] * rows.shape[1]
        self.reduction: Reduction = reduced_chain(
            markov,
            np.hstack(blocks),
            np.array(resolution),
            reduce=reduce,
            keep=keep,
            tolerance=tolerance,
        )
