"""The report of a fixed schedule."""

import html
import re

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import cvxdesign as cd
from cvxdesign.reporting.target_words import Vocabulary

CORRELATIONS = [[1, 0.6, 0.4], [0.6, 1, 0.7], [0.4, 0.7, 1]]
LABELS = {"dropout": 0.15, "outcome": "HAM-D", "unit": "weeks"}
ARM = cd.Model(cd.Unstructured(), [0, 4, 8], cd.TotalCovariance([5, 6, 7], CORRELATIONS), **LABELS)
LAST = "drug(8) - placebo(8)"


def trial(arm, **more):
    return cd.Groups({"placebo": arm, "drug": arm}, **more)


def sections(plan, tmp_path, **arguments):
    plan.report(tmp_path / "report.html", **arguments)
    page = (tmp_path / "report.html").read_text("utf-8")
    parts = dict(re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL))
    parts["all"] = page[page.index("<main>") :]
    return {
        name: " ".join(html.unescape(re.sub(r"<[^>]*>", " ", part)).split()) for name, part in parts.items()
    }


def test_it_reads_as_a_protocol_and_claims_no_proof(tmp_path):
    plan = cd.sample_size(trial(ARM), LAST, 4, 0.9)
    page = sections(plan, tmp_path)
    assert not re.search(r"cost(?!s, use)|efficien|optim|prove|proof|mean3", page["all"], re.IGNORECASE)
    for words in (
        f"We will enrol {plan.subjects} subjects",
        "HAM-D will be measured at weeks 0, 4 and 8.",
        "a separate mean at each visit in each arm, and an unstructured covariance",
        "based on the difference between drug and placebo in mean HAM-D at week 8.",
        "The standard deviation is 5, 6 and 7 at weeks 0, 4 and 8.",
        "correlations from 0.4 to 0.7",
        "Dropout between week 0 and week 8 is 15%, at a constant rate and completely at random.",
        f"a two-sided t test at the 5% level has a power of {plan.power:.1%} to detect a difference of 4.",
    ):
        assert words in page["methods"]
    assert "(8)" not in page["methods"]
    assert "item" not in page["all"]
    assert "0 5 4 6 0.60 8 7 0.40 0.70" in page["assumptions"]


@pytest.mark.parametrize("as_plain_matrix", [False, True])
def test_the_correlations_of_a_matrix_are_varied(as_plain_matrix, tmp_path):
    sd = np.array([5, 6, 7])
    stated = (CORRELATIONS * np.outer(sd, sd), 0) if as_plain_matrix else (ARM.covariance,)
    change = "(drug(8) - drug(0)) - (placebo(8) - placebo(0))"
    page = sections(
        cd.sample_size(trial(cd.Model(cd.Unstructured(), [0, 4, 8], *stated)), change, 4), tmp_path
    )
    mean = 1.7 / 3
    lower = np.eye(3) + (np.array(CORRELATIONS) - np.eye(3)) * mean**0.5
    needed = cd.sample_size(
        trial(cd.Model(cd.Unstructured(), [0, 4, 8], cd.TotalCovariance(sd, lower))), change, 4
    )
    assert re.search(rf"mean correlation 0.567 {mean**1.5:.3f} [\d.]+% {needed.subjects} ", page["power"])


def test_it_ends_with_what_another_schedule_would_save(tmp_path):
    arm = cd.Model(cd.Line(), 5, cd.RandomIntercept(1), 1, unit="years")
    plan = cd.sample_size(trial(arm), "drug.slope - placebo.slope", 0.1)
    ends = cd.sample_size(trial(arm), "drug.slope - placebo.slope", 0.1, counts=[3, 0, 0, 0, 2])
    page = sections(plan, tmp_path)
    assert page["all"].endswith(page["better"])
    assert "Measured only at years 0, 1, 3 and 4" in page["better"]
    assert f"{ends.subjects} subjects give 80% power, in place of {plan.subjects}" in page["better"]
    assert "independent errors" in page["better"]
    best = cd.sample_size(trial(arm), "drug.slope - placebo.slope", 0.1, counts=[1, 0, 0, 0, 1])
    assert "better" not in sections(best, tmp_path)


def test_a_yes_or_no_outcome_is_given_in_shares_and_each_effect_goes_into_the_model(tmp_path):
    arm = cd.Model(
        cd.Unstructured([logit(0.1)]), [12], response=cd.Binary(), outcome="remission", unit="weeks"
    )
    plan = cd.sample_size(trial(arm), "drug(12) - placebo(12)", 1.25)
    page = sections(plan, tmp_path)
    assert "is 10.0% in the placebo arm and 27.9% in the drug arm" in page["methods"]
    assert "mean1" not in page["methods"]
    smaller = cd.sample_size(trial(arm), "drug(12) - placebo(12)", 1)
    assert re.search(rf"effect 1.25 1 [\d.]+% {smaller.subjects} ", page["power"])


@pytest.mark.parametrize(
    ("effect", "words"),
    [
        (cd.NonInferiority(3, better="lower"), "margin of 3 (lower is better)"),
        (cd.Equivalence(3), "pair of one-sided t tests at the 5% level"),
        (cd.HalfWidth(2), "the two-sided 95% confidence interval"),
        (cd.Normal(4, 2), "an assurance of 80"),
    ],
)
def test_each_goal_has_its_words_in_both_kinds_of_report(effect, words, tmp_path):
    assert words in sections(cd.sample_size(trial(ARM), LAST, effect), tmp_path)["methods"]
    design = cd.Problem(trial(ARM), 2, cd.COptimal(LAST)).solve_exact()
    assert words.split(" at ")[0] in sections(design, tmp_path, effect=effect, test="t")["methods"]


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("drug(8)", "the mean HAM-D at week 8 in the drug arm"),
        ("placebo.mean3 - drug.mean3", "the difference between placebo and drug in mean HAM-D at week 8"),
        ("drug(8) - drug(0)", "the change in mean HAM-D from week 0 to week 8 in the drug arm"),
        (
            "drug(8) - drug(0) - placebo(8) + placebo(0)",
            "the difference between drug and placebo in the change in mean HAM-D from week 0 to week 8",
        ),
        (
            "(drug(4) + drug(8))/2 - (placebo(4) + placebo(8))/2",
            "the difference between drug and placebo in mean HAM-D averaged over weeks 4 and 8",
        ),
        ("drug(8) - placebo(4)", "the contrast drug(8) - placebo(4)"),
        ("2 * drug(8) - placebo(8)", "the contrast of the arms (- placebo + 2 drug) in mean HAM-D at week 8"),
    ],
)
def test_a_target_in_words(target, words):
    assert Vocabulary(trial(ARM), "HAM-D", "mean", "weeks").target(target).full == words


def responders(rates):
    """Three visits, with the logits of these rates for a given subject."""
    common = {"response": cd.Binary(), "outcome": "response", "unit": "weeks"}
    curves = [cd.Unstructured([mean] * 3) for mean in rates]
    placebo, drug = (cd.Model(curve, [4, 8, 12], cd.RandomIntercept(2.19), **common) for curve in curves)
    average = "(drug(4) + drug(8) + drug(12) - placebo(4) - placebo(8) - placebo(12)) / 3"
    return cd.sample_size(cd.Groups({"placebo": placebo, "drug": drug}), average)


def test_a_repeated_yes_or_no_outcome_has_its_rates_its_odds_ratio_and_a_full_table(tmp_path):
    logits = logit(np.array([0.3, 0.45]))
    plan = responders(logits)
    page = sections(plan, tmp_path)
    subjects = stats.norm(scale=2.19**0.5)
    placebo, drug = (subjects.expect(lambda u, mean=mean: expit(mean + u)) for mean in logits)
    rates = f"rate in the population is {placebo:.1%} in the placebo arm and {drug:.1%} in the drug arm"
    printed = " ".join(str(plan).split())
    assert rates in printed and "those of a given subject" in printed
    for words in (rates, "a log odds ratio of 0.6466 (an odds ratio of 1.91)", "subject-specific"):
        assert words in page["methods"]
    assert not re.search("item|difficulty|abilit|mean1", page["all"])

    smaller = responders([logits[0], logits[0] + 0.8 * np.ptp(logits)])
    assert re.search(rf"effect 0.6466 0.517 [\d.]+% {smaller.subjects} ", page["power"])
    rarer = responders(logits - 0.5)
    assert re.search(rf"in % 35.3 or 46.4 [\d.]+ or [\d.]+ [\d.]+% {rarer.subjects} ", page["power"])


@pytest.mark.parametrize(
    ("require", "words"),
    [
        (
            "each",
            r"% to detect a difference of -7 for low against placebo, and [\d.]+% to detect a difference",
        ),
        (
            "all",
            r"a chance of [\d.]+% that all tests succeed. The tests are to detect a difference of -7 for low",
        ),
        (
            "joint",
            r"a joint F test at the 5% level has a power of [\d.]+% to detect a difference of -7 for low",
        ),
    ],
)
def test_each_dose_has_its_own_clause_and_dropout_says_from_when(require, words, tmp_path):
    def arm(dropout):
        return cd.Model(cd.Unstructured(), [1, 6], cd.TotalCovariance(20, 0.5), dropout=dropout, unit="weeks")

    doses = cd.Groups({"placebo": arm(0.3), "low": arm(0.25), "high": arm(0.25)})
    plan = cd.sample_size(doses, ["low(6) - placebo(6)", "high(6) - placebo(6)"], [-7, -8], require=require)
    methods = sections(plan, tmp_path)["methods"]
    assert re.search(words, methods)
    assert ("a family-wise level of 5%, by Dunnett's method" in methods) == (require != "joint")
    dropout = "Dropout between week 1 and week 6 is 30% in the placebo arm and 25% in the low and high arms"
    assert dropout in methods and dropout in " ".join(str(plan).split())


def test_missed_visits_are_given_as_they_were_entered(tmp_path):
    arm = cd.Model(cd.Unstructured(), [0, 4, 8], ARM.covariance, attendance=[1, 0.95, 0.95], unit="weeks")
    page = sections(cd.sample_size(trial(arm), LAST, cd.NonInferiority(3)), tmp_path)
    assert "misses a visit is 5% at weeks 4 and 8, completely at random" in page["methods"]
    assert "subjects, a one-sided t test" in page["methods"]
    assert "missed visits, in % 5 " in page["power"]


def test_a_half_width_is_said_once(tmp_path):
    plan = cd.sample_size(trial(ARM), LAST, cd.HalfWidth(2))
    assert sections(plan, tmp_path)["methods"].count("half-width") == 1
    assert str(plan).count("half-width") == 1
    (line,) = plan.plot().get_legend().get_texts()
    assert re.fullmatch(rf"expected half-width: [\d.]+ with {plan.subjects} subjects", line.get_text())
