"""The bits of the `flags` column."""

from enum import IntFlag


class Flag(IntFlag):
    """What happened to a source. The values are part of the file formats."""

    NO_DATA = 1
    BAD_PHOTOMETRY = 2
    MISSING_BANDS = 4
    BOUNDS_FALLBACK = 8
    FEW_SAMPLES = 16
    POOR_FIT = 32
    OFF_GRID = 64
    FAILED = 128
    BAD_PRIOR = 256
    OUTSIDE_TRAINING = 512
    TOO_SMALL = 1024
    STAR = 2048


#: Sources with any of these have NaN for every result.
NOT_FITTED = Flag.NO_DATA | Flag.BAD_PHOTOMETRY | Flag.FAILED

MEANINGS = {
    Flag.NO_DATA: "no band was observed",
    Flag.BAD_PHOTOMETRY: "a flux, error or covariance is impossible or unreadable",
    Flag.MISSING_BANDS: "some bands were unobserved and are marginalised",
    Flag.BOUNDS_FALLBACK: "nearly all draws were negative, so the truncated sampler was used",
    Flag.FEW_SAMPLES: "the effective sample size is low, so the results are noisy",
    Flag.POOR_FIT: "a star, an artefact, an unusual galaxy, or the wrong number of galaxies",
    Flag.OFF_GRID: "over 1% of p(z) lies beyond the redshift grid",
    Flag.FAILED: "no posterior could be computed",
    Flag.BAD_PRIOR: "the source's own blend prior is not a probability",
    Flag.OUTSIDE_TRAINING: "of a brightness, colour or redshift that the training set lacks",
    Flag.TOO_SMALL: "too small for a galaxy of its brightness: probably a star, and no blend",
    Flag.STAR: "more likely a star than a galaxy",
}
