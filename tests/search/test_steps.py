"""Designs from banks with steps: against enumeration, and in saved files, study files and reports."""

import json

import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.files.studies.template import study_text

SCORINGS = ["partial-credit", "graded"]


def small(seed, scoring):
    rng = np.random.default_rng(seed)
    steps = [[], rng.normal(0, 1, 2), rng.normal(0, 1, 3)]
    if scoring == "graded":
        steps = list(map(sorted, steps))
    bank = cd.ItemBank(
        rng.normal(0, 1.2, 3),
        rng.uniform(0.5, 1.1, 3) * [2, 1, 1],
        [0.2, 0, 0],
        stock=2,
        names=["sum", "essay", "proof"],
        steps=steps,
        scoring=scoring,
    )
    covariance = [cd.RandomIntercept(1), cd.AR1(1, 0.7), cd.RandomSlope.from_sd(0.8, 0.3, -0.5)][seed % 3]
    model = cd.Model(cd.Line(*rng.normal([-0.7, 0.6], 0.3)), 3, covariance, response=bank)
    if seed % 2:
        return cd.Problem(model, None, cd.COptimal("slope"), [cd.Budget(6, [[1.2, 1.5, 2]], 0.3)])
    return cd.Problem(cd.Bayesian([model, model.replace(slope=0.1)]), 4, "D")


@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize("seed", range(4))
def test_whole_designs_are_the_best_of_all(seed, scoring):
    problem = small(seed, scoring)
    loss = oracle.loss_function(problem)
    best = loss(oracle.whole_designs(problem)).min()
    result = problem.solve_exact()
    assert result.status == "optimal"
    efficiency = best / loss(result.counts.reshape(1, -1))[0]
    assert 1 - 1e-6 < result.certificate.efficiency_bound <= efficiency + 1e-7


@pytest.mark.parametrize("scoring", SCORINGS)
def test_a_saved_proof_holds_for_its_own_steps_only(scoring, tmp_path):
    result = small(1, scoring).solve_exact()
    path = tmp_path / "r.json"
    result.save(path)
    assert cd.load(path) == result
    assert cd.verify(path) == pytest.approx(result.certificate.efficiency_bound)

    saved = path.read_text(encoding="utf-8")
    other = next(each for each in SCORINGS if each != scoring)
    steps = [[], *([*steps[:-1], steps[-1] + 0.01] for steps in result.problem.model.response.steps[1:])]
    for change in ({"steps": steps}, {"steps": None}, {"scoring": other}):
        data = json.loads(saved)
        data["problem"]["model"]["response"] |= change
        path.write_text(json.dumps(data), encoding="utf-8")
        with pytest.raises(cd.DesignError):
            cd.verify(path)


@pytest.mark.parametrize("scoring", SCORINGS)
def test_a_study_file_states_the_steps(scoring, tmp_path):
    problem = small(1, scoring)
    (tmp_path / "s.toml").write_text(study_text(problem), encoding="utf-8")
    assert cd.read_study(tmp_path / "s.toml") == problem


def test_a_report_names_the_model_and_lists_the_steps(tmp_path):
    bank = cd.ItemBank({"sum": 0, "essay": 0.5}, stock=2, steps={"essay": [-1.25, 0.75]}, scoring="graded")
    model = cd.Model(cd.Line(-0.5, 0.5), 2, cd.RandomIntercept(1), response=bank)
    cd.Problem(model, 4).solve_exact().report(tmp_path / "r.html", subjects=100)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "graded response model holds for 1 of them, with scores from 0 to at most 2" in page
    assert ">-1.25, 0.75<" in page.replace("−", "-")
