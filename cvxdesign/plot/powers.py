"""Power against the number of subjects, or against the effect."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.several import most_arms
from ..model.targets import Target, as_target, label, lists_targets
from ..study.arguments import PowerArguments, missing_target
from ..study.goals import Superiority
from ..study.power import PowerCurve
from ..study.requirements import AnyRequirement, Requirement, chance_name
from ..study.source import StudySource, study_of
from ..study.stated_goals import as_goals
from ..study.study import Study
from ..study.success import Success
from ..support import checks, scales
from ..support.checks import Array
from ..support.display import axes, plain

#: A curve is drawn through so many points.
_POINTS = 120
#: More lines than this cannot be told apart.
_LINES = 10
#: The axis of subjects has at most so many steps, which leaves room for long numbers.
_SUBJECT_TICKS = 7
#: The axis of half-widths ends at this many times the wanted one, since few subjects give any width.
_WIDEST = 3
#: The line of several tests is named by what it shows under each rule.
_FAMILY_LINES = {
    "each": "the weakest of {} tests",
    "all": "all {} tests",
    "any": "any of {} tests",
    "joint": "the joint test of {} targets",
}


def power(
    design: StudySource,
    target: Target | None = None,
    effect: ArrayLike | None = None,
    subjects: ArrayLike | None = None,
    alpha: float | None = None,
    *,
    power: float | None = None,
    test: str | None = None,
    sides: int | None = None,
    ax: Any = None,
) -> Any:
    """The power against the number of subjects, with a line for each effect; without one, against the effect.

    Args:
        design: A result, a plan or an allocation. A plan for power brings its own test.
        target: As in `Result.report`, like `alpha`, `power`, `test` and `sides`.
        effect: One effect or several, or a goal.
        subjects: One number to mark, or several to draw. Without an effect, each gets a line.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        >>> ax = cd.plot.power(design, "plateau - initial", effect=[0.2, 0.3])
    """
    study = study_of(design)
    given = PowerArguments(
        target=target, effect=effect, subjects=subjects, power=power, alpha=alpha, test=test, sides=sides
    )
    return draw_power(study, given.with_defaults(study), ax)


def draw_power(study: Study, arguments: PowerArguments, ax: Any) -> Any:
    """The plot for `arguments` that have their defaults. New axes are made only once these are checked."""
    if arguments.target is None:
        raise missing_target(study.model)
    if arguments.effect is None and arguments.subjects is None:
        raise InputError("effect=None and subjects=None leave nothing to draw. Give one of them, or both.")
    test = arguments.checked_test(study.model)
    sizes = np.empty(0)
    if arguments.subjects is not None:
        sizes = checks.several(checks.positive, "subjects", arguments.subjects).ravel()
    if arguments.effect is None:
        _require_few("subjects", sizes)
        curve = study.curve(as_target("target", arguments.target), test)
        return _with_power_axis(_against_effect(curve, sizes, arguments.power, ax), "power", arguments.power)

    if lists_targets(arguments.target):
        lines = [arguments.checked_requirement(study.model)]
    else:
        goal = as_goals(arguments.effect)
        effects = np.ravel(goal.effect)
        _require_few("effect", effects)
        target = as_target("target", arguments.target)
        lines = [
            Requirement(target, test, goal.with_effect(each), arguments.power) for each in effects.tolist()
        ]
    ax = _against_subjects(study, lines, sizes, ax)
    name = chance_name(lines[0])
    if name is not None:
        return _with_power_axis(ax, name, arguments.power)
    width = max(member.goal.distance for member in lines[0].members)
    ax.axhline(width, color="0.6", linestyle="--", linewidth=0.8, zorder=0)
    ax.set_ylabel("expected half-width")
    scales.limit(ax.yaxis, 0, _WIDEST * width)
    ax.legend(frameon=False, loc="upper right")
    return ax


def _with_power_axis(ax: Any, name: str, wanted: float) -> Any:
    ax.axhline(wanted, color="0.6", linestyle="--", linewidth=0.8, zorder=0)
    ax.set_ylabel(name)
    scales.limit(ax.yaxis, 0, 1.02)
    scales.format_ticks(ax.yaxis, "{x:.0%}")
    ax.legend(frameon=False, loc="lower right")
    return ax


def _require_few(name: str, values: Array) -> None:
    if not 1 <= len(values) <= _LINES:
        raise InputError(f"{name} has {len(values):,} values, each of which is a line. Give 1 to {_LINES}.")


def _against_subjects(study: Study, lines: list[AnyRequirement], sizes: Array, ax: Any) -> Any:
    """Several `sizes` are the places to draw. Otherwise a dot marks the one given, or the one needed."""
    study.success(lines[0])  # This refuses a target that cannot be estimated, before any axes are made.
    marked = len(sizes) < 2
    grid = np.sort(sizes)
    if marked:
        needed = [_needed(study, requirement, sizes) for requirement in lines]
        fewest = most_arms(study.model) + 1
        most = max(2 * max(needed), 1.3 * sizes.max(initial=0), 3 * fewest)  # room beyond every dot
        grid = np.linspace(fewest, most, _POINTS)
    ax = axes(ax)
    if marked and not scales.is_linear(ax.xaxis):  # even steps would be coarse among the small numbers
        grid = np.geomspace(grid[0], grid[-1], _POINTS)
    for index, requirement in enumerate(lines):
        colour = f"C{index}"
        name = _name_of_line(requirement)
        if marked:
            size = max(round(sizes[0]), 1) if len(sizes) else needed[index]
            (reached,) = _heights(study.enrolled(size).success(requirement), np.array([size]))
            name += f": {reached:.1%}" if chance_name(requirement) else f": {reached:.3g}"
            name += f" with {size:,} subjects"
            ax.plot(size, reached, "o", color=colour)
        ax.plot(grid, _heights(study.success(requirement), grid), color=colour, label=name)
    ax.set_xlabel("subjects enrolled")
    scales.limit(ax.xaxis, 0 if marked else None, None)
    scales.whole_ticks(ax.xaxis, nbins=_SUBJECT_TICKS)
    scales.format_ticks(ax.xaxis, "{x:,.0f}")
    return ax


def _needed(study: Study, requirement: AnyRequirement, sizes: Array) -> int:
    """The subjects that a line needs. A given size stands in for them where an assurance is out of reach."""
    try:
        return study.subjects_needed(requirement)
    except InputError:
        if len(sizes) and chance_name(requirement) == "assurance":
            return round(sizes[0])
        raise


def _name_of_line(requirement: AnyRequirement) -> str:
    if isinstance(requirement, Requirement):
        return requirement.goal.label()
    if chance_name(requirement) is None:
        return f"the widest of {len(requirement.members)} intervals"
    return _FAMILY_LINES[requirement.require].format(len(requirement.members))


def _heights(success: Success, sizes: Array) -> Array:
    """The power at each number of subjects, or the widest interval's reach."""
    if chance_name(success.requirement) is None:
        return np.array([max(curve.half_width(size) for curve in success.curves(size)) for size in sizes])
    if isinstance(success.requirement, Requirement):
        (curve,) = success.curves(sizes[0])
        return curve.power(success.requirement.goal, sizes)
    return np.array([success.power(size) for size in sizes])


def _against_effect(curve: PowerCurve, sizes: Array, wanted: float, ax: Any) -> Any:
    """A line for each number of subjects, with a dot at the effect that it detects."""
    detectable = curve.detectable_effect(sizes, wanted)
    if not np.isfinite(detectable).all():
        raise InputError(f"subjects={sizes.min():g} leaves a t test no degrees of freedom. Give more.")
    ax = axes(ax)
    grid = np.linspace(0, 1.7 * detectable.max(), _POINTS)  # far enough for the power to near 1
    for index, (size, effect) in enumerate(zip(sizes, detectable, strict=True)):
        colour = f"C{index}"
        ax.plot(grid, curve.power(Superiority(grid), size), color=colour, label=f"{size:,.10g} subjects")
        ax.plot(effect, wanted, "o", color=colour)
    scales.limit(ax.xaxis, 0, None)
    ax.set_xlabel(plain(textwrap.fill(f"effect in {label(curve.target)}", 60, max_lines=3)))
    return ax
