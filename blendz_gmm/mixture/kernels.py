"""The L D L^T factorisation of 16 matrices at once.

A work array holds row-major matrices with the lane as the innermost axis, so that every step is
one vector instruction. Right-hand sides are extra rows below the matrix.
"""

from __future__ import annotations

from numpy.typing import DTypeLike

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.packing import aligned_zeros
from blendz_gmm.simd.compilation import block
from blendz_gmm.simd.elementary import LN_2, LN_ZERO, exponent, log, mantissa, maximum, minimum
from blendz_gmm.simd.lanes import LANES, Lanes, Reals, bits_of, get, put


@block
def packed(i: int, j: int) -> int:
    """Where element (i, j) is in a lower triangle stored by rows; j <= i."""
    return (i * (i + 1) >> 1) + j


def work_array(size: int, right_hand_sides: int = 1, dtype: DTypeLike = float) -> FloatArray:
    """Room for a matrix and the rows below it."""
    return aligned_zeros((size + right_hand_sides) * size, LANES, dtype=dtype)


@block
def assemble(tile: Reals, base: Reals, size: int, work: Reals) -> None:
    """Put the sum of a tile and a row (`packing.as_rows`) in `work`: the matrix, and the vector below it."""
    for i in range(size):
        put(work, size * size + i, get(tile, 1 + i) + base[1 + i])
        for j in range(i + 1):
            column = 1 + size + packed(i, j)
            put(work, i * size + j, get(tile, column) + base[column])


@block
def factorise(work: Reals, size: int, rows: int) -> Lanes:
    """Factorise the lower triangle in place, and return ln det.

    Afterwards L is below the diagonal and 1/D on it, and each further row r, up to `rows` in
    all, has become L^-1 r.
    """
    ln_det, twos, product = 0.0, 0.0, 1.0
    for j in range(size):
        diagonal = get(work, j * size + j)
        pivot = diagonal
        for k in range(j):
            unscaled = get(work, j * size + k)
            scaled = unscaled * get(work, k * size + k)
            put(work, j * size + k, scaled)
            pivot -= unscaled * scaled
        # Rounding can leave a singular matrix's pivot negative. Single precision is spared such matrices.
        single = bits_of(diagonal) == 32
        pivot = abs(pivot) if single else maximum(pivot, diagonal * 1e-15)
        put(work, j * size + j, 1.0 / pivot)
        for i in range(j + 1, rows, 4):  # four rows at once keep the processor busy; the last may be repeated
            a, b, c, d = (
                i * size,
                min(i + 1, rows - 1) * size,
                min(i + 2, rows - 1) * size,
                min(i + 3, rows - 1) * size,
            )
            first, second, third, fourth = (
                get(work, a + j),
                get(work, b + j),
                get(work, c + j),
                get(work, d + j),
            )
            for k in range(j):
                factor = get(work, j * size + k)
                first, second = first - get(work, a + k) * factor, second - get(work, b + k) * factor
                third, fourth = third - get(work, c + k) * factor, fourth - get(work, d + k) * factor
            for row, value in ((a, first), (b, second), (c, third), (d, fourth)):
                put(work, row + j, value)
        product *= pivot
        if single and j < size - 1:  # each of these is often enough that the product cannot overflow
            twos += exponent(product)
            product = mantissa(product)
        if j & 7 == 7 or j == size - 1:
            ln_det += log(product)
            product = 1.0
    return ln_det + LN_2 * twos


@block
def inner(work: Reals, size: int, left: int, right: int) -> Lanes:
    """a^T S^-1 b for the right-hand sides in rows `left` and `right` of a factorised array."""
    value = 0.0
    for k in range(size):
        # Calls with the same `right` share the product in brackets.
        value += get(work, left * size + k) * (get(work, right * size + k) * get(work, k * size + k))
    return value


@block
def back_substitute(work: Reals, size: int, row: int) -> None:
    """Turn a right-hand side of a factorised array into S^-1 r."""
    for i in range(size - 1, -1, -1):
        value = get(work, row * size + i) * get(work, i * size + i)
        for k in range(i + 1, size):
            value -= get(work, k * size + i) * get(work, row * size + k)
        put(work, row * size + i, value)


def score(sizes: tuple[int], tile: Reals, base: Reals, out: Reals, work: Reals) -> None:
    """A routine: ln(weight * Gaussian density) without the factors of 2 pi, and chi^2.

    The ln weight, residual and covariance are each the sum of those in `tile` and in `base`.
    """
    size = sizes[0]
    assemble(tile, base, size, work)
    ln_det = factorise(work, size, size + 1)
    chi2 = inner(work, size, size, size)
    put(out, 0, maximum(get(tile, 0) + base[0] - 0.5 * (ln_det + chi2), LN_ZERO))
    put(out, 1, minimum(chi2, -LN_ZERO))
