"""Each model's own optimum, against which maximin measures it."""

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
        """How much better than `optima` each scenario may do, in logs; 0 where they are optimal."""
        gap = self.optima.gap
        proven = gap < tolerance(program, self.optima.loss.singular)
        return np.where(proven, 0, gap).reshape(program.width.shape)


def with_references(program: Program, region: Region) -> tuple[Program, References | None]:
    """A maximin program with each scenario's own fractional optimum filled in, and those optima."""
    if program.pool.smooth:
        return program, None
    count, scenarios = program.width.shape
    found = References(optimise(program.apart(), stacks.take(region, np.repeat(np.arange(count), scenarios))))
    return found.weigh(program), found


def whole_references(
    program: Program, region: Region, rounded: Callable[[Array], Array], deadline: Deadline, gap: float
) -> References:
    """Each scenario's best whole-number design, for one problem. `rounded` gives an allowed design."""
    apart = program.apart()
    count = program.width.size
    designs = []
    trees = []
    for index, relaxation in enumerate(optimise(apart, region).counts):
        share = deadline.share(count - index)
        search = new_search(stacks.take(apart, [index]), region, rounded(relaxation), relaxation, share, gap)
        search.run()
        if (tree := search.tree()) is None:
            raise KeyboardInterrupt  # it came before the first bound
        deadline.record(search.stopped)
        designs.append(search.design)
        trees.append(tree)
    optima = judge_alone(apart, region, np.array(designs))
    if not np.isfinite(optima.loss.pooled).all():
        raise no_whole_design(deadline.stopped)
    floors = np.array([tree.floor for tree in trees])
    return References(optima._replace(bound=optima.bound._replace(floor=floors)), trees, deadline.stopped)


def no_whole_design(stopped: StopReason | None) -> NotEstimableError:
    """The error for a search in which no design could estimate the targets."""
    found = f"was found before {stopped}" if stopped else "meets the constraints"
    return NotEstimableError(
        f"No whole-number design that can estimate the targets {found}. Allow more items or visits."
    )
