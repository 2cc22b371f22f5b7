"""CVXPY problems that are compiled once for each shape, and then only given new numbers.

Compiling a small problem takes several times as long as solving it. CVXPY does it only once if the numbers
are parameters that enter by its rules of disciplined parametrised programming (DPP).

A *statement* is a nest of tuples. Its arrays of floats are its *numbers*, and all the rest is its shape.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..support.checks import Array

_Statement = TypeVar("_Statement")
_Built = TypeVar("_Built")

#: With more numbers than this, parameters would slow a first solve, and later ones would gain little.
_MOST_NUMBERS = 4000
#: This many templates are kept: those that were used last.
_KEPT = 32


class _Template(NamedTuple):
    """What was built for one shape, and the parameters that stand for its numbers, in their order."""

    built: Any
    parameters: list[Any]


#: A template is taken out while it is in use, so threads never share one and a fork inherits none half
#: filled. Each access is one atomic operation on the dict, so there is no lock for a fork to inherit either.
_idle: dict[Hashable, _Template] = {}


@contextlib.contextmanager
def filled(build: Callable[[_Statement], _Built], statement: _Statement, use: Hashable) -> Iterator[_Built]:
    """`build(statement)`, lent until the block ends. Each `use`, such as a solver, has its own.

    The size alone decides whether parameters stand for the numbers, so earlier calls change no result.
    """
    import cvxpy as cp

    numbers: list[Array] = []
    key = build, use, _shape(statement, numbers)
    if sum(array.size for array in numbers) > _MOST_NUMBERS:
        yield build(statement)
        return
    template = _idle.pop(key, None)
    if template is None:
        parameters = [cp.Parameter(array.shape) for array in numbers]
        template = _Template(build(_with_parameters(statement, iter(parameters))), parameters)
    for parameter, array in zip(template.parameters, numbers, strict=True):
        parameter.project_and_assign(array)  # setting `value` would check each array at length
    yield template.built
    _idle[key] = template  # not after an error, which may have left it half compiled
    for old_key in list(_idle)[:-_KEPT]:
        _idle.pop(old_key, None)


def _is_numbers(node: Any) -> bool:
    return isinstance(node, np.ndarray) and node.dtype.kind == "f" and node.size > 0


def _shape(node: Any, numbers: list[Array]) -> Hashable:
    """All of a statement but its numbers, which are appended to the list."""
    if isinstance(node, tuple):
        return tuple(_shape(child, numbers) for child in node)
    if _is_numbers(node):
        numbers.append(node)
        return node.shape
    if isinstance(node, np.ndarray):  # such as indices, which are part of the shape
        return node.shape, node.tobytes()
    return node


def _with_parameters(node: Any, parameters: Iterator[Any]) -> Any:
    """The same nest, with the next parameter for each array of numbers. Named tuples keep their class."""
    if isinstance(node, tuple):
        rebuild = getattr(node, "_make", tuple)
        return rebuild(_with_parameters(child, parameters) for child in node)
    return next(parameters) if _is_numbers(node) else node
