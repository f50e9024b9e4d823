"""How a table's header holds its priors, so that other tiles can take them as they stand."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from blendz_gmm.errors import GmmzError
from blendz_gmm.inference.calibration import Calibration
from blendz_gmm.inference.labels import LabelOdds
from blendz_gmm.inference.settings import InferenceSettings
from blendz_gmm.inference.stars import StarShare
from blendz_gmm.results.provenance import Provenance, identify
from blendz_gmm.results.registry import EVIDENCE_FORMATS
from blendz_gmm.results.run import differences

_COPIED = (
    *("priors", "star_share", "calibration", "labels_auc", "labels_recall", "shares"),
    *("blend_fraction_error", "blend_fraction_range", "blend_fraction_measured"),
)


def conditions_of(single: Provenance, blended: Provenance, any_depth: bool) -> dict[str, Any]:
    """What the meaning of the evidences depends on."""
    shapes = single.settings.get("reading", {}).get("shapes", ())
    of_blends = ("selection_band", "error_floor", "correlation", "physical_pairs")
    return {
        "model": [single.model_id, blended.model_id],
        "shapes": sorted(key for key in shapes if not key.endswith("_flags")),
        "any depth": any_depth,
        **{name: blended.settings.get(name) for name in of_blends},
    }


def calibration_record(calibration: Calibration, conditions: Mapping[str, Any]) -> dict[str, Any]:
    """Entries for a header's `results`."""
    priors = {"shares": calibration.shares, "for_depth": calibration.for_depth, "holds_for": conditions}
    parts = {"star_share": calibration.stars, "calibration": calibration.labels}
    return {"priors": priors} | {key: asdict(part) for key, part in parts.items() if part}


def with_own_fraction(results: dict[str, Any]) -> dict[str, Any]:
    """Under another table's priors nothing is fitted, and the blend fraction is the mean of `p_blend`."""
    if "priors_from" in results and (decided := results["singles"] + results["blends"]):
        return results | {"blend_fraction": 1 - results["expected_singles"] / decided}
    return results


class StoredCalibration:
    """The priors in the header of `path`.

    Attributes:
        column: The one that gave each source its own prior, if any did.
        reading: How its catalogue was read.
        identity: A digest of the priors.
        record: What the header of a table that takes them says.
    """

    def __init__(self, path: Path) -> None:
        self.path, table = path, identify(path, *EVIDENCE_FORMATS)
        results, self.column = table.results, table.settings.get("blend_prior_column")
        self.reading = table.settings.get("reading", {})
        if not results.keys() & {"priors", "calibration"}:
            raise GmmzError(
                f"{path} holds no calibration, since gmmz {table.gmmz_version} made it without labels.\n"
                "Make it again."
            )
        try:
            self.calibration, self._holds_for = _parsed(results)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise GmmzError(f"{path} has a damaged calibration ({error}).\nMake the file again.") from error
        if band := table.settings.get("selection_band"):
            self._holds_for.setdefault("selection_band", band)
        self.identity = hashlib.sha256(repr(self.calibration).encode()).hexdigest()[:16]
        self.record = {key: results[key] for key in _COPIED if key in results} | {"priors_from": str(path)}
        self.record["priors"] = calibration_record(self.calibration, self._holds_for)["priors"]

    def applied_to(self, settings: InferenceSettings) -> InferenceSettings:
        """With its selection band, unless one is named."""
        return replace(
            settings, selection_band=settings.selection_band or self._holds_for.get("selection_band")
        )

    def check(self, conditions: Mapping[str, Any], name: str) -> None:
        """Refuse the evidences of `name` unless they mean what those that it was fitted to did."""
        shared = [key for key in conditions if key in self._holds_for]
        if changes := differences(
            *({key: own[key] for key in shared} for own in (self._holds_for, conditions))
        ):
            raise GmmzError(
                f"The calibration in {self.path} was fitted to other odds than those of {name}: "
                f"{'; '.join(changes)}.\nUse the model and options that made it, or calibrate again. "
                "gmmz infer --calibration takes its selection band."
            )


def _parsed(results: Mapping[str, Any]) -> tuple[Calibration, dict[str, Any]]:
    labels = stars = None
    if record := results.get("calibration"):
        terms = {str(key): [float(term[k]) for k in range(4)] for key, term in record["terms"].items()}
        counts = int(record["labelled"]), int(record["blends"])
        labels = LabelOdds(float(record["intercept"]), terms, *counts, bool(record.get("bright")))
    if "star_share" in results:
        knots = zip(results["star_share"]["ln_flux"], results["star_share"]["ln_odds"], strict=True)
        ln_flux, ln_odds = (list(map(float, values)) for values in zip(*knots, strict=True))
        stars = StarShare(ln_flux, ln_odds)
    # Version 0.1 kept only the odds from labels, which need no allowance for depth.
    priors = (
        results.get("priors") or {"shares": results["shares"], "for_depth": [0, 0]} | results["calibration"]
    )
    shares, (first, second, *third) = priors["shares"], map(float, priors["for_depth"])
    shares = None if shares is None else tuple(map(float, shares))
    if shares is not None and not (len(shares) > 1 and min(shares) > 0 and abs(sum(shares) - 1) < 1e-6):
        raise ValueError("its shares are no probabilities")
    return Calibration(shares, (first, second, *third), stars, labels), dict(priors["holds_for"])
