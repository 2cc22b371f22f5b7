"""Chances for several correlated test statistics, which are normal or share one estimated standard error.

Normal statistics with the correlation matrix C are Z = R·Su, where S is the symmetric root of C, u is a
direction on the unit sphere, and the length R has a chi distribution. Along each direction, the chance that
all statistics lie in given ranges is that of one range of R, which has a closed form. We average that over a
fixed set of evenly spread directions. So the answer is the same in every call and moves smoothly with its
arguments, as a search for a sample size needs, and a singular C is no special case.

A t statistic is Z/U, where freedom·U² is chi-square.
"""

from __future__ import annotations

import functools

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .wald import WaldTest

#: A power is a mean over 2 to this power directions, which gives it to about 0.001.
_LOG_DIRECTIONS_FOR_POWER = 13
#: A level is a mean over 2 to this power directions. They are worked through once for each C.
_LOG_DIRECTIONS_FOR_LEVEL = 16
#: For a level, directions with nearly the same largest statistic are then merged, into so many groups.
_GROUPS = 512
#: An eigenvalue of C below this is rounding, which its root would blow up.
_ZERO_EIGENVALUE = 1e-10
#: U is interpolated between so many of its quantiles, since these are slow to compute.
_QUANTILES = 65


@functools.lru_cache(maxsize=8)
def _normal_points(dimensions: int, log_count: int) -> Array:
    """Evenly spread standard normal points: Sobol's, moved to the middle of their cells."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    cube = qmc.Sobol(dimensions, scramble=False).random_base2(log_count)
    return ndtri(cube + 0.5 / len(cube))


def _along_directions(correlation: Array, points: Array) -> Array:
    """Su for the direction u of each point, as (points, statistics)."""
    values, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.where(values > _ZERO_EIGENVALUE, values, 0))) @ axes.T
    return (points / np.sqrt(linalg.squares(points))[:, None]) @ root


class LargestStatistic:
    """The largest of the statistics when no effect is there; with two `sides`, the largest in size."""

    def __init__(self, correlation: Array, sides: int) -> None:
        self._count = len(correlation)
        along = _along_directions(correlation, _normal_points(self._count, _LOG_DIRECTIONS_FOR_LEVEL))
        largest = (np.abs(along) if sides == 2 else along).max(axis=1)
        groups = np.sort(largest).reshape(_GROUPS, -1).mean(axis=1)
        self._per_length = groups[groups > 0]  # along the other directions, no statistic is positive

    def passes(self, critical: float, freedom: float | None) -> float:
        """The chance that it is above a positive critical value."""
        from scipy.special import chdtrc, fdtrc

        squared_lengths = (critical / self._per_length) ** 2
        if freedom is None:
            return float(chdtrc(self._count, squared_lengths).sum() / _GROUPS)
        return float(fdtrc(self._count, freedom, squared_lengths / self._count).sum() / _GROUPS)

    def level_of_each(self, test: WaldTest, freedom: float | None) -> float:
        """The level of each test at which any of them errs with the chance alpha. That is Dunnett's method.

        It lies between alpha, for equal statistics, and Bonferroni's share of it.
        """
        from scipy.optimize import brentq

        def excess(level: float) -> float:
            return self.passes(float(test.at_level(level).critical_value(freedom)), freedom) - test.alpha

        bonferroni = test.alpha / self._count
        if not excess(bonferroni) < 0:
            return bonferroni
        if not excess(test.alpha) > 0:
            return test.alpha
        return float(brentq(excess, bonferroni, test.alpha, xtol=bonferroni * 1e-12))


def all_within(correlation: Array, shifts: Array, lower: Array, upper: Array, freedom: float | None) -> float:
    """The chance that each statistic (Z + shift)/U lies between its ends, which may be infinite."""
    from scipy.special import chdtr

    count = len(correlation)
    points = _normal_points(count + 1, _LOG_DIRECTIONS_FOR_POWER)
    along = _along_directions(correlation, points[:, 1:])
    ratios = 1.0 if freedom is None else _error_ratios(points[:, :1], freedom)
    # The opposite direction is covered at once, by letting R be negative.
    with np.errstate(divide="ignore", invalid="ignore"):
        at_lower = (lower * ratios - shifts) / along
        at_upper = (upper * ratios - shifts) / along
    start = np.fmin(at_lower, at_upper).max(axis=1)
    end = np.fmax(at_lower, at_upper).min(axis=1)

    def below(length: Array) -> Array:
        return np.sign(length) * chdtr(count, length**2) / 2

    return float(np.maximum(below(end) - below(start), 0).mean())


def _error_ratios(normal: Array, freedom: float) -> Array:
    """The values of U that have the same quantiles as these standard normal ones."""
    from scipy.special import chdtri, ndtr

    grid = np.linspace(normal.min(), normal.max(), _QUANTILES)
    return np.interp(normal, grid, np.sqrt(chdtri(freedom, ndtr(-grid)) / freedom))
