"""One problem as arrays. Each part is built when it is first needed, and then kept."""

from __future__ import annotations

import copy
import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import feasibility
from ..arrays.loss import loss, on_support
from ..arrays.program import Program, build, least_points
from ..arrays.region import Region, compile_region, plain_region
from ..certificate.judge import ROUGH_TOLERANCE, Judged, better, tolerance
from ..constraints import ONE_PER_VISIT, Constraint, is_convex, stock_limits
from ..criteria.base import Criterion
from ..errors import InputError, NotEstimableError, SolverError
from ..model.several import AnyModel, measures_once, most_arms, points_of
from ..support import checks, clock, linalg
from ..support.checks import Array, show
from ..support.clock import Deadline
from .fractional import judge_alone, optimise
from .proof import Proof
from .references import References, whole_references, with_references
from .rounding import allowed_rounding
from .visits import for_search

#: Counts may miss the total or a constraint by this share, as a solver's answer does. They are then adjusted.
NEARLY = 1e-6
#: Counts that are rounded or rescaled anyway may miss the total by this share, as printed ones do.
ROUGHLY = 1e-3
#: An interior point's count stands for zero if it is below this share of the largest.
_EMPTY = 1e-9
#: A design's own witness is tight enough if rounding blurs its loss by less than this, or its gap is that.
_SHARP, _CLOSED = 1e-11, 1e-10


class Compiled:
    """`stated` is the region as the constraints give it, with `labels` for its rows. It may be empty."""

    def __init__(
        self,
        model: AnyModel,
        items: float | None,
        criterion: Criterion,
        constraints: tuple[Constraint, ...],
    ) -> None:
        #: With a total covariance, fractional counts are only a device for bounding whole ones.
        self.once = measures_once(model)
        self.points = points = points_of(model)
        constraints += (ONE_PER_VISIT,) * self.once + stock_limits(points, items)
        self.model = model
        self.items = items
        self.criterion = criterion
        self.constraints = constraints
        plain = not (constraints or points.kinds)
        rows = plain_region(points.size, items) if plain else compile_region(points, items, constraints)
        self.stated, self.labels = rows
        self._weighed: tuple[Program, References | None] | None = None

    @property
    def convex(self) -> bool:
        return all(map(is_convex, self.constraints))

    @property
    def needs_whole(self) -> bool:
        """Whether maximin measures each model against a whole-number design."""
        return self.once or not self.convex

    @functools.cached_property
    def region(self) -> Region:
        """The allowed designs, once it is known that there are some."""
        if self.constraints and not feasibility.has_design(self.stated):
            raise feasibility.conflict(self.points, self.items, self.constraints, False)
        return self.stated

    @functools.cached_property
    def arrays(self) -> Program:
        """The model and the criterion, without maximin's references."""
        with linalg.quiet():
            program = build([self.model], [self.criterion])
            if self.constraints:
                self.require_estimable(program, self.region.reach)
            return program

    @property
    def derivative_error(self) -> float | None:
        """The largest relative error of a noisy function's derivatives; None if all are exact."""
        return self.arrays.derivative_errors and float(self.arrays.derivative_errors.share.max())

    @property
    def weighed(self) -> tuple[Program, References | None]:
        """The program that is solved, and for maximin each model's own optimum."""
        self._weighed = self._weighed or self._weigh(Deadline.after(clock.DEFAULT_LIMIT))
        return self._weighed

    @property
    def program(self) -> Program:
        return self.weighed[0]

    def _weigh(self, deadline: Deadline, gap: float = 0.0) -> tuple[Program, References | None]:
        with linalg.quiet():
            if not self.needs_whole or self.arrays.pool.smooth:
                return with_references(self.arrays, self.region)
            program = for_search(self.arrays, self.model, self.region)
            found = whole_references(
                program, self.region, lambda near: self.rounded(near, deadline), deadline, gap
            )
            return found.weigh(program), found

    def within(self, deadline: Deadline, gap: float = 0.0) -> Compiled:
        """This problem with references found by the deadline, or to a gap. Unfinished ones go into a copy."""
        if self._weighed and not (self._weighed[1] and self._weighed[1].stopped):
            return self
        program, references = self._weigh(deadline, gap)
        compiled = copy.copy(self) if references and (references.stopped or gap) else self
        compiled._weighed = program, references
        vars(compiled).pop("optimum", None)
        return compiled

    @functools.cached_property
    def optimum(self) -> Judged:
        """The fractional optimum by the interior-point method, under the constraints' convex part."""
        return self.usable(optimise(self.program, self.region), "The interior-point method")

    def proof(self, judged: Judged) -> Proof:
        return Proof(self.program, self.region, judged, self.weighed[1])

    def usable(self, judged: Judged, solver: str) -> Judged:
        if self.constraints and not judged.gap[0] < ROUGH_TOLERANCE:
            # Constraints may force counts to zero, which an interior point only comes close to.
            self.require_estimable(self.program, judged.counts)
        if not np.isfinite(judged.loss.pooled[0]) or not self.region.allows(judged.counts, False)[0]:
            raise SolverError(
                f"{solver} gave no design that meets the constraints and estimates the targets. "
                "Try another method or solver, or loosen constraints that are only just possible."
            )
        return judged

    def judge(self, counts: Array) -> Judged:
        """Theorem 1. Where the counts alone do not fix a good witness, the optimum's serves."""
        judged = judge_alone(self.program, self.region, counts)
        plain = self.program.smooth and judged.loss.margin[0] < _SHARP
        if plain or judged.gap[0] < _CLOSED or judged.loss.pooled[0] == math.inf:
            return judged
        return self.against_optimum(judged)

    def against_optimum(self, judged: Judged) -> Judged:
        """The design under the optimum's bound. A design that is not optimal keeps its own sensitivity."""
        own = judged.bound
        best = judged._replace(bound=better(judged.bound, self.optimum.bound))
        return (
            best if best.gap[0] < tolerance(self.program, best.loss.singular)[0] else best._replace(shown=own)
        )

    def rounded(self, counts: Array, deadline: Deadline | None = None) -> Array:
        """An allowed whole-number design near `counts`."""
        self.require_whole_items()
        program = self.arrays
        region = self.region
        design = allowed_rounding(region, counts, deadline)
        if design is None:
            raise feasibility.conflict(self.points, self.items, self.constraints, True, deadline)
        for label, row, visits, limit in zip(
            self.labels, region.rows[0], region.visits[0], region.limits[0] + region.slack[0], strict=True
        ):
            if row.min() >= 0:
                count = len(self.points.times)
                cheapest = row[region.totals :].reshape(count, -1).min(axis=1)
                visits = (
                    np.cumsum(np.sort(cheapest * region.least[0, :count] + visits[:count])) <= limit
                ).sum()
                self._require_enough(program, f"{label}, with room for {visits} visit(s),", visits)
        return design

    def require_convex(self, action: str) -> None:
        for constraint in self.constraints:
            if not is_convex(constraint):
                raise InputError(
                    f"constraints has {constraint!r}, which is not convex, so {action}() cannot take it. "
                    "Use solve_exact()."
                )

    def require_estimable(self, program: Program, most: Array) -> None:
        """Refuse constraints that leave items only at too few times: those where `most` has some."""
        used = most > _EMPTY * most.max()
        times = self.points.times
        if np.isfinite(most).all() and not used.all() and loss(program, most * used).pooled[0] == math.inf:
            raise NotEstimableError(
                f"constraints allow items only at times {show(times[used[0, : len(times)]])}, where the "
                "targets cannot be estimated. Allow more times."
            )

    def require_whole_items(self) -> None:
        if self.items is not None:
            if self.items % 1:
                raise InputError(f"items={self.items:g} is not a whole number. Give a whole number of items.")
            self._require_enough(self.arrays, f"items={self.items:g}", self.items)

    def _require_enough(self, program: Program, cause: str, visits: float) -> None:
        """Refuse a study with too few items or visits to estimate the targets."""
        if visits < program.width.max():
            needed = least_points(program, most_arms(self.model))
            if visits < needed:
                raise NotEstimableError(
                    f"{cause} is too few: the criterion covers {needed} parameters, which takes items at "
                    f"{needed} or more times. Allow more items or visits, or choose a simpler curve."
                )

    def relative(self, counts: Array, other: Array, efficiencies: Array | None = None) -> float:
        """The efficiency of one design relative to another. Its maximin `efficiencies` save a search."""
        return float(self.relatives(np.array([counts]), other, efficiencies)[0])

    def relatives(self, designs: Array, other: Array, efficiencies: Array | None = None) -> Array:
        """The same for each row of `designs`."""
        with linalg.quiet():
            program = self.program if efficiencies is None else self.arrays
            found = loss(*on_support(program, np.vstack([designs, other], dtype=float)))
            if efficiencies is not None:
                return (efficiencies * np.exp(found.each[-1] - found.each[:-1])).min(
                    axis=1
                ) / efficiencies.min()
            return np.exp(found.pooled[-1] - found.pooled[:-1])

    def admitted(self, counts: ArrayLike) -> Array:
        """A user's design inside the region, or the error that says which constraint it breaks."""
        with linalg.quiet():
            design = self.counts(counts, NEARLY)
            if self.once and design.max() > 1 + NEARLY:
                raise InputError(f"counts={show(design)} break {ONE_PER_VISIT!r}. Give 0 or 1 at each time.")
            return feasibility.admit(self.region, self.labels, design, self.convex, NEARLY)

    def counts(self, counts: ArrayLike, nearly: float) -> Array:
        """A user's counts as a design, with the right shape and, to the share `nearly`, the right total."""
        given = self.points.read(counts)
        if given.min() < -NEARLY * given.max():
            checks.nonnegative("counts", given, 1, 2)
        if self.items is not None and abs(given.sum() - self.items) > nearly * self.items:
            raise InputError(
                f"counts={show(given)} add up to {given.sum():.10g}, but items={self.items:g}. "
                f"Give counts with that total, for example by scaling them with {self.items:g} / sum(counts)."
            )
        return self.points.design(np.maximum(given, 0))
