"""Methods that go wrong, bad arguments, and the ways to show a comparison."""

import functools
import pickle
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult
from steady import CLOCK

import cvxdesign as cd
from cvxdesign.solvers import conic


def line(items=12, times=3, **more):
    return cd.Problem(cd.Model(cd.Line(), times), items, **more)


def crash(problem):
    raise RuntimeError("no luck")


def test_a_bad_method_gets_its_row_and_the_others_go_on():
    methods = {
        "crash": crash,
        "nothing": lambda problem: None,
        "words": lambda problem: "many",
        "short": lambda problem: [6, 6],
        "nan": lambda problem: [6, np.nan, 6],
        "misuse": lambda problem, loss: loss([1, 2]),
        "too many": lambda problem: [7, 0, 7],
        "negative": lambda problem: [7, -2, 7],
        "singular": lambda problem: [12, 0, 0],
        "ends": lambda problem: [6, 0, 6],
    }
    rows = cd.compare(line(), methods)
    assert [row.status for row in rows] == ["failed"] * 6 + ["infeasible"] * 2 + ["ok"] * 2
    assert all(np.isnan(row.efficiency) and row.note for row in rows[:8])
    assert [row.efficiency for row in rows[8:]] == pytest.approx([0, 1])
    assert rows["too many"].counts.tolist() == [7, 0, 7]
    place = f"test_outcomes.py, line {crash.__code__.co_firstlineno + 1}"
    assert f"crash: failed (RuntimeError in {place}: no luck)." in str(rows)


def test_fractions_are_infeasible_among_whole_numbers():
    rows = cd.compare(line(), {"half": lambda p: [5.5, 1, 5.5], "whole": lambda p: [5, 1, 6]}, whole=True)
    assert [row.status for row in rows] == ["infeasible", "ok"]


def test_no_items_at_all_are_allowed_by_a_budget_and_worth_nothing():
    row = cd.compare(line(None, constraints=cd.Budget(10)), lambda problem: [0, 0, 0])[0]
    assert (row.status, row.efficiency, row.efficiency_bound) == ("ok", 0, 0)


def test_at_the_time_limit_the_best_allowed_design_is_scored():
    def endless(problem, loss):
        while True:
            try:
                loss([[4, 4, 4], [5, 2, 5], [50, 0, 50], [1, 10, 1]])
            except Exception:
                continue

    def slow(problem):
        CLOCK.sleep(0.25)
        return [6, 0, 6]

    rows = cd.compare(line(), [endless, slow], time_limit=0.2)
    assert [row.status for row in rows] == ["time limit"] * 2
    assert rows[0].counts.tolist() == [5, 2, 5]
    assert [row.efficiency for row in rows] == pytest.approx([np.sqrt(10 / 12), 1])


def test_a_conic_solve_that_cannot_finish_is_not_started():
    row = cd.compare(cd.Problem(cd.Model(cd.Line(), 120, cd.AR1(1, 0.5)), 500), "lmi")[0]
    assert (row.status, row.counts) == ("time limit", None)
    assert "not started" in row.note


def test_a_formulation_that_cannot_express_the_criterion_does_not_apply():
    assert cd.compare(line(criterion="E"), "socp")[0].status == "does not apply"


def test_ctrl_c_ends_the_comparison():
    def interrupted(problem):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cd.compare(line(), interrupted)


def test_every_run_gets_a_problem_that_has_not_been_solved():
    problem = line()
    seen = []

    def spy(given):
        seen.append((given == problem, set(vars(given))))
        return given.solve("newton")

    cd.compare(problem, spy, seed=[0, 1])
    assert seen == [(True, set(vars(line())))] * 2


def test_an_impossible_problem_raises_alone_and_is_a_row_in_a_list():
    impossible = line(constraints=cd.Bounds(upper=1))
    with pytest.raises(cd.InfeasibleError):
        cd.compare(impossible)
    rows = cd.compare([impossible, line()], "bfgs")
    assert [row.status for row in rows] == ["failed", "ok"]
    assert "failed in 1 of 2 runs" in str(rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": "study"}, "problem='study' is not a Problem"),
        ({"problem": []}, "is not a Problem"),
        ({"problem": np.array(2.0)}, "is not a Problem"),
        ({"problem": range(10**30)}, "is not a Problem"),
        ({"methods": np.array(2.0)}, "methods=2.0 is not known"),
        ({"seed": range(10**30)}, "too many seeds"),
        ({"methods": ["bgfs"]}, "Did you mean 'bfgs'"),
        ({"methods": 3}, "methods=3 is not known"),
        ({"methods": []}, "is empty"),
        ({"methods": ["bfgs", "BFGS"]}, "'bfgs' twice"),
        ({"methods": lambda problem, other: 0}, "cannot be called with a problem"),
        ({"methods": lambda: 0}, "cannot be called with a problem"),
        ({"seed": -1}, "seed=-1 is out of range"),
        ({"seed": 0.5}, "not a whole number"),
        ({"seed": "1"}, "not a number"),
        ({"seed": [1, 1]}, "repeats a seed"),
        ({"whole": "yes"}, "whole='yes'"),
        ({"time_limit": 0}, "time_limit=0 is not positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(cd.InputError, match=message):
        cd.compare(**{"problem": line()} | arguments)


@functools.cache
def several():
    """Five methods with two seeds, on lines with J = 2, 3 and 5 times.

    Uniform designs for a line have the efficiency √((J + 1) / (3(J − 1))). The LMI is slowed down, so that
    `dawdle` is faster than it except on the first problem.
    """

    def dawdle(problem):
        if len(problem.model.times) == 2:
            CLOCK.sleep(0.3)
        return problem.solve("newton")

    def slow_conic(*arguments, run=conic.run):
        CLOCK.sleep(0.1)
        return run(*arguments)

    problems = (line(times=times) for times in (2, 3, 5))
    with mock.patch.object(conic, "run", slow_conic):
        return cd.compare(problems, ["lmi", "uniform", "bfgs", crash, dawdle], seed=range(2))


def test_rows_come_by_problem_seed_and_method():
    rows = several()
    assert len(rows) == 30
    assert [(row.problem, row.seed) for row in rows[::5]] == [(p, s) for p in range(3) for s in range(2)]
    assert rows[-1].method == "dawdle"
    assert str(pickle.loads(pickle.dumps(rows))) == str(rows)
    with pytest.raises(cd.InputError, match="has 6 rows"):
        rows["bfgs"]


def test_summary():
    summary = several().summary()
    uniform = summary["uniform"]
    assert (uniform.runs, uniform.finished, uniform.reached, uniform.faster) == (6, 6, 2, 2)
    assert uniform.median_efficiency == pytest.approx(np.sqrt(2 / 3))
    assert uniform.worst_efficiency == pytest.approx(np.sqrt(1 / 2))
    assert several().summary(target=0.8)["uniform"].reached == 4
    assert (summary["crash"].finished, summary["crash"].reached, summary["lmi"].faster) == (0, 0, None)
    dawdle_times = [row.seconds for row in several() if row.method == "dawdle"]
    lmi_times = [row.seconds for row in several() if row.method == "lmi"]
    assert summary["dawdle"].faster == np.less(dawdle_times, lmi_times).sum() == 4
    assert str(several()) == str(summary)
    assert "3 problems with 2 seeds" in str(summary)


def test_tables():
    rows = cd.compare(line(), {"lmi": "lmi", "flat": "uniform", "<ends>": lambda problem: [6, 0, 6]}, seed=4)
    flat = next(text for text in str(rows).splitlines() if text.startswith("  flat")).split()
    assert flat[:3] == ["flat", "ok", "0.816497"]
    assert [float(count) for count in flat[-3:]] == [4, 4, 4]
    assert "faster than lmi: <ends>." in str(rows)
    assert "&lt;ends&gt;" in rows._repr_html_()


def test_data_frames():
    frame = several().to_frame()
    assert list(frame) == [
        *("problem", "seed", "method", "status", "counts", "efficiency", "efficiency_bound"),
        *("seconds", "evaluations", "note"),
    ]
    assert frame.groupby("method").efficiency.min()["uniform"] == pytest.approx(np.sqrt(1 / 2))
    assert several().summary().to_frame().set_index("method").reached["bfgs"] == 6


def curves(ax):
    return {curve.get_label(): curve.get_xydata() for curve in ax.lines}


def test_the_convergence_plot_shows_the_true_efficiency_of_each_improvement():
    def steps(problem, loss):
        for counts in ([4, 4, 4], [1, 10, 1], [5, 2, 5]):
            loss(counts)
        return counts

    ax = Figure().subplots()
    assert cd.compare(line(), [steps, crash]).plot_convergence("evaluations", ax=ax) is ax
    assert list(curves(ax)) == ["steps"]
    assert curves(ax)["steps"] == pytest.approx(
        np.array([[1, 1 - np.sqrt(8 / 12)], [3, 1 - np.sqrt(10 / 12)]])
    )
    median = curves(several().plot_convergence(ax=Figure().subplots()))["uniform"]
    assert median[:, 1] == pytest.approx([1 - np.sqrt(2 / 3)])
    with pytest.raises(cd.InputError, match="against='steps'"):
        several().plot_convergence("steps")


def test_the_profile_rises_to_the_share_of_runs_that_reach_the_target():
    drawn = curves(several().plot_profile(ax=Figure().subplots()))
    final = {method: points[-1, 1] for method, points in drawn.items()}
    assert final == pytest.approx({"lmi": 1, "uniform": 1 / 3, "bfgs": 1, "crash": 0, "dawdle": 1})
    assert sum(points[0, 1] for points in drawn.values()) == pytest.approx(1)  # each run has one winner
    with pytest.raises(cd.InputError, match="target=2 is out of range"):
        several().plot_profile(2)


def test_arguments_go_by_their_names_and_rows_by_their_functions():
    def no_problem(loss, rng):
        return min(rng.permutation([[6, 0, 6], [4, 4, 4]]), key=loss)

    def problem_last(gradient, problem):
        return problem.items / 2 * (gradient([4, 4, 4]) < gradient([4, 4, 4]).mean())

    rows = cd.compare(line(), [no_problem, problem_last], seed=1)
    assert [row.counts.tolist() for row in rows] == [[6, 0, 6]] * 2
    assert rows[problem_last] is rows[np.int64(1)]
    assert rows.summary()[no_problem].reached == 1
    for wrong in (crash, 1.5, None):
        with pytest.raises(cd.InputError, match="Choose from: no_problem, problem_last"):
            rows[wrong]


def test_a_note_points_to_the_users_own_line_or_remedy():
    def in_a_library(problem):
        return np.linalg.inv(np.zeros((2, 2)))

    rows = cd.compare(line(), {"inv": in_a_library, "scipy": lambda problem: OptimizeResult(x=[6, 0, 6])})
    assert f"test_outcomes.py, line {in_a_library.__code__.co_firstlineno + 1}:" in rows["inv"].note
    assert rows["scipy"].status == "failed"
    assert "Return its .x" in rows["scipy"].note
