"""Tables in memory, and partitions of a survey as LSDB hands them over."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from small_survey import make_model, make_table

import blendz_gmm as gmmz
from blendz_gmm import frames

pd = pytest.importorskip("pandas")
FIRST_ID = 2**60 + 1
OPTIONS = {"calibration": "sample.fits", "draws": 64}


@pytest.fixture
def frame(tmp_path, monkeypatch):
    """Under Rubin's names. sample.fits is the whole of it, reduced."""
    monkeypatch.chdir(tmp_path)
    make_model(Path("model.hdf5"))
    table, rng = make_table(240), np.random.default_rng(0)
    columns = {
        "objectId": FIRST_ID + table["id"],
        "coord_ra": rng.uniform(0, 90, 240),
        "coord_dec": rng.uniform(-20, 20, 240),
    }
    for band in "gri":
        columns |= {
            f"{band}_cModelFlux": table[f"flux_{band}"].value,
            f"{band}_cModelFluxErr": table[f"flux_err_{band}"].value,
        }
    frame = pd.DataFrame(columns, index=pd.Index(rng.permutation(240), name="place"))
    gmmz.reduce(frame, "model.hdf5", output="sample.fits", blend_prior=0.2, draws=64)
    return frame


def assert_as_in_the_whole(result):
    whole = gmmz.load_table("sample.fits").to_pandas().set_index("id").loc[result["id"].to_numpy("int64")]
    assert set(result.columns) == {"id", *whole.columns}
    for name in whole.columns:
        np.testing.assert_array_equal(
            result[name].to_numpy(float, na_value=np.nan), whole[name].to_numpy(float)
        )


def test_any_partition_gets_what_the_whole_table_gives_it(frame, monkeypatch):
    made, original = [], frames.BothHypotheses
    monkeypatch.setattr(frames, "_engines", {})
    monkeypatch.setattr(frames, "BothHypotheses", lambda *given: made.append(1) or original(*given))
    empty = gmmz.reduce_frame(frame[:0], "model.hdf5", **OPTIONS)
    for part in (frame[::-3], frame[7:8], frame.nlargest(3, "i_cModelFlux")):
        result = gmmz.reduce_frame(part, gmmz.load_model("model.hdf5"), **OPTIONS)
        assert result.index.equals(part.index) and result.dtypes.equals(empty.dtypes)
        assert_as_in_the_whole(result)
    assert len(made) == 1 and len(empty) == 0


def test_a_bright_partition_is_not_refused_and_one_without_a_calibration_is_warned_of(frame):
    bright = frame.assign(**{name: 1e4 * frame[name] for name in frame if "Flux" in name})
    assert len(gmmz.reduce_frame(bright, "model.hdf5", **OPTIONS)) == 240
    with pytest.warns(gmmz.GmmzWarning) as caught:
        gmmz.reduce_frame(bright, "model.hdf5", blend_prior=0.2)
    assert "its own prior" in str(caught[0].message) and "times larger" in str(caught[1].message)
    with pytest.warns(gmmz.GmmzWarning, match="its own prior"):
        assert_as_in_the_whole(gmmz.reduce_frame(frame, "model.hdf5", blend_prior=0.2, draws=64))


def test_arrow_tables_are_taken_and_other_things_refused(frame):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    assert_as_in_the_whole(gmmz.reduce_frame(table, "model.hdf5", **OPTIONS).to_pandas())
    assert len(gmmz.load_catalogue(table)) == 240
    for other in ("survey.fits", dict(frame), frame["objectId"]):
        with pytest.raises(gmmz.GmmzError, match="reduce_frame cannot take"):
            gmmz.reduce_frame(other, "model.hdf5")
    with pytest.raises(gmmz.GmmzError, match="cannot be this int"):
        gmmz.reduce(3, "model.hdf5")


@pytest.mark.parametrize("kind", ["Int64", "int64[pyarrow]", "arrow"])
def test_a_null_leaves_the_other_ids_exact(frame, kind):
    ids = [None, *range(FIRST_ID, FIRST_ID + 239)]
    table = frame.assign(objectId=pd.array(ids, "Int64" if kind == "arrow" else kind))
    with pytest.warns(gmmz.GmmzWarning, match="no id"):
        found = gmmz.load_catalogue(pa.Table.from_pandas(table) if kind == "arrow" else table)["id"]
    assert found.tolist() == [-1, *ids[1:]]


@pytest.mark.parametrize("suffix", ["", "parquet", "fits", "csv"])
def test_an_empty_catalogue_gives_an_empty_result(frame, suffix):
    source = frame[:0]
    if suffix:
        gmmz.load_catalogue(frame)[:0].write(source := f"empty.{suffix}")
    table = gmmz.reduce(source, "model.hdf5", pz="pz.hdf5")
    assert len(table) == len(gmmz.infer(source, "model.hdf5")) == 0 and "p_blend" in table.colnames


def test_lsdb_maps_it_over_a_catalogue_and_writes_the_result(frame):
    lsdb = pytest.importorskip("lsdb")
    catalogue = lsdb.from_dataframe(
        frame,
        ra_column="coord_ra",
        dec_column="coord_dec",
        lowest_order=1,
        highest_order=1,
        margin_threshold=None,
    )
    assert len(catalogue.get_healpix_pixels()) > 3
    cut = catalogue.query("coord_ra > 40")  # which empties some partitions
    cut.map_partitions(gmmz.reduce_frame, gmmz.load_model("model.hdf5"), **OPTIONS).write_catalog("redshifts")
    result = lsdb.open_catalog("redshifts").compute()
    assert len(result) == (frame["coord_ra"] > 40).sum() and result.index.name == "_healpix_29"
    assert_as_in_the_whole(result)
