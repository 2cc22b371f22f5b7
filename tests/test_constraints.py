"""Each kind of constraint: its optimum, its multiplier, and its errors."""

import cases
import numpy as np
import oracle
import pytest

import cvxdesign as cd

COSTS = np.linspace(1, 2, 7)


def example(*constraints, items=100, criterion="D"):
    return cd.Problem(cases.example().model, items, criterion, constraints)


@pytest.mark.parametrize("seed", range(24))
def test_the_formulations_agree_with_a_general_optimiser(seed):
    limits = (cases.CONVEX[seed % 4], *cases.mixture(seed, cases.CONVEX)[:1])
    problem = cases.problem(seed, "D", "model", limits, count=6, items=60)
    loss = oracle.loss_function(problem)
    expected = oracle.optimum(problem, loss)[1]
    for method in ("lmi", "socp", "newton"):
        result = problem.solve(method)
        assert result.status == problem.certify(result).status == "optimal"
        assert oracle.allowed(problem, result.counts[None], False)[0]
        assert loss(result.counts[None])[0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("criterion", ["D", "A", "G"])
@pytest.mark.parametrize(
    ("make", "label"),
    [
        (lambda more: [cd.Budget(103 + more, COSTS)], "Budget 103"),
        (lambda more: [cd.Bounds(upper=[15 + more, *[None] * 6])], "Bounds upper at time 0"),
        (lambda more: [cd.Bounds([0, 0, 25 - more, 0, 0, 0, 0])], "Bounds lower at time 2"),
        (lambda more: [cd.LinearConstraint([0, 0, 0, 0, 1, 1, 1], 50 - more)], ">= 50"),
    ],
)
def test_a_multiplier_is_the_gain_from_loosening(make, label, criterion):
    tight, middle, loose = (example(*make(more), criterion=criterion).solve() for more in (-0.01, 0, 0.01))
    prices = middle.certificate.multipliers
    (name,) = prices.keys() - {"items"}
    assert name.endswith(label) and name in " ".join(str(middle).split())
    assert prices[name] == pytest.approx(abs(loose.value - tight.value) / 0.02, rel=2e-3)


def test_a_constraint_that_does_not_bind_has_no_price():
    assert example(cd.Budget(500, COSTS), cd.Bounds(1, 50)).solve().certificate.multipliers.keys() == {
        "items"
    }


@pytest.mark.parametrize(
    "limit", [cd.MaxVisits(4), cd.MinPerVisit(9), cd.MultipleOf(5), cd.Budget(130, 1, 8)]
)
def test_constraints_that_are_not_convex_need_solve_exact(limit):
    problem = example(limit)
    for action in (problem.solve, problem.to_cvxpy):
        with pytest.raises(cd.InputError, match=f"{type(limit).__name__}.*solve_exact"):
            action()
    free = cases.example().solve_exact()
    with pytest.raises(cd.InputError, match=type(limit).__name__):
        problem.certify(free)
    plan = problem.solve_exact()
    rounded = problem.round(free)
    assert oracle.allowed(problem, np.array([plan.counts, rounded.counts]), True).all()
    assert plan.status == "optimal"
    assert problem.certify(plan).value == pytest.approx(plan.value, abs=1e-12)
    assert rounded.value <= plan.value + 1e-12 < free.value


@pytest.mark.parametrize(
    ("constraints", "named", "innocent"),
    [
        ([cd.Budget(500), cd.Bounds(upper=9)], ["items=100", "Bounds"], "Budget"),
        ([cd.Bounds(12), cd.MaxVisits(7), cd.Budget(120, COSTS)], ["Bounds", "Budget"], "items|MaxVisits"),
        ([cd.Bounds(1), cd.MultipleOf(3)], ["items=100", "MultipleOf"], "Bounds"),
        (
            [cd.MaxVisits(4), cd.MinPerVisit(2), cd.Bounds(upper=20)],
            ["items", "MaxVisits", "Bounds"],
            "MinPer",
        ),
        ([cd.Bounds(upper=30), cd.Bounds([31, 0, 0, 0, 0, 0, 0])], ["upper=30", "31"], "items"),
    ],
)
def test_an_impossible_set_names_the_conflict(constraints, named, innocent):
    with pytest.raises(cd.InfeasibleError) as caught:
        example(*constraints).solve_exact()
    assert all(name in str(caught.value) for name in named)
    assert not any(name in str(caught.value) for name in innocent.split("|"))


@pytest.mark.parametrize(
    "limit",
    [
        cd.Bounds(upper=[99, 99, 0, 0, 0, 0, 0]),
        cd.LinearConstraint([1, 1, 0, 0, 0, 0, 0], 100),
        cd.MaxVisits(2),
    ],
)
def test_constraints_that_leave_too_few_times(limit):
    with pytest.raises(cd.NotEstimableError, match=r"Allow more"):
        example(limit).solve_exact()


@pytest.mark.parametrize(
    "constraints",
    [
        [cd.Bounds(10)],
        [cd.Bounds(upper=10)],
        [cd.Budget(70, [1, 1, 1, 2, 2, 2, 1])],
        [cd.LinearConstraint([1] * 7, 70, 70), cd.LinearConstraint([1, 1, 0, 0, 0, 0, 0], 20, 20)] * 2,
    ],
)
def test_regions_without_an_interior(constraints):
    problem = example(*constraints, items=70)
    for result in (problem.solve(), problem.solve("newton"), problem.solve_exact()):
        assert result.status == "optimal"
        assert oracle.allowed(problem, result.counts[None], False)[0]


def test_a_budget_is_not_lost_to_binary_fractions():
    assert example(cd.Budget(3, 0.1), items=None).solve_exact().counts.sum() == 30


def test_certify_refuses_what_efficiency_still_scores():
    problem = example(cd.Bounds(upper=20))
    free = cases.example().solve()
    with pytest.raises(cd.InputError, match=r"Bounds: 31\.6\d* at position 0"):
        problem.certify(free)
    with pytest.raises(cd.InputError, match="Budget 110 by"):
        example(cd.Budget(110, COSTS)).certify(free)
    assert problem.efficiency(free) > 1


@pytest.mark.parametrize(
    ("items", "limits", "counts"),
    [
        (20, [cd.MinPerVisit(5)], [5, 0, 15.000001]),
        (None, [cd.MultipleOf(3), cd.Budget(1, item_cost=0.1666667)], [3, 0, 3]),
    ],
)
def test_counts_are_not_moved_off_their_whole_numbers(items, limits, counts):
    with pytest.raises(cd.InputError, match="once the trace"):
        cd.Problem(cd.Model(cd.Line(), 3), items, constraints=limits).certify(counts)


def test_rounding_under_a_weighted_total_is_that_under_the_plain_one():
    model = cd.Model(cd.Line(), 5)
    near = [5.2, 0.3, 0.3, 0, 5.2]
    doubled = cd.Problem(model, constraints=np.array([cd.LinearConstraint([[2] * 5], 22, 22), cd.Bounds()]))
    assert (
        doubled.round(near, False).counts.tolist() == cd.Problem(model, 11).round(near, False).counts.tolist()
    )
