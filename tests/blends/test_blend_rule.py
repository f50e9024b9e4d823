import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import norm

from blendz_gmm.errors import GmmzError
from blendz_gmm.flags import Flag
from blendz_gmm.inference.blend_rule import BlendRule, DecisionTally
from blendz_gmm.inference.calibration import Calibration
from blendz_gmm.inference.evidences import Evidences
from blendz_gmm.pipeline.inputs.blend_options import BlendOptions

pytestmark = pytest.mark.filterwarnings("error")


def evidences(ln_evidence, flags=0, ln_brightness=0.0):
    ln_evidence = np.array(ln_evidence, float)
    flags, ln_brightness = (
        np.broadcast_to(each, ln_evidence.shape) for each in (np.int32(flags), ln_brightness)
    )
    return Evidences(ln_evidence, flags, np.ones(ln_evidence.shape), ln_brightness)


def select_blends(data, blend_prior=0.5, threshold=1.0):
    calibration, _ = Calibration.fit(data, None if isinstance(blend_prior, str) else blend_prior)
    return BlendRule(calibration, threshold, blend_prior is None)(data, blend_prior)


def fit_blend_fraction(*chunks):
    return Calibration.fit(Evidences.join(chunks))[1]


def population(shares, size, seed=0):
    """Hypothesis k draws one number from N(2k, 1), so that its evidence is known exactly."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(len(shares), size, p=shares)
    return kind, norm.logpdf(rng.normal(2 * kind)[:, None], 2 * np.arange(len(shares)))


def test_the_prior_moves_the_odds_but_not_the_bayes_factor():
    data = evidences([[-5, -5], [-5, -3], [-3000, -5], [-5, -3000], [0, 1]])
    even, sceptical = select_blends(data), select_blends(data, blend_prior=0.2)
    assert list(even["ln_bayes"]) == list(sceptical["ln_bayes"]) == [0, 2, 2995, -2995, 1]
    np.testing.assert_allclose(sceptical["p_blend"][:4], [0.2, np.e**2 / (np.e**2 + 4), 1, 0])
    assert list(even["n_constituents"][:4]) == [1, 2, 2, 1]
    assert list(sceptical["n_constituents"]) == [1, 1, 2, 1, 1]
    assert list(select_blends(data, threshold=-1)["n_constituents"]) == [2, 2, 2, 1, 2]


def test_triples_share_the_blend_prior():
    table = select_blends(evidences(np.log([[1, 1, 1], [1, 50, 50], [1, 1, 500]])), blend_prior=0.2)
    weights = np.array([0.8, 0.16 * 50, 0.04 * 50])
    np.testing.assert_allclose(table["p_blend"][:2], [0.2, 1 - weights[0] / weights.sum()])
    np.testing.assert_allclose(table["p_triple"][:2], [0.04, weights[2] / weights.sum()])
    assert list(table["n_constituents"]) == [1, 2, 3]


def test_only_a_source_that_nothing_fits_is_a_poor_fit():
    poor, few, none = Flag.POOR_FIT, Flag.FEW_SAMPLES, Flag.NO_DATA
    data = evidences(
        [[-90, -9], [-900, -90], [np.nan, np.nan], [-9, np.nan]],
        [[poor, few], [poor, poor], [none, none], [0, Flag.FAILED]],
    )
    table = select_blends(data, blend_prior=0.3)
    assert list(table["flags"]) == [few, poor, none, Flag.FAILED]
    assert list(table["n_constituents"]) == [2, 0, 0, 0]
    np.testing.assert_allclose(table["p_blend"], [1, 0.3, np.nan, np.nan])
    np.testing.assert_allclose(table["ln_bayes"], [81, 810, np.nan, np.nan])


def test_a_bad_prior_touches_only_its_own_row():
    table = select_blends(evidences([[0, 3]] * 6), blend_prior=np.array([0, 1, 0.5, np.nan, -0.1, 7]))
    np.testing.assert_allclose(table["p_blend"], [0, 1, 1 / (1 + np.exp(-3)), np.nan, np.nan, np.nan])
    assert list(table["n_constituents"]) == [1, 2, 2, 0, 0, 0]
    assert list(table["flags"]) == [0] * 3 + [Flag.BAD_PRIOR] * 3


@pytest.mark.parametrize(
    "options",
    [{"blend_prior": prior} for prior in (0, 1.0, np.nan, "best")] + [{"threshold": np.nan}],
)
def test_meaningless_settings_are_refused(options):
    with pytest.raises(GmmzError):
        BlendOptions(**options)


@pytest.mark.parametrize("shares", [(0.95, 0.05), (0.5, 0.5), (0.7, 0.2, 0.1), (1, 0), (0, 1, 0)])
def test_the_fit_finds_the_maximum_of_the_exact_likelihood(shares):
    _, ln_evidence = population(shares, 4000)
    fit = fit_blend_fraction(*map(evidences, np.array_split(ln_evidence, 7)))

    def cost(logits):
        return -np.log(np.exp(ln_evidence) @ softmax(logits)).sum() - np.log(softmax(logits)).sum()

    exact = softmax(minimize(cost, np.zeros(len(shares))).x)
    np.testing.assert_allclose(fit.shares, exact, atol=5e-4)
    assert abs(fit.value - (1 - shares[0])) < 3 * fit.error + 1e-3
    np.testing.assert_allclose(fit_blend_fraction(evidences(ln_evidence[::-1])).shares, fit.shares, atol=1e-7)


@pytest.mark.parametrize("shares", [(0.8, 0.2), (0.6, 0.3, 0.1)])
def test_the_error_is_the_scatter_over_catalogues(shares):
    fits = [fit_blend_fraction(evidences(population(shares, 1500, seed)[1])) for seed in range(150)]
    pulls = np.array([(fit.value - 1 + shares[0]) / fit.error for fit in fits])
    assert abs(pulls.mean()) < 0.3
    assert 0.85 < pulls.std() < 1.15


def test_stars_do_not_raise_the_fitted_fraction():
    _, galaxies = population((0.9, 0.1), 2000)
    stars = [[-900, -90]] * 500
    alone = fit_blend_fraction(evidences(galaxies))
    assert fit_blend_fraction(evidences(galaxies), evidences(stars, Flag.POOR_FIT)) == alone
    assert fit_blend_fraction(evidences(galaxies), evidences(stars)).value > alone.value + 0.15


@pytest.mark.parametrize(("prior", "calibrated"), [("fit", True), (0.5, False)])
def test_p_blend_and_false_alarms_are_right_under_the_right_prior(prior, calibrated):
    kind, ln_evidence = population((0.85, 0.15), 100_000)
    table, tally = select_blends(evidences(ln_evidence), blend_prior=prior), DecisionTally()
    tally.add(table)
    bins = np.digitize(table["p_blend"], [0.2, 0.4, 0.6, 0.8])
    gaps = np.bincount(bins, table["p_blend"] - kind) / np.bincount(bins)
    false_alarms = ((table["n_constituents"] == 2) & (kind == 0)).sum()
    assert (abs(gaps).max() < 0.025) == calibrated
    assert (abs(tally.expected_false_alarms / false_alarms - 1) < 0.1) == calibrated


def selected_population(kept, size=60_000, seed=0):
    """Blends are brighter by 1.5 sigma and redder by 2. `kept` is the chance of selection."""
    rng = np.random.default_rng(seed)
    kind, ln_colour = population((0.8, 0.2), size, seed + 1000)
    brightness = rng.normal(1.5 * kind)
    ln_brightness = norm.logpdf(brightness[:, None], [0, 1.5])
    rows = rng.random(size) < kept(brightness)
    return kind[rows], evidences(ln_colour + ln_brightness, 0, ln_brightness)[rows]


SELECTIONS = {
    "limit": lambda brightness: brightness > 0.8,
    "taper": lambda brightness: norm.cdf(brightness, 0.5, 0.6),
    "bin": lambda brightness: abs(brightness + 0.3) < 0.5,
}


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("prior", [None, "fit", "true share", "column"])
def test_any_selection_in_brightness_is_allowed_for(selection, prior):
    kind, data = selected_population(SELECTIONS[selection])
    prior = {"true share": kind.mean(), "column": np.full(len(kind), kind.mean())}.get(prior, prior)

    def worst_gap(data):
        p_blend = select_blends(data, prior)["p_blend"]
        bins = np.digitize(p_blend, [0.1, 0.4, 0.8])
        return abs(np.bincount(bins, p_blend - kind) / np.bincount(bins)).max()

    fraction, blind = fit_blend_fraction(data), evidences(data.ln_evidence)
    assert abs(fraction.value - kind.mean()) < 3 * fraction.error < 0.015
    assert worst_gap(data) < 0.035
    assert abs(fit_blend_fraction(blind).value - kind.mean()) > 0.015
    assert worst_gap(blind) > 0.05


def test_the_error_under_a_selection_is_the_scatter():
    fits = [
        fit_blend_fraction(selected_population(SELECTIONS["limit"], 3000, seed)[1]) for seed in range(120)
    ]
    values, errors = np.transpose([(fit.value, fit.error) for fit in fits])
    passed = norm.sf(0.8, [0, 1.5]) * [0.8, 0.2]
    assert values.mean() == pytest.approx(passed[1] / passed.sum(), abs=0.006)
    assert 0.8 < values.std() / errors.mean() < 1.25


def test_with_no_prior_the_threshold_is_on_the_bayes_factor():
    _, data = selected_population(SELECTIONS["bin"], 4000)
    table, fitted = select_blends(data, None), select_blends(data, "fit")
    np.testing.assert_array_equal(table["n_constituents"] == 2, table["ln_bayes"] > 1)
    np.testing.assert_array_equal(table["p_blend"], fitted["p_blend"])
    assert (fitted["n_constituents"] == 2).sum() < 0.7 * (table["n_constituents"] == 2).sum()
