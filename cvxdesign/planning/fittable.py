"""Which designs give data to which the model can be fitted.

A design for one target may skip the times that other parameters need. Under a linear curve, its target can
still be estimated. A non-linear curve cannot be fitted at all unless each of its parameters can be estimated.
Whether they can depends only on the times that a design visits, and more visits never hurt.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays.loss import information
from ..arrays.program import Program, build
from ..constraints import Constraint
from ..criteria.trace import AOptimal
from ..design.statement import Statement, compiled
from ..errors import NotEstimableError
from ..model.linear import LinearCurve
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, points_of, scenarios_of
from ..support.checks import Array


class Fittable:
    """The test whether a design can estimate every parameter of the model's non-linear curves."""

    def __init__(self, model: AnyModel) -> None:
        self._points = points_of(model)
        # Each scenario with a non-linear curve gets a criterion whose targets are that curve's parameters.
        self._scenarios: list[Scenario] = []
        self._criteria: list[AOptimal] = []
        scenarios, _ = scenarios_of(model)
        for scenario in scenarios:
            parameters = _nonlinear_parameters(scenario)
            if parameters:
                self._scenarios.append(scenario)
                self._criteria.append(AOptimal(parameters))
        self._program: Program | None = None
        if self._scenarios:
            try:
                self._program = build(self._scenarios, self._criteria)
            except NotEstimableError as error:
                raise _cannot_be_fitted(error) from None

    @property
    def allows_all(self) -> bool:
        """Whether all curves are linear, so that every design passes."""
        return self._program is None

    def allows(self, counts: Array) -> bool:
        """Whether a design passes in all scenarios. Only its first entries, one for each time, are read."""
        if self._program is None:
            return True
        is_visited = np.sign(counts[: len(self._points.times)]).astype(float)
        design = self._points.by_point(is_visited)
        for_each_scenario = np.tile(design, (len(self._scenarios), 1))
        return not information(self._program, for_each_scenario).lost.any()

    def require_enough_visits(self, limits: Sequence[Constraint], counts: Array) -> None:
        """Refuse limits that leave too few visits for the first scenario. `counts` must meet them."""
        try:
            # Rounding a design makes this check, and its error names the limit that is to blame.
            compiled(Statement(self._scenarios[0], None, self._criteria[0], limits)).rounded(counts)
        except NotEstimableError as error:
            raise _cannot_be_fitted(error) from None

    def sufficient_visits(self, visited: Array, allowed: Array) -> Array:
        """The `visited` times, with further `allowed` ones of which none can be spared.

        All three are masks over the times.
        """
        visits = allowed | visited
        for extra in np.flatnonzero(allowed & ~visited):
            visits[extra] = False
            if not self.allows(visits.astype(float)):
                visits[extra] = True
        return visits


def _nonlinear_parameters(scenario: Scenario) -> list[str]:
    """The names of the parameters of all arms whose curve is not linear."""
    arms = arms_of(scenario)
    columns: set[int] = set()
    for arm, arm_columns in zip(arms.models, arms.columns, strict=True):
        if not isinstance(arm.curve, LinearCurve):
            columns.update(arm_columns)
    return [scenario.parameters[column] for column in sorted(columns)]


def _cannot_be_fitted(reason: NotEstimableError) -> NotEstimableError:
    return NotEstimableError(f"A plan must be able to fit its non-linear curve. {reason}")
