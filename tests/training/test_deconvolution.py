"""Extreme deconvolution against a plain twin, a peer library and known truth."""

import numpy as np
import pytest
from scipy.special import logsumexp
from toy_models import random_mixture

from blendz_gmm.mixture.gaussians import Mixture
from blendz_gmm.training.deconvolution import NoisyData, deconvolve

TRUTH = random_mixture(3, 4, seed=0, width=0.3)


def noisy_sample(count, missing=0.0):
    rng = np.random.default_rng(1)
    roots = rng.normal(0, 0.08, (count, 4, 4))
    values = TRUTH.sample(count, rng) + np.einsum("nij,nj->ni", roots, rng.normal(size=(count, 4)))
    values[:, 1:][rng.random((count, 3)) < missing] = np.nan
    return values, roots @ roots.transpose(0, 2, 1)


def fitted(values, noise, start, steps, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    return deconvolve(NoisyData(values, noise, weights, values[:, :1]), start, max_steps=steps, tolerance=0)


def plain_step(values, noise, weights, mixture):
    """Bovy, Hogg and Roweis's update, a galaxy and a component at a time."""
    shape = (len(values), len(mixture))
    scores, means, covariances = np.empty(shape), np.empty((*shape, 4)), np.empty((*shape, 4, 4))
    for i, k in np.ndindex(shape):
        seen, prior = np.isfinite(values[i]), mixture.covariances[k]
        total, residual = (prior + noise[i])[np.ix_(seen, seen)], (values[i] - mixture.means[k])[seen]
        gain = prior[:, seen] @ np.linalg.inv(total)
        chi2 = residual @ np.linalg.solve(total, residual)
        scores[i, k] = np.log(mixture.weights[k]) - 0.5 * (chi2 + np.linalg.slogdet(2 * np.pi * total)[1])
        means[i, k], covariances[i, k] = mixture.means[k] + gain @ residual, prior - gain @ prior[seen]
    ln_likelihood = logsumexp(scores, axis=1)
    shares = np.exp(scores - ln_likelihood[:, None]) * weights[:, None]
    parts = Mixture(shares.ravel(), means.reshape(-1, 4), covariances.reshape(-1, 4, 4))
    return parts.merged(np.tile(np.arange(len(mixture)), len(values))).normalised(), ln_likelihood


def assert_same(first, second, tolerance):
    for name in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=tolerance, err_msg=name)


def test_one_step_with_weights_gaps_and_full_covariances():
    values, noise = noisy_sample(203, missing=0.2)
    weights, start = np.random.default_rng(2).uniform(0.2, 2, 203), random_mixture(3, 4, seed=5, width=0.8)
    expected, ln_likelihood = plain_step(values, noise, weights, start)
    fit = fitted(values, noise, start, 1, weights)
    assert_same(fit.mixture, expected, 1e-5)
    assert fit.history[0] == pytest.approx(np.average(ln_likelihood, weights=weights), abs=1e-7)


NEARBY = Mixture(np.full(3, 1 / 3), TRUTH.means + 0.1, TRUTH.covariances + 0.05 * np.eye(4))


def pygmmis_fit(values, noise, steps):
    pygmmis = pytest.importorskip("pygmmis")
    peer = pygmmis.GMM(K=3, D=4)
    peer.amp[:], peer.mean[:], peer.covar[:] = NEARBY.weights, NEARBY.means, NEARBY.covariances
    pygmmis.fit(peer, values, covar=noise, init_method="none", tol=-1, miniter=steps, maxiter=steps)
    return Mixture(peer.amp, peer.mean, peer.covar)


def test_agrees_with_pygmmis_from_the_same_start():
    values, noise = noisy_sample(400)
    step = pygmmis_fit(values, noise, 1)
    moved = step.means - NEARBY.means  # pygmmis takes covariances about the old means; the limit is the same
    step.covariances[:] -= moved[:, :, None] * moved[:, None, :]
    assert_same(fitted(values, noise, NEARBY, 1).mixture, step, 1e-5)

    converged = pygmmis_fit(values, noise, 200)
    assert_same(fitted(values, noise, NEARBY, 200).mixture, converged, 3e-3)
    with pytest.raises(AssertionError):
        assert_same(fitted(values, 0 * noise, NEARBY, 200).mixture, converged, 3e-3)


def test_recovers_the_noiseless_density_and_never_loses_likelihood():
    values, noise = noisy_sample(40_000, missing=0.3)
    fit = fitted(values, noise, NEARBY, 200)
    assert_same(fit.mixture, TRUTH, 0.015)
    assert np.diff(fit.history).min() > -1e-5
    with pytest.raises(AssertionError):
        assert_same(fitted(values, 0 * noise, NEARBY, 200).mixture, TRUTH, 0.015)


def test_empty_components_are_reseeded():
    start = random_mixture(3, 4, seed=5)
    start.means[0] += 100
    fit = fitted(*noisy_sample(500), start, 20)
    assert fit.reseeded == 1
    assert fit.mixture.weights.min() > 0.02


def test_rounded_exact_data_leaves_covariances_positive():
    values = noisy_sample(300)[0].round()
    fit = fitted(values, np.zeros((300, 4, 4)), random_mixture(8, 4, seed=5), 50)
    assert np.linalg.eigvalsh(fit.mixture.covariances).min() > 5e-7
