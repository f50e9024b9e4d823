"""`gmmz simulate`, from the command line to the catalogue reader."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from small_survey import make_table, run

from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.errors import GmmzWarning
from blendz_gmm.pipeline import simulate


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wavelength = np.geomspace(300, 30_000, 500)
    np.savetxt("flat.sed", np.c_[wavelength, wavelength**-2])
    np.savetxt("short.sed", [[1000, 1], [5000, 1]])
    np.savetxt("blue.txt", [[4000, 0], [4100, 1], [5000, 1], [5100, 0]])
    np.savetxt("red.txt", [[7000, 0], [7100, 1], [8000, 1], [8100, 0]])
    np.savetxt("nanometres.txt", [[400, 1], [500, 1]])
    Path("prose.txt").write_text("a filter\ncurve here\n")
    Path("empty.txt").touch()


@pytest.mark.parametrize("suffix", ["fits", "hdf5"])
def test_a_mixed_catalogue_reads_back_with_no_options(suffix, monkeypatch):
    monkeypatch.setattr(simulate, "CHUNK_ROWS", 300)
    run(f"simulate -o mock.{suffix} --sources 1000 --blend-fraction 0.3 --survey lsst-euclid")
    catalogue = open_catalogue(f"mock.{suffix}", extra_columns=["n_constituents", "brightest_redshift_i"])
    sources = catalogue.read()
    assert catalogue.bands == (*"ugrizy", "nisp_y", "nisp_j", "nisp_h")
    assert (catalogue.flux_unit, catalogue.n_redshifts) == ("nJy", 2)
    assert list(sources.ids) == list(range(1000))
    assert len(np.unique(sources.photometry.flux, axis=0)) == 1000
    blends = sources.extra["n_constituents"] == 2
    assert 250 < blends.sum() < 350
    assert np.array_equal(np.isfinite(sources.redshift[:, 1]), blends)
    assert (np.diff(sources.redshift[blends]) >= 0).all()
    assert np.isclose(sources.redshift, sources.extra["brightest_redshift_i"][:, None]).any(axis=1).all()


def test_the_seed_decides_the_catalogue():
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(f"simulate -o {name}.fits --sources 50 --constituents 3 --seed {seed}")
    a, b, c = (Table.read(f"{name}.fits")["redshift_3"] for name in "abc")
    assert (a == b).all() and not (a == c).any()


def test_own_curves_need_no_extra(monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setitem(sys.modules, "speclite", None)
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "desc_bpz" else find_spec(name)
    )
    own = "--filters b=blue.txt,v=red.txt --depths 33,33 --reference-band v"
    assert "blendz-gmm[simulate]" in run("simulate", 1)
    assert "blendz-gmm[simulate]" in run(f"simulate {own}", 1)
    run(f"simulate {own} --templates flat.sed --sources 200")
    table = Table.read("simulated.fits")
    np.testing.assert_allclose(table["flux_b"], table["flux_v"], rtol=0.03)


def test_rows_are_added_once_each():
    galaxies = make_table(301)
    galaxies["redshift"][0] = np.nan
    galaxies["flux_g"][1] = np.nan
    galaxies.write("galaxies.fits")
    with pytest.warns(GmmzWarning, match="1 rows"):
        simulate.run_add_rows(Path("blends.fits"), [Path("galaxies.fits")], simulate.CatalogueOptions())
    blends = Table.read("blends.fits", mask_invalid=False)
    row_of = {np.float32(z): row for row, z in enumerate(galaxies["redshift"])}
    rows = np.array([[row_of[np.float32(z)] for z in blends[f"redshift_{c}"]] for c in (1, 2)])
    assert sorted(rows.ravel()) == list(range(1, 301))
    for band in "gri":
        flux = np.array(galaxies[f"flux_{band}"])[rows]
        seen = np.isfinite(flux).all(axis=0)
        np.testing.assert_allclose(blends[f"flux_{band}"], flux.sum(axis=0), rtol=1e-6)
        np.testing.assert_allclose(blends[f"flux_err_{band}"][seen], 30 * np.sqrt(2), rtol=1e-6)
        brightest = np.where(flux[0] > flux[1], blends["redshift_1"], blends["redshift_2"])
        assert np.array_equal(blends[f"brightest_redshift_{band}"][seen], brightest[seen])


def test_a_mixture_of_rows_has_the_fraction_asked_for():
    make_table(300).write("galaxies.fits")
    assert "200 sources (50 blends)" in run(
        "simulate --from galaxies.fits --blend-fraction 0.25 --constituents 3"
    )
    assert "enough for 150" in run("simulate -o more.fits --from galaxies.fits --sources 151", 1)
    assert "is an input" in run("simulate -o galaxies.fits --from galaxies.fits --overwrite", 1)
    assert "3 redshift columns" in run("simulate -o more.fits --from simulated.fits", 1)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--blended --blend-fraction 0.2", 2, "no effect with --blended"),
        ("--blend-fraction nan", 2, "not a number"),
        ("--companion-limit 26", 2, "no effect without --blended"),
        ("--from a.fits --survey lsst", 2, "no effect with --from"),
        ("--bands g,r", 2, "no effect without --from"),
        ("--depths 25", 2, "no effect without --filters"),
        ("--filters y=red.txt,Y=blue.txt", 2, "more than case"),
        ("--blended --companion-limit 22", 1, "from that limit"),
        ("--filters i=red.txt", 1, "--depths needs"),
        ("--filters r=red.txt --depths 25", 1, "--reference-band"),
        ("--filters i=nowhere-i --depths 25", 1, "neither a file nor"),
        ("--filters i=missing/curve.txt --depths 25", 1, "neither a file nor"),
        ("--filters i=nanometres.txt --depths 25", 1, "Convert it to Angstrom"),
        ("--templates prose.txt", 1, "Cannot read a curve from prose.txt"),
        ("--templates empty.txt", 1, "two or more rows"),
        ("--templates short.sed", 1, "before the red edge"),
        ("-o mock.txt", 1, "which table format"),
    ],
)
def test_bad_requests_are_refused(options, status, message):
    assert message in run(f"simulate {options}", status)
    assert not Path("simulated.fits").exists()
