"""Learning stars, and telling them from galaxies."""

import shutil

import numpy as np
import pytest
from astropy.table import Table, vstack
from scipy.special import expit
from scipy.stats import norm
from small_survey import run
from toy_models import as_columns, infer, mock_galaxies, photometry_of

import blendz_gmm as gmmz
from blendz_gmm.inference.stars import StarShare
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.mixture.model import Model
from blendz_gmm.photometry import Photometry

SMALL = "--components 10 --fits 2 --no-calibrate --workers 1 --overwrite"
ROUGH = "--draws 128 --search-width 64 --workers 1 --overwrite"


def galaxies(count, seed):
    table = Table(as_columns(*mock_galaxies(count, 4, seed)))
    table["size"] = np.random.default_rng([seed, 1]).lognormal(np.log(1.2), 0.15, count)
    return table


def stars(count, seed):
    """Smooth spectra of any slope, with counts that rise slowly. The flattest are like nearby galaxies."""
    rng = np.random.default_rng([seed, 2])
    flux = 500 * np.exp(rng.uniform(0, 5, (count, 1)) + rng.uniform(-0.3, 0.6, (count, 1)) * [-2, -1, 0, 1])
    error = np.hypot(20, 0.01 * flux)
    photometry = Photometry(("b00", "b01", "b02", "b03"), flux + error * rng.normal(size=flux.shape), error)
    table = Table(as_columns(photometry, rng.normal(0, 2e-4, (count, 1))))
    table["size"] = rng.lognormal(np.log(0.8), 0.04, count)
    return table


def joined(*tables):
    table = vstack(tables)
    table["id"] = np.arange(len(table))
    return table


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stars")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        joined(galaxies(1500, 0), stars(300, 0)).write("train.fits")
        joined(galaxies(1200, 1), stars(300, 1)).write("survey.fits")
        assert "Stars: learnt from the colours of 300" in run(f"train train.fits {SMALL}")
        run(f"reduce survey.fits --pz pz.hdf5 {ROUGH}")
    return folder


@pytest.fixture
def is_star(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return np.arange(1500) >= 1200


def test_stars_are_found_and_are_no_blends(is_star):
    table = gmmz.load_table("redshifts.fits")
    likely = table["p_star"] > 0.5
    assert likely[is_star].mean() > 0.85 and likely[~is_star].mean() < 0.02
    assert table["p_star"].mean() == pytest.approx(0.2, abs=0.02)
    np.testing.assert_array_equal(table["flags"] & gmmz.Flag.STAR > 0, likely)
    assert not table["p_blend"][likely].any() and not table["n_constituents"][likely].any()
    assert table.meta["stars"] == likely.sum() and table.meta["blend_fraction"] < 0.03
    np.testing.assert_array_equal(gmmz.load_posterior("pz.hdf5")["p_star"], table["p_star"])

    assert "Stars" not in run(f"train train.fits {SMALL} --no-learn-stars")
    assert "Stars" not in run(f"reduce survey.fits {ROUGH}")
    plain = gmmz.load_table("redshifts.fits")
    assert "p_star" not in plain.colnames
    assert (plain["n_constituents"][is_star] > 0).mean() > 0.3  # these pass for galaxies


def test_redshifts_stay_those_of_a_galaxy(is_star):
    galaxies(1500, 0).write("galaxies.fits")
    run(f"train galaxies.fits {SMALL} -o plain.hdf5")
    both = [gmmz.infer("survey.fits", name, keep_samples=0) for name in ("model.hdf5", "plain.hdf5")]
    np.testing.assert_array_equal(*(each.pdf for each in both))
    assert set(both[0].table.colnames) - set(both[1].table.colnames) == {"ln_bayes_star", "reference_flux"}


def test_sizes_help_and_a_catalogue_of_stars_serves(is_star):
    def mistakes(options):
        printed = run(f"train galaxies.fits {options} {SMALL}")
        run(f"reduce survey.fits {ROUGH}")
        return np.sum((gmmz.load_table("redshifts.fits")["p_star"] > 0.5) != is_star), printed

    galaxies(1500, 0).write("galaxies.fits")
    listed = stars(300, 0)
    listed.remove_column("redshift")
    listed.write("stars.fits")
    listed.remove_column("size")
    listed.write("unsized.fits")
    (sized, printed), (unsized, _) = (
        mistakes(f"--shapes --stars {name}.fits") for name in ("stars", "unsized")
    )
    assert "colours and shapes of 300" in printed
    assert sized < 0.5 * unsized < 35


def test_select_shards_and_nz_agree_with_reduce(is_star):
    reduced = gmmz.load_table("redshifts.fits")
    run("infer survey.fits --keep-samples 0")
    run(f"infer survey.fits --keep-samples 0 --blended {ROUGH}")
    assert "have p_star above 0.5" in run("select --pz aware.hdf5 --nz counts.fits")
    assert np.std(gmmz.load_table("evidence.fits")["p_star"] - reduced["p_star"]) < 0.01
    counts = gmmz.load_table("counts.fits")
    assert np.trapezoid(counts["nz_single"], counts["z"]) == pytest.approx(1200, abs=50)

    for shard in (1, 2):
        run(f"reduce survey.fits --shard {shard}/2 -o part{shard}.fits {ROUGH}")
    run("merge part1.fits part2.fits -o merged.fits")
    merged = gmmz.load_table("merged.fits")
    np.testing.assert_array_equal(merged["p_star"], reduced["p_star"])
    assert merged.meta["stars"] == reduced.meta["stars"]

    for name in ("pz.hdf5", "aware.hdf5", "single.hdf5"):
        run(f"nz {name} --train train.fits --edges 0,3 --folds 2 --bins bins.hdf5 --overwrite")
        assert gmmz.load_table("nz.hdf5")["n_objects"][0] == pytest.approx(
            1500 - reduced.meta["stars"], abs=15
        )


def test_the_share_is_the_catalogues_own(is_star):
    few = gmmz.reduce(joined(galaxies(1200, 1), stars(300, 1)[:12]), "model.hdf5", draws=64)
    assert few["p_star"].mean() == pytest.approx(0.01, abs=0.006)
    assert few["p_star"][:1200].sum() < 0.5 * gmmz.load_table("redshifts.fits")["p_star"][:1200].sum()


def test_stars_beyond_the_training_stars_brightness_are_found(is_star):
    training = Table.read("train.fits")
    training[(training["redshift"] > 0.01) | (training["flux_b02"] > 4000)].write("bright.fits")
    run(f"train bright.fits {SMALL}")
    run(f"reduce survey.fits {ROUGH}")
    faint = is_star & (Table.read("survey.fits")["flux_b02"] < 2000)
    assert np.mean(gmmz.load_table("redshifts.fits")["p_star"][faint] > 0.5) > 0.5


@pytest.mark.parametrize("cause", ["look like the galaxies", "fainter than the galaxies"])
def test_a_marker_for_no_redshift_teaches_nothing(is_star, cause):
    table = galaxies(2000, 0)
    if "like" in cause:
        table["redshift"][::6] = 0
    else:  # the spectra of far galaxies fail, and such galaxies are faint
        table = table[(table["redshift"] < 1.2) | (table["flux_b02"] < 1200)]
        table["redshift"][table["redshift"] > 1.2] = 0
    table.write("marked.fits")
    assert cause in run(f"train marked.fits {SMALL}")
    assert gmmz.load_model("model.hdf5").stars is None


def test_a_bad_catalogue_of_stars_is_explained(is_star):
    stars(40, 0).write("few.fits")
    galaxies(300, 5).write("galaxies.fits")
    assert "few.fits has 40 stars with a flux in b00" in run("train train.fits --stars few.fits -o a.hdf5", 1)
    assert "look like the galaxies" in run(f"train train.fits --stars galaxies.fits {SMALL}")
    assert "is an input" in run("train train.fits --stars few.fits -o few.fits --overwrite", status=1)


def test_the_odds_are_those_of_the_colour_at_the_sources_brightness():
    """Each kind has one Gaussian in two bands, so p(F_1 | F_0) is a Gaussian too."""

    def model(means, sigmas, **fields):
        mixture = Mixture(np.ones(1), np.array([[1.0, *means]]), np.diag(np.square([0.2, *sigmas]))[None])
        quantiles = np.linspace([1, 1], [1000, 1000], 5)
        return Model(mixture, ("a", "b"), "a", "nJy", quantiles, z_max=2.0, **fields)

    both = model([100, 100], [15, 10], stars=model([130, 120], [20, 4]))
    flux = np.array([[90.0, 105], [110, 118], [140, 125]])
    expected = norm.logpdf(flux[:, 1], 120, np.hypot(4, 2)) - norm.logpdf(flux[:, 1], 100, np.hypot(10, 2))
    found = infer(both, photometry_of(both, flux, 2.0))["ancil/ln_bayes_star"]
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert infer(both, photometry_of(both, [[100.0, 300]], 2.0))["ancil/ln_bayes_star"] <= -10


def test_the_share_follows_brightness():
    rng = np.random.default_rng(0)
    ln_flux = rng.uniform(0, 6, 30_000)
    share = expit(-4 + 1.5 * ln_flux - 0.2 * ln_flux**2)
    is_star = rng.random(len(share)) < share
    ln_bayes = rng.normal(np.where(is_star, 2.0, -2.0), 2.0)  # true odds have a variance of twice their mean
    fitted = StarShare.fit(ln_bayes, np.exp(ln_flux))
    assert abs(fitted.p_star(np.zeros(len(share)), np.exp(ln_flux)) - share).max() < 0.035
    assert abs(is_star.mean() - share).max() > 0.1
    p_star = fitted.p_star(ln_bayes, np.exp(ln_flux))
    assert p_star[p_star > 0.5].mean() == pytest.approx(is_star[p_star > 0.5].mean(), abs=0.02)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_share_needs_no_sources(count):
    fitted = StarShare.fit(np.zeros(count), np.ones(count))
    assert fitted.p_star(np.zeros(2), np.array([np.nan, 5.0])) == pytest.approx(0.047, abs=0.005)
