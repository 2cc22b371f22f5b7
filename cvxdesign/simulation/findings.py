"""What a simulation found, beside what the formulas predict."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import Array
from ..support.display import Table

#: A figure is pointed out if it lies more than this many Monte Carlo errors from its prediction.
_FAR = 3


class Observed(NamedTuple):
    """A figure as the design predicts it, and as the simulation found it."""

    predicted: float
    observed: float
    monte_carlo_error: float  # the standard error of `observed`


@dataclass(frozen=True, repr=False)
class PrecisionCheck:
    """What `check_precision` found. `print(check)` shows it as a table.

    Each figure has the fields `predicted`, `observed` and `monte_carlo_error`.

    Attributes:
        standard_errors: For each parameter and the target, the standard deviation of its estimates.
        biases: For each of them, the mean of estimate minus truth.
        power: The share of all runs in which the test rejects; None without an effect.
        false_positives: The share in which it rejects the true value; None without a target.
        subjects: The number enrolled in each run.
        runs: The number of data sets.
        failed: How many of them could not be fitted. They count as not rejecting, and have no estimates.
        failures: That number by reason.
        seed: The seed that gives these results again.
        half_width: For a `HalfWidth`, the mean reach of the confidence interval; else None.
    """

    standard_errors: dict[str, Observed]
    biases: dict[str, Observed]
    power: Observed | None
    false_positives: Observed | None
    subjects: int
    runs: int
    failed: int
    failures: dict[str, int]
    seed: int
    _notes: tuple[str, ...] = ()
    half_width: Observed | None = None

    def _rates(self) -> dict[str, Observed]:
        rates = {"power": self.power, "false positives": self.false_positives}
        return {name: rate for name, rate in rates.items() if rate is not None}

    def _far_from_prediction(self) -> list[str]:
        """The names of the figures that chance can hardly explain."""
        far = []
        # Outliers blow up a standard error and its own Monte Carlo error together. So one that is too large
        # is judged by the error that it would have if the estimates were normal.
        relative_error_if_normal = 1 / math.sqrt(2 * (self.runs - self.failed - 1))
        for name, figure in self.standard_errors.items():
            too_large = figure.observed > figure.predicted
            error = relative_error_if_normal * figure.predicted if too_large else figure.monte_carlo_error
            if abs(figure.predicted - figure.observed) > _FAR * error:
                far.append(f"standard error of {name}")
        for name, rate in self._rates().items():
            if abs(rate.predicted - rate.observed) > _FAR * rate.monte_carlo_error:
                far.append(name)
        for name, bias in self.biases.items():
            if abs(bias.observed) > _FAR * bias.monte_carlo_error:
                far.append(f"bias of {name} ({bias.observed:.2g})")
        return far

    def _table(self) -> Table:
        rows = [
            _row(f"standard error of {name}", figure, ".4g", ".2g")
            for name, figure in self.standard_errors.items()
        ]
        if self.half_width is not None:
            rows.append(_row("half-width", self.half_width, ".4g", ".2g"))
        rows += [_row(name, rate, ".1%", ".1%") for name, rate in self._rates().items()]
        reasons = "; ".join(f"{count:,} × {reason}" for reason, count in self.failures.items())
        far = ", ".join(self._far_from_prediction()) or "nothing"
        notes = [
            *self._notes,
            f"Failed fits: {self.failed:,} ({reasons})." if self.failed else "Failed fits: none.",
            f"More than three Monte Carlo errors from the prediction: {far}.",
        ]
        title = f"{self.runs:,} simulated studies of {self.subjects:,} subjects (seed {self.seed})"
        return Table(title, ["", "predicted", "observed", "Monte Carlo error"], rows, notes, left=[0])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def _row(name: str, figure: Observed, form: str, error_form: str) -> list[str]:
    return [
        name,
        format(figure.predicted, form),
        format(figure.observed, form),
        format(figure.monte_carlo_error, error_form),
    ]


def observed_deviation(predicted: float, misses: Array) -> Observed:
    """The estimates' standard deviation. Its error comes from the fourth moment, so it allows heavy tails."""
    count = len(misses)
    squares = (misses - misses.mean()) ** 2
    variance = squares.sum() / (count - 1)
    # This is the count times the variance of a sample variance. The delta method turns it into the root's.
    spread = np.mean(squares**2) - variance**2 * (count - 3) / (count - 1)
    return Observed(predicted, math.sqrt(variance), math.sqrt(spread / count / variance) / 2)


def observed_share(predicted: float, hits: ArrayLike, runs: int) -> Observed:
    """A share of the runs. Its error counts two more hits and two more misses, so that it is never 0."""
    count = int(np.count_nonzero(hits))
    smoothed = (count + 2) / (runs + 4)
    return Observed(predicted, count / runs, math.sqrt(smoothed * (1 - smoothed) / (runs + 4)))
