"""From single and blended posteriors to the evidence table, the blend-aware p(z) and n(z)."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.atomic import check_outputs
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.errors import GmmzError, GmmzWarning, warn_of_no_effect
from blendz_gmm.inference.blend_fraction import BlendFraction
from blendz_gmm.inference.blend_rule import (
    BlendRule,
    DecisionTally,
    average_over_hypotheses,
    check_rule,
    redshift_counts,
)
from blendz_gmm.inference.labels import Calibration
from blendz_gmm.inference.summaries import summarise
from blendz_gmm.pipeline.inputs.labels import calibrate_on_posteriors, open_labels, stored_calibration
from blendz_gmm.pipeline.inputs.select_inputs import Hypotheses, prior_column
from blendz_gmm.results.posterior_file import (
    PosteriorFile,
    apart_from,
    check_ensemble_suffix,
    ensemble_writer,
    posterior_attributes,
)
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import PDF, Format, columns_by_path, pdf_path
from blendz_gmm.results.table_file import scalar_columns, table_writer, write_table
from blendz_gmm.tables.formats import check_table_suffix

#: Gives the columns of a `BlendRule` for a run of rows.
Selector = Callable[[int, int], dict[str, Array]]
_BESIDE_PZ = ("flags", "p_blend", "p_star", "n_constituents")


@dataclass(frozen=True)
class SelectSummary:
    """`fraction` is fitted whatever the prior was; it is None if no source is usable."""

    tally: DecisionTally
    fraction: BlendFraction | None
    #: The prior that the threshold was applied with: a share, "fit", "column NAME", or None.
    prior: float | str | None
    #: The band in which any selection was allowed for, if one was.
    selection_band: str | None
    #: What goes in the header about any labels, their calibration, and stars.
    found: dict[str, Any]

    @property
    def results(self) -> dict[str, Any]:
        """What the header records."""
        return asdict(self.tally) | self.found | (self.fraction.record if self.fraction else {})


def run_select(
    posteriors: Sequence[Path],
    output: Path,
    *,
    blend_prior: float | str | None = None,
    blend_prior_column: str | None = None,
    prior_catalogue: Sequence[Path] = (),
    labels: Any = None,
    label_column: str | None = None,
    calibration: Path | None = None,
    reading: CatalogueOptions | None = None,
    threshold: float = 1.0,
    ignore_depth: bool = False,
    pz: Path | None = None,
    nz: Path | None = None,
    overwrite: bool = False,
) -> SelectSummary:
    """Compare the single, blended and perhaps triple posteriors. A prior column displaces `blend_prior`.

    `labels` is a catalogue with numbers of galaxies, and `calibration` an evidence table made with some.
    """
    check_rule(blend_prior, threshold)
    if blend_prior_column and blend_prior not in (None, 0.5):
        warn_of_no_effect("--blend-prior", "with --blend-prior-column")
    reading = reading or CatalogueOptions()
    labelled = open_labels(labels, label_column, calibration, reading)
    calibrated = bool(labelled or calibration)
    if calibrated and (blend_prior_column or blend_prior is not None):
        raise GmmzError(
            "Labels give p_blend its prior too.\nLeave out --blend-prior and --blend-prior-column."
        )
    others = [*prior_catalogue, *(labelled.paths if labelled else ()), *filter(None, [calibration])]
    outputs = {
        "-o": (output, check_table_suffix),
        "--pz": (pz, check_ensemble_suffix),
        "--nz": (nz, check_table_suffix),
    }
    check_outputs(outputs, [*posteriors, *others], overwrite)
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(PosteriorFile(path)) for path in posteriors]
        hypotheses = Hypotheses(files, ignore_depth=ignore_depth, with_flux=calibrated)
        if blend_prior is None and not (
            hypotheses.any_depth or calibrated
        ):  # a fitted fraction could be far out
            blend_prior = 0.5
        if pz or nz:
            hypotheses.check_same_grid()
        column = None
        if blend_prior_column:
            column = prior_column(hypotheses, blend_prior_column, prior_catalogue, reading)
        sample, own_priors = hypotheses.sample(column)
        fitted: Calibration | None = None
        about_labels: dict[str, Any] = {}
        if labelled:
            fitted, about_labels = calibrate_on_posteriors(hypotheses, labelled)
        elif calibration:
            fitted, about_labels = stored_calibration(calibration, hypotheses.conditions, str(posteriors[0]))
        rule = BlendRule(sample, fitted or (blend_prior if own_priors is None else own_priors), threshold)

        def select(start: int, stop: int) -> dict[str, Array]:
            return rule(hypotheses.evidences(start, stop), column(start, stop) if column else None)

        tally = DecisionTally()
        for rows in hypotheses.chunks():  # a pass of its own, since the totals go in the table's header
            tally.add(select(*rows))
        fraction = rule.fraction if tally.singles + tally.blends else None
        prior = f"column {blend_prior_column}" if column else "from labels" if calibrated else blend_prior
        summary = SelectSummary(
            tally,
            fraction,
            prior,
            hypotheses.selection_band if hypotheses.any_depth else None,
            about_labels | rule.about_stars,
        )
        asked = {"blend_prior_column": blend_prior_column} if column else {"blend_prior": blend_prior}
        settings = {**asked, "threshold": threshold, "ignore_depth": not hypotheses.any_depth}
        provenance = _provenance(hypotheses, settings, summary)
        _write_evidence(output, hypotheses, select, provenance)
        if pz:
            _write_pz(pz, hypotheses, select, replace(provenance, format=Format.BLEND_AWARE))
        if nz:
            _write_nz(nz, hypotheses, select, replace(provenance, format=Format.NZ))
    if tally.bad_prior:
        message = f"{tally.bad_prior:,} values of {blend_prior_column!r} are not from 0 to 1: p_blend is NaN."
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return summary


def _provenance(hypotheses: Hypotheses, asked: Mapping[str, object], summary: SelectSummary) -> Provenance:
    records = [file.provenance for file in hypotheses.files]
    settings = {
        **asked,
        "posteriors": [str(file.path) for file in hypotheses.files],
        "model_ids": [record.model_id for record in records],
    }
    return records[0].derived(Format.EVIDENCE, settings, summary.results)


def _write_evidence(path: Path, hypotheses: Hypotheses, select: Selector, provenance: Provenance) -> None:
    units: dict[str, str] = {}  # they are taken with the first chunk
    with table_writer(path, provenance, units) as writer:
        for rows in hypotheses.chunks():
            columns = {"id": hypotheses.single.column("id", *rows), **select(*rows)}
            carried = apart_from(columns, scalar_columns(hypotheses.read_carried(*rows)))
            units |= hypotheses.units(carried)
            writer.append(columns | carried)


def _pdf_chunks(hypotheses: Hypotheses) -> Iterator[tuple[int, int]]:
    return hypotheses.chunks(row_bytes=32 * len(hypotheses.single.grid))


def _write_pz(path: Path, hypotheses: Hypotheses, select: Selector, provenance: Provenance) -> None:
    single = hypotheses.single
    for file in hypotheses.files:
        if file.provenance.settings.get("blend_trained"):
            message = (
                f"{file.path} comes from a model trained on blends, which cannot tell the brighter galaxy. "
                f"So for a blend, {path} has the p(z) of either galaxy."
            )
            warnings.warn(message, GmmzWarning, stacklevel=3)

    def arrays(start: int, stop: int) -> tuple[dict[str, Array], list[str]]:
        decisions = select(start, stop)
        pdfs = average_over_hypotheses(decisions, [f.read(PDF, start, stop) for f in hypotheses.files])
        ancil = {"id": single.column("id", start, stop)}
        ancil |= {name: decisions[name] for name in _BESIDE_PZ if name in decisions}
        ancil |= {f"z{name}": z.astype(np.float32) for name, z in summarise(single.grid, pdfs).items()}
        carried = apart_from(ancil, hypotheses.read_carried(start, stop))
        return {PDF: pdfs.astype(np.float32), **columns_by_path(ancil | carried)}, list(carried)

    empty, carried = arrays(0, 0)
    layout = {name: (values.shape[1:], values.dtype) for name, values in empty.items()}
    attributes = posterior_attributes(
        1, single.bands, single.reference_band, single.flux_unit, carried, hypotheses.units(carried)
    )
    meta = {"pdf_name": "interp", "xvals": single.grid}
    with ensemble_writer(path, provenance, single.n_rows, layout, meta=meta, attributes=attributes) as writer:
        for start, stop in _pdf_chunks(hypotheses):
            writer.write(start, arrays(start, stop)[0])


def _write_nz(path: Path, hypotheses: Hypotheses, select: Selector, provenance: Provenance) -> None:
    grid = hypotheses.single.grid
    totals = {"nz": np.zeros(len(grid)), "nz_single": np.zeros(len(grid))}
    for rows in _pdf_chunks(hypotheses):
        marginals = [[hypotheses.single.read(PDF, *rows)]] + [
            [file.read(pdf_path(c + 1), *rows) for c in range(file.constituents)]
            for file in hypotheses.files[1:]
        ]
        for name, counts in redshift_counts(select(*rows), marginals).items():
            totals[name] += counts
    write_table(path, {"z": grid, **totals}, provenance)
