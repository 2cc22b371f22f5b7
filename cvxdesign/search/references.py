"""Each model's own optimum, against which maximin measures it.

Maximin minimises the largest of loss_k / best_k over the scenarios k, where best_k is scenario k's own
optimal loss. Those optima are the *references*. They are found first, each with its proof, and the logs of
their losses become the `weights` of the maximin program.

References that were cut short are still allowed designs with true bounds, and the proof charges their gaps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss, on_support
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.judge import Judged, tolerance
from ..errors import NotEstimableError
from ..solvers.timing import timer_for
from ..support import stacks
from ..support.checks import Array
from ..support.clock import TIME_LIMIT, Deadline, StopReason
from .fractional import judge_alone, optimise, relaxation_timer
from .rescue import estimable_design
from .single_leaf import single_leaves
from .tree import Tree
from .visits import new_search

#: Unless the problem is large, this many scenarios get the first box of a search even after the time limit.
ALWAYS_SEARCHED = 8


class References(NamedTuple):
    """The own optima of N × K scenarios. With `trees` they are whole-number designs, proven by those."""

    optima: Judged
    trees: list[Tree] | None = None
    stopped: StopReason | None = None

    def weigh(self, program: Program) -> Program:
        """The maximin program that measures against these optima."""
        return program._replace(weights=self.optima.loss.pooled.reshape(program.width.shape))

    def shortfall(self, program: Program) -> Array:
        """How much better than `optima` each scenario may do, in logs (N, K); 0 where they are optimal."""
        gap = self.optima.gap
        proven = gap < tolerance(program, self.optima.loss.singular)
        return np.where(proven, 0, gap).reshape(program.width.shape)


class Weighed(NamedTuple):
    """A program that is ready to be solved, and for maximin the references that gave it its weights."""

    program: Program
    references: References | None

    @property
    def cut_short(self) -> bool:
        """Whether Newton's method was stopped before it had found fractional references."""
        references = self.references
        return references is not None and references.trees is None and references.stopped is not None


def with_references(program: Program, region: Region, deadline: Deadline | None = None) -> Weighed:
    """A maximin program with each scenario's own fractional optimum filled in. Others stay as they are."""
    if program.pool.smooth:  # only maximin's pool, the largest loss, is not smooth
        return Weighed(program, None)
    problems, scenarios = program.width.shape
    region_by_scenario = stacks.take(region, np.repeat(np.arange(problems), scenarios))
    by_scenario = program.apart()
    timer = relaxation_timer(by_scenario, region, deadline)
    references = References(optimise(by_scenario, region_by_scenario, timer=timer), stopped=timer.stopped)
    if timer.cut_short and not np.isfinite(references.optima.loss.pooled).all():
        # Nothing can be measured against a design that is not allowed, so the method must run to its end.
        references = References(optimise(by_scenario, region_by_scenario))
    return Weighed(references.weigh(program), references)


def whole_references(
    program: Program, region: Region, rounded: Callable[[Array, bool], Array], deadline: Deadline, gap: float
) -> References:
    """Each scenario's best whole-number design, for one problem.

    `rounded(counts, hurried)` turns fractional counts into an allowed design, from which a search starts.
    Each search gets an equal share of the time that is left, and may stop at `gap`. The scenarios for which
    no time is left share one design, and are bounded by the witnesses of their relaxations.
    """
    by_scenario = program.apart()
    scenarios = program.width.size
    designs = []
    trees = []
    timer = relaxation_timer(by_scenario, region, deadline)
    relaxations = optimise(by_scenario, region, timer=timer)
    if not timer.cut_short:
        timer = timer_for(by_scenario, region, deadline)
    for index, relaxation in enumerate(relaxations.counts):
        if timer.out_of_time() or (index >= ALWAYS_SEARCHED and deadline.overall.passed()):
            break
        share = deadline.share(scenarios - index)
        scenario = stacks.take(by_scenario, [index])
        search = new_search(scenario, region, rounded(relaxation, False), relaxation, share, gap)
        search.run()
        deadline.record(search.stopped)
        tree = search.tree()
        if tree is None:  # Ctrl-C came before the first bound
            break
        designs.append(search.design)
        trees.append(tree)

    unsearched = np.arange(len(trees), scenarios)
    if unsearched.size:
        deadline.record(TIME_LIMIT)
        rest = stacks.take(relaxations, unsearched)
        designs += [rounded(rest.counts.mean(axis=0), True)] * unsearched.size
        trees += single_leaves(stacks.take(by_scenario, unsearched), region, rest.bound)
    counts = np.array(designs)
    if deadline.stopped:
        counts = _all_estimable(by_scenario, region, counts)
    optima = judge_alone(by_scenario, region, counts, timer)
    if not np.isfinite(optima.loss.pooled).all():
        raise no_whole_design(deadline.stopped)
    tree_bounds = optima.bound._replace(floor=np.array([tree.floor for tree in trees]))
    return References(optima._replace(bound=tree_bounds), trees, deadline.stopped)


def _all_estimable(by_scenario: Program, region: Region, designs: Array) -> Array:
    """Each scenario's design (row), or another if it cannot estimate that scenario's targets."""
    designs = designs.copy()
    for index in np.flatnonzero(np.isinf(loss(*on_support(by_scenario, designs)).pooled)).tolist():
        designs[index] = estimable_design(stacks.take(by_scenario, [index]), region, designs[index])
    return designs


def no_whole_design(stopped: StopReason | None) -> NotEstimableError:
    """The error for a search in which no design could estimate the targets."""
    outcome = f"was found before {stopped}" if stopped else "meets the constraints"
    return NotEstimableError(
        f"No whole-number design that can estimate the targets {outcome}. Allow more items or visits."
    )
