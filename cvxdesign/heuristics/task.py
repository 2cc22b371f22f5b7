"""What a method is given: the loss, a clock and random numbers. It also records what the method does.

A *design* has an entry for each of the J points. Under an item bank the first points are the visits' totals,
which follow from the rest, and *counts* are a design without them. Otherwise counts and design are the same.

Methods minimise the log of the loss: a design that is higher by d has the relative efficiency exp(−d). Each
evaluation is counted, and ends the run if its time is up. So a method needs no code of its own for either.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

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
from .counting import Asked, EvaluationCounter

#: This stands for the log loss of a design whose information is too close to singular to be factored. It is
#: finite, so that optimisers can compute with it, and above the log of any float.
SINGULAR_LOG_LOSS = 1e3
#: Designs are evaluated in batches whose arrays hold about this many numbers. The clock is read in between.
_BATCH_ENTRIES = 1_000_000
#: A fractional design may miss a bound by this many ridges, since an optimiser's answer has rounding errors.
_TOLERATED_RIDGES = 10
#: The counts that a user's method passes in one call may have this many entries along each axis.
_LONGEST_AXIS = 10**7


class DoesNotApply(Exception):
    """The method is not made for this problem. The message says why."""


class OutOfTime(BaseException):
    """The time is up. It is no Exception, so that a method's own handlers let it pass."""

    def __init__(self, note: str = "", answer: Any = None) -> None:
        super().__init__(note)
        #: What a method that stops itself hands in. Without it, the best design that the task has met counts.
        self.answer = answer


class Improvement(NamedTuple):
    """An allowed design that was better than all before it, with what the run had spent by then."""

    seconds: float
    evaluations: int
    design: Array


class LossPieces(NamedTuple):
    """For each of K models, P functions of the design whose largest is that model's loss (not its log)."""

    values: Array  # (K, P)
    gradients: Array  # (K, P, J)


class _EvaluatedBatch(NamedTuple):
    """N designs under K models, with p parameters and s targets."""

    log_losses: Array  # (N,), pooled over the models
    model_log_losses: Array  # (N, K)
    direction: Array  # (N, K, p, s), as `Measure.loss` gives it
    evaluation: Evaluation


class Task:
    """One run of one method. Its problem is a fresh copy, so that no run profits from another's work."""

    def __init__(self, problem: Problem, seed: int, whole: bool, time_limit: float) -> None:
        self.problem = Problem(**arguments_of(problem))
        self.compiled = compiled(self.problem).for_whole_counts if whole else compiled(self.problem)
        self.rng = np.random.default_rng(seed)
        #: Whether only whole-number designs are allowed.
        self.whole = whole
        self.time_limit = time_limit
        #: The designs evaluated so far. A method that calls one of our solvers adds its steps or nodes.
        self.evaluations = 0
        self.improvements: list[Improvement] = []
        self._counter = EvaluationCounter()
        self._best_log_loss = math.inf
        self._started = clock.now()

    @property
    def seconds(self) -> float:
        """The time used so far, without that spent on counting and on recording the improvements."""
        return clock.now() - self._started

    @property
    def region(self) -> Region:
        return self.compiled.region

    @property
    def best(self) -> Array | None:
        """The best allowed design that was evaluated; None if there was none."""
        return self.improvements[-1].design if self.improvements else None

    def design(self, counts: Array) -> Array:
        """The designs for counts that lie flat along the last axis."""
        points = self.compiled.points
        return points.design(counts.reshape(*counts.shape[:-1], *points.shape))

    def with_zero_totals(self, design: Array) -> Array:
        """The design with 0 for a bank's totals, so that each item is counted once."""
        return design * (np.arange(len(design)) >= self.region.totals)

    def fractional_optimum(self) -> Array:
        """The optimal fractional design. Finding it is part of the cost of a method that starts from it."""
        optimum = self.compiled.optimum
        self.evaluations += int(optimum.steps[0])
        return optimum.counts[0]

    def log_losses(self, designs: Array) -> Array:
        """The log loss of each design, for designs of shape (N, J)."""
        log_losses = np.empty(len(designs))
        for start in range(0, len(designs), self._batch_size):
            batch = slice(start, start + self._batch_size)
            log_losses[batch] = self._evaluate(designs[batch], Asked.LOSS).log_losses
        return log_losses

    def log_loss(self, design: Array) -> float:
        """The log loss of one design."""
        return self.log_losses(design[None])[0]

    def log_loss_and_gradient(self, design: Array, asked: Asked = Asked.BOTH) -> tuple[float, Array]:
        """One design's log loss and its gradient; for E, G and maximin a subgradient."""
        objective = self._objective
        objective.evaluate(self._with_ridge(design[None]), design)
        log_loss = float(self._record(design[None], objective.value, asked)[0])
        if log_loss < SINGULAR_LOG_LOSS:
            return log_loss, objective.gradient[0]
        return log_loss, np.zeros(len(design))

    def log_loss_gradient(self, design: Array) -> Array:
        """The gradient alone. With the same design's log loss from another call, it is one evaluation."""
        _, gradient = self.log_loss_and_gradient(design, Asked.GRADIENT)
        return gradient

    def pieces(self, design: Array) -> LossPieces:
        """For E, G and maximin: the pieces of the loss at one design."""
        measure = self._objective.program.measure
        batch = self._evaluate(design[None], Asked.BOTH)
        evaluation = batch.evaluation
        if measure.smooth:
            # Under maximin with a smooth criterion, each model's loss is its only piece.
            losses = np.exp(batch.model_log_losses[0])[:, None]
            gains = evaluation.gains(evaluation.along(batch.direction))[0].sum(axis=1)  # −d log(loss)/dn
            return LossPieces(losses, -(losses * gains)[:, None])
        # The pieces are the eigenvalues of the measure's matrices. One with the eigenvector v changes by
        # v'·dA·v when its matrix A changes.
        along = evaluation.along(evaluation.whitened) * np.sqrt(evaluation.rate)[..., None]
        matrices, matrix_slopes = measure.pieces(evaluation.whitened, along)
        values, vectors = linalg.eigh(matrices[0])
        gradients = np.einsum("kpae,kpjab,kpbe->kpej", vectors, matrix_slopes[0], vectors)
        models = len(values)
        return LossPieces(values.reshape(models, -1), gradients.reshape(models, -1, len(design)))

    def loss(self, counts: ArrayLike) -> float | Array:
        """The `loss` that a user's method is given: the log loss of one design, or of each of several."""
        designs = self._users_designs(counts, several=True)
        if designs.ndim == 2:
            return self.log_losses(designs)
        return float(self.log_loss(designs))

    def gradient(self, counts: ArrayLike) -> Array:
        """The `gradient` that a user's method is given. It has the shape of the counts."""
        gradient = self.log_loss_gradient(self._users_designs(counts, several=False))
        return gradient[self.region.totals :].reshape(np.shape(counts))

    @functools.cached_property
    def _objective(self) -> Smooth:
        return Smooth(self.compiled.program)

    @functools.cached_property
    def _batch_size(self) -> int:
        return max(1, _BATCH_ENTRIES // self.compiled.program.cost())

    @functools.cached_property
    def _ridge(self) -> float:
        """The tiny number of items that an empty point is evaluated with."""
        return RIDGE * float(self.region.reach.max())

    def _with_ridge(self, designs: Array) -> Array:
        """The ridge keeps the loss of a singular design finite, and its gradient leads to a regular one."""
        return np.maximum(designs, self._ridge)

    def _evaluate(self, designs: Array, asked: Asked) -> _EvaluatedBatch:
        program = self._objective.program
        evaluation = Evaluation(program, self._with_ridge(designs), self._objective.links)
        model_log_losses, direction = program.measure.loss(evaluation.whitened, program.width)
        pooled, _ = program.pool.combine(model_log_losses, program.weights)
        return _EvaluatedBatch(
            log_losses=self._record(designs, pooled, asked),
            model_log_losses=model_log_losses,
            direction=direction,
            evaluation=evaluation,
        )

    def _users_designs(self, counts: ArrayLike, several: bool) -> Array:
        """A user's counts as a design, or if `several` are welcome perhaps as a stack of designs.

        A bank's counts may be a table of times by kinds, or flat as optimisers have them.
        """
        points = self.compiled.points
        design_axes = len(points.shape)
        stack_axes = 1 if several else 0
        dimensions = range(1, design_axes + stack_axes + 1)
        given = checks.array("counts", counts, *dimensions, most=_LONGEST_AXIS)
        if given.shape[-design_axes:] == points.shape:
            return points.design(given)
        size = math.prod(points.shape)
        if given.shape[-1] != size or given.ndim > 1 + stack_axes:
            raise InputError(f"counts has shape {given.shape}. Give {size} counts for each design.")
        return self.design(given)

    def _record(self, designs: Array, log_losses: Array, asked: Asked) -> Array:
        """Count the evaluations, keep a new best design, and end the run if its time is up.

        It returns the log losses, with `SINGULAR_LOG_LOSS` for those that are not finite.
        """
        log_losses = np.where(np.isfinite(log_losses), log_losses, SINGULAR_LOG_LOSS)
        seconds = self.seconds
        self.evaluations += self._counter.count(designs[:, self.compiled.points.totals :], asked)
        better = np.flatnonzero(log_losses < self._best_log_loss)
        if better.size:
            allowed = better[self._allows(designs[better])]
            if allowed.size:
                best = allowed[log_losses[allowed].argmin()]
                self._best_log_loss = log_losses[best]
                self.improvements.append(Improvement(seconds, self.evaluations, designs[best].copy()))
        self._started = clock.now() - seconds  # The method does not pay for this bookkeeping.
        if seconds > self.time_limit:
            raise OutOfTime
        return log_losses

    def _allows(self, designs: Array) -> Array:
        """Which designs are allowed; fractional ones may miss by an optimiser's rounding errors."""
        region = self.region
        if self.whole:
            return region.allows(designs, True)
        tolerance = _TOLERATED_RIDGES * self._ridge
        within_bounds = (designs >= region.lower - tolerance) & (designs <= region.reach + tolerance)
        within_rows = region.excess(designs, False) <= tolerance * np.abs(region.rows).max(axis=-1)
        return within_bounds.all(axis=1) & within_rows.all(axis=1)
