"""What a criterion has to supply.

A public `Criterion` names the targets Q. Its `Measure` turns their covariance C = Q'M⁻Q into one
*loss* that is proportional to 1/subjects, so that a ratio of losses is an efficiency.

Measures work on stacks, in coordinates where M = I. There C = Y'Y, for the whitened targets Y
(..., p, s). Only the first `width` columns of Y are real; the others are zeros that pad a stack.

M is the information on the p parameters, there are s targets, and n holds the counts at the J points.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.basis import Basis
from ..model.model import Scenario, arms_of
from ..model.targets import Target, as_targets, gradient, gradient_errors, is_numerical, label
from ..support import checks, wide
from ..support.checks import Array
from ..support.immutable import Value

#: Takes a number of columns; gives the means (p × columns) and variances of as many linear estimators.
Estimators = Callable[[int], tuple[Any, Any]]


class Measure:
    """The numerical side of a criterion."""

    #: Its name in saved results.
    name: str
    #: Whether the loss is differentiable wherever M is regular.
    smooth = True
    #: Whether the value is minus a logarithm of the loss, and not the loss itself.
    logarithmic = False
    #: Whether the targets are all the parameters, in any coordinates.
    complete = False

    def loss(self, whitened: Array, width: Array) -> tuple[Array, Array]:
        """The log of the loss, and a direction Ŷ of length one with d log(loss) = −tr(Ŷ'·dM·Ŷ)."""
        raise NotImplementedError

    def curvature(self, rows: Array, along: Array, direction: Array, width: Array) -> Array:
        """F such that the Hessian through M⁻¹ is (FF')∘(EE'), for whitened rows and E = rows·Ŷ = `along`."""
        return np.sqrt(2) * rows

    def pieces(self, whitened: Array, along: Array) -> tuple[Array, Array]:
        """For a loss that is not smooth: matrices whose largest eigenvalue it is, and their slopes.

        `along` (..., B, J, s) has dC/dn_j = −Σ_b e_bj e_bj'. The results are (..., P, d, d) and
        (..., P, J, d, d).
        """
        raise NotImplementedError

    def mix(self, whitened: Array, roots: Array) -> Array:
        """The direction for dual weights roots·roots' on the pieces."""
        raise NotImplementedError

    def floor(self, inner: Array, width: Array) -> Array:
        """log κ from X'Q, where loss ≥ κ / tr(X'MX) for every M."""
        raise NotImplementedError

    def lmi(self, information: Any, targets: Any) -> tuple[Any, list[Any]]:
        """The loss (its log, if logarithmic) in CVXPY, with the constraints that it needs.

        The targets are upper triangular, with a loss of one at M = I. They may be a CVXPY parameter, so
        they must enter affinely.
        """
        raise NotImplementedError

    def socp(self, estimators: Estimators, targets: Array) -> tuple[Any, list[Any]]:
        """The same through linear estimators, with second-order cones."""
        raise InputError("method='socp' cannot express this criterion. Use method='lmi' or 'epigraph'.")

    def cones(self, size: int, width: int) -> list[int]:
        """The orders of the semidefinite cones that `lmi` makes."""
        return [size + width]


class Working(NamedTuple):
    """One scenario's targets in working coordinates."""

    targets: Array  # p × s
    offset: float = 0.0  # what the change of coordinates took off the log of the loss


def expressed(basis: Basis, index: int, targets: Array) -> Working:
    """Targets in the working coordinates of one scenario."""
    return Working(basis.rounded(index, basis.express(index, targets)))


class Listed(NamedTuple):
    """Targets that the user lists; None for all the parameters."""

    of: tuple[Any, ...] | None
    #: Each target is multiplied by its own number here, if any are given.
    scales: Array | None = None

    @property
    def numerical(self) -> bool:
        """Whether a target is a user's function."""
        return any(map(is_numerical, self.of or ()))

    def _in(self, scenario: Scenario) -> Sequence[Any]:
        return self.of or scenario.parameters

    def coefficients(self, scenario: Scenario, position: int, exact: bool = False) -> Array:
        """The targets' gradients (columns) in the user's parameters, under one model of a list."""
        gradients = [gradient(target, scenario, position, exact) for target in self._in(scenario)]
        return self._scaled(np.column_stack(gradients))

    def errors(self, scenario: Scenario, position: int) -> Array:
        """The errors of `coefficients` beyond rounding."""
        errors = [gradient_errors(target, scenario, position) for target in self._in(scenario)]
        return self._scaled(np.column_stack(errors))

    def _scaled(self, columns: Array) -> Array:
        return columns if self.scales is None else wide.product(columns, np.diag(self.scales))

    def labels(self, scenario: Scenario) -> Sequence[str]:
        return [label(target) for target in self._in(scenario)]

    def __str__(self) -> str:
        return "the parameters" if self.of is None else ", ".join(map(label, self.of))


class Means(NamedTuple):
    """As `Listed`, for the mean of every arm at some times; None for the model's own."""

    times: Array | None

    @property
    def numerical(self) -> bool:
        return False

    def _at(self, scenario: Scenario) -> Array:
        return scenario.times if self.times is None else self.times

    def coefficients(self, scenario: Scenario, position: int, exact: bool = False) -> Array:
        rows = np.vstack(arms_of(scenario).jacobians(self._at(scenario), exact))
        if not rows.any():
            raise InputError(f"times={checks.show(self.times)}: the mean there is known. Give other times.")
        return rows.T

    def errors(self, scenario: Scenario, position: int) -> Array:
        return np.vstack(arms_of(scenario).errors(self._at(scenario))).T

    def labels(self, scenario: Scenario) -> Sequence[str]:
        in_one_arm = [f"the mean at {time:g}" for time in self._at(scenario)]
        return in_one_arm * len(arms_of(scenario).models)


class Aim(NamedTuple):
    """All that the package needs of a criterion."""

    letter: str
    meaning: str  # the value in words
    measure: Measure
    targets: Listed | Means
    #: It takes a basis, a scenario's index in it and that scenario's targets to working coordinates.
    working: Callable[[Basis, int, Array], Working] = expressed


class Criterion(Value):
    """The base of all criteria. A subclass states its aim."""

    def _state(self) -> Aim:
        raise NotImplementedError

    @functools.cached_property
    def _aim(self) -> Aim:
        return self._state()


def aim_of(criterion: Criterion) -> Aim:
    return criterion._aim


class OfTargets(Criterion):
    """A criterion on a list of targets; by default the parameters."""

    of: tuple[Any, ...] | None

    def __init__(self, of: Sequence[Target] | Target | None = None) -> None:
        self.of = as_targets("of", of)


class OfMeans(Criterion):
    """A criterion on the mean curve, in every arm, at some times; by default the model's own."""

    times: Array | None

    def __init__(self, times: ArrayLike | None = None) -> None:
        if isinstance(times, int | np.integer):  # in a Model, that would be a count
            raise InputError(
                f"times={times} could be a count or a time. Give a list: [{times}] or range({times})."
            )
        self.times = None if times is None else np.atleast_1d(checks.array("times", times, 0, 1))


def unit(direction: Array) -> tuple[Array, Array]:
    """The log of each matrix's squared length, and the matrix at length one (zero stays zero)."""
    squared_length = np.einsum("...ij,...ij->...", direction, direction)
    divisor = np.sqrt(np.where(squared_length > 0, squared_length, 1))
    return np.log(squared_length), direction / divisor[..., None, None]
