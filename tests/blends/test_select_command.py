import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from made_up_posteriors import GRID, bumps, run, write_posterior

from blendz_gmm.flags import Flag
from blendz_gmm.pipeline.inputs import select_inputs
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
from blendz_gmm.pipeline.select import run_select
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.provenance import read_provenance

IDS = 2**62 + np.arange(5)
BLENDED = [-50, np.log(3), 50, 50, np.nan]
FLAGS = {"ancil/flags": np.int32([0, 0, 0, Flag.POOR_FIT, Flag.NO_DATA])}
CARRIED = {
    "chance": [0.5, 0.25, 0.0, 0.1, 0.5],
    "field": [b"a", b"b", b"c", b"d", b"e"],
    "n_constituents": [1, 1, 2, 1, 1],
    "shape": np.arange(10).reshape(5, 2),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(select_inputs, "_TABLE_ROWS", 2)
    write_posterior(Path("single.hdf5"), 1, [0, 0, 0, 0, np.nan], datasets=FLAGS, carried=CARRIED)
    write_posterior(Path("blended.hdf5"), 2, BLENDED, datasets=FLAGS)


def p_blend():
    return np.asarray(Table.read("evidence.fits")["p_blend"])


def test_a_bare_select_writes_the_table():
    result = run("select")
    table = Table.read("evidence.fits")
    assert table.colnames == [
        *("id", "ln_evidence_1", "ln_evidence_2", "ln_bayes", "p_blend", "n_constituents", "flags"),
        *("fit_probability_1", "fit_probability_2"),
        *("chance", "field", "catalogue_n_constituents", "shape[0]", "shape[1]"),
    ]
    assert list(table["id"]) == list(IDS)
    assert list(table["n_constituents"]) == [1, 2, 2, 0, 0]
    assert list(table["shape[1]"]) == [1, 3, 5, 7, 9]
    np.testing.assert_allclose(p_blend(), [0, 0.75, 1, 0.5, np.nan], atol=1e-12)
    assert "Blends: 2 " in result.stdout and "12.5% of those found and 20.0% of single" in result.stdout
    assert "catalogue_n_constituents" in result.stderr
    record = read_provenance(Path("evidence.fits"))
    assert (record.model_id, record.catalogue_id, record.results["poor_fit"]) == ("model", "survey", 1)


def test_a_fitted_prior_is_the_recorded_fraction():
    run("select", "--blend-prior", "fit")
    fraction = read_provenance(Path("evidence.fits")).results["blend_fraction"]
    trial = np.linspace(0, 1, 10_001)
    assert fraction == pytest.approx(trial[np.argmax((trial * (1 - trial)) ** 2 * (1 + 2 * trial))], abs=1e-3)
    assert p_blend()[3] == pytest.approx(fraction)


def test_a_prior_column_comes_from_the_posterior_or_a_catalogue():
    Table({"id": IDS, "chance": CARRIED["chance"], "percent": [50, 0.25, 0, 10, 0]}).write("priors.fits")
    for options in ([], ["--prior-catalogue", "priors.fits"]):
        run("select", "--blend-prior-column", "chance", "--overwrite", *options)
        np.testing.assert_allclose(p_blend(), [0, 0.5, 0, 0.1, np.nan], atol=1e-12)
    result = run("select", "--blend-prior-column", "percent", "--overwrite", *options)
    assert "2 values of 'percent'" in result.stderr
    Table({"id": IDS[::-1], "chance": CARRIED["chance"]}).write("priors.fits", overwrite=True)
    assert (
        "ids in priors.fits"
        in run("select", "--blend-prior-column", "chance", "--overwrite", *options).stderr
    )


def test_a_typed_prior_beats_a_column_in_the_config_file():
    Path("gmmz.toml").write_text('[select]\nblend-prior-column = "chance"\n')
    run("select")
    assert p_blend()[3] == pytest.approx(0.1)
    run("select", "--blend-prior", "0.3", "--overwrite")
    assert p_blend()[3] == pytest.approx(0.3)


def test_pz_and_nz_average_over_the_hypotheses():
    qp = pytest.importorskip("qp")
    write_posterior(Path("triple.hdf5"), 3, [-50, np.log(9), -50, 0, np.nan], datasets=FLAGS)
    run("select", "single.hdf5", "blended.hdf5", "triple.hdf5", "--pz", "pz.hdf5", "--nz", "nz.ecsv")
    chances = np.array([[1, 0, 0], np.array([2, 3, 9]) / 14, [0, 1, 0], [0.5, 0.25, 0.25]])
    galaxies = bumps([0.6, 1.2, 1.8])
    ensemble = qp.read("pz.hdf5")
    np.testing.assert_allclose(ensemble.pdf(GRID)[:4], chances @ galaxies, atol=1e-5)
    np.testing.assert_allclose(ensemble.ancil["zmean"], [*chances @ [0.6, 1.2, 1.8], np.nan], atol=1e-4)
    with PosteriorFile("pz.hdf5", "gmmz-blend-aware") as posterior:
        assert posterior.carried == ("chance", "field", "catalogue_n_constituents", "shape")
    counts = Table.read("nz.ecsv")
    np.testing.assert_allclose(counts["nz"], chances[:3].sum(axis=0) @ galaxies.cumsum(axis=0), atol=1e-5)
    np.testing.assert_allclose(counts["nz_single"], 3 * galaxies[0], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": "other"}, "different models"),
        ({"catalogue": "other"}, "different catalogues"),
        ({"settings": {"reading": {"unit": "uJy"}}}, "unit (nJy, then uJy)"),
        ({"settings": {"error_floor": 0.01}}, "error floors"),
        ({"settings": {"shard": {"index": 1}}}, "different rows"),
        ({"datasets": {"ancil/id": [*IDS[:4], 0]}}, "different ids"),
        ({"settings": {"blend_trained": True}, "bands": ("g", "r")}, "different bands"),
        ({"settings": {"blend_trained": True}, "unit": None}, "flux units"),
        ({"grid": GRID[:101]}, "--z-max 3 --grid-points 151"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(change, cause):
    write_posterior(Path("blended.hdf5"), 2, BLENDED, **change)
    result = run("select", "--nz", "nz.fits")
    assert (result.exit_code, cause in result.stderr) == (1, True)
    assert not Path("evidence.fits").exists()


def test_clustered_pairs_are_refused_only_beside_triples():
    write_posterior(Path("blended.hdf5"), 2, BLENDED, settings={"correlation": {"r0": 5.0}})
    write_posterior(Path("triple.hdf5"), 3, BLENDED)
    result = run("select", "single.hdf5", "blended.hdf5", "triple.hdf5")
    assert (result.exit_code, "without --correlation" in result.stderr) == (1, True)
    assert run("select").exit_code == 0


def test_a_model_trained_on_blends_is_accepted():
    write_posterior(Path("blended.hdf5"), 2, BLENDED, model="pairs", settings={"blend_trained": True})
    assert "cannot tell the brighter" in run("select", "--pz", "pz.hdf5").stderr
    assert read_provenance(Path("evidence.fits")).settings["model_ids"] == ["model", "pairs"]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("blended.hdf5 single.hdf5", 1, "The order is"),
        ("single.hdf5 single.hdf5", 1, "The order is"),
        ("--pz single.hdf5 --overwrite", 1, "is an input"),
        ("--nz evidence.fits", 1, "two outputs"),
        ("--pz pz.fits", 1, "does not end in .hdf5"),
        ("--blend-prior-column absent", 1, "--prior-catalogue"),
        ("--blend-prior-column field", 1, "not one number"),
        ("--blend-prior-column shape", 1, "not one number"),
        ("--blend-prior 18", 2, "neither a probability"),
        ("--blend-prior 0.2 --blend-prior-column chance", 2, "no effect"),
        ("--prior-catalogue survey.fits", 2, "no effect"),
        ("--id-column name", 2, "no effect"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(arguments, status, cause):
    result = run("select", *arguments.split())
    assert (result.exit_code, cause in result.stderr) == (status, True)
    assert {path.name for path in Path().iterdir()} == {"single.hdf5", "blended.hdf5"}


def test_an_empty_shard_gives_empty_outputs():
    write_posterior(Path("single.hdf5"), 1, [])
    write_posterior(Path("blended.hdf5"), 2, [])
    assert run("select", "--blend-prior", "fit", "--pz", "pz.hdf5", "--nz", "nz.fits").exit_code == 0
    assert len(p_blend()) == 0
    assert not Table.read("nz.fits")["nz"].any()


def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr(select_inputs, "_TABLE_ROWS", 4000)
    monkeypatch.setattr(select_inputs, "_SAMPLE_ROWS", 8000)
    peaks = []
    for rows in (8000, 8000, 80_000):  # the first run also loads modules
        rng = np.random.default_rng(0)
        files = [
            write_posterior(Path(f"{n}.hdf5"), n, rng.normal(size=rows), grid=GRID[::15]) for n in (1, 2)
        ]
        tracemalloc.start()
        run_select(
            files,
            Path("e.fits"),
            BlendOptions(blend_prior="fit"),
            pz=Path("p.hdf5"),
            nz=Path("n.fits"),
            overwrite=True,
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
