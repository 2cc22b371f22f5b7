"""The columns c and d, and the scaling constant, whose meaning only their numbers show.

c is the guessing chance in textbooks, and the intercept in flexMIRT and IRTPRO. d is the intercept in mirt,
the upper asymptote in catR, and as D the constant 1.7. People and programs change the case of letters, so
that decides nothing. But an intercept is −slope × difficulty, an asymptote lies between 0 and 1, and the
constant is 1 or about 1.7.
"""

from __future__ import annotations

import numpy as np

from ...support import checks
from ...support.checks import Array, show
from .bank_columns import LOCATING_ROLES, BankTable
from .bank_layouts import NORMAL_METRIC
from .cells import folded, words_in
from .columns import Column

#: Tables are often rounded to two decimals. This is twice the error that a number then has.
ROUNDING = 0.01
#: The constants in use, such as 1.702 and 1.749, are all within this of 1.7.
_CONSTANT_SPREAD = 0.05
#: Fewer guessing chances than this may equal −slope × difficulty by accident.
_FEWEST_TELLING_ITEMS = 3
#: A column may state the constant by one of these words.
_CONSTANT_OF_WORD = {
    **dict.fromkeys(["normal", "normal ogive", "probit"], NORMAL_METRIC),
    **dict.fromkeys(["logistic", "logit"], 1.0),
}


def settle_letters(table: BankTable) -> None:
    """Give each column c and d its role, and keep in the role "scale" only what holds the constant."""
    _settle_constant(table)
    for column in table.roles["letter"]:
        role = _role_of_c(table, column) if "c" in words_in(column.name) else _role_of_d(table, column)
        if role is not None and table.given.get(role) is None:
            table.roles[role].append(column)


def is_normal_metric(values: Array) -> Array:
    """Which of these numbers are the constant 1.7 in one of its forms."""
    return np.abs(values - NORMAL_METRIC) <= _CONSTANT_SPREAD


def stated_constants(table: BankTable, column: Column) -> Array:
    """The constant that each cell states as a number or a word, or NaN."""
    of_words = np.array([_CONSTANT_OF_WORD.get(folded(cell), np.nan) for cell in column.cells])
    return np.where(np.isnan(of_words), table.peek(column), of_words)


def table_slopes(table: BankTable) -> Array:
    """The slopes by which intercepts are divided: the table's own, without the constant."""
    if table.roles["discrimination"]:
        return table.peek(table.roles["discrimination"][0])
    given = table.given["discrimination"]
    return np.full(table.size, 1.0 if given is None else checks.positive("discrimination", given))


def agree(slopes: Array, difficulty: Array, other_difficulty: Array) -> Array:
    """For which items two difficulties are equal, but for the rounding of a slope, an intercept and one."""
    tolerance = ROUNDING * (1 + np.abs(slopes) + np.abs(difficulty))
    return np.abs(slopes * (difficulty - other_difficulty)) <= tolerance


def _settle_constant(table: BankTable) -> None:
    """Take the columns that hold the constant from other roles. One with 1.7 goes before one with only 1."""
    roles = table.roles
    is_named = isinstance(table.given["scale"], str)
    constants = [] if is_named else [each for each in roles["scale"] if _holds_constant(table, each)]
    for role in ("letter", "intercept"):
        for column in roles[role][::-1]:
            others = [
                each for key in (*LOCATING_ROLES, "letter") for each in roles[key] if each is not column
            ]
            # An intercept may be 1.7 too. But then it is all that locates the items, or some have none.
            is_needed = not others or (role == "intercept" and np.isnan(table.peek(column)).any())
            is_free = "d" in words_in(column.name) and table.given.get(role) is None
            if is_free and not is_needed and _holds_constant(table, column):
                roles[role] = [each for each in roles[role] if each is not column]
                constants.append(column)
    if not is_named:
        telling = [each for each in constants if is_normal_metric(stated_constants(table, each)).any()]
        roles["scale"] = (telling or constants)[:1]


def _holds_constant(table: BankTable, column: Column) -> bool:
    values = stated_constants(table, column)
    values = values[~np.isnan(values)]
    is_usual = ((values == 1) | is_normal_metric(values)).all()
    # A column named "scale" may also number the parts of a test, but "scaling" means only one thing.
    return bool(values.size and (is_usual or "scaling" in words_in(column.name)))


def _role_of_c(table: BankTable, column: Column) -> str | None:
    values = table.peek(column)
    values = values[~np.isnan(values) & (values != 0)]
    may_be_chances = ((values > 0) & (values < 1)).all()
    if not any(table.roles[role] for role in LOCATING_ROLES):
        if any("d" in words_in(each.name) for each in table.roles["letter"]):
            return "guessing"
        if may_be_chances and not table.roles["guessing"]:
            raise table.error(
                "no column holds the difficulties. Name it with difficulty=, or give "
                f"intercept={show(column.name)} if that column holds intercepts and no guessing chances."
            )
        return "intercept"
    if table.given["guessing"] is not None:
        return None
    agreeing = _count_intercepts(table, column)
    if 2 * agreeing <= len(values):
        return "guessing"
    if may_be_chances and agreeing < _FEWEST_TELLING_ITEMS and not table.roles["guessing"]:
        raise table.error(
            f"the column {show(column.name)} may hold guessing chances, or intercepts, since it equals "
            f"−slope × difficulty. Give guessing={show(column.name)} or intercept={show(column.name)}."
        )
    table.remarks.append(
        f"{show(column.name)} equals −slope × difficulty, so it is the intercept of flexMIRT and IRTPRO, "
        "and no guessing chance."
    )
    return "intercept"


def _role_of_d(table: BankTable, column: Column) -> str | None:
    values = table.peek(column)
    values = values[~np.isnan(values)]
    if not any(table.roles[role] for role in LOCATING_ROLES):
        raise table.error(
            f"the column {show(column.name)} may hold the intercept d or the difficulty. Give "
            f"intercept={show(column.name)} or difficulty={show(column.name)}."
        )
    if not values.size:
        return None
    may_be_chances = ((values > 0) & (values <= 1)).all()
    is_intercept = 2 * _count_intercepts(table, column) > len(values)
    return "upper" if may_be_chances and not is_intercept else "intercept"


def _count_intercepts(table: BankTable, column: Column) -> int:
    """How many of a column's numbers are −slope × difficulty. Zeros show nothing, and do not count."""
    if not table.roles["difficulty"] or not table.roles["discrimination"]:
        return 0
    values = table.peek(column)
    slopes = table_slopes(table)
    difficulty = table.peek(table.roles["difficulty"][0])
    with np.errstate(divide="ignore", invalid="ignore"):  # A slope of 0 is refused later, with its line.
        return int((agree(slopes, difficulty, -values / slopes) & (values != 0)).sum())
