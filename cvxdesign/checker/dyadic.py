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
#: A bound keeps this many bits: so many more than a float has that its rounding decides no proof.
_BITS = 128
#: The bound's t is about 1. It is added up in whole units of 2**(−2·FINE), so no fraction needs reducing.
FINE = 160
#: The first guess at a root has this many bits, which a float holds exactly.
_GUESS_BITS = 50
#: That guess is raised by this share, so that it lies above the root in spite of the floats' errors.
_GUESS_MARGIN = 1e-9
#: The series for a logarithm is too small by less than this.
_SERIES_ERROR = Fraction(1, 2**100)


def exact(values: Sequence[float]) -> Numbers:
    """The floats as the fractions that they are."""
    return [Fraction(value) for value in values]


class Matrix(NamedTuple):
    """The entries rows[i][j] / 2**shift."""

    rows: list[list[int]]
    shift: int
    width: int  # the number of columns, which a matrix without rows has too

    @classmethod
    def of(cls, entries: Sequence[Sequence[float | Fraction]], width: int) -> Matrix:
        """From floats, or from fractions whose denominators are powers of two."""
        ratios = [[entry.as_integer_ratio() for entry in row] for row in entries]
        common = max((denominator for row in ratios for _, denominator in row), default=1)
        rows = [[numerator * (common // denominator) for numerator, denominator in row] for row in ratios]
        return cls(rows, common.bit_length() - 1, width)

    @classmethod
    def identity(cls, size: int, factor: Fraction) -> Matrix:
        """The identity times `factor`, whose denominator is a power of two."""
        return cls.of([[factor if i == k else ZERO for i in range(size)] for k in range(size)], size)

    @property
    def T(self) -> Matrix:
        """The transpose."""
        return Matrix([[row[j] for row in self.rows] for j in range(self.width)], self.shift, len(self.rows))

    def __matmul__(self, other: Matrix) -> Matrix:
        columns = other.T.rows
        rows = [[sum(map(mul, row, column)) for column in columns] for row in self.rows]
        return Matrix(rows, self.shift + other.shift, other.width)

    def plus(self, other: Matrix, sign: int = 1) -> Matrix:
        """self + sign·other."""
        shift = max(self.shift, other.shift)
        left = 1 << (shift - self.shift)
        right = sign << (shift - other.shift)
        pairs = zip(self.rows, other.rows, strict=True)
        rows = [[a * left + b * right for a, b in zip(*pair, strict=True)] for pair in pairs]
        return Matrix(rows, shift, self.width)

    def scaled(self, factors: Sequence[float | Fraction]) -> Matrix:
        """Each row times its factor."""
        scales = Matrix.of([factors], len(factors))
        pairs = zip(self.rows, scales.rows[0], strict=True)
        rows = [[entry * scale for entry in row] for row, scale in pairs]
        return Matrix(rows, self.shift + scales.shift, self.width)

    def squares(self) -> list[Fraction]:
        """Each row's sum of squares."""
        return [Fraction(sum(map(mul, row, row)), 1 << (2 * self.shift)) for row in self.rows]

    def product_diagonal(self, other: Matrix) -> list[Fraction]:
        """The diagonal of self·other."""
        pairs = zip(self.rows, other.T.rows, strict=True)
        return [Fraction(sum(map(mul, *pair)), 1 << (self.shift + other.shift)) for pair in pairs]


def divide_up(numerator: int, denominator: int) -> int:
    """The quotient, rounded up to a whole number."""
    return -(-numerator // denominator)


def above(x: Fraction) -> Fraction:
    """A short fraction whose denominator is a power of two: at least x, and within 2⁻¹²⁰·|x| of it."""
    shift = max(0, _BITS - x.numerator.bit_length() + x.denominator.bit_length())
    return Fraction(divide_up(x.numerator << shift, x.denominator), 1 << shift)


def below(x: Fraction) -> Fraction:
    """Like `above`, but at most x."""
    return -above(-x)


def root_below(x: Fraction, degree: int) -> Fraction:
    """At most x^(1/degree), for x ≥ 0."""
    shift = max(0, _BITS - (x.numerator.bit_length() - x.denominator.bit_length()) // degree)
    scaled = (x.numerator << (shift * degree)) // x.denominator
    if not scaled:
        return Fraction(0)
    # Newton's method in integers, from a guess just above. It ends only once the root is small enough.
    exponent = math.log2(scaled) / degree
    leading_bits = int(2 ** (exponent % 1 + _GUESS_BITS) * (1 + _GUESS_MARGIN))
    root = leading_bits << (int(exponent) - _GUESS_BITS)
    while root**degree > scaled:
        improved = ((degree - 1) * root + scaled // root ** (degree - 1)) // degree
        root = min(root - 1, improved)
    return Fraction(root, 1 << shift)


def root_above(x: Fraction) -> Fraction:
    """At least the square root of x, for x ≥ 0."""
    shift = max(0, _BITS - (x.numerator.bit_length() - x.denominator.bit_length()) // 2)
    root = math.isqrt((x.numerator << (2 * shift)) // x.denominator)
    if x > 0:  # both the division and the root have rounded down
        root += 1
    return Fraction(root, 1 << shift)


def _log_series(x: Fraction) -> Fraction:
    """At most log x, for 1 ≤ x ≤ 4, and within `_SERIES_ERROR` of it.

    log x = 2·(z + z³/3 + z⁵/5 + ...) for z = (x − 1)/(x + 1). Each term is rounded down.
    """
    z = math.floor((x - 1) / (x + 1) * 2**_BITS)
    power = z
    total = 0
    order = 1
    while power:
        total += power // order
        power = (power * z * z) >> (2 * _BITS)
        order += 2
    return Fraction(2 * total, 2**_BITS)


_LOG_2_BELOW = _log_series(Fraction(2))
_LOG_2_ABOVE = _LOG_2_BELOW + _SERIES_ERROR


def log_below(x: Fraction) -> Fraction:
    """At most log x, for x > 0."""
    exponent = x.numerator.bit_length() - x.denominator.bit_length() - 1  # so that 1 < x / 2**exponent < 4
    log_2 = _LOG_2_ABOVE if exponent < 0 else _LOG_2_BELOW
    return _log_series(x / Fraction(2) ** exponent) + exponent * log_2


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
        pivot, *pivot_row = rows[0]
        if pivot <= 0:
            return Fraction(0)
        product *= pivot
        rows = [
            [entry - lead * top // pivot for entry, top in zip(row, pivot_row, strict=True)]
            for lead, *row in rows[1:]
        ]
        for k, row in enumerate(rows):
            row[k] += side * len(rows)
    return Fraction(product, 1 << ((matrix.shift + _BITS) * matrix.width))
