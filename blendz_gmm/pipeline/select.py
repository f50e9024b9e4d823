"""From single and blended posteriors to the evidence table, the blend-aware p(z) and n(z)."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.atomic import check_outputs, claimed
from blendz_gmm.errors import GmmzWarning
from blendz_gmm.inference.blend_rule import (
    BESIDE_PZ,
    DecisionTally,
    average_over_hypotheses,
    redshift_counts,
)
from blendz_gmm.inference.summaries import outlier_chance, summarise
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions
from blendz_gmm.pipeline.inputs.select_inputs import Hypotheses
from blendz_gmm.results.calibration_record import with_own_fraction
from blendz_gmm.results.posterior_file import (
    PosteriorFile,
    apart_from,
    check_ensemble_suffix,
    ensemble_writer,
    posterior_attributes,
)
from blendz_gmm.results.provenance import Provenance
from blendz_gmm.results.registry import PDF, Format, columns_by_path, pdf_path
from blendz_gmm.results.table_file import check_column_names, scalar_columns, table_writer, write_table
from blendz_gmm.tables.formats import check_table_suffix

#: Gives the columns of a `BlendRule` for a run of rows.
Selector = Callable[[int, int], dict[str, Array]]
#: The settings that the blends' posterior decides, and the single galaxies' has no use for.
_OF_BLENDS = ("search_width", "correlation", "physical_pairs")


def run_select(
    posteriors: Sequence[Path],
    output: Path,
    options: BlendOptions,
    *,
    pz: Path | None = None,
    nz: Path | None = None,
    overwrite: bool = False,
) -> Provenance:
    """Compare the single, blended and perhaps triple posteriors. Return the header of the evidence table."""
    outputs = {
        "-o": (output, check_table_suffix),
        "--pz": (pz, check_ensemble_suffix),
        "--nz": (nz, check_table_suffix),
    }
    check_outputs(outputs, [*posteriors, *options.paths], overwrite)
    with claimed(output, pz, nz), contextlib.ExitStack() as stack:
        check_outputs(outputs, [], overwrite)  # again, now that no other run can finish them
        hypotheses = Hypotheses([stack.enter_context(PosteriorFile(path)) for path in posteriors], options)
        check_column_names(output, hypotheses.carried)
        if pz or nz:
            hypotheses.check_same_grid()
        if options.blend_prior is None and not (hypotheses.any_depth or options.calibrated):
            options = replace(options, blend_prior=0.5)  # a fitted fraction could be far out
        rule, found = options.settle(hypotheses)

        def select(start: int, stop: int) -> dict[str, Array]:
            return rule(hypotheses.evidences(start, stop), hypotheses.column(start, stop))

        tally = DecisionTally()
        for rows in hypotheses.chunks():  # a pass of its own, since the totals go in the table's header
            tally.add(select(*rows))
        single, *blends = records = [file.provenance for file in hypotheses.files]
        settings = {
            **single.settings,
            **{name: blends[0].settings.get(name) for name in _OF_BLENDS},
            **options.record,
            "ignore_depth": not hypotheses.any_depth,
            "posteriors": list(map(str, posteriors)),
            "model_ids": [record.model_id for record in records],
        }
        provenance = single.derived(Format.EVIDENCE, settings, with_own_fraction(asdict(tally) | found))
        _write_evidence(output, hypotheses, select, provenance)
        if pz:
            _write_pz(pz, hypotheses, select, replace(provenance, format=Format.BLEND_AWARE))
        if nz:
            _write_nz(nz, hypotheses, select, replace(provenance, format=Format.NZ))
    options.warn_of_bad_priors(tally.bad_prior)
    return provenance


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
        ancil |= {name: decisions[name] for name in BESIDE_PZ if name in decisions}
        ancil |= {f"z{name}": z.astype(np.float32) for name, z in summarise(single.grid, pdfs).items()}
        ancil["p_outlier"] = outlier_chance(single.grid, pdfs, ancil["zmean"]).astype(np.float32)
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
