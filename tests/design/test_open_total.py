"""A problem without `items` judges counts by their own total, and refuses to search."""

import pickle

import pytest

import cvxdesign as cd

MODEL = cd.Model(cd.Line(), 3, cd.RandomIntercept(1), error_variance=1)


@pytest.mark.parametrize(
    "constraints", [(), [cd.Bounds(lower=1)], [cd.Bounds(upper=[2, None, 2])], [cd.MaxVisits(3)]]
)
@pytest.mark.parametrize(
    "model",
    [MODEL, pytest.param(cd.Maximin([MODEL, MODEL.replace(variance=3)]), marks=pytest.mark.thorough)],
    ids=["one", "maximin"],
)
def test_counts_bring_their_total(model, constraints, tmp_path):
    without = pickle.loads(pickle.dumps(cd.Problem(model, constraints=constraints)))
    stated = cd.Problem(model, 3, constraints=constraints)
    result = without.certify([1, 1, 1])
    assert result == stated.certify([1, 1, 1]) and result.problem == stated
    assert without.efficiency(result) == stated.efficiency(result)
    assert without.round([1.333, 0.333, 1.333]) == stated.round([1.333, 0.333, 1.333])
    result.save(tmp_path / "design.json")
    assert cd.load(tmp_path / "design.json") == result


def test_a_constraint_that_bounds_the_design_is_still_what_it_is_judged_against():
    assert cd.Problem(MODEL, constraints=cd.Budget(6)).certify([1, 1, 1]).problem.items is None


@pytest.mark.parametrize(
    "search",
    [
        cd.Problem.solve,
        cd.Problem.solve_exact,
        cd.Problem.allocate,
        cd.Problem.to_cvxpy,
        cd.compare,
    ],
)
def test_a_search_needs_the_total(search):
    with pytest.raises(cd.InputError, match="items=None, and no constraint keeps the items"):
        search(cd.Problem(MODEL))


def test_only_a_whole_total_can_be_rounded():
    with pytest.raises(cd.InputError, match=r"counts add up to 2\.5"):
        cd.Problem(MODEL).round([1, 1, 0.5])


def test_a_sweep_returns_that_refusal():
    (outcome,) = cd.solve_many([cd.Problem(MODEL)])
    assert isinstance(outcome, cd.InputError) and "items=None" in str(outcome)


@pytest.mark.parametrize(
    ("counts", "words"),
    [([0, 0, 0], "no total"), ([1e12, 1, 1], "no total"), ([2, -1, 2], "negative"), ([1, 1], "2 entries")],
)
def test_bad_counts_are_named(counts, words):
    with pytest.raises(cd.InputError, match=f"counts=.*{words}"):
        cd.Problem(MODEL).certify(counts)
