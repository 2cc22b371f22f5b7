"""The assumptions of a fixed schedule as a protocol states them.

A design's report states the model part by part. A protocol gives what will be observed, at the times of its
visits, and speaks of items only if the study has any.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..model.curves import Emax, Exponential, Gompertz, Logistic
from ..model.groups import Groups
from ..model.linear import Line, LinearCurve, PiecewiseLinear, Polynomial, Ratio, Unstructured
from ..model.matrices import correlations_in_words
from ..model.model import Model
from ..model.several import all_arms, has_response, scenarios_of
from ..model.total_covariance import TotalCovariance
from ..study import assumptions
from ..study.arm_words import MOST_LISTED_TIMES, by_arm, time_noun
from ..study.assumptions import Assumption
from ..study.expected_values import is_plain, on_expected_values
from ..study.study import Study
from ..support.checks import Array
from ..support.phrases import joined, written
from .target_words import Vocabulary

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
#: This is what the one correlation of a `TotalCovariance` stands for under each kind.
_CORRELATIONS = {
    "cs": "between any two visits",
    "ar1": "between consecutive visits (first-order autoregressive)",
    "car1": "between visits one unit of time apart (continuous-time autoregressive)",
}


def stated_assumptions(study: Study, words: Vocabulary) -> list[Assumption]:
    """Those of the model, with its curves by their shape and their values over time."""
    own = _in_own_words(study, words)
    stated = [Assumption("Mean", f"The analysis allows for {joined(mean_model(words))}.")]
    stated += _expected_values(study, words)
    stated += [Assumption("Effect", remark) for remark in study.remarks]
    unit_of_time = f"one {time_noun(words.unit) or 'unit of time'}"
    for topic, text in assumptions.of_model(study.model, words.unit):
        text_here = own.get(topic, text)
        if text_here is not None:
            stated.append(Assumption(topic, text_here.replace("one unit of time", unit_of_time)))
    return list(dict.fromkeys(stated))


def _in_own_words(study: Study, words: Vocabulary) -> dict[str, str | None]:
    """The topics that a protocol words otherwise than a design's report. None leaves one out."""
    arms = all_arms(study.model)
    is_one_model = len(scenarios_of(study.model).scenarios) == 1
    one_score_a_visit = study.assignment.totals.max() <= 1
    own: dict[str, str | None] = {"Mean curve": None, "Arms": None}
    if all(is_plain(arm.response) or isinstance(arm.covariance, TotalCovariance) for arm in arms):
        own["Scores"] = None
    elif one_score_a_visit and not has_response(study.model):
        own["Scores"] = f"The residual variance is {by_arm(study.model, lambda arm: arm.error_variance)}."
    if is_one_model and all(isinstance(arm.covariance, TotalCovariance) for arm in arms):
        own["Subjects"] = _on_total_covariance(study, words)
    elif all(arm.covariance is None for arm in arms):
        repeated = study.assignment.totals.sum() > 1
        own["Subjects"] = "Subjects have no random effects of their own." if repeated else None
    return own


def _visits(study: Study) -> Array:
    """Their positions among the model's times."""
    return np.flatnonzero(study.assignment.totals[0])


def _on_total_covariance(study: Study, words: Vocabulary) -> str:
    visits = _visits(study)

    def deviations(arm: Model) -> str:
        assert isinstance(arm.covariance, TotalCovariance)
        sd = np.broadcast_to(arm.covariance.sd, len(arm.times))[visits]
        if np.ptp(sd) == 0:
            return written(sd[0])
        if len(sd) > MOST_LISTED_TIMES:
            return f"from {written(sd.min())} to {written(sd.max())}, depending on the visit"
        return f"{joined(map(written, sd))} at {words.at(arm.times[visits])}"

    def correlations(arm: Model) -> str:
        assert isinstance(arm.covariance, TotalCovariance)
        stated = arm.covariance.correlation
        if not isinstance(stated, np.ndarray):
            return f"a correlation of {written(stated)} {_CORRELATIONS[arm.covariance.kind]}"
        return correlations_in_words(stated[np.ix_(visits, visits)])

    text = f"The standard deviation is {by_arm(study.model, deviations)}."
    if len(visits) == 1:
        return text
    return f"{text} The measurements of a subject have {by_arm(study.model, correlations)}."


def mean_model(words: Vocabulary) -> list[str]:
    """Its parts, such as "a straight line over time in each arm" and "a common mean at week 0"."""
    scenario = words.scenario
    arms = all_arms(scenario)
    shapes = joined(dict.fromkeys(map(_shape, arms)), "or")
    if not isinstance(scenario, Groups):
        return [shapes]
    parts = [f"{shapes} in each arm"]
    if not scenario.shared:
        return parts
    first = arms[0]
    jacobian = first.curve.jacobian(first.times)
    at_start = {name for name, slope in zip(first.parameters, jacobian[0], strict=True) if slope}
    if at_start == set(scenario.shared):
        return [*parts, f"a common mean at {words.at(first.times[:1])}"]
    return [*parts, f"a common {joined(scenario.shared)}"]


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
    """They are stated only where the variance depends on them."""
    if has_response(study.model) or not is_linear(study):
        text = on_expected_values(study, _visits(study), words.unit)
        if text is not None:
            yield Assumption("Expected values", text)


def is_linear(study: Study) -> bool:
    return all(isinstance(arm.curve, LinearCurve) for arm in all_arms(study.model))
