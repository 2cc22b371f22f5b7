"""The part of a saved result that the check reads, and how it is refused. docs/proofs.md has the format."""

from __future__ import annotations

from typing import NotRequired, TypedDict

from ..errors import VerificationError

Table = list[list[float]]


class SavedChain(TypedDict):
    """A Markov chain's variance, and each point's correlation with the one before it."""

    variance: float
    links: list[float]


class SavedBlock(TypedDict):
    """Subjects with one Jacobian A, and random effects of the covariance diag(nugget) + LL' + the chain's."""

    weight: float
    regressors: Table  # A, with a row for each point
    precision: list[float]  # of one item at each point; 0 where the subjects are absent
    nugget: list[float]
    factor: Table  # L
    chain: NotRequired[SavedChain]


class SavedModel(TypedDict):
    """One model of a list. Its information is the weighted sum of its blocks', plus R'R if it has an R."""

    weight: float
    targets: Table  # Q, with a column for each target
    blocks: list[SavedBlock]
    known: NotRequired[Table]  # R, from clusters or earlier data


class SavedRow(TypedDict):
    """The constraint items·n + visits·[n > 0] ≤ limit on the counts n."""

    items: list[float]
    visits: list[float]
    limit: float


class SavedRegion(TypedDict):
    """The allowed designs. A whole-number count is a multiple of `step`, and zero or at least `least`."""

    lower: list[float]
    upper: list[float]
    step: list[int]
    least: list[int]
    rows: list[SavedRow]


class Matrices(TypedDict):
    """The problem as numbers."""

    measure: str
    pooling: str
    models: list[SavedModel]
    region: SavedRegion


class SavedDesign(TypedDict):
    """A loss under one model, and a linear estimator that reaches it with the design's counts."""

    loss: float
    estimator: list[Table]  # Z, by block
    known: NotRequired[Table]  # Z for the rows of R


class SavedBound(TypedDict):
    """A witness, which bounds the loss of all designs in one box."""

    peaks: list[float]  # the count at which each point's concave term is bounded by its tangent or chords
    multipliers: list[float]  # one for each row
    directions: list[Table]  # X, by model
    effects: list[list[Table]]  # V, by model and block; for a chain, u follows


class Node(SavedBound, total=False):
    """A bound, or in its place one of these."""

    split: list[int]  # [j, k]: the designs with at most k items at point j follow, and then the others
    span: list[int]  # [i, j]: the designs without a visit from i to j follow, and then the others
    drop: list[int]  # the designs that visit one of these points follow, and then the others
    empty: bool  # the box holds no allowed design


class Cover(TypedDict, total=False):
    """One bound for all fractional designs, or a tree for the whole-number ones."""

    bound: SavedBound
    classes: list[list[int]]  # the sets of interchangeable points
    tree: list[Node]  # depth first


class Reference(Cover):
    """For maximin: one model's own optimal design, with its proof."""

    counts: list[float]
    design: SavedDesign


class SavedProof(Cover):
    """The bound on all rivals, and for each model the design's own loss."""

    design: list[SavedDesign]
    references: NotRequired[list[Reference]]


class Checkable(TypedDict):
    """All that the exact check reads of a saved result."""

    counts: list[float]
    matrices: Matrices
    proof: SavedProof


class Unproven(VerificationError):
    """The witnesses are well formed, and show less than the claim."""


class Unlinked(VerificationError):
    """A proof holds for the stored numbers, and says too little about the stated problem."""


def require(
    holds: object, step: str, reason: str, error: type[VerificationError] = VerificationError
) -> None:
    """Refuse the file unless a condition holds. The error names the step, as docs/proofs.md lists it."""
    if not holds:
        raise error(f"step '{step}' failed: {reason}.")
