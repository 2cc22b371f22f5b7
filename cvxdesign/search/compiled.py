"""One problem as arrays. Each part is built when it is first needed, and then kept.

The parts follow from each other: the `region` of allowed designs, the model and the criterion as `arrays`,
the `program` that adds maximin's references to those, and the fractional `optimum`. This is also where a
problem that has no answer, or a user's design that is not allowed, is refused in the user's own terms.
"""

from __future__ import annotations

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import feasibility
from ..arrays.loss import loss, on_support
from ..arrays.program import Program, build, least_points
from ..arrays.region import Region, compile_region, plain_region
from ..certificate.bound import Bound
from ..certificate.judge import ROUGH_TOLERANCE, Judged, better, tolerance
from ..constraints import ONE_PER_VISIT, Constraint, is_convex, stock_limits
from ..criteria.base import Criterion
from ..errors import InputError, NotEstimableError, SolverError
from ..model.several import AnyModel, Maximin, measures_once, most_arms, points_of
from ..support import checks, clock, linalg
from ..support.checks import Array, show
from ..support.clock import UNTIMED, Deadline, StepTimer
from .exchange import ranking_loss
from .fractional import judge_alone, optimise
from .proof import Proof
from .references import Weighed, whole_references, with_references
from .rounding import allowed_rounding, direct_designs
from .visits import allows_only_schedules, for_search

#: Counts may miss the total or a constraint by this share, as a solver's answer does. They are then adjusted.
NEARLY = 1e-6
#: Counts that are rounded or rescaled anyway may miss the total by this share, as printed ones do.
ROUGHLY = 1e-3
#: An interior point's count stands for zero if it is below this share of the largest.
_EMPTY_SHARE = 1e-9
#: Under a smooth criterion, a design's own witness is tight if its margin for rounding is below this.
_SMALL_MARGIN = 1e-11
#: Under any criterion, no other witness is sought for a design whose own proves a gap below this.
_CLOSED_GAP = 1e-10
#: References that are sought after the deadline stop at this gap, which soon follows a first usable design.
_ROUGH_REFERENCE_GAP = 0.5
#: To judge a relaxation's start, and then a design, takes about as long as this many steps.
_STEPS_TO_JUDGE = 2
#: The start gives a better bound than the design alone. That is worth an overrun of so many seconds.
_OVERRUN_FOR_BOUND = 0.5


class Relaxation(NamedTuple):
    """Fractional counts that guide a search, and a bound for all designs if there was time for one."""

    counts: Array  # (J,); unless they are optimal, they need not be allowed
    bound: Bound | None


class Compiled:
    """A problem's arrays and its fractional optimum.

    `stated` is the region as the constraints give it, with `labels` for its rows. Unlike `region`, it may be
    empty. `constraints` has the user's, and then those that the model implies.
    """

    def __init__(
        self,
        model: AnyModel,
        items: float | None,
        criterion: Criterion,
        constraints: tuple[Constraint, ...],
    ) -> None:
        #: Whether a visit has one measurement, as under a total covariance. Fractional counts are then only a
        #: device for bounding whole ones.
        self.once = measures_once(model)
        self.points = points_of(model)
        if self.once:
            constraints += (ONE_PER_VISIT,)
        constraints += stock_limits(self.points, items)
        self.model = model
        self.items = items
        self.criterion = criterion
        self.constraints = constraints
        if constraints or self.points.kinds:
            self.stated, self.labels = compile_region(self.points, items, constraints)
        else:
            self.stated, self.labels = plain_region(self.points.size, items)
        #: Whether this is the copy from `for_whole_counts`.
        self._among_schedules = False
        self._weighed: Weighed | None = None
        self._unfinished: Relaxation | None = None

    @property
    def convex(self) -> bool:
        return all(map(is_convex, self.constraints))

    @property
    def needs_whole(self) -> bool:
        """Whether maximin measures each model against a whole-number design."""
        return self.once or not self.convex or self._among_schedules

    @functools.cached_property
    def for_whole_counts(self) -> Compiled:
        """The problem in which whole-number designs are sought and judged.

        It is another only for maximin, and only if no time can have more than one item. A fractional design
        is then no rounded schedule, but spreads over far more visits than a schedule has, which some models
        reward much more than others. So each model is measured against its own best schedule.
        """
        if self.needs_whole or not isinstance(self.model, Maximin) or not allows_only_schedules(self.region):
            return self
        among_schedules = copy.copy(self)
        among_schedules._among_schedules = True
        among_schedules._weighed = None
        vars(among_schedules).pop("optimum", None)  # a kept optimum belongs to the fractional references
        return among_schedules

    def for_design(self, design: Array) -> Compiled:
        """The problem in which this design is judged."""
        return self if (design % 1).any() else self.for_whole_counts

    # The parts

    @functools.cached_property
    def region(self) -> Region:
        """The allowed designs, once it is known that there are some."""
        if self.constraints and not feasibility.has_design(self.stated):
            raise feasibility.conflict(self.points, self.items, self.constraints, whole=False)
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
        errors = self.arrays.derivative_errors
        return None if errors is None else float(errors.share.max())

    @property
    def weighed(self) -> Weighed:
        """The program that is solved, and for maximin each model's own optimum."""
        if self._weighed is None:
            self._weighed = self._weigh()
        return self._weighed

    @property
    def program(self) -> Program:
        """The program that is solved."""
        return self.weighed.program

    def _weigh(self, deadline: Deadline | None = None, gap: float = 0.0) -> Weighed:
        """Find maximin's references. Whole-number ones need a search, which always has a time limit."""
        search_deadline = deadline or Deadline.after(clock.DEFAULT_LIMIT)
        with linalg.quiet():
            if not self.needs_whole or self.arrays.pool.smooth:
                return with_references(self.arrays, self.region, deadline)
            program = for_search(self.arrays, self.model, self.region)

            def rounded(counts: Array, hurried: bool) -> Array:
                return self.rounded(counts, search_deadline, hurried)

            references = whole_references(program, self.region, rounded, search_deadline, gap)
            return Weighed(references.weigh(program), references)

    def within(self, deadline: Deadline, gap: float = 0.0) -> Compiled:
        """This problem with maximin's references found by the deadline, or to a gap.

        Unfinished references go into a copy, so that a later call with more time does not inherit them.
        """
        if self._weighed is not None:
            earlier = self._weighed.references
            if earlier is None or earlier.stopped is None:
                return self
        weighed = self._weigh(deadline, gap)
        references = weighed.references
        unfinished = references is not None and (references.stopped is not None or gap != 0)
        compiled = copy.copy(self) if unfinished else self
        vars(compiled).pop("optimum", None)  # a kept optimum belongs to the earlier references
        compiled._weighed = weighed
        return compiled

    def surely_within(self, deadline: Deadline) -> Compiled:
        """The same for a caller that holds a design which estimates the targets under every model.

        Each model then has a reference. If the deadline comes before any is found, rough ones get more time.
        """
        try:
            return self.within(deadline)
        except NotEstimableError:
            return self.within(Deadline.after(clock.DEFAULT_LIMIT), _ROUGH_REFERENCE_GAP)

    @functools.cached_property
    def optimum(self) -> Judged:
        """The fractional optimum by the interior-point method, under the constraints' convex part."""
        return self.usable(optimise(self.program, self.region), "The interior-point method")

    @property
    def relaxation(self) -> Relaxation:
        """The fractional optimum, or what was reached of it."""
        return self._unfinished or Relaxation(self.optimum.counts[0], self.optimum.bound)

    @property
    def cut_short(self) -> bool:
        """Whether this is a copy whose `relaxation` is unfinished."""
        return self._unfinished is not None

    def relaxed_within(self, timer: StepTimer) -> Compiled:
        """This problem with its `relaxation` solved as far as the timer allows.

        An unfinished one goes into a copy, so that no later call takes it for the optimum.
        """
        if self.cut_short or "optimum" in vars(self):
            return self
        if timer.out_of_time() and not timer.has_time_for(_STEPS_TO_JUDGE, _OVERRUN_FOR_BOUND):
            relaxation = Relaxation(self.region.centre()[0], None)
        else:
            reached = optimise(self.program, self.region, timer=timer)
            if not timer.cut_short:
                self.optimum = self.usable(reached, "The interior-point method")
                return self
            relaxation = Relaxation(reached.counts[0], reached.bound)
        unfinished = copy.copy(self)
        unfinished._unfinished = relaxation
        return unfinished

    # Judging designs

    def proof(self, judged: Judged) -> Proof:
        """The proof for designs whose bound is relative to the fractional optimum."""
        return Proof(
            program=self.program, region=self.region, judged=judged, references=self.weighed.references
        )

    def usable(self, judged: Judged, solver: str) -> Judged:
        """A solver's design if it is allowed and estimates the targets, or else the error that says why."""
        if self.constraints and not judged.gap[0] < ROUGH_TOLERANCE:
            # Constraints may force counts to zero, which an interior point only comes close to.
            self.require_estimable(self.program, judged.counts)
        if not np.isfinite(judged.loss.pooled[0]) or not self.region.allows(judged.counts, False)[0]:
            raise SolverError(
                f"{solver} gave no design that meets the constraints and estimates the targets. "
                "Try another method or solver, or loosen constraints that are only just possible."
            )
        return judged

    def judge(self, counts: Array, timer: StepTimer = UNTIMED) -> Judged:
        """One design (1, J) with its bound by the equivalence theorem.

        Where the counts alone do not fix a good witness, the optimum's serves.
        """
        judged = judge_alone(self.program, self.region, counts, timer)
        witness_is_tight = self.program.smooth and judged.loss.margin[0] < _SMALL_MARGIN
        if witness_is_tight or judged.gap[0] < _CLOSED_GAP or judged.loss.pooled[0] == math.inf:
            return judged
        return self.against_optimum(judged)

    def against_optimum(self, judged: Judged) -> Judged:
        """The design under the optimum's bound. A design that is not optimal keeps its own sensitivity."""
        bound = self.relaxation.bound
        if bound is None:
            return judged
        tightened = judged._replace(bound=better(judged.bound, bound))
        if tightened.gap[0] < tolerance(self.program, tightened.loss.singular)[0]:
            return tightened
        return tightened._replace(shown=judged.bound)

    def relative(self, counts: Array, other: Array, efficiencies: Array | None = None) -> float:
        """The efficiency of the design `counts` relative to the design `other`.

        For maximin, `efficiencies` may give each model's efficiency under `other`. That saves the search for
        the references.
        """
        return float(self.relatives(np.array([counts]), other, efficiencies)[0])

    def relatives(self, designs: Array, other: Array, efficiencies: Array | None = None) -> Array:
        """The same for each row of `designs`."""
        with linalg.quiet():
            program = self.program if efficiencies is None else self.arrays
            with_other_last = np.vstack([designs, other], dtype=float)
            losses = loss(*on_support(program, with_other_last))
            if efficiencies is None:
                return np.exp(losses.pooled[-1] - losses.pooled[:-1])
            by_model = efficiencies * np.exp(losses.each[-1] - losses.each[:-1])
            return by_model.min(axis=1) / efficiencies.min()

    # Designs from counts

    def rounded(self, counts: Array, deadline: Deadline | None = None, hurried: bool = False) -> Array:
        """An allowed whole-number design near `counts`.

        If it is `hurried`, the counts may be far from the optimum, and there is no time for HiGHS. Then it
        is the best design that can be built directly, if there is any.
        """
        self.require_whole_items()
        program = self.arrays
        design = self._best_direct(counts) if hurried else None
        if design is None:
            design = allowed_rounding(self.region, counts, deadline)
        if design is None:
            raise feasibility.conflict(
                self.points, self.items, self.constraints, whole=True, deadline=deadline
            )
        self._require_room_for_visits(program)
        return design

    def _best_direct(self, counts: Array) -> Array | None:
        designs = direct_designs(self.region, counts)
        had_no_time = self.cut_short and self.relaxation.bound is None
        if len(designs) < 2 or had_no_time:  # to compare two designs would take as long as to judge one
            return next(iter(designs), None)
        return np.asarray(designs[ranking_loss(*on_support(self.arrays, designs)).argmin()])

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
        if given.min() < -NEARLY * given.max():  # a solver's answer may be slightly negative
            checks.nonnegative("counts", given, 1, 2)
        if self.items is not None and abs(given.sum() - self.items) > nearly * self.items:
            raise InputError(
                f"counts={show(given)} add up to {given.sum():.10g}, but items={self.items:g}. "
                f"Give counts with that total, for example by scaling them with {self.items:g} / sum(counts)."
            )
        return self.points.design(np.maximum(given, 0))

    # Refusals

    def require_convex(self, action: str) -> None:
        """Refuse a constraint that only whole-number designs can meet. `action` is the user's call."""
        for constraint in self.constraints:
            if not is_convex(constraint):
                raise InputError(
                    f"constraints has {constraint!r}, which is not convex, so {action}() cannot take it. "
                    "Use solve_exact()."
                )

    def require_estimable(self, program: Program, most: Array) -> None:
        """Refuse constraints that leave items only at too few times: those where `most` (1, J) has some."""
        used = most > _EMPTY_SHARE * most.max()
        times = self.points.times
        if np.isfinite(most).all() and not used.all() and loss(program, most * used).pooled[0] == math.inf:
            raise NotEstimableError(
                f"constraints allow items only at times {show(times[used[0, : len(times)]])}, where the "
                "targets cannot be estimated. Allow more times."
            )

    def require_whole_items(self) -> None:
        """Refuse a total that no whole-number design has, or that is too small to estimate the targets."""
        if self.items is not None:
            if self.items % 1:
                raise InputError(f"items={self.items:g} is not a whole number. Give a whole number of items.")
            self._require_enough(self.arrays, f"items={self.items:g}", self.items)

    def _require_room_for_visits(self, program: Program) -> None:
        """Refuse a row whose limit pays for too few visits, even if they are the cheapest and smallest."""
        region = self.region
        times = len(self.points.times)
        limits = region.limits[0] + region.slack[0]
        for row, label in enumerate(self.labels):
            item_costs = region.rows[0, row]
            if item_costs.min() >= 0:
                cheapest_item = item_costs[region.totals :].reshape(times, -1).min(axis=1)
                smallest_visit = cheapest_item * region.least[0, :times] + region.visits[0, row, :times]
                visits = (np.cumsum(np.sort(smallest_visit)) <= limits[row]).sum()
                self._require_enough(program, f"{label}, with room for {visits} visit(s),", visits)

    def _require_enough(self, program: Program, cause: str, visits: float) -> None:
        """Refuse a study with too few items or visits to estimate the targets."""
        if visits < program.width.max():
            needed = least_points(program, most_arms(self.model))
            if visits < needed:
                raise NotEstimableError(
                    f"{cause} is too few: the criterion covers {needed} parameters, which takes items at "
                    f"{needed} or more times. Allow more items or visits, or choose a simpler curve."
                )
