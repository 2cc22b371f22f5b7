"""What is known about the parameters before a study begins, from earlier data or from priors.

Knowledge is an information matrix M₀. With N new subjects the information is M₀ + N·M(n), so M₀/N is a
constant term in the information per subject. It is kept as rows R with R'R = M₀, since rows can be stacked
and transformed without squaring their condition number.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from ..support.immutable import Value
from .arms import Arms
from .model import Derived, Scenario, arms_of


class Known(Value):
    """Users state it as fits, earlier designs or priors, which `api/known.py` turns into this.

    Args:
        parameters: The names of the columns.
        rows: R, as (scenarios, rows, parameters). A single R serves all scenarios.
        source: In words, where the knowledge comes from.
    """

    parameters: tuple[str, ...]
    rows: Array
    source: str | None
    _labels = ("source",)

    def __init__(self, parameters: Sequence[str], rows: ArrayLike, source: str | None = None) -> None:
        self.parameters = tuple([parameters] if isinstance(parameters, str) else parameters)
        self.rows = checks.array("rows", rows, 3, most=checks.MAX_MODELS)
        self.source = checks.text("source", source)
        if self.rows.shape[-1] != len(self.parameters) or len(set(self.parameters)) < len(self.parameters):
            raise InputError(
                f"rows has {self.rows.shape[-1]} columns, but parameters={show(parameters)}. Give each "
                "column a name of its own."
            )

    def __repr__(self) -> str:
        return f"<Known from {self.source or 'earlier data'}>"


def rows_for(known: Known, scenario: Scenario, position: int) -> Array:
    """R under the scenario at this position of a list, with a column for each of its parameters."""
    names = scenario.parameters
    for name in known.parameters:
        if name not in names:
            raise InputError(
                f"known has the parameter {name!r}, which the model lacks. Parameters are matched by name. "
                f"{checks.hint(name, names)}"
            )
    stated = known.rows[position if len(known.rows) > 1 else 0]
    rows = np.zeros((len(stated), len(names)))
    rows[:, [names.index(name) for name in known.parameters]] = stated
    return rows


class Earlier(NamedTuple):
    """What is known, and the number of new subjects for whom a design is judged beside it."""

    known: Known
    subjects: int


class Informed(Derived):
    """The scenario `whole`, whose information per subject has the constant term rows'·rows/subjects."""

    rows: Array
    subjects: int

    def __init__(self, whole: Scenario, rows: Array, subjects: int) -> None:
        super().__init__(whole)
        self.rows = rows
        self.subjects = subjects

    def _arms(self) -> Arms:
        return arms_of(self.whole)._replace(known=self.rows / np.sqrt(self.subjects))
