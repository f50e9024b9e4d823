"""Training sets with repeated galaxies, wrong redshifts or no bright galaxies, and targets in any order."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table, vstack
from small_survey import run
from toy_models import as_columns, infer, mock_galaxies

import blendz_gmm as gmmz
from blendz_gmm.catalogue import reader
from blendz_gmm.inference.scores import point_scores
from blendz_gmm.photometry import Photometry, join_photometry
from blendz_gmm.training.preparation import prepare
from blendz_gmm.training.repeats import one_row_each
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.wrong_redshifts import screen_redshifts, weigh_right

SMALL = "--components 12 --fits 2 --workers 1 --overwrite"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mock_table(count, seed):
    return Table(as_columns(*mock_galaxies(count, 4, seed)))


def spoilt(redshift, share):
    """Redshifts of which `share` are other galaxies', and which those are."""
    rng = np.random.default_rng(100)  # not a seed of the mocks, which would tie the mistakes to redshift
    wrong = rng.random(len(redshift)) < share
    return np.where(wrong, rng.permutation(redshift), redshift), wrong


def test_a_galaxy_listed_twice_counts_once_whatever_its_ids():
    once = mock_table(400, seed=0)
    twice = vstack([once, once])
    twice["id"][600:] += 1000
    once.write("once.fits")
    twice.write("twice.fits")
    assert "Left out" not in run("train once.fits --workers 1 -o once.hdf5")
    assert "Left out 400 rows with the same galaxy as another row" in run("train twice.fits --workers 1")
    assert gmmz.load_model("model.hdf5").identity == gmmz.load_model("once.hdf5").identity

    run("train twice.fits --workers 1 --no-screen -o leaky.hdf5")
    honest, leaky = (gmmz.load_model(name).record for name in ("model.hdf5", "leaky.hdf5"))
    assert leaky["galaxies"] == 800
    assert leaky["components"] > 1.5 * honest["components"]


def test_nz_and_crossval_count_repeats_once():
    once = mock_table(400, seed=0)
    once.write("once.fits")
    vstack([once, once]).write("twice.fits")
    errors, scores = [], []
    for name in ("once.fits", "twice.fits"):
        model = gmmz.train(name, components=6, fits=1)
        posterior = gmmz.infer(mock_table(500, seed=1), model, keep_samples=0)
        errors.append(gmmz.nz(posterior, name, edges=[0, 0.8, 2], model=model, folds=2)["zmean_err"])
        run(f"crossval {name} --components 3,6 --fits 1 --overwrite")
        scores.append(gmmz.load_table("crossval.fits")["cde_loss"])
    np.testing.assert_array_equal(*errors)
    np.testing.assert_array_equal(*scores)


@pytest.mark.parametrize("seed", range(5))
def test_any_repeats_leave_each_galaxy_once(seed):
    rng = np.random.default_rng(seed)
    photometry, redshift = mock_galaxies(300, int(rng.integers(1, 7)), seed)
    photometry.flux[rng.random(300) < 0.1, 0] = np.nan
    rows = rng.permutation(np.r_[np.arange(300), rng.integers(300, size=400)])
    assert sorted(rows[one_row_each(photometry[rows], redshift[rows], np.arange(700))]) == list(range(300))


def test_an_id_is_a_repeat_only_if_the_galaxy_agrees():
    (first, redshift), (other, elsewhere) = mock_galaxies(200, 4, seed=0), mock_galaxies(200, 4, seed=1)
    again = replace(first, flux=first.flux + first.error * np.random.default_rng(0).normal(size=(200, 4)))
    ids = np.tile(np.arange(200), 2)
    assert one_row_each(join_photometry([first, again]), np.r_[redshift, redshift + 1e-4], ids).sum() == 200
    assert one_row_each(join_photometry([first, other]), np.r_[redshift, elsewhere], ids).sum() >= 399


def test_the_majority_decides_a_repeated_redshift():
    photometry, _ = mock_galaxies(1, 4, seed=0)
    redshift = np.array([[2.0], [0.501], [0.5]])
    assert one_row_each(photometry[np.zeros(3, int)], redshift, None).tolist() == [False, True, False]


def test_two_bands_that_match_by_chance_are_no_repeat():
    photometry = Photometry(("g", "r"), np.full((3, 2), 100.0), np.ones((3, 2)))
    assert one_row_each(photometry, np.array([[0.3], [0.7], [0.3]]), None).tolist() == [True, True, False]


def test_wrong_redshifts_are_counted_listed_and_weighted_down():
    table, (photometry, truth) = mock_table(2000, seed=0), mock_galaxies(2000, 4, seed=1)
    right = np.array(table["redshift"])
    table.write("clean.fits")
    table["id"] = [f"=J{row}" for row in range(2000)]
    table["redshift"], wrong = spoilt(right, 0.1)
    table.write("spoilt.fits")

    def scatter(options):
        printed = run(f"train {options} {SMALL}")
        zmean = infer(gmmz.load_model("model.hdf5"), photometry)["ancil/zmean"]
        return point_scores(zmean, truth[:, 0])["mad"], printed

    (clean, _), (trusting, _) = scatter("clean.fits"), scatter("spoilt.fits --no-screen")
    screened, printed = scatter("spoilt.fits --suspects suspects.csv")
    assert screened < 1.07 * clean
    assert trusting > 1.3 * clean

    record, listed = gmmz.load_model("model.hdf5").record, gmmz.load_table("suspects.csv")
    assert record["wrong_redshifts"]["share"] == pytest.approx(wrong.mean(), abs=0.015)
    assert f"about {record['wrong_redshifts']['share']:.1%}, which are weighted down" in printed
    assert record["held_out"]["mad"] < 1.3 * clean
    is_listed = np.isin(table["id"], np.asarray(listed["id"]).astype(str))
    assert is_listed.sum() == len(listed) and (np.diff(listed["p_wrong"]) <= 0).all()
    assert wrong[is_listed].mean() > 0.9
    assert is_listed[abs(table["redshift"] - right) > 0.3].mean() > 0.9


def test_nz_is_not_corrected_by_wrong_redshifts():
    table, survey = mock_table(2000, seed=0), mock_table(3000, seed=1)
    table["redshift"] = spoilt(np.array(table["redshift"]), 0.15)[0]

    def offset(**options):
        model = gmmz.train(table, components=12, fits=2, **options)
        posterior = gmmz.infer(survey, model, keep_samples=0)
        found = gmmz.nz(posterior, table, edges=[0, 0.5], model=model, folds=2)["zmean"][0]
        return abs(found - survey["redshift"][posterior["zmean"] < 0.5].mean())

    assert offset() < 0.015
    assert offset(screen=False) > 0.04


@pytest.mark.parametrize("count", [300, 1500])
def test_a_clean_set_loses_nothing(count):
    table = mock_table(count, seed=count)
    screened, plain = (gmmz.train(table, components=6, fits=1, screen=screen) for screen in (True, False))
    assert screened.record["wrong_redshifts"]["share"] < 0.02
    assert screened.identity == plain.identity


def test_rare_high_redshifts_survive():
    """One galaxy in fifty is a dropout at z = 3, and a tenth of all the redshifts are wrong."""
    photometry, redshift = mock_galaxies(3000, 4, seed=0)
    rng, rare = np.random.default_rng(1), np.arange(3000) < 60
    redshift[rare, 0] = rng.normal(3, 0.15, 60)
    photometry.flux[rare] = photometry.flux[rare, 2:3] * [0.05, 1.3, 1, 0.9] * rng.lognormal(0, 0.05, (60, 4))
    given, wrong = spoilt(redshift[:, 0], 0.1)
    galaxies = screen_redshifts(prepare(photometry, given[:, None], TrainingSettings())[0], seed=0)
    assert galaxies.p_wrong[rare & ~wrong].mean() < 0.05
    assert galaxies.p_wrong[~rare & (given > 2)].mean() > 0.9


def test_a_large_set_is_screened_by_a_sample_of_it(monkeypatch):
    monkeypatch.setattr("blendz_gmm.training.wrong_redshifts._ROWS", 1200)
    photometry, redshift = mock_galaxies(4000, 4, seed=0)
    given, wrong = spoilt(redshift[:, 0], 0.1)
    galaxies = screen_redshifts(prepare(photometry, given[:, None], TrainingSettings())[0], seed=0)
    assert galaxies.p_wrong.mean() == pytest.approx(wrong.mean(), abs=0.02)
    assert weigh_right(galaxies).weights.sum() == pytest.approx((~wrong).sum(), rel=0.03)


@pytest.mark.parametrize("options", ["--no-screen", "--method paper"])
def test_suspects_need_a_screening(options, tmp_path):
    mock_table(300, seed=0).write("train.fits")
    assert "nothing to list" in run(f"train train.fits --suspects s.csv {options}", status=1)
    assert [path.name for path in tmp_path.iterdir()] == ["train.fits"]


def test_sources_brighter_than_the_training_set_are_flagged():
    table, survey = mock_table(2000, seed=0), mock_table(1000, seed=1)
    bright = survey["flux_b02"] > 3500

    def flagged(training):
        gmmz.train(training, components=8, fits=1, reference_band="b02", output="model.hdf5", overwrite=True)
        flags = gmmz.infer(survey, "model.hdf5", keep_samples=0)["flags"]
        return flags & gmmz.Flag.OUTSIDE_TRAINING > 0

    with pytest.warns(gmmz.GmmzWarning, match="brighter than the training set.*--filters"):
        found = flagged(table[table["flux_b02"] < 3000])
    assert found[bright].all()
    assert found[survey["flux_b02"] < 2800].mean() < 0.02
    assert flagged(table)[bright].mean() < 0.05


def test_the_order_of_the_target_changes_nothing(monkeypatch):
    monkeypatch.setattr("blendz_gmm.pipeline.inputs.training_inputs._TARGET_ROWS", 1000)
    table, survey = mock_table(600, seed=0), mock_table(20_000, seed=1)
    models = [
        gmmz.train(table[table["flux_b02"] > 1000], target=target, components=3, fits=1, extend=False)
        for target in (survey, survey[np.argsort(survey["flux_b02"])])
    ]
    assert models[0].identity == models[1].identity


def test_a_large_sorted_target_is_sampled_fairly():
    survey = mock_table(50_000, seed=1)
    survey.sort("flux_b02")
    catalogue, levels = reader.open_catalogue(survey), np.linspace(0.05, 0.95, 19)

    def distance(photometry):
        places = np.searchsorted(survey["flux_b02"], np.quantile(photometry.flux[:, 2], levels))
        return abs(places / len(survey) - levels).max()

    assert len(sample := catalogue.fair_sample(3000, 4000, by_id=False)[1].photometry) == 3000
    assert distance(sample) < 0.015
    assert distance(catalogue.sample(3000).photometry) > 0.04
