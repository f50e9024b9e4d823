"""What makes two files, or two attempts at one, the work of the same run."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blendz_gmm.errors import GmmzError
from blendz_gmm.results.provenance import Provenance

#: The ways of asking for priors. Where the priors themselves agree, it is no matter how they were come by.
_ASKING = ("blend_prior", "labels", "calibration")
#: Processors round a fit differently, by far less than this.
_SAME_PRIORS = 1e-3


@dataclass(frozen=True)
class Run:
    """All that decides the numbers in a file, as plain data under the names that users know."""

    traits: Mapping[str, Any]

    @classmethod
    def of(cls, record: Provenance, carried: Sequence[str] = ()) -> Run:
        """`carried` is for a posterior file, whose settings do not name those columns."""
        settings, results = (
            json.loads(str(record.to_attributes()[name])) for name in ("settings", "results")
        )
        labels = results.get("calibration", {})
        traits = {
            "model": record.model_id,
            "catalogue": record.catalogue_id,
            "gmmz version": record.gmmz_version,
            "carried columns": settings.pop("carry", list(carried)),
            "calibration": labels.get("terms"),  # all that version 0.1 recorded
            **settings,
        }
        if priors := results.get("priors"):
            lists = [priors["shares"] or [], priors["for_depth"], *results.get("star_share", {}).values()]
            lists += [
                [labels.get("intercept", 0), labels.get("bright", 0)],
                *labels.get("terms", {}).values(),
            ]
            traits["priors"] = np.concatenate(lists).tolist()
        return cls(traits)

    def having(self, **traits: Any) -> Run:
        return Run({**self.traits, **traits})

    def differences(self, other: Run) -> list[str]:
        """Such as "seed (0, then 1)". A run with no priors yet is judged by what it asked for."""
        ours, theirs = dict(self.traits), dict(other.traits)
        first, second = ours.pop("priors", None), theirs.pop("priors", None)
        if not (first and second):
            return differences(ours, theirs)
        if len(first) == len(second) and np.allclose(first, second, rtol=0, atol=_SAME_PRIORS):
            return differences(ours | dict.fromkeys(_ASKING), theirs | dict.fromkeys(_ASKING))
        return differences(ours, theirs) or ["the fitted priors"]

    def check_made(self, path: Path, earlier: Run) -> None:
        """Refuse to take the complete file `path`, from the run `earlier`, for this one's."""
        if changes := earlier.differences(self):
            raise GmmzError(
                f"{path} is complete, but this run differs from it in: {'; '.join(changes)}.\n"
                "Add --overwrite to replace it, or choose another name for it."
            )


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Where two runs differ, such as "seed (0, then 1)"."""
    found = []
    for key in dict.fromkeys([*first, *second]):
        before, after = first.get(key), second.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            found += [f"{key} {change}" for change in differences(before, after)]
        elif json.dumps(before) != json.dumps(after):  # as text, so that NaN equals itself
            values = f" ({before}, then {after})"
            found.append(key + (values if len(values) < 80 else ""))
    return found
