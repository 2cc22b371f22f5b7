"""The covariance of the observed scores, stated as papers give it: standard deviations and correlations."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from ..support.phrases import plural, written
from .covariance_base import Covariance, Matrix, Setting, factored, rank, slopes
from .covariances import AR1, CompoundSymmetry, ContinuousAR1
from .curves import MeanCurve
from .matrices import correlations_in_words, root, slopes_by_entry, square

#: One correlation follows one of these patterns over the times.
_KINDS = {"cs": CompoundSymmetry, "ar1": AR1, "car1": ContinuousAR1}
#: This is what the one correlation stands for under each kind.
_KIND_WORDS = {
    "cs": "between any two times",
    "ar1": "between neighbouring visits, which fades as in an AR(1) process",
    "car1": "over one unit of time, which fades exponentially",
}
#: A trial with up to so many times is usually analysed with a free variance and covariance for each. With
#: more, these are too many to estimate, and the analysis takes the stated kind.
MOST_UNSTRUCTURED_TIMES = 12
#: The diagonal of a correlation matrix may differ from 1 by this, which allows for rounding.
_DIAGONAL_TOLERANCE = 1e-9
#: A correlation matrix counts as singular if it has an eigenvalue below this.
_SINGULAR = 1e-8


class TotalCovariance(Covariance):
    """The covariance of the observed scores, error included. The model then has no further error variance.

    Args:
        sd: The standard deviation of the scores: one number, or one per time.
        correlation: That between a subject's scores: a matrix, or one number from 0 to below 1.
        kind: What one number means. "cs": the correlation between any two times. "ar1": that between
            neighbouring visits. "car1": that over one unit of time. The last two fade with the lag.
    """

    _words = "scores have the standard {noun} {sd}, and {correlations}"
    sd: float | Array
    correlation: float | Array
    kind: str
    #: The correlations, as a covariance with the variance 1.
    _standardised: Covariance

    def __init__(self, sd: ArrayLike, correlation: ArrayLike, kind: str = "cs") -> None:
        self.sd = _checked_sd(sd)
        self.kind = checks.choice("kind", kind, _KINDS)
        deviations = tuple(np.atleast_1d(self.sd).tolist())
        if checks.is_list(correlation):
            if self.kind != "cs":
                raise InputError(
                    f"kind={kind!r} says what one correlation means, but correlation is a matrix. Leave kind "
                    "out, or give one number."
                )
            self.correlation = _checked_matrix(correlation)
            self._standardised = Matrix(self.correlation)
            self._values = deviations
        else:
            self.correlation = _checked_number(correlation)
            self._standardised = _KINDS[self.kind](1, self.correlation)
            self._values = (*deviations, self.correlation)

    def _figures(self) -> dict[str, Any]:
        if isinstance(self.correlation, np.ndarray):
            correlations = correlations_in_words(self.correlation)
        else:
            correlations = f"the correlation {written(self.correlation)} {_KIND_WORDS[self.kind]}"
        return {"noun": plural("deviation", np.size(self.sd)), "sd": self.sd, "correlations": correlations}

    @property
    def _family(self) -> object:
        pattern = self.correlation.tobytes() if isinstance(self.correlation, np.ndarray) else self.kind
        return TotalCovariance, pattern, np.size(self.sd)

    def _rank(self, count: int) -> int:
        return rank(self._standardised, count)

    def _check(self, count: int, curve: MeanCurve) -> None:
        checks.per_time("sd", np.asarray(self.sd), count)
        if isinstance(self.correlation, np.ndarray) and len(self.correlation) != count:
            size = len(self.correlation)
            raise InputError(
                f"correlation is {size}×{size}, but the model has {count} times. Give a {count}×{count} "
                "matrix, or one number."
            )

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        """The factored correlations, with each time's row multiplied by its standard deviation."""
        deviations = values[:, : np.size(self.sd)]
        if isinstance(self.correlation, np.ndarray):
            standardised = [self._standardised] * len(values)
        else:
            standardised = [_KINDS[self.kind](1, correlation) for correlation in values[:, -1].tolist()]
        nugget, factor = factored(standardised, setting)
        return nugget * deviations**2, factor * deviations[:, :, None]

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        """With many times, standard deviations that differ count as known up to a common factor."""
        count = len(setting.t)
        if analysed_as(self, count) == "unstructured":
            names = [f"time{j + 1}" for j in range(count)]
            return slopes_by_entry(names, np.eye(count), np.ones((count, count)))
        deviations = np.broadcast_to(self.sd, count)
        scale = np.outer(deviations, deviations)
        of_standardised = slopes(self._standardised, setting)
        return {
            "variance": of_standardised["variance"] * scale / deviations[0] ** 2,
            "rho": of_standardised["rho"] * scale,
        }


def analysed_as(covariance: TotalCovariance, times: int) -> str:
    """The covariance that the study's analysis is taken to estimate, by its name in `fit`."""
    if np.ndim(covariance.correlation) or times <= MOST_UNSTRUCTURED_TIMES:
        return "unstructured"
    return covariance.kind


def _checked_sd(sd: Any) -> float | Array:
    given = checks.array("sd", sd, 0, 1)
    if given.min() <= 0:
        raise InputError(f"sd={show(sd)} is not positive. Give standard deviations above 0.")
    return given if given.ndim else float(given)


def _checked_number(correlation: Any) -> float:
    value = checks.number("correlation", correlation)
    if not 0 <= value < 1:
        raise InputError(
            f"correlation={value:g} is out of range. Give a number from 0 to below 1, such as 0.5; for "
            "negative correlations, give the whole matrix."
        )
    return value


def _checked_matrix(correlation: Any) -> Array:
    """A matrix that is symmetric and positive definite, with ones on its diagonal."""
    matrix = square("correlation", correlation)
    diagonal = np.diag(matrix)
    if np.abs(diagonal - 1).max() > _DIAGONAL_TOLERANCE:
        raise InputError(
            f"correlation has {show(diagonal)} on its diagonal, so it is not a correlation matrix. Give ones "
            "there. A covariance matrix goes to Model as it is, with error_variance=0."
        )
    if np.abs(matrix).max() > 1 + _DIAGONAL_TOLERANCE:
        row, column = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
        raise InputError(
            f"correlation has {matrix[row, column]:g} in entry [{row}, {column}]. Give correlations between "
            "−1 and 1, and no percentages."
        )
    root("correlation", matrix)  # This refuses a matrix that is not symmetric, or not semidefinite.
    if np.linalg.eigvalsh(matrix)[0] < _SINGULAR:
        raise InputError(
            f"correlation={show(correlation)} is singular, so some change would be measured without any "
            "error. Check the entries, or give them with more digits."
        )
    return matrix
