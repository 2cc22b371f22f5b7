"""The criterion through linear estimators, with second-order cones.

An estimator z'ȳ of a block's mean scores has the mean (A'z)'β and the variance

    Σ_j z_j² / d_j + |L'z|²,

for the regressors A, the random effects' factor L, and the precisions d_j, which are proportional to the
counts n. That is jointly convex in z and n. Each criterion is the best that such estimators can do.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays.program import Program
from ..criteria.base import Measure
from .scaling import Scaled

#: CVXPY and Clarabel take about this many bytes for each coefficient of the program.
_BYTES_PER_COEFFICIENT = 150.0
#: The small cone of one entry of an estimator takes as much as this many coefficients.
_COEFFICIENTS_PER_CONE = 20


def state(scenario: Scaled) -> Scaled:
    """The numbers of one scenario, as `formulate` takes them. It multiplies them, so they stay arrays."""
    return scenario


def formulate(measure: Measure, scenario: Scaled, shares: Any) -> tuple[Any, list[Any]]:
    """One scenario's loss (its log, for D) as a function of the shares of items, and its constraints."""
    import cvxpy as cp

    constraints = []

    def estimators(columns: int) -> tuple[Any, Any]:
        """The means (p × columns) and variances of so many new estimators. Their cones are collected."""
        means = 0
        variances = 0
        for block in scenario.blocks:
            # With z_j = √precision_j · y_j, the first sum is Σ y_j² / share_j.
            root = np.sqrt(block.precision)[:, None]
            y = cp.Variable((len(block.points), columns))
            ratio = cp.Variable((len(block.points), columns))  # at least y² / share
            share = shares[block.points][:, None] @ np.ones((1, columns))
            sides = cp.vstack([cp.vec(2 * y, order="C"), cp.vec(ratio - share, order="C")])
            constraints.append(cp.SOC(cp.vec(ratio + share, order="C"), sides))  # y² ≤ ratio·share
            means = means + (root * block.regressors).T @ y
            variances = variances + cp.sum(ratio, axis=0)
            if block.factor.shape[1]:
                effects = (root * block.factor).T @ y
                variances = variances + cp.hstack([cp.sum_squares(effects[:, k]) for k in range(columns)])
        if scenario.known.size:  # each known row is like one more observation, with the variance 1
            z = cp.Variable((len(scenario.known), columns))
            means = means + scenario.known.T @ z
            variances = variances + cp.hstack([cp.sum_squares(z[:, k]) for k in range(columns)])
        return means, variances

    loss, loss_constraints = measure.socp(estimators, scenario.targets)
    return loss, constraints + loss_constraints


def memory(program: Program) -> float:
    """About the bytes that CVXPY and Clarabel take."""
    _, scenarios, blocks, points, rank = program.blocks.shape
    p, s = program.targets.shape[-2:]
    if program.blocks.nugget.any():  # the nugget joins the factor, which then has full rank
        rank = points
    return _BYTES_PER_COEFFICIENT * scenarios * blocks * points * s * (rank + p + _COEFFICIENTS_PER_CONE)
