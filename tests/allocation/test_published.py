"""Allocations from other software and from papers, and closed forms."""

import itertools
import math

import numpy as np
import oracle
import pytest

import cvxdesign as cd

ONCE = cd.Bounds(upper=1)
#: Warfarin's typical CL, V and ka.
TYPICAL = np.array([0.15, 8, 1])
#: Their variances between subjects, relative to their squares.
OMEGA = np.array([0.07, 0.02, 0.6])


def concentration(t, CL, V, ka):
    return 70 / V * ka / (ka - CL / V) * (np.exp(-CL / V * t) - np.exp(-ka * t))


def warfarin(times, added=0):
    """The benchmark of Nyberg et al. (2015), with a proportional error of 10%."""
    curve = cd.Curve(concentration, CL=0.15, V=8, ka=1)
    effects = cd.RandomCoefficients(np.diag(OMEGA * TYPICAL**2))
    return cd.Model(curve, times, effects, (0.1 * curve.mean(times)) ** 2 + added)


WARFARIN = cd.Problem(warfarin([0.5, 1, 2, 3, 6, 12, 24, 36, 48, 72, 96, 120]), 3, constraints=ONCE)


def wedge(periods, treated, covariance, error_variance, retention=None, shares=None):
    """A fixed effect for each period, and sequences with the last so many periods treated."""
    names = [*(f"period{k}" for k in range(periods)), "effect"]
    arms = {
        str(k): cd.Model(
            cd.Regressors(np.c_[np.eye(periods), np.arange(periods) >= periods - k], names),
            periods,
            covariance,
            error_variance,
            retention,
        )
        for k in treated
    }
    return cd.Problem(cd.Groups(arms, shares, names), periods, cd.COptimal("effect"), ONCE)


def sizes(allocation):
    amounts = allocation.shares if allocation.subjects is None else allocation.subjects
    return [
        dict(zip(allocation.groups, amounts, strict=True)).get(arm, 0)
        for arm in allocation.problem.model.models
    ]


def test_warfarin_beats_pfim(tmp_path):
    allocation = WARFARIN.allocate(variances=True)
    assert allocation.status == "optimal"
    visits = [allocation.times[row > 0].tolist() for row in allocation.schedules]
    assert visits == [[0.5, 3, 6], [0.5, 6, 120], [0.5, 96, 120], [6, 12, 120]]
    assert allocation.shares == pytest.approx([0.18001, 0.56846, 0.00623, 0.24530], abs=1e-3)
    # PFIM 7.0 has 32 subjects, relative variances, and the error's standard deviation.
    log_det = allocation.value + 7 * math.log(32) + 4 * np.log(TYPICAL).sum() + 2 * math.log(20)
    assert 0 < log_det - 45.2674674649736 < 1e-6
    assert np.linalg.slogdet(allocation.information)[1] == pytest.approx(allocation.value, abs=1e-9)
    assert "The best single schedule is 84.6% as efficient" in str(allocation)
    whole = WARFARIN.allocate(32, variances=True)
    assert (whole.status, whole.subjects.tolist()) == ("optimal", [6, 18, 8])
    whole.save(tmp_path / "a.json")
    assert cd.load(tmp_path / "a.json") == whole


def test_three_groups_have_popeds_precision():
    times = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])
    schedules = [[0.5, 6, 72], [1, 24, 120], [2, 36]]
    best = cd.Problem(warfarin(times, 0.25), None, "D", [ONCE, cd.MaxVisits(3)]).allocate(32)
    own = best.certify([np.isin(times, each) * 1 for each in schedules], [12, 12, 8])
    errors = np.array(list(own.standard_errors().values()))
    assert 100 * errors / TYPICAL == pytest.approx(
        [5.87971933650358, 4.16817802938275, 16.0027884949252], rel=1e-6
    )
    assert (best.status, own.status, own.method) == ("optimal", "feasible", "given")
    assert own.certificate.efficiency_bound == pytest.approx(math.exp((own.value - best.value) / 3), rel=1e-8)


@pytest.mark.parametrize(
    ("icc", "clusters", "variance"),
    [  # Grayling, Mander and Wason, arXiv:1710.03496, Table 1
        (0.0018484288354898336, [5, 0, 0, 0, 0, 0, 5], 0.007393715341959336),
        (0.0070921985815602835, [4, 0, 1, 0, 1, 0, 4], 0.009109245884572846),
        (0.047619047619047616, [2, 1, 1, 2, 1, 1, 2], 0.014765596160944996),
    ],
)
def test_stepped_wedges(icc, clusters, variance):
    allocation = wedge(6, range(7), cd.RandomIntercept(icc), (1 - icc) / 10).allocate(10, choose_shares=True)
    assert (allocation.status, sizes(allocation)) == ("optimal", clusters)
    assert (
        allocation.value / 10
        == pytest.approx(variance)
        == allocation.standard_errors(of="effect")["effect"] ** 2
    )


def test_a_cohort_wedge():
    xi = 9 * 0.001 + 0.25
    psi = 1 + 9 * 0.049 - 0.25
    problem = wedge(6, range(1, 6), cd.RandomIntercept(xi / 10), psi / 10)
    shares, whole = (problem.allocate(n, choose_shares=True) for n in (None, 10))
    assert sizes(shares) == pytest.approx(
        np.array([psi + 3 * xi, *[2 * xi] * 3, psi + 3 * xi]) / (2 * psi + 12 * xi)
    )
    assert sizes(whole) in ([4, 1, 1, 1, 3], [3, 1, 1, 1, 4])
    assert whole.value / 10 == pytest.approx(0.018025953045223475)
    assert shares.status == whole.status == "optimal"


def test_the_power_of_swcrtdesign():
    allocation = wedge(5, [4, 3, 2, 1], cd.RandomIntercept(0.05), 0.095, shares=[7, 5, 5, 7]).allocate(24)
    assert (allocation.status, sizes(allocation)) == ("optimal", [7, 5, 5, 7])
    assert allocation.power("effect", 0.25) == pytest.approx(0.766953276411208)
    assert allocation.detectable_effect("effect", power=0.766953276411208) == pytest.approx(0.25)
    assert allocation.subjects_for_power("effect", 0.25, 0.7669) == 24


def test_moerbeeks_wedge_with_attrition():
    allocation = wedge(5, [4, 3, 2, 1], cd.AR1(1, 0.4), 0, 0.8 ** np.arange(5)).allocate(choose_shares=True)
    assert sizes(allocation) == pytest.approx([0.3707497, 0.1736430, 0.1486544, 0.3069530], abs=1e-6)
    assert (allocation.status, allocation.value) == ("optimal", pytest.approx(2.349568137097625))
    assert f"is {2.349568137 / 2.450637166:.1%} as efficient" in str(allocation)


def test_neymans_allocation():
    arms = cd.Groups({"a": cd.Model(cd.Ratio(), [1], None, 1), "b": cd.Model(cd.Ratio(), [1], None, 9)})
    allocation = cd.Problem(arms, 1, cd.COptimal("b.slope - a.slope")).allocate(choose_shares=True)
    assert (*allocation.shares, allocation.value) == pytest.approx((0.25, 0.75, 16))


@pytest.mark.parametrize("method", ["auto", "lmi", "socp"])
def test_single_visits_give_the_classical_design(method):
    allocation = cd.Problem(cd.Model(cd.Polynomial(2), np.linspace(-1, 1, 9)), 1).allocate(method=method)
    assert allocation.times[allocation.schedules.argmax(axis=1)].tolist() == [-1, 0, 1]
    assert (allocation.status, allocation.method) == ("optimal", method.replace("auto", "newton"))
    assert allocation.shares == pytest.approx(1 / 3)
    assert "No single schedule can estimate" in str(allocation)


@pytest.mark.parametrize("criterion", ["D", "A", "E", cd.COptimal("variance")], ids=str)
@pytest.mark.parametrize("most", [None, 1])
def test_variances_equal_enumeration(criterion, most, tmp_path):
    model = cd.Model(cd.Line(), [0, 1, 3], cd.RandomIntercept(0.7), 1.3, [1, 0.8, 0.5])
    problem = cd.Problem(model, 3, criterion)
    Q = np.eye(4) if isinstance(criterion, str) else np.eye(4)[:, [2]]
    columns = [
        oracle.schedule_information(model, n, [np.ones((3, 3))])[0] for n in oracle.whole_designs(problem)
    ]
    mixed = [sum(each) / 3 for each in itertools.combinations_with_replacement(columns, 3)]
    best = oracle.matrix_loss(np.array(columns if most else mixed), Q, problem.criterion).min()
    allocation = problem.allocate(3, variances=True, max_schedules=most)
    assert (allocation.status, allocation.value) == (
        "optimal",
        pytest.approx(-4 * math.log(best) if criterion == "D" else best),
    )
    assert oracle.matrix_loss(allocation.information[None], Q, problem.criterion)[0] == pytest.approx(best)
    assert list(allocation.standard_errors()) == ["intercept", "slope", "variance", "error_variance"]
    allocation.save(tmp_path / "a.json")
    assert cd.verify(tmp_path / "a.json") == allocation.certificate.efficiency_bound


def test_maximin_measures_each_model_against_its_own_mixture():
    base = cd.Model(cd.Exponential(0, 1, 1), 5, cd.RandomIntercept(0.5))
    models = cd.Maximin.from_grid(base, {"rate": [0.3, 2]})
    allocation = cd.Problem(models, 2).allocate()
    pairs = zip(allocation.information, models.models, strict=True)
    own = [
        math.exp((np.linalg.slogdet(M)[1] - cd.Problem(each, 2).allocate().value) / 3) for M, each in pairs
    ]
    assert allocation.certificate.efficiencies == pytest.approx(own, rel=1e-6) == [allocation.value] * 2
