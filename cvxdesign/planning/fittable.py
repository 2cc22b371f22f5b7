"""Which designs give data to which the model can be fitted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays.loss import information
from ..arrays.program import build
from ..constraints import Constraint
from ..criteria.trace import AOptimal
from ..design.statement import Statement, compiled
from ..errors import NotEstimableError
from ..model.linear import LinearCurve
from ..model.model import arms_of
from ..model.several import AnyModel, points_of, scenarios_of
from ..support.checks import Array


class Fittable:
    """Which designs can estimate every parameter of the model's non-linear curves."""

    def __init__(self, model: AnyModel) -> None:
        self.needs = []
        self._points = points_of(model)
        for scenario in scenarios_of(model)[0]:
            arms = arms_of(scenario)
            pairs = zip(arms.models, arms.columns, strict=True)
            columns = {k for arm, own in pairs if not isinstance(arm.curve, LinearCurve) for k in own}
            if columns:
                self.needs.append((scenario, AOptimal([scenario.parameters[k] for k in sorted(columns)])))
        try:
            self._program = build(*zip(*self.needs, strict=True)) if self.needs else None
        except NotEstimableError as error:
            raise NotEstimableError(f"A plan must be able to fit its non-linear curve. {error}") from None

    def lost(self, counts: Array) -> int:
        """How many of those parameters the design cannot estimate, in all scenarios together."""
        if self._program is None:
            return 0
        visits = self._points.by_point(np.sign(counts[: len(self._points.times)]) * 1.0)
        return int(information(self._program, np.tile(visits, (len(self.needs), 1))).lost.sum())

    def require_possible(self, limits: Sequence[Constraint], counts: Array) -> None:
        """Refuse constraints that leave too few visits."""
        scenario, criterion = self.needs[0]
        try:
            compiled(Statement(scenario, None, criterion, limits)).rounded(counts)
        except NotEstimableError as error:
            raise NotEstimableError(f"A plan must be able to fit its non-linear curve. {error}") from None

    def completed(self, counts: Array, allowed: Array) -> Array:
        """These visits and, of the `allowed` ones, as few more as will do."""
        visits = allowed | (counts > 0)
        for extra in np.flatnonzero(visits & (counts == 0)):
            visits[extra] = False
            visits[extra] = self.lost(visits * 1.0) > 0
        return visits
