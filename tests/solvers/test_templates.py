import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cases
import cvxpy as cp
import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.solvers import templates


def study(rate, criterion="D", kind=None):
    """Every rate gives the same shape, with other numbers in the model, the bounds and the rows."""
    model = cd.Model(cd.Exponential(0, 1, rate), 5, cd.AR1(rate, 0.6))
    if kind:
        model = kind([model, cd.Model(cd.Exponential(0, 1, 2 * rate), 5)])
    limits = [cd.Bounds(rate, 40 + rate), cd.LinearConstraint([1, rate, 0, 0, 0], upper=45)]
    return cd.Problem(model, 100, criterion, limits)


def raw(rate, criterion="D", kind=None, solver="CLARABEL"):
    """The solver's own answer, to the last bit."""
    return study(rate, criterion, kind).solve("lmi", solver, polish=False).counts.tobytes().hex()


def answers(rate):
    return [raw(rate), raw(rate, solver="SCS"), raw(rate, "G"), raw(rate, "A", cd.Bayesian)]


@pytest.fixture(autouse=True)
def idle(monkeypatch):
    monkeypatch.setattr(templates, "_idle", {})
    return templates._idle


def test_an_answer_is_that_of_a_fresh_process_whatever_was_solved_before():
    fresh = subprocess.run(
        [sys.executable, "-c", "import test_templates; print(*test_templates.answers(0.7))"],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])},
        capture_output=True,
        text=True,
        check=True,
    )
    assert answers(0.3) != answers(0.7) == fresh.stdout.split()


@pytest.mark.parametrize("kind", [None, cd.Bayesian, cd.Maximin])
@pytest.mark.parametrize("criterion", [*"DAEG", cd.DOptimal(["plateau", "rate"])])
def test_a_shape_is_compiled_once_and_takes_all_its_numbers_anew(idle, criterion, kind):
    raw(0.3, criterion, kind)
    (template,) = idle.values()
    problem, _ = template.built
    assert problem.is_dpp()  # or CVXPY would compile it at every solve
    second = study(0.9, criterion, kind)
    assert second.efficiency(second.solve("lmi", polish=False)) > 1 - 1e-5
    (reused,) = idle.values()
    assert reused is template


def test_threads_share_no_template():
    rates = np.linspace(0.3, 1.2, 12).tolist()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(raw, rates)) == list(map(raw, rates))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_process_that_is_forked_during_a_solve_can_solve(monkeypatch):
    expected = {"child": raw(0.9), "parent": raw(0.3)}
    solve = cp.Problem.solve
    counts = {}

    def forking(*given, **more):
        monkeypatch.setattr(cp.Problem, "solve", solve)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            counts["child"] = pool.apply(raw, [0.9])
        return solve(*given, **more)

    monkeypatch.setattr(cp.Problem, "solve", forking)
    counts["parent"] = raw(0.3)
    assert counts == expected


def test_a_failed_solve_does_not_give_the_answer_before_it(monkeypatch, idle):
    raw(0.3)
    monkeypatch.setattr(cp.Problem, "solve", lambda *_, **__: None)
    with pytest.raises(cd.SolverError, match="gave no design"):
        raw(0.9)
    assert not idle


def test_only_the_latest_small_shapes_are_kept(monkeypatch, idle):
    monkeypatch.setattr(templates, "_KEPT", 2)
    for times in (3, 4, 3, 5, 20):
        cd.Problem(cd.Model(cd.Line(), times, cd.AR1(1, 0.5)), 100).solve("lmi")
    kept = [template.built for template in idle.values()]
    assert [shares.size for _, shares in kept] == [3, 5]


def test_later_solves_leave_a_users_program_alone():
    program = cases.example().to_cvxpy()
    users_problem = cp.Problem(program.objective, program.constraints)
    users_problem.solve("CLARABEL")
    counts = program.counts.value.copy()
    cd.Problem(cases.example().model.replace(rate=0.2), 100).solve("lmi")
    assert not users_problem.parameters()
    assert np.array_equal(program.counts.value, counts)
