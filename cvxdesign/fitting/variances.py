"""The covariances that can be fitted: their names, and the form in which a search sees them.

A name such as "intercept+ar1" is a sum of terms. Each term is a covariance class, whose `Recipe` lists its
parts (`parts.py`). A `Structure` lines up the error variance and all those parts in one vector θ, and in one
vector x of coordinates for the optimiser. The unstructured covariance is no such sum, and has a `Structure`
of its own in `unstructured.py`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.studies.vocabulary import TYPES
from ..model import covariance_base
from ..model.covariance_base import Covariance, recipe_of
from ..model.recipes import Recipe
from ..support import checks
from ..support.checks import Array
from .parts import (
    LEAST_SHARE,
    PARTS,
    Boundary,
    NuggetPart,
    Part,
    RoughVariances,
    SerialPart,
    ThetaRange,
    VisitTimes,
)
from .sample import Sample

#: The error variance is at least this many times `RoughVariances.unit`, so that the covariance of the visit
#: means always has a Cholesky factor.
_ERROR_FLOOR = 1e-9
#: Each of these parts does the job of the one that it maps to, so a sum may not have both.
_SAME_ROLE = {"line": "level", "time": "occasions"}

_NO_ERROR = (
    "the error variance is estimated as zero, which says that one item measures a subject perfectly "
    "and more items add nothing"
)


def _fittable_recipes() -> dict[type[Covariance], Recipe]:
    recipes = {}
    for kind in TYPES["covariance"]:
        recipe = recipe_of(kind)
        if recipe is not None:
            recipes[kind] = recipe
    return recipes


#: The package's classes that have a recipe of parts. No other class can be fitted.
_RECIPES = _fittable_recipes()
#: Those classes by their names in `fit`. They are the terms that a name can be a sum of.
FITTABLE = {recipe.word: kind for kind, recipe in _RECIPES.items()}
#: The name of the covariance that leaves each variance and covariance of the visits free.
UNSTRUCTURED = "unstructured"
#: These names stand alone, and have no terms.
_WITHOUT_TERMS = (UNSTRUCTURED, "none")
#: The names that messages and the command line offer.
STRUCTURES = (*FITTABLE, *_WITHOUT_TERMS)


def _term_pattern() -> re.Pattern[str]:
    """A pattern for one term of a sum: a known name that ends at a + or at the end, or any text up to a +.

    A name such as "intercept+slope" itself holds a +, so the longest names are tried first.
    """
    known = [rf"{re.escape(word)}(?![^+])" for word in sorted(FITTABLE, key=len, reverse=True)]
    return re.compile("|".join([*known, "[^+]+"]))


_TERM = _term_pattern()


def structure_name(covariance: object) -> str:
    """The standard spelling of the covariance that a user named, once it is known to be one."""
    if isinstance(covariance, Covariance):
        raise InputError(
            f"covariance={covariance!r} has values, but fit estimates them. "
            f"Give the structure's name: {', '.join(STRUCTURES)}."
        )
    if covariance is None:
        return "none"
    text = "".join(str(covariance).lower().split())
    words = _TERM.findall(text) or [text]
    if UNSTRUCTURED in words and len(words) > 1:
        raise InputError(
            f"covariance={covariance!r} adds to 'unstructured', which already holds any covariance of the "
            "visits. Give 'unstructured' alone."
        )
    unknown = [word for word in words if word not in FITTABLE]
    if not isinstance(covariance, str) or (unknown and text not in _WITHOUT_TERMS):
        misspelt = unknown[0] if unknown else text
        raise InputError(
            f"covariance={checks.show(covariance)} is not known. {checks.hint(misspelt, STRUCTURES)} "
            "A sum is written as in 'intercept+ar1'."
        )
    name = "+".join(words)
    roles = [_SAME_ROLE.get(part, part) for part in parts_of(name)]
    if len(set(roles)) < len(roles):
        raise InputError(
            f"covariance={covariance!r} has two terms that do the same, so the data cannot tell them apart. "
            "Add at most one of 'ar1' and 'car1' to one of the others."
        )
    return name


def _terms_of(name: str) -> list[type[Covariance]]:
    """The class of each term in the covariance of this name."""
    return [] if name in _WITHOUT_TERMS else [FITTABLE[word] for word in _TERM.findall(name)]


def parts_of(name: str) -> list[str]:
    """The parts of the covariance of this name, in the words of a `Recipe`."""
    return [part for term in _terms_of(name) for part in _RECIPES[term].parts]


class Structure:
    """A named covariance, scaled to one sample. Entry 0 of θ and of x belongs to the error variance.

    Here x has the covariance's coordinates only, without the shape of the mean before them.

    Args:
        name: As `structure_name` spells it.
        sample: The data, whose times set the scales of slopes and lags.
        within: A rough variance within subjects.
        between: A rough variance between subjects, which the terms share equally at the start.
        no_error: Whether the error variance is known to be 0. It then stays at a floor close to that.

    Attributes:
        parts: The parts of all terms. They have different roles, so at most one is serial, at most one is a
            nugget, and at most one has lasting effects.
        placed_parts: Each part with its entries of θ and x.
        serial: The serial part with its entries, if there is one.
        per_occasion: Whether a part gives a subject a new random effect at each occasion.
        nugget_in_error: Whether a nugget is held at 0 and counted as error. Without repeated items, the data
            show only the sum of the two.
        lower: The lower bounds of x.
        upper: The upper bounds of x.
    """

    def __init__(
        self, name: str, sample: Sample, within: float, between: float, no_error: bool = False
    ) -> None:
        self.name = name
        self.no_error = no_error
        self._terms = _terms_of(name)
        smallest = min(within, sample.variance_within_visits) if sample.within_squares else within
        self._rough = RoughVariances(within, between / max(len(self._terms), 1), unit=LEAST_SHARE * smallest)
        self._error_floor = _ERROR_FLOOR * self._rough.unit

        self._error = Part(sample, self._rough)
        if no_error:
            self._error.upper[:] = 0
        self.parts = self.make_parts(sample, self._rough)
        self.per_occasion = any(part.per_occasion for part in self.parts)

        self.nugget_in_error = False
        self.serial: tuple[SerialPart, slice] | None = None
        self.placed_parts: list[tuple[Part, slice]] = []
        position = 1
        for part in self.parts:
            entries = slice(position, position + len(part.lower))
            position = entries.stop
            self.placed_parts.append((part, entries))
            if isinstance(part, SerialPart):
                self.serial = (part, entries)
            if isinstance(part, NuggetPart) and not sample.repeats and not no_error:
                part.upper[:] = 0
                self.nugget_in_error = True
        self.lower = np.concatenate([part.lower for part in (self._error, *self.parts)])
        self.upper = np.concatenate([part.upper for part in (self._error, *self.parts)])

    def make_parts(self, sample: Sample, rough: RoughVariances) -> list[Part]:
        """The parts of all terms."""
        return [part for term in self._terms for part in _make_parts(_RECIPES[term], sample, rough)]

    def theta(self, x: Array) -> Array:
        """θ at the coordinates x."""
        theta, _ = self.theta_with_jacobian(x)
        return theta

    def theta_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """θ at the coordinates x, and its derivatives (one row for each entry of θ) by them."""
        theta = np.empty(len(x))
        jacobian = np.zeros((len(x), len(x)))
        theta[0], jacobian[0, 0] = self._error.theta(x[0])
        theta[0] += self._error_floor
        for part, entries in self.placed_parts:
            theta[entries], jacobian[entries, entries] = part.theta(x[entries])
        return theta, jacobian

    def starts(self, variance_within_visits: float = 0.0) -> list[Array]:
        """Coordinates to start from. The variance within visits is 0 if it is not known.

        The part with the most starts sets their number, and the other parts cycle through theirs.
        """
        within = self._rough.within
        if self.parts:
            error_shares = max((part.error_shares for part in self.parts), key=len)
        else:  # All the variance is error, also that between subjects.
            error_shares = (1 + self._rough.between / within,)
        starts = []
        for number, share in enumerate(error_shares):
            if self.no_error:
                error_variance = 0.0
            elif variance_within_visits and self.parts:
                error_variance = variance_within_visits
            else:
                error_variance = share * within
            of_parts = [part.start(number % len(part.error_shares), error_variance) for part in self.parts]
            starts.append(np.concatenate([[self._error.coordinate(error_variance)], *of_parts]))
        return starts

    def matrices(self, theta: Array, visits: VisitTimes) -> tuple[Array, list[Array]]:
        """Σ (schedules × visits × visits), and its derivatives by θ[1:], which broadcast to that shape."""
        schedules, length = visits.time.shape
        total = np.zeros((schedules, length, length))
        derivatives = []
        for part, entries in self.placed_parts:
            matrix, part_derivatives = part.matrices(theta[entries], visits)
            total += matrix
            derivatives += part_derivatives
        return total, derivatives

    def boundaries(self) -> list[Boundary]:
        """All the boundaries of the model: those of each part, and last an error variance of zero."""
        of_parts = [
            boundary.shifted(entries.start)
            for part, entries in self.placed_parts
            for boundary in part.boundaries()
        ]
        return [*of_parts, Boundary(0, 0.0)]

    def boundary_meanings(self, x: Array) -> list[str]:
        """In words, the boundaries on which x lies. A variance that is held at zero does not count."""
        meanings = []
        if x[0] == 0 and not self.no_error:
            meanings.append(_NO_ERROR)
        if self.parts and all(part.is_zero(x[entries]) for part, entries in self.placed_parts):
            return [*meanings, "the variance of the random effects is estimated as zero"]
        for part, entries in self.placed_parts:
            if not part.is_zero(x[entries]):
                meanings += part.boundary_meanings(x[entries])
            elif part.upper.any():
                meanings.append(part.zero_meaning)
        return meanings

    def _term_parameters(self, part_values: list[Sequence[Any] | Array]) -> list[Sequence[Any]]:
        """The reported parameters of each term, from the values of each part."""
        parameters = []
        position = 0
        for term in self._terms:
            end = position + len(_RECIPES[term].parts)
            values = [value for of_part in part_values[position:end] for value in of_part]
            parameters.append(_RECIPES[term].named(*values))
            position = end
        return parameters

    def error_variance(self, theta: Array) -> float:
        return float(theta[0])

    def parameters(self, theta: Array) -> Array:
        """The error variance, and then the parameters that `parameter_names` lists."""
        part_values = [part.values(theta[entries]) for part, entries in self.placed_parts]
        return np.concatenate([theta[:1], *self._term_parameters(part_values)])

    def parameter_names(self, theta: Array) -> list[str]:
        """The names that a model gives this covariance's parameters. They are the same at any times."""
        any_times = covariance_base.Setting(np.arange(2.0), np.empty(0), ())
        return list(covariance_base.slopes(self.covariance(theta), any_times))

    def covariance(self, theta: Array) -> Covariance | None:
        """The `Covariance` that θ stands for; None for independent errors."""
        if not self._terms:
            return None
        part_values = [part.valid_values(theta[entries]) for part, entries in self.placed_parts]
        first, *others = (
            term(*_RECIPES[term].arguments(*parameters))
            for term, parameters in zip(self._terms, self._term_parameters(part_values), strict=True)
        )
        return sum(others, first)

    def ranges(self) -> list[ThetaRange]:
        """One range for each entry of θ."""
        (of_error,) = self._error.ranges()
        of_parts = [each for part in self.parts for each in part.ranges()]
        return [of_error._replace(lower=self._error_floor), *of_parts]


def _make_parts(recipe: Recipe, sample: Sample, rough: RoughVariances) -> list[Part]:
    """The parts of one term. Its recipe may have words of its own for a part that is zero."""
    parts = [PARTS[word](sample, rough) for word in recipe.parts]
    for part, meaning in zip(parts, recipe.limits, strict=False):
        part.zero_meaning = meaning
    return parts
