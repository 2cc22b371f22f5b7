"""A pilot's planned visits, and the times at which its scores are fitted."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..files.tables.people import crossed
from ..files.tables.pilot import Pilot
from ..support.checks import Array, show
from .sample import Sample
from .variances import UNSTRUCTURED, parts_of

#: Items whose times differ by at most this share of the shortest gap between visits count as one visit.
_SAME_VISIT_SHARE = 0.05


def centred_covariates(pilot: Pilot) -> Array:
    """The covariates (items × covariates) counted from their means, at which the curves then hold."""
    return pilot.covariates - pilot.covariates.mean(axis=0)


def pilot_sample(pilot: Pilot, covariance: str, mean_per_visit: bool) -> tuple[Sample, list[str]]:
    """The scores at their true times wherever the model allows it, and notes on where it does not.

    `mean_per_visit` says that the curve has a mean for each planned visit, and none in between.
    """
    visit = pilot.visit
    planned = pilot.planned
    if covariance == UNSTRUCTURED:
        _check_planned_visits(pilot)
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

    if "occasions" in parts or "nugget" in parts or covariance == UNSTRUCTURED:
        # These covariances have one effect per occasion, so a visit must have one time however long it took.
        longest = np.inf
    else:
        longest = _SAME_VISIT_SHARE * np.diff(planned).min(initial=np.inf)
    time, notes = _one_time_per_visit(pilot.time, crossed(pilot.subject, visit), longest)
    return _sample_at(pilot, time, occasion=visit), notes


def _check_planned_visits(pilot: Pilot) -> None:
    """The unstructured covariance has a row for each planned visit, so each must have scores."""
    if pilot.visit is None or pilot.planned is None:
        raise InputError(
            "covariance='unstructured' has a variance for each visit, but the pilot's "
            f"{len(np.unique(pilot.time)):,} different times form no visits. List its planned visits, as in "
            "times=[0, 6, 12], or give covariance='car1'."
        )
    without_scores = np.delete(pilot.planned, pilot.visit)
    if len(without_scores):
        raise InputError(
            f"times={show(pilot.planned)} has no scores at {show(without_scores)}, so "
            "covariance='unstructured' has no variance there. Leave those times out."
        )


def _sample_at(pilot: Pilot, time: Array, occasion: Array | None = None) -> Sample:
    """The pilot's sample, with its items at these times."""
    covariates = centred_covariates(pilot)
    cluster = None if pilot.clusters is None else pilot.clusters.codes
    return Sample.of(
        pilot.subject, time, pilot.score, pilot.arm, occasion=occasion, covariates=covariates, cluster=cluster
    )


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
