"""Columns that did not go into a bank, but say that its items are not those that were read.

A parameter without a column gets its default. That would change the model in silence if the column was only
overlooked. So what the model cannot hold is refused, and what looks like a parameter is named in a message.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array, show
from .bank_columns import BankTable, tells_quality
from .bank_letters import is_normal_metric
from .cells import MISSING, name_key
from .columns import Column

#: An unused column may hold discriminations if its numbers lie above this.
_LOWEST_DISCRIMINATION = 0.05
#: They must also lie below this.
_HIGHEST_DISCRIMINATION = 6
#: Their median must lie above this.
_LOWEST_MEDIAN_DISCRIMINATION = 0.6
#: Calibrations give a few extreme slopes. With up to this share outside those limits, a column is in doubt.
_EXTREME_SHARE = 0.25
#: Under one of these names, any column of fractions may hold discriminations.
_DISCRIMINATION_NAMES = r"(irt.?)?(a|alpha).?(\d|[ij]|est\w*|par\w*)?|.*(slope|dis[ck]r).*"


class _Suspicion(NamedTuple):
    """What an unused column may hold, judged by its name and its numbers."""

    argument: str | None  # Nothing is suspected if the bank has this from another column or from the user.
    name: str  # a pattern that is found in the column's name, whose numbers are set apart by spaces
    fits: Callable[[Array], Any]
    advice: str  # with {0} for the column's name


def _are_chances(values: Array) -> bool:
    return bool(values.min() >= 0 and 0 < values.max() < 1)


def _has_fractions(values: Array) -> bool:
    return bool((values % 1 != 0).any())


def _are_like_slopes(values: Array, extreme_share: float = _EXTREME_SHARE) -> bool:
    is_extreme = (values <= _LOWEST_DISCRIMINATION) | (values >= _HIGHEST_DISCRIMINATION)
    is_in_range = is_extreme.mean() <= extreme_share and np.median(values) > _LOWEST_MEDIAN_DISCRIMINATION
    return bool(is_in_range) and _has_fractions(values)


_SUSPICIONS = (
    _Suspicion(
        "discrimination",
        r"^(?!chi|[xg] 2|z)",  # any name but that of a test statistic
        _are_like_slopes,
        "may hold discriminations. Give discrimination={0}, or discrimination=1 for Rasch items.",
    ),
    _Suspicion(
        "guessing",
        r"guess|asym|chance|\b(gamma|lower|floor|[cg][ij]?)\b",
        _are_chances,
        "may hold guessing chances. Give guessing={0}, or guessing=0.",
    ),
    _Suspicion(
        "steps",
        r"\b(steps?|tau|thresh\w*|cat\w*|delta\w*|[bd]j?) .*\d|\bsteps?\b",
        _has_fractions,
        "may hold steps. Name their columns with steps=, or give steps=[] for right-or-wrong items.",
    ),
    _Suspicion(
        "steps",
        r"\b(n ?cat\w*|cats|categories|max\w* score)\b",
        lambda values: values.max() > 2,
        "gives items more than two scores. Name their steps with steps=, or give steps=[] if they have none.",
    ),
    _Suspicion(
        "scale",
        "",
        lambda values: is_normal_metric(values).all() and np.ptp(values) == 0,
        "may hold the scaling constant. Give scale={0}, or scale=1.",
    ),
    _Suspicion(
        None,
        r"\b(slip\w*|upper asym\w*|ceiling)\b",
        lambda values: values.min() >= 0 and values.max() <= 1 and _has_fractions(values),
        "may give items an upper asymptote below 1, which the model lacks. Remove it to ignore that.",
    ),
)
#: A column with such a name says which ability each item measures.
_DIMENSION_NAMES = ("dim", "dimension", "factor")


def refuse_other_models(table: BankTable) -> None:
    """Refuse upper asymptotes below 1, and slopes on further dimensions."""
    for column in table.roles["upper"]:
        table.meanings[column.name] = "upper asymptote, checked to be 1"
        column.refuse_any(
            table.peek(column) < 1,
            "an upper asymptote below 1, which the model lacks. Remove that column to ignore it, or "
            "calibrate without it.",
        )
    for column in table.roles["dimensions"]:
        table.meanings[column.name] = "slope on another dimension, checked to be 0"
        column.refuse_any(
            np.nan_to_num(table.peek(column)) != 0,
            "so the items measure several dimensions, and the model has one. Keep the items and the slopes "
            "of one dimension, or calibrate with one.",
        )


def check_unused_columns(table: BankTable, has_steps: bool) -> None:
    """Refuse a column of overlooked discriminations, and record a doubt about other parameters."""
    settled = {argument for argument, value in table.given.items() if value is not None}
    settled |= {role for role in ("discrimination", "guessing", "scale") if table.roles[role]}
    if has_steps:
        settled.add("steps")
    whole = table.whole
    for position, name in enumerate(whole.header):
        if name in table.meanings or position in whole.columns or tells_quality(name):
            continue
        values = _previewed_numbers(table, position)
        if not values.size:
            continue
        if "discrimination" not in settled and _may_hold_discriminations(name, values):
            raise table.error(
                f"the column {show(name)} may hold discriminations. Give discrimination={show(name)}, or "
                "discrimination=1 for Rasch items."
            )
        spaced_name = " ".join(re.findall(r"[^\W\d]+|\d+", name_key(name)))
        for suspicion in _SUSPICIONS:
            is_open = suspicion.argument not in settled
            if is_open and re.search(suspicion.name, spaced_name) and suspicion.fits(values):
                advice = suspicion.advice.format(show(name))
                table.doubts.append(f"The column {show(name)} was not used, but {advice}")
                settled.add(suspicion.argument or name)  # One message stands for a whole series of steps.
    for labels in whole.unused:
        if name_key(labels.name) in _DIMENSION_NAMES and len(labels.levels) > 1:
            table.doubts.append(
                f"The column {show(labels.name)} puts the items on {len(labels.levels)} dimensions, and the "
                "model has one. Keep the items of one, or remove the column if they were calibrated as one."
            )


def _may_hold_discriminations(name: str, values: Array) -> bool:
    is_named_so = re.fullmatch(_DISCRIMINATION_NAMES, name_key(name)) is not None
    return (is_named_so and _has_fractions(values)) or _are_like_slopes(values, extreme_share=0)


def _previewed_numbers(table: BankTable, position: int) -> Array:
    """The numbers at the top of an unused column. There are none if it holds anything else."""
    column = Column.of_cells(table.whole.header[position], table.whole.previews[position])
    try:
        values = column.numbers(MISSING, table.decimal)
    except InputError:
        return np.empty(0)
    return values[~np.isnan(values)]
