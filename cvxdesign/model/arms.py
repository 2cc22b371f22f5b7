"""A scenario as arms on one vector of parameters, and its reduction to blocks. A `Model` is one arm."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..support import checks, linalg, stacks
from ..support.checks import Array, show
from . import covariances, curves, memory
from .attendance import Attendance, Dropout
from .blocks import Blocks, join, padded
from .linear import GridCurve
from .marginal import Marginal, marginal
from .points import Points
from .responses import items_for_spread, points_at

if TYPE_CHECKING:
    from .model import Model

#: So much of what could count as error in a total covariance does. More tightens the search's bounds, and
#: all of it would leave a singular rest.
_ERROR_SHARE = 0.9
#: A total covariance counts as singular if its correlations have an eigenvalue below this.
_SINGULAR = 1e-9
#: An arm's blocks share their factor from this rank on, if its copies would fill this many J×J matrices.
#: Below either, a factorisation for each block is the faster way. Found by trial.
_SHARED_RANK, _SHARED_COPIES = 32, 20

#: An item with less precision than this tells nothing: a Rasch item gets the same answer from all but one in
#: as many subjects.
_NOTHING = 1e-12


class Shape(NamedTuple):
    blocks: int
    rank: int  # the most random effects in one block
    parameters: int
    arms: int
    returning: bool = False  # whether some subjects come back after they have missed a visit

    def shares_factors(self, times: int) -> bool:
        """Whether each arm's blocks are to share one factorisation, which only dropout alone permits."""
        if self.returning:
            return False
        return self.rank >= _SHARED_RANK and self.blocks * self.rank >= _SHARED_COPIES * self.arms * times


class Arms(NamedTuple):
    """What the numerical code needs of a `Model` or `Groups`."""

    models: tuple[Model, ...]
    family: Hashable  # equal for scenarios whose blocks can be built in one call
    shares: Sequence[float] = (1.0,)
    #: For each arm, the positions of its parameters among all; None if one model has them all.
    places: tuple[list[int], ...] | None = None

    @property
    def columns(self) -> tuple[list[int], ...]:
        return self.places or (list(range(len(self.models[0].parameters))),)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return 1 + max(map(max, self.columns))

    @property
    def points(self) -> Points:
        return points_at(self.models[0].response, self.models[0].times)

    @property
    def shape(self) -> Shape:
        attendances = [attendance_of(model) for model in self.models]
        return Shape(
            blocks=sum(len(attendance.weights) for attendance in attendances),
            rank=max(map(_rank, self.models)),
            parameters=self.size,
            arms=len(self.models),
            returning=not all(attendance.nested for attendance in attendances),
        )

    @property
    def patterns(self) -> list[int]:
        """Each arm's number of blocks: one for each pattern of attendance."""
        return [len(attendance_of(model).weights) for model in self.models]

    @property
    def nominal(self) -> list[float | None]:
        """The parameters' nominal values; None for one that has none."""
        values: list[float | None] = [None] * self.size
        for model, columns in zip(self.models, self.columns, strict=True):
            for column, value in zip(columns, curves.nominal(model.curve), strict=False):
                values[column] = value
        return values

    @property
    def numerical(self) -> bool:
        """Whether a curve is a user's function."""
        return any(curves.is_numerical(model.curve) for model in self.models)

    def spread(self, arm: int, jacobian: Array) -> Array:
        """An arm's Jacobian over all the parameters."""
        if self.places is None:
            return jacobian
        joint = np.zeros((*jacobian.shape[:-1], self.size), dtype=jacobian.dtype)
        joint[..., self.places[arm]] = jacobian
        return joint

    def jacobians(self, times: Array, exact: bool = False) -> list[Array]:
        """The derivatives of each arm's mean at `times` by all the parameters."""
        return [self.spread(arm, _jacobian(model, times, exact)) for arm, model in enumerate(self.models)]

    def errors(self, times: Array) -> list[Array]:
        """The errors of `jacobians` beyond rounding."""
        found = [curves.accuracy(model.curve, times).errors for model in self.models]
        none = np.zeros((len(times), self.size))
        return [none if errors is None else self.spread(arm, errors) for arm, errors in enumerate(found)]


def _jacobian(model: Model, times: Array, exact: bool) -> Array:
    if isinstance(model.curve, GridCurve):
        if not np.isin(times, model.times).all():
            raise InputError(
                f"times={show(times)} are not all among the model's, and {type(model.curve).__name__} "
                f"has no mean between them. Choose from {show(model.times)}."
            )
        return model.curve.jacobian(model.times)[np.searchsorted(model.times, times)]
    return curves.exact_jacobian(model.curve, times) if exact else curves.jacobians([model.curve], times)[0]


def attendance_of(model: Model) -> Attendance:
    """Which of an arm's subjects come to which visits."""
    return Dropout(model.retention, len(model.times))


def is_total(model: Model) -> bool:
    """Whether the covariance is that of the scores themselves, so that a visit has one measurement."""
    return isinstance(model.error_variance, float) and not model.error_variance


def moments(family: Sequence[Model]) -> tuple[covariances.Setting, Array, Array]:
    """For models of one family: their Jacobians, and the nuggets and factors of their covariances."""
    t = family[0].times
    setting = covariances.Setting(
        t, curves.jacobians([model.curve for model in family], t), family[0].parameters
    )
    return setting, *covariances.factored([model.covariance for model in family], setting)


def _as_errors(family: Sequence[Model], nugget: Array, factor: Array) -> tuple[Array, Array]:
    """A total covariance as error variances and the factor of the rest. For 0 or 1 item it is the same."""
    if nugget.min() > 0:
        return nugget, factor
    whole = np.concatenate([factor, np.sqrt(nugget)[..., None] * np.eye(nugget.shape[-1])], axis=-1)
    scale = np.sqrt(linalg.squares(whole))
    axes, values, _ = np.linalg.svd(whole / np.where(scale > 0, scale, 1)[..., None], full_matrices=False)
    least = _ERROR_SHARE * values[:, -1:] ** 2
    if least.min() < _SINGULAR:
        raise InputError(
            f"error_variance=0 makes covariance={family[least.argmin()].covariance!r} the total one, but "
            "that is singular, so some change would be measured without error. Give the residual variance "
            "too."
        )
    return least * scale**2, scale[..., None] * axes * np.sqrt(values**2 - least)[:, None, :]


def marginal_of(model: Model) -> Marginal:
    """The moments of a model's scores under its response. They take a while, so the model keeps them."""
    assert model.response is not None
    if "_marginal" not in vars(model):
        with linalg.quiet():
            (_, nugget, factor) = moments([model])
            mean = model.curve.mean(model.times)
            if not np.isfinite(mean).all():
                raise InputError(f"curve={model.curve!r} is not finite at all times. Check its values.")
            vars(model)["_marginal"] = marginal(model.response, mean, nugget[0], factor[0])
    return vars(model)["_marginal"]


def visit_errors(model: Model, design: Array) -> tuple[Array, Array]:
    """The error variance of each visit's mean, and where the scores show how much abilities vary."""
    count = len(model.times)
    if model.response is None:
        return model.error_variance / design, np.ones(count, dtype=bool)
    precision = marginal_of(model).precision
    worth = (precision * design[-len(precision) :]).reshape(count, -1).sum(axis=1)
    return 1 / worth, design[:count] >= items_for_spread(model.response)


def _rank(model: Model) -> int:
    if model.response is None:
        return covariances.rank(model.covariance, len(model.times))
    return marginal_of(model).factor.shape[1]


def require_informative(scenarios: Sequence[Arms]) -> None:
    """Refuse a time at which subjects are present, but no item tells anything."""
    for model in (model for arms in scenarios for model in arms.models if model.response):
        best = marginal_of(model).precision.reshape(len(model.times), -1).max(axis=1)
        silent = np.flatnonzero((best < _NOTHING) & attendance_of(model).attended)
        if silent.size:
            time = model.times[silent[0]]
            raise InputError(
                f"response={model.response!r} tells nothing at time {time:g}, where the mean ability is "
                f"{model.curve.mean(model.times)[silent[0]]:.4g}: every item is far too easy or too hard. "
                "Give the curve on the scale of the difficulties, choose items that suit it, or leave that "
                "time out."
            )


def _scores(family: Sequence[Model], points: Points) -> tuple[Array, Array, Array, Array]:
    """By point, for models of one family: Jacobians, an item's precision, nuggets and factors."""
    if family[0].response is None:
        (_, jacobians, _), nugget, factor = moments(family)
        errors = np.array([model.error_variance for model in family]).reshape(len(family), -1)
        if is_total(family[0]):
            (errors, factor) = _as_errors(family, nugget, factor)
            nugget = 0 * nugget
        return jacobians, 1 / errors, nugget, factor
    jacobians = points.by_point(curves.jacobians([model.curve for model in family], points.times), 1)
    stacked = (
        padded([part[None] for part in parts]) for parts in zip(*map(marginal_of, family), strict=True)
    )
    precision, nugget, factor = (np.insert(each, [0] * points.totals, 0, axis=1) for each in stacked)
    return jacobians, precision, nugget, factor


def blocks_of(family: Sequence[Model], shared: bool = False) -> Blocks:
    """The blocks of models of one family, each in its own parameters."""
    points = points_at(family[0].response, family[0].times)
    attendance = attendance_of(family[0])
    jacobians, precision, nugget, factor = _scores(family, points)
    shape = len(family), len(attendance.weights), points.size
    return Blocks(
        np.broadcast_to(attendance.weights, shape[:2]),
        np.broadcast_to(jacobians[:, None], (*shape, jacobians.shape[2])),
        attendance.present[:, points.visit] * precision[:, None],
        np.broadcast_to(nugget[:, None], shape),
        factor[:, None] if shared else np.broadcast_to(factor[:, None], (*shape, factor.shape[2])),
        np.zeros(shape[:2], dtype=int) if shared else None,
    )


def check_size(
    models: int, times: int, blocks: int, rank: int, parameters: int, arms: int, returning: bool = False
) -> None:
    """Refuse a problem whose matrices would be too large, before they are built."""
    factors = arms if Shape(blocks, rank, parameters, arms, returning).shares_factors(times) else blocks
    entries = models * times * (blocks * parameters + factors * rank)
    if entries > checks.MAX_ENTRIES:
        raise InputError(
            f"{models:,} model(s) with {blocks:,} group(s) or dropout pattern(s) at {times:,} times need "
            f"{entries:,} numbers; the limit is {checks.MAX_ENTRIES:,}. Use fewer times or models."
        )
    # The copies that the change of coordinates makes, as in `arrays/footprint.py`.
    each = times * (blocks * (5 * parameters + 3) + (factors + 3 * arms) * rank) + 5 * parameters**2
    memory.require(models * each, "The problem's matrices")


class Reduced(NamedTuple):
    """A list of scenarios as numbers."""

    blocks: Blocks  # stacked in the scenarios' order, and padded with zeros to one shape
    sizes: Array  # each scenario's number of parameters
    accuracy: Array  # the relative rounding error of each scenario's Jacobian
    numerical: bool  # whether a curve is a user's function


def reduce(scenarios: Sequence[Arms]) -> Reduced:
    """The blocks of scenarios that have equally many points."""
    families: dict[Hashable, list[int]] = {}
    for position, arms in enumerate(scenarios):
        families.setdefault(arms.family, []).append(position)
    members = [[scenarios[position] for position in family] for family in families.values()]
    shapes = [family[0].shape for family in members]
    times = scenarios[0].points.size
    largest = Shape(*map(max, zip(*shapes, strict=True)))
    check_size(len(scenarios), times, *largest)
    blocks = join([_joint_blocks(family, largest.shares_factors(times)) for family in members])
    if blocks.owner is not None and not largest._replace(rank=blocks.shape[-1]).shares_factors(times):
        blocks = blocks.unshared()  # the rank is lower than it might have been, as for ρ = 0 or 1
    found = Reduced(
        blocks,
        np.repeat([shape.parameters for shape in shapes], list(map(len, members))),
        np.concatenate([_accuracies(family) for family in members]),
        any(family[0].numerical for family in members),
    )
    return found if len(members) == 1 else stacks.take(found, np.argsort(np.hstack([*families.values()])))


def _joint_blocks(family: Sequence[Arms], shared: bool) -> Blocks:
    parts = []
    for arm, shares in enumerate(np.array([arms.shares for arms in family]).T):
        own = blocks_of([arms.models[arm] for arms in family], shared)
        joint = family[0].spread(arm, own.regressors)
        parts.append(own._replace(weight=own.weight * shares[:, None], regressors=joint))
    return join(parts, axis=1)


def _accuracies(family: Sequence[Arms]) -> Array:
    distinct = family if family[0].numerical else family[:1]
    found = [max(curves.accuracy(arm.curve, arm.times).rounding for arm in arms.models) for arms in distinct]
    return np.broadcast_to(found, len(family))
