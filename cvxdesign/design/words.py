"""A result in words that a study planner can read: a table of the items, with notes below it.

Plans and allocations are printed with many of the same notes. A function whose name starts with `on_` yields
the notes on one topic, of which there may be none.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..constraints import STOCK_OF
from ..criteria.base import aim_of
from ..model.several import AnyModel, Bayesian, Maximin, unit_of
from ..study.assignment import CommonSchedule
from ..study.earlier import on_earlier
from ..study.sampling import on_patterns
from ..study.stand_ins import on_stand_ins
from ..study.study import Study
from ..support.checks import Array
from ..support.clock import StopReason
from ..support.display import Table
from ..support.phrases import capital, plural
from .certificate import QUASI, WHOLE, Certificate, is_estimable
from .counts import by_time, forms_of
from .gain import against_baseline
from .record import DesignRecord, design_of, has_whole_references, source_of
from .solving import efficiency_in
from .statement import Statement, compiled, earlier_of

#: A table with more times than this leaves out those without items.
_MOST_ROWS = 30
#: So does a table that has more times without items than this.
_MOST_EMPTY_ROWS = 8
#: For maximin, at most so many models are listed with their efficiencies.
_LISTED_MODELS = 10
#: If there are more models, only those with a larger least favourable weight than this are listed.
_LISTED_WEIGHT = 1e-4
#: At most so many binding constraints are listed.
_LISTED_CONSTRAINTS = 12
#: Of the kinds of item whose stock binds, only so many are among them, since a bank may have hundreds.
_LISTED_STOCKS = 3
#: A bound in percent has at least so many decimals.
_LEAST_DECIMALS = 2
#: It has at most so many, however close it is to 100%.
_MOST_DECIMALS = 7
#: A higher bound is printed as this one, so that a proof in floating point never reads as 100%.
_HIGHEST_BOUND = 1 - 1e-12
#: The solvers are printed as their makers spell them.
_SOLVER_NAMES = {"CLARABEL": "Clarabel", "SCS": "SCS"}


def table(result: DesignRecord, cautions: Iterable[str]) -> Table:
    """The design as it is printed, with its bound and how it was found."""
    items = schedule(result)
    notes = [
        *items.notes,
        *on_unit(result.problem.model),
        *on_items(result),
        *on_earlier(earlier_of(result.problem)),
        *_on_quality(result),
        *cautioned(cautions),
    ]
    return items._replace(notes=notes)


def schedule(result: DesignRecord) -> Table:
    """The items at each time. Its one note, if any, counts the times that it leaves out."""
    counts = by_time(result.counts)
    shares = by_time(result.weights)
    decimals = 0 if (result.counts % 1 == 0).all() else 3
    listed = listed_times(counts)
    rows = [
        [f"{time:.10g}", f"{count:.{decimals}f}", f"{share:.1%}"]
        for time, count, share in zip(result.times[listed], counts[listed], shares[listed], strict=True)
    ]
    rows.append(["total", f"{counts.sum():.{decimals}f}", f"{shares.sum():.1%}"])
    left_out = len(counts) - len(listed)
    notes = [f"{left_out:,} other times get no items."] if left_out else []
    return Table(_title(result), ["time", "items", "share"], rows, notes=notes)


def listed_times(counts: Array) -> Array:
    """The positions of the times that a table shows."""
    shows_all = len(counts) <= _MOST_ROWS and np.count_nonzero(counts == 0) <= _MOST_EMPTY_ROWS
    return np.arange(len(counts)) if shows_all else np.flatnonzero(counts > 0)


def _title(result: DesignRecord) -> str:
    """It says "optimal" only of a design whose certificate shows that."""
    kind = kind_of(result.problem)
    title = f"{kind}-optimal design" if result.status == "optimal" else f"Design under the {kind}-criterion"
    if result.certificate.relative_to == WHOLE or result.method == "rounding":
        title += " in whole numbers"
    return f"{capital(title)} (items per subject)"


def kind_of(problem: Statement) -> str:
    """The criterion's letter, and how several models are pooled, such as "maximin D"."""
    pooling = {Bayesian: "Bayesian ", Maximin: "maximin "}.get(type(problem.model), "")
    return pooling + aim_of(problem.criterion).letter


# What is proven.


def percent_down(bound: float) -> str:
    """A lower bound as a percentage: rounded down, with enough digits to show the distance from 100%."""
    bound = min(bound, _HIGHEST_BOUND)
    # A distance of 3e-7 is 0.00003%. It gets six decimals, which show its first two digits.
    decimals = -1 - math.floor(math.log10(1 - bound))
    decimals = min(_MOST_DECIMALS, max(_LEAST_DECIMALS, decimals))
    percent = math.floor(bound * 10 ** (decimals + 2)) / 10**decimals
    return f"{percent:.{decimals}f}%"


def bound_in_words(certificate: Certificate, noun: str) -> str:
    """The words that complete "The design is ...", or the same of whatever `noun` names."""
    kind = "whole-number" if certificate.relative_to == WHOLE else "fractional"
    return f"at least {percent_down(certificate.efficiency_bound)} as efficient as the best {kind} {noun}"


def claim(result: DesignRecord) -> str:
    """What is proven of the design."""
    return bound_in_words(result.certificate, "design")


def certified(status: str, proven: str) -> str:
    """The note that states a claim."""
    kind = "optimal" if status == "optimal" else "bound"
    return f"Certified {kind}: {proven}."


# The notes below the table.


def on_unit(model: AnyModel) -> Iterator[str]:
    """The unit of the times, if the model has one."""
    unit = unit_of(model)
    if unit:
        yield in_unit(unit)


def in_unit(unit: str) -> str:
    """The sentence that names the unit of the times."""
    return f"Time is counted in {unit}, also in slopes and rates."


def on_items(result: DesignRecord) -> Iterator[str]:
    """The forms that a bank gives, and which information is meant, unless the scores are normal."""
    points = compiled(result.problem).points
    if points.kinds:
        yield from forms_in_words(forms_of(points, result.counts))
    yield from on_information(result.certificate)


def forms_in_words(forms: dict[float, dict[str, float]]) -> Iterator[str]:
    """A note for each form, such as "Form at time 2: easy ×3, hard."."""
    for time, form in forms.items():
        listed = ", ".join(_kind_with_count(kind, count) for kind, count in form.items())
        yield f"Form at time {time:.10g}: {listed}."


def _kind_with_count(kind: str, count: float) -> str:
    digits = 3 if count < 1000 else 10  # three digits would give a larger count an exponent
    amount = f"{count:.{digits}g}"
    return kind if amount == "1" else f"{kind} ×{amount}"


def on_information(certificate: Certificate) -> Iterator[str]:
    """Which information is meant, unless it is Fisher's."""
    if certificate.information == QUASI:
        yield "Information: quasi-likelihood, from the exact means and covariances of the scores."


def on_references(result: DesignRecord) -> Iterator[str]:
    """For maximin, the kind of optimum against which each model is measured."""
    rival = "whole-number design" if has_whole_references(result) else "fractional design"
    is_loaded = isinstance(source_of(result).proof, dict)
    yield from measured_against(result.problem.model, rival, is_loaded)


def measured_against(model: AnyModel, rival: str, is_loaded: bool = False) -> Iterator[str]:
    """For maximin, the note that each model is measured against its best `rival`, such as "plan"."""
    if isinstance(model, Maximin):
        subject = "This file" if is_loaded else "Maximin"
        yield f"{subject} measures each model against its best {rival}."


def _on_quality(result: DesignRecord) -> Iterator[str]:
    """How good the design is, what limits it, and how it was found."""
    problem = result.problem
    certificate = result.certificate
    if not is_estimable(certificate, result.value):
        yield "This design cannot estimate what the criterion asks for, so its efficiency is 0."
        return
    yield certified(result.status, claim(result))
    yield from on_stand_ins(result.problem.model, result.problem.criterion)
    yield from on_references(result)
    yield from source_of(result).remarks
    yield from on_patterns(Study(problem.model, CommonSchedule(compiled(problem).points, result.counts)))
    if result.method == "given" and result.status != "optimal" and certificate.relative_to != WHOLE:
        judged_in = compiled(problem).for_whole_counts if has_whole_references(result) else compiled(problem)
        actual = efficiency_in(judged_in, design_of(result))
        yield f"Its actual efficiency, against the solved optimum, is {actual:.2%}."
    if isinstance(problem.model, Bayesian | Maximin):
        models = problem.model.models
        yield f"The certificate holds for this list of {len(models):,} models, and for no others."
    yield from against_baseline(result)
    yield from on_value(problem, result.value, certificate, result.stopped)
    yield from _on_binding_constraints(certificate.multipliers)
    yield f"Method: {_method_in_words(result)}."


def on_value(
    problem: Statement, value: float, certificate: Certificate, stopped: StopReason | None, more: str = ""
) -> Iterator[str]:
    """The criterion's value; for maximin, the efficiencies. `more` is appended to the value's meaning."""
    if certificate.efficiencies is not None and certificate.least_favourable is not None:
        # After a stopped search, a model's own optimum may be unproven, and the efficiency only a bound.
        at_least = "" if stopped is None else "at least "
        yield f"Worst efficiency under any of the models: {at_least}{value:.2%}."
        yield from _on_maximin_models(certificate.efficiencies, certificate.least_favourable)
        return
    aim = aim_of(problem.criterion)
    pooling = "weighted mean of the " if isinstance(problem.model, Bayesian) else ""
    number_format = ".5f" if aim.measure.logarithmic else ".6g"
    yield f"Value ({pooling}{aim.meaning}{more}, per subject): {value:{number_format}}."


def _on_maximin_models(efficiencies: Array, weights: Array) -> Iterator[str]:
    listed = np.arange(len(weights))
    if len(weights) > _LISTED_MODELS:
        listed = listed[weights > _LISTED_WEIGHT][:_LISTED_MODELS]
    for index in listed:
        yield (
            f"  models[{index}]: efficiency {efficiencies[index]:.2%}, "
            f"least favourable weight {weights[index]:.3f}"
        )


def _on_binding_constraints(multipliers: dict[str, float]) -> Iterator[str]:
    """The total of items is left out, since it always binds. The most valuable stocks come last."""
    stocks = [name for name in multipliers if name.startswith(STOCK_OF)]
    stocks.sort(key=lambda name: -multipliers[name])
    names = [name for name in multipliers if name != "items" and not name.startswith(STOCK_OF)]
    names += stocks[:_LISTED_STOCKS]
    if not names:
        return
    gains = [f"{name}: {multipliers[name]:.3g}" for name in names[:_LISTED_CONSTRAINTS]]
    if len(names) > _LISTED_CONSTRAINTS or len(stocks) > _LISTED_STOCKS:
        gains.append("and others")
    yield f"Gain in value per unit that a binding constraint is loosened: {'; '.join(gains)}."


def _method_in_words(result: DesignRecord) -> str:
    steps = f"{result.steps} Newton {plural('step', result.steps)}"
    if result.solver is not None:
        solver = _SOLVER_NAMES.get(result.solver, result.solver)
        if result.solver_status != "optimal":
            solver += f" (its own status: {result.solver_status})"
        polish = f"then {steps}" if result.steps else "not polished"
        return f"{result.method.upper()} solved by {solver}, {polish}"
    if result.method == "branch and bound":
        stopped = f", stopped by {result.stopped}" if result.stopped else ""
        return f"branch and bound, {result.nodes:,} {plural('node', result.nodes)}{stopped}"
    if result.method == "rounding":
        return "rounding"
    if result.method == "given":
        return "the counts were given"
    return f"{result.method} (interior point), {steps}"


def cautioned(cautions: Iterable[str]) -> list[str]:
    """Cautions as the last notes of a table."""
    return [f"Caution: {caution}" for caution in cautions]
