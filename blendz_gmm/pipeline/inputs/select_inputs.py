"""The posterior files that `select` compares, and the checks that they belong together."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from blendz_gmm.arrays import Array, IntArray, row_ranges
from blendz_gmm.catalogue.options import flag
from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.catalogue.sampling import by_run, least_hashed
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.inference.evidences import EVIDENCE_COLUMNS, LABEL_COLUMNS, Evidences
from blendz_gmm.pipeline.executors.chunks import rows_in_memory
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions, check_prior_column
from blendz_gmm.pipeline.inputs.labels import Labels
from blendz_gmm.results.calibration_record import conditions_of
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.registry import column_path
from blendz_gmm.results.run import differences

_TABLE_ROWS = 65_536
#: The priors are fitted to this many sources, which fix a fraction far better than any model does.
_SAMPLE_ROWS = 200_000
_KINDS = ("single", "blended", "triple")


class Hypotheses:
    """Posteriors of the same sources as one, two and perhaps three galaxies. They are `Odds`."""

    def __init__(self, files: Sequence[PosteriorFile], options: BlendOptions) -> None:
        self.files, self.single = files, files[0]
        self.name, self.n_rows = str(self.single.path), self.single.n_rows
        self._check_order()
        for other in files[1:]:
            self._check_same_sources(other)
            self._check_same_likelihood(other)
        for name in ("correlation", "physical_pairs"):
            if files[2:] and files[1].provenance.settings.get(name):
                raise GmmzError(
                    f"{files[1].path} was made with {flag(name)}, which the triples of {files[2].path} "
                    "cannot have, so their priors do not match.\n"
                    f"Run gmmz infer --blended again without {flag(name)}, or leave the triples out."
                )
        self._with_flux = options.calibrated
        self.selection_band: str | None = self.single.provenance.settings.get("selection_band")
        #: Whether the catalogue's selection in brightness is allowed for.
        self.any_depth = not options.ignore_depth and self._allows_for_depth(settled=bool(options.stored))
        self.conditions = conditions_of(self.single.provenance, files[1].provenance, self.any_depth)
        #: Reads each source's own prior.
        self.column = _prior_column(self, options.column, options) if options.column else lambda *rows: None

    def chunks(self, row_bytes: int = 1) -> Iterator[tuple[int, int]]:
        return row_ranges(self.single.n_rows, min(_TABLE_ROWS, rows_in_memory(row_bytes)))

    def evidences(self, start: int, stop: int) -> Evidences:
        names = [*EVIDENCE_COLUMNS, *(LABEL_COLUMNS if self._with_flux else ())]
        results = [
            {name: file.column(name, start, stop) for name in names if _all_have(name, [file])}
            for file in self.files
        ]
        pair = self.files[1]
        reference = pair.bands.index(pair.reference_band) if self._with_flux else None
        return Evidences.of(results, self.any_depth, reference)

    def sample(self) -> tuple[Evidences, Array | None]:
        ids = ((np.arange(*run), self.single.column("id", *run)) for run in self.chunks())
        rows, _ = least_hashed(ids, _SAMPLE_ROWS)
        spans = list(by_run(np.sort(rows), self.chunks())) or [(0, 0, rows)]
        order = np.argsort(np.argsort(rows))
        evidences = Evidences.join([self.evidences(start, stop)[own] for start, stop, own in spans])
        priors = [values[own] for *span, own in spans if (values := self.column(*span)) is not None]
        return evidences[order], np.ma.concatenate(priors)[order] if priors else None

    def labelled(self, labels: Labels) -> Iterator[tuple[IntArray, Evidences]]:
        for run in self.chunks():
            rows, places = labels.find(self.single.column("id", *run))
            yield places, self.evidences(*run)[rows]

    def _allows_for_depth(self, *, settled: bool) -> bool:
        """Whether the files can; a warning says why not. `settled` priors need no brightnesses."""
        single, band = self.single, self.selection_band
        if not _all_have("ln_brightness_evidence", self.files):
            cause, remedy = "were made by an earlier gmmz", "Run gmmz infer again"
        elif any(file.provenance.settings["selection_band"] != band for file in self.files):
            cause, remedy = "have different selection bands", "Give gmmz infer one --selection-band"
        elif single.provenance.results.get("unobserved", {}).get(band, 0) > single.n_rows / 2 and not settled:
            cause, remedy = f"mostly lack the selection band, {band}", "Give gmmz infer another"
        else:
            return True
        message = (
            f"{single.path} and {self.files[1].path} {cause}, so p_blend and the blend fraction hold only "
            f"if the catalogue has the training set's depth. {remedy} to allow for any depth."
        )
        warnings.warn(message, GmmzWarning, stacklevel=4)
        return False

    @property
    def carried(self) -> dict[str, PosteriorFile]:
        """Each carried column, with the first file that has it."""
        carried: dict[str, PosteriorFile] = {}
        for file in self.files:
            carried |= {name: file for name in file.carried if name not in carried}
        return carried

    def units(self, names: Iterable[str]) -> dict[str, str]:
        """Of carried columns, by their `names` in an output: renamed, or elements of a vector."""
        known = {name: file.carried_units.get(name, "") for name, file in self.carried.items()}
        stems = {
            name: name if name in known else re.sub(r"^catalogue_|(\[\d+\])+$", "", name) for name in names
        }
        return {name: known[stem] for name, stem in stems.items() if known.get(stem)}

    def read_carried(self, start: int, stop: int) -> dict[str, Array]:
        return {name: file.column(name, start, stop) for name, file in self.carried.items()}

    def check_same_grid(self) -> None:
        """Refuse p(z) that cannot be added point by point."""
        grid = self.single.grid
        for other in self.files[1:]:
            if other.grid.shape != grid.shape or not np.allclose(other.grid, grid):
                raise GmmzError(
                    f"--pz and --nz need {self.single.path} and {other.path} on one redshift grid.\n"
                    f"Make {other.path} again with --z-max {grid[-1]:.10g} --grid-points {len(grid)}."
                )

    def _check_order(self) -> None:
        for number, file in enumerate(self.files, 1):
            if file.provenance.settings.get("resolved"):
                raise GmmzError(
                    f"{file.path} was made with --resolved, so its sources are known blends, and its "
                    "evidence is of other data.\nRun gmmz infer --blended without --resolved."
                )
            if file.constituents != number:
                raise GmmzError(
                    f"{file.path} is a {_KINDS[file.constituents - 1]} posterior, in the place of the "
                    f"{_KINDS[number - 1]} one.\nThe order is: gmmz select SINGLE BLENDED [TRIPLE]."
                )

    def _mismatch(self, other: PosteriorFile, cause: str, remedy: str) -> GmmzError:
        return GmmzError(f"{self.single.path} and {other.path} {cause}.\nRun gmmz infer again {remedy}.")

    def _check_same_sources(self, other: PosteriorFile) -> None:
        ours, theirs = self.single.provenance, other.provenance
        # The first release gave a table in memory the id that is now its `table_id`.
        first, second = ({r.catalogue_id, r.settings.get("table_id", r.catalogue_id)} for r in (ours, theirs))
        if not first & second:
            names = f"{ours.catalogue} and {theirs.catalogue}"
            which = names if ours.catalogue != theirs.catalogue else f"two versions of {ours.catalogue}"
            raise self._mismatch(other, f"come from different catalogues, {which}", "on one catalogue")
        if ours.settings.get("shard") != theirs.settings.get("shard") or self.single.n_rows != other.n_rows:
            raise self._mismatch(other, "hold different rows", "on the same shard, or merge the shards first")
        for start, stop in self.chunks():
            if not np.array_equal(self.single.column("id", start, stop), other.column("id", start, stop)):
                raise self._mismatch(other, "have different ids", "with the same --id-column")

    def _check_same_likelihood(self, other: PosteriorFile) -> None:
        ours, theirs = self.single.provenance.settings, other.provenance.settings
        if not theirs.get("blend_trained"):
            if self.single.provenance.model_id != other.provenance.model_id:
                raise self._mismatch(other, "come from different models", "with one --model for both")
        elif set(self.single.bands) != set(other.bands) or self.single.flux_unit != other.flux_unit:
            cause = "come from models with different bands or flux units"
            raise self._mismatch(other, cause, "with models trained on the same bands, in the same unit")
        else:
            message = (
                f"{self.single.path} and {other.path} come from two separately trained models, so ln_bayes "
                "also measures which fits better. Check it on known single galaxies, or use one model."
            )
            warnings.warn(message, GmmzWarning, stacklevel=4)
        if changes := differences(ours.get("reading", {}), theirs.get("reading", {})):
            cause = f"read the catalogue differently: {'; '.join(changes)}"
            raise self._mismatch(other, cause, "with the same reading options for both")
        if ours.get("error_floor") != theirs.get("error_floor"):
            cause = f"have different error floors, {ours.get('error_floor')} and {theirs.get('error_floor')}"
            raise self._mismatch(other, cause, "with the same --error-floor for both")


def _all_have(name: str, files: Sequence[PosteriorFile]) -> bool:
    return all(column_path(name) in file and name not in file.carried for file in files)


def _prior_column(hypotheses: Hypotheses, name: str, options: BlendOptions) -> Callable[..., Array | None]:
    """A reader of each source's blend prior: from the prior catalogue, or else a carried column."""
    single, paths = hypotheses.single, options.prior_catalogue
    if not paths:
        if name not in hypotheses.carried:
            raise GmmzError(
                f"{single.path} does not carry a column {name!r} "
                f"(it has: {', '.join(hypotheses.carried) or 'none'}).\n"
                "Name the catalogue that has it with --prior-catalogue."
            )
        file = hypotheses.carried[name]
        check_prior_column(name, np.dtype(file.layout[column_path(name)][::-1]), str(file.path))
        return lambda start, stop: file.column(name, start, stop)

    catalogue = open_catalogue(list(paths), options.reading, extra_columns=[name], photometry=False)
    check_prior_column(name, catalogue.extra_dtypes[name], catalogue.name)
    if catalogue.n_rows != single.n_rows:
        raise GmmzError(
            f"{catalogue.name} has {catalogue.n_rows:,} rows and {single.path} has {single.n_rows:,}.\n"
            "Give a catalogue of the same sources, in the same order."
        )

    def read(start: int, stop: int) -> Array:
        sources = catalogue.read(start, stop)
        if not np.array_equal(sources.ids, single.column("id", start, stop)):
            raise GmmzError(
                f"The ids in {catalogue.name} are not those of {single.path}.\n"
                "Give a catalogue of the same sources in the same order, or name its ids with --id-column."
            )
        return sources.extra[name]

    return read
