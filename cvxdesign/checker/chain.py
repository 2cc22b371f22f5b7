"""A Markov chain's part in steps 2 and 3. docs/theory.md derives the path bound."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from fractions import Fraction
from operator import mul

from .dyadic import FINE, Matrix, exact
from .saved import SavedChain

#: An arc's cost, in units of 2**(−2·FINE), from a point or from the path's start (None) to a later one.
Arcs = Callable[[int | None, int], int]


class Chain:
    """The covariance `variance`·φ_ij, where φ_ij is the product of the links after i, up to j."""

    def __init__(self, data: SavedChain) -> None:
        self.variance = Fraction(data["variance"])
        self.links = (0.0, *data["links"][1:])

    def through(self, Z: Matrix) -> tuple[Matrix, list[Fraction]]:
        """W and the variances of the innovations, with Z'CZ = W'·diag(those)·W."""
        links = exact(self.links)
        rows = [[Fraction(0)] * Z.width]
        for row, link in zip(Z.rows[::-1], [*links[1:], Fraction(0)][::-1], strict=True):
            rows.append([Fraction(z, 1 << Z.shift) + link * w for z, w in zip(row, rows[-1], strict=True)])
        return Matrix.of(rows[:0:-1], Z.width), [self.variance * (1 - link**2) for link in links]

    def arcs(self, u: Matrix, weight: Fraction, present: int) -> Arcs:
        """At least weight·|u_j − φ_ij u_i|² / (v (1 − φ_ij²)). No one is left to visit point `present`."""
        squares = [sum(map(mul, row, row)) for row in u.rows]
        (above, below) = (weight / self.variance).as_integer_ratio()
        below <<= 2 * u.shift + FINE

        def cost(i: int | None, j: int) -> int:
            if j >= present:
                return 0
            if i is None:
                return -(-(above * squares[j] << 3 * FINE) // below)
            low, high, precision = onward(i)[j - i - 1]
            inner = sum(map(mul, u.rows[i], u.rows[j]))
            miss = (
                (squares[j] << 2 * FINE)
                - (inner * (low if inner > 0 else high) << FINE + 1)
                + high**2 * squares[i]
            )
            return -(-above * miss * precision // below)

        onward = _correlations(self.links)
        return cost


@functools.lru_cache(maxsize=8)
def _correlations(links: tuple[float, ...]) -> Callable[[int], list[tuple[int, int, int]]]:
    @functools.cache
    def onward(i: int) -> list[tuple[int, int, int]]:
        """For each later point: two numbers around φ, and one above 1 / (1 − φ²), in units of 2**−FINE."""
        low = high = 1 << FINE
        found = []
        for above, below in (link.as_integer_ratio() for link in links[i + 1 :]):
            low = low * above // below
            high = -(-high * above // below)
            found.append((low, high, -(-(1 << 3 * FINE) // ((1 << 2 * FINE) - high**2))))
        return found

    return onward


def longest(
    terms: dict[int, int],
    chains: list[Arcs],
    spans: Sequence[Sequence[int]],
    marked: Collection[int] | None,
    most: int,
    apart: list[set[int]],
) -> int | None:
    """The longest path of at most `most` points that meets every span, and a marked point if any are given.

    A path adds up its points' terms and its arcs. The result is None if there is no such path.
    """

    def latest(i: int) -> float:
        """How far the visit after point i may lie."""
        return min((last for first, last in spans if first > i), default=float("inf"))

    # For each point, the longest paths up to it, by their number of points and whether one of them is marked.
    ending: dict[int, dict[tuple[int, bool], int]] = {}
    reach = {i: latest(i) for i in (-1, *terms)}
    lengths = [0] if marked is None and not spans else []
    for j, term in terms.items():
        here = marked is None or j in marked
        found = {}
        if j <= reach[-1] and most > 0:
            found[1, here] = term + sum(cost(None, j) for cost in chains)
        for i, paths in ending.items():
            if paths and j <= reach[i] and i not in apart[j]:
                step = term + sum(cost(i, j) for cost in chains)
                for (count, met), length in paths.items():
                    if count < most and length + step > found.get(
                        (count + 1, met or here), length + step - 1
                    ):
                        found[count + 1, met or here] = length + step
        ending[j] = found
        lengths += [length for (_, met), length in found.items() if met and reach[j] == float("inf")]
    return max(lengths, default=None)
