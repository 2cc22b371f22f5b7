"""The exact check of a saved result. It uses rational numbers only, and no code of the solvers.

`saved/schema.py` has checked the document's shapes and signs. docs/proofs.md has the theorem:

1. The counts are allowed (`region.py`).
2. Their loss is at most the stored one, shown by an unbiased linear estimator Z (`model.py`).
3. No allowed design has a loss below κ / max t, shown by a witness X, V and the multipliers (`cover.py`):
   once for all fractional designs, or in each leaf of a tree that covers all whole-number designs.
4. The same witnesses show nearly as much for all matrices within a `Link` of the stored ones, and so
   for the stated problem. A long witness could otherwise turn a rounding error into a proof.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from .cover import ceilings
from .dyadic import ZERO, Numbers, below, exact, log_above, log_below, root_below
from .model import Link, Model, Pair
from .region import Region
from .saved import Checkable, Reference, SavedModel, Unlinked, Unproven, require


class OwnOptimum(NamedTuple):
    """For maximin: two losses between which one model's own optimal loss lies."""

    least: Pair
    most: Pair


def own_optimum(
    measure: str, data: SavedModel, region: Region, reference: Reference, link: Link | None, along_paths: bool
) -> OwnOptimum:
    """Check one model's reference: its design bounds the optimum from above, and its witnesses from below."""
    counts = exact(reference["counts"])
    whole = "tree" in reference
    region.check(counts, whole, relaxed=not whole)
    model = Model(measure, data, region, counts, reference["design"], link)
    boxes = list(ceilings([model], region, reference, along_paths))
    least = Pair(
        stored=_lowest_floor((box.kappas[0].stored, box.ceiling.stored) for box in boxes),
        stated=_lowest_floor((box.kappas[0].stated, box.ceiling.stated) for box in boxes),
    )
    require(least.stored > 0, "references", "a model's own optimum has no bound")
    require(
        least.stated > 0, "rounding", "a model's own optimum has no bound in the stated problem", Unlinked
    )
    return OwnOptimum(least, model.loss)


def _lowest_floor(boxes: Iterable[tuple[Fraction, Fraction]]) -> Fraction:
    """At most the least κ / ceiling of the boxes. Under a ceiling of 0, no design has a finite loss."""
    return min((below(kappa / ceiling) for kappa, ceiling in boxes if ceiling), default=ZERO)


class Pooled:
    """The design's loss over all models, rounded up, and κ for it, rounded down.

    For maximin, each model's own optimal loss lies from `least` to `most`. docs/theory.md has the formulas.
    """

    def __init__(
        self, pooling: str, weights: Numbers, losses: Numbers, least: Numbers, most: Numbers
    ) -> None:
        self.pooling = pooling
        self.most = most
        total = sum(weights)
        self.weights = [w / total for w in weights]
        pairs = list(zip(self.weights, losses, strict=True))
        if pooling == "worst":
            self.log_loss = log_above(max(loss / low for loss, low in zip(losses, least, strict=True)))
        elif pooling == "mean":
            self.log_loss = log_above(sum((w * loss for w, loss in pairs), ZERO))
        else:
            self.log_loss = sum((w * log_above(loss) for w, loss in pairs), ZERO)

    def log_kappa(self, kappas: Numbers) -> Fraction | None:
        """The log of κ for the pooled loss, from each model's κ; None if it is 0."""
        pairs = list(zip(self.weights, kappas, strict=True))
        if self.pooling == "geometric mean":
            if not all(kappas):
                return None
            return sum((w * log_below(kappa / w) for w, kappa in pairs), ZERO)
        if self.pooling == "mean":
            pooled = sum((root_below(w * kappa, 2) for w, kappa in pairs), ZERO) ** 2
        else:
            pooled = sum((below(kappa / high) for kappa, high in zip(kappas, self.most, strict=True)), ZERO)
        return log_below(pooled) if pooled else None

    def shows(self, efficiency: float, kappas: Numbers, ceiling: Fraction) -> bool:
        """Whether the design is that efficient against every design in a box with this ceiling on t."""
        if efficiency <= 0:
            return True
        log_kappa = self.log_kappa(kappas)
        if log_kappa is None:
            return False
        if ceiling == 0:  # no design in the box has a finite loss
            return True
        return log_kappa - log_above(ceiling * Fraction(efficiency)) >= self.log_loss


def prove(
    document: Checkable,
    stored: float,
    stated: float = 0.0,
    links: Sequence[Link] = (),
    along_paths: bool = False,
) -> Numbers:
    """Raise VerificationError unless the counts have these efficiencies, as stored and as stated.

    `links` has one entry for each model, and for maximin one more for each reference. For maximin, the
    result is the least that each model's own optimal loss can be in the stated problem.

    `along_paths` says that the trees come from searches over paths of visits. Their boxes then need the
    longest path even under a model without a chain. The bounds hold either way, and only their strength and
    the time differ.
    """
    matrices = document["matrices"]
    proof = document["proof"]
    measure = matrices["measure"]
    saved_models = matrices["models"]
    unused_links = iter(links)

    # Step 1.
    region = Region(matrices["region"])
    counts = exact(document["counts"])
    region.check(counts, whole="tree" in proof)

    # Step 2.
    models = [
        Model(measure, data, region, counts, design, next(unused_links, None))
        for data, design in zip(saved_models, proof["design"], strict=True)
    ]
    optima = [
        own_optimum(measure, data, region, reference, next(unused_links, None), along_paths)
        for data, reference in zip(saved_models, proof.get("references", ()), strict=False)
    ]
    weights = exact([data["weight"] for data in saved_models])
    as_stored = Pooled(
        matrices["pooling"],
        weights,
        losses=[model.loss.stored for model in models],
        least=[optimum.least.stored for optimum in optima],
        most=[optimum.most.stored for optimum in optima],
    )
    as_stated = Pooled(
        matrices["pooling"],
        weights,
        losses=[model.loss.stated for model in models],
        least=[optimum.least.stated for optimum in optima],
        most=[optimum.most.stated for optimum in optima],
    )

    # Steps 3 and 4. A failure of step 4 is raised only once step 3 has held in every box.
    linked = True
    for box in ceilings(models, region, proof, along_paths):
        holds = as_stored.shows(stored, [kappa.stored for kappa in box.kappas], box.ceiling.stored)
        require(holds, "bound", f"the witnesses do not show an efficiency of {stored!r}", Unproven)
        if linked:
            linked = as_stated.shows(stated, [kappa.stated for kappa in box.kappas], box.ceiling.stated)
    reason = "the bound rests on differences between the stored numbers and the stated problem"
    require(linked, "rounding", reason, Unlinked)
    return [optimum.least.stated for optimum in optima]
