"""From draws to p(z), flux moments and kept samples, against plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy import stats

from blendz_gmm.inference.kernels.bundles import Draws, Grid
from blendz_gmm.inference.kernels.resample import resample
from blendz_gmm.inference.kernels.streams import start_streams
from blendz_gmm.inference.kernels.tally import tally, widening_allowed

POINTS = np.arange(208, dtype=np.float32) * 0.01
GRID = Grid(0.01, 201, False, POINTS, np.ones(208, np.float32))


def as_draws(weight, redshift, narrow, wide=None, flux=None):
    flux = np.ones((*redshift.shape[:2], 2, redshift.shape[2])) if flux is None else flux
    gaussians = (np.broadcast_to(each, redshift.shape) for each in (*narrow, *(wide or narrow)))
    return Draws(*(np.ascontiguousarray(each, np.float32) for each in (weight, redshift, *gaussians, flux)))


def tallied(draws, widening=None, **options):
    count = len(draws.weight)
    widening = widening_allowed(draws.weight) if widening is None else np.full(count, widening)
    pdfs, sums, moments = tally(draws, widening, 1, GRID, start_streams(np.arange(count), 0), **options)
    return pdfs[..., :201] / 0.01, sums, moments


@pytest.mark.parametrize("n", [1, 2, 3])
def test_tally_sorts_and_adds_kernels(n):
    rng, count, points = np.random.default_rng(n), 32, POINTS[:201]
    mean, sigma = rng.uniform(0.03, 1.5, (1, n, count)), rng.uniform(0.012, 0.06, (1, n, count))
    weight, flux = rng.random((1, count)) * (rng.random((1, count)) > 0.2), rng.random((1, n, 2, count))
    draws = as_draws(weight, mean + 0.01, (mean, sigma), flux=flux)
    (pdfs,), (sums,), (moments,) = tallied(draws)

    expected = np.zeros((min(n, 2), n, 201))
    for part, index in itertools.product(range(n), range(count)):
        kernel = stats.norm(mean[0, part, index], np.sqrt(sigma[0, part, index] ** 2 - 1e-4 / 6)).pdf(points)
        place = (np.delete(mean[0, :, index] + 0.01, part)[:, None] <= points).sum(axis=0)
        fainter = int(flux[0, :, 1, index].argmax() != part)
        expected[fainter, place, np.arange(201)] += weight[0, index] * kernel / np.trapezoid(kernel, points)
    np.testing.assert_allclose(pdfs, expected, atol=0.013 * expected.max())
    brightest = tallied(draws, by_place=False)[0][0]
    np.testing.assert_allclose(brightest, [[expected[0].sum(axis=0)]], atol=0.013 * expected.max())
    light = flux[0, :, 1]
    columns = np.ones(count), weight[0], np.zeros(count), 1 - light.max(axis=0) / light.sum(axis=0)
    columns += ((2.5 * np.log10(light.max(axis=0) / light) < 2).sum(axis=0) > 1,)
    np.testing.assert_allclose(sums, columns @ weight[0], rtol=1e-6)
    if n > 1:
        ordered = np.take_along_axis(flux[0], np.argsort(mean[0], axis=0)[:, None], axis=0)
        np.testing.assert_allclose(moments, [ordered @ weight[0], ordered**2 @ weight[0]], rtol=1e-6)


@pytest.mark.parametrize("narrow", [0.01, 0.14])
@pytest.mark.parametrize("widening", [0.0, 0.1, 1.0])
def test_wide_gaussians_are_unbiased_up_to_the_bound(narrow, widening):
    rng, shape = np.random.default_rng(0), (1, 1, 640_000)
    mean = rng.normal(0.1, np.sqrt(0.15**2 - narrow**2), shape)
    redshift = rng.normal(mean, narrow)
    pdfs, *_ = tallied(as_draws(redshift[0] > 0, redshift, (mean, narrow), (0.1, 0.15)), widening)
    np.testing.assert_allclose(pdfs[0, 0, 0] / shape[2], stats.norm(0.1, 0.15).pdf(POINTS[:201]), atol=0.04)


def test_a_gaussian_wider_than_the_grid_is_still_cut_at_zero():
    redshift = np.random.default_rng(0).normal(0.02, 0.06, (1, 1, 16_000))
    draws, grid = as_draws(redshift[0] > 0, redshift, (0.02, 0.06)), GRID._replace(size=11)
    pdfs = tally(draws, np.zeros(1), 1, grid, np.ones(1, np.uint64)).pdfs
    np.testing.assert_allclose(pdfs[0, 0, 0, :11] / 160, stats.norm(0.02, 0.06).pdf(POINTS[:11]), rtol=0.03)


def companions(sigma):
    """200 sources of 1,008 draws, whose fluxes nearly fix their redshifts."""
    mean = np.random.default_rng(0).normal(1, sigma, (200, 1, 1008))
    return mean, (mean, 0.005), (1.0, sigma)


def test_widening_makes_a_broad_posterior_smooth():
    draws = as_draws(np.ones((200, 1008)), *companions(0.2))
    exact = stats.norm(1, 0.2).pdf(POINTS[:201])
    smooth, jagged = (
        abs(tallied(draws, widening)[0][:, 0, 0] / 1008 - exact).mean() for widening in (None, 0.0)
    )
    assert smooth < 0.35 * jagged


def test_thinning_the_wide_gaussians_keeps_their_mass_and_spares_the_rest():
    mean, narrow, _ = companions(0.1)
    weight = np.tile([1.0, 1.1], (200, 504))
    for wide, scatter in (((1.0, 0.1), 0.1 / 2.1), (narrow, 0.0)):
        pdfs, sums, _ = tallied(as_draws(weight, mean, narrow, wide), 1.0)
        masses = 0.01 * pdfs.sum(axis=(1, 2, 3)) / weight.sum(axis=1)
        assert masses.mean() == pytest.approx(1, abs=0.012) and masses.std() == pytest.approx(
            scatter, abs=0.002
        )
        np.testing.assert_allclose(sums[:, 0], weight.sum(axis=1), rtol=1e-6)


def test_weights_that_depend_on_the_redshift_hold_the_widening_back():
    mean, narrow, wide = companions(0.05)
    draws = as_draws(mean[:, 0] > 1, mean, narrow, wide)
    pdfs = (tallied(draws, widening)[0].sum(axis=(0, 1, 2)) for widening in (None, 1.0))
    held, unheld = (np.average(POINTS[:201], weights=pdf) - mean[mean > 1].mean() for pdf in pdfs)
    assert abs(held) < 4 * 0.05 / np.sqrt(1008) < abs(unheld) / 5


@pytest.mark.parametrize("by_redshift", [True, False])
def test_kept_samples_follow_the_weights_in_random_order(by_redshift):
    rng, sources, kept = np.random.default_rng(0), 2000, 20
    weight, redshift = rng.random(32) * (np.arange(32) % 5 != 1), rng.random((2, 32)).astype(np.float32)
    flux = np.stack([redshift, np.tile(np.arange(32), (2, 1))], axis=1)
    arrays = (np.stack([each] * sources) for each in (weight, redshift, flux))
    draws = as_draws(next(arrays), next(arrays), (0, 0), flux=next(arrays))
    z, fluxes = np.zeros((sources, kept, 2), np.float32), np.zeros((sources, kept, 2, 2), np.float32)
    rows = np.arange(sources)
    resample(
        draws, start_streams(rows, 0), by_redshift, np.array([2.0, 1.0]), rows, np.zeros(kept, int), z, fluxes
    )

    picks, share = fluxes[:, :, 0, 1].astype(int), weight / weight.sum()
    np.testing.assert_array_equal(z, (np.sort(redshift, axis=0) if by_redshift else redshift).T[picks])
    np.testing.assert_array_equal(fluxes[..., 0], 2 * z)
    assert (abs((picks[:, :, None] == np.arange(32)).sum(axis=1) - kept * share) < 1).all()

    def chance_of_following_the_weights(drawn):
        return stats.chisquare(np.bincount(drawn, minlength=32)[share > 0], sources * share[share > 0]).pvalue

    assert min(chance_of_following_the_weights(picks[:, place]) for place in (0, 7, -1)) > 0.003
    assert chance_of_following_the_weights(picks.min(axis=1)) < 1e-6
