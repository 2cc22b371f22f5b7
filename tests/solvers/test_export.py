"""The value and the objective of `to_cvxpy()`, against losses that are computed from their definitions."""

import math

import cvxpy as cp
import numpy as np
import oracle
import pytest

import cvxdesign as cd

CRITERIA = {name: name for name in "DAEIG"} | {"Ds": cd.DOptimal("slope"), "c": cd.COptimal("slope")}
KINDS = ("model", "bayesian", "maximin", "bank")
QUICK = {("lmi", "D"), ("socp", "A")}


def problem_of(kind, name):
    bank = cd.ItemBank([-1, 0.5], [1, 1.4]) if kind == "bank" else None
    model = cd.Model(cd.Line(-0.5, 0.4), 3, cd.AR1(0.5, 0.6), response=bank)
    other = cd.Model(cd.Line(), 3, cd.RandomIntercept(2), [1, 0.3, 4])
    if kind == "bank":
        return cd.Problem(model, 12, CRITERIA[name])
    several = {"bayesian": cd.Bayesian([model, other], [1, 3]), "maximin": cd.Maximin([model, other])}
    return cd.Problem(several.get(kind, model), 12, CRITERIA[name])


def true_value(problem):
    """The criterion's value as a function of the counts."""
    loss = oracle.loss_function(problem)

    def value(counts):
        at_counts = loss(np.reshape(counts, (1, -1)))[0]
        if isinstance(problem.model, cd.Maximin):
            return 1 / at_counts
        if isinstance(problem.criterion, cd.DOptimal):
            targets = oracle.targets(oracle.first_arm(problem.model), problem.criterion).shape[1]
            return -targets * np.log(at_counts)
        return at_counts

    return value


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("method", "name"),
    [
        pytest.param(method, name, marks=() if (method, name) in QUICK else pytest.mark.thorough)
        for method in ("lmi", "socp")
        for name in CRITERIA
        if (method, name) != ("socp", "E")
    ],
)
def test_value_and_objective_are_what_the_docstring_says(kind, method, name):
    problem = problem_of(kind, name)
    value = true_value(problem)
    conic = problem.to_cvxpy(method)
    assert conic.value is None

    cp.Problem(cp.Minimize(cp.sum_squares(conic.counts - 1)), conic.constraints).solve("CLARABEL")
    assert conic.value == pytest.approx(value(conic.counts.value), rel=1e-5)
    assert conic.value == pytest.approx(problem.certify(conic.counts.value).value, rel=1e-12)

    values = []
    objectives = []
    for middle in (5, 9):
        rules = [*conic.constraints, cp.sum(conic.counts[1]) == middle, conic.counts >= 0.2]
        objectives.append(cp.Problem(conic.objective, rules).solve("CLARABEL"))
        values.append(value(conic.counts.value))
        assert conic.value == pytest.approx(values[-1], rel=1e-5)
    ratio = values[1] / values[0]
    if kind == "maximin" and name in ("D", "Ds"):
        assert objectives[0] - objectives[1] == pytest.approx(np.log(ratio), abs=1e-5)
    elif kind == "maximin":
        assert objectives[0] / objectives[1] == pytest.approx(ratio, rel=1e-5)
    elif name in ("D", "Ds"):
        assert objectives == pytest.approx(values, abs=1e-5)
    else:
        assert objectives[1] / objectives[0] == pytest.approx(ratio, rel=1e-5)


@pytest.mark.parametrize(
    ("counts", "expected"),
    [([10, 0, 10], 0.2), ([6, -1e-4, 6], 1 / 3), ([12, 0, 0], math.inf), ([7, -2, 7], math.nan)],
)
def test_the_value_of_counts_that_break_the_constraints_or_estimate_nothing(counts, expected):
    """Without random effects, the slope between times 0 and 1 has the variance 1/n₀ + 1/n₁."""
    conic = cd.Problem(cd.Model(cd.Line(), [0, 0.5, 1]), 12, cd.COptimal("slope")).to_cvxpy()
    cp.Problem(cp.Minimize(0), [conic.counts == counts]).solve("CLARABEL")
    assert conic.value == pytest.approx(expected, nan_ok=True)
