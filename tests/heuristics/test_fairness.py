"""Every method is counted, timed and judged by the same rules."""

import functools
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from steady import CLOCK

import cvxdesign as cd
from cvxdesign.heuristics import counting, local_search
from cvxdesign.heuristics.task import Task
from cvxdesign.solvers import conic

LINE = cd.Problem(cd.Model(cd.Line(), 3), 12)
TWO_VISITS = cd.Problem(LINE.model, 11, constraints=cd.MaxVisits(2))
OPTIMUM = [6, 0, 6]
TEN = np.array([[count, 1, 11 - count] for count in range(1, 11)])


def curves(draw):
    return {curve.get_label(): curve.get_xydata() for curve in draw(ax=Figure().subplots()).lines}


def evaluations(calls):
    def method(loss, gradient):
        calls(loss, gradient)
        return OPTIMUM

    row = cd.compare(LINE, method)[0]
    assert row.status == "ok"
    return row.evaluations


@pytest.mark.parametrize(
    ("calls", "expected"),
    [
        (lambda loss, gradient: [(loss(design), gradient(design)) for design in TEN], 10),
        (lambda loss, gradient: [(gradient(design), loss(list(design))) for design in TEN], 10),
        (lambda loss, gradient: [loss(TEN), *map(gradient, TEN)], 10),
        (lambda loss, gradient: [*map(gradient, TEN), *map(loss, TEN)], 10),
        (lambda loss, gradient: [(loss(OPTIMUM), gradient([6, -0.0, 6])) for _ in range(10)], 10),
        (lambda loss, gradient: [loss(OPTIMUM), loss(OPTIMUM), gradient(OPTIMUM)], 2),
        (lambda loss, gradient: [gradient(OPTIMUM), gradient(OPTIMUM)], 2),
        (lambda loss, gradient: [loss(TEN[:5]), *map(gradient, TEN[5:])], 10),
    ],
)
def test_a_design_and_its_gradient_are_one_evaluation(calls, expected):
    assert evaluations(calls) == expected


def test_only_the_latest_designs_wait_for_their_gradient(monkeypatch):
    monkeypatch.setattr(counting, "_MOST_WAITING", 4)
    assert evaluations(lambda loss, gradient: [loss(TEN), *map(gradient, TEN[::-1])]) == 16


def test_the_gradients_of_an_exchange_add_no_evaluations():
    """It asks for them only at designs whose loss it has."""
    problem = cd.Problem(cd.Model(cd.Line(), 10), 30)
    losses = mock.patch.object(Task, "log_losses", autospec=True, side_effect=Task.log_losses)
    ranking = mock.patch.object(local_search, "_by_predicted_change", wraps=local_search._by_predicted_change)
    with losses as loss_calls, ranking as gradient_calls:
        row = cd.compare(problem, "exchange", seed=1)[0]
    assert gradient_calls.called
    assert row.evaluations == sum(len(call.args[1]) for call in loss_calls.call_args_list)


def late_counts(problem):
    CLOCK.sleep(2)
    return OPTIMUM


def late_result(problem):
    CLOCK.sleep(2)
    return problem.solve("newton")


def late_loss(loss):
    loss([4, 4, 4])
    CLOCK.sleep(2)
    loss(OPTIMUM)


def late_gradient(gradient):
    CLOCK.sleep(2)
    gradient(OPTIMUM)


def stopped_with_the_optimum(loss):
    loss(OPTIMUM)
    CLOCK.sleep(2)
    loss([4, 4, 4])


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    ("method", "held"),
    [
        (late_counts, 0),
        (late_result, 0),
        (late_gradient, 0),
        (late_loss, np.sqrt(2 / 3)),
        (stopped_with_the_optimum, 1),
    ],
)
def test_a_run_is_credited_with_what_it_held_at_the_limit(method, held, whole):
    rows = cd.compare(LINE, {"mine": method}, whole=whole, time_limit=1)
    assert (rows[0].status, rows[0].efficiency) == ("time limit", pytest.approx(1))
    assert rows.summary()[0].reached == (held == 1)
    assert rows.summary(0.8)[0].reached == (held > 0.8)
    assert curves(rows.plot_profile)["mine"][-1, 1] == (held == 1)
    assert curves(rows.plot_convergence)["mine"][-1] == pytest.approx([1, 1 - held], abs=1e-9)


def test_our_own_late_answer_does_not_count_either():
    def slow_conic(*arguments, run=conic.run):
        CLOCK.sleep(1.5)
        return run(*arguments)

    with mock.patch.object(conic, "run", slow_conic):
        rows = cd.compare(LINE, ["lmi", late_counts, stopped_with_the_optimum], time_limit=1)
    assert [(row.reached, row.faster) for row in rows.summary()] == [(0, None), (0, 0), (1, 1)]
    assert "faster than lmi: stopped_with_the_optimum." in str(rows)
    assert "ended after the limit of 1 s" in rows["lmi"].note


@pytest.mark.parametrize(("time_limit", "in_time"), [(0.125, True), (1e-6, False)])
def test_an_unfinished_branch_and_bound_counts_only_if_it_answers_in_time(time_limit, in_time):
    problem = cd.Problem(cd.Model(cd.Exponential(0, 1, 0.2), 30, cd.AR1(0.5, 0.6)), 100)
    rows = cd.compare(problem, "branch-and-bound", time_limit=time_limit)
    assert rows[0].status == "time limit"
    assert (rows[0].seconds <= time_limit) == in_time
    assert rows.summary(0.9)[0].reached == in_time


@functools.cache
def mixed():
    return cd.compare([LINE, TWO_VISITS], seed=1)


def test_each_problem_of_a_list_is_judged_as_it_is_alone():
    for position, problem in enumerate([LINE, TWO_VISITS]):
        alone = cd.compare(problem, seed=1)
        in_list = [row for row in mixed() if row.problem == position]
        assert [(row.method, row.efficiency, row.whole) for row in in_list] == [
            (row.method, row.efficiency, problem is TWO_VISITS) for row in alone
        ]
    assert mixed().whole is False


def test_every_view_of_a_mixed_list_says_the_kind():
    text = " ".join(str(mixed()).split())
    assert "fractional optimum for problem 0, and to the whole-number optimum for problem 1" in text
    assert str(mixed()) == str(mixed().summary())
    for view in (mixed(), mixed().summary()):
        kinds = view.to_frame().set_index("method").whole
        assert (kinds["bfgs"], kinds["greedy"]) == (False, True)
    assert [row.method for row in mixed().summary() if row.faster is None] == ["lmi", "branch-and-bound"]
    profile = curves(mixed().plot_profile)
    assert profile.keys() == curves(mixed().plot_convergence).keys()
    labels = ("bfgs (fractional)", "uniform (fractional)", "exchange (whole-number)")
    assert [profile[label][-1, 1] for label in labels] == [1, 0, 1]


def test_each_kind_has_its_own_target():
    """One item off among a thousand has the efficiency √(1 − 1/500²), which is only nearly the optimum."""
    problems = [cd.Problem(LINE.model, 1000, constraints=limits) for limits in ((), cd.MaxVisits(2))]
    rows = cd.compare(problems, {"near": lambda problem: [499, 0, 501]})
    assert [row.efficiency for row in rows] == pytest.approx([np.sqrt(1 - 500.0**-2)] * 2, abs=1e-9)
    standing = rows.summary()["near"]
    assert (standing.runs, standing.reached, standing.whole) == (2, 1, None)
    assert rows.summary(0.999)["near"].reached == 2


@pytest.mark.parametrize("whole", [False, True])
def test_a_stated_kind_holds_for_the_whole_list(whole):
    rows = cd.compare([LINE, TWO_VISITS], ["bfgs", "greedy"], whole=whole)
    assert {rows.whole, *(row.whole for row in rows)} == {whole}
