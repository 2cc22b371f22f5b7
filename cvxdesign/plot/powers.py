"""Power against the number of subjects, or against the effect."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..allocation.result import Allocation
from ..design.power import WaldTest
from ..design.result import Result
from ..errors import InputError
from ..model.several import most_arms
from ..model.targets import Target, label
from ..planning.plan import Plan
from ..planning.sized import Asked, Sized, missing_target
from ..support import checks
from ..support.checks import Array
from ..support.display import axes, plain

_POINTS = 120
#: More lines than this cannot be told apart.
_LINES = 10


def power(
    design: Result | Plan | Allocation,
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
        effect: One effect or several.
        subjects: One number to mark, or several to draw. Without an effect, each gets a line.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        >>> ax = cd.plot.power(design, "plateau - initial", effect=[0.2, 0.3])
    """
    sized = Sized.of(design)
    asked = Asked(target, effect, subjects, power, alpha, test, sides).completed(design)
    if asked.target is None:
        raise missing_target(sized.model)
    if asked.effect is None and asked.subjects is None:
        raise InputError("effect=None and subjects=None leave nothing to draw. Give one of them, or both.")
    wald = asked.test(sized.model, asked.target)
    sizes = np.empty(0)
    if asked.subjects is not None:
        sizes = checks.several(checks.positive, "subjects", asked.subjects).ravel()
    if asked.effect is None:
        ax = _by_effect(sized, wald, _few("subjects", sizes), asked.power, ax)
    else:
        effects = _few("effect", checks.several(checks.number, "effect", asked.effect).ravel())
        ax = _by_subjects(sized, wald, effects, sizes, asked.power, ax)
    ax.axhline(asked.power, color="0.6", linestyle="--", linewidth=0.8, zorder=0)
    ax.set(ylim=(0, 1.02), ylabel="power")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.legend(frameon=False, loc="lower right")
    return ax


def _few(name: str, values: Array) -> Array:
    if not 1 <= len(values) <= _LINES:
        raise InputError(f"{name} has {len(values):,} values, each of which is a line. Give 1 to {_LINES}.")
    return values


def _by_subjects(sized: Sized, test: WaldTest, effects: Array, sizes: Array, wanted: float, ax: Any) -> Any:
    curve = sized.curve(test)
    grid = np.sort(sizes)
    if len(sizes) < 2:
        needed = [sized.needed(test, effect, wanted) for effect in effects.tolist()]
        fewest = most_arms(sized.model) + 1
        grid = np.linspace(fewest, max(2 * max(needed), 1.3 * sizes.max(initial=0), 3 * fewest), _POINTS)
    ax = axes(ax)
    for index, effect in enumerate(effects.tolist()):
        name = f"effect {effect:.4g}"
        if len(sizes) < 2:
            size = max(round(sizes[0]), 1) if len(sizes) else needed[index]
            reached = sized.power(test, effect, size)
            name += f": {reached:.1%} with {size:,} subjects"
            ax.plot(size, reached, "o", color=f"C{index}")
        ax.plot(grid, curve.power(effect, grid), color=f"C{index}", label=name)
    ax.set_xlabel("subjects enrolled")
    ax.set_xlim(0 if len(sizes) < 2 else None)
    ax.xaxis.get_major_locator().set_params(integer=True, nbins=7)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    return ax


def _by_effect(sized: Sized, test: WaldTest, sizes: Array, wanted: float, ax: Any) -> Any:
    curve = sized.curve(test)
    found = curve.effect(sizes, np.array(wanted))
    if not np.isfinite(found).all():
        raise InputError(f"subjects={sizes.min():g} leaves a t test no degrees of freedom. Give more.")
    ax = axes(ax)
    grid = np.linspace(0, 1.7 * found.max(), _POINTS)
    for index, (size, effect) in enumerate(zip(sizes, found, strict=True)):
        ax.plot(grid, curve.power(grid, size), color=f"C{index}", label=f"{size:,.10g} subjects")
        ax.plot(effect, wanted, "o", color=f"C{index}")
    ax.set(xlim=0, xlabel=plain(textwrap.fill(f"effect in {label(test.target)}", 60, max_lines=3)))
    return ax
