import numpy as np
import pytest

import cvxdesign as cd

MODEL = cd.Model(cd.Exponential(0, 1, 1), 5, cd.AR1(0.5, 0.6))


def moment(prior, read, power):
    return prior.weights @ np.array([read(model) ** power for model in prior.models])


def test_gauss_nodes_have_the_moments_of_their_priors():
    priors = {"rate": cd.Normal(1, 0.2), "rho": cd.Uniform(0.2, 0.8), "variance": [0.5, 1]}
    prior = cd.Bayesian.from_prior(MODEL, priors, nodes=4)
    assert len(prior.models) == 32
    assert moment(prior, lambda m: m.curve.rate - 1, 6) == pytest.approx(15 * 0.2**6)
    assert moment(prior, lambda m: m.covariance.rho, 7) == pytest.approx((0.8**8 - 0.2**8) / (8 * 0.6))
    assert moment(prior, lambda m: m.covariance.variance, 1) == pytest.approx(0.75)


def test_many_dimensions_take_seeded_sobol_points():
    priors = {name: cd.Uniform(0.5, 0.9) for name in ("initial", "rate", "rho", "variance")}
    priors["plateau"] = cd.Normal(3, 0.3)
    first, again, other = (cd.Bayesian.from_prior(MODEL, priors, seed=seed) for seed in (1, 1, 2))
    assert len(first.models) == 1024
    assert first == again != other
    assert moment(first, lambda m: m.curve.plateau - 3, 2) == pytest.approx(0.09, rel=0.01)


@pytest.mark.parametrize(
    "priors", [{"rho": cd.Normal(0.9, 0.1)}, {"rate": cd.Normal(0.2, 1)}, {"variance": [1, -1]}]
)
def test_nodes_outside_the_range_are_named(priors):
    with pytest.raises(cd.InputError, match=f"outside a parameter's range, at {next(iter(priors))}="):
        cd.Bayesian.from_prior(MODEL, priors)


def test_names_that_two_parts_use_must_say_which():
    model = cd.Model(cd.Line(), 4, cd.AR1(1, 0.5) + cd.RandomIntercept(2))
    with pytest.raises(cd.InputError, match=r"covariance1\.variance, covariance2\.variance"):
        model.replace(variance=3)
    changed = model.replace({"covariance2.variance": 3}, slope=2, error_variance=4)
    assert changed == cd.Model(cd.Line(0, 2), 4, cd.AR1(1, 0.5) + cd.RandomIntercept(3), 4)


def test_groups_change_one_arm_or_all():
    groups = cd.Groups({"a": MODEL, "b": MODEL}, {"b": 3, "a": 1}, shared=["initial"])
    assert groups.parameters == ("initial", "a.plateau", "a.rate", "b.plateau", "b.rate")
    assert groups.shares.tolist() == [0.25, 0.75]
    changed = groups.replace({"b.rate": 2, "rho": 0.1})
    assert [(m.curve.rate, m.covariance.rho) for m in changed.models.values()] == [(1, 0.1), (2, 0.1)]


def test_a_contrast_between_arms_can_be_written_in_three_ways():
    groups = cd.Groups({"a": MODEL, "b": MODEL.replace(plateau=2)}, shared="initial")
    targets = (
        {"b.plateau": 1, "a.plateau": -1},
        [0, -1, 0, 1, 0],
        lambda a_plateau, b_plateau: b_plateau - a_plateau,
    )
    values = [cd.Problem(groups, 50, cd.COptimal(target)).solve("newton").value for target in targets]
    assert values == pytest.approx([values[0]] * 3, rel=1e-9)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_a_thousand_models_are_certified(criterion):
    prior = cd.Bayesian.from_prior(MODEL, {"rate": cd.Uniform(0.2, 3), "rho": cd.Uniform(0, 1)}, nodes=32)
    result = cd.Problem(prior, 50, criterion).solve()
    matrices = np.array(result.information)
    each = (
        np.linalg.slogdet(matrices)[1] if criterion == "D" else np.einsum("kii->k", np.linalg.inv(matrices))
    )
    assert result.certificate.efficiency_bound >= 1 - 1e-9
    assert result.value == pytest.approx(prior.weights @ each, rel=1e-10)


def test_a_model_without_weight_does_not_count():
    flat = MODEL.replace(plateau=0)
    both, one = (cd.Problem(m, 50).solve("newton") for m in (cd.Bayesian([MODEL, flat], [1, 0]), MODEL))
    assert both.value == pytest.approx(one.value, abs=1e-10)


def test_models_may_have_different_curves():
    line = cd.Model(cd.Line(), 5, cd.RandomIntercept(1))
    result = cd.Problem(cd.Bayesian([MODEL, line], [1, 3]), 50).solve()
    expected = np.dot([0.25, 0.75], [np.linalg.slogdet(matrix)[1] for matrix in result.information])
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, abs=1e-10)
    assert "holds for this list of 2 models" in str(result)


def test_maximin_reports_each_efficiency_and_weights_that_prove_the_bound():
    maximin = cd.Maximin.from_grid(MODEL, {"rate": [0.2, 1, 3], "variance": [0.01]})
    result = cd.Problem(maximin, 50).solve()
    certificate = result.certificate
    own = [cd.Problem(model, 50).efficiency(result) for model in maximin.models]
    np.testing.assert_allclose(certificate.efficiencies, own, rtol=1e-8)
    assert result.value == pytest.approx(min(own), rel=1e-8)
    # The design is Bayes-optimal for the least favourable weights, which sit on the worst models.
    assert certificate.least_favourable @ own == pytest.approx(min(own), rel=1e-6)
    assert (
        cd.Problem(cd.Bayesian(maximin.models, certificate.least_favourable), 50).efficiency(result)
        > 1 - 1e-7
    )
