"""A design problem as the user stated it. The searches take it, and `Problem` adds the public methods."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from ..arrays.region import UNBOUNDED, UnboundedError
from ..constraints import Constraint, as_constraints
from ..criteria.base import Criterion
from ..criteria.names import as_criterion
from ..errors import InputError
from ..model.known import Earlier, Known
from ..model.several import AnyModel, checked_model, informed, points_of
from ..search.compiled import Compiled
from ..study.study import Study
from ..support import checks
from ..support.checks import show
from ..support.immutable import Value, arguments_of, keep, rebuilt


class Statement(Value):
    """A model, the items per subject, a criterion and constraints, all checked. `Problem` explains them."""

    model: AnyModel
    items: float | None
    criterion: Criterion
    constraints: tuple[Constraint, ...]
    known: Known | None = None
    subjects: int | None = None
    #: None if nothing limits the size of a design. Such a problem can only judge counts, which bring a total.
    _compiled: Compiled | None

    def __init__(
        self,
        model: AnyModel,
        items: float | None = None,
        criterion: Criterion | str = "D",
        constraints: Iterable[Constraint] | Constraint = (),
        *,
        known: Known | None = None,
        subjects: int | None = None,
    ) -> None:
        model = checked_model(model)
        # Sweeps build problems by the thousand, so the usual arguments skip the general checks.
        plain_items = items is None or (type(items) is int and 0 < items <= checks.MAX_ITEMS)
        if not plain_items:
            total = checks.positive("items", items, checks.MAX_ITEMS)
            items = int(total) if total.is_integer() else total
        unconstrained = type(constraints) is tuple and not constraints
        limits = () if unconstrained else as_constraints(constraints)
        criterion = as_criterion(criterion)
        earlier = _earlier(known, subjects)
        with_known = informed(model, earlier)
        try:
            arrays = Compiled(with_known, items, criterion, limits)
        except UnboundedError:
            arrays = None
        keep(self, model=model, items=items, criterion=criterion, constraints=limits, _compiled=arrays)
        if earlier is not None:
            vars(self).update(known=known, subjects=earlier.subjects)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the arguments alone, since the arrays can be built again."""
        return functools.partial(type(self), **arguments_of(self)), ()


def statement_for(study: Study, items: int, criterion: Criterion) -> Statement:
    """The problem of placing so many items, under a study's model and beside what it takes as known."""
    earlier = {} if study.earlier is None else study.earlier._asdict()
    return Statement(study.model, items, criterion, **earlier)


def earlier_of(statement: Statement) -> Earlier | None:
    """What the problem takes as known, with its new subjects."""
    return _earlier(statement.known, statement.subjects)


def _earlier(known: Known | None, subjects: Any) -> Earlier | None:
    if known is not None and subjects is None:
        raise InputError(
            "known is given, but subjects is not. The best design depends on how many subjects will add to "
            "what is known: give their number, as in subjects=50."
        )
    if known is None and subjects is not None:
        raise InputError(
            f"subjects={show(subjects)} has no use without known, since the best design is then the same for "
            "any number. Leave it out, and give it to the result's standard_errors or power."
        )
    return None if known is None else Earlier(known, checks.whole("subjects", subjects, 1, checks.MAX_ITEMS))


def compiled(statement: Statement) -> Compiled:
    """The problem as arrays, which are built when they are first needed."""
    if statement._compiled is None:
        raise InputError(UNBOUNDED)
    return statement._compiled


def sized_by(statement: Statement, counts: ArrayLike, nearly: float) -> Statement:
    """The problem itself or, if nothing limits its designs' size, that with the total of a user's counts.

    A total that misses a whole number by no more than the share `nearly` is taken for that number.
    """
    if statement._compiled is not None:
        return statement
    given = points_of(statement.model).read(counts)
    total = float(given.clip(min=0).sum())  # negative counts are refused where the design is read
    if not 0 < total <= checks.MAX_ITEMS:
        raise InputError(
            f"counts={show(given)} give no total of items above 0 and up to {checks.MAX_ITEMS:,}. "
            "Give the number of items at each time."
        )
    is_whole = abs(total - round(total)) <= nearly * round(total)
    items = round(total) if is_whole else total
    return rebuilt(statement, items=items)
