"""A study's design problems, one for each price, and what has been learnt about them.

One plan may take several searches over the prices. The designs and the floors that any of them finds are kept
here, so that no later one has to find them again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program, build
from ..constraints import Constraint
from ..criteria.base import Criterion
from ..design.statement import Statement
from ..model.several import AnyModel
from ..support.checks import Array
from .cells import PriceCells
from .costs import Costs
from .fittable import Fittable
from .floors import LossFloors


class _ProvenFloors(NamedTuple):
    """The floors of one tree, with the loss and the constraints for which they were proven."""

    program: Program
    constraints: tuple[Constraint, ...]
    floors: LossFloors


class HeadStart(NamedTuple):
    """What searches with other sizes of cluster have shown about this loss."""

    program: Program
    cells: PriceCells  # they cover all prices
    cutoff: float  # a plan is of no use unless it scores below this


class ProblemsByPrice(NamedTuple):
    """The problems differ only in their budget. Copies with other costs or weights share what is learnt."""

    model: AnyModel
    criterion: Criterion
    costs: Costs
    #: The loss. It is the same for all prices, whereas a `Problem` has maximin references for its own budget.
    program: Program
    fittable: Fittable
    #: The counts of each design that has been found. The dict serves as a set that keeps its order.
    designs: dict[tuple[float, ...], None]
    proofs: list[_ProvenFloors]
    head_start: HeadStart | None = None

    @classmethod
    def of(cls, model: AnyModel, criterion: Criterion, costs: Costs) -> ProblemsByPrice:
        """Nothing is known yet. Maximin's log references are zero, so its loss is the models' largest."""
        return cls(
            model=model,
            criterion=criterion,
            costs=costs,
            program=build([model], [criterion]),
            fittable=Fittable(model),
            designs={},
            proofs=[],
        )

    def at(self, price: float) -> Statement:
        """The problem of the best design up to this price."""
        return Statement(self.model, None, self.criterion, self.costs.limits(price))

    def with_weights(self, weights: Array) -> ProblemsByPrice:
        """A copy with other weights (scenarios,) in its loss. For maximin they are the log references."""
        return self._replace(program=self.program._replace(weights=weights[None]))

    def remember(self, counts: Array, floors: LossFloors) -> None:
        """Keep the design and the floors from a search at one price."""
        proof = _ProvenFloors(self.program, self.costs.constraints, floors)
        self.designs[tuple(counts.tolist())] = None
        self.proofs.append(proof)

    def known_designs(self) -> Array:
        """All designs that have been found, as (designs, points). They may break this copy's constraints."""
        return np.reshape(list(self.designs), (len(self.designs), self.program.points))

    def known_floors(self) -> list[LossFloors]:
        """The floors that hold for this copy."""
        return [proof.floors for proof in self.proofs if self._is_covered_by(proof)]

    def _is_covered_by(self, proof: _ProvenFloors) -> bool:
        """A proof holds for the same loss, under its own constraints and any that were added to them."""
        first_constraints = self.costs.constraints[: len(proof.constraints)]
        return proof.program is self.program and proof.constraints == first_constraints
