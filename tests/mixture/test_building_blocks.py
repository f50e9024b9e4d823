"""Lanes, elementary functions, the factorisation and random streams, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from scipy import stats

from blendz_gmm.mixture.kernels.elementary import exp, log, normal_cdf
from blendz_gmm.mixture.kernels.factor import back_substitute, factorise, get, inner, put
from blendz_gmm.mixture.kernels.lanes import LANES
from blendz_gmm.mixture.kernels.streams import normal_table, normals, start_streams


@numba.njit
def apply_functions(values, out):
    for slot in range(len(values) // LANES):
        put(out[0], slot, exp(get(values, slot)))
        put(out[1], slot, log(exp(get(values, slot))))
        put(out[2], slot, normal_cdf(get(values, slot)))


@numba.njit
def solve(work, size, out):
    put(out, 0, factorise(work, size, size + 1))
    put(out, 1, inner(work, size, size, size))
    back_substitute(work, size, size)


@numba.njit
def fill_normals(states, table, out):
    for slot in range(len(out)):
        put(out, slot, normals(states, 0, table))


def test_elementary_functions():
    values = np.r_[np.linspace(-299, 690, 1600), np.linspace(-6, 6, 1600)]
    out = np.empty((3, len(values)))
    apply_functions(values, out)
    np.testing.assert_allclose(out[0], np.exp(values), rtol=1e-8)
    np.testing.assert_allclose(out[1], np.log(out[0]), atol=1e-10, rtol=0)
    np.testing.assert_allclose(out[2], stats.norm.cdf(values), atol=1e-7)


@pytest.mark.parametrize("size", [1, 2, 7, 9, 31])
def test_factorisation(size):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(LANES, size, size + 2)) * 10.0 ** rng.uniform(-4, 4, (LANES, size, 1))
    matrices = roots @ roots.transpose(0, 2, 1)
    residual = np.einsum("lij,lj->li", roots, rng.normal(size=(LANES, size + 2)))
    work = np.ascontiguousarray(np.concatenate([matrices, residual[:, None]], axis=1).transpose(1, 2, 0))
    out = np.empty((2, LANES))
    solve(work, size, out)
    solution = np.linalg.solve(matrices, residual[:, :, None])[:, :, 0]
    np.testing.assert_allclose(out[0], np.linalg.slogdet(matrices)[1], atol=1e-7)
    np.testing.assert_allclose(out[1], (solution * residual).sum(axis=1), rtol=1e-7)
    np.testing.assert_allclose(work[size].T, solution, rtol=1e-5)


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
