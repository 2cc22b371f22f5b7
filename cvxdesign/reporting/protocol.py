"""The running text of a report on a fixed schedule, written as a study protocol would have it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..model.covariance_base import Matrix, terms
from ..model.covariances import AR1, CompoundSymmetry, RandomIntercept, RandomSlope
from ..model.model import Model, means_of
from ..model.responses import scores_of
from ..model.several import has_clusters, has_response, outcome_of, scenarios_of
from ..model.total_covariance import TotalCovariance, analysed_as
from ..planning.better_schedules import BetterSchedules, OtherSchedule
from ..study import requirement_words
from ..study.arm_words import MOST_LISTED_TIMES
from ..study.assumptions import Assumption
from ..study.expected_values import is_plain
from ..study.goals import Goal
from ..study.requirements import AnyRequirement, chance_name, targets_of
from ..study.study import Study
from ..support.checks import Array
from ..support.phrases import counted, joined, joined_clauses, with_article
from ..version import __version__
from . import prose
from .case import Case
from .protocol_assumptions import is_linear, mean_model
from .target_words import TargetName, Vocabulary

#: For each kind of scores, this is what the curve gives of the outcome.
_SCALES = {"normal": "mean", "binary": "log odds of", "poisson": "log rate of"}
#: For a plain outcome of each kind, a difference on that scale is the log of this.
_RATIOS = {"binary": "odds ratio", "poisson": "rate ratio"}
#: The methods paragraph repeats the assumptions under these topics.
_IN_PARAGRAPH = (
    "Uncertainty",
    "Expected values",
    "Subjects",
    "Clusters",
    "Scores",
    "Dropout",
    "Missed visits",
    "Source",
    "Earlier data",
    "Design effect",
)
#: These name the covariances that an analysis estimates.
_COVARIANCES = {
    RandomIntercept: "a random intercept",
    RandomSlope: "a random intercept and slope",
    CompoundSymmetry: "a compound-symmetry covariance matrix",
    AR1: "autoregressive errors",
    Matrix: "an unstructured covariance matrix",
}


def vocabulary(study: Study, unit: str | None) -> Vocabulary:
    """Of a list of models, the first gives the words."""
    scenario = scenarios_of(study.model).scenarios[0]
    response = _first_arm(study).response
    scale = _SCALES[scores_of(response)]
    outcome = outcome_of(study.model) or ("score" if response is None else "the outcome")
    ratio = _RATIOS[scores_of(response)] if is_plain(response) else None
    return Vocabulary(scenario, outcome, scale, unit, ratio)


def _first_arm(study: Study) -> Model:
    scenario = scenarios_of(study.model).scenarios[0]
    return next(iter(means_of(scenario).values())).model


def schedule(study: Study, words: Vocabulary, verb: str = "is") -> str:
    """What is measured when, as a sentence."""
    outcome = outcome_of(study.model) or "The outcome"
    return f"{outcome[0].upper()}{outcome[1:]} {verb} measured {_when(study.assignment.totals[0], words)}."


def _when(totals: Array, words: Vocabulary) -> str:
    """Such as "at weeks 0 and 8", or "with 3 items at week 0 and 5 at week 8"."""
    times = words.scenario.times[totals > 0]
    counts = totals[totals > 0]
    if counts.max() == 1:
        return f"at {words.at(times)}"
    if np.ptp(counts) == 0:
        each = " each" if len(times) > 1 else ""
        return f"with {counted(counts[0], 'item')}{each} at {words.at(times)}"
    if len(times) > MOST_LISTED_TIMES:
        return f"with {counts.sum():,} items in all at {words.at(times)}"
    return f"with {joined(f'{count:,}' for count in counts)} items at {words.at(times)}"


def basis(case: Case, words: Vocabulary) -> str:
    """What is tested or estimated, as a sentence."""
    names = _target_names(case, words)
    if len(names) == 1:
        what = names[0].full
    elif _compare_one_quantity(names):
        what = f"{len(names)} comparisons of {names[0].quantity}: {joined(_short_names(names))}"
    else:
        numbered = [f"({number}) {name.full}" for number, name in enumerate(names, 1)]
        what = f"{len(names)} quantities: {'; '.join(numbered)}"
    text = f"The sample size is based on {what}."
    if has_response(case.study.model) and (
        _first_arm(case.study).covariance or has_clusters(case.study.model)
    ):
        text += " Effects are subject-specific, that is, conditional on the random effects."
    return text


def _target_names(case: Case, words: Vocabulary) -> list[TargetName]:
    return [words.target(target) for target in targets_of(_requirement(case))]


def _compare_one_quantity(names: list[TargetName]) -> bool:
    return all(name.quantity is not None and name.quantity == names[0].quantity for name in names)


def _short_names(names: list[TargetName]) -> list[str]:
    """How several targets are told apart, once `basis` has named them."""
    if _compare_one_quantity(names):
        return [str(name.arms) for name in names]
    return [f"quantity {number}" for number in range(1, len(names) + 1)]


def result(case: Case, words: Vocabulary) -> str:
    """What the subjects achieve, and what simulations found. It follows the `basis`."""
    names = _target_names(case, words)
    has_power = chance_name(_requirement(case)) is not None
    achieved = _power(case, names) if has_power else _widths(case, names)
    return " ".join([f"With {counted(case.size, 'subject')}, {achieved}.", *prose.on_simulations(case)])


def _widths(case: Case, names: list[TargetName]) -> str:
    requirement = _requirement(case)
    curves = case.as_run.success(requirement).curves(case.size)
    widths = [f"{float(curve.half_width(case.size)):.3g}" for curve in curves]
    intervals = requirement_words.intervals(requirement)
    verb = "has" if len(names) == 1 else "have"
    return f"the {intervals} {verb} an expected half-width of {_for_each(widths, names)}"


def _power(case: Case, names: list[TargetName]) -> str:
    requirement = _requirement(case)
    success = case.as_run.success(requirement)
    chance, value = requirement_words.achieved(success, case.size)
    tests = requirement_words.tests(requirement)
    level = requirement_words.level(requirement, in_percent=True)
    goals = [_goal(member.goal, name) for member, name in zip(requirement.members, names, strict=True)]
    verb = requirement.members[0].goal.verb
    purpose = f"to {verb} {_for_each(goals, names)}"
    if requirement_words.is_one_test(requirement):
        return f"{with_article(tests)} {level} has {with_article(chance)} of {value} {purpose}"
    if requirement.require == "each":
        powers = map(requirement_words.percent, success.powers(case.size))
        clauses = [f"{power} to {verb} {goal}" for power, goal in zip(powers, goals, strict=True)]
        achieved = f"the {chance} is {_for_each(clauses, names)}"
    else:
        achieved = f"there is a chance of {value}. The tests are {purpose}"
    return f"{achieved}. We will use {tests} {level}"


def _goal(goal: Goal, name: TargetName) -> str:
    """Such as "a log odds ratio of 0.6931 (an odds ratio of 2)"."""
    phrase = goal.phrase(name.noun)
    if name.ratio is None or not goal.assumes_effect:
        return phrase
    return f"{phrase} ({with_article(name.ratio)} of {np.exp(goal.effect):.3g})"


def _for_each(clauses: list[str], names: list[TargetName]) -> str:
    """A clause for each target, with that target's name if the clauses differ."""
    if len(clauses) == 1:
        return clauses[0]
    if len(set(clauses)) == 1:
        noun = "comparisons" if _compare_one_quantity(names) else "quantities"
        return f"{clauses[0]} in each of the {len(clauses)} {noun}"
    pairs = zip(clauses, _short_names(names), strict=True)
    return joined_clauses([f"{clause} for {name}" for clause, name in pairs])


def _requirement(case: Case) -> AnyRequirement:
    assert case.study.requirement is not None
    return case.study.requirement


def methods(case: Case, words: Vocabulary, stated: list[Assumption]) -> str:
    """The paragraph for a protocol."""
    study = case.study
    sentences = [f"We will enrol {prose.enrolment(case)}.", schedule(study, words, verb="will be")]
    sentences.append(_analysis(case, words))
    sentences.append(basis(case, words))
    sentences.append("We make the following assumptions.")
    sentences += [each.text for topic in _IN_PARAGRAPH for each in stated if each.topic == topic]
    sentences.append(result(case, words))
    source = " from the quasi-likelihood information (Wedderburn, 1974)" if has_response(study.model) else ""
    sentences.append(f"The calculation was made{source} with cvxdesign {__version__}.")
    return " ".join(sentences)


def _analysis(case: Case, words: Vocabulary) -> str:
    study = case.study
    arm = _first_arm(study)
    repeated = study.assignment.totals.sum() > 1 and arm.covariance is not None
    normal = "linear" if is_linear(study) else "non-linear"
    family = {"normal": normal, "binary": "logistic", "poisson": "Poisson"}[scores_of(arm.response)]
    parts = mean_model(words)
    if repeated:
        parts += dict.fromkeys(_covariance_names(arm))
    if has_clusters(study.model):
        parts.append("random effects of the clusters")
    is_mixed = repeated or has_clusters(study.model)
    kind = "mixed model" if is_mixed else "regression model"
    text = f"All observed data will be analysed in a {family} {kind} with {joined_clauses(parts)}."
    if is_mixed and _requirement(case).test.kind == "t":
        text += " It will be fitted by REML, with degrees of freedom according to Satterthwaite (1946)."
    return text


def _covariance_names(arm: Model) -> Iterator[str]:
    for term in terms(arm.covariance):
        kind: type = type(term)
        if isinstance(term, TotalCovariance):
            kind = {"unstructured": Matrix, "cs": CompoundSymmetry}.get(
                analysed_as(term, len(arm.times)), AR1
            )
        yield next(
            (name for known, name in _COVARIANCES.items() if issubclass(kind, known)), "random effects"
        )


def on_better_schedules(
    better: BetterSchedules | None, requirement: AnyRequirement, words: Vocabulary
) -> list[str]:
    """A paragraph for each schedule that would save something."""
    if better is None:
        return []
    own = better.own
    wanted = (
        f"{requirement.percent} {chance_name(requirement)}" if chance_name(requirement) else "the same width"
    )
    paragraphs = []
    if better.fewer_visits is not None:
        fewer = better.fewer_visits
        saved = 1 - _visits_in_all(fewer) / _visits_in_all(own)
        if saved > 0:
            subjects = "the same" if fewer.subjects == own.subjects else f"{fewer.subjects:,} in place of"
            paragraphs.append(
                f"Fewer visits would do. Measured only {_when(fewer.totals, words)}, {subjects} "
                f"{own.subjects:,} subjects give {wanted}. That saves {saved:.0%} of the study's visits."
            )
    if better.moved is not None:
        moved = better.moved
        paragraph = (
            f"The same {own.totals.sum():,} measurements a subject would tell more if they were placed "
            f"otherwise. Measured {_when(moved.totals, words)}, {moved.subjects:,} subjects give {wanted}, "
            f"in place of {own.subjects:,}. That saves {1 - moved.subjects / own.subjects:.0%} of them."
        )
        if moved.totals.max() > own.totals.max():
            paragraph += " It holds only if repeats at one visit are possible, and have independent errors."
        paragraphs.append(paragraph)
    return paragraphs


def _visits_in_all(schedule: OtherSchedule) -> int:
    return schedule.subjects * int(np.count_nonzero(schedule.totals))
