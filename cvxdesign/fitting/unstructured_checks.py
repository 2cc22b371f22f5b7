"""The checks that refuse data from which the unstructured covariance cannot be estimated.

A simulation counts its failed fits by the first sentence of their message, so that sentence has no number
that differs between data sets.
"""

from __future__ import annotations

import numpy as np

from ..errors import InputError, NotEstimableError
from ..support.checks import Array
from .sample import Sample

#: The unstructured covariance may have this many visits. It then has 210 parameters, and the work on their
#: information grows with the sixth power of the visits.
MAX_UNSTRUCTURED_VISITS = 20
#: A visit's scores count as explained exactly if less than this share of their squares is left.
_EXACT_SHARE = 1e-20

_SIMPLER = "give a covariance with fewer parameters, such as covariance='cs' or 'ar1'"


def check_visits(sample: Sample) -> None:
    """Refuse a sample whose visits leave a variance or a covariance undetermined."""
    occasion = sample.occasions[sample.visits.condition]
    _check_count(len(sample.visited_occasions), whose="data")  # before any table of subjects × visits
    at_visits = [np.flatnonzero(occasion == each) for each in sample.visited_occasions]
    visit_times = sample.times[sample.visits.condition]
    times = np.array([np.median(visit_times[rows]) for rows in at_visits])
    items = np.nan_to_num(sample.by_subject_and_occasion(sample.visits.items))
    check_schedules(items, times, whose="data")
    _check_subjects(np.count_nonzero(items, axis=0), times, arm_count=len(np.unique(sample.subject_arms)))
    for rows, time in zip(at_visits, times, strict=True):
        _check_variation(sample, rows, time)


def check_schedules(items: Array, times: Array, whose: str) -> None:
    """Refuse these numbers of items (schedules × visits), of the data or the design that `whose` names."""
    _check_count(len(times), whose)
    if items.max() > 1:
        raise InputError(
            f"covariance='unstructured' takes one score per subject and visit, but {whose} has up to "
            f"{items.max():.0f} at time {times[items.max(axis=0).argmax()]:g}. Keep one score or the mean of "
            "each visit, or give a covariance with an error variance, such as covariance='cs'."
        )
    never_together = np.argwhere(items.T @ items == 0)
    if len(never_together):
        first, second = times[never_together[0]]
        raise NotEstimableError(
            f"covariance='unstructured' needs subjects who come to both of the times {first:g} and "
            f"{second:g}, but {whose} has none. Leave out one of those visits, or {_SIMPLER}."
        )


def _check_count(visits: int, whose: str) -> None:
    if visits > MAX_UNSTRUCTURED_VISITS:
        raise InputError(
            f"covariance='unstructured' has a limit of {MAX_UNSTRUCTURED_VISITS} visits, but {whose} has "
            f"{visits:,}. Use fewer visits, or {_SIMPLER}."
        )


def _check_subjects(subjects: Array, times: Array, arm_count: int) -> None:
    """Refuse too few `subjects` at a visit.

    Σ amounts to a regression of each visit on those that more subjects came to. Beside those slopes and a
    mean for each arm, one subject must be left for the variance.
    """
    fullest_first = np.argsort(-subjects, kind="stable")
    needed = np.empty_like(subjects)
    needed[fullest_first] = np.arange(len(subjects)) + arm_count + 1
    worst = (needed - subjects).argmax()
    if subjects[worst] < needed[worst]:
        raise NotEstimableError(
            f"covariance='unstructured' has too few subjects for {len(times)} visits. It needs at least "
            f"{needed[worst]} at time {times[worst]:g}, and data has {subjects[worst]}. Leave out visits "
            f"that few came to, or {_SIMPLER}."
        )


def _check_variation(sample: Sample, rows: Array, time: float) -> None:
    """Refuse a visit at which the arms and covariates explain all. It has these rows of `sample.visits`."""
    scores = sample.visits.mean[rows]
    conditions = sample.conditions.take(sample.visits.condition[rows])
    columns = np.column_stack([conditions.arms[:, None] == np.unique(conditions.arms), conditions.covariates])
    effects, _, rank, _ = np.linalg.lstsq(columns.astype(float), scores)
    left = scores - columns @ effects
    if rank < len(scores) and left @ left <= _EXACT_SHARE * (scores @ scores):
        raise NotEstimableError(
            f"covariance='unstructured' finds no variance at time {time:g}, where the scores are constant or "
            "follow from the arms and covariates. That happens at the baseline if the scores are changes "
            "from it, or if it is a covariate too. Leave out the rows of that time."
        )
