"""A scenario as arms on one vector of parameters, and its reduction to blocks.

A *scenario* is a `Model`, which is one arm, or `Groups`, which has several. `reduce` turns each arm into one
block for each pattern of attendance (`blocks.py`), weighted by the arm's share of the subjects. Where
its clusters differ in size, it has these blocks once for each size (`cluster_effects.py`).

Models that differ only in their numbers form a *family*. A family's arrays are computed in one call, with the
models along the first axis, which keeps a prior with thousands of models cheap.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..support import checks, stacks
from ..support.checks import Array, show
from . import cluster_effects, curves, memory
from .attendance import Attendance, Dropout
from .blocks import Blocks, join
from .cluster_effects import ClusterEffects
from .clusters import size_classes
from .linear import GridCurve
from .missed_visits import FOR_SEARCH, missed_visits
from .moments import ScoreMoments, cluster_rank, marginal_of, score_moments, subject_rank
from .points import Points
from .responses import points_at

if TYPE_CHECKING:
    from .model import Model

# Below either of these two sizes, a factorisation for each block is the faster way. Found by trial.
#: An arm's blocks share their factor only from this rank on.
_SHARED_RANK = 32
#: They share it only if its copies would fill this many J×J matrices.
_SHARED_COPIES = 20

#: An item with less precision than this tells nothing: a Rasch item gets the same answer from all but one in
#: as many subjects.
_UNINFORMATIVE = 1e-12


class Shape(NamedTuple):
    """The sizes of a scenario's blocks, which are known before the blocks are built."""

    blocks: int
    rank: int  # the most random effects in one block
    parameters: int  # with the clusters' effects
    arms: int  # counted once for each size of their clusters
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
    #: Rows R, such that R'R is a constant term in the information per subject; see `known.py`.
    known: Array | None = None

    @property
    def columns(self) -> tuple[list[int], ...]:
        """For each arm, the positions of its parameters among all."""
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
        classes = [_size_count(model) for model in self.models]
        effects = sum(count * cluster_rank(model) for count, model in zip(classes, self.models, strict=True))
        return Shape(
            blocks=sum(self.patterns),
            rank=max(map(subject_rank, self.models)),
            parameters=self.size + effects,
            arms=sum(classes),
            returning=not all(attendance.nested for attendance in attendances),
        )

    @property
    def patterns(self) -> list[int]:
        """Each arm's number of blocks: one for each pattern of attendance, in each size of cluster."""
        return [len(attendance_of(model).weights) * _size_count(model) for model in self.models]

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
        return [self.spread(arm, jacobian_at(model, times, exact)) for arm, model in enumerate(self.models)]

    def errors(self, times: Array) -> list[Array]:
        """The errors of `jacobians` beyond rounding. They are zero for a curve with exact derivatives."""
        by_arm = [curves.accuracy(model.curve, times).errors for model in self.models]
        zeros = np.zeros((len(times), self.size))
        return [zeros if errors is None else self.spread(arm, errors) for arm, errors in enumerate(by_arm)]


def _size_count(model: Model) -> int:
    return 1 if model.clusters is None else len(size_classes(model.clusters).sizes)


def jacobian_at(model: Model, times: Array, exact: bool) -> Array:
    """One model's Jacobian at any times, (times, p). A curve on a grid has one only at the model's times."""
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
    times = len(model.times)
    if not misses_visits(model):
        return Dropout(model.retention, times)
    retention = np.ones(times) if model.retention is None else model.retention
    limits = vars(model).get("_pattern_limits", FOR_SEARCH)  # only `model.for_visits` sets others
    return missed_visits(retention, np.full(times, model.attendance), limits)


def seen_shares(model: Model) -> Array:
    """The share of the enrolled subjects who are expected at each time."""
    retention = np.ones(len(model.times)) if model.retention is None else model.retention
    return retention if model.attendance is None else retention * model.attendance


def misses_visits(model: Model) -> bool:
    """Whether a subject may miss a visit and return."""
    return model.attendance is not None and bool(np.min(model.attendance) < 1)


def require_informative(scenarios: Sequence[Arms]) -> None:
    """Refuse a time at which subjects are present, but no item tells anything."""
    with_response = (model for arms in scenarios for model in arms.models if model.response)
    for model in with_response:
        best = marginal_of(model).precision.reshape(len(model.times), -1).max(axis=1)
        silent = np.flatnonzero((best < _UNINFORMATIVE) & attendance_of(model).attended)
        if silent.size:
            time = model.times[silent[0]]
            raise InputError(
                f"response={model.response!r} tells nothing at time {time:g}, where the mean ability is "
                f"{model.curve.mean(model.times)[silent[0]]:.4g}: every item is far too easy or too hard. "
                "Give the curve on the scale of the difficulties, choose items that suit it, or leave that "
                "time out."
            )


def _blocks_of(family: Sequence[Model], scores: ScoreMoments, shared: bool) -> Blocks:
    """The blocks of models of one family, each in its own parameters.

    A model has a block for each pattern of attendance. With `shared`, those have one factor between them.
    """
    points = points_at(family[0].response, family[0].times)
    attendance = attendance_of(family[0])
    by_block = (len(family), len(attendance.weights))

    def for_each_pattern(by_model: Array) -> Array:
        return np.broadcast_to(by_model[:, None], (*by_block, points.size, *by_model.shape[2:]))

    return Blocks(
        weight=np.broadcast_to(attendance.weights, by_block),
        regressors=for_each_pattern(scores.jacobians),
        precision=attendance.present[:, points.visit] * scores.precision[:, None],
        nugget=for_each_pattern(scores.nugget),
        factor=scores.factor[:, None] if shared else for_each_pattern(scores.factor),
        owner=np.zeros(by_block, dtype=int) if shared else None,
    )


def check_size(
    models: int, times: int, blocks: int, rank: int, parameters: int, arms: int, returning: bool = False
) -> None:
    """Refuse a problem whose matrices would be too large, before they are built.

    The arguments after `times` are the fields of the largest scenario's `Shape`.
    """
    shape = Shape(blocks=blocks, rank=rank, parameters=parameters, arms=arms, returning=returning)
    factors = arms if shape.shares_factors(times) else blocks
    entries = models * times * (blocks * parameters + factors * rank)
    if entries > checks.MAX_ENTRIES:
        raise InputError(
            f"{models:,} model(s) with {blocks:,} group(s) or dropout pattern(s) at {times:,} times need "
            f"{entries:,} numbers; the limit is {checks.MAX_ENTRIES:,}. Use fewer times or models."
        )
    # The copies that the change of coordinates makes, as in `arrays/footprint.py`.
    per_model = times * (blocks * (5 * parameters + 3) + (factors + 3 * arms) * rank) + 5 * parameters**2
    memory.require(models * per_model, "The problem's matrices")


class Reduced(NamedTuple):
    """A list of scenarios as numbers."""

    blocks: Blocks  # stacked in the scenarios' order, and padded with zeros to one shape
    effects: ClusterEffects  # the blocks' regressors do not include these yet
    known: Array  # (K, rows, p): each scenario's `Arms.known`, padded with zeros
    sizes: Array  # each scenario's number of parameters
    accuracy: Array  # the relative rounding error of each scenario's Jacobian
    numerical: bool  # whether a curve is a user's function


def reduce(scenarios: Sequence[Arms]) -> Reduced:
    """The blocks of scenarios that have equally many points. They are built one family at a time."""
    positions: dict[Hashable, list[int]] = {}
    for position, arms in enumerate(scenarios):
        positions.setdefault(arms.family, []).append(position)
    families = [[scenarios[position] for position in members] for members in positions.values()]
    shapes = [family[0].shape for family in families]
    largest = _largest(shapes)
    point_count = scenarios[0].points.size
    check_size(len(scenarios), point_count, *largest)

    shared = largest.shares_factors(point_count)
    joint = [_joint_blocks(family, shared) for family in families]
    blocks = join([each.blocks for each in joint])
    as_built = largest._replace(rank=blocks.factor.shape[-1])
    if shared and not as_built.shares_factors(point_count):
        blocks = blocks.unshared()  # the rank is lower than it might have been, as for ρ = 0 or 1
    by_family = Reduced(
        blocks=blocks,
        effects=cluster_effects.stacked([each.effects for each in joint]),
        known=_known_rows([arms for family in families for arms in family], blocks.regressors.shape[-1]),
        sizes=np.repeat([family[0].size for family in families], [len(family) for family in families]),
        accuracy=np.concatenate([_accuracies(family) for family in families]),
        numerical=any(family[0].numerical for family in families),
    )
    if len(families) == 1:
        return by_family
    given_order = np.argsort(np.hstack(list(positions.values())))
    return stacks.take(by_family, given_order)


def _known_rows(scenarios: Sequence[Arms], width: int) -> Array:
    most = max(0 if arms.known is None else len(arms.known) for arms in scenarios)
    rows = np.zeros((len(scenarios), most, width))
    for index, arms in enumerate(scenarios if most else ()):
        if arms.known is not None:
            rows[index, : len(arms.known), : arms.size] = arms.known
    return rows


def _largest(shapes: Sequence[Shape]) -> Shape:
    """The shape to which scenarios of these shapes are padded."""
    return Shape(
        blocks=max(shape.blocks for shape in shapes),
        rank=max(shape.rank for shape in shapes),
        parameters=max(shape.parameters for shape in shapes),
        arms=max(shape.arms for shape in shapes),
        returning=any(shape.returning for shape in shapes),
    )


class _JointBlocks(NamedTuple):
    blocks: Blocks
    effects: ClusterEffects


def _joint_blocks(family: Sequence[Arms], shared: bool) -> _JointBlocks:
    """The blocks of all arms of a family's scenarios, over all the parameters and weighted by the shares."""
    shares_by_arm = np.array([arms.shares for arms in family]).T
    pieces = []
    effects = []
    for arm, shares in enumerate(shares_by_arm):
        models = [arms.models[arm] for arms in family]
        scores = score_moments(models)
        blocks = _blocks_of(models, scores, shared)
        regressors = family[0].spread(arm, blocks.regressors)
        for size, share_of_arm in zip(*size_classes(models[0].clusters), strict=True):
            weight = blocks.weight * (share_of_arm * shares[:, None])
            pieces.append(blocks._replace(weight=weight, regressors=regressors))
            effects.append(cluster_effects.of_class(pieces[-1], scores.cluster_factor, size))
    return _JointBlocks(join(pieces, axis=1), cluster_effects.side_by_side(effects))


def _accuracies(family: Sequence[Arms]) -> Array:
    """The relative rounding error of each scenario's Jacobian, in its worst arm.

    Only a user's function can make it differ within a family, so otherwise the first scenario speaks for all.
    """
    distinct = family if family[0].numerical else family[:1]
    worst = [
        max(curves.accuracy(model.curve, model.times).rounding for model in arms.models) for arms in distinct
    ]
    return np.broadcast_to(worst, len(family))
