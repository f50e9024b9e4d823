"""From a reduction's files to one web page."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from blendz_gmm.atomic import atomic_output, check_output
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.evaluation.figures import FIGURES
from blendz_gmm.evaluation.figures.style import render
from blendz_gmm.evaluation.page import Page
from blendz_gmm.evaluation.report_tables import (
    blends_table,
    concerns,
    files_table,
    findings,
    flag_counts,
    flags_table,
)
from blendz_gmm.evaluation.result_set import ResultSet
from blendz_gmm.evaluation.text_tables import TextTable, detection_table
from blendz_gmm.evaluation.tomography_table import bin_concerns, bins_table
from blendz_gmm.evaluation.verdict import Verdict
from blendz_gmm.pipeline.evaluate import evaluation_tables
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.registry import EVIDENCE_FORMATS, REDSHIFT_FORMATS, SURVEY_FORMATS, Format
from blendz_gmm.results.result_file import MissingInput
from blendz_gmm.results.tomography_file import read_tomography
from blendz_gmm.version import __version__

DPI = 120
#: The page opens with the first of these that can be drawn.
_MAIN_FIGURES = ("redshifts", "bayes", "nz", "tomography", "prior")
_SCORES_NOTE = (
    "Errors are (estimate - truth) / (1 + truth), and outliers reach 0.15. The samples singles, blends and "
    "all compare a file's main p(z) with each source's brightest galaxy; z1, z2 and constituents compare a "
    "blend's sorted redshifts. The CDE loss is better when lower; the KS distances are 0 when calibrated."
)


@dataclass(frozen=True)
class ReportSummary:
    files: int
    figures: int
    warnings: int


def run_report(
    open_results: Callable[[], ResultSet], output: Path, *, overwrite: bool = False
) -> ReportSummary:
    """Write the report. The files are opened here, so that the page can list the warnings of that too."""
    if output.suffix.lower() not in (".html", ".htm"):
        raise GmmzError(
            f"The report is a web page, and {output} is not named as one.\nEnd the name with .html."
        )
    with _recorded_warnings() as messages:
        results = open_results()
        check_output(output, overwrite=overwrite, inputs=results.inputs)
        survey = results.find(*SURVEY_FORMATS)
        scores = _scores(results)
        images, missing = _figures(results)
        flags = flag_counts(results)
        blends = [blends_table(results, file) for file in results.find(*EVIDENCE_FORMATS)]
        found = findings(results, flags)
        tomography = {file.path: read_tomography(file.path) for file in results.find(Format.TOMOGRAPHY)}
        doubts = [f"{path.name}: {text}" for path, bins in tomography.items() for text in bin_concerns(bins)]
        tables = [file for file in results.find(Format.REDSHIFTS) if "outlook" in file.provenance.results]
        verdicts = {file.path.name: Verdict.of(file.provenance) for file in tables}
        doubts += [f"{name}: {text}" for name, verdict in verdicts.items() for text in verdict.cautions]
        for concern in (*concerns(results, flags), *doubts):
            warnings.warn(concern, GmmzWarning, stacklevel=2)

    catalogue = Path((survey or results.files)[0].provenance.catalogue).name
    page = Page(f"gmmz report: {catalogue}", f"Made by gmmz {__version__}.")
    page.section("What was found")
    for name, verdict in verdicts.items():
        rows = [
            [heading, " ".join(lines)]
            for heading, lines in {**verdict.sections, "Caution": verdict.cautions}.items()
            if lines
        ]
        page.table(TextTable("", ["Verdict", name], rows), "prose")
        page.table(verdict.cuts)
    for sentence in found:
        page.paragraph(sentence)
    page.figures([images.pop(name) for name in [name for name in _MAIN_FIGURES if name in images][:1]])
    page.section("Warnings")
    if messages:
        page.bullets(messages, "warnings")
    else:
        page.paragraph("None.")
    page.section("Scores")
    page.paragraph(_SCORES_NOTE if scores else "Scores need posteriors, and their true redshifts (--truth).")
    for table in scores:
        page.table(table)
    if blends:
        page.section("Likeliest blends")
        page.paragraph("Sources flagged as poor fits are left out.")
    for table in blends:
        page.table(table)
    if tomography:
        page.section("Tomographic bins")
    for path, bins in tomography.items():
        page.table(bins_table(path.name, bins))
    if flags:
        page.section("Flags")
        page.table(flags_table(results, flags))
    page.section("Figures")
    page.figures(list(images.values()))
    if missing:
        page.details("Figures that could not be drawn", "\n".join(missing))
    _add_runs(page, results)
    with atomic_output(output) as temporary:
        temporary.write_bytes(page.encode())
    return ReportSummary(len(results.files), len(FIGURES) - len(missing), len(messages))


@contextlib.contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that ends up with each distinct warning for the user. They are still issued."""
    messages: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GmmzWarning)
            yield messages
    finally:
        for text, warning in {str(warning.message): warning for warning in caught}.items():
            warnings.warn(text, warning.category, stacklevel=3)
            if warning.category is GmmzWarning:
                messages.append(text)


def _scores(results: ResultSet) -> list[TextTable]:
    if not results.truth:
        return []
    evaluations = []
    for file in results.find(*REDSHIFT_FORMATS):
        if results.evaluation(file).samples:
            evaluations.append(results.evaluation(file))
        else:
            warnings.warn(
                str(results.truth.nothing_to_score(file)).splitlines()[0], GmmzWarning, stacklevel=3
            )
    tables = [
        table for evaluation in evaluations for table in evaluation_tables(evaluation, results.estimate)
    ]
    detections = {file.path.name: results.detection(file) for file in results.find(*EVIDENCE_FORMATS)}
    return tables + [detection_table(name, tally) for name, tally in detections.items() if tally.has_both]


def _figures(results: ResultSet) -> tuple[dict[str, tuple[str, bytes]], list[str]]:
    """The captions and images that can be drawn, and the reason for each that cannot."""
    images, missing = {}, []
    for name, kind in FIGURES.items():
        try:
            images[name] = (kind.caption, render(kind.draw(results), "png", DPI))
        except MissingInput as error:
            missing.append(f"{name}: {' '.join(str(error).splitlines())}")
    return images, missing


def _add_runs(page: Page, results: ResultSet) -> None:
    page.section("What was run")
    page.table(files_table(results), "prose")
    for file in results.files:
        record = dict(vars(file.provenance))
        if file.provenance.format == Format.MODEL:
            record["training"] = read_model(file.path).record
        page.details(
            f"Settings and results of {file.path.name}", json.dumps(record, indent=2, ensure_ascii=False)
        )
