"""The report's findings, tables and warnings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from blendz_gmm.arrays import Array
from blendz_gmm.catalogue.id_index import id_text
from blendz_gmm.evaluation.result_set import ResultSet
from blendz_gmm.evaluation.source_lookup import likeliest_blends
from blendz_gmm.evaluation.text_tables import TextTable, number
from blendz_gmm.flags import MEANINGS, NOT_FITTED, Flag
from blendz_gmm.results.model_file import read_model
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.posterior_summary import count_flags
from blendz_gmm.results.registry import EVIDENCE_FORMATS, PDF_FORMATS, Format
from blendz_gmm.results.result_file import ResultFile
from blendz_gmm.results.table_file import TableFile

FlagCounts = dict[ResultFile, dict[str, int]]

ALL = "All sources"
BLENDS_LISTED = 20
#: A flag on more than this share of the sources earns a warning.
COMMON_FLAG = 0.05
#: A KS distance earns a warning when it is above this, and also beyond chance.
POOR_CALIBRATION = 0.1


def flag_counts(results: ResultSet) -> FlagCounts:
    """For each posterior file and evidence table, how many sources have each flag, and how many there are."""
    counts = {}
    for file in results.find(*PDF_FORMATS):
        with PosteriorFile(file.path, *PDF_FORMATS) as posterior:
            counts[file] = count_flags(posterior.chunks("flags")) | {ALL: posterior.n_rows}
    for file in results.find(*EVIDENCE_FORMATS):
        with TableFile(file.path) as table:
            flags = (chunk["flags"] for chunk in table.chunks(["flags"]))
            counts[file] = count_flags(flags) | {ALL: table.n_rows}
    return counts


def flags_table(results: ResultSet, flags: FlagCounts) -> TextTable:
    """A row for each flag, and a column for each file."""
    labels = {ALL: ALL} | {
        str(flag.name): f"{flag.name} ({flag.value}): {text}" for flag, text in MEANINGS.items()
    }
    rows = [[label, *(f"{counts[name]:,}" for counts in flags.values())] for name, label in labels.items()]
    return TextTable("", ["flag", *map(results.label, flags)], rows)


def files_table(results: ResultSet) -> TextTable:
    """Each file, and the command that made it."""
    rows = [
        [file.path.name, file.provenance.kind, file.provenance.command, file.provenance.gmmz_version]
        for file in results.files
    ]
    return TextTable("", ["file", "kind", "command", "gmmz"], rows)


def findings(results: ResultSet, flags: FlagCounts) -> list[str]:
    """What was found, and how far to trust it, beyond what a redshift table's verdict says."""
    tables = results.find(*EVIDENCE_FORMATS)
    found = [text for file in tables for text in _about_blends(results, file)]
    if any("outlook" in file.provenance.results for file in tables):
        return found
    for file, counts in list(flags.items())[:1]:
        found.append(
            f"Of the {counts[ALL]:,} sources in {file.path.name}, {counts['OUTSIDE_TRAINING']:,} lie outside "
            "the training set, where redshifts are extrapolations."
        )
    for file in results.find(Format.MODEL)[:1]:
        found += _about_training(file.path.name, read_model(file.path).record)
    return found or ["These files hold no results for a catalogue."]


def _about_training(name: str, record: Mapping[str, Any]) -> Iterator[str]:
    if scores := record.get("held_out"):
        yield (
            f"On {scores['count']:,.0f} held-out training galaxies, {name} gives an RMS in "
            f"dz / (1 + z) of {scores['rms']:.3f}, with {scores['outlier_rate']:.1%} outliers."
        )
    if (wrong := record.get("wrong_redshifts")) and wrong["distrust"]:
        yield f"About {wrong['share']:.1%} of its training redshifts look wrong, and were weighted down."
    if extension := record.get("extension"):
        yield (
            f"{name} was extended past its training set. For {extension['assumed']:.0%} of its target, "
            "redshifts rest on templates and an assumed p(z | m), which no held-out galaxy tests."
        )


def _about_blends(results: ResultSet, file: ResultFile) -> list[str]:
    totals = file.provenance.results
    text = f"{file.path.name} calls {totals['blends']:,} sources blends and {totals['singles']:,} single."
    if "star_share" in totals:
        text += f" Another {totals['stars']:,} are likely stars."
    if "blend_fraction" in totals:
        fraction, error = totals["blend_fraction"], totals["blend_fraction_error"]
        basis = "labels" if "calibration" in totals else "evidences"
        text += f" The {basis} imply that {fraction:.1%} ± {error:.1%} are blends."
        if "blend_fraction_range" in totals and basis == "evidences":
            low, high = totals["blend_fraction_range"]
            known = (
                "With the model's error, it is"
                if totals["blend_fraction_measured"]
                else "That is no measurement; deep surveys have"
            )
            text += f" {known} {low:.0%} to {high:.0%}."
    trust = f"If p(blend) is right, {totals['expected_false_alarms']:,.0f} of those called blends are single."
    if results.truth and results.detection(file).has_both:
        scores = results.detection(file).scores()
        trust += (
            f" Against the truth, it finds {scores['selected_blends']:.0%} of the blends, and wrongly "
            f"selects {scores['selected_singles']:.1%} of the single galaxies."
        )
    elif "labels_auc" in totals:
        trust += (
            f" On the labelled sources, p(blend) has a cross-validated AUC of {totals['labels_auc']:.3f}."
        )
    else:
        trust += " No known blends have tested that."
    return [f"{file.path.name}: {trust}"] if "outlook" in totals else [text, trust]


def blends_table(results: ResultSet, evidence: ResultFile) -> TextTable:
    """The likeliest blends, with their redshifts and carried columns if the blended posterior is at hand."""
    best = likeliest_blends(evidence, BLENDS_LISTED)
    columns = {
        "id": [id_text(value) for value in best["id"]],
        "ln Bayes factor": [number(value, ".1f") for value in best["ln_bayes"]],
        "p(blend)": [number(value, ".3f") for value in best["p_blend"]],
    }
    if evidence.provenance.format == Format.REDSHIFTS:
        table = TableFile(evidence.path)
        found = [table.read(None, row, row + 1) for row in best["row"].tolist()]
        for c in (1, 2):
            columns |= _interval_column(
                c, [[each[f"z{c}_{name}"][0] for each in found] for name in ("mean", "lo68", "hi68")]
            )
    models = evidence.provenance.settings.get("model_ids", ())
    for file in [file for file in results.posteriors(2) if file.provenance.model_id in models][:1]:
        with PosteriorFile(file.path) as posterior:
            if np.array_equal(_at(posterior, "id", best["row"]), best["id"]):
                columns |= _posterior_columns(results, file, posterior, best["row"])
    return TextTable(evidence.path.name, list(columns), list(zip(*columns.values(), strict=True)))


def _posterior_columns(
    results: ResultSet, file: ResultFile, posterior: PosteriorFile, rows: Array
) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for c in posterior.numbers:
        names = (results.estimate, "lo68", "hi68")
        columns |= _interval_column(c, [_at(posterior, f"z{c}_{name}", rows) for name in names])
    if results.truth:
        truths = results.truth.match_posterior(file, posterior)
        known = (truths(row, row + 1).redshift[0] for row in map(int, rows))
        columns["true redshifts"] = [
            ", ".join(f"{z:.3f}" for z in zs[np.isfinite(zs)]) or "-" for zs in known
        ]
    for name in posterior.carried:
        columns[f"{name} (catalogue)"] = [id_text(value) for value in _at(posterior, name, rows)]
    return columns


def _interval_column(c: int, values: Sequence[Iterable[float]]) -> dict[str, list[str]]:
    """From constituent c's estimates, lower limits and upper limits."""
    cells = (
        "-" if np.isnan(z) else f"{z:.3f} ({low:.3f} to {high:.3f})"
        for z, low, high in zip(*values, strict=True)
    )
    return {f"z{c} (68% interval)": list(cells)}


def _at(posterior: PosteriorFile, name: str, rows: Array) -> Array:
    parts = [posterior.column(name, row, row + 1) for row in map(int, rows)]
    return np.concatenate([posterior.column(name, 0, 0), *parts])


def concerns(results: ResultSet, flags: FlagCounts) -> Iterator[str]:
    """What a reader should know before trusting the results."""
    models = {file.provenance.model_id for file in results.find(Format.MODEL)}
    for file, counts in flags.items():
        if models and file.provenance.model_id not in models:
            yield f"{file.path.name} was not made with the model in this report."
        is_evidence = file.provenance.format in EVIDENCE_FORMATS
        for flag, meaning in MEANINGS.items():
            # A blend is a poor single, so where there is an evidence table, it alone judges the fits.
            judge = flag == Flag.POOR_FIT and bool(results.find(*EVIDENCE_FORMATS))
            if "pz" in file.provenance.settings:  # from `reduce`, whose two files have the same flags
                judge = bool(results.find(Format.REDSHIFTS))
            if is_evidence != judge:
                continue
            count, total = counts[str(flag.name)], counts[ALL]
            if count > (0 if flag & NOT_FITTED else COMMON_FLAG * total):
                yield f"{count:,} of the {total:,} sources in {file.path.name} have {flag.name}: {meaning}."
        if results.truth and not is_evidence:
            yield from _calibration_concerns(results, file)


def _calibration_concerns(results: ResultSet, file: ResultFile) -> Iterator[str]:
    """Only the sample that the file's hypothesis is true of is judged."""
    if file.provenance.format == Format.POSTERIOR:
        names = ["constituents"] if file.constituents > 1 else ["singles"]
    else:
        names = ["all"]
    for name, tally in results.evaluation(file).samples.items():
        distance = max(tally.pit.ks_distance(), tally.credibility.ks_distance())
        if name in names and distance > max(POOR_CALIBRATION, 2 / np.sqrt(len(tally))):
            yield f"The posteriors in {file.path.name} are poorly calibrated ({name}: KS {distance:.2f})."
