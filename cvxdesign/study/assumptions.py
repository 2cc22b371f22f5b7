"""Every assumption of a study as a sentence, with its value.

Each curve, covariance, response and constraint describes itself by a template and the figures that fill it.
Keeping the two apart lets one sentence stand for several models, with a list or a range for each figure.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..constraints import Constraint
from ..criteria.base import Criterion, Means, aim_of
from ..model.clusters import Clusters, mean_size
from ..model.covariance_base import terms
from ..model.curves import nominal
from ..model.groups import Groups
from ..model.model import Model, Scenario
from ..model.moments import is_total
from ..model.responses import scores_of
from ..model.several import AnyModel, Maximin, all_arms, scenarios_of
from ..support.immutable import Value, words_of
from ..support.phrases import among, counted, joined, plural, sentence, written
from . import loss_words
from .arm_words import named_arms, the_arms

#: For each kind of scores, this is what the curve gives the mean of.
_MODELLED = {"normal": "score", "binary": "ability, in logits,", "poisson": "ability, on the log scale,"}
#: These are the topics of one arm's assumptions, in the order in which they are listed.
_ARM_TOPICS = ("Mean curve", "Subjects", "Clusters", "Scores")

#: The values for the fields of a template.
_Figures = dict[str, Any]


class Assumption(NamedTuple):
    """A sentence, and the heading under which a report lists it."""

    topic: str
    text: str


class _ClauseForm(NamedTuple):
    """A clause about one arm, without its figures. Arms and models with the same form share a sentence."""

    topic: str
    template: str
    place: int = 0  # within the topic; the terms of a sum of covariances have one each

    def order(self) -> tuple[int, int]:
        return _ARM_TOPICS.index(self.topic), self.place


class _Clause(NamedTuple):
    form: _ClauseForm
    figures: _Figures


def of_model(model: AnyModel, unit: str | None) -> list[Assumption]:
    """What is said of all arms alike is said once. A value that differs between models is a range."""
    scenarios = scenarios_of(model).scenarios
    stated = [*_of_uncertainty(model), *_of_sources(model), *_of_groups(scenarios), *_of_arms(scenarios)]
    stated.append(Assumption("Dropout", loss_words.on_dropout(model, unit)))
    missed = loss_words.on_missed_visits(model, unit)
    return stated if missed is None else [*stated, Assumption("Missed visits", missed)]


def _of_uncertainty(model: AnyModel) -> Iterator[Assumption]:
    """How several models are pooled."""
    weights = scenarios_of(model).weights
    if len(weights) == 1:
        return
    if isinstance(model, Maximin):
        pooling = "the worst case among them"
    elif np.ptp(weights) == 0:
        pooling = "their mean, with equal weights"
    else:
        pooling = f"their mean, with the weights {written(weights)}"
    text = f"{counted(len(weights), 'model')} are considered, and the study is planned for {pooling}."
    yield Assumption("Uncertainty", f"{text} Where they differ, a range or a list is given.")


def _of_sources(model: AnyModel) -> Iterator[Assumption]:
    sources = dict.fromkeys(arm.source for arm in all_arms(model) if arm.source)
    if sources:
        yield Assumption("Source", f"The values are based on {joined(sources).removesuffix('.')}.")


def _of_groups(scenarios: Sequence[Scenario]) -> list[Assumption]:
    """Which arms there are, and which parameters they share."""
    texts = []
    for scenario in scenarios:
        if not isinstance(scenario, Groups):
            continue
        text = f"The arms are {joined(scenario.models)}."
        if scenario.shared:
            noun = plural("parameter", len(scenario.shared))
            text += f" They have the {noun} {written(scenario.shared)} in common."
        texts.append(text)
    return [Assumption("Arms", text) for text in dict.fromkeys(texts)]


def _of_arms(scenarios: Sequence[Scenario]) -> Iterator[Assumption]:
    """The sentences on the arms' curves, subjects and scores."""
    # For each form and each arm's name, these are the figures in every scenario in which it has that form.
    figures: dict[_ClauseForm, dict[str, list[_Figures]]] = collections.defaultdict(dict)
    scenarios_with_arm: collections.Counter[str] = collections.Counter()
    for scenario in scenarios:
        for arm, model in named_arms(scenario).items():
            scenarios_with_arm[arm] += 1
            for clause in _clauses(model):
                figures[clause.form].setdefault(arm, []).append(clause.figures)
    for form in sorted(figures, key=_ClauseForm.order):
        for text in _sentences(form.template, figures[form], scenarios_with_arm):
            yield Assumption(form.topic, text)


def _sentences(
    template: str, figures_by_arm: dict[str, list[_Figures]], scenarios_with_arm: Mapping[str, int]
) -> Iterator[str]:
    """One sentence for all arms that read the same. It names the arms and the models unless it is of all."""
    arms_by_text = collections.defaultdict(list)
    for arm, figures in figures_by_arm.items():
        text = _filled(template, figures)
        if len(figures) < scenarios_with_arm[arm]:
            text = f"under {len(figures):,} of the models, {text}"
        arms_by_text[text].append(arm)
    for text, arms in arms_by_text.items():
        of_all_arms = len(arms) == len(scenarios_with_arm)
        if of_all_arms or arms == [""]:
            yield sentence(text)
        else:
            yield sentence(f"in {the_arms(arms)}, {text}")


def _filled(template: str, figures_by_scenario: Sequence[_Figures]) -> str:
    """The template, with each field's value as it is among the scenarios."""
    fields = figures_by_scenario[0]
    values = {field: among([figures[field] for figures in figures_by_scenario]) for field in fields}
    return template.format_map(values)


def _clauses(model: Model) -> Iterator[_Clause]:
    """All that is assumed of one arm."""
    yield _curve_clause(model)
    for place, term in enumerate(terms(model.covariance)):
        yield _own_clause("Subjects", term, place)
    if model.covariance is None:
        yield _Clause(_ClauseForm("Subjects", "subjects do not differ from each other"), {})
    if model.clusters is not None:
        yield from _cluster_clauses(model.clusters)
    yield _scores_clause(model)


def _cluster_clauses(clusters: Clusters) -> Iterator[_Clause]:
    size = f"{np.min(clusters.size):,}"
    if np.ptp(clusters.size):
        size += f" to {np.max(clusters.size):,}, with a mean of {mean_size(clusters):.3g}"
    yield _Clause(
        _ClauseForm("Clusters", "subjects are enrolled in whole clusters of {size}"), {"size": size}
    )
    if clusters.icc is not None:
        template = (
            "a score at the first time has an intraclass correlation of {icc}. The variation between "
            "subjects includes that between clusters, which has the same pattern over time"
        )
        yield _Clause(_ClauseForm("Clusters", template), {"icc": clusters.icc})
    for place, term in enumerate(terms(clusters.covariance)):
        template, figures = words_of(term)  # a covariance's own words speak of subjects
        yield _Clause(
            _ClauseForm("Clusters", f"in addition, {template.replace('subject', 'cluster')}", place), figures
        )


def _own_clause(topic: str, component: Value, place: int = 0) -> _Clause:
    """A component of the model in the words that its class has for it."""
    template, figures = words_of(component)
    return _Clause(_ClauseForm(topic, template, place), figures)


def _curve_clause(model: Model) -> _Clause:
    curve_template, figures = words_of(model.curve)
    template = f"the mean {_MODELLED[scores_of(model.response)]} follows {curve_template}"
    values = nominal(model.curve)
    if values:
        template += ", with {nominal}"
        figures = figures | {"nominal": dict(zip(model.parameters, values, strict=True))}
    return _Clause(_ClauseForm("Mean curve", template), figures)


def _scores_clause(model: Model) -> _Clause:
    if model.response:
        return _own_clause("Scores", model.response)
    if is_total(model):
        template = "a visit has one normal measurement, whose error is part of that covariance"
        return _Clause(_ClauseForm("Scores", template), {})
    template = "each item's score has an independent normal error, with "
    if isinstance(model.error_variance, np.ndarray):
        template += "variances {variance} over the times"
    else:
        template += "variance {variance}"
    return _Clause(_ClauseForm("Scores", template), {"variance": model.error_variance})


def of_limits(items: float | None, constraints: Sequence[Constraint]) -> list[Assumption]:
    """The total of items, if there is one, and each constraint."""
    clauses = []
    if items is not None:
        clauses.append(f"a subject has {counted(items, 'item')} in all")
    for constraint in constraints:
        template, figures = words_of(constraint)
        clauses.append(_filled(template, [figures]))
    return [Assumption("Limits", sentence(clause)) for clause in clauses]


def aim(criterion: Criterion) -> str:
    """What the criterion makes small, in words for a planner."""
    stated = aim_of(criterion)
    meaning = stated.meaning
    if stated.measure.logarithmic:  # a log determinant means little to a planner, and is made large
        meaning = f"joint confidence region of {stated.targets}"
    elif isinstance(stated.targets, Means) and stated.targets.times is not None:
        meaning += f" at the times {written(stated.targets.times)}"
    return f"the {meaning} ({stated.letter}-optimality)"
