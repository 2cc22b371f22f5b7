"""The report of a fixed schedule."""

import html
import re

import numpy as np
import pytest
from scipy.special import logit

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
        "standard deviations 5, 6, 7, and correlations from 0.4 to 0.7",
        f"a power of {plan.power:.1%} for an effect of 4 in the difference between drug and placebo in "
        "mean HAM-D at week 8",
    ):
        assert words in page["methods"]
    assert "(8)" not in page["methods"]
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
    assert "is 10.0% in placebo; and 27.9% in drug" in page["methods"]
    assert "mean1" not in page["methods"]
    smaller = cd.sample_size(trial(arm), "drug(12) - placebo(12)", 1)
    assert re.search(rf"effect 1.25 1 [\d.]+% {smaller.subjects} ", page["power"])


@pytest.mark.parametrize(
    ("effect", "words"),
    [
        (cd.NonInferiority(3, better="lower"), "margin of 3 (lower is better)"),
        (cd.Equivalence(3), "pair of one-sided t tests at the 5% level"),
        (cd.HalfWidth(2), "an expected half-width of"),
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
        ("drug(8)", "the mean HAM-D at week 8 in drug"),
        ("placebo.mean3 - drug.mean3", "the difference between placebo and drug in mean HAM-D at week 8"),
        ("drug(8) - drug(0)", "the change in mean HAM-D from week 0 to week 8 in drug"),
        (
            "drug(8) - drug(0) - placebo(8) + placebo(0)",
            "the difference between drug and placebo in the change in mean HAM-D from week 0 to week 8",
        ),
        (
            "(drug(4) + drug(8))/2 - (placebo(4) + placebo(8))/2",
            "the difference between drug and placebo in mean HAM-D over weeks 4 and 8",
        ),
        ("drug(8) - placebo(4)", "the contrast drug(8) - placebo(4)"),
        ("2 * drug(8) - placebo(8)", "the contrast of the arms (- placebo + 2 drug) in mean HAM-D at week 8"),
    ],
)
def test_a_target_in_words(target, words):
    assert Vocabulary(trial(ARM), "HAM-D", "mean", "weeks").target(target) == words
