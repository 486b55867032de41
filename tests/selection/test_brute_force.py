"""Every method and bound against enumeration, on seeded random problems."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag
from selection.problems import FORMS, Toy, after, blocks, feasible_designs, never, random_request

from fem_oed.criteria.custom import Custom
from fem_oed.criteria.relaxations import DifferenceTangent, Factorization, Linx, Tangent
from fem_oed.criteria.virtual_noise import virtual_noise
from fem_oed.runtime.errors import InputError
from fem_oed.selection import branch_and_bound
from fem_oed.selection.clusters import ClusterSearch, suits_clusters
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.greedy import installed
from fem_oed.selection.levels import LevelSearch, suits_levels
from fem_oed.selection.select import select


def feasible_request(rng):
    while True:
        request = random_request(rng)
        if designs := feasible_designs(**request):
            return Constraints(**request), designs


def test_a_request_is_refused_exactly_when_no_design_meets_it():
    rng, refused = np.random.default_rng(0), 0
    for _ in range(80):
        request = random_request(rng)
        if designs := feasible_designs(**request):
            constraints = Constraints(**request)
            assert tuple(sorted(constraints.example)) in designs
            assert constraints.largest >= max(map(len, designs))
        else:
            refused += 1
            with pytest.raises(InputError, match=r"count|budget"):
                Constraints(**request)
    assert refused >= 5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["eig", "variance", "target"])
@pytest.mark.parametrize("seed", range(12))
def test_methods_against_enumeration(seed, kind, form, monkeypatch):
    rng = np.random.default_rng([seed, len(kind), FORMS.index(form)])
    toy, (constraints, designs) = Toy(rng), feasible_request(rng)
    criterion = toy.criterion(kind, form)
    scores = {design: toy.score(kind, design) for design in designs}
    best = max(scores.values())
    if seed % 2:
        monkeypatch.setattr(
            branch_and_bound, "MANY_DESIGNS", 3
        )  # so that small nodes are relaxed too

    def checked(method, clock):
        result = select(criterion, constraints, method, seed=seed, expired=clock)
        assert result.value == pytest.approx(scores[tuple(result.indices)], rel=1e-8)
        assert result.upper_bound is None or result.upper_bound >= best * (1 - 1e-8)
        assert not result.proved_optimal or result.value == pytest.approx(best, rel=1e-8)
        return result

    checked("random", never)
    greedy = checked("greedy", never)
    assert greedy.upper_bound is None
    assert checked("exchange", never).value >= greedy.value * (1 - 1e-8)
    proofs = [checked(method, never) for method in ("exhaustive", "exact", "auto")]
    assert all(proof.proved_optimal and not proof.time_limit_reached for proof in proofs)
    assert proofs[0].indices == proofs[1].indices == proofs[2].indices
    for looks in (0, 15, 40):
        hurried = checked("auto", after(looks))
        assert hurried.upper_bound is not None
        assert hurried.value >= greedy.value * (1 - 1e-8)
        assert hurried.proved_optimal or hurried.time_limit_reached


@pytest.mark.parametrize("kind", ["eig", "variance", "target"])
@pytest.mark.parametrize("seed", range(15))
def test_branching_alone_finds_the_optimum(seed, kind, monkeypatch):
    """With no good design to start from, a cut that prunes too much would show."""
    rng = np.random.default_rng([seed, len(kind)])
    toy, (constraints, designs) = Toy(rng), feasible_request(rng)
    monkeypatch.setattr(branch_and_bound, "MANY_DESIGNS", 2)
    state, record = toy.criterion(kind).start(), branch_and_bound.Incumbent(never)
    for site in constraints.fixed:
        state = state.add(site)
    record.offer(designs[-1], toy.score(kind, designs[-1]))
    assert branch_and_bound.BranchAndBound(state, constraints, record).run()
    assert record.design in designs
    assert record.value == pytest.approx(max(toy.score(kind, d) for d in designs), rel=1e-8)


@pytest.mark.parametrize("kind", ["variance", "target"])
@pytest.mark.parametrize("seed", range(15))
def test_clusters_alone_find_the_optimum_and_bound_it_on_the_way(seed, kind):
    rng = np.random.default_rng([seed, len(kind), 1])
    toy = Toy(rng)
    criterion = toy.criterion(kind, FORMS[seed % 2])
    constraints, designs = feasible_request(rng)
    while not suits_clusters(base := installed(criterion, constraints), constraints):
        constraints, designs = feasible_request(rng)
    best, record = (
        max(toy.score(kind, design) for design in designs),
        branch_and_bound.Incumbent(never),
    )
    record.offer(designs[-1], toy.score(kind, designs[-1]))
    search = ClusterSearch(base, constraints, record)
    while not search.run(2):
        assert record.bound >= best * (1 - 1e-8)
    assert record.closed
    assert record.value == pytest.approx(best, rel=1e-8)
    assert (
        list(record.design) == select(criterion, constraints, "exhaustive", expired=never).indices
    )


@pytest.mark.parametrize("seed", range(15))
def test_levels_alone_find_the_optimum_and_bound_it_on_the_way(seed):
    rng = np.random.default_rng([seed, 2])
    toy = Toy(rng)
    criterion = toy.criterion("eig", FORMS[seed % 2])
    constraints, designs = feasible_request(rng)
    while not suits_levels(base := installed(criterion, constraints), constraints):
        constraints, designs = feasible_request(rng)
    best, record = (
        max(toy.score("eig", design) for design in designs),
        branch_and_bound.Incumbent(never),
    )
    record.offer(designs[-1], toy.score("eig", designs[-1]))
    record.limit(1.5 * best)
    search = LevelSearch(base, constraints, record)
    while not search.run(1):
        assert record.bound >= best * (1 - 1e-8)
    assert record.closed and record.design in designs
    assert record.value == pytest.approx(best, rel=1e-8)


def test_virtual_noise_is_more_than_the_noise_and_leaves_a_covariance():
    gram = blocks(Toy(np.random.default_rng(0), times=2, rank=40, scale=10).factor[:, :7])
    noise = block_diag(*(np.linalg.inv(each.T @ each) for each in virtual_noise(gram)))
    assert np.linalg.slogdet(noise)[1] > 14
    assert np.linalg.eigvalsh(np.eye(14) + gram.submatrix(range(7)) - noise)[0] >= 0


@pytest.mark.parametrize(
    ("kind", "form", "rank", "expected"),
    [
        ("eig", "dense", 40, Linx),
        ("eig", "dense", 4, Factorization),
        ("eig", "factored", 40, Factorization),
        ("variance", "dense", 6, Tangent),
        ("variance", "dense", 40, Tangent),
        ("target", "dense", 6, DifferenceTangent),
        ("target", "dense", 40, DifferenceTangent),
    ],
)
def test_a_cut_holds_for_every_design_at_any_weights(kind, form, rank, expected):
    rng = np.random.default_rng(rank)
    toy = Toy(rng, sites=7, times=2, rank=rank, scale=10)
    state = toy.criterion(kind, form).start().add(6)
    relaxation = state.relaxation(np.arange(6))
    assert isinstance(relaxation, expected)
    designs = [list(d) for size in range(7) for d in combinations(range(6), size)]
    gains = np.array([toy.score(kind, [*design, 6]) - state.value for design in designs])
    for _ in range(10):
        cut = relaxation.cut(rng.choice([1e-4, 0.3, 0.6, 1 - 1e-4], 6))
        assert np.all([cut.constant + cut.weights[d].sum() for d in designs] >= gains - 1e-8)


@pytest.mark.parametrize("seed", range(15))
def test_a_custom_criterion_that_is_not_monotone(seed):
    rng = np.random.default_rng(seed)
    pairs, (constraints, designs) = rng.normal(size=(9, 9)), feasible_request(rng)

    def score(design):
        return pairs[np.ix_(design, design)].sum() - 5

    results = {
        method: select(Custom(score, 9), constraints, method, expired=never)
        for method in ("random", "greedy", "exchange", "exhaustive", "auto")
    }
    for result in results.values():
        assert tuple(result.indices) in designs
        assert result.value == score(result.indices)
    assert results["exchange"].value >= results["greedy"].value
    for method in ("exhaustive", "auto"):
        assert results[method].proved_optimal
        assert results[method].value == max(map(score, designs))


@pytest.mark.parametrize("kind", ["eig", "variance"])
@pytest.mark.parametrize("seed", range(6))
def test_tiny_noise_gives_the_optimum_and_no_false_proof(seed, kind, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "MANY_DESIGNS", 3)
    toy = Toy(np.random.default_rng(seed), times=2, rank=[3, 12][seed % 2], scale=1e8)
    best = max(toy.score(kind, design) for design in combinations(range(9), 4))
    result = select(toy.criterion(kind, "factored"), Constraints(9, 4), expired=never)
    assert result.value == pytest.approx(best, rel=1e-7)
    assert result.upper_bound >= best * (1 - 1e-8)
