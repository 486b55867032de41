"""Choosing a design for scenarios or failures, on a record too long to have K."""

from dataclasses import replace

from fem_oed.api.analysis import OwnAnalysis
from fem_oed.api.combined import CombinedObjective
from fem_oed.api.combined_scores import CombinedScores, combined_scores
from fem_oed.api.long_placement import long_analysis
from fem_oed.api.long_scores import design_scores, require_scorable
from fem_oed.api.long_search import excerpt_criterion, excerpt_search, search_bytes, warn_no_proof
from fem_oed.api.trade_off import with_best_alone
from fem_oed.criteria.failures import AfterFailures
from fem_oed.operators.plan import Plan
from fem_oed.records.criterion import Filtered
from fem_oed.records.excerpts import excerpts
from fem_oed.runtime.console import phase
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import Selection


def long_combined_placement(
    objective: CombinedObjective, constraints: Constraints, plan: Plan
) -> tuple[Selection, CombinedScores, OwnAnalysis]:
    """Search on excerpts of each scenario's record, and score on the whole records."""
    problem, criteria = objective.problem, []
    for own in objective.in_turn("Scenarios"):
        require_scorable(own, constraints.largest)
        search_bytes(own, plan)
        criteria.append(excerpt_criterion(own, excerpts(own.work.problem, own.target)))
    intact = objective.over_scenarios(list(criteria))
    searched = AfterFailures(intact, objective.failures) if objective.failures else intact
    chosen = excerpt_search(problem, searched, constraints, plan)
    warn_no_proof(plan, "excerpts")
    phase("analysis")
    scored = combined_scores(objective, chosen.indices)
    scored.scores["route"] += ", searched on excerpts"

    entries = scored.scores.get("scenarios", [])
    for number, entry in enumerate(entries):
        own, best = objective.objectives[number], replace(chosen, value=entry["value"])
        rival = excerpt_search(problem, criteria[number], constraints, plan).indices
        if rival != chosen.indices:
            found = Selection(rival, design_scores(own, rival).scores["value"], plan.method)
            best = max(best, found, key=lambda each: each.value)
        entries[number] = with_best_alone(entry, best, is_exact=False)

    whole = Filtered(lambda places: (scored.intact.score(places), 0.0), len(chosen.indices))
    whole.effort = sum(getattr(each.criterion, "effort", 0.0) for each in scored.each)
    return chosen, scored, long_analysis(problem, intact, whole, chosen.indices)
