"""Linear algebra on stacks of matrices, where one bad matrix must not lose the others."""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from .checks import Array
from .switches import Switch, after_fork

#: This is the gap between one and the next float.
EPS = float(np.finfo(float).eps)

# Where one way becomes faster than another, found by trial.
#: Up to this many rows, a product of stacks is faster with a copy of the transpose.
_COPIED_ROWS = 48
#: Vector operations across a stack can beat LAPACK for matrices of up to this order.
_SMALL_ORDER = 12
#: They do so once the stack has this many matrices for each row of one matrix.
_MATRICES_PER_ROW = 24
#: For saddle-point systems, the stack must also have more than this many matrices in all.
_MANY_SYSTEMS = 400
#: From this order on, it pays to keep an LU factor for the next right-hand side.
_FACTORED_ORDER = 24
#: From this many entries on, a matrix is multiplied by all blocks in one product.
_LARGE_MATRIX = 10_000


def gram(rows: Array) -> Array:
    """rows·rows'."""
    if rows.shape[-2] > _COPIED_ROWS:
        return rows @ rows.mT
    return rows @ np.ascontiguousarray(rows.mT)


def each_block_times(blocks: Array, matrix: Array) -> Array:
    """Each block (..., B, rows, p) times its stack's one matrix (..., p, s).

    One tall product reads a large matrix once, where a product for each block would read it B times.
    """
    if matrix.shape[-2] * matrix.shape[-1] < _LARGE_MATRIX:
        return blocks @ matrix[..., None, :, :]
    *stack, count, rows, columns = blocks.shape
    product = blocks.reshape(*stack, count * rows, columns) @ matrix
    return product.reshape(*product.shape[:-2], count, rows, matrix.shape[-1])


def squares(rows: Array) -> Array:
    """The sum of squares along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals."""
    return np.einsum("...ii->...i", matrices)


def cholesky(matrices: Array) -> Array:
    """Lower Cholesky factors; NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # NumPy does not say which matrix failed, so halving finds it.
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        if len(flat) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([cholesky(half) for half in np.array_split(flat, 2)]).reshape(matrices.shape)


def _many_small(matrices: Array) -> bool:
    """Whether a few long vector operations across the stack beat one LAPACK call per matrix."""
    size = matrices.shape[-1]
    return 0 < size <= _SMALL_ORDER and matrices.size >= _MATRICES_PER_ROW * size**3


def _stack_last(matrices: Array) -> Array:
    """A copy of shape (rows, columns, stack), in which one entry of all the matrices is a long vector."""
    return matrices.reshape(-1, *matrices.shape[-2:]).transpose(1, 2, 0).copy()


def _invert_stack(lower: Array, shape: tuple[int, ...]) -> Array:
    """Forward substitution on matrices whose stack is the last axis. The inverses get `shape`."""
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        inverse[i, :i] = np.einsum("kn,kjn->jn", lower[i, :i], inverse[:i, :i]) * -inverse[i, i]
    return inverse.transpose(2, 0, 1).copy().reshape(shape)


def invert_lower(factors: Array) -> Array:
    """The inverses of lower triangular matrices; not finite for a singular one."""
    if _many_small(factors):
        return _invert_stack(_stack_last(factors), factors.shape)
    if not factors.size:
        return factors
    inverses = []
    for factor in factors.reshape(-1, *factors.shape[-2:]):
        # LAPACK stores by columns, so it takes the transpose without reordering.
        transposed, singular = lapack.dtrtri(factor.T)
        inverses.append(transposed.T * np.nan if singular else transposed.T)
    return np.array(inverses).reshape(factors.shape)


def inverse_root(matrices: Array) -> Array:
    """Lower triangular W with W·matrix·W' = I; NaN for a matrix that is not positive definite."""
    if not _many_small(matrices):
        return invert_lower(cholesky(matrices))
    lower = _stack_last(matrices)
    for j in range(len(lower)):  # Cholesky's method, column by column
        column = lower[j:, j] - np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
        lower[j:, j] = column / np.sqrt(column[0])
    return _invert_stack(lower, matrices.shape)


def triangle(columns: Array) -> Array:
    """Lower triangular T with TT' = columns'·columns, found without squaring the condition number."""
    lower = np.asarray(np.linalg.qr(columns, mode="r")).mT
    signs = np.where(diagonal(lower) < 0, -1.0, 1.0)
    return lower * signs[..., None, :]


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of square systems; NaN for a singular one."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(vectors.shape, np.nan)
        halves = zip(np.array_split(matrices, 2), np.array_split(vectors, 2), strict=True)
        return np.concatenate([solve(*half) for half in halves])


def solver(matrices: Array) -> Callable[[Array], Array]:
    """A function that solves a stack of saddle-point systems, for one right-hand side after another.

    The matrices are symmetric, with a positive definite first block and a negative definite last one.
    """
    if _many_small(matrices) and len(matrices) > _MANY_SYSTEMS:
        return _stack_solver(_stack_last(matrices))
    if matrices.shape[-1] < _FACTORED_ORDER:
        return functools.partial(solve, matrices)
    return _lu_solver(matrices)


def _lu_solver(matrices: Array) -> Callable[[Array], Array]:
    """One LU factorisation for each matrix. LAPACK stores by columns, so it is that of the transpose."""
    factors = []
    for matrix in matrices:
        triangles, pivots, _ = lapack.dgetrf(matrix.T)
        factors.append((triangles, pivots))

    def substitute(vectors: Array) -> Array:
        solutions = []
        for (triangles, pivots), vector in zip(factors, vectors, strict=True):
            solution, _ = lapack.dgetrs(triangles, pivots, vector, trans=1)
            solutions.append(solution)
        return np.array(solutions)

    return substitute


def _stack_solver(work: Array) -> Callable[[Array], Array]:
    """LDL' in place, which such matrices have without pivoting: L below the diagonal and DL' above it."""
    for j in range(len(work)):
        work[j, j:] -= np.einsum("kn,kin->in", work[j, :j], work[:j, j:])
        work[j + 1 :, j] = work[j, j + 1 :] / work[j, j]

    def substitute(vectors: Array) -> Array:
        x = vectors.T.copy()
        for i in range(len(x)):  # forward, through L
            x[i] -= np.einsum("kn,kn->n", work[i, :i], x[:i])
        for i in reversed(range(len(x))):  # backward, through DL'
            x[i] = (x[i] - np.einsum("kn,kn->n", work[i, i + 1 :], x[i + 1 :])) / work[i, i]
        return x.T.copy()

    return substitute


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors of symmetric matrices; NaN for one that is not finite."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones_like(matrices)
    finite = np.isfinite(matrices.sum(axis=(-2, -1)))[..., None]
    values, vectors = np.linalg.eigh(np.where(finite[..., None], matrices, 0))
    return np.where(finite, values, np.nan), vectors


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@Switch
def _one_thread() -> Callable[[], None]:
    return _controller().limit(limits=1, user_api="blas").restore_original_limits


#: Inside `quiet`, how the caller had NumPy treat floating-point errors.
_callers_errors: contextvars.ContextVar[Any] = contextvars.ContextVar("errors", default=None)


@after_fork
def _restore_errors() -> None:
    """A child that is forked inside `quiet` never leaves it, so it gets the caller's settings back here."""
    settings = _callers_errors.get()
    if settings is not None:
        np.seterr(**settings)
    _callers_errors.set(None)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Use one BLAS thread, and let failures show as NaN and not as warnings.

    On small matrices more threads only wait for each other, and they make results differ between runs.
    """
    outermost_settings = _callers_errors.get() or np.geterr()
    token = _callers_errors.set(outermost_settings)
    try:
        with _one_thread(), np.errstate(all="ignore"):
            yield
    finally:
        _callers_errors.reset(token)
