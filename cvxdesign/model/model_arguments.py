"""The checks of a `Model`'s times, errors and presence, which give them the form that it keeps."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from . import curves
from .covariance_base import Covariance, terms
from .curves import MeanCurve
from .responses import Poisson, Response
from .total_covariance import TotalCovariance

#: The times 0, 1, ..., J − 1 are kept for this many J, since sweeps build models by the thousand.
_CACHED_COUNTS = 64
#: These say how to correlate visits under a response. The logistic distribution has the variance 3.29.
_FOR_YES_OR_NO = (
    "To correlate a subject's visits, give a RandomIntercept with the variance 3.29 r / (1 − r), for a "
    "latent correlation r, which is higher than that of the answers themselves. The curve then has the "
    "logits of a given subject, and the rates in the population lie nearer to 50%. The recipe on a repeated "
    "yes-or-no outcome finds both from your rates and your correlation."
)
_FOR_COUNTS = (
    "To correlate a subject's visits, give a RandomIntercept with the variance v of the subjects' log rates. "
    "For a mean count m in the population, the curve is then log(m) − v / 2."
)


class _DefaultNumber(float):
    """A default that can be told from the same number when a user gives it."""


#: This is the default of `error_variance`. Unlike a user's own 1, it may stand beside a response.
UNIT_VARIANCE = _DefaultNumber(1.0)


def as_times(times: Any) -> tuple[Array, bytes]:
    """The rising times that a count or a list stands for, and their bytes as a key to compare them by."""
    if type(times) is int or isinstance(times, np.integer):  # a bool is no count
        return _counted_times(int(times))
    return _listed_times(times)


@functools.lru_cache(maxsize=_CACHED_COUNTS)
def _counted_times(count: int) -> tuple[Array, bytes]:
    if not 1 <= count <= checks.MAX_TIMES:
        raise InputError(f"times={show(count)} is out of range. Give from 1 to {checks.MAX_TIMES:,} times.")
    return _listed_times(range(count))


def _listed_times(times: Any) -> tuple[Array, bytes]:
    if isinstance(times, float):
        raise InputError(f"times={times} is neither a count nor a list. Give a whole number, or the times.")
    t = checks.array("times", times, 1)
    falls = np.flatnonzero(t[1:] <= t[:-1])
    if falls.size:
        before = t[falls[0]]
        after = t[falls[0] + 1]
        fault = f"repeat {after:g}" if before == after else f"are not sorted: {after:g} follows {before:g}"
        raise InputError(f"times={show(t)} {fault}. Give each time once, in rising order.")
    return t, t.tobytes()


def check_beside_response(response: Response, curve: MeanCurve, error_variance: Any) -> None:
    """Refuse what does not go with a response: an error variance, or a curve without nominal values."""
    if error_variance is not UNIT_VARIANCE and error_variance is not None:
        raise InputError(
            f"error_variance={show(error_variance)} is given beside response={response!r}, whose own "
            "variance follows from the ability. Leave error_variance out."
        )
    if not curves.nominal(curve):
        raise InputError(
            f"curve={curve!r} has no nominal values, but under response={response!r} what an item tells "
            "depends on the mean ability. Give the values that you expect, as in Line(-0.5, 0.2)."
        )


def as_error_variance(value: ArrayLike, count: int) -> float | Array:
    """One positive number, one for each of `count` times, or 0.0 if the covariance is the total one."""
    if value is UNIT_VARIANCE:
        return 1.0
    if isinstance(value, float | int):
        if value == 0:
            return checks.number("error_variance", value)  # which refuses False
        return checks.positive("error_variance", value)
    given = checks.array("error_variance", value, 0, 1)
    if not checks.per_time("error_variance", given, count).any():
        return 0.0
    least = checks.positive("error_variance", given.min())
    return given if given.ndim else least


def as_retention(value: ArrayLike, count: int) -> Array:
    """The share of subjects present at each of `count` times, which may not rise."""
    if isinstance(value, float | int):
        raise InputError(
            f"retention={value} is one number. Give the share still present at each of the {count} times; "
            "for a steady loss of 15%, give dropout=0.15 in its place."
        )
    given = checks.per_time("retention", checks.nonnegative("retention", value, 1), count)
    if not 0 < given.max() <= 1:
        raise InputError(f"retention={show(value)} is out of range. Give shares from 0 to 1, not all 0.")
    rises = np.flatnonzero(np.diff(given) > 0)
    if rises.size:
        before = given[rises[0]]
        after = given[rises[0] + 1]
        raise InputError(
            f"retention={show(value)} rises from {before:g} to {after:g}. "
            "Subjects who leave do not return: give shares that stay level or fall. For visits that are "
            "missed by subjects who return, give attendance."
        )
    return given


def as_dropout(dropout: Any, retention: Any) -> float:
    """The share of the subjects that is lost by the last time."""
    if retention is not None:
        raise InputError(
            f"dropout={show(dropout)} and retention={show(retention)} both say who leaves. Give only one."
        )
    if checks.is_list(dropout):
        raise InputError(
            f"dropout={show(dropout)} is not one number. Give the share lost by the last time, or give "
            "retention, the share still present at each time."
        )
    lost = checks.number("dropout", dropout)
    if not 0 <= lost < 1:
        raise InputError(
            f"dropout={lost:g} is out of range. Give the share lost by the last time, from 0 to below 1, "
            "such as 0.15 for 15%."
        )
    return lost


def steady_retention(dropout: float, times: Array) -> Array:
    """The share present at each time, if subjects leave at a constant rate from the first time on.

    A single time is the last one, so the whole loss comes before it.
    """
    elapsed = (times - times[0]) / np.ptp(times) if len(times) > 1 else np.ones(1)
    retention = (1 - dropout) ** elapsed
    retention.flags.writeable = False
    return retention


def as_attendance(value: Any, count: int) -> float | Array:
    """The chance of coming to a visit: one number, or one for each of `count` times."""
    given = checks.array("attendance", value, 0, 1)
    checks.per_time("attendance", given, count)
    if given.min() < 0 or not 0 < given.max() <= 1:
        raise InputError(
            f"attendance={show(value)} is out of range. Give the chance of coming to a visit, above 0 and up "
            "to 1, such as 0.8 for 80%."
        )
    return given if given.ndim else float(given)


def error_variance_beside(covariance: Covariance, error_variance: Any, response: Response | None) -> Any:
    """A `TotalCovariance` says all about the scores, so it leaves an error variance of 0 and stands alone."""
    parts = terms(covariance)
    if not any(isinstance(term, TotalCovariance) for term in parts):
        return error_variance
    if len(parts) > 1:
        raise InputError(
            f"covariance={covariance!r} adds to a TotalCovariance, which is already that of the observed "
            "scores. Give it alone."
        )
    if response is not None:
        raise InputError(
            f"covariance={covariance!r} is for a normal outcome, but response={response!r} is given. "
            f"{_FOR_COUNTS if isinstance(response, Poisson) else _FOR_YES_OR_NO}"
        )
    if error_variance is not UNIT_VARIANCE and np.any(checks.array("error_variance", error_variance, 0, 1)):
        raise InputError(
            f"error_variance={show(error_variance)} is given beside a TotalCovariance, which includes the "
            "error. Leave error_variance out."
        )
    return 0.0
