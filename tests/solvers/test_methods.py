import sys

import cases
import cvxpy as cp
import numpy as np
import oracle
import pytest
import table1

import cvxdesign as cd


@pytest.mark.parametrize(("solver", "count"), [("CLARABEL", 60), ("SCS", 20)])
def test_the_lmi_certifies_settings_of_table_1(solver, count):
    for setting in table1.sample(count, seed=7):
        result = table1.problem(setting).solve("lmi", solver)
        assert result.certificate.efficiency_bound >= 1 - 1e-9
        assert result.steps <= 10
        assert not ((result.counts > 0) & (result.counts < 1e-6)).any()


@pytest.mark.parametrize("method", ["lmi", "socp"])
def test_the_raw_answer_has_an_honest_bound(method):
    problem = cases.example()
    raw = problem.solve(method, polish=False)
    assert (raw.steps, raw.status) == (0, "feasible")
    assert 1 - 1e-4 < raw.certificate.efficiency_bound <= problem.efficiency(raw)
    assert "not polished" in str(raw)


@pytest.mark.parametrize("failure", [cp.SolverError("no progress"), BaseException("panic"), None])
def test_no_other_method_stands_in_for_a_failed_solver(monkeypatch, failure):
    def fail(*_, **__):
        if failure is not None:
            raise failure

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(cd.SolverError, match=r"CLARABEL .*solver='SCS'"):
        cases.example().solve()


@pytest.mark.parametrize("method", ["lmi", "socp"])
@pytest.mark.parametrize("criterion", ["D", "A", cd.DOptimal("rate")])
def test_users_can_add_constraints_in_cvxpy(method, criterion):
    program = cases.example(criterion=criterion).to_cvxpy(method)
    cp.Problem(program.objective, [*program.constraints, program.counts[0] <= 12]).solve("CLARABEL")
    assert program.counts.value[0] == pytest.approx(12, abs=1e-3)  # the added constraint binds
    bounded = cases.example(criterion=criterion, constraints=cd.Bounds(upper=[12, *[None] * 6]))
    assert program.value == pytest.approx(bounded.solve().value, rel=1e-5)
    assert bounded.certify(program.counts.value).certificate.efficiency_bound > 1 - 1e-3


def test_without_cvxpy_the_error_names_a_method_that_works(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(cd.SolverError, match=r"needs CVXPY.*method='newton'"):
        cases.example().solve()


def test_auto_leaves_the_lmi_where_it_stops_being_quick():
    def large(times, criterion="D"):
        return cd.Problem(cd.Model(cd.Exponential(0, 1, 0.05), times, cd.AR1(0.5, 0.6)), 500, criterion)

    assert [large(times).solve().method for times in (7, 60)] == ["lmi", "newton"]
    for criterion in "EG":
        result = large(60, criterion).solve()
        assert (result.method, result.status) == ("epigraph", "optimal")
    with pytest.raises(cd.InputError, match=r"GB .* method='newton'"):
        large(1000).solve("lmi")
    with pytest.raises(cd.InputError, match="needs a smooth criterion"):
        large(7, "E").solve("newton")
    with pytest.raises(cd.InputError, match="cannot express"):
        large(7, "E").solve("socp")


@pytest.mark.parametrize("criterion", ["D", "I"])
@pytest.mark.parametrize(
    "covariance",
    [
        None,
        cd.AR1(0.5, 0.6),
        cd.ContinuousAR1(2, 0.99),
        cd.CompoundSymmetry(1, 0.5),
        cd.RandomSlope(0.01 * np.eye(2)),
    ],
)
def test_structured_covariances_at_many_times(covariance, criterion):
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200))
    problem = cd.Problem(cd.Model(cd.Exponential(0, 1, 0.02), times, covariance), 2000, criterion)
    result = problem.solve()
    loss = oracle.loss_function(problem)
    assert result.certificate.efficiency_bound >= 1 - 1e-9
    assert result.steps < 25
    # No move of items towards another time helps, by the defining formula.
    moved = 0.999 * result.counts + 2 * np.eye(200)[::8]
    assert loss(moved).min() >= loss(result.counts[None])[0] * (1 - 1e-9)


def test_a_thousand_times_are_certified():
    result = cd.Problem(cd.Model(cd.Exponential(0, 1, 0.006), 1000, cd.AR1(0.5, 0.6)), 10_000).solve()
    assert result.certificate.efficiency_bound >= 1 - 1e-9
