"""A Markov chain's part in steps 2 and 3 of `proof.py`. docs/theory.md derives the path bound.

The chain has the covariance C_ij = v·φ_ij, where φ_ij is the product of the links after point i, up to j.
For any rows u_j, it adds |u_j|²/v to the bound's t at a design's first visit j, and

    |u_j − φ_ij u_i|² / (v (1 − φ_ij²))

for each *arc* from a visit i to the next visit j. So the largest t is the length of a longest path.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Sequence
from fractions import Fraction
from operator import mul
from typing import NamedTuple

from .dyadic import FINE, ZERO, Matrix, Numbers, divide_up, exact
from .saved import SavedChain

#: An arc's cost, in units of 2**(−2·FINE), from a point or from the path's start (None) to a later one.
Arcs = Callable[[int | None, int], int]
#: Among the spans, a path's start counts as this point, which lies before all others.
_START = -1


class _Correlation(NamedTuple):
    """Bounds on the correlation φ between two points, in units of 2**−FINE."""

    low: int  # at most φ
    high: int  # at least φ
    precision: int  # at least 1 / (1 − φ²)


class Chain:
    """One block's chain: its variance v, and each point's correlation with the one before it."""

    def __init__(self, data: SavedChain) -> None:
        self.variance = Fraction(data["variance"])
        self.links = (0.0, *data["links"][1:])

    def in_innovations(self, Z: Matrix) -> tuple[Matrix, Numbers]:
        """W and the variances of the chain's independent innovations, with Z'CZ = W'·diag(those)·W.

        An innovation acts on its own point and on all later ones, so w_j = z_j + link_{j+1}·w_{j+1}.
        """
        links = exact(self.links)
        next_links = [*links[1:], ZERO]
        rows = []
        row = [ZERO] * Z.width
        for z_row, link in zip(reversed(Z.rows), reversed(next_links), strict=True):
            row = [Fraction(z, 1 << Z.shift) + link * w for z, w in zip(z_row, row, strict=True)]
            rows.append(row)
        variances = [self.variance * (1 - link**2) for link in links]
        return Matrix.of(rows[::-1], Z.width), variances

    def arcs(self, u: Matrix, weight: Fraction, present: int) -> Arcs:
        """At least weight·|u_j − φ_ij u_i|² / (v (1 − φ_ij²)), as a function of i and j.

        From the point `present` on, the block's subjects have left, and arcs cost nothing.
        """
        correlations_from = _correlations(self.links)
        squares = [sum(map(mul, row, row)) for row in u.rows]
        numerator, denominator = (weight / self.variance).as_integer_ratio()
        denominator <<= 2 * u.shift + FINE  # for the units of u², and of the precision

        def cost(i: int | None, j: int) -> int:
            if j >= present:
                return 0
            if i is None:
                return divide_up((numerator * squares[j]) << (3 * FINE), denominator)
            phi = correlations_from(i)[j - i - 1]
            inner = sum(map(mul, u.rows[i], u.rows[j]))
            # In |u_j|² − 2φ·u_i'u_j + φ²|u_i|², each φ is the bound that makes the sum larger.
            cross = inner * (phi.low if inner > 0 else phi.high)
            square = (squares[j] << (2 * FINE)) - (cross << (FINE + 1)) + phi.high**2 * squares[i]
            return divide_up(numerator * square * phi.precision, denominator)

        return cost


@functools.lru_cache(maxsize=8)
def _correlations(links: tuple[float, ...]) -> Callable[[int], list[_Correlation]]:
    """A function that gives a point's correlations with all later points. The leaves of a tree share it."""

    @functools.cache
    def correlations_from(i: int) -> list[_Correlation]:
        low = high = 1 << FINE
        correlations = []
        for link in links[i + 1 :]:
            numerator, denominator = link.as_integer_ratio()
            low = low * numerator // denominator
            high = divide_up(high * numerator, denominator)
            precision = divide_up(1 << (3 * FINE), (1 << (2 * FINE)) - high**2)
            correlations.append(_Correlation(low, high, precision))
        return correlations

    return correlations_from


def longest(
    terms: dict[int, int],
    chains: list[Arcs],
    spans: Sequence[Sequence[int]],
    marked: Collection[int] | None,
    most: int,
    exclusions: list[set[int]],
) -> int | None:
    """The longest path of at most `most` points that meets every span, and a marked point if any are given.

    A path adds up its points' `terms`, whose keys are in rising order, and its arcs in all the `chains`. A
    span is a range (first, last) of points, and no arc leads to j from a point in `exclusions[j]`. The result
    is None if there is no such path.
    """
    # The visit after a point must not jump over a span that lies ahead.
    latest_next = {
        i: min((last for first, last in spans if first > i), default=math.inf) for i in (_START, *terms)
    }
    # For each point, the longest paths up to it, by their number of points and whether one of them is marked.
    paths_to: dict[int, dict[tuple[int, bool], int]] = {}
    lengths = []  # of the complete paths
    if marked is None and not spans:
        lengths.append(0)  # the path without visits
    for j, term in terms.items():
        is_marked = marked is None or j in marked
        paths = {}
        if j <= latest_next[_START] and most > 0:
            paths[1, is_marked] = term + sum(cost(None, j) for cost in chains)
        for i, earlier_paths in paths_to.items():
            if not earlier_paths or j > latest_next[i] or i in exclusions[j]:
                continue
            added = term + sum(cost(i, j) for cost in chains)
            for (count, has_mark), length in earlier_paths.items():
                if count < most:
                    key = count + 1, has_mark or is_marked
                    extended = length + added
                    if key not in paths or extended > paths[key]:
                        paths[key] = extended
        paths_to[j] = paths
        if latest_next[j] == math.inf:  # no span lies ahead, so a path may end here
            lengths += [length for (_, has_mark), length in paths.items() if has_mark]
    return max(lengths, default=None)
