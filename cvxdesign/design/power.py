"""The power of a Wald test, and the subjects or the effect that a power needs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.loss import information
from ..arrays.program import build
from ..criteria.trace import COptimal
from ..errors import InputError, NotEstimableError
from ..model.model import arms_of
from ..model.several import AnyModel, Maximin, has_response, most_arms, points_of, scenarios_of
from ..model.targets import as_target, label
from ..support import checks, linalg
from ..support.checks import Array, number, positive, several, show
from .precision import plain, under, variances
from .variances import Freedom, VarianceInformation

MAX_SUBJECTS = 2**53  # up to here, floats count exactly
TESTS = ("z", "t")
#: The shifts, in standard errors, between which any power is reached: by a z test, and by a t test.
_SHIFTS, _T_SHIFTS = (1e-20, 100.0), (1e-20, 1e9)
#: A bisection on numbers of subjects stays between these, so that their product is a float.
_SIZES = 1e-100, 1e100
#: So many halvings of a logarithm reach the last digit.
_HALVINGS = 62
#: With fewer degrees of freedom than this, to rounding, there is no t test.
_LEAST_FREEDOM = 1 - 1e-6


class WaldTest:
    """A test of one target. Its methods give the z test's figures, which a t test never beats.

    They take variances per subject, with one entry per scenario in the last axis.
    """

    def __init__(self, model: AnyModel, target: Any, alpha: float, kind: str = "z", sides: int = 2) -> None:
        from scipy.special import ndtri

        self.model = model
        self.target = as_target("target", target)
        self.alpha = checks.probability("alpha", alpha)
        self.kind = checks.choice("test", kind, TESTS)
        if isinstance(sides, bool) or not isinstance(sides, int | float | np.number) or sides not in (1, 2):
            raise InputError(
                f"sides={show(sides)} is not a number of sides. Give 2, or 1 for a one-sided test."
            )
        if self.kind == "t" and has_response(model):
            raise InputError(
                'test="t" is for normal scores; under a response there are no such degrees of freedom. Use '
                'test="z", and for a small study see check_precision or plan_for_power(runs=1000).'
            )
        self.sides = int(sides)
        self.critical = -float(ndtri(self.alpha / self.sides))
        self.worst = isinstance(model, Maximin)
        self.weights = scenarios_of(model)[1]

    def __str__(self) -> str:
        return f"{('one', 'two')[self.sides - 1]}-sided {'t' if self.kind == 't' else 'Wald'} test"

    def of(self, model: AnyModel, kind: str | None = None) -> WaldTest:
        """The same test under another model, or of another kind."""
        return WaldTest(model, self.target, self.alpha, kind or self.kind, self.sides)

    def variances(self, counts: Array) -> Array:
        """The target's variance under each scenario, for a design that can estimate it."""
        each = variances(self.model, counts, [self.target])[:, 0]
        if not np.isfinite(each).all():
            raise NotEstimableError(
                f"target={label(self.target)} cannot be estimated from "
                f"counts={show(points_of(self.model).counts(counts))}. Choose a criterion that includes it, "
                "or give items at more times."
            )
        return each

    def at(self, shift: ArrayLike) -> Array:
        """The power when the effect is this many standard errors."""
        from scipy.special import ndtr

        shift = np.asarray(shift)
        return ndtr(shift - self.critical) + (self.sides - 1) * ndtr(-shift - self.critical)

    def pooled(self, powers: Array) -> Array:
        """The lowest power over the scenarios for maximin, else the mean."""
        return np.minimum(powers.min(axis=-1) if self.worst else powers @ self.weights, 1)

    def check_aim(self, name: str, wanted: float) -> float:
        if checks.probability(name, wanted) <= self.alpha:
            raise InputError(
                f"{name}={wanted:g} is not above alpha={self.alpha:g}. Ask for more, such as 0.8."
            )
        return float(wanted)

    def needed(self, each: Array, effect: float, wanted: float) -> Array:
        """The number of subjects, not rounded, at which the power is `wanted`."""

        def enough(subjects: Array) -> Array:
            return self.pooled(self.at(abs(effect) * np.sqrt(subjects[..., None] / each))) >= wanted

        with np.errstate(all="ignore"):
            alone = each * (_bisect(lambda shift: self.at(shift) >= wanted, *_SHIFTS) / effect) ** 2
            if self.worst or each.shape[-1] == 1:
                return alone.max(axis=-1)
            return _bisect(enough, *np.clip([alone.min(axis=-1), alone.max(axis=-1)], *_SIZES))


class Wish(NamedTuple):
    """The power that a test is to have for an effect."""

    test: WaldTest
    effect: float
    power: float

    def needed(self, each: Array) -> Array:
        return self.test.needed(each, self.effect, self.power)


class PowerCurve:
    """One test under one design. Effects, subjects and powers may be arrays, which broadcast."""

    def __init__(self, test: WaldTest, counts: Array) -> None:
        self.test = test
        self.counts = np.asarray(counts, dtype=float)
        self.variances = test.variances(counts)

    @functools.cached_property
    def _freedoms(self) -> list[Freedom]:
        model = self.test.model
        found = []
        with linalg.quiet():
            program = build([model], [COptimal(self.test.target)])
            inverse = information(*under(model, program, self.counts)).inverse[0]
            for k, scenario in enumerate(scenarios_of(model)[0]):
                first = np.cumsum([0, *arms_of(scenario).patterns[:-1]])
                rows = program.blocks.regressors[0, k, first] @ inverse[k].T
                target = program.targets[0, k, :, 0]
                found.append(
                    VarianceInformation(scenario, self.counts).freedom(list(rows), inverse[k] @ target)
                )
        return found

    def freedom(self, subjects: ArrayLike) -> Array:
        """Satterthwaite's degrees of freedom, with a last axis over the scenarios."""
        return np.stack([each(np.asarray(subjects)) for each in self._freedoms], axis=-1)

    def power(self, effect: ArrayLike, subjects: ArrayLike) -> Array:
        effect, subjects = np.broadcast_arrays(effect, subjects)
        with np.errstate(all="ignore"):
            shift = np.abs(effect)[..., None] * np.sqrt(subjects[..., None] / self.variances)
            if self.test.kind == "z":
                return self.test.pooled(self.test.at(shift))
            return self.test.pooled(_t_power(self.test, shift, self.freedom(subjects)))

    def subjects(self, effect: float, wanted: float) -> int:
        """The fewest whole subjects, and one per arm at least, at which the power is `wanted` or more."""
        needed = float(self.test.needed(self.variances, effect, wanted))
        if not needed < MAX_SUBJECTS:
            raise InputError(f"effect={effect:g} is too small for any study to detect. Give a larger one.")
        # Rounding may tip the z test's number either way, and a t test needs more.
        short = max(math.ceil(needed) - 1, most_arms(self.test.model)) - 1
        enough = short + 1
        while enough < MAX_SUBJECTS and self.power(effect, enough) < wanted:
            short, enough = enough, enough + 2 * (enough - short)
        while enough - short > 1:
            middle = (short + enough) // 2
            short, enough = (short, middle) if self.power(effect, middle) >= wanted else (middle, enough)
        return enough

    def effect(self, subjects: Array, wanted: Array) -> Array:
        """The least effect that has this power; infinite if there are too few subjects for the test."""
        subjects, wanted = np.broadcast_arrays(subjects, wanted)
        error = np.sqrt(self.variances.max() / subjects)
        low, high = (error * shift for shift in (_SHIFTS if self.test.kind == "z" else _T_SHIFTS))
        found = _bisect(lambda effect: self.power(effect, subjects) >= wanted, low, high)
        return np.where(found < high, found, np.inf)

    # The same three for a user's arguments, which are checked. One number gives a Python number.

    def all_powers(self, effect: ArrayLike, subjects: ArrayLike) -> Any:
        effects = several(number, "effect", effect)
        sizes = several(positive, "subjects", subjects)
        return plain(self.power(*_together(effect=effects, subjects=sizes)))

    def all_subjects(self, effect: ArrayLike, power: ArrayLike) -> Any:
        effects = several(number, "effect", effect)
        aims = several(self.test.check_aim, "power", power)
        return plain(np.vectorize(self.subjects, otypes=[np.int64])(*_together(effect=effects, power=aims)))

    def all_effects(self, subjects: ArrayLike, power: ArrayLike) -> Any:
        sizes = several(positive, "subjects", subjects)
        aims = several(self.test.check_aim, "power", power)
        return plain(self.effect(*_together(subjects=sizes, power=aims)))


def _t_power(test: WaldTest, shift: Array, freedom: Array) -> Array:
    from scipy.stats import nct, t

    critical = t.isf(test.alpha / test.sides, freedom)
    # Far out, SciPy gives NaN for a tail that is 0 or 1 to all digits.
    near = nct.sf(critical, freedom, shift)
    far = (test.sides - 1) * np.nan_to_num(nct.sf(critical, freedom, -shift))
    return np.where(freedom >= _LEAST_FREEDOM, np.where(np.isnan(near), shift > critical, near) + far, 0)


def _bisect(enough: Callable[[Array], Array], low: Any, high: Any) -> Array:
    """The least positive numbers between `low` and `high` that are enough, to the last digits."""
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        reached = enough(middle)
        low = np.where(reached, low, middle)
        high = np.where(reached, middle, high)
    return high


def _together(**given: Array) -> list[Array]:
    """A user's arrays in one shape."""
    try:
        np.broadcast_shapes(*(each.shape for each in given.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {each.shape}" for name, each in given.items())
        raise InputError(
            f"{shapes}. Give one number for either, equally many, or a column and a row."
        ) from None
    if (size := np.broadcast(*given.values()).size) > checks.MAX_MODELS:
        raise InputError(
            f"{' and '.join(given)} make {size:,} cases; the limit is {checks.MAX_MODELS:,}. Give fewer."
        )
    return list(np.broadcast_arrays(*given.values()))
