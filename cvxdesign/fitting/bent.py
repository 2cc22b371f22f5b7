"""The fitted form of a non-linear curve that says which of its parameters are linear.

The basis is the curve's own columns, made orthonormal, so that it stays well conditioned when the curve
becomes straight and its parameters go to infinity.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..model import curves
from ..model.curves import MeanCurve, Window
from ..support.checks import Array
from .means import STEP, Shape, Whitened, jacobian
from .sample import Points

_FRAME_TIMES = 64  # the columns are made orthonormal at no more times than this, whatever the data's size
_LEAST_GAP = 1e-3  # times that are closer than this share of the span do not widen the ranges
_GRID = 25  # starts tried along each coordinate
_APART = 0.15  # starts within this share of each range count as the same one


class _Frame(NamedTuple):
    """A curve's linear columns at one shape."""

    key: bytes  # the shape
    t: Array
    bends: Array  # the parameters that are not linear
    back: Array  # turns levels into the linear ones
    orthonormal: Array  # at a few fixed times
    basis: Array  # the same combinations at `t`


class Bent(Shape):
    """A curve that names its linear parameters, and has coordinates for the others."""

    def __init__(self, curve: MeanCurve, nominal: bool, times: Array) -> None:
        self.names = curves.parameter_names(curve, 0)
        self._curve = curve
        self._search = curves.search_of(curve)
        self._linear = [self.names.index(name) for name in self._search.linear]
        self._others = [k for k in range(len(self.names)) if k not in self._linear]
        gaps = np.maximum(np.diff(times) / np.ptp(times), _LEAST_GAP)
        self._seen = Window(times[0], np.ptp(times), gaps[0], gaps.min())
        own, lower, upper, self.limits = zip(*self._search.ranges(self._seen), strict=True)
        self.lower = np.array(lower)
        self.upper = np.array(upper)
        self._nominal = [np.clip(own, lower, upper)] * nominal
        self._times = times[np.linspace(0, len(times) - 1, min(len(times), _FRAME_TIMES)).astype(int)]
        self._known = _Frame(b"", *[times] * 5)

    def _columns(self, t: Array, linear: Any, bends: Any, wanted: list[int]) -> list[Any]:
        values = dict(zip(self._linear + self._others, [*linear, *bends], strict=True))
        columns = curves.columns_at(self._curve, t, [values[k] for k in range(len(values))])
        return [columns[k] + np.zeros(t.shape) for k in wanted]

    def _frame(self, t: Array, shape: Array) -> _Frame:
        """The last one is kept, since the basis and the slopes both need it."""
        known = self._known
        count = len(self._linear)
        if known.key != shape.tobytes() or known.t is not t:
            bends = self._search.bends(self._seen, shape)
            both = np.concatenate([self._times, t])
            columns = np.array(self._columns(both, np.zeros(count), bends, self._linear)).T
            triangle = lapack.dgeqrf(columns[: len(self._times)])[0][:count]
            back, singular = lapack.dtrtrs(triangle, np.eye(count))
            basis = columns @ (back * np.nan if singular else back)
            parts = basis[: len(self._times)], basis[len(self._times) :]
            self._known = known = _Frame(shape.tobytes(), t, np.array(bends), back, *parts)
        return known

    def _turns(self, t: Array, shape: Array, levels: Array) -> tuple[Array, Array, Array]:
        """By the shape: the derivatives of the mean, those of the bends, and the part that levels take.

        That part lies along the basis. It can be far larger than the rest, which it would drown.
        """
        frame = self._frame(t, shape)
        both = np.concatenate([self._times, t])
        steps = shape[:, None] + 1j * STEP * np.eye(len(shape))
        turns = np.array(self._search.bends(self._seen, steps)).imag / STEP
        rows = np.array(self._columns(both, frame.back @ levels, frame.bends, self._others)).T @ turns
        along = frame.orthonormal.T @ rows[: len(self._times)]
        return rows[len(self._times) :] - frame.basis @ along, turns, along

    def basis(self, at: Points, shape: Array) -> Array:
        return self._frame(at.times, shape).basis

    def slopes(self, at: Points, shape: Array, levels: Array) -> Array:
        return self._turns(at.times, shape, levels)[0]

    def _own(self, shape: Array, levels: Array, near: Array) -> Array:
        given = self._frame(self._times, near)
        frame = self._frame(self._times, shape)
        values = np.empty(len(self.names))
        values[self._others] = frame.bends
        levels = levels if frame is given else frame.orthonormal.T @ given.orthonormal @ levels
        values[self._linear] = frame.back @ levels
        return values

    def natural(self, shape: Array, levels: Array, near: Array) -> Array:
        values = self._own(shape, levels, near)
        return values if self._nominal else self._search.preferred(values)

    def chain(self, shape: Array, levels: Array) -> Array:
        _, turns, along = self._turns(self._times, shape, levels)
        rows = np.zeros((len(self.names),) * 2)
        back = self._frame(self._times, shape).back
        rows[self._linear] = np.hstack([back, -back @ along])
        rows[self._others, len(levels) :] = turns
        values = self._own(shape, levels, shape)
        return rows if self._nominal else jacobian(self._search.preferred, values) @ rows

    def starts(self, at: Points, white: Whitened, count: int) -> list[Array]:
        whiten, scores, _ = white
        axes = [np.linspace(low, high, _GRID) for low, high in zip(self.lower, self.upper, strict=True)]
        grid = np.vstack([np.array(np.meshgrid(*axes)).reshape(len(axes), -1).T, *self._nominal])
        units: list[Array] = []
        bends = self._search.bends(self._seen, grid.T)
        none = np.zeros(len(self._linear))
        for column in self._columns(at.times[:, None], none, bends, self._linear):  # Gram and Schmidt
            column = whiten(column / np.abs(column).max(axis=0))
            for unit in units * 2:
                column -= unit * (unit * column).sum(axis=0)
            units.append(column / np.linalg.norm(column, axis=0))
        explained = np.nan_to_num(sum((scores @ unit) ** 2 for unit in units), nan=-1, posinf=-1)
        found: list[Array] = []
        while len(found) < count and (not found or explained.max() >= 0):
            found.append(grid[explained.argmax()])
            explained[(np.abs(grid - found[-1]) < _APART * (self.upper - self.lower)).all(axis=1)] = -1
        return found
