"""The columns of sizes, ellipticities and third moments, and their conversion to `Photometry.shapes`."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from blendz_gmm.arrays import FloatArray
from blendz_gmm.catalogue.conversion.recipes import Values
from blendz_gmm.catalogue.discovery.columns import Columns, Ref, listing
from blendz_gmm.catalogue.options import SHAPE_OPTIONS, Settings, flag
from blendz_gmm.catalogue.presets import Preset, load_preset, preset_names
from blendz_gmm.errors import GmmzError, GmmzWarning

#: The columns to read, by the name of the option that gives them. The rest are found beside those.
ShapeColumns = dict[str, tuple[Ref, ...]]

_PLAIN = {"size_column": "size", "elongation_column": "elongation", "psf_size_column": "psf_size"}
_OF_THE_SOURCE = {"size_column", "elongation_column", "moment_columns"}
_SIZE_LIKE = re.compile(
    r"(\w_)?(flux_radius|fwhm(_image|_world)?|r_?half|half_?light_?radius|r50|reff)(_\w)?", re.IGNORECASE
)
#: Positive values that stand for no measurement.
_MARKERS = (99.0, 999.0, 9999.0)
#: A standardised third moment beyond this is a marker too.
_MOST_SKEW = 9.0
#: Rubin's names for the third moments, without the band, and the key of those columns.
THIRD_NAMES, THIRD = tuple(f"hsm_moments_{powers}" for powers in ("30", "21", "12", "03")), "third_moments"
#: A pattern for the first column of second moments, and the flag that says that they failed.
_FAILED = (("(.*_)ixx", r"\1i_flag"), ("(.*_)ixxPSF", r"\1iPSF_flag"), ("(.*shape_)(xx|shape11)", r"\1flag"))


def find_shapes(
    columns: Columns, settings: Settings, preset: Preset | None, trained: Mapping[str, Sequence[str]]
) -> ShapeColumns:
    """The columns that the options name, or that --shapes finds, or else that the model was `trained` on."""
    if settings.get("shapes") is False:
        return {}
    with_third = THIRD in trained if trained else settings.get("shapes")
    trained = {option: names for option, names in trained.items() if option in SHAPE_OPTIONS}
    named = _named(settings)
    found = {
        option: tuple(columns.ref(name, f"Correct {flag(option)}.") for name in names)
        for option, names in named.items()
    }
    if not found.keys() & _OF_THE_SOURCE:
        found = (_usual(columns, preset) if settings.get("shapes") else _as_trained(columns, trained)) | found
    elif "moment_columns" not in found and "moment_columns" not in trained:
        found = _as_trained(columns, {k: names for k, names in trained.items() if k not in found}) | found
    if named and not found.keys() & _OF_THE_SOURCE:
        raise GmmzError(
            f"{flag(next(iter(named)))} needs the sources' sizes.\nGive --size-column or --moment-columns."
        )
    if not found.keys() & _OF_THE_SOURCE:
        return {}
    found |= _failure_flags(columns, found) | (_third_moments(columns, found) if with_third else {})
    if trained and with_third and THIRD not in found:
        message = (
            f"{columns.name} lacks the third moments that the model learnt, such as i_{THIRD_NAMES[0]} "
            "beside i_ixx, so fewer blends will be found."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return found


def shape_candidates(columns: Columns, preset: Preset | None) -> tuple[str, ...]:
    """The columns that --shapes would read for the sources themselves, or else some that look like sizes."""
    with contextlib.suppress(GmmzError):
        usual = _usual(columns, preset)
        return tuple(str(ref) for option, refs in usual.items() if option in _OF_THE_SOURCE for ref in refs)
    return tuple(name for name in columns if _SIZE_LIKE.fullmatch(name))[:3]


def flag_columns(found: ShapeColumns) -> list[str]:
    """Those of the columns that are switches."""
    return [ref.column for key, refs in found.items() if key.endswith("_flags") for ref in refs]


def _failure_flags(columns: Columns, found: ShapeColumns) -> ShapeColumns:
    wanted = {
        f"{option}_flags": [match.expand(name)]
        for option in ("moment_columns", "psf_moment_columns")
        for pattern, name in _FAILED
        if option in found and (match := re.fullmatch(pattern, str(found[option][0]), re.IGNORECASE))
    }
    return _present(columns, wanted)


def _third_moments(columns: Columns, found: ShapeColumns) -> ShapeColumns:
    """They need the major axis, from the second moments of their band or else from `position_angle`."""
    match = re.fullmatch("(.*)ixx", str(found.get("moment_columns", [""])[0]), re.IGNORECASE)
    band = match[1] if match else ""
    needed = {THIRD: [band + name for name in THIRD_NAMES]}
    needed |= {} if "moment_columns" in found else {"angle": ["position_angle"]}
    if len(present := _present(columns, needed)) < len(needed):
        return {}
    optional = {
        "psf_third_moments": [band + name.replace("moments", "momentsPsf") for name in THIRD_NAMES],
        "third_moments_flags": [band + "hsm_moments_flag"],
        "psf_third_moments_flags": [band + "hsm_momentsPsf_flag"],
    }
    return present | _present(columns, optional)


def _named(settings: Settings) -> dict[str, tuple[str, ...]]:
    values = {option: settings[option] for option in SHAPE_OPTIONS if option in settings}
    return {option: (names,) if isinstance(names, str) else names for option, names in values.items()}


def _present(columns: Columns, wanted: Mapping[str, Sequence[str]]) -> ShapeColumns:
    found = {}
    for option, names in wanted.items():
        with contextlib.suppress(GmmzError):
            if all(columns.find(name) or columns.find(name.partition("[")[0]) for name in names):
                found[option] = tuple(columns.ref(name, "") for name in names)
    return found


def _usual(columns: Columns, preset: Preset | None) -> ShapeColumns:
    presets = [preset] if preset else map(load_preset, preset_names())
    choices = [*(_named(choice) for each in presets for choice in each.shapes), _named(_PLAIN)]
    for choice in choices:
        if (found := _present(columns, choice)).keys() & _OF_THE_SOURCE:
            return found
    sought = listing([next(iter(choice.values()))[0] for choice in choices], 12)
    raise GmmzError(
        f"--shapes looks for {sought}, but {columns.name} has none of them.\n"
        "Name the columns with --size-column and --elongation-column, or with --moment-columns."
    )


def _as_trained(columns: Columns, trained: Mapping[str, Sequence[str]]) -> ShapeColumns:
    found = _present(columns, trained)
    if absent := [option for option in trained if option not in found]:
        message = (
            f"{columns.name} lacks {listing([name for option in absent for name in trained[option]])}, "
            "which the model's shapes were learnt from, so that is left out. Name the column with "
            f"{flag(absent[0])}, or give --no-shapes."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return found


def read_shapes(found: ShapeColumns, values: Values, size: int) -> FloatArray:
    """A row of `Photometry.shapes` for each source. From second moments, a size is sqrt((xx + yy) / 2)."""

    def read(key: str, count: int = 1) -> FloatArray:
        """The columns of `key`, with NaN where they are absent or flagged."""
        if key not in found:
            return np.full((count, size), np.nan)
        failed = sum(values(ref) > 0 for ref in found.get(f"{key}_flags", ()))
        return np.where(failed, np.nan, [values(ref) for ref in found[key]])

    def positive(option: str) -> FloatArray:
        (column,) = read(option)
        return np.where(np.isfinite(column) & (column > 0) & ~np.isin(column, _MARKERS), column, np.nan)

    def moments(option: str) -> tuple[FloatArray, FloatArray]:
        """size^2, and size^2 times the ellipticity as a complex number."""
        xx, yy, xy = read(option)
        sound = np.where((xx > 0) & (xx * yy > xy**2) & np.isfinite(xx + yy), 1.0, np.nan)
        return sound * (xx + yy) / 2, sound * ((xx - yy) / 2 + 1j * xy)

    with np.errstate(all="ignore"):
        own, ratio, psf = positive("size_column"), positive("elongation_column"), positive("psf_size_column")
        ellipticity = abs(np.tanh(np.log(ratio)))  # the same for a / b as for b / a
        angle = np.radians(read("angle")[0])
        of_psf: FloatArray = np.zeros(size)
        if "psf_moment_columns" in found:
            squared, of_psf = moments("psf_moment_columns")
            psf = np.sqrt(squared)
        if "moment_columns" in found:
            squared, stretched = moments("moment_columns")
            stretched = stretched - np.nan_to_num(of_psf)
            own, ellipticity, angle = np.sqrt(squared), abs(stretched) / squared, np.angle(stretched) / 2
        third, of_psf = (
            np.where(abs(each) < _MOST_SKEW, each, np.nan)
            for each in (read(THIRD, 4), read(f"psf_{THIRD}", 4))
        )
        # Third moments add under convolution, but each is in units of its own image's size.
        third -= np.nan_to_num(of_psf * np.fmin(psf / own, 1.0) ** 3)
    return np.column_stack([own, ellipticity, psf, np.where(np.isinf(angle), np.nan, angle), *third])
