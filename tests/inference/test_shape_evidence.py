"""The likelihood of shapes against sums of second moments, and its place in the evidences."""

from dataclasses import replace

import numpy as np
import pytest
from toy_models import bounded_sources, infer, likelihoods, mock_galaxies, photometry_of, toy_model

from blendz_gmm.inference.clustering import evenly_spread
from blendz_gmm.inference.kernels.bundles import Draws, Grid
from blendz_gmm.inference.shape_weights import ShapeWeights
from blendz_gmm.mixture import shapes as shapes_module
from blendz_gmm.mixture.shapes import MeasuredShapes, ShapeModel
from blendz_gmm.training.preparation import prepare
from blendz_gmm.training.settings import TrainingSettings
from blendz_gmm.training.shapes import fit_shapes

SHAPES = ShapeModel(
    **{
        name: np.array(values, float)
        for name, values in {
            "learnt": [1, 1],
            "psf_size": np.nan,
            "softening": [1, 1, 1],
            "typical": [1, 1, 1],
            "spread": [1, 1, 1],
            "magnitude_range": [-1, 1],
            "redshift_scale": [0, 0.5],
            "flux_terms": np.zeros(6),
            "redshift_terms": [-0.15, 0, 0],
            "scatter_slope": 0,
            "weights": [0.7, 0.3],
            "means": [-0.05, 0.1],
            "sigmas": [0.1, 0.2],
            "ellipticities": [0.1, 0.2],
            "median": 0,
            "smallest": [[0], [-1]],
        }.items()
    }
)


def moments_of_blends(share, rng, count=400_000):
    """ln size and ellipticity of two like Gaussians, from the second moments of their summed light."""
    kind = rng.choice(2, count, p=SHAPES.weights)
    variance = np.exp(2 * rng.normal(SHAPES.means[kind], SHAPES.sigmas[kind]))
    e1, e2 = rng.normal(0, SHAPES.ellipticities[kind], (2, count))
    reach = 1.3 * (4 + 3 * np.log((1 - share) / share)) * variance
    distance, angle = np.sqrt(reach * rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    dx, dy, spread = distance * np.cos(angle), distance * np.sin(angle), share * (1 - share)
    xx, yy = variance * (1 + e1) + spread * dx**2, variance * (1 - e1) + spread * dy**2
    xy = variance * e2 + spread * dx * dy
    return 0.5 * np.log((xx + yy) / 2), np.hypot(xx - yy, 2 * xy) / (xx + yy)


@pytest.mark.parametrize("share", [0.5, 0.1])
@pytest.mark.parametrize(("deblender", "agrees"), [(1.3, True), (0.9, False)])
def test_a_blends_shape_is_the_sum_of_its_moments(share, deblender, agrees, monkeypatch):
    monkeypatch.setattr(shapes_module, "DEBLENDER", deblender)
    edges = np.linspace(-0.3, 0.7, 26), np.linspace(0, 0.9, 26)
    counted = np.histogram2d(*moments_of_blends(share, np.random.default_rng(0)), edges)[0] / 400_000
    ln_size, ellipticity = (
        grid.ravel() for grid in np.meshgrid(*(e[:-1] + np.diff(e) / 2 for e in edges), indexing="ij")
    )
    shares, distance = np.tile([[[1 - share], [share]]], 200), np.tile((np.arange(200) + 0.5) / 200, (2, 1))
    measured = MeasuredShapes(ln_size, ellipticity, np.zeros(625))
    density = SHAPES.likelihood(measured, np.full((1, 2, 200), 0.95), shares, distance).mean(axis=1)
    predicted = density * 2 * np.pi * ellipticity * 0.04 * 0.036
    assert (abs(predicted - counted.ravel()).sum() < 0.04) == agrees


@pytest.mark.parametrize("parts", [0, 1, 2, 3])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_the_kernel_weighs_as_numpy_does(parts, logarithmic):
    """0 parts is a grid. Some sources lack a measurement, one is far too large, and one has no weight."""
    rng, terms = np.random.default_rng(parts), {"redshift_terms": np.array([-0.15, 0.02, 0.05])}
    model = replace(SHAPES, **terms, scatter_slope=np.array(0.1), skew=np.array([0.02, 1.0, 0.3, 4.0]))
    values = rng.uniform([-0.3, 0, -1, -0.2, 0.02], [0.7, 0.8, 1, 0.2, 0.1], (8, 5))
    values[0, 0], values[1, 1], values[2, 3:], values[3], values[4, 0] = np.nan, np.nan, np.nan, np.nan, 3
    values[3, 2] = 0
    measured, shape = MeasuredShapes(*values.T), (8, parts, 48) if parts else (1, 1, 48)
    z, flux = rng.uniform(0.01, 6, shape), np.float32(rng.lognormal(0, 2, (8, parts, 2, 48)))
    flux[..., 0] = 1  # a tie for the brightest
    coordinate = np.float32(np.log(z) if logarithmic else z)
    before = np.float32(rng.random((8, 48)) * (np.arange(48) > 20) * (np.arange(8) != 5)[:, None])
    weights, kernel, counts = before.copy(), ShapeWeights(model, measured, 1, logarithmic), np.ones(48)
    if parts:
        ln_mean = kernel.of_draws(np.arange(8), Draws(weights, *[coordinate] * 5, flux))
    else:
        ln_mean = kernel.on_grid(np.arange(8), Grid(0.1, 45, logarithmic, *[coordinate[0, 0]] * 2), weights)
        counts = np.r_[0.5, np.ones(43), 0.5, 0, 0, 0]

    light, distance = flux[:, :, 1].astype(float), [evenly_spread(48, 1 + part) for part in range(parts)]
    blend = (light / light.sum(axis=1, keepdims=True), np.array(distance)) if parts > 1 else ()
    expected = model.likelihood(measured, z, *blend)
    mean = np.average(expected, axis=1, weights=counts * (before + (np.arange(8) == 5)[:, None]))
    np.testing.assert_allclose(ln_mean, np.log(mean), atol=1e-4)
    np.testing.assert_allclose(weights, before * expected / mean[:, None], rtol=1e-4, atol=1e-20)
    assert ln_mean[4] < -40 and abs(ln_mean[3]) < 1e-6


@pytest.mark.parametrize("parts", [1, 2, 3])
@pytest.mark.parametrize("width", [0.25, 0.5])
def test_evidences_and_redshifts_include_the_shapes(parts, width):
    """The second source lacks its ellipticity, and the third its whole shape."""
    plain = toy_model(width=width)
    model, rng = replace(plain, shapes=SHAPES, half_noticed=0.3), np.random.default_rng(0)
    photometry = photometry_of(model, np.full((3, 3), 0.9 * parts), 0.3)
    photometry = replace(
        photometry, shapes=np.array([[1.3, 0.3, np.nan], [0.9, np.nan, np.nan], [np.nan] * 3])
    )
    result = infer(model, photometry, constituents=parts, draws=20_000, keep_samples=3000)

    redshift, flux = bounded_sources(plain, 300_000, parts, seed=1)
    light = flux[:, :, 0]
    ratios = np.sort(light / light.max(axis=1, keepdims=True), axis=1)[:, :-1]
    prior = (ratios / (ratios + 0.3)).prod(axis=1)
    blend = (
        ((light / light.sum(axis=1, keepdims=True)).T[None], rng.random(light.T.shape)) if parts > 1 else ()
    )
    of_shapes = SHAPES.likelihood(SHAPES.measure(photometry, 0), redshift.T[None], *blend)
    name = "ancil/z1_mean" if parts > 1 else "ancil/zmean"
    for row in range(3):
        of_fluxes = prior * likelihoods(flux.sum(axis=1), photometry, row)
        weight = of_fluxes * of_shapes[row]
        assert result["ancil/ln_evidence"][row] == pytest.approx(np.log(weight.sum() / prior.sum()), abs=0.05)
        assert result["ancil/ln_shape_evidence"][row] == pytest.approx(
            np.log(weight.sum() / of_fluxes.sum()), abs=0.04
        )
        mean = np.average(redshift[:, 0], weights=weight)
        assert result[name][row] == pytest.approx(mean, abs=0.012)
        assert result["samples/z"][row, :, 0].mean() == pytest.approx(mean, abs=0.03)
    assert abs(result[name][1] - result[name][2]) > 0.02
    alone = np.log(
        np.average(
            likelihoods(light.sum(axis=1)[:, None], photometry.in_bands(np.array([0])), 0), weights=prior
        )
    )
    assert result["ancil/ln_brightness_evidence"][0] == pytest.approx(alone, abs=0.04 if parts < 3 else 0.4)


def test_the_fit_finds_the_sizes_of_galaxies_despite_seeing_and_artefacts():
    (photometry, redshift), rng = mock_galaxies(4000, 4, seed=0), np.random.default_rng(1)
    psf, ln_flux = rng.uniform(0.3, 0.6, 4000), np.log(photometry.flux[:, 2])
    ln_size = 0.1 * (ln_flux - 6) + rng.normal(0, 0.08, 4000)
    size = np.sqrt(np.exp(2 * ln_size) - 0.45**2 + psf**2) * np.where(
        rng.random(4000) < 0.04, rng.lognormal(1, 1, 4000), 1
    )
    ellipticity = rng.rayleigh(0.15, 4000) * np.exp(2 * ln_size) / size**2
    size[::10], ellipticity[::7] = np.nan, np.nan

    def fitted(psf):
        shaped = replace(photometry, shapes=np.column_stack([size, ellipticity, psf]))
        galaxies = prepare(shaped, redshift, TrainingSettings(reference_band="b02"))[0]
        model = fit_shapes(galaxies)
        density = model.likelihood(
            model.measure(shaped, 2)._replace(ellipticity=np.full(4000, np.nan)), redshift[:, :, None]
        )
        return model, np.median(np.log(density[np.isfinite(size)]))

    (model, score), (_, blurred) = fitted(psf), fitted(np.full(4000, np.nan))
    assert score == pytest.approx(np.log(0.96 / np.sqrt(2 * np.pi) / 0.08) - 0.25, abs=0.06)
    assert blurred < score - 0.05
    assert model.ellipticities[model.weights.argmax()] == pytest.approx(0.15, abs=0.015)
