"""Lanes, elementary functions, the factorisation and random streams, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from numba.extending import register_jitable
from scipy import special, stats

from blendz_gmm.inference.kernels.streams import normal_table, normals, start_streams
from blendz_gmm.mixture.kernels import score
from blendz_gmm.mixture.packing import UNOBSERVED, as_rows, as_tiles
from blendz_gmm.simd import interpreted
from blendz_gmm.simd.elementary import exp, log, normal_cdf, rough_exp, scaled_bessel
from blendz_gmm.simd.lanes import (
    LANES,
    first_lane,
    gather_eight,
    get,
    lanes_less,
    largest,
    put,
    running_total,
    total,
)
from blendz_gmm.simd.routines import LARGEST_UNROLLED, routine_address, run


@numba.njit
def apply_functions(values, out):
    for slot in range(len(values) // LANES):
        put(out[0], slot, exp(get(values, slot)))
        put(out[1], slot, log(exp(get(values, slot))))
        put(out[2], slot, normal_cdf(get(values, slot)))
        put(out[3], slot, rough_exp(get(values, slot)))
        put(out[4], slot, scaled_bessel(abs(get(values, slot))))


@numba.njit
def run_routine(address, arrays):
    run(address, arrays)


@numba.njit
def fill_normals(states, table, out):
    for slot in range(len(out)):
        put(out, slot, normals(states, 0, table))


def test_elementary_functions():
    values = np.r_[np.linspace(-299, 690, 1600), np.linspace(-6, 6, 1600)]
    out = np.empty((5, len(values)))
    apply_functions(values, out)
    np.testing.assert_allclose(out[0], np.exp(values), rtol=1e-8)
    np.testing.assert_allclose(out[1], np.log(out[0]), atol=1e-10, rtol=0)
    np.testing.assert_allclose(out[2], stats.norm.cdf(values), atol=1e-7)
    np.testing.assert_allclose(out[3], np.exp(values), rtol=1e-4)
    np.testing.assert_allclose(out[4], special.i0e(values), rtol=5e-7)


def test_elementary_functions_in_single_precision():
    values = np.r_[np.linspace(-39, 87, 1600), np.linspace(-6, 6, 1600)].astype(np.float32)
    out = np.empty((5, len(values)), np.float32)
    apply_functions(values, out)
    np.testing.assert_allclose(out[0], np.exp(values, dtype=float), rtol=1e-5)
    np.testing.assert_allclose(out[1], np.log(out[0], dtype=float), atol=1e-5, rtol=0)
    np.testing.assert_allclose(out[2], stats.norm.cdf(values), atol=3e-6)
    np.testing.assert_allclose(out[3], np.exp(values, dtype=float), rtol=1e-4)


@numba.njit
def mix_precisions(single, double, out):
    sums = 0.0
    for _ in range(2):
        sums += get(single, 0)
    put(out, 0, sums + 1e-12)
    put(out, 1, get(single, 0) + get(double, 0))


def test_scalars_take_the_precision_of_the_lanes_and_mixed_lanes_are_double():
    out = np.empty((2, LANES))
    mix_precisions(np.ones(LANES, np.float32), np.full(LANES, 1e-12), out)
    assert (out[0] == 2).all() and (out[1] == 1 + 1e-12).all()


@numba.njit
def across_lanes(values, starts, out):
    gather_eight(values, starts, 3, out, 1)
    put(out, 0, running_total(get(values, 0)))
    lanes = lanes_less(get(values, 0), 0.5)
    return lanes, first_lane(lanes), total(get(values, 0)), largest(get(values, 0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_operations_across_lanes(dtype):
    rng = np.random.default_rng(0)
    values, starts, out = (
        rng.random(200).astype(dtype),
        rng.integers(0, 180, LANES, np.int32),
        np.empty((9, LANES), dtype),
    )
    first, less = values[:LANES], np.flatnonzero(values[:LANES] < 0.5)
    assert across_lanes(values, starts, out) == pytest.approx(
        ((1 << less).sum(), less[0], first.sum(), first.max())
    )
    np.testing.assert_allclose(out[0], np.cumsum(first), rtol=1e-6)
    np.testing.assert_array_equal(out[1:], values[starts + 3 + np.arange(8)[:, None]])


def operators(x, y):
    z = x + 0
    z /= y
    z **= 2
    return -x, abs(x), x**2, x**-3, y**0.5, y**x, 2**x, z, x < y, x <= 1, x > 0, x >= y, x == 1, x != y


def apply_operators(sizes, values, out, work):
    for slot, result in enumerate(operators(get(values, 0), get(values, 1))):
        put(out, slot, result)


def test_ordinary_operators_in_kernels_in_routines_and_in_python():
    values = np.array([np.r_[1, np.nan, np.linspace(-3, 3, 14)], np.linspace(1, 2, 16)])
    compiled_operators = register_jitable(operators)

    @numba.njit
    def kernel(values, out):
        for slot, result in enumerate(compiled_operators(get(values, 0), get(values, 1))):
            put(out, slot, result)

    x, y = values
    expected = np.array(operators(x, y), float)
    in_kernel, in_routine = np.empty((2, *expected.shape))
    kernel(values, in_kernel)
    run_routine(routine_address(apply_operators, 1), (values, in_routine, np.empty(1)))
    for found in (in_kernel, in_routine, operators(*map(interpreted.spread, values))):
        np.testing.assert_allclose(np.array(found), expected, rtol=1e-14)


@pytest.mark.parametrize("size", [1, 2, 9, LARGEST_UNROLLED, 31])
def test_score_routine_unrolled_and_looped(size):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(LANES, size, size + 2)) * 10.0 ** rng.uniform(-4, 4, (LANES, size, 1))
    matrices = roots @ roots.transpose(0, 2, 1)
    residual = np.einsum("lij,lj->li", roots, rng.normal(size=(LANES, size + 2)))
    rows, out = as_rows(np.arange(LANES), residual, matrices), np.empty((2, LANES))
    base = np.r_[0.5, residual[0], np.zeros(rows.shape[1] - size - 1)]
    run_routine(
        routine_address(score, size), (as_tiles(rows - base), base, out, np.empty((size + 1, size, LANES)))
    )
    chi2 = (np.linalg.solve(matrices, residual[:, :, None])[:, :, 0] * residual).sum(axis=1)
    np.testing.assert_allclose(out[1], chi2, rtol=1e-6)
    np.testing.assert_allclose(
        out[0], np.arange(LANES) - 0.5 * (chi2 + np.linalg.slogdet(matrices)[1]), atol=1e-5
    )


@pytest.mark.parametrize("size", [1, 6, 31])
def test_score_in_single_precision_spans_unobserved_and_tiny_variances(size):
    rng = np.random.default_rng(size)
    variances = rng.choice([1e-12, 1.0, UNOBSERVED], (LANES, size))
    variances[0], variances[1] = 1e-12, UNOBSERVED
    rows = as_rows(np.zeros(LANES), np.sqrt(variances), variances[:, :, None] * np.eye(size))
    arrays = as_tiles(rows), 0 * rows[0], np.zeros((2, LANES)), np.zeros((size + 1, size, LANES))
    arrays = tuple(array.astype(np.float32) for array in arrays)
    run_routine(routine_address(score, size, bits=32), arrays)
    np.testing.assert_allclose(
        arrays[2][0], -0.5 * (size + np.log(variances).sum(axis=1)), rtol=1e-5, atol=1e-4
    )


def test_normals_are_normal_and_independent():
    out = np.empty((20_000, LANES))
    fill_normals(start_streams(np.array([7]), 0), normal_table(), out)
    assert stats.kstest(out[:, 3], "norm").pvalue > 0.01
    assert stats.kstest(1.1 * out[:, 3], "norm").pvalue < 1e-4
    correlation = np.corrcoef(np.column_stack([out[1:], out[:-1]]).T)
    assert abs(correlation - np.eye(2 * LANES)).max() < 0.05


def test_streams_follow_the_id_and_the_seed():
    ids = np.array([0, 1, 12, 2**62 + 1])
    states = start_streams(ids, 3)
    np.testing.assert_array_equal(states, start_streams(ids.astype("S30"), 3))
    assert len({*states, *start_streams(ids, 4), *start_streams(np.array(["a", "ab", "é"]), 3)}) == 11
