"""The exact check of a saved result. It uses rational numbers only, and no code of the solvers.

`files/results/schema.py` has checked the document's shapes and signs. docs/proofs.md has the theorem:

1. The counts are allowed (`region.py`).
2. Their loss is at most the stored one, shown by an unbiased linear estimator Z (`model.py`).
3. No allowed design has a loss below κ / max t, shown by a witness X, V and the multipliers (`cover.py`):
   once for all fractional designs, or in each leaf of a tree that covers all whole-number designs.
4. The same witnesses show nearly as much for all matrices within a `Link` of the stored ones, and so
   for the stated problem. A long witness could otherwise turn a rounding error into a proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from .cover import ceilings
from .dyadic import ZERO, Numbers, below, exact, log_above, log_below, root_below
from .model import Link, Model, Pair
from .region import Region
from .saved import Checkable, Reference, SavedModel, Unlinked, require


def own_optimum(
    measure: str, data: SavedModel, region: Region, reference: Reference, link: Link | None
) -> tuple[Pair, Pair]:
    """For maximin: two losses between which one model's own optimum lies."""
    counts = exact(reference["counts"])
    whole = "tree" in reference
    region.check(counts, whole, relaxed=not whole)
    own = Model(measure, data, region, counts, reference["design"], link)
    found = [(kappa, top) for (kappa,), top in ceilings([own], region, reference)]
    floors = [[below(kappa[side] / top[side]) for kappa, top in found if top[side]] for side in (0, 1)]
    least = Pair(*(min(each, default=ZERO) for each in floors))
    require(least.stored > 0, "references", "a model's own optimum has no bound")
    require(
        least.stated > 0, "rounding", "a model's own optimum has no bound in the stated problem", Unlinked
    )
    return least, own.loss


class Pooled:
    """The design's loss over all models, and κ for it. Maximin's own optima lie from `least` to `most`."""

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
        """The log of κ for the pooled loss; None if κ is 0."""
        pairs = list(zip(self.weights, kappas, strict=True))
        if self.pooling == "geometric mean":
            return sum((w * log_below(kappa / w) for w, kappa in pairs), ZERO) if all(kappas) else None
        if self.pooling == "mean":
            pooled = sum((root_below(w * kappa, 2) for w, kappa in pairs), ZERO) ** 2
        else:
            pooled = sum((below(kappa / high) for kappa, high in zip(kappas, self.most, strict=True)), ZERO)
        return log_below(pooled) if pooled else None

    def shows(self, efficiency: float, kappas: Numbers, top: Fraction) -> bool:
        """Whether the design is that efficient against every design in a box."""
        if efficiency <= 0:
            return True
        floor = self.log_kappa(kappas)
        return floor is not None and (
            top == 0 or floor - log_above(top * Fraction(efficiency)) >= self.log_loss
        )


def prove(document: Checkable, stored: float, stated: float = 0.0, links: Sequence[Link] = ()) -> Numbers:
    """Raise VerificationError unless the counts have these efficiencies, as stored and as stated.

    `links` has one entry for each model, and for maximin one more for each reference. For maximin, the
    result is the least that each model's own optimal loss can be in the stated problem.
    """
    matrices = document["matrices"]
    proof = document["proof"]
    measure = matrices["measure"]
    listed = matrices["models"]
    link = iter(links)
    region = Region(matrices["region"])
    counts = exact(document["counts"])
    region.check(counts, "tree" in proof)
    models = [
        Model(measure, data, region, counts, design, next(link, None))
        for data, design in zip(listed, proof["design"], strict=True)
    ]
    optima = [
        own_optimum(measure, data, region, reference, next(link, None))
        for data, reference in zip(listed, proof.get("references", ()), strict=False)
    ]
    weights = exact([data["weight"] for data in listed])
    as_stored, as_stated = (
        Pooled(
            matrices["pooling"],
            weights,
            [model.loss[side] for model in models],
            [least[side] for least, _ in optima],
            [most[side] for _, most in optima],
        )
        for side in (0, 1)
    )
    linked = True
    for kappas, top in ceilings(models, region, proof):
        holds = as_stored.shows(stored, [kappa.stored for kappa in kappas], top.stored)
        require(holds, "bound", f"the witnesses do not show an efficiency of {stored!r}")
        linked = linked and as_stated.shows(stated, [kappa.stated for kappa in kappas], top.stated)
    reason = "the bound rests on differences between the stored numbers and the stated problem"
    require(linked, "rounding", reason, Unlinked)
    return [least.stated for least, _ in optima]
