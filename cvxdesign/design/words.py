"""A result in words that a study planner can read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..constraints import STOCK_OF
from ..criteria.base import aim_of
from ..errors import InputError
from ..model.points import Points
from ..model.several import AnyModel, Bayesian, Maximin, unit_of
from ..search.compiled import NEARLY, Compiled
from ..support.checks import Array
from ..support.clock import StopReason
from ..support.display import Table
from ..support.phrases import capital
from .certificate import QUASI, WHOLE, Certificate, is_estimable
from .record import DesignRecord, source_of
from .rivals import equally_spaced, evenly
from .solving import efficiency
from .statement import Statement, compiled

#: The times without items are left out of a table if it has more rows than this, or more of these.
_ALL_ROWS, _EMPTY_ROWS = 30, 8
#: The times of so many equally spaced visits are named, and so many models.
_LISTED = 10
#: Of many models, those with a larger least favourable weight than this are listed.
_SHOWN_WEIGHT = 1e-4
#: Of the kinds whose stock binds, so many are named.
_STOCKED = 3
#: Efficiencies this close to 1 print as 100.0%.
_ALIKE = 5e-4
_SOLVERS = {"CLARABEL": "Clarabel", "SCS": "SCS"}


def percent_down(bound: float) -> str:
    """A lower bound as a percentage: rounded down, with enough digits to show the distance from 100%."""
    digits = min(7, max(2, -1 - math.floor(math.log10(max(1 - bound, 1e-16)))))
    return f"{math.floor(min(bound, 1 - 1e-12) * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"


def listed_times(counts: Array) -> Array:
    """The positions of the times that a table shows."""
    few = len(counts) <= _ALL_ROWS and np.count_nonzero(counts == 0) <= _EMPTY_ROWS
    return np.flatnonzero((counts > 0) | few)


def cautioned(cautions: Iterable[str]) -> list[str]:
    """Cautions as the last notes of a table."""
    return [f"Caution: {caution}" for caution in cautions]


def by_time(counts: Array) -> Array:
    """Each time's total."""
    return counts.reshape(len(counts), -1).sum(axis=1)


def kind_of(problem: Statement) -> str:
    """The criterion's letter, and how several models are pooled."""
    pooled = {Bayesian: "Bayesian ", Maximin: "maximin "}.get(type(problem.model), "")
    return pooled + aim_of(problem.criterion).letter


def forms_of(points: Points, counts: Array) -> dict[float, dict[str, float]]:
    """See `Result.forms`."""
    kinds = points.kinds or ("item",)
    rows = counts.reshape(len(points.times), -1)
    return {
        time: {kind: count for kind, count in zip(kinds, row, strict=True) if count}
        for time, row in zip(points.times.tolist(), rows.tolist(), strict=True)
        if any(row)
    }


def item_rows(points: Points, counts: Array) -> list[dict[str, Any]]:
    """One for each time; under a bank, one for each item of each form."""
    if not points.kinds:
        return [{"time": time, "items": count} for time, count in zip(points.times, counts, strict=True)]
    return [
        {"time": time, "item": name, "items": count}
        for time, form in forms_of(points, counts).items()
        for name, count in form.items()
    ]


def on_unit(model: AnyModel) -> Iterator[str]:
    if unit := unit_of(model):
        yield in_unit(unit)


def in_unit(unit: str) -> str:
    return f"Time is counted in {unit}, also in slopes and rates."


def on_items(result: DesignRecord) -> Iterator[str]:
    """The forms that a bank gives, and which information is meant, unless the scores are normal."""
    points = compiled(result.problem).points
    if points.kinds:
        yield from forms_in_words(forms_of(points, result.counts))
    yield from on_information(result.certificate)


def forms_in_words(forms: dict[float, dict[str, float]]) -> Iterator[str]:
    for time, form in forms.items():
        listed = (
            name + (amount != "1") * f" ×{amount}"
            for name, n in form.items()
            if (amount := f"{n:.{3 if n < 1e3 else 10}g}")
        )
        yield f"Form at time {time:.10g}: {', '.join(listed)}."


def on_information(certificate: Certificate) -> Iterator[str]:
    if certificate.information == QUASI:
        yield "Information: quasi-likelihood, from the exact means and covariances of the scores."


def table(result: DesignRecord, cautions: Iterable[str]) -> Table:
    """The design as it is printed, with its bound and how it was found."""
    rows = schedule(result)
    notes = [*on_unit(result.problem.model), *on_items(result), *_notes(result), *cautioned(cautions)]
    return rows._replace(notes=[*rows.notes, *notes])


def schedule(result: DesignRecord) -> Table:
    """The items at each time. Its one note, if any, counts the times that it leaves out."""
    problem = result.problem
    counts = by_time(result.counts)
    whole = bool((result.counts % 1 == 0).all())
    number = "{:.0f}" if whole else "{:.3f}"
    shown = listed_times(counts)
    weights = by_time(result.weights)
    rows = [[f"{result.times[j]:.10g}", number.format(counts[j]), f"{weights[j]:.1%}"] for j in shown]
    rows.append(["total", number.format(counts.sum()), f"{weights.sum():.1%}"])
    kind = kind_of(problem)
    title = f"{kind}-optimal design" if result.status == "optimal" else f"Design under the {kind}-criterion"
    if result.certificate.relative_to == WHOLE or result.method == "rounding":
        title += " in whole numbers"
    notes = [f"{len(counts) - len(shown):,} other times get no items."] if len(shown) < len(counts) else []
    return Table(
        f"{capital(title)} (items per subject)",
        ["time", "items", "share"],
        rows,
        notes,
    )


def claim(result: DesignRecord) -> str:
    """What is proven of the design."""
    kind = "whole-number" if result.certificate.relative_to == WHOLE else "fractional"
    return (
        f"at least {percent_down(result.certificate.efficiency_bound)} as efficient as the best {kind} design"
    )


def certified(status: str, proven: str) -> str:
    return f"Certified {'optimal' if status == 'optimal' else 'bound'}: {proven}."


def _notes(result: DesignRecord) -> Iterator[str]:
    problem = result.problem
    certificate = result.certificate
    model = result.problem.model
    if not is_estimable(certificate, result.value):
        yield "This design cannot estimate what the criterion asks for, so its efficiency is 0."
        return
    yield certified(result.status, claim(result))
    yield from source_of(result).remarks
    if result.method == "given" and result.status != "optimal" and certificate.relative_to != WHOLE:
        actual = efficiency(problem, result.counts)
        yield f"Its actual efficiency, against the solved optimum, is {actual:.2%}."
    if isinstance(model, Bayesian | Maximin):
        yield f"The certificate holds for this list of {len(model.models):,} models, and for no others."
    yield from against_usual(result)
    yield from on_value(problem, result.value, certificate, result.stopped)
    prices = [(name, price) for name, price in certificate.multipliers.items() if name != "items"]
    stocked = sorted((each for each in prices if each[0].startswith(STOCK_OF)), key=lambda each: -each[1])
    prices = [each for each in prices if each not in stocked] + stocked[:_STOCKED]
    if prices:
        listed_prices = "; ".join(f"{name}: {price:.3g}" for name, price in prices[:12])
        more = "; and others" * (len(prices) > 12 or len(stocked) > _STOCKED)
        yield f"Gain in value per unit that a binding constraint is loosened: {listed_prices}{more}."
    yield _how(result)


def on_value(
    problem: Statement, value: float, certificate: Certificate, stopped: StopReason | None, more: str = ""
) -> Iterator[str]:
    """The criterion's value; for maximin, the efficiencies."""
    efficiencies = certificate.efficiencies
    weights = certificate.least_favourable
    aim = aim_of(problem.criterion)
    if efficiencies is None or weights is None:
        mean = "weighted mean of the " if isinstance(problem.model, Bayesian) else ""
        digits = ".5f" if aim.measure.logarithmic else ".6g"
        yield f"Value ({mean}{aim.meaning}{more}, per subject): {value:{digits}}."
        return
    least = "at least " * (stopped is not None)  # a model's own optimum may be unproven
    yield f"Worst efficiency under any of the models: {least}{value:.2%}."
    for k in (
        range(len(weights)) if len(weights) <= _LISTED else np.flatnonzero(weights > _SHOWN_WEIGHT)[:_LISTED]
    ):
        yield f"  models[{k}]: efficiency {efficiencies[k]:.2%}, least favourable weight {weights[k]:.3f}"


def against_usual(result: DesignRecord) -> Iterator[str]:
    """What the design gains over the one that a planner would otherwise use."""
    problem = compiled(result.problem)
    if np.ptp(result.counts) <= NEARLY * result.counts.max():
        yield "This is the uniform design."
    elif problem.needs_whole or (result.counts.dtype.kind == "i" and by_time(result.counts).mean() < 1):
        yield from _against_equal_spacing(result, problem)
    elif not problem.once:  # then a fraction of a measurement at every time means nothing
        yield _against_uniform(result, problem)


def _against_uniform(result: DesignRecord, problem: Compiled) -> str:
    uniform = evenly(problem, np.full(len(result.counts), result.counts.sum() / len(result.counts)))
    ratio = problem.relative(uniform, problem.points.design(result.counts), result.certificate.efficiencies)
    name = "Drawing equal forms at random" if problem.points.kinds else "The uniform design"
    try:
        problem.admitted(problem.points.counts(uniform))
    except InputError:
        name += " (which breaks the constraints)"
    else:
        name += " (with fractional counts)" * bool(
            ratio > 1 and result.counts.dtype.kind == "i" and uniform[0] % 1
        )
    return compared(name, ratio)


def _against_equal_spacing(result: DesignRecord, problem: Compiled) -> Iterator[str]:
    """Where visits are few, nobody would give a fraction of an item at every time."""
    design = problem.points.design(result.counts)
    usual = equally_spaced(problem, design)
    if usual is None:
        return
    if (usual == design).all():
        yield "This is the design with equally spaced visits."
        return
    visits = result.times[usual[: len(result.times)] > 0]
    ratio = problem.relative(usual, design, result.certificate.efficiencies)
    when = (
        f"at {', '.join(f'{time:.6g}' for time in visits)}"
        if len(visits) <= _LISTED
        else f"of {len(visits):,} visits"
    )
    yield compared(f"Equal spacing {when}" + " with random forms" * bool(problem.points.kinds), ratio)


def compared(name: str, ratio: float) -> str:
    if ratio == 0:
        return f"{name} cannot estimate what the criterion asks for."
    if abs(ratio - 1) < _ALIKE:
        return f"{name} is as efficient as this one, to within 0.05%."
    if ratio > 1:
        return f"{name} is better than this one: it needs {1 - 1 / ratio:.1%} fewer subjects."
    return f"{name} is {ratio:.1%} as efficient as this one, and needs {1 / ratio - 1:.1%} more subjects."


def _how(result: DesignRecord) -> str:
    steps = f"{result.steps} Newton step{'s' * (result.steps != 1)}"
    if result.solver is not None:
        word = "" if result.solver_status == "optimal" else f" (its own status: {result.solver_status})"
        polish = f"then {steps}" if result.steps else "not polished"
        solver = _SOLVERS.get(result.solver, result.solver)
        return f"Method: {result.method.upper()} solved by {solver}{word}, {polish}."
    if result.method == "branch and bound":
        stopped = f", stopped by {result.stopped}" if result.stopped else ""
        return f"Method: branch and bound, {result.nodes:,} node{'s' * (result.nodes != 1)}{stopped}."
    named = {"rounding": "rounding", "given": "the counts were given"}
    return f"Method: {named.get(result.method, f'{result.method} (interior point), {steps}')}."
