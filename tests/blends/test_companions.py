"""Third moments, pairs of alike colours, and the chance of a bright companion."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from toy_models import (
    as_columns,
    bounded_sources,
    infer,
    likelihoods,
    mock_galaxies,
    photometry_of,
    toy_model,
)

import blendz_gmm as gmmz
from blendz_gmm.catalogue.options import CatalogueOptions
from blendz_gmm.catalogue.reader import open_catalogue
from blendz_gmm.mixture.skew import SkewScatter, skews
from blendz_gmm.photometry import Photometry
from blendz_gmm.simulation.shapes import third_moments
from blendz_gmm.training.held_out import blend_test
from blendz_gmm.training.sample import TrainingSet
from blendz_gmm.training.shapes import fit_shapes

POWERS = ((3, 0), (2, 1), (1, 2), (0, 3))


def measured_on_pixels(image, x, y):
    """Adaptive second moments, and the third ones in the coordinates that those make round."""
    centre, window = np.zeros(2), 2 * np.eye(2)
    for _ in range(60):
        offsets = np.array([x, y]) - centre[:, None]
        light = image * np.exp(-0.5 * np.einsum("ip,ij,jp->p", offsets, np.linalg.inv(window), offsets))
        centre = np.average([x, y], axis=1, weights=light)
        window = 2 * np.cov([x, y], aweights=light, bias=True)
    values, vectors = np.linalg.eigh(window)
    u, v = vectors @ np.diag(values**-0.5) @ vectors.T @ offsets
    return window, [np.average(u**p * v**q, weights=light) for p, q in POWERS]


def as_rubin(windows, third, **more):
    columns = as_columns(*mock_galaxies(len(windows), 3, seed=0))
    columns |= {"i_ixx": windows[:, 0, 0], "i_iyy": windows[:, 1, 1], "i_ixy": windows[:, 0, 1]}
    return columns | {f"i_hsm_moments_{p}{q}": third[:, k] for k, (p, q) in enumerate(POWERS)} | more


def read(columns, **options):
    return open_catalogue(columns, CatalogueOptions(**(options or {"shapes": True}))).read().photometry


def test_a_pair_is_skewed_along_the_line_that_joins_it_at_any_angle():
    x, y = np.mgrid[-9:9:120j, -9:9:120j].reshape(2, -1)
    angles, shares = np.array([0.0, 0.5, 1.3, 2.4]), np.array([0.75, 0.25])
    centres = np.array([[[0, 0], [2.2 * np.cos(angle), 2.2 * np.sin(angle)]] for angle in angles])
    images = shares @ np.exp(-0.5 * ((x - centres[..., :1]) ** 2 + (y - centres[..., 1:]) ** 2))
    windows, third = map(np.array, zip(*(measured_on_pixels(image, x, y) for image in images), strict=True))
    simulated = third_moments(np.tile(shares, (4, 1)), centres, np.tile(np.eye(2), (4, 2, 1, 1)))
    np.testing.assert_allclose(simulated, third, atol=2e-3)

    along, across = skews(read(as_rubin(windows, third)))
    np.testing.assert_allclose(abs(along), third[0, 0], rtol=1e-3)
    assert third[0, 0] > 0.08 and abs(across).max() < 1e-4
    assert abs(skews(read(as_rubin(windows, third[:, ::-1])))[1]).max() > 0.05  # x and y exchanged


def test_third_moments_lose_the_psfs_and_heed_flags_and_markers():
    windows, third = np.tile([[5.0, 0], [0, 3.0]], (6, 1, 1)), np.full((6, 4), 0.1)
    third[4, 2] = -99
    psf = {f"i_hsm_momentsPsf_{p}{q}": np.full(6, 0.08) for p, q in POWERS}
    psf |= {"i_ixxPSF": np.ones(6), "i_iyyPSF": np.ones(6), "i_ixyPSF": np.zeros(6)}
    flags = {"i_hsm_moments_flag": 1, "i_i_flag": 2, "i_hsm_momentsPsf_flag": 3}
    columns = as_rubin(windows, third, **psf, **{name: np.arange(6) == row for name, row in flags.items()})
    photometry = read(columns)
    np.testing.assert_allclose(skews(photometry)[0], [0.09, np.nan, np.nan, 0.1, np.nan, 0.09])
    assert list(np.isnan(photometry.shapes[:, 0])) == list(np.arange(6) == 2)
    assert np.isnan(skews(read(columns, moment_columns="i_ixx,i_iyy,i_ixy"))).all()
    again = read(gmmz.load_catalogue(columns, shapes=True))
    np.testing.assert_allclose(skews(again), skews(photometry))


def test_the_odds_of_a_skew_are_a_ratio_of_conditional_t_densities():
    scatter, shares = SkewScatter(0.02, 0.7, 0.0, 5.0), np.array([[[0.7, 0.5], [0.3, 0.5]]])
    along, across, scale = np.array([0.13]), np.array([0.05]), scatter.scale(np.array([30.0]), np.zeros(1))
    joint = stats.multivariate_t(shape=scale[0] ** 2 * np.eye(2), df=5).pdf([0.13, 0.05])
    given = scatter.given(across, scale)
    alone = joint / stats.t(5, scale=scale[0]).pdf(0.05)
    as_pair = stats.t(6, scale=np.hypot(given[0], 1.2 * 0.7 * 0.3 * 0.4)).pdf(0.13)
    np.testing.assert_allclose(scatter.odds(along, given, shares), [[as_pair / alone, 1.0]])
    assert as_pair > 3 * alone
    assert (scatter.odds(along * np.nan, given, shares) == 1).all()


def test_hidden_blends_do_not_widen_the_fitted_scatter_of_skews():
    (photometry, redshift), rng = mock_galaxies(3000, 3, seed=0), np.random.default_rng(1)
    scale = np.hypot(0.02, 0.7 / np.maximum(photometry.signal_to_noise[:, 1], 1))
    shapes = np.column_stack([rng.lognormal(0, 0.1, 3000), np.full((3000, 1), 0.2), np.zeros((3000, 6))])
    shapes[:, 2], shapes[:, 7] = np.nan, scale * rng.standard_t(5, 3000)
    shapes[:, 4] = 0.3 * rng.normal(size=3000)

    def fitted(shapes):
        return fit_shapes(TrainingSet.plain(replace(photometry, shapes=shapes), redshift, 1, False)).skew

    np.testing.assert_allclose(fitted(shapes)[[0, 1, 3]], [0.02, 0.7, 5], rtol=0.25)
    shapes[:, 3] = np.pi / 2  # the wide skews now lie across the axis
    assert fitted(shapes)[0] > 0.2
    shapes[50:, 4:] = np.nan
    assert not fitted(shapes).size


@pytest.mark.parametrize("parts", [2, 3])
def test_the_chance_of_a_bright_companion_is_that_of_weighted_prior_draws(parts):
    model = toy_model(width=0.9)
    photometry = photometry_of(model, np.full((1, 3), 0.8 * parts), 0.4)
    flux = bounded_sources(model, 200_000, parts, seed=1)[1]
    light, weight = np.sort(flux[:, :, 0], axis=1), likelihoods(flux.sum(axis=1), photometry, 0)
    within = {
        gap: np.average(2.5 * np.log10(light[:, -1] / light[:, -2]) < gap, weights=weight) for gap in (1.5, 2)
    }
    (found,) = infer(model, photometry, constituents=parts, draws=20_000)["ancil/p_bright_companion"]
    assert found == pytest.approx(within[2], abs=0.01)
    assert found != pytest.approx(within[1.5], abs=0.02)


def test_alike_pairs_bound_the_odds_of_the_colours_of_sources_with_shapes():
    plain = toy_model()
    flux = bounded_sources(plain, 30, 1, seed=0)[1][:, 0]
    shapes = np.where(np.arange(30)[:, None] > 0, 1.0, np.full(3, np.nan))
    photometry = Photometry(plain.bands, flux, np.full(flux.shape, 0.1), shapes=shapes)

    def odds(model):
        one, two = (infer(model, photometry, constituents=n) for n in (1, 2))
        return (
            two[f"ancil/{name}"] - one[f"ancil/{name}"] for name in ("ln_evidence", "ln_brightness_evidence")
        )

    whole, brightness = odds(plain)
    expected = np.r_[whole[0], (brightness + np.log(0.3 + 0.7 * np.exp(whole - brightness)))[1:]]
    assert abs(expected - whole).max() > 0.3
    np.testing.assert_allclose(next(odds(replace(plain, alike_pairs=0.3))), expected, atol=1e-4)


def test_the_test_of_the_fraction_finds_true_odds_unbiased_and_states_its_scatter():
    def tested(seed, shift=0.0):
        ln_odds = np.random.default_rng(seed).normal([[-2.0], [2.0]], 2.0, (2, 1500))
        return blend_test(ln_odds + shift, None)

    found = [tested(seed)["found"] for seed in range(100)]
    assert np.mean(found) == pytest.approx(0.2, abs=0.003)
    assert tested(0)["error"] == pytest.approx(np.std(found), rel=0.25)
    assert tested(0, -1.0)["found"] < 0.15


def test_too_few_components_are_warned_of_in_training_and_in_use(recwarn):
    columns = as_columns(*mock_galaxies(1500, 6, seed=0, noise=5.0))
    with pytest.warns(gmmz.GmmzWarning, match="1 components are too few.*more --components"):
        model = gmmz.train(columns, components=1, fits=1, screen=False)
    few = {name: values[:20] for name, values in columns.items()}
    with pytest.warns(gmmz.GmmzWarning, match="are too few"):
        gmmz.infer(few, model, blended=True)
    gmmz.infer(few, model)
    gmmz.train(columns, components=16, fits=2, screen=False)
    assert not any("too few" in str(warning.message) for warning in recwarn)
