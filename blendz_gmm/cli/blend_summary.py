"""What `select` and `reduce` print about the blends that they found."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_UNDECIDED = {"poor_fit": "fit no hypothesis", "not_fitted": "not fitted", "bad_prior": "bad prior"}


def describe_blends(
    results: Mapping[str, Any], prior: float | str | None, threshold: float, selection_band: str | None = None
) -> list[str]:
    """Lines about the `results` in a table's header. Without a `prior`, the threshold was on `ln_bayes`."""
    blends, alarms = results["blends"], results["expected_false_alarms"]
    triples = f", {results['triples']:,} of them triples" if results["triples"] else ""
    rule = f"ln odds above {threshold:g}, prior {prior}" if prior else f"ln_bayes above {threshold:g}"
    lines = [f"Blends: {blends:,}{triples} ({rule})."]
    if blends:
        lines.append(
            f"False alarms expected{' under that prior' * bool(prior)}: {alarms:,.1f}, which is "
            f"{alarms / blends:.1%} of those found and "
            f"{alarms / (results['expected_singles'] or 1):.1%} of single galaxies."
        )
    if "blend_fraction" in results:
        fraction, error = results["blend_fraction"], results["blend_fraction_error"]
        if "calibration" in results:
            lines += [*_describe_labels(results), f"Blend fraction: {fraction:.2%} +/- {error:.2%}."]
        else:
            depth = f", for any selection in {selection_band}" if selection_band else ""
            lines.append(f"Fitted blend fraction: {fraction:.2%} +/- {error:.2%}{depth}.")
            lines.append("Blends left in the training set make that too low; see train --blend-fraction.")
        if isinstance(prior, float) and abs(prior - fraction) > 3 * error:
            lines.append(
                "That is far from the prior; --blend-prior fit uses it for p_blend and false alarms."
            )
    if bright := results.get("expected_bright_companions"):
        lines.append(
            f"Companions within two magnitudes: {bright / (results['singles'] + blends):.1%} of galaxies, "
            "the mean of p_bright_companion. Compare this with published blend fractions."
        )
    if "star_share" in results:
        lines.append(
            f"Stars: {results['stars']:,} ({results['stars'] / max(results['sources'], 1):.1%}) have p_star "
            "above 0.5. They are no blends, and are left out of the blend fraction and of n(z)."
        )
    if results["too_small"]:
        lines.append(f"Too small to be galaxies, and so no blends: {results['too_small']:,}.")
    if undecided := [f"{results[key]:,} {cause}" for key, cause in _UNDECIDED.items() if results[key]]:
        lines.append(f"Undecided (n_constituents 0): {', '.join(undecided)}.")
    return lines


def _describe_labels(results: Mapping[str, Any]) -> list[str]:
    record = results["calibration"]
    recall = ", ".join(
        f"{found:.0%} in {float(share):.0%}" for share, found in results["labels_recall"].items()
    )
    return [
        f"Calibrated on {record['labelled']:,} sources of {record['labels']}, "
        f"{record['blends']:,} of them blends.",
        f"Cross-validated AUC: {results['labels_auc']:.3f}.",
        f"Blends found, in the share of sources rejected: {recall}.",
    ]
