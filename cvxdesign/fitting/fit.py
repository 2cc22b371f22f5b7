"""`fit`: check the arguments, read the pilot, estimate the model, and warn of what bears on a plan."""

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
from ..files.tables.selection import checked_conditions
from ..model.curves import MeanCurve
from ..model.custom import Tabulated
from ..model.linear import GridCurve, LinearCurve, Polynomial
from ..model.responses import Response
from ..model.step_arguments import as_scoring
from ..model.steps import PARTIAL_CREDIT
from ..support import checks
from ..support.checks import show
from .cluster_structure import cluster_structure_name
from .diagnostics import FitWarning
from .estimates import Estimate
from .estimation import estimate_normal
from .fitted import Fit
from .items.cells import Cells
from .items.estimation import check_structure, estimate_items
from .misfit import item_misfit_notes, normal_misfit_notes
from .results import FittedPilot
from .sample import Sample
from .schedule import centred_covariates, pilot_sample
from .variances import structure_name

#: Beside the default covariance, a random slope is tried on data with up to this many scores.
_SLOPE_TRIAL_ROWS = 5_000
#: It is tried only if the median subject has at least this many visits.
_SLOPE_TRIAL_VISITS = 3
#: It gets a warning if it gains more log-likelihood than this. By chance, under 1 in 1,000 pilots do.
_CLEARLY_BETTER = 7.0


def _named_curves() -> tuple[dict[str, MeanCurve], dict[str, str]]:
    """The curves that a name stands for, and for those that need more than a name, the call to give.

    The arguments of a non-linear curve are only nominal values, so it gets ones, which the fit ignores. Those
    of a linear curve, such as a degree or knots, define it.
    """
    by_name: dict[str, MeanCurve] = {"quadratic": Polynomial(2), "cubic": Polynomial(3)}
    calls = {"curve": "Curve(function, **nominal)"}
    for kind in TYPES["curve"]:
        name = kind.__name__.lower()
        required = [argument for argument, is_required in arguments(kind).items() if is_required]
        if required and issubclass(kind, LinearCurve | Tabulated):
            calls[name] = f"{kind.__name__}({', '.join(required)})"
        else:
            by_name[name] = kind(*[1.0] * len(required))
    return by_name, calls


#: The curves that `fit` takes by name, and the calls that it asks for in place of the other names.
CURVES, CURVE_CALLS = _named_curves()


def fit(
    data: Any,
    curve: MeanCurve | str = "line",
    covariance: str | None = "intercept",
    *,
    subject: str | int | Sequence[str | int] | None = "subject",
    time: str | int = "time",
    score: str | int = "score",
    group: str | int | None = None,
    cluster: str | int | None = None,
    cluster_covariance: str = "intercept",
    covariates: Sequence[str | int] | str = (),
    where: Mapping[Any, Any] | None = None,
    method: str = "ML",
    response: str = "normal",
    difficulty: str | None = None,
    discrimination: str | None = None,
    guessing: str | None = None,
    steps: Sequence[str] | str | None = None,
    scoring: str = "partial-credit",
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
            "intercept+ar1", or None for independent errors. "unstructured" leaves each variance and
            covariance of the visits free, as the usual analysis of a clinical trial (MMRM) does.
        subject: The column that tells subjects apart, or a list of columns that do so together.
            None for a wide table with one subject a row.
        time: The column of times or dates. Rows with the same subject and time are items of one visit.
        score: The column of scores.
        group: The column that names each subject's arm. Each arm has its own curve, and all share the
            covariance.
        cluster: For normal scores, the column of clusters such as schools. The subjects' ids may start again
            in each. An arm whose cells are all empty has no clusters.
        cluster_covariance: A cluster's random effects: "intercept", or "intercept+slope".
        covariates: Columns of numbers or categories that shift the mean. The curve holds at their means.
            A value that never changes within subjects need stand in only one row of each.
        where: The rows to keep, as in {"PARAMCD": "SYSBP", "DTYPE": None}. A value may be a list, and None
            is an empty cell.
        method: "ML" for maximum likelihood, or "REML", whose variances are not too low in small pilots.
        response: "normal", "binary" for scores of 0 and 1 or with `steps`, or "poisson" for counts. With the
            last two, the curve and the covariance are those of the abilities, as in a `Model`.
        difficulty: The column of known item difficulties, which are taken from the ability.
        discrimination: For "binary", the column of known discriminations.
        guessing: For "binary", the column of known chances of a right answer without any ability.
        steps: For "binary", the columns of known steps, in order. An item with K steps scores 0 to K, as in
            `ItemBank`. Its further cells are empty, and so are all those of a right-or-wrong item.
        scoring: The model of the items with steps: "partial-credit" or "graded".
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
        encoding: The encoding of a file's text, such as "cp1251".

    Returns:
        A `Fit`.

    Example:
        >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
        >>> round(pilot.estimates["slope"], 2)
        0.66
    """
    mean_curve = _checked_curve(curve)
    covariance_name = structure_name(covariance)
    reml = checks.choice("method", method, ("ML", "REML")) == "REML"
    binary_columns = {"discrimination": discrimination, "guessing": guessing, "steps": steps}
    response = _checked_response(response, covariance_name, reml, binary_columns)
    scoring = _checked_scoring(scoring, steps)
    cluster_name = _checked_cluster_covariance(cluster, cluster_covariance, response)
    layout = Layout(
        subject=subject,
        time=time,
        score=score,
        difficulty=difficulty,
        wide=wide,
        group=group,
        cluster=cluster,
        covariates=covariates,
        discrimination=discrimination,
        guessing=guessing,
        steps=steps,
        where=checked_conditions(where),
    )
    pilot = read_pilot(
        data,
        layout,
        response=response,
        scoring=scoring,
        times=times,
        origin=origin,
        unit=unit,
        missing=missing,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        encoding=encoding,
    )
    sample, notes = pilot_sample(pilot, covariance_name, mean_per_visit=isinstance(mean_curve, GridCurve))
    mean = dict.fromkeys(pilot.arms, mean_curve) if pilot.arms else mean_curve
    nominal = isinstance(curve, MeanCurve)  # The values of a curve that was only named say nothing.

    def estimate_with(name: str) -> Estimate:
        return estimate_normal(
            sample,
            mean,
            name,
            cluster_covariance=cluster_name,
            covariates=pilot.covariate_names,
            reml=reml,
            nominal=nominal,
        )

    if response == "normal":
        cells = None
        estimate = estimate_with(covariance_name)
        if covariance_name == "intercept":
            notes += _random_slope_notes(sample, estimate, estimate_with)
        notes += normal_misfit_notes(pilot, sample, estimate)
        score_label = str(score) if difficulty is None else f"{score} + {difficulty}"
    else:
        assert pilot.parameters is not None
        cells = Cells.of(response, sample, pilot.score, pilot.parameters, centred_covariates(pilot))
        visit_of_item = sample.visit_of_item
        # From here on, the sample holds a rough ability for each visit in place of its mean score.
        estimate, sample = estimate_items(
            sample, cells, mean, covariance_name, covariates=pilot.covariate_names, nominal=nominal
        )
        notes += item_misfit_notes(pilot, sample, cells, estimate, visit_of_item)
        score_label = "ability in logits" if response == "binary" else "ability on the log scale"

    fitted = FittedPilot.of(pilot, sample, cells, mean_curve, estimate, pilot.notes + notes)
    for message in fitted.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return Fit(fitted, time_label=pilot.unit or str(time), score_label=score_label)


def _random_slope_notes(
    sample: Sample, estimate: Estimate, estimate_with: Callable[[str], Estimate]
) -> list[str]:
    """A warning if a random slope fits clearly better than the `estimate` with a random intercept alone.

    That is the default, and it makes a slope seem far more precise than it is if subjects differ in theirs.
    """
    if sample.rows > _SLOPE_TRIAL_ROWS or np.median(sample.lengths) < _SLOPE_TRIAL_VISITS:
        return []
    try:
        gain = estimate_with("intercept+slope").log_likelihood - estimate.log_likelihood
    except DesignError:
        return []
    if not gain > _CLEARLY_BETTER:
        return []
    return [
        f"A random slope fits clearly better (by {gain:.1f} in log-likelihood), and without it sample sizes "
        "for slopes are too small. Give covariance='intercept+slope'."
    ]


def _checked_cluster_covariance(cluster: Any, cluster_covariance: Any, response: str) -> str | None:
    """The name of the covariance between clusters; None without a column of them."""
    name = cluster_structure_name(cluster_covariance)
    if cluster is None:
        if name != "intercept":
            raise InputError(
                f"cluster_covariance={name!r} is for clusters, but none are given. Name their column, as in "
                "cluster='school'."
            )
        return None
    if response != "normal":
        raise InputError(
            f"cluster={show(cluster)} is for normal scores, but response={response!r}. Fit each visit's mean "
            "score with response='normal'. Or leave the clusters out, and add them to the model with a "
            "published intraclass correlation."
        )
    return name


def _checked_response(response: Any, covariance: str, reml: bool, binary_columns: Mapping[str, Any]) -> str:
    """The response's name, once it is known to suit the other arguments."""
    if isinstance(response, Response):
        raise InputError(
            f"response={response!r} has values, but fit takes those from the data's columns. Give 'binary' "
            "or 'poisson', and name a column in difficulty=."
        )
    name = checks.choice("response", response, RESPONSES)
    for argument, column in binary_columns.items():
        if column is not None and name != "binary":
            owner = "items that are scored in steps" if argument == "steps" else "right-or-wrong items"
            raise InputError(
                f"{argument}={show(column)} belongs to {owner}, but response={name!r}. Give "
                f"response='binary', or leave {argument} out."
            )
    if name != "normal":
        if reml:
            raise InputError(f"method='REML' is for normal scores, but response={name!r}. Give method='ML'.")
        check_structure(covariance)
    return name


def _checked_scoring(scoring: Any, steps: Any) -> str:
    name = as_scoring(scoring)
    if name != PARTIAL_CREDIT and steps is None:
        raise InputError(
            f"scoring={name!r} is for items with steps, but none are given. Name their columns, as in "
            "steps=['step1', 'step2'], or leave scoring out."
        )
    return name


def _checked_curve(curve: Any) -> MeanCurve:
    """The curve itself, or the one that its name or its class stands for."""
    if isinstance(curve, MeanCurve):
        return curve
    name = curve.__name__ if isinstance(curve, type) else curve
    if not isinstance(name, str):
        raise InputError(
            f"curve={show(curve)} is not a mean curve. Give one such as Line(), a name such as 'line', "
            "or wrap your own function in Curve."
        )
    letters = "".join(filter(str.isalpha, name.lower()))
    if letters in CURVE_CALLS:
        raise InputError(f"curve={name!r} needs more than a name. Give {CURVE_CALLS[letters]}.")
    if name.lower() == "linear":
        name = "line"
    return CURVES[checks.choice("curve", name, CURVES)]
