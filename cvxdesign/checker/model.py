"""Step 2 of `proof.py`: a design's loss under one model, and that model's κ for a witness.

A block of subjects has the regressors A. Its mean scores have the covariance D⁻¹ + LL' + C, where D holds
their precisions d_j, L is the factor of the random effects, and C is a Markov chain's covariance, if any.
A linear estimator, with one matrix Z for each block, has

    the mean Q'β, for Q = Σ weight·A'Z,    and the covariance Σ weight·Z'(D⁻¹ + LL' + C)Z.

By the Gauss-Markov theorem, the best estimator's covariance Q'M⁻Q is at most that. So any Z bounds the loss
from above, and no matrix has to be inverted.

The information may have a constant term R'R. Each row of R is then like one more observation with the
variance 1. So its Z adds R'Z to the mean, and Z'Z to the covariance.
"""

from __future__ import annotations

import functools
from fractions import Fraction
from operator import mul
from typing import NamedTuple

from .chain import Chain
from .dyadic import FINE, ZERO, Matrix, Numbers, above, determinant_bound, exact, root_above, root_below
from .region import Region
from .saved import SavedBlock, SavedDesign, SavedModel, Table, require

#: An estimator's mean may be off the stored target by this share of the target's length.
TARGET_TOLERANCE = Fraction(1, 10**9)
#: A matrix as a sum of products, of which some criteria need only the diagonal.
Products = list[tuple[Matrix, Matrix]]


class Link(NamedTuple):
    """How one model and design, as stored, relate to the stated ones in the same coordinates."""

    loss: float  # the design's loss under the stated model
    scale: float  # a stated loss is at least this many times the one under the stored covariances
    regressors: float  # the most that a row of A is off
    targets: float  # the most that the estimator's mean is off Q
    known: float = 0  # the most that R is off, as the root of a sum of squares


class Pair(NamedTuple):
    """A bound for the stored matrices, and the same for the stated problem."""

    stored: Fraction
    stated: Fraction


class Block:
    """One block in exact numbers.

    With n items, point j's mean score has the precision d_j(n) = precision_j·n / (1 + damping_j·n), which is
    concave in n. The damping is the nugget times the precision of one item.
    """

    def __init__(self, data: SavedBlock) -> None:
        self.weight = data["weight"]
        self.precision = exact(data["precision"])
        self.regressors = _matrix(data["regressors"])
        self.factor = _matrix(data["factor"])
        self.damping = [a * b for a, b in zip(exact(data["nugget"]), self.precision, strict=True)]
        self.chain = Chain(data["chain"]) if "chain" in data else None
        #: One past the last point at which its subjects are present.
        self.present = max((j + 1 for j, each in enumerate(self.precision) if each), default=0)
        weighted = [Fraction(self.weight) * each for each in self.precision]
        self._weighted_precision = Matrix.of([weighted], len(weighted))
        # The leaves of a tree ask for the same few slopes again and again.
        self.relative_slope = functools.cache(self._relative_slope)

    def slope(self, j: int, a: Fraction | int, b: Fraction | int) -> Fraction:
        """The slope of d_j between the counts a and b."""
        return self.precision[j] / ((1 + self.damping[j] * a) * (1 + self.damping[j] * b))

    def _relative_slope(self, j: int, a: Fraction | int, b: Fraction | int) -> int:
        """That slope over precision_j, in units of 2**−FINE and rounded down."""
        return (1 << FINE) // ((1 + self.damping[j] * a) * (1 + self.damping[j] * b))

    def gains(self, residual: Matrix) -> list[int]:
        """weight·precision_j·|row j|² for each row, in units of 2**−FINE and rounded down."""
        shift = 2 * residual.shift + self._weighted_precision.shift
        pairs = zip(residual.rows, self._weighted_precision.rows[0], strict=True)
        return [((weighted * sum(map(mul, row, row))) << FINE) >> shift for row, weighted in pairs]

    def error_variances(self, counts: Numbers, Z: Matrix) -> Numbers:
        """At least 1/d_j for each point. Where d_j is 0, Z must not use the point, and the result is 0."""
        precisions = [n * self.slope(j, n, 0) for j, n in enumerate(counts)]
        for j, d in enumerate(precisions):
            if not d:
                require(not any(Z.rows[j]), "precision", f"the estimator uses point {j}, which has no items")
        return [above(1 / d) if d else ZERO for d in precisions]


class Model:
    """One model's blocks, with a design whose stored loss has been checked.

    Attributes:
        targets: The Q that the design's estimator has as its mean, which is within `TARGET_TOLERANCE` of the
            stored targets. The rivals are bounded for the same Q.
        loss: At least the design's loss.
    """

    def __init__(
        self,
        measure: str,
        data: SavedModel,
        region: Region,
        counts: Numbers,
        design: SavedDesign,
        link: Link | None,
    ) -> None:
        self.measure = measure
        self.blocks = [Block(block) for block in data["blocks"]]
        self.known = _matrix(data["known"]) if "known" in data else None
        #: The most that Σ weight·d_j can be for an allowed design.
        self._most_precision = sum(
            above(Fraction(block.weight) * most * block.slope(j, most, 0))
            for block in self.blocks
            for j, most in enumerate(region.upper)
        )
        if link is None:  # the stored matrices are the stated ones
            link = Link(loss=design["loss"], scale=1, regressors=0, targets=0)
        self.link = link
        self.loss = Pair(stored=Fraction(design["loss"]), stated=Fraction(link.loss))

        stored_targets = _matrix(data["targets"])
        self.targets, covariance = self._moments(counts, design, stored_targets)
        squared_misses = self.targets.plus(stored_targets, -1).T.squares()
        squared_lengths = stored_targets.T.squares()
        unbiased = all(
            miss <= TARGET_TOLERANCE**2 * length
            for miss, length in zip(squared_misses, squared_lengths, strict=True)
        )
        require(unbiased, "precision", "the estimator does not estimate the targets")
        require(self._within_loss(covariance), "precision", "the counts are less precise than the file says")

    def _moments(self, counts: Numbers, design: SavedDesign, targets: Matrix) -> tuple[Matrix, Products]:
        """The estimator's Q, and at least its covariance. The `targets` only give the shape."""
        mean = targets.plus(targets, -1)  # zeros
        covariance = []
        for block, entries in zip(self.blocks, design["estimator"], strict=True):
            Z = Matrix.of(entries, targets.width)
            weighted = Z.scaled([block.weight] * len(counts))
            mean = mean.plus(block.regressors.T @ weighted)
            covariance.append((weighted.T, Z.scaled(block.error_variances(counts, Z))))
            covariance.append((weighted.T @ block.factor, block.factor.T @ Z))
            if block.chain:
                W, variances = block.chain.in_innovations(Z)
                covariance.append((W.T, W.scaled([Fraction(block.weight) * each for each in variances])))
        if self.known is not None:
            Z = Matrix.of(design["known"], targets.width)
            mean = mean.plus(self.known.T @ Z)
            covariance.append((Z.T, Z))
        return mean, covariance

    def _within_loss(self, products: Products) -> bool:
        """Whether this covariance of the s targets has at most the stored loss."""
        s = self.targets.width
        loss = self.loss.stored
        if self.measure in ("trace", "largest"):
            diagonals = [left.product_diagonal(right) for left, right in products]
            variances = [sum(summands) for summands in zip(*diagonals, strict=True)]
            reached = sum(variances) if self.measure == "trace" else max(variances)
            return reached <= loss
        covariance = functools.reduce(Matrix.plus, (left @ right for left, right in products))
        if self.measure == "determinant":
            return determinant_bound(covariance, +1) <= loss**s
        # All eigenvalues are below the loss if loss·I − covariance is positive definite.
        return determinant_bound(Matrix.identity(s, loss).plus(covariance, -1), -1) > 0

    def kappa(self, X: Matrix) -> Pair:
        """κ with loss ≥ κ / tr(X'MX), whatever M is. docs/theory.md has each measure's formula in X'Q.

        An error in Q moves X'Q by at most |X|·|error|. For the stated problem, the root of κ is lowered by
        the share of itself that this can take, and `share` is the square of that.
        """
        squared_move = sum(X.squares()) * Fraction(self.link.targets) ** 2
        gram = None  # Q'XX'Q, which only the determinant needs
        if self.measure == "trace":
            kappa = sum(X.T.product_diagonal(self.targets), ZERO) ** 2
        elif self.measure == "largest":
            kappa = sum((x * x for x in X.T.product_diagonal(self.targets)), ZERO)
        elif self.measure == "eigenvalue":
            kappa = sum((X.T @ self.targets).squares(), ZERO)
        else:
            gram = self.targets.T @ X @ (X.T @ self.targets)
            kappa = X.width * root_below(determinant_bound(gram, -1), X.width)

        if squared_move == 0 or kappa == 0:
            share = ZERO
        elif gram is None:
            share = squared_move / kappa
        else:
            # The share is move²/σ² for the least singular value σ of X'Q. That is at most
            # 1 − Π(1 − move²/σ²) over all of them, and this product is a ratio of determinants.
            lowered = gram.plus(Matrix.identity(X.width, squared_move), -1)
            share = 1 - determinant_bound(lowered, -1) / determinant_bound(gram, +1)
        stated = kappa * Fraction(self.link.scale) * max(1 - root_above(share), ZERO) ** 2
        return Pair(stored=kappa, stated=stated)

    def constant(self, X: Matrix) -> Fraction:
        """|RX|², which is what the information's constant term adds to tr(X'MX)."""
        return ZERO if self.known is None else sum((self.known @ X).squares(), ZERO)

    def drift(self, X: Matrix) -> Fraction:
        """At least Σ weight·d_j·|X'e_j|² for any allowed design, where e_j is the error in row j of A.

        The errors in the rows of R are included.
        """
        squared_errors = self._most_precision * Fraction(self.link.regressors) ** 2
        return sum(X.squares()) * (squared_errors + Fraction(self.link.known) ** 2)


def _matrix(table: Table) -> Matrix:
    """A stored table that has at least one row."""
    return Matrix.of(table, len(table[0]))
