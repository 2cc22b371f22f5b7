"""The running text of a report on a fixed schedule, written as a study protocol would have it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..model.covariance_base import Matrix, terms
from ..model.covariances import AR1, CompoundSymmetry, RandomIntercept, RandomSlope
from ..model.curves import Emax, Exponential, Gompertz, Logistic, nominal
from ..model.groups import Groups
from ..model.linear import Line, LinearCurve, PiecewiseLinear, Polynomial, Ratio, Unstructured
from ..model.model import Model, means_of
from ..model.moments import is_total
from ..model.responses import Binary, Poisson, items_of, scores_of
from ..model.several import has_response, outcome_of, scenarios_of
from ..model.total_covariance import TotalCovariance, analysed_as
from ..planning.better_schedules import BetterSchedules, OtherSchedule
from ..study import assumptions, requirement_words
from ..study.assumptions import Assumption
from ..study.requirements import AnyRequirement, chance_name
from ..study.study import Study
from ..support.checks import Array
from ..support.phrases import counted, joined, with_article
from ..version import __version__
from . import prose
from .case import Case
from .target_words import Vocabulary

#: For each kind of scores, this is what the curve gives of the outcome.
_SCALES = {"normal": "mean", "binary": "log odds of", "poisson": "log rate of"}
#: The methods paragraph repeats the assumptions under these topics.
_IN_PARAGRAPH = ("Uncertainty", "Expected values", "Subjects", "Scores", "Dropout", "Missed visits", "Source")
#: These name the covariances that an analysis estimates.
_COVARIANCES = {
    RandomIntercept: "a random intercept",
    RandomSlope: "a random intercept and slope",
    CompoundSymmetry: "compound symmetry",
    AR1: "an autoregressive covariance",
    Matrix: "an unstructured covariance",
}
#: These name the usual curves without their parameters.
_CURVES = {
    Line: "a straight line",
    Ratio: "a straight line through zero",
    PiecewiseLinear: "a line with bends",
    Exponential: "an exponential curve",
    Logistic: "a logistic curve",
    Emax: "an Emax curve",
    Gompertz: "a Gompertz curve",
}
#: A mean score is an average over so many Gauss points of the abilities.
_NODES = 80
#: The expected values are listed for up to so many visits, and else given for the first and the last.
_MOST_VALUES = 12


def vocabulary(study: Study, unit: str | None) -> Vocabulary:
    """Of a list of models, the first gives the words."""
    scenario = scenarios_of(study.model).scenarios[0]
    response = _first_arm(study).response
    scale = _SCALES[scores_of(response)]
    outcome = outcome_of(study.model) or ("score" if response is None else "the outcome")
    return Vocabulary(scenario, outcome, scale, unit)


def _first_arm(study: Study) -> Model:
    scenario = scenarios_of(study.model).scenarios[0]
    return next(iter(means_of(scenario).values())).model


def _visited(study: Study) -> Array:
    return study.assignment.totals[0] > 0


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
    if len(times) > _MOST_VALUES:
        return f"with {counts.sum():,} items in all at {words.at(times)}"
    return f"with {joined(f'{count:,}' for count in counts)} items at {words.at(times)}"


def result(case: Case, words: Vocabulary) -> str:
    """What the subjects achieve, and what simulations found."""
    requirement = _requirement(case)
    name, value = requirement_words.achieved(case.as_run.success(requirement), case.size)
    sentence = (
        f"With {counted(case.size, 'subject')}, the study has {with_article(name)} of {value} for "
        f"{requirement_words.goals(requirement, words.target)} ({requirement_words.tests(requirement)} "
        f"{requirement_words.level(requirement, in_percent=True)})."
    )
    return " ".join([sentence, *prose.on_simulations(case)])


def _requirement(case: Case) -> AnyRequirement:
    assert case.study.requirement is not None
    return case.study.requirement


def stated_assumptions(study: Study, words: Vocabulary) -> list[Assumption]:
    """Those of the model, with its curves by their shape and their values over time."""
    stated = [each for each in assumptions.of_model(study.model) if each.topic not in ("Mean curve", "Arms")]
    if is_total(_first_arm(study)):  # that a score includes its error goes without saying
        stated = [each for each in stated if each.topic != "Scores"]
    shape = Assumption("Mean", f"The analysis allows for {_mean_model(study, words)}.")
    effects = [Assumption("Effect", remark) for remark in study.remarks]
    return [shape, *_expected_values(study, words), *effects, *stated]


def _mean_model(study: Study, words: Vocabulary) -> str:
    """Such as "a straight line over time in each arm"."""
    scenario = words.scenario
    shapes = joined(dict.fromkeys(_shape(arm.model) for arm in means_of(scenario).values()), "or")
    if not isinstance(scenario, Groups):
        return shapes
    text = f"{shapes} in each arm"
    if not scenario.shared:
        return text
    first = _first_arm(study)
    jacobian = first.curve.jacobian(first.times)
    at_start = {name for name, slope in zip(first.parameters, jacobian[0], strict=True) if slope}
    if at_start == set(scenario.shared):
        return f"{text}, with a common mean at {words.at(first.times[:1])}"
    return f"{text}, with a common {joined(scenario.shared)}"


def _shape(model: Model) -> str:
    curve = model.curve
    if isinstance(curve, Unstructured):
        return "a separate mean at each visit" if len(model.times) > 1 else "one mean"
    if isinstance(curve, Polynomial):
        return f"a polynomial in time of degree {curve.degree}"
    if type(curve) in _CURVES:
        return f"{_CURVES[type(curve)]} over time"
    return "a linear model of the means" if isinstance(curve, LinearCurve) else "a non-linear curve over time"


def _expected_values(study: Study, words: Vocabulary) -> Iterator[Assumption]:
    """They are stated only where the variance depends on them, and for a single model."""
    arms = means_of(words.scenario)
    linear = all(isinstance(arm.model.curve, LinearCurve) for arm in arms.values())
    if (linear and not has_response(study.model)) or len(scenarios_of(study.model).scenarios) > 1:
        return
    shown = np.flatnonzero(_visited(study))
    if len(shown) > _MOST_VALUES:
        shown = shown[[0, -1]]
    clauses = []
    for name, arm in arms.items():
        if nominal(arm.model.curve):
            values = joined(_observable_means(arm.model)[j] for j in shown)
            clauses.append(f"{values} in {name}" if isinstance(words.scenario, Groups) else values)
    response = _first_arm(study).response
    what = "share with the outcome" if isinstance(response, Binary) else "mean"
    if response is not None and len(study.assignment.points.kinds):
        what = "mean ability in logits"
    text = f"At {words.at(words.scenario.times[shown])}, the expected {what} is {'; and '.join(clauses)}."
    yield Assumption("Expected values", text)


def _observable_means(model: Model) -> list[str]:
    """At each time: the mean score over all subjects, or under a bank the mean ability."""
    from scipy.special import expit

    means = model.curve.mean(model.times)
    if not isinstance(model.response, Binary | Poisson):
        return [f"{mean:.3g}" for mean in means]
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights = weights / weights.sum()
    items = items_of(model.response, len(means))
    abilities = means[:, None] + np.sqrt(np.diag(model.covariance_matrix()))[:, None] * nodes
    if isinstance(model.response, Poisson):
        return [f"{mean:.3g}" for mean in np.exp(abilities - items.difficulty) @ weights]
    chances = items.guessing + (1 - items.guessing) * expit(
        items.discrimination * (abilities - items.difficulty)
    )
    return [f"{share:.1%}" for share in chances @ weights]


def methods(case: Case, words: Vocabulary, stated: list[Assumption]) -> str:
    """The paragraph for a protocol."""
    study = case.study
    sentences = [f"We will enrol {prose.enrolment(case)}.", schedule(study, words, verb="will be")]
    sentences.append(_analysis(case, words))
    sentences.append("The sample size rests on the following assumptions.")
    sentences += [each.text for topic in _IN_PARAGRAPH for each in stated if each.topic == topic]
    sentences.append(result(case, words))
    source = " from the quasi-likelihood information (Wedderburn, 1974)" if has_response(study.model) else ""
    sentences.append(f"This was calculated{source} with cvxdesign {__version__}.")
    return " ".join(sentences)


def _analysis(case: Case, words: Vocabulary) -> str:
    study = case.study
    arm = _first_arm(study)
    repeated = study.assignment.totals.sum() > 1 and arm.covariance is not None
    family = {"normal": "linear", "binary": "logistic", "poisson": "Poisson"}[scores_of(arm.response)]
    sentence = (
        f"The analysis will use all observed data in a {family} {'mixed model' if repeated else 'model'}"
    )
    sentence += f" with {_mean_model(study, words)}"
    if repeated:
        sentence += f", and {joined(dict.fromkeys(_covariance_names(arm)))} within subjects"
    if repeated and _requirement(case).test.kind == "t":
        sentence += " (REML, with the degrees of freedom of Satterthwaite, 1946)"
    return f"{sentence}."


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
