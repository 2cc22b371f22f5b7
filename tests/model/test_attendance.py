"""Nothing assumes that subjects never return: with other patterns, all agrees with their full covariances."""

import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.model import arms
from cvxdesign.model.attendance import Attendance, Dropout


class OneVisitMissed(Attendance):
    """Each visit but the first is missed by its own equal share of the subjects. Some miss none."""

    def __init__(self, retention, visits):
        self.weights = np.full(visits, 1 / visits)
        self.rates = self.weights @ self.present

    @property
    def present(self):
        visits = len(self.weights)
        return ~np.diag(np.arange(visits) > 0)


@pytest.fixture
def returning(monkeypatch):
    monkeypatch.setattr(arms, "Dropout", OneVisitMissed)


def each_pattern(model, counts):
    """Its weight, its regressors, the covariance V of its single items, and the items' occasions."""
    attendance = OneVisitMissed(None, len(model.times))
    for weight, present in zip(attendance.weights, attendance.present, strict=True):
        F = np.repeat(np.eye(len(counts)), counts * present, axis=0)
        V = F @ oracle.sigma(model) @ F.T + model.error_variance * np.eye(len(F))
        yield weight, F @ model.curve.jacobian(model.times), V, F


@pytest.mark.parametrize("times", [4, 40], ids=["few times", "enough for dropout to share a factorisation"])
def test_the_information_is_that_of_the_patterns(returning, times):
    model = cd.Model(cd.Line(), times, cd.AR1(1, 0.6))
    counts = 1 + np.arange(times) % 2
    expected = sum(weight * A.T @ np.linalg.solve(V, A) for weight, A, V, _ in each_pattern(model, counts))
    np.testing.assert_allclose(model.information(counts), expected, rtol=1e-9)
    design = cd.Problem(model, counts.sum()).certify(counts)
    assert design.value == pytest.approx(np.linalg.slogdet(expected)[1])


def test_so_is_the_information_on_the_variances(returning):
    model = cd.Model(cd.Line(), 4, cd.RandomIntercept(0.7), 1.3)
    counts = np.array([2, 1, 3, 1])
    expected = 0
    for weight, _, V, _ in each_pattern(model, counts):
        slopes = [np.linalg.solve(V, slope) for slope in (np.ones(V.shape), np.eye(len(V)))]
        expected = expected + weight * np.array([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    errors = cd.Problem(model, 7).certify(counts).standard_errors(1, variances=True)
    np.testing.assert_allclose(list(errors.values())[2:], np.sqrt(np.diag(np.linalg.inv(expected))))


def test_simulated_subjects_follow_the_patterns(returning):
    design = cd.Problem(cd.Model(cd.Line(), 4, cd.RandomIntercept(1)), 4).certify([1, 1, 1, 1])
    data = cd.simulate(design, 4000, seed=1)
    seen = np.zeros((4000, 4), dtype=bool)
    seen[data["subject"] - 1, data["time"].astype(int)] = True
    patterns, subjects = np.unique(seen, axis=0, return_counts=True)
    assert sorted(map(tuple, patterns)) == sorted(map(tuple, OneVisitMissed(None, 4).present))
    np.testing.assert_allclose(subjects / 4000, 0.25, atol=0.03)


def test_dropout_has_a_pattern_for_each_last_visit():
    dropout = Dropout(np.array([0.9, 0.9, 0.5, 0.0]), 4)
    np.testing.assert_allclose(dropout.weights, [0.4, 0.5])
    assert dropout.present.tolist() == [[True, True, False, False], [True, True, True, False]]
    assert dropout.attended.tolist() == [True, True, True, False]
    np.testing.assert_allclose(
        dropout.draw(20_000, np.random.default_rng(0)).mean(axis=0), dropout.rates, atol=0.01
    )
