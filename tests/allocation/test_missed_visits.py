"""Allocations for subjects who miss a visit and return, against the full covariance matrix of each pattern.

No argument of a model states such patterns, so the tests put their own attendance in the place of dropout.
"""

import numpy as np
import oracle
import pytest
from scipy.linalg import block_diag

import cvxdesign as cd
from cvxdesign.allocation import solving
from cvxdesign.allocation.listing import Listing
from cvxdesign.allocation.reduction import Reduction
from cvxdesign.model import arms
from cvxdesign.model.attendance import Attendance, Dropout


class MiddleVisitMissed(Attendance):
    """Some subjects miss the second visit, some the last but one, and a few never come.

    Neither of the two large patterns includes the other, and the last pattern is the shortest.
    """

    def __init__(self, visits):
        self.weights = np.array([0.2, 0.35, 0.3, 0.1])
        self.rates = self.weights @ self.patterns(visits)

    @staticmethod
    def patterns(visits):
        visit = np.arange(visits)
        return np.array([visit >= 0, visit != 1, visit != visits - 2, visit < 2])

    @property
    def present(self):
        return self.patterns(len(self.rates))


def attendance(retention, visits):
    """A model with a `retention` keeps its dropout, so that both kinds can be mixed."""
    return MiddleVisitMissed(visits) if retention is None else Dropout(retention, visits)


@pytest.fixture(autouse=True)
def missed_visits(monkeypatch):
    monkeypatch.setattr(arms, "Dropout", attendance)


@pytest.fixture(params=["listed", "generated"])
def candidates(request, monkeypatch):
    if request.param == "generated":
        monkeypatch.setattr(solving, "_MOST_LISTED_NUMBERS", 0)


def column_information(arm, A, counts, variances=False):
    """One subject's, with a row of V for each item. The variances are an intercept's and the error's."""
    patterns = attendance(arm.retention, len(arm.times))
    total = 0
    for weight, present in zip(patterns.weights, patterns.present, strict=True):
        F = np.repeat(np.eye(len(counts)), counts.astype(int) * present, axis=0)
        inverse = np.linalg.inv(F @ oracle.sigma(arm) @ F.T + arm.error_variance * np.eye(len(F)))
        information = A.T @ F.T @ inverse @ F @ A
        if variances:
            slopes = [inverse @ np.ones(inverse.shape), inverse]
            information = block_diag(information, [[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
        total = total + weight * information
    return total


def information(model, allocation, variances=False):
    names = list(model.models) if isinstance(model, cd.Groups) else [None]
    by_name = dict(zip(names, oracle.arms(model), strict=True))
    groups = allocation.groups or [None] * len(allocation.shares)
    total = 0
    for name, share, counts in zip(groups, allocation.shares, allocation.schedules, strict=True):
        _, arm, A = by_name[name]
        total = total + share * column_information(arm, A, counts, variances)
    return total


def assert_d_optimal(problem, allocation, variances=False):
    """The value is the oracle's, and by the equivalence theorem no schedule could improve it."""
    model = problem.model
    M = information(model, allocation, variances)
    assert allocation.status == "optimal"
    assert allocation.value == pytest.approx(np.linalg.slogdet(M)[1], abs=1e-9)
    np.testing.assert_allclose(allocation.information, M, rtol=1e-8, atol=1e-12)
    A = model.curve.jacobian(model.times)
    columns = [column_information(model, A, counts, variances) for counts in oracle.whole_designs(problem)]
    assert max(np.trace(np.linalg.solve(M, column)) for column in columns) == pytest.approx(len(M))


CURVED = cd.Model(cd.Polynomial(2), 4, cd.ContinuousAR1(1, 0.6), 0.4)
LINE = cd.Model(cd.Line(), 4, cd.RandomIntercept(0.7), 1.3)
WITH_DROPOUT = cd.Model(cd.Line(), 4, cd.RandomIntercept(0.7), 1.3, [1, 0.8, 0.6, 0.5])


def test_the_best_shares(candidates, tmp_path):
    problem = cd.Problem(CURVED, 4)
    allocation = problem.allocate()
    assert_d_optimal(problem, allocation)
    allocation.save(tmp_path / "a.json")
    assert cd.load(tmp_path / "a.json") == allocation


def test_schedules_that_are_generated_by_the_path_bound(monkeypatch, tmp_path):
    monkeypatch.setattr(solving, "_MOST_LISTED_NUMBERS", 0)
    model = cd.Model(cd.Line(), 20, cd.ContinuousAR1(1, 0.6), 0.4)
    problem = cd.Problem(model, 3, constraints=cd.Bounds(lower=np.eye(20)[1], upper=1))
    allocation = problem.allocate(time_limit=None)
    assert_d_optimal(problem, allocation)
    allocation.save(tmp_path / "a.json")
    assert '"chain"' in (tmp_path / "a.json").read_text()
    assert cd.load(tmp_path / "a.json") == allocation


def test_the_best_shares_with_variances():
    problem = cd.Problem(LINE, 5, constraints=cd.Bounds(lower=[0, 1, 0, 0]))
    assert_d_optimal(problem, problem.allocate(variances=True), variances=True)


@pytest.mark.parametrize("target", ["slope", "variance", "error_variance"])
def test_a_single_target_with_variances(target):
    allocation = cd.Problem(LINE, 5, cd.COptimal(target), cd.Bounds(lower=1)).allocate(6, variances=True)
    position = ["intercept", "slope", "variance", "error_variance"].index(target)
    M = information(LINE, allocation, variances=target != "slope")
    assert allocation.value == pytest.approx(np.linalg.inv(M)[position, position])


@pytest.mark.parametrize("variances", [False, True])
def test_a_singular_schedule_tells_about_the_visits_that_only_some_patterns_have(variances):
    """The last pattern comes to just one of these two visits, and could estimate no difference."""
    model = cd.Model(cd.Unstructured(), 4, cd.RandomIntercept(0.7), 1.3)
    targets = np.eye(6 if variances else 4)[[1, 3, 4] if variances else [1, 3]]
    problem = cd.Problem(model, 2, cd.AOptimal(targets.tolist()))
    allocation = problem.allocate(schedules=[[0, 1, 0, 1]], variances=variances)
    covariance = np.linalg.pinv(information(model, allocation, variances))
    assert allocation.value == pytest.approx(np.trace(targets @ covariance @ targets.T))


def test_arms_and_models_may_differ_in_their_attendance(candidates):
    models = [cd.Groups({"a": LINE, "b": WITH_DROPOUT}), cd.Groups({"a": WITH_DROPOUT, "b": WITH_DROPOUT})]
    allocation = cd.Problem(cd.Bayesian(models), 4, constraints=cd.Bounds(lower=[0, 1, 0, 0])).allocate(8)
    log_dets = [np.linalg.slogdet(information(model, allocation))[1] for model in models]
    assert allocation.value == pytest.approx(np.mean(log_dets))


def test_each_pattern_has_its_own_derivative_errors():
    """Without random effects, a row's error is the derivative's own, times √(weight · items / σ²)."""

    def in_single_precision(t, level, rate):
        return (level * np.exp(-rate * t)).astype(np.float32).astype(float)

    model = cd.Model(cd.Curve(in_single_precision, level=1, rate=0.3), 4, None, 0.5)
    reduction = Reduction(model, cd.DOptimal(), variances=False)
    counts = np.array([1, 2, 1, 3])
    program, _ = reduction.program(Listing.of(counts[None], 0), units=1)
    row_errors = program.derivative_errors.regressors[0, 0, :, 0] * np.sqrt(program.blocks.precision.max())
    patterns = MiddleVisitMissed(4)
    factors = np.sqrt(patterns.weights[:, None] * patterns.present * counts / 0.5)
    expected = factors[..., None] * reduction.base.derivative_errors.regressors[0, 0]
    assert expected.any()
    np.testing.assert_allclose(row_errors, expected.reshape(-1, 2))
