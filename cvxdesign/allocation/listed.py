"""Candidates that are few enough to be priced one by one."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..support import linalg, stacks
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import ROUNDOFF
from .candidates import Candidates, Effort
from .listing import Listing
from .outside_bounds import BLURS, Common, Gains
from .question import Question
from .reduction import Reduction

# These were found by trial. They change the speed, and never what a bound proves.
#: A pass over the list goes in parts of about this many numbers. Up to the second number, its rows are kept.
_PART, _KEPT = 2**21, 3e7
#: A pass offers the best schedule in each of so many stretches of the list, and so many of the best of all.
_STRETCHES, _BEST = 32, 12

#: For a stretch of the list: each arm's rows, with their covariance_rounding.
Part = list[tuple[Array, float]]


class Listed(Candidates):
    def __init__(self, question: Question, reduction: Reduction, listing: Listing, offered: Array) -> None:
        super().__init__(question, reduction)
        self.listing = listing
        self.offered = offered
        self._code: Array = np.random.default_rng(0).integers(2**62, size=self.region.lower.shape[1:])
        self._keys = self._key(listing)

    def under(self, reduction: Reduction) -> Candidates:
        found = copy.copy(self)
        found.reduction = reduction
        if reduction.base.blocks is not self.reduction.base.blocks:
            vars(found).pop("_kept", None)
        return found

    def _key(self, listing: Listing) -> Array:
        """A hash, whose sums may overflow."""
        return (self._code[listing.places] * listing.counts).sum(axis=1)

    def _designs(self, index: Array) -> Array:
        return stacks.select(self.listing, index).designs(self.region)

    def _places(self, pool: Array) -> Array:
        """Each schedule's place in the list; −1 if it has none."""
        near = np.flatnonzero(np.isin(self._keys, self._key(Listing.of(pool, self.region.totals))))
        known = dict(zip(map(bytes, self._designs(near)), near.tolist(), strict=True))
        return np.array([known.get(bytes(design), -1) for design in pool + 0.0], dtype=int)

    def first(self, most: int) -> Array:
        few = len(self.offered) <= most
        return self._designs(np.arange(len(self.offered)) if few else np.unique(self.offered.argmax(axis=0)))

    def allowed(self, pool: Array) -> Array:
        if self.question.offer is None:
            return super().allowed(pool)
        places = self._places(pool)
        return self.offered[places] & (places >= 0)[:, None]

    def outside(self, pool: Array) -> Array:
        return ~np.isin(np.arange(len(self.offered)), self._places(pool))

    def lowest(self, scores: Array, most: int, below: float = np.inf) -> Array:
        return self._designs(_least(scores, most, below))

    def _parts(self) -> Iterator[Part]:
        (count, arms) = self.offered.shape
        visits = self.listing.places.shape[1]
        step = max(1, _PART // (arms * self.reduction.numbers(visits)))
        for start in range(0, count, step):
            part = Listing(*(each[start : start + step] for each in self.listing))
            yield [self.reduction.rows(arm, part) for arm in range(arms)]

    @functools.cached_property
    def _kept(self) -> list[Part] | None:
        one = self.reduction.rows(0, stacks.select(self.listing, [0]))[0]
        return list(self._parts()) if one.size * self.offered.size <= _KEPT else None

    def gains(self, directions: Array) -> Gains:
        gains = []
        sizes = linalg.squares(directions[0]).sum(axis=-1)
        length = 0.0
        covariance_rounding = 0.0
        for part in self._kept or self._parts():
            by_arm = []
            for rows, own in part:
                shape = *rows.shape[:2], -1
                along = rows.reshape(len(rows), -1, rows.shape[-1]) @ directions[0]
                by_arm.append(linalg.squares(along.reshape(shape)).sum(axis=0))
                length = max(length, (sizes @ linalg.squares(rows.reshape(shape))).max())
                covariance_rounding = max(covariance_rounding, own)
            gains.append(by_arm)
        each = np.nan_to_num(np.hstack(gains).T, nan=np.inf, posinf=np.inf)
        return Gains(
            directions, np.where(self.offered, each, -np.inf), float(np.sqrt(length)), covariance_rounding
        )

    def priced(
        self, directions: Array, pool: Array, limits: Array, effort: Effort, deadline: Deadline
    ) -> tuple[Array, Gains | None]:
        found = self.gains(directions)
        chosen = []
        for short in (limits - found.each).T:
            ends = np.unique(np.linspace(0, len(short), _STRETCHES + 1).astype(int))
            best = np.array([a + short[a:b].argmin() for a, b in itertools.pairwise(ends)])
            chosen += [*best[short[best] < 0], *_least(short, _BEST, 0)]
        return self._designs(np.unique(chosen).astype(int)), found

    def floors(self) -> Common:
        """A ridge that is larger than the rounding in M makes it regular, and can only lower the loss."""
        base = self.reduction.base
        floors = []
        for part in self._kept or self._parts():
            by_arm = [linalg.gram(rows.mT) for rows, _ in part]
            information = np.einsum("g,gkcpq->ckpq", self.question.shares, by_arm, order="C")
            trace = linalg.diagonal(information).sum(axis=-1)
            linalg.diagonal(information)[...] += (
                ROUNDOFF * base.spare.shape[-1] * trace[..., None] + base.spare
            )
            logs = base.measure.loss(linalg.inverse_root(information) @ base.targets, base.width)[0]
            pooled = base.pool.combine(np.where(trace == 0, np.inf, logs), base.weights)[0]
            floors.append(
                np.fmax(pooled * (1 - ROUNDOFF * np.sign(pooled)), -np.inf) - BLURS * max(b for _, b in part)
            )
        return Common(np.where(self.offered.all(axis=1), np.hstack(floors), np.inf))

    def common(self, deadline: Deadline, gap: float) -> tuple[Array, Common | None]:
        found = self.floors()
        return self.lowest(found.each, _BEST), found


def _least(scores: Array, most: int, below: float) -> Array:
    """The places of at most so many of the lowest scores, in their order."""
    index = np.flatnonzero(scores < below)
    if len(index) > most:
        index = np.sort(index[np.argpartition(scores[index], most)[:most]])
    return index[np.argsort(scores[index], kind="stable")]
