"""A result in print, in plots and as a data frame."""

import sys

import cases
import numpy as np
import pytest
from matplotlib import pyplot

import cvxdesign as cd
from cvxdesign import plot
from cvxdesign.design.words import percent_down

PROBLEM = cases.example()


def words(result):
    return " ".join(str(result).split())


def test_the_table_has_what_a_planner_needs():
    text = words(PROBLEM.solve_exact())
    assert "time items share 0 31 31.0% 1 30 30.0%" in text
    assert "at least 99.9999999% as efficient as the best whole-number design" in text
    assert "uniform design is 95.7% as efficient as this one, and needs 4.5% more subjects" in text


def test_optimal_is_said_only_with_a_certificate():
    for result in (PROBLEM.certify([100 / 7] * 7), PROBLEM.round(PROBLEM.solve())):
        assert result.status == "feasible"
        assert "optimal" not in words(result).lower()


def test_a_printed_bound_is_never_rounded_up():
    for bound in (0, 0.123456, 0.99995, 1 - 3e-7, 1 - 1e-15, 1):
        assert bound - 1e-4 < float(percent_down(bound)[:-1]) / 100 <= min(bound, 1 - 1e-10)


def test_labels_are_escaped_in_html():
    model = cd.Model(cd.Regressors([[1, 0], [1, 1]], names=["<script>", "a&b"]), 2)
    page = cd.Problem(model, 10, cd.DOptimal(["<script>", "a&b"])).solve("newton")._repr_html_()
    assert "<table>" in page and "&lt;script&gt;, a&amp;b" in page and "<script>" not in page


def test_a_long_table_leaves_out_empty_times():
    assert "98 other times get no items" in words(cd.Problem(cd.Model(cd.Line(), 100), 10).solve())


@pytest.mark.parametrize(("name", "kind"), list(zip(cases.CRITERIA, cases.KINDS * 2, strict=False)))
def test_plots_show_the_counts_and_the_equivalence_theorem(name, kind):
    result = cases.problem(3, name, kind, count=6, items=40).solve("epigraph")
    ax = pyplot.subplots()[1]
    assert plot.design(result, ax) is ax
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], result.counts)
    sensitivity, limit = (line.get_ydata() for line in plot.sensitivity(result).lines[:2])
    assert (sensitivity <= limit * (1 + 1e-4)).all()
    np.testing.assert_allclose(sensitivity[result.counts > 0], limit[result.counts > 0], rtol=1e-4)


def test_the_design_is_drawn_over_its_mean_curve():
    (line,) = plot.design(PROBLEM.solve("newton")).figure.axes[1].lines
    np.testing.assert_allclose(line.get_ydata(), 1 - np.exp(-line.get_xdata()), atol=1e-12)


def test_efficiency_across_a_range():
    designs = {"local": PROBLEM.solve("newton"), "uniform $": [100 / 7] * 7}
    ax = plot.efficiency(PROBLEM, designs, "rate", [0.5, 1, 2])
    ax.figure.canvas.draw()
    for line, counts in zip(ax.lines, designs.values(), strict=False):
        expected = [
            cd.Problem(PROBLEM.model.replace(rate=rate), 100).efficiency(counts) for rate in (0.5, 1, 2)
        ]
        np.testing.assert_allclose(line.get_ydata(), expected, rtol=1e-8)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(cd.DesignError, match=r"\[plot\]"):
        plot.design(PROBLEM.solve("newton"))


MONTHS = cd.Model(cd.Exponential(0, 1, 0.3), 25, cd.ContinuousAR1(1, 0.7), 0.3)


def log_det(visits, items=1):
    """From the visits' own covariance matrix."""
    t = np.array(visits, dtype=float)
    A = MONTHS.curve.jacobian(t)
    V = 0.7 ** np.abs(t - t[:, None]) + np.diag(0.3 / (items + 0 * t))
    return np.linalg.slogdet(A.T @ np.linalg.solve(V, A))[1]


@pytest.mark.parametrize(
    ("items", "limits", "usual"),
    [
        (5, cd.Bounds(upper=1), [0, 6, 12, 18, 24]),
        (8, cd.MaxVisits(4), [0, 8, 16, 24]),
        (6, cd.MinGap(9), [0, 12, 24]),
    ],
)
def test_few_visits_are_listed_and_compared_with_equal_spacing(items, limits, usual):
    result = cd.Problem(MONTHS, items, "D", limits).solve_exact(None, gap=0.01)
    text = " ".join(str(result).split())
    ratio = np.exp((log_det(usual, items / len(usual)) - result.value) / 3)
    assert f"Equal spacing at {', '.join(map(str, usual))} is {ratio:.1%} as efficient" in text
    assert f"{np.sum(result.counts == 0)} other times get no items" in text and "uniform" not in text


def test_plots_of_a_proven_schedule_name_each_visit_and_show_that_no_move_helps():
    result = cd.Problem(MONTHS, 5, "D", cd.Bounds(upper=1)).solve_exact(None)
    visits = np.flatnonzero(result.counts).tolist()
    assert [text.get_text() for text in plot.design(result).texts] == [f"1 at {time}" for time in visits]
    expected = [
        np.nan if j in visits else max(log_det(sorted({*visits, j} - {i})) for i in visits) for j in range(25)
    ]
    moves = plot.sensitivity(result).lines[-1].get_ydata()
    np.testing.assert_allclose(moves, np.exp((np.array(expected) - result.value) / 3))
    assert np.nanmax(moves) <= 1


def test_results_plans_and_allocations_give_data_frames():
    model = cd.Model(cd.Line(0, 1), [0, 5, 9], cd.RandomIntercept(1))
    design = cd.Problem(model, 4).certify([3, 0, 1])
    assert design.to_frame().to_dict("list") == {
        "time": [0, 5, 9],
        "items": [3, 0, 1],
        "share": [0.75, 0, 0.25],
    }
    plan = cd.plan_for_budget(model, 500, subject_cost=20)
    assert (plan.to_frame()["items"] * plan.to_frame()["subjects"]).sum() == plan.cost - 20 * plan.subjects
    allocation = cd.Problem(cd.Groups({"a": model, "b": model}), 1).allocate(12)
    table = allocation.to_frame().query("items > 0")
    assert table[["group", "time", "subjects"]].values.tolist() == [
        ["a", 0, 3],
        ["a", 9, 3],
        ["b", 0, 3],
        ["b", 9, 3],
    ]
    bank = cd.Model(cd.Line(0, 1), 2, response=cd.ItemBank({"x": 0, "y": 1}))
    forms = cd.Problem(bank, 3).certify([[2, 0], [0, 1]]).to_frame()
    assert forms[["time", "item", "items"]].values.tolist() == [[0, "x", 2], [1, "y", 1]]
