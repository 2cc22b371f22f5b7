"""A covariance in the form in which it is fitted: the error variance, then the parts of its recipe."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.studies.vocabulary import TYPES
from ..model import covariances
from ..model.covariances import Covariance, recipe_of
from ..model.recipes import Recipe
from ..support import checks
from ..support.checks import Array
from .parts import LEAST_SHARE, PARTS, Chain, Nugget, Part, Scale, Whole
from .sample import Batch, Sample

_FLOOR = 1e-9  # the least error variance, in `Scale.unit`; V then still has a Cholesky factor
_NO_ERROR = (
    "the error variance is estimated as zero, which says that one item measures a subject perfectly "
    "and more items add nothing"
)

#: The classes that can be fitted, by their names in `fit`.
KINDS: dict[str, type[Covariance]] = {
    recipe.word: kind for kind in TYPES["covariance"] if (recipe := recipe_of(kind))
}
STRUCTURES = (*KINDS, "none")
#: One term of a sum. A name may itself hold a +, so the longest is tried first.
_TERM = re.compile(
    "|".join(rf"{re.escape(word)}(?![^+])" for word in sorted(KINDS, key=len)[::-1]) + "|[^+]+"
)
#: Parts that may not stand in one sum with these others.
_ROLES = {"line": "level", "time": "occasions"}


class Structure:
    """The covariance of this name. `within` and `between` are rough variances, which set the scales.

    With `exact`, the error variance is known to be 0, and stays at a floor that cannot be told from that.
    """

    def __init__(self, name: str, sample: Sample, within: float, between: float, exact: bool = False) -> None:
        unit = LEAST_SHARE * min(within, sample.within / sample.repeats if sample.within else within)
        self.name = name
        self.exact = exact
        self.scale = Scale(within, between / max(len(kinds_of(name)), 1), unit)
        self._error = Part(sample, self.scale)
        self._floor = _FLOOR * unit
        self.parts: list[Part] = []
        self._owners: list[tuple[type[Covariance], int]] = []  # each class, with its number of parts
        for kind in kinds_of(name):
            recipe = _recipe(kind)
            own = [PARTS[word](sample, self.scale) for word in recipe.parts]
            for part, words in zip(own, recipe.limits, strict=False):
                part.limit = words
            self.parts += own or [Whole(sample, self.scale, kind)]
            self._owners.append((kind, len(own) or 1))
        # Without repeats, only a nugget's sum with the error matters: call that error.
        for part in self.parts:
            part.upper *= bool(sample.repeats or exact or not isinstance(part, Nugget))
        ends = itertools.accumulate((len(part.lower) for part in self.parts), initial=1)
        #: Each part, with its entries of θ and x.
        self.places = list(zip(self.parts, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        self.lower = np.concatenate([part.lower for part in (self._error, *self.parts)])
        self.upper = np.concatenate([part.upper for part in (self._error, *self.parts)])
        self.upper[0] *= not exact
        #: Whether a nugget counts as error, since no visit has several items.
        self.merged = any(part.upper[0] == 0 for part in self.parts)
        self.whole = any(isinstance(part, Whole) for part in self.parts)
        self.occasional = any(part.occasional for part in self.parts)
        self.serial = next(((part, at) for part, at in self.places if isinstance(part, Chain)), None)

    def parameters(self, x: Array) -> tuple[Array, Array]:
        """θ at the coordinates x, and its derivatives (rows) by them."""
        theta = np.empty(len(x))
        chain = np.zeros((len(x), len(x)))
        theta[0], chain[0, 0] = self._error.parameters(x[0])
        theta[0] += self._floor
        for part, at in self.places:
            theta[at], chain[at, at] = part.parameters(x[at])
        return theta, chain

    def starts(self, error: float) -> list[Array]:
        """Coordinates to start from. `error` is the variance within visits; 0 if it is not known."""
        within, between, _ = self.scale
        shares = max((part.shares for part in self.parts), key=len, default=(1 + between / within,))
        found = []
        for index, share in enumerate(shares):
            noise = 0 if self.exact else error if error and self.parts else share * within
            own = [part.start(index % len(part.shares), noise) for part in self.parts]
            found.append(np.concatenate([[self._error.coordinate(noise)], *own]))
        return found

    def matrices(self, theta: Array, batch: Batch) -> tuple[Array, list[Array]]:
        """For each schedule, Σ and its derivatives by θ[1:]."""
        total = np.zeros((*batch.time.shape, batch.time.shape[1]))
        slopes = []
        for part, at in self.places:
            matrix, own = part.matrices(theta[at], batch)
            total += matrix
            slopes += own
        return total, slopes

    def edges(self) -> list[tuple[int, float]]:
        """Each coordinate with each value at which it lies on a boundary of the model."""
        return [*((at.start + k, value) for part, at in self.places for k, value in part.edges()), (0, 0.0)]

    def boundaries(self, x: Array) -> list[str]:
        """In words, the boundaries on which x lies."""
        found = [_NO_ERROR] * bool(x[0] == 0 and not self.exact)
        if self.parts and all(part.is_zero(x[at]) for part, at in self.places):
            return [*found, "the variance of the random effects is estimated as zero"]
        for part, at in self.places:
            found += [part.limit] * bool(part.upper[0]) if part.is_zero(x[at]) else part.boundaries(x[at])
        return found

    def _named(self, values: list[Any]) -> Iterator[tuple[type[Covariance], Any]]:
        """Each class with its parameters, from the values of each part."""
        rest = iter(values)
        for kind, count in self._owners:
            yield kind, _recipe(kind).named(*itertools.chain(*itertools.islice(rest, count)))

    def natural(self, theta: Array) -> Array:
        """The error variance, then the parameters that `names` lists."""
        named = self._named([part.values(theta[at]) for part, at in self.places])
        return np.concatenate([theta[:1], *(values for _, values in named)])

    def build(self, theta: Array) -> Covariance | None:
        named = self._named([part.valid(theta[at]) for part, at in self.places])
        terms = [kind(*_recipe(kind).arguments(*values)) for kind, values in named]
        return sum(terms[1:], terms[0]) if terms else None

    def names(self, theta: Array) -> list[str]:
        return list(
            covariances.slopes(self.build(theta), covariances.Setting(np.arange(2.0), np.empty(0), ()))
        )

    def ranges(self) -> Array:
        """For the entries of θ: the least and the greatest values, and spreads that say next to nothing."""
        found = np.array([row for part in (self._error, *self.parts) for row in part.ranges()]).T
        found[0, 0] = self._floor
        return found


def _recipe(kind: type[Covariance]) -> Recipe:
    return recipe_of(kind) or Recipe()


def kinds_of(name: str) -> list[type[Covariance]]:
    """The classes in the covariance of this name."""
    return [] if name == "none" else [KINDS[word] for word in _TERM.findall(name)]


def parts_of(name: str) -> list[str]:
    """The parts of the covariance of this name, as in `Recipe`."""
    return [part for kind in kinds_of(name) for part in _recipe(kind).parts]


def structure_name(covariance: object) -> str:
    """The one spelling of what a user gave: a name, or several with + between them."""
    if isinstance(covariance, Covariance):
        raise InputError(
            f"covariance={covariance!r} has values, but fit estimates them. "
            f"Give the structure's name: {', '.join(STRUCTURES)}."
        )
    name = "none" if covariance is None else "".join(str(covariance).lower().split())
    words = _TERM.findall(name) or [name]
    if not isinstance(covariance, str | None) or not (name == "none" or KINDS.keys() >= set(words)):
        unknown = next((word for word in words if word not in KINDS), name)
        raise InputError(
            f"covariance={checks.show(covariance)} is not known. {checks.hint(unknown, STRUCTURES)} "
            "A sum is written as in 'intercept+ar1'."
        )
    name = "+".join(words)
    roles = [_ROLES.get(part, part) for part in parts_of(name)]
    if len(set(roles)) < len(roles) or len(set(words)) < len(words):
        raise InputError(
            f"covariance={covariance!r} has two terms that do the same, so the data cannot tell them apart. "
            "Add at most one of 'ar1' and 'car1' to one of the others."
        )
    return name
