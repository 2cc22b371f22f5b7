"""What a design gains over the baseline that a planner would otherwise use, as a sentence.

The baseline is the uniform design. Where visits are few, nobody would give a fraction of an item at every
time, so there it is equally spaced visits.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..search.compiled import NEARLY, Compiled
from .baselines import equally_spaced, evenly
from .counts import by_time
from .record import DesignRecord
from .statement import compiled

#: The times of up to so many equally spaced visits are named.
_NAMED_VISITS = 10
#: An efficiency this close to 1 would print as 100.0%, so the two designs are called equally efficient.
_ALIKE = 5e-4


def against_baseline(result: DesignRecord) -> Iterator[str]:
    """The sentence, unless there is no baseline that makes sense."""
    problem = compiled(result.problem)
    is_uniform = np.ptp(result.counts) <= NEARLY * result.counts.max()
    has_few_items = _is_whole(result) and by_time(result.counts).mean() < 1
    if is_uniform:
        yield "This is the uniform design."
    elif problem.needs_whole or has_few_items:
        yield from _against_equal_spacing(result, problem)
    elif not problem.once:  # with one measurement per visit, a fraction of it at every time means nothing
        yield _against_uniform(result, problem)


def _is_whole(result: DesignRecord) -> bool:
    """Whether the design was sought in whole numbers, and not only happens to have them."""
    return result.counts.dtype.kind == "i"


def _against_uniform(result: DesignRecord, problem: Compiled) -> str:
    time_count = len(result.counts)
    items_per_time = result.counts.sum() / time_count
    uniform = evenly(problem, np.full(time_count, items_per_time))
    design = problem.points.design(result.counts)
    ratio = problem.relative(uniform, design, result.certificate.efficiencies)
    name = "Drawing equal forms at random" if problem.points.kinds else "The uniform design"
    try:
        problem.admitted(problem.points.counts(uniform))
    except InputError:
        return compared(f"{name} (which breaks the constraints)", ratio)
    # Fractions can beat the best whole numbers, which would look like a mistake without this remark.
    if ratio > 1 and _is_whole(result) and items_per_time % 1 != 0:
        name += " (with fractional counts)"
    return compared(name, ratio)


def _against_equal_spacing(result: DesignRecord, problem: Compiled) -> Iterator[str]:
    design = problem.points.design(result.counts)
    baseline = equally_spaced(problem, design)
    if baseline is None:
        return
    if (baseline == design).all():
        yield "This is the design with equally spaced visits."
        return
    totals = baseline[: len(result.times)]
    visits = result.times[totals > 0]
    if len(visits) <= _NAMED_VISITS:
        name = "Equal spacing at " + ", ".join(f"{time:.6g}" for time in visits)
    else:
        name = f"Equal spacing of {len(visits):,} visits"
    if problem.points.kinds:
        name += " with random forms"
    yield compared(name, problem.relative(baseline, design, result.certificate.efficiencies))


def compared(name: str, ratio: float) -> str:
    """The sentence on a baseline whose efficiency against ours is `ratio`. It needs 1/ratio the subjects."""
    if ratio == 0:
        return f"{name} cannot estimate what the criterion asks for."
    if abs(ratio - 1) < _ALIKE:
        return f"{name} is as efficient as this one, to within 0.05%."
    if ratio > 1:
        return f"{name} is better than this one: it needs {1 - 1 / ratio:.1%} fewer subjects."
    return f"{name} is {ratio:.1%} as efficient as this one, and needs {1 / ratio - 1:.1%} more subjects."
