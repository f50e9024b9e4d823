"""The figures show the files' numbers, and the report is self-contained and keeps text as text."""

import base64
from html.parser import HTMLParser
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from small_survey import run

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.evaluation.figures import FIGURES
from blendz_gmm.evaluation.result_set import ResultSet

pytestmark = pytest.mark.usefixtures("reduction")
SOURCE = "<b>$\\q5$"


def draw(kind, *files, **options):
    return FIGURES[kind].draw(
        ResultSet([*map(Path, files)], CatalogueOptions(), truth=[Path("survey.fits")], **options)
    )


class Report(HTMLParser):
    def __init__(self, path="report.html"):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)

    @property
    def images(self):
        return [base64.b64decode(link.split(",")[1]) for link in self.links if not link.startswith("#")]


def test_source_figures_show_that_source():
    row = Table.read("survey.fits")[5]
    with h5py.File("blended.hdf5") as file:
        pdf, samples, flux = (file[name][5] for name in ("constituents/pdf_2", "samples/z", "ancil/flux_1"))
    lines = draw("pdf", "blended.hdf5", ids=[SOURCE]).axes[0].lines
    assert np.array_equal(lines[1].get_ydata(), pdf)
    assert lines[2].get_xdata()[0] == pytest.approx(row["redshift_1"])
    assert np.array_equal(draw("joint", ids=[SOURCE]).axes[1].collections[0].get_offsets(), samples)
    lines = draw("fluxes", ids=[SOURCE]).axes[0].lines
    assert np.array_equal(lines[0].get_ydata(), flux)
    assert list(lines[3].get_ydata()) == pytest.approx([row[f"flux_{band}"] for band in "gri"])


def test_the_scatter_holds_every_blend_and_the_cut_removes_some():
    survey, keep = Table.read("survey.fits"), Table.read("densityratio.fits")["keep"]
    blend = (survey["n_constituents"] == 2) & (np.arange(len(survey)) != 1)
    axes = draw("redshifts", "blended.hdf5", "densityratio.fits").axes[:6]
    counts = [ax.images[0].get_array().sum() for ax in axes]
    assert counts == [n * rows.sum() for rows in (blend, blend & keep) for n in (1, 1, 2)]
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)


def test_nz_follows_the_truth():
    ax = draw("nz", "nz.fits").axes[0]
    (z, nz), true = ax.lines[0].get_data(), ax.patches[0].get_data()
    true_mean = np.average((true.edges[1:] + true.edges[:-1]) / 2, weights=true.values)
    assert np.trapezoid(z * nz, z) == pytest.approx(true_mean, abs=0.03)


def test_png_and_pdf_are_written_once():
    Path("evidence.fits").rename("_$\\x$.fits")
    run("plot detection _$\\x$.fits --truth survey.fits")
    run(f"plot pdf --id {SOURCE} -o source.pdf")
    assert Path("detection.png").read_bytes().startswith(b"\x89PNG")
    assert Path("source.pdf").read_bytes().startswith(b"%PDF")
    assert "--overwrite" in run("plot pdf -o source.pdf", 1)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("redshifts", 1, "--truth"),
        ("bayes single.hdf5", 1, "no evidence file"),
        ("joint single.hdf5", 1, "no blended posterior"),
        ("crossval crossval.fits single.hdf5", 1, "no use for single.hdf5"),
        ("pdf single.hdf5 blended.hdf5", 1, "more than one"),
        ("pdf --id 99999", 1, "no source with the id 99999"),
        ("pdf --id <b>$\\q1$", 1, "not fitted (NO_DATA)"),
        ("pdf survey.fits", 1, "a catalogue goes with --truth"),
        ("threshold single.hdf5 densityratio.fits --truth survey.fits", 1, "made from it"),
        ("pdf -o figure.jpg", 1, ".png or .pdf"),
        ("crossval --truth survey.fits", 2, "no effect on the crossval figure"),
    ],
)
def test_bad_requests_are_refused(options, status, message):
    assert message in run(f"plot {options}", status)
    assert not list(Path().glob("*.png"))


def test_the_full_report():
    Path("aware.hdf5").unlink()
    run("report --truth survey.fits --train train.fits")
    report = Report()
    assert len(report.images) == len(FIGURES) - 1 == 13  # all but source, which takes a redshift table
    assert "0.3125" in report.text and any(
        "Bin 1 (1 to 1) lies mostly outside" in text for text in report.text
    )
    assert all(image.startswith(b"\x89PNG") for image in report.images)
    assert not report.tags & {"script", "b", "link"}
    assert "</td><script>alert(1)</script>" in report.text
    evidence = Table.read("evidence.fits", mask_invalid=False)
    assert (
        evidence["id"][np.nanargmax(np.where(evidence["flags"] & 32, 0, evidence["ln_bayes"]))] in report.text
    )
    printed = run("evaluate blended.hdf5 --truth survey.fits").splitlines()[-1].split()
    start = report.text.index("constituents")
    assert report.text[start : start + len(printed)] == printed
    assert any("1 of the 800 sources in single.hdf5 have NO_DATA" in text for text in report.text)


def test_a_report_without_truth_or_a_damaged_file(tmp_path):
    (tmp_path / "few").mkdir()
    Path("evidence.fits").rename("few/evidence.fits")
    Path("few/cut.hdf5").write_bytes(Path("single.hdf5").read_bytes()[:3000])
    run("report few")
    report = Report()
    assert len(report.images) == 1
    assert any("cut.hdf5 is truncated" in text for text in report.text)
    assert any("--truth" in text for text in report.text)


def test_a_folder_of_two_catalogues_needs_a_choice():
    run("infer train.fits --workers 1 -o other.hdf5")
    assert "different catalogues" in run("report", 1)
    assert [ax.get_title() for ax in draw("redshifts").axes[:1]] == ["single: single galaxies"]
    Path("empty").mkdir()
    assert "no gmmz results" in run("report empty", 1)


def test_the_right_source_is_drawn_when_ids_repeat():
    survey = Table.read("survey.fits", mask_invalid=False)[2:60]
    survey["id"] = np.full(len(survey), 7)
    survey.write("survey.fits", overwrite=True)
    for command in ("infer survey.fits --workers 1", "infer survey.fits --workers 1 --blended", "select"):
        run(f"{command} --overwrite")
    evidence = Table.read("evidence.fits", mask_invalid=False)
    row = int(np.argmax(np.where(evidence["flags"] == 0, evidence["p_blend"], 0)))
    assert row > 0
    files = ("blended.hdf5", "evidence.fits")
    assert draw("joint", *files).get_suptitle() == f"Source 7 (row {row})"
    assert draw("fluxes", *files).axes[0].get_title() == f"Source 7 (row {row})"
    with h5py.File("single.hdf5") as file:
        (ax,) = draw("pdf", "single.hdf5", rows=[row]).axes
        assert any(np.array_equal(line.get_ydata(), file["data/yvals"][row]) for line in ax.lines)
    assert "58 sources of single.hdf5 have the id 7" in run("plot pdf single.hdf5 --id 7")
    assert "no row 58" in run("plot pdf single.hdf5 --row 58 --overwrite", status=1)
    survey[:1].write("one.fits")
    assert "58 sources of single.hdf5 share an id" in run("evaluate single.hdf5 --truth one.fits")


def test_help_and_the_manual_list_every_figure():
    shown, manual = run("plot --help"), (Path(__file__).parents[2] / "docs" / "diagnostics.md").read_text()
    assert all(kind.caption in shown and f"| `{name}` |" in manual for name, kind in FIGURES.items())
    assert "is not one of 'crossval', 'prior'" in run("plot nothing", status=2)
