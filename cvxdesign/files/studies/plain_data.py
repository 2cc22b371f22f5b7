"""A problem as plain data, and back. The order of a table's keys matters: it orders arms and parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...criteria.base import OfMeans
from ...criteria.names import BY_LETTER
from ...design.statement import Statement
from ...errors import InputError
from ...model.covariances import Matrix, Sum
from ...model.curves import accuracy, jacobians
from ...model.custom import Curve, Tabulated
from ...model.model import Model
from ...model.several import scenarios_of
from ...model.targets import Gradients, gradient, gradient_errors, label
from ...support import linalg
from ...support.checks import Array
from ...support.immutable import Value, arguments_of
from .reader import problem_from
from .vocabulary import INHERITED, TYPES

__all__ = ["problem_from", "state"]

_KNOWN = frozenset(kind for kinds in TYPES.values() for kind in kinds)


def state(problem: Statement) -> dict[str, Any]:
    """The problem as tables, lists, text and finite numbers, from which `problem_from` builds it again.

    None stands for an infinite bound. A user's function is stated by its values and derivatives.
    """
    with linalg.quiet():
        data = _table(problem, problem)
    letters = (letter for letter, criterion in BY_LETTER.items() if criterion == problem.criterion)
    data["criterion"] = next(letters, data["criterion"])
    return data


def _table(value: Value, problem: Statement) -> dict[str, Any]:
    return {name: _plain(each, problem) for name, each in arguments_of(value).items() if each is not None}


def _plain(value: Any, problem: Statement) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist(), problem)
    if isinstance(value, Value):
        return _object(value, problem)
    if isinstance(value, Mapping):
        return {str(key): _plain(each, problem) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, problem) for each in value]
    if callable(value):
        scenarios = scenarios_of(problem.model)[0]
        gradients = [gradient(value, scenario, position) for position, scenario in enumerate(scenarios)]
        errors = [gradient_errors(value, scenario, position) for position, scenario in enumerate(scenarios)]
        return _object(
            Gradients(label(value), gradients, errors if any(map(np.any, errors)) else None), problem
        )
    return value


def _object(value: Value, problem: Statement) -> Any:
    if isinstance(value, Sum | Matrix):
        return _plain(value.terms if isinstance(value, Sum) else value.matrix, problem)
    if isinstance(value, Curve):
        value = _tabulated(value, problem)
    if type(value) not in _KNOWN:
        raise InputError(
            f"{type(value).__name__} is not one of the package's own classes, so no file can state it. "
            "Use a built-in one, or Curve for a mean curve of your own."
        )
    table = _table(value, problem)
    if isinstance(value, Model):
        return table
    return {"type": type(value).__name__, **_common(table.get("models")), **table}


def _common(models: dict[str, Any] | list[Any] | None) -> dict[str, Any]:
    """Take out of the members' tables what all of them share bit for bit, for them to inherit."""
    members = list(models.values()) if isinstance(models, dict) else models or []
    common = {}
    for key in INHERITED:
        # Only the text tells 0.0 from -0.0.
        if members and key in members[0] and len({repr(member.get(key)) for member in members}) == 1:
            for member in members:
                common[key] = member.pop(key)
    return common


def _tabulated(curve: Curve, problem: Statement) -> Tabulated:
    """A user's curve at the times that the problem uses."""
    own = problem.model.times
    criterion = problem.criterion
    grids = (
        [criterion.times, own] if isinstance(criterion, OfMeans) and criterion.times is not None else [own]
    )
    rows: dict[float, tuple[float, Array, Array]] = {}
    # One call per grid, as in solving, since a numerical derivative's step depends on the grid.
    for grid in grids:
        jacobian = jacobians([curve], grid)[0]
        sizes = accuracy(curve, grid).errors
        columns = curve.mean(grid), jacobian, 0 * jacobian if sizes is None else sizes
        rows.update(zip(grid.tolist(), zip(*columns, strict=True), strict=True))
    times = sorted(rows)
    means, derivatives, errors = zip(*(rows[time] for time in times), strict=True)
    return Tabulated(
        curve.nominal,
        times,
        means,
        derivatives,
        accuracy(curve, own).rounding,
        errors if np.any(errors) else None,
    )
