"""Subjects who miss visits and return, in every route, against enumeration of the patterns."""

import hashlib
import json

import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.model.arms import attendance_of

COVARIANCES = [
    cd.RandomIntercept(1),
    cd.AR1(0.8, 0.6),
    cd.RandomSlope.from_sd(1, 0.3, 0.2),
    cd.CompoundSymmetry(1, 0.5),
]


def random_model(seed, times=4):
    random = np.random.default_rng(seed)
    arms = [
        cd.Model(
            [cd.Line(), cd.Exponential(0, 1, 0.7)][seed % 2],
            times,
            COVARIANCES[random.integers(4)],
            random.uniform(0.3, 2),
            dropout=random.choice([0, 0.3]),
            attendance=random.choice([0.6, 0.85, 1], times) if seed % 3 else 0.7,
        )
        for _ in range(1 + seed % 4 // 2)
    ]
    return arms[0] if len(arms) == 1 else cd.Groups(dict(zip("ab", arms, strict=True)))


@pytest.mark.parametrize("seed", range(12))
def test_designs_agree_with_enumeration_and_verify(seed, tmp_path):
    problem = cd.Problem(random_model(seed), 6, "DA"[seed % 5 % 2])
    loss = oracle.loss_function(problem)
    design = problem.solve_exact()
    assert design.information == pytest.approx(oracle.full_information(problem.model, design.counts))
    assert design.status == "optimal"
    assert loss(design.counts[None])[0] == pytest.approx(loss(oracle.whole_designs(problem)).min())
    design.save(tmp_path / "design.json")
    assert cd.load(tmp_path / "design.json") == design


@pytest.mark.parametrize("method", ["lmi", "socp", "newton"])
def test_each_solver_reaches_the_optimum(method):
    problem = cd.Problem(random_model(1), 20)
    _, least = oracle.optimum(problem)
    assert oracle.loss_function(problem)(problem.solve(method).counts[None])[0] == pytest.approx(
        least, rel=1e-6
    )


def test_under_a_response():
    model = cd.Model(
        cd.Line(0, 0.3), 3, cd.RandomIntercept(1), response=cd.Binary(), attendance=0.7, dropout=0.2
    )
    expected = oracle.full_information(model, [2, 1, 3])
    assert model.information([2, 1, 3]) == pytest.approx(expected, rel=1e-7)
    power = cd.Problem(model).certify([2, 1, 3]).power("slope", 0.3, 150)
    assert cd.sample_size(model, "slope", counts=[2, 1, 3], subjects=150).power == pytest.approx(power)


@pytest.mark.parametrize("seed", range(4))
def test_an_allocation_has_that_information(seed, tmp_path):
    model = random_model(4 * seed)
    allocation = cd.Problem(model, 2, constraints=cd.Bounds(upper=1)).allocate(10)
    parts = zip(allocation.subjects, allocation.schedules, strict=True)
    information = sum(subjects * oracle.full_information(model, counts) for subjects, counts in parts)
    expected = np.sqrt(np.diag(np.linalg.inv(information)))
    assert list(allocation.standard_errors(10).values()) == pytest.approx(expected)
    allocation.save(tmp_path / "allocation.json")
    assert cd.load(tmp_path / "allocation.json") == allocation


def test_a_fixed_schedule_lists_all_patterns_of_eleven_visits():
    model = cd.Model(cd.Line(), 11, cd.AR1(1, 0.7), 0.5, dropout=0.2, attendance=0.75)
    listed = cd.Model(cd.Line(), 11, cd.AR1(1, 0.7), 0.5, attendance=0.75)
    variance = np.linalg.inv(oracle.full_information(listed, [1] * 11))[1, 1]
    plan = cd.sample_size(listed, "slope", cd.HalfWidth(0.01), test="z")
    assert plan.subjects == np.ceil(variance * (1.959963984540054 / 0.01) ** 2)
    assert "fixed sample" not in str(plan) + str(cd.sample_size(model, "slope", 0.05))


def test_a_search_states_its_sample_and_the_error_of_that(tmp_path):
    model = cd.Model(cd.Line(), 10, cd.RandomIntercept(1), 1, attendance=0.7)
    design = cd.Problem(model, 10, constraints=cd.Bounds(upper=2)).solve_exact()
    true = np.diag(np.linalg.inv(oracle.full_information(model, design.counts)))
    error = np.abs(true / np.diag(np.linalg.inv(design.information)) - 1).max()
    assert 0 < error < 0.02
    printed = " ".join(str(design).split())
    assert "fixed sample of 100 subjects in each arm, and the proof is for these" in printed
    assert f"With all patterns, this answer's variances change by {error:.2%}" in printed
    design.save(tmp_path / "design.json")
    assert cd.verify(tmp_path / "design.json") > 0.999999


def test_the_sample_that_saved_proofs_rest_on_never_changes():
    attendance = attendance_of(cd.Model(cd.Line(), 20, dropout=0.25, attendance=0.83))
    copies = np.rint(100 * attendance.weights).astype(int)
    content = json.dumps([attendance.present.astype(int).tolist(), copies.tolist()])
    assert hashlib.sha256(content.encode()).hexdigest()[:16] == "4488c7bdf7d68720"
    assert attendance.rates == pytest.approx(0.83 * 0.75 ** np.linspace(0, 1, 20), abs=0.015)


def test_a_diary_of_140_prompts_is_close_to_many_random_subjects():
    covariance = cd.RandomIntercept(1) + cd.AR1(0.5, 0.4)
    model = cd.Model(cd.Line(), 140, covariance, 0.5, attendance=0.7)
    V = oracle.sigma(model) + 0.5 * np.eye(140)
    A = model.curve.jacobian(model.times)
    comes = np.random.default_rng(3).random((600, 140)) < 0.7
    information = np.mean([A[row].T @ np.linalg.solve(V[np.ix_(row, row)], A[row]) for row in comes], axis=0)
    expected = np.linalg.inv(information)[1, 1] * (1.96 / 1e-4) ** 2
    assert cd.sample_size(model, "slope", cd.HalfWidth(1e-4), test="z").subjects == pytest.approx(
        expected, rel=0.01
    )


def test_few_visits_among_many_times_are_proven():
    model = cd.Model(cd.Line(), 20, cd.AR1(1, 0.8), 0.3, attendance=[1] * 17 + [0.6, 0.9, 0.5])
    problem = cd.Problem(model, 3, constraints=cd.Bounds(upper=1))
    loss = oracle.loss_function(problem)
    design = problem.solve_exact()
    assert design.status == "optimal"
    assert loss(design.counts[None])[0] == pytest.approx(loss(oracle.whole_designs(problem)).min())


@pytest.mark.parametrize("covariance", [cd.RandomIntercept(1), cd.TotalCovariance([1, 1.5, 2], 0.5)])
def test_the_degrees_of_freedom_are_those_of_a_trial_that_has_each_pattern_in_its_share(covariance):
    """Satterthwaite's formula, on the covariance matrix of all 32 subjects' scores together."""
    from scipy.linalg import block_diag

    from cvxdesign.study.source import study_of
    from cvxdesign.study.wald import WaldTest

    total = isinstance(covariance, cd.TotalCovariance)
    model = cd.Model(cd.Line(), 3, covariance, 0 if total else 1, attendance=[1, 0.5, 0.75])
    rows = [comes for share, *_, comes in oracle.patterns(model) for _ in range(round(32 * share))]
    units = [np.outer(np.eye(3)[i], np.eye(3)[j]) for i in range(3) for j in range(i + 1)]
    slopes = [np.maximum(unit, unit.T) for unit in units] if total else [np.ones((3, 3)), np.eye(3)]

    def stacked(matrix):
        return block_diag(*(matrix[np.ix_(row, row)] for row in rows))

    X = np.vstack([model.curve.jacobian(model.times)[row] for row in rows])
    W = np.linalg.inv(stacked(oracle.sigma(model) + model.error_variance * np.eye(3)))
    C = np.linalg.inv(X.T @ W @ X)
    P = W - W @ X @ C @ X.T @ W
    information = np.array([[np.trace(P @ stacked(a) @ P @ stacked(b)) / 2 for a in slopes] for b in slopes])
    gradient = np.array([(C @ X.T @ W @ stacked(a) @ W @ X @ C)[1, 1] for a in slopes])
    expected = 2 * C[1, 1] ** 2 / (gradient @ np.linalg.solve(information, gradient))
    curve = study_of(cd.sample_size(model, "slope", 1)).curve("slope", WaldTest(0.05, "t"))
    assert curve.freedom(32) == pytest.approx([expected])


def test_simulated_subjects_miss_visits_independently():
    model = cd.Model(cd.Line(), 12, cd.RandomIntercept(1), 1, dropout=0.3, attendance=0.6)
    data = cd.simulate(cd.sample_size(model, "slope", 0.1), 20_000, seed=1)
    came = np.zeros((20_000, 12))
    came[data["subject"] - 1, data["time"].astype(int)] = 1
    at_both = 0.36 * np.minimum.outer(model.retention, model.retention)
    np.fill_diagonal(at_both, 0.6 * model.retention)
    assert came.T @ came / 20_000 == pytest.approx(at_both, abs=0.012)
    assert len(np.unique(came, axis=0)) > 2000


def test_a_response_rate_given_as_retention_points_to_attendance():
    stated = {"curve": cd.Line(), "times": 6, "covariance": cd.RandomIntercept(1), "error_variance": 1}
    (caution,) = cd.sample_size(cd.Model(**stated, retention=[0.6] * 6), "mean(0)", 0.2).cautions
    meant = cd.sample_size(cd.Model(**stated, attendance=0.6), "mean(0)", 0.2)
    assert f"80% takes {meant.subjects}" in caution
    assert "attendance=0.6" in caution
    assert meant.cautions == ()
