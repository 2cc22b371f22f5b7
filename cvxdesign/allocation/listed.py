"""Candidates that are few enough to be listed. Each one's gain, or loss, is then simply computed."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ..support import linalg
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import ROUNDOFF
from .arm_rows import InformationRoots
from .candidates import Candidates, PricedSchedules, PricingEffort, SingleSchedules
from .listing import Listing
from .outside_bounds import COVARIANCE_ROUNDING_FACTOR, GainCeilings, SingleScheduleFloors
from .question import Question
from .reduction import Reduction

# These were found by trial. They change the speed, and never what a bound proves.
#: A pass over the list goes in batches of about this many numbers, which bounds its memory.
_BATCH_NUMBERS = 2**21
#: The roots of all columns are kept from one pass to the next if they take at most this many numbers.
_MOST_KEPT_NUMBERS = 3e7
#: A pass proposes this many of the best schedules of all.
_BEST = 12
#: Neighbours in the list are much alike, so it also proposes the best in each of this many stretches.
_STRETCHES = 32

#: The roots of some consecutive schedules of the list, with an entry for each arm.
_Batch = list[InformationRoots]


class ListedCandidates(Candidates):
    """The schedules of a list. Each has its own row in the ceilings or floors."""

    def __init__(self, question: Question, reduction: Reduction, listing: Listing, offered: Array) -> None:
        """`offered` (schedules, arms) says which arms may follow each schedule of the list."""
        super().__init__(question, reduction)
        self._listing = listing
        self._offered = offered
        self._hash_weights: Array = np.random.default_rng(0).integers(2**62, size=self.region.lower.shape[1:])
        self._hashes = self._hashed(listing)

    def under(self, reduction: Reduction) -> Candidates:
        candidates = copy.copy(self)
        candidates.reduction = reduction
        if reduction.base.blocks is not self.reduction.base.blocks:  # the roots are those of other models
            vars(candidates).pop("_kept_batches", None)
        return candidates

    def first_pool(self, most: int) -> Array:
        count = len(self._offered)
        if count <= most:
            return self._schedules_at(np.arange(count))
        first_of_each_arm = self._offered.argmax(axis=0)
        return self._schedules_at(np.unique(first_of_each_arm))

    def allowed(self, pool: Array) -> Array:
        if self.question.offer is None:
            return super().allowed(pool)
        positions = self._positions(pool)
        is_listed = positions >= 0
        return self._offered[positions] & is_listed[:, None]

    def outside(self, pool: Array) -> Array:
        return ~np.isin(np.arange(len(self._offered)), self._positions(pool))

    def lowest(self, scores: Array, most: int, below: float = np.inf) -> Array:
        return self._schedules_at(_lowest_positions(scores, most, below))

    def priced(
        self, directions: Array, pool: Array, thresholds: Array, effort: PricingEffort, deadline: Deadline
    ) -> PricedSchedules:
        ceilings = self.ceilings(directions)
        chosen: list[int] = []
        for shortfalls in (thresholds - ceilings.gains).T:  # one arm at a time
            best_by_stretch = _lowest_in_each_stretch(shortfalls)
            chosen.extend(best_by_stretch[shortfalls[best_by_stretch] < 0])
            chosen.extend(_lowest_positions(shortfalls, _BEST, below=0))
        return PricedSchedules(self._schedules_at(np.unique(chosen).astype(int)), ceilings)

    def single_schedules(self, deadline: Deadline, gap: float) -> SingleSchedules:
        floors = self.floors()
        return SingleSchedules(self.lowest(floors.log_losses, _BEST), floors)

    def ceilings(self, directions: Array) -> GainCeilings:
        """The gain of every column under the witness `directions`."""
        witness = directions[0]
        witness_sizes = linalg.squares(witness).sum(axis=-1)
        gains_by_batch = []
        squared_term_size = 0.0
        covariance_rounding = 0.0
        for batch in self._batches():
            gains_by_arm = []
            for roots in batch:
                rows = roots.rows
                scenarios, schedules, _, parameters = rows.shape
                by_column = (scenarios, schedules, -1)
                along_witness = rows.reshape(scenarios, -1, parameters) @ witness
                gains_by_arm.append(linalg.squares(along_witness.reshape(by_column)).sum(axis=0))
                root_sizes = linalg.squares(rows.reshape(by_column))
                squared_term_size = max(squared_term_size, (witness_sizes @ root_sizes).max())
                covariance_rounding = max(covariance_rounding, roots.covariance_rounding)
            gains_by_batch.append(gains_by_arm)
        # A gain that could not be computed may be anything.
        gains = np.nan_to_num(np.hstack(gains_by_batch).T, nan=np.inf, posinf=np.inf)
        return GainCeilings(
            directions=directions,
            gains=np.where(self._offered, gains, -np.inf),
            term_size=float(np.sqrt(squared_term_size)),
            covariance_rounding=covariance_rounding,
        )

    def floors(self) -> SingleScheduleFloors:
        """A floor on each schedule's log loss if all subjects follow it; infinite unless all arms may."""
        log_losses = np.hstack([self._batch_floors(batch) for batch in self._batches()])
        return SingleScheduleFloors(np.where(self._offered.all(axis=1), log_losses, np.inf))

    def _batch_floors(self, batch: _Batch) -> Array:
        """The log losses of a batch of single schedules, lowered by all that rounding can have added.

        Each M gets a ridge that is larger than its rounding errors. That makes it regular, and can only lower
        the loss.
        """
        base = self.reduction.base
        by_arm = [linalg.gram(roots.rows.mT) for roots in batch]
        information = np.einsum("g,gkcpq->ckpq", self.question.shares, by_arm, order="C")
        trace = linalg.diagonal(information).sum(axis=-1)
        parameters = base.spare.shape[-1]
        ridge = ROUNDOFF * parameters * trace[..., None]
        linalg.diagonal(information)[...] += ridge + base.spare

        by_scenario, _ = base.measure.loss(linalg.inverse_root(information) @ base.targets, base.width)
        by_scenario = np.where(trace == 0, np.inf, by_scenario)
        pooled, _ = base.pool.combine(by_scenario, base.weights)
        rounded_down = pooled * (1 - ROUNDOFF * np.sign(pooled))
        floors = np.fmax(rounded_down, -np.inf)  # NaN proves nothing
        covariance_rounding = max(roots.covariance_rounding for roots in batch)
        return floors - COVARIANCE_ROUNDING_FACTOR * covariance_rounding

    def _batches(self) -> Iterable[_Batch]:
        """The roots of all columns, in the order of the list."""
        return self._kept_batches or self._computed_batches()

    @functools.cached_property
    def _kept_batches(self) -> list[_Batch] | None:
        """All the batches, or None if they are too large to keep."""
        one_column = self.reduction.roots(0, self._listing.at(slice(1))).rows
        if one_column.size * self._offered.size > _MOST_KEPT_NUMBERS:
            return None
        return list(self._computed_batches())

    def _computed_batches(self) -> Iterator[_Batch]:
        count, arm_count = self._offered.shape
        numbers_per_schedule = arm_count * self.reduction.numbers_per_column(self._listing.visits)
        batch_size = max(1, _BATCH_NUMBERS // numbers_per_schedule)
        for start in range(0, count, batch_size):
            schedules = self._listing.at(slice(start, start + batch_size))
            yield [self.reduction.roots(arm, schedules) for arm in range(arm_count)]

    def _schedules_at(self, positions: Array) -> Array:
        """The pool of the schedules at these positions in the list."""
        return self._listing.at(positions).designs(self.region)

    def _positions(self, pool: Array) -> Array:
        """Each schedule's position in the list; −1 if it has none. Hashes narrow the list down first."""
        pool_hashes = self._hashed(Listing.of(pool, self.region.totals))
        matches = np.flatnonzero(np.isin(self._hashes, pool_hashes))
        position_of = dict(zip(map(bytes, self._schedules_at(matches)), matches.tolist(), strict=True))
        # Adding 0.0 gives floats without negative zeros, so that equal schedules have equal bytes.
        return np.array([position_of.get(bytes(schedule), -1) for schedule in pool + 0.0], dtype=int)

    def _hashed(self, listing: Listing) -> Array:
        """A whole number for each schedule, which others are unlikely to share. The sums may overflow."""
        return (self._hash_weights[listing.places] * listing.counts).sum(axis=1)


def _lowest_positions(scores: Array, most: int, below: float) -> Array:
    """The positions of at most `most` scores that are below a value, from the lowest score up."""
    positions = np.flatnonzero(scores < below)
    if len(positions) > most:
        lowest = np.argpartition(scores[positions], most)[:most]
        positions = np.sort(positions[lowest])
    return positions[np.argsort(scores[positions], kind="stable")]


def _lowest_in_each_stretch(scores: Array) -> Array:
    """The position of the lowest score in each of some equally long stretches of the list."""
    ends = np.unique(np.linspace(0, len(scores), _STRETCHES + 1).astype(int))
    return np.array([start + scores[start:stop].argmin() for start, stop in itertools.pairwise(ends)])
