"""The Wald test, which compares an estimate's distance from the null value with its standard error.

The *shift* is the true distance in standard errors. A z test takes the variances as known, so its statistic
is normal around the shift. A t test allows for their estimation, through its degrees of freedom.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.several import AnyModel, has_response
from ..support import checks
from ..support.checks import Array, show

TESTS = ("z", "t")
#: With fewer degrees of freedom than this, to rounding, there is no t test.
LEAST_FREEDOM = 1 - 1e-6


@dataclass(frozen=True)
class WaldTest:
    """How a target is tested. Wherever `freedom` is None, the methods give the z test's figures."""

    alpha: float
    kind: str = "z"
    sides: int = 2

    @classmethod
    def checked(cls, model: AnyModel, alpha: Any, kind: Any, sides: Any) -> WaldTest:
        """The test that a user's arguments ask for under this model."""
        level = checks.probability("alpha", alpha)
        name = checks.choice("test", kind, TESTS)
        if isinstance(sides, bool) or not isinstance(sides, int | float | np.number) or sides not in (1, 2):
            raise InputError(
                f"sides={show(sides)} is not a number of sides. Give 2, or 1 for a one-sided test."
            )
        if name == "t" and has_response(model):
            raise InputError(
                'test="t" is for normal scores; under a response there are no such degrees of freedom. Use '
                'test="z", and for a small study see check_precision or plan_for_power(runs=1000).'
            )
        return cls(level, name, int(sides))

    def __str__(self) -> str:
        sides = "one" if self.sides == 1 else "two"
        name = "t" if self.kind == "t" else "Wald"
        return f"{sides}-sided {name} test"

    @functools.cached_property
    def critical(self) -> float:
        """The z test's critical value."""
        from scipy.special import ndtri

        return -float(ndtri(self.alpha / self.sides))

    def critical_value(self, freedom: Array | float | None) -> Array | float:
        """How many standard errors an estimate must lie from the null value, for the test to reject."""
        from scipy.special import stdtrit

        return self.critical if freedom is None else -stdtrit(freedom, self.alpha / self.sides)

    def one_tail(self) -> WaldTest:
        """The test that has the same critical value, and rejects on the positive side only."""
        return WaldTest(self.alpha / self.sides, self.kind, sides=1)

    def at_level(self, alpha: float) -> WaldTest:
        return WaldTest(alpha, self.kind, self.sides)

    def checked_power(self, name: str, power: Any) -> float:
        """A power that a user asks for. Any study rejects with the chance alpha, so it must be more."""
        if checks.probability(name, power) <= self.alpha:
            raise InputError(
                f"{name}={power:g} is not above alpha={self.alpha:g}. Ask for more, such as 0.8."
            )
        return float(power)

    def power(self, shift: ArrayLike, freedom: Array | None = None) -> Array:
        """The chance that the test rejects. A one-sided test looks in the direction of a positive shift."""
        shift = np.asarray(shift)
        near_tail = self.passes(shift, freedom)
        return near_tail if self.sides == 1 else near_tail + self.passes(-shift, freedom)

    def passes(self, shift: Array, freedom: Array | None, spread: Array | float = 1.0) -> Array:
        """The chance that the statistic is above the critical value.

        The estimate's standard deviation is `spread` times its standard error.
        """
        from scipy.special import ndtr

        if freedom is None:
            return ndtr((shift - self.critical) / spread)

        from scipy.stats import nct

        critical = self.critical_value(freedom)
        tail = nct.sf(critical / spread, freedom, shift / spread)
        # Far out, SciPy gives NaN for a tail that is 0 or 1 to all digits.
        tail = np.where(np.isnan(tail), shift > critical, tail)
        return np.where(freedom >= LEAST_FREEDOM, tail, 0)

    def rejects(self, distances: Array, errors: Array, freedom: Array | None) -> Array:
        """Whether it rejects, for estimates at these distances from the null value.

        A one-sided test rejects only where the distance is positive.
        """
        size = np.abs(distances) if self.sides == 2 else distances
        return size > self.critical_value(freedom) * errors
