"""`gmmz inspect`."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.cli.catalogue_options import catalogue_argument, catalogue_options
from blendz_gmm.cli.idle_options import READING_OPTIONS, refuse_typed
from blendz_gmm.cli.options import Command, quiet_option, say
from blendz_gmm.flags import MEANINGS

if TYPE_CHECKING:
    from blendz_gmm.pipeline.inspect import BandSummary, CatalogueSummary, FileSummary

_WIDTH = 110
_LONGEST_LIST = 40


@click.command(
    cls=Command,
    usual="preset bands table id_column redshift_column flux_column "
    "mag_column error_column flux_unit zero_point shapes",
)
@catalogue_argument
@quiet_option
@catalogue_options
def command(catalogue: tuple[Path, ...], reading: CatalogueOptions, quiet: bool) -> None:
    """Show how a catalogue would be read, or describe a file that gmmz wrote.

    For a catalogue: the columns, units and depth of each band, and how many sources are undetected or
    unobserved in it. Every command reads a catalogue this way, given the same options.

    \b
    Example:
      gmmz inspect survey.fits
      gmmz inspect survey.fits spectra.fits
      gmmz inspect sdss.fits --preset sdss
      gmmz inspect model.hdf5
    """
    from blendz_gmm.evaluation.text_tables import printable
    from blendz_gmm.pipeline.inspect import CatalogueSummary, run_inspect

    summaries = run_inspect(catalogue, reading=reading)
    if not isinstance(summaries[-1], CatalogueSummary):
        refuse_typed(READING_OPTIONS, "on a file that is not a catalogue")
    pages = (_catalogue_lines(s) if isinstance(s, CatalogueSummary) else _file_lines(s) for s in summaries)
    say("\n\n".join("\n".join(map(printable, lines)) for lines in pages), quiet)


def _catalogue_lines(summary: CatalogueSummary) -> Iterator[str]:
    from blendz_gmm.catalogue.conversion.to_nanojansky import is_dereddened

    catalogue = summary.catalogue
    table, plan = catalogue.tables[0]
    where = f"{len(catalogue.paths):,} files" if len(catalogue.paths) > 1 else table.location
    number = ("HDU " if table.format == "FITS" else "table ") if where.isdigit() else ""
    kind = table.format + (f" ({number}{where})" if where else "")
    yield f"{catalogue.name}: {kind}, {catalogue.n_rows:,} rows, {len(catalogue.bands)} bands"
    if summary.rows_read < catalogue.n_rows:
        yield f"The figures below are for {summary.rows_read:,} rows spread through it."
    repeats = f"; {summary.repeated_ids:,} are repeats" if summary.repeated_ids else ""
    id_type = "text" if catalogue.id_dtype.kind == "S" else catalogue.id_dtype.name
    yield (
        f"  id: {', '.join(plan.ids)} ({id_type}){repeats}"
        if plan.ids
        else "  id: none; rows are numbered from 0"
    )
    yield f"  redshift: {_redshift_text(summary)}"
    if plan.covariance:
        yield from _wrapped("covariances", ", ".join(catalogue.reading["covariance"]))
    if plan.shapes:
        yield from _wrapped("shapes", ", ".join(str(ref) for refs in plan.shapes.values() for ref in refs))
    if not any(band.recipe.dust for band in summary.bands):
        done = all(is_dereddened(band.recipe.measurement.value.column) for band in summary.bands)
        yield f"  dust: {'corrected by the survey' if done else 'not corrected'}"
    if plan.flag_columns:
        yield from _wrapped("unobserved where set", ", ".join(plan.flag_columns))
    yield ""
    yield from _aligned([_band_row(band, known_unit=bool(catalogue.flux_unit)) for band in summary.bands])
    yield ""
    for flag, count in summary.flags.items():
        if count:
            yield f"  {flag.name}: {count:,} ({count / summary.rows_read:.1%}); {MEANINGS[flag]}"
    if not any(summary.flags.values()):
        yield "  No row is flagged."
    if not catalogue.flux_unit:
        yield "  The flux unit is unknown. Give --flux-unit or --zero-point, so that models carry over."
    if len(catalogue.bands) == 1:
        yield "  There is only one band. Redshifts need colours."
    for name, text, _ in catalogue.unread:
        yield from (
            _wrapped("Not read" + f" from {name}" * (len(catalogue.unread) > 1), f"{text}.") if text else ()
        )


def _redshift_text(summary: CatalogueSummary) -> str:
    reading = summary.catalogue.reading
    if not reading["redshift"]:
        return f"none, so it cannot be trained on. {summary.catalogue.redshift_advice}"
    text = ", ".join(reading["redshift"])
    text += f" (errors: {', '.join(reading['redshift_error'])})" if reading["redshift_error"] else ""
    text += f"; usable in {summary.with_redshift:,} rows"
    if summary.redshifts:
        low, median, high = summary.redshifts
        text += f", from {low:.3g} to {high:.3g}, median {median:.3g}"
    return text


def _band_row(band: BandSummary, *, known_unit: bool) -> dict[str, str]:
    from blendz_gmm.photometry import magnitude_of_flux

    def brightness(flux: float) -> str:
        if known_unit:
            return f"{magnitude_of_flux(flux):.2f}" if flux > 0 else "-"
        return "-" if math.isnan(flux) else f"{flux:.3g}"

    measurement, system = band.recipe.measurement, " AB" if known_unit else ""
    error = measurement.error
    return {
        "band": measurement.band,
        "column": str(measurement.value),
        "error": f"{error.ref}" + ("" if error.kind == "sigma" else f" ({error.kind})") if error else "",
        "unit": band.recipe.unit,
        "dust": str(band.recipe.dust or ""),
        f"median{system}": brightness(band.flux),
        f"5-sigma depth{system}": brightness(5 * band.error),
        "undetected": f"{band.undetected:,}",
        "unobserved": f"{band.unobserved:,}",
    }


def _aligned(rows: Sequence[Mapping[str, str]]) -> list[str]:
    """A table whose last four columns are numbers. Empty columns are left out."""
    from blendz_gmm.evaluation.text_tables import TextTable, printable

    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    cells = [[printable(row[title]) for title in titles] for row in rows]
    return str(TextTable("", titles, cells, len(titles) - 4)).split("\n")


def _file_lines(summary: FileSummary) -> Iterator[str]:
    record = summary.provenance
    yield f"{summary.path}: {record.kind} file, written by gmmz {record.gmmz_version}"
    origin = {
        "command": record.command,
        "seed": str(record.seed),
        "model": record.model_id,
        "catalogue": record.catalogue + (f" ({record.catalogue_id})" if record.catalogue_id else ""),
    }
    settings = dict(record.settings)
    bands = (settings.pop("reading", None) or {}).get("bands", {})
    columns = [f"{entry.get('flux') or entry.get('mag')} ({entry.get('unit')})" for entry in bands.values()]
    details = {
        "read from": columns,
        "settings": settings,
        "results": record.results,
        "holds": summary.contents,
    }
    for name, value in {**summary.facts, **origin, **details}.items():
        if value or value == 0:
            yield from _wrapped(name, ", ".join(value) if name == "holds" else _text(value))


def _text(value: Any, nested: bool = False) -> str:
    if isinstance(value, Mapping):
        text = ", ".join(f"{key}={_text(entry, True)}" for key, entry in value.items() if entry is not None)
    elif isinstance(value, list | tuple):
        long = len(value) > _LONGEST_LIST or (len(value) > 5 and not isinstance(value[0], str))
        text = f"{len(value)} values" if long else ", ".join(_text(entry, True) for entry in value)
    else:
        return (
            f"{value:.6g}"
            if isinstance(value, float)
            else f"{value:,}"
            if type(value) is int and not nested
            else str(value)
        )
    return f"({text})" if nested else text


def _wrapped(name: str, text: str) -> list[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=f"  {name}: ",
        subsequent_indent="      ",
        break_long_words=False,
        break_on_hyphens=False,
    )
