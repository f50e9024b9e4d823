"""Finding the training galaxies whose redshifts are wrong.

A share s of the redshifts is taken to be drawn from some n(z), whatever the fluxes F. A galaxy's is then
right with the chance (1 - s) p(z | F) / [(1 - s) p(z | F) + s n(z)], and s is the mean chance of the reverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from blendz_gmm.arrays import FloatArray
from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.training.fitters import ColourMethod
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.spaces import Space

#: Fewer galaxies than this cannot tell a wrong redshift from a rare galaxy.
FEWEST_TO_SCREEN = 300
#: A galaxy is a suspect if the chance that its redshift is wrong is above this.
_SUSPECT = 0.5
#: Up to the first share, strays are as likely to be rare galaxies as mistakes, and keep their weight.
#: From the second on, each galaxy's weight is its chance of being right.
_USUAL_SHARE, _PLAIN_SHARE = 0.02, 0.035
#: A small set's fits are crude, and make about this many more galaxies look wrong.
_MISFITS = 10
#: A fit with many components would give some to the wrong redshifts. So the fits start small, and each leaves
#: out what the last found wrong. These are their sizes, as parts of the largest.
_GROWING, _GROWN = (1 / 8, 1 / 4, 1 / 2), (1, 1, 1)
#: The largest has one component for this many galaxies, up to this size.
_PER_COMPONENT, _LARGEST = 150, 40
#: The growing fits assume at least this share, since what they let in is hard to get out.
_FEARED_SHARE = 0.1
#: Rough fits on a sample are enough, since a wrong redshift is usually far out.
_STEPS, _ROWS = 12, 20_000
#: Passes that fit the share; it has then settled to 1% of itself.
_PASSES = 30
#: Every galaxy counts this much in the n(z) of the wrong ones, which keeps that smooth where they are few.
_BACKGROUND = 0.02


def screen_redshifts(galaxies: TrainingSet, seed: int) -> TrainingSet:
    """`galaxies`, each with its `p_wrong`."""
    rng = np.random.default_rng([seed, 9])
    plain = replace(galaxies, weights=np.ones(len(galaxies)), logarithmic=False)
    sample = plain.at_most(_ROWS, rng)
    space, redshift = ColourMethod(sample).space, sample.redshift[:, 0]
    largest = np.clip(len(sample) / _PER_COMPONENT, 2, _LARGEST)
    wrong: FloatArray = np.zeros(len(sample))
    mixtures, densities = [], []
    for size in (*_GROWING, *_GROWN):
        rows = np.flatnonzero(rng.random(len(sample)) > wrong)
        fit = space.fit(max(1, round(size * largest)), rng, max_steps=_STEPS, tolerance=0, rows=rows)
        mixtures.append(fit.mixture)
        densities.append(_density(space, fit.mixture))
        ratio = densities[-1] / _distribution(redshift, wrong, redshift)
        wrong = _chances(ratio, _FEARED_SHARE if size in _GROWING[:-1] else 0.0)

    grown = slice(len(_GROWING), None)
    density = np.array(densities[grown]) if len(sample) == len(plain) else _densities(plain, mixtures[grown])
    ratio = density.mean(axis=0) / _distribution(redshift, wrong, plain.redshift[:, 0])
    return replace(galaxies, p_wrong=_chances(ratio))


def distrust(p_wrong: FloatArray) -> float:
    """How far, from 0 to 1, the doubtful redshifts of a set are weighted down."""
    share = (p_wrong.sum() - _MISFITS) / len(p_wrong)
    return float(np.clip((share - _USUAL_SHARE) / (_PLAIN_SHARE - _USUAL_SHARE), 0, 1))


def describe_wrong(p_wrong: FloatArray) -> dict[str, float]:
    """For the model's record."""
    suspects = int((p_wrong > _SUSPECT).sum())
    return {"share": float(p_wrong.mean()), "suspects": suspects, "distrust": distrust(p_wrong)}


def weigh_right(galaxies: TrainingSet) -> TrainingSet:
    """`galaxies` with their `p_wrong` turned into weights."""
    if galaxies.p_wrong is None:
        return galaxies
    doubt = distrust(galaxies.p_wrong) * galaxies.p_wrong
    return replace(galaxies, p_wrong=None).weighted_by(1 - doubt)


def _density(space: Space, mixture: Mixture) -> FloatArray:
    """p(z | F) at each galaxy's own redshift."""
    joint, of_fluxes = (space.ln_likelihood(mixture, slice(None), redshifts=count) for count in (0, 1))
    return np.exp(np.clip(joint - of_fluxes, -300, 300))


def _densities(galaxies: TrainingSet, mixtures: Sequence[Mixture]) -> FloatArray:
    """The same for a large set, a part at a time; shape (mixtures, galaxies)."""
    parts = np.array_split(np.arange(len(galaxies)), -(-len(galaxies) // _ROWS))
    spaces = (ColourMethod(galaxies[rows]).space for rows in parts)
    return np.hstack([[_density(space, mixture) for mixture in mixtures] for space in spaces])


def _distribution(redshift: FloatArray, wrong: FloatArray, at: FloatArray) -> FloatArray:
    """The n(z) of the wrong redshifts, smoothed in ln(1 + z) by Scott's rule."""
    ln_z, weights = np.log1p(redshift), wrong + _BACKGROUND
    counts, edges = np.histogram(ln_z, 400, (0, ln_z.max() + 1e-3), weights=weights / weights.sum())
    width = max(ln_z.std() * len(ln_z) ** -0.2 / edges[1], 1.0)
    smooth = gaussian_filter1d(counts, width) / edges[1] + 1e-6
    return np.interp(np.log1p(at), edges[1:] - edges[1] / 2, smooth) / (1 + at)


def _chances(ratio: FloatArray, least: float = 0.0) -> FloatArray:
    """Of each redshift being wrong, given p(z | F) / n(z), at the likeliest share that is over `least`."""
    share = _FEARED_SHARE
    for _ in range(_PASSES):
        wrong = share / (share + (1 - share) * ratio)
        share = float(np.clip(wrong.mean(), max(least, 1e-6), 0.5))
    return wrong
