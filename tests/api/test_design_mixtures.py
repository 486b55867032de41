"""Seeded mixtures of scenarios, failures, groups, limits and goals, against brute force.

Candidates, feasibility and scores are worked out here, from the dense Gaussian of `joint.py`.
"""

from functools import cache, partial
from itertools import combinations

import numpy as np
import pytest
from joint import GRIDS, SITES, Joint, Mixture
from support import seeds

import fem_oed as oed
from fem_oed.api.scoring import long_route
from fem_oed.criteria.matrices import grouped
from fem_oed.selection import branch_and_bound
from fem_oed.sweeps import rounding, route

pytestmark = pytest.mark.usefixtures("few_random_designs")
close = partial(pytest.approx, rel=1e-7, abs=1e-12)
KINDS = ["gas", "dust", "gas", "", "dust", "gas"]
GROUPINGS = ("sites", "bundles", "visits", "samples", "samples of bundles")
VERSIONS = [{}, {"leak_std": 2.0, "noise_size": 0.06}, {"background": "varying", "pulsing": True}]


class ByReadings(Joint):
    """Its designs are lists of readings, numbered time × sites + site."""

    def rows(self, sites):
        return np.array(sites, dtype=int)


class Request:
    """A seeded request, with the package's side of it and the dense one."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 14])
        self.kind = GROUPINGS[seed % len(GROUPINGS)]
        grid = GRIDS[2 if "samples" in self.kind else seed % len(GRIDS)]
        self.times = oed.TimeGrid(**grid).reading_times
        self.site_costs = self.pick(None, rng.integers(1, 4, len(SITES)))
        self.weights = self.pick([1], [3, 1], [1, 0, 2])
        self.combine, self.failures = self.pick("mean", "worst"), self.pick(0, 0, 1, 1, 2)
        features = {"grid": grid, "costs": self.site_costs, "grouping": self._group()}
        features |= {"bias": seed // 5 % 2 == 0} | ({"noise": "shared"} if seed % 8 == 0 else {})
        mixes = [Mixture(seed, 2, **features | own) for own in VERSIONS[: len(self.weights)]]
        self.problem, self.joints = mixes[0].problem, [ByReadings(mix) for mix in mixes]
        problems = {f"version {i}": mix.problem for i, mix in enumerate(mixes)}
        self.scenarios = oed.Scenarios(problems, self.weights, self.combine)
        self.weights = np.divide(self.weights, sum(self.weights))

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def _group(self):
        """List each candidate's (site, time) readings, and say the same to the package."""
        bundle, when, every = None, [None] * 6, range(len(self.times))
        bundles = [[site] for site in range(6)]
        if self.kind in ("bundles", "visits", "samples of bundles"):
            bundle, bundles = ["a", "", "a", "b", None, "c"], [[0, 2], [1], [3], [4], [5]]
        if self.kind in ("visits", "samples of bundles"):
            when = [1, None, 2, None, None, 1]
        self.readings = [
            [(site, time) for site in sites for time in times if when[site] in (None, time)]
            for times in ([[time] for time in every] if "samples" in self.kind else [every])
            for sites in bundles
        ]
        self.sites = [sorted({site for site, _ in each}) for each in self.readings]
        own = np.ones(len(self.sites))
        self.costs = (
            own if self.site_costs is None else [sum(self.site_costs[s]) for s in self.sites]
        )
        moments = [None if place is None else self.times[place] for place in when]
        chosen = {"choose_times": "samples" in self.kind, "labels": {"kind": KINDS}}
        return {"bundle": bundle, "when": moments} | chosen

    def constraints(self):
        real = [index for index, each in enumerate(self.readings) if each]
        first, second = self.rng.permutation(real)[:2].tolist()
        by = self.pick("kind", "time", "site") if "samples" in self.kind else "kind"
        return {
            "fixed": self.pick([], [], [first]),
            "forbidden": self.pick([], [second]),
            "min_spacing": self.pick(0, 0, 0.38),
            "limits": self.pick([], [oed.Limit(by, 2)], [oed.Limit(by, 2), oed.Limit("kind", 3)]),
        }

    def _labels(self, by, index):
        if by == "kind":
            return {KINDS[site] for site in self.sites[index]} - {""}
        return {divmod(index, len(self.readings) // len(self.times))[by == "site"]}

    def allows(self, design, fixed, forbidden, min_spacing, limits):
        for limit in limits:
            labels = [label for index in design for label in self._labels(limit.by, index)]
            if max(map(labels.count, labels), default=0) > limit.at_most:
                return False
        if not set(fixed) <= set(design) or set(forbidden) & set(design):
            return False
        return all(self.readings[index] for index in design) and all(
            time != other_time or np.linalg.norm(SITES[site] - SITES[other]) >= min_spacing
            for pair in combinations(design, 2)
            for site, time in self.readings[pair[0]]
            for other, other_time in self.readings[pair[1]]
        )

    def designs(self, sizes, constraints):
        every = (each for size in sizes for each in combinations(range(len(self.readings)), size))
        return [design for design in every if self.allows(design, **constraints)]

    def cost(self, design):
        return sum(self.costs[index] for index in design)

    def rows(self, design):
        return sorted(6 * time + site for index in design for site, time in self.readings[index])

    def aim_at(self, criterion, name):
        """Choose the criterion and the target. Gives the package's arguments."""
        targets = [joint.targets()[name] if name else (None, None) for joint in self.joints]
        pairs = [(joint, rows) for joint, (_, rows) in zip(self.joints, targets, strict=True)]
        self.priors = np.zeros(len(pairs))
        if criterion == "variance":
            self.priors = np.array([np.sum(rows @ j.covariance * rows) for j, rows in pairs])

        def one(joint, rows, design):
            if criterion == "variance":
                return np.subtract(*joint.variance(rows, design))
            return joint.information(rows, design) if name else joint.phi(design)

        self.each = cache(lambda design: np.array([one(*p, self.rows(design)) for p in pairs]))
        self.prior = self.priors.max() if self.combine == "worst" else self.weights @ self.priors
        arguments = {"scenarios": self.scenarios, "failures": self.failures}
        return arguments | {"criterion": criterion, "target": targets[0][0]}

    def intact(self, design):
        if self.combine == "mean":
            return self.weights @ self.each(design)
        return self.priors.max() - (self.priors - self.each(design)).max()

    def value(self, design):
        if len(design) <= self.failures:
            return 0.0
        return min(map(self.intact, combinations(design, len(design) - self.failures)))


def request(seed, monkeypatch):
    """K is held whole, by columns or as a factor, and a grouped G is copied or not."""
    monkeypatch.setattr(
        branch_and_bound, "MANY_DESIGNS", 2
    )  # so that every kind of search takes part
    if seed % 7 == 3:
        monkeypatch.setattr(route, "DENSE_ROWS", 0)
    if seed % 7 == 6:
        monkeypatch.setattr(rounding, "_SQUARING", 0)
    if seed % 2:
        monkeypatch.setattr(grouped, "_MOST_FILLED", 0)
        monkeypatch.setattr(grouped, "_MOST_ROWS", 0)
    return Request(seed)


AIMS = [("eig", None), ("variance", "region"), ("eig", "unknowns"), ("variance", "unknowns")]
AIMS += [("variance", "points"), ("eig", None), ("eig", "mean of points"), ("variance", "sites")]


@pytest.mark.parametrize("seed", seeds(15, on_ranks=(2,)))
def test_auto_finds_and_proves_the_best_design(seed, monkeypatch):
    asked = request(seed, monkeypatch)
    arguments, constraints = asked.aim_at(*AIMS[seed % len(AIMS)]), asked.constraints()
    count, dearest = 3, asked.pick(None, None, 3.5 * np.mean(asked.costs))
    size = {"k": count} if dearest is None else asked.pick({"k": count}, {}) | {"budget": dearest}
    feasible = asked.designs([count] if "k" in size else range(1, 8), constraints)
    feasible = [each for each in feasible if asked.cost(each) <= (dearest or np.inf)]
    place = partial(oed.place, asked.problem, **size, **constraints, **arguments)
    if max(map(len, feasible), default=0) <= asked.failures:
        with pytest.raises(oed.InputError, match=r"cannot be had|costs at least|none would be"):
            place()
        return

    best = max(map(asked.value, feasible))
    for time_limit in (0, 60):
        design = place(time_limit=time_limit, draws=None if seed == 3 and time_limit else 0)
        chosen = tuple(design.indices)
        assert chosen in feasible and design.value == close(asked.value(chosen))
        assert design.upper_bound is None or design.upper_bound >= best * (1 - 1e-7)
        assert design.value == close(best) or not (design.proved_optimal or time_limit)
    assert design.proved_optimal or seed % 7 == 6

    assert design.cost == asked.cost(chosen)
    assert np.flatnonzero(design.taken).tolist() == asked.rows(chosen)
    phis = [joint.phi(asked.rows(chosen)) for joint in asked.joints]
    assert design.phi == close(asked.weights @ phis)
    assert oed.evaluate(asked.problem, chosen, **arguments).value == close(design.value)
    for number, entry in enumerate(design.scenarios):
        alone = max(asked.each(each)[number] for each in feasible)
        assert (entry["weight"], entry["value"]) == close(
            (asked.weights[number], asked.each(chosen)[number])
        )
        assert entry["best_alone"]["value"] == close(alone)
    for entry in design.failure_loss if len(chosen) > 1 else ():
        rest = tuple(index for index in chosen if index != entry["index"])
        assert asked.intact(chosen) - entry["loss"] == close(asked.intact(rest))
    if design.criterion == "variance":
        assert design.target_std_posterior**2 == close(asked.prior - asked.intact(chosen))
    for name, stds in design.unknowns.items():
        left = [j.variance(j.unknown_rows(name), asked.rows(chosen))[1] for j in asked.joints]
        combined = max(left) if asked.combine == "worst" else asked.weights @ left
        assert stds["std_posterior"] ** 2 == close(combined)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_filters_score_groups(seed, monkeypatch):
    asked = Request(seed)
    arguments = asked.aim_at(*AIMS[seed + 1])
    for name in ("LONG_TIMES", "LONG_ROWS"):
        monkeypatch.setattr(long_route, name, 0)
    design = (0, 3, 9) if "samples" in asked.kind else (0, 1, 3)
    found = oed.evaluate(asked.problem, design, **arguments)
    assert found.route == "Kalman filter" and found.value == close(asked.value(design))
    assert found.phi == close(asked.weights @ [j.phi(asked.rows(design)) for j in asked.joints])


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 7])
def test_a_goal_gets_the_cheapest_design_and_of_those_the_best(seed, monkeypatch):
    asked = request(seed, monkeypatch)
    asked.failures = min(asked.failures, 1)
    arguments = asked.aim_at("variance", ("points", "unknowns", "region")[seed % 3])
    constraints = asked.constraints()
    typical = np.quantile([asked.value(each) for each in asked.designs([3], constraints)], 0.8)
    needed = typical * (1 - 1e-5)
    enough = [each for each in asked.designs([1, 2, 3], constraints) if asked.value(each) >= needed]
    least = min(map(asked.cost, enough))
    rivals = [
        e for e in asked.designs(range(1, int(least) + 1), constraints) if asked.cost(e) <= least
    ]
    enough = [each for each in rivals if asked.value(each) >= needed]
    least = min(map(asked.cost, enough))
    best = max(asked.value(each) for each in enough if asked.cost(each) == least)

    goal = np.sqrt(asked.prior - needed)
    design = oed.place(asked.problem, goal=goal, time_limit=60, draws=0, **constraints, **arguments)
    assert tuple(design.indices) in enough and (design.cost, design.value) == close((least, best))
    assert design.proved_optimal and design.goal["proved_cheapest"]
    for point in design.trade_off():
        sensors = tuple(point["sensors"])
        assert asked.allows(sensors, **constraints) and point["cost"] == asked.cost(sensors)
        assert point["target_std_posterior"] ** 2 == close(asked.prior - asked.value(sensors))
