"""From a posterior and its training catalogue to the table of density ratios."""

from __future__ import annotations

import functools
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from blendz_gmm.arrays import FloatArray, row_ranges
from blendz_gmm.atomic import check_output, write_error
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import Catalogue, open_catalogue
from blendz_gmm.errors import GmmzError, GmmzWarning
from blendz_gmm.flags import NOT_FITTED
from blendz_gmm.photometry import Photometry
from blendz_gmm.pipeline.executors.chunks import rows_in_memory
from blendz_gmm.pipeline.executors.resources import default_workers
from blendz_gmm.results.posterior_bytes import row_bytes
from blendz_gmm.results.posterior_file import PosteriorFile
from blendz_gmm.results.registry import SAMPLE_FLUX, SAMPLE_WEIGHT, Format
from blendz_gmm.results.table_file import table_writer
from blendz_gmm.tables.formats import check_table_suffix
from blendz_gmm.training.density_ratio import (
    MAX_REFERENCE,
    MAX_TRAINING,
    SAMPLES_A_SOURCE,
    DensityRatio,
    random_rows,
    resample,
)
from blendz_gmm.training.flux_space import typical_errors

_TABLE_ROWS = 65_536
#: A mean ratio below this says that the two sets hardly overlap; it is near 1 when they are alike.
_LITTLE_OVERLAP = 0.1
#: Half of the training galaxies are below their median flux. A copy that keeps some rows which training left
#: out may miss that by this much.
_MEDIAN_SLACK = 0.05

#: `_draws`, given only the start, stop and count.
Draw = Callable[[int, int, int], FloatArray]


@dataclass
class DensityRatioSummary:
    """`largest_ratio` is what the table's ratios were divided by; `mean_ratio` is before that."""

    sources: int
    neighbours: int
    training_galaxies: int
    largest_ratio: float = 0.0
    mean_ratio: float = 0.0
    not_fitted: int = 0
    kept: int = 0


def run_densityratio(
    posterior_path: Path,
    train_paths: Sequence[Path],
    output: Path,
    *,
    reading: CatalogueOptions | None = None,
    neighbours: int | None = None,
    threshold: float = 0.1,
    seed: int = 0,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> DensityRatioSummary:
    """Write each constituent's expected density ratio, and whether all of a source's reach `threshold`."""
    if not 0 <= threshold <= 1:
        raise GmmzError(f"The threshold is {threshold}.\nThe ratios are normalised, so give one from 0 to 1.")
    check_table_suffix(output)
    check_output(output, overwrite=overwrite, inputs=[posterior_path, *train_paths])
    rng = np.random.default_rng(seed)
    with (
        PosteriorFile(posterior_path) as posterior,
        tempfile.TemporaryFile(dir=output.parent, buffering=0) as spool,
    ):
        _check_samples(posterior)
        catalogue = open_catalogue(
            list(train_paths), reading or CatalogueOptions(), model_bands=posterior.bands
        )
        train = _training_sample(catalogue, posterior, rng)
        _check_trained_the_model(catalogue, train, posterior)
        draw = functools.partial(_draws, posterior, typical_errors(train), rng)
        ratio = DensityRatio(
            train,
            _reference_sample(posterior, draw, rng),
            rng,
            neighbours=neighbours,
            workers=workers or default_workers(),
        )
        summary = DensityRatioSummary(posterior.n_rows, ratio.neighbours, ratio.training_size)
        try:  # the ratios wait on disk until the largest is known
            for values in _expected_ratios(posterior, draw, ratio, summary, progress):
                unwritten = values.tobytes()
                while unwritten:
                    unwritten = unwritten[spool.write(unwritten) :]
        except OSError as error:
            raise write_error(output, error) from error

        def chunks() -> Iterator[tuple[int, FloatArray]]:
            spool.seek(0)
            for start, _ in row_ranges(posterior.n_rows, _TABLE_ROWS):
                values = np.fromfile(spool, count=_TABLE_ROWS * posterior.constituents)
                yield start, values.reshape(-1, posterior.constituents) / summary.largest_ratio

        summary.kept = sum(int((values >= threshold).all(axis=1).sum()) for _, values in chunks())
        settings = {
            "posterior": str(posterior_path),
            "train": catalogue.name,
            "train_id": catalogue.identity,
            "reading": catalogue.reading,
            "neighbours": neighbours,
            "threshold": threshold,
        }
        provenance = posterior.provenance.derived(Format.DENSITY_RATIO, settings, asdict(summary))
        with table_writer(output, replace(provenance, seed=seed)) as writer:
            for start, values in chunks():
                ids, flags = (posterior.column(n, start, start + len(values)) for n in ("id", "flags"))
                ratios = {f"ratio_{c}": column for c, column in enumerate(values.T, 1)}
                writer.append(
                    {"id": ids, **ratios, "keep": (values >= threshold).all(axis=1), "flags": flags}
                )
    if summary.mean_ratio < _LITTLE_OVERLAP:
        message = (
            f"The galaxies of {posterior_path} hardly overlap those of {catalogue.name} (mean ratio "
            f"{summary.mean_ratio:.2g}), so even the highest ratios are poor. Check its flux unit and bands."
        )
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return summary


def _check_samples(posterior: PosteriorFile) -> None:
    if posterior.provenance.settings.get("blend_trained"):
        raise GmmzError(
            f"{posterior.path} comes from a model trained on blends, so it has no constituent fluxes.\n"
            "Give a posterior from a model trained on single galaxies."
        )
    if SAMPLE_FLUX not in posterior:
        raise GmmzError(
            f"{posterior.path} has no flux samples, over which the ratio is averaged.\n"
            f"Run gmmz infer again with --keep-samples {SAMPLES_A_SOURCE} or more."
        )


def _training_sample(catalogue: Catalogue, posterior: PosteriorFile, rng: np.random.Generator) -> Photometry:
    """A bounded sample of the single galaxies that training would use."""
    if catalogue.flux_unit != posterior.flux_unit:
        message = (
            f"Only one of {catalogue.name} and {posterior.path} has a flux unit; taking them as the same."
        )
        warnings.warn(message, GmmzWarning, stacklevel=3)
    bands = len(posterior.bands)
    held = np.empty((0, 1 + 2 * bands))  # a random key, the fluxes and the errors; the lowest keys stay
    for rows in row_ranges(catalogue.n_rows, rows_in_memory(8 * bands**2)):
        sources = catalogue.read(*rows)
        single = np.isfinite(sources.redshift).sum(axis=1) == min(catalogue.n_redshifts, 1)
        usable = sources.photometry[single & (sources.flags & NOT_FITTED == 0)]
        held = np.vstack([held, np.column_stack([rng.random(len(usable)), usable.flux, usable.error])])
        held = held[held[:, 0].argsort()[:MAX_TRAINING]]
    if not len(held):
        raise GmmzError(
            f"{catalogue.name} has no single galaxies with fluxes and a redshift.\n"
            "Give --train the catalogue that the model was trained on."
        )
    return Photometry(posterior.bands, held[:, 1 : 1 + bands], held[:, 1 + bands :])


def _check_trained_the_model(catalogue: Catalogue, train: Photometry, posterior: PosteriorFile) -> None:
    """Warn of other galaxies than the model's, against which the ratios say nothing of its prior."""
    training = posterior.provenance.settings.get("training")
    if not training or training["catalogue_id"] == catalogue.identity:
        return
    counts, below = train.observed.sum(axis=0), (train.flux < training["median_flux"]).sum(axis=0)
    unlike = abs(below - counts / 2) > _MEDIAN_SLACK * counts + 2 * np.sqrt(counts)  # 4 sigma
    cause = f"{catalogue.name} is not the catalogue that trained the model of {posterior.path}"
    effect = ", though its median fluxes are alike."
    if unlike.any():
        effect = (
            f", and its fluxes differ in {', '.join(np.array(train.bands)[unlike])}. The ratios compare the "
            "sources with it, and not with the model's training set, which gmmz inspect on the model names."
        )
    warnings.warn(cause + effect, GmmzWarning, stacklevel=3)


def _draws(
    posterior: PosteriorFile, noise: FloatArray, rng: np.random.Generator, start: int, stop: int, count: int
) -> FloatArray:
    """Equally weighted flux draws with `noise` added, shape (sources, constituents, count, bands).

    Samples are free of noise and training fluxes are not, so without it even identical populations differ.
    """
    flux, weights = (posterior.read(name, start, stop) for name in (SAMPLE_FLUX, SAMPLE_WEIGHT))
    draws = resample(flux, weights, count, rng).swapaxes(1, 2)
    return draws + noise * rng.standard_normal(draws.shape)


def _reference_sample(posterior: PosteriorFile, draw: Draw, rng: np.random.Generator) -> FloatArray:
    """Draws for a fair sample of the constituents, shape (constituents in all, draws, bands)."""
    fitted = sum(np.count_nonzero(flags & NOT_FITTED == 0) for flags in posterior.chunks("flags"))
    if not fitted:
        raise GmmzError(f"{posterior.path} has no fitted sources.\nSee why with gmmz inspect.")
    ranks = random_rows(int(fitted), MAX_REFERENCE // posterior.constituents, rng)
    count = min(SAMPLES_A_SOURCE, MAX_REFERENCE // (len(ranks) * posterior.constituents))
    draws, start = [], 0
    for flags in posterior.chunks("flags"):
        rows = start + np.flatnonzero(flags & NOT_FITTED == 0)
        chosen = rows[ranks[(ranks >= 0) & (ranks < len(rows))]]
        draws += [draw(row, row + 1, count)[0] for row in chosen]
        ranks, start = ranks - len(rows), start + len(flags)
    return np.concatenate(draws)


def _expected_ratios(
    posterior: PosteriorFile,
    draw: Draw,
    ratio: DensityRatio,
    summary: DensityRatioSummary,
    progress: Callable[[int, int], None],
) -> Iterator[FloatArray]:
    """Chunks of shape (sources, constituents), NaN where not fitted. `summary` is kept up to date."""
    size = min(4096, rows_in_memory(row_bytes({"flux": posterior.layout[SAMPLE_FLUX]})))
    total = 0.0
    for start, stop in row_ranges(posterior.n_rows, size):
        draws = draw(start, stop, SAMPLES_A_SOURCE)
        fitted = posterior.column("flags", start, stop) & NOT_FITTED == 0
        values = np.full(draws.shape[:2], np.nan)
        values[fitted] = ratio(draws[fitted]).mean(axis=2)
        summary.largest_ratio = float(np.max(values[fitted], initial=summary.largest_ratio))
        summary.not_fitted += int((~fitted).sum())
        total += float(values[fitted].mean(axis=1).sum())
        progress(stop, posterior.n_rows)
        yield values
    summary.mean_ratio = total / (summary.sources - summary.not_fitted)
