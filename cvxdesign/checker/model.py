"""Step 2: a design's loss under one model, and that model's κ for a witness."""

from __future__ import annotations

import functools
from fractions import Fraction
from operator import mul
from typing import NamedTuple

from .chain import Chain
from .dyadic import FINE, ZERO, Matrix, Numbers, above, determinant_bound, exact, root_above, root_below
from .region import Region
from .saved import SavedBlock, SavedDesign, SavedModel, Table, require

#: How far, relative to its length, an estimator's mean may be from the stored target.
TARGET_TOLERANCE = Fraction(1, 10**9)
#: A matrix as a sum of products, of which some criteria need only the diagonal.
Products = list[tuple[Matrix, Matrix]]


class Link(NamedTuple):
    """How one model and design, as stored, relate to the stated ones in the same coordinates."""

    loss: float  # the design's loss under the stated model
    scale: float  # a stated loss is at least this many times the one under the stored covariances
    regressors: float  # the most that a row of A is off
    targets: float  # the most that the estimator's mean is off Q


class Pair(NamedTuple):
    """A bound for the stored matrices, and the same for the stated problem."""

    stored: Fraction
    stated: Fraction


class Block:
    def __init__(self, data: SavedBlock) -> None:
        self.weight = data["weight"]
        self.precision = exact(data["precision"])
        self.regressors, self.factor = (
            Matrix.of(rows, len(rows[0])) for rows in (data["regressors"], data["factor"])
        )
        self.damping = [a * b for a, b in zip(exact(data["nugget"]), self.precision, strict=True)]
        self.chain = Chain(data["chain"]) if "chain" in data else None
        #: One past the last point at which its subjects are present.
        self.present = max((j + 1 for j, each in enumerate(self.precision) if each), default=0)
        self._weighted = Matrix.of([[Fraction(self.weight) * each for each in self.precision]], 0)
        self.damped = functools.cache(self._damped)

    def slope(self, j: int, a: Fraction | int, b: Fraction | int) -> Fraction:
        """The slope of the concave d(n) = precision·n / (1 + damping·n) between the counts a and b."""
        return self.precision[j] / ((1 + self.damping[j] * a) * (1 + self.damping[j] * b))

    def _damped(self, j: int, a: Fraction | int, b: Fraction | int) -> int:
        """That slope over the precision, in units of 2**−FINE and rounded down."""
        return (1 << FINE) // ((1 + self.damping[j] * a) * (1 + self.damping[j] * b))

    def gains(self, left: Matrix) -> list[int]:
        """weight·precision·|row|² for each row, likewise."""
        shift = 2 * left.shift + self._weighted.shift
        pairs = zip(left.rows, self._weighted.rows[0], strict=True)
        return [weighted * sum(map(mul, row, row)) << FINE >> shift for row, weighted in pairs]

    def errors(self, counts: Numbers, Z: Matrix) -> Numbers:
        """At least 1/d_j, the variance of each point's own error; zero at the points that Z must not use."""
        worths = [n * self.slope(j, n, 0) for j, n in enumerate(counts)]
        for j, worth in enumerate(worths):
            require(
                worth or not any(Z.rows[j]), "precision", f"the estimator uses point {j}, which has no items"
            )
        return [above(1 / worth) if worth else ZERO for worth in worths]


class Model:
    """One model's blocks, with the targets Q = Σ weight·A'Z that a design's estimator has as its mean."""

    def __init__(
        self,
        measure: str,
        data: SavedModel,
        region: Region,
        counts: Numbers,
        design: SavedDesign,
        link: Link | None,
    ) -> None:
        """By Gauss-Markov, Q'M⁻Q is at most the estimator's covariance Σ weight·Z'(D⁻¹ + LL' + C)Z."""
        self.measure = measure
        self.blocks = [Block(block) for block in data["blocks"]]
        #: The most that Σ weight·d_j can be.
        self.worth = sum(
            above(Fraction(block.weight) * most * block.slope(j, most, 0))
            for block in self.blocks
            for j, most in enumerate(region.upper)
        )
        self.link = link or Link(design["loss"], 1, 0, 0)
        self.loss = Pair(Fraction(design["loss"]), Fraction(self.link.loss))
        stated = Matrix.of(data["targets"], len(data["targets"][0]))
        self.targets, products = self._moments(counts, design["estimator"], stated)
        misses = zip(self.targets.plus(stated, -1).T.squares(), stated.T.squares(), strict=True)
        unbiased = all(miss <= TARGET_TOLERANCE**2 * size for miss, size in misses)
        require(unbiased, "precision", "the estimator does not estimate the targets")
        require(self._within_loss(products), "precision", "the counts are less precise than the file says")

    def _moments(self, counts: Numbers, estimator: list[Table], stated: Matrix) -> tuple[Matrix, Products]:
        """The estimator's mean and covariance."""
        mean = stated.plus(stated, -1)
        products = []
        for block, entries in zip(self.blocks, estimator, strict=True):
            Z = Matrix.of(entries, stated.width)
            weighted = Z.scaled([block.weight] * len(counts))
            mean = mean.plus(block.regressors.T @ weighted)
            products.append((weighted.T, Z.scaled(block.errors(counts, Z))))
            products.append((weighted.T @ block.factor, block.factor.T @ Z))
            if block.chain:
                W, fresh = block.chain.through(Z)
                products.append((W.T, W.scaled([Fraction(block.weight) * each for each in fresh])))
        return mean, products

    def _within_loss(self, products: Products) -> bool:
        """Whether this covariance has at most the stored loss."""
        s = self.targets.width
        loss = self.loss.stored
        if self.measure in ("trace", "largest"):
            variances = [
                sum(each) for each in zip(*(a.product_diagonal(b) for a, b in products), strict=True)
            ]
            return (sum(variances) if self.measure == "trace" else max(variances)) <= loss
        covariance = functools.reduce(Matrix.plus, (a @ b for a, b in products))
        if self.measure == "determinant":
            return determinant_bound(covariance, +1) <= loss**s
        return determinant_bound(Matrix.identity(s, loss).plus(covariance, -1), -1) > 0

    def kappa(self, X: Matrix) -> Pair:
        """κ with loss ≥ κ / tr(X'MX), whatever M is. An error in Q moves X'Q by at most |X|·|error|."""
        moved = sum(X.squares()) * Fraction(self.link.targets) ** 2
        inner = None
        if self.measure in ("trace", "largest"):
            diagonal = X.T.product_diagonal(self.targets)
            parts = [sum(diagonal, ZERO)] if self.measure == "trace" else diagonal
            kappa = sum((x * x for x in parts), ZERO)
        elif self.measure == "eigenvalue":
            kappa = sum((X.T @ self.targets).squares(), ZERO)
        else:
            inner = self.targets.T @ X @ (X.T @ self.targets)
            kappa = X.width * root_below(determinant_bound(inner, -1), X.width)
        if not (moved and kappa):
            share = ZERO
        elif inner is None:
            share = moved / kappa
        else:  # moved / σ², for the least singular value σ of X'Q, is at most 1 − Π(1 − moved / σ²)
            less = inner.plus(Matrix.identity(X.width, moved), -1)
            share = 1 - determinant_bound(less, -1) / determinant_bound(inner, +1)
        return Pair(kappa, kappa * Fraction(self.link.scale) * max(1 - root_above(share), ZERO) ** 2)

    def drift(self, X: Matrix) -> Fraction:
        """At most this is t for the errors in A alone. By Minkowski, its root adds to that of t."""
        return self.worth * sum(X.squares()) * Fraction(self.link.regressors) ** 2
