"""Plans that choose the number and the size of clusters with the schedule, against enumeration."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import cvxdesign as cd
from tests.cluster_oracle import line_information

TIMES = [0, 1, 3]
SIZES = range(2, 13)
SLOPES = "b.slope - a.slope"
DESIGNS = [counts for counts in itertools.product(range(4), repeat=3) if np.count_nonzero(counts) >= 2]
SHIFT = brentq(
    lambda shift: norm.cdf(shift - norm.isf(0.025)) + norm.cdf(-shift - norm.isf(0.025)) - 0.8, 1, 5
)


class Case:
    """A seeded trial. An odd seed has clusters in one arm only."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.within = np.diag(random.uniform([1, 0.05], [4, 0.4]))
        self.between = np.diag(random.uniform([0.1, 0.01], [1, 0.06]))
        self.clustered_arms = 2 - seed % 2
        clusters = cd.Clusters(50, cd.RandomSlope(self.between))
        arms = [
            cd.Model(cd.Line(), TIMES, cd.RandomSlope(self.within), 2, clusters=each)
            for each in (clusters, None)
        ]
        self.model = cd.Groups({"a": arms[seed % 2], "b": arms[0]})
        self.subject, self.visit, self.cluster = random.integers([3, 0, 20], [20, 6, 200]).tolist()
        self.arguments = {
            "subject_cost": self.subject,
            "visit_cost": self.visit,
            "cluster_cost": self.cluster,
            "cluster_sizes": SIZES,
            "constraints": cd.Bounds(upper=3),
        }

    def covariances(self, counts, size):
        """Each arm's, with one cluster's worth of subjects."""
        of_arms = [self.between * (self.clustered_arms - 1), self.between]
        return [
            np.linalg.inv(size * line_information(TIMES, self.within, each, 2, counts, size))
            for each in of_arms
        ]

    def block_cost(self, counts, size):
        per_subject = self.subject + sum(counts) + self.visit * np.count_nonzero(counts)
        return 2 * size * per_subject + self.clustered_arms * self.cluster

    def cost_for(self, effect, counts, size):
        variance = sum(C[1, 1] for C in self.covariances(counts, size))
        return math.ceil(variance * (SHIFT / effect) ** 2) * self.block_cost(counts, size)

    def loss_for(self, total, counts, size, name):
        blocks = total // self.block_cost(counts, size)
        first, second = self.covariances(counts, size)
        variances = np.append(np.linalg.eigvalsh(first), np.linalg.eigvalsh(second))
        return {"D": variances.prod() ** 0.25, "E": variances.max()}[name] / blocks if blocks else np.inf


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.thorough) for k in range(4, 40))]
)
def test_the_cheapest_plan_agrees_with_enumeration(seed):
    case = Case(seed)
    plan = cd.plan_for_power(case.model, SLOPES, 0.4, **case.arguments)
    assert plan.status == "optimal"
    assert plan.cost == min(case.cost_for(0.4, *each) for each in itertools.product(DESIGNS, SIZES))
    assert plan.cost == case.cost_for(0.4, plan.design.counts, plan.cluster_size)
    assert plan.subjects == 2 * plan.clusters_by_group["b"] * plan.cluster_size
    assert len(plan.clusters_by_group) == case.clustered_arms


@pytest.mark.parametrize(
    ("seed", "name"),
    [
        (0, "D"),
        (1, "D"),
        (2, "E"),
        *(pytest.param(k, "DE"[k % 3 % 2], marks=pytest.mark.thorough) for k in range(3, 24)),
    ],
)
def test_the_most_precise_plan_agrees_with_enumeration(seed, name):
    case = Case(seed)
    plan = cd.plan_for_budget(case.model, 4000, criterion=name, **case.arguments)
    least = min(case.loss_for(4000, *each, name) for each in itertools.product(DESIGNS, SIZES))
    assert plan.status == "optimal"
    assert case.loss_for(4000, plan.design.counts, plan.cluster_size, name) == pytest.approx(least, rel=1e-6)


def test_under_a_t_test_the_bound_holds_against_every_size():
    case = Case(0)
    plan = cd.plan_for_power(case.model, SLOPES, 0.4, test="t", **case.arguments)
    by_z_test = min(case.cost_for(0.4, *each) for each in itertools.product(DESIGNS, SIZES))
    assert 0.6 * plan.cost < plan.efficiency_bound * plan.cost <= by_z_test * (1 + 1e-12) < plan.cost
    assert plan.power >= 0.8


def test_a_search_without_time_claims_no_more_than_is_true():
    case = Case(2)
    plan = cd.plan_for_power(case.model, SLOPES, 0.4, time_limit=1e-9, **case.arguments)
    least = min(case.cost_for(0.4, *each) for each in itertools.product(DESIGNS, SIZES))
    assert (plan.status, plan.stopped) == ("feasible", "the time limit")
    assert plan.efficiency_bound * plan.cost <= least


@pytest.mark.parametrize("kind", [cd.Bayesian, cd.Maximin])
def test_several_models_get_the_best_of_the_sizes(kind):
    case = Case(0)
    model = kind([case.model, case.model.replace(error_variance=4)])
    costs = {
        size: cd.plan_for_power(model, SLOPES, 0.4, **case.arguments | {"cluster_sizes": [size]}).cost
        for size in (2, 6, 30)
    }
    plan = cd.plan_for_power(model, SLOPES, 0.4, **case.arguments | {"cluster_sizes": list(costs)})
    assert plan.cost == costs[plan.cluster_size] == min(costs.values())


@pytest.mark.parametrize("for_power", [True, False])
def test_a_saved_plan_is_proven_again_over_all_sizes(for_power, tmp_path):
    case = Case(0)
    arguments = case.arguments | {"cluster_sizes": [2, 3]}
    if for_power:
        plan = cd.plan_for_power(case.model, SLOPES, 0.4, **arguments)
    else:
        plan = cd.plan_for_budget(case.model, 4000, **arguments)
    path = tmp_path / "plan.json"
    plan.save(path)
    assert cd.load(path) == plan
    data = json.loads(path.read_text("utf-8"))
    data["plan"]["clusters"]["sizes"].append(6)
    path.write_text(json.dumps(data), "utf-8")
    with pytest.raises(cd.VerificationError, match="better plan"):
        cd.load(path)


def test_dunnetts_level_depends_on_the_design_where_only_one_arm_has_clusters():
    def arm(clusters):
        return cd.Model(cd.Unstructured(), [0], None, 10, clusters=clusters)

    model = cd.Groups({"c": arm(cd.Clusters(10, cd.RandomIntercept(0.3)))} | dict.fromkeys("xyz", arm(None)))
    targets = [f"{name}(0) - c(0)" for name in "xyz"]
    plan = cd.plan_for_power(model, targets, 0.4, subject_cost=20, constraints=cd.Bounds(upper=20))
    rival = cd.sample_size(model, targets, 0.4, counts=13, test="z")
    assert plan.efficiency_bound * plan.cost <= rival.subjects * (20 + 13)


def test_sizes_that_pass_max_subjects_are_left_out():
    case = Case(0)
    plan = cd.plan_for_budget(case.model, 4000, max_subjects=20, **case.arguments)
    assert plan.subjects <= 20
    exactly = case.arguments | {"cluster_sizes": [7, 10], "min_subjects": 40, "max_subjects": 40}
    assert cd.plan_for_budget(case.model, 4000, **exactly).cluster_size == 10
    with pytest.raises(cd.InfeasibleError, match=r"max_subjects=41\..*more subjects in each cannot"):
        cd.plan_for_power(case.model, SLOPES, 0.1, max_subjects=41, **case.arguments)


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (cd.Model(cd.Line(), 3), {"cluster_cost": 5}, "cluster_cost=5, but the model has no clusters"),
        (cd.Model(cd.Line(), 3), {"cluster_sizes": [5]}, "the model has no clusters"),
        (Case(0).model, {"cluster_sizes": [0, 5]}, "cluster_sizes=0"),
        (Case(0).model, {"cluster_sizes": range(1, 2000)}, "limit is 1,000"),
        (Case(0).model, {"cluster_cost": -1}, "cluster_cost=-1"),
        (Case(0).model, {"max_subjects": 60}, "100 subjects at a time"),
        (cd.Maximin([Case(0).model, Case(2).model]), {"cluster_sizes": [4, 5]}, "Maximin"),
        (cd.Bayesian([Case(0).model, Case(1).model]), {"cluster_cost": 5}, "no single cost"),
    ],
)
def test_bad_requests_are_refused(model, arguments, words):
    with pytest.raises(cd.InputError, match=words):
        cd.plan_for_budget(model, 4000, subject_cost=10, **arguments)
