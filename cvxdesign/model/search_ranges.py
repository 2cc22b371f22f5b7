"""The coordinates in which a fit searches for a curve's non-linear parameters.

A rate of 0.1 is slow in one study and fast in another. So a curve offers the fit coordinates without a unit,
which are measured against the times of the data. Each has a range, and an estimate at one of its ends means
that the data cannot tell the parameter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.checks import Array

_STRAIGHT = "the data do not level off, so the curve is all but a straight line"
_SUDDEN = "the whole change falls between two neighbouring times, so its speed is unknown"


class ObservedTimes(NamedTuple):
    """The times of the data that a curve is fitted to."""

    start: float  # the first time
    span: float  # the last time less the first
    first_gap: float  # between the first two times, as a share of the span
    least_gap: float  # between the closest two times, as a share of the span


class SearchRange(NamedTuple):
    """One coordinate of the search."""

    nominal: float  # the coordinate at the curve's nominal values
    low: float
    high: float
    limits: tuple[str, str]  # what it means when the estimate is `low`, and when it is `high`


def speed_range(nominal: float, slowest: float, fastest: float, if_slowest: str = _STRAIGHT) -> SearchRange:
    """The coordinate log(1 + k), for a speed k in units of the whole span."""
    return SearchRange(
        nominal=np.log1p(nominal), low=np.log1p(slowest), high=np.log1p(fastest), limits=(if_slowest, _SUDDEN)
    )


def speed_at(coordinate: Array) -> Array:
    """The speed k at a coordinate of `speed_range`."""
    return np.expm1(coordinate)
