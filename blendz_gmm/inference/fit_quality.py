"""Telling sources that the model describes from stars, artefacts and unusual galaxies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from blendz_gmm.arrays import BoolArray, FloatArray, IntArray
from blendz_gmm.inference.kernels.bundles import Observations
from blendz_gmm.inference.prior import Prior
from blendz_gmm.inference.sampler import Sampler
from blendz_gmm.mixture.model import Model

#: A fit is poor below either of these: one sound galaxy in a thousand, and odds of twenty to one against.
LEAST_PROBABILITY, LEAST_LN_RATIO = 1e-3, -3.0
#: The featureless prior has a Gaussian for each coarsest slice in ln flux, with twice the spread.
_FLUX_STEP, _INFLATION = 0.4, 4.0


def featureless_model(model: Model) -> Model:
    """A prior with the model's number counts and mean colours, but twice the spread and no structure."""
    mixture = model.mixture[model.mixture.weights > 0]
    axis = model.n_redshifts + model.reference_index
    size = np.hypot(mixture.means[:, axis], np.sqrt(mixture.covariances[:, axis, axis]))
    merged = mixture.merged(np.unique(np.log(size / size.min()) // _FLUX_STEP, return_inverse=True)[1])
    column = merged.covariances[:, axis]
    with_brightness = column[:, :, None] * column[:, None, :] / column[:, axis, None, None]
    covariances = with_brightness + _INFLATION * (merged.covariances - with_brightness)
    return replace(model, mixture=replace(merged, covariances=covariances))


def ln_featureless_evidence(prior: Prior, sources: Observations) -> FloatArray:
    """The unbounded evidence of each source under the prior of a `featureless_model`."""
    states = np.zeros(len(sources.rows), np.uint64)
    return Sampler(prior, 0, 1).search(sources, states, 1).ln_sum


def judge_fits(chi2: FloatArray, n_bands: IntArray, ln_ratio: FloatArray) -> tuple[FloatArray, BoolArray]:
    """The chance of a larger chi^2, and which fits are poor.

    chi^2 alone would pass a source that only a rare, wide component reaches. Such a source is
    likelier under the featureless prior, which `ln_ratio` shows.
    """
    probability = chdtrc(n_bands, chi2)
    return probability, (probability < LEAST_PROBABILITY) | (ln_ratio < LEAST_LN_RATIO)
