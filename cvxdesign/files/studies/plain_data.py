"""A problem as plain data, from which `problem_from` builds an equal problem again, bit for bit.

Each object becomes the table of its constructor's arguments. The order of a table's keys matters, since it
orders arms and parameters. No file holds code, so a user's function is replaced by its values and derivatives
where the problem uses them. That is why the functions here need the whole problem beside their value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...criteria.base import OfMeans
from ...criteria.names import BY_LETTER
from ...design.statement import Statement
from ...errors import InputError
from ...model.covariance_base import Matrix, Sum
from ...model.curves import accuracy, jacobians
from ...model.custom import Curve, Tabulated
from ...model.model import Model
from ...model.several import scenarios_of
from ...model.targets import Gradients, gradient, gradient_errors, label
from ...model.total_covariance import TotalCovariance
from ...support import linalg
from ...support.checks import Array
from ...support.immutable import Value, arguments_of
from .vocabulary import INHERITED, TYPES

#: A file can state objects of exactly these classes. A subclass may behave otherwise, so it does not count.
_KNOWN_TYPES = frozenset(kind for kinds in TYPES.values() for kind in kinds)


def state(problem: Statement) -> dict[str, Any]:
    """The problem as tables, lists, text and finite numbers. None stands for an infinite bound."""
    with linalg.quiet():
        data = _plain_arguments(problem, problem)
    for letter, criterion in BY_LETTER.items():
        if criterion == problem.criterion:
            data["criterion"] = letter
            break
    return data


def plain_effect(effect: float | Value) -> Any:
    """An effect as a number, or a goal as a table with its `type`."""
    if not isinstance(effect, Value):
        return effect
    arguments = {name: np.asarray(value).tolist() for name, value in arguments_of(effect).items()}
    return {"type": type(effect).__name__, **arguments}


def _plain_arguments(value: Value, problem: Statement) -> dict[str, Any]:
    """The arguments of an object's constructor, without those that are None."""
    arguments = arguments_of(value)
    return {name: _plain(argument, problem) for name, argument in arguments.items() if argument is not None}


def _plain(value: Any, problem: Statement) -> Any:
    """Any argument of a constructor as plain data."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist(), problem)
    if isinstance(value, Value):
        return _plain_object(value, problem)
    if isinstance(value, Mapping):
        return {str(key): _plain(entry, problem) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry, problem) for entry in value]
    if callable(value):
        return _plain_object(_as_gradients(value, problem), problem)
    return value


def _plain_object(value: Value, problem: Statement) -> Any:
    """An object as a table with its `type`, or in the shorter form that a few classes have."""
    if isinstance(value, Sum):
        return _plain(value.terms, problem)
    if isinstance(value, Matrix):
        return _plain(value.matrix, problem)
    if isinstance(value, Curve):
        value = _as_tabulated(value, problem)
    if type(value) not in _KNOWN_TYPES:
        raise InputError(
            f"{type(value).__name__} is not one of the package's own classes, so no file can state it. "
            "Use a built-in one, or Curve for a mean curve of your own."
        )
    table = _plain_arguments(value, problem)
    if isinstance(value, TotalCovariance) and np.ndim(value.correlation):
        del table["kind"]  # It says what one number means, and beside a matrix it would mislead.
    if isinstance(value, Model):  # the default type wherever a model stands
        return table
    members = table.get("models", [])
    if isinstance(members, dict):  # the arms of Groups, by name
        members = list(members.values())
    shared = _pop_shared(members)
    return {"type": type(value).__name__, **shared, **table}


def _pop_shared(members: list[dict[str, Any]]) -> dict[str, Any]:
    """Take out of the members' tables what all of them share bit for bit, for them to inherit."""
    shared = {}
    for key in INHERITED:
        if not members or key not in members[0]:
            continue
        texts = {repr(member.get(key)) for member in members}  # only the text tells 0.0 from -0.0
        if len(texts) == 1:
            for member in members:
                shared[key] = member.pop(key)
    return shared


def _as_gradients(target: Callable[..., Any], problem: Statement) -> Gradients:
    """A user's function of the parameters, by its gradient under each model."""
    scenarios = scenarios_of(problem.model).scenarios
    gradients = [gradient(target, scenario, position) for position, scenario in enumerate(scenarios)]
    errors = [gradient_errors(target, scenario, position) for position, scenario in enumerate(scenarios)]
    has_errors = any(map(np.any, errors))
    return Gradients(label(target), gradients, errors if has_errors else None)


class _CurveAtTime(NamedTuple):
    """What is kept of a user's curve at one time."""

    mean: float
    derivatives: Array  # one for each parameter
    errors: Array  # of those derivatives


def _as_tabulated(curve: Curve, problem: Statement) -> Tabulated:
    """A user's curve at the times that the problem uses: the model's, and those of an I or G criterion."""
    model_times = problem.model.times
    criterion = problem.criterion
    grids = [model_times]
    if isinstance(criterion, OfMeans) and criterion.times is not None:
        grids.insert(0, criterion.times)  # at a time in both grids, the later grid's values are kept

    by_time: dict[float, _CurveAtTime] = {}
    # One call per grid, as in solving, since a numerical derivative's step depends on the grid.
    for grid in grids:
        jacobian = jacobians([curve], grid)[0]
        jacobian_errors = accuracy(curve, grid).errors
        if jacobian_errors is None:
            jacobian_errors = 0 * jacobian
        means = curve.mean(grid)
        for row, time in enumerate(grid.tolist()):
            by_time[time] = _CurveAtTime(means[row], jacobian[row], jacobian_errors[row])

    times = sorted(by_time)
    errors = tuple(by_time[time].errors for time in times)
    return Tabulated(
        nominal=curve.nominal,
        times=times,
        means=tuple(by_time[time].mean for time in times),
        derivatives=tuple(by_time[time].derivatives for time in times),
        accuracy=accuracy(curve, model_times).rounding,
        errors=errors if np.any(errors) else None,
    )
