"""The information of one subject on a schedule, as a matrix R with R'R equal to it.

At the schedule's visits, let A hold the regressors, Σ the covariance of the random effects, and d the
precision of each visit's mean score. With H = diag(√d) and the Cholesky factor G of I + HΣH, the *whitening*
G⁻¹H makes the mean scores independent with the variance 1. A subject who comes to every visit has R = G⁻¹HA.

G is triangular, so a subject who drops out has the leading rows of that same matrix. If the share q_j is
still present at visit j, then R = diag(√q)·G⁻¹HA, and one factorisation serves all patterns of dropout. Such
a set of subjects is a *staircase*, as in `model/attendance.py`. Where subjects return after a missed visit,
each pattern is a staircase of its own, with d = 0 at the visits that it misses. Information adds, so the rows
of all staircases are stacked.

Variance parameters add further rows, as in `study/variances.py`. If V_a is the derivative of the mean scores'
covariance by parameter a, their information is ½ tr(E_a E_b) with E_a = G⁻¹H·V_a·HG⁻ᵀ. So each entry in the
lower triangle of E gives a row, and one more row holds what the scatter within visits tells about the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arms import Arms, attendance_of
from ..model.blocks import Blocks
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.linalg import EPS
from .listing import Listing


class InformationRoots(NamedTuple):
    """The matrices R of some schedules in one arm."""

    rows: Array  # (K, schedules, rows, p), in working coordinates
    covariance_rounding: float  # how much a rounding error in Σ can change any R'R, relatively


class Staircase(NamedTuple):
    """Subjects of one arm who share a factorisation, under each scenario."""

    block: Array  # (K,): the block of the longest pattern, which has the visits of all the others
    present: Array  # (K, J): q, as a share of the arm's enrolled subjects
    most_present: Array  # (K,): an upper bound on q; 1 under dropout, and otherwise the pattern's weight

    def at_visits(self, values: Array, listing: Listing) -> Array:
        """From values (1, K, B, J, ...) to those at each schedule's visits, (K, schedules, visits, ...)."""
        scenarios = np.arange(values.shape[1])
        return values[0, scenarios, self.block][:, listing.places]


class VarianceDerivatives(NamedTuple):
    """How one arm's scores depend on the m variance parameters, under each scenario."""

    covariance: Array  # (K, m, J, J): the derivatives of Σ
    log_error: Array  # (K, m): those of the log of the error variance
    to_working: Array  # (K, m, p): turns a row over the variance parameters into one in working coordinates
    to_stated: Array  # (K, m, p): and into one in the user's parameters


class _Whitening(NamedTuple):
    matrices: Array  # G⁻¹H, (K, schedules, visits, visits)
    covariance_rounding: float


class ArmRows(NamedTuple):
    """What gives one arm's schedules their rows. The methods take the `blocks` of a common schedule.

    All methods order the rows alike: those of the mean for each staircase, and then those of the variances.
    """

    block_shares: Array  # (K, B): each block's share of the arm's enrolled subjects; 0 for other arms' blocks
    staircases: tuple[Staircase, ...]
    variances: VarianceDerivatives | None = None  # None unless the variance parameters count

    def only(self, scenario: int) -> ArmRows:
        """The same under one of the scenarios."""
        return ArmRows(
            self.block_shares[[scenario]],
            tuple(stacks.select(staircase, [scenario]) for staircase in self.staircases),
            stacks.select(self.variances, [scenario]),
        )

    def roots(self, blocks: Blocks, listing: Listing) -> InformationRoots:
        """R for each scenario and schedule."""
        for_mean = []
        for_variances = []
        roundings = []
        for staircase in self.staircases:
            whitening = _whitening(blocks, staircase, listing)
            roundings.append(whitening.covariance_rounding)
            regressors = staircase.at_visits(blocks.regressors, listing)
            root_of_present = np.sqrt(staircase.present[:, listing.places])[..., None]
            for_mean.append(root_of_present * (whitening.matrices @ regressors))
            if self.variances is not None:
                rows = _variance_rows(blocks, staircase, listing, whitening, self.variances)
                for_variances.append(rows @ self.variances.to_working[:, None])
        return InformationRoots(_stacked(for_mean + for_variances), float(np.max(roundings)))

    def stated_rows(self, blocks: Blocks, listing: Listing, jacobians: Array) -> Array:
        """Rows in the user's parameters that span what R does, and so decide what is estimable.

        For the mean, they are the rows of the `jacobians` (1, K, B, J, p) at the visits that anyone attends.
        These are exact, which whitened rows would not be.
        """
        for_mean = []
        for_variances = []
        for staircase in self.staircases:
            attended = (staircase.present[:, listing.places] > 0) & (listing.counts > 0)
            for_mean.append(np.where(attended[..., None], staircase.at_visits(jacobians, listing), 0))
            if self.variances is not None:
                whitening = _whitening(blocks, staircase, listing)
                rows = _variance_rows(blocks, staircase, listing, whitening, self.variances)
                for_variances.append(rows @ self.variances.to_stated[:, None])
        return _stacked(for_mean + for_variances)

    def error_rows(self, blocks: Blocks, listing: Listing, errors: Array) -> Array:
        """Bounds on the errors in R's rows for the mean, from the `errors` (1, K, B, J, p) of A."""
        by_staircase = []
        for staircase in self.staircases:
            whitening = _whitening(blocks, staircase, listing)
            whitened = np.abs(whitening.matrices) @ staircase.at_visits(errors, listing)
            by_staircase.append(np.sqrt(staircase.most_present)[:, None, None, None] * whitened)
        return _stacked(by_staircase)


def rows_of_arms(blocks: Blocks, scenarios: Sequence[Arms], arm_count: int) -> list[ArmRows]:
    """The first `arm_count` arms of these scenarios, without their variance parameters.

    Rows must stack over scenarios and arms, so empty staircases fill up those that have fewer than others.
    """
    runs = [[_block_runs(arms, arm) for arms in scenarios] for arm in range(arm_count)]
    most = max(len(of_scenario) for of_arm in runs for of_scenario in of_arm)
    rows_by_arm = []
    for arm, runs_of_arm in enumerate(runs):
        # Subjects who never come are enrolled too, but have no block. So the blocks' weights need not add up
        # to the arm's share.
        arm_share = np.array([arms.shares[arm] for arms in scenarios])[:, None]
        filled_up = [_filled_up(of_scenario, most) for of_scenario in runs_of_arm]
        staircases = tuple(
            _staircase(blocks, by_scenario, arm_share) for by_scenario in zip(*filled_up, strict=True)
        )
        first = np.array([of_scenario[0].first for of_scenario in runs_of_arm])
        last = np.array([of_scenario[-1].last for of_scenario in runs_of_arm])
        rows_by_arm.append(ArmRows(_weights_between(blocks, first, last) / arm_share, staircases))
    return rows_by_arm


class _BlockRun(NamedTuple):
    """The consecutive blocks that make up one staircase in one scenario."""

    first: int
    last: int
    most_present: float


def _block_runs(arms: Arms, arm: int) -> list[_BlockRun]:
    """One arm's staircases. A scenario has a block for each pattern of attendance, arm after arm."""
    attendance = attendance_of(arms.models[arm])
    first = sum(arms.patterns[:arm])
    if attendance.nested:
        return [_BlockRun(first, first + len(attendance.weights) - 1, most_present=1.0)]
    return [_BlockRun(block, block, weight) for block, weight in enumerate(attendance.weights, first)]


def _filled_up(runs: list[_BlockRun], length: int) -> list[_BlockRun]:
    """The runs, followed by empty ones up to this length. Those have no subjects, and give rows of zeros."""
    last = runs[-1].last
    empty = _BlockRun(first=last + 1, last=last, most_present=0.0)
    return runs + [empty] * (length - len(runs))


def _staircase(blocks: Blocks, by_scenario: Sequence[_BlockRun], arm_share: Array) -> Staircase:
    """The staircase that has one run of blocks in each scenario. `arm_share` is (K, 1)."""
    first = np.array([run.first for run in by_scenario])
    last = np.array([run.last for run in by_scenario])
    comes = blocks.precision[0] > 0
    present = np.einsum("kb,kbj->kj", _weights_between(blocks, first, last), comes) / arm_share
    return Staircase(last, present, np.array([run.most_present for run in by_scenario]))


def _weights_between(blocks: Blocks, first: Array, last: Array) -> Array:
    """The weights (K, B) of each scenario's blocks from `first` to `last`, and 0 for its other blocks."""
    block = np.arange(blocks.weight.shape[-1])
    between = (first[:, None] <= block) & (block <= last[:, None])
    return np.where(between, blocks.weight[0], 0)


def _whitening(blocks: Blocks, staircase: Staircase, listing: Listing) -> _Whitening:
    """G⁻¹H for each scenario and schedule. The blocks' nugget counts in d, so that Σ is just LL'."""
    item_precision = staircase.at_visits(blocks.precision, listing) * listing.counts
    nugget = staircase.at_visits(blocks.nugget, listing)
    root_of_d = np.sqrt(item_precision / (1 + nugget * item_precision))

    covariance = _covariance_at_visits(blocks, staircase, listing)
    covariance *= root_of_d[..., :, None] * root_of_d[..., None, :]
    linalg.diagonal(covariance)[...] += 1  # it is I + HΣH from here on
    covariance_rounding = EPS * linalg.diagonal(covariance).sum(axis=-1).max()
    return _Whitening(linalg.inverse_root(covariance) * root_of_d[..., None, :], covariance_rounding)


def _covariance_at_visits(blocks: Blocks, staircase: Staircase, listing: Listing) -> Array:
    """Σ at each schedule's visits, as a new array (K, schedules, visits, visits)."""
    visited, positions = np.unique(listing.places, return_inverse=True)
    positions = positions.reshape(listing.places.shape)
    factors = np.array([blocks.factor_of(0, k, block)[visited] for k, block in enumerate(staircase.block)])
    # Either Σ is formed once for all visited points, or once for each schedule: whichever has fewer entries.
    if len(visited) ** 2 < listing.size * listing.visits**2:
        return linalg.gram(factors)[:, positions[:, :, None], positions[:, None, :]]
    return linalg.gram(factors[:, positions])


def _variance_rows(
    blocks: Blocks,
    staircase: Staircase,
    listing: Listing,
    whitening: _Whitening,
    derivatives: VarianceDerivatives,
) -> Array:
    """One staircase's rows for the variance parameters, as (K, schedules, rows, m)."""
    places = listing.places
    present = staircase.present[:, places]
    log_error = derivatives.log_error[..., None]

    # V_a is (K, m, schedules, visits, visits). The error adds σ²/n to the variance of a mean of n items.
    V = derivatives.covariance[:, :, places[:, :, None], places[:, None, :]]
    item_precision = staircase.at_visits(blocks.precision, listing) * listing.counts
    infinite_without_items = np.where(item_precision > 0, item_precision, np.inf)
    linalg.diagonal(V)[...] += log_error[..., None] / infinite_without_items[:, None]

    # An entry of E needs those who stay to the later of its two visits. In ½ tr(E_a E_b), an entry below the
    # diagonal stands for two, and one on the diagonal keeps the ½.
    later, earlier = np.tril_indices(listing.visits)
    whiten = whitening.matrices[:, None]
    between_visits = (whiten @ V @ whiten.mT)[..., later, earlier]
    between_visits *= np.sqrt(present[..., later] / np.where(later == earlier, 2, 1))[:, None]

    # The scatter of n items about their mean has the information (n − 1)/2 on the log of the error variance.
    freedom = (present * np.maximum(listing.counts - 1, 0)).sum(axis=-1)
    within_visits = np.sqrt(freedom / 2)[:, None] * log_error
    return np.moveaxis(np.concatenate([between_visits, within_visits[..., None]], axis=-1), 1, -1)


def _stacked(parts: list[Array]) -> Array:
    """The rows of several arrays (K, schedules, rows, p) below each other. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
