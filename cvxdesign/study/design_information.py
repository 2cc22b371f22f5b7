"""The information matrix of one given design, in the working coordinates of a program.

The `counts` have one entry for each point, or a row of such entries for each arm.

A program has a block for each pattern of visits, since a search must change the counts. For given counts and
normal scores there is a quicker way. An arm's information is A'W̄A, where W̄ is the mean over its patterns of
the inverse covariance matrices. So the thousands of patterns that missed visits make become a single block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.loss import Information, information
from ..arrays.program import Program, build
from ..criteria.base import Criterion
from ..model.arms import misses_visits
from ..model.blocks import Blocks, padded
from ..model.known import Informed
from ..model.model import Model, arms_of, with_arguments
from ..model.several import AnyModel, all_arms, has_response, scenarios_of, with_arms
from ..support import linalg
from ..support.checks import Array
from .arm_sums import ArmSums, sums_by_arm
from .earlier import EarlierShares


class DesignInformation(NamedTuple):
    """The first axis of each array or list runs over the scenarios."""

    matrices: Information  # as a stack of one design
    targets: Array  # (scenarios, p, targets)
    regressors: list[Array]  # each is (arms, points, p), with zeros for the clusters' effects
    sums: list[list[ArmSums]] | None  # each arm's, if they were needed
    earlier: EarlierShares | None

    def variances(self, subjects: Array | None = None) -> Array:
        """The targets' variances per subject, as (scenarios, targets), and infinite for one that is lost.

        They depend on the `subjects` only if something is known. The axes of those then come first.
        """
        whitened = self.matrices.inverse[0] @ self.targets
        if self.earlier is not None and subjects is not None:
            whitened = self.earlier.whitened_for(whitened, subjects)
        return np.where(self.matrices.lost[0], np.inf, linalg.squares(whitened.mT))


def design_information(model: AnyModel, counts: Array, criterion: Criterion) -> DesignInformation:
    """It raises NotEstimableError if no design at all could estimate the criterion's targets."""
    counts = np.asarray(counts, dtype=float)
    scenarios, _ = scenarios_of(model)
    sums = None
    if has_response(model) or not any(map(misses_visits, all_arms(model))):
        program = build([model], [criterion])
        blocks_by_arm = [arms_of(scenario).patterns for scenario in scenarios]
        matrices = information(*_with_arm_counts(model, program, counts))
    else:
        complete = with_arms(model, _with_everyone_present)
        program = build([complete], [criterion])  # it has one block for each arm, or each size of cluster
        blocks_by_arm = [arms_of(scenario).patterns for scenario in scenarios_of(complete).scenarios]
        sums = [sums_by_arm(scenario, counts) for scenario in scenarios]
        averaged = program._replace(blocks=_averaged_blocks(program.blocks, blocks_by_arm, sums))
        matrices = information(averaged, np.ones((1, program.points)))

    is_parameter = np.arange(program.targets.shape[-2]) >= program.cluster_effects
    first_blocks = [np.cumsum([0, *blocks[:-1]]) for blocks in blocks_by_arm]
    regressors = [
        program.blocks.regressors[0, k, first] * is_parameter for k, first in enumerate(first_blocks)
    ]
    earlier = None
    if isinstance(scenarios[0], Informed):
        rows = program.known[0, :, program.cluster_effects :] @ np.nan_to_num(matrices.inverse[0]).mT
        earlier = EarlierShares.of(rows, scenarios[0].subjects)
    return DesignInformation(matrices, program.targets[0], regressors, sums, earlier)


def _with_everyone_present(arm: Model) -> Model:
    return with_arguments(arm, retention=None, attendance=None)


def _averaged_blocks(complete: Blocks, blocks_by_arm: list[list[int]], sums: list[list[ArmSums]]) -> Blocks:
    """Blocks of independent rows RA with R'R = W̄, which have the arms' information at one item each."""
    regressors = np.zeros(complete.regressors.shape)
    precision = np.zeros(complete.precision.shape)
    for k, of_scenario in enumerate(sums):
        arm_of_block = np.repeat(np.arange(len(of_scenario)), blocks_by_arm[k])
        for block, position in enumerate(arm_of_block.tolist()):
            arm = of_scenario[position]
            if arm.present.any():
                place = (0, k, block, arm.visits)
                # The rows are kept of the order 1, as those of any program are.
                size = np.mean(arm.present / arm.variances)
                regressors[place] = arm.weighted(complete.regressors[place]) / np.sqrt(size)
                precision[place] = size * complete.weight[0, k, block] / arm.share
    return Blocks(
        weight=np.ones(complete.weight.shape),
        regressors=regressors,
        precision=precision,
        nugget=np.zeros(precision.shape),
        factor=np.zeros((*precision.shape, 0)),
    )


def _with_arm_counts(model: AnyModel, program: Program, counts: Array) -> tuple[Program, Array]:
    """A program and a stack of one design, which together have the information of these counts.

    A program takes one design for all its arms. Where each arm has its own, the counts are multiplied into
    the arm's precisions, and the design has one item at each point that any arm uses.
    """
    if counts.ndim == 1:
        return program, counts[None]
    used = np.flatnonzero(counts.any(axis=0))
    scenarios, _ = scenarios_of(model)
    by_block = [
        np.repeat(counts[:, used], arms_of(scenario).patterns, axis=0)[None] for scenario in scenarios
    ]
    program = program.at_points(used)
    blocks = program.blocks.unshared()
    blocks = blocks._replace(precision=blocks.precision * padded(by_block))
    return program._replace(blocks=blocks), np.ones((1, len(used)))
