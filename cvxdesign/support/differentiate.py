"""Derivatives of users' functions, with their errors.

A complex step is exact to rounding, but a function may reject complex numbers or silently drop
their imaginary part. So it is used only where differences confirm it.

Otherwise polynomials are fitted in windows around the point. For an exact function, the windows
narrow until it is smooth in one. A function that integrates, searches a grid or rounds is smooth in
narrow windows too, but there its slope is that of its own error. So the widest window decides first
whether the function is noisy, and if it is, the slope is averaged over that window.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .checks import Array
from .hush import hushed
from .windows import Slopes, Window

#: The imaginary step, and the real one that confirms it to `_CONFIRMED`, as shares of the argument.
_COMPLEX_STEP, _REAL_STEP, _CONFIRMED = 1e-40, 1e-3, 1e-11
#: The first window reaches this share of the argument, which keeps its sign.
_WIDEST = 0.25
#: Windows narrow or widen by this factor, at most so often.
_ZOOM, _ZOOMS = 6, 13
#: A window is widened until its slopes have this relative error: for exact and for noisy functions.
_PRECISE, _GOOD = 1e-12, 0.05
#: No window reaches further than this many times the argument, or 1 if that is more.
_FARTHEST = 1e4
#: Slopes with a larger relative error than this are of no use.
USELESS = 0.5
#: A function is noisy if this share of its outputs is rough, since kinks touch only a few.
_MANY = 1 / 3
#: A solver's misfit is below this share of the function's variation, or else it shows in narrower windows.
_FAINT = 1e-3
#: Below this share, a misfit is a solver's even if few outputs have it.
_TRACE = 1e-5
#: A kink that changes a slope by less than this share of the largest counts as an error.
_SLIGHT = 1e-6
#: Derivatives with a smaller relative error than this are as good as rounded ones.
NEGLIGIBLE = 1e-11
NOISE_REMEDY = (
    "Make it more precise: lower its solver's tolerances (as in rtol=1e-9, atol=1e-12), refine its grid, "
    "and do not round or draw random numbers in it."
)


class Derivatives(NamedTuple):
    """A function's derivatives, with a last axis over its arguments."""

    values: Array  # NaN where the function is not defined near the point
    errors: Array  # 0 where they are exact to rounding
    kinks: Array  # True where the slopes from the left and from the right differ
    reach: Array  # for each argument, the step that suits a noisy function; 0 for an exact one


def relative_error(slopes: Slopes) -> float:
    """The length of the errors over that of the slopes; infinite if they are not known."""
    error = np.linalg.norm(slopes.errors)
    return float(np.nan_to_num(error / np.linalg.norm(slopes.values), nan=np.inf)) if error else 0.0


def differentiate(function: Callable[[list[Any]], Any], point: Sequence[float]) -> Derivatives:
    """The derivatives of `function` at `point`."""
    with hushed(), np.errstate(all="ignore"):
        shape = np.shape(function(list(point)))
        axes = [_Axis(function, point, index, int(np.prod(shape))) for index in range(len(point))]
        noise = max(axis.noise() for axis in axes)
        *by_output, reach = zip(*(axis.derivative(noise) for axis in axes), strict=True)
    values, errors, kinks = (np.stack(part, axis=-1).reshape(*shape, len(point)) for part in by_output)
    return Derivatives(values, errors, kinks, np.array(reach))


class Memory:
    """The last few derivatives of users' functions, which can take seconds each.

    A function may read variables that have changed since, so they are used again only if it still
    gives the same values, at the point and beside it.
    """

    _KEPT = 8

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Array, Array | float, Derivatives]] = {}

    def differentiate(
        self, key: Hashable, function: Callable[[list[Any]], Any], point: Sequence[float]
    ) -> Derivatives:
        """As `differentiate`. `key` tells this function and point from the others."""

        def sample() -> Array:
            beside = [x + _REAL_STEP * (k + 1) * (x or 1.0) for k, x in enumerate(point)]
            values = []
            for place in (point, beside):
                with hushed(), np.errstate(all="ignore"), contextlib.suppress(Exception):
                    values.append(np.real(np.ravel(function(list(place)))))
            return np.array(values, dtype=float)

        now = sample()
        if known := self._known.get(key):
            before, allowed, found = known
            if before.shape == now.shape and np.allclose(now, before, 0, allowed, equal_nan=True):
                return found
        found = differentiate(function, point)
        random = found.reach.any() and not np.array_equal(now, sample(), equal_nan=True)
        entry = now, _ZOOM * (found.errors * found.reach).max() if random else 0.0, found
        self._known = dict([*list(self._known.items())[1 - self._KEPT :], (key, entry)])
        return found


class _Axis:
    """A function along one of its arguments."""

    def __init__(
        self, function: Callable[[list[Any]], Any], point: Sequence[float], index: int, outputs: int
    ) -> None:
        self._function = function
        self._point = point
        self._index = index
        self._outputs = outputs
        self._at = point[index]
        self._size = abs(point[index]) or 1.0
        self._windows: dict[float, Window] = {}
        tiny = _COMPLEX_STEP * self._size
        self._complex = self._along(complex(self._at, tiny)).imag / tiny
        self._exact = self._confirmed()

    def _along(self, value: complex) -> Array:
        """The outputs; NaN outside the function's domain."""
        point = self._point
        index = self._index
        try:
            found = np.ravel(self._function([*point[:index], value, *point[index + 1 :]])) + np.float64(0)
        except Exception:  # a step may leave the domain, or be complex
            return np.full(self._outputs, np.nan * value)
        return found if isinstance(value, complex) else np.where(found.imag == 0, found.real, np.nan)

    def _confirmed(self) -> bool:
        """Whether differences show the complex step's slopes, and no kink."""
        step = _REAL_STEP * self._size
        allowed = _CONFIRMED * np.abs(self._complex).max()
        if not allowed > 0:
            return False
        far_left, left, middle, right, far_right = (self._along(self._at + k * step) for k in range(-2, 3))
        slopes = (8 * (right - left) - (far_right - far_left)) / (12 * step)
        kinks = (4 * (right + left) - (far_right + far_left) - 6 * middle) / (2 * step)
        return bool(np.abs([slopes - self._complex, kinks * _REAL_STEP]).max() < allowed)

    def _window(self, zoom: float) -> Window:
        """The first window, made wider by this power of `_ZOOM`."""
        if zoom not in self._windows:
            self._windows[zoom] = Window(self._along, self._at, _WIDEST * self._size * float(_ZOOM) ** zoom)
        return self._windows[zoom]

    def _first(self) -> int:
        """The zoom of the widest window in which the function is defined."""
        return next((-k for k in range(_ZOOMS) if self._window(-k).defined), -_ZOOMS)

    def noise(self) -> float:
        """The size of a roughness that many outputs share, and that leaves a clear slope; else 0."""
        if self._exact:
            return 0.0
        first = self._first()
        # A solver that takes few steps shows only in a wider window, and curvature hides noise in a wide one.
        for zoom in (first, first + 0.5, first - 1, first - 2):
            window = self._window(zoom)
            if window.defined and not window.smooth and (self._faint(window) or self._lasting(zoom)):
                return window.noise()
            if self._window(first).smooth and zoom > first:
                break
        return 0.0

    def _faint(self, window: Window) -> bool:
        """Whether the roughness is too slight for kinks, even for one at the edge of the window."""
        rough = window.rough().any(axis=0) if self._outputs > 1 / _MANY else window.rough().all(axis=0)
        if rough.mean() > _MANY:
            return bool(window.misfit.max() < _FAINT * window.variation)
        wider = self._window(self._first() + 0.5)
        trace = window.rough().any() and wider.misfit.max() < _TRACE * wider.variation
        return window is not wider and bool(trace)

    def _lasting(self, zoom: float) -> bool:
        """Whether the next narrower window is rough too, and has about the same slopes."""
        for window in map(self._window, (zoom, zoom - 1)):
            if not window.rough().all(axis=0).mean() > _MANY:
                return False
        wide = self._window(zoom).averaged()
        narrow = self._window(zoom - 0.5).averaged()
        return (
            relative_error(Slopes(wide.values, wide.errors + np.abs(narrow.values - wide.values))) < USELESS
        )

    def derivative(self, noise: float) -> tuple[Array, Array, Array, float]:
        """One column of `Derivatives`, given the largest noise that any argument has shown."""
        if self._exact:
            return self._complex, np.zeros(self._outputs), np.zeros(self._outputs, dtype=bool), 0.0
        first = self._window(self._first())
        if not noise or not first.defined:
            slopes, kinks = self._local()
            error = relative_error(slopes)
            flat = first.stepwise() and not slopes.values.any()
            agrees = np.abs(self._complex - slopes.values) <= _ZOOM * slopes.errors
            if error < _SLIGHT and self._complex.any() and agrees.all():
                return self._complex, 0 * slopes.errors, kinks, 0.0
            negligible = slopes.errors.max() * first.reach < _SLIGHT * first.variation
            if kinks.any() or not first.defined or ((error < _GOOD or negligible) and not flat):
                return *slopes, kinks, 0.0
        window = self._through_noise(noise)
        slopes = window.averaged(noise)
        return *slopes, window.broken() & self._large(slopes, _GOOD) & (not window.stepwise()), window.reach

    @staticmethod
    def _large(slopes: Slopes, share: float) -> Array:
        return slopes.errors > share * np.abs(slopes.values).max()

    def _local(self) -> tuple[Slopes, Array]:
        """The slopes of an exact function, and its kinks."""
        first = zoom = self._first()
        best = self._window(zoom).slopes()
        broken = self._window(zoom).broken()
        while not self._window(zoom).smooth and zoom > -_ZOOMS:
            zoom -= 1
            window = self._window(zoom)
            finer = window.slopes()
            # A wide window can step over a narrow feature, so it counts only while the finer ones agree.
            keep = (best.errors <= finer.errors) & (np.abs(best.values - finer.values) <= 2 * finer.errors)
            best = Slopes(*(np.where(keep, old, new) for old, new in zip(best, finer, strict=True)))
            broken |= window.broken()
        while zoom >= first and relative_error(best) > _PRECISE and self._room(zoom):
            zoom += 1
            if not self._window(zoom).smooth:
                break
            best = self._window(zoom).slopes()
        return best, broken & self._large(best, _SLIGHT)

    def _room(self, zoom: float) -> bool:
        return self._window(zoom).reach < _FARTHEST * max(self._size, 1.0)

    def _through_noise(self, noise: float) -> Window:
        """The window with the best averaged slopes, found by narrowing and then by widening."""

        def error(zoom: float) -> float:
            return float(np.nan_to_num(np.linalg.norm(self._window(zoom).averaged(noise).errors), nan=np.inf))

        def poor(zoom: float) -> bool:
            return relative_error(self._window(zoom).averaged(noise)) > _GOOD

        zoom: float = self._first()
        while poor(zoom) and zoom > -_ZOOMS and self._clearer(zoom - 0.5, zoom):
            zoom -= 0.5
        while poor(zoom) and self._room(zoom) and error(zoom + 0.5) < error(zoom):
            zoom += 0.5
        return self._window(zoom)

    def _clearer(self, narrow: float, wide: float) -> bool:
        """Whether the narrower window has better slopes, and is still wide enough to show the noise."""
        near = self._window(narrow)
        far = self._window(wide)
        return (
            relative_error(near.averaged()) < relative_error(far.averaged()) and near.rough().mean() > _MANY
        )
