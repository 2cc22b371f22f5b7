"""Every assumption of a study as a sentence, with its value."""

from __future__ import annotations

import collections
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..constraints import Constraint
from ..criteria.base import Criterion, Means, aim_of
from ..model.arms import is_total
from ..model.covariances import terms
from ..model.curves import nominal
from ..model.groups import Groups
from ..model.model import Model, Scenario, arms_of
from ..model.responses import scores_of
from ..model.several import AnyModel, Maximin, all_arms, scenarios_of
from ..support.immutable import words_of
from ..support.phrases import among, counted, joined, sentence, written

_MEANS = {"normal": "score", "binary": "ability, in logits,", "poisson": "ability, on the log scale,"}
#: The topics of one arm, in their order.
_TOPICS = _CURVE, _SUBJECTS, _SCORES, _DROPOUT = "Mean curve", "Subjects", "Scores", "Dropout"


class Assumption(NamedTuple):
    topic: str
    text: str


def of_model(model: AnyModel) -> list[Assumption]:
    """What is said of all arms alike is said once. A value that differs between models is a range."""
    scenarios, weights = scenarios_of(model)
    found = []
    if len(scenarios) > 1:
        shares = "equal weights" if not np.ptp(weights) else f"the weights {written(weights)}"
        how = "the worst case among them" if isinstance(model, Maximin) else f"their mean, with {shares}"
        text = f"{counted(len(scenarios), 'model')} are considered, and the study is planned for {how}."
        found.append(Assumption("Uncertainty", f"{text} Where they differ, a range or a list is given."))
    if sources := [source for source in dict.fromkeys(arm.source for arm in all_arms(model)) if source]:
        found.append(Assumption("Source", f"The values are based on {joined(sources).removesuffix('.')}."))
    found += [Assumption("Arms", text) for text in dict.fromkeys(map(_arms, scenarios)) if text]
    stated: dict[tuple[str, int, str], dict[str, list[dict[str, Any]]]] = collections.defaultdict(dict)
    names: collections.Counter[str] = collections.Counter()
    for scenario in scenarios:
        for arm, own in (
            scenario.models if isinstance(scenario, Groups) else {"": arms_of(scenario).models[0]}
        ).items():
            names[arm] += 1
            for topic, place, template, figures in _clauses(own):
                stated[topic, place, template].setdefault(arm, []).append(figures)
    for (topic, _, template), by_arm in sorted(
        stated.items(), key=lambda each: (_TOPICS.index(each[0][0]), each[0][1])
    ):
        arms_by_clause = collections.defaultdict(list)
        for arm, each in by_arm.items():
            some = f"under {len(each):,} of the models, " * (len(each) < names[arm])
            arms_by_clause[some + _filled(template, each)].append(arm)
        for clause, arms in arms_by_clause.items():
            where = f"in the arm{'s' * (len(arms) > 1)} {joined(arms)}, " * (
                len(arms) < len(names) and any(arms)
            )
            found.append(Assumption(topic, sentence(where + clause)))
    return found


def _filled(template: str, figures: Sequence[dict[str, Any]]) -> str:
    return template.format_map({name: among([each[name] for each in figures]) for name in figures[0]})


def _arms(scenario: Scenario) -> str:
    if not isinstance(scenario, Groups):
        return ""
    names = (
        f"parameter{'s' * (len(scenario.shared) > 1)} {written(scenario.shared)}" if scenario.shared else ""
    )
    shared = f" They have the {names} in common." * bool(names)
    return f"The arms are {joined(scenario.models)}.{shared}"


def _clauses(model: Model) -> Iterator[tuple[str, int, str, dict[str, Any]]]:
    """Each with its topic, its place in that, a template and the template's figures."""
    template, figures = words_of(model.curve)
    if values := nominal(model.curve):
        template = template + ", with {nominal}"
        figures = figures | {"nominal": dict(zip(model.parameters, values, strict=True))}
    yield _CURVE, 0, f"the mean {_MEANS[scores_of(model.response)]} follows {template}", figures
    for place, term in enumerate(terms(model.covariance)):
        yield _SUBJECTS, place, *words_of(term)
    if model.covariance is None:
        yield _SUBJECTS, 0, "subjects do not differ from each other", {}
    if model.response:
        yield _SCORES, 0, *words_of(model.response)
    elif not is_total(model):
        by_time = "s" * isinstance(model.error_variance, np.ndarray)
        text = f"each item's score has an independent normal error, with variance{by_time} {{variance}}"
        yield _SCORES, 0, text + " at the possible times" * len(by_time), {"variance": model.error_variance}
    else:
        yield _SCORES, 0, "a visit has one normal measurement, whose error is part of that covariance", {}
    if model.retention is None or model.retention.min() == 1:
        yield _DROPOUT, 0, "no subject drops out", {}
    else:
        yield (
            _DROPOUT,
            0,
            "{lost}% of the subjects drop out by the last possible time, whatever their scores; the shares "
            "still present at the possible times are {kept}",
            {"lost": float(f"{100 * (1 - model.retention[-1]):.3g}"), "kept": model.retention},
        )


def of_limits(items: float | None, constraints: Sequence[Constraint]) -> list[Assumption]:
    clauses = [f"a subject has {counted(items, 'item')} in all"] if items is not None else []
    clauses += [_filled(template, [figures]) for template, figures in map(words_of, constraints)]
    return [Assumption("Limits", sentence(clause)) for clause in clauses]


def aim(criterion: Criterion) -> str:
    """What the criterion makes small, in words for a planner."""
    letter, meaning, measure, targets, _ = aim_of(criterion)
    if measure.logarithmic:
        meaning = f"joint confidence region of {targets}"
    elif isinstance(targets, Means) and targets.times is not None:
        meaning += f" at the times {written(targets.times)}"
    return f"the {meaning} ({letter}-optimality)"
