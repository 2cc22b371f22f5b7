"""Scores that are not normal: right-or-wrong items and counts. `bank.py` adds items to choose from.

Under a response, a model's curve and covariance describe a normal ability θ at each time. The response says
how an item's score depends on θ. `marginal.py` turns its `Expansion` into the moments that designs rest on.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from ..support.immutable import Value, arguments_of
from ..support.tolerances import ROUNDOFF
from . import hermite
from .item_arguments import column_by_time, common_length, number_or_list
from .points import Points
from .steps import PARTIAL_CREDIT, step_counts

#: No sum of counts stays exact in floats if their mean has a larger logarithm.
_MOST_LOG_COUNT = 30.0
#: A simulated subject's log mean is cut off here, since NumPy refuses a Poisson mean above about exp(43.7).
_MOST_DRAWN_LOG_COUNT = 1.4 * _MOST_LOG_COUNT


class Items(NamedTuple):
    """Items' parameters, in arrays of one shape. A response's have a row per time and a column per kind."""

    difficulty: Array
    discrimination: Array
    guessing: Array
    steps: Array  # with a further axis, and NaN after an item's last step
    scoring: str = PARTIAL_CREDIT  # the model of the items that have steps

    @classmethod
    def without_steps(cls, difficulty: Array, discrimination: Array, guessing: Array) -> Items:
        return cls(difficulty, discrimination, guessing, steps=np.empty((*difficulty.shape, 0)))

    @property
    def has_steps(self) -> Array:
        """Which of the items have any."""
        return step_counts(self.steps) > 0

    @property
    def top_score(self) -> Array:
        """Each item's highest score, unless it is a count."""
        return np.maximum(step_counts(self.steps), 1)

    @property
    def steps_in_logits(self) -> Array:
        return self.discrimination[..., None] * self.steps


class Expansion(NamedTuple):
    """Each item's mean score m(θ) for a normal ability θ, in units of its mean slope s = E[m′(θ)]."""

    log_precision: Array  # (times, kinds): the log of s² / E[Var(score | θ)]
    series: Array  # (times, kinds, terms): m′(θ) / s in orthonormal Hermite polynomials of the standardised θ


class Response(Value):
    """The base of all responses.

    A subclass fills in the private members. Other modules use them through the functions at the end.
    """

    #: What `fit` calls such scores.
    _scores: ClassVar[str]
    #: A visit's top scores must add up to this before they say anything about the variance of its abilities.
    _for_spread: ClassVar[int] = 0

    def _items(self, count: int) -> Items:
        """The items at `count` times. Parameters that are given for another number of times are refused."""
        raise NotImplementedError

    def _points(self, times: Array) -> Points:
        """The design points: one for each time, unless there are several kinds of item."""
        return Points(times)

    def _expansion(self, mean: Array, spread: Array) -> Expansion:
        """The expansion for abilities with these means and standard deviations, one of each per time."""
        raise NotImplementedError

    def _draw(self, ability: Array, items: Items, random: np.random.Generator) -> Array:
        """One random score for each ability. Those are subjects × items."""
        raise NotImplementedError


class RightOrWrong(Response):
    """The base of scores of 0 or 1.

    A 1 has the chance g + (1 − g)·F(a·(θ − b)), for the logistic curve F, the difficulty b, the
    discrimination a and the guessing chance g.
    """

    _scores = "binary"
    _for_spread = 2  # the variance of a single 0 or 1 follows from its mean
    difficulty: float | Array
    discrimination: float | Array
    guessing: float | Array

    def _set_parameters(self, difficulty: Any, discrimination: Any, guessing: Any) -> None:
        self.difficulty = number_or_list("difficulty", difficulty)
        self.discrimination = number_or_list("discrimination", discrimination)
        self.guessing = number_or_list("guessing", guessing)
        if np.min(self.discrimination) <= 0:
            raise InputError(
                f"discrimination={show(discrimination)} is not positive. Give numbers above 0; for an item "
                "that is scored in reverse, give the size without its sign."
            )
        if np.min(self.guessing) < 0 or np.max(self.guessing) >= 1:
            raise InputError(
                f"guessing={show(guessing)} is out of range. Give the chance of a right answer without any "
                "ability, from 0 to below 1, such as 0.25 for four choices."
            )

    def _expansion(self, mean: Array, spread: Array) -> Expansion:
        """The mean slope is s = (1 − g)·a·E[F′], and the score's variance (1 − g)·(g·(1 − F) + (1 − g)·F′).

        So the precision is (1 − g)·a²·E[F′] / noise, where noise = g·E[1 − F] / E[F′] + (1 − g).
        """
        items = self._items(len(mean))
        a = items.discrimination
        g = items.guessing
        logit_spread = a * spread[:, None]
        _require_spread(logit_spread, "times its discrimination ")
        integrals = hermite.logistic(a * (mean[:, None] - items.difficulty), logit_spread)
        log_noise = np.logaddexp(np.log(g) + integrals.log_companion - integrals.log_slope, np.log1p(-g))
        log_precision = np.log1p(-g) + 2 * np.log(a) + integrals.log_slope - log_noise
        return Expansion(log_precision, integrals.series)

    def _draw(self, ability: Array, items: Items, random: np.random.Generator) -> Array:
        a = items.discrimination
        b = items.difficulty
        g = items.guessing
        # F(x) is written as exp(−log(1 + exp(−x))), which cannot overflow.
        chance = g + (1 - g) * np.exp(-np.logaddexp(0, -a * (ability - b)))
        return (random.random(chance.shape) < chance).astype(int)


class Binary(RightOrWrong):
    """Scores of 0 or 1. At ability θ, a 1 has the chance g + (1 − g) / (1 + exp(−a·(θ − b))).

    The curve is then the mean ability in logits, and the covariance is that of the abilities. The defaults
    give plain yes-or-no outcomes. Each argument is one number or one per time.

    Args:
        difficulty: b.
        discrimination: a; 1 for Rasch items.
        guessing: g, the chance of a right answer without any ability.
    """

    _words = (
        "each item is scored 0 or 1 by a logistic model with difficulty {difficulty}, discrimination "
        "{discrimination} and guessing chance {guessing}"
    )

    def __init__(
        self, difficulty: ArrayLike = 0, discrimination: ArrayLike = 1, guessing: ArrayLike = 0
    ) -> None:
        self._set_parameters(difficulty, discrimination, guessing)
        common_length(arguments_of(self), "time")

    def _items(self, count: int) -> Items:
        return Items.without_steps(
            difficulty=column_by_time("difficulty", self.difficulty, count),
            discrimination=column_by_time("discrimination", self.discrimination, count),
            guessing=column_by_time("guessing", self.guessing, count),
        )


class Poisson(Response):
    """Counts with the mean exp(θ − difficulty) at ability θ. `difficulty` is one number or one per time.

    The curve is then the mean ability on the log scale, and the covariance is that of the abilities.
    """

    _words = (
        "each item gives a Poisson count with the mean exp(ability − difficulty), for difficulty {difficulty}"
    )
    _scores = "poisson"
    difficulty: float | Array

    def __init__(self, difficulty: ArrayLike = 0) -> None:
        self.difficulty = number_or_list("difficulty", difficulty)

    def _items(self, count: int) -> Items:
        return Items.without_steps(
            difficulty=column_by_time("difficulty", self.difficulty, count),
            discrimination=np.ones((count, 1)),
            guessing=np.zeros((count, 1)),
        )

    def _expansion(self, mean: Array, spread: Array) -> Expansion:
        """A count's mean, slope and variance are all exp(θ − difficulty). So its precision is its mean."""
        _require_spread(spread, "")
        log_mean = (mean + spread**2 / 2)[:, None] - self._items(len(mean)).difficulty
        if log_mean.max() > _MOST_LOG_COUNT:
            raise InputError(
                f"response={self!r} would have a mean count of exp({log_mean.max():.4g}); the limit is "
                f"exp({_MOST_LOG_COUNT:g}). Give the curve and the covariance on the log scale."
            )
        return Expansion(log_mean, hermite.exponential(spread[:, None]))

    def _draw(self, ability: Array, items: Items, random: np.random.Generator) -> Array:
        return random.poisson(np.exp(np.minimum(ability - items.difficulty, _MOST_DRAWN_LOG_COUNT)))


def _require_spread(spread: Array, scaled: str) -> None:
    """Refuse a spread too large for the series, or NaN. `scaled` says in the message how it was scaled."""
    if not spread.max() <= hermite.MAX_SPREAD:
        raise InputError(
            f"covariance gives ability a standard deviation that {scaled}is {spread.max():.4g}; the limit is "
            f"{hermite.MAX_SPREAD:g}. Give the covariance on the scale of the curve: in logits, or logs of "
            "counts."
        )


def as_response(response: Any, times: Array) -> Response:
    """What a user gave as a response, once it is known to fit these times."""
    if not isinstance(response, Response):
        raise InputError(
            f"response={show(response)} is not a response. Give Binary(), Poisson() or an ItemBank, or None "
            f"for normal scores.{checks.uncalled(response)}"
        )
    # Each of these refuses times that it does not fit.
    response._points(times)
    response._items(len(times))
    return response


def points_at(response: Response | None, times: Array) -> Points:
    """The design points at these times, under a response or for normal scores."""
    return Points(times) if response is None else response._points(times)


def items_of(response: Response, count: int) -> Items:
    """The items at `count` times."""
    return response._items(count)


def scores_of(response: Response | None) -> str:
    """The `response` that `fit` takes for such scores."""
    return "normal" if response is None else response._scores


def shows_spread(response: Response, counts: Array) -> Array:
    """Whether each visit's scores say anything about the variance of its abilities; counts are by kind."""
    top_scores = response._items(len(counts)).top_score
    return (counts * top_scores).sum(axis=1) >= response._for_spread * (1 - ROUNDOFF)


def expansion(response: Response, mean: Array, spread: Array) -> Expansion:
    """The expansion for abilities with these means and standard deviations, one of each per time."""
    return response._expansion(mean, spread)


def drawn_scores(response: Response, ability: Array, items: Items, random: np.random.Generator) -> Array:
    """One score for each ability. Those are subjects × items."""
    return response._draw(ability, items, random)
