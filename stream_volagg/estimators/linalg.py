"""Factorisations on matrices from `arrays.square`, in tiles of 8 × 8.

LAPACK's call costs more than the work at these sizes, and its bits change with the number of
threads, so that a replay could differ from the service that it audits.
"""

import math

from .arrays import LANES, Matrix, Vector
from .jit import inner, kernel
from .packed import clear
from .simd import add_tile, fma, load, load_first, splat, store, store_first, times, total


@kernel
def cholesky(matrix: Matrix, size: int) -> bool:
    """Replace the upper triangle of A by U, where U'U = A. False unless A is positive definite."""
    width, side = matrix.shape[1], _pad(matrix, size)
    for top in range(0, side, LANES):
        for column in range(top, side, LANES):
            add_tile(matrix, top * width + column, -1.0, matrix, top, matrix, column, top)
        for row in range(top, top + LANES):
            pivot = matrix[row, row]
            for above in range(top, row):
                pivot -= matrix[above, row] * matrix[above, row]
            if not 0.0 < pivot < math.inf:
                return False
            _substitute(matrix, matrix, row, top, side, 1.0 / math.sqrt(pivot))
    return True


@inner
def _pad(matrix: Matrix, size: int) -> int:
    """Extend A by an identity to whole tiles, and clear the lower halves of the diagonal ones."""
    side = (size + LANES - 1) // LANES * LANES
    for i in range(side):
        for j in range(i - i % LANES, i):
            matrix[i, j] = 0.0
        for j in range(max(i, size), side):
            matrix[i, j] = 1.0 if i == j else 0.0
    return side


@inner
def _substitute(factor: Matrix, out: Matrix, row: int, first: int, last: int, by: float) -> None:
    """One row of the forward substitution, against the rows above it in its own tile."""
    width = out.shape[1]
    for column in range(first, last, LANES):
        lanes = load(out, row * width + column)
        for above in range(row - row % LANES, row):
            lanes = fma(splat(-factor[above, row]), load(out, above * width + column), lanes)
        store(out, row * width + column, times(lanes, splat(by)))


@kernel
def whitener(out: Matrix, factor: Matrix, size: int) -> None:
    """The lower triangular W with WAW' = I, from the Cholesky factor of A."""
    width = out.shape[1]
    for top in range(0, size, LANES):
        for row in range(top, top + LANES):
            clear(out[row])
            out[row, row] = 1.0
        for column in range(0, top, LANES):
            skip = column * width
            at = top * width + column
            add_tile(out, at, -1.0, factor, skip + top, out, skip + column, top - column)
        for row in range(top, top + LANES):
            _substitute(factor, out, row, 0, top + LANES, 1.0 / factor[row, row])


@kernel
def product(out: Matrix, left: Matrix, right: Matrix, size: int, depth: int) -> None:
    """out = L'R, over the first `depth` rows and `size` columns of each."""
    width = out.shape[1]
    for top in range(0, size, LANES):
        for row in range(top, top + LANES):
            clear(out[row])
        for column in range(0, size, LANES):
            add_tile(out, top * width + column, 1.0, left, top, right, column, depth)


@inner
def apply(out: Matrix, matrix: Matrix, columns: Matrix, size: int) -> None:
    """out = A'X, for an X of eight columns."""
    for row in range(len(out)):
        store(out, row * LANES, splat(0.0))
    for top in range(0, size, LANES):
        add_tile(out, top * LANES, 1.0, matrix, top, columns, 0, size)


@inner
def solve_lower(columns: Matrix, factor: Matrix, size: int) -> None:
    """X = U'⁻¹X, for an X of eight columns."""
    for top in range(0, size, LANES):
        add_tile(columns, top * LANES, -1.0, factor, top, columns, 0, top)
        for row in range(top, top + LANES):
            _substitute(factor, columns, row, 0, LANES, 1.0 / factor[row, row])


@inner
def whiten(vector: Vector, factor: Matrix) -> None:
    """x = U'⁻¹x."""
    size, width = len(vector), factor.shape[1]
    for i in range(size):
        vector[i] /= factor[i, i]
        known = splat(-vector[i])
        for j in range(i + 1, size, LANES):
            row = load_first(factor, i * width + j, size - j)
            store_first(vector, j, size - j, fma(known, row, load_first(vector, j, size - j)))


@inner
def solve_upper(vector: Vector, factor: Matrix) -> None:
    """x = U⁻¹x."""
    size, width = len(vector), factor.shape[1]
    for i in range(size - 1, -1, -1):
        sums = splat(0.0)
        for j in range(i + 1, size, LANES):
            row = load_first(factor, i * width + j, size - j)
            sums = fma(row, load_first(vector, j, size - j), sums)
        vector[i] = (vector[i] - total(sums)) / factor[i, i]
