"""The warnings of clusters and of overdispersion, on pilots whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cvxdesign as cd
from cvxdesign.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

ALIKE = "are alike"
BETWEEN = "from visit to visit"
WITHIN = "within one visit"


def pilot(
    response="normal", *, units=12, size=10, level=0.0, change=0.0, visit=0.0, item=0.0, items=1, seed=0,
    crossed=False,
):  # fmt: skip
    """Two arms at four times. The numbers are standard deviations of units' lines, of visits and of items."""
    rng = np.random.default_rng(seed)
    subjects = units * size
    subject, time = np.divmod(np.arange(4 * subjects), 4)
    unit = subject // size
    ability = rng.normal(0, 0.5, subjects)[subject] + 0.1 * time + rng.normal(0, visit, len(time))
    ability += rng.normal(0, level, units)[unit] + rng.normal(0, change, units)[unit] * (time - 1.5)
    arm = np.where((subject if crossed else unit) % 2, "a", "b")
    frame = pd.DataFrame({"unit": unit, "subject": subject, "arm": arm, "time": time})
    ability = np.repeat(ability, items) + rng.normal(0, item, items * len(time))
    if response == "normal":
        score = rng.normal(ability, 0.5)
    elif response == "poisson":
        score = rng.poisson(np.exp(1.5 + ability))
    else:
        score = rng.binomial(1, 1 / (1 + np.exp(-ability)))
    return frame.loc[frame.index.repeat(items)].reset_index(drop=True).assign(score=score)


def with_noise(data, columns, seed=0):
    rng = np.random.default_rng([seed, 1])
    subjects = data.subject.max() + 1
    names = ["site", *(f"c{number}" for number in range(columns))]
    return data.assign(
        **{name: rng.integers(rng.integers(2, 20), size=subjects)[data.subject] for name in names}
    )


def said(words, data, **options):
    return [warning for warning in cd.fit(data, **options).warnings if words in warning]


def factors(summary, warning):
    return [float(number) for number in re.findall(rf"of a {summary} should be about ([\d.]+)", warning)]


@pytest.mark.parametrize(
    ("spread", "words"),
    [
        ({"level": 0.6}, "level,"),
        ({"change": 0.3}, "change,"),
        ({"level": 0.6, "change": 0.3}, "level and in"),
    ],
)
def test_clusters_are_named_among_many_columns(spread, words):
    (warning,) = said(ALIKE, with_noise(pilot(**spread), 30), group="arm")
    assert f"'unit' are alike in {words}" in warning and "within one arm" in warning


def test_the_factor_is_that_of_an_analysis_of_cluster_means():
    data = pilot(change=0.3)
    slopes = data.groupby(["unit", "arm", "subject"]).apply(lambda f: np.polyfit(f.time, f.score, 1)[0])
    by_subject = slopes.rename("slope").reset_index()
    by_unit = by_subject.groupby(["unit", "arm"], as_index=False).slope.mean()
    right, naive = (smf.ols("slope ~ arm", frame).fit().bse.iloc[1] for frame in (by_unit, by_subject))
    (warning,) = said(ALIKE, data, group="arm")
    assert factors("change", warning) == [pytest.approx(right / naive, abs=0.006)]


def test_clusters_that_cross_the_arms_spare_their_difference():
    (warning,) = said(ALIKE, pilot(level=0.8, change=0.4, crossed=True), group="arm")
    difference, own_curve = warning.split("For an arm's own curve")
    assert "cross the arms" in difference and not factors("change", difference)
    assert factors("change", own_curve)[0] > 1.5


def test_codes_that_restart_in_each_arm_do_not_spare_it():
    data = pilot(units=40, change=0.4)
    (warning,) = said(ALIKE, data.assign(unit=data.unit // 2), group="arm")
    of_difference, of_own_curve = factors("change", warning)
    assert of_difference == pytest.approx(of_own_curve, rel=0.25)


def widened(data):
    return data.pivot_table("score", ["unit", "subject", "arm"], "time").add_prefix("week ").reset_index()


@pytest.mark.parametrize(
    ("reshape", "options"),
    [
        (widened, {}),
        (lambda f: widened(f).drop(columns="subject"), {"subject": None}),
        (lambda f: f.assign(unit="U" + f.unit.astype(str)), {}),
        (lambda f: f.assign(unit=f.unit.where(f.time == 0)), {}),
        (lambda f: f.assign(unit=f.unit.mask(f.index == 3, 7)), {}),
        (lambda f: f.assign(unit=f.unit.where(f.arm == "a", -1)), {}),
        (lambda f: f.assign(subject=f.subject % 10), {"subject": ["unit", "subject"]}),
        (lambda f: f.assign(subject=f.subject % 10).rename(columns={"unit": "school"}), {}),
        (lambda f: f.assign(age=f.subject % 7), {"covariates": "age"}),
        (lambda f: f, {"covariates": "unit"}),
        (lambda f: f, {"group": None}),
    ],
)
def test_clusters_are_noticed_in_any_table(reshape, options):
    (warning,) = said(ALIKE, reshape(pilot(level=0.6, change=0.3)), **{"group": "arm"} | options)
    assert re.search("'(unit|school)' are alike", warning) and factors("change", warning)[0] > 1.5


@pytest.mark.parametrize(("response", "items"), [("poisson", 1), ("binary", 10)])
def test_clusters_are_noticed_under_a_response(response, items):
    assert said("'unit' are alike", pilot(response, level=0.7, items=items), group="arm", response=response)


def test_a_measurement_is_no_cluster():
    data = pilot()
    age = np.random.default_rng(1).integers(20, 40, 120)[data.subject]
    assert not said(ALIKE, data.assign(age=age, score=data.score + 0.2 * age), group="arm")


def test_the_command_line_prints_the_warning(tmp_path, capsys):
    pilot(level=0.6).to_csv(tmp_path / "pilot.csv", index=False)
    main(["fit", str(tmp_path / "pilot.csv"), str(tmp_path / "study.toml"), "--group", "arm", "--items", "4"])
    assert "'unit' are alike" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(("response", "items", "visit"), [("poisson", 1, 0.4), ("binary", 12, 0.8)])
def test_variation_between_visits_asks_for_cs(response, items, visit):
    data = pilot(response, items=items, visit=visit)
    narrow, wide = (cd.fit(data, covariance=name, response=response) for name in ("intercept", "cs"))
    (warning,) = [warning for warning in narrow.warnings if BETWEEN in warning]
    ratio = float(re.search(r"about ([\d.]+) times", warning)[1])
    # Logits shrink where a variance is left out, so the errors are compared relative to the slopes.
    narrow_error, wide_error = (
        fit.standard_errors["slope"] / fit.estimates["slope"] for fit in (narrow, wide)
    )
    assert ratio == pytest.approx((wide_error / narrow_error) ** 2, rel=0.2)
    assert "covariance='cs'" in warning
    assert not any("overdispersion" in warning for warning in wide.warnings)


def test_variation_among_the_counts_of_a_visit_is_named_under_cs():
    data = pilot("poisson", units=6, items=3, item=0.4)
    (warning,) = said("overdispersion", data, covariance="cs", response="poisson")
    visits = data.groupby(["subject", "time"]).score
    assert WITHIN in warning and f"about {(visits.var() / visits.mean()).mean():.1f} times" in warning


def test_known_differences_between_counts_are_no_overdispersion():
    data = pilot("poisson", units=6, items=2).sample(frac=1, random_state=0)
    is_short = data.index % 2
    score = np.random.default_rng(0).binomial(data.score, np.exp(-1.0 * is_short))
    data = data.assign(short=is_short, score=score)
    assert said(WITHIN, data, response="poisson")
    assert not said("overdispersion", data, response="poisson", difficulty="short")
    assert not said("overdispersion", data, response="poisson", covariates="short")


@pytest.mark.thorough
@pytest.mark.parametrize(("response", "items"), [("normal", 1), ("poisson", 2), ("binary", 8)])
def test_correct_pilots_seldom_get_these_warnings(response, items):
    warned = 0
    for seed in range(200):
        data = with_noise(pilot(response, units=6, items=items, seed=seed), 10, seed)
        warnings = cd.fit(data, group="arm", response=response).warnings
        warned += any(ALIKE in warning or "overdispersion" in warning for warning in warnings)
    assert warned <= 7
