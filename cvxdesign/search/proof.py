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

#: The references' gaps are multiplied by this, which covers the rounding in their own sum.
_ROUND_UP = 1 + 1e-9


class Proof(NamedTuple):
    """Everything from which the certificates of a stack of designs follow."""

    program: Program
    region: Region
    judged: Judged
    references: References | None = None  # for maximin: each scenario's own optimum
    tree: Tree | None = None  # for a bound over whole-number designs

    @property
    def gap(self) -> Array:
        """Minus the log of each design's proven efficiency, by the tree if there is one."""
        judged = self.judged
        if self.tree is not None:
            tree_bound = judged.bound._replace(floor=np.array([self.tree.floor]))
            judged = judged._replace(bound=tree_bound)
        gap = np.maximum(judged.gap, 0)
        if self.references is None:
            return gap
        # Maximin measures against each model's own optimum, which is known only to within its gap.
        optima = self.references.optima
        reference_gaps = optima.gap.reshape(len(gap), -1)  # (N, K)
        margins = optima.loss.margin.reshape(len(gap), -1)
        return gap + (reference_gaps + margins).max(axis=1) * _ROUND_UP + margins.max(axis=1)


class Found(NamedTuple):
    """A proof, and how its designs were found. `Result` explains the fields."""

    proof: Proof
    method: str = "given"
    whole: bool = False
    solver: str | None = None
    solver_status: str | None = None
    nodes: int = 0
    stopped: StopReason | None = None
