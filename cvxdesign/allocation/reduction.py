"""Schedules as the points of an ordinary design problem.

One subject on a column, which is a schedule in one arm, has the information R'R; `arm_rows.py` finds R.
Information adds over subjects, so the shares w on the columns have M = Σ w·R'R. That is the information of a
design w in a model without random effects, whose b-th block has the b-th row of each R as its regressors. So
the solvers, the search and the checker for designs all serve allocations too.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays.program import Program, build
from ..criteria.base import Criterion
from ..model import memory
from ..model.arms import Arms
from ..model.blocks import Blocks, padded
from ..model.linear import Regressors
from ..model.model import ArmMean, Model, Scenario, arms_of, means_of
from ..model.several import AnyModel, measures_once, scenarios_of, with_scenarios
from ..study.variances import VarianceInformation, variance_slopes
from ..support import stacks
from ..support.checks import Array
from .arm_rows import InformationRoots, VarianceDerivatives, rows_of_arms
from .listing import Listing

#: The stated rows of variance parameters are computed in floats, so their rank is decided no more finely
#: than this.
_VARIANCE_RANK_TOLERANCE = 1e-11
#: While its root is found, a column is taken to need this many matrices (visits, visits).
_SQUARE_COPIES = 5
#: It needs this many more for each variance parameter.
_SQUARE_COPIES_PER_VARIANCE = 3
#: It also needs this many matrices (visits, parameters).
_REGRESSOR_COPIES = 3
#: A pool's program is taken to need this many times the memory of finding its columns' roots.
_PROGRAM_COPIES = 3


class WithVariances(Scenario):
    """A scenario whose parameters go on with those of its variances, so that criteria can name them.

    Each variance parameter is stated as the constant mean of one further arm. Such an *auxiliary* arm only
    gives the parameter a working coordinate, and never gets subjects.
    """

    scenario: Scenario
    _names: tuple[str, ...]
    _joint: Arms

    def __init__(self, scenario: Scenario) -> None:
        arms = arms_of(scenario)
        times = scenario.times
        # Two items at each visit tell the error from the other variances.
        items = 1.0 if measures_once(scenario) else 2.0
        at_all_times = VarianceInformation(scenario, np.full(len(times), items))
        # With these regressors, the variance parameters are about as well determined as the means are.
        score_variance = np.mean([np.mean(arm.variances) for arm in at_all_times.arms])
        regressors = np.sqrt(np.diag(at_all_times.matrix) * score_variance)
        regressors[regressors == 0] = 1.0
        auxiliary = [Model(Regressors(np.full((len(times), 1), value)), times) for value in regressors]

        self.scenario = scenario
        self.times = times
        self._names = (*scenario.parameters, *at_all_times.names)
        self._joint = Arms(
            models=(*arms.models, *auxiliary),
            family=object(),  # equal to no other, so that its blocks are built on their own
            shares=(*arms.shares, *[1.0] * len(auxiliary)),
            places=(*arms.columns, *([arms.size + k] for k in range(len(auxiliary)))),
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._names

    def _arms(self) -> Arms:
        return self._joint

    def _means(self) -> dict[str, ArmMean]:
        return means_of(self.scenario)

    def _with(self, changes: Mapping[str, float]) -> WithVariances:
        return WithVariances(self.scenario.replace(changes))


class Reduction:
    """Turns one problem's schedules into design points."""

    def __init__(self, model: AnyModel, criterion: Criterion, variances: bool) -> None:
        """With `variances`, the variance parameters count among the parameters."""
        self.variances = variances
        self.model = with_scenarios(model, WithVariances) if variances else model
        #: The program of one schedule that is common to all subjects. Columns keep its working coordinates.
        self.base = build([self.model], [criterion])

        stated = scenarios_of(model).scenarios
        extended = [arms_of(scenario) for scenario in scenarios_of(self.model).scenarios]
        arm_count = len(arms_of(stated[0]).models)
        self._arms = rows_of_arms(self.base.blocks, extended, arm_count)
        if variances:
            self._arms = [
                rows._replace(variances=_variance_derivatives(self.base.blocks, stated, extended, arm))
                for arm, rows in enumerate(self._arms)
            ]

    def only(self, scenario: int) -> Reduction:
        """The same for one scenario, as a problem of its own."""
        reduction = copy.copy(self)
        reduction.base = stacks.take(self.base.apart(), [scenario])
        reduction.model = scenarios_of(self.model).scenarios[scenario]
        reduction._arms = [arm.only(scenario) for arm in self._arms]
        return reduction

    def with_references(self, log_losses: Array) -> Reduction:
        """The same for maximin, once the `log_losses` (1, K) of the scenarios' own optima are known."""
        reduction = copy.copy(self)
        reduction.base = self.base._replace(weights=log_losses)
        return reduction

    @property
    def block_shares(self) -> Array:
        """Each block's share of each arm's enrolled subjects, as (arms, K, B)."""
        return np.array([arm.block_shares for arm in self._arms])

    def numbers_per_column(self, visits: int) -> int:
        """About how many floats a column with so many visits takes while its root is found."""
        _, scenarios, parameters, _ = self.base.targets.shape
        arm = self._arms[0]  # all arms have equally many staircases and variance parameters
        squares = _SQUARE_COPIES
        if arm.variances is not None:
            variance_parameters = arm.variances.log_error.shape[1]
            squares += _SQUARE_COPIES_PER_VARIANCE * variance_parameters + parameters
        per_staircase = scenarios * visits * (squares * visits + _REGRESSOR_COPIES * parameters)
        return len(arm.staircases) * per_staircase

    def roots(self, arm: int, listing: Listing) -> InformationRoots:
        """R for each scenario and each of these schedules in one arm."""
        return self._arms[arm].roots(self.base.blocks, listing)

    def program(self, listing: Listing, units: float, totals: int = 0) -> tuple[Program, float]:
        """The design problem on these schedules, and how much rounding in Σ can change its M, relatively.

        Its designs add up to `units`, and M is the information per unit. Its points are those of `pool.py`:
        `totals` that give no information, the columns by schedule and then by arm, and the ridge.
        """
        base = self.base
        columns = listing.size * len(self._arms)
        numbers = _PROGRAM_COPIES * columns * self.numbers_per_column(listing.visits)
        memory.require(numbers, "The schedules", "Give fewer schedules")
        roots = [arm.roots(base.blocks, listing) for arm in self._arms]
        parameters = base.targets.shape[-2]
        # There is a block for each row of R, and the ridge needs one for each parameter.
        block_count = max(parameters, roots[0].rows.shape[2])

        # This factor moves from the regressors to the precision, which leaves the regressors of the order 1.
        score_precision = _mean_score_precision(base.blocks)
        scale = np.sqrt(score_precision)
        regressors = _by_point([of_arm.rows / scale for of_arm in roots], block_count, totals)
        ridge = np.eye(parameters) * (1 - base.spare[0, :, None]) / np.sqrt(base.points)
        regressors[0, :, :parameters, -1] = ridge
        blocks = _independent_blocks(regressors, score_precision / units, totals)

        stated = base.stated
        if stated is not None:
            rows = [arm.stated_rows(base.blocks, listing, stated.jacobians) for arm in self._arms]
            stated = stated._replace(jacobians=_by_point(rows, block_count, totals))
            if self.variances:
                stated = stated._replace(tolerance=np.maximum(stated.tolerance, _VARIANCE_RANK_TOLERANCE))
        errors = base.derivative_errors
        if errors is not None:
            rows = [arm.error_rows(base.blocks, listing, errors.regressors) for arm in self._arms]
            errors = errors._replace(regressors=_by_point(rows, block_count, totals) / scale)

        program = base._replace(blocks=blocks, stated=stated, derivative_errors=errors)
        return program, max(of_arm.covariance_rounding for of_arm in roots)


def _by_point(rows_by_arm: list[Array], block_count: int, totals: int) -> Array:
    """From each arm's rows (K, schedules, rows, p) to a program's layout (1, K, blocks, points, p).

    The totals, the ridge, and the blocks beyond the last row get zeros.
    """
    scenarios, _, row_count, parameters = rows_by_arm[0].shape
    by_column = np.stack(rows_by_arm, axis=2).reshape(scenarios, -1, row_count, parameters)
    padding = [(0, 0), (0, block_count - row_count), (totals, 1), (0, 0)]
    return np.pad(np.swapaxes(by_column, 1, 2), padding)[None].copy()


def _independent_blocks(regressors: Array, precision: float, totals: int) -> Blocks:
    """Blocks without random effects, with one precision at all points but the first `totals`."""
    shape = regressors.shape[:-1]
    by_point = np.full(shape, precision)
    by_point[..., :totals] = 0
    return Blocks(
        weight=np.ones(shape[:-1]),
        regressors=regressors,
        precision=by_point,
        nugget=np.zeros(shape),
        factor=np.zeros((*shape, 0)),
    )


def _mean_score_precision(blocks: Blocks) -> float:
    """One over the total variance of a single score, averaged over the points that subjects attend."""
    return float(blocks.score_precisions[blocks.precision > 0].mean())


def _variance_derivatives(
    blocks: Blocks, stated: Sequence[Scenario], extended: Sequence[Arms], arm: int
) -> VarianceDerivatives:
    """One arm's derivatives, from the `stated` scenarios and from their arms with the auxiliary ones."""
    by_scenario = [
        _scenario_derivatives(scenario, arms, blocks.regressors[0, k], arm)
        for k, (scenario, arms) in enumerate(zip(stated, extended, strict=True))
    ]
    return stacks.apply(lambda *arrays: padded([array[None] for array in arrays]), *by_scenario)


def _scenario_derivatives(
    scenario: Scenario, extended: Arms, regressors: Array, arm: int
) -> VarianceDerivatives:
    """The same under one scenario, and without the axis K. Its blocks have the `regressors` (B, J, p)."""
    names, slopes_by_arm = variance_slopes(scenario)
    count = len(names)
    times = len(scenario.times)
    covariance = np.zeros((count, times, times))
    log_error = np.zeros(count)
    for position, slope in slopes_by_arm[arm].items():
        if np.ndim(slope) == 0:
            log_error[position] = slope
        else:
            covariance[position] = slope

    # An auxiliary arm's regressor is a multiple of its parameter's unit vector. So in working coordinates,
    # it is that multiple of the parameter's own row.
    first_blocks = np.cumsum([0, *extended.patterns[:-1]])[-count:]
    multiples = np.array([model.curve.jacobian(model.times)[0] for model in extended.models[-count:]])
    return VarianceDerivatives(
        covariance=covariance,
        log_error=log_error,
        to_working=regressors[first_blocks, 0] / multiples,
        to_stated=np.eye(count, regressors.shape[-1], len(scenario.parameters)),
    )
