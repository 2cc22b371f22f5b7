"""A sample size for a fixed schedule, as it is printed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..design.words import cautioned, on_unit
from ..model.arms import seen_shares
from ..model.model import arms_of
from ..model.responses import Poisson
from ..model.several import all_arms, has_response, outcome_of, scenarios_of, unit_of
from ..model.targets import as_sum
from ..study import requirement_words
from ..study.cluster_words import on_clusters
from ..study.earlier import on_earlier
from ..study.expected_values import on_expected_values
from ..study.loss_words import has_dropout, on_dropout
from ..study.requirements import targets_of
from ..study.sampling import on_patterns
from ..study.study import Study
from ..support.checks import Array
from ..support.display import Table
from ..support.phrases import counted

#: A table of more visits than this shows only the first and the last few.
_MOST_ROWS = 20
#: It then shows so many at each end.
_ROWS_AT_EACH_END = 3


def table(study: Study, cautions: Iterable[str]) -> Table:
    """The visits, and what the subjects achieve."""
    assert study.requirement is not None and study.subjects is not None
    success = study.enrolled(study.subjects).success(study.requirement)
    notes = [*on_unit(study.model), requirement_words.by_formula(success, study.subjects)]
    if study.simulated is not None:
        notes.append(requirement_words.by_simulation(study.simulated))
    notes += [*on_clusters(study), *on_earlier(study.earlier), *study.remarks]
    if has_response(study.model):
        notes += _on_response(study)
    if has_dropout(study.model):
        notes.append(on_dropout(study.model, unit_of(study.model)))
    notes += [*on_patterns(study), *cautioned(cautions)]
    return visits(study)._replace(title=_title(study, study.subjects), notes=notes)


def _on_response(study: Study) -> Iterator[str]:
    """The rates that the curves imply, which are not those that their logits suggest if subjects differ."""
    expected = on_expected_values(study, _tested_occasions(study), unit_of(study.model))
    if expected is not None:
        yield expected
    arms = all_arms(study.model)
    scale = "on the log scale" if isinstance(arms[0].response, Poisson) else "in logits"
    if any(arm.covariance or arm.clusters for arm in arms):
        yield f"Means and effects are {scale}, and are those of a given subject, not of the population."
    else:
        yield f"Means and effects are {scale}."


def _tested_occasions(study: Study) -> Array:
    """The positions of the times that the targets name, or else of all visits."""
    assert study.requirement is not None
    scenario = scenarios_of(study.model).scenarios[0]
    sums = [as_sum(target, scenario) for target in targets_of(study.requirement)]
    named = [term.occasion for terms in sums if terms is not None for term in terms.means]
    return np.unique(named) if named else np.flatnonzero(study.assignment.totals[0])


def _title(study: Study, subjects: int) -> str:
    outcome = outcome_of(study.model)
    title = f"Sample size for {outcome}" if outcome else "Sample size"
    title += f": {counted(subjects, 'subject')}"
    by_arm = study.assignment.subjects_by_arm(study.model, subjects)
    if by_arm:
        title += f" ({', '.join(f'{arm} {size:,}' for arm, size in by_arm.items())})"
    return title


def visits(study: Study) -> Table:
    """A row for each visit, with its measurements and the subjects who are expected to come."""
    times = study.model.times
    totals = study.assignment.totals[0]
    seen = _expected_subjects(study)
    rows = [[f"{times[j]:.10g}", f"{totals[j]:,}", f"{seen[j]:,.0f}"] for j in np.flatnonzero(totals)]
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:_ROWS_AT_EACH_END], ["...", "...", "..."], *rows[-_ROWS_AT_EACH_END:]]
    return Table("", ["time", "measurements", "subjects expected"], rows)


def _expected_subjects(study: Study) -> Array:
    """At each time, averaged over a list of models."""
    assert study.subjects is not None
    scenarios, weights = scenarios_of(study.enrolled(study.subjects).model)
    by_scenario = []
    for arms in map(arms_of, scenarios):
        by_scenario.append(np.array(arms.shares) @ [seen_shares(model) for model in arms.models])
    return study.subjects * weights @ np.array(by_scenario)
