"""What a method is given: the loss, a clock and random numbers. It also records what the method does."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from ..api.problem import Problem
from ..arrays.loss import RIDGE
from ..arrays.region import Region
from ..design.statement import compiled
from ..errors import InputError
from ..solvers.derivatives import Evaluation
from ..solvers.objectives import Smooth
from ..support import checks, clock, linalg
from ..support.checks import Array
from ..support.immutable import arguments_of

#: The log loss of a design whose information is too close to singular to be factored.
HOPELESS = 1e3
#: One call evaluates designs whose arrays hold about this many numbers; the clock is read in between.
_CHUNK_ENTRIES = 1_000_000


class DoesNotApply(Exception):
    """The method is not made for this problem. The message says why."""


class OutOfTime(BaseException):
    """The time is up. It is no Exception, so that a method's own handlers let it pass."""


class Task:
    """One run of one method. Its problem is a fresh copy, so that no run profits from another's work."""

    def __init__(self, problem: Problem, seed: int, whole: bool, time_limit: float) -> None:
        self.problem = Problem(**arguments_of(problem))
        self.compiled = compiled(self.problem)
        self.rng = np.random.default_rng(seed)
        self.whole = whole
        self.time_limit = time_limit
        self.evaluations = 0
        #: (seconds, evaluations, design) for each allowed design that was better than all before it.
        self.history: list[tuple[float, int, Array]] = []
        self._lowest = math.inf
        self._started = clock.now()

    @property
    def seconds(self) -> float:
        """The time used so far, without that spent on keeping the history."""
        return clock.now() - self._started

    @property
    def region(self) -> Region:
        return self.compiled.region

    @property
    def best(self) -> Array | None:
        """The best allowed design that was evaluated."""
        return self.history[-1][2] if self.history else None

    def design(self, counts: Array) -> Array:
        """The designs for flat counts, which leave out a bank's totals."""
        points = self.compiled.points
        return points.design(counts.reshape(*counts.shape[:-1], *points.shape))

    def losses(self, designs: Array) -> Array:
        """The log loss of each design (row)."""
        values = np.empty(len(designs))
        for start in range(0, len(designs), self._chunk):
            values[start : start + self._chunk] = self._evaluate(designs[start : start + self._chunk])[0]
        return values

    def slope(self, design: Array) -> tuple[float, Array]:
        """One design's log loss and its gradient; for E, G and maximin a subgradient."""
        smooth = self._smooth
        smooth.evaluate(self._ridged(design[None]), design)
        value = float(self._record(design[None], smooth.value)[0])
        return value, smooth.gradient[0] if value < HOPELESS else np.zeros(len(design))

    def pieces(self, design: Array) -> tuple[Array, Array]:
        """For E, G and maximin: pieces (K × P) whose largest is each model's loss, and their gradients."""
        measure = self._smooth.program.measure
        _, at, logs, direction = self._evaluate(design[None])
        if measure.smooth:
            values = np.exp(logs[0])[:, None]
            return values, -(values * at.gains(at.along(direction))[0].sum(axis=1))[:, None]
        along = at.along(at.whitened) * np.sqrt(at.rate)[..., None]
        matrices, slopes = (part[0] for part in measure.pieces(at.whitened, along))
        values, vectors = linalg.eigh(matrices)
        slopes = np.einsum("kpae,kpjab,kpbe->kpej", vectors, slopes, vectors)
        return values.reshape(len(values), -1), slopes.reshape(len(values), -1, len(design))

    def loss(self, counts: ArrayLike) -> float | Array:
        """`losses` for users' methods: checked, and for one design or several."""
        designs = self._checked(counts, True)
        return self.losses(designs) if designs.ndim == 2 else float(self.losses(designs[None])[0])

    def gradient(self, counts: ArrayLike) -> Array:
        """The gradient for users' methods, in the shape of their counts."""
        return self.slope(self._checked(counts, False))[1][self.region.totals :].reshape(np.shape(counts))

    @functools.cached_property
    def _smooth(self) -> Smooth:
        return Smooth(self.compiled.program)

    @functools.cached_property
    def _chunk(self) -> int:
        return max(1, _CHUNK_ENTRIES // self.compiled.program.cost())

    @functools.cached_property
    def _ridge(self) -> float:
        return RIDGE * float(self.region.reach.max())

    def _evaluate(self, designs: Array) -> tuple[Array, Evaluation, Array, Array]:
        """The recorded log losses, the evaluation behind them, and each model's log loss and direction."""
        program = self._smooth.program
        at = Evaluation(program, self._ridged(designs), self._smooth.links)
        logs, direction = program.measure.loss(at.whitened, program.width)
        return self._record(designs, program.pool.combine(logs, program.weights)[0]), at, logs, direction

    def _ridged(self, designs: Array) -> Array:
        """A trace of an item at every point keeps the loss finite, and points the way to estimability."""
        return np.maximum(designs, self._ridge)

    def _checked(self, counts: ArrayLike, several: bool) -> Array:
        """A user's counts as designs. A bank's may be flat, as optimisers have them."""
        points = self.compiled.points
        axes = len(self.compiled.points.shape)
        given = checks.array("counts", counts, *range(1, axes + 1 + several), most=10**7)
        size = math.prod(points.shape)
        if given.shape[-axes:] == points.shape:
            return points.design(given)
        if given.shape[-1] != size or given.ndim > 1 + several:
            raise InputError(f"counts has shape {given.shape}. Give {size} counts for each design.")
        return self.design(given)

    def _record(self, designs: Array, values: Array) -> Array:
        """Count the evaluations, keep a new best design, and end the run if its time is up."""
        values = np.where(np.isfinite(values), values, HOPELESS)
        self.evaluations += len(values)
        seconds = self.seconds
        better = np.flatnonzero(values < self._lowest)
        if better.size:
            better = better[self._allows(designs[better])]
            if better.size:
                index = better[values[better].argmin()]
                self._lowest = values[index]
                self.history.append((seconds, self.evaluations, designs[index].copy()))
            self._started = clock.now() - seconds
        if seconds > self.time_limit:
            raise OutOfTime
        return values

    def _allows(self, designs: Array) -> Array:
        """Which designs are allowed; fractional ones may miss by an optimiser's rounding errors."""
        region = self.region
        if self.whole:
            return region.allows(designs, True)
        give = 10 * self._ridge
        inside = ((designs >= region.lower - give) & (designs <= region.reach + give)).all(axis=1)
        return inside & (region.excess(designs, False) <= give * np.abs(region.rows).max(axis=-1)).all(axis=1)
