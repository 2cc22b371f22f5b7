"""What users do with allocations: find, judge, print, simulate and save them, and give bad input."""

import copy
import functools
import json
import operator
import pickle
import re
import shlex

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.allocation import column_generation, solving
from cvxdesign.cli import main

ONCE = cd.Bounds(upper=1)
GROWTH = cd.Model(cd.Exponential(0, 1, 0.6), 6, cd.RandomIntercept(0.5), 0.3)
PAIRS = cd.Problem(GROWTH, 2, constraints=ONCE)
LINES = {
    arm: cd.Model(cd.Line(0, 1), 4, cd.RandomIntercept(1), 1, [1, 0.9, 0.7, kept])
    for arm, kept in [("a", 0.7), ("b", 0.1)]
}
GAIN = "b.slope - a.slope"
TRIAL = cd.Problem(cd.Groups(LINES), 2, cd.COptimal(GAIN), ONCE)


def test_two_visits_serve_three_parameters():
    allocation = PAIRS.allocate(30)
    assert (allocation.status, allocation.groups, allocation.subjects.sum(), allocation.cautions) == (
        "optimal",
        None,
        30,
        (),
    )
    assert allocation.schedules.sum(axis=1).tolist() == [2] * len(allocation.shares)
    assert allocation.shares == pytest.approx(allocation.subjects / 30)
    wanted = sum(
        share * GROWTH.information(row)
        for share, row in zip(allocation.shares, allocation.schedules, strict=True)
    )
    assert allocation.information == pytest.approx(wanted)
    assert list(allocation.standard_errors().values()) == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv(30 * wanted)))
    )
    assert pickle.loads(pickle.dumps(allocation)) == allocation
    assert "<table>" in allocation._repr_html_()


def test_each_arm_gets_its_own_schedule_unless_only_one_may_be_run():
    own = TRIAL.allocate(20)
    one = TRIAL.allocate(20, max_schedules=1)
    assert (own.groups, own.schedules.tolist()) == (("a", "b"), [[1, 0, 0, 1], [1, 0, 1, 0]])
    assert one.schedules.tolist() == [TRIAL.solve_exact().counts.tolist()] * 2
    assert f"The best single schedule is {own.value / one.value:.1%} as" in str(own)
    unequal = TRIAL.allocate(choose_shares=True)
    assert unequal.shares[1] > 0.5
    assert unequal.certificate.sensitivity == pytest.approx(unequal.certificate.limit)


def test_one_schedule_for_all_has_the_power_and_the_freedom_of_a_result():
    one = TRIAL.allocate(20, max_schedules=1)
    result = TRIAL.solve_exact()
    assert one.power(GAIN, 1, test="t") == pytest.approx(result.power(GAIN, 1, 20, test="t"))
    assert one.standard_errors(variances=True) == pytest.approx(result.standard_errors(20, variances=True))


def test_listed_schedules_by_arm():
    offered = {"a": [[1, 1, 0, 0], [1, 0, 1, 0]], "b": [[1, 0, 0, 1]]}
    allocation = TRIAL.allocate(schedules=offered)
    assert allocation.schedules.tolist() == [[1, 0, 1, 0], [1, 0, 0, 1]]
    assert "listed" in str(allocation) and "single" not in str(allocation)
    with pytest.raises(cd.InputError, match="not among the listed"):
        allocation.certify([[1, 0, 0, 1]] * 2, [5, 5], ["a", "b"])


@pytest.mark.parametrize("criterion", ["D", "A", "G", cd.COptimal("b1")], ids=str)
def test_ties_give_few_schedules(criterion):
    allocation = cd.Problem(cd.Model(cd.Polynomial(3), np.linspace(-1, 1, 9)), 3, criterion).allocate()
    assert allocation.status == "optimal"
    assert len(allocation.shares) <= 7 and allocation.shares.min() > 1e-3


def test_items_from_a_bank(tmp_path):
    model = cd.Model(cd.Line(-1, 1), 3, cd.RandomIntercept(1), response=cd.ItemBank([-1, 0, 1], stock=1))
    allocation = cd.Problem(model, 2).allocate(10)
    assert (allocation.status, allocation.schedules.shape[1:]) == ("optimal", (3, 3))
    assert "Form at time 0: item1" in str(allocation)
    assert set(cd.simulate(allocation, seed=0)["item"]) <= {"item1", "item2", "item3"}
    allocation.save(tmp_path / "a.json")
    assert cd.load(tmp_path / "a.json") == allocation


@pytest.mark.thorough
def test_generated_schedules_equal_listed_ones(monkeypatch, tmp_path):
    model = cd.Model(cd.Logistic(0, 1, 1, -4), np.linspace(0, 10, 20), cd.ContinuousAR1(1, 0.5), 0.2)
    problem = cd.Problem(model, 3, constraints=ONCE)
    listed = problem.allocate()
    monkeypatch.setattr(solving, "_MOST_LISTED_NUMBERS", 0)
    generated = problem.allocate()
    assert (listed.status, generated.status) == ("optimal", "optimal")
    assert generated.value == pytest.approx(listed.value, abs=1e-8)
    generated.save(tmp_path / "a.json")
    assert '"chain"' in (tmp_path / "a.json").read_text()
    assert cd.load(tmp_path / "a.json") == generated


def test_an_interrupt_gives_the_best_so_far(monkeypatch):
    monkeypatch.setattr(solving, "_FEW_COLUMNS", 0)
    calls = []
    optimise = column_generation.optimise

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return optimise(*arguments)

    monkeypatch.setattr(column_generation, "optimise", interrupted)
    allocation = cd.Problem(cd.Model(GROWTH.curve, np.linspace(0, 5, 40), GROWTH.covariance), 2).allocate()
    assert (allocation.status, allocation.stopped) == ("feasible", "an interrupt")
    assert "stopped by an interrupt" in allocation.cautions[0]


def test_simulated_studies_follow_the_allocation():
    allocation = TRIAL.allocate(60, choose_shares=True)
    data = cd.simulate(allocation, seed=1)
    for arm, row, size in zip(allocation.groups, allocation.schedules, allocation.subjects, strict=True):
        assert set(data["time"][data["group"] == arm]) == set(np.flatnonzero(row))
        assert len(set(data["subject"][data["group"] == arm])) == size
    for design in (allocation, PAIRS.allocate(2000)):
        for predicted, observed, error in cd.check_precision(
            design, runs=80, seed=0
        ).standard_errors.values():
            assert abs(observed - predicted) < 3 * error


def test_an_arm_may_get_no_subjects():
    arms = {
        name: cd.Model(cd.Line(0, 1), 2, cd.RandomIntercept(1), noise)
        for name, noise in [("good", 1), ("noisy", 9)]
    }
    allocation = cd.Problem(cd.Groups(arms, shared="slope"), 2, cd.COptimal("slope")).allocate(
        40, choose_shares=True
    )
    assert (allocation.groups, allocation.standard_errors()["noisy.intercept"]) == (("good",), np.inf)
    assert "No subjects go to noisy." in str(allocation)
    predicted, observed, error = cd.check_precision(
        allocation, runs=60, seed=0, covariance="intercept"
    ).standard_errors["slope"]
    assert abs(observed - predicted) < 3 * error


def test_cautions():
    assert "cannot estimate variance and error_variance" in cd.Problem(GROWTH, 1).allocate().cautions[0]
    assert "covers no variance parameter" in cd.Problem(GROWTH, 3, "I").allocate(variances=True).cautions[0]
    assert "With only 6 subject(s)" in PAIRS.allocate(6).cautions[-1]


def test_the_plot_shows_who_is_seen_when():
    allocation = TRIAL.allocate(20)
    ax = allocation.plot()
    assert ax.collections[1].get_offsets().tolist() == [[0, 0], [3, 0], [0, 1], [2, 1]]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a: 10", "b: 10"]


FIRST = [[1, 1, 0, 0, 0, 0]]
MANY = cd.Problem(GROWTH, 200)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: PAIRS.allocate(schedules=[*FIRST, [1, 1]]), cd.InputError, r"schedules\[1\].*6 times"),
        (lambda: PAIRS.allocate(schedules=FIRST[0]), cd.InputError, "a matrix"),
        (lambda: PAIRS.allocate(schedules=[]), cd.InputError, "schedules="),
        (lambda: PAIRS.allocate(schedules=[[2, 0, 0, 0, 0, 0]]), cd.InputError, "Bounds"),
        (lambda: PAIRS.allocate(schedules=[[1, 1, 1, 0, 0, 0]]), cd.InputError, "items=2"),
        (lambda: PAIRS.allocate(schedules=[[0.5] * 4 + [0, 0]]), cd.InputError, "whole numbers"),
        (lambda: PAIRS.allocate(schedules={"a": FIRST}), cd.InputError, "has no arms"),
        (lambda: PAIRS.allocate(schedules=np.broadcast_to(FIRST, (10**7, 6))), cd.InputError, "limits are"),
        (lambda: PAIRS.allocate(schedules=FIRST), cd.NotEstimableError, "No mixture of these schedules"),
        (lambda: PAIRS.allocate(1), cd.NotEstimableError, "subjects=1 is too few"),
        (lambda: PAIRS.allocate(max_schedules=1), cd.NotEstimableError, "max_schedules=1"),
        (lambda: PAIRS.allocate(2.5), cd.InputError, "whole number"),
        (lambda: PAIRS.allocate([3, 4]), cd.InputError, "certify"),
        (lambda: PAIRS.allocate(max_schedules=0), cd.InputError, "max_schedules=0"),
        (lambda: PAIRS.allocate(variances="yes"), cd.InputError, "truth value"),
        (lambda: PAIRS.allocate().power("rate", 1), cd.InputError, "only shares"),
        (lambda: PAIRS.allocate().certify(FIRST, [1, 2]), cd.InputError, "one number for each"),
        (lambda: TRIAL.allocate(1), cd.InputError, "leaves an arm without"),
        (
            lambda: TRIAL.allocate().certify([[1, 0, 0, 1]] * 2, [3, 7], ["a", "b"]),
            cd.InputError,
            "choose_shares",
        ),
        (lambda: TRIAL.allocate().certify([[1, 0, 0, 1]], [3]), cd.InputError, "one of a, b"),
        (lambda: MANY.allocate(variances=True), cd.InputError, "needs the schedules listed.*2,000,000"),
        (lambda: cd.Problem(GROWTH, 1).allocate(variances=True), cd.NotEstimableError, "two items"),
        (lambda: cd.Problem(GROWTH, 2.5).allocate(), cd.InputError, "items=2.5"),
        (lambda: cd.Problem(GROWTH, 3, "D", cd.MultipleOf(2)).allocate(), cd.InfeasibleError, "MultipleOf"),
        (
            lambda: cd.Problem(cd.Bayesian([LINES["a"], TRIAL.model]), 2).allocate(),
            cd.InputError,
            "same arms",
        ),
        (
            lambda: cd.Problem(cd.Model(cd.Line(0, 1), 2, response=cd.Binary()), 2).allocate(variances=True),
            cd.InputError,
            "normal scores",
        ),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def leaves(data, route=()):
    """The route of keys to each value that holds no others."""
    if isinstance(data, dict | list) and data:
        for key in data if isinstance(data, dict) else range(len(data)):
            yield from leaves(data[key], (*route, key))
    else:
        yield route


def edited(data, route, change):
    """A copy of the data in which the value at the end of the route has been changed."""
    data = copy.deepcopy(data)
    holder = functools.reduce(operator.getitem, route[:-1], data)
    holder[route[-1]] = change(holder[route[-1]])
    return data


def failing_step(data, path):
    path.write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError) as refusal:
        cd.verify(path)
    return re.search(r"step '(\w+)' failed", str(refusal.value))[1]


@pytest.fixture(params=["listed", "generated"])
def forged(request, monkeypatch, tmp_path):
    """A file in which a poor allocation, on a pool that lacks the good schedules, claims too much.

    It joins two true files: the proof on the poor pool, and the ceilings for all schedules.
    """
    if request.param == "generated":
        monkeypatch.setattr(solving, "_MOST_LISTED_NUMBERS", 0)
    path = tmp_path / "a.json"

    def saved(allocation):
        allocation.save(path)
        assert cd.verify(path) == allocation.certificate.efficiency_bound
        return json.loads(path.read_text())

    among_poor = PAIRS.allocate(9, schedules=[[1, 1, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0], [1, 0, 1, 0, 0, 0]])
    among_all = PAIRS.allocate(9).certify(among_poor.schedules, among_poor.subjects)
    true_bound = among_all.certificate.efficiency_bound
    assert true_bound < 0.5
    data = saved(among_poor)
    for_all = saved(among_all)["allocation"]
    data["allocation"] |= {key: for_all[key] for key in ("question", "generated", "ceilings")}
    data["claim"] = {"status": "feasible", "efficiency_bound": true_bound * 1.2}
    assert failing_step(data, path) == "ceilings"
    assert cd.load(path, verify=False) == among_all
    return data


def test_no_other_witness_or_floor_makes_a_false_claim_pass(forged, tmp_path):
    """These edits keep the file's format, so the proof itself must refuse them."""
    routes = leaves(forged["allocation"], ("allocation",))
    numbers = [route for route in routes if "directions" in route[:3] or route[-1] == "floor"]
    assert len(numbers) >= 9
    steps = {
        failing_step(edited(forged, route, functools.partial(operator.add, shift)), tmp_path / "a.json")
        for route in numbers
        for shift in (-0.3, 0.3, 30)
    }
    assert "ceilings" in steps
    assert "format" not in steps


def test_a_malformed_allocation_gets_our_error(forged, tmp_path):
    rng = np.random.default_rng(0)
    routes = list(leaves(forged["allocation"], ("allocation",)))
    odd_values = [None, 0, -1, 1e6, "x", [], True, 1e-9]
    for trial in range(60):
        route = routes[rng.integers(len(routes))]
        if trial % 2 and len(route) > 2:  # replace the list or table that holds the value
            route = route[:-1]
        data = edited(forged, route, lambda _: odd_values[rng.integers(len(odd_values))])
        assert failing_step(data, tmp_path / "a.json")


STUDY = """items = 2
criterion = { type = "DOptimal", of = ["slope", "variance"] }
[model]
curve = "Line"
times = 3
covariance = { type = "RandomIntercept", variance = 1 }
[allocation]
subjects = 10
variances = true
"""


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, text=STUDY, code=0):
        (tmp_path / "s.toml").write_text(text)
        assert main(shlex.split(line)) == code
        return capsys.readouterr()[code > 0]

    printed = json.loads(run("allocate s.toml --format json --save a.json --plot a.png"))
    wanted = cd.read_study("s.toml").allocate(10, variances=True)
    assert (printed["schedules"], printed["subjects"]) == (
        wanted.schedules.tolist(),
        wanted.subjects.tolist(),
    )
    assert "The allocation meets its constraints" in run("verify a.json")
    assert (
        run("allocate s.toml --subjects 7 --schedule 1 1 0 --format csv")
        .splitlines()[1]
        .startswith(",7,1.0,1,1,0,")
    )
    own = STUDY + "own = [{ schedule = [1, 1, 0], subjects = 4 }, { schedule = [0, 1, 1], subjects = 6 }]"
    assert "Its actual efficiency, against the best allocation found, is " in run("allocate s.toml", own)
    assert "allocation.variances: 1 is not true or false" in run(
        "allocate s.toml", STUDY.replace("true", "1"), 2
    )
    assert "at the top of the file" in run("allocate s.toml", STUDY + "items = 3", 2)


@pytest.mark.parametrize("listed", [True, False])
def test_subjects_who_leave_before_the_first_time_count_as_enrolled(listed, tmp_path, monkeypatch):
    if not listed:
        monkeypatch.setattr(
            solving, "candidates_of", functools.partial(solving.candidates_of, generated=True)
        )
    arms = {
        arm: cd.Model(cd.Line(), 3, cd.RandomIntercept(0.5), 1, [kept] * 3)
        for arm, kept in [("a", 1), ("b", 0.25)]
    }
    allocation = cd.Problem(cd.Groups(arms), 2, cd.COptimal(GAIN)).allocate(90, choose_shares=True)
    assert allocation.subjects.tolist() == [30, 60]  # in the ratio of the arms' standard deviations
    assert allocation.value == pytest.approx(90 * allocation.standard_errors(of=GAIN)[GAIN] ** 2)
    allocation.save(tmp_path / "a.json")
    assert cd.load(tmp_path / "a.json") == allocation


def test_the_value_with_variances_counts_those_who_never_come():
    model = cd.Model(cd.Line(), 3, cd.RandomIntercept(0.5), 1, [0.5, 0.4, 0.3])
    allocation = cd.Problem(model, 3).allocate(variances=True)
    assert allocation.value == pytest.approx(np.linalg.slogdet(allocation.information)[1])


def test_own_shares_on_a_schedule_that_two_arms_follow_are_kept():
    best = cd.Problem(cd.Groups({"a": GROWTH, "b": GROWTH}), 2, constraints=ONCE).allocate(max_schedules=2)
    rows = [[1, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 1]] * 2
    own = best.certify(rows, [0.4, 0.1, 0.1, 0.4], list("aabb"))
    assert (own.schedules.tolist(), own.shares) == (rows, pytest.approx([0.4, 0.1, 0.1, 0.4]))


def test_a_tiny_count_does_not_buy_a_false_claim(tmp_path):
    problem = cd.Problem(cd.Model(cd.Line(), 5), None, cd.COptimal([1, 0]), cd.Budget(10))
    path = tmp_path / "a.json"
    single_items = problem.allocate(schedules=np.eye(5, dtype=int))
    single_items.save(path)
    assert cd.load(path) == single_items
    data = json.loads(path.read_text())
    data["allocation"]["question"]["schedules"] = None  # the claim is then against schedules of 10 items too
    assert failing_step(data, path) == "ceilings"
    data["counts"][1] = 1e-26
    assert failing_step(data, path) == "rounding"


@pytest.mark.parametrize("asked", [{"subjects": 12}, {"max_schedules": 2}, {}])
@pytest.mark.parametrize("proof", [None, {}, "left out"])
def test_without_verifying_the_proof_is_ignored(asked, proof, tmp_path):
    allocation = PAIRS.allocate(**asked)
    path = tmp_path / "a.json"
    allocation.save(path)
    data = json.loads(path.read_text()) | {"proof": proof}
    path.write_text(json.dumps({key: value for key, value in data.items() if value != "left out"}))
    assert cd.load(path, verify=False).value == pytest.approx(allocation.value)


@pytest.mark.parametrize(
    "arguments",
    [
        {"max_schedules": 10**30},
        {"subjects": [1, [2]]},
        {"schedules": [[1, [2], 1]]},
        {"gap": np.ones(2)},
        {"time_limit": np.ones(2)},
    ],
)
def test_odd_arguments_get_our_error(arguments):
    with pytest.raises(cd.InputError, match=next(iter(arguments))):
        PAIRS.allocate(**arguments)
