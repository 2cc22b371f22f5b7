"""A pilot's planned visits: the times at which its scores are fitted, and how many subjects stayed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files.tables.people import crossed
from ..files.tables.pilot import Pilot
from ..support.checks import Array, show
from .sample import Sample
from .variances import parts_of

#: Items whose times differ by at most this share of the shortest gap between visits count as one visit.
_SAME_VISIT_SHARE = 0.05


class ObservedRetention(NamedTuple):
    """The share of subjects who are seen at each planned time or later. A missed visit is no dropout."""

    times: Array
    overall: Array
    by_arm: Array  # arms × times

    @classmethod
    def of(cls, pilot: Pilot, sample: Sample) -> ObservedRetention:
        """Where the pilot's times form no visits, these are its different times, and the shares are NaN."""
        if pilot.visit is None or pilot.planned is None:
            times = np.unique(sample.times)
            arm_count = max(len(pilot.arms), 1)
            return cls(times, np.full(len(times), np.nan), np.full((arm_count, len(times)), np.nan))

        last_visit = np.zeros(pilot.subject.max() + 1, dtype=int)
        np.maximum.at(last_visit, pilot.subject, pilot.visit)
        subject_arms = np.zeros(len(last_visit), dtype=int)
        if pilot.arm is not None:
            subject_arms[pilot.subject] = pilot.arm
        visits = len(pilot.planned)
        by_arm = [_staying(last_visit[subject_arms == arm], visits) for arm in range(subject_arms.max() + 1)]
        return cls(pilot.planned.copy(), _staying(last_visit, visits), np.array(by_arm))

    @property
    def has_visits(self) -> bool:
        """Whether the pilot's times form visits, so that the shares are known."""
        return not np.isnan(self.overall[0])


def _staying(last_visit: Array, visits: int) -> Array:
    """For each visit, the share of these subjects whose last one is not an earlier one."""
    gone = np.searchsorted(np.sort(last_visit), np.arange(visits))
    return 1 - gone / len(last_visit)


def centred_covariates(pilot: Pilot) -> Array:
    """The covariates (items × covariates) counted from their means, at which the curves then hold."""
    return pilot.covariates - pilot.covariates.mean(axis=0)


def pilot_sample(pilot: Pilot, covariance: str, mean_per_visit: bool) -> tuple[Sample, list[str]]:
    """The scores at their true times wherever the model allows it, and notes on where it does not.

    `mean_per_visit` says that the curve has a mean for each planned visit, and none in between.
    """
    visit = pilot.visit
    planned = pilot.planned
    if visit is None or planned is None:
        return _sample_at(pilot, pilot.time), []
    all_on_time = (planned[visit] == pilot.time).all()
    none_skipped = np.bincount(visit).all()
    if all_on_time and none_skipped:
        return _sample_at(pilot, pilot.time), []

    parts = parts_of(covariance)
    if mean_per_visit:
        sample = _sample_at(pilot, planned[visit])
        if "occasions" in parts and len(np.unique(sample.times)) < len(planned):
            raise InputError(
                f"times={show(planned)} has a visit without scores, and so without a mean. Leave it out."
            )
        return sample, [
            f"The curve has one mean per visit, so each score is fitted at its planned time, {show(planned)}."
        ]

    if "occasions" in parts or "nugget" in parts:
        # These covariances have one effect per occasion, so a visit must have one time however long it took.
        longest = np.inf
    else:
        longest = _SAME_VISIT_SHARE * np.diff(planned).min(initial=np.inf)
    time, notes = _one_time_per_visit(pilot.time, crossed(pilot.subject, visit), longest)
    return _sample_at(pilot, time, occasion=visit), notes


def _sample_at(pilot: Pilot, time: Array, occasion: Array | None = None) -> Sample:
    """The pilot's sample, with its items at these times."""
    covariates = centred_covariates(pilot)
    return Sample.of(pilot.subject, time, pilot.score, pilot.arm, occasion=occasion, covariates=covariates)


def _one_time_per_visit(time: Array, item_visit: Array, longest: float) -> tuple[Array, list[str]]:
    """Move the items of each visit that lasted at most `longest` to their mean time, with a note if any move.

    `item_visit` has a code for each pair of a subject and a planned visit.
    """
    start = np.full(item_visit.max() + 1, np.inf)
    end = np.full(item_visit.max() + 1, -np.inf)
    np.minimum.at(start, item_visit, time)
    np.maximum.at(end, item_visit, time)
    duration = end - start
    merged = (duration > 0) & (duration <= longest)
    if not merged.any():
        return time, []
    mean_time = np.bincount(item_visit, time) / np.bincount(item_visit)
    note = (
        f"At {merged.sum():,} visits a subject's scores differ in time, by up to "
        f"{duration[merged].max():.3g}. They are fitted as items of one visit, at their mean "
        "time. If they are visits of their own, list the planned times in times=."
    )
    return np.where(merged[item_visit], mean_time[item_visit], time), [note]
