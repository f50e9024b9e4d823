"""What a table's header says of how far to trust it, for the terminal and the report."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from blendz_gmm.catalogue.discovery.bands import band_order
from blendz_gmm.catalogue.options import SHAPE_OPTIONS
from blendz_gmm.evaluation.text_tables import TextTable, printable
from blendz_gmm.flags import NOT_FITTED, Flag
from blendz_gmm.inference.blend_fraction import LEAST_AUC
from blendz_gmm.inference.outlook import CUTS
from blendz_gmm.results.posterior_summary import MANY_OUTSIDE
from blendz_gmm.results.provenance import Provenance

_WIDTH = 110
_UNDECIDED = {"poor_fit": "fit no hypothesis", "not_fitted": "not fitted", "bad_prior": "bad prior"}
#: Galaxies alone give up to 3% of sources that fit badly or are too small.
_LIKE_STARS = 0.05
#: A flag, or a gap in a band, is listed if over this share of the sources have it.
_NOTABLE = 0.01
#: With more outliers than this, the redshifts are unfit for most uses until they are cut.
_MANY_OUTLIERS = 0.1


@dataclass(frozen=True)
class Verdict:
    """Paragraphs under headings, a table of cuts, and what the reader must not miss."""

    sections: dict[str, list[str]]
    cuts: TextTable
    cautions: list[str]

    @classmethod
    def of(cls, table: Provenance) -> Verdict:
        """For a redshift table that has an `outlook`."""
        sections = {
            "Read": list(_read(table)),
            "Redshifts": list(_redshifts(table.results)),
            "Blends": describe_blends(table),
            "Advice": list(_advice(table)),
        }
        return cls(
            {name: lines for name, lines in sections.items() if lines}, _cuts(table), list(_cautions(table))
        )

    def __str__(self) -> str:
        def paragraphs(heading: str, lines: list[str]) -> Iterator[str]:
            for number, line in enumerate(lines):
                first = f"{heading if not number else '':<11}"
                yield from textwrap.wrap(
                    printable(line),
                    _WIDTH,
                    initial_indent=first,
                    subsequent_indent=" " * 11,
                    break_on_hyphens=False,
                    break_long_words=False,
                )

        before = {name: lines for name, lines in self.sections.items() if name != "Advice"}
        after = {"Caution": self.cautions, "Advice": self.sections.get("Advice", [])}
        table = str(self.cuts).splitlines()
        return "\n".join(
            [
                *(line for section in before.items() for line in paragraphs(*section)),
                *(f"{'' if number else 'Cuts':<9}{line}" for number, line in enumerate(table)),
                *(line for section in after.items() for line in paragraphs(*section)),
            ]
        )


def _read(table: Provenance) -> Iterator[str]:
    results, reading, training = table.results, table.settings["reading"], table.results["training"]
    parts = [f"bands {', '.join(sorted(reading['bands'], key=band_order))}"]
    if shapes := reading.get("shapes"):
        columns = [name for option in SHAPE_OPTIONS for name in shapes.get(option, ())]
        parts.append(f"shapes from {', '.join(columns)}{' and third moments' * ('third_moments' in shapes)}")
    if carried := table.settings["carry"]:
        parts.append(f"{', '.join(carried)} carried over")
    yield f"{table.catalogue}: {'; '.join(parts)}."
    if "galaxies" in training:
        name, column = training.get("catalogue", "Training"), ", ".join(training["redshift"] or ())
        stars, wrong = training.get("stars", {}), training.get("wrong_redshifts", {})
        yield (
            f"{name}: {training['galaxies']:,} galaxies{f' with redshifts from {column!r}' * bool(column)}"
            + (
                f", about {wrong['share']:.0%} of them wrong and weighted down"
                if wrong.get("distrust")
                else ""
            )
            + (f"; {stars['rows']:,} stars." if "star_share" in results else ".")
        )
    unused = [*training.get("unused", ()), *results["unused"]]
    if (stars := training.get("stars")) and "star_share" not in results:
        unused.append(f"{stars['rows']:,} training rows at redshift 0, which do not look like stars")
    if unused:
        yield f"Not used: {'; '.join(unused)}."


def _redshifts(results: Mapping[str, Any]) -> Iterator[str]:
    if scores := results["training"].get("held_out"):
        yield (
            f"Held-out training galaxies: {scores['outlier_rate']:.1%} outliers, which are off by 0.15 (1 + "
            f"z) or more; scatter (MAD) {scores['mad']:.3f} (1 + z)."
        )
    if (expected := _outliers(results)) is not None:
        least = "at least " * (_outside(results) > MANY_OUTSIDE)
        yield f"This survey: {least}{expected:.1%} outliers are expected, from the mean of p_outlier."
    least = _NOTABLE * results["sources"]
    for kind in ("flags", "unobserved", "undetected"):
        if common := [
            f"{name} {count / results['sources']:.0%}"
            for name, count in results[kind].items()
            if count > least
        ]:
            yield f"{kind.capitalize()}: {', '.join(common)}."


def _outliers(results: Mapping[str, Any]) -> float | None:
    kept, outliers, _, stars = results["outlook"][str(CUTS[0])]
    return outliers / (kept - stars) if kept > stars else None


def _outside(results: Mapping[str, Any]) -> float:
    return results["galaxies_outside"] / max(results["sources"] - results["stars"], 1)


def describe_blends(table: Provenance) -> list[str]:
    """Lines about a table from `reduce` or `select`."""
    results, lines = table.results, list(_fraction(table))
    if "blend_fraction" in results and (bright := results.get("expected_bright_companions")):
        share = bright / (results["singles"] + results["blends"])
        use = (
            "it is as uncertain, and is what published fractions count"
            if results.get("blend_fraction_measured", True)
            else "that is no measurement either"
        )
        lines.append(f"Companions within two magnitudes: {share:.1%}, the mean of p_bright_companion; {use}.")
    lines += _decisions(table)
    others = [f"{results[key]:,} {cause}" for key, cause in _UNDECIDED.items() if results[key]]
    if "star_share" in results:
        lines.append(
            f"Stars: {results['stars']:,} ({results['stars'] / max(results['sources'], 1):.1%}) have p_star "
            "above 0.5, and are left out of the blend fraction and of n(z)."
        )
    small = [f"Too small to be galaxies, and so no blends: {results['too_small']:,}."] * bool(
        results["too_small"]
    )
    if rest := [*small, *[f"Undecided (n_constituents 0): {', '.join(others)}."] * bool(others)]:
        lines.append(" ".join(rest))
    return lines


def _fraction(table: Provenance) -> Iterator[str]:
    results, settings = table.results, table.settings
    if "blend_fraction" not in results:
        return
    fraction, error = results["blend_fraction"], results["blend_fraction_error"]
    span = " to ".join(f"{end:.1%}" for end in results.get("blend_fraction_range", ()))
    band = "" if settings["ignore_depth"] else f", for any selection in {settings['selection_band']}"
    fitted = f"Fitted blend fraction: {fraction:.2%} +/- {error:.2%}{band}."
    if record := results.get("calibration"):
        recall = results["labels_recall"]["0.2"]
        yield f"Blend fraction: {fraction:.2%} +/- {error:.2%}."
        yield (
            f"Calibrated on {record['labelled']:,} sources of {record['labels']}, {record['blends']:,} of "
            f"them blends. Cross-validated AUC: {results['labels_auc']:.3f}; the likeliest fifth holds "
            f"{recall:.0%} of them."
        )
    elif "priors_from" in results:
        yield f"Blend fraction: {fraction:.2%} with the priors of {results['priors_from']} ({span})."
    elif results["blend_fraction_measured"]:
        yield f"Blend fraction: {span}, allowing for the model's error. {fitted}"
    else:
        cause = "These data can hardly tell blends from single galaxies"
        if results["expected_auc"] >= LEAST_AUC:
            cause = "No blends stand out, but those in the training set would hide them"
        yield f"Blend fraction: not measured. {cause}; deep surveys have {span}. {fitted}"
    if isinstance(prior := settings["blend_prior"], float) and abs(prior - fraction) > 3 * error:
        yield "That is far from the prior; --blend-prior fit uses it for p_blend and false alarms."


def _decisions(table: Provenance) -> Iterator[str]:
    results, settings = table.results, table.settings
    prior, threshold, blends = settings["blend_prior"], settings["threshold"], results["blends"]
    if settings["blend_prior_column"]:
        prior = f"column {settings['blend_prior_column']}"
    elif "priors_from" in results or "calibration" in results:
        prior = f"from {results.get('priors_from', 'labels')}"
    triples = f", {results['triples']:,} of them triples" if results["triples"] else ""
    rule = f"ln odds above {threshold:g}, prior {prior}" if prior else f"ln_bayes above {threshold:g}"
    text = f"Blends: {blends:,}{triples} ({rule})."
    expected = results["singles"] + blends - results["expected_singles"]
    if not prior:
        text += " As in the paper, that ignores how rare they are; reduce and --blend-prior fit find fewer."
    elif blends < expected / 2:
        text += f" {'Few are' if blends else 'None is'} that certain one by one, so rank sources by p_blend."
    if prior == "fit" and "posteriors" not in settings:
        text += " select finds more by default, since it ignores how rare they are."
    yield text
    if blends:
        alarms = results["expected_false_alarms"]
        yield (
            f"False alarms expected{' under that prior' * bool(prior)}: {alarms:,.1f}, which is "
            f"{alarms / blends:.1%} of those found and {alarms / (results['expected_singles'] or 1):.1%} of "
            "single galaxies."
        )


def _cuts(table: Provenance) -> TextTable:
    """A column that the data say nothing of is left out, and so is a cut that keeps all or none."""
    results, rows = table.results, list[list[str]]()
    known = [True, results.get("blend_fraction_measured", True), "star_share" in results]
    for name in map(str, CUTS):
        kept, outliers, blends, stars = results["outlook"][name]
        if not rows or (
            0.01 < kept / max(results["sources"], 1) < 0.99 and (known[1] or "blend" not in name)
        ):
            shares = outliers / max(kept - stars, 1), blends / max(kept - stars, 1), stars / max(kept, 1)
            cells = [f"{share:.1%}" for share, shown in zip(shares, known, strict=True) if shown]
            rows.append([name if rows else "none", f"{kept / max(results['sources'], 1):.0%}", *cells])
    heads = [
        name for name, shown in zip(("expected outliers", "blends", "stars"), known, strict=True) if shown
    ]
    return TextTable("", ["cut", "kept", *heads], rows)


def _cautions(table: Provenance) -> Iterator[str]:
    results = table.results
    if (outside := _outside(results)) > MANY_OUTSIDE:
        basis = (
            "rest on templates and an assumed p(z | m)"
            if results["training"]["extended"]
            else "are extrapolations"
        )
        yield (
            f"{outside:.0%} of the galaxies lie outside the training set. Their redshifts {basis}, which "
            "neither the held-out galaxies nor p_outlier can vouch for. The cut flags<512 removes them."
        )
    if (outliers := _outliers(results) or 0) > _MANY_OUTLIERS:
        yield f"About one redshift in {1 / outliers:.0f} is an outlier. Cut on p_outlier, or use p(z)."
    if unfitted := sum(results["flags"][str(flag.name)] for flag in Flag if flag & NOT_FITTED):
        yield f"{unfitted:,} sources could not be fitted, and have NaN for every result."


def _advice(table: Provenance) -> Iterator[str]:
    results = table.results
    if (
        "star_share" not in results
        and results["poor_fit"] + results["too_small"] > _LIKE_STARS * results["sources"] + 5
    ):
        yield "Many sources fit no galaxy. If they are stars, train with a catalogue of some, as --stars."
    if "blend_fraction" in results and not results.keys() & {"calibration", "priors_from"}:
        if not table.settings["reading"].get("shapes") and results["expected_auc"] < LEAST_AUC:
            yield "Finding blends takes sizes, measured alike in both catalogues; --size-column names them."
        elif results["blend_fraction_measured"]:
            yield "If space images cover a part of the survey, --labels narrows the blend fraction."
