"""Targets: the quantities that a study is meant to estimate."""

from __future__ import annotations

import inspect
import itertools
import math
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
from .model import Scenario, arms_of, memory_of

Target = str | Mapping[str, float] | Callable[..., float] | ArrayLike

#: A target's value and gradient at any values of the parameters.
Quantity = Callable[[Array], tuple[float, Array]]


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
        sizes = None
        if errors is not None:
            listed = errors if isinstance(errors, list | tuple) else ()
            sizes = tuple(checks.nonnegative("errors", each, 1) for each in listed)
            if list(map(len, sizes)) != list(map(len, vectors)):
                raise InputError(f"errors={show(errors)} does not fit gradients. Give one for each entry.")
        self.label = str(label)
        self.gradients = vectors
        self.errors = sizes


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
    return checks.array(name, target, 1)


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
        terms = [
            f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} '}{n}" for n, c in target.items()
        ]
        return " ".join(terms).removeprefix("+ ")
    if callable(target):
        return getattr(target, "__name__", "function").replace("<lambda>", "function")
    return target if isinstance(target, str) else show(target)


def gradient(target: Any, scenario: Scenario, position: int) -> Array:
    """The derivatives of one target by the parameters."""
    names = scenario.parameters
    vector = np.zeros(len(names))
    if isinstance(target, Gradients):
        if position >= len(target.gradients):
            raise InputError(f"target={target.label!r} was saved for fewer models. Give the function again.")
        vector = target.gradients[position]
    elif callable(target):
        vector = _differentiate(target, scenario).values
    elif isinstance(target, str | Mapping):
        read = contrasts.target(target, names) if isinstance(target, str) and target not in names else target
        for name, coefficient in ({read: 1.0} if isinstance(read, str) else read).items():
            if name not in names:
                raise InputError(f"target={show(name)} is not a parameter. {checks.hint(name, names)}")
            vector[names.index(name)] = coefficient
    else:
        vector = target
    if len(vector) != len(names):
        raise InputError(
            f"target={label(target)} has {len(vector)} coefficients. "
            f"Give {len(names)}, one for each of: {', '.join(names)}."
        )
    if not vector.any():
        raise InputError(
            f"target={label(target)} does not change with any parameter. Give one that does"
            + (", or refine the grid that it is read from." if callable(target) else ".")
        )
    return vector


def gradient_errors(target: Any, scenario: Scenario, position: int) -> Array:
    """The errors of `gradient` beyond rounding."""
    if isinstance(target, Gradients) and target.errors:
        return target.errors[position]
    return _differentiate(target, scenario).errors if callable(target) else np.zeros(len(scenario.parameters))


def as_quantity(target: Any, scenario: Scenario, position: int) -> Quantity:
    """A target as a function of the parameter vector. A user's function takes them by name."""
    vector = gradient(target, scenario, position)
    if not callable(target):
        return lambda values: (float(vector[vector != 0] @ values[vector != 0]), vector)
    arguments = inspect.signature(target).parameters
    rest = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    keys = [short if (short := name.replace(".", "_")) in arguments else name for name in scenario.parameters]
    used = np.array([rest or key in arguments for key in keys])

    def function(point: Any) -> Any:
        return target(**dict(zip(itertools.compress(keys, used), point, strict=True)))

    def quantity(values: Array) -> tuple[float, Array]:
        slopes = np.zeros(len(values))
        point = values[used].tolist()
        try:
            slopes[used] = differentiate(function, point).values.ravel()
            return float(function(point)), slopes
        except (ArithmeticError, TypeError, ValueError):  # an estimate outside the function's domain
            return math.nan, slopes

    return quantity


def _differentiate(function: Callable[..., float], scenario: Scenario) -> Slopes:
    """The gradient of a function that takes some of the parameters by name; `arm_name` for `arm.name`."""
    names = scenario.parameters
    nominal = arms_of(scenario).nominal
    known = {name.replace(".", "_"): index for index, name in enumerate(names)}
    used: dict[str, int] = {}
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        raise InputError(f"target={label(function)} has no named arguments. Name the parameters.") from None
    for argument in arguments:
        if argument.name in known:
            used[argument.name] = known[argument.name]
        elif argument.kind is argument.VAR_KEYWORD:
            used.update({name: index for index, name in enumerate(names) if index not in used.values()})
        elif argument.default is argument.empty:
            raise InputError(
                f"target={label(function)} takes {argument.name!r}, which is not a parameter. "
                f"{checks.hint(argument.name, known)}"
            )

    def at(point: Sequence[float]) -> Slopes:
        slopes = Slopes(np.zeros(len(names)), np.zeros(len(names)))
        if not used:
            return slopes
        fault = "has no finite derivative"
        remedy = (
            "It must return one real number near the curve's nominal values; "
            "a linear curve takes them as arguments."
        )
        try:
            found = memory_of(scenario).differentiate(
                (id(function), *point), lambda values: function(**dict(zip(used, values, strict=True))), point
            )
            own = Slopes(found.values.reshape(len(used)), found.errors.reshape(len(used)))
        except Exception as error:
            fault = f"failed ({error!r})"
        else:
            # One entry may be all noise, since a target need not depend on every parameter.
            sizes = np.where(point, np.abs(point), 1)
            share = relative_error(Slopes(own.values * sizes, own.errors * sizes))
            if found.kinks.any():
                fault = "has a kink or jump"
                remedy = "Choose nominal values a little to either side of it."
            elif share > USELESS and found.reach.any():
                fault = "is too noisy for a derivative"
                remedy = NOISE_REMEDY
            elif np.isfinite(own.values).all():
                columns = list(used.values())
                slopes.values[columns] = own.values
                slopes.errors[columns] = own.errors * (share > NEGLIGIBLE)
                return slopes
        raise InputError(
            f"target={label(function)} {fault} at {show(dict(zip(used, point, strict=True)))}. {remedy}"
        )

    values = [nominal[index] for index in used.values()]
    # Without nominal values only a linear function has a meaning: it has the same gradient everywhere.
    # The two probes differ in every difference, every ratio and the order of their entries.
    places = np.arange(len(values))
    probes = (1 + 0.37 * places).tolist(), (2.6 + 1.9 / (places + 1)).tolist()
    slopes, *others = (
        at([guess if value is None else value for guess, value in zip(probe, values, strict=True)])
        for probe in probes[: 1 + (None in values)]
    )
    if others and not np.allclose(slopes.values, others[0].values, 1e-9, slopes.errors + others[0].errors):
        raise InputError(
            f"target={label(function)} is not linear, so it needs nominal values. "
            "Give them to the curve, as in Line(intercept=1, slope=2)."
        )
    return slopes
