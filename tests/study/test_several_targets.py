"""Families of tests, against SciPy's integrals and simulated statistics."""

import itertools

import numpy as np
import oracle
import pytest
from scipy import stats

import cvxdesign as cd
from cvxdesign.study.correlated import LargestStatistic
from cvxdesign.study.wald import WaldTest

ARM = cd.Model(cd.Unstructured(), [0], error_variance=1)
DOSES = cd.Groups(dict.fromkeys(["control", "low", "mid", "high"], ARM))
TARGETS = [f"{dose}(0) - control(0)" for dose in ("low", "mid", "high")]
EFFECTS = np.array([0.6, 0.8, 0.9])


def halves(count):
    return (1 + np.eye(count)) / 2


@pytest.mark.parametrize(("count", "sides", "freedom"), [(2, 2, 500), (3, 2, 20), (5, 1, 10), (9, 2, 60)])
def test_dunnetts_critical_value_has_its_level_by_scipys_integral(count, sides, freedom):
    test = WaldTest(0.05, "t", sides)
    level = LargestStatistic(halves(count), sides).level_of_each(test, freedom)
    critical = np.full(count, test.at_level(level).critical_value(freedom))
    lower = -critical if sides == 2 else None
    statistics = stats.multivariate_t(shape=halves(count), df=freedom)
    within = statistics.cdf(critical, lower_limit=lower, maxpts=100_000, random_state=0)
    assert within == pytest.approx(0.95, abs=3e-4)


def test_equal_and_independent_statistics_are_the_extremes():
    test = WaldTest(0.05)
    assert LargestStatistic(np.ones((3, 3)), 2).level_of_each(test, None) == pytest.approx(0.05, rel=5e-3)
    assert LargestStatistic(np.eye(3), 2).level_of_each(test, None) == pytest.approx(
        1 - 0.95 ** (1 / 3), rel=5e-3
    )


def simulated_statistics(per_arm, freedom, effects):
    random = np.random.default_rng(0)
    means = random.normal(size=(1_000_000, 4)) / np.sqrt(per_arm)
    ratio = 1 if freedom is None else np.sqrt(random.chisquare(freedom, (len(means), 1)) / freedom)
    return (means[:, 1:] - means[:, :1] + effects) / np.sqrt(2 / per_arm) / ratio


@pytest.mark.parametrize(("test", "per_arm"), [("z", 30), ("t", 6), ("t", 30)])
@pytest.mark.parametrize("sides", [1, 2])
def test_the_powers_are_those_of_simulated_statistics(test, per_arm, sides):
    freedom = 4 * per_arm - 4 if test == "t" else None
    under_null = simulated_statistics(per_arm, freedom, 0)
    statistics = simulated_statistics(per_arm, freedom, EFFECTS)
    one_test = stats.norm if freedom is None else stats.t(freedom)
    critical = {
        "dunnett": np.quantile((np.abs(under_null) if sides == 2 else under_null).max(axis=1), 0.95),
        "bonferroni": one_test.isf(0.05 / sides / 3),
        "none": one_test.isf(0.05 / sides),
    }
    for adjust, value in critical.items():
        rejects = (np.abs(statistics) if sides == 2 else statistics) > value
        expected = {
            "each": rejects[:, 0],
            "all": (statistics > value).all(axis=1),
            "any": rejects.any(axis=1),
        }
        for require, hits in expected.items():
            plan = cd.sample_size(
                DOSES,
                TARGETS,
                EFFECTS,
                subjects=4 * per_arm,
                test=test,
                sides=sides,
                require=require,
                adjust=adjust,
            )
            assert plan.power == pytest.approx(hits.mean(), abs=0.003)


@pytest.mark.parametrize("require", ["each", "all", "any", "joint"])
def test_the_subjects_are_the_fewest_in_whole_arms(require):
    plan = cd.sample_size(DOSES, TARGETS, EFFECTS, require=require)
    fewer = cd.sample_size(DOSES, TARGETS, EFFECTS, require=require, subjects=plan.subjects - 4)
    assert plan.subjects % 4 == 0
    assert fewer.power < 0.8 <= plan.power


def test_a_joint_test_of_the_arms_is_the_analysis_of_variance():
    means = np.append(0, EFFECTS)
    noncentrality = 10 * ((means - means.mean()) ** 2).sum()
    by_f = stats.ncf.sf(stats.f.isf(0.05, 3, 36), 3, 36, noncentrality)
    by_chi_square = stats.ncx2.sf(stats.chi2.isf(0.05, 3), 3, noncentrality)
    for test, expected in (("t", by_f), ("z", by_chi_square)):
        plan = cd.sample_size(DOSES, TARGETS, EFFECTS, subjects=40, require="joint", test=test)
        assert plan.power == pytest.approx(expected)
    redundant = [*TARGETS, "high(0) - low(0)"]
    assert cd.sample_size(
        DOSES, redundant, [*EFFECTS, 0.3], subjects=40, require="joint"
    ).power == pytest.approx(by_f)
    with pytest.raises(cd.InputError, match="sum of the others"):
        cd.sample_size(DOSES, redundant, [*EFFECTS, 0.5], require="joint")


@pytest.mark.parametrize("require", ["each", "all", "any", "joint"])
def test_simulated_studies_agree(require):
    arm = cd.Model(cd.Unstructured(), 3, cd.RandomIntercept(1), 1, dropout=0.2)
    by_time = [f"(b({time}) - b(0)) - (a({time}) - a(0))" for time in (1, 2)]
    plan = cd.sample_size(cd.Groups({"a": arm, "b": arm}), by_time, [0.8, 1.2], require=require)
    check = cd.check_precision(plan, runs=200, seed=2)
    assert check.power.predicted == pytest.approx(plan.power)
    assert check.false_positives.predicted == 0.05
    for rate in (check.power, check.false_positives):
        assert abs(rate.observed - rate.predicted) < 3 * rate.monte_carlo_error


LINE = cd.Model(cd.Line(), 3, cd.AR1(1, 0.5), 2, dropout=0.2)
THREE_ARMS = cd.Groups(dict.fromkeys("abc", LINE), shared="intercept")
COSTS = {"subject_cost": 12, "visit_cost": 2, "constraints": cd.Bounds(upper=3)}


def cheapest_by_enumeration(model, rows, effects, level):
    """`level` gives each test's two-sided level from the targets' correlation."""
    costs = []
    block = len(getattr(model, "models", "a"))
    for counts in map(np.array, itertools.product(range(4), repeat=3)):
        information = oracle.full_information(model, counts)
        inverse = np.linalg.pinv(information, 1e-10)
        if np.allclose(rows @ inverse @ information, rows):
            covariance = rows @ inverse @ rows.T
            deviations = np.sqrt(np.diag(covariance))
            critical = stats.norm.isf(level(covariance[0, 1] / deviations.prod()) / 2)
            sizes = np.arange(block, 3000, block)
            shifts = np.sqrt(sizes)[:, None] * effects / deviations
            powers = stats.norm.cdf(shifts - critical) + stats.norm.cdf(-shifts - critical)
            costs.append(
                sizes[(powers >= 0.8).all(axis=1)][0] * (12 + 2 * np.count_nonzero(counts) + counts.sum())
            )
    return min(costs)


def dunnett_level(correlation):
    from scipy.optimize import brentq

    pair = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    return 2 * stats.norm.sf(brentq(lambda c: pair.cdf([c, c], lower_limit=[-c, -c]) - 0.95, 1.9, 2.3))


@pytest.mark.parametrize(("adjust", "level"), [("dunnett", dunnett_level), ("bonferroni", lambda _: 0.025)])
def test_a_plan_for_doses_is_proven(adjust, level, tmp_path):
    targets = ["b.slope - a.slope", "c.slope - a.slope"]
    plan = cd.plan_for_power(THREE_ARMS, targets, [0.4, 0.5], adjust=adjust, **COSTS)
    rows = np.array([[0, -1, 1, 0], [0, -1, 0, 1]])
    assert plan.cost == cheapest_by_enumeration(THREE_ARMS, rows, np.array([0.4, 0.5]), level)
    assert plan.status == "optimal"
    plan.save(tmp_path / "plan.json")
    assert cd.load(tmp_path / "plan.json") == plan
    plan.report(tmp_path / "plan.html")


def test_where_the_design_moves_dunnetts_level_the_bound_allows_for_that():
    effects = np.array([0.3, 0.2])
    plan = cd.plan_for_power(LINE, ["intercept", "slope"], effects, **COSTS)
    cheapest = cheapest_by_enumeration(LINE, np.eye(2), effects, dunnett_level)
    assert plan.status == "feasible"
    assert plan.efficiency_bound * plan.cost <= cheapest <= plan.cost <= 1.02 * cheapest
    proven = cd.plan_for_power(LINE, ["intercept", "slope"], effects, adjust="bonferroni", **COSTS)
    assert (proven.cost, proven.status) == (
        cheapest_by_enumeration(LINE, np.eye(2), effects, lambda _: 0.025),
        "optimal",
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"effect": [1, 2]}, "has 2 entries, but target has 3"),
        ({"target": [TARGETS[0]] * 2}, "more than once"),
        ({"target": set(TARGETS)}, "has no order"),
        ({"target": [f"{k} * low(0)" for k in range(1, 60)]}, "the limit is 50"),
        ({"require": "both"}, "require='both'"),
        ({"adjust": "holm"}, "adjust='holm'"),
        ({"require": "joint", "sides": 1}, "has no side"),
        ({"require": "joint", "effect": cd.NonInferiority(1)}, "one test against zero"),
        ({"require": "any", "effect": cd.Normal(1, 0.2)}, 'give require="each"'),
        ({"effect": cd.Equivalence(1)}, 'adjust="bonferroni"'),
        ({"effect": [1, 1, cd.HalfWidth(1)]}, "mixes kinds"),
    ],
)
def test_a_family_that_makes_no_sense_is_refused(arguments, words):
    with pytest.raises(cd.InputError, match=words):
        cd.sample_size(**{"model": DOSES, "target": TARGETS, "effect": 1} | arguments)


def test_plans_refuse_what_they_cannot_prove():
    with pytest.raises(cd.InputError, match="no proven plan"):
        cd.plan_for_power(DOSES, TARGETS, 1, require="any", subject_cost=5)
    with pytest.raises(cd.InputError, match="mean power takes one"):
        cd.plan_for_power(
            cd.Bayesian.from_prior(DOSES, {"error_variance": [1, 2]}), TARGETS, 1, subject_cost=5
        )
