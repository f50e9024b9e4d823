"""Shapes, labels and resolved members, as a user runs them."""

import shutil

import numpy as np
import pytest
from astropy.table import Table
from small_survey import run

import blendz_gmm as gmmz
from blendz_gmm.inference.labels import cross_validated_scores, fit_label_odds
from blendz_gmm.inference.scores import detection_scores

ROUGH = "--keep-samples 0 --workers 1 --overwrite"
PAIRS = "--blended --draws 128 --search-width 48"
LABELS = "--labels labels.fits --label-column n_constituents"


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    """Three bands, so that the colours leave something for the shapes to say."""
    pytest.importorskip("desc_bpz")
    folder = tmp_path_factory.mktemp("shapes")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run("simulate -o train.fits --sources 3000 --shapes --seed 1")
        blends = "--blend-fraction 0.2 --companion-limit 26"
        run(f"simulate -o survey.fits --sources 2400 --shapes {blends} --seed 2")
        run("train train.fits --bands g,r,i --shapes --components 20 --fits 2 --no-calibrate")
        run(f"infer survey.fits {ROUGH}")
        run(f"infer survey.fits {ROUGH} {PAIRS}")
        Table.read("survey.fits")["id", "n_constituents"][1199::-1].write("labels.fits")
    return folder


@pytest.fixture
def survey(reduced, tmp_path, monkeypatch):
    shutil.copytree(reduced, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return Table.read("survey.fits", mask_invalid=False)


def auc(score, survey):
    score, is_blend = np.asarray(score), np.asarray(survey["n_constituents"]) > 1
    return detection_scores(score[~is_blend], score[is_blend])["auc"]


def test_shapes_and_fluxes_each_add_to_the_odds(survey):
    table = gmmz.select("single.hdf5", "blended.hdf5")
    np.testing.assert_allclose(table["ln_bayes_flux"] + table["ln_bayes_shape"], table["ln_bayes"])
    flux, shape, both = (auc(table[name], survey) for name in ("ln_bayes_flux", "ln_bayes_shape", "ln_bayes"))
    assert both > max(flux, shape) + 0.01
    assert shape > max(0.75, auc(survey["size"], survey))
    assert table.meta["blend_fraction"] == pytest.approx(0.2, abs=0.05)


def test_third_moments_add_to_the_odds_and_their_absence_is_told(survey):
    table = gmmz.select("single.hdf5", "blended.hdf5")
    assert (table["p_bright_companion"] <= table["p_blend"] + 1e-6).all()
    mean = table["p_bright_companion"][table["n_constituents"] > 0].mean()
    assert f"within two magnitudes: {mean:.1%}" in run("select")
    survey.remove_column("hsm_moments_21")
    with pytest.warns(gmmz.GmmzWarning, match="lacks the third moments"):
        without = gmmz.reduce(survey, "model.hdf5", blend_prior=0.2, draws=128, search_width=48)
    assert auc(table["ln_bayes_shape"], survey) > auc(without["ln_bayes_shape"], survey) + 0.01


def test_size_informs_a_single_redshift(survey):
    singles = survey[survey["n_constituents"] == 1]
    errors = [
        gmmz.infer(singles, "model.hdf5", keep_samples=0, shapes=shapes)["zmean"] - singles["redshift_1"]
        for shapes in (None, False)
    ]
    assert np.std(errors[0]) < 0.98 * np.std(errors[1])


def test_stars_are_never_blends(survey):
    stars = survey[survey["n_constituents"] > 1][:150]
    stars["size"], stars["elongation"] = (
        stars["psf_size"] * np.random.default_rng(0).normal(1, 0.01, 150),
        1.02,
    )
    with pytest.warns(gmmz.GmmzWarning, match="The sizes in .* times those"):
        table = gmmz.select(*(gmmz.infer(stars, "model.hdf5", constituents=n, draws=200) for n in (1, 2)))
    assert (table["ln_bayes_flux"] > 1).mean() > 0.1
    assert (table["flags"] & gmmz.Flag.TOO_SMALL).all()
    assert (table["p_blend"] == 0).all() and (table["n_constituents"] < 2).all()
    assert np.mean(gmmz.load_posterior("single.hdf5")["flags"] & gmmz.Flag.TOO_SMALL > 0) < 0.03


def test_second_moments_give_what_sizes_and_elongations_do(survey):
    """The PSF is itself elliptical here, and that is taken out."""
    table, rng = survey[:200], np.random.default_rng(0)
    own, psf = (np.asarray(table[name], float) ** 2 for name in ("size", "psf_size"))
    of_psf = 0.05 * psf * np.exp(2j * np.pi * rng.random(200))
    stretch = own * np.tanh(np.log(table["elongation"].value)) * np.exp(2j * np.pi * rng.random(200)) + of_psf
    for suffix, mean, part in (("", own, stretch), ("PSF", psf, of_psf)):
        columns = {"xx": mean + part.real, "yy": mean - part.real, "xy": part.imag}
        table.add_columns(list(columns.values()), names=[f"i_i{name}{suffix}" for name in columns])
    table["i_ixx"][0], table["size"][0], table["elongation"][0] = -99, 99, np.nan
    plain = gmmz.load_catalogue(
        table, size_column="size", elongation_column="elongation", psf_size_column="psf_size"
    )
    moments = gmmz.load_catalogue(table, shapes=True)
    assert np.isnan(moments["size"][0])
    for name in ("size", "elongation", "psf_size"):
        np.testing.assert_allclose(moments[name], plain[name], rtol=1e-5)
    as_moments = gmmz.infer(table, "model.hdf5", shapes=True)["ln_shape_evidence"]
    np.testing.assert_allclose(
        as_moments[1:], gmmz.load_posterior("single.hdf5")["ln_shape_evidence"][1:200], atol=1e-3
    )
    assert as_moments[0] == pytest.approx(0, abs=1e-6)


def test_shape_columns_that_are_missing_or_idle(survey):
    survey.remove_column("elongation")
    survey[:50].write("few.fits")
    assert "lacks elongation" in run(f"infer few.fits {ROUGH}")
    assert "Correct --size-column" in run(f"infer few.fits {ROUGH} --size-column radius", status=1)
    assert "XX,YY,XY" in run("inspect few.fits --moment-columns a,b", status=2)
    assert "shapes: size, psf_size" in run("inspect few.fits --shapes")
    assert "it takes 100" in run("train few.fits --redshift-column redshift_1 --shapes -o few.hdf5", status=1)
    run("train few.fits --redshift-column redshift_1 -o few.hdf5")
    assert "trained without them" in run(f"infer few.fits --model few.hdf5 --shapes {ROUGH}")
    run(f"infer survey.fits --no-shapes {ROUGH}")
    assert "read the catalogue differently" in run("select", status=1)


def test_labels_calibrate_every_source_and_other_tiles(survey):
    printed = run(f"select {LABELS}")
    table, rest = gmmz.load_table("evidence.fits"), slice(1200, None)
    assert f"Cross-validated AUC: {table.meta['labels_auc']:.3f}" in printed
    p_blend, is_blend = np.asarray(table["p_blend"])[rest], np.asarray(survey["n_constituents"] > 1)[rest]
    assert table.meta["labels_auc"] == pytest.approx(auc(p_blend, survey[rest]), abs=0.04)
    top = p_blend > np.quantile(p_blend, 0.8)
    assert p_blend[top].mean() == pytest.approx(is_blend[top].mean(), abs=0.06)
    assert table.meta["labels_recall"]["0.2"] == pytest.approx(top[is_blend].mean(), abs=0.08)
    assert table.meta["blend_fraction"] == pytest.approx(is_blend.mean(), abs=0.03)

    survey[rest].write("tile.fits")
    run(f"infer tile.fits {ROUGH} -o one.hdf5")
    run(f"infer tile.fits {ROUGH} {PAIRS} -o two.hdf5")
    run("select one.hdf5 two.hdf5 --calibration evidence.fits -o tile-evidence.csv")
    tile = gmmz.load_table("tile-evidence.csv")
    decided = tile["n_constituents"] > 0
    np.testing.assert_allclose(tile["p_blend"][decided], p_blend[decided], atol=1e-5)
    run(f"infer tile.fits {ROUGH} {PAIRS} --physical-pairs 0.2 -o two.hdf5")
    assert "physical_pairs" in run("select one.hdf5 two.hdf5 --calibration evidence.fits -o x.fits", status=1)


def test_detection_is_scored_against_a_label_column(survey):
    run(f"select {LABELS}")
    table = gmmz.load_table("evidence.fits")
    truth = "--truth labels.fits --label-column n_constituents"
    run(f"evaluate single.hdf5 {truth} --evidence evidence.fits -o scores.fits")
    scores = {str(row["score"]): row["value"] for row in Table.read("scores.fits")}
    assert scores["singles"] + scores["blends"] == 1200
    assert scores["auc"] == pytest.approx(auc(table["ln_bayes"][:1200], survey[:1200]), abs=1e-3)
    assert scores["auc_calibrated"] == pytest.approx(auc(table["p_blend"][:1200], survey[:1200]), abs=5e-3)
    run(f"report evidence.fits {truth}")
    with open("report.html") as page:
        assert "AUC of p_blend" in page.read()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda labels: labels[:100], "needs 30 of each"),
        (
            lambda labels: Table({"id": labels["id"] + 10_000, "n_constituents": labels["n_constituents"]}),
            "0 blends",
        ),
        (
            lambda labels: Table({"id": labels["id"], "n_constituents": labels["n_constituents"] - 1}),
            "0 blends",
        ),
        (
            lambda labels: Table({"id": labels["id"], "n_constituents": labels["n_constituents"] / 3}),
            "whole numbers",
        ),
        (lambda labels: labels[[0, *range(1200)]], "more than once"),
        (lambda labels: labels[["n_constituents"]], "no ids"),
    ],
)
def test_labels_that_cannot_calibrate_are_refused(survey, change, message):
    change(Table.read("labels.fits")).write("labels.fits", overwrite=True)
    assert message in run(f"select {LABELS}", status=1)


def test_labels_of_other_sources_are_warned_of(survey):
    labels = Table.read("labels.fits")
    labels["id"] += 1200
    with pytest.warns(gmmz.GmmzWarning, match="no better than chance"):
        gmmz.select("single.hdf5", "blended.hdf5", labels=labels, label_column="n_constituents")
    with pytest.raises(gmmz.GmmzError, match="Leave out --blend-prior"):
        gmmz.select(
            "single.hdf5", "blended.hdf5", labels=labels, label_column="n_constituents", blend_prior=0.2
        )


def test_labels_of_bright_companions_calibrate_their_chance_and_leave_p_blend_its_meaning(survey):
    plain = gmmz.select("single.hdf5", "blended.hdf5")
    bright = np.random.default_rng(0).random(len(plain)) < 0.5 * np.nan_to_num(plain["p_bright_companion"])
    labels = {"labels": Table({"id": plain["id"], "n": 1 + bright}), "label_column": "n"}
    table = gmmz.select("single.hdf5", "blended.hdf5", bright_labels=True, output="bright.fits", **labels)
    assert np.nanmean(table["p_bright_companion"]) == pytest.approx(bright.mean(), abs=0.005)
    assert np.nanmean(plain["p_bright_companion"]) > 1.6 * bright.mean()
    # Among the sources with no bright companion, the chance of a faint one is what it was.
    usual = (
        (plain["n_constituents"] > 0)
        & (plain["p_bright_companion"] > 0.01)
        & (plain["p_bright_companion"] < 0.9 * plain["p_blend"])
    )
    faint = [
        ((t["p_blend"] - t["p_bright_companion"]) / (1 - t["p_bright_companion"]))[usual]
        for t in (table, plain)
    ]
    np.testing.assert_allclose(*faint, atol=1e-3)
    again = gmmz.select("single.hdf5", "blended.hdf5", calibration="bright.fits")
    np.testing.assert_array_equal(again["p_bright_companion"], table["p_bright_companion"])


def test_a_calibration_recovers_known_odds_and_is_not_flattered_by_noise():
    rng = np.random.default_rng(0)
    features = {"shape_odds": rng.normal(size=20_000), "ln_flux": rng.uniform(5, 9, 20_000)}
    ln_odds = -2 + features["shape_odds"] - 0.3 * (features["ln_flux"] - 6.5) ** 2
    is_blend = rng.logistic(size=20_000) < ln_odds
    assert np.median(abs(fit_label_odds(features, is_blend).ln_odds(features) - ln_odds)) < 0.1

    noise, is_blend = {str(number): rng.normal(size=300) for number in range(30)}, np.arange(300) < 60
    fitted = fit_label_odds(noise, is_blend).ln_odds(noise)
    assert detection_scores(fitted[60:], fitted[:60])["auc"] > 0.65
    assert cross_validated_scores(noise, is_blend)[0] < 0.6


def test_resolved_members_through_the_commands(survey):
    run("simulate -o pairs.fits --sources 120 --blended --resolved r,i --seed 3")
    pairs = Table.read("pairs.fits")
    for name in ("redshift", "flux_r", "flux_err_r", "flux_i", "flux_err_i"):
        pairs.rename_columns([f"{name}_1", f"{name}_2"], [f"{name}_0", f"{name}_1"])
        pairs.rename_column(f"{name}_0", f"{name}_2")
    pairs.write("pairs.fits", overwrite=True)  # member 1 is now the more distant
    assert "Warning: Not read" not in run(
        f"infer pairs.fits {PAIRS} --resolved r,i --keep-samples 50 -o members.hdf5"
    )
    members = gmmz.load_posterior("members.hdf5")
    assert np.mean(members["z1_mean"] > members["z2_mean"]) > 0.6
    np.testing.assert_allclose(members["flux_2"][:, 2], pairs["flux_i_2"], rtol=0.15)
    run("evaluate members.hdf5 --truth pairs.fits -o scores.fits")
    scores = {(str(row["sample"]), str(row["score"])): row["value"] for row in Table.read("scores.fits")}
    error = (members["z1_mean"] - pairs["redshift_1"]) / (1 + pairs["redshift_1"])
    assert scores["z1", "rms"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-4)
    assert "is resolved member c" in run("inspect members.hdf5")
    assert "without --resolved" in run("select single.hdf5 members.hdf5", status=1)
    assert "flux_g_1" in run(f"infer pairs.fits {PAIRS} --resolved g -o other.hdf5", status=1)
