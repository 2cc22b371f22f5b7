"""Standard errors, power and sample sizes that include what is known."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import cvxdesign as cd

ARM = cd.Model(cd.Line(1, 0.5), [0, 1, 2, 3], cd.RandomSlope.from_sd(2, 0.5), 1.5, dropout=0.2)
TRIAL = cd.Groups({"a": ARM, "b": ARM})
SLOPES = "b.slope - a.slope"
ONCE = [1, 1, 1, 1]


def test_figures_are_those_of_the_sum_of_the_informations():
    first = cd.Problem(ARM).certify([3, 0, 1, 0])
    known = [(first, 50), {"intercept": cd.Normal(1, 0.2)}]
    second = cd.Problem(ARM, 4, constraints=cd.Bounds(upper=1), known=known, subjects=30).certify(ONCE)
    before = 50 * ARM.information([3, 0, 1, 0]) + np.diag([25, 0])
    sizes = np.array([5, 30, 4000])
    errors = np.array(
        [np.sqrt(np.diag(np.linalg.inv(before + size * ARM.information(ONCE)))) for size in sizes]
    )
    assert pytest.approx(errors, rel=1e-10) == np.array(list(second.standard_errors(sizes).values())).T
    shift = 0.2 / errors[:, 1]
    power = norm.cdf(shift - norm.isf(0.025)) + norm.cdf(-shift - norm.isf(0.025))
    assert second.power("slope", 0.2, sizes) == pytest.approx(power)
    assert second.detectable_effect("slope", 30, power[1]) == pytest.approx(0.2)
    assert second.subjects_for_power("slope", 0.2, power[1] - 1e-9) == 30
    assert pickle.loads(pickle.dumps(second.problem)) == second.problem


@pytest.mark.parametrize("test", ["z", "t"])
@pytest.mark.parametrize(
    ("target", "arguments"),
    [
        (SLOPES, {}),
        ([SLOPES, "b(3) - a(3)"], {}),
        ([SLOPES, "b(3) - a(3)"], {"require": "all"}),
    ],
)
def test_more_of_the_same_design_fills_up_to_the_whole_size(target, arguments, test):
    whole = cd.sample_size(TRIAL, target, 0.6, test=test, **arguments)
    further = cd.sample_size(TRIAL, target, 0.6, test=test, known=(ONCE, 40), **arguments)
    assert further.subjects == whole.subjects - 40
    assert further.power == pytest.approx(whole.power, abs=1e-6)


def test_the_earlier_subjects_have_the_effect_too():
    arm = cd.Model(cd.Line(0, 0), 3, cd.RandomIntercept(0.2), response=cd.Poisson())
    trial = cd.Groups({"a": arm, "b": arm})
    whole = cd.sample_size(trial, SLOPES, -0.4)
    for design in (1, [1, 1, 1], cd.Problem(trial).certify([1, 1, 1]), whole):
        assert cd.sample_size(trial, SLOPES, -0.4, known=(design, 60)).subjects == whole.subjects - 60


def test_the_same_holds_in_whole_clusters():
    arm = cd.Model(cd.Line(), 4, cd.RandomSlope.from_sd(2, 0.5), 1.5, clusters=cd.Clusters(10, icc=0.1))
    trial = cd.Groups({"a": arm, "b": arm})
    whole = cd.sample_size(trial, SLOPES, 0.4)
    assert cd.sample_size(trial, SLOPES, 0.4, test="t", known=(ONCE, 60)).subjects == whole.subjects - 60


def test_earlier_subjects_without_the_models_clusters_get_a_warning():
    first = cd.Problem(ARM).certify([2, 2, 2, 2])
    pilot = cd.fit(cd.simulate(first, 60, seed=1), cd.Line(), "intercept+slope")
    clustered = cd.Model(ARM.curve, ARM.times, ARM.covariance, 1.5, clusters=cd.Clusters(10, icc=0.1))
    for known in (pilot, (first, 60)):
        with pytest.warns(cd.DesignWarning, match="independent, but the model has clusters"):
            study = cd.sample_size(clustered, "slope", 0.2, known=known)
        assert "taken to be in no clusters" in " ".join(str(study).split())


def test_a_fit_brings_the_covariance_of_its_estimates(tmp_path):
    data = cd.simulate(cd.Problem(TRIAL).certify([2, 2, 2, 2]), 80, seed=1)
    pilot = cd.fit(data, cd.Line(), "intercept+slope", group="group")
    second = cd.Problem(pilot.model(), 4, known=pilot, subjects=40).certify(ONCE)
    for name, error in second.standard_errors(1e-9).items():
        assert error == pytest.approx(pilot.standard_errors[name])
    further = cd.sample_size(pilot.model(), SLOPES, 0.3, known=pilot)
    assert "a fit to 80 subjects" in " ".join(str(further).split())
    assert "false positives" not in " ".join(str(further).split())
    assert "false positives" in " ".join(str(cd.sample_size(pilot.model(), SLOPES, known=pilot)).split())
    further.save(tmp_path / "size.json")
    assert cd.load(tmp_path / "size.json") == further


def test_what_is_known_can_make_a_target_estimable(tmp_path):
    last_only = cd.Model(cd.Line(), [4], cd.RandomIntercept(1))
    problem = cd.Problem(last_only, 1, known={"intercept": cd.Normal(0, 0.5)}, subjects=8)
    best = problem.solve_exact()
    assert best.standard_errors(8)["slope"] == pytest.approx(np.sqrt(2 / 8 + 0.25) / 4)
    best.save(tmp_path / "design.json")
    assert cd.verify(tmp_path / "design.json") > 1 - 1e-9
    with pytest.raises(cd.InputError, match="too small"):  # the intercept's own uncertainty stays
        best.subjects_for_power("slope", 0.3)
    with pytest.raises(cd.InputError, match='Use test="z"'):
        best.power("slope", 1, 8, test="t")


def test_a_singular_earlier_design_adds_no_rank_through_rounding():
    model = cd.Model(cd.Polynomial(2), [0.1, 0.7, 1.3], cd.RandomIntercept(1))
    second = cd.Problem(model, 2, cd.COptimal("mean(0.7)"), known=([0, 2, 0], 30), subjects=30).solve_exact()
    assert second.counts.tolist() == [0, 2, 0]
    assert second.value == pytest.approx(1.5 / 2)


def test_calendar_years_lose_no_precision():
    model = cd.Model(cd.Polynomial(2), range(2020, 2025), cd.RandomIntercept(1))
    centred = cd.Model(cd.Polynomial(2), range(-2, 3), cd.RandomIntercept(1))
    designs = [
        cd.Problem(each, 10, known=([5, 1, 0, 0, 1], 60), subjects=30).solve() for each in (model, centred)
    ]
    assert designs[0].counts == pytest.approx(designs[1].counts, abs=1e-4)


def test_enough_knowledge_is_remarked_on():
    study = cd.sample_size(TRIAL, SLOPES, 0.6, known=(ONCE, 400))
    assert study.subjects == 2
    assert "already" in study.cautions[0]


GRID = cd.Model(cd.Unstructured(), [0, 4], cd.RandomIntercept(1))


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (ARM, {"known": {"slope": cd.Normal(0, 1)}}, "subjects is not"),
        (ARM, {"subjects": 20}, "no use without known"),
        (ARM, {"known": {"slop": cd.Normal(0, 1)}, "subjects": 20}, "'slop'.*Did you mean 'slope'"),
        (ARM, {"known": {"slope": 0.5}, "subjects": 20}, "not a normal prior"),
        (ARM, {"known": {"slope": cd.Uniform(0, 1)}, "subjects": 20}, "not a normal prior"),
        (ARM, {"known": (ONCE, -5), "subjects": 20}, "subjects=-5"),
        (ARM, {"known": ([0, 0, 0, 0], 5), "subjects": 20}, "without any items"),
        (ARM, {"known": "pilot.csv", "subjects": 20}, "Give a Fit"),
        (ARM, {"known": ([1, 2], 5), "subjects": 20}, "known has no schedule"),
        (ARM, {"known": (cd.Problem(TRIAL).certify(ONCE), 9), "subjects": 20}, "which the model lacks"),
        (ARM, {"known": [], "subjects": 20}, "empty"),
        (ARM, {"known": cd.Problem(ARM).certify(ONCE), "subjects": 20}, r"\(design, 40\)"),
        (
            TRIAL,
            {"known": (cd.Problem(ARM).certify(ONCE), 9), "subjects": 20},
            "but the model has arms",
        ),
        (
            cd.Model(cd.Unstructured(), [0, 2, 4], cd.RandomIntercept(1)),
            {"known": (cd.Problem(GRID).certify([1, 1]), 9), "subjects": 20},
            "same names are others",
        ),
        (
            cd.Model(cd.Polynomial(3), 5),
            {"known": (cd.Problem(cd.Model(cd.Polynomial(2), 4)).certify(ONCE), 9), "subjects": 20},
            "mean something else",
        ),
    ],
)
def test_bad_knowledge_is_refused(model, arguments, words):
    with pytest.raises(cd.InputError, match=words):
        cd.Problem(model, 4, **arguments)
