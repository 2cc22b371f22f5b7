"""The criterion through linear estimators, with second-order cones.

An estimator z'ȳ of a block's mean scores has the mean (A'z)'β and the variance

    Σ_j z_j² / d_j + |L'z|²,

which is jointly convex in z and n. Each criterion is the best that such estimators can do.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays.program import Program
from ..criteria.base import Measure
from .scaling import Scaled


def state(scenario: Scaled) -> Scaled:
    """The numbers of one scenario, as `formulate` takes them. It multiplies them, so they stay arrays."""
    return scenario


def formulate(measure: Measure, scenario: Scaled, shares: Any) -> tuple[Any, list[Any]]:
    """One scenario's loss (its log, for D) as a function of the shares of items, and its constraints."""
    import cvxpy as cp

    constraints = []

    def estimators(columns: int) -> tuple[Any, Any]:
        means = 0
        variances = 0
        for block in scenario.blocks:
            # With z_j = √precision_j · y_j, the first sum is Σ y_j² / share_j.
            root = np.sqrt(block.precision)[:, None]
            y, cover = (cp.Variable((len(block.points), columns)) for _ in range(2))
            share = shares[block.points][:, None] @ np.ones((1, columns))
            sides = cp.vstack([cp.vec(2 * y, order="C"), cp.vec(cover - share, order="C")])
            constraints.append(cp.SOC(cp.vec(cover + share, order="C"), sides))  # y² ≤ cover·share
            means = means + (root * block.regressors).T @ y
            variances = variances + cp.sum(cover, axis=0)
            if block.factor.shape[1]:
                effects = (root * block.factor).T @ y
                variances = variances + cp.hstack([cp.sum_squares(effects[:, k]) for k in range(columns)])
        return means, variances

    loss, needed = measure.socp(estimators, scenario.targets)
    return loss, constraints + needed


def memory(program: Program) -> float:
    """About the bytes that CVXPY and Clarabel take."""
    _, scenarios, blocks, points, rank = program.blocks.shape
    size, width = program.targets.shape[-2:]
    rank = points if program.blocks.nugget.any() else rank
    return 150.0 * scenarios * blocks * points * width * (rank + size + 20)
