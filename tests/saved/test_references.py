"""What maximin measures each model against, and the files in which release 0.2.0 did that otherwise."""

import itertools
import json
from pathlib import Path

import numpy as np
import oracle
import pytest

import cvxdesign as cd

RELEASED = Path(__file__).parent / "released"
TIMES = 7
VISITS = 3
MODEL = cd.Maximin.from_grid(
    cd.Model(cd.Exponential(0, 1, 0.3), TIMES, cd.ContinuousAR1(1, 0.7), 0.3), {"rate": [0.1, 2]}
)
SCHEDULES = np.array(
    [np.isin(range(TIMES), visits) for visits in itertools.combinations(range(TIMES), VISITS)], dtype=float
)
#: No time has more items than the first.
FIRST_IS_LARGEST = np.eye(TIMES)[1:] - np.eye(TIMES)[0]
ONE_ITEM_A_VISIT = {
    "bounds": [cd.Bounds(upper=1)],
    "loose bounds": [cd.Bounds(upper=1.5)],
    "rows": [cd.LinearConstraint(np.eye(TIMES), upper=1)],
    "rows together": [
        cd.Bounds(upper=[1, *[None] * (TIMES - 1)]),
        cd.LinearConstraint(FIRST_IS_LARGEST, upper=0),
    ],
}


def worst_efficiencies(problem, designs, rivals):
    """Each design's least efficiency, with each model measured against the best of the rivals."""
    losses = [oracle.scenario_loss(model, problem.criterion) for model in problem.model.models]
    return np.min([loss(rivals).min() / loss(designs) for loss in losses], axis=0)


@pytest.mark.parametrize("wording", ONE_ITEM_A_VISIT)
def test_a_schedule_is_measured_against_each_models_best_schedule(wording, tmp_path):
    problem = cd.Problem(MODEL, VISITS, "D", ONE_ITEM_A_VISIT[wording])
    allowed = SCHEDULES[oracle.allowed(problem, SCHEDULES, True)]
    best = worst_efficiencies(problem, allowed, allowed).max()
    own = np.array([1, 0, 1, 0, 0, 1, 0])
    exact = problem.solve_exact()
    assert (exact.status, exact.value) == ("optimal", pytest.approx(best))
    for result in (exact, problem.round(own, exchange=False), problem.certify(own)):
        (worst,) = worst_efficiencies(problem, result.counts[None] * 1.0, allowed)
        assert result.value == pytest.approx(worst)
        assert result.certificate.efficiency_bound <= worst / best + 1e-12
        assert "against its best whole-number design" in str(result)
        result.save(tmp_path / "schedule.json")
        assert cd.load(tmp_path / "schedule.json") == result


@pytest.mark.thorough
def test_the_best_worst_case_among_schedules_is_found():
    """Against fractional references, the best schedule is another, whose worst efficiency is 0.761."""
    base = cd.Model(cd.Exponential(0, 1, 0.3), 25, cd.RandomIntercept(0.5) + cd.ContinuousAR1(1, 0.7), 0.3)
    model = cd.Maximin.from_grid(base, {"rate": [0.1, 0.3, 1], "rho": [0.2, 0.9]})
    problem = cd.Problem(model, 4, "D", cd.Bounds(upper=1))
    schedules = np.eye(25)[list(itertools.combinations(range(25), 4))].sum(axis=1)
    worst = worst_efficiencies(problem, schedules, schedules)
    result = problem.solve_exact()
    assert result.counts.tolist() == schedules[worst.argmax()].tolist()
    assert result.value == pytest.approx(worst.max())


def test_the_efficiency_of_a_schedule_has_the_references_of_its_certificate():
    own = [1, 0, 1, 0, 0, 1, 0]
    problem = cd.Problem(MODEL, VISITS, "D", cd.Bounds(upper=1))
    redundant = cd.Problem(MODEL, VISITS, "D", [cd.Bounds(upper=1), cd.MaxVisits(VISITS)])
    assert problem.efficiency(own) == pytest.approx(redundant.efficiency(own), rel=1e-6)
    assert f"is {problem.efficiency(own):.2%}" in str(problem.certify(own))


def test_a_comparison_of_schedules_has_those_references_too():
    problem = cd.Problem(MODEL, VISITS, "D", cd.Bounds(upper=1))
    own = np.array([1.0, 0, 1, 0, 0, 1, 0])
    worst = worst_efficiencies(problem, np.vstack([own, SCHEDULES]), SCHEDULES)
    (row,) = cd.compare(problem, {"own": lambda *_: own}, whole=True)
    assert row.efficiency == pytest.approx(worst[0] / worst.max())


@pytest.mark.parametrize("upper", [1, [1] * (TIMES - 1) + [2]], ids=["solve", "two items at one time"])
def test_other_designs_are_measured_against_fractional_ones(upper):
    problem = cd.Problem(MODEL, VISITS, "D", cd.Bounds(upper=upper))
    exact = problem.solve_exact()  # the references that it finds must not reach `solve`
    result = problem.solve() if upper == 1 else exact
    optima = [cd.Problem(model, VISITS, "D", problem.constraints).solve().counts for model in MODEL.models]
    (worst,) = worst_efficiencies(problem, result.counts[None] * 1.0, np.array(optima))
    assert result.value == pytest.approx(worst, rel=1e-6)
    assert "against its best fractional design" in str(result)


def test_a_sweep_has_the_references_of_solve_under_a_total_covariance():
    problem = cd.load(RELEASED / "sweep-under-a-total-covariance.json").problem
    (swept,) = cd.solve_many([problem])
    assert swept.value == pytest.approx(problem.solve().value, rel=1e-6)
    assert "against its best whole-number design" in str(swept)


def test_print_and_reports_name_the_references(tmp_path):
    limit = cd.Bounds(upper=1)
    problem = cd.Problem(MODEL, VISITS, "D", limit)
    by_rival = {
        "whole-number design": problem.solve_exact(),
        "allocation in fractional shares": problem.allocate(),
        "plan": cd.plan_for_budget(MODEL, 500, subject_cost=30, constraints=limit),
    }
    for rival, result in by_rival.items():
        result.report(tmp_path / "report.html")
        for text in (str(result), (tmp_path / "report.html").read_text()):
            assert text.count("measures each model against") == 1
            assert f"measures each model against its best {rival}." in text


@pytest.mark.parametrize(
    ("name", "rival"),
    [
        ("misplaced-witness", "whole-number"),
        ("schedule-with-fractional-references", "fractional"),
        ("sweep-under-a-total-covariance", "fractional"),
    ],
)
def test_a_released_file_opens_with_its_claim_and_names_its_references(name, rival):
    data = json.loads((RELEASED / f"{name}.json").read_text())
    loaded = cd.load(RELEASED / f"{name}.json")
    assert loaded.certificate.efficiency_bound == data["claim"]["efficiency_bound"]
    assert loaded.value == data["report"]["value"]
    assert f"This file measures each model against its best {rival} design." in str(loaded)


def test_a_misplaced_witness_proves_no_more_than_it_did(tmp_path):
    data = json.loads((RELEASED / "misplaced-witness.json").read_text())
    data["claim"]["efficiency_bound"] *= 1.001
    (tmp_path / "raised.json").write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError, match="step 'bound' failed"):
        cd.verify(tmp_path / "raised.json")
