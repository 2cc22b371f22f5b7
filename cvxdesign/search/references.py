"""Each model's own optimum, against which maximin measures it.

Maximin minimises the largest of loss_k / best_k over the scenarios k, where best_k is scenario k's own
optimal loss. Those optima are the *references*. They are found first, each with its proof, and the logs of
their losses become the `weights` of the maximin program.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.judge import Judged, tolerance
from ..errors import NotEstimableError
from ..support import stacks
from ..support.checks import Array
from ..support.clock import Deadline, StopReason
from .fractional import judge_alone, optimise
from .tree import Tree
from .visits import new_search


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


def with_references(program: Program, region: Region) -> Weighed:
    """A maximin program with each scenario's own fractional optimum filled in. Others stay as they are."""
    if program.pool.smooth:  # only maximin's pool, the largest loss, is not smooth
        return Weighed(program, None)
    problems, scenarios = program.width.shape
    region_by_scenario = stacks.take(region, np.repeat(np.arange(problems), scenarios))
    references = References(optimise(program.apart(), region_by_scenario))
    return Weighed(references.weigh(program), references)


def whole_references(
    program: Program, region: Region, rounded: Callable[[Array], Array], deadline: Deadline, gap: float
) -> References:
    """Each scenario's best whole-number design, for one problem.

    `rounded` turns fractional counts into an allowed design, from which a search starts. Each search gets an
    equal share of the time that is left, and may stop at `gap`.
    """
    by_scenario = program.apart()
    scenarios = program.width.size
    designs = []
    trees = []
    for index, relaxation in enumerate(optimise(by_scenario, region).counts):
        share = deadline.share(scenarios - index)
        scenario = stacks.take(by_scenario, [index])
        search = new_search(scenario, region, rounded(relaxation), relaxation, share, gap)
        search.run()
        tree = search.tree()
        if tree is None:  # Ctrl-C came before the first bound, so there is nothing to return
            raise KeyboardInterrupt
        deadline.record(search.stopped)
        designs.append(search.design)
        trees.append(tree)
    optima = judge_alone(by_scenario, region, np.array(designs))
    if not np.isfinite(optima.loss.pooled).all():
        raise no_whole_design(deadline.stopped)
    tree_bounds = optima.bound._replace(floor=np.array([tree.floor for tree in trees]))
    return References(optima._replace(bound=tree_bounds), trees, deadline.stopped)


def no_whole_design(stopped: StopReason | None) -> NotEstimableError:
    """The error for a search in which no design could estimate the targets."""
    outcome = f"was found before {stopped}" if stopped else "meets the constraints"
    return NotEstimableError(
        f"No whole-number design that can estimate the targets {outcome}. Allow more items or visits."
    )
