"""What counts as a study's success in one target, and how likely that is.

Power, sample sizes, plans, cautions, simulations, plots and reports ask a goal only what `Goal` declares, so
a new kind of goal is one more subclass here. `stated_goals.py` has the classes in which users state them.
"""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from ..support.checks import Array
from ..support.immutable import Value, arguments_of, rebuilt
from ..support.phrases import percent_as_given, with_article, written
from .wald import WaldTest

#: A mean over the distribution of an estimated standard error is taken at so many Gauss points.
_NODES = 48


class Goal(Value):
    """The base of all goals. A subclass declares its constructor's arguments, and keeps each by its name.

    In the methods, the *shift* is the goal's `distance` in standard errors. `freedom` holds the degrees of
    freedom of a t test, and is None for a z test. The arrays broadcast.
    """

    #: The target's true value, less its value under no effect. A subclass may have an argument of this name,
    #: which reports and plots then vary. Without one, it is 0.
    effect: Any = 0.0
    #: What the chance of success is called; None if a study is not sized by that chance.
    chance_name: ClassVar[str | None] = "power"
    #: Whether success is just the rejection by `own_test` at a known effect. Only such goals can be joined.
    is_one_test: ClassVar[bool] = False
    #: It stands before the `phrase` in a protocol, as in "a power of 80% to detect ...".
    verb: ClassVar[str] = "detect"

    @property
    def distance(self) -> Any:
        """How far the truth lies on the good side of the nearest value that the study must rule out.

        It is negative if the truth is on the bad side, and no study can then meet the goal.
        """
        raise NotImplementedError

    @property
    def direction(self) -> float:
        """1 if the good side is that of the higher values, and else −1."""
        return 1.0

    @property
    def assumes_effect(self) -> bool:
        return "effect" in arguments_of(self)

    def own_test(self, test: WaldTest) -> WaldTest:
        """The test of that nearest value, when the user asks for `test`. Its alpha is the goal's level."""
        return test

    def chance(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        """The chance of success."""
        return self.own_test(test).power(shift, freedom)

    def attained(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        """The figure by which a study is sized. It must be at least `needed`, and is mostly the chance.

        A plan's proof needs that it never falls as the shift grows, and that a t test never has more of it
        than a z test.
        """
        return self.chance(test, shift, freedom)

    def needed(self, power: float) -> float:
        """What must be attained, when the user asks for this power."""
        return power

    def require_reachable(self, power: float) -> None:
        """Refuse a power that no number of subjects has."""

    def met_in_runs(self, test: WaldTest, misses: Array, errors: Array, freedom: Array | None) -> Array:
        """Whether each simulated study succeeds, from its estimate less the truth and its standard error."""
        return self.own_test(test).rejects(self.distance + self.direction * misses, errors, freedom)

    def phrase(self, noun: str = "effect") -> str:
        """The words that complete "a power of 80% for ... in the slope", in printed plans and reports.

        `noun` is what the target's value is called, such as "difference".
        """
        raise NotImplementedError

    def label(self) -> str:
        """Its name in the legend of a plot."""
        return self.phrase()

    def analysis(self, test: WaldTest) -> str:
        """What is done with the estimate, as in "two-sided t test"."""
        return str(self.own_test(test))

    def with_effect(self, effect: float) -> Goal:
        """The same goal if the true effect were another. A goal that assumes none stays as it is."""
        if not self.assumes_effect:
            return self
        return rebuilt(self, effect=effect)


class Superiority(Goal):
    """The test rejects zero. A plain number as the `effect` means this, and an array means several cases."""

    is_one_test = True

    def __init__(self, effect: float | Array) -> None:
        self.effect = effect

    @property
    def distance(self) -> Any:
        return abs(self.effect)

    @property
    def direction(self) -> float:
        return math.copysign(1, self.effect)

    def phrase(self, noun: str = "effect") -> str:
        return f"{with_article(noun)} of {written(self.effect)}"

    def label(self) -> str:
        return f"effect {self.effect:.4g}"


class BeyondMargin(Goal):
    """Non-inferiority: one confidence limit lies on the good side of the margin."""

    is_one_test = True
    verb = "show"
    margin: float
    better: str

    def __init__(self, margin: float, effect: float, better: str) -> None:
        self.margin = margin
        self.effect = effect
        self.better = better

    @property
    def distance(self) -> Any:
        return self.margin + self.direction * self.effect

    @property
    def direction(self) -> float:
        return 1.0 if self.better == "higher" else -1.0

    def own_test(self, test: WaldTest) -> WaldTest:
        return test.one_tail()

    def phrase(self, noun: str = "effect") -> str:
        return (
            f"non-inferiority within a margin of {self.margin:g} ({self.better} is better), given a true "
            f"{noun} of {written(self.effect)}"
        )

    def label(self) -> str:
        return f"non-inferiority within {self.margin:g}"


class WithinMargins(Goal):
    """Equivalence: two one-sided tests, each at alpha, rule out the `lower` margin and the `upper` one."""

    verb = "show"
    lower: float
    upper: float

    def __init__(self, lower: float, upper: float, effect: float) -> None:
        self.lower = lower
        self.upper = upper
        self.effect = effect

    @property
    def distance(self) -> Any:
        return min(self.effect - self.lower, self.upper - self.effect)

    @property
    def direction(self) -> float:
        return 1.0 if self.effect - self.lower <= self.upper - self.effect else -1.0

    def own_test(self, test: WaldTest) -> WaldTest:
        return WaldTest(test.alpha, test.kind, sides=1)

    def chance(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        """P(both reject) = P(one does) + P(the other does) − 1 + P(neither does).

        A standard error that is underestimated by luck gives a t test a little power where a z test has
        none. We do not count on that, so its power is at most the z test's.
        """
        one_sided = self.own_test(test)
        far_shift = shift * ((self.upper - self.lower) / self.distance - 1)
        by_z_test = np.maximum(one_sided.power(shift) + one_sided.power(far_shift) - 1, 0)
        if freedom is None:
            return by_z_test
        both_less_neither = one_sided.power(shift, freedom) + one_sided.power(far_shift, freedom) - 1
        by_t_test = both_less_neither + _neither_rejects(one_sided, shift, far_shift, freedom)
        return np.clip(np.nan_to_num(by_t_test), 0, by_z_test)

    def met_in_runs(self, test: WaldTest, misses: Array, errors: Array, freedom: Array | None) -> Array:
        estimates = self.effect + misses
        from_nearer_margin = np.minimum(estimates - self.lower, self.upper - estimates)
        return self.own_test(test).rejects(from_nearer_margin, errors, freedom)

    def phrase(self, noun: str = "effect") -> str:
        return f"{self.label()}, given a true {noun} of {written(self.effect)}"

    def label(self) -> str:
        if self.lower == -self.upper:
            return f"equivalence within ±{self.upper:g}"
        return f"equivalence between {self.lower:g} and {self.upper:g}"

    def analysis(self, test: WaldTest) -> str:
        return f"pair of {self.own_test(test)}s"


def _neither_rejects(test: WaldTest, near_shift: Array, far_shift: Array, freedom: Array) -> Array:
    """The chance that an interval reaches past both margins.

    Let U be the estimated standard error over the true one, so that freedom·U² is chi-square. With the
    critical value c, both tests fail for standardised errors between far_shift − cU and cU − near_shift. We
    average that chance over the values of U at which the range is not empty.
    """
    from scipy.special import chdtrc, chdtri, ndtr

    nodes, weights = _gauss_points()
    critical = np.asarray(test.critical_value(freedom))
    least_ratio = np.maximum(near_shift + far_shift, 0) / (2 * critical)
    too_wide = chdtrc(freedom, freedom * least_ratio**2)
    ratios = np.sqrt(chdtri(freedom[..., None], too_wide[..., None] * nodes) / freedom[..., None])
    reach = critical[..., None] * ratios
    return too_wide * ((ndtr(reach - near_shift[..., None]) - ndtr(far_shift[..., None] - reach)) @ weights)


@functools.cache
def _gauss_points() -> tuple[Array, Array]:
    """The nodes and weights for a mean over the range from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2


class NarrowInterval(Goal):
    """At the expected standard error, the interval reaches no further than `width` to each side."""

    chance_name = None
    width: float

    def __init__(self, width: float) -> None:
        self.width = width

    @property
    def distance(self) -> Any:
        return self.width

    def chance(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        """That of a study's own interval being so narrow. Under a z test, its width is known beforehand."""
        from scipy.special import chdtr

        room = shift / test.critical_value(freedom)
        return np.where(room >= 1, 1.0, 0.0) if freedom is None else chdtr(freedom, freedom * room**2)

    def attained(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        """Minus the interval's reach as a share of `width`, so that more is better."""
        return np.nan_to_num(-test.critical_value(freedom) / shift, nan=-np.inf)

    def needed(self, power: float) -> float:
        return -1.0

    def met_in_runs(self, test: WaldTest, misses: Array, errors: Array, freedom: Array | None) -> Array:
        return test.critical_value(freedom) * errors <= self.width

    def phrase(self, noun: str = "effect") -> str:
        return f"a half-width of {self.width:g}"

    def label(self) -> str:
        return "expected half-width"

    def analysis(self, test: WaldTest) -> str:
        return str(test).replace("test", "interval")


class Assurance(Goal):
    """The test rejects in the direction of the expected `effect`. The true one is normal around it."""

    chance_name = "assurance"
    sd: float

    def __init__(self, effect: float, sd: float) -> None:
        self.effect = effect
        self.sd = sd

    @property
    def distance(self) -> Any:
        return abs(self.effect)

    @property
    def direction(self) -> float:
        return math.copysign(1, self.effect)

    def own_test(self, test: WaldTest) -> WaldTest:
        return test.one_tail()

    def chance(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        """The prior's variance adds to that of the estimate, but not to the test's standard error."""
        spread = np.hypot(1, shift * self.sd / self.distance)
        return self.own_test(test).passes(shift, freedom, spread)

    def require_reachable(self, power: float) -> None:
        from scipy.special import ndtr

        ceiling = float(ndtr(self.distance / self.sd))
        if power >= ceiling:
            raise InputError(
                f"power={power:g} cannot be reached under effect=Normal({self.effect:g}, {self.sd:g}). The "
                f"assurance stays below its ceiling of {ceiling:.1%}, the chance that the effect has the "
                f"expected sign. Ask for less than that in place of {percent_as_given(power)}, or give a "
                "narrower prior."
            )

    def met_in_runs(self, test: WaldTest, misses: Array, errors: Array, freedom: Array | None) -> Array:
        """The runs are independent of their order, so they can take the prior's quantiles in turn."""
        from scipy.special import ndtri

        from_prior = self.sd * ndtri((np.arange(len(misses)) + 0.5) / len(misses))
        return super().met_in_runs(test, misses + from_prior, errors, freedom)

    def phrase(self, noun: str = "effect") -> str:
        return f"a normally distributed {noun} with a mean of {self.effect:g} and an SD of {self.sd:g}"

    def label(self) -> str:
        return f"effect {self.effect:.4g}, SD {self.sd:.4g}"
