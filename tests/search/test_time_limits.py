"""Whenever the time limit or Ctrl-C cuts a search short, it gives an allowed design and a true bound.

Small problems stand in for large ones here: every step counts as long, so the inner loops read the clock.
"""

import inspect
import itertools
import sys
import tracemalloc
from pathlib import Path

import cases
import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.allocation import solving
from cvxdesign.arrays import loss
from cvxdesign.design.statement import compiled
from cvxdesign.model import memory
from cvxdesign.search import exchange, visits
from cvxdesign.search.spread import spread_design
from cvxdesign.solvers import timing
from cvxdesign.support import highs, linalg

PACKAGE = str(Path(cd.__file__).parent)


def serial(rho, times=7, **options):
    return cd.Model(cd.Polynomial(2), times, cd.RandomIntercept(0.5) + cd.AR1(1, rho), **options)


def bank():
    items = cd.ItemBank([-1, 0, 1], [1, 1.5, 0.8], stock=2)
    return cd.Model(cd.Line(-0.5, 0.4), 3, cd.RandomIntercept(0.5), retention=[1, 0.9, 0.7], response=items)


def rivals(times=7):
    return [serial(0.2, times), serial(0.9, times)]


#: Each entry builds its problem anew, since a problem keeps its fractional optimum.
PROBLEMS = {
    "dropout": lambda: cd.Problem(serial(0.6, retention=np.linspace(1, 0.6, 7)), 7, "A"),
    "paths": lambda: cd.Problem(serial(0.6, 9), 4, "D", [cd.Bounds(upper=1), cd.MinGap(2)]),
    "bank": lambda: cd.Problem(bank(), 4),
    "budget": lambda: cd.Problem(cd.Bayesian(rivals(5)), None, "E", [cd.Budget(10, 1, 2)]),
    "maximin": lambda: cd.Problem(cd.Maximin(rivals()), 6, "A"),
    "maximin paths": lambda: cd.Problem(cd.Maximin(rivals()), 5, "D", [cd.MaxVisits(3)]),
    "maximin lattice": lambda: cd.Problem(cd.Maximin(rivals(4)), 14, "G", [cd.MultipleOf(2)]),
}


@pytest.fixture
def long_steps(monkeypatch):
    monkeypatch.setattr(timing, "LONG_STEP_FLOATS", 0)
    monkeypatch.setattr(visits, "MIN_POINTS", 0)
    monkeypatch.setattr(visits, "POINTS_PER_VISIT", 2)


class Enumeration:
    """Checks results against all whole-number designs of a problem."""

    def __init__(self, problem, folder):
        own_optima = None
        if isinstance(problem.model, cd.Maximin) and not oracle.needs_whole_numbers(problem):
            rest = problem.items, problem.criterion, problem.constraints
            own_optima = [cd.Problem(model, *rest).solve("epigraph").counts for model in problem.model.models]
        self.problem = problem
        self.loss = oracle.loss_function(problem, own_optima)
        self.least = self.loss(oracle.whole_designs(problem)).min()
        self.path = folder / "result.json"

    def check(self, result):
        design = result.counts.reshape(1, -1)
        assert oracle.allowed(self.problem, design, True)[0]
        assert result.certificate.efficiency_bound <= self.least / self.loss(design)[0] + 1e-9
        assert result.stopped or result.status == "optimal"
        assert result.stopped is None or f"stopped by {result.stopped}" in str(result)
        result.save(self.path)
        assert cd.load(self.path) == result


def readings_of(work, clock):
    before = clock.seconds
    work()
    return round((clock.seconds - before) / clock.tick)


def interrupted(work, call):
    """The answer of `work` with Ctrl-C at this call of a function of the package, and the number of calls."""
    calls = itertools.count()

    def trace(frame, event, _):
        code = frame.f_code
        # Python drops an exception that is raised while it discards a generator.
        is_function = code.co_filename.startswith(PACKAGE) and not code.co_flags & inspect.CO_GENERATOR
        if is_function and next(calls) == call:
            raise KeyboardInterrupt

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        return work(), next(calls)
    finally:
        sys.settrace(earlier)


def spread_over(first, last, count):
    """About so many whole numbers, closer together at the start, where the stages are short."""
    return np.unique(np.geomspace(first + 1, last + 1, count).astype(int) - 1).tolist()


@pytest.mark.parametrize("moments", [3, pytest.param(25, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_bound_is_true_whenever_the_time_runs_out(name, moments, long_steps, steady_clock, tmp_path):
    enumeration = Enumeration(PROBLEMS[name](), tmp_path)
    readings = 100 if moments < 10 else readings_of(PROBLEMS[name]().solve_exact, steady_clock)
    for reading in spread_over(0, readings, moments):
        result = PROBLEMS[name]().solve_exact(reading * steady_clock.tick)
        enumeration.check(result)
        assert reading > 10 or result.stopped == "the time limit"


@pytest.mark.parametrize("moments", [2, pytest.param(25, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_bound_is_true_whenever_ctrl_c_comes(name, moments, long_steps, tmp_path):
    enumeration = Enumeration(PROBLEMS[name](), tmp_path)
    calls = 2000 if moments < 10 else interrupted(PROBLEMS[name]().solve_exact, None)[1] - 50
    for call in np.linspace(20, calls, moments).astype(int).tolist():
        result, _ = interrupted(PROBLEMS[name]().solve_exact, call)
        assert result.stopped == "an interrupt"
        enumeration.check(result)


@pytest.mark.parametrize("name", ["dropout", "maximin"])
def test_a_relaxation_that_was_cut_short_is_not_kept(name, long_steps, steady_clock):
    problem = PROBLEMS[name]()
    assert problem.solve_exact(12 * steady_clock.tick).nodes == 0
    fresh = PROBLEMS[name]()
    assert problem.solve("epigraph") == fresh.solve("epigraph")
    assert problem.solve_exact() == fresh.solve_exact()


def test_the_timer_changes_no_search_that_finishes(monkeypatch):
    untimed = PROBLEMS["bank"]().solve_exact()
    monkeypatch.setattr(timing, "LONG_STEP_FLOATS", 0)
    assert PROBLEMS["bank"]().solve_exact() == untimed


def test_a_large_relaxation_ends_at_the_time_limit(steady_clock):
    steady_clock.tick = 0.25
    result = cd.Problem(serial(0.9, 400), 8, constraints=[cd.Bounds(upper=1)]).solve_exact(2)
    assert (result.stopped, result.nodes, result.counts.sum()) == ("the time limit", 0, 8)
    assert 0 < result.certificate.efficiency_bound < 1


def test_many_models_need_no_search_each_once_the_time_is_up(tmp_path):
    models = cd.Maximin([serial(rho, 5) for rho in np.linspace(0.1, 0.9, 11)])
    problem = cd.Problem(models, 5, constraints=[cd.MaxVisits(3)])
    Enumeration(problem, tmp_path).check(problem.solve_exact(0))


@pytest.mark.parametrize("gap", [1, 8.5])  # the second leaves no time to spare
def test_a_min_gap_gives_a_design_even_if_highs_finds_none(gap, monkeypatch):
    monkeypatch.setattr(highs, "run_here", lambda *_, **__: highs.MilpResult(highs.OUT_OF_TIME))
    monkeypatch.delattr(highs, "run_in_child")
    model = cd.Model(cd.Line(), np.arange(0, 60, 0.5), cd.RandomIntercept(1))
    result = cd.Problem(model, 8, constraints=[cd.Bounds(upper=1), cd.MinGap(gap)]).solve_exact(0)
    times = result.times[result.counts > 0]
    assert len(times) == 8
    assert np.diff(times).min() >= gap


@pytest.mark.parametrize(
    "limit", ["none", "MaxVisits", "MinGap", "MinPerVisit", "MultipleOf", "Budget", "all"]
)
def test_spread_designs_meet_the_usual_constraints(limit):
    constraints = {
        "MaxVisits": cd.MaxVisits(5),
        "MinGap": cd.MinGap(6),
        "MinPerVisit": cd.MinPerVisit(7),
        "MultipleOf": cd.MultipleOf(4),
        "Budget": cd.Budget(90, 1, 6),
        "Bounds": cd.Bounds(lower=[3] + [0] * 39, upper=20),
    }
    chosen = [each for name, each in constraints.items() if limit in (name, "all")]
    problem = cd.Problem(serial(0.5, 40), 60, constraints=chosen)
    design = spread_design(compiled(problem).region, np.ones(40))
    assert oracle.allowed(problem, design[None], True)[0]
    assert design[0] > 0
    assert design[-6:].any()


def test_a_design_that_is_hurried_still_estimates_the_targets(long_steps):
    # Only the second time tells the two parameters apart, and evenly spread visits miss it.
    model = cd.Model(cd.Regressors([[1, 0], [1, 1], *[[1, 0]] * 7]), 9)
    assert cd.Problem(model, 2, constraints=[cd.Bounds(upper=[0, *[1] * 8])]).solve_exact(0).counts[1] == 1
    model = cd.Model(cd.Regressors([*[[1, 0]] * 5, [1, 1], *[[1, 0]] * 3]), 9)
    assert cd.Problem(model, 2).solve_exact(0).counts[5] == 1


@pytest.mark.parametrize("seed", [1, 19, 164])  # exchanges alone reach no usable design in these
def test_a_hurried_design_estimates_the_targets_under_awkward_constraints(seed, long_steps, tmp_path):
    problem = cases.problem(seed, cases.CRITERIA[seed % 7], cases.KINDS[seed % 5], cases.mixture(seed))
    Enumeration(problem, tmp_path).check(problem.solve_exact(0))


def test_too_many_arms_are_refused_at_once():
    arms = dict.fromkeys(map(str, range(1001)), cases.example().model)
    with pytest.raises(cd.InputError, match="models has 1,001 arms; the limit is 1,000"):
        cd.Groups(arms)
    del arms["0"]
    assert len(cd.Groups(arms).models) == 1000


@pytest.mark.parametrize("name", ["total", "visits", "budget", "bank"])
def test_the_memory_that_is_counted_for_exchanges_covers_what_they_take(name, monkeypatch):
    model = cd.Model(cd.Line(), 120)
    if name == "bank":
        model = cd.Model(cd.Line(0, 0.1), 20, response=cd.ItemBank(np.linspace(-1, 1, 6)))
    limits = {"total": [], "visits": [cd.MaxVisits(119)]}.get(name, [cd.Budget(2000, 1, 3)])
    problem = compiled(cd.Problem(model, 238 if name in ("total", "visits") else None, constraints=limits))
    design = problem.region.tied(np.append(np.full(problem.points.size - 1, 2.0), 0))
    counted = []
    monkeypatch.setattr(memory, "require", lambda floats, *_: counted.append(8 * floats))
    tracemalloc.start()
    exchange.allowed_moves(problem.region, design)
    taken = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert taken <= max(counted) <= 3 * taken


@pytest.mark.parametrize("retention", [None, np.linspace(1, 0.5, 48)])
def test_the_shortcuts_for_large_matrices_change_no_result(retention, monkeypatch, tmp_path):
    def certified():
        problem = cd.Problem(
            cd.Bayesian([serial(rho, 48, retention=retention) for rho in (0.5, 0.9)]), 9, "A"
        )
        return problem.certify(np.bincount([0, 0, 0, 9, 20, 20, 33, 47, 47]))

    plain = certified()
    monkeypatch.setattr(loss, "_LARGE_INFORMATION", 0)
    monkeypatch.setattr(linalg, "_LARGE_MATRIX", 0)
    short = certified()
    assert short.value == pytest.approx(plain.value, rel=1e-12)
    assert short.certificate.efficiency_bound == pytest.approx(plain.certificate.efficiency_bound, rel=1e-9)
    assert short.certificate.sensitivity == pytest.approx(plain.certificate.sensitivity, rel=1e-9)


def for_power(model, time_limit):
    return cd.plan_for_power(model, "slope", 0.3, subject_cost=20, constraints=FEW, time_limit=time_limit)


def line(rho):
    return cd.Model(cd.Line(0, 0.3), 4, cd.AR1(1, rho))


def for_budget(model, time_limit):
    return cd.plan_for_budget(
        model, 2000, subject_cost=20, visit_cost=2, constraints=FEW, time_limit=time_limit
    )


def allocated(model, time_limit, *subjects, **options):
    return cd.Problem(model, 2, constraints=[cd.Bounds(upper=1)]).allocate(
        *subjects, time_limit=time_limit, **options
    )


FEW = [cd.Bounds(upper=3)]
#: Each takes a time limit. The searches that finish are checked against enumeration in their own tests.
STUDIES = {
    "budget": lambda limit: for_budget(line(0.5), limit),
    "budget, arms": lambda limit: for_budget(cd.Groups({"a": line(0.2), "b": line(0.7)}, [1, 2**0.5]), limit),
    "budget, maximin": lambda limit: for_budget(cd.Maximin([line(0.1), line(0.9)]), limit),
    "power": lambda limit: for_power(line(0.5), limit),
    "mean power": lambda limit: for_power(cd.Bayesian([line(0.1), line(0.9)]), limit),
    "shares": lambda limit: allocated(serial(0.5), limit),
    "subjects": lambda limit: allocated(serial(0.5), limit, 7),
    "few schedules": lambda limit: allocated(serial(0.5), limit, 7, max_schedules=2),
    "maximin shares": lambda limit: allocated(cd.Maximin(rivals(5)), limit),
    "maximin subjects": lambda limit: allocated(cd.Maximin(rivals(5)), limit, 7),
}
QUICK_STUDIES = ("power", "subjects")


def check_against_the_best(name, result, best, path):
    """The bound of a plan or an allocation is at most its efficiency against the best one."""
    if isinstance(result, cd.Allocation):
        bound = result.certificate.efficiency_bound
        efficiency = np.exp((result.value - best.value) / 3)
        if "maximin" in name:  # the value of one that was cut short is only a floor, so it is judged anew
            efficiency = worst_efficiency(result) / worst_efficiency(best)
    else:
        bound = result.efficiency_bound
        efficiency = best.cost / result.cost if "power" in name else precision(result) / precision(best)
    assert 0 <= bound <= efficiency + 1e-6
    assert str(result)
    result.save(path)
    assert cd.load(path) == result


def worst_efficiency(allocation):
    efficiencies = []
    for model in allocation.problem.model.models:
        parts = [oracle.schedule_information(model, counts) for counts in allocation.schedules]
        log_det = np.linalg.slogdet(np.tensordot(allocation.shares, parts, 1))[1]
        efficiencies.append(np.exp((log_det - allocated(model, None).value) / 3))
    return min(efficiencies)


def precision(plan):
    """A study's D-efficiency up to a factor. For maximin it is the worst, against each model's own plan."""

    def under(model, study):
        information = oracle.information(model, study.design.counts[None])[0]
        return study.subjects * np.linalg.det(information) ** (1 / len(information))

    model = plan.design.problem.model
    if isinstance(model, cd.Maximin):
        return min(under(each, plan) / under(each, for_budget(each, None)) for each in model.models)
    return under(model, plan)


@pytest.mark.parametrize(
    ("name", "generated", "moments"),
    [
        *((name, False, 2) for name in QUICK_STUDIES),
        *(pytest.param(name, False, 5, marks=pytest.mark.thorough) for name in STUDIES),
        *(
            pytest.param(name, True, 5, marks=pytest.mark.thorough)
            for name in ("shares", "subjects", "maximin shares")
        ),
    ],
)
def test_plans_and_allocations_keep_a_true_bound_whenever_they_are_stopped(
    name, generated, moments, steady_clock, monkeypatch, tmp_path
):
    monkeypatch.setattr(timing, "LONG_STEP_FLOATS", 0)
    study = STUDIES[name]
    best = study(None)
    if generated:
        monkeypatch.setattr(solving, "_MOST_LISTED_NUMBERS", 0)
    quick = moments < 4
    readings = 30 if quick else readings_of(lambda: study(None), steady_clock)
    for reading in spread_over(0, readings, moments):
        check_against_the_best(name, study(reading * steady_clock.tick), best, tmp_path / "result.json")
    calls = 3000 if quick else interrupted(lambda: study(None), None)[1] * 0.97
    for call in np.geomspace(1000, calls, moments).astype(int).tolist():
        result, _ = interrupted(lambda: study(None), call)
        check_against_the_best(name, result, best, tmp_path / "result.json")
