from pathlib import Path

import h5py
import numpy as np
import pytest
from made_up_posteriors import GRID, bumps, run, write_posterior
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr, softmax

from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.compact import compress_pdfs
from blendz_gmm.inference.kernels.compact_fit import damped_step, misfit
from blendz_gmm.results.provenance import read_provenance

FINE = np.linspace(0, 3, 150 * 20 + 1)


def awkward_pdfs(count, seed=0):
    """Up to four peaks, some narrower than a grid step and some cut off by the ends of the grid."""
    rng = np.random.default_rng(seed)
    peaks = [bumps(rng.uniform(0, 3, count), 10 ** rng.uniform(-2.2, -0.5, (count, 1))) for _ in range(4)]
    return np.einsum("nk,kng->ng", rng.dirichlet([0.4] * 4, count), peaks)


def true_cdfs(pdfs):
    return cumulative_trapezoid([np.interp(FINE, GRID, pdf) for pdf in pdfs], FINE, initial=0)


def true_error(pdfs, weights, means, stds):
    fitted = (weights[:, None] * ndtr((FINE[:, None] - means[:, None]) / stds[:, None])).sum(axis=2)
    return abs(fitted - true_cdfs(pdfs)).max(axis=1)


def test_the_kernels_match_numpy():
    rng = np.random.default_rng(0)
    mixture, z = rng.normal([0, 10, 0.5], [1, 3, 0.3], (3, 3)), np.linspace(0, 20, 48)

    def cdf(parameters):
        ln_weight, mean, ln_std = parameters.reshape(3, 3).T
        return ndtr((z[:, None] - mean) / np.exp(ln_std)) @ softmax(ln_weight)

    nodes, jacobian = np.float32([z, z / 20, 0 * z]), np.zeros((9, 48), np.float32)
    residuals = z / 20 - cdf(mixture)
    found = misfit(mixture, 3, nodes, 48, jacobian)
    np.testing.assert_allclose(found, [abs(residuals).max(), np.sum(residuals**4)], rtol=1e-4)
    np.testing.assert_allclose(nodes[2], residuals, atol=3e-6)
    slopes = [(cdf(mixture.ravel() + step) - cdf(mixture.ravel() - step)) / 2e-5 for step in 1e-5 * np.eye(9)]
    np.testing.assert_allclose(jacobian, slopes, atol=1e-5)
    products, factor = np.vstack([slopes, residuals]) @ np.transpose(slopes), np.zeros((10, 9))
    damping = 0.1 * np.exp(-2 * mixture[:, [2]] * [0, 1, 0]).ravel()
    damped_step(products, mixture, 3, 0.1, factor)
    np.testing.assert_allclose(factor[9], np.linalg.solve(products[:9] + np.diag(damping), products[9]))


@pytest.mark.parametrize("tolerance", [0.05, 0.01, 0.005])
def test_the_stated_error_is_the_true_one_and_within_the_tolerance(tolerance):
    pdfs = awkward_pdfs(120)
    compact = compress_pdfs(GRID, pdfs, tolerance=tolerance, max_components=16)
    error = true_error(pdfs, compact.weights, compact.means, compact.stds)
    np.testing.assert_allclose(compact.error, error, atol=0.02 * tolerance)
    assert (error <= tolerance).mean() > 0.95
    np.testing.assert_allclose(compact.weights.sum(axis=1), 1, atol=1e-6)
    assert (np.diff(compact.weights) <= 0).all() and (compact.stds > 0).all()


def test_a_mixture_gives_back_its_own_components():
    pdfs = np.vstack([bumps([1.0]), 0.3 * bumps([0.8], 0.1) + 0.7 * bumps([2.0], 0.2)])
    compact = compress_pdfs(GRID, pdfs, tolerance=0.003, max_components=3)
    np.testing.assert_allclose(compact.weights, [[1, 0, 0], [0.7, 0.3, 0]], atol=0.005)
    np.testing.assert_allclose(compact.means, [[1, 0, 0], [2, 0.8, 0]], atol=0.005)
    np.testing.assert_allclose(compact.stds, [[0.1, 1, 1], [0.2, 0.1, 1]], atol=0.005)
    assert compress_pdfs(GRID, pdfs, max_components=1).error[1] > 0.1


def test_rows_without_a_pdf_are_nan_and_touch_no_other():
    pdfs = awkward_pdfs(4)
    clean = compress_pdfs(GRID, pdfs)
    pdfs[1], pdfs[2] = np.nan, 0
    compact = compress_pdfs(GRID, pdfs)
    assert np.isnan(compact.error[1:3]).all() and np.isnan(compact.weights[1:3]).all()
    np.testing.assert_array_equal(compact.means[::3], clean.means[::3])
    with pytest.raises(GmmzError, match="tolerance"):
        compress_pdfs(GRID, pdfs, tolerance=np.nan)


def test_qp_reads_the_compact_file(tmp_path, monkeypatch):
    qp = pytest.importorskip("qp")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("blendz_gmm.pipeline.compress._CHUNK_ROWS", 64)
    pdfs = awkward_pdfs(150)
    pdfs[-1] = np.nan
    datasets = {"data/yvals": pdfs, "constituents/pdf_2": pdfs[::-1], "samples/z": np.zeros((150, 4, 2))}
    write_posterior(Path("b.hdf5"), 2, np.arange(150), datasets=datasets, carried={"field": [b"deep"] * 150})
    result = run("compress", "b.hdf5", "--tolerance", 0.02)
    assert f"Bytes a source: {Path('compact.hdf5').stat().st_size / 150:,.0f}," in result.stdout
    ensemble = qp.read("compact.hdf5")
    error = abs(ensemble.cdf(FINE) - true_cdfs(pdfs)).max(axis=1)
    np.testing.assert_allclose(ensemble.ancil["cdf_error"], error, atol=4e-4)
    assert error[:-1].max() <= 0.02
    assert list(ensemble.ancil["id"]) == list(2**62 + np.arange(150))
    with h5py.File("compact.hdf5") as file:
        second = [file[f"constituents/{part}_2"][1:] for part in ("weights", "means", "stds")]
        assert true_error(pdfs[-2::-1], *second).max() <= 0.02
        assert "samples" not in file and file["ancil/field"][-1] == b"deep"
    assert read_provenance(Path("compact.hdf5")).results["pdfs"] == 3 * 150 - 2
    assert "miss the tolerance" in run("compress", "b.hdf5", "--max-components", 1, "--overwrite").stderr
    assert "is a gmmz compact file" in run("compress", "compact.hdf5", "-o", "again.hdf5").stderr
