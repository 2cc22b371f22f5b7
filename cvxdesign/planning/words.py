"""A plan in words that a study planner can read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..criteria.base import aim_of
from ..design.counts import by_time
from ..design.record import design_of
from ..design.words import (
    cautioned,
    certified,
    listed_times,
    measured_against,
    on_items,
    on_unit,
    percent_down,
)
from ..model.several import scenarios_of
from ..study import requirement_words
from ..study.cluster_words import on_clusters
from ..study.precision import variances
from ..study.requirements import chance_name
from ..study.sampling import on_patterns
from ..study.stand_ins import on_stand_ins
from ..support.display import Table
from ..support.phrases import money, plural
from .record import PlanRecord, source_of
from .request import study_with

#: A lower bound on a cost, or a share of one, is shown with so many digits.
_SHOWN_DIGITS = 4


def table(record: PlanRecord, cautions: Iterable[str]) -> Table:
    """The plan as it is printed, with its bound."""
    model = source_of(record).request.model
    notes = [*on_unit(model), *on_items(record.design), *_notes(record), *cautioned(cautions)]
    return schedule(record)._replace(notes=notes)


def schedule(record: PlanRecord) -> Table:
    """The items and their cost at each time, and the totals, without notes."""
    costs = source_of(record).request.costs
    times = record.design.times
    counts = by_time(record.design.counts)
    spent = by_time(costs.points.counts(costs.item) * record.design.counts)
    spent += costs.visit[: len(times)] * (counts > 0)
    rows = [[f"{times[j]:.10g}", f"{counts[j]:,}", money(spent[j])] for j in listed_times(counts)]
    rows.append(["enrolment", "", money(costs.arguments.subject_cost)])
    per_subject = record.cost / record.subjects
    if costs.cluster:  # a share of a cost has endless digits
        share = costs.subject - costs.arguments.subject_cost
        rows.append(["share of a cluster", "", money(_to_few_digits(share))])
        per_subject = _to_few_digits(per_subject)
    rows += [
        ["one subject", f"{counts.sum():,}", money(per_subject)],
        ["all subjects", f"{int(counts.sum()) * record.subjects:,}", money(record.cost)],
    ]
    return Table(_title(record), ["time", "items", "cost"], rows)


def _to_few_digits(amount: float) -> float:
    return float(f"{amount:.{_SHOWN_DIGITS}g}")


def _title(record: PlanRecord) -> str:
    request = source_of(record).request
    proven_best = record.status == "optimal"
    if request.requirement is None:
        name = f"{aim_of(request.criterion).letter}-optimal plan" if proven_best else "Plan"
        purpose = f"a budget of {money(request.total or 0)}"
    else:
        name = "Cheapest plan" if proven_best else "Plan"
        purpose = requirement_words.aim(request.requirement)
    title = f"{name} for {purpose}: {record.subjects:,} {plural('subject', record.subjects)}"
    if record.subjects_by_group:
        arms = ", ".join(f"{arm} {size:,}" for arm, size in record.subjects_by_group.items())
        title += f" ({arms})"
    return title


def _notes(record: PlanRecord) -> Iterator[str]:
    source = source_of(record)
    model = record.design.problem.model
    requirement = source.request.requirement
    study = study_with(model, source.request.costs, design_of(record.design))
    if requirement is None:
        yield certified(record.status, claim_on_precision(record))
    else:
        yield requirement_words.by_formula(study.success(requirement), record.subjects)
        if source.solution.simulated is not None:
            yield requirement_words.by_simulation(source.solution.simulated)
        wanted = f"that {chance_name(requirement) or 'width'}"
        yield f"Certified for the formula, which is an approximation: it {claim_on_cost(record, wanted)}."
    yield from on_clusters(study.asked_for(requirement, record.subjects))
    yield from on_patterns(study.asked_for(requirement, record.subjects))
    yield from measured_against(model, "plan")
    yield from on_stand_ins(model, source.request.criterion)
    scenarios, _ = scenarios_of(model)
    if not np.isfinite(variances(scenarios[0], design_of(record.design), None)).all():
        yield "This design cannot estimate all of the curve's parameters."


def claim_on_precision(record: PlanRecord) -> str:
    """What is proven of a plan for a budget."""
    bound = percent_down(record.efficiency_bound)
    return f"at least {bound} as efficient as any {_rivals(record)} within the budget"


def claim_on_cost(record: PlanRecord, wanted: str) -> str:
    """What is proven of the power formula, where `wanted` is "that power" or "80% power", say."""
    least = (
        record.cost if record.status == "optimal" else _rounded_down(record.efficiency_bound * record.cost)
    )
    return f"gives {wanted} to no {_rivals(record)} that costs less than {money(least)}"


def _rivals(record: PlanRecord) -> str:
    kept = ["these shares"] if record.subjects_by_group else []
    if record.clusters_by_group:
        chose_size = len(source_of(record).request.cluster_sizes) > 1
        kept.append("one of the listed cluster sizes" if chose_size else "these cluster sizes")
    return f"plan with {' and '.join(kept)}" if kept else "plan"


def _rounded_down(amount: float) -> float:
    """A lower bound, cut to a few digits on the side that keeps it true."""
    step = 10.0 ** (math.floor(math.log10(amount or 1)) - (_SHOWN_DIGITS - 1))
    return math.floor(amount / step) * step
