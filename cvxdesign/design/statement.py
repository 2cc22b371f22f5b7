"""A design problem as the user stated it. The searches take it, and `Problem` adds the public methods."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..constraints import Constraint, as_constraints
from ..criteria.base import Criterion
from ..criteria.names import as_criterion
from ..errors import InputError
from ..model.model import Scenario
from ..model.several import AnyModel, Several
from ..search.compiled import Compiled
from ..support import checks
from ..support.checks import show
from ..support.immutable import Value, arguments_of, keep


class Statement(Value):
    """A model, the items per subject, a criterion and constraints, all checked. `Problem` explains them."""

    model: AnyModel
    items: float | None
    criterion: Criterion
    constraints: tuple[Constraint, ...]
    _compiled: Compiled

    def __init__(
        self,
        model: AnyModel,
        items: float | None = None,
        criterion: Criterion | str = "D",
        constraints: Iterable[Constraint] | Constraint = (),
    ) -> None:
        if not isinstance(model, Scenario | Several):
            raise InputError(
                f"model={show(model)} is not a model. Give a Model, Groups, Bayesian or Maximin; "
                "for a fit, that is its model()."
            )
        # Sweeps build problems by the thousand, so the usual arguments skip the general checks.
        plain_items = items is None or (type(items) is int and 0 < items <= checks.MAX_ITEMS)
        if not plain_items:
            total = checks.positive("items", items, checks.MAX_ITEMS)
            items = int(total) if total.is_integer() else total
        unconstrained = type(constraints) is tuple and not constraints
        limits = () if unconstrained else as_constraints(constraints)
        criterion = as_criterion(criterion)
        arrays = Compiled(model, items, criterion, limits)
        keep(self, model=model, items=items, criterion=criterion, constraints=limits, _compiled=arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the arguments alone, since the arrays can be built again."""
        return type(self), tuple(arguments_of(self).values())


def compiled(statement: Statement) -> Compiled:
    """The problem as arrays, which are built when they are first needed."""
    return statement._compiled
