"""What can be chosen about training."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass

from blendz_gmm import limits
from blendz_gmm.errors import GmmzError
from blendz_gmm.limits import require_range

METHODS = ("colour", "paper")
#: What a target catalogue's weights are applied to: the fitted components, or the galaxies before the fit.
TARGET_WEIGHTS = ("components", "galaxies")
#: Fits that only judge other galaxies stop this early, which halves their steps and hardly changes a score.
ROUGH_TOLERANCE = 2e-3
#: The scores of cross-validation.
CRITERIA = ("sigma_rms", "ln_likelihood", "cde_loss")


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """Where a setting is None, training chooses it."""

    method: str = "colour"
    components: int | None = None
    #: Fits from different starts. The colour method averages them; the paper's keeps the likeliest.
    fits: int | None = None
    reference_band: str | None = None
    #: AB magnitudes in the reference band: how far the prior reaches, and where the catalogue is cut.
    #: "auto" extends a prior of single galaxies made by the colour method; None or "none" never does.
    faint_limit: float | str | None = "auto"
    selection_limit: float | None = None
    #: The share of the training sources that are blends, labelled with their brightest galaxy's redshift.
    blend_fraction: float = 0.0
    target_weights: str = "components"
    #: Whether the colour method scores itself on held-out galaxies, and corrects its errors and odds by them.
    calibrate: bool = True
    #: Whether that calibration also mends a single galaxy's p(z) that is still too wide or too narrow.
    sharpen: bool = True
    #: With shapes: the share of blends that have one galaxy's colours.
    alike_pairs: float | None = None
    #: Whether repeated galaxies count once, and the colour method weights down redshifts that look wrong.
    screen: bool = True
    #: With a target, the colour method fills in what the training set lacks, if it has the bands' curves.
    #: `filters` is text as on the command line, or a mapping of bands to curves; None takes a preset's.
    extend: bool = True
    filters: str | Mapping[str, str] | None = None
    #: A table of magnitudes and redshifts, to use in place of BPZ's p(z | m).
    redshift_prior: str | os.PathLike[str] | None = None
    #: Whether the colour method learns stars from the rows at redshift 0, if there are enough.
    learn_stars: bool = True
    log_redshift: bool = False
    error_floor: float = 0.0
    max_steps: int = 300
    tolerance: float = 5e-4
    seed: int = 0

    def __post_init__(self) -> None:
        limits.settle_types(self)
        if self.method not in METHODS:
            raise GmmzError(f"There is no method {self.method!r}.\nGive --method {' or '.join(METHODS)}.")
        require_range("--components", self.components, 1, limits.MAX_COMPONENTS)
        require_range("--fits", self.fits, 1, limits.MAX_FITS)
        if self.faint_limit == "none" or (self.faint_limit == "auto" and self.method == "paper"):
            object.__setattr__(self, "faint_limit", None)
        if isinstance(self.faint_limit, str) and self.faint_limit != "auto":
            raise GmmzError(f"--faint-limit is {self.faint_limit!r}.\nGive a magnitude, auto or none.")
        require_range("--faint-limit", self.faint_magnitude, 0, 40)
        require_range("--selection-limit", self.selection_limit, 0, self.faint_magnitude or 40)
        require_range("--blend-fraction", self.blend_fraction, 0, limits.MAX_TRAINING_BLEND_FRACTION)
        if self.target_weights not in TARGET_WEIGHTS:
            raise GmmzError(
                f"--target-weights is {self.target_weights!r}.\nGive {' or '.join(TARGET_WEIGHTS)}."
            )
        require_range("--alike-pairs", self.alike_pairs, 0, 0.9)
        require_range("--error-floor", self.error_floor, 0, 1)
        require_range("--max-steps", self.max_steps, 1, 100_000)
        require_range("--tolerance", self.tolerance, 0, 1)
        require_range("--seed", self.seed, 0, limits.MAX_SEED)
        if self.selection_limit is not None and self.faint_limit is None:
            raise GmmzError(
                "--selection-limit applies only to a prior with faint companions.\n"
                "Give --faint-limit a magnitude, or leave --selection-limit out."
            )

    @property
    def faint_magnitude(self) -> float | None:
        """The faint limit, if one was given as a number."""
        return None if isinstance(self.faint_limit, str) else self.faint_limit
