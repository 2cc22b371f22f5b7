"""Whatever any route returns, for any mix of features, saves, verifies and loads with the same claim."""

import collections
import json
from typing import NamedTuple

import numpy as np
import pytest
from cases import CRITERIA, pick

import cvxdesign as cd
from cvxdesign.allocation import solving

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.DesignWarning")

#: The routes come in groups that share their work. Each has a function below, which yields their results.
ROUTES = ("fractional", "whole", "plans", "allocations")
#: "visits" has few visits among many times, so that the path bound can apply.
SIZES = ("items", "visits")
POOLINGS = ("single", "Bayesian", "maximin", "maximin")
SCORES = ("normal",) * 5 + ("total", "binary", "counts", "bank")
#: A reading of the clock takes this long, which keeps the searches short and stops many of them.
TICK = 2.0**-3
#: A plan takes many searches, and loading must be able to repeat them in its own time.
PLAN_TICK = 2.0**-5


class Study(NamedTuple):
    """A random study, of which every route can estimate the targets."""

    model: object
    items: int
    criterion: object
    convex: list
    constraints: list  # the convex ones, and perhaps more
    target: str
    features: set


def random_covariance(rng, total):
    rho = rng.uniform(0.3, 0.9)
    level = cd.RandomIntercept(rng.uniform(0.2, 1))
    serial = [cd.ContinuousAR1(1, rho), level + cd.AR1(0.7, rho), cd.AR1(0.4, rho) + cd.AR1(0.6, 0.2)]
    others = [cd.CompoundSymmetry(1.5, 0.5), level + cd.AR1(1, 0)]
    if not total:  # a total covariance must be regular
        others += [level + cd.ContinuousAR1(1, 1), cd.RandomSlope([[1, 0], [0, 0.01]]), level, None]
    return pick(rng, serial if rng.random() < 0.6 else others)


def random_curve(rng, times, redundant):
    """A curve, and a parameter that every design with enough visits can estimate."""
    if redundant:
        columns = np.column_stack([times**0, 2 * times**0, times])
        return cd.Regressors(columns, ["a", "b", "trend"], [0, 0, 1 / times[-1]]), "trend"
    if rng.random() < 0.5:
        return cd.Line(0, 1 / times[-1]), "slope"
    return cd.Exponential(0, 1, rng.uniform(2, 6) / times[-1]), "plateau"


def random_model(rng, times, curve, scores, features):
    def arm():
        retention = None
        if "dropout" in features and rng.random() < 0.7:
            retention = np.where(times > times[-1] * rng.uniform(0.3, 0.8), 0.7, 1)
        covariance = random_covariance(rng, scores == "total")
        if scores in ("normal", "total"):
            return cd.Model(curve, times, covariance, 0.3 * (scores == "normal"), retention)
        bank = cd.ItemBank([-1, 1], stock=6)
        response = {"binary": cd.Binary(), "counts": cd.Poisson(), "bank": bank}[scores]
        return cd.Model(curve, times, covariance, retention=retention, response=response)

    def scenario():
        return cd.Groups({"x": arm(), "y": arm()}, [1, 2]) if "arms" in features else arm()

    if "Bayesian" in features:
        return cd.Bayesian([scenario(), scenario()], [1, 2])
    return cd.Maximin([scenario(), scenario()]) if "maximin" in features else scenario()


def random_study(seed, route):
    rng = np.random.default_rng([seed, ROUTES.index(route)])
    size = SIZES[seed % 2]
    scores = pick(rng, SCORES)
    if scores == "total":
        size = "visits"
    elif scores == "bank":
        size = "items"
    chances = {"arms": 0.35, "dropout": 0.3, "redundant": 0.2, "generated": 0.5 * (route == "allocations")}
    features = {name for name, chance in chances.items() if rng.random() < chance}
    features |= {size, scores, pick(rng, POOLINGS)}

    if size == "visits":
        count, items = 20, 3 if route == "allocations" else 4
        convex = [] if scores == "total" else [cd.Bounds(upper=1)]
        further = [[], [cd.MinGap(2)], [cd.MaxVisits(items)], [cd.Budget(3 * items, 1, 2)]]
    else:
        count, items = 4, 4 if route == "allocations" and scores == "bank" else 8
        early = cd.LinearConstraint([1, 1, 0, 0], upper=0.75 * items)
        convex = pick(rng, [[], [cd.Bounds(upper=items / 2)], [early]])
        further = [[], [cd.MaxVisits(3)], [cd.MinPerVisit(2)], [cd.MultipleOf(2)]]
    times = np.arange(count) + pick(rng, [0, 0.4]) * rng.random(count)
    curve, target = random_curve(rng, times, "redundant" in features)
    model = random_model(rng, times, curve, scores, features)

    if "arms" in features:
        target = f"y.{target}"
    name = pick(rng, ("Ds", "c", "I", "G") if "redundant" in features else CRITERIA)
    features.add(name)
    criterion = {"Ds": cd.DOptimal(of=[target]), "c": cd.COptimal(target)}.get(name, name)
    return Study(model, items, criterion, convex, convex + pick(rng, further), target, features)


def fractional(study):
    problem = cd.Problem(study.model, study.items, study.criterion, study.convex)
    best = problem.solve(solver="SCS" if "bank" in study.features else "CLARABEL")
    yield "solve", best
    yield "solve_many", cd.solve_many([problem, problem])[1]
    yield "certify", problem.certify(0.5 * best.counts + 0.5 * problem.round(best).counts)


def whole(study):
    problem = cd.Problem(study.model, study.items, study.criterion, study.constraints)
    yield "stopped solve_exact", problem.solve_exact(time_limit=0.5)
    best = problem.solve_exact(time_limit=20)
    yield "solve_exact", best
    yield "round", problem.round(best.counts)
    yield "certify", problem.certify(best.counts)


def plans(study):
    limits = [*study.constraints, cd.Budget(study.items)]
    options = {"subject_cost": 30, "constraints": limits, "time_limit": 3}
    yield "plan_for_budget", cd.plan_for_budget(study.model, 2000, criterion=study.criterion, **options)
    yield "plan_for_power", cd.plan_for_power(study.model, study.target, 0.5, visit_cost=3, **options)


def allocations(study):
    problem = cd.Problem(study.model, study.items, study.criterion, study.constraints)
    shares = problem.allocate(time_limit=8)
    yield "allocate", shares
    yield "allocate subjects", problem.allocate(12, choose_shares="arms" in study.features, time_limit=4)
    yield "allocate one schedule", problem.allocate(max_schedules=1, time_limit=4)
    yield "Allocation.certify", shares.certify(shares.schedules, shares.shares, shares.groups, time_limit=4)


def claim_of(result):
    if isinstance(result, cd.Plan):
        return result.status, result.efficiency_bound, result.subjects, claim_of(result.design)
    certificate = result.certificate
    return result.status, certificate.efficiency_bound, certificate.relative_to


def proof_kinds(data):
    """Which kinds of proof a file holds. An allocation's chains are in its searches over single schedules."""
    generated = "allocation" in data and data["allocation"]["generated"]
    parts = filter(None, data["allocation"]["ceilings"]["searches"]) if generated else [data]
    models = [model for part in parts for model in part["matrices"]["models"]]
    has_chain = ["chain" in block for model in models for block in model["blocks"]]
    kinds = {
        "generated": generated,
        "path": any(has_chain),
        "path for some models only": any(has_chain) and not all(has_chain),
        "path for the references only": any(has_chain) and not generated and "bound" in data["proof"],
        "stopped": data["method"]["stopped"] is not None,
    }
    return {kind for kind, holds in kinds.items() if holds}


def reached_by(route, seeds, path, monkeypatch, clock):
    """Check each result of these studies, and count the studies by the features and proofs that they have."""
    results_of = dict(zip(ROUTES, (fractional, whole, plans, allocations), strict=True))[route]
    reached = collections.Counter()
    for seed in seeds:
        clock.reset()
        clock.tick = PLAN_TICK if route == "plans" else TICK
        study = random_study(seed, route)
        kinds = set()
        with monkeypatch.context() as patch:
            if "generated" in study.features:
                patch.setattr(solving, "_MOST_LISTED_NUMBERS", 0)
            results = list(results_of(study))
        for name, result in results:
            result.save(path)
            loaded = cd.load(path)  # this verifies
            assert claim_of(loaded) == claim_of(result), (seed, name)
            kinds |= proof_kinds(json.loads(path.read_text()))
        reached.update(kinds | (study.features - {"generated"}))
    return reached


@pytest.fixture
def reached(tmp_path, monkeypatch, steady_clock):
    return lambda route, seeds: reached_by(route, seeds, tmp_path / "saved.json", monkeypatch, steady_clock)


@pytest.mark.parametrize(
    ("route", "seeds", "expected"),
    [
        ("fractional", [28], {"maximin", "total"}),
        ("whole", [0, 1, 3, 5], {"path for some models only", "path for the references only", "stopped"}),
        ("plans", [2], {"maximin"}),
        ("allocations", [13, 16, 26], {"generated", "path for some models only", "redundant"}),
    ],
    ids=ROUTES,
)
def test_a_few_results_of_each_route_open_with_their_claims(route, seeds, expected, reached):
    assert expected <= reached(route, seeds).keys()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("route", "studies", "proofs"),
    [
        ("fractional", 60, set()),
        ("whole", 60, {"path for some models only", "path for the references only", "stopped"}),
        ("plans", 20, {"path for some models only", "path for the references only"}),
        ("allocations", 50, {"generated", "path for some models only", "stopped"}),
    ],
    ids=ROUTES,
)
def test_all_results_of_each_route_open_with_their_claims(route, studies, proofs, reached):
    features = {*SIZES, *POOLINGS, *SCORES, *CRITERIA, "arms", "dropout", "redundant"}
    assert features | proofs <= reached(route, range(studies)).keys()
