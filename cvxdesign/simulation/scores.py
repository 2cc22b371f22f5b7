"""The scores that a group of subjects would give on one schedule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.attendance import Attendance
from ..model.responses import Items, Response, drawn_scores, items_of
from ..model.steps import widened
from ..support import stacks
from ..support.checks import Array


class Scores(NamedTuple):
    """One entry for each item that was answered, by subject and then by time."""

    subject: Array  # counted from 0
    group: Array
    cluster: Array  # counted from 0; −1 in an arm without clusters
    occasion: Array
    kind: Array
    score: Array
    difficulty: Array
    discrimination: Array
    guessing: Array
    steps: Array  # with a column for each step, and NaN after an item's last


class Cohort(NamedTuple):
    """All that it takes to draw the scores of one arm's subjects on one schedule."""

    group: int  # the arm's position
    subjects: int
    counts: Array  # (times, kinds)
    mean: Array
    #: The abilities at the times have the covariance Σ = diag(nugget) + factor·factor'.
    nugget: Array
    factor: Array
    #: The subjects fill clusters of these sizes, if any. Their effects add cluster_factor·cluster_factor' to
    #: Σ.
    cluster_sizes: Array
    cluster_factor: Array
    attendance: Attendance
    noise: Array | Response  # for normal scores, the error variance at each time

    @property
    def given(self) -> tuple[Array, Array]:
        """The occasion and the kind of each item that a subject meets, in that order."""
        cells = np.repeat(np.arange(self.counts.size), self.counts.ravel())
        return np.divmod(cells, self.counts.shape[1])

    @property
    def items(self) -> Items:
        """The parameters of those items. Normal scores have none, and get the neutral ones."""
        if not isinstance(self.noise, Response):
            count = self.counts.sum()
            return Items.without_steps(np.zeros(count), np.ones(count), np.zeros(count))
        given = self.given
        return stacks.apply(lambda parameter: parameter[given], items_of(self.noise, len(self.counts)))

    def draw(self, random: np.random.Generator) -> Scores:
        """Every subject gets a score on every item, and those of missed visits are then left out."""
        present = self.attendance.draw(self.subjects, random)
        random_effects = random.standard_normal((self.subjects, self.factor.shape[1]))
        ability = self.mean + random_effects @ self.factor.T
        ability += np.sqrt(self.nugget) * random.standard_normal(ability.shape)
        cluster = np.full(self.subjects, -1)
        if len(self.cluster_sizes):
            cluster = np.repeat(np.arange(len(self.cluster_sizes)), self.cluster_sizes)
            cluster_effects = random.standard_normal((len(self.cluster_sizes), self.cluster_factor.shape[1]))
            ability += (cluster_effects @ self.cluster_factor.T)[cluster]
        occasion, kind = self.given
        items = self.items
        if isinstance(self.noise, Response):
            scores = drawn_scores(self.noise, ability[:, occasion], items, random)
        else:
            errors = random.standard_normal((self.subjects, len(occasion)))
            scores = ability[:, occasion] + np.sqrt(self.noise[occasion]) * errors
        subject, item = np.nonzero(present[:, occasion])
        return Scores(
            subject=subject,
            group=np.full(len(subject), self.group),
            cluster=cluster[subject],
            occasion=occasion[item],
            kind=kind[item],
            score=scores[subject, item],
            difficulty=items.difficulty[item],
            discrimination=items.discrimination[item],
            guessing=items.guessing[item],
            steps=items.steps[item],
        )


def drawn(cohorts: Sequence[Cohort], random: np.random.Generator) -> Scores:
    """One data set, in which the subjects and the clusters are numbered through all cohorts."""
    by_cohort = []
    earlier_subjects = 0
    earlier_clusters = 0
    for cohort in cohorts:
        scores = cohort.draw(random)
        cluster = np.where(scores.cluster < 0, -1, scores.cluster + earlier_clusters)
        by_cohort.append(scores._replace(subject=scores.subject + earlier_subjects, cluster=cluster))
        earlier_subjects += cohort.subjects
        earlier_clusters += len(cohort.cluster_sizes)
    most_steps = max(scores.steps.shape[1] for scores in by_cohort)  # Arms may have different banks.
    by_cohort = [scores._replace(steps=widened(scores.steps, most_steps)) for scores in by_cohort]
    return Scores(*map(np.concatenate, zip(*by_cohort, strict=True)))
