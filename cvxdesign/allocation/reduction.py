"""Schedules as design points.

A subject of arm g on the schedule n has the information R'R. With H = diag(√d) at the visits, the Cholesky
factor G of I + HΣH and the retention q, the rows of R are those of diag(√q)·G⁻¹HA. Information adds over
subjects, so an allocation is a design on *columns*, which are pairs of a schedule and an arm. Its blocks are
the rows of R, and have no random effects. Variance parameters add the entries of G⁻¹H·V_a·HG⁻ᵀ as rows.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays.program import Program, build
from ..criteria.base import Criterion
from ..model import memory
from ..model.arms import Arms
from ..model.blocks import Blocks, padded
from ..model.linear import Regressors
from ..model.model import Model, Scenario, arms_of
from ..model.several import AnyModel, measures_once, scenarios_of, with_scenarios
from ..study.variances import VarianceInformation, variance_slopes
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.linalg import EPS
from .listing import Listing

#: Rows of variance parameters are floats, so a rank is decided no more finely than this.
_FLOAT_RANK = 1e-11


class WithVariances(Scenario):
    """A scenario whose parameters go on with those of its variances.

    Each of these is the level of one further arm. That gives it a working coordinate, and is never a column.
    """

    scenario: Scenario
    _names: tuple[str, ...]
    _joint: Arms

    def __init__(self, scenario: Scenario) -> None:
        arms = arms_of(scenario)
        times = scenario.times
        full = VarianceInformation(scenario, np.full(len(times), 1.0 if measures_once(scenario) else 2.0))
        # In these units, they are about as well determined as the means are.
        spread = np.mean([np.mean(arm.variances) for arm in full.arms])
        units = np.sqrt(np.diag(full.matrix) * spread)
        levels = [Model(Regressors(np.full((len(times), 1), unit or 1.0)), times) for unit in units]
        places = [[arms.size + k] for k in range(len(levels))]
        self.scenario = scenario
        self.times = times
        self._names = (*scenario.parameters, *full.names)
        shares = *arms.shares, *[1.0] * len(levels)
        self._joint = Arms((*arms.models, *levels), object(), shares, (*arms.columns, *places))

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._names

    def _arms(self) -> Arms:
        return self._joint

    def _with(self, changes: Mapping[str, float]) -> WithVariances:
        return WithVariances(self.scenario.replace(changes))


class _Spread(NamedTuple):
    """One arm's variance parameters, under each scenario."""

    slopes: Array  # (K, q, J, J), of Σ
    errors: Array  # (K, q): 1/unit for the error variance, else 0
    working: Array  # (K, q, p): the way to working coordinates
    stated: Array  # (K, q, p): and to the user's


class _Arm(NamedTuple):
    """One arm, under each scenario."""

    first: Array  # (K,): the first of its blocks
    last: Array  # (K,): the block that stays longest
    share: Array  # (K,)
    present: Array  # (K, J)
    spread: _Spread | None


class Reduction:
    """One problem's columns. `base` is the program of a common schedule, whose coordinates they keep."""

    def __init__(self, model: AnyModel, criterion: Criterion, variances: bool) -> None:
        own = scenarios_of(model)[0]
        self.model = with_scenarios(model, WithVariances) if variances else model
        self.base = build([self.model], [criterion])
        self.variances = variances
        self.arms = [self._arm(own, arm, variances) for arm in range(len(arms_of(own[0]).models))]

    def _arm(self, own: tuple[Scenario, ...], arm: int, variances: bool) -> _Arm:
        blocks = self.base.blocks
        every = scenarios_of(self.model)[0]
        ends = [np.cumsum([0, *arms_of(scenario).patterns]) for scenario in every]
        first, after = np.array([each[arm : arm + 2] for each in ends]).T
        weight = blocks.weight[0] * _between(blocks, first, after - 1)
        # Subjects who leave before the first time are enrolled too, but have no block.
        share = np.array([arms_of(scenario).shares[arm] for scenario in every])
        present = np.einsum("kb,kbj->kj", weight, blocks.precision[0] > 0) / share[:, None]
        spreads = []
        for k, scenario in enumerate(own if variances else ()):
            names, by_arm = variance_slopes(scenario)
            slopes = np.zeros((len(names), *[len(scenario.times)] * 2))
            errors = np.zeros(len(names))
            for place, slope in by_arm[arm].items():
                (errors if np.ndim(slope) == 0 else slopes)[place] = slope
            levels = np.array(
                [model.curve.jacobian(model.times)[0] for model in arms_of(every[k]).models[-len(names) :]]
            )
            working = blocks.regressors[0, k, ends[k][-len(names) - 1 : -1], 0] / levels
            stated = np.eye(len(names), working.shape[1], len(scenario.parameters))
            spreads.append([each[None] for each in (slopes, errors, working, stated)])
        spread = _Spread(*map(padded, zip(*spreads, strict=True))) if spreads else None
        return _Arm(first, after - 1, share, present, spread)

    def only(self, scenario: int) -> Reduction:
        """The same for one scenario, as a problem of its own."""
        found = copy.copy(self)
        found.base = stacks.take(self.base.apart(), [scenario])
        found.model = scenarios_of(self.model)[0][scenario]
        found.arms = [stacks.select(arm, [scenario]) for arm in self.arms]
        return found

    def weighed(self, weights: Array) -> Reduction:
        """The same with maximin's references."""
        found = copy.copy(self)
        found.base = self.base._replace(weights=weights)
        return found

    def block_shares(self, arm: int) -> Array:
        """Each block's share of one arm's subjects, (K, B)."""
        own = self.arms[arm]
        blocks = self.base.blocks
        return blocks.weight[0] * _between(blocks, own.first, own.last) / own.share[:, None]

    def numbers(self, visits: int) -> int:
        """About how many floats one column takes while its rows are found."""
        (_, scenarios, size, _) = self.base.targets.shape
        spread = self.arms[0].spread
        squares = 5 + (0 if spread is None else 3 * spread.errors.shape[1] + size)
        return scenarios * visits * (squares * visits + 3 * size)

    def _at(self, arm: int, values: Array, places: Array) -> Array:
        """Values (1, K, B, J, ...) at each schedule's visits, (K, schedules, visits, ...)."""
        return values[0, np.arange(values.shape[1]), self.arms[arm].last][:, places]

    def _whitening(self, arm: int, listing: Listing) -> tuple[Array, Array]:
        """G⁻¹H, and how much a rounding error in Σ can change it, relatively."""
        blocks = self.base.blocks
        (places, counts) = listing
        raw = self._at(arm, blocks.precision, places) * counts
        root = np.sqrt(raw / (1 + self._at(arm, blocks.nugget, places) * raw))
        used, where = np.unique(places, return_inverse=True)
        factors = np.array([blocks.factor_of(0, k, b)[used] for k, b in enumerate(self.arms[arm].last)])
        where = where.reshape(places.shape)
        if len(used) ** 2 < places.size * places.shape[1]:
            inner = linalg.gram(factors)[:, where[:, :, None], where[:, None, :]]
        else:
            inner = linalg.gram(factors[:, where])
        inner *= root[..., :, None] * root[..., None, :]
        linalg.diagonal(inner)[...] += 1
        return linalg.inverse_root(inner) * root[..., None, :], EPS * linalg.diagonal(inner).sum(
            axis=-1
        ).max()

    def rows(self, arm: int, listing: Listing) -> tuple[Array, float]:
        """R for each scenario and schedule, (K, schedules, rows, p), and the relative error of R'R."""
        whiten, covariance_rounding = self._whitening(arm, listing)
        own = self.arms[arm]
        regressors = self._at(arm, self.base.blocks.regressors, listing.places)
        rows = np.sqrt(own.present[:, listing.places])[..., None] * (whiten @ regressors)
        if own.spread is not None:
            rows = np.concatenate(
                [rows, self._of_variances(arm, listing, whiten) @ own.spread.working[:, None]], 2
            )
        return rows, float(covariance_rounding)

    def _of_variances(self, arm: int, listing: Listing, whiten: Array) -> Array:
        """The rows for the variance parameters, as in `study/variances.py`."""
        (_, _, _, present, spread) = self.arms[arm]
        (places, counts) = listing
        assert spread is not None
        slopes = spread.slopes[:, :, places[:, :, None], places[:, None, :]]
        raw = self._at(arm, self.base.blocks.precision, places) * counts
        present = present[:, places]
        linalg.diagonal(slopes)[...] += (
            spread.errors[..., None, None] / np.where(raw > 0, raw, np.inf)[:, None]
        )
        i, j = np.tril_indices(places.shape[1])
        entries = (whiten[:, None] @ slopes @ whiten[:, None].mT)[..., i, j]
        entries *= np.sqrt(present[..., i] / np.where(i == j, 2, 1))[:, None]
        within = (
            np.sqrt((present * np.maximum(counts - 1, 0)).sum(axis=-1) / 2)[:, None]
            * spread.errors[..., None]
        )
        return np.moveaxis(np.concatenate([entries, within[..., None]], axis=-1), 1, -1)

    def program(self, listing: Listing, units: float, totals: int = 0) -> tuple[Program, float]:
        """The design problem of `units` subjects, and the relative error of its M.

        Its points are `totals` that give no information, the columns by schedule and then by arm, and a last
        one whose information is a multiple of I. That one gets no subjects, so it only serves as a ridge.
        """
        base = self.base
        arms = range(len(self.arms))
        count, visits = listing.places.shape
        memory.require(3 * count * len(arms) * self.numbers(visits), "The schedules", "Give fewer schedules")
        found, roundings = zip(*(self.rows(arm, listing) for arm in arms), strict=True)
        size = base.targets.shape[-2]
        unit = _unit(base.blocks)

        def by_point(parts: list[Array]) -> Array:
            rows = np.stack(parts, axis=2).reshape(len(parts[0]), -1, *parts[0].shape[2:])
            extra = max(size, found[0].shape[2]) - rows.shape[2]
            return np.pad(np.swapaxes(rows, 1, 2), [(0, 0), (0, extra), (totals, 1), (0, 0)])[None].copy()

        regressors = by_point([rows / np.sqrt(unit) for rows in found])
        regressors[0, :, :size, -1] = np.eye(size) * (1 - base.spare[0, :, None]) / np.sqrt(base.points)
        shape = regressors.shape[:-1]
        precision = np.where(np.arange(shape[-1]) < totals, 0, np.full(shape, unit / units))
        blocks = Blocks(np.ones(shape[:-1]), regressors, precision, np.zeros(shape), np.zeros((*shape, 0)))
        stated = base.stated
        derivative_errors = base.derivative_errors
        if stated is not None:
            jacobians = by_point([self._stated(arm, listing) for arm in arms])
            floats = _FLOAT_RANK * self.variances
            stated = stated._replace(jacobians=jacobians, tolerance=np.maximum(stated.tolerance, floats))
        if derivative_errors is not None:
            errors = [
                np.abs(self._whitening(arm, listing)[0])
                @ self._at(arm, derivative_errors.regressors, listing.places)
                for arm in arms
            ]
            derivative_errors = derivative_errors._replace(regressors=by_point(errors) / np.sqrt(unit))
        return base._replace(blocks=blocks, stated=stated, derivative_errors=derivative_errors), max(
            roundings
        )

    def _stated(self, arm: int, listing: Listing) -> Array:
        """Rows in the user's parameters that span what R does. The Jacobian's own are exact."""
        own = self.arms[arm]
        stated = self.base.stated
        assert stated is not None
        seen = (own.present[:, listing.places] * listing.counts > 0)[..., None]
        rows = np.where(seen, self._at(arm, stated.jacobians, listing.places), 0)
        if own.spread is None:
            return rows
        more = self._of_variances(arm, listing, self._whitening(arm, listing)[0]) @ own.spread.stated[:, None]
        return np.concatenate([rows, more], axis=2)


def _between(blocks: Blocks, first: Array, last: Array) -> Array:
    each = np.arange(blocks.weight.shape[-1])
    return (first[:, None] <= each) & (each <= last[:, None])


def _unit(blocks: Blocks) -> float:
    """The mean precision of a single score. Rows are measured in its root, so they are of the order 1."""
    variances = blocks.nugget + blocks.by_block(linalg.squares(blocks.factor))
    return float((blocks.precision / (1 + blocks.precision * variances))[blocks.precision > 0].mean())
