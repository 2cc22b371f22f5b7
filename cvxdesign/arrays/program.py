"""Models and a criterion as arrays: what solvers and the certificate work on.

The shapes of arrays are written with these sizes, here and in `solvers/` and `certificate/`:

    N  problems, or designs of one problem     r  random effects
    K  scenarios (models) of each problem      p  parameters of the mean
    B  blocks of each scenario                 s  targets
    J  points, at which items can be given

Scenarios that have fewer blocks, effects, parameters or targets than others are padded with zeros. The
regressors A and the targets Q are in *working coordinates*, in which A is well conditioned. A matrix S leads
there from the user's parameters: they become AS and S'Q.

The information may have a constant term, from earlier data or from clusters. The effects of clusters are
further parameters, which come first and are never targets (`model/cluster_effects.py`).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ..criteria.base import Aim, Criterion, Measure, aim_of
from ..criteria.determinant import DETERMINANT
from ..criteria.pooling import GEOMETRIC_MEAN, MEAN, WORST, Pool
from ..errors import NotEstimableError
from ..model import memory
from ..model.arms import attendance_of
from ..model.basis import Basis
from ..model.blocks import Blocks, Residuals, padded
from ..model.chains import Chain
from ..model.cluster_effects import as_parameters
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, Maximin, scenarios_of
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.differentiate import NOISE_REMEDY

#: Targets take the memory of this many copies: as stated and in working coordinates, and each of those for
#: one scenario, padded, and in the stack.
_TARGET_COPIES = 6
#: An error message names at most this many targets.
_MOST_NAMES = 8
#: For their rank, targets of length one count as dependent if they have a singular value below this.
_TARGET_RANK_TOLERANCE = 1e-9


class Stated(NamedTuple):
    """Regressors and targets in the user's parameters, which decide what a singular design can estimate.

    Working coordinates cannot: there, one far time without items can make a parameter look known.
    """

    jacobians: Array  # (N, K, B, J, p)
    targets: Array  # (N, K, p, s)
    tolerance: Array  # (N, K), for the rank
    known: Array  # (N, K, rows, p): the rows of the constant term that come from earlier data


class DerivativeErrors(NamedTuple):
    """The errors of derivatives that come from noisy functions, in the user's parameters."""

    regressors: Array  # (N, K, B, J, p): the errors of A
    targets: Array  # (N, K, p, s): the errors of Q
    stated: Array  # (N, K, p, s): Q itself, where it has errors
    turn: Array  # (N, K, p, p): S, which leads to working coordinates
    share: Array  # (N, K): the largest relative error of a parameter's derivatives, or of a target's


class Program(NamedTuple):
    """N problems of one shape, each with K scenarios. With N = 1 it serves any number of designs."""

    measure: Measure  # turns the targets' covariance in one scenario into a loss
    pool: Pool  # turns the scenarios' losses into one
    blocks: Blocks  # (N, K, B, ...), in working coordinates
    targets: Array  # (N, K, p, s)
    known: Array  # (N, K, rows, p): the information has the constant term known'·known; mostly no rows
    spare: Array  # (N, K, p): 1 for a coordinate that only pads
    width: Array  # (N, K): the number of real targets
    weights: Array  # (N, K): for the pool
    degree: Array  # (N,): the number of targets, averaged over the scenarios
    shift: Array  # (N,): what the change of coordinates took off the log of a D-loss
    noise: Array  # (N,): the relative error of the regressors
    rounding: Array  # (N,): the part of it that is the package's own rounding
    derivative_errors: DerivativeErrors | None  # None if all derivatives are exact to rounding
    stated: Stated | None  # None if all the parameters are targets, so that no singular design will do
    cluster_effects: int = 0  # how many of the first parameters they are
    chain: Chain | None = None  # (N, K, B, ...), if the search is to bound paths of visits

    @property
    def smooth(self) -> bool:
        """Whether the pooled loss is differentiable wherever the information matrix is regular."""
        return self.measure.smooth and self.pool.smooth

    @property
    def points(self) -> int:
        """The number of points, J."""
        return self.blocks.precision.shape[-1]

    def information_root(self, left: Residuals) -> Array:
        """W with W'W = M, for the designs at which the random effects leave these residuals."""
        root = left.root(self.blocks.weight)
        if not self.known.size:
            return root
        known = np.broadcast_to(self.known, (*root.shape[:-2], *self.known.shape[-2:]))
        return np.concatenate([known, root], axis=-2)

    def value(self, log_loss: Array) -> tuple[Array, Array]:
        """The criterion's value as users see it, and how much it improves as the log of the loss falls.

        The value is the least efficiency for maximin, log det in the user's parameters for D, and otherwise
        the loss itself.
        """
        if self.pool.smooth and self.measure.logarithmic:
            return -self.degree * (log_loss + self.shift), self.degree
        value = np.exp(log_loss if self.pool.smooth else -log_loss)
        return value, value

    def at_points(self, points: Array) -> Program:
        """The same problems on a subset of the points."""
        stated = self.stated
        if stated is not None:
            stated = stated._replace(jacobians=stated.jacobians[..., points, :])
        return self._replace(blocks=self.blocks.at_points(points), stated=stated, derivative_errors=None)

    def apart(self) -> Program:
        """Each scenario as a problem of its own, so that there are N·K problems."""
        count = self.width.size
        scenarios = self.width.shape[1]

        def separated(array: Array) -> Array:
            return array.reshape(count, 1, *array.shape[2:]) if array.ndim > 1 else array

        return stacks.apply(separated, self)._replace(
            pool=GEOMETRIC_MEAN if self.measure.logarithmic else MEAN,
            weights=np.ones((count, 1)),
            degree=np.ones(count),
            shift=np.zeros(count),
            noise=np.repeat(self.noise, scenarios),
            rounding=np.repeat(self.rounding, scenarios),
        )

    def sample(self, count: int) -> Program:
        """A single Bayesian problem on `count` of its scenarios, drawn by their weights with a fixed seed."""
        probabilities = self.weights[0] / self.weights.sum()
        drawn = np.random.default_rng(0).choice(self.width.size, count, p=probabilities)
        sampled = stacks.apply(lambda array: array[:, drawn] if array.ndim > 1 else array, self)
        return sampled._replace(weights=np.full((1, count), 1 / count))

    def witness_size(self) -> int:
        """How many numbers the witnesses of all these problems have: X (p×s), and V (r×s) for each block."""
        r = self.blocks.shape[-1]
        s = self.targets.shape[-1]
        return self.targets.size + self.blocks.weight.size * r * s

    def cost(self) -> int:
        """About how many numbers one design's derivatives take."""
        _, K, B, J, r = self.blocks.shape
        p, s = self.targets.shape[-2:]
        hessian_columns = min(J, r * s + p * s)
        pieces = 0 if self.measure.smooth else s * min(s, p)
        return K * J * (B * (hessian_columns + r + s) + pieces)


class _Targets(NamedTuple):
    """The targets of all N·K scenarios, which the first axis of each array runs over."""

    working: Array  # (N·K, p, s), in working coordinates
    width: Array  # (N·K,): the number of real targets
    offset: Array  # (N·K,): what the change of coordinates took off the log of the loss
    stated: Stated | None


def build(models: Sequence[AnyModel], criteria: Sequence[Criterion]) -> Program:
    """The program of problems that share a measure, a kind of model and a number of scenarios.

    The weights of a maximin program are still zero: see `search/references.py`.
    """
    scenarios, prior = _all_scenarios(models)
    basis = Basis(list(map(arms_of, scenarios)))
    aims = list(map(aim_of, criteria))
    measure = aims[0].measure
    if measure.complete:
        targets = _all_parameters(scenarios, aims, basis)
    else:
        targets = _listed_targets(scenarios, aims, basis)
    with_effects = as_parameters(basis.blocks, basis.working_known, basis.effects)
    effect_count = basis.effects.precision.shape[1]
    if effect_count and measure.complete:  # the targets are no longer all the parameters
        measure = DETERMINANT

    def after_effects(array: Array) -> Array:
        """Zeros for the clusters' effects, before the parameters along the second axis."""
        return np.insert(array, [0] * effect_count, 0, axis=1) if effect_count else array

    def by_problem(array: Array) -> Array:
        """From (N·K, ...) to (N, K, ...)."""
        # One layout in memory, so that a copy in another process gives the same last digits.
        return np.ascontiguousarray(array).reshape(*prior.shape, *array.shape[1:])

    width = by_problem(targets.width)
    degree = (prior * width).sum(axis=1)
    if isinstance(models[0], Maximin):
        pool: Pool = WORST
        weights = np.zeros_like(prior)
    elif measure.logarithmic:
        pool = GEOMETRIC_MEAN
        weights = prior * width / degree[:, None]
    else:
        pool = MEAN
        weights = prior

    derivative_errors = None
    if basis.numerical or (targets.stated is not None and any(aim.targets.numerical for aim in aims)):
        derivative_errors = _derivative_errors(scenarios, aims, basis)
    if derivative_errors is not None:
        derivative_errors = derivative_errors._replace(turn=after_effects(derivative_errors.turn.mT).mT)
    return Program(
        measure=measure,
        pool=pool,
        blocks=stacks.apply(by_problem, with_effects.blocks),
        targets=by_problem(after_effects(targets.working)),
        known=by_problem(with_effects.known),
        spare=by_problem(after_effects(basis.spare)),
        width=width,
        weights=weights,
        degree=degree,
        shift=(weights * by_problem(targets.offset)).sum(axis=1),
        noise=by_problem(basis.noise).max(axis=1),
        rounding=by_problem(basis.rounding).max(axis=1),
        derivative_errors=stacks.apply(by_problem, derivative_errors),
        stated=stacks.apply(by_problem, targets.stated),
        cluster_effects=effect_count,
    )


def _all_scenarios(models: Sequence[AnyModel]) -> tuple[Sequence[Scenario], Array]:
    """The N·K scenarios, problem by problem, and their prior weights (N, K)."""
    if isinstance(models[0], Scenario):
        return cast("Sequence[Scenario]", models), np.ones((len(models), 1))
    listed = [scenarios_of(model) for model in models]
    scenarios = [scenario for members, _ in listed for scenario in members]
    return scenarios, np.array([weights for _, weights in listed])


def _all_parameters(scenarios: Sequence[Scenario], aims: Sequence[Aim], basis: Basis) -> _Targets:
    """The targets of a criterion that is the same in all coordinates, so that the identity will do."""
    for index in np.flatnonzero(basis.rank < basis.size).tolist():
        _estimable_targets(scenarios, aims, basis, index)  # raises, with the names of the lost parameters
    spare = basis.spare
    identity = (1 - spare)[:, None, :] * np.eye(spare.shape[1])
    return _Targets(working=identity, width=basis.rank, offset=2 * basis.log_det / basis.rank, stated=None)


def _listed_targets(scenarios: Sequence[Scenario], aims: Sequence[Aim], basis: Basis) -> _Targets:
    """The targets of any other criterion, taken to working coordinates one scenario at a time."""
    per_problem = len(scenarios) // len(aims)
    stated = []
    working = []
    for index in range(len(scenarios)):
        coefficients = _estimable_targets(scenarios, aims, basis, index)
        stated.append(coefficients[None])
        working.append(aims[index // per_problem].working(basis, index, coefficients))
    return _Targets(
        working=padded([each.targets[None] for each in working]),
        width=np.array([each.targets.shape[1] for each in working]),
        offset=np.array([each.offset for each in working]),
        stated=Stated(basis.jacobians, padded(stated), basis.tolerance, basis.known),
    )


def _estimable_targets(scenarios: Sequence[Scenario], aims: Sequence[Aim], basis: Basis, index: int) -> Array:
    """One scenario's targets (p × s) in the user's parameters, or an error if no design estimates them."""
    per_problem = len(scenarios) // len(aims)
    problem, position = divmod(index, per_problem)
    aim = aims[problem]
    scenario = scenarios[index]
    coefficients = aim.targets.coefficients(scenario, position, index in basis.wide)
    memory.require(_TARGET_COPIES * len(scenarios) * coefficients.size, "The targets")
    lost = basis.lost(index, coefficients)
    if lost.any():
        where = f" in models[{position}]" if per_problem > 1 else ""
        raise _not_estimable(aim, scenario, lost, where)
    return coefficients


def _derivative_errors(
    scenarios: Sequence[Scenario], aims: Sequence[Aim], basis: Basis
) -> DerivativeErrors | None:
    """The errors of all N·K scenarios along one axis; None if there are none."""
    per_problem = len(scenarios) // len(aims)
    by_scenario = []
    for index, scenario in enumerate(scenarios):
        problem, position = divmod(index, per_problem)
        by_scenario.append(_scenario_errors(scenario, position, aims[problem], basis.turn(index)))
    errors = stacks.apply(lambda *fields: padded(fields), *by_scenario)
    return errors if errors.share.any() else None


def _scenario_errors(scenario: Scenario, position: int, aim: Aim, transform: Array) -> DerivativeErrors:
    """One scenario's errors, as a stack of one. `transform` is its S.

    Errors that hide a difference between parameters are refused.
    """
    arms = arms_of(scenario)
    errors_by_arm = arms.errors(scenario.times)
    target_errors = aim.targets.errors(scenario, position)
    jacobian_errors = np.vstack(errors_by_arm)
    share = 0.0
    if jacobian_errors.any():
        lengths = np.linalg.norm(np.vstack(arms.jacobians(scenario.times)), axis=0)
        share = np.nanmax(np.linalg.norm(jacobian_errors, axis=0) / lengths)
        # In working coordinates a column has the length one, so an error that long leaves nothing of it.
        if (jacobian_errors**2 @ transform**2).sum(axis=0).max() > 1:
            raise NotEstimableError(
                f"curve has derivatives with an error of {share:.1%}, which hides the difference between "
                f"the effects of its parameters. {NOISE_REMEDY} Or choose a simpler curve."
            )
    targets = np.zeros_like(target_errors)
    if target_errors.any():
        targets = aim.targets.coefficients(scenario, position)
        error_length = np.linalg.norm(np.abs(transform.T) @ target_errors)
        share = max(share, float(error_length / np.linalg.norm(transform.T @ targets)))
    errors_by_block = np.repeat(arms.points.by_point(np.array(errors_by_arm), 1), arms.patterns, axis=0)
    return DerivativeErrors(
        regressors=errors_by_block[None],
        targets=target_errors[None],
        stated=targets[None],
        turn=transform[None],
        share=np.array([share]),
    )


def _not_estimable(aim: Aim, scenario: Scenario, lost: Array, where: str) -> NotEstimableError:
    """The error for targets that no design on the model's times can estimate."""
    labels = np.array(aim.targets.labels(scenario))[lost].tolist()
    names = list(dict.fromkeys(labels))
    listed = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        listed += ", ..."
    arms = arms_of(scenario).models
    attended = min(attendance_of(arm).attended.sum() for arm in arms)
    needed = max(len(arm.parameters) for arm in arms)
    if attended < needed:
        reason = (
            f"times has {attended} with subjects present, but the curve has {needed} parameters. Add times"
        )
    else:
        curves = " and ".join(repr(arm.curve) for arm in arms)
        reason = (
            f"at these times curve={curves} is flat in them, or their effects cannot be told apart. "
            "Change the nominal values or the times"
        )
    return NotEstimableError(f"No design can estimate {listed}{where}: {reason}, or choose a simpler curve.")


def least_points(program: Program, arms: int) -> int:
    """A number of points with items below which no design can estimate the targets.

    A point adds at most one to the rank of the information in each arm, and that rank must reach that of the
    targets. What is known may supply some of it.
    """
    if program.measure.logarithmic:
        rank = program.width.max()
    else:
        targets = program.targets[0]
        lengths = np.sqrt(linalg.squares(targets.mT))[:, None, :]
        unit_targets = targets / np.where(lengths > 0, lengths, 1)
        rank = np.linalg.matrix_rank(unit_targets, tol=_TARGET_RANK_TOLERANCE).max()
    from_earlier_data = program.known.shape[-2] - program.cluster_effects
    return math.ceil(int(rank - from_earlier_data) / arms)
