"""Fitting the model to pilot data."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import DesignError, InputError
from ..files.studies.vocabulary import TYPES, arguments
from ..files.tables.items import RESPONSES
from ..files.tables.layout import Layout
from ..files.tables.pilot import read_pilot
from ..model.curves import MeanCurve
from ..model.custom import Tabulated
from ..model.linear import GridCurve, LinearCurve, Polynomial
from ..model.responses import Items, Response
from ..support import checks
from ..support.checks import show
from .diagnostics import FitWarning
from .estimation import Estimate, estimate
from .fitted import Fit
from .items.cells import Cells
from .items.estimation import check_structure, estimate_items
from .sample import Sample
from .schedule import pilot_sample
from .traits import hidden_arms
from .variances import structure_name

#: The curves that a name stands for. A non-linear one has ones for values, which say nothing.
CURVES: dict[str, MeanCurve] = {"quadratic": Polynomial(2), "cubic": Polynomial(3)}
#: A random slope is tried too on up to so many scores. By chance it gains this much in under 1 of 1,000
#: pilots.
_TRIED_ROWS, _CLEARLY_BETTER = 5_000, 7.0
_NEED_ARGUMENTS = {"curve": "Curve(function, **nominal)"}
for _kind in TYPES["curve"]:
    _needed = [name for name, required in arguments(_kind).items() if required]
    if _needed and issubclass(_kind, LinearCurve | Tabulated):
        _NEED_ARGUMENTS[_kind.__name__.lower()] = f"{_kind.__name__}({', '.join(_needed)})"
    else:
        CURVES[_kind.__name__.lower()] = _kind(*[1.0] * len(_needed))


def fit(
    data: Any,
    curve: MeanCurve | str = "line",
    covariance: str | None = "intercept",
    *,
    subject: str | int | Sequence[str | int] | None = "subject",
    time: str | int = "time",
    score: str | int = "score",
    group: str | int | None = None,
    covariates: Sequence[str | int] | str = (),
    method: str = "ML",
    response: str = "normal",
    difficulty: str | None = None,
    discrimination: str | None = None,
    guessing: str | None = None,
    wide: bool | Sequence[Any] | Mapping[Any, float] | None = None,
    times: Mapping[Any, float] | Sequence[float] | None = None,
    origin: str | None = None,
    unit: str | None = None,
    missing: Any = (),
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate a mean curve, a covariance and, for normal scores, the error variance from pilot data.

    Args:
        data: The path of a CSV, TSV, xlsx, SPSS, Stata or SAS file, a data frame, or a dict of columns.
        curve: A curve, whose nominal values are one more start, or its name in lower case.
        covariance: "intercept", "intercept+slope", "cs", "ar1", "car1", a sum such as
            "intercept+ar1", or None for independent errors.
        subject: The column that tells subjects apart, or a list of columns that do so together.
            None for a wide table with one subject a row.
        time: The column of times or dates. Rows with the same subject and time are items of one visit.
        score: The column of scores.
        group: The column that names each subject's arm. Each arm has its own curve, and all share the
            covariance.
        covariates: Columns of numbers or categories that shift the mean. The curve holds at their means.
        method: "ML" for maximum likelihood, or "REML", whose variances are not too low in small pilots.
        response: "normal", "binary" for scores of 0 and 1, or "poisson" for counts. With the last two, the
            curve and the covariance are those of the abilities, as under `Binary` and `Poisson`.
        difficulty: The column of known item difficulties, which are taken from the ability.
        discrimination: For "binary", the column of known discriminations.
        guessing: For "binary", the column of known chances of a right answer without any ability.
        wide: For one column per time: True, a list of the columns, or a dict of columns and their times.
            By default, plain cases are recognised.
        times: A dict of labels and their times, such as {"Follow-up": 12}; or a list of the planned
            times, of which each row belongs to the nearest. By default the visits are found in the data.
        origin: Count time from each subject's first time ("subject") or the first of all ("study").
        unit: Count dates in "hours", "days" (the default), "weeks", "months" or "years".
        missing: Further codes for a missing value, such as -99.
        decimal: The decimal mark, "." or ",", where the data leave it open.
        date_order: "dmy", "mdy" or "ymd", where the dates leave it open.
        sheet: A workbook's sheet, by name or by position from 0.
        encoding: A text file's encoding, such as "cp1251".

    Returns:
        A `Fit`.

    Example:
        >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
        >>> round(pilot.estimates["slope"], 2)
        0.66
    """
    family = _curve(curve)
    structure = structure_name(covariance)
    reml = checks.choice("method", method, ("ML", "REML")) == "REML"
    of_binary = {"discrimination": discrimination, "guessing": guessing}
    response = _response(response, structure, reml, of_binary)
    pilot = read_pilot(
        data,
        Layout(subject, time, score, difficulty, wide, group=group, covariates=covariates, **of_binary),
        response=response,
        times=times,
        origin=origin,
        unit=unit,
        missing=missing,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        encoding=encoding,
    )
    sample, notes = pilot_sample(pilot, structure, isinstance(family, GridCurve))
    mean = dict.fromkeys(pilot.arms, family) or family
    names = pilot.covariate_names
    nominal = family is curve
    cells = None
    if response == "normal":
        found = estimate(sample, mean, structure, covariates=names, reml=reml, nominal=nominal)
        if structure == "intercept":
            notes += _slopes_vary(
                sample,
                found,
                lambda: estimate(
                    sample, mean, "intercept+slope", covariates=names, reml=reml, nominal=nominal
                ),
            )
        scale = str(score) if difficulty is None else f"{score} + {difficulty}"
    else:
        centred = pilot.covariates - pilot.covariates.mean(axis=0)
        cells = Cells.of(response, sample, pilot.score, Items(*pilot.parameters), centred)
        found, sample = estimate_items(sample, cells, mean, structure, covariates=names, nominal=nominal)
        scale = "ability in logits" if response == "binary" else "ability on the log scale"
    if group is None:
        notes += hidden_arms(sample, found, pilot.traits)
    result = Fit(pilot, sample, found, family, pilot.notes + notes, (pilot.unit or str(time), scale), cells)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _slopes_vary(sample: Sample, found: Estimate, richer: Callable[[], Estimate]) -> list[str]:
    """The default covariance makes a slope seem far more precise than it is, if subjects differ in theirs."""
    if sample.rows > _TRIED_ROWS or np.median(sample.lengths) < 3:
        return []
    try:
        gain = richer().log_likelihood - found.log_likelihood
    except DesignError:
        return []
    return [
        f"A random slope fits clearly better (by {gain:.1f} in log-likelihood), and without it sample sizes "
        f"for slopes are too small. Give covariance='intercept+slope'."
    ] * (gain > _CLEARLY_BETTER)


def _response(response: Any, covariance: str, reml: bool, of_binary: Mapping[str, Any]) -> str:
    """The response's name, once it is known to suit the other arguments."""
    if isinstance(response, Response):
        raise InputError(
            f"response={response!r} has values, but fit takes those from the data's columns. Give 'binary' "
            "or 'poisson', and name a column in difficulty=."
        )
    name = checks.choice("response", response, RESPONSES)
    for argument, column in of_binary.items():
        if column is not None and name != "binary":
            raise InputError(
                f"{argument}={show(column)} belongs to right-or-wrong items, but response={name!r}. Give "
                f"response='binary', or leave {argument} out."
            )
    if name != "normal":
        if reml:
            raise InputError(f"method='REML' is for normal scores, but response={name!r}. Give method='ML'.")
        check_structure(covariance)
    return name


def _curve(curve: Any) -> MeanCurve:
    if isinstance(curve, MeanCurve):
        return curve
    name = curve.__name__ if isinstance(curve, type) else curve
    if not isinstance(name, str):
        raise InputError(
            f"curve={show(curve)} is not a mean curve. Give one such as Line(), a name such as 'line', "
            "or wrap your own function in Curve."
        )
    if call := _NEED_ARGUMENTS.get("".join(filter(str.isalpha, name.lower()))):
        raise InputError(f"curve={name!r} needs more than a name. Give {call}.")
    return CURVES[checks.choice("curve", "line" if name.lower() == "linear" else name, CURVES)]
