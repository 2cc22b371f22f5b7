"""Targets: the quantities that a study is meant to estimate.

A user gives a parameter's name, a sum as text, a dict or list of coefficients, or a function of the
parameters. A sum may have parameters, and means at times such as "drug(8)". A design needs only the target's
gradient at the nominal values, which is found here.

Where a function here takes a `position`, that is the scenario's index among those of its model. It picks the
gradient that a saved result kept for that scenario.
"""

from __future__ import annotations

import inspect
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from ..support.differentiate import NEGLIGIBLE, NOISE_REMEDY, USELESS, differentiate, relative_error
from ..support.immutable import Value
from ..support.windows import Slopes
from . import contrasts
from .model import Scenario, arms_of, means_of, memory_of
from .sums import TargetSum, not_a_parameter

Target = str | Mapping[str, float] | Callable[..., float] | ArrayLike

#: A target's value and gradient at any values of the parameters.
Quantity = Callable[[Array], tuple[float, Array]]

#: A function counts as linear if its gradients at two points agree to this share, beyond their errors.
_LINEAR_TOLERANCE = 1e-9
_REAL_NUMBER_REMEDY = (
    "It must return one real number near the curve's nominal values; a linear curve takes them as arguments."
)


class Gradients(Value):
    """What a saved result keeps of a user's function: its gradient under each model."""

    label: str
    gradients: tuple[Array, ...]
    errors: tuple[Array, ...] | None

    def __init__(
        self, label: str, gradients: Sequence[ArrayLike], errors: Sequence[ArrayLike] | None = None
    ) -> None:
        if not isinstance(gradients, list | tuple):
            raise InputError(f"gradients={show(gradients)} is not a list. Give one gradient per model.")
        vectors = tuple(checks.array("gradients", each, 1) for each in gradients)
        error_vectors = None
        if errors is not None:
            listed = errors if isinstance(errors, list | tuple) else ()
            error_vectors = tuple(checks.nonnegative("errors", each, 1) for each in listed)
            if list(map(len, error_vectors)) != list(map(len, vectors)):
                raise InputError(f"errors={show(errors)} does not fit gradients. Give one for each entry.")
        self.label = str(label)
        self.gradients = vectors
        self.errors = error_vectors


def as_target(name: str, target: Any) -> Any:
    """A checked copy of a target."""
    if isinstance(target, str | Gradients) or callable(target):
        return target
    target = checks.labelled(target)
    if isinstance(target, int | float):
        raise InputError(
            f"{name}={target} is not a target. Give a parameter's name, a dict or list of coefficients, "
            "or a function."
        )
    if isinstance(target, Mapping):
        return {key: checks.number(f"{name}[{key!r}]", value) for key, value in target.items()}
    if lists_targets(target):
        raise several_targets(name, target)
    return checks.array(name, target, 1)


def lists_targets(given: Any) -> bool:
    """Whether each entry is a target of its own. A list of numbers, even in quotes, is one target."""
    entries = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(entries, list | tuple | set | frozenset) or not entries:
        return False
    return all(map(_could_be_target, entries))


def _could_be_target(entry: Any) -> bool:
    if isinstance(entry, str):
        return not re.fullmatch(rf"[-+]?{contrasts.NUMBER}", entry.strip())
    return isinstance(entry, Mapping | list | tuple | np.ndarray | Gradients) or callable(entry)


def several_targets(name: str, given: Any) -> InputError:
    """The error for a list of targets in the place of one."""
    return InputError(
        f"{name}={show(given)} is a list of targets, where one is needed. Give each on its own, or one "
        'contrast such as "b - a". To test several, give them as a list to sample_size; to '
        "design for several, list them in DOptimal(of=[...])."
    )


def as_targets(name: str, targets: Any) -> tuple[Any, ...] | None:
    """A checked list of targets. One target alone counts as a list of one."""
    if targets is None:
        return None
    targets = checks.labelled(targets)
    listed = isinstance(targets, list | tuple) or np.ndim(targets) > 0
    if listed and not 1 <= len(targets) <= checks.MAX_TIMES:
        raise InputError(f"{name}={show(targets)} must list from 1 to {checks.MAX_TIMES:,} targets.")
    if not listed or all(isinstance(entry, int | float | np.number) for entry in targets):
        targets = [targets]
    return tuple(as_target(name, target) for target in targets)


def is_numerical(target: Any) -> bool:
    """Whether a target's gradient comes from a user's function."""
    return callable(target) or isinstance(target, Gradients)


def label(target: Any) -> str:
    """A short name for a target."""
    if isinstance(target, Gradients):
        return target.label
    if isinstance(target, Mapping):
        terms = [_signed_term(name, coefficient) for name, coefficient in target.items()]
        return " ".join(terms).removeprefix("+ ")
    if callable(target):
        return getattr(target, "__name__", "function").replace("<lambda>", "function")
    return target if isinstance(target, str) else show(target)


def _signed_term(name: str, coefficient: float) -> str:
    """One term of a sum in words, such as "+ slope" or "- 2 slope"."""
    sign = "-" if coefficient < 0 else "+"
    size = abs(coefficient)
    return f"{sign} {name}" if size == 1 else f"{sign} {size:g} {name}"


def gradient(target: Any, scenario: Scenario, position: int, exact: bool = False) -> Array:
    """The derivatives of one target by the parameters. If they are to be `exact`, they may be Decimals."""
    names = scenario.parameters
    terms = as_sum(target, scenario)
    if isinstance(target, Gradients):
        if position >= len(target.gradients):
            raise InputError(f"target={target.label!r} was saved for fewer models. Give the function again.")
        vector = target.gradients[position]
    elif callable(target):
        vector = _function_gradient(target, scenario).values
    elif terms is not None:
        vector = terms.gradient(exact)
    else:
        vector = target
    if len(vector) != len(names):
        raise InputError(
            f"target={label(target)} has {len(vector)} coefficients. "
            f"Give {len(names)}, one for each of: {', '.join(names)}."
        )
    if not vector.any():
        ending = ", or refine the grid that it is read from." if callable(target) else "."
        raise InputError(
            f"target={label(target)} does not change with any parameter. Give one that does{ending}"
        )
    return vector


def from_text(text: str, scenario: Scenario) -> str | dict[str, float]:
    """The target that a user's text stands for, as `contrasts.target` gives it."""
    return contrasts.target(text, scenario.parameters, list(means_of(scenario)))


def as_sum(target: Any, scenario: Scenario) -> TargetSum | None:
    """A name, a sum as text, or coefficients by name, as a sum. It is None for any other kind of target."""
    if isinstance(target, str) and target not in scenario.parameters:
        if contrasts.is_list(target, scenario.parameters):
            raise several_targets("target", target)
        target = from_text(target, scenario)
    if isinstance(target, str):
        target = {target: 1.0}
    return TargetSum.of(target, scenario) if isinstance(target, Mapping) else None


def gradient_errors(target: Any, scenario: Scenario, position: int) -> Array:
    """The errors of `gradient` beyond rounding."""
    if isinstance(target, Gradients) and target.errors:
        return target.errors[position]
    if callable(target):
        return _function_gradient(target, scenario).errors
    terms = as_sum(target, scenario)
    return np.zeros(len(scenario.parameters)) if terms is None else terms.gradient_errors()


def as_quantity(target: Any, scenario: Scenario, position: int) -> Quantity:
    """A target as a function of the parameter vector. One that has no gradient is refused, as in a design."""
    vector = gradient(target, scenario, position)
    if callable(target):
        return _function_quantity(target, scenario.parameters)
    terms = as_sum(target, scenario)
    if terms is not None and not terms.is_linear:
        return terms.at
    used = vector != 0  # the other parameters' values need not be finite
    return lambda values: (float(vector[used] @ values[used]), vector)


def _function_quantity(function: Callable[..., float], names: Sequence[str]) -> Quantity:
    """A user's function, which takes parameters by name, as a function of the whole parameter vector."""
    arguments = inspect.signature(function).parameters
    takes_any_name = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    keywords = [_identifier(name) if _identifier(name) in arguments else name for name in names]
    used = np.array([takes_any_name or keyword in arguments for keyword in keywords])
    used_keywords = list(itertools.compress(keywords, used))

    def evaluate(point: Any) -> Any:
        return function(**dict(zip(used_keywords, point, strict=True)))

    def quantity(values: Array) -> tuple[float, Array]:
        slopes = np.zeros(len(values))
        point = values[used].tolist()
        try:
            slopes[used] = differentiate(evaluate, point).values.ravel()
            return float(evaluate(point)), slopes
        except (ArithmeticError, TypeError, ValueError):  # an estimate outside the function's domain
            return math.nan, slopes

    return quantity


def _identifier(name: str) -> str:
    """The argument by which a user's function takes a parameter: `arm_slope` for "arm.slope"."""
    return name.replace(".", "_")


def _function_gradient(function: Callable[..., float], scenario: Scenario) -> Slopes:
    """The gradient of a user's function at the nominal values.

    If a parameter that it takes has none, only a linear function has a meaning, since that has the same
    gradient everywhere. The function is then differentiated at two made-up points, which must agree.
    """
    nominal = arms_of(scenario).nominal
    columns = _columns_by_keyword(function, scenario.parameters)
    values = [nominal[column] for column in columns.values()]
    first_point, second_point = _probes(values)
    slopes = _gradient_at(function, scenario, columns, first_point)
    if None in values:
        other = _gradient_at(function, scenario, columns, second_point)
        if not np.allclose(slopes.values, other.values, _LINEAR_TOLERANCE, slopes.errors + other.errors):
            raise InputError(
                f"target={label(function)} is not linear, so it needs nominal values. "
                "Give them to the curve, as in Line(intercept=1, slope=2)."
            )
    return slopes


def _columns_by_keyword(function: Callable[..., float], names: Sequence[str]) -> dict[str, int]:
    """The keywords to call a user's function with, each with the index of its parameter."""
    column_of = {_identifier(name): column for column, name in enumerate(names)}
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        raise InputError(f"target={label(function)} has no named arguments. Name the parameters.") from None
    columns: dict[str, int] = {}
    for argument in arguments:
        if argument.name in column_of:
            columns[argument.name] = column_of[argument.name]
        elif argument.kind is argument.VAR_KEYWORD:
            columns.update(
                {name: column for column, name in enumerate(names) if column not in columns.values()}
            )
        elif argument.default is argument.empty:
            raise InputError(
                f"target={label(function)} takes {argument.name!r}, which is "
                f"{not_a_parameter(argument.name, column_of)}"
            )
    return columns


def _probes(values: Sequence[float | None]) -> tuple[list[float], list[float]]:
    """Two points that have these values, with made-up ones in place of None.

    The made-up numbers are arbitrary, but the two points differ in every difference, every ratio and the
    order of their entries. So a function such as |x − y| does not pass for a linear one.
    """

    def filled(guesses: Array) -> list[float]:
        return [
            guess if value is None else value for guess, value in zip(guesses.tolist(), values, strict=True)
        ]

    index = np.arange(len(values))
    rising = 1 + 0.37 * index
    falling = 2.6 + 1.9 / (index + 1)
    return filled(rising), filled(falling)


def _gradient_at(
    function: Callable[..., float], scenario: Scenario, columns: Mapping[str, int], point: Sequence[float]
) -> Slopes:
    """The gradient by all parameters, where `point` holds the values of those in `columns`."""
    size = len(scenario.parameters)
    full = Slopes(np.zeros(size), np.zeros(size))
    if not columns:
        return full

    def evaluate(values: Sequence[Any]) -> Any:
        return function(**dict(zip(columns, values, strict=True)))

    def refusal(fault: str, remedy: str) -> InputError:
        arguments = dict(zip(columns, point, strict=True))
        return InputError(f"target={label(function)} {fault} at {show(arguments)}. {remedy}")

    try:
        derivatives = memory_of(scenario).differentiate((id(function), *point), evaluate, point)
        values = derivatives.values.reshape(len(columns))  # fails unless the function returns one number
        errors = derivatives.errors.reshape(len(columns))
    except Exception as failure:
        raise refusal(f"failed ({failure!r})", _REAL_NUMBER_REMEDY) from None

    # One entry may be all noise, since a target need not depend on every parameter. So the whole gradient is
    # judged, with each entry scaled by its parameter's size.
    scales = np.where(point, np.abs(point), 1)
    error_share = relative_error(Slopes(values * scales, errors * scales))
    if derivatives.kinks.any():
        raise refusal("has a kink or jump", "Choose nominal values a little to either side of it.")
    if error_share > USELESS and derivatives.reach.any():
        raise refusal("is too noisy for a derivative", NOISE_REMEDY)
    if not np.isfinite(values).all():
        raise refusal("has no finite derivative", _REAL_NUMBER_REMEDY)

    used = list(columns.values())
    full.values[used] = values
    if error_share > NEGLIGIBLE:
        full.errors[used] = errors
    return full
