import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from astropy.units import nJy
from made_up_posteriors import run, write_posterior
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from small_survey import make_table

import blendz_gmm
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.flags import Flag
from blendz_gmm.photometry import Photometry
from blendz_gmm.pipeline.densityratio import run_densityratio
from blendz_gmm.training import density_ratio
from blendz_gmm.training.density_ratio import DensityRatio, choose_neighbours, resample, training_weights
from blendz_gmm.training.flux_space import FluxSpace

BANDS = ("g", "r", "i")


def galaxies(count, brightness=0.0, seed=0):
    """ln flux in r is N(8 + brightness, 1), so the ratio between two such sets is known."""
    rng = np.random.default_rng(seed)
    ln_flux = rng.normal(8 + brightness, 1, (count, 1)) + rng.normal(0, 0.2, (count, 1)) * [-1, 0, 1]
    return Photometry(BANDS, np.exp(ln_flux), np.ones((count, 3)))


def brightness(photometry):
    return np.log(photometry.flux[:, 1]) - 8


def test_it_is_the_ratio_of_the_counts_in_a_ball():
    train, test = galaxies(300), galaxies(200, -1, seed=1)
    ratio = DensityRatio(train, test.flux[:, None], np.random.default_rng(0), neighbours=10)
    space = FluxSpace(train)
    radius = np.sort(cdist(space(test.flux), space(train.flux)))[:, 9:10]
    counts = (cdist(space(test.flux), space(test.flux)) <= radius).sum(axis=1)
    np.testing.assert_allclose(ratio(test.flux), (10 / 300) / (counts / 200))


@pytest.mark.parametrize(("n_train", "n_test", "draws"), [(6000, 1500, 4), (1500, 6000, 1)])
def test_it_estimates_train_over_test_whatever_the_sizes(n_train, n_test, draws):
    rng = np.random.default_rng(0)
    test = galaxies(n_test, -0.8, seed=1).flux[:, None] * rng.normal(1, 0.02, (n_test, draws, 1))
    fresh = galaxies(500, -0.4, seed=2)
    found = np.log(DensityRatio(galaxies(n_train), test, rng)(fresh.flux))
    truth = 0.8 * brightness(fresh) + 0.32
    assert np.median(abs(found - truth)) < 0.15
    assert np.median(abs(found + truth)) > 0.7


def test_cross_validation_takes_fewer_neighbours_for_finer_differences():
    rng = np.random.default_rng(0)
    train, test = KDTree(rng.random((2000, 2))), rng.random((4000, 2))
    assert choose_neighbours(train, KDTree(test), rng) >= 128
    assert choose_neighbours(train, KDTree(test[test[:, 0] % 0.2 < 0.1]), rng) <= 32


def test_resampling_follows_the_weights():
    weights = np.tile([0, 0.5, 0, 0.25, 0.25, 0], (50, 1))
    draws = resample(np.tile(np.arange(6), (50, 1)), weights, 4, np.random.default_rng(0))
    assert (draws == [1, 1, 3, 4]).all()


def test_an_unobserved_band_hardly_moves_a_galaxy():
    complete = galaxies(1000)
    flux = complete.flux.copy()
    flux[np.arange(1000), np.arange(1000) % 3] = np.nan  # no row is complete
    space = FluxSpace(Photometry(BANDS, flux, complete.error))
    assert np.median(np.linalg.norm(space(flux) - space(complete.flux), axis=1)) < 0.15


def test_weights_turn_the_training_set_into_the_target(monkeypatch):
    monkeypatch.setattr(density_ratio, "MAX_REFERENCE", 1500)
    train, target = galaxies(3000), galaxies(2000, -0.7, seed=1)
    train.flux[0], train.flux[1:300, 0] = np.nan, np.nan
    weights = training_weights(train, Photometry(BANDS[::-1], target.flux[:, ::-1], target.error), seed=0)
    assert weights.mean() == pytest.approx(1) and weights.min() > 0 and weights[0] == 1
    assert np.average(brightness(train)[1:], weights=weights[1:]) == pytest.approx(-0.7, abs=0.12)
    assert training_weights(train, galaxies(2000, seed=1), seed=0).std() < 0.25 < weights.std()


def test_bands_that_one_set_lacks_are_named():
    train, target = galaxies(100), galaxies(100, seed=1)
    target.flux[:, 0] = np.nan
    with pytest.warns(GmmzWarning, match="leaves out g"):
        training_weights(train, target)
    train.flux[:, 1] = np.nan
    with pytest.raises(GmmzError, match="needs 2 bands"):
        training_weights(train, target)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train = galaxies(1000)
    table = Table({"redshift": np.ones(1000)})
    for band, flux in zip(BANDS, train.flux.T, strict=True):
        table[f"flux_{band}"], table[f"flux_err_{band}"] = flux, np.ones(1000)
        table[f"flux_{band}"].unit = table[f"flux_err_{band}"].unit = "nJy"
    table.write("train.fits")


def write_samples(name, constituents, scale=1.0):
    """The last galaxy of the first 100 sources is far too faint. Sample 0 has no weight; row 399, no data."""
    flux = scale * galaxies(400 * constituents, seed=3).flux.reshape(400, 1, constituents, 3).repeat(
        3, axis=1
    )
    flux[:100, :, -1] /= 300
    flux[:, 0], flux[-1] = 1e-3, np.nan
    weights = np.tile([0, 0.5, 0.5], (400, 1))
    weights[-1] = np.nan
    flags = np.int32([0] * 399 + [Flag.NO_DATA])
    datasets = {"samples/flux": flux, "samples/weight": weights, "ancil/flags": flags}
    write_posterior(Path(name), constituents, np.zeros(400), datasets=datasets)


@pytest.mark.parametrize("constituents", [1, 2])
def test_the_command_cuts_the_galaxies_that_training_lacks(folder, monkeypatch, constituents):
    monkeypatch.setattr("blendz_gmm.pipeline.densityratio._TABLE_ROWS", 150)
    monkeypatch.setattr("blendz_gmm.pipeline.densityratio.MAX_REFERENCE", 600)
    write_samples("p.hdf5", constituents)
    result = run("densityratio", "p.hdf5", "--train", "train.fits", "--threshold", 0.15)
    table = Table.read("densityratio.fits", mask_invalid=False)
    names = ["ratio_1", "ratio_2"][:constituents]
    assert table.colnames == ["id", *names, "keep", "flags"]
    ratios = np.array([table[name] for name in names])
    assert np.nanmax(ratios) == 1 and np.isnan(ratios[:, -1]).all()
    np.testing.assert_array_equal(table["keep"], (ratios >= 0.15).all(axis=0))
    assert table["keep"][:100].mean() < 0.1 and table["keep"][100:].mean() > 0.7
    assert f"Kept at 0.15: {table['keep'].sum()} " in result.stdout and not result.stderr


def test_the_command_names_what_is_wrong(folder):
    write_posterior(Path("bare.hdf5"), 2, np.zeros(3))
    write_samples("p.hdf5", 1, scale=1e6)
    assert "--keep-samples" in run("densityratio", "bare.hdf5", "--train", "train.fits").stderr
    assert "Give fewer" in run("densityratio", "p.hdf5", "--train", "train.fits", "--neighbours", 1001).stderr
    assert not Path("densityratio.fits").exists()
    assert "hardly overlap" in run("densityratio", "p.hdf5", "--train", "train.fits").stderr


def test_noise_in_training_does_not_make_the_same_population_look_different(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, table = np.random.default_rng(0), Table({"redshift": np.ones(1500)})
    for band, flux in zip(BANDS, galaxies(1500).flux.T, strict=True):
        table[f"flux_{band}"], table[f"flux_err_{band}"] = rng.normal(flux, 1000) * nJy, [1000] * 1500 * nJy
    table.write("train.fits")
    flux = galaxies(600, seed=1).flux[:, None, None]
    write_posterior(
        Path("p.hdf5"), 1, np.zeros(600), datasets={"samples/flux": flux, "samples/weight": np.ones((600, 1))}
    )

    def mean_ratio():
        return run_densityratio(
            Path("p.hdf5"), [Path("train.fits")], Path("r.fits"), neighbours=32, overwrite=True
        ).mean_ratio

    assert mean_ratio() == pytest.approx(1, abs=0.15)
    monkeypatch.setattr("blendz_gmm.pipeline.densityratio.typical_errors", lambda train: 0)
    assert mean_ratio() < 0.7


def test_only_the_catalogue_that_trained_the_model_passes_in_silence(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = make_table(600)
    table.write("train.fits")
    table.write("copy.parquet")
    table[table["flux_r"] > 1000].write("bright.fits")
    run("train", "train.fits", "--method", "paper", "--components", 3)
    with h5py.File("model.hdf5", "r+") as file:  # as the first release wrote it
        record = json.loads(file.pop("training/record")[()])
        file["training/record"] = json.dumps({k: v for k, v in record.items() if k != "catalogue_id"})
    blendz_gmm.infer(table[:50], blendz_gmm.load_model("model.hdf5"), output="stored.hdf5")
    blendz_gmm.infer(table[:50], blendz_gmm.train("train.fits", components=2), output="fresh.hdf5")
    for posterior in ("stored.hdf5", "fresh.hdf5"):
        right, copy, wrong = (
            run("densityratio", posterior, "--train", name, "--neighbours", 16, "--overwrite")
            for name in ("train.fits", "copy.parquet", "bright.fits")
        )
        assert (right.exit_code, right.stderr) == (0, "")
        assert (copy.exit_code, "median fluxes are alike" in copy.stderr) == (0, True)
        assert (wrong.exit_code, "bright.fits is not the catalogue that trained" in wrong.stderr) == (0, True)
    assert "not the catalogue" in run("plot", "prior", "model.hdf5", "--train", "bright.fits").stderr
