"""Fits with clusters, against lme4 and against the full covariance matrix of all scores."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cvxdesign as cd
from cvxdesign.cli import main
from cvxdesign.fitting import batches
from cvxdesign.fitting.uncertainty import SatterthwaiteFreedom

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

SCHOOLS = Path(__file__).parents[2] / "examples" / "data" / "schools.csv"
COLUMNS = {"subject": "pupil", "time": "term", "group": "arm", "cluster": "school"}
LINES = ["program.intercept", "usual.intercept", "program.slope", "usual.slope"]
#: From lme4 1.1-31 and lmerTest: a line for each arm, with random intercepts and slopes at both levels.
LME4 = {
    "ML": {
        "log_likelihood": -1844.645096793,
        "estimates": [48.7331198584, 50.1293106549, 3.0024881179, 2.2437164791],
        "errors": [0.81291151653, 0.81076895592, 0.28080413858, 0.28219415969],
        "subject": [[25.1277699798, 0.030866850241], [0.030866850241, 1.0781722485]],
        "cluster": [[2.2164903852, 0.48819867025], [0.48819867025, 0.34930767928]],
        "error_variance": 6.0254316362,
    },
    "REML": {
        "log_likelihood": -1843.8234087327,
        "estimates": [48.7494968519, 50.1324456769, 2.9989634114, 2.2427109967],
        "errors": [0.8724670707, 0.87093874951, 0.30343705261, 0.30483813161],
        "subject": [[25.1724586073, 0.019426573001], [0.019426573001, 1.0786910109]],
        "cluster": [[2.9127308132, 0.55736243174], [0.55736243174, 0.44157295157]],
        "error_variance": 6.0258890758,
    },
}
LMERTEST_FREEDOM = 11.8238326595


def fit_schools(data=SCHOOLS, **options):
    defaults = {"covariance": "intercept+slope", "cluster_covariance": "intercept+slope", **COLUMNS}
    return cd.fit(data, **defaults | options)


def warned(fit, words):
    return [warning for warning in fit.warnings if words in warning]


def freedom_of(fit, weights):
    sensitivity = fit._fitted.estimate.sensitivity
    return SatterthwaiteFreedom(((list(range(len(weights))), sensitivity),))(weights)


def pilot(seed=0, sizes=(3, 6, 2, 7, 1, 5, 4, 6), visits=4, items=1, seen=0.85, between=1.0, layout="nested"):
    """Ids start again in each school. Schools are nested in the arms, cross them, or are in one only."""
    rng = np.random.default_rng(seed)
    school = np.repeat(np.arange(len(sizes)), sizes)
    pupil = np.concatenate([np.arange(size) for size in sizes])
    arm = pupil % 2 if layout == "crossed" else school % 2
    t = np.arange(visits) * 3 / (visits - 1)
    shared = between * rng.normal(size=(len(sizes), 2)) * [2, 0.8]
    if layout == "partial":
        shared[1::2] = 0
    lines = shared[school] + rng.normal(size=(len(school), 2)) * [1.5, 0.6]
    serial = rng.multivariate_normal(np.zeros(visits), 0.5 ** np.abs(t - t[:, None]), len(school))
    ability = 20 - 12 * np.exp(-t) + lines[:, :1] + lines[:, 1:] * t + serial
    who, visit = np.repeat(np.nonzero(rng.random(ability.shape) < seen), items, axis=1)
    data = pd.DataFrame({"school": school[who], "subject": pupil[who], "arm": arm[who], "time": t[visit]})
    data["score"] = ability[who, visit] + rng.normal(0, 0.7, len(who))
    if layout == "partial":
        data["subject"] = np.where(data.arm == 1, who, data.subject)
        data["school"] = data.school.where(data.arm == 0)
    return data


class FullMatrix:
    """The likelihood of a fit's model, from the covariance matrix of all the scores."""

    def __init__(self, data, fit, reml):
        self.data = data
        self.fit = fit
        self.reml = reml
        self.times, self.visit = np.unique(data.time, return_inverse=True)
        school = data.school.to_numpy(float)
        person = data.groupby(["school", "subject"], dropna=False).ngroup().to_numpy()
        self.same_school = school == school[:, None]
        self.same_person = person == person[:, None]
        blocks = [
            curve.jacobian(self.times)[self.visit] * (data.arm == int(arm)).to_numpy()[:, None]
            for arm, curve in fit.curve.items()
        ]
        covariates = [data[[name]] - data[name].mean() for name in fit._fitted.covariate_means]
        self.columns = np.hstack(blocks + covariates)
        self.names = list(fit.estimates)[: self.columns.shape[1]]
        self.variances = dict(list(fit.estimates.items())[self.columns.shape[1] :])
        mean = [fit.curve[str(arm)].mean(self.times)[j] for arm, j in zip(data.arm, self.visit, strict=True)]
        shift = sum(fit.estimates[column.columns[0]] * column.to_numpy()[:, 0] for column in covariates)
        self.residuals = data.score.to_numpy() - mean - shift

    def at_scores(self, covariance):
        matrix = cd.Model(cd.Line(), self.times, covariance).covariance_matrix()
        return matrix[np.ix_(self.visit, self.visit)]

    def matrix(self):
        fit = self.fit
        shared = self.same_school * self.at_scores(fit.cluster_covariance)
        own = self.same_person * self.at_scores(fit.covariance)
        return shared + own + fit.error_variance * np.eye(len(own))

    def information(self, matrix):
        return self.columns.T @ np.linalg.solve(matrix, self.columns)

    def log_likelihood(self, matrix):
        score = self.columns.T @ np.linalg.solve(matrix, self.residuals)
        step = np.linalg.solve(self.information(matrix), score)
        value = stats.multivariate_normal.logpdf(self.residuals - self.columns @ step, cov=matrix)
        return value - self.reml * np.linalg.slogdet(self.information(matrix) / (2 * np.pi))[1] / 2

    def check(self):
        matrix = self.matrix()
        assert self.fit.log_likelihood == pytest.approx(self.log_likelihood(matrix), abs=1e-6)
        errors = np.sqrt(np.diag(np.linalg.inv(self.information(matrix))))
        np.testing.assert_allclose([self.fit.standard_errors[name] for name in self.names], errors, rtol=1e-6)

    def line_derivatives(self):
        """The matrices that the variances multiply, with lines at both levels."""
        t = self.data.time.to_numpy()
        line = [np.ones((len(t), len(t))), t + t[:, None], t * t[:, None]]
        return [same * each for same in (self.same_person, self.same_school) for each in line] + [
            np.eye(len(t))
        ]


@pytest.mark.parametrize("method", LME4)
def test_schools_agree_with_lme4(method):
    fit = fit_schools(method=method)
    reference = LME4[method]
    assert fit.log_likelihood == pytest.approx(reference["log_likelihood"], abs=1e-6)
    np.testing.assert_allclose([fit.estimates[name] for name in LINES], reference["estimates"], rtol=1e-6)
    np.testing.assert_allclose([fit.standard_errors[name] for name in LINES], reference["errors"], rtol=1e-4)
    np.testing.assert_allclose(fit.covariance.matrix, reference["subject"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(fit.cluster_covariance.matrix, reference["cluster"], rtol=1e-4)
    assert fit.error_variance == pytest.approx(reference["error_variance"], rel=1e-5)
    between = np.diag(reference["cluster"])
    within = np.diag(reference["subject"]) + np.array([reference["error_variance"], 0])
    np.testing.assert_allclose([fit.icc, fit.slope_icc], between / (between + within), rtol=1e-4)
    assert fit.aic == pytest.approx(2 * 11 - 2 * reference["log_likelihood"])
    assert [warning[:24] for warning in fit.warnings] == ["With one score per visit"]


def test_degrees_of_freedom_are_near_those_of_lmertest():
    """lmerTest takes the observed information on the variances, and we take the expected one."""
    assert freedom_of(fit_schools(method="REML"), [0, 1, 0, -1]) == pytest.approx(LMERTEST_FREEDOM, rel=0.02)


def test_a_balanced_trial_has_the_freedom_of_the_clusters_means():
    data = pilot(sizes=[5] * 12, seen=1)
    fit = fit_schools(data, subject="subject", time="time", method="REML")
    assert freedom_of(fit, [0, 1, 0, -1]) == pytest.approx(10, rel=1e-6)


@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize(
    ("curve", "covariance", "of_clusters", "options"),
    [
        ("line", "intercept", "intercept", {}),
        ("line", None, "intercept+slope", {}),
        ("quadratic", "cs", "intercept+slope", {"items": 2}),
        ("quadratic", "intercept+slope", "intercept+slope", {"layout": "crossed"}),
        ("exponential", "intercept+ar1", "intercept", {"layout": "partial", "items": 2}),
        ("exponential", "car1", "intercept+slope", {}),
        ("unstructured", "unstructured", "intercept", {}),
    ],
)
def test_any_curve_and_covariance_agree_with_the_full_matrix(curve, covariance, of_clusters, options, method):
    data = pilot(**options)
    fit = cd.fit(
        data, curve, covariance, group="arm", cluster="school", cluster_covariance=of_clusters, method=method
    )
    assert not warned(fit, "search stopped")
    full = FullMatrix(data, fit, reml=method == "REML")
    if curve == "exponential" and method == "REML":  # Its columns were taken just before the last search.
        assert fit.log_likelihood == pytest.approx(full.log_likelihood(full.matrix()), abs=1e-2)
    else:
        full.check()


def test_covariates_of_items_and_of_clusters_agree_with_the_full_matrix():
    data = pilot(items=2)
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    data["funds"] = data.school**2
    fit = cd.fit(data, group="arm", cluster="school", covariates=["noise", "funds"], method="REML")
    FullMatrix(data, fit, reml=True).check()


def test_long_schedules_beside_short_ones_agree_with_the_full_matrix():
    data = pilot(sizes=(3, 4, 3, 4), visits=40)
    data = data[(data.subject > 0) | (data.time < 0.4)]
    fit = cd.fit(data, "quadratic", "intercept+car1", group="arm", cluster="school", method="REML")
    assert all(batch.long for batch in fit._fitted.sample.batches)
    FullMatrix(data, fit, reml=True).check()


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("layout", ["nested", "partial", "crossed"])
def test_the_maximum_and_the_information_on_variances_are_those_of_the_full_matrix(layout, reml):
    data = pilot(seed=2, layout=layout)
    fit = fit_schools(data, subject="subject", time="time", method="REML" if reml else "ML")
    full = FullMatrix(data, fit, reml)
    derivatives = full.line_derivatives()

    def loss(x):
        variances = [v for a, b, c in x[:6].reshape(2, 3) for v in (a * a, a * b, b * b + c * c)]
        return -full.log_likelihood(np.tensordot([*variances, np.exp(x[6])], derivatives, 1))

    if layout == "nested":
        assert fit.log_likelihood > -optimize.minimize(loss, [1, 0, 1, 1, 0, 1, 0]).fun - 1e-6

    precision = np.linalg.inv(full.matrix())
    estimator = np.linalg.solve(full.information(full.matrix()), full.columns.T @ precision)
    projection = precision - reml * precision @ full.columns @ estimator
    products = [projection @ each for each in derivatives]
    of_variances = np.linalg.inv([[np.sum(a * b.T) / 2 for a in products] for b in products])
    errors = [fit.standard_errors[name] for name in full.variances]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(of_variances)), rtol=1e-6)
    if reml:
        weights = np.array([0, 1, 0, -1]) @ estimator
        slopes = np.array([weights @ each @ weights for each in derivatives])
        expected = 2 * (weights @ full.matrix() @ weights) ** 2 / (slopes @ of_variances @ slopes)
        assert freedom_of(fit, [0, 1, 0, -1]) == pytest.approx(expected, rel=1e-6)


def test_small_batches_keep_clusters_whole(monkeypatch):
    data = pilot(layout="partial", seen=0.7)
    options = {"subject": "subject", "time": "time", "method": "REML"}
    whole = fit_schools(data, **options)
    monkeypatch.setattr(batches, "_BATCH_ENTRIES", 40)
    split = fit_schools(data, **options)
    assert len(split._fitted.sample.batches) > 4
    assert split.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-7)
    assert split.standard_errors == pytest.approx(whole.standard_errors, rel=1e-3)


def test_the_fit_prints_its_clusters_and_survives_pickling():
    fit = pickle.loads(pickle.dumps(fit_schools(method="REML")))
    assert "Clusters: 14 in 'school', of 8 to 16 subjects (program 7, usual 7)" in str(fit)
    assert "Intraclass correlation: 0.085 for a score at time 0, and 0.290 for slopes" in str(fit)
    assert fit.cluster_sizes == pd.read_csv(SCHOOLS).groupby("school").pupil.nunique().to_dict()
    trial = cd.fit(SCHOOLS, "unstructured", "unstructured", **COLUMNS)
    between = trial.estimates["clusters.variance"]
    assert trial.icc == pytest.approx(between / (between + trial.covariance.sd[0] ** 2))
    assert trial.slope_icc is None
    assert "clusters.variance" in str(trial)
    plain = fit_schools(cluster=None, cluster_covariance="intercept")
    assert (plain.icc, plain.slope_icc, plain.cluster_covariance, plain.cluster_sizes) == (
        None,
        None,
        None,
        {},
    )


def test_the_intraclass_correlation_is_that_of_the_first_time():
    data = pd.read_csv(SCHOOLS)
    assert fit_schools(data.assign(term=data.term + 8)).icc == pytest.approx(fit_schools().icc, rel=1e-4)


def test_models_carry_each_arms_clusters():
    fit = fit_schools(method="REML")
    sizes = pd.read_csv(SCHOOLS).groupby(["arm", "school"]).pupil.nunique()
    for name, arm in fit.model(times=[0, 2, 4]).models.items():
        assert arm.clusters == cd.Clusters(sorted(sizes[name]), fit.cluster_covariance)
        assert arm.covariance == fit.covariance
    prior = fit.bayesian(samples=128)
    slope_variances = [model.models["usual"].clusters.covariance.matrix[1, 1] for model in prior.models]
    spread = np.sqrt(np.cov(slope_variances, aweights=prior.weights))
    assert spread == pytest.approx(fit.standard_errors["clusters.slope_variance"], rel=0.25)
    assert cd.fit(pilot(sizes=[4] * 6, seen=1), cluster="school").model().clusters.size == 4


def test_an_arm_with_empty_cells_has_no_clusters():
    fit = cd.fit(pilot(layout="partial", seen=1), group="arm", cluster="school")
    assert fit.subjects == 34 and not fit.rows_dropped and not warned(fit, "ids")
    arms = fit.model().models
    assert arms["0"].clusters.size.tolist() == [1, 2, 3, 4] and arms["1"].clusters is None
    data = pilot(layout="partial", seen=1)
    worded = cd.fit(
        data.assign(school=data.school.astype(object).fillna("none")), group="arm", cluster="school"
    )
    assert worded.log_likelihood == fit.log_likelihood


def test_ids_may_restart_or_not_in_long_and_wide_tables():
    data = pd.read_csv(SCHOOLS)
    expected = fit_schools().log_likelihood
    restarting = data.assign(pupil=data.groupby("school").pupil.rank(method="dense"))
    once = data.assign(school=data.school.where(data.term == 0), arm=data.arm.where(data.term == 0))
    wide = restarting.pivot(index=["school", "arm", "pupil"], columns="term", values="score").reset_index()
    for fit in [
        fit_schools(restarting),
        fit_schools(restarting, subject=["school", "pupil"]),
        fit_schools(once),
        fit_schools(wide, wide=[0, 1, 2, 3]),
    ]:
        assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
        assert not warned(fit, "ids") and not warned(fit, "alike")


def test_subjects_who_move_or_lack_a_cluster_are_noted():
    data = pd.read_csv(SCHOOLS)
    moved = data.assign(school=data.school.mask((data.pupil == "P001") & (data.term > 1), "S02"))
    assert warned(fit_schools(moved), "1 of the ids occur in one cluster of 'school' after another")
    lacking = fit_schools(data.assign(school=data.school.mask(data.pupil == "P001")))
    assert lacking.rows_dropped == {"no cluster": (data.pupil == "P001").sum()}
    assert lacking.subjects == 173


def test_clusters_in_several_arms_are_fitted_but_their_model_warns():
    fit = cd.fit(pilot(layout="crossed", seen=1), group="arm", cluster="school")
    assert "7 of them in several arms" in str(fit)
    for build in (fit.model, fit.bayesian):
        with pytest.warns(cd.FitWarning, match="7 of the 8 clusters.*assigned to arms whole.*covariates="):
            build()


def test_few_clusters_and_no_variance_between_them_get_warnings():
    assert warned(cd.fit(pilot(), cluster="school"), "only 8 clusters in 'school'")
    data = pilot(sizes=[4] * 12, seen=1)
    equal_means = data.assign(score=data.score - data.groupby("school").score.transform("mean"))
    fit = cd.fit(equal_means, cluster="school")
    assert fit.icc == 0 and warned(fit, "variance between clusters is estimated as zero")
    assert not warned(fit, "With only")
    data = pilot(layout="partial")
    lumped = cd.fit(data.assign(school=data.school.fillna(99)), group="arm", cluster="school")
    assert warned(lumped, "All subjects of arm '1' are in the one cluster '99'")


def test_slopes_of_clusters_are_tried():
    advice = "Give cluster_covariance='intercept+slope'"
    assert warned(fit_schools(cluster_covariance="intercept"), advice)
    data = pilot(sizes=[6] * 12, between=0)
    assert not warned(cd.fit(data, "quadratic", "intercept+slope", cluster="school"), advice)


def test_other_columns_are_judged_beside_the_clusters():
    data = pilot(sizes=[40] * 12)
    data["room"] = 10 * data.school + data.subject % 5
    data["name"] = "school " + data.school.astype(str)
    data["pupil"] = 100 * data.school + data.subject
    data = data.drop(columns=["subject", "arm"])
    options = {"curve": "quadratic", "covariance": "intercept+slope", "subject": "pupil"}
    assert warned(cd.fit(data, **options), "Give cluster='school' to fit them")
    assert not warned(cd.fit(data, cluster="school", **options), "column")
    (warning,) = warned(cd.fit(data.drop(columns="name"), cluster="room", **options), "column")
    assert warning.startswith("Clusters with the same value in the column 'school' are alike")
    treated = data.assign(drug=data.pupil % 2, score=data.score + 3 * (data.pupil % 2))
    assert warned(cd.fit(treated, cluster="school", **options), "Give group='drug'")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"response": "poisson"}, cd.InputError, "cluster='school' is for normal scores"),
        ({"cluster": None}, cd.InputError, "is for clusters, but none are given"),
        ({"cluster_covariance": "ar1"}, cd.InputError, "cluster_covariance='ar1'"),
        ({"cluster_covariance": cd.RandomIntercept(1)}, cd.InputError, "has values"),
        ({"cluster": ["arm", "school"]}, cd.InputError, "one level of clusters"),
        ({"cluster": "schol"}, cd.InputError, "cluster='schol' is not a column"),
        ({"cluster": "arm"}, cd.InputError, "in use"),
        ({"cluster": "empty"}, cd.InputError, "empty in every row"),
        ({"cluster": "partial", "group": None}, cd.InputError, "Only a whole arm"),
        ({"cluster": "arm_again"}, cd.NotEstimableError, "each arm has at most one cluster"),
        ({"cluster": "pupil_again"}, cd.NotEstimableError, "each cluster has one subject only"),
        (
            {"covariance": None, "curve": "unstructured", "where": {"term": 0}},
            cd.NotEstimableError,
            "one time",
        ),
    ],
)
def test_refusals(options, error, message):
    data = pd.read_csv(SCHOOLS)
    data = data.assign(
        empty=None, partial=data.school.where(data.arm == "usual"), arm_again=data.arm, pupil_again=data.pupil
    )
    with pytest.raises(error, match=message):
        fit_schools(data, **options)


def test_the_command_fits_clusters(tmp_path, capsys):
    columns = [word for name, column in COLUMNS.items() for word in (f"--{name}", column)]
    lines = ["--covariance", "intercept+slope", "--cluster-covariance", "intercept+slope"]
    assert main(["fit", str(SCHOOLS), str(tmp_path / "study.toml"), *columns, *lines]) == 0
    assert "Log-likelihood -1844.645" in capsys.readouterr().out
