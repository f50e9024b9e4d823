"""Unchanged files from other projects, against what their own libraries read."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from catalogue_makers import opened, read

from blendz_gmm.errors import GmmzError, GmmzWarning

MGS_COLUMNS = "zs,u,g,r,i,z,u-g,g-r,r-i,i-z,eu,eg,er,ei,ez,eu-g,eg-r,er-i,ei-z"


def magnitudes(sources):
    with np.errstate(divide="ignore"):
        return 31.4 - 2.5 * np.log10(sources.photometry.flux)


def test_dc2(catalogues, benchmarks):
    sources = read(catalogues / "test_dc2_training_9816.hdf5")
    with h5py.File(catalogues / "test_dc2_training_9816.hdf5") as file:
        assert sources.undetected[:, 0].tolist() == (file["photometry/mag_u_lsst"][:] == 99).tolist()
    for other in (catalogues / "test_dc2_training_9816.pq", benchmarks / "dc2-train.fits"):
        np.testing.assert_allclose(read(other).photometry.flux, sources.photometry.flux, rtol=1e-5)
        np.testing.assert_allclose(read(other).photometry.error, sources.photometry.error, rtol=1e-5)


def test_rubin(catalogues):
    catalogue = opened(catalogues / "rubin_dm_dc2_example.pq")
    assert (catalogue.bands, catalogue.flux_unit, catalogue.n_redshifts) == (tuple("ugrizy"), "nJy", 0)
    assert len(set(catalogue.read().ids.tolist())) == 100


def test_sdss_with_2mass_and_galex(catalogues, benchmarks):
    path = catalogues / "gst_tests_small.fits"
    with pytest.raises(GmmzError, match=r"(?s)'MODELFLUX'.*'PETROFLUX'"):
        read(path)
    sources, even = read(path, preset="sdss"), read(benchmarks / "sdss-train.fits")
    np.testing.assert_allclose(sources.photometry.flux[::2], even.photometry.flux, rtol=1e-5)
    np.testing.assert_allclose(sources.photometry.error[::2], even.photometry.error, rtol=1e-5)
    np.testing.assert_allclose(sources.redshift[::2], even.redshift)
    data = fits.getdata(path)
    with pytest.warns(GmmzWarning, match="no dust correction for h"):
        infrared = magnitudes(read(path, preset="sdss", bands="r,h"))[:, 1]
    np.testing.assert_allclose(
        infrared, np.where(data["H_MSIG_EXT"] > 0, data["H_M_EXT"] + 1.39, np.nan), rtol=1e-6
    )
    with pytest.raises(GmmzError, match="no flux unit for nuv"):
        read(path, preset="sdss", bands="nuv,r", deredden=False)
    ultraviolet = read(path, bands="nuv", flux_unit="uJy").photometry
    assert ultraviolet.observed[:, 0].tolist() == (data["NUV_FLUXERR_AUTO"] > 0).tolist()


def test_sdss_text(catalogues):
    with pytest.raises(GmmzError, match="18 names for 19 columns"):
        read(catalogues / "SDSS_MGS.train")
    for name, options in (("SDSS_MGS.test", {}), ("SDSS_MGS.train", {"column_names": MGS_COLUMNS})):
        sources, values = read(catalogues / name, **options), np.loadtxt(catalogues / name)
        np.testing.assert_allclose(magnitudes(sources), values[:, 1:6])
        assert sources.redshift[:, 0].tolist() == values[:, 0].tolist()


def test_udf(catalogues):
    sources, values = read(catalogues / "UDFzspec.cat"), np.loadtxt(catalogues / "UDFzspec.cat")
    assert (sources.photometry.bands, len(sources.ids)) == (tuple("bvizjh"), 57)
    expected = np.select(
        [values[:, 22::2] == 99, values[:, 22::2] == -99], [np.inf, np.nan], values[:, 22::2]
    )
    np.testing.assert_allclose(magnitudes(sources), expected)
    assert sources.redshift[:, 0].tolist() == values[:, 7].tolist()


def test_cosmos(catalogues):
    path = catalogues / "COSMOS_first100specz.fits"
    sources, data = read(path, flux_unit="cgs"), fits.getdata(path)
    assert len(sources.photometry.bands) == 30
    assert sources.ids.dtype == np.int64 and sources.ids.tolist() == data["id"].tolist()
    expected = np.stack([data[f"f_{band}"] for band in sources.photometry.bands], axis=1)
    np.testing.assert_allclose(sources.photometry.flux, 1e32 * expected)
    np.testing.assert_allclose(read(path, model_bands=sources.photometry.bands).photometry.flux, expected)
