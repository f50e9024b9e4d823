"""A reduction's files with what is known of the truth, scored on demand and only once."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path

from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.evaluation.scoring import Evaluation, fits_posterior, score_evidence, score_posterior
from blendz_gmm.evaluation.truth import Truth
from blendz_gmm.inference.scores import DetectionTally
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.registry import PDF_FORMATS, REDSHIFT_FORMATS, Format, kind_of
from blendz_gmm.results.result_file import (
    MissingInput,
    ResultFile,
    check_one_catalogue,
    evidence_file,
    find_results,
    with_their_own,
)
from blendz_gmm.results.table_file import TableFile


class ResultSet:
    """What `plot` and `report` draw from. `used` collects the files that something has asked for."""

    def __init__(
        self,
        paths: Sequence[Path],
        reading: CatalogueOptions,
        *,
        truth: Sequence[Path] = (),
        label_column: str | None = None,
        train: Sequence[Path] = (),
        singles_evidence: Path | None = None,
        estimate: str = "mean",
        ids: Sequence[str] = (),
        rows: Sequence[int] = (),
        catalogue: Sequence[Path] = (),
    ) -> None:
        self.reading, self.train, self.estimate = reading, train, estimate
        self.ids, self.rows, self.catalogue = ids, rows, catalogue
        self.truth = Truth(truth, reading, label_column) if truth else None
        self.singles = evidence_file(singles_evidence)
        found = find_results(paths or [Path()], self.truth.catalogue.identity if self.truth else None)
        found = with_their_own(found)
        self.files = [f for f in found if f.named or not (self.singles and f.same_catalogue(self.singles))]
        self.inputs = [
            *(file.path for file in found),
            *truth,
            *train,
            *catalogue,
            *filter(None, [singles_evidence]),
        ]
        self.used: set[ResultFile] = set()
        self.evaluation = functools.cache(self._evaluation)
        self.detection = functools.cache(self._detection)

    def find(self, *formats: str) -> list[ResultFile]:
        """The files of these formats, which must describe one catalogue; there may be none."""
        files = [file for file in self.files if file.provenance.format in formats]
        check_one_catalogue(files)
        return files

    def take(self, *formats: str) -> list[ResultFile]:
        """The files of these formats, for a figure that needs at least one and shows them all."""
        files = self.find(*formats)
        if not files:
            raise _no_file(kind_of(formats[0]))
        self.used.update(files)
        return files

    def take_one(self, files: Sequence[ResultFile], kind: str) -> ResultFile:
        """The only one of `files`, for a figure that shows one file."""
        if not files:
            raise _no_file(kind)
        if len(files) > 1:
            names = ", ".join(str(file.path) for file in files)
            raise MissingInput(f"There is more than one {kind} file: {names}.\nName the one to draw.")
        self.used.add(files[0])
        return files[0]

    def label(self, file: ResultFile) -> str:
        """A short name for a file, which no other of them has."""
        shared = sum(other.path.stem == file.path.stem for other in self.files) > 1
        return str(file.path) if shared else file.path.stem

    def posteriors(self, constituents: int) -> list[ResultFile]:
        """The posterior files of at least this many constituents."""
        return [file for file in self.find(Format.POSTERIOR) if file.constituents >= constituents]

    def required_truth(self) -> Truth:
        if self.truth is None:
            raise MissingInput("The true redshifts are not known.\nGive them with --truth.")
        return self.truth

    def evaluations(self, *, points_suffice: bool = False) -> list[Evaluation]:
        """The scores of each posterior file, or else redshift table, that the truth says something of."""
        truth = self.required_truth()
        tables = points_suffice and not self.find(*PDF_FORMATS)
        files = self.take(*REDSHIFT_FORMATS if tables else PDF_FORMATS)
        scored = [evaluation for file in files if (evaluation := self.evaluation(file)).samples]
        if not scored:
            raise truth.nothing_to_score(files[0])
        return scored

    def ratios(self, posterior: ResultFile) -> ResultFile | None:
        """The density-ratio table that was made from `posterior`."""
        for file in self.find(Format.DENSITY_RATIO) if posterior in self.posteriors(1) else ():
            with TableFile(file.path) as table, PosteriorFile(posterior.path) as opened:
                if file.same_run(posterior) and fits_posterior(table, opened):
                    return file
        return None

    def _evaluation(self, file: ResultFile) -> Evaluation:
        return score_posterior(file, self.required_truth(), self.estimate, self.ratios(file))

    def _detection(self, file: ResultFile) -> DetectionTally:
        return score_evidence(file, self.truth, self.singles)


def _no_file(kind: str) -> MissingInput:
    return MissingInput(f"There is no {kind} file.\nName one, or the folder that holds it.")
