"""A plan among those with fewer and more subjects, or with smaller and larger clusters."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..criteria.base import aim_of
from ..planning.cluster_sizes import SizedPlan, plans_by_size, score_of
from ..planning.record import PlanRecord, source_of
from ..planning.tradeoff import alternatives
from ..study.requirement_words import aim
from ..study.whole_clusters import clusters_by_arm
from ..support import scales
from ..support.display import axes

#: The axis of costs ends near this many times the plan's own, so that dear plans do not flatten the rest.
_DEAREST = 3
#: The subjects get a log scale if the most are this many times the fewest.
_WIDE = 8


def tradeoff(plan: PlanRecord, ax: Any) -> Any:
    """The efficiency, or for a power the cost, against the number of subjects. See `Plan.plot`."""
    ax = axes(ax)
    source = source_of(plan)
    requirement = source.request.requirement
    others = alternatives(source.request, source.solution)
    subjects = np.array([other.subjects for other in others], dtype=float)
    items = np.array([other.items for other in others], dtype=float)
    values = np.array([other.value for other in others], dtype=float)
    if requirement is None:
        name = f"{aim_of(source.request.criterion).letter}-efficiency"
        own_value = 1.0
        top = values.max()
    else:
        name = f"cost of {aim(requirement)}"
        own_value = plan.cost
        top = min(values.max(), _DEAREST * plan.cost)
    ax.plot(subjects, values, "o-", color="C0", markersize=3.5)
    chosen = f"{plan.subjects:,} subjects with {plan.design.counts.sum():,} items each"
    ax.plot(plan.subjects, own_value, "*", color="C3", markersize=13, label=chosen)
    ax.set_xlabel("subjects")
    ax.set_ylabel(name, color="C0")
    scales.limit(ax.yaxis, 0, 1.1 * top)
    if values.max() >= 1000:
        scales.format_ticks(ax.yaxis, "{x:,.0f}")

    right = ax.twinx()
    right.plot(subjects, items, "--", color="0.45", linewidth=1)
    right.set_ylabel("items per subject (dashed)", color="0.35")
    right.set_ylim(bottom=0)

    if subjects[-1] > _WIDE * subjects[0] and scales.is_untouched(ax.xaxis):
        ax.set_xscale("log")
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        scales.whole_ticks(ax.xaxis)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def by_cluster_size(plan: PlanRecord, ax: Any) -> Any:
    """The cost, or for a budget the efficiency, against the size of the clusters. See `Plan.plot`."""
    ax = axes(ax)
    request, solution, _ = source_of(plan)
    chosen = plan.cluster_size
    assert isinstance(chosen, int)
    own = SizedPlan(request, solution, score_of(request, solution))
    plans = dict(sorted((plans_by_size(request, chosen) | {chosen: own}).items()))
    scores = np.array([each.score for each in plans.values()])
    if request.requirement is None:
        name = f"{aim_of(request.criterion).letter}-efficiency"
        values = np.exp(own.score - scores)
    else:
        name = f"cost of {aim(request.requirement)}"
        values = np.exp(scores)
    ax.plot(list(plans), values, "o-", color="C0", markersize=3.5)
    label = f"{sum(plan.clusters_by_group.values()):,} clusters of {chosen:,}"
    ax.plot(chosen, values[list(plans).index(chosen)], "*", color="C3", markersize=13, label=label)
    ax.set_xlabel("subjects in a cluster")
    ax.set_ylabel(name, color="C0")
    scales.limit(ax.yaxis, 0, 1.1 * values.max())
    scales.whole_ticks(ax.xaxis)
    if values.max() >= 1000:
        scales.format_ticks(ax.yaxis, "{x:,.0f}")

    clusters = [clusters_by_arm(each.request.model, each.solution.subjects) for each in plans.values()]
    right = ax.twinx()
    right.plot(list(plans), [sum(by_arm.values()) for by_arm in clusters], "--", color="0.45", linewidth=1)
    right.set_ylabel("clusters (dashed)", color="0.35")
    right.set_ylim(bottom=0)
    scales.whole_ticks(right.yaxis)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax
