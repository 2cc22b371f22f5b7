"""The checks of what a user says about items' steps, in a bank or in the table of a pilot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..support import checks, linalg
from ..support.checks import Array, show
from .points import MAX_POINTS
from .responses import Items
from .steps import GRADED, MAX_STEP_LOGIT, MAX_STEPS, PARTIAL_CREDIT, SCORINGS


class StepFault(NamedTuple):
    """What is wrong with one item's steps."""

    position: int  # of the item
    words: str  # they complete a sentence that begins with the item, and add the remedy


def as_scoring(scoring: Any) -> str:
    """The name of a model for items with steps. None stands for the default."""
    if scoring is None:
        return PARTIAL_CREDIT
    spelled = checks.spelled(scoring, SCORINGS) if isinstance(scoring, str) else scoring
    return checks.choice("scoring", spelled, SCORINGS)


def labelled_steps(steps: Any) -> Any:
    """A data frame as its rows: by name if its index holds names, and else in order. So for a Series."""
    if not hasattr(steps, "columns") or not hasattr(steps, "to_numpy"):
        return checks.labelled(steps)
    rows = steps.to_numpy()
    labels = list(getattr(steps, "index", ()))
    if not labels or not all(isinstance(label, str) for label in labels):
        return rows
    if len(set(labels)) < len(labels):
        raise InputError(f"steps has rows with the same name, among {show(labels)}. Give each item one row.")
    return dict(zip(labels, rows, strict=True))


def step_lists(steps: Any, names: tuple[str, ...] | None) -> tuple[tuple[float, ...], ...] | None:
    """Each item's steps, without the gaps at their end. A dict goes by the `names`, which it then has."""
    if steps is None:
        return None
    if isinstance(steps, Mapping) and names is not None:
        by_name = {str(name): entry for name, entry in steps.items()}
        unknown = sorted(by_name.keys() - set(names))
        if unknown:
            raise InputError(
                f"steps names {unknown[0]!r}, which is no item. {checks.hint(unknown[0], names)}"
            )
        steps = [by_name.get(name) for name in names]
    if not _is_sequence(steps) or not 0 < len(steps) <= MAX_POINTS:
        raise InputError(
            f"steps={show(steps)} is not a list for 1 to {MAX_POINTS:,} items. Give one list for each item, "
            "as in [[], [-1, 1]]."
        )
    if names is None or len(names) != len(steps):  # The bank refuses lengths that disagree.
        names = tuple(f"item{k + 1}" for k in range(len(steps)))
    return tuple(_steps_of_item(name, entry) for name, entry in zip(names, steps, strict=True))


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _is_gap(value: Any) -> bool:
    """Whether this is None, NaN, or the missing value of a masked array or of pandas."""
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def _steps_of_item(name: str, entry: Any) -> tuple[float, ...]:
    if _is_gap(entry):
        return ()
    if not _is_sequence(entry):
        raise InputError(
            f"steps has {show(entry)} for the item {name!r}, which is not a list. Give one list for each "
            "item, as in [[], [-1, 1]]. If all items have the same steps, repeat that list."
        )
    if len(entry) > MAX_POINTS or sum(not _is_gap(step) for step in entry) > MAX_STEPS:
        raise InputError(
            f"The item {name!r} has more than {MAX_STEPS} steps, which is the limit. Merge neighbouring "
            "scores, or treat the score as normal."
        )
    steps = [np.nan if _is_gap(step) else checks.number(f"steps[{name!r}]", step) for step in entry]
    while steps and np.isnan(steps[-1]):
        steps.pop()
    return tuple(steps)


def padded_steps(lists: Sequence[Sequence[float]]) -> Array:
    """Items × steps, with NaN after an item's last."""
    padded = np.full((len(lists), max(map(len, lists))), np.nan)
    for row, steps in zip(padded, lists, strict=True):
        row[: len(steps)] = steps
    return padded


def first_step_fault(items: Items) -> StepFault | None:
    """An item whose steps the model cannot hold, if there is one. The items lie along one axis."""
    for is_faulty, words in _faults(items):
        if is_faulty.any():
            position = int(is_faulty.argmax())
            steps = items.steps[position]
            last = np.flatnonzero(~np.isnan(steps))[-1]
            return StepFault(position, f"has the steps {show(steps[: last + 1])}, {words}")
    return None


def _faults(items: Items) -> Iterator[tuple[Any, str]]:
    """For each kind of fault, which items have it, and the words for it."""
    is_gap = np.isnan(items.steps)
    yield (
        (is_gap[:, :-1] & ~is_gap[:, 1:]).any(axis=1),
        "with a gap before the last. Give a step for each score above 0; if a score never occurs, number "
        "the others without it.",
    )
    yield (
        items.has_steps & (items.guessing > 0),
        "and a guessing chance too. Only right-or-wrong items can be guessed. Give this one the "
        "guessing chance 0, or no steps.",
    )
    with linalg.quiet():
        in_logits = items.steps_in_logits
    yield (
        (np.abs(in_logits) > MAX_STEP_LOGIT).any(axis=1),
        f"and one of them times the discrimination is beyond the limit of ±{MAX_STEP_LOGIT:g}. Give steps as "
        "distances from the difficulty, and leave out those that the item lacks.",
    )
    if items.scoring == GRADED:
        yield (
            (np.diff(in_logits) <= 0).any(axis=1),
            "which do not rise, as those of scoring='graded' must. Check their order and their signs, or "
            "give scoring='partial-credit' if that is their model.",
        )
