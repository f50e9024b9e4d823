"""What `train` says of the model that it has made."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from blendz_gmm.catalogue.options import SHAPE_OPTIONS
from blendz_gmm.cli.training_options import describe_left_out
from blendz_gmm.training.settings import TrainingSettings

if TYPE_CHECKING:
    from blendz_gmm.mixture.model import Model


def describe_model(
    model: Model, output: Path, settings: TrainingSettings, suspects: Path | None
) -> list[str]:
    """The lines of the summary."""
    record, chose_band = model.record, settings.reference_band is None
    fits, kind = record["fits"], "blends" if model.n_redshifts > 1 else "galaxies"
    chosen = " (chosen on held-out galaxies)" if "held_out_ln_likelihood" in record else ""
    made = f"{len(fits)}, the likeliest kept"
    if record["method"] == "colour":
        made = f"{len(fits) - 1} and a broad one, averaged and cut into {len(model.mixture):,} slices"
    lines = [
        f"Wrote {output}: the {record['method']} method on {record['galaxies']:,} {kind}.",
        f"Bands: {', '.join(model.bands)}.",
        *describe_left_out(record["left_out"]),
        *_describe_wrong_redshifts(model, suspects),
        *_describe_stars(model),
        f"Reference band: {model.reference_band}{' (chosen)' * chose_band}.",
        f"Components: {record['components']}{chosen}.",
        f"Fits: {made}; {sum(fit['converged'] for fit in fits)} converged, "
        f"in at most {max(fit['steps'] for fit in fits)} steps.",
    ]
    if record["galaxies_a_fit"] < record["galaxies"]:
        lines.append(f"Each fit saw a random {record['galaxies_a_fit']:,} of the {kind}.")
    if "blend_fraction" in record:
        lines.append(
            f"Blends in training: {record['blend_fraction']:.0%} were allowed for; "
            f"the fluxes and redshifts suggest {record['blend_fraction_found']:.0%}."
        )
    if scores := record.get("held_out"):
        lines.append(
            f"Held out: {scores['count']:,.0f} galaxies; RMS {scores['rms']:.4f} and MAD {scores['mad']:.4f} "
            f"in dz / (1 + z); {scores['outlier_rate']:.1%} outliers; calibration (KS of the PIT) "
            f"{scores['pit_ks']:.3f}, where chance gives up to {1.36 / scores['count'] ** 0.5:.3f}."
        )
    if model.error_scale != 1:
        lines.append(
            f"Errors: those of well-detected fluxes are scaled by {model.error_scale:g}, here and in infer."
        )
    if model.sharpening != 1:
        fault = "wide" if model.sharpening > 1 else "narrow"
        lines.append(
            f"p(z): it was too {fault} for those galaxies, so it is raised to the power {model.sharpening:g}."
        )
    if model.odds_correction:
        lines.append(
            f"Odds of a blend: held-out galaxies show that the colours overstate them, so their ln is scaled "
            f"by {model.odds_correction[0]:.2f}."
        )
    if model.shapes:
        read = model.reading["shapes"]
        columns = ", ".join(name for option in SHAPE_OPTIONS for name in read.get(option, ()))
        third = ", and third moments" if model.shapes.skew.size else ""
        seeing = "" if model.shapes.psf_size > 0 else ", with the seeing left in"
        lines.append(f"Shapes: from {columns}{third}{seeing}.")
    if model.alike_pairs:
        lines.append(
            f"Alike pairs: {model.alike_pairs:.0%} of blends are taken to have one galaxy's colours."
        )
    return (
        lines
        + (_describe_companions(model) if model.selection_flux else [])
        + _describe_extension(model, settings)
    )


def _describe_companions(model: Model) -> list[str]:
    record, band = model.record, model.reference_band
    reach = f"{record['faint_reach']:.1f} mag past the training set"
    if record["faint_reach"] <= 0:
        reach = "none are added, since the training set reaches as deep"
    if "faint_limit" in record:
        reach += f", to {band} = {record['faint_limit']:.2f}"
        reach += f"; sources are taken as selected at {band} < {record['selection_limit']:.2f}"
    origin = {
        "training": "as the training set's do",
        "target": "as the target's do",
        "typical": "a typical slope, since the training set's taper and no --target gives the survey's",
    }[record["counts_origin"]]
    return [f"Faint companions: {reach}.", f"Counts rise as 10^({record['counts_slope']:.2f} m), {origin}."]


def _describe_wrong_redshifts(model: Model, listed: Path | None) -> list[str]:
    if not (found := model.record.get("wrong_redshifts")):
        return []
    if not found["suspects"] and not found["distrust"]:
        return ["Wrong redshifts: none stand out."]
    done = "are weighted down" if found["distrust"] == 1 else "are weighted down in part"
    if not found["distrust"]:
        done = "keep their weight, since so few may be rare galaxies"
    where = f"{listed} lists" if listed else "--suspects FILE would list"
    return [
        f"Wrong redshifts: about {found['share']:.1%}, which {done}. "
        f"{where} the likeliest {found['suspects']:,}."
    ]


def _describe_extension(model: Model, settings: TrainingSettings) -> list[str]:
    if not (found := model.record.get("extension")):
        unneeded = settings.filters and "target_beyond" in model.record
        return ["Extension: none is needed, since the training set covers the target."] if unneeded else []
    prior = f"that of {settings.redshift_prior}"
    if not settings.redshift_prior:
        prior = "BPZ's (Benitez 2000), adjusted to the target's colours; --redshift-prior takes your own"
    factors = ", ".join(
        f"{band} {factor:.2f}" for band, factor in zip(model.bands, found["zero_points"], strict=True)
    )
    return [
        f"Extension: {found['assumed']:.0%} of the target lies where training galaxies are lacking, and "
        "gets the flag OUTSIDE_TRAINING. Its redshifts rest on templates and an assumed p(z | m), and the "
        "held-out scores do not test them.",
        f"Assumed p(z | m): {prior}.",
        f"Filters: {', '.join(model.record['filters'].values())}.",
        f"Zero points, as flux over the templates': {factors}.",
    ]


def _describe_stars(model: Model) -> list[str]:
    if not (found := model.record.get("stars")):
        return []
    if model.stars:
        basis = "colours and shapes" if model.stars.shapes else "colours"
        return [f"Stars: learnt from the {basis} of {found['rows']:,}; reduce and select will give p_star."]
    cause = {
        "too few": "are too few in some band",
        "like galaxies": "look like the galaxies, so 0 seems to mean that there is no redshift",
        "faint": "are fainter than the galaxies, as failed spectra are",
    }[found["doubt"]]
    return [f"Stars: none are learnt. The {found['rows']:,} rows at redshift 0 {cause}. See --stars."]
