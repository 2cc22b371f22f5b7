"""What clusters cost a study, in figures and in sentences."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ..errors import DesignError
from ..model.clusters import MAX_CLUSTER_SIZE, Clusters, mean_size
from ..model.several import all_arms, has_clusters, has_response
from ..support import linalg
from ..support.immutable import rebuilt
from ..support.phrases import counted
from .alternatives import Figures
from .requirement_words import aim
from .study import Study
from .whole_clusters import clusters_by_arm, common_size, with_clusters, with_size

#: With fewer clusters than this in all, a z test is too hopeful. That is the usual rule of cluster trials.
_FEW_CLUSTERS = 40


def clusters_in_words(study: Study, subjects: int) -> str:
    """A phrase such as "12 clusters of 20 (usual 6, program 6)"."""
    by_arm = clusters_by_arm(study.model, subjects)
    total = sum(by_arm.values())
    size = common_size(study.model)
    phrase = counted(total, "cluster")
    if isinstance(size, int):
        phrase += f" of {size:,}"
    elif size is not None:
        phrase += f" of {min(size):,} to {max(size):,} subjects"
    if study.assignment.subjects_by_arm(study.model, subjects):
        phrase += f" ({', '.join(f'{arm} {count:,}' for arm, count in by_arm.items())})"
    return phrase


def design_effect(study: Study) -> float:
    """How many times as many subjects the clusters take, beside subjects who are each in another one."""
    apart = dataclasses.replace(study, model=with_size(study.model, 1), earlier=None)
    with linalg.quiet():
        return Figures(apart, whole_subjects=False).subjects_ratio(dataclasses.replace(study, earlier=None))


def fewest_clusters(study: Study) -> int | None:
    """The clusters that the requirement takes, however large they are. None if there is nothing to say."""
    if study.requirement is None:
        return None
    largest = max(np.max(arm.clusters.size) for arm in all_arms(study.model) if arm.clusters)
    factor = MAX_CLUSTER_SIZE // int(largest)  # the largest that are allowed stand for clusters without limit

    def enlarged(clusters: Clusters) -> Clusters:
        return rebuilt(clusters, size=clusters.size * factor)

    unlimited = study.under(with_clusters(study.model, enlarged))
    try:
        with linalg.quiet():
            subjects = unlimited.subjects_needed(study.requirement)
    except DesignError:
        return None
    if subjects == unlimited.assignment.enrolment(unlimited.model).fewest:  # no study has fewer
        return None
    return sum(clusters_by_arm(unlimited.model, subjects).values())


def on_clusters(study: Study) -> Iterator[str]:
    """The remarks for a printed study whose subjects are known."""
    if has_clusters(study.model) and study.subjects is not None:
        yield f"The subjects come in {clusters_in_words(study, study.subjects)}. {on_design_effect(study)}"
        yield from on_fewest_clusters(study)


def on_design_effect(study: Study) -> str:
    has_one_target = study.requirement is not None and len(study.requirement.members) == 1
    return f"The design effect is {'' if has_one_target else 'up to '}{design_effect(study):.3g}."


def on_fewest_clusters(study: Study) -> Iterator[str]:
    fewest = fewest_clusters(study)
    if fewest is not None and study.requirement is not None:
        yield (
            f"With fewer than {fewest:,} clusters, more subjects in each can never reach "
            f"{aim(study.requirement)} on this schedule."
        )


def on_few_clusters(study: Study, subjects: int) -> list[str]:
    """The caution on a z test, where no t test has been worked out beside it."""
    count = sum(clusters_by_arm(study.model, subjects).values())
    if not 0 < count < _FEW_CLUSTERS:
        return []
    remedy = "add one or two clusters to each arm" if has_response(study.model) else 'use test="t" for power'
    return [
        f"With only {counted(count, 'cluster')}, how much clusters differ is poorly known, so z tests "
        f"and their intervals are optimistic; {remedy}."
    ]


def on_partial_clusters(study: Study) -> list[str]:
    """The caution on a number of subjects who do not fill whole clusters."""
    if not has_clusters(study.model) or study.subjects is None:
        return []
    step = study.assignment.enrolment(study.model).step
    is_listed = any(mean_size(arm.clusters) % 1 for arm in all_arms(study.model))
    if study.subjects % step == 0 or is_listed:  # unequal clusters take up any number
        return []
    return [
        f"{study.subjects:,} subjects do not fill whole clusters in every arm, so the power is that of a "
        f"fraction of a cluster; {math.ceil(study.subjects / step) * step:,} would fill them."
    ]
