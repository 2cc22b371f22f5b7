"""What `verify` cannot work out again is marked as the file's record, in print and in reports."""

import json

import numpy as np
import pytest

import cvxdesign as cd

LINE = cd.Model(cd.Line(0, 0.1), 3, cd.RandomIntercept(0.5), 1)


def rise(t, top, rate):
    return top * (1 - np.exp(-rate * t))


def reopened(answer, tmp_path, edit=lambda data: None):
    """What is printed and what is reported, after a round trip through a file that may be edited."""
    file = tmp_path / "saved.json"
    answer.save(file)
    data = json.loads(file.read_text("utf-8"))
    edit(data)
    file.write_text(json.dumps(data), "utf-8")
    loaded = cd.load(file)
    loaded.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text("utf-8").replace("&#39;", "'")
    return " ".join(str(loaded).split()), " ".join(report.split())


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("cvxdesign.reporting.page.figures", lambda case, unit: {})


@pytest.mark.parametrize("kind", ["result", "plan", "allocation"])
def test_a_functions_values_and_cautions_are_a_record(kind, tmp_path):
    model = cd.Model(cd.Curve(rise, top=1, rate=0.5), 4, cd.AR1(0.5, 0.6), 1)
    problem = cd.Problem(model, 3, constraints=cd.Bounds(upper=1))
    makers = {
        "result": problem.solve_exact,
        "allocation": problem.allocate,
        "plan": lambda: cd.plan_for_power(
            model, "rate", 0.3, subject_cost=20, constraints=cd.Bounds(upper=2)
        ),
    }
    answer = makers[kind]()
    assert "record" not in str(answer)
    for text in reopened(answer, tmp_path):
        assert "nominal values, and the cautions on it, are the file's record" in text
        assert "None of the checks gave a caution" not in text


def test_a_simulated_power_is_a_record(tmp_path):
    plan = cd.plan_for_power(
        LINE, "slope", 0.3, subject_cost=20, constraints=cd.Bounds(1, 1), runs=10, seed=1
    )
    assert "record" not in str(plan)
    for text in reopened(plan, tmp_path, lambda data: data["plan"]["claim"]["simulated"].update(power=0.123)):
        assert text.count("12.3%") == text.count("subjects. This is the saved file's record") > 0


def test_an_allocations_comparison_is_a_record(tmp_path):
    allocation = cd.Problem(LINE, 2).allocate(10)
    printed, reported = reopened(allocation, tmp_path, lambda data: data["report"].update(single=0.123))
    assert printed.index("the file's record") < printed.index("12.3%")
    assert "more subjects.</p><p>This is the saved file's record" in reported.replace("> <", "><")


def test_other_cautions_are_worked_out_again(tmp_path):
    plan = cd.plan_for_power(LINE, "slope", 1.0, subject_cost=20, constraints=cd.Bounds(1, 1))
    assert "With only" in plan.cautions[0]
    for text in reopened(
        plan, tmp_path, lambda data: data["plan"]["claim"].update(cautions=["All is well."])
    ):
        assert "With only" in text and "All is well" not in text
