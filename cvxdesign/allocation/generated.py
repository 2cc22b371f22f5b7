"""Candidates that are too many to list.

A gain tr(X'M(n)X) is the information of a model with one parameter, which has a block with the regressors A·x
for each column x of X. So the ordinary search finds the schedule with the largest gain, and proves a ceiling.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program
from ..criteria.determinant import FULL_DETERMINANT
from ..criteria.pooling import GEOMETRIC_MEAN
from ..model import memory
from ..model.blocks import Blocks
from ..search.exchange import allowed_moves, exchange, moved
from ..search.pricing import rough_optimum
from ..search.rounding import allowed_rounding
from ..search.visits import for_search, new_search
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from ..support.tolerances import IMPROVEMENT
from .candidates import Candidates, Effort, impossible
from .listing import Listing
from .outside_bounds import Common, Gains, Searched
from .reduction import Reduction

#: Exchanges start from so many of a pool's schedules. Found by trial.
_STARTS = 10
#: Each move is tried while all of them take at most this many numbers. The best is then doubled so often.
_EACH_MOVE, _DOUBLINGS = 3e6, 30


class Gain(NamedTuple):
    """One arm's gain is `scale` times the M of `program`, which is None if nothing can be gained."""

    program: Program | None
    scale: float


class Generated(Candidates):
    @functools.cached_property
    def searchable(self) -> Program:
        return for_search(self.reduction.base, self.reduction.model, self.region)

    def under(self, reduction: Reduction) -> Candidates:
        return Generated(self.question, reduction)

    def first(self, most: int) -> Array:
        design = allowed_rounding(self.region, rough_optimum(self.reduction.base, self.region))
        if design is None:
            raise impossible(self.question)
        return design[None]

    def gain(self, program: Program, arm: int, directions: Array) -> Gain:
        """`program` is that of a common schedule, in the form that is to be searched."""
        size, width = directions.shape[-2:]
        columns = directions[0] if width <= size else linalg.triangle(directions[0].mT)
        shares = self.reduction.block_shares(arm)
        blocks = program.blocks
        k, b, column = np.nonzero(shares[..., None] * np.any(columns[:, None], axis=2))
        memory.require(3 * len(k) * math.prod(blocks.shape[-2:]), "Generating schedules")
        regressors = np.einsum("bjp,bp->bj", blocks.regressors[0, k, b], columns[k, :, column])
        scale = float(linalg.squares(regressors).sum())
        if not scale > 0:
            return Gain(None, 0.0)
        factors = np.array([blocks.factor_of(0, *each) for each in np.transpose([k, b]).tolist()])
        scores = blocks.precision[0, k, b], blocks.nugget[0, k, b], factors
        own = Blocks(shares[k, b], regressors[..., None] / np.sqrt(scale), *scores)
        found = program._replace(
            measure=FULL_DETERMINANT,
            pool=GEOMETRIC_MEAN,
            blocks=stacks.apply(lambda each: each[None, None], own),
            targets=np.ones((1, 1, 1, 1)),
            spare=np.zeros((1, 1, 1)),
            width=np.ones((1, 1), dtype=int),
            weights=np.ones((1, 1)),
            derivative_errors=None,
            stated=None,
            chain=stacks.apply(lambda each: each[0, k, b][None, None], program.chain),
        )
        return Gain(found, scale)

    def ceilings(
        self, directions: Array, tops: list[float], searches: tuple[Searched | None, ...] = ()
    ) -> Gains:
        """From each arm's proven ceiling, or NaN. No gain passes that of all items without correlations."""
        blocks = self.reduction.base.blocks
        sizes = linalg.squares(directions[0]).sum(axis=-1)
        shares = np.array([self.reduction.block_shares(arm) for arm in range(len(tops))])
        worth = shares[..., None] * blocks.worth(self.region.reach)[0]
        terms = np.einsum("gkbj,kbj,k->g", worth, linalg.squares(blocks.regressors[0]), sizes)
        plain = np.einsum("gkbj,kbj->g", worth, linalg.squares(blocks.regressors[0] @ directions[0, :, None]))
        return Gains(directions, np.fmin(tops, plain)[None], float(np.sqrt(terms.max())), 0.0, searches)

    def _searched(
        self, program: Program, start: Array, deadline: Deadline, gap: float
    ) -> tuple[Array, Searched | None]:
        relaxation = rough_optimum(program, self.region) if program.chain is None else start
        search = new_search(program, self.region, start, relaxation, deadline, gap)
        search.run()
        if search.stopped == INTERRUPT:  # a share of the time that runs out need not end the whole search
            deadline.record(INTERRUPT)
        tree = search.tree()
        usable = np.isfinite(loss(program, search.design[None]).pooled[0])
        return search.design, Searched(program, self.region, search.design, tree) if tree and usable else None

    def _gains(self, arm: int, directions: Array, designs: Array) -> Array:
        rows = self.reduction.rows(arm, Listing.of(designs, self.region.totals))[0]
        return linalg.squares(rows @ directions[0, :, None]).sum(axis=(0, 2))

    def _climbed(
        self, arm: int, directions: Array, program: Program, design: Array, deadline: Deadline
    ) -> Array:
        """After the best moves of items. With few visits, trying each is quicker than ranking them first."""
        visits = int(np.count_nonzero(design)) + 1
        if visits * len(design) * self.reduction.numbers(visits) > _EACH_MOVE:
            return exchange(program, self.region, design, deadline)
        while not deadline.passed():
            near = np.vstack([design, moved(self.region, design, allowed_moves(self.region, design))])
            near = near[self.region.allows(near, True)]
            gains = self._gains(arm, directions, near)
            if not gains.max() > gains[0] * (1 + IMPROVEMENT):
                break
            further = design + 2.0 ** np.arange(_DOUBLINGS)[:, None] * (near[gains.argmax()] - design)
            further = further[self.region.allows(further, True)]
            design = further[self._gains(arm, directions, further).argmax()]
        return design

    def priced(
        self, directions: Array, pool: Array, limits: Array, effort: Effort, deadline: Deadline
    ) -> tuple[Array, Gains | None]:
        found = [pool[:0]]
        tops = [math.nan] * len(limits)
        searches: list[Searched | None] = [None] * len(limits)
        for arm, least in enumerate(limits):
            program, scale = self.gain(self.searchable, arm, directions)
            if program is None:
                continue
            starts = pool[np.argsort(-self._gains(arm, directions, pool), kind="stable")[:_STARTS]]
            if effort == Effort.EXCHANGES:
                ends = np.array(
                    [self._climbed(arm, directions, program, start, deadline) for start in starts]
                )
            else:
                share = deadline.share(len(limits) - arm) if effort == Effort.PROOF else deadline.root_only()
                best, search = self._searched(program, starts[0], share, self.question.gap / 2)
                ends = best[None]
                searches[arm] = search
                tops[arm] = scale * np.exp(-search.tree.floor) if search else math.nan
            found.append(ends[self._gains(arm, directions, ends) > least])
        proven = None if effort == Effort.EXCHANGES else self.ceilings(directions, tops, tuple(searches))
        return np.vstack(found), proven

    def common_program(self, program: Program) -> Program:
        """With the arms' shares as they are enrolled."""
        shares = self.question.shares
        weight = np.tensordot(shares, [self.reduction.block_shares(arm) for arm in range(len(shares))], 1)
        return program._replace(blocks=program.blocks._replace(weight=weight[None]))

    def common(self, deadline: Deadline, gap: float) -> tuple[Array, Common | None]:
        program = self.common_program(self.searchable)
        best, search = self._searched(program, self.first(1)[0], deadline, gap)
        # A saved proof for maximin needs references, and those of an allocation are no common schedules.
        proven = search and program.pool.smooth and Common(np.array([search.tree.floor]), (search,))
        return best[None], proven or None
