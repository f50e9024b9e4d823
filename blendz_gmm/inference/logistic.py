"""Logistic regression."""

from __future__ import annotations

import numpy as np
import scipy  # its optimize module is slow to import, and loads on first use
from scipy.special import expit

from blendz_gmm.arrays import BoolArray, FloatArray


def fit_logistic(
    features: FloatArray, outcome: BoolArray, prior_sigma: float = 10.0
) -> tuple[FloatArray, FloatArray]:
    """The intercept and the coefficients of `features` (sources, features), and their standard errors.

    Each coefficient has a Gaussian prior about 0, which keeps it finite when the classes do not overlap.
    """
    design = np.column_stack([np.ones(len(features)), features])
    precision = np.r_[1e-4, np.full(features.shape[1], prior_sigma**-2)]

    def cost(terms: FloatArray) -> tuple[float, FloatArray]:
        ln_odds = design @ terms
        misfit = np.sum(np.logaddexp(0, ln_odds) - outcome * ln_odds)
        return misfit + 0.5 * precision @ terms**2, (expit(ln_odds) - outcome) @ design + precision * terms

    def curvature(terms: FloatArray) -> FloatArray:
        chance = expit(design @ terms)
        return design.T * (chance * (1 - chance)) @ design + np.diag(precision)

    terms = scipy.optimize.minimize(
        cost, np.zeros(design.shape[1]), jac=True, hess=curvature, method="trust-exact"
    ).x
    return terms, np.sqrt(np.diag(np.linalg.inv(curvature(terms))))
