"""The path bound and MinGap, against enumeration."""

import copy
import json

import cases
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdesign as cd
from cvxdesign.certificate import path
from cvxdesign.certificate.bound import Witness
from cvxdesign.checker.proof import prove
from cvxdesign.design.statement import compiled
from cvxdesign.saved import saving
from cvxdesign.search import visits
from cvxdesign.support import linalg


@pytest.fixture(autouse=True, scope="module")
def paths_for_small_problems():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(visits, "MIN_POINTS", 0)
        patch.setattr(visits, "POINTS_PER_VISIT", 1)
        yield


def serial(seed):
    """Few visits under serial correlation, with everything that combines with that."""
    rng = np.random.default_rng([seed, 2])
    count = int(rng.integers(6, 10))
    kind = cases.KINDS[seed % 5]
    times = np.cumsum(rng.uniform(0.3, 1.2, count)).round(1) - 0.3
    curve = cases.curve(rng)

    def arm(dropout=False, chain=True):
        kind_of_chain = cases.pick(rng, [cd.AR1, cd.ContinuousAR1])
        markov = kind_of_chain(cases.pick(rng, [0.2, 1, 4]), rng.uniform(0.1, 0.97))
        other = [
            None,
            cd.RandomIntercept(0.5),
            cd.RandomSlope.from_sd(1, 0.2),
            cd.CompoundSymmetry(0.5, 0.5),
            cd.AR1(0.1, 0.5),
        ]
        errors = cases.pick(rng, [0.05, 1.0, rng.uniform(0.2, 2, count)])
        retention = np.sort(rng.uniform(0.4, 1, count).round(1))[::-1] if dropout else None
        covariance = markov + cases.pick(rng, other) if chain else cd.RandomIntercept(1)
        return cd.Model(curve, times, covariance, errors, retention)

    model = {
        "model": arm,
        "dropout": lambda: arm(dropout=True),
        "groups": lambda: cd.Groups({"a": arm(dropout=True), "b": arm(chain=seed % 2)}, [0.4, 0.6]),
        "bayesian": lambda: cd.Bayesian([arm(), arm(dropout=True, chain=seed % 2)]),
        "maximin": lambda: cd.Maximin([arm(), arm()]),
    }[kind]()
    costs = rng.choice([1.0, 1.5], count)
    items, limits = [
        (4, [cd.Bounds(upper=1)]),
        (6, [cd.MaxVisits(3)]),
        (4, [cd.MinGap(1.3)]),
        (None, [cd.Budget(16, 3 * costs / 1.5, rng.choice([1.0, 3.0], count))]),
        (6, [cd.MinGap(1), cd.MinPerVisit(2), cd.Bounds(lower=2 * (np.arange(count) == seed % count))]),
        (5, [cd.MaxVisits(4), cd.LinearConstraint(1 * (np.arange(count) < 3), 2, 2), cd.Bounds(upper=2)]),
    ][seed // 35 % 6]
    return cd.Problem(model, items, cases.criterion(rng, cases.CRITERIA[seed % 7], model), limits)


def agrees_with_enumeration(problem, file):
    """Check solve_exact against every design. False for a refusal that enumeration confirms."""
    designs = oracle.whole_designs(problem)
    try:
        result = problem.solve_exact(None)
    except (cd.InfeasibleError, cd.NotEstimableError):
        loss = oracle.loss_function(problem, np.ones((2, designs.shape[1])))
        assert not len(designs) or np.isinf(loss(designs)).all()
        return False
    loss = oracle.loss_function(problem, among_schedules=designs.max() <= 1)
    assert oracle.allowed(problem, result.counts[None], True)[0]
    assert result.status == "optimal"
    assert result.certificate.efficiency_bound <= loss(designs).min() / loss(result.counts[None])[0] + 1e-9
    result.save(file)
    assert '"chain"' in file.read_text() and cd.load(file) == result
    return True


@pytest.mark.parametrize("seed", range(0, 210, 6))
def test_paths_against_enumeration(seed, tmp_path):
    assert agrees_with_enumeration(serial(seed), tmp_path / "visits.json")


@pytest.mark.thorough
def test_paths_against_enumeration_in_every_combination(tmp_path):
    assert sum(agrees_with_enumeration(serial(seed), tmp_path / "visits.json") for seed in range(210)) >= 200


@given(st.integers(0, 209).filter(lambda seed: seed % 5 < 4), st.sampled_from([1e-6, 1e-2, 1, 100]))
def test_any_witness_gives_a_true_bound_for_the_designs_through_each_point(seed, noise):
    problem = serial(seed)
    rng = np.random.default_rng(seed)
    optimum = compiled(problem).optimum
    designs = oracle.whole_designs(problem)
    program = visits.with_chain(compiled(problem).arrays, problem.model)
    region = compiled(problem).region

    def shaken(array):
        return array + noise * np.abs(array).max(initial=0) * rng.normal(size=array.shape)

    with linalg.quiet():
        tight = path.with_levels(program, program.chain, optimum.bound).witness
        effects = shaken(tight.effects)
        box = region._replace(reach=np.floor(region.reach))
        graph = path.Graph(box.lower[0], box.reach[0], (), path.exclusions(region), path.most_visits(region))
        witness = Witness(shaken(tight.directions), effects, tight.shares)
        prices = np.abs(shaken(optimum.bound.multipliers))
        peaks = np.maximum(box.lower, box.least)
        bound, floors, _ = path.path_bound(program, path.Links(program), box, graph, witness, peaks, prices)
    losses = np.log(oracle.loss_function(problem)(designs)) - program.shift[0]
    assert -np.inf < bound.floor[0] <= losses.min() + 1e-9
    assert all(
        floor <= losses[designs[:, j] > 0].min(initial=np.inf) + 1e-9
        for j, floor in zip(graph.points, floors, strict=True)
    )


MONTHS = cd.Model(cd.Exponential(0, 1, 0.2), 25, cd.RandomIntercept(0.5) + cd.ContinuousAR1(1, 0.5), 1.0)


@pytest.fixture(scope="module")
def saved():
    data = json.loads(json.dumps(saving.as_data(cd.Problem(MONTHS, 4, "D", cd.MinGap(2)).solve_exact(None))))
    assert {key for node in data["proof"]["tree"] for key in node} >= {"span", "drop", "peaks"}
    return data


def first(data, key):
    """The first node of a saved tree that has this key."""
    return next(node for node in data["proof"]["tree"] if key in node)


def chain(data):
    return data["matrices"]["models"][0]["blocks"][0]["chain"]


def set_a_link(data, correlation):
    chain(data)["links"][3] = correlation


def drop_the_optimum(data):
    dropped = first(data, "drop")["drop"]
    dropped.extend(range(25 - len(dropped)))


def erase_the_levels(data):
    effects_and_levels = first(data, "peaks")["effects"][0][0]
    effects_and_levels[1:] = [[0.0] * 3] * 25


#: Each edit of a saved result, and the step of the check that must refuse it.
EDITS = {
    "another link": (lambda data: set_a_link(data, 0.6), "model"),
    "another variance": (lambda data: chain(data).update(variance=0.9), "model"),
    "a link of one": (lambda data: set_a_link(data, 1), "format"),
    "a smaller stated gap": (lambda data: data["problem"]["constraints"][0].update(time=1), "model"),
    "dropping the optimum": (drop_the_optimum, "bound"),
    "a span off the end": (lambda data: first(data, "span").update(span=[3, 25]), "format"),
    "a missing leaf": (lambda data: data["proof"]["tree"].pop(), "cover"),
    "no levels": (erase_the_levels, "bound"),
    "a false symmetry": (lambda data: data["proof"].update(classes=[[23, 24]]), "symmetry"),
}


def test_the_unedited_path_proof_is_accepted(saved, tmp_path):
    """The refusals below would mean nothing if this were refused too."""
    (tmp_path / "unedited.json").write_text(json.dumps(saved))
    assert cd.verify(tmp_path / "unedited.json") >= 1 - 1e-9
    prove(saved, saved["claim"]["efficiency_bound"])


@pytest.mark.parametrize("name", EDITS)
def test_an_edited_path_proof_is_refused(name, saved, tmp_path):
    data = copy.deepcopy(saved)
    edit, step = EDITS[name]
    edit(data)
    (tmp_path / "edited.json").write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError, match=f"step '{step}'"):
        cd.verify(tmp_path / "edited.json")


@given(st.integers(0, 10**9))
def test_no_tree_proves_a_false_claim(saved, seed):
    """The best design reaches the old loss, so no tree can show that a higher one is optimal."""
    data = copy.deepcopy(saved)
    rng = np.random.default_rng(seed)
    data["proof"]["design"][0]["loss"] *= 1.0001
    for node in data["proof"]["tree"]:
        if rng.random() < 0.3 and "span" in node:
            node["span"] = rng.integers(0, 25, 2).tolist()
        elif rng.random() < 0.3 and "drop" in node:
            node["drop"] = rng.integers(0, 25, 8).tolist()
        elif rng.random() < 0.3 and "peaks" in node:
            effects = np.array(node["effects"])
            relative_noise = 10.0 ** rng.uniform(-6, 0)
            node["effects"] = (effects * rng.normal(1, relative_noise, effects.shape)).tolist()
    with pytest.raises(cd.VerificationError, match=r"step '(bound|cover)'"):
        prove(data, data["claim"]["efficiency_bound"])


@pytest.mark.parametrize("seed", range(20))
def test_a_least_gap_under_any_covariance(seed):
    base = cases.problem(seed, cases.CRITERIA[seed % 7], count=7, items=6)
    problem = cd.Problem(base.model, 6, base.criterion, cd.MinGap(2))
    result = problem.solve_exact(None)
    loss = oracle.loss_function(problem)
    assert np.diff(result.times[result.counts > 0]).min(initial=2) >= 2
    assert loss(result.counts[None])[0] == pytest.approx(loss(oracle.whole_designs(problem)).min(), rel=1e-6)


def test_a_gap_of_exactly_the_least_is_allowed_and_a_shorter_one_is_named():
    problem = cd.Problem(cd.Model(cd.Line(), np.cumsum([0.1] * 8)), 3, "D", cd.MinGap(0.3))
    assert problem.certify([1, 0, 0, 1, 0, 0, 1, 0]).counts.sum() == 3
    with pytest.raises(cd.InputError, match=r"break MinGap 0\.3 from time 0\.1 to 0\.3"):
        problem.certify([1, 0, 1, 0, 0, 0, 1, 0])
    with pytest.raises(cd.InfeasibleError, match="MinGap"):
        cd.Problem(problem.model, 4, "D", [cd.MinGap(0.3), cd.Bounds(upper=1)]).solve_exact()


FEW = cd.Model(MONTHS.curve, 10, MONTHS.covariance, error_variance=1)


@pytest.mark.parametrize("model", [MONTHS, cd.Maximin([FEW, FEW.replace(rate=0.5)]), FEW.replace(rho=0)])
def test_a_search_stops_at_the_gap_that_was_asked_for(model, tmp_path):
    problem = cd.Problem(model, 4, "D", cd.MinGap(2))
    rough = problem.solve_exact(None, gap=0.05)
    exact = problem.solve_exact(None)
    assert (rough.status, rough.stopped, rough.cautions, exact.status) == ("feasible", None, (), "optimal")
    assert 0.95 <= rough.certificate.efficiency_bound <= problem.efficiency(rough) / problem.efficiency(exact)
    assert rough.nodes <= exact.nodes
    rough.save(tmp_path / "rough.json")
    assert cd.load(tmp_path / "rough.json") == rough
    with pytest.raises(cd.InputError, match="gap=5 is out of range"):
        problem.solve_exact(gap=5)
