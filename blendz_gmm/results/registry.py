"""What gmmz writes: its formats, and where each array is in a posterior file. See docs/files.md."""

from __future__ import annotations

import enum
import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")

PREFIX = "gmmz-"


class Format(enum.StrEnum):
    """The `format` in a file's header, in the order of a reduction's steps."""

    SIMULATION = "gmmz-simulation"
    CROSSVAL = "gmmz-crossval"
    MODEL = "gmmz-model"
    SUSPECTS = "gmmz-suspects"
    POSTERIOR = "gmmz-posterior"
    BLEND_AWARE = "gmmz-blend-aware"
    EVIDENCE = "gmmz-evidence"
    REDSHIFTS = "gmmz-redshifts"
    DENSITY_RATIO = "gmmz-densityratio"
    NZ = "gmmz-nz"
    TOMOGRAPHY = "gmmz-tomography"
    REALISATIONS = "gmmz-realisations"
    BINS = "gmmz-bins"
    COMPACT = "gmmz-compact"
    SCORES = "gmmz-scores"


#: The version of each format that this release writes, and the newest that it reads.
FORMAT_VERSIONS: dict[str, int] = {
    **dict.fromkeys(Format, 1),
    **dict.fromkeys((Format.POSTERIOR, Format.BLEND_AWARE, Format.EVIDENCE, Format.TOMOGRAPHY), 2),
    Format.MODEL: 3,
}
#: The formats that hold a p(z) for each source, on a grid.
PDF_FORMATS = (Format.POSTERIOR, Format.BLEND_AWARE)
#: The formats that hold a redshift for each source.
REDSHIFT_FORMATS = (*PDF_FORMATS, Format.REDSHIFTS)
#: The tables that have each source's odds of being a blend.
EVIDENCE_FORMATS = (Format.EVIDENCE, Format.REDSHIFTS)
#: The formats that describe the inferred catalogue, rather than the training set.
SURVEY_FORMATS = (*PDF_FORMATS, *EVIDENCE_FORMATS, Format.DENSITY_RATIO, Format.NZ, Format.COMPACT)


def kind_of(*formats: str) -> str:
    """What messages call a file of any of `formats`."""
    formats = formats[:-1] if formats in (EVIDENCE_FORMATS, REDSHIFT_FORMATS) else formats
    return " or ".join(name.removeprefix(PREFIX) for name in formats) if 0 < len(formats) < 3 else "result"


# qp fixes the groups meta, data and ancil.
GRID = "meta/xvals"
PDF_TYPE = "meta/pdf_name"
PDF = "data/yvals"
SAMPLE_Z, SAMPLE_WEIGHT, SAMPLE_FLUX = "samples/z", "samples/weight", "samples/flux"
#: What a compact file has in place of `PDF`.
GAUSSIANS = {name: f"data/{name}" for name in ("weights", "means", "stds")}
_COLUMNS = "ancil/"
_PATHS = {"pdf": PDF, "sample_z": SAMPLE_Z, "sample_weight": SAMPLE_WEIGHT, "sample_flux": SAMPLE_FLUX}
_PATHS |= GAUSSIANS


def column_path(name: str) -> str:
    """Where a column such as `id` or `zmean` is."""
    return _COLUMNS + name


def pdf_path(constituent: int | None = None, parameter: str = "pdf") -> str:
    """Where the main p(z) is, or a constituent's. A compact file has its Gaussians' parameters."""
    if constituent:
        return f"constituents/{parameter}_{constituent}"
    return PDF if parameter == "pdf" else GAUSSIANS[parameter]


def column_names(paths: Iterable[str]) -> list[str]:
    """The names of the columns among `paths`."""
    return [path.removeprefix(_COLUMNS) for path in paths if path.startswith(_COLUMNS)]


def columns_by_path(columns: Mapping[str, T]) -> dict[str, T]:
    """`columns` under their paths, whatever their names."""
    return {column_path(name): values for name, values in columns.items()}


def by_path(results: Mapping[str, T]) -> dict[str, T]:
    """What an engine's `run` returns, under its paths. All but the p(z) and the samples are columns."""

    def path(name: str) -> str:
        own = re.fullmatch(r"pdf_(\d+)", name)
        return pdf_path(int(own[1])) if own else _PATHS.get(name, column_path(name))

    return {path(name): values for name, values in results.items()}
