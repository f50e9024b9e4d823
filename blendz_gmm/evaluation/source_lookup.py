"""Finding the rows of the sources that a figure or the report shows."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from blendz_gmm.arrays import Array, row_ranges
from blendz_gmm.catalogue.id_index import id_text
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.evaluation.result_set import ResultSet
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.registry import EVIDENCE_FORMATS
from blendz_gmm.results.result_file import MissingInput, ResultFile
from blendz_gmm.results.table_file import TableFile


def likeliest_blends(file: ResultFile, count: int) -> dict[str, Array]:
    """The evidence table's columns, and `row`, for the well-fitted sources most likely to be blends."""
    best: dict[str, Array] = {}
    with TableFile(file.path, *EVIDENCE_FORMATS) as table:
        for start, stop in row_ranges(table.n_rows):
            chunk = table.read(["id", "ln_bayes", "p_blend", "flags"], start, stop)
            chunk["row"] = start + np.arange(len(chunk["id"]))
            good = np.isfinite(chunk["p_blend"]) & ((chunk["flags"] & (NOT_FITTED | Flag.POOR_FIT)) == 0)
            best = {name: np.r_[best.get(name, values[:0]), values[good]] for name, values in chunk.items()}
            order = np.lexsort((-best["ln_bayes"], -best["p_blend"]))[:count]
            best = {name: values[order] for name, values in best.items()}
    return best


def blended_file(results: ResultSet) -> ResultFile:
    files = results.posteriors(2)
    if not any(file.named for file in files):
        files = [file for file in files if file.constituents == 2] or files
    return results.take_one(files, "blended posterior")


def blend_row(results: ResultSet, file: ResultFile, posterior: PosteriorFile) -> int:
    """The row asked for, or else that of the likeliest blend, or else of the first source."""
    if len(results.ids) + len(results.rows) > 1:
        raise GmmzError("This figure shows one source.\nGive one --id or --row.")
    if rows := chosen_rows(posterior, results.ids, results.rows):
        return rows[0]
    for evidence in [other for other in results.find(*EVIDENCE_FORMATS) if other.same_catalogue(file)][:1]:
        results.used.add(evidence)
        best = likeliest_blends(evidence, 1)
        for row, name in zip(best["row"].tolist(), best["id"], strict=True):
            aligned = evidence.provenance.results["sources"] == posterior.n_rows
            if aligned and posterior.column("id", row, row + 1)[0] == name:
                return chosen_rows(posterior, (), [row])[0]
            return chosen_rows(posterior, [id_text(name)], ())[0]  # one of the files is a shard
    return first_fitted(posterior, 1)[0]


def chosen_rows(posterior: PosteriorFile | TableFile, ids: Sequence[str], rows: Sequence[int]) -> list[int]:
    chosen = [*(_row_of(posterior, name) for name in ids), *rows]
    for row in chosen:
        if row >= posterior.n_rows:
            raise GmmzError(
                f"{posterior.path} has no row {row}.\nIts {posterior.n_rows:,} rows count from 0."
            )
        if flags := int(posterior.column("flags", row, row + 1)[0]) & NOT_FITTED:
            source = f"{source_title(posterior, row)} of {posterior.path}"
            raise GmmzError(f"{source} was not fitted ({Flag(flags).name}).\nGive another --id.")
    return chosen


def _row_of(posterior: PosteriorFile | TableFile, name: str) -> int:
    rows: list[int] = []
    for start, stop in row_ranges(posterior.n_rows):
        texts = posterior.column("id", start, stop).astype("S")
        rows += (start + np.flatnonzero(texts == name.encode(errors="replace"))).tolist()
    if not rows:
        examples = ", ".join(map(id_text, posterior.column("id", 0, 3)))
        raise GmmzError(f"{posterior.path} has no source with the id {name}.\nIts ids begin {examples}.")
    if rows[1:]:
        message = (
            f"{len(rows):,} sources of {posterior.path} have the id {name}, and the first is drawn. "
            f"For another, give --row {' or '.join(map(str, rows[1:4]))}."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return rows[0]


def source_title(posterior: PosteriorFile | TableFile, row: int) -> str:
    return f"Source {id_text(posterior.column('id', row, row + 1)[0])} (row {row})"


def first_fitted(posterior: PosteriorFile | TableFile, count: int) -> list[int]:
    for start, stop in row_ranges(posterior.n_rows):
        fitted = np.flatnonzero((posterior.column("flags", start, stop) & NOT_FITTED) == 0)
        if len(fitted):
            return [start + int(row) for row in fitted[:count]]
    raise MissingInput(f"{posterior.path} has no fitted source.\nSee why with gmmz inspect.")
