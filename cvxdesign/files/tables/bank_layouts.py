"""The known layouts of item parameters: how each is recognised, and what its columns mean.

One name means different things to different programs. `d1` is an intercept in mirt's graded model, a sum of
intercepts in its partial-credit model, and a step in many published tables. So a header is recognised as a
whole, and its layout then gives each column a *role*. All patterns match names in the form of `name_key`.

Beside the arguments of `ItemBank.from_table`, these are the roles:

    letter       c or d, whose meaning only the numbers show (`bank_letters.py`)
    logit        the logit of the guessing chance
    upper        the upper asymptote, which must be 1
    model        the name of each item's model
    origin       the intercept of the score 0, which must be 0
    weights      the slope of each score, which must grow in equal steps
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...model.steps import GRADED, PARTIAL_CREDIT

#: With this constant, a logistic curve stays within about 0.01 of the normal ogive.
NORMAL_METRIC = 1.7
#: pandas gives this name to a first column that has none.
PANDAS_UNNAMED = "unnamed: 0"

#: A remark may follow the name of a parameter, as in "b (logits)" and "b parameter".
_REMARK = r"( ?(\([^()]*\)|param(eter)?))?"
#: The columns of an item's steps are numbered from 1.
_NUMBER = r"[1-9]\d?"
_DIFFICULTY = r"(item )?(difficult(y|ies)|schwierigkeit|location|diff|dffclt|xsi|b)" + _REMARK
_STEP_WORD = r"(step|thresh(old)?|tau|delta|beta|cat(egory)?|cb|difficulty)[ .]?|[bcd] ?"
#: These names have their role in every layout.
USUAL_NAMES = {
    "name": rf"(item|question)?[ .-]?(name|id|label|code|no\.?|number)?s?|{PANDAS_UNNAMED}",
    "difficulty": _DIFFICULTY,
    "discrimination": r"(item )?(dis[ck]r\w*|disc|dscrmn|trennschärfe|slope|a)" + _REMARK,
    "guessing": r"(item |pseudo.?)?(guess(ing)?|gussng|(lower.?)?asymptote|g)" + _REMARK,
    "stock": r"stock",
    "intercept": r"(item )?intercept" + _REMARK,
    "steps": rf"({_STEP_WORD}){_NUMBER}{_REMARK}",
    "scale": r"scal(e|ing)( constant| factor)?|constant|metric|link",
    "letter": r"(item |pseudo.?)?[cd]" + _REMARK,
    "logit": r"logit.?\(?g\)?",
    "upper": r"(u|upper(.?asymptote)?|inattention)" + _REMARK,
    "model": r"(irt |item |scaling )?model|item ?type|scoring",
}


class StepForm(NamedTuple):
    """How the numbers in an item's step columns give its thresholds."""

    words: str  # what a description calls these columns
    sign: int = 1
    is_relative: bool = False  # They count from the item's difficulty.
    is_intercept: bool = False  # They hold the slope as a factor.
    is_summed: bool = False  # Each includes those before it.


THRESHOLDS = StepForm("thresholds")
ADDED = StepForm("steps, with threshold = difficulty + step", is_relative=True)
SUBTRACTED = StepForm("steps, with threshold = difficulty − step", sign=-1, is_relative=True)
_INTERCEPTS = StepForm("intercepts, with threshold = −intercept / slope", sign=-1, is_intercept=True)
_SUMMED_INTERCEPTS = StepForm(
    "summed intercepts, with threshold = −(this − the one before) / slope",
    sign=-1,
    is_intercept=True,
    is_summed=True,
)
_SUMMED_THRESHOLDS = StepForm(
    "sums of slope × threshold, with threshold = (this − the one before) / slope",
    is_intercept=True,
    is_summed=True,
)


class BankLayout(NamedTuple):
    """A way to lay out item parameters. What it leaves as None, the numbers or the user must decide."""

    title: str
    marks: Sequence[str] = ()  # A header of this layout has a column for each of these patterns,
    lacks: str | None = None  # and none for this one.
    names: Mapping[str, str] = {}  # by role, beside the usual names; for steps, in their place
    step_form: StepForm | None = None
    scoring: str | None = None
    scale: float = 1.0
    scale_doubt: str = ""  # why that scale may be wrong
    remark: str = ""  # what such a table cannot show
    step_rows: str | None = None  # Rows with such names are steps, and no items.
    refusal: str = ""  # why no bank can be made of it


_MIRT_NAMES = {"discrimination": "a1", "intercept": "d", "steps": rf"d{_NUMBER}"}
_FLEXMIRT_NAMES = {"discrimination": "a ?1", "intercept": "c", "steps": rf"c ?{_NUMBER}"}

#: The first layout that fits a header is taken, so the more special ones come first.
LAYOUTS = (
    BankLayout(
        "a table of nominal items or of several dimensions",
        marks=("a(lpha)? ?1", "a(lpha)? ?2", "c ?1"),
        lacks=_DIFFICULTY,
        refusal="The model has one slope for each item. Calibrate one dimension, with ordered scores.",
    ),
    BankLayout(
        "mirt's table for the item types rsm, grsm and gpcmIRT",
        marks=("a1", "b1", "c"),
        refusal="These share their names and differ in their meaning. Calibrate with 'gpcm' or 'graded'.",
    ),
    BankLayout(
        "mirt's partial-credit table",
        marks=("a1", "d0|ak0", "d1"),
        names=_MIRT_NAMES | {"origin": "d0|ak0", "weights": rf"ak{_NUMBER}"},
        step_form=_SUMMED_INTERCEPTS,
        scoring=PARTIAL_CREDIT,
    ),
    BankLayout(
        "mirt's graded table", marks=("a1", "d1"), names=_MIRT_NAMES, step_form=_INTERCEPTS, scoring=GRADED
    ),
    BankLayout("mirt's table of intercepts", marks=("a1", "d"), names=_MIRT_NAMES),
    BankLayout(
        "TAM's $item",
        marks=(r"axsi ?\.cat1", r"b\.cat1\.dim0?1"),
        names={
            "discrimination": r"b\.cat1\.dim0?1",
            "steps": rf"axsi ?\.cat{_NUMBER}",
            "weights": rf"b\.cat{_NUMBER}\.dim0?1",
        },
        step_form=_SUMMED_THRESHOLDS,
        scoring=PARTIAL_CREDIT,
    ),
    BankLayout(
        "TAM's $item_irt",
        marks=("alpha", "beta"),
        lacks=_DIFFICULTY,
        names={"discrimination": "alpha", "difficulty": "beta", "steps": rf"tau[ .]?(cat)?{_NUMBER}"},
        step_form=ADDED,
        scoring=PARTIAL_CREDIT,
        remark="TAM leaves guessing chances and slopes of single scores out of this table; $item has them.",
    ),
    BankLayout(
        "TAM's $xsi",
        marks=("xsi", r"se\.xsi"),
        remark="These are the difficulties of a Rasch model only. After a fit with slopes, read $item.",
        step_rows=r".*[_:](cat([2-9]|\d\d)|step\d+)",
    ),
    BankLayout(
        "ltm's graded table",
        marks=("extrmt1", "dscrmn"),
        names={"steps": rf"extrmt{_NUMBER}"},
        step_form=THRESHOLDS,
        scoring=GRADED,
    ),
    BankLayout(
        "ltm's partial-credit table",
        marks=(r"catgr\.1", "dscrmn"),
        names={"steps": rf"catgr\.{_NUMBER}"},
        step_form=THRESHOLDS,
        scoring=PARTIAL_CREDIT,
        remark="The fit must have had IRT.param=TRUE, the default, since ltm names its intercepts alike.",
    ),
    BankLayout(
        "ltm's table of intercepts",
        marks=(r"\(intercept\)|beta\.1i", r"z1|beta\.2i"),
        names={"intercept": r"\(intercept\)|beta\.1i", "discrimination": r"z1|beta\.2i", "guessing": r"c\.i"},
    ),
    BankLayout("ltm's table", marks=("dffclt", "dscrmn")),
    BankLayout(
        "catR's graded matrix",
        marks=("alphaj", "betaj1"),
        names={"discrimination": "alphaj", "steps": rf"betaj{_NUMBER}"},
        step_form=THRESHOLDS,
        scoring=GRADED,
    ),
    BankLayout(
        "catR's modified graded matrix",
        marks=("alphaj", "bj", "c1"),
        names={"discrimination": "alphaj", "difficulty": "bj", "steps": rf"c{_NUMBER}"},
        step_form=SUBTRACTED,
        scoring=GRADED,
    ),
    BankLayout(
        "catR's partial-credit matrix",
        marks=("deltaj1",),
        names={"discrimination": "alphaj", "steps": rf"deltaj{_NUMBER}"},
        step_form=THRESHOLDS,
        scoring=PARTIAL_CREDIT,
    ),
    BankLayout(
        "catR's rating-scale matrix",
        marks=("lambdaj", "delta1"),
        names={"difficulty": "lambdaj", "steps": rf"delta{_NUMBER}"},
        step_form=ADDED,
        scoring=PARTIAL_CREDIT,
    ),
    BankLayout(
        "the graded table of flexMIRT or IRTPRO",
        marks=("a( ?1)?", "c ?1", "c ?2"),
        lacks=_DIFFICULTY,
        names=_FLEXMIRT_NAMES,
        step_form=_INTERCEPTS,
        scoring=GRADED,
    ),
    BankLayout(
        "the table of flexMIRT or IRTPRO", marks=("a( ?1)?", "c", USUAL_NAMES["logit"]), names=_FLEXMIRT_NAMES
    ),
    BankLayout(
        "a table of TIMSS, PIRLS or NAEP",
        marks=(r"slope ?\(a ?j\)|aj", r"location ?\(b ?j\)|bj"),
        names={
            "discrimination": "aj",
            "difficulty": "bj",
            "guessing": "cj",
            "steps": rf"step ?{_NUMBER}{_REMARK}|dj ?{_NUMBER}",
        },
        step_form=SUBTRACTED,
        scoring=PARTIAL_CREDIT,
        scale=NORMAL_METRIC,
        scale_doubt="These studies use the constant 1.7, but another table may have the same names.",
    ),
    BankLayout(
        "BILOG's table",
        marks=("slope", "threshold"),
        lacks=_DIFFICULTY,
        names={"difficulty": "threshold"},
        scale_doubt="BILOG uses the constant 1.7, unless it was run with LOGISTIC.",
    ),
    BankLayout(
        "PARSCALE's table",
        marks=("slope" + _REMARK, "location" + _REMARK, "guessing" + _REMARK),
        scale_doubt="PARSCALE, and many tables with its names, use the constant 1.7.",
    ),
)
#: Any other header has the usual names alone. So have catR's a, b, c, d and mirt's table under IRTpars=TRUE.
PLAIN = BankLayout("a plain table")


def layout_of(keys: Sequence[str]) -> BankLayout:
    """The layout of a header."""
    for layout in LAYOUTS:
        has_marks = all(matching(mark, keys) for mark in layout.marks)
        if has_marks and not matching(layout.lacks, keys):
            return layout
    return PLAIN


def matching(pattern: str | None, keys: Sequence[str]) -> list[int]:
    """The positions of the names that match a pattern, if there is one."""
    if pattern is None:
        return []
    return [position for position, key in enumerate(keys) if key and re.fullmatch(pattern, key)]
