"""Finding the columns of ids and of true redshifts."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from blendz_gmm.catalogue.discovery.columns import ERROR_LIKE, Columns, Error, Ref, listing
from blendz_gmm.catalogue.discovery.families import is_small
from blendz_gmm.catalogue.discovery.names import REDSHIFT_LIKE
from blendz_gmm.catalogue.options import Settings
from blendz_gmm.catalogue.presets import Preset
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.limits import MAX_CONSTITUENTS

# fmt: off
IDS = (
    "id", "objectid", "object_id", "ls_id", "targetid", "objid", "obj_id", "coadd_object_id", "source_id",
    "sourceid", "cataid", "uberid", "galaxy_id", "galid", "number", "ident", "name",
)
# fmt: on
_LEGACY_ID = ("release", "brickid", "objid")  # objid alone repeats from brick to brick
_SPECTROSCOPIC = re.compile(
    r"(z|redshift)[_ -]?(spec|true)|(spec|true)[_ -]?(z|redshift)|specz_redshift|zs|zsp", re.IGNORECASE
)


_ABOUT_REDSHIFT = re.compile(
    "flag|qual|conf|warn|min|max|low|high|odds|chi|risk|prob|mag|flux", re.IGNORECASE
)
_POSITIONS = (
    *("coord_ra coord_dec", "ra dec", "raj2000 dej2000", "raj2000 decj2000", "alpha_j2000 delta_j2000"),
    *("alphawin_j2000 deltawin_j2000", "right_ascension declination", "ra_deg dec_deg", "ra_icrs de_icrs"),
    *("ra decl", "coord_ra coord_decl", "ra_j2000 dec_j2000", "alpha delta", "target_ra target_dec"),
)


def find_ids(columns: Columns, settings: Settings, preset: Preset | None) -> tuple[str, ...]:
    """The columns that make up the id; none if rows are to be numbered."""
    names: Sequence[str] = settings.get("id_column", ())
    if names == ("none",) and not columns.find("none"):
        return ()
    if not names and (found := columns.first([*(preset.ids if preset else ()), *IDS])):
        in_bricks = found.lower() == "objid" and columns.find("brickid")
        names = [name for name in _LEGACY_ID if columns.find(name)] if in_bricks else [found]
    if not names and not any(columns[name].problem for name in columns.table.index):
        names = columns.table.index
    return tuple(columns.require(name, "Name the ids with --id-column.") for name in names)


def find_redshifts(
    columns: Columns, settings: Settings, preset: Preset | None, bands: Collection[str], *, needed: bool
) -> tuple[Ref, ...]:
    """The true redshift of each constituent. `bands` are the columns that hold photometry.

    A config file serves both training and inference, so unless redshifts are `needed`, a named column
    may be absent.
    """
    remedy = "Name the true redshifts with --redshift-column."
    names = settings.get("redshift_column") or _usual_redshifts(columns, preset, bands, needed)
    if not names or not (needed or any(columns.find(name.split("[")[0]) for name in names)):
        return ()
    refs = _elements(columns, names, remedy)
    if len(refs) > MAX_CONSTITUENTS:
        raise GmmzError(
            f"{columns.name} has {len(refs)} redshifts a row; the limit is {MAX_CONSTITUENTS}.\n{remedy}"
        )
    return refs


def _elements(columns: Columns, names: Sequence[str], remedy: str) -> tuple[Ref, ...]:
    found = columns.find(names[0])
    if len(names) == 1 and found and len(columns[found].shape) == 1:
        return tuple(Ref(found, index) for index in range(columns[found].shape[0]))
    return tuple(columns.ref(name, remedy) for name in names)


def _usual_redshifts(
    columns: Columns, preset: Preset | None, bands: Collection[str], needed: bool
) -> list[str]:
    numbered = [columns.find(f"redshift_{number}") for number in range(1, MAX_CONSTITUENTS + 1)]
    if numbered[0] and numbered[1]:
        return [name for name in numbered if name]
    if name := columns.first([*(preset.redshifts if preset else ()), "redshift", "redshift_1"]):
        return [name]
    candidates = sorted(name for name in columns if _SPECTROSCOPIC.fullmatch(name))
    if len(candidates) > 1 and needed:
        message = (
            f"{columns.name} has several redshifts: {listing(candidates)}. Pick one with --redshift-column."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    if candidates:
        return candidates if len(candidates) == 1 else []
    for name in columns:
        usable = name not in bands and not columns[name].shape and not columns[name].problem
        if name.lower() == "z" and usable and is_small(columns, Ref(name)):
            return [name]
    return []


def redshift_candidates(columns: Columns, bands: Collection[str]) -> tuple[str, ...]:
    """Columns whose names and values might be redshifts, the spectroscopic first."""
    names = [
        name
        for name in columns
        if REDSHIFT_LIKE.search(name) or re.search(r"(?i)(?<![a-z])z(?![a-z])", name)
        if name not in bands and not columns[name].shape and not ERROR_LIKE.search(name)
        if name not in columns.error_columns and not _ABOUT_REDSHIFT.search(name)
        if REDSHIFT_LIKE.search(name) or not columns.find(re.sub(r"(?i)(?<![a-z])z(?![a-z])", "r", name))
    ][:200]
    columns.fetch(names)
    fractional = (name for name in names if (np.modf(columns.peek(Ref(name)))[0] > 0).any())
    found = [name for name in fractional if is_small(columns, Ref(name))]
    return tuple(sorted(found, key=lambda name: ("spec" not in name.lower(), "phot" in name.lower())))


def find_redshift_errors(columns: Columns, settings: Settings, redshifts: Sequence[Ref]) -> tuple[Error, ...]:
    """The error of each redshift, or none."""
    remedy = "Give --redshift-error-column one column for each redshift."
    if redshifts and "redshift_error_column" in settings:
        refs = _elements(columns, settings["redshift_error_column"], remedy)
        if len(refs) != len(redshifts):
            raise GmmzError(
                f"{columns.name} has {len(redshifts)} redshifts but {len(refs)} errors.\n{remedy}"
            )
        return tuple(map(Error, refs))
    errors = [columns.errors.get(ref.column) for ref in redshifts]
    found = [
        Error(Ref(e.ref.column, ref.element), e.kind) for e, ref in zip(errors, redshifts, strict=True) if e
    ]
    return tuple(found) if len(found) == len(redshifts) else ()


def find_positions(columns: Columns) -> tuple[str, ...]:
    """The right ascension and the declination, if both are there as plain columns."""
    for pair in _POSITIONS:
        names = tuple(filter(None, map(columns.find, pair.split())))
        if len(names) == 2 and not any(columns[name].shape or columns[name].problem for name in names):
            return names
    return ()
