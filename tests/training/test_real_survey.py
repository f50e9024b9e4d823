"""Trained models on surveys that differ from their training sets, through the command line."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy.special import expit
from scipy.stats import multivariate_normal, norm
from small_survey import run
from toy_models import as_columns, infer, mock_galaxies, random_mixture, train_model

import blendz_gmm as gmmz
from blendz_gmm.inference.scores import detection_scores
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.photometry import Photometry, flux_of_magnitude
from blendz_gmm.training import fitters, trainer
from blendz_gmm.training.bounds import mass_inside
from blendz_gmm.training.counts import FaintCounts, continue_counts
from blendz_gmm.training.settings import TrainingSettings

SMALL = "--components 60 --fits 2 --workers 1"
ROUGH = "--keep-samples 0 --workers 1 --overwrite"
BLENDS = "--blend-fraction 0.2 --companion-limit 26.9"


@pytest.fixture(scope="module")
def mocks(tmp_path_factory):
    pytest.importorskip("desc_bpz")
    folder = tmp_path_factory.mktemp("mocks")
    run(f"simulate -o {folder}/clean.fits --sources 4000 --seed 1")
    run(f"simulate -o {folder}/mixed.fits --sources 4000 --seed 2 {BLENDS}")
    run(f"simulate -o {folder}/survey.fits --sources 2000 --seed 3 {BLENDS}")
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def survey(mocks, here):
    shutil.copytree(mocks, here, dirs_exist_ok=True)
    return Table.read("survey.fits")


def evidence_for(catalogue, options=""):
    run(f"infer {catalogue} {ROUGH}")
    run(f"infer {catalogue} {ROUGH} --blended --draws 96 --search-width 48")
    run(f"select --overwrite {options}")
    return gmmz.load_table("evidence.fits")


def misfit(survey, catalogue="survey.fits"):
    return evidence_for(catalogue).meta["blend_fraction"] - np.mean(survey["n_constituents"] > 1)


def test_faint_companions_need_no_option(survey):
    assert "to i = 26.9" in run(f"train clean.fits {SMALL}")
    evidence, is_blend = evidence_for("survey.fits"), survey["n_constituents"] > 1
    ln_bayes, likely = np.asarray(evidence["ln_bayes"]), evidence["p_blend"] > 0.5
    assert evidence.meta["blend_fraction"] == pytest.approx(is_blend.mean(), abs=0.03)
    assert detection_scores(ln_bayes[~is_blend], ln_bayes[is_blend])["auc"] > 0.88
    assert evidence["p_blend"][likely].mean() == pytest.approx(is_blend[likely].mean(), abs=0.1)
    share = gmmz.load_posterior("blended.hdf5")["companion_share"]
    np.testing.assert_allclose(evidence["companion_share"], evidence["p_blend"] * share, atol=1e-6)

    assert "Faint companions" not in run(f"train clean.fits {SMALL} --faint-limit none --overwrite")
    assert misfit(survey) < -0.06


def test_a_cut_in_brightness_is_not_taken_for_blends(here):
    """In three noisy bands a blend's colours say little, so its brightness can mislead."""
    Table(as_columns(*mock_galaxies(3000, 3, seed=0, noise=60))).write("train.fits")
    run("train train.fits --components 12 --fits 2 --faint-limit none")
    (first, _), (second, _) = (mock_galaxies(6000, 3, seed, noise=60) for seed in (1, 2))
    is_blend = np.arange(6000) < 1200
    flux, error = (
        first.flux + is_blend[:, None] * second.flux,
        np.hypot(first.error, is_blend[:, None] * second.error),
    )
    kept = (flux[:, 1] > 1500) & (flux[:, 1] < 8000)
    Table(as_columns(Photometry(first.bands, flux, error), np.ones((6000, 1))))[kept].write("cut.fits")

    fitted = evidence_for("cut.fits").meta
    assert gmmz.load_model("model.hdf5").reference_band == "b02"
    assert "for any selection in b01" in run("select --overwrite")
    assert abs(fitted["blend_fraction"] - is_blend[kept].mean()) < 3 * fitted["blend_fraction_error"] < 0.12
    stated = gmmz.select("single.hdf5", "blended.hdf5", blend_prior=float(is_blend[kept].mean()))
    assert stated["p_blend"].mean() == pytest.approx(is_blend[kept].mean(), abs=0.02)
    run("select --ignore-depth --overwrite")
    blind = gmmz.load_table("evidence.fits")
    assert blind.meta["blend_fraction"] > is_blend[kept].mean() + 0.2
    decided = blind[blind["n_constituents"] > 0]
    np.testing.assert_allclose(decided["p_blend"], expit(decided["ln_bayes"]))


def test_blends_in_the_training_set(survey):
    train = f"train mixed.fits --redshift-column brightest_redshift_i {SMALL} --overwrite"
    misfits = []
    for seed in range(3):  # the fitted fraction scatters by over a point between seeds
        assert "20% were allowed for" in run(f"{train} --blend-fraction 0.2 --seed {seed}")
        assert gmmz.load_model("model.hdf5").record["blend_fraction_found"] == pytest.approx(0.2, abs=0.06)
        misfits.append(misfit(survey))
    assert abs(np.mean(misfits)) < 0.04
    run(train)
    assert misfit(survey) < -0.06
    assert "--redshift-column" in run("train mixed.fits --blend-fraction 0.2 --overwrite", status=1)


def test_a_blend_fraction_that_the_data_deny_is_warned_of():
    with pytest.warns(gmmz.GmmzWarning, match="--blend-fraction is 0.4, but"):
        gmmz.train(as_columns(*mock_galaxies(600, 6, seed=0)), components=8, fits=1, blend_fraction=0.4)


def test_tapering_counts_come_from_the_target(survey):
    clean = Table.read("clean.fits")
    chance = expit(2.5 * np.log10(clean["flux_i"] / flux_of_magnitude(23.5)) / 0.5)
    clean[np.random.default_rng(0).random(len(clean)) < chance].write("tapered.fits")
    assert "10^(0.31 m), a typical slope" in run(
        f"train tapered.fits {SMALL} --reference-band i -o typical.hdf5"
    )
    assert "as the target's do" in run(f"train tapered.fits {SMALL} --target survey.fits")
    assert gmmz.load_model("model.hdf5").reference_band == "i"
    assert abs(misfit(survey)) < 0.06
    for name in ("typical.hdf5", "model.hdf5"):
        draws = gmmz.load_model(name).mixture.sample(200_000, np.random.default_rng(0))
        flux = draws[(draws > 0).all(axis=1), 4]
        counts = np.histogram(flux, flux_of_magnitude([26.5, 25.5, 24.5, 23.5, 22.5]))[0]
        np.testing.assert_allclose(counts[:-1] / counts[1:], 10**0.31, rtol=0.15)


def with_dropouts(count, bands, empty, seed):
    """A quarter of the galaxies are at z = 4, with no flux in the first `empty` bands."""
    photometry, redshift = mock_galaxies(count, bands, seed)
    rng, rows = np.random.default_rng(seed), slice(count // 4)
    redshift[rows, 0] = rng.normal(4, 0.2, count // 4)
    photometry.flux[rows, :empty], photometry.error[rows, :empty] = rng.normal(0, 20, (count // 4, empty)), 20
    return photometry, redshift


@pytest.mark.parametrize(("bands", "empty"), [(6, 2), (9, 4)])
def test_dropouts_keep_their_weight(bands, empty, monkeypatch):
    def stacked_share():
        """For sources so faint in all other bands that only the prior speaks."""
        settings = TrainingSettings(components=10, fits=2, reference_band=f"b{bands // 2:02}")
        model = train_model(*with_dropouts(2000, bands, empty, 0), settings)
        photometry = with_dropouts(60, bands, empty, 1)[0]
        error = np.where(np.arange(bands) == bands // 2, photometry.error, 1e7)
        result = infer(model, replace(photometry, error=error))
        return result["data/yvals"][:, result["grid"] > 3].sum() / result["data/yvals"].sum()

    assert stacked_share() == pytest.approx(0.25, abs=0.03)
    monkeypatch.setattr(fitters, "make_up_for_bounds", lambda mixture, *_: mixture)
    monkeypatch.setattr(fitters, "settle_dropouts", lambda mixture, *_: mixture)
    assert stacked_share() < 0.15


def test_continued_counts_keep_the_mix_at_each_brightness():
    """Bright and faint kinds, in slices of ln flux, whose counts are made to go on rising."""
    centres = np.tile(np.arange(-3, 4, 0.4), 2)
    parents = np.repeat([0, 1], len(centres) // 2)
    weights = np.where(parents, 0.1 * norm.pdf(centres, -1, 0.7), norm.pdf(centres, 1, 0.6))
    slices = Mixture(weights / weights.sum(), centres[:, None], np.full((len(centres), 1, 1), 0.18**2))
    law = FaintCounts(complete=0.8, slope=0.8, limit=-2.0, origin="typical")

    def faint_share(mixture):
        density = mixture.weights * norm.pdf(np.linspace(-0.6, 0.3, 10)[:, None], centres, 0.18)
        return density[:, parents == 1].sum(axis=1) / density.sum(axis=1)

    kept, as_one = (continue_counts(slices, own, 0, law, -2.5) for own in (parents, 0 * parents))
    assert kept.weights[centres < -1].sum() > 0.5 > 5 * slices.weights[centres < -1].sum()
    change, spilt = (abs(faint_share(each) - faint_share(slices)).max() for each in (kept, as_one))
    assert change < 0.05 < 0.1 < spilt


def test_mass_inside_the_bounds_is_scipys():
    mixture = random_mixture(40, 5, seed=0, width=1.5)
    pairs = zip(mixture.means, mixture.covariances, strict=True)
    exact = np.array([multivariate_normal(-mean, spread, seed=0).cdf(np.zeros(5)) for mean, spread in pairs])
    assert exact.max() < 0.7
    assert np.std(mass_inside(mixture, 1, False) / exact) < 0.04
    assert np.mean(mass_inside(mixture, 1, False) / exact) == pytest.approx(1, abs=0.015)


def test_sources_outside_the_training_set_are_flagged():
    photometry, redshift = mock_galaxies(3000, 5, seed=0)
    table = Table(as_columns(photometry, redshift))
    inside = (table["redshift"] < 1) & (table["flux_b02"] > 1000)
    model = gmmz.train(table[inside][::2], components=8, fits=1)

    def flagged(sources, **options):
        flags = gmmz.infer(sources, model, keep_samples=0, ignore_scale=True, **options)["flags"]
        return np.mean(flags & gmmz.Flag.OUTSIDE_TRAINING > 0)

    alike = table[inside][1::2]
    assert flagged(alike) < 0.03
    with pytest.warns(gmmz.GmmzWarning, match="100% of the sources .* OUTSIDE_TRAINING"):
        assert flagged(table[table["flux_b02"] < 900]) == 1
    with pytest.warns(gmmz.GmmzWarning, match="OUTSIDE_TRAINING"):
        assert flagged(table[(table["redshift"] > 1.2) & (table["flux_b02"] > 1000)]) > 0.9

    blends = alike.copy()
    for band in photometry.bands:
        blends[f"flux_{band}"] += alike[f"flux_{band}"][::-1]
    blends["flux_b00"][::2] = np.nan
    blends = blends[blends["flux_b02"] < alike["flux_b02"].max()]
    assert flagged(blends) == flagged(blends, blended=True, draws=32) < 0.02


@pytest.mark.parametrize("criterion", ["sigma_rms", "ln_likelihood", "cde_loss"])
def test_weights_count_in_the_scores_of_a_size(here, criterion):
    """Half of the galaxies have wrong redshifts, and next to no weight."""
    table = Table(as_columns(*mock_galaxies(1200, 4, seed=0)))
    table["weight"] = np.tile([1.0, 1e-6], 600)
    table[::2].write("sound.fits")
    table["redshift"][1::2] = table["redshift"][:0:-2].copy()
    table.write("all.fits")
    scores = []
    for options in ("sound.fits", "all.fits --weight-column weight", "all.fits"):
        run(f"crossval {options} --components 4 --fits 1 --workers 1 --overwrite")
        scores.append(gmmz.load_table("crossval.fits")[criterion][0])
    sound, weighted, plain = scores
    assert abs(weighted - sound) < 0.25 * abs(plain - sound)


def test_the_target_counts_in_the_choice_of_size():
    table = Table(as_columns(*mock_galaxies(1500, 4, seed=0)))
    faint, bright = (
        gmmz.train(table, target=table[rows], fits=1).record["held_out_ln_likelihood"]["4"]
        for rows in (table["flux_b02"] < 800, table["flux_b02"] > 5000)
    )
    assert bright > faint + 0.15


def test_the_broad_fit_cannot_hide_that_the_others_did_not_converge():
    with pytest.warns(gmmz.GmmzWarning, match="had not converged"):
        model = gmmz.train(as_columns(*mock_galaxies(600, 4, seed=0)), components=8, fits=2, max_steps=20)
    assert model.record["fits"][-1]["converged"]


def test_the_papers_starts_are_compared_on_the_same_galaxies(monkeypatch):
    monkeypatch.setattr(trainer, "_FIT_ROWS", 300)
    settings = TrainingSettings(method="paper", components=1, fits=3, tolerance=1e-9)
    fits = train_model(*mock_galaxies(1000, 3, seed=0), settings).record["fits"]
    assert np.ptp([fit["history"][-1] for fit in fits]) < 1e-3


def test_odds_from_two_models_are_warned_of():
    (first, z1), (second, z2) = mock_galaxies(400, 3, seed=0), mock_galaxies(400, 3, seed=1)
    blends = Photometry(first.bands, first.flux + second.flux, np.hypot(first.error, second.error))
    catalogues = as_columns(first, z1), as_columns(blends, np.column_stack([z1, z2]))
    models = [gmmz.train(each, components=3, fits=1, reference_band="b01") for each in catalogues]
    posteriors = [
        gmmz.infer(catalogues[1], model, constituents=n, draws=32) for n, model in enumerate(models, 1)
    ]
    with pytest.warns(gmmz.GmmzWarning, match="separately trained"):
        gmmz.select(*posteriors)
