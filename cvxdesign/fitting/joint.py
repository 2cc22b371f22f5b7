"""The whole mean of a data set in its fitted form: each arm's curve, and the covariates' effects."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, NotEstimableError
from ..model import curves
from ..model.curves import MeanCurve
from ..model.custom import Tabulated
from ..model.groups import Groups
from ..model.linear import GridCurve, LinearCurve
from ..model.model import arms_of
from ..support.checks import Array, show
from .bent import Bent
from .means import Free, Linear, Shape, Whitened
from .sample import Points, Sample

MAX_PARAMETERS = 200
MAX_BASIS_ENTRIES = 50_000_000

#: One curve, each arm's own, or arms that share parameters.
Mean = MeanCurve | Mapping[str, MeanCurve] | Groups


class Joint(Shape):
    """One form for each arm, and a linear effect for each covariate.

    The levels are those of each arm, then the covariates'. The shape is that of each arm.
    """

    def __init__(self, arms: Mapping[str, Shape], covariates: Sequence[str], sample: Sample) -> None:
        """A lone arm may be called ""."""
        self._arms = list(arms.values())
        own = [f"{arm}.{name}" if arm else name for arm, form in arms.items() for name in form.names]
        self.names = (*own, *(f"covariate.{name}" if name in own else name for name in covariates))
        self.lower = np.concatenate([form.lower for form in self._arms])
        self.upper = np.concatenate([form.upper for form in self._arms])
        self.limits = tuple(
            (f"in arm {arm!r}, {low}", f"in arm {arm!r}, {high}") if arm else (low, high)
            for arm, form in arms.items()
            for low, high in form.limits
        )
        self._bends = _slices([len(form.lower) for form in self._arms])
        self._levels = _slices([len(form.names) - len(form.lower) for form in self._arms])
        self._units = np.abs(np.vstack([sample.points.covariates, sample.inside[:, :-1]])).max(axis=0)
        self._effects = slice(self._levels[-1].stop, None)
        self._known: tuple[Points | None, list[Points]] = None, []

    def _split(self, at: Points) -> list[Points]:
        """Each arm's points. They are kept, since the forms know theirs by identity."""
        known = self._known
        if at is not known[0]:
            self._known = known = at, [arm_points(at, arm) for arm in range(len(self._arms))]
        return known[1]

    def _each(self, at: Points, shape: Array) -> list[tuple[Shape, Points, Array]]:
        return list(zip(self._arms, self._split(at), (shape[bends] for bends in self._bends), strict=True))

    def basis(self, at: Points, shape: Array) -> Array:
        blocks = [form.basis(own, bends) for form, own, bends in self._each(at, shape)]
        return np.hstack([_diagonal(blocks), at.covariates / self._units])

    def inside(self, rows: Array) -> Array:
        return np.hstack([np.zeros((len(rows), self._effects.start)), rows / self._units])

    def offset(self, at: Points, shape: Array) -> Any:
        parts = [
            form.offset(own, bends) + np.zeros(len(own.times)) for form, own, bends in self._each(at, shape)
        ]
        return np.concatenate(parts)

    def slopes(self, at: Points, shape: Array, levels: Array) -> Array:
        each = zip(self._each(at, shape), self._levels, strict=True)
        return _diagonal([form.slopes(own, bends, levels[mine]) for (form, own, bends), mine in each])

    def natural(self, shape: Array, levels: Array, near: Array) -> Array:
        each = zip(self._arms, self._bends, self._levels, strict=True)
        own = [form.natural(shape[bends], levels[mine], near[bends]) for form, bends, mine in each]
        return np.concatenate([*own, levels[self._effects] / self._units])

    def chain(self, shape: Array, levels: Array) -> Array:
        each = zip(self._arms, self._bends, self._levels, strict=True)
        own = [
            np.hsplit(form.chain(shape[bends], levels[mine]), [len(levels[mine])])
            for form, bends, mine in each
        ]
        by_levels, by_shape = zip(*own, strict=True)
        effects = np.diag(1 / self._units)
        return np.hstack([_diagonal([*by_levels, effects]), _diagonal([*by_shape, effects[:, :0]])])

    def starts(self, at: Points, white: Whitened, count: int) -> list[Array]:
        """Each arm's best shape; then each of an arm's shapes alone."""
        if not len(self.lower):
            return [np.empty(0)]
        found = [
            form.starts(own, _of_arm(at, white, arm), count)
            for arm, (form, own) in enumerate(zip(self._arms, self._split(at), strict=True))
        ]
        shapes = [np.concatenate([own[0] for own in found])]
        for own, bends in zip(found, self._bends, strict=True):
            for start in own[len(found) == 1 :]:
                shapes.append(np.full(len(self.lower), np.nan))
                shapes[-1][bends] = start
        return shapes


def arm_points(at: Points, arm: int) -> Points:
    """One arm's points, as those of a study with no others."""
    own = at.arms == arm
    return Points(at.times[own], at.arms[own] - arm, at.covariates[own])


def _slices(sizes: list[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)])))


def _diagonal(blocks: Sequence[Array]) -> Array:
    """The blocks along a diagonal. Any may have no rows or no columns."""
    rows, columns = (_slices([block.shape[axis] for block in blocks]) for axis in (0, 1))
    found = np.zeros((rows[-1].stop, columns[-1].stop))
    for block, row, column in zip(blocks, rows, columns, strict=True):
        found[row, column] = block
    return found


def _of_arm(at: Points, white: Whitened, arm: int) -> Whitened:
    """One arm's rows, without what the covariates can explain."""
    rows = white.arms == arm
    own = at.arms == arm

    def whiten(columns: Array) -> Array:
        padded = np.zeros((len(own), columns.shape[1]))
        padded[own] = columns
        return white.whiten(padded)[rows]

    # Around the arm's own means, so that the covariates cannot stand in for its level.
    covariates = at.covariates[own] - at.covariates[own][0]
    effects = whiten(covariates - covariates.mean(axis=0))
    inverse = np.linalg.pinv(effects)

    def rest(columns: Array) -> Array:
        return columns - effects @ (inverse @ columns)

    return Whitened(lambda columns: rest(whiten(columns)), rest(white.scores[rows]), white.arms[rows] - arm)


def shape_for(mean: Mean, sample: Sample, nominal: bool = True, covariates: Sequence[str] = ()) -> Shape:
    """The form in which to fit `mean`. With `nominal`, the curves' values are one more start."""
    times = np.unique(sample.times)
    if isinstance(mean, Groups):
        _check_size(len(mean.parameters), len(times))
        return _sharing(mean, sample.points, times)
    if isinstance(mean, MeanCurve) and not covariates:
        return _form(mean, sample.points, times, nominal, "data")
    arms = {"": mean} if isinstance(mean, MeanCurve) else mean
    count = sum(len(curves.parameter_names(curve, len(times))) for curve in arms.values())
    _check_size(count + len(covariates), len(sample.times))
    forms = {
        arm: _form(curve, arm_points(sample.points, k), times, nominal, f"arm {arm!r}" if arm else "data")
        for k, (arm, curve) in enumerate(arms.items())
    }
    return Joint(forms, covariates, sample)


def _form(curve: MeanCurve, at: Points, times: Array, nominal: bool, whose: str) -> Shape:
    """One curve at its arm's points. `times` are those of all arms."""
    names = curves.parameter_names(curve, len(times))
    own = times if whose == "data" else np.unique(at.times)
    if len(names) > len(own):
        raise NotEstimableError(
            f"curve has {len(names)} parameters ({', '.join(names)}), but {whose} has scores at only "
            f"{len(own)} time(s): {show(own)}. Use a simpler curve."
        )
    _check_size(len(names), len(times))
    if isinstance(curve, GridCurve):
        return Linear(names, functools.partial(_tabled, curve.jacobian(times)[None], times), at)
    if isinstance(curve, LinearCurve):
        return Linear(names, functools.partial(_computed, curve), at)
    if isinstance(curve, Tabulated):
        raise InputError(f"curve={show(curve)} cannot be fitted. Build it again with Curve.")
    if curves.search_of(curve).linear:
        return Bent(curve, nominal, own)
    return Free(names, [curve], [slice(None)], curves.nominal(curve), own)


def _sharing(groups: Groups, at: Points, times: Array) -> Shape:
    arms = arms_of(groups)
    own = [model.curve for model in groups.models.values()]
    if not all(isinstance(curve, LinearCurve) for curve in own):
        return Free(groups.parameters, own, arms.columns, arms.nominal, times)
    return Linear(groups.parameters, functools.partial(_tabled, np.array(arms.jacobians(times)), times), at)


def _check_size(parameters: int, points: int) -> None:
    if parameters > min(MAX_PARAMETERS, MAX_BASIS_ENTRIES / points):
        raise InputError(
            f"curve has {parameters:,} parameters at {points:,} times, those of all arms and covariates "
            f"included; the limits are {MAX_PARAMETERS} parameters and {MAX_BASIS_ENTRIES:,} for their "
            "product. Use a simpler curve."
        )


def _tabled(rows: Array, times: Array, at: Points) -> Array:
    return rows[at.arms, np.searchsorted(times, at.times)]


def _computed(curve: LinearCurve, at: Points) -> Array:
    return curve.jacobian(at.times) if len(at.times) else np.empty((0, len(curves.parameter_names(curve, 0))))
