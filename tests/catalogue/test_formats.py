"""Each format gives back what was written, a range of rows at a time, or says what is wrong with the file."""

import gc
import gzip
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from catalogue_makers import (
    BANDS,
    WITH_UNITS,
    WRITERS,
    assert_same,
    galaxies,
    matrix,
    opened,
    read,
    restyled,
    saved,
    write_parquet,
)

from blendz_gmm.catalogue import files
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.flags import Flag
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.table_file import write_table
from blendz_gmm.tables import parquet, streams
from blendz_gmm.tables import table as raw_table

pytestmark = pytest.mark.filterwarnings("error::blendz_gmm.errors.GmmzWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("kind", WRITERS)
def test_any_range_of_rows_in_any_order(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(streams, "PIECE_BYTES", 1000)
    monkeypatch.setattr(raw_table, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 3)
    table = galaxies(90)
    catalogue = pickle.loads(pickle.dumps(opened(saved(table, tmp_path, kind))))
    assert (catalogue.n_rows, catalogue.flux_unit) == (90, "nJy" if kind in WITH_UNITS else None)
    for start, stop in [(0, 90), (89, 200), (5, 5), *np.random.default_rng(1).integers(0, 91, (12, 2))]:
        sources = catalogue.read(start, stop)
        assert_same(sources, table[start:stop])
        assert sources.ids.tolist() == table["id"][start:stop].tolist()
        np.testing.assert_allclose(sources.redshift[:, 0], table["redshift"][start:stop])


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("ids", [["007", "NGC-1", "a" * 30], [2**64 - 1, 1, 2**63], [-(2**63), 0, 2**63 - 1]])
def test_ids_and_carried_columns_are_exact(tmp_path, kind, ids):
    if kind.startswith("parquet") and 2**63 in ids:
        kind = "astropy parquet"
    table = galaxies(12)
    table["id"] = np.array(ids * 4, dtype=np.uint64 if 2**63 in ids else None)
    table["tract"], table["ra"] = 2**60 + np.arange(12), np.linspace(0.1, 359.7, 12)
    catalogue = opened(saved(table, tmp_path, kind), extra=["tract", "RA"])
    first, last = catalogue.read(0, 1), catalogue.read(1)
    expected = [value.encode() if isinstance(value, str) else value for value in ids * 4]
    assert first.ids.tolist() + last.ids.tolist() == expected
    assert first.ids.dtype == last.ids.dtype == catalogue.id_dtype
    assert last.extra["tract"].tolist() == table["tract"][1:].tolist()
    assert last.extra["RA"].tolist() == table["ra"][1:].tolist()


@pytest.mark.parametrize("kind", ["fits", "compound hdf5", "parquet", "astropy parquet", "ecsv", "csv"])
def test_nulls_touch_only_their_own_rows(tmp_path, kind):
    table = galaxies(6)
    table["flux_g"] = MaskedColumn(np.round(table["flux_g"]).astype(int), mask=np.arange(6) == 1, unit="nJy")
    table["id"] = MaskedColumn(table["id"], mask=np.arange(6) == 2)
    table["visits"] = MaskedColumn(np.arange(6, dtype=np.int32), mask=np.arange(6) == 3)
    with pytest.warns(GmmzWarning, match="no id"):
        sources = read(saved(table, tmp_path, kind), extra=["visits"])
    assert sources.flags.tolist() == [0, Flag.MISSING_BANDS, 0, 0, 0, 0]
    assert sources.ids.tolist() == table["id"].filled(-1).tolist()
    np.testing.assert_array_equal(sources.extra["visits"], [0, 1, 2, np.nan, 4, 5])


@pytest.mark.parametrize("suffix", ["fits", "hdf5", "parquet", "ecsv", "csv"])
def test_gmmz_reads_its_own_tables(tmp_path, suffix):
    table, path = galaxies(), tmp_path / f"mock.{suffix}"
    units = {name: "nJy" for name in table.colnames if "flux" in name}
    write_table(path, dict(table.items()), Provenance("gmmz-simulation"), units)
    assert opened(path).flux_unit == "nJy"
    assert_same(read(path), table)


def test_fits_scaling_and_odd_columns_agree_with_astropy(tmp_path):
    columns = [
        fits.Column("bits", "11X", array=np.ones((3, 11), bool)),
        fits.Column("ragged", "PJ()", array=[[1], [1, 2], [3]]),
        fits.Column("id", "J", bzero=2**31, array=np.array([1, 2**32 - 1, 5], np.uint32)),
        fits.Column("good", "L", array=[True, False, True]),
        fits.Column("field", "8A", array=["it's", "", "deep 2"]),
        fits.Column("shape", "6E", dim="(3,2)", array=np.arange(18).reshape(3, 2, 3)),
        fits.Column("flux_g", "I", unit="uJy", null=-7, array=[10, -7, 30]),
        fits.Column("flux_err_g", "E", unit="10**-3 Jy", array=[0.5, 0.5, 0.25]),
    ]
    path = tmp_path / "odd.fits"
    fits.HDUList([fits.PrimaryHDU(np.ones((7, 9))), fits.BinTableHDU.from_columns(columns)]).writeto(path)
    fits.setval(path, "TSCAL7", value=0.5, ext=1)
    fits.setval(path, "TZERO7", value=100, ext=1)
    sources, expected = read(path, extra=["good", "field", "shape"]), fits.getdata(path, 1)
    np.testing.assert_array_equal(sources.photometry.flux[:, 0], expected["flux_g"] * [1e3, np.nan, 1e3])
    np.testing.assert_allclose(sources.photometry.error[:, 0], [5e5, np.nan, 2.5e5])
    assert sources.ids.tolist() == [1, 2**32 - 1, 5]
    assert sources.extra["field"].tolist() == [b"it's", b"", b"deep 2"]
    for name in ("good", "shape"):
        np.testing.assert_array_equal(sources.extra[name], expected[name])
    with pytest.raises(GmmzError, match=r"'ragged' .* has the FITS format PJ"):
        read(path, extra=["ragged"])


def test_fits_ascii_table(tmp_path):
    table = galaxies()
    columns = [fits.Column(c.name, "I20" if c.name == "id" else "D25.17", array=c) for c in table.itercols()]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "ascii.fits")
    sources = read(tmp_path / "ascii.fits")
    assert_same(sources, table)
    assert sources.ids.tolist() == table["id"].tolist()


def test_a_pandas_frame(tmp_path):
    pytest.importorskip("tables")
    table = galaxies()
    table.to_pandas().to_hdf(tmp_path / "frame.h5", key="galaxies")
    assert_same(read(tmp_path / "frame.h5"), table)
    assert_same(read(table.to_pandas()), table)


def test_the_table_with_photometry_is_found_and_a_choice_is_listed(tmp_path):
    first, second = galaxies(seed=1), galaxies(seed=2)
    tables = {"META": Table({"a": [1], "b": [2]}), "WIDE": first, "DEEP": second}
    hdus = [fits.PrimaryHDU(), *(fits.BinTableHDU(table, name=name) for name, table in tables.items())]
    fits.HDUList(hdus[:3]).writeto(tmp_path / "one.fits")
    fits.HDUList(hdus).writeto(path := tmp_path / "two.fits")
    assert_same(read(tmp_path / "one.fits"), first)
    with pytest.raises(GmmzError, match=r"(?s)--table 2 +WIDE.*--table 3 +DEEP"):
        read(path)
    assert_same(read(path, table="deep"), second)
    assert (
        opened(path, table="2").identity
        == opened(path, table="WIDE").identity
        != opened(path, table="3").identity
    )
    with pytest.raises(GmmzError, match="no table called 'x'"):
        read(path, table="x")


@pytest.mark.parametrize("kind", ["fits", "compound hdf5", "group hdf5", "parquet", "ecsv"])
def test_vector_columns_need_their_bands_named(tmp_path, kind):
    table = galaxies()
    path = saved(Table({"flux": matrix(table), "flux_err": matrix(table, "flux_err_")}), tmp_path, kind)
    assert_same(read(path, bands=BANDS), table)
    with pytest.raises(GmmzError, match="--bands"):
        read(path, model_bands=BANDS)


def test_a_parquet_list_of_the_wrong_length_is_one_bad_row(tmp_path):
    rows = [[1.0, 2.0], [1.0], None, [3.0, None], [4.0, 5.0]]
    pq.write_table(pa.table({"flux": rows, "flux_err": [[1.0, 1.0]] * 5}), tmp_path / "a.pq")
    sources = read(tmp_path / "a.pq", bands="g,r")
    assert sources.flags.tolist() == [0, Flag.BAD_PHOTOMETRY, Flag.NO_DATA, Flag.MISSING_BANDS, 0]
    assert sources.photometry.flux[4].tolist() == [4, 5]


def test_a_short_hdf5_column_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in galaxies().items():
            file[name] = values[:-1] if name == "flux_err_r" else values
    with pytest.raises(GmmzError, match=r"'flux_err_r' .* has 39 rows where the others have 40"):
        read(tmp_path / "a.h5")


def test_hats_margins_are_left_out(tmp_path):
    table = galaxies(30)
    for name, kind in (("main", "object"), ("main_5arcs", "margin")):
        for pixel, rows in ((2, slice(0, 10)), (10, slice(10, 30))):
            folder = tmp_path / name / "dataset" / "Norder=1" / "Dir=0"
            folder.mkdir(parents=True, exist_ok=True)
            write_parquet(table[rows], folder / f"Npix={pixel}.parquet")
        write_parquet(table[:2], tmp_path / name / "dataset" / "data_thumbnail.parquet")
        (tmp_path / name / "hats.properties").write_text(f"#HATS catalog\ndataproduct_type={kind}\n")
    assert_same(read(tmp_path / "main"), table)
    assert_same(read(tmp_path), table)
    with pytest.raises(GmmzError, match="main_5arcs is a HATS margin"):
        read(sorted(tmp_path.rglob("Npix*")))
    shutil.copytree(tmp_path / "main", tmp_path / "other")
    with pytest.raises(GmmzError, match="several HATS catalogues"):
        read(tmp_path)
    (tmp_path / "collection.properties").write_text("hats_primary_table_url=main\n")
    assert_same(read(tmp_path), table)


def test_several_files_are_one_catalogue(tmp_path):
    table = galaxies(30)
    table.remove_column("id")
    other = restyled(table[10:], "{B}_FLUX", "{B}_FLUXERR", size=1e3, unit="uJy")
    paths = [saved(table[:10], tmp_path), saved(table[:0], tmp_path), saved(other, tmp_path, "parquet")]
    assert_same(read(paths), table)
    assert opened(tmp_path / "catalogue*.dat").read(8, 12).ids.tolist() == [8, 9, 10, 11]
    with pytest.raises(GmmzError, match="given twice"):
        read([paths[0], paths[0]])
    with pytest.raises(GmmzError, match=r"differ in flux unit \(known; unknown\)"):
        read([paths[0], saved(table, tmp_path, "csv")])
    table.remove_column("flux_u")
    with pytest.raises(GmmzError, match="differ in bands"):
        read([paths[0], saved(table, tmp_path)])


@pytest.mark.parametrize("kind", ["fits", "fits.gz", "compound hdf5", "group hdf5", "parquet", "ecsv", "csv"])
def test_truncated_files_are_refused(tmp_path, kind):
    path = saved(galaxies(200), tmp_path, kind)
    whole = path.read_bytes()
    for size in (12, len(whole) // 3, len(whole) * 3 // 4):
        path.write_bytes(
            whole[:size] if kind not in ("csv", "ecsv") else whole[: whole.find(b"\n", size) + 30]
        )
        with pytest.raises(GmmzError, match="truncated"):
            read(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"id,flux_g,flux_err_g\n", "no rows"),
        (b"PK\x03\x04....", "spreadsheet"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS pointer"),
        (b"Dear colleague,\nhere is the file.\nYours\n", "not a table"),
        (bytes(range(256)), "not FITS, HDF5, Parquet or text"),
        (gzip.compress(b"PAR1...."), "Decompress"),
        (fits.PrimaryHDU().header.tostring().encode(), "no table"),
    ],
    ids=range(9),
)
def test_wrong_files_are_named(tmp_path, content, cause):
    (tmp_path / "wrong.fits").write_bytes(content)
    with pytest.raises(GmmzError, match=f"wrong.fits.*{cause}|{cause}"):
        read(tmp_path / "wrong.fits")


def test_paths_that_are_not_files(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    cases = {"No catalogue": [], "no file": tmp_path / "x", "pipe": tmp_path / "pipe", "no Parquet": tmp_path}
    for cause, source in cases.items():
        with pytest.raises(GmmzError, match=cause):
            read(source)


def test_identity_follows_content(tmp_path, monkeypatch):
    table = galaxies(3000)
    path = saved(table, tmp_path)
    catalogue = opened(path)
    assert opened(shutil.copy(path, tmp_path / "copy"), bands="g,r").identity == catalogue.identity
    table["flux_r"][1234] += 1
    assert opened(saved(table, tmp_path)).identity != catalogue.identity
    assert opened(table).identity == opened(table.copy()).identity != opened(galaxies(3000)).identity
    monkeypatch.setattr(files, "WHOLE_HASH_BYTES", 1000)
    monkeypatch.setattr(files, "_SAMPLES", 3)
    assert sum(map(len, files.content_bytes([path]))) < path.stat().st_size / 4
    assert opened(path).identity != opened(saved(galaxies(3000, seed=1), tmp_path)).identity
    table[:100].write(path, format="fits", overwrite=True)
    with pytest.raises(GmmzError, match="changed while"):
        catalogue.read()


@pytest.mark.parametrize("kind", ["fits", "fits.gz", "group hdf5", "csv"])
def test_memory_does_not_grow_with_rows(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(streams, "PIECE_BYTES", 2**13)
    peaks = []
    # The first pays for imports, and another may for a table of Python's.
    for n_rows in (600, 600, 6000, 6000):
        table = galaxies(n_rows, bands="gr")
        table.remove_column("id")
        path = saved(table, tmp_path, kind)
        gc.freeze()  # which makes collecting quick
        tracemalloc.start()
        catalogue = opened(path)
        for start in range(0, n_rows, 300):
            assert len(catalogue.read(start, start + 300).ids) == 300
            gc.collect()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        gc.unfreeze()
    assert min(peaks[2:]) < 1.3 * peaks[1]


def test_reading_in_order_decompresses_once(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "PIECE_BYTES", 2000)
    catalogue, passes = opened(saved(galaxies(600), tmp_path, "csv.bz2")), []
    pieces = streams.FileBytes.pieces
    monkeypatch.setattr(streams.FileBytes, "pieces", lambda self: passes.append(1) or pieces(self))
    for start in range(0, 600, 25):
        catalogue.read(start, start + 25)
    assert len(passes) == 1


def test_the_plain_layout_needs_no_slow_imports(tmp_path):
    paths = [str(saved(galaxies(), tmp_path, kind)) for kind in ("fits", "group hdf5")]
    script = (
        "import sys; from blendz_gmm.catalogue.reader import open_catalogue; "
        f"open_catalogue({paths}).read(); "
        "print(*{'astropy', 'pyarrow', 'scipy', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["h5py"]
