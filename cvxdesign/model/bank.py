"""A bank of items to choose from. Each is right or wrong, or has steps and scores 0 to K."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks, stacks
from ..support.checks import Array, show
from ..support.immutable import arguments_of
from . import hermite
from .item_arguments import as_stock, common_length, in_item_order, item_names
from .points import MAX_POINTS, Points
from .responses import Expansion, Items, Response, RightOrWrong
from .step_arguments import as_scoring, first_step_fault, labelled_steps, padded_steps, step_lists
from .steps import GRADED, PARTIAL_CREDIT, random_scores, steepness

#: A bank of more kinds than this is shown in short.
_MOST_KINDS_SHOWN = 12

_RIGHT_OR_WRONG_WORDS = (
    "items are scored 0 or 1 by a logistic model, and come from a bank of {size} with difficulty "
    "{difficulty}, discrimination {discrimination} and guessing chance {guessing}; the limit on how "
    "often a subject meets one is {stock}"
)
_STEP_WORDS = (
    "items come from a bank of {size} with difficulty {difficulty}, discrimination {discrimination} and "
    "guessing chance {guessing}; {scoring} holds for {with_steps} of them, with scores from 0 to at most "
    "{top_score} and steps from {lowest_step} to {highest_step}, and any others are scored 0 or 1 by a "
    "logistic model; the limit on how often a subject meets one is {stock}"
)
_SCORING_WORDS = {
    PARTIAL_CREDIT: "Muraki's generalised partial-credit model",
    GRADED: "Samejima's graded response model",
}


class ItemBank(RightOrWrong):
    """Items to choose from. Counts then have one row per time and one column per kind of item.

    Each argument is one number or one per kind. A dict or a pandas Series goes by the items' names.

    A design's information is that of the best weighted sums of the items' scores. Under the graded model no
    such sum is sufficient, so a likelihood analysis, as in `fit`, can be a little more precise than planned.

    Args:
        difficulty: As in `Binary`.
        discrimination: As in `Binary`.
        guessing: As in `Binary`.
        stock: How often one subject may meet a kind over the whole study: 1 if no item may be repeated,
            and None for no limit.
        names: The items' names; by default "item1", "item2" and so on.
        steps: One list for each kind, which is empty for a right-or-wrong item. An item with K steps scores
            0 to K, and its thresholds are its difficulty plus each step. A dict need only name the items
            that have steps, and the rows of an array may end in NaN. An item has at most 20 steps.
        scoring: The model of the items with steps. Under "partial-credit" (Muraki's generalised model), two
            neighbouring scores are equally likely at the threshold between them. Under "graded" (Samejima's
            model), half of the subjects at a threshold score above it, so the steps must rise.

    Example:
        >>> bank = cd.ItemBank([0, 0.5], steps=[[], [-1, 0, 1]], scoring="graded")
        >>> bank.steps
        ((), (-1.0, 0.0, 1.0))
    """

    stock: float | Array | None
    names: tuple[str, ...] | None
    #: If no item has steps, both of these are None.
    steps: tuple[tuple[float, ...], ...] | None
    scoring: str | None
    _padded_steps: Array
    _kinds: tuple[str, ...]
    _stock: tuple[float, ...]
    #: For a bank from a table: which column became what, and on which scale.
    _reading: str = ""

    def __init__(
        self,
        difficulty: ArrayLike | Mapping[str, float],
        discrimination: ArrayLike | Mapping[str, float] = 1,
        guessing: ArrayLike | Mapping[str, float] = 0,
        stock: ArrayLike | Mapping[str, float] | None = None,
        *,
        names: Sequence[str] | None = None,
        steps: Sequence[ArrayLike] | Mapping[str, ArrayLike] | ArrayLike | None = None,
        scoring: str | None = "partial-credit",
    ) -> None:
        given = {
            "difficulty": difficulty,
            "discrimination": discrimination,
            "guessing": guessing,
            "stock": stock,
        }
        given = {argument: checks.labelled(value) for argument, value in given.items()}
        steps = labelled_steps(steps)
        self.names = item_names(names, given | {"steps": steps})
        ordered = {argument: in_item_order(argument, value, self.names) for argument, value in given.items()}
        self._set_parameters(ordered["difficulty"], ordered["discrimination"], ordered["guessing"])
        self.stock = as_stock(ordered["stock"])
        lists = step_lists(steps, self.names)
        scoring = as_scoring(scoring)
        self.steps = lists if lists and any(lists) else None
        self.scoring = scoring if self.steps else None
        count = common_length(arguments_of(self), "kind of item")
        if lists is not None and len(lists) != count:
            raise InputError(
                f"steps has {len(lists):,} empty lists, but the other arguments describe {count:,} kind(s) "
                "of item. Give one difficulty and one list of steps for each."
            )
        self._kinds = self.names or tuple(f"item{k + 1}" for k in range(count))
        limits = np.inf if self.stock is None else self.stock
        self._stock = tuple(np.broadcast_to(limits, count).tolist())
        self._padded_steps = padded_steps(self.steps or [()] * count)
        fault = first_step_fault(self._by_kind())
        if fault is not None:
            raise InputError(f"The item {self._kinds[fault.position]!r} {fault.words}")

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        name: str | None = None,
        difficulty: str | None = None,
        discrimination: str | float | None = None,
        guessing: str | float | None = None,
        stock: str | float | None = None,
        intercept: str | None = None,
        steps: Sequence[str] | str | None = None,
        scoring: str | None = None,
        scale: str | float | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        encoding: str | None = None,
    ) -> ItemBank:
        """The bank in a table with one row for each item. Columns with usual names are found by themselves.

        Args:
            table: A file, a data frame or a dict of columns, as in `fit`.
            name: The column of the items' names, if not "item", "name" or "id".
            difficulty: The column of difficulties, if not "difficulty" or "b".
            discrimination: Its column, if not "discrimination" or "a"; or one number for all items.
            guessing: Its column, if not "guessing", "c" or "g"; or one number.
            stock: Its column, if not "stock"; or one number. An empty cell means no limit.
            intercept: A column of intercepts, −discrimination × difficulty, in place of the difficulties.
            steps: The columns of the items' steps, in order. They are added to the difficulty, or subtracted
                if each name has a minus before it. For an item without a difficulty they are its thresholds.
                An empty list says that there are none.
            scoring: "partial-credit" or "graded", if the table does not show it.
            scale: The constant that multiplies the discriminations, such as 1.7; or its column.
            decimal: As in `fit`.
            sheet: As in `fit`.
            encoding: As in `fit`.

        Returns:
            An `ItemBank`.

        Example:
            >>> len(cd.ItemBank.from_table("examples/data/bank.csv", stock=1).names)
            60
        """
        from ..files.tables.bank import read_bank

        given = {
            "name": name,
            "difficulty": difficulty,
            "discrimination": discrimination,
            "guessing": guessing,
            "stock": stock,
            "intercept": intercept,
            "steps": steps,
            "scoring": scoring,
            "scale": scale,
        }
        read = read_bank(table, given, decimal, sheet, encoding)
        bank = cls(**read.arguments)
        bank._reading = read.description
        return bank

    @property
    def _words(self) -> str:  # type: ignore[override]
        return _STEP_WORDS if self.steps else _RIGHT_OR_WRONG_WORDS

    def _figures(self) -> dict[str, Any]:
        figures = arguments_of(self) | {"size": len(self._kinds)}
        del figures["steps"]  # A sentence has room only for their range.
        if self.steps is None:
            return figures
        items = self._by_kind()
        return figures | {
            "scoring": _SCORING_WORDS[items.scoring],
            "with_steps": int(items.has_steps.sum()),
            "top_score": int(items.top_score.max()),
            "lowest_step": np.nanmin(items.steps),
            "highest_step": np.nanmax(items.steps),
        }

    def _by_kind(self) -> Items:
        """The items, with one entry for each kind."""
        count = len(self._kinds)
        return Items(
            difficulty=np.broadcast_to(self.difficulty, count),
            discrimination=np.broadcast_to(self.discrimination, count),
            guessing=np.broadcast_to(self.guessing, count),
            steps=self._padded_steps,
            scoring=self.scoring or PARTIAL_CREDIT,
        )

    def _items(self, count: int) -> Items:
        return stacks.apply(lambda values: np.broadcast_to(values, (count, *values.shape)), self._by_kind())

    def _expansion(self, mean: Array, spread: Array) -> Expansion:
        """All kinds are expanded as right or wrong, and those with steps are then replaced.

        For a mean score f(u) of the logit, the precision is a²·E[f′]² / E[Var(score | u)].
        """
        right_or_wrong = super()._expansion(mean, spread)
        if self.steps is None:
            return right_or_wrong
        kinds = np.flatnonzero(self._by_kind().has_steps)
        items = stacks.select(self._by_kind(), kinds)
        a = items.discrimination
        logit_spread = a * spread[:, None]
        effective_spread = logit_spread.max(axis=0) * steepness(items.steps_in_logits, items.scoring)
        self._require_gentle(kinds, effective_spread)
        logit = a * (mean[:, None] - items.difficulty)
        integrals = hermite.with_steps(
            logit, logit_spread, items.steps_in_logits, items.scoring, effective_spread.max()
        )

        log_precision = right_or_wrong.log_precision
        log_precision[:, kinds] = 2 * (np.log(a) + integrals.log_slope) - integrals.log_companion
        terms = max(right_or_wrong.series.shape[-1], integrals.series.shape[-1])
        series = _with_terms(right_or_wrong.series, terms)
        series[:, kinds] = _with_terms(integrals.series, terms)
        return Expansion(log_precision, series)

    def _require_gentle(self, kinds: Array, effective_spread: Array) -> None:
        """Refuse an item whose mean score is too nearly a jump for the series."""
        steepest = effective_spread.argmax()
        if effective_spread[steepest] > hermite.MAX_SPREAD:
            raise InputError(
                f"The item {self._kinds[kinds[steepest]]!r} has steps so close or so disordered that its "
                f"mean score rises like a logistic curve with {effective_spread[steepest]:.4g} logits to a "
                f"standard deviation of ability; the limit is {hermite.MAX_SPREAD:g}. Give the covariance on "
                "the scale of the items, merge scores that are rare, or leave the item out."
            )

    def _draw(self, ability: Array, items: Items, random: np.random.Generator) -> Array:
        scores = super()._draw(ability, items, random)
        if items.has_steps.any():
            stepped = stacks.select(items, items.has_steps)
            logit = stepped.discrimination * (ability[:, items.has_steps] - stepped.difficulty)
            scores[:, items.has_steps] = random_scores(
                logit.T, stepped.steps_in_logits, items.scoring, random
            ).T
        return scores

    def _points(self, times: Array) -> Points:
        if len(times) * len(self._kinds) > MAX_POINTS:
            raise InputError(
                f"response has {len(self._kinds):,} kinds of item at {len(times):,} times; the limit on "
                f"times × kinds is {MAX_POINTS:,}. Use fewer times, or merge like items into one kind with "
                "a stock."
            )
        return Points(times, self._kinds, self._stock)

    def __str__(self) -> str:
        return f"{self!r}\n{self._reading}".rstrip()

    def __repr__(self) -> str:
        if len(self._kinds) <= _MOST_KINDS_SHOWN:
            return super().__repr__()
        if np.any(self.guessing):
            parameters = 3
        elif np.ptp(self.discrimination):
            parameters = 2
        else:
            parameters = 1
        kinds = f"{len(self._kinds):,} kinds of {parameters}-parameter item"
        if self.steps is not None:
            kinds += f", {sum(map(bool, self.steps)):,} with {self.scoring} steps"
        return f"ItemBank({kinds}, stock={show(self.stock)})"


def _with_terms(series: Array, terms: int) -> Array:
    """The series, continued with zeros up to this many terms."""
    return np.pad(series, ((0, 0), (0, 0), (0, terms - series.shape[-1])))


def has_unlimited_named_items(response: Response | None) -> bool:
    """Whether this is a bank whose items have names of their own, and for which no stock was given."""
    return isinstance(response, ItemBank) and response.names is not None and response.stock is None
