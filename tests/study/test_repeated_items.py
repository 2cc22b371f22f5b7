"""The caution on a form that asks one named item several times."""

import pytest

import cvxdesign as cd

NAMED = {"easy": -1, "middle": 0, "hard": 1}


def problem(bank, items=6):
    model = cd.Model(cd.Line(-0.2, 0.4), 2, cd.RandomIntercept(0.5), response=bank)
    return cd.Problem(model, items, cd.COptimal("slope"))


def on_stock(result):
    return [caution for caution in result.cautions if "stock" in caution]


def test_a_named_item_that_is_repeated_without_a_stock_gets_a_caution():
    result = problem(cd.ItemBank(NAMED)).solve_exact()
    (caution,) = on_stock(result)
    assert "'middle' 3 times at time 0" in caution
    with pytest.warns(cd.DesignWarning, match="stock=1"):
        result.subjects_for_power("slope", effect=0.2)
    assert on_stock(problem(cd.ItemBank(NAMED)).solve())


def test_plans_and_allocations_get_it_too():
    model = problem(cd.ItemBank(NAMED)).model
    assert on_stock(cd.plan_for_power(model, "slope", 0.4, subject_cost=10, item_cost=1))
    assert on_stock(problem(cd.ItemBank(NAMED)).allocate())


@pytest.mark.parametrize(
    "bank",
    [cd.ItemBank([-1, 0, 1]), cd.ItemBank(NAMED, stock=50), cd.ItemBank(NAMED, stock=[1, None, 1])],
    ids=repr,
)
def test_kinds_without_names_and_stated_stocks_get_none(bank):
    result = problem(bank).solve_exact()
    assert result.counts.max() > 1
    assert not on_stock(result)


def test_the_same_form_at_each_visit_gets_none():
    assert not on_stock(problem(cd.ItemBank(NAMED)).certify([[1, 1, 1], [1, 1, 1]]))
