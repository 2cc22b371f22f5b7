"""What a search hands over: designs, with all that is needed to check their bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.judge import Judged
from ..support.checks import Array
from ..support.clock import StopReason
from .references import References
from .tree import Tree

#: The references' gaps are charged this much more, for the rounding in their own sum.
_CHARGE = 1 + 1e-9


class Proof(NamedTuple):
    """Everything from which the certificates of a stack of designs follow."""

    program: Program
    region: Region
    judged: Judged
    references: References | None = None  # for maximin: each scenario's own optimum
    tree: Tree | None = None  # for a bound over whole-number designs

    @property
    def gap(self) -> Array:
        """Minus the log of the proven efficiency, by the tree if there is one."""
        judged = self.judged
        if self.tree is not None:
            judged = judged._replace(bound=judged.bound._replace(floor=np.array([self.tree.floor])))
        gap = np.maximum(judged.gap, 0)
        if self.references is None:
            return gap
        # Each model's own optimum is known only to within its gap.
        own = self.references.optima
        gaps, margins = (array.reshape(len(gap), -1) for array in (own.gap, own.loss.margin))
        return gap + (gaps + margins).max(axis=1) * _CHARGE + margins.max(axis=1)


class Found(NamedTuple):
    """A proof, and how its designs were found. `Result` explains the fields."""

    proof: Proof
    method: str = "given"
    whole: bool = False
    solver: str | None = None
    solver_status: str | None = None
    nodes: int = 0
    stopped: StopReason | None = None
