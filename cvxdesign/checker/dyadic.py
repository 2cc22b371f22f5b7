"""Exact arithmetic for the rational check: matrices of integers over a power of two, and safe bounds.

Every float is such a number. Where an exact result would be irrational or needlessly long, these
functions return a rational bound on the side that their name says. Only the standard library is used.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from operator import mul
from typing import NamedTuple

Numbers = list[Fraction]
ZERO = Fraction(0)
#: The bits that a bound keeps: so many more than a float has that its rounding decides no proof.
_BITS = 128
#: t is about 1, and is added up in whole numbers of 2**(−2·FINE), so that no fraction needs reducing.
FINE = 160


def exact(values: Sequence[float]) -> Numbers:
    return [Fraction(value) for value in values]


class Matrix(NamedTuple):
    """The entries rows[i][j] / 2**shift."""

    rows: list[list[int]]
    shift: int
    width: int

    @classmethod
    def of(cls, entries: Sequence[Sequence[float | Fraction]], width: int) -> Matrix:
        """From floats, or from fractions whose denominators are powers of two."""
        ratios = [[entry.as_integer_ratio() for entry in row] for row in entries]
        scale = max((below for row in ratios for _, below in row), default=1)
        return cls(
            [[above * (scale // below) for above, below in row] for row in ratios],
            scale.bit_length() - 1,
            width,
        )

    @classmethod
    def identity(cls, size: int, factor: Fraction) -> Matrix:
        """The identity times `factor`, whose denominator is a power of two."""
        return cls.of([[factor * (i == k) for i in range(size)] for k in range(size)], size)

    @property
    def T(self) -> Matrix:
        return Matrix([[row[j] for row in self.rows] for j in range(self.width)], self.shift, len(self.rows))

    def __matmul__(self, other: Matrix) -> Matrix:
        columns = other.T.rows
        rows = [[sum(map(mul, row, column)) for column in columns] for row in self.rows]
        return Matrix(rows, self.shift + other.shift, other.width)

    def plus(self, other: Matrix, sign: int = 1) -> Matrix:
        shift = max(self.shift, other.shift)
        left = 1 << shift - self.shift
        right = sign << shift - other.shift
        pairs = zip(self.rows, other.rows, strict=True)
        return Matrix(
            [[a * left + b * right for a, b in zip(*pair, strict=True)] for pair in pairs], shift, self.width
        )

    def scaled(self, factors: Sequence[float | Fraction]) -> Matrix:
        """Each row times its factor."""
        column = Matrix.of([factors], len(factors))
        rows = [
            [entry * factor for entry in row] for row, factor in zip(self.rows, column.rows[0], strict=True)
        ]
        return Matrix(rows, self.shift + column.shift, self.width)

    def squares(self) -> list[Fraction]:
        """Each row's sum of squares."""
        return [Fraction(sum(map(mul, row, row)), 1 << 2 * self.shift) for row in self.rows]

    def product_diagonal(self, other: Matrix) -> list[Fraction]:
        """The diagonal of self·other."""
        pairs = zip(self.rows, other.T.rows, strict=True)
        return [Fraction(sum(map(mul, *pair)), 1 << self.shift + other.shift) for pair in pairs]


def above(x: Fraction) -> Fraction:
    """A short number with a power of two below the line, at least x and within 2⁻¹²⁰ of it."""
    shift = max(0, _BITS - x.numerator.bit_length() + x.denominator.bit_length())
    return Fraction(-(-(x.numerator << shift) // x.denominator), 1 << shift)


def below(x: Fraction) -> Fraction:
    """Like `above`, but at most x."""
    return -above(-x)


def root_below(x: Fraction, degree: int) -> Fraction:
    """At most x^(1/degree), for x ≥ 0."""
    shift = max(0, _BITS - (x.numerator.bit_length() - x.denominator.bit_length()) // degree)
    whole = (x.numerator << shift * degree) // x.denominator
    if not whole:
        return Fraction(0)
    # Newton's method in integers, from a guess just above. It ends only once the root is small enough.
    exponent = math.log2(whole) / degree
    root = int(2 ** (exponent % 1 + 50) * (1 + 1e-9)) << int(exponent) - 50
    while root**degree > whole:
        root = min(root - 1, ((degree - 1) * root + whole // root ** (degree - 1)) // degree)
    return Fraction(root, 1 << shift)


def root_above(x: Fraction) -> Fraction:
    """At least the square root of x, for x ≥ 0."""
    shift = max(0, _BITS - (x.numerator.bit_length() - x.denominator.bit_length()) // 2)
    return Fraction(math.isqrt((x.numerator << 2 * shift) // x.denominator) + (x > 0), 1 << shift)


def _log_series(x: Fraction) -> Fraction:
    """log x = 2·artanh((x − 1)/(x + 1)) for 1 ≤ x ≤ 4, cut short: too small, but by less than 2⁻¹⁰⁰."""
    power = z = math.floor((x - 1) / (x + 1) * 2**_BITS)
    total = 0
    order = 1
    while power:
        total += power // order
        power = power * z * z >> 2 * _BITS
        order = order + 2
    return Fraction(2 * total, 2**_BITS)


_LOG_2 = _log_series(Fraction(2))


def log_below(x: Fraction) -> Fraction:
    """At most log x, for x > 0."""
    twos = x.numerator.bit_length() - x.denominator.bit_length() - 1
    return _log_series(x / Fraction(2) ** twos) + twos * (_LOG_2 + Fraction(twos < 0, 2**100))


def log_above(x: Fraction) -> Fraction:
    """At least log x, for x > 0."""
    return -log_below(1 / x)


def determinant_bound(matrix: Matrix, side: int) -> Fraction:
    """A bound on the determinant of a symmetric matrix, by elimination.

    With side = −1 it is a lower bound, and a result above 0 proves the matrix positive definite. With
    side = +1 it is an upper bound for a positive semidefinite matrix. Each Schur complement is rounded
    to integers; moving its diagonal by its order then covers the rounding in the semidefinite order.
    """
    rows = [[entry << _BITS for entry in row] for row in matrix.rows]
    product = 1
    while rows:
        (pivot, *first), *rest = rows
        if pivot <= 0:
            return Fraction(0)
        product *= pivot
        rows = [
            [entry - lead * top // pivot for entry, top in zip(row, first, strict=True)]
            for lead, *row in rest
        ]
        for k, row in enumerate(rows):
            row[k] += side * len(rows)
    return Fraction(product, 1 << (matrix.shift + _BITS) * matrix.width)
