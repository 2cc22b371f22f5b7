"""Working coordinates: parameters in which the regressors are orthonormal.

Designs do not depend on how a model is parametrised, but rounding errors do. So all numerical work uses the
regressors A·S and the targets S'Q, where A is the Jacobian, Q holds the targets as columns, and the matrix S
is found here. Where floats would lose too much (a cubic in calendar years), S is found and applied in
200-digit arithmetic. That also shows whether A lacks full rank, and S then has fewer columns than rows.

In the shapes, K counts the scenarios, B the blocks, J the points, and p the most parameters of any scenario.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support import linalg
from ..support.checks import Array
from ..support.linalg import EPS
from ..support.wide import Orthonormal, orthonormalise, product
from .arms import Arms, attendance_of, reduce, require_informative
from .blocks import Blocks

#: Above this condition number, floats do not orthonormalise well enough.
_FLOAT_CONDITION = 1e5
#: The rank tolerance is this many times the Jacobian's relative error, so that errors do not add to the rank.
_RANK_TOLERANCE_PER_ERROR = 1e3
#: An exact Jacobian has this rank tolerance, which stays above the rounding of 200-digit arithmetic.
_LEAST_RANK_TOLERANCE = 1e-150
#: However inexact the Jacobian is, its rank tolerance is at most this.
_MOST_RANK_TOLERANCE = 1e-6
#: A column shorter than this is left to decimals, since the squares of its entries come close to underflow.
_SHORTEST_COLUMN = 1e-140
#: A column longer than this is left to decimals, since the squares of its entries come close to overflow.
_LONGEST_COLUMN = 1e140
#: A target this close to a unit vector is one, but for rounding.
_UNIT_VECTOR_TOLERANCE = 1e-12


class _FloatTransform(NamedTuple):
    """Each scenario's S, as far as floats can find it."""

    matrix: Array  # (K, p, p)
    log_det: Array  # (K,)
    condition: Array  # (K,): that of A with columns of length one; NaN if a column is too short or too long


class Basis:
    """The blocks of a list of scenarios in working coordinates, and the way there for targets.

    Attributes:
        blocks: The blocks, with the regressors A·S.
        effects: The clusters' effects, which are not among these coordinates.
        known: The rows of the information's constant term, as stated, (K, rows, p).
        working_known: The same, times S.
        jacobians: The regressors A as the model states them, (K, B, J, p). They are Decimals where they are
            known exactly and floats were too short.
        numerical: Whether a curve is a user's function.
        size: Each scenario's number of parameters, (K,).
        rank: Each scenario's number of working coordinates, (K,).
        tolerance: A column of A is dependent if it keeps less than this share of its length once the
            earlier columns are projected out, (K,).
        wide: The first factor of S in Decimals, by the index of each scenario that needs one.
        transform: S, or its second factor for a scenario in `wide`, (K, p, p).
        log_det: log |det S|, (K,).
        noise: The relative error of A·S, (K,).
        rounding: What that error would be if the floats in A were exact, (K,).
        saturated: Whether a scenario is one block with as many coordinates as points, (K,).
    """

    def __init__(self, scenarios: Sequence[Arms]) -> None:
        reduced = reduce(scenarios)
        require_informative(scenarios)
        blocks = reduced.blocks
        accuracy = reduced.accuracy
        self.numerical = reduced.numerical
        self.size = reduced.sizes
        self.rank = reduced.sizes.copy()
        self.jacobians = blocks.regressors
        self.effects = reduced.effects
        self.known = reduced.known
        # What is known has been rounded to floats, even if the Jacobian is exact.
        row_error = np.maximum(accuracy, EPS) if self.known.size else accuracy
        self.tolerance = np.clip(
            _RANK_TOLERANCE_PER_ERROR * row_error, _LEAST_RANK_TOLERANCE, _MOST_RANK_TOLERANCE
        )

        in_floats = _float_transform(blocks, self.known, self.spare)
        self.transform = in_floats.matrix
        self.log_det = in_floats.log_det
        self.noise = np.maximum(accuracy, EPS) * in_floats.condition
        self.rounding = EPS * in_floats.condition

        self.wide: dict[int, Orthonormal] = {}
        regressors = blocks.regressors
        ill_conditioned = np.flatnonzero(~(in_floats.condition < _FLOAT_CONDITION))  # NaN counts too
        if ill_conditioned.size:
            regressors = regressors.copy()
            if (accuracy[ill_conditioned] == 0).any():
                self.jacobians = self.jacobians.astype(object)
            score_precision = blocks.score_precision
            for index in ill_conditioned.tolist():
                self._redo_in_decimals(
                    index, scenarios[index], regressors[index], accuracy[index], score_precision[index]
                )
        regressors = regressors @ self.transform[:, None]
        self.working_known = self.known @ self.transform
        for index in self.wide if self.known.size else ():
            expressed = self.express(index, self.known[index, :, : self.size[index]].T)
            self.working_known[index] = expressed.astype(float).T

        block_count, point_count = regressors.shape[1:3]
        is_plain = block_count == 1 and not self.known.size and not self.effects.precision.size
        self.saturated = (self.rank == point_count) & is_plain
        if self.saturated.any():
            self._use_means_where_saturated(regressors)
        self.blocks = blocks._replace(regressors=regressors)

    @property
    def spare(self) -> Array:
        """1 for each coordinate that only pads a scenario to the common size, and else 0, (K, p)."""
        return (np.arange(self.size.max()) >= self.rank[:, None]).astype(float)

    def _redo_in_decimals(
        self, index: int, arms: Arms, regressors: Array, accuracy: float, score_precision: float
    ) -> None:
        """Find one scenario's S in Decimals, and overwrite its `regressors` (B, J, p) with A·S.

        `accuracy` is the relative error of A, and 0 if A is known exactly.
        """
        jacobians = arms.jacobians(arms.models[0].times, exact=True)
        observed = [
            jacobian[attendance_of(model).attended]
            for model, jacobian in zip(arms.models, jacobians, strict=True)
        ]
        if arms.known is not None:
            observed.append(arms.known / np.sqrt(score_precision))
        orthonormal = orthonormalise(np.vstack(observed), self.tolerance[index])
        rank = orthonormal.transform.shape[1]
        self.wide[index] = orthonormal
        self.rank[index] = rank
        self.log_det[index] = orthonormal.log_det

        by_arm = np.array([product(jacobian, orthonormal.transform) for jacobian in jacobians], dtype=float)
        working = _by_block(arms, by_arm)
        regressors[...] = 0
        regressors[: len(working), :, :rank] = working
        # S is applied already, so the factor in floats only has to keep the first `rank` coordinates.
        self.transform[index] = np.diag(np.arange(regressors.shape[-1]) < rank)
        if accuracy == 0:
            self.jacobians[index, : len(working), :, : self.size[index]] = _by_block(
                arms, np.array(jacobians)
            )
            self.noise[index] = EPS
            self.rounding[index] = EPS
        else:
            self.noise[index] = accuracy * orthonormal.condition
            self.rounding[index] = EPS * orthonormal.condition

    def _use_means_where_saturated(self, regressors: Array) -> None:
        """Make the means at the points the coordinates of saturated scenarios, also in `regressors`.

        The regressors are then the identity. So the symmetries between points are exact, which the
        whole-number search needs.
        """
        point_count = regressors.shape[2]
        square = regressors[self.saturated, 0, :, :point_count]
        self.transform[self.saturated, :, :point_count] @= np.linalg.inv(square)
        self.log_det[self.saturated] -= np.linalg.slogdet(square).logabsdet
        regressors[self.saturated, 0, :, :point_count] = np.eye(point_count)

    def turn(self, index: int) -> Array:
        """One scenario's whole S, in floats."""
        return np.array(self.express(index, np.eye(self.size[index])), dtype=float).T

    def lost(self, index: int, targets: Array) -> Array:
        """Which targets (columns) no design at all can estimate under one scenario."""
        if self.rank[index] == self.size[index]:
            return np.zeros(targets.shape[1], dtype=bool)
        return self.wide[index].misses(targets)

    def express(self, index: int, targets: Array) -> Array:
        """Targets (columns) in one scenario's working coordinates; Decimals if those needed them."""
        if index in self.wide:
            targets = product(self.wide[index].transform.T, targets)
        return product(self.transform[index, : len(targets)].T, targets)

    def rounded(self, index: int, targets: Array) -> Array:
        """Expressed targets as floats. One point's mean in a saturated model is exactly a unit vector."""
        targets = targets.astype(float)
        if self.saturated[index]:
            ones = np.abs(targets - 1) < _UNIT_VECTOR_TOLERANCE
            zeros = np.abs(targets) < _UNIT_VECTOR_TOLERANCE
            is_unit_vector = (ones | zeros).all(axis=0) & (ones.sum(axis=0) == 1)
            targets[:, is_unit_vector] = ones[:, is_unit_vector]
        return targets


def _float_transform(blocks: Blocks, known: Array, spare: Array) -> _FloatTransform:
    """S from a QR factorisation of the regressors at the points where subjects are present.

    The rows that are `known` count among them, since they too can make a parameter estimable. They hold
    precisions, so they are first divided by that of a score.

    With the columns' lengths on the diagonal of D, let A·D⁻¹ = Q·T' for a lower triangular T. Then
    S = D⁻¹·T⁻ᵀ gives A·S = Q. Each `spare` column is zero, so it gets a unit entry in a row of its own,
    which keeps T regular. Its row of S is zero.
    """
    scenario_count, _, _, width = blocks.regressors.shape
    observed = (blocks.regressors * (blocks.precision > 0)[..., None]).reshape(scenario_count, -1, width)
    if known.size:
        observed = np.concatenate([observed, known / np.sqrt(blocks.score_precision)[:, None, None]], axis=1)
    lengths = np.sqrt(linalg.squares(observed.mT)) + spare
    lengths[(lengths < _SHORTEST_COLUMN) | (lengths > _LONGEST_COLUMN)] = np.nan
    columns = np.concatenate([observed / lengths[:, None], spare[:, None] * np.eye(width)], axis=1)
    inverse = linalg.invert_lower(linalg.triangle(columns))
    return _FloatTransform(
        matrix=inverse.mT * ((1 - spare) / lengths)[:, :, None],
        log_det=np.log(linalg.diagonal(inverse) / lengths).sum(axis=-1),
        condition=np.sqrt(linalg.squares(inverse.reshape(scenario_count, -1))),
    )


def _by_block(arms: Arms, by_arm: Array) -> Array:
    """An array (arms, times, columns) as (B, J, columns). An arm has a block for each pattern of dropout."""
    return np.repeat(arms.points.by_point(by_arm, 1), arms.patterns, axis=0)
