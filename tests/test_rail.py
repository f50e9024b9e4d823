"""The RAIL stages, through RAIL's own evaluator, summariser, factory and catalogue tags, and through ceci."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_survey import BANDS, BIN, make_model, make_survey, make_table, run

import blendz_gmm as gmmz
from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.photometry import POGSON, flux_of_magnitude, magnitude_of_flux


def test_inform_estimate_and_evaluate(tmp_path, monkeypatch):
    pytest.importorskip("rail.core")
    from rail.core.data import TableHandle
    from rail.evaluation.dist_to_point_evaluator import DistToPointEvaluator
    from rail.utils.path_utils import RAILDIR

    from blendz_gmm.rail import GmmzEstimator, GmmzInformer

    monkeypatch.chdir(tmp_path)
    data = Path(RAILDIR, "rail", "examples_data", "testdata")
    training, validation = (data / f"test_dc2_{part}_9816.hdf5" for part in ("training", "validation"))
    informer = GmmzInformer.make_stage(
        name="inform", model="model.hdf5", training={"components": 30, "fits": 1}
    )
    informer.inform(TableHandle("training", path=str(training)))

    estimator = GmmzEstimator.make_stage(name="estimate", model="model.hdf5")
    ensemble = estimator.estimate(TableHandle("validation", path=str(validation)))
    direct = gmmz.infer(validation, "model.hdf5", z_max=3.0, grid_points=301, keep_samples=0)
    np.testing.assert_array_equal(ensemble.data.ancil["zmean"], direct["zmean"])

    evaluator = DistToPointEvaluator.make_stage(
        name="evaluate", metrics=["cdeloss"], hdf5_groupname="photometry", reference_dictionary_key="redshift"
    )
    summary = evaluator.evaluate(ensemble, TableHandle("truth", path=str(validation)))["summary"]
    assert float(np.ravel(summary()["cdeloss"])[0]) < -7.5
    np.testing.assert_array_equal(ensemble.data.ancil["id"], direct["id"])


QUICK = {"components": 2, "fits": 1, "max_steps": 3, "tolerance": 1, "faint_limit": None}


@pytest.fixture
def stages(tmp_path, monkeypatch):
    """The module of the stages. RAIL's shared defaults are put back afterwards."""
    shared = pytest.importorskip("rail.core.common_params")
    from rail.estimation.algos import gmmz as module

    monkeypatch.chdir(tmp_path)
    before = dict(shared.SHARED_PARAMS.items())
    yield module
    shared.set_param_defaults(**before)


def magnitudes(n_rows, bands, errors, seed=0):
    """Galaxies at z = 0.2 to 1.2, with colours that tell it."""
    rng = np.random.default_rng(seed)
    z, brightness = rng.uniform(0.2, 1.2, n_rows), rng.uniform(21, 24, n_rows)
    table = {band: brightness - 0.3 * k * z + rng.normal(0, 0.03, n_rows) for k, band in enumerate(bands)}
    return table | {name: np.full(n_rows, 0.03) for name in errors}, z


def plain(table):
    return {name: np.array(table[name]) for name in table.colnames}


def estimator(stages, model="model.hdf5", **options):
    return stages.GmmzEstimator.make_stage(name="estimate", model=model, hdf5_groupname="", **options)


def test_every_catalogue_tag_is_followed(stages):
    from rail.core.common_params import SHARED_PARAMS as shared
    from rail.utils import catalog_utils

    catalog_utils.apply_defaults("rubin")
    tags = list(catalog_utils.CatalogTag._tag_dict)
    assert len(tags) >= 20
    for tag in tags:
        catalog_utils.apply_defaults(tag)
        bands, errors = shared["bands"], shared["err_bands"]
        table, z = magnitudes(120, bands, errors)
        table |= {"redshift": z + 2, "z_spec": z + 2} | {shared["redshift_col"]: z}
        informer = stages.GmmzInformer.make_stage(name=tag, model=f"{tag}.hdf5", training=QUICK)
        reading = open_catalogue(*stages._shared_parameters(informer.config).apply(table, {})).reading
        read = reading["bands"]
        assert [(own["mag"], own["sigma"]) for own in read.values()] == list(zip(bands, errors, strict=True))
        assert read[informer._reference_band(reading)]["mag"] == shared["ref_band"]
        if tag in ("rubin", "dc2", "roman_3band"):  # each number of bands has kernels to compile
            model = informer.inform(table).data
            assert read[model.reference_band]["mag"] == shared["ref_band"]
            ancil = estimator(stages, model).estimate({name: table[name][:1] for name in table}).data.ancil
            assert ancil["n_bands"] == len(bands) and abs(ancil["zmean"] - z[0]) < 0.3


def test_markers_limits_ids_and_the_grid(stages):
    bands, errors = ([f"LSST_obs_{band}{end}" for band in BANDS] for end in ("", "_err"))
    make_model(Path("model.hdf5"))
    fluxes = plain(make_table(6))
    table = {"name_of": np.array(["a", "bb", "c", "d", "e", "f"]), "id": np.arange(6)}
    for band, column, error in zip(BANDS, bands, errors, strict=True):
        flux = fluxes[f"flux_{band}"] = abs(fluxes[f"flux_{band}"])
        table |= {column: magnitude_of_flux(flux), error: 30 / flux / POGSON}
    table[bands[0]][:2] = table[errors[0]][:2] = np.nan, np.inf
    fluxes["flux_g"][:2], fluxes["flux_err_g"][0] = (0, np.nan), flux_of_magnitude(24.5) / 5
    fluxes["id"] = table["name_of"]
    direct = gmmz.infer(fluxes, "model.hdf5", z_max=3.0, grid_points=301, keep_samples=0)

    options = {"bands": bands, "err_bands": errors, "mag_limits": {bands[0]: 24.5}, "id_col": "name_of"}
    markers = {"nondetect_val": np.nan, "nonobserved_val": np.inf}
    ancil = estimator(stages, **options, **markers).estimate(table).data.ancil
    np.testing.assert_allclose(ancil["ln_evidence"], direct["ln_evidence"], atol=1e-6)
    assert list(ancil["n_bands"]) == [3, 2, 3, 3, 3, 3] and np.isinf(table[bands[0]][1])
    assert np.array(ancil["id"], "U").tolist() == table["name_of"].tolist()

    cut = estimator(stages, **options, **markers, zmin=0.5, nzbins=251).estimate(table).data
    above = direct.pdf[:, 50:]
    np.testing.assert_allclose(
        cut.pdf(direct.grid[50:]), above / np.trapezoid(above, dx=0.01)[:, None], atol=1e-4
    )
    with pytest.raises(gmmz.GmmzError, match="has no column mag_g"):
        estimator(stages, bands=["mag_g"]).estimate(table)


def test_the_informer_takes_trainings_options_and_its_model_is_found_as_a_pkl(stages):
    bands, errors = ([f"mag_{kind}{band}" for band in BANDS] for kind in ("", "err_"))
    table, z = magnitudes(120, bands, errors)
    gmmz.load_catalogue(magnitudes(600, bands, errors, seed=1)[0]).write("survey.fits")
    options = {"hdf5_groupname": "", "training": QUICK | {"target": "survey.fits", "screen": False}}
    informer = stages.GmmzInformer.make_stage(name="inform_gmmz", **options)
    model = informer.inform(table | {"redshift": z}).data
    direct = gmmz.train(table | {"redshift": z}, **options["training"])
    assert model.identity == direct.identity != gmmz.train(table | {"redshift": z}, **QUICK).identity
    copy = Path("model_inform_gmmz.pkl")
    assert copy.read_bytes().startswith(b"\x89HDF")
    for _ in ("the copy", "the file of the usual name"):
        assert stages.GmmzModelHandle("model", path=str(copy)).read().identity == model.identity
        copy.unlink(missing_ok=True)
    with pytest.raises(gmmz.GmmzError, match="no option 'colour'"):
        stages.GmmzInformer.make_stage(name="bad", hdf5_groupname="", training={"colour": 1}).inform(table)


def test_every_chunk_of_a_parquet_file_with_redshifts_is_estimated_under_its_object_id(stages):
    import pandas as pd
    from rail.core.data import PqHandle

    make_model(Path("model.hdf5"))
    table = plain(make_table(30))
    table["object_id"] = 7 * table.pop("id")
    pd.DataFrame(table).to_parquet("survey.pq")
    stage = estimator(stages, chunk_size=20, calculated_point_estimates=["zmode"])
    ancil = stage.estimate(PqHandle("survey", path="survey.pq")).read(force=True).ancil
    np.testing.assert_array_equal(ancil["object_id"], table["object_id"])
    np.testing.assert_array_equal(ancil["redshift"], table["redshift"])


def test_rails_own_default_bands_count_only_when_they_are_given(stages):
    from rail.core.common_params import lsst_mag_cols, lsst_mag_err_cols

    table, z = magnitudes(120, [*lsst_mag_cols, "mag_J_roman"], [*lsst_mag_err_cols, "mag_err_J_roman"])
    for given, count in (({}, 7), ({"bands": lsst_mag_cols}, 6)):
        informer = stages.GmmzInformer.make_stage(name="inform", hdf5_groupname="", training=QUICK, **given)
        assert len(informer.inform(table | {"redshift": z}).data.bands) == count


@pytest.mark.parametrize("fill", [True, False])
def test_an_unfitted_row_spoils_neither_nz_nor_the_cde_loss(stages, tmp_path, fill):
    from qp.metrics.concrete_metric_classes import CDELossMetric
    from rail.estimation.algos.var_inf import VarInfStackSummarizer

    make_model(tmp_path / "model.hdf5")
    table = plain(make_table(40))
    for band in BANDS:
        table[f"flux_{band}"][1] = np.nan
    result = estimator(stages, fill_unfitted=fill).estimate(table)
    assert result.data.ancil["flags"][1] == gmmz.Flag.NO_DATA
    assert (result.data.ancil["zstd"][1] > 0.3) == fill
    loss = CDELossMetric(np.linspace(0, 3, 301)).evaluate(result.data, table["redshift"])
    assert (loss < 0) == fill
    if fill:
        summariser = VarInfStackSummarizer.make_stage(name="nz", n_iter=2, n_samples=2)
        summariser.summarize(result)
        assert np.isfinite(summariser.get_data("single_NZ").pdf(np.linspace(0, 3, 9))).all()


def test_the_factory_estimates_one_source(stages, tmp_path):
    from rail.interfaces import PZFactory

    make_model(tmp_path / "model.hdf5")
    stage = PZFactory.build_cat_estimator_stage("one", "GmmzEstimator", stages.__name__, "model.hdf5")
    for table in (plain(make_table(1, seed)) for seed in (1, 2)):
        direct = gmmz.infer(table, "model.hdf5", z_max=3.0, grid_points=301, keep_samples=0)
        single = PZFactory.estimate_single_pz(stage, table)
        np.testing.assert_allclose(np.ravel(single.pdf(direct.grid)), direct.pdf[0], atol=1e-6)


def test_a_blend_can_be_indexed_as_the_manual_says(tmp_path, monkeypatch):
    qp = pytest.importorskip("qp")
    monkeypatch.chdir(tmp_path)
    make_survey(tmp_path, 8)
    run("infer survey.fits --blended --workers 1 --keep-samples 0")
    ensemble = qp.read("blended.hdf5")
    ensemble.set_ancil({name: column for name, column in ensemble.ancil.items() if column.ndim == 1})
    assert ensemble[4].ancil["z1_mean"] == gmmz.load_posterior("blended.hdf5")["z1_mean"][4]


def test_a_pipeline_runs_through_the_ceci_command(stages):
    import qp
    import tables_io
    import yaml

    bands, errors = ([f"{band}_cModelMag{end}" for band in BANDS] for end in ("", "Err"))
    table, z = magnitudes(300, bands, errors)
    tables_io.write(table | {"truth": z, "redshift": z + 1, "id": 5 * np.arange(300)}, "galaxies.hdf5")
    shared = {"bands": bands, "err_bands": errors, "redshift_col": "truth", "hdf5_groupname": ""}
    config = {
        "global": shared,
        "inform": {"name": "inform", "training": QUICK},
        "estimate": {"name": "estimate", "chunk_size": 200},
    }
    pipeline = {
        "modules": stages.__name__,
        "launcher": {"name": "mini", "interval": 0.1},
        "site": {"name": "local", "max_threads": 1},
        "stages": [
            {"name": name, "classname": kind, "module_name": stages.__name__}
            for name, kind in (("inform", "GmmzInformer"), ("estimate", "GmmzEstimator"))
        ],
        "inputs": {"input": "galaxies.hdf5"},
        "config": "config.yml",
        "output_dir": ".",
        "log_dir": ".",
        "resume": False,
    }
    for name, content in (("config.yml", config), ("pipeline.yml", pipeline)):
        Path(name).write_text(yaml.safe_dump(content))
    root = Path(stages.__file__).parents[3]
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(root)}
    done = subprocess.run(
        [sys.executable, BIN / "ceci", "pipeline.yml"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    ancil = qp.read("output.hdf5").ancil
    assert list(ancil["id"]) == list(5 * np.arange(300))
    assert np.sqrt(np.mean((ancil["zmean"] - z) ** 2)) < 0.15
