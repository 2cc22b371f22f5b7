"""A pilot's planned visits, as the fit uses them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files.tables.people import crossed
from ..files.tables.pilot import Pilot
from ..support.checks import Array, show
from .sample import Sample
from .variances import parts_of

_MOMENT = 0.05  # items within this share of the shortest gap between visits were given at one sitting


class Attendance(NamedTuple):
    """The planned times, and the share of subjects who are seen at each or later."""

    times: Array
    retention: Array
    by_arm: Array  # arms × times

    @classmethod
    def of(cls, pilot: Pilot) -> Attendance | None:
        if pilot.visit is None or pilot.planned is None:
            return None
        last = np.zeros(pilot.subject.max() + 1, dtype=int)
        np.maximum.at(last, pilot.subject, pilot.visit)
        arms = np.zeros(len(last), dtype=int)
        arms[pilot.subject] = 0 if pilot.arm is None else pilot.arm

        def staying(own: Array) -> Array:
            return 1 - np.searchsorted(np.sort(own), np.arange(count)) / len(own)

        count = len(pilot.planned)
        by_arm = np.array([staying(last[arms == arm]) for arm in range(arms.max() + 1)])
        return cls(pilot.planned.copy(), staying(last), by_arm)

    @classmethod
    def unknown(cls, times: Array, arms: int) -> Attendance:
        """For times that form no visits."""
        return cls(times, np.full(len(times), np.nan), np.full((arms, len(times)), np.nan))


def pilot_sample(pilot: Pilot, structure: str, mean_per_visit: bool) -> tuple[Sample, list[str]]:
    """The scores at their true times wherever the model allows it, and notes on where it does not.

    The covariates count from their means, at which the curves are then reported.
    """
    subject = pilot.subject
    time = pilot.time
    visit = pilot.visit
    planned = pilot.planned
    parts = parts_of(structure)
    centred = pilot.covariates - pilot.covariates.mean(axis=0)
    at = functools.partial(Sample.of, subject, score=pilot.score, arm=pilot.arm, covariates=centred)
    if visit is None or planned is None or ((planned[visit] == time).all() and np.bincount(visit).all()):
        return at(time), []
    if mean_per_visit:
        note = (
            f"The curve has one mean per visit, so each score is fitted at its planned time, {show(planned)}."
        )
        sample = at(planned[visit])
        if "occasions" in parts and len(np.unique(sample.times)) < len(planned):
            raise InputError(
                f"times={show(planned)} has a visit without scores, and so without a mean. Leave it out."
            )
        return sample, [note]
    sitting = crossed(subject, visit)
    first = np.full(sitting.max() + 1, np.inf)
    last = np.full(sitting.max() + 1, -np.inf)
    np.minimum.at(first, sitting, time)
    np.maximum.at(last, sitting, time)
    # These covariances have one effect per occasion, so a visit must have one time.
    longest = np.inf if {"occasions", "nugget"} & {*parts} else _MOMENT * np.diff(planned).min(initial=np.inf)
    joined = (last > first) & (last - first <= longest)
    time = np.where(joined[sitting], (np.bincount(sitting, time) / np.bincount(sitting))[sitting], time)
    note = (
        f"At {joined.sum():,} visits a subject's scores differ in time, by up to "
        f"{(last - first)[joined].max(initial=0):.3g}. They are fitted as items of one visit, at their mean "
        "time. If they are visits of their own, list the planned times in times=."
    )
    return at(time, occasion=visit), [note] * bool(joined.any())
