"""Where a table's items lie: their difficulties, their steps, and the model that scores the steps.

A bank's thresholds are difficulty + step. Tables give them as they are, as intercepts, as sums, or as steps
that are added or subtracted (`StepForm`). Nothing in the numbers shows the sign of a step, since the
thresholds of a partial-credit item need not be in order. So unless the layout or the user decides the sign
and the model, the table is refused.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ...model.steps import GRADED, PARTIAL_CREDIT
from ...support.checks import Array, show
from .bank_columns import BankTable
from .bank_layouts import ADDED, SUBTRACTED, THRESHOLDS, StepForm, matching
from .bank_letters import ROUNDING, agree, table_slopes
from .cells import name_key
from .columns import Column

#: A column of models calls each scoring model by one of these names.
_NAMES_OF_SCORING = {
    PARTIAL_CREDIT: r"g?pcm|gpc|2ppc|rsm|.*partial.?credit.*",
    GRADED: r"grm?|graded.*",
}
#: These models are neither, and a bank cannot hold them.
_OTHER_MODELS = r"nrm|nominal.*|sequential|ggum|ideal"


def located_items(table: BankTable) -> dict[str, Any]:
    """The arguments difficulty, steps and scoring. The last two are left out if no item has steps."""
    difficulty = _stated_difficulty(table)
    columns = _step_columns(table)
    numbers = np.array([table.use(column, "empty") for column in columns]).reshape(-1, table.size).T
    counts = _step_counts(columns, numbers)
    located_by = [*table.roles["difficulty"], *table.roles["intercept"], *columns]
    if not located_by:
        raise table.error("no column holds the difficulties. Name it with difficulty=.")
    no_difficulty = "so an item has no difficulty. Fill it in, or remove the row."
    located_by[0].refuse_any(np.isnan(difficulty) & (counts == 0), no_difficulty)
    stated_scorings = _stated_scorings(table)
    if not counts.any():
        if stated_scorings.any() and table.given["steps"] is None:
            table.doubts.append(
                f"The column {show(table.roles['model'][0].name)} names a model with steps, but no item has "
                "any. Name their columns with steps=, or give steps=[] for right-or-wrong items."
            )
        return {"difficulty": difficulty}

    form = _step_form(table, columns, numbers, difficulty)
    table.meanings |= {column.name: form.words for column in columns}
    _check_scores(table, columns, numbers, counts)
    steps = form.sign * (np.diff(numbers, prepend=0) if form.is_summed else numbers)
    if form.is_intercept:
        steps = steps / table_slopes(table)[:, None]
    if form.is_relative:
        located_by[0].refuse_any(np.isnan(difficulty), no_difficulty)
        # An item with one step is right or wrong, and its threshold is its difficulty.
        difficulty = np.where(counts == 1, difficulty + steps[:, 0], difficulty)
        signs = "kept" if form.sign > 0 else "reversed"
        table.remarks.append(f"A bank adds its steps to the difficulty, so their signs were {signs}.")
    else:
        means = _mean_by_item(steps)
        _compare(table, difficulty, means, columns[0])
        difficulty = np.where((counts > 1) | np.isnan(difficulty), means, difficulty)
        steps = steps - means[:, None]
        table.remarks.append("Thresholds give the difficulty as their mean.")
    if counts.max() == 1:
        return {"difficulty": difficulty}
    scoring = _scoring(table, form, stated_scorings[counts > 1])
    if scoring == GRADED:
        for column, rise in zip(columns[1:], np.diff(steps).T, strict=True):
            column.refuse_any(
                rise <= 0,
                "so the item's thresholds do not rise, as those of a graded item must. Check the sign of "
                "the steps, and scoring=.",
            )
    kept_counts = np.where(counts > 1, counts, 0)
    lists = [steps[item, :count].tolist() for item, count in enumerate(kept_counts)]
    return {"difficulty": difficulty, "steps": lists, "scoring": scoring}


def _stated_difficulty(table: BankTable) -> Array:
    """Each item's difficulty from that column or else from its intercept, and NaN if it has neither."""
    column = table.only("difficulty")
    difficulty = np.full(table.size, np.nan) if column is None else table.use(column, "difficulty")
    intercepts = table.only("intercept")
    if intercepts is None:
        return difficulty
    is_lacking = np.isnan(difficulty)
    if not is_lacking.any():
        table.meanings.setdefault(intercepts.name, "intercept, only compared with the difficulty")
        _compare(table, difficulty, -table.peek(intercepts) / table_slopes(table), intercepts)
        return difficulty
    table.remarks.append("An intercept gives the difficulty −intercept / slope.")
    implied = -table.use(intercepts, "intercept") / table_slopes(table)
    _compare(table, difficulty, implied, intercepts)
    return np.where(is_lacking, implied, difficulty)


def _compare(table: BankTable, difficulty: Array, implied: Array, source: Column) -> None:
    """Record a doubt if another column implies other difficulties than those that the table states."""
    differs = ~np.isnan(difficulty + implied) & ~agree(table_slopes(table), difficulty, implied)
    if differs.any():
        row = differs.argmax()
        table.doubts.append(
            f"At {source.place} {source.lines[row]}, the difficulty is {difficulty[row]:.3g}, but the column "
            f"{show(source.name)} implies {implied[row]:.3g}. Check both, and remove the wrong one."
        )


def _mean_by_item(numbers: Array) -> Array:
    """The mean of each row's numbers, and NaN if it has none."""
    return np.ma.masked_invalid(numbers).mean(axis=1).filled(np.nan)


def _number_in(column: Column) -> int:
    """The first number in a column's name."""
    return int(re.findall(r"\d+", name_key(column.name))[0])


def _step_columns(table: BankTable) -> list[Column]:
    """The columns of steps, in order."""
    columns = table.roles["steps"]
    if table.given["steps"] is not None:
        return columns
    if table.layout.step_form is None and table.roles["difficulty"]:
        families = {_stem_of(column) for column in columns if _may_hold_steps(table, column)}
        columns = [column for column in columns if _stem_of(column) in families]
    columns = sorted(columns, key=_number_in)
    is_one_series = len(set(map(_stem_of, columns))) <= 1
    if not is_one_series or list(map(_number_in, columns)) != list(range(1, len(columns) + 1)):
        raise table.error(
            f"the columns {show([column.name for column in columns])} look like steps, but are not one "
            "series from 1 on. Name the steps in order with steps=, or give steps=[] if there are none."
        )
    return columns


def _stem_of(column: Column) -> str:
    """What stands before the number in a column's name."""
    return re.split(r"[ .]?\d", name_key(column.name))[0]


def _may_hold_steps(table: BankTable, column: Column) -> bool:
    """Names such as c1 and d2 also head answers, and marks of content, which are words or counts."""
    values = table.peek(column)
    values = values[~np.isnan(values)]
    if _stem_of(column) in ("b", "c", "d", "cat", "category"):
        return bool(((values < 0) | (values % 1 != 0)).any())
    return any(re.search(r"\d", str(cell)) for cell in column.cells)


def _step_counts(columns: list[Column], numbers: Array) -> Array:
    """How many steps each item has. They must fill its first columns."""
    is_filled = ~np.isnan(numbers)
    for position, column in enumerate(columns):
        has_later_step = is_filled[:, position + 1 :].any(axis=1)
        column.refuse_any(
            ~is_filled[:, position] & has_later_step,
            "but the item has a later step. Fill it in, or move the later steps to the left.",
        )
    return is_filled.sum(axis=1)


def _step_form(table: BankTable, columns: list[Column], numbers: Array, difficulty: Array) -> StepForm:
    """What the numbers mean. The user's signs decide, then the layout, and then the numbers themselves."""
    named = table.given["steps"] or []
    signs = {name[0] if name not in table.whole.header and name[0] in "+-−" else "" for name in named}
    if signs & {"-", "−"}:
        if not signs <= {"-", "−"}:
            raise table.error(f"steps={show(named)} has different signs. Give all with a minus, or none.")
        return SUBTRACTED
    if "+" in signs:
        return ADDED
    layout = table.layout
    own_columns = matching(layout.names.get("steps"), [name_key(column.name) for column in columns])
    if layout.step_form is not None and len(own_columns) == len(columns):
        return layout.step_form

    has_steps = ~np.isnan(numbers[:, 0])
    means = _mean_by_item(numbers)[has_steps]
    stated = difficulty[has_steps]
    if np.isnan(stated).all():
        if not named and _stem_of(columns[0]) in ("c", "d"):
            raise table.error(
                f"the columns {show([column.name for column in columns])} may hold intercepts or thresholds. "
                "For thresholds, name them with steps=. For mirt's intercepts, name the slopes a1."
            )
        return THRESHOLDS
    # Steps lie around 0, and thresholds around their item's difficulty.
    is_centred = (np.abs(means) <= 2 * ROUNDING).all()
    are_thresholds = not is_centred and (np.abs(means - stated) <= 2 * ROUNDING).all()
    if not named:
        if are_thresholds:
            return THRESHOLDS
        raise table.error(_sign_message(columns, numbers))
    if are_thresholds:
        table.doubts.append(
            f"The columns {show(named)} were added to the difficulty, but their mean equals it, as that of "
            "thresholds does. If they are thresholds, remove the column of difficulties."
        )
    return ADDED


def _starts_with_zeros(numbers: Array) -> bool:
    """Whether the first column is the 0 that IRTPRO and PARSCALE list for the lowest score."""
    return numbers.shape[1] > 2 and not np.nan_to_num(numbers[:, 0]).any()


def _sign_message(columns: list[Column], numbers: Array) -> str:
    names = [column.name for column in columns[1 if _starts_with_zeros(numbers) else 0 :]]
    negated = [f"-{name}" for name in names]
    return (
        f"some items have steps, whose sign the table does not show. Give steps={names} if a threshold is "
        f"difficulty + step, as in ConQuest. Give steps={negated} if it is difficulty − step, as in "
        "PARSCALE, IRTPRO, TIMSS, NAEP and PISA since 2015; the last three also need scale=1.7. Add "
        "scoring='partial-credit' or 'graded'. If the columns hold no steps, give steps=[]."
    )


def _check_scores(table: BankTable, columns: list[Column], numbers: Array, counts: Array) -> None:
    """Refuse items whose scores are not 0, 1, 2, ... under one model."""
    columns[0].refuse_any(
        (counts > 1) & ~np.nan_to_num(numbers).any(axis=1),
        "and so are the item's other steps. Leave the steps of a right-or-wrong item empty.",
    )
    if _starts_with_zeros(numbers):
        table.doubts.append(
            f"The column {show(columns[0].name)} is 0 throughout. If it belongs to the score 0, leave it out "
            "of steps=, or each item has a score too many."
        )
    nominal = "so the item is nominal, which the model lacks. Calibrate it as a partial-credit item."
    for column in table.roles["origin"]:
        values = table.use(column, "0 for the lowest score")
        column.refuse_any(
            (counts > 1) & np.isnan(values),
            "so this item is graded and others are not. A bank has one scoring model; calibrate with one.",
        )
        column.refuse_any(np.nan_to_num(values) != 0, nominal)
    weights = sorted(table.roles["weights"], key=_number_in)
    # TAM's weights hold the slope, which is the first of them. Those of mirt are multiplied by it.
    slope_names = [column.name for column in table.roles["discrimination"]]
    unit = table_slopes(table) if weights and weights[0].name in slope_names else 1.0
    for column in weights:
        score = _number_in(column)
        table.meanings.setdefault(column.name, "weights of the scores, checked to rise evenly")
        is_uneven = np.abs(table.peek(column) - score * unit) > ROUNDING * score
        column.refuse_any(is_uneven & (counts >= score), nominal)


def _stated_scorings(table: BankTable) -> Array:
    """The scoring model that a column of models gives each item, or an empty string."""
    scorings = np.full(table.size, "", dtype=object)
    for column in table.roles["model"]:
        keys = [name_key(cell) for cell in column.cells]
        for row in matching(_OTHER_MODELS, keys):
            raise column.error_at(row, "a model that a bank cannot hold. Remove the row, or calibrate anew.")
        for scoring, pattern in _NAMES_OF_SCORING.items():
            for row in matching(pattern, keys):
                scorings[row] = scoring
                table.meanings[column.name] = "scoring model"
    return scorings


def _scoring(table: BankTable, form: StepForm, stated_scorings: Array) -> str:
    """The one model of all items with steps, on which the user, the layout and the table must agree."""
    given = table.given["scoring"]
    # Steps around a difficulty are written alike under both models, so there the user overrules the layout.
    of_layout = None if given and form.is_relative else table.layout.scoring
    of_table = {*stated_scorings, of_layout} - {"", None}
    if len(of_table) > 1:
        raise table.error(
            "some items are graded and some give partial credit. A bank has one scoring model, so calibrate "
            "with one, or remove the rows of the other."
        )
    if given is not None and of_table - {given}:
        raise table.error(
            f"scoring={show(given)} is given, but this is {table.layout.title} of {of_table.pop()} items. "
            "Leave scoring= out."
        )
    if given is None and not of_table:
        raise table.error(
            "some items have steps, and the table does not show their model. Give scoring='partial-credit' "
            "(PCM, GPCM) or scoring='graded' (GRM), as in the calibration."
        )
    return str(given or of_table.pop())
