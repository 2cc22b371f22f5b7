"""Derivatives of users' functions, with their errors.

A complex step is exact to rounding, but a function may reject complex numbers or silently drop
their imaginary part. So it is used only where differences confirm it.

Otherwise polynomials are fitted in windows around the point. For an exact function, the windows
narrow until it is smooth in one. A function that integrates, searches a grid or rounds is smooth in
narrow windows too, but there its slope is that of its own error. So the widest window decides first
whether the function is noisy, and if it is, the slope is averaged over that window.

A window is named by its *zoom* z. It reaches `_FIRST_REACH`·`_ZOOM_FACTOR`^z of the argument to either side,
so a lower zoom is a narrower window. `windows.py` says when one is smooth, rough or broken.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .checks import Array
from .hush import hushed
from .windows import SampledWindow, Slopes

#: The imaginary step is this share of the argument. Its square vanishes in rounding, and with it the error.
_COMPLEX_STEP = 1e-40
#: The real differences that check the complex step take steps of this share of the argument.
_REAL_STEP = 1e-3
#: They confirm it if they agree to this share of the largest slope.
_CONFIRMATION_TOLERANCE = 1e-11

#: The first window reaches this share of the argument, which keeps its sign.
_FIRST_REACH = 0.25
#: From one zoom to the next, a window widens by this factor.
_ZOOM_FACTOR = 6
#: No window is narrower than the one with this zoom.
_LOWEST_ZOOM = -13
#: Widening ends at a window that reaches this many times the argument, or 1 if that is more.
_FARTHEST_REACH = 1e4

#: An exact function's window is widened until its slopes have this relative error.
_PRECISE_ERROR = 1e-12
#: Slopes with less than this relative error are good enough to end the search for a noisy function's window.
_GOOD_ERROR = 0.05
#: Slopes with a larger relative error than this are of no use.
USELESS = 0.5
#: Derivatives with a smaller relative error than this are as good as rounded ones.
NEGLIGIBLE = 1e-11
#: A relative error below this is slight. A kink with no larger effect counts as an error, and not as a kink.
_SLIGHT_ERROR = 1e-6
#: Two values agree if they differ by at most this many times their estimated error.
_AGREEING_ERRORS = 6

#: A function is noisy if this share of its outputs is rough, since kinks touch only a few.
_MANY_OUTPUTS = 1 / 3
#: A solver's misfit is below this share of the function's variation, or else it shows in narrower windows.
_FAINT_MISFIT = 1e-3
#: Below this share, a misfit is a solver's even if few outputs have it.
_VERY_FAINT_MISFIT = 1e-5

#: `Memory` keeps the derivatives for this many keys.
_REMEMBERED = 8
#: This advice follows each message about a noisy function.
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


class _PartialDerivatives(NamedTuple):
    """The fields of `Derivatives` for one argument, with the outputs laid out flat."""

    values: Array
    errors: Array
    kinks: Array
    reach: float = 0.0


def relative_error(slopes: Slopes) -> float:
    """The length of the errors over that of the slopes; infinite if they are not known."""
    error = np.linalg.norm(slopes.errors)
    if not error:
        return 0.0
    return float(np.nan_to_num(error / np.linalg.norm(slopes.values), nan=np.inf))


def differentiate(function: Callable[[list[Any]], Any], point: Sequence[float]) -> Derivatives:
    """The derivatives of `function` at `point`."""
    with hushed(), np.errstate(all="ignore"):
        shape = np.shape(function(list(point)))
        outputs = int(np.prod(shape))
        axes = [_Axis(function, point, index, outputs) for index in range(len(point))]
        # Noise belongs to the function, so what one argument shows of it holds for all.
        noise = max(axis.noise() for axis in axes)
        partials = [axis.derivatives(noise) for axis in axes]

    def by_argument(columns: list[Array]) -> Array:
        return np.stack(columns, axis=-1).reshape(*shape, len(point))

    return Derivatives(
        values=by_argument([partial.values for partial in partials]),
        errors=by_argument([partial.errors for partial in partials]),
        kinks=by_argument([partial.kinks for partial in partials]),
        reach=np.array([partial.reach for partial in partials]),
    )


class _RememberedDerivatives(NamedTuple):
    """Derivatives, with what tells whether their function is still the same."""

    derivatives: Derivatives
    sample: Array  # from `_sample`
    tolerance: float  # by how much a new sample may differ: 0, unless the function draws random numbers

    def matches(self, sample: Array) -> bool:
        if sample.shape != self.sample.shape:
            return False
        return np.allclose(sample, self.sample, rtol=0, atol=self.tolerance, equal_nan=True)


class Memory:
    """The last few derivatives of users' functions, which can take seconds each.

    A function may read variables that have changed since, so they are used again only if it still
    gives the same values, at the point and beside it.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, _RememberedDerivatives] = {}

    def differentiate(
        self, key: Hashable, function: Callable[[list[Any]], Any], point: Sequence[float]
    ) -> Derivatives:
        """As `differentiate`. `key` tells this function and point from the others."""
        sample = _sample(function, point)
        known = self._known.get(key)
        if known is not None and known.matches(sample):
            return known.derivatives

        derivatives = differentiate(function, point)
        noisy = derivatives.reach.any()
        random = noisy and not np.array_equal(sample, _sample(function, point), equal_nan=True)
        # A slope's error times its step is about the noise in the values.
        tolerance = _AGREEING_ERRORS * (derivatives.errors * derivatives.reach).max() if random else 0.0
        newest = list(self._known.items())[-(_REMEMBERED - 1) :]
        # The dict is replaced and not changed, since another thread may be reading it.
        self._known = dict(newest) | {key: _RememberedDerivatives(derivatives, sample, tolerance)}
        return derivatives


def _sample(function: Callable[[list[Any]], Any], point: Sequence[float]) -> Array:
    """The function's outputs (rows) at the point and beside it, without those for which it fails."""
    beside = [value + _REAL_STEP * (index + 1) * (value or 1.0) for index, value in enumerate(point)]
    outputs = []
    for place in (point, beside):
        with hushed(), np.errstate(all="ignore"), contextlib.suppress(Exception):
            outputs.append(np.real(np.ravel(function(list(place)))))
    return np.array(outputs, dtype=float)


def _has_large_error(slopes: Slopes, share: float) -> Array:
    """Which outputs have an error above this share of the largest slope."""
    return slopes.errors > share * np.abs(slopes.values).max()


class _Axis:
    """A function along one of its arguments. Each window is evaluated once, when it is first needed."""

    def __init__(
        self, function: Callable[[list[Any]], Any], point: Sequence[float], index: int, outputs: int
    ) -> None:
        self._function = function
        self._point = point
        self._index = index
        self._outputs = outputs
        self._at = point[index]
        self._scale = abs(point[index]) or 1.0
        self._windows: dict[float, SampledWindow] = {}
        step = _COMPLEX_STEP * self._scale
        self._complex_slopes = self._along(complex(self._at, step)).imag / step
        self._confirmed = self._differences_confirm_complex_step()

    def noise(self) -> float:
        """The size of a roughness that many outputs share, and that leaves a clear slope; else 0."""
        if self._confirmed:
            return 0.0
        first = self._first_zoom()
        # A solver that takes few steps shows only in a wider window, and curvature hides noise in a wide one.
        for zoom in (first, first + 0.5, first - 1, first - 2):
            window = self._window(zoom)
            has_misfit = window.defined and not window.smooth
            if has_misfit and (self._roughness_is_faint(window) or self._roughness_lasts(zoom)):
                return window.noise()
            if zoom > first and self._window(first).smooth:
                break  # There is no curvature that narrower windows would have to get past.
        return 0.0

    def derivatives(self, noise: float) -> _PartialDerivatives:
        """The derivatives by this argument, given the largest noise that any argument has shown."""
        if self._confirmed:
            no_kinks = np.zeros(self._outputs, dtype=bool)
            return _PartialDerivatives(self._complex_slopes, np.zeros(self._outputs), no_kinks)
        first = self._window(self._first_zoom())
        if not noise or not first.defined:
            exact = self._as_exact_function(first)
            if exact is not None:
                return exact
        return self._as_noisy_function(noise)

    def _along(self, value: complex) -> Array:
        """The outputs when this argument has the given value; NaN outside the function's domain."""
        point: list[Any] = list(self._point)
        point[self._index] = value
        try:
            outputs = np.ravel(self._function(point)) + np.float64(0)  # The sum makes floats of them.
        except Exception:  # A step may leave the domain, or be complex.
            return np.full(self._outputs, np.nan * value)
        if isinstance(value, complex):
            return outputs
        return np.where(outputs.imag == 0, outputs.real, np.nan)

    def _differences_confirm_complex_step(self) -> bool:
        """Whether five-point differences show the complex step's slopes, and no kink."""
        step = _REAL_STEP * self._scale
        tolerance = _CONFIRMATION_TOLERANCE * np.abs(self._complex_slopes).max()
        if not tolerance > 0:  # The slopes are all zero, or one is NaN.
            return False
        far_left, left, middle, right, far_right = (self._along(self._at + k * step) for k in range(-2, 3))
        slopes = (8 * (right - left) - (far_right - far_left)) / (12 * step)
        # This is the slope from the right less that from the left, each by a three-point formula.
        jumps = (4 * (right + left) - (far_right + far_left) - 6 * middle) / (2 * step)
        return bool(np.abs([slopes - self._complex_slopes, jumps * _REAL_STEP]).max() < tolerance)

    def _window(self, zoom: float) -> SampledWindow:
        if zoom not in self._windows:
            reach = _FIRST_REACH * self._scale * float(_ZOOM_FACTOR) ** zoom
            self._windows[zoom] = SampledWindow(self._along, self._at, reach)
        return self._windows[zoom]

    def _first_zoom(self) -> int:
        """The zoom of the widest window, up to zoom 0, in which the function is defined."""
        for zoom in range(0, _LOWEST_ZOOM, -1):
            if self._window(zoom).defined:
                return zoom
        return _LOWEST_ZOOM

    def _may_widen(self, zoom: float) -> bool:
        return self._window(zoom).reach < _FARTHEST_REACH * max(self._scale, 1.0)

    def _roughness_is_faint(self, window: SampledWindow) -> bool:
        """Whether the roughness is too slight for kinks, even for one at the edge of the window."""
        rough_sides = window.rough()
        # Among very few outputs, one with a kink would count as many. So those must be rough on both sides.
        few_outputs = self._outputs <= 1 / _MANY_OUTPUTS
        rough_outputs = rough_sides.all(axis=0) if few_outputs else rough_sides.any(axis=0)
        if rough_outputs.mean() > _MANY_OUTPUTS:
            return bool(window.misfit.max() < _FAINT_MISFIT * window.variation)
        # A kink at the edge of this window lies well inside a wider one, and leaves a large misfit there.
        wider = self._window(self._first_zoom() + 0.5)
        if window is wider or not rough_sides.any():
            return False
        return bool(wider.misfit.max() < _VERY_FAINT_MISFIT * wider.variation)

    def _roughness_lasts(self, zoom: float) -> bool:
        """Whether the next narrower window is rough too, and has about the same slopes."""
        for each_zoom in (zoom, zoom - 1):
            rough_on_both_sides = self._window(each_zoom).rough().all(axis=0)
            if not rough_on_both_sides.mean() > _MANY_OUTPUTS:
                return False
        wide = self._window(zoom).averaged()
        narrow = self._window(zoom - 0.5).averaged()
        disagreement = np.abs(narrow.values - wide.values)
        return relative_error(Slopes(wide.values, wide.errors + disagreement)) < USELESS

    def _as_exact_function(self, first: SampledWindow) -> _PartialDerivatives | None:
        """The derivatives from the best window; None if they show that the function is not exact."""
        slopes, kinks = self._slopes_and_kinks()
        error = relative_error(slopes)
        agrees = np.abs(self._complex_slopes - slopes.values) <= _AGREEING_ERRORS * slopes.errors
        if error < _SLIGHT_ERROR and self._complex_slopes.any() and agrees.all():
            # The windows confirm the complex step, although the plain differences could not.
            return _PartialDerivatives(self._complex_slopes, 0 * slopes.errors, kinks)
        # Slopes near zero have a large relative error, which does no harm if the function varies far more.
        harmless = slopes.errors.max() * first.reach < _SLIGHT_ERROR * first.variation
        accurate = error < _GOOD_ERROR or harmless
        # A function that rounds is flat between its steps, but that is not its slope.
        between_steps = first.stepwise() and not slopes.values.any()
        if kinks.any() or not first.defined or (accurate and not between_steps):
            return _PartialDerivatives(slopes.values, slopes.errors, kinks)
        return None

    def _slopes_and_kinks(self) -> tuple[Slopes, Array]:
        """The slopes of an exact function, and which outputs have a kink."""
        first = self._first_zoom()
        zoom = first
        best = self._window(zoom).slopes()
        broken = self._window(zoom).broken()
        while not self._window(zoom).smooth and zoom > _LOWEST_ZOOM:
            zoom -= 1
            window = self._window(zoom)
            finer = window.slopes()
            # A wide window can step over a narrow feature, so it counts only while the finer ones agree.
            keep = (best.errors <= finer.errors) & (np.abs(best.values - finer.values) <= 2 * finer.errors)
            values = np.where(keep, best.values, finer.values)
            errors = np.where(keep, best.errors, finer.errors)
            best = Slopes(values, errors)
            broken |= window.broken()
        # If the first window was smooth already, a wider one loses less to rounding.
        while zoom >= first and relative_error(best) > _PRECISE_ERROR and self._may_widen(zoom):
            zoom += 1
            if not self._window(zoom).smooth:
                break
            best = self._window(zoom).slopes()
        return best, broken & _has_large_error(best, _SLIGHT_ERROR)

    def _as_noisy_function(self, noise: float) -> _PartialDerivatives:
        """The derivatives averaged over the window that suits the noise. A staircase's steps are no kinks."""
        window = self._window_for_noise(noise)
        slopes = window.averaged(noise)
        if window.stepwise():
            kinks = np.zeros(self._outputs, dtype=bool)
        else:
            kinks = window.broken() & _has_large_error(slopes, _GOOD_ERROR)
        return _PartialDerivatives(slopes.values, slopes.errors, kinks, reach=window.reach)

    def _window_for_noise(self, noise: float) -> SampledWindow:
        """The window with the best averaged slopes, found by narrowing and then by widening."""

        def error(zoom: float) -> float:
            errors = self._window(zoom).averaged(noise).errors
            return float(np.nan_to_num(np.linalg.norm(errors), nan=np.inf))

        def is_poor(zoom: float) -> bool:
            return relative_error(self._window(zoom).averaged(noise)) > _GOOD_ERROR

        zoom: float = self._first_zoom()
        while is_poor(zoom) and zoom > _LOWEST_ZOOM and self._narrower_is_better(zoom):
            zoom -= 0.5
        while is_poor(zoom) and self._may_widen(zoom) and error(zoom + 0.5) < error(zoom):
            zoom += 0.5
        return self._window(zoom)

    def _narrower_is_better(self, zoom: float) -> bool:
        """Whether half a zoom less gives better slopes, in a window still wide enough to show the noise."""
        narrow = self._window(zoom - 0.5)
        wide = self._window(zoom)
        better = relative_error(narrow.averaged()) < relative_error(wide.averaged())
        return better and narrow.rough().mean() > _MANY_OUTPUTS
