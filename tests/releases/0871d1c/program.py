"""A user's program, written against this release. It runs in a copy of this folder, and is never edited."""

import numpy as np

import blendz_gmm as gmmz

assert (int(gmmz.Flag.OUTSIDE_TRAINING), int(gmmz.Flag.TOO_SMALL)) == (512, 1024)

survey = gmmz.load_catalogue("survey.fits", shapes=True)
assert {"id", "flux_i", "flux_err_i", "size", "elongation", "psf_size"} <= set(survey.colnames)
survey["prior"] = np.linspace(0.1, 0.9, len(survey))
survey["weight"] = np.linspace(1, 2, len(survey))

model = gmmz.train(
    "train.fits",
    output="new.hdf5",
    overwrite=True,
    target="field.fits",
    target_weights="components",
    blend_fraction=0.1,
    calibrate=False,
    faint_limit="auto",
    shapes=True,
    components=2,
    fits=1,
    workers=1,
)
assert (model.bands, model.reference_band, model.flux_unit) == (tuple("ugrizy"), "i", "nJy")
assert model.record["components"] == 2
assert model.record["blend_fraction"] == 0.1
assert gmmz.train("train.fits", components=2, fits=1, faint_limit="none").record["held_out"]["rms"] > 0

options = {"z_max": 4.0, "grid_points": 51, "draws": 64, "search_width": 64, "selection_band": "i", "seed": 2}
table = gmmz.reduce(
    survey,
    model,
    blend_prior=0.2,
    threshold=0.5,
    ignore_depth=False,
    physical_pairs=0.1,
    carry=["weight"],
    output="new.fits",
    pz="new-pz.hdf5",
    resume=True,
    ignore_scale=True,
    workers=1,
    **options,
)
wanted = "id flags zmean zmedian zmode zbest zstd zlo68 zhi95 ln_bayes ln_bayes_flux ln_bayes_shape p_blend"
assert {*wanted.split(), "n_constituents", "companion_share", "z1_mean", "light_share_1"} <= set(
    table.colnames
)
np.testing.assert_array_equal(table["weight"], survey["weight"])
np.testing.assert_array_equal(gmmz.load_table("new.fits")["zmean"], table["zmean"])
assert gmmz.load_posterior("new-pz.hdf5").pdf.shape == (12, 51)
assert 0 < gmmz.reduce(survey, "model.hdf5", blend_prior="fit").meta["blend_fraction"] < 1
assert np.isfinite(gmmz.reduce(survey, "model.hdf5", blend_prior_column="prior")["p_blend"]).all()
assert len(gmmz.reduce("survey.fits", train=gmmz.load_catalogue("train.fits")[:100])) == 12
assert len(gmmz.reduce("survey.fits", "model.hdf5", calibration="labelled.parquet")) == 12
labelled = gmmz.reduce("field.fits", "model.hdf5", labels="field.fits", label_column="n_constituents")
assert 0.2 < labelled["p_blend"].mean() < 0.6

single = gmmz.infer("field.fits", model, keep_samples=0, **options)
blended = gmmz.infer("field.fits", model, blended=True, keep_samples=0, **options)
assert {"ln_brightness_evidence", "ln_shape_evidence", "companion_share"} <= set(blended.table.colnames)
gmmz.select(single, blended, labels="field.fits", label_column="n_constituents", output="new-evidence.fits")
assert len(gmmz.select(single, blended, calibration="new-evidence.fits")) == 200
assert len(gmmz.select(single, blended, blend_prior=0.3, ignore_depth=True)) == 200
members = gmmz.infer("pairs.fits", "model.hdf5", blended=True, resolved=["y"], physical_pairs=0.2)
assert np.isfinite(members["z2_mean"]).all()

bins = gmmz.nz(
    gmmz.infer(survey, model, carry=["weight"], **options),
    "train.fits",
    edges=[0, 0.8, 4],
    model=model,
    target="field.fits",
    by="zmedian",
    weights="weight",
    correct=True,
    folds=2,
    output="new-nz.hdf5",
    bins="new-bins.hdf5",
    realisations="new-draws.hdf5",
    realisation_count=2,
    seed=1,
    workers=1,
)
assert bins["pdf"].shape == (2, len(bins.meta["grid"]))
assert bins["zmean"][0] < bins["zmean"][1]
assert (bins["zmean_err"] > 0).all()
assert {"n_objects", "zmean_stacked", "n_held_out", "outside_training"} <= set(bins.colnames)
assert len(gmmz.nz("aimed-single.hdf5", "train.fits", edges="0,4", target="field.fits", folds=2)) == 1
assert len(gmmz.load_table("tomography.hdf5")) == 2
