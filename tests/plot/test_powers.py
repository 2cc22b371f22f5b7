"""Power curves against a closed form, and the plots' legends and refusals."""

import numpy as np
import pytest
from scipy.stats import norm

import cvxdesign as cd

#: One mean, whose variance is 1 + 1/4 per subject.
LEVEL = cd.Model(cd.Polynomial(0), 1, cd.RandomIntercept(1))
DESIGN = cd.Problem(LEVEL, 4).solve_exact()


def closed(effect, subjects):
    return norm.cdf(effect * np.sqrt(subjects / 1.25) - norm.isf(0.05))


def curves(ax):
    return [line.get_data() for line in ax.lines if len(line.get_xdata()) > 2]


def names(ax):
    return [
        text.get_text()
        for each in ax.figure.axes
        if each.get_legend()
        for text in each.get_legend().get_texts()
    ]


def test_power_against_subjects_and_against_the_effect():
    ax = cd.plot.power(DESIGN, "b0", [0.3, 0.5], sides=1)
    for effect, (subjects, power) in zip([0.3, 0.5], curves(ax), strict=True):
        assert power == pytest.approx(closed(effect, subjects))
    assert names(ax)[0] == f"effect 0.3: {closed(0.3, 86):.1%} with 86 subjects"
    ((effects, power),) = curves(cd.plot.power(DESIGN, "b0", subjects=50, sides=1))
    assert power == pytest.approx(closed(effects, 50))
    ((subjects, _),) = curves(cd.plot.power(DESIGN, "b0", 0.3, range(10, 50, 10)))
    assert subjects.tolist() == [10, 20, 30, 40]


def test_a_plan_brings_its_test():
    plan = cd.plan_for_power(LEVEL, "b0", 0.4, 0.9, test="t", subject_cost=10)
    assert names(cd.plot.power(plan)) == [f"effect 0.4: {plan.power:.1%} with {plan.subjects} subjects"]
    assert cd.plot.design(plan).patches[0].get_height() == plan.design.counts[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2],), "not a Result"),
        ((DESIGN,), "target=None"),
        ((DESIGN, "b0"), "nothing to draw"),
        ((DESIGN, "b0", np.arange(1, 30)), "29 values"),
        ((DESIGN, "b0", 0.3, -1), "subjects="),
        ((DESIGN, "b0", 0.3, [[1], [2, 3]]), "subjects="),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cd.InputError, match=message):
        cd.plot.power(*arguments)


def test_names_that_start_with_an_underscore_stay_in_legends():
    model = cd.Model(cd.Exponential(0, 1, 1), 4)
    problem = cd.Problem(model, 9)
    arms = cd.Problem(cd.Groups({"_a": model, "b": model}), 9).certify([3, 3, 0, 3])
    assert names(cd.plot.design(arms)) == ["_a", "b"]
    assert names(cd.plot.efficiency(problem, {"_mine": [3, 3, 0, 3]}, "rate", [1, 2])) == ["_mine"]
    comparison = cd.compare(problem, {"_mine": lambda problem: [3, 3, 0, 3]}, seed=1)
    assert names(comparison.plot_profile()) == names(comparison.plot_convergence()) == ["_mine"]
