"""Models and a criterion as arrays: what solvers and the certificate work on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..criteria.base import Aim, Criterion, Measure, aim_of
from ..criteria.pooling import GEOMETRIC_MEAN, MEAN, WORST, Pool
from ..errors import NotEstimableError
from ..model import memory
from ..model.basis import Basis
from ..model.blocks import Blocks, padded
from ..model.chains import Chain
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, Maximin, scenarios_of
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.differentiate import NOISE_REMEDY

#: Targets are held as stated and in working coordinates, each for one scenario, padded, and in the stack.
_TARGET_COPIES = 6


class Stated(NamedTuple):
    """Regressors and targets in the user's parameters, which decide what a singular design can estimate.

    Working coordinates cannot: there, one far time without items can make a parameter look known.
    """

    jacobians: Array  # (N, K, B, J, p)
    targets: Array  # (N, K, p, s)
    tolerance: Array  # (N, K), for the rank


class DerivativeErrors(NamedTuple):
    """The errors of derivatives that come from noisy functions, in the user's parameters."""

    regressors: Array  # (N, K, B, J, p)
    targets: Array  # (N, K, p, s)
    stated: Array  # (N, K, p, s): the targets themselves
    turn: Array  # (N, K, p, p): S, which leads to working coordinates
    share: Array  # (N, K): the largest relative error of a parameter's derivatives, or of a target's


class Program(NamedTuple):
    """N problems of one shape, each with K scenarios. With N = 1 it serves any number of designs."""

    measure: Measure
    pool: Pool
    blocks: Blocks  # (N, K, B, ...), in working coordinates
    targets: Array  # (N, K, p, s)
    spare: Array  # (N, K, p): 1 for a coordinate that only pads
    width: Array  # (N, K): the number of real targets
    weights: Array  # (N, K): for the pool
    degree: Array  # (N,): with `shift`, turns the log of a D-loss into log det in the user's parameters
    shift: Array  # (N,)
    noise: Array  # (N,): the relative error of the regressors
    rounding: Array  # (N,): the part of it that is the package's own rounding
    derivative_errors: DerivativeErrors | None  # None if all derivatives are exact to rounding
    stated: Stated | None  # None if all the parameters are targets, so that no singular design will do
    chain: Chain | None = None  # (N, K, B, ...), if the search is to bound paths of visits

    @property
    def smooth(self) -> bool:
        return self.measure.smooth and self.pool.smooth

    @property
    def points(self) -> int:
        return self.blocks.precision.shape[-1]

    def value(self, log_loss: Array) -> tuple[Array, Array]:
        """The criterion's value as users see it, and how much it improves as the log of the loss falls."""
        if self.pool.smooth and self.measure.logarithmic:
            return -self.degree * (log_loss + self.shift), self.degree
        value = np.exp(log_loss if self.pool.smooth else -log_loss)
        return value, value

    def at_points(self, points: Array) -> Program:
        """The same problems on a subset of the points."""
        stated = self.stated and self.stated._replace(jacobians=self.stated.jacobians[..., points, :])
        return self._replace(blocks=self.blocks.at_points(points), stated=stated, derivative_errors=None)

    def apart(self) -> Program:
        """Each scenario as a problem of its own."""
        count = self.width.size
        ones = np.ones(count)

        def spread(array: Array) -> Array:
            return array.reshape(count, 1, *array.shape[2:]) if array.ndim > 1 else array

        return stacks.apply(spread, self)._replace(
            pool=GEOMETRIC_MEAN if self.measure.logarithmic else MEAN,
            weights=ones[:, None],
            degree=ones,
            shift=0 * ones,
            noise=np.repeat(self.noise, self.width.shape[1]),
            rounding=np.repeat(self.rounding, self.width.shape[1]),
        )

    def sample(self, count: int) -> Program:
        """A single Bayesian problem on `count` of its scenarios, drawn by their weights with a fixed seed."""
        chosen = np.random.default_rng(0).choice(
            self.width.size, count, p=self.weights[0] / self.weights.sum()
        )
        few = stacks.apply(lambda array: array[:, chosen] if array.ndim > 1 else array, self)
        return few._replace(weights=np.full((1, count), 1 / count))

    def witness_size(self) -> int:
        """How many numbers the witnesses X and V of all these problems have."""
        return self.targets.size + self.blocks.weight.size * self.blocks.shape[-1] * self.targets.shape[-1]

    def cost(self) -> int:
        """About how many numbers one design's derivatives take."""
        _, scenarios, blocks, points, rank = self.blocks.shape
        size, width = self.targets.shape[-2:]
        pieces = 0 if self.measure.smooth else width * min(width, size)
        return (
            scenarios * points * (blocks * (min(points, rank * width + size * width) + rank + width) + pieces)
        )


def build(models: Sequence[AnyModel], criteria: Sequence[Criterion]) -> Program:
    """The program of problems that share a measure, a kind of model and a number of scenarios.

    The weights of a maximin program are still zero: see `search/references.py`.
    """
    count = len(models)
    if isinstance(models[0], Scenario):
        scenarios: Sequence[Scenario] = models  # type: ignore[assignment]
        prior = np.ones((count, 1))
    else:
        listed = [scenarios_of(model) for model in models]
        scenarios = [scenario for members, _ in listed for scenario in members]
        prior = np.array([weights for _, weights in listed])
    each = prior.shape[1]
    basis = Basis(list(map(arms_of, scenarios)))
    aims = list(map(aim_of, criteria))
    spare = basis.spare
    measure = aims[0].measure

    def working(index: int) -> tuple[Array, float, Array]:
        aim = aims[index // each]
        scenario = scenarios[index]
        given = aim.targets.coefficients(scenario, index % each, index in basis.wide)
        memory.require(_TARGET_COPIES * len(scenarios) * given.size, "The targets")
        lost = basis.lost(index, given)
        if lost.any():
            raise _not_estimable(aim, scenario, lost, f" in models[{index % each}]" if each > 1 else "")
        return *aim.working(basis, index, given), given

    stated = None
    if measure.complete:
        for index in np.flatnonzero(basis.rank < basis.size).tolist():
            working(index)  # raises
        targets = (1 - spare)[:, None, :] * np.eye(spare.shape[1])
        width = basis.rank
        offset = 2 * basis.log_det / basis.rank
    else:
        parts, offsets, given = zip(*map(working, range(len(scenarios))), strict=True)
        targets = padded([part[None] for part in parts])
        width = np.array([part.shape[1] for part in parts])
        offset = np.array(offsets)
        stated = Stated(basis.jacobians, padded([part[None] for part in given]), basis.tolerance)

    def nested(array: Array) -> Array:
        # One layout in memory, so that a copy in another process gives the same last digits.
        return np.ascontiguousarray(array).reshape(count, each, *array.shape[1:])

    degree = (prior * nested(width)).sum(axis=1)
    if isinstance(models[0], Maximin):
        pool: Pool = WORST
        weights = np.zeros_like(prior)
    elif measure.logarithmic:
        pool, weights = GEOMETRIC_MEAN, prior * nested(width) / degree[:, None]
    else:
        pool = MEAN
        weights = prior
    shift = (weights * nested(offset)).sum(axis=1)
    blocks = stacks.apply(nested, basis.blocks)
    noise, rounding = (nested(each).max(axis=1) for each in (basis.noise, basis.rounding))
    numerical = basis.numerical or (not measure.complete and any(aim.targets.numerical for aim in aims))
    derivative_errors = (
        stacks.apply(nested, _derivative_errors(scenarios, aims, basis)) if numerical else None
    )
    targets, spare, width = map(nested, (targets, spare, width))
    stated = stacks.apply(nested, stated)
    return Program(
        measure,
        pool,
        blocks,
        targets,
        spare,
        width,
        weights,
        degree,
        shift,
        noise,
        rounding,
        derivative_errors,
        stated,
    )


def _derivative_errors(
    scenarios: Sequence[Scenario], aims: Sequence[Aim], basis: Basis
) -> DerivativeErrors | None:
    """The errors in each scenario. Those that hide a difference between parameters are refused."""
    each = len(scenarios) // len(aims)
    parts = []
    for index, scenario in enumerate(scenarios):
        aim = aims[index // each]
        arms = arms_of(scenario)
        turn = basis.turn(index)
        by_arm = arms.errors(scenario.times)
        in_targets = aim.targets.errors(scenario, index % each)
        errors = np.vstack(by_arm)
        share = 0.0
        if errors.any():
            lengths = np.linalg.norm(np.vstack(arms.jacobians(scenario.times)), axis=0)
            share = np.nanmax(np.linalg.norm(errors, axis=0) / lengths)
            if (errors**2 @ turn**2).sum(axis=0).max() > 1:  # as long as a column in working coordinates
                raise NotEstimableError(
                    f"curve has derivatives with an error of {share:.1%}, which hides the difference between "
                    f"the effects of its parameters. {NOISE_REMEDY} Or choose a simpler curve."
                )
        stated = np.zeros_like(in_targets)
        if in_targets.any():
            stated = aim.targets.coefficients(scenario, index % each)
            moved = np.linalg.norm(np.abs(turn.T) @ in_targets) / np.linalg.norm(turn.T @ stated)
            share = max(share, float(moved))
        blocks = np.repeat(arms.points.by_point(np.array(by_arm), 1), arms.patterns, axis=0)
        parts.append(
            DerivativeErrors(blocks[None], in_targets[None], stated[None], turn[None], np.array([share]))
        )
    found = DerivativeErrors(*map(padded, zip(*parts, strict=True)))
    return found if found.share.any() else None


def _not_estimable(aim: Aim, scenario: Scenario, lost: Array, where: str) -> NotEstimableError:
    """The error for targets that no design on the model's times can estimate."""
    names = list(dict.fromkeys(np.array(aim.targets.labels(scenario))[lost].tolist()))
    arms = arms_of(scenario).models
    listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
    seen = min(len(arm.times) if arm.retention is None else (arm.retention > 0).sum() for arm in arms)
    needed = max(len(arm.parameters) for arm in arms)
    if seen < needed:
        reason = f"times has {seen} with subjects present, but the curve has {needed} parameters. Add times"
    else:
        curves = " and ".join(repr(arm.curve) for arm in arms)
        reason = (
            f"at these times curve={curves} is flat in them, or their effects cannot be told apart. "
            "Change the nominal values or the times"
        )
    return NotEstimableError(f"No design can estimate {listed}{where}: {reason}, or choose a simpler curve.")


def least_points(program: Program, arms: int) -> int:
    """A number of points with items below which no design can estimate the targets."""
    targets = program.targets[0]
    if program.measure.logarithmic:
        rank = program.width.max()
    else:
        lengths = np.sqrt(linalg.squares(targets.mT))[:, None, :]
        rank = np.linalg.matrix_rank(targets / np.where(lengths > 0, lengths, 1), tol=1e-9).max()
    return -(-int(rank) // arms)
